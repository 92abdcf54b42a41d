"""The least violating choice, where the worst stage is one that no input can change."""

from collections.abc import Callable

import numpy as np

from ssa._engine.job import Tally, first_cheapest
from ssa._support.checks import Array


def avoidable_excess(counts: Array, allowed: Array) -> Array:
    """`Tally.excess`, over only the constraints and stages at which the decisions differ."""
    differ = (counts != counts[0]).any(axis=0)
    return ((counts - allowed[:, None]) * differ).max(axis=(1, 2), initial=0)


def least_violating(tally: Tally, allowed: Array, whole_table: Callable[[], Tally]) -> int:
    """`tally.best()`, unless all candidates fail alike there. Then the other stages decide.

    A pruned tally knows only the tied candidates, so `whole_table` is asked about the others.
    """
    best = tally.best()
    tied = np.flatnonzero(tally.excess == tally.excess[best])
    avoidable = avoidable_excess(tally.counts[tied], allowed)
    other = tied[first_cheapest(np.where(avoidable == avoidable.min(), tally.cost[tied], np.inf))]
    if other == best:
        return best
    table, worst = whole_table(), tally.counts[best] - allowed[:, None] == tally.excess[best]
    counts = table.counts[np.isfinite(table.cost)][:, worst]
    return int(other) if (counts == counts[:1]).all(axis=0).any() else best
