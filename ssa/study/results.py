"""Many runs, and what can be concluded from them."""

import os
from dataclasses import MISSING, dataclass, fields
from itertools import cycle
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from zipfile import ZipFile

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array
from ssa._support.files import replacing
from ssa.study.estimates import Estimate, mean_of, peak_of, share_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMAT_VERSION = 2
_COUNT_FROM_END = 12  # where a zip file's last record holds the number of entries, in bytes

# The axes of each field in a file: runs, steps (t), steps + 1 (T), r_x, r_u and constraints.
_AXES = {
    "states": "rTx",
    "controls": "rtu",
    "feasible": "rt",
    "steps_completed": "r",
    "stage_costs": "rt",
    "violated": "rT",
    "particles_violating": "rT",
    "seeds": "r",
    "guaranteed": "rt",
    "input_violated": "rt",
    "constraint_names": "K",
    "constraint_violated": "rTK",
    "terminal_costs": "r",
}


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Many runs of T steps. After a run's end its entries are NaN, or False.

    The fields from `guaranteed` on are None in a study that did not record them.

    Attributes
    ----------
    states : ndarray, shape (runs, T + 1, r_x)
        The true states.
    controls : ndarray, shape (runs, T, r_u)
        The inputs applied.
    feasible : ndarray of bool, shape (runs, T)
        Each step's `Selection.feasible`.
    steps_completed : ndarray of int, shape (runs,)
        T, or fewer for a run that an `InfeasibleError` stopped.
    stage_costs : ndarray, shape (runs, T)
        The stage cost of the true state and the applied input.
    violated : ndarray, shape (runs, T + 1)
        1 where the true state breaks any state constraint, else 0.
    particles_violating : ndarray, shape (runs, T + 1)
        The weight of the particles that break any; NaN for other beliefs.
    seeds : ndarray of int, shape (runs,)
        ``simulate(..., rng=study.seeds[i])`` repeats run i, with its beliefs and readings.
    guaranteed : ndarray of bool, shape (runs, T)
        Each step's `Selection.guaranteed`.
    input_violated : ndarray, shape (runs, T)
        1 where the input breaks any input constraint, else 0.
    constraint_names : tuple of K str
        As the problem lists them, such as ``"state_constraint[1]"``.
    constraint_violated : ndarray, shape (runs, T + 1, K)
        1 where that constraint is broken, else 0. Step T has no input, which NaN marks.
    terminal_costs : ndarray, shape (runs,)
        The problem's `terminal_cost` of the state at step T; 0 if it states none.

    Examples
    --------
    >>> scenario = ssa.examples.stabilizing(particles=100)
    >>> mean = ssa.MeanSelector(scenario.problem)
    >>> study = ssa.monte_carlo(scenario, mean, steps=9, runs=20, rng=0)
    >>> print(f"{study.cost():.0f}; against itself {study.cost_difference(study):.0f}")
    518 (427 to 608); against itself 0 (0 to 0)
    >>> print(f"{study.peak_violation():.0%}; at some step {study.any_violation():.0%}")
    55% (24% to 74%); at some step 80% (58% to 92%)
    >>> print(f"{study.violation()[5]:.0%}; by the filter {study.particle_violation()[5]:.0%}")
    40% (22% to 61%); by the filter 51% (39% to 63%)
    >>> print(study.infeasible_share().value, study.guaranteed_share().value)
    0.0 0.0
    >>> print(study.survival().value[-1], study.costs.shape)
    1.0 (20,)
    >>> print(study.input_movement().value > 0)
    True
    >>> ax = study.plot()
    >>> study.save("mean.npz")
    >>> ssa.Study.load("mean.npz")
    <Study: 20 runs of 9 steps, of which 0 stopped early>
    """

    states: Array
    controls: Array
    feasible: Array
    steps_completed: Array
    stage_costs: Array
    violated: Array
    particles_violating: Array
    seeds: Array
    guaranteed: Array | None = None
    input_violated: Array | None = None
    constraint_names: tuple[str, ...] | None = None
    constraint_violated: Array | None = None
    terminal_costs: Array | None = None

    @property
    def costs(self) -> Array:
        """Shape (runs,): the sum of a run's stage costs and terminal cost. NaN if it stopped."""
        last = 0 if self.terminal_costs is None else self.terminal_costs
        return self.stage_costs.sum(axis=1) + last

    def cost(self) -> Estimate:
        """The mean of `costs`, over the runs that finished."""
        return mean_of(self.costs)

    def cost_difference(self, other: "Study") -> Estimate:
        """This study's cost minus that of `other`, which has the same seed, run by run.

        It is negative if this one is cheaper. If one has more runs, the extra ones are not used.
        """
        checks.instance("other", other, Study)
        runs = min(len(self.seeds), len(other.seeds))
        same_steps = self.feasible.shape[1] == other.feasible.shape[1]
        if not same_steps or (self.seeds[:runs] != other.seeds[:runs]).any():
            raise ValueError("other must be a study with the same rng and steps, to be paired")
        last = [each.terminal_costs for each in (self, other) if each.terminal_costs is not None]
        if len(last) == 1 and np.nan_to_num(last[0]).any():
            raise ValueError("only one of the studies has recorded its terminal costs")
        mine, theirs = self.costs[:runs], other.costs[:runs]
        with np.errstate(invalid="ignore"):
            return mean_of(mine - theirs, ~np.isnan(mine) & ~np.isnan(theirs))

    def input_movement(self, component: int = 0) -> Estimate:
        r"""How far that `component` of the input travels in a run: :math:`\sum_k |u_{k+1} - u_k|`.

        It is the mean over the runs that finished, and stands for the wear on an actuator.
        """
        last = self.controls.shape[2] - 1
        inputs = self.controls[:, :, checks.integer("component", component, 0, last)]
        return mean_of(abs(np.diff(inputs, prepend=inputs[:, :1])).sum(axis=1))

    def violation(self, constraint: str = "state_constraint") -> Estimate:
        """The share of runs that break a constraint, at steps 0 to T (to T - 1 for an input's).

        Parameters
        ----------
        constraint : str
            One of `constraint_names`, or "state_constraint" or "input_constraint" for any
            constraint of that kind.
        """
        return share_of(self._events(constraint))

    def peak_violation(
        self, constraint: str = "state_constraint", *, start: int | None = None
    ) -> Estimate:
        """The `violation` of `constraint` at its worst step, from step `start` on.

        Default for `start`: 1 for a state, since no controller affects step 0, and 0 for an input.

        The worst of many steps is high by chance, which the interval allows for. `stopped`
        counts every run that ended early, since its later steps might have been worse.
        """
        events = self._events(constraint)
        if start is None:
            start = int(constraint.startswith("state"))
        return peak_of(events[:, checks.integer("start", start, 0, events.shape[1] - 1) :])

    def any_violation(self, constraint: str = "state_constraint") -> Estimate:
        """The share of runs that break `constraint`, named as for `violation`, at some step.

        States count from step 1, since no controller affects step 0. A run that stopped counts
        if it had broken the constraint by then, and is otherwise left out.
        """
        events = self._events(constraint)[:, int(constraint.startswith("state")) :]
        return share_of(np.where((events == 1).any(axis=1), 1.0, events.max(axis=1)))

    def particle_violation(self) -> Estimate:
        """The mean share of particles outside a state constraint, by step: the paper's measure."""
        if np.isnan(self.particles_violating).all():
            raise ValueError("this study's beliefs are not particles; use violation()")
        return mean_of(self.particles_violating)

    def infeasible_share(self) -> Estimate:
        """The share of runs that stopped, or took an infeasible state, at some step."""
        return share_of(np.where(self.feasible.all(axis=1), 0.0, 1.0))

    def guaranteed_share(self) -> Estimate:
        """The share of steps with a guarantee. Steps after a run's end have none.

        The interval counts each run as one trial, since its steps are not independent.
        """
        return share_of(self._recorded("guaranteed").mean(axis=1))

    def survival(self) -> Estimate:
        """The share of runs whose first k selections were all feasible, for k from 0 to T."""
        alive = np.logical_and.accumulate(self.feasible, axis=1)
        return share_of(np.c_[np.ones(len(alive)), alive])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each constraint's `violation` against the step. Returns the axes."""
        from ssa import plots

        ax = ax or plots.axes("step", "runs that violate")
        spacing = plots.marker_spacing(self.violated.shape[1])
        names = self.constraint_names or ["state_constraint"]
        for name, style in zip(names, cycle(plots.STYLES.values())):
            plots.band(ax, self.violation(name), label=name, markevery=spacing, **style)
        if (stopped := self.violation().stopped).any():
            ax.plot(stopped / len(self.seeds), color="0.3", ls="--", label="stopped, and left out")
        ax.yaxis.set_major_formatter(plots.percent())
        ax.legend()
        return ax

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NumPy's ``.npz`` to `path`: an array for each field, and ``format_version``.

        A file that is already there is replaced only once the new one is whole, and keeps its mode.
        """
        target = Path(path).expanduser().resolve()
        arrays: dict[str, Any] = {k: v for k, v in vars(self).items() if v is not None}
        if self.constraint_names is not None:
            arrays["constraint_names"] = np.array(self.constraint_names, dtype=str)
        if target.exists() and not target.is_file() and not target.is_dir():
            raise checks.refuse("path", str(path), "an ordinary file, since it is replaced")
        try:
            with replacing(target) as file:
                np.savez_compressed(file, format_version=_FORMAT_VERSION, **arrays)
        except OSError as error:  # it would name the draft
            raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read what `save` wrote to `path`. Nothing in the file is executed."""
        with Path(path).expanduser().open("rb") as file:
            try:
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                    _require_whole(file)
                    version = int(stored["format_version"])
                    if version <= _FORMAT_VERSION:
                        return cls(**_checked({name: stored[name] for name in stored}))
            except MemoryError:
                raise
            except Exception as error:  # zipfile, zlib and NumPy each have their own
                raise ValueError(
                    f"{path} is damaged, or is not a study that Study.save wrote: {error}"
                ) from error
        raise ValueError(
            f"{path} was saved by a newer ssa, in format version {version}. This one reads up to "
            f"version {_FORMAT_VERSION}: upgrade it"
        )

    def _recorded(self, name: str) -> Array:
        if (values := getattr(self, name)) is None:
            raise ValueError(f"this study did not record {name}; run monte_carlo again")
        return values

    def _events(self, constraint: str) -> Array:
        """1, 0 or NaN for each run and step."""
        if constraint == "state_constraint":
            return self.violated
        if constraint == "input_constraint":
            return self._recorded("input_violated")
        broken, names = self._recorded("constraint_violated"), self.constraint_names or ()
        known = dict.fromkeys(["state_constraint", "input_constraint", *names])
        events = broken[:, :, names.index(checks.choice("constraint", constraint, [*known]))]
        return events if constraint.startswith("state") else events[:, :-1]

    def __repr__(self) -> str:
        runs, steps = self.feasible.shape
        stopped = int((self.steps_completed < steps).sum())
        return f"<Study: {runs} runs of {steps} steps, of which {stopped} stopped early>"


def _require_whole(file: IO[bytes]) -> None:
    """`zipfile` may skip the entries after a damaged one, so compare the archive's own count."""
    archive = ZipFile(file)
    file.seek(-_COUNT_FROM_END - len(archive.comment), os.SEEK_END)
    if int.from_bytes(file.read(2), "little") != len(archive.namelist()) or archive.testzip():
        raise ValueError("an array is missing from the archive, or fails its checksum")


def _checked(stored: dict[str, Array]) -> dict[str, Any]:
    """The fields among a file's arrays, once they are known to fit together."""
    needed = [each.name for each in fields(Study) if each.default is MISSING]
    if missing := [name for name in needed if name not in stored]:
        raise ValueError(f"it lacks {', '.join(missing)}")
    found: dict[str, Any] = {name: stored[name] for name in _AXES if name in stored}
    sizes = {"T": found["feasible"].shape[-1] + 1}
    for name, values in found.items():
        shape = tuple(map(sizes.setdefault, _AXES[name], values.shape))
        is_text = values.dtype.kind not in "biuf"
        if len(_AXES[name]) != values.ndim or shape != values.shape:
            raise ValueError(f"the shape of {name}, {values.shape}, does not fit the other fields")
        if is_text != (name == "constraint_names"):
            raise ValueError(f"{name} has the type {values.dtype}")
    if "constraint_names" in found:
        found["constraint_names"] = tuple(found["constraint_names"].tolist())
    return found
