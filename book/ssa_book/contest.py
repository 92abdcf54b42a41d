"""Judge methods at equal risk for a run. A *curve* is one method's studies, over its settings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssa import Estimate
from ssa._support.checks import Array
from ssa_book.stored import Record

__all__ = ["cost_at_risk", "difference", "outcome"]

_RESAMPLES = 1000  # enough to place the ends of a 95% interval


@dataclass(frozen=True, eq=False)
class Resampled(Estimate):
    """An estimate with its value on each resampling of the runs, which all estimates share."""

    draws: Array


def cost_at_risk(curve: Sequence[Record], mean: Record, risk: float) -> Resampled:
    """The least cost over the `mean`'s, as a share of it, if a share `risk` of runs may fail.

    A coin may choose between two settings before each run, so `curve` is read along its chords.
    The cost is infinite if no setting is safe enough. The interval is a bootstrap over the runs.
    """
    runs = len(mean.costs)
    resampled = np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), _RESAMPLES)
    counts = np.vstack([np.ones(runs), resampled])
    costs = np.transpose([each.costs for each in curve])
    failing = counts @ np.transpose([each.failed for each in curve]) / runs
    with np.errstate(all="ignore"):
        extra = counts @ np.nan_to_num(costs) / (counts * mean.costs @ ~np.isnan(costs)) - 1
        safe, bold = failing[:, :, None], failing[:, None, :]
        coin = np.where(bold > risk, (risk - safe) / (bold - safe), 0)
        mixed = (1 - coin) * extra[:, :, None] + coin * np.nan_to_num(extra)[:, None, :]
    least = np.where(safe <= risk, np.fmin(mixed, extra[:, :, None]), np.inf).min(axis=(1, 2))
    return _from_draws(least[0], least[1:], runs)


def difference(cost: Resampled, rival: Resampled) -> Resampled:
    """`cost` minus `rival`, paired run by run. Both are from `cost_at_risk`, on the same runs.

    Two methods of which neither is safe enough differ by 0.
    """
    if cost.runs != rival.runs:
        raise ValueError(
            f"costs are paired only on the same runs; got {cost.runs} and {rival.runs}"
        )
    ours, theirs = np.r_[cost.value, cost.draws], np.r_[rival.value, rival.draws]
    gaps = np.subtract(ours, theirs, out=np.zeros(len(ours)), where=ours != theirs)
    return _from_draws(gaps[0], gaps[1:], cost.runs)


def outcome(cost: Resampled, rival: Resampled) -> str:
    """Whether `cost` "wins", "draws" or "loses" against `rival`, by their `difference`."""
    gap = difference(cost, rival)
    return "wins" if gap.upper < 0 else "loses" if gap.lower > 0 else "draws"


def _from_draws(value: float, draws: Array, runs: int) -> Resampled:
    lower, upper = np.quantile(draws, [0.025, 0.975], method="nearest")
    return Resampled(value, lower, upper, runs, 0, draws)
