"""A promise for the whole run: find the cheapest selector whose runs rarely fail."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ssa._support import checks
from ssa._support.checks import Seed
from ssa._support.partial_results import carrying
from ssa.protocols import Selector
from ssa.simulation.scenario import Scenario
from ssa.study.calibrating import Calibrator
from ssa.study.comparison import Table, cell_of, setups_for
from ssa.study.estimates import Estimate, share_of
from ssa.study.sequential import Trial, by_cost, pilot_costs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WINNER: dict[str, Any] = {"color": "k", "marker": "*", "ms": 11}  # in no method's colour
_MAX_RUNS = 1_000_000  # that a selector which never fails may need


def calibrate(
    scenario: Scenario | Sequence[Scenario],
    selectors: Mapping[str, Selector],
    *,
    risk: float,
    steps: int,
    rng: Seed,
    delta: float = 0.01,
    max_runs: int | None = None,
    params: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> "Calibration":
    r"""Find the cheapest selector whose runs are certified to fail no more often than `risk`.

    A run fails if its true state breaks a constraint from step 1 on, if an input breaks one, if
    an `InfeasibleError` stops it, or if the loop diverges or meets an impossible reading. With
    :math:`p` the chance of that in any one scenario,

    .. math:: \Pr(\text{a selector with } p > \text{risk is certified}) \le \delta.

    A pilot of at most 256 paired runs ranks the selectors by cost. Further runs go to the safest
    until one is certified, and then to cheaper ones. The test is valid at every moment, so you may
    stop, look and `resume` at will. A selector that never fails takes about ``8 / risk`` runs in
    each scenario, and a close one up to 16 times that. One whose true risk is above 0.7 of `risk`
    seldom passes.

    An error, or Ctrl-C, is raised with the result so far as its attribute ``calibration``.

    Parameters
    ----------
    scenario : Scenario, or a list of them
        A selector must pass in each. The first sets the cost.
    selectors : dict
        Each selector under its name.
    risk : float
        The accepted probability that a run fails.
    delta : float
        The accepted probability that a riskier selector is certified, now or on any `resume`.
    max_runs : int, optional
        Stop after so many runs in all, with the best that is certified by then. A few runs that are
        made twice, as a check, count once. Default: go on until no cheaper selector can pass.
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
    if (fewest := len(scenarios) * math.log(len(selectors) / delta) / risk) > _MAX_RUNS:
        raise ValueError(
            f"a risk of {risk:g} takes about {fewest:,.0f} runs or more to certify a selector, and "
            f"the limit is {_MAX_RUNS:,}: accept a larger risk"
        )
    calibrator = Calibrator(setups, int(checks.generator(rng).integers(2**63)), workers, progress)
    trial = Trial(list(selectors), len(scenarios), risk, delta)
    start = Calibration(risk, delta, checks.integer("steps", steps), calibrator, trial)
    return start.resume(max_runs=max_runs)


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
    >>> selectors = {m: ssa.rivals.MeanWithMargin(scenario.problem, [m, 0]) for m in (0, 5)}
    >>> early = ssa.calibrate(scenario, selectors, risk=0.2, steps=10, rng=0, max_runs=20)
    >>> print(early.runs, early.finished, early.certified, early.name, early.selector)
    20 False False None None
    >>> result = early.resume()
    >>> print(result.finished, result.name, result.failures(0).value > 0.5)
    True 5 True
    >>> cost, ax = result.cost(5), result.plot()
    """

    risk: float
    delta: float
    steps: int
    _calibrator: Calibrator
    _trial: Trial

    @property
    def certified(self) -> bool:
        """Whether some selector has passed."""
        return bool(self._trial.certified())

    @property
    def name(self) -> str | None:
        """The name of the cheapest that has passed, by the costs of the pilot runs, or None."""
        return next(iter(self._trial.certified()), None)

    @property
    def selector(self) -> Any:
        """That selector, or None."""
        setups = self._calibrator.setups[0]
        return next((setups[name].selector for name in self._trial.certified()), None)

    @property
    def runs(self) -> int:
        """How many runs it rests on, over all selectors and scenarios."""
        return self._trial.runs

    @property
    def finished(self) -> bool:
        """Whether it has ended by itself, so that `resume` would add nothing."""
        return copy.deepcopy(self._trial).next_block() is None

    def resume(self, *, max_runs: int | None = None) -> "Calibration":
        """Go on for at most `max_runs` more runs, or to the end, and return the new result.

        It spends no more of `delta`, and ends as one uninterrupted call would have. It first
        repeats one run of each selector, and refuses one that has been edited since.
        """
        max_runs = None if max_runs is None else checks.integer("max_runs", max_runs)
        trial = copy.deepcopy(self._trial)
        result = replace(self, _trial=trial)
        with carrying("calibration", lambda: result):
            self._calibrator.advance(trial, max_runs)
        return result

    def cost(self, name: str) -> Estimate:
        """The mean cost of the selector `name`, over the pilot runs that no selector stopped.

        A selector that was dropped plays no part in that, and has the mean of its own runs.
        """
        return pilot_costs(self._trial.standings)[name]

    def failures(self, name: str) -> Estimate:
        """The share of failed runs of `name`, in its worst scenario.

        The count itself decided when the runs ended, so the interval is only a guide. A selector's
        runs end when they look best, so a certified one's interval reaches up to `risk`.
        """
        counts = self._trial.standings[name].counts
        worst = max(counts, key=lambda each: each.failures / max(each.runs, 1))
        share = share_of(np.arange(worst.runs) < worst.failures)
        return replace(share, upper=self.risk) if name in self._trial.certified() else share

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each selector's `cost` against its `failures`, with the risk. Returns the axes."""
        from ssa import plots

        ax = ax or plots.axes("runs that fail", "cost of a run")
        names = by_cost(self._trial.standings)
        # The names stand in a column of their own, in the order of cost, so that none overprint.
        for rank, name in enumerate(names):
            share, cost = self.failures(name), self.cost(name)
            style = _WINNER if name == self.name else plots.STYLES["other"]
            plots.cost_and_risk(ax, cost, share, elinewidth=0.8, **style)
            ax.annotate(
                str(name),
                (share.value, cost.value),
                (1.02, (rank + 0.5) / len(names)),
                textcoords="axes fraction",
                arrowprops={"arrowstyle": "-", "color": "0.8", "lw": 0.6, "relpos": (0, 0.5)},
                color=style["color"],
                va="center",
                parse_math=False,
                zorder=0,
            )
        ax.legend([ax.axvline(self.risk, color="0.3", ls=":")], ["accepted risk"])
        ax.set_xscale("symlog", linthresh=self.risk)  # so that both 0 and 100% are in view
        ax.xaxis.set_major_formatter(lambda share, _: _percent(share))
        ax.set(xticks=[0, self.risk, 1], xlim=(-self.risk / 20, 1.2))
        return ax

    def _table(self) -> Table:
        standings = self._trial.standings
        verdicts = dict.fromkeys(standings, "not needed")
        verdicts |= {name: "did not pass" for name in standings if standings[name].is_dropped}
        verdicts |= dict.fromkeys(self._trial.contenders(), "undecided")
        verdicts |= dict.fromkeys(self._trial.certified(), "certified")
        rows = []
        for name in by_cost(standings):
            counts = standings[name].counts
            cells = [f"{each.failures:,} of {each.runs:,}" if each.runs else "" for each in counts]
            rows.append([str(name), cell_of(self.cost(name)), *cells, verdicts[name]])
        failed = [f"Failed in scenario {i + 1}" for i in range(len(counts))]
        head = ["", "Cost", *(failed if len(failed) > 1 else ["Failed"]), "Verdict"]
        return Table([head, *rows], self._sentence())

    def _sentence(self) -> str:
        promise = f"at most {_percent(self.risk)} of its {self.steps:,}-step runs fail"
        cut = f"The calibration was cut short after {self.runs:,} runs"
        if self.certified:
            more = "" if self.finished else f"\n{cut}; resume() may find a cheaper one."
            return f"{self.name!r} is certified, with delta = {self.delta:g}: {promise}.{more}"
        if not self.finished:
            return f"{cut}, and no selector is certified yet; resume() goes on."
        nearest = min(self._trial.standings, key=lambda name: self.failures(name).value)
        share = _percent(self.failures(nearest).value)
        return f"No selector showed that {promise}; {nearest!r} came nearest, with {share}."

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
