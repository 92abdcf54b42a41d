"""The loop over a log, and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._engine import for_study
from ssa._support import checks, held_warnings
from ssa._support.calls import context
from ssa._support.checks import Array, Seed
from ssa._support.partial_results import Columns, carrying, noting
from ssa._support.progress import progress_bar
from ssa.beliefs import Gaussian, Particles
from ssa.errors import InfeasibleError, MonitorWarning
from ssa.filters import sensor_of
from ssa.protocols import Belief, Choice, Filter, Selector
from ssa.replaying.fit import faults
from ssa.replaying.logs import as_rows
from ssa.replaying.surprise import surprise
from ssa.selection import Selection
from ssa.selection.trust import BY_CHANCE, is_guaranteed, show_warnings
from ssa.simulation.feedback import Feedback, check_beliefs, check_selector, first_belief


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Replay:
    r"""What `replay` found in a log of T rows. Printed, it is a short report.

    The fields from `expected` on need a filter that says how a reading arises; for the last, a
    ``log_likelihood`` will do. Otherwise they are NaN, as for a missing reading.

    With :math:`e` a row's readings minus their prediction, and :math:`S` the covariance predicted
    for that,

    .. math:: \mathrm{nis} = e^\top S^{-1} e.

    Attributes
    ----------
    controls : ndarray, shape (T, r_u)
        What the selector would have applied. NaN where it raised `InfeasibleError`.
    selected : ndarray, shape (T, r_x)
        The states that it would have fed the controller.
    feasible, guaranteed : ndarray of bool, shape (T,)
        As in each step's `Selection`. No step is guaranteed while its belief is not `trusted`.
    trusted : ndarray of bool, shape (T + 1,)
        Whether the filter trusted its belief, and the rows up to there fit the model as a whole.
    logged_controls, measurements : ndarray, shapes (T, r_u) and (T, r_y)
        The log.
    means, covariances : ndarray, shapes (T + 1, r_x) and (T + 1, r_x, r_x)
        Of the belief at each step, from the prior on.
    belief : Gaussian or Particles
        The last one.
    expected, expected_deviation : ndarray, shape (T, r_y)
        The mean and standard deviation of each reading, as predicted just before it.
    innovations : ndarray, shape (T, r_y)
        Each reading minus `expected`, in those standard deviations.
    quantiles : ndarray, shape (T, r_y)
        Each reading's place in its prediction, as a normal quantile. On a right model, whatever
        its noise, about 95% lie within 1.96 of 0. For a Kalman filter they are the `innovations`.
    nis, degrees : ndarray, shape (T,)
        The normalised innovation squared of a whole row, and its degrees of freedom.
    log_likelihood : ndarray, shape (T,)
        The log density of each row's readings, given the earlier ones. Of two models, the one
        with the larger sum explains the log better. A constant that your own
        ``log_likelihood`` or ``log_density`` leaves out is left out here too.

    Examples
    --------
    >>> room, thermostat = ssa.examples.room(), ssa.examples.thermostat()
    >>> log = {"controls": [0, 0, 0], "measurements": [17, 19, 21]}  # warmer, with no heat
    >>> result = ssa.replay(thermostat, room.filter, room.prior, **log, rng=0)
    >>> result.fits
    False
    >>> panels = result.plot()
    """

    controls: Array
    selected: Array
    feasible: Array
    guaranteed: Array
    trusted: Array
    logged_controls: Array
    measurements: Array
    means: Array
    covariances: Array
    belief: Any
    expected: Array
    expected_deviation: Array
    innovations: Array
    quantiles: Array
    nis: Array
    degrees: Array
    log_likelihood: Array

    @property
    def fits(self) -> bool | None:
        """Whether the model fits the log; None if the filter predicts no reading.

        It does not if over 0.5% of the beliefs are not `trusted`. Nor does it if some column of
        `quantiles` has a mean or a size that chance explains less than once in 1,000 times.
        """
        if np.isnan(self.quantiles).all():
            return None
        return not faults(self.quantiles)[-1] and bool((~self.trusted).mean() <= BY_CHANCE)

    def plot(self, ax: Any = None) -> Any:
        """Draw the readings, the belief, both inputs and the fit. Returns an array of axes."""
        from ssa import plots

        r_y, r_x, r_u = (each.shape[1] for each in (self.measurements, self.means, self.controls))
        labels = plots.symbols("y", r_y) + plots.symbols("x", r_x) + plots.symbols("u", r_u)
        normalised = self.fits is not None
        labels.append("normalised\ninnovation" if normalised else "log\nlikelihood")
        panels = plots.stacked(labels, ax)
        readings, states, inputs = np.split(panels[:-1], [r_y, r_y + r_x])
        steps = np.arange(len(self.means))
        dots = {"ls": "", "marker": ".", "ms": 2.5, "color": "0.15"}
        blue, vermilion = plots.STYLES["mean"]["color"], plots.STYLES["selection"]["color"]
        for i, panel in enumerate(readings):
            plots.belief_band(panel, steps[1:], self._expected(i), self.expected_deviation[:, i])
            panel.plot(steps[1:], self.measurements[:, i], label="reading", **dots)
        for i, panel in enumerate(states):
            deviation = np.sqrt(self.covariances[:, i, i].clip(0))
            plots.belief_band(panel, steps, self.means[:, i], deviation)
            panel.plot(self.means[:, i], color=blue, lw=1, label="its mean")
        for i, panel in enumerate(inputs):
            plots.held(panel, self.logged_controls[:, i], color="0.15", label="logged input")
            plots.held(panel, self.controls[:, i], color=vermilion, label="selector's input")
            plots.shade_steps(panel, ~self.guaranteed, "not certified")
        panels[-1].plot(steps[1:], self.quantiles if normalised else self.log_likelihood, **dots)
        if normalised:
            panels[-1].axhspan(-1.96, 1.96, color=blue, alpha=0.3, lw=0)
        return plots.with_legend(panels)

    def _expected(self, index: int) -> Array:
        """One reading's prediction. An angle's is written in the turn of the nearest reading."""
        expected = self.expected[:, index]
        errors = self.innovations[:, index] * self.expected_deviation[:, index]  # without turns
        turns = self.measurements[:, index] - errors - expected
        if not len(seen := np.flatnonzero(np.isfinite(turns))):
            return expected
        nearest = np.searchsorted((seen[1:] + seen[:-1]) / 2, range(len(turns)))
        return expected + turns[seen[nearest]]

    def __repr__(self) -> str:
        lines = [
            f"Replay of {len(self.controls):,} rows; {np.isnan(self.measurements).sum():,} "
            "readings are missing.",
            f"Steps certified: {self.guaranteed.mean():.1%}. "
            f"Infeasible: {(~self.feasible).sum():,}.",
        ]
        if self.fits is not None:
            side = faults(self.quantiles)[-1]
            why = f": readings lie {side} its predictions" if side else " throughout"
            lines += [
                "The model fits the log." if self.fits else f"The model does not fit the log{why}.",
                f"The readings' quantiles have a mean of {np.nanmean(self.quantiles):.2f} and a "
                f"mean square of {np.nanmean(self.quantiles**2):.2f}; a right model has 0 and 1.",
            ]
        if not self.trusted.all():
            lines.append(f"The belief is first not trusted at step {self.trusted.argmin():,}.")
        if not np.isnan(self.log_likelihood).all():
            lines.append(f"Log likelihood per row: {np.nanmean(self.log_likelihood):.4g}.")
        return "\n".join(lines)


def replay(
    selector: Selector,
    filter: Filter,
    prior: Belief,
    *,
    controls: ArrayLike,
    measurements: ArrayLike,
    rng: Seed,
    params: Any = None,
    particles: int | None = None,
    progress: bool = True,
) -> Replay:
    """Run a filter over a log, and ask the selector at each step what it would apply.

    The filter follows the logged inputs, so the selector's answers change no later belief. An
    error, or Ctrl-C, is raised with the rows before it as its attribute ``replay``, which is
    None if there are none.

    Parameters
    ----------
    selector, rng, params
        As for `simulate`.
    filter, prior, particles
        As for `Scenario`.
    controls, measurements : array_like, dict of columns, list of records, or pandas object
        One row for each step: reading k comes after input k. Rows are paired by position. NaN
        marks a missing reading.
    progress : bool
        Whether to show a bar on long work.

    Examples
    --------
    >>> room, thermostat = ssa.examples.room(), ssa.examples.thermostat()
    >>> day = ssa.simulate(room, thermostat, steps=48, rng=1)  # stands in for a real log
    >>> log = {"controls": day.controls, "measurements": day.measurements}
    >>> selector = ssa.LinearSelector(room.problem, filter=room.filter)
    >>> result = ssa.replay(selector, room.filter, room.prior, **log, rng=0)
    >>> print(day.controls[26].round(1), result.controls[26].round(1))  # kW at 6:30
    [1.1] [3.]
    """
    check_selector(selector)
    start, particles = check_beliefs(filter, prior, particles)
    inputs, readings = _read_log(controls, measurements, filter, start)
    seeds = checks.generator(rng).integers(2**63, size=2)
    for_filter, for_selector = map(np.random.default_rng, seeds)
    feedback = Feedback(filter, selector, params, for_filter, for_selector)
    belief, sensor = first_belief(prior, start, particles, for_filter), sensor_of(filter)
    memory = getattr(getattr(selector, "problem", None), "memory", None)
    rows, before = Columns(len(inputs)), _summary(belief)
    held: list[Warning] = []

    def finished() -> Replay:
        found = rows.filled()
        for name, first in before.items():
            found[name] = np.concatenate([[first], found[name]])
        trusted = found["trusted"]
        # What the filter has doubted is dealt with. The other rows may add up to a fault.
        passed = np.where(trusted[1:, None], found["quantiles"], np.nan)
        found["trusted"] = trusted & (faults(passed) == "")
        found["guaranteed"] = found["guaranteed"] & found["trusted"][:-1]
        return Replay(**found, belief=belief)

    def follow(k: int, u: Array, y: Array) -> Belief:
        row: dict[str, Any] = {"logged_controls": u, "measurements": y}
        choice = _select(feedback, belief, k, u, memory)
        row["controls"] = np.array(choice.control, dtype=float).ravel()
        row["selected"] = np.array(choice.state, dtype=float).ravel()
        row["feasible"], row["guaranteed"] = bool(choice.feasible), is_guaranteed(choice, belief)
        ahead, after = feedback.filter(belief, u, y, k)
        row |= surprise(filter, sensor, ahead, y, u, context(k + 1, params))
        rows.append(row | _summary(after))
        return after

    with carrying("replay", lambda: finished() if rows.rows else None):
        with (
            progress_bar(len(inputs), "row", enabled=progress) as bar,
            held_warnings.held_in(held),
            for_study(len(inputs)),
        ):
            for k in range(len(inputs)):
                with noting(f"This was at row {k} of the log"):
                    belief = follow(k, inputs[k], readings[k])
                bar.update()
        result = finished()
        if rows.filled()["trusted"].all() and not result.trusted[1:].all():
            message = "the log's rows, taken together, do not fit the filter's model, so no step "
            held.append(MonitorWarning(message + "is guaranteed while they do not"))
        show_warnings([held], (~result.trusted).mean())
    return result


def _select(feedback: Feedback, belief: Belief, step: int, u: Array, first_memory: Any) -> Choice:
    """The selector's choice, or NaN if it has none: the plant went on, so the replay does."""
    try:
        choice = feedback.select(belief, step)
    except InfeasibleError:
        # A controller's memory stays as it was, even if that is its first.
        if feedback.previous is None:
            feedback.previous = Selection(belief.mean, u, False, memory=first_memory)
        return Selection(np.full(np.size(belief.mean), np.nan), u * np.nan, False)
    if np.size(choice.control) != len(u):
        raise ValueError(
            f"controls must have {np.size(choice.control)} column(s), like the selector's input; "
            f"got {len(u)}"
        )
    return choice


def _summary(belief: Belief) -> dict[str, Any]:
    """What is kept of a belief: copies, since a user's filter may work in place."""
    mean, covariance = np.array(belief.mean, float), np.array(belief.covariance, float)
    trusted = bool(getattr(belief, "trusted", True))
    return {"means": mean, "covariances": covariance, "trusted": trusted}


def _read_log(
    controls: ArrayLike, measurements: ArrayLike, filter: Filter, start: Gaussian | Particles
) -> tuple[Array, Array]:
    inputs = as_rows("controls", controls, gaps=False)
    readings = as_rows("measurements", measurements, gaps=True)
    checks.same_labels("t t", controls=controls, measurements=measurements)
    if len(inputs) != len(readings):
        short = "controls" if len(inputs) < len(readings) else "measurements"
        raise ValueError(
            f"controls and measurements must have one row for each step; got {len(inputs)} and "
            f"{len(readings)}, so row {min(len(inputs), len(readings))} is missing from {short}. "
            "Reading k comes after input k"
        )
    if (sensor := sensor_of(filter)) and sensor.noise.dimension != readings.shape[1]:
        raise ValueError(
            f"measurements must have {sensor.noise.dimension} column(s), like the filter's "
            f"readings; got {readings.shape[1]}"
        )
    own = checks.on_axis("y", getattr(sensor and sensor.noise, "labels", ()))
    checks.aligned(filter=own, measurements=checks.same_labels("ty", measurements=measurements))
    stored, cause = len(inputs) * start.dimension**2, "replay the log in parts"
    checks.within_limit("the count of numbers in a replay", stored, checks.MAX_STORED, cause)
    return inputs, readings
