"""Draw a cloud of equal weights from a weighted one."""

import numpy as np

from ssa._support.checks import Array


def effective_count(weights: Array) -> float:
    """How many draws of equal weight these weights, in any scale, are worth."""
    return float(weights.sum() ** 2 / weights.dot(weights))


def systematic_resample(weights: Array, offset: float, count: int | None = None) -> Array:
    """The indices under `count` evenly spaced points from ``offset / count``, in rising order."""
    count = count or len(weights)
    cumulative = np.add.accumulate(weights)  # half the overhead of cumsum
    cumulative /= cumulative.item(-1)
    passed = np.ceil(cumulative * float(count) - offset).astype(np.intp)
    if passed.item(-1) < count:  # rounding has pushed the last point past the end
        passed[cumulative == 1] = count
    return np.add.accumulate(np.bincount(passed)[:-1])
