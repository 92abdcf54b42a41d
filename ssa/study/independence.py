"""A study counts its runs as independent. So a seed must give one run, whatever came before."""

from collections.abc import Iterator

import numpy as np

from ssa._support.checks import Array
from ssa.simulation import Run

_ROUNDING = 1e-9  # of a signal's size: up to here, two numbers are the same
_SOLVER = 1e-3  # a solver that starts from its last answer repeats itself no better


class NotRepeatedError(ValueError):
    """One seed gave two different runs."""


def require_repeat(first: Run, again: Run) -> None:
    """Refuse a loop that has not repeated a run, and name the part at which the two diverge."""
    signals = [*zip(_signals(first), _signals(again), strict=True)]
    for step in range(max(first.steps_completed, again.steps_completed) + 1):
        for (part, one), (_, other) in signals:
            gap = _gap(one, other, step)
            if gap > _SOLVER:
                raise NotRepeatedError(
                    f"one seed gave two different runs, so the runs are not independent. At step "
                    f"{step}, {part} gave another answer: it keeps a state from run to run, or "
                    "draws random numbers of its own. Declare a controller's state as "
                    "Problem(memory=...), carry a selector's in previous, and draw from w or rng"
                )
            if gap > _ROUNDING:  # the loop may magnify it, so what follows tells nothing
                return


def _signals(run: Run) -> Iterator[tuple[str, Array]]:
    """What each part gave at each step, in the order in which a step calls them."""
    yield "the prior", run.states[:1]
    yield "the plant or its noise", run.states
    if run.measurements is not None:
        yield "the sensor", np.insert(run.measurements, 0, 0, axis=0)  # step 0 has no reading
    yield "the filter", np.array([np.ravel(belief.mean) for belief in run.beliefs])
    yield "the selector or its controller", run.controls


def _gap(one: Array, other: Array, step: int) -> float:
    """At this step, as a share of the signal's size. It is infinite if just one has stopped."""
    if step >= min(len(one), len(other)):
        return 0.0 if step >= max(len(one), len(other)) else np.inf
    if np.array_equal(one[step], other[step], equal_nan=True):
        return 0.0
    one, other = np.nan_to_num(one), np.nan_to_num(other)
    size = np.maximum(np.median(abs(one), axis=0), abs(one[: step + 1]).max(axis=0))
    return float(np.max(abs(one[step] - other[step]) / np.where(size > 0, size, 1.0)))
