"""Several selectors on the same runs, side by side."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from itertools import zip_longest
from statistics import median_low
from typing import TYPE_CHECKING, Any

import numpy as np

from ssa._support import checks, held_warnings
from ssa._support.checks import Array, Seed
from ssa._support.partial_results import carrying, noting
from ssa.protocols import Selector
from ssa.simulation.loop import Setup
from ssa.simulation.scenario import Scenario
from ssa.study.estimates import Estimate, mean_of, paired_means
from ssa.study.results import Study
from ssa.study.running import Runner, draw_seeds, run_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLOW = 0.99  # the quantile of the slow steps: the very slowest is mostly the operating system's


def compare(
    scenario: Scenario,
    selectors: Mapping[str, Selector],
    *,
    steps: int,
    runs: int,
    rng: Seed,
    params: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> "Comparison":
    """One study for each selector, all on the same starts and noise.

    An error, or Ctrl-C, is raised with the finished studies as its attribute ``comparison``, and
    the runs of the unfinished one as ``study``. Each is None if there are none.

    Parameters
    ----------
    selectors : dict
        Each selector under its name. Costs are set against the first one's.
    scenario, steps, runs, rng, params, workers, progress
        As for `monte_carlo`.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> selectors = {
    ...     "mean": ssa.MeanSelector(scenario.problem),
    ...     "selection": ssa.LinearSelector(scenario.problem),
    ... }
    >>> result = ssa.compare(scenario, selectors, steps=10, runs=50, rng=0)
    >>> for name, study in result.items():
    ...     print(f"{name}: cost {study.cost():.0f}, peak {study.peak_violation():.0%}")
    mean: cost 143 (123 to 164), peak 78% (58% to 87%)
    selection: cost 214 (169 to 259), peak 2% (0% to 10%)
    """
    setups = setups_for(scenario, selectors, steps, params)
    seeds = draw_seeds(next(iter(setups.values())), runs, rng)
    risks = {each.name: each.epsilon for each in scenario.model.constraints}
    studies: dict[str, Study] = {}
    seconds: dict[str, list[Array]] = {}
    result = Comparison(studies, risks, seconds)
    with carrying("comparison", lambda: result or None), held_warnings.each_once():
        for name, setup in setups.items():
            runner = Runner(workers, progress)
            with noting(f"This was in the study of {name!r}"):
                study = run_study(setup, seeds, runner)
            seconds[name], studies[name] = runner.seconds, study
    return result


def setups_for(
    scenario: Scenario, selectors: Mapping[str, Selector], steps: int, params: Any
) -> dict[str, Setup]:
    """One for each selector, once all are known to fit."""
    if not isinstance(selectors, Mapping) or not selectors:
        needs = 'a dict of selectors under their names, such as {"mean": ssa.MeanSelector(problem)}'
        raise checks.refuse("selectors", selectors, needs)
    return {name: Setup(scenario, each, steps, params) for name, each in selectors.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Mapping[str, Study]):
    """What `compare` returns: ``result[name]`` is a `Study`, and ``print(result)`` one table.

    As the value of a notebook's cell it shows the table without the timings, so that the stored
    output is the same at every execution.

    Attributes
    ----------
    epsilon : dict
        The accepted risk of each constraint, under its name.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> selectors = {"mean": ssa.MeanSelector(scenario.problem)}
    >>> result = ssa.compare(scenario, selectors, steps=10, runs=50, rng=0)
    >>> result.table(timings=False)
                                         mean
    Cost                                  143
                                 (123 to 164)
    Peak violation                      78.0%
                             (58.0% to 87.2%)
    Runs with any violation             98.0%
                             (89.5% to 99.6%)
    Certified steps                      0.0%
                               (0.0% to 7.1%)
    Input movement                       1.87
                               (1.76 to 1.99)
    50 paired runs of 10 steps, with 95% intervals in brackets.
    >>> cost, seconds, ax = result.cost("mean"), result.time_per_step("mean"), result.plot()
    >>> result.slow_step("mean") > 0
    True
    """

    _studies: dict[str, Study]
    epsilon: dict[str, float]
    _seconds: dict[str, list[Array]]  # of each selection in each run

    def __getitem__(self, name: str) -> Study:
        return self._studies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def cost(self, name: str) -> Estimate:
        """The mean cost of the selector `name`, over the runs that every selector finished."""
        means = paired_means(np.array([each.costs for each in self.values()]))
        return dict(zip(self, means, strict=True))[name]

    def time_per_step(self, name: str) -> Estimate:
        """Seconds in the `select` of the selector `name`.

        It is the mean over the runs of each run's median, which leaves out compiling.
        """
        return mean_of(self._medians(name))

    def slow_step(self, name: str) -> float:
        """Seconds that the slowest 1% of the selections of `name` take at least.

        The first selection of a process, which compiles, is left out.
        """
        seconds = np.concatenate(self._seconds[name])
        return float(np.quantile(seconds, _SLOW, method="higher")) if len(seconds) else math.nan

    def _medians(self, name: str) -> Array:
        return np.array([median_low(each) if len(each) else np.nan for each in self._seconds[name]])

    def table(self, *, timings: bool = True) -> "Table":
        """The table, as text in a terminal and as HTML in a notebook. `timings` adds their rows."""
        (first, baseline), studies = next(iter(self.items())), self.values()
        rows: list[Sequence[str]] = [["", *map(str, self)]]

        def add(title: str, measure: Callable[[Study], Estimate]) -> None:
            rows.append([title, *(cell_of(measure(each), ".1%") for each in studies)])

        rows.append(["Cost", *(cell_of(self.cost(name)) for name in self)])
        if len(self) > 1:
            gaps = [cell_of(each.cost_difference(baseline), sign="+") for each in studies]
            rows.append([f"Paired difference from {first}", "", *gaps[1:]])
        for kind, title in (("state", "violation"), ("input", "input violation")):
            names = [name for name in self.epsilon if name.startswith(kind)]
            if names:
                add(f"Peak {title}", partial(Study.peak_violation, constraint=f"{kind}_constraint"))
            for name in names if len(names) > 1 else ():
                add(f"  of {name}", partial(Study.peak_violation, constraint=name))
            if names and kind == "state":
                add("Runs with any violation", Study.any_violation)
        add("Certified steps", Study.guaranteed_share)
        inputs = baseline.controls.shape[2]
        for i in range(inputs):
            title = "Input movement" if inputs == 1 else f"Movement of input {i}"
            rows.append([title, *(cell_of(each.input_movement(i)) for each in studies)])
        runs, steps = baseline.feasible.shape
        note = f"{runs:,} paired runs of {steps:,} steps, with 95% intervals in brackets."
        if any(stopped := [int((each.steps_completed < steps).sum()) for each in studies]):
            rows.append(["Runs that stopped", *(f"{count:,}" for count in stopped)])
            note += "\nCosts leave out the runs in which any stopped, and violations missing steps."
        if timings:
            times = [mean_of(1e3 * self._medians(name)) for name in self]
            rows.append(["Time per step (ms)", *map(cell_of, times)])
            slow = [f"{1e3 * self.slow_step(name):,.3f}" for name in self]
            rows.append(["Slowest 1% of steps (ms)", *slow])
        return Table(rows, note)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each selector's cost against its peak violation, with intervals. Returns the axes.

        A selector named as in `plots.STYLES` has that style, and the others take the rest.
        """
        from ssa import plots

        ax = ax or plots.axes("peak violation", "cost")
        spare = [style for name, style in plots.STYLES.items() if name not in self]
        spare += [{"color": f"C{i}", "marker": "P*<>ph"[i % 6]} for i in range(len(self))]
        handles, labels = [], []
        for name, study in self.items():
            style = {"ls": "", "capsize": 2, **(plots.STYLES.get(name) or spare.pop(0))}
            cost, risk = self.cost(name), study.peak_violation()
            handles.append(plots.cost_and_risk(ax, cost, risk, **style))
            stopped = study.cost().stopped
            remark = f" ({stopped} of {len(study.seeds)} runs stopped)" if stopped else ""
            labels.append(str(name).replace("$", r"\$") + remark)
        risks = [risk for name, risk in self.epsilon.items() if name.startswith("state")]
        if len(risks) == 1:
            handles.append(ax.axvline(risks[0], color="0.3", ls=":"))
            labels.append(r"$\epsilon$")
        ax.xaxis.set_major_formatter(plots.percent())
        ax.legend(handles, labels)
        return ax

    def __str__(self) -> str:
        return str(self.table())

    def __repr__(self) -> str:
        return str(self.table(timings=False))

    def _repr_html_(self) -> str:
        return self.table(timings=False).html()


def cell_of(estimate: Estimate, spec: str = "", sign: str = "") -> str:
    """The value over its interval. Without `spec`, to two digits of the interval's width."""
    value, lower, upper = estimate.value, estimate.lower, estimate.upper
    if math.isnan(value):
        return "no value"
    if not spec:
        width = upper - lower
        digits = max(1 - math.floor(math.log10(width)), 0) if 0 < width < math.inf else math.inf
        spec = f"{sign}z,.{digits}f" if digits < 7 and abs(value) < 1e9 else f"{sign}.4g"
    interval = "" if math.isnan(lower) else f"\n({lower:{spec}} to {upper:{spec}})"
    return f"{value:{spec}}{interval}"


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text under a row of headings, with a note. A cell may have several lines."""

    rows: Sequence[Sequence[str]]
    note: str

    def __repr__(self) -> str:
        lines = [
            line
            for row in self.rows
            for line in zip_longest(*(cell.split("\n") for cell in row), fillvalue="")
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "  ".join([title.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for title, *cells in lines
        ]
        return "\n".join([*text, self.note])

    def html(self) -> str:
        def tag(name: str, text: str, side: str = "right") -> str:
            first, _, rest = _as_text(text).partition("\n")
            small = f'<br><small style="white-space: nowrap">{rest}</small>' if rest else ""
            return f'<{name} style="text-align: {side}">{first}{small}</{name}>'

        head = "".join(tag("th", name) for name in self.rows[0])
        body = "".join(
            f"<tr>{tag('th', title, 'left')}{''.join(tag('td', cell) for cell in cells)}</tr>"
            for title, *cells in self.rows[1:]
        )
        table = f'<table class="table"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
        return f'<div style="overflow-x: auto">{table}<small>{_as_text(self.note)}</small></div>'

    _repr_html_ = html


def _as_text(text: str) -> str:
    # The spans keep MathJax from reading a pair of dollar signs as a formula.
    return escape(text).replace("$", "<span>$</span>")
