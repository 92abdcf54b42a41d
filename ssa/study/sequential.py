"""The statistics of `calibrate`: a test that is valid at every moment, and where to spend runs.

Only `RiskTest.passes` bears on the promise. The order of the runs, and giving up, risk nothing.
"""

import bisect
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ssa.study.estimates import Estimate, mean_of, paired_means

# The smaller risks that are set against the accepted one, as shares of it. The first passes a
# selector that never fails soonest, and the last one that uses two thirds of the risk.
_ALTERNATIVES = 0, 0.15, 0.4, 0.65
_PATIENCE = 16  # a test ends at so many times the fewest runs that can pass
_GIVE_UP = 0.002  # the chance, at each check, of dropping a selector that could just pass
_FIRST_BLOCK = 16  # runs: enough to drop a selector that fails in most
_PILOT_RUNS = 32, 256  # the fewest that rank paired costs, and the most that are worth it


class Count(NamedTuple):
    """One selector's runs in one scenario, so far."""

    runs: int = 0
    failures: int = 0


class Block(NamedTuple):
    """An order: run this selector in this scenario, until it has so many runs."""

    name: str
    scenario: int
    until: int


@dataclass
class Standing:
    """All that is known of one selector."""

    counts: list[Count]  # one for each scenario
    costs: list[float] = field(default_factory=list)  # of its pilot; NaN for a run that stopped
    is_dropped: bool = False


class RiskTest:
    """The test of one of so many selectors, in one scenario, against `risk`."""

    def __init__(self, risk: float, delta: float, selectors: int) -> None:
        self.risk, self._threshold = risk, math.log(selectors) - math.log(delta)
        self.fewest = self.runs_to_pass(0)
        self.most = _PATIENCE * self.fewest
        self.pilot = int(np.clip(1 / risk, *_PILOT_RUNS))

    def log_evidence(self, count: Count) -> float:
        """The log of the alternatives' mean likelihood ratio against `risk`."""
        risk, successes = self.risk, count.runs - count.failures
        logs = [
            count.failures * math.log(share or 1)
            + successes * (math.log1p(-share * risk) - math.log1p(-risk))
            for share in _ALTERNATIVES
            if share or not count.failures  # one failure refutes a risk of 0
        ]
        return float(np.logaddexp.reduce(logs)) - math.log(len(_ALTERNATIVES))

    def passes(self, count: Count) -> bool:
        return self.log_evidence(count) >= self._threshold

    def runs_to_pass(self, failures: int) -> int:
        """The fewest runs in which so many failures pass."""
        runs = range(2**62)
        return bisect.bisect(runs, False, failures, key=lambda n: self.passes(Count(n, failures)))

    def is_hopeless(self, count: Count) -> bool:
        """Whether the failures are too many for a selector that would just pass in the end."""
        from scipy.special import bdtrc

        most = self.most
        too_many = bisect.bisect(range(most), False, key=lambda k: not self.passes(Count(most, k)))
        chance_of_as_many = bdtrc(count.failures - 1, count.runs, (too_many - 1) / most)
        is_over = count.failures >= too_many or chance_of_as_many < _GIVE_UP
        return bool(is_over) and not self.passes(count)


class Trial:
    """The selectors' standings, and the next block of runs. It depends on the counts alone."""

    def __init__(self, names: list[str], scenarios: int, risk: float, delta: float) -> None:
        self.test = RiskTest(risk, delta, len(names))
        self.standings = {name: Standing([Count()] * scenarios) for name in names}
        self._block: Block | None = None

    @property
    def runs(self) -> int:
        return sum(count.runs for each in self.standings.values() for count in each.counts)

    def add(self, block: Block, failed: bool, cost: float) -> None:
        """Count one run. If Ctrl-C cuts this short, the run is made again and counted once."""
        standing = self.standings[block.name]
        runs, failures = standing.counts[block.scenario]
        if block.scenario == 0 and runs < self.test.pilot:
            standing.costs[runs:] = [cost]
        standing.counts[block.scenario] = Count(runs + 1, failures + failed)

    def drop(self, name: str) -> None:
        """Give up on this selector for good, whatever its counts."""
        self.standings[name].is_dropped = True

    def next_block(self) -> Block | None:
        """A block that was cut short is finished first, so an interruption changes no result."""
        if (block := self._block) is not None and not self.standings[block.name].is_dropped:
            standing = self.standings[block.name]
            if (count := standing.counts[block.scenario]).runs < block.until:
                return block
            standing.is_dropped = self.test.is_hopeless(count)
        self._block = self._pilot_block() or self._test_block()
        return self._block

    def certified(self) -> list[str]:
        """The selectors that have passed in every scenario, cheapest first."""
        return [name for name in by_cost(self.standings) if self._has_passed(name)]

    def contenders(self) -> list[str]:
        """The undecided selectors that are cheaper than any certified one, cheapest first."""
        found = []
        for name in by_cost(self.standings):
            if self._has_passed(name):
                break
            if not self.standings[name].is_dropped:
                found.append(name)
        return found

    def _has_passed(self, name: str) -> bool:
        standing = self.standings[name]
        is_ranked = standing.counts[0].runs >= self.test.pilot and not standing.is_dropped
        return is_ranked and all(map(self.test.passes, standing.counts))

    def _pilot_block(self) -> Block | None:
        for name, standing in self.standings.items():
            runs = standing.counts[0].runs
            if runs < self.test.pilot and not standing.is_dropped:
                return Block(name, 0, min(max(2 * runs, _FIRST_BLOCK), self.test.pilot))
        return None

    def _test_block(self) -> Block | None:
        if not (names := self.contenders()):
            return None
        # Among equals, the dearest is the likeliest to be safe, and the cheapest the most wanted.
        name = min(names if self.certified() else names[::-1], key=self._hoped_risk)
        counts = self.standings[name].counts
        # The scenarios take turns, so that a bad one ends a test before a good one takes long.
        waiting = [i for i, count in enumerate(counts) if not self.test.passes(count)]
        scenario = min(waiting, key=lambda i: counts[i].runs)
        runs, failures = counts[scenario]
        # No block goes past the first run at which it could pass.
        until = min(max(runs + runs // 2, _FIRST_BLOCK), self.test.runs_to_pass(failures))
        return Block(name, scenario, until)

    def _hoped_risk(self, name: str) -> float:
        """Its worst share of failures, if the next ``1 / risk`` runs had none."""
        counts = self.standings[name].counts
        return max(each.failures / (each.runs + 1 / self.test.risk) for each in counts)


def pilot_costs(standings: Mapping[str, Standing]) -> dict[str, Estimate]:
    """Each mean cost. For the selectors with a whole pilot, over the runs that all finished."""
    costs = {name: np.array(each.costs) for name, each in standings.items()}
    own = {name: mean_of(each) for name, each in costs.items()}
    most = max(map(len, costs.values()))
    rivals = [n for n in costs if len(costs[n]) == most and not standings[n].is_dropped]
    paired = paired_means(np.reshape([costs[name] for name in rivals], (len(rivals), most)))
    return own | dict(zip(rivals, paired, strict=True))


def by_cost(standings: Mapping[str, Standing]) -> list[str]:
    """The names, cheapest in the pilot first. Those with no cost come last."""
    order = np.argsort([each.value for each in pilot_costs(standings).values()], kind="stable")
    return [list(standings)[i] for i in order]
