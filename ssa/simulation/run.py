"""One run, with all that happened in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ssa._engine.tracing.function import ModelFunction
from ssa._support.checks import Array
from ssa._trajectories import outside, over_time
from ssa.beliefs import Particles
from ssa.errors import InfeasibleError
from ssa.simulation.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Run:
    """One closed-loop run. T counts the steps that it completed.

    Attributes
    ----------
    scenario : Scenario
        What was simulated.
    states : ndarray, shape (T + 1, r_x)
        The true states.
    controls : ndarray, shape (T, r_u)
        The inputs applied.
    feasible : ndarray of bool, shape (T,)
        Each step's `Selection.feasible`.
    selected : ndarray, shape (T, r_x)
        The states that the controller was fed.
    beliefs : tuple of T + 1 beliefs
        The filter's belief at each step.
    error : InfeasibleError or None
        What ended the run early, if anything did.
    guaranteed : ndarray of bool, shape (T,)
        Each step's `Selection.guaranteed`.
    measurements : ndarray, shape (T, r_y)
        Row k is what the filter saw after input k. None if readings are no vectors of one length.
    params : object
        As given to `simulate`.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> run = ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=20, rng=0)
    >>> run.steps_completed, run.states.shape, run.controls.shape
    (20, (21, 2), (20, 1))
    >>> run.constraint_names, run.constraint_violated.shape
    (('state_constraint',), (21, 1))
    >>> print(run.violated.any(), run.input_violated.any())
    True False
    >>> panels = run.plot(dims="all")
    """

    scenario: Scenario = field(repr=False)
    states: Array
    controls: Array
    feasible: Array
    selected: Array
    beliefs: tuple[Any, ...] = field(repr=False)
    error: InfeasibleError | None
    guaranteed: Array
    measurements: Array | None
    params: Any = field(repr=False)

    @property
    def steps_completed(self) -> int:
        """T."""
        return len(self.controls)

    @cached_property
    def constraint_names(self) -> tuple[str, ...]:
        """The K constraints as the problem lists them, such as ``"state_constraint[1]"``."""
        return tuple(each.name for each in self.scenario.model.constraints)

    @cached_property
    def constraint_violated(self) -> Array:
        """Shape (T + 1, K): 1 where that constraint is broken, else 0; NaN for step T's input."""
        functions, names = self.scenario.model.functions, self.constraint_names
        broken = np.full((len(self.states), len(names)), np.nan)
        for column, name in enumerate(names):
            kept = along(self, functions[name])
            broken[: len(kept), column] = 1 - kept
        return broken

    @property
    def violated(self) -> Array:
        """Shape (T + 1,): whether the true state breaks any state constraint."""
        return self._any_broken("state")

    @property
    def input_violated(self) -> Array:
        """Shape (T,): whether the input breaks any input constraint."""
        return self._any_broken("input")[:-1]

    def plot(self, ax: "Axes | None" = None, dims: Sequence[int] | int | str | None = None) -> Any:
        """Draw the beliefs, the selected states and the true path. `dims` is as for `plots.run`."""
        from ssa import plots

        return plots.run(self, ax=ax, dims=dims)

    def _any_broken(self, kind: str) -> Array:
        columns = [i for i, name in enumerate(self.constraint_names) if name.startswith(kind)]
        return self.constraint_violated.take(columns, axis=1).sum(axis=1) > 0


def along(run: Run, function: ModelFunction) -> Array:
    """A function of x, u or both, at each step of the run that has them."""
    count = run.steps_completed + ("u" not in function.arguments)
    if not count:
        return np.zeros(0)
    series = {"x": run.states, "u": run.controls}
    arguments = [series[name][:count].T for name in function.arguments]
    return over_time(function, np.arange(count), run.params, *arguments)


def particles_violating(run: Run) -> Array:
    """At each step, the weight of the particles that break a state constraint."""
    shares = np.full(len(run.beliefs), np.nan)
    clouds = {k: each for k, each in enumerate(run.beliefs) if isinstance(each, Particles)}
    if not clouds:
        return shares
    # All clouds side by side, since one call of each constraint is far cheaper than one a step.
    sizes = [*map(len, clouds.values())]
    states = np.empty((run.states.shape[1], sum(sizes)))
    np.concatenate([cloud.states.T for cloud in clouds.values()], axis=1, out=states)
    broken = outside(run.scenario.model, "state", states, np.repeat([*clouds], sizes), run.params)
    for (k, cloud), size, end in zip(clouds.items(), sizes, np.cumsum(sizes).tolist(), strict=True):
        own, weights = broken[end - size : end], cloud.unequal_weights
        # A count is exact. A sum of equal weights can fall on either side of epsilon, by processor.
        shares[k] = np.count_nonzero(own) / size if weights is None else weights.dot(own)
    return shares
