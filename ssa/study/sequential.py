"""The statistics of `calibrate`: rank on pilot runs, then test on fresh ones, cheapest first.

Only the counts of `plan_looks` bear on the promise. To drop a selector early risks nothing.
"""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssa.study.estimates import Estimate, mean_of, paired_means

_LOOKS = 4  # each doubles the runs, and the fourth passes a share of about 0.6 of the risk
_FIRST_BLOCK = 16  # runs: enough to drop a selector that fails in most
_PILOT_RUNS = 32, 256  # the fewest that rank paired costs, and the most that are worth it
_GIVE_UP = 0.01  # the chance, at each check, of dropping a selector that could just pass


@dataclass
class Count:
    """One selector's runs in one scenario, so far."""

    runs: int = 0
    failures: int = 0


@dataclass
class Standing:
    """All that is known of one selector."""

    tests: list[Count]  # one for each scenario
    pilot: Count = field(default_factory=Count)  # in the first scenario
    costs: list[float] = field(default_factory=list)  # of the pilot; NaN for a run that stopped
    verdict: str = "not tested"


def look_sizes(risk: float, delta: float, selectors: int) -> Any:
    """The runs at each look. The first has the fewest that can pass at all."""
    first = np.floor((math.log(delta) - math.log(selectors * _LOOKS)) / math.log1p(-risk)) + 1
    return first * 2 ** np.arange(_LOOKS)


def plan_looks(risk: float, delta: float, selectors: int) -> dict[int, int]:
    """For the runs at each look, the most failures whose binomial tail is within its share."""
    from scipy.special import betaincc

    def allowed(runs: int) -> int:
        level = delta / (selectors * _LOOKS)
        return bisect.bisect(range(runs), level, key=lambda k: betaincc(k + 1, runs - k, risk)) - 1

    return {runs: allowed(runs) for runs in map(int, look_sizes(risk, delta, selectors))}


def decide(
    records: Mapping[str, Standing], play: Callable[..., None], risk: float, delta: float
) -> None:
    """Fill in the records, until one selector is certified or none is left.

    ``play(name, scenario, count, runs)`` adds new runs to the count, until it has so many.
    """

    def lasts(name: str, counts: list[Count], sizes: list[int], passing: dict[int, int]) -> bool:
        """The scenarios take turns, so that a bad one ends a test before a good one takes long."""
        doublings = range(math.ceil(math.log2(sizes[0] / _FIRST_BLOCK)))
        for runs in [*(_FIRST_BLOCK * 2**i for i in doublings), *sizes]:
            for scenario, count in enumerate(counts):
                if not _passes(count, passing):
                    play(name, scenario, count, runs)
                    if _is_hopeless(count, looks):
                        return False
        return True

    looks = plan_looks(risk, delta, len(records))
    pilot_runs = int(np.clip(1 / risk, *_PILOT_RUNS))
    for name, record in records.items():
        if not lasts(name, [record.pilot], [pilot_runs], passing={}):
            record.verdict = "dropped"
    hopeful = [name for name in by_cost(records) if records[name].verdict != "dropped"]
    looks = plan_looks(risk, delta, max(len(hopeful), 1))
    for name in hopeful:
        record = records[name]
        record.verdict = "unfinished"
        lasts(name, record.tests, list(looks), passing=looks)
        if all(_passes(count, looks) for count in record.tests):
            record.verdict = "certified"
            return
        record.verdict = "did not pass"


def pilot_costs(records: Mapping[str, Standing]) -> dict[str, Estimate]:
    """Each mean cost. For the selectors with a whole pilot, over the runs that all finished."""
    costs = {name: np.array(each.costs) for name, each in records.items()}
    own = {name: mean_of(each) for name, each in costs.items()}
    most = max(map(len, costs.values()))
    rivals = [n for n in costs if len(costs[n]) == most and records[n].verdict != "dropped"]
    paired = paired_means(np.reshape([costs[name] for name in rivals], (len(rivals), most)))
    return own | dict(zip(rivals, paired, strict=True))


def by_cost(records: Mapping[str, Standing]) -> list[str]:
    """The names, cheapest in the pilot first. Those with no cost come last."""
    order = np.argsort([each.value for each in pilot_costs(records).values()], kind="stable")
    return [list(records)[i] for i in order]


def _passes(count: Count, looks: dict[int, int]) -> bool:
    return count.failures <= looks.get(count.runs, -1)


def _is_hopeless(count: Count, looks: dict[int, int]) -> bool:
    """Whether the failures are too many for a selector that the last look would just pass."""
    from scipy.special import bdtrc

    runs, allowed = max(looks.items())
    chance_of_as_many = bdtrc(count.failures - 1, count.runs, allowed / runs)
    return count.failures > allowed or bool(chance_of_as_many < _GIVE_UP)
