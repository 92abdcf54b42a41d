"""A promise for the whole run: find the cheapest selector whose runs rarely fail."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array, Seed
from ssa._support.partial_results import carrying, noting
from ssa._support.progress import announce
from ssa.protocols import Selector
from ssa.simulation.scenario import Scenario
from ssa.study.comparison import Table, cell_of, setups_for
from ssa.study.estimates import Estimate, share_of
from ssa.study.running import Runner
from ssa.study.sequential import Count, Standing, by_cost, decide, look_sizes, pilot_costs
from ssa.study.task import Task

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_RUNS = 10_000_000  # in the test of one selector


def calibrate(
    scenario: Scenario | Sequence[Scenario],
    selectors: Mapping[str, Selector],
    *,
    risk: float,
    steps: int,
    rng: Seed,
    delta: float = 0.01,
    params: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> "Calibration":
    r"""Find the cheapest selector whose runs are certified to fail no more often than `risk`.

    A run fails if its true state breaks a constraint from step 1 on, if an input breaks one, if
    an `InfeasibleError` stops it, or if the loop diverges or meets an impossible reading. With
    :math:`p` the chance of that in any one scenario,

    .. math:: \Pr(\text{a selector with } p > \text{risk is certified}) \le \delta.

    At most 256 paired pilot runs rank the selectors by cost, and drop the plainly unsafe ones. The
    rest are tested on fresh runs, cheapest first, with the exact binomial tail. One that never
    fails takes about ``8 / risk`` runs in each scenario, and a close one eight times that. One
    whose true risk is above 0.6 of `risk` seldom passes.

    An error, or Ctrl-C, is raised with what was finished as its attribute ``calibration``.

    Parameters
    ----------
    scenario : Scenario, or a list of them
        A selector must pass in each. The first sets the cost.
    selectors : dict
        Each selector under its name.
    risk : float
        The accepted probability that a run fails.
    delta : float
        The accepted probability that this call certifies a riskier selector.
    steps, rng, params, workers, progress
        As for `monte_carlo`. No run is one that a study with this `rng` would make.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> selectors = {m: ssa.rivals.MeanWithMargin(scenario.problem, [m, 0]) for m in (0, 2, 5)}
    >>> result = ssa.calibrate(scenario, selectors, risk=0.2, steps=10, rng=0)
    >>> result.certified, result.name
    (True, 5)
    """
    scenarios: Sequence[Any] = scenario if isinstance(scenario, list | tuple) else [scenario]
    if not scenarios:
        raise checks.refuse("scenario", scenario, "a Scenario, or a list of at least one")
    setups = [setups_for(each, selectors, steps, params) for each in scenarios]
    risk, delta = checks.number("risk", risk, 0, 1), checks.number("delta", delta, 0, 1)
    fewest, most = len(scenarios) * look_sizes(risk, delta, len(selectors))[[0, -1]]
    notice = f"risk of {risk:g} takes {fewest:,.0f} to {most:,.0f} runs to certify a selector"
    if most > _MAX_RUNS:
        raise ValueError(f"a {notice}, and the limit is {_MAX_RUNS:,}: accept a larger risk")

    records = {name: Standing([Count() for _ in scenarios]) for name in selectors}
    result = Calibration(risk, delta, checks.integer("steps", steps), dict(selectors), records)
    root = int(checks.generator(rng).integers(2**63))
    runner = Runner(workers, progress)

    def play(name: str, scenario: int, count: Count, runs: int) -> None:
        is_pilot = count is records[name].pilot
        # All selectors meet the same runs, and no test meets a pilot's.
        stream = np.random.SeedSequence(root, spawn_key=(int(is_pilot), count.runs))
        seeds = np.random.default_rng(stream).integers(2**63, size=runs - count.runs).tolist()
        task = Task(setups[scenario][name], int(fewest), may_diverge=True)
        is_new = count.runs == 0 and (is_pilot or scenario > 0)  # this selector, in this scenario

        def keep(row: dict[str, Array]) -> None:
            # The steps that a stopped run lacks are NaN, and so count as broken.
            count.failures += bool(row["violated"][1:].any() or row["input_violated"].any())
            count.runs += 1
            if is_pilot:
                records[name].costs.append(row["stage_costs"].sum() + row["terminal_costs"])

        with noting(f"This was in a run of {name!r}, in scenario {scenario + 1}"):
            runner.run(task, seeds, keep, repeats=is_new)

    with carrying("calibration", lambda: result):
        with announce(f"A {notice}", enabled=progress):
            decide(records, play, risk, delta)
        runner.show_warnings()
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. Printed, it is one table and one sentence.

    Attributes
    ----------
    risk, delta, steps
        As given to `calibrate`.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> selectors = {"mean": ssa.MeanSelector(scenario.problem)}
    >>> result = ssa.calibrate(scenario, selectors, risk=0.2, steps=10, rng=0)
    >>> print(result.certified, result.name, result.selector, f"{result.failures('mean'):.0%}")
    False None None 94% (72% to 99%)
    >>> cost, ax = result.cost("mean"), result.plot()
    """

    risk: float
    delta: float
    steps: int
    _selectors: dict[str, Selector]
    _records: dict[str, Standing]

    @property
    def certified(self) -> bool:
        """Whether some selector passed."""
        return bool(self._with("certified"))

    @property
    def name(self) -> str | None:
        """The name of the cheapest that passed, by the costs of the pilot runs, or None."""
        return next(iter(self._with("certified")), None)

    @property
    def selector(self) -> Any:
        """That selector, or None."""
        return next((self._selectors[name] for name in self._with("certified")), None)

    def cost(self, name: str) -> Estimate:
        """The mean cost of the selector `name`, over the pilot runs that no selector stopped.

        A selector that the pilot dropped plays no part in that, and has the mean of its own runs.
        """
        return pilot_costs(self._records)[name]

    def failures(self, name: str) -> Estimate:
        """The share of failed runs of `name`: in its test's worst scenario, or else in its pilot.

        The interval is only a guide, since the count itself decided when the runs ended.
        """
        record = self._records[name]
        counts = [each for each in record.tests if each.runs] or [record.pilot]
        worst = max(counts, key=lambda each: each.failures / max(each.runs, 1))
        return share_of(np.arange(worst.runs) < worst.failures)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each selector's `cost` against its `failures`, with the risk. Returns the axes."""
        from ssa import plots

        ax = ax or plots.axes("runs that fail", "cost of a run")
        for rank, name in enumerate(by_cost(self._records)):
            share, cost = self.failures(name), self.cost(name)
            style = plots.STYLES["selection" if name == self.name else "other"]
            plots.cost_and_risk(ax, cost, share, elinewidth=0.6, **style)
            lift = 4 if rank % 2 else -12  # points: so that the labels of close costs keep apart
            beside = {"xytext": (4, lift), "textcoords": "offset points", "color": style["color"]}
            ax.annotate(str(name), (share.value, cost.value), parse_math=False, **beside)
        ax.legend([ax.axvline(self.risk, color="0.3", ls=":")], ["accepted risk"])
        ax.set_xscale("symlog", linthresh=self.risk)  # so that both 0 and 100% are in view
        ax.xaxis.set_major_formatter(lambda share, _: _percent(share))
        ax.set(xticks=[0, self.risk, 1], xlim=(-self.risk / 20, 1.2))
        return ax

    def _with(self, verdict: str) -> list[str]:
        return [name for name, record in self._records.items() if record.verdict == verdict]

    def _table(self) -> Table:
        rows = []
        for name in by_cost(self._records):
            record = self._records[name]
            counts = [record.pilot, *record.tests]
            cells = [f"{each.failures:,} of {each.runs:,}" if each.runs else "" for each in counts]
            rows.append([str(name), cell_of(self.cost(name)), *cells, record.verdict])
        tests = [f"In scenario {i}" for i in range(1, len(counts))]
        return Table([["", "Cost", "Failed in pilot", *tests, "Verdict"], *rows], self._sentence())

    def _sentence(self) -> str:
        promise = f"at most {_percent(self.risk)} of its {self.steps:,}-step runs fail"
        if self.certified:
            return f"{self.name!r} is certified, with delta = {self.delta:g}: {promise}."
        if self._with("unfinished") or self._with("not tested"):
            return "The calibration was cut short, and no selector is certified."
        # A pilot has seen only the first scenario, so it may flatter.
        tried = self._with("did not pass") or self._with("dropped")
        nearest = min(tried, key=lambda name: self.failures(name).value)
        share = _percent(self.failures(nearest).value)
        return f"No selector showed that {promise}; {nearest!r} came nearest, with {share}."

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
