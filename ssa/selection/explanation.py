"""Why a selector chose what it did: its prediction for the choice, beside that for the mean."""

import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssa._support.checks import Array
from ssa.problem import Constraint, Model
from ssa.selection.result import Selection

_WIDTH = 80  # of the remark, which then fits a terminal and the page of a book


class Band(NamedTuple):
    """A predicted mean, and the range that holds 95%. Each has one row for each stage."""

    mean: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a selector expects to follow from one told state.

    Attributes
    ----------
    state, control, cost
        As in `Selection`.
    states, inputs : (mean, lower, upper)
        The means and their 95% bands, of shapes (N + 1, r_x) and (N, r_u).
    risk : dict of ndarray, shape (N,)
        Under each constraint's name, the probability that it is broken: at stages 1 to N for a
        state constraint, and 0 to N - 1 for an input constraint.
    margin : dict like `risk`, or None
        From a selector that tightens bounds: the distance left to the nearest tightened bound,
        in that bound's units. It is negative past the bound.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> why = ssa.LinearSelector(scenario.problem).explain(scenario.prior)
    >>> why.choice.states.mean[:4, 0].round(2)
    array([0.65, 0.66, 0.65, 0.65])
    >>> why.choice.risk["state_constraint"][:4].round(2)  # the program holds stage 1 only
    array([0.1 , 0.3 , 0.42, 0.48])
    """

    state: Array
    control: Array
    cost: float
    states: Band
    inputs: Band
    risk: dict[str, Array]
    margin: dict[str, Array] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `explain` returns. Printed, it is a table; over a long horizon, of the telling stages.

    Attributes
    ----------
    selection : Selection
        What `select` returns for the same arguments.
    choice, mean : Prediction
        For that selection, and for telling the controller the belief's mean.
    binding : (str, int) or None
        The name and stage of the constraint that holds the choice back, or that it breaks most.
    time, params
        The step, and what was given to `explain`.
    remark : str
        How to read the risks, unless they are shares of the samples that the choice was tested on.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> why = ssa.LinearSelector(scenario.problem).explain(scenario.prior)
    >>> why.binding
    ('state_constraint', 1)
    >>> print(why.choice.control.round(2), why.mean.control.round(2))
    [0.] [0.38]
    >>> panels = why.plot()
    """

    selection: Selection
    choice: Prediction
    mean: Prediction
    binding: tuple[str, int] | None
    model: Model
    time: int = 0
    params: Any = None
    remark: str = ""

    def plot(self, ax: Any = None) -> Any:
        """Draw both predictions against the bounds: an array of axes, for each state and input."""
        from ssa import plots

        x, u = self.choice.states.mean, self.choice.inputs.mean
        r_x, r_u = x.shape[1], u.shape[1]
        panels = plots.stacked(plots.symbols("x", r_x) + plots.symbols("u", r_u), ax)
        parts = [("state", i) for i in range(r_x)] + [("input", i) for i in range(r_u)]
        curves = [("mean", "mean", self.mean), ("choice", "selection", self.choice)]
        for panel, (kind, i) in zip(panels, parts, strict=True):
            for told, style, each in curves:
                band = np.array(each.states if kind == "state" else each.inputs)[:, :, i]
                look: dict[str, Any] = {"ms": 3.5, "markevery": plots.marker_spacing(band.shape[1])}
                look |= plots.STYLES[style]
                shade = {"color": look["color"], "alpha": 0.2, "lw": 0}
                if kind == "input":  # held until the next stage
                    band = np.c_[band, band[:, -1]]
                    look["drawstyle"], shade["step"] = "steps-post", "post"
                middle, lower, upper = band
                panel.plot(middle, label=f"told the {told}", **look)
                panel.fill_between(range(len(middle)), lower, upper, **shade)
            plots.hatch_steps(panel, self.model, kind, i, x, u, self.params, self.time)
        panels[-1].set_xlabel(f"stage, counted from step {self.time}")
        return plots.with_legend(panels)

    def __repr__(self) -> str:
        both = self.choice, self.mean
        rows = [["", "Choice", "Mean", ""]]
        for title, field in (("Told state", "state"), ("Input", "control"), ("Cost", "cost")):
            values = (np.ravel(getattr(each, field)) for each in both)
            rows.append([title, *(", ".join(f"{x:.5g}" for x in each) for each in values), ""])
        for constraint in self.model.constraints:
            rows += self._rows(constraint)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        verdict = "guaranteed" if self.selection.guaranteed else "not guaranteed"
        reason = "No constraint binds."
        if self.binding is not None:
            verb = "binds" if self.selection.feasible else "cannot be met"
            reason = f"{self.binding[0]} {verb} at stage {self.binding[1]}."
        if np.isnan(self.selection.cost) and not np.isnan(self.choice.cost):
            reason += " The input is the backup's; the cost and risks are those of the best plan."
        lines += ["", *textwrap.wrap(self.remark, _WIDTH)] if self.remark else []
        return "\n".join([f"Step {self.time}: the choice is {verdict}. {reason}", "", *lines])

    def _rows(self, constraint: Constraint) -> list[list[str]]:
        name, first, both = constraint.name, constraint.kind == "state", (self.choice, self.mean)
        count = len(self.choice.risk[name])
        shown = {int(each.risk[name].argmax()) for each in both}
        shown |= set(range(count)) if count <= 8 else {0, count // 2, count - 1}
        if self.binding is not None and self.binding[0] == name:
            shown.add(self.binding[1] - first)
        heading = "risk" if self.choice.margin is None else "risk (margin)"
        rows = [[f"{name}, epsilon {100 * constraint.epsilon:g}%", heading, heading, ""]]
        for k in sorted(shown):
            cells = [_cell(each, name, k, constraint.epsilon) for each in both]
            mark = "<--" if self.binding == (name, k + first) else ""
            rows.append([f"  stage {k + first}", *cells, mark])
        return rows


def _cell(prediction: Prediction, name: str, k: int, epsilon: float) -> str:
    risk = f"{prediction.risk[name][k]:.{max(1, int(-np.log10(epsilon)))}%}"
    return risk if prediction.margin is None else f"{risk} ({prediction.margin[name][k]:+.3g})"
