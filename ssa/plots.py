"""One visual language for the book. Needs the ``plot`` extra.

Selection is vermilion with circles, the mean is blue with triangles, and time runs through one
colour map. The colours are Okabe and Ito's, which survive colour blindness.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.checks import Array
from ssa.beliefs import Particles
from ssa.problem import Model, Problem, ProblemLike, as_problem
from ssa.replaying import Replay
from ssa.selection import Explanation
from ssa.simulation import Run
from ssa.simulation.run import outside, over_time
from ssa.study import Comparison, Estimate, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["STYLES", "axes", "band", "obstacle", "run"]

_pyplot = checks.require("matplotlib.pyplot", "plot")
_collections = checks.require("matplotlib.collections", "plot")
_ticker = checks.require("matplotlib.ticker", "plot")

# What `run` drew on some axes: its components, the others' values, and the periods of angles.
_views: "WeakKeyDictionary[Axes, tuple[tuple[int, ...], Any, dict[int, float]]]"
_views = WeakKeyDictionary()

#: Keyword arguments for ``ax.plot`` and `band`, by the method that a curve shows.
STYLES: dict[str, dict[str, Any]] = {
    "selection": {"color": "#D55E00", "marker": "o"},
    "mean": {"color": "#0072B2", "marker": "^"},
    "widened": {"color": "#009E73", "marker": "s"},
    "variant": {"color": "#E69F00", "marker": "v"},
    "rival": {"color": "#CC79A7", "marker": "D"},
    "other": {"color": "#555555", "marker": "x"},
}
_SELECTED = STYLES["selection"]["color"]


def axes(xlabel: str, ylabel: str, *, columns: int = 1, **options: Any) -> Any:
    """Axes with the labels `xlabel` and `ylabel`, on a new figure.

    Several `columns` give an array of axes. Further `options` go to ``pyplot.subplots``.

    Examples
    --------
    >>> from ssa import plots
    >>> left, right = plots.axes("step", "cost", columns=2)
    """
    options = {"figsize": (6, 3.8) if columns == 1 else (7.6, 3.6), **options}
    _, made = _pyplot.subplots(1, columns, layout="constrained", **options)
    for ax in np.atleast_1d(made):
        ax.set(xlabel=xlabel, ylabel=ylabel)
    return made


def band(ax: Any, estimate: Estimate, **style: Any) -> None:
    """Draw an `estimate` against the step, with its interval shaded. `style` goes to ``ax.plot``.

    Examples
    --------
    >>> from ssa import plots
    >>> scenario = ssa.examples.converter()
    >>> mean = ssa.MeanSelector(scenario.problem)
    >>> study = ssa.monte_carlo(scenario, mean, steps=10, runs=50, rng=0)
    >>> plots.band(plots.axes("step", "risk"), study.violation(), **plots.STYLES["mean"])
    """
    steps = np.arange(len(estimate.value))
    (line,) = ax.plot(steps, estimate.value, **{"markersize": 4, **style})
    ax.fill_between(steps, estimate.lower, estimate.upper, color=line.get_color(), alpha=0.2, lw=0)


def obstacle(
    ax: "Axes",
    problem: Problem | ProblemLike,
    *,
    rest: ArrayLike = (),
    time: int = 0,
    params: Any = None,
    dims: Sequence[int] | int | None = None,
) -> None:
    """Hatch where a state constraint fails, within the present limits of the axes.

    Parameters
    ----------
    dims : pair of int, or int, optional
        The two components that the axes show, or the one that they show against the step.
        Default: what `run` drew on these axes, or else the first two.
    rest : array_like
        The values of any other components.
    time : int
        The step, for a constraint that depends on it, unless the axes show the step.
    problem : Problem or LinearProblem
        Whose constraints to draw.

    Examples
    --------
    >>> from ssa import plots
    >>> ax = plots.axes("z", "h", subplot_kw={"xlim": (-10, 10), "ylim": (-10, 10)})
    >>> plots.obstacle(ax, ssa.examples.stabilizing().problem)
    """
    model = as_problem(problem).model
    scalar = _fits(model, 1) and not _fits(model, 2 + np.size(rest))
    shown, others, periods = _views.get(ax, ((0,) if scalar else (0, 1), (), {}))
    if dims is not None:
        shown = checks.indices("dims", dims)
    others = np.ravel(rest) if np.size(rest) else others
    limits = sorted(ax.get_xlim()), sorted(ax.get_ylim())
    x, y = np.meshgrid(*(np.linspace(low, high, 600) for low, high in limits), indexing="ij")
    plane = dict(zip(shown[::-1], (y, x), strict=False))
    if max(shown) >= (size := len(shown) + len(others)) or len(shown) > 2:
        raise checks.refuse("dims", shown, "one or two components, with the others in rest")
    filler = iter(others)
    points = np.array(
        [plane[i] if i in plane else np.full(x.shape, next(filler)) for i in range(size)]
    )
    times = np.full(x.shape, time) if len(shown) == 2 else np.rint(x).clip(0).astype(int)
    model = model.with_angles(periods)
    _hatch(ax, x, y, outside(model, "state", points, times, params))


def _fits(model: Model, size: int) -> bool:
    try:
        for each in model.constraints:
            if each.kind == "state":
                each.region.check_size(each.name, size)
    except ValueError:
        return False
    return True


def _hatch(ax: "Axes", x: Array, y: Array, broken: Array) -> None:
    xlim, ylim, level = ax.get_xlim(), ax.get_ylim(), broken * 1.0
    if broken.any():
        with _pyplot.rc_context({"hatch.color": "0.55", "hatch.linewidth": 0.6}):
            ax.contourf(x, y, level, [0.5, 1.5], colors=["0.93"], hatches=["xx"], zorder=0)
    if np.ptp(level):
        ax.contour(x, y, level, [0.5], colors="0.25", linewidths=1, zorder=2)
    ax.set(xlim=xlim, ylim=ylim)


def run(run: Run, *, ax: Any = None, dims: Sequence[int] | int | str | None = None) -> Any:
    """Draw a `run`: its beliefs, the states fed to the controller, and the true path.

    Parameters
    ----------
    ax : matplotlib axes, optional
        With ``dims="all"``, one for each state and each input. Default: a new figure.
    dims : pair of int, int, or "all", optional
        Two components against each other; one against the step; or every state and input
        against the step, each with its bounds given the other components at that step.
        Default: the first two, or the only one. In a plane, a constraint that takes `time` or
        `params` is left to `obstacle`.

    Returns
    -------
    The axes, or with ``dims="all"`` an array of them.

    Examples
    --------
    >>> from ssa import plots
    >>> scenario = ssa.examples.stabilizing()
    >>> run = ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=10, rng=0)
    >>> plots.run(run, dims=0).get_xlabel()
    'step'
    """
    size, last = run.states.shape[1], len(run.states) - 1
    needs = f'"all", or one or two components below {size}'
    if isinstance(dims, str):
        if dims != "all":
            raise checks.refuse("dims", dims, needs)
        return _against_time(run, ax)
    shown = (0, 1)[:size] if dims is None else checks.indices("dims", dims)
    if len(shown) not in (1, 2) or max(shown) >= size:
        raise checks.refuse("dims", dims, needs)
    scalar, labels = len(shown) == 1, [_symbol("x", i, size) for i in shown]
    if ax is None:
        ax = axes("step", *labels) if scalar else axes(*labels, figsize=(6, 4.8))

    def plane(states: Array, steps: Array) -> tuple[Array, ...]:
        return (steps, states[:, shown[0]]) if scalar else (*states.T[list(shown)],)

    cloudy = isinstance(run.beliefs[0], Particles)
    clouds = [b.states if isinstance(b, Particles) else np.atleast_2d(b.mean) for b in run.beliefs]
    steps = np.repeat(np.arange(last + 1), [len(cloud) for cloud in clouds])
    look = {"s": 5, "alpha": 0.55} if cloudy else {"s": 22}
    colours = _pyplot.cm.ScalarMappable(_pyplot.Normalize(0, max(last, 1)), "viridis")
    ax.scatter(*plane(np.vstack(clouds), steps), color=colours.to_rgba(steps), lw=0, **look)
    ax.plot(*plane(run.states, np.arange(last + 1)), color="0.15", lw=0.9, label="true state")
    fed = plane(run.selected, np.arange(last))
    ax.plot(*fed, "ks", ms=4.5, mec="white", mew=0.5, label="fed to the controller")
    model, others = run.scenario.model, np.delete(run.states, shown, axis=1).mean(axis=0)
    _views[ax] = shown, others, dict(run.scenario.start.periodic)
    tests = [model.functions[each.name] for each in model.constraints if each.kind == "state"]
    if scalar:
        ax.locator_params("x", integer=True)
        _bounds(ax, run, "state", shown[0])
    elif not any(test.keywords for test in tests):
        obstacle(ax, run.scenario.general_problem)
    ticks = _pyplot.MaxNLocator(integer=True)
    ax.figure.colorbar(colours, ax=ax, ticks=ticks, label="step of the belief")
    ax.legend(loc="best")
    return ax


def _against_time(run: Run, given: Any) -> Any:
    states, inputs = run.states.shape[1], run.controls.shape[1]
    labels = [_symbol("x", i, states) for i in range(states)]
    panels = _panels(labels + [_symbol("u", i, inputs) for i in range(inputs)], given)
    steps, means = np.arange(len(run.states)), np.array([np.ravel(b.mean) for b in run.beliefs])
    # An angle is drawn in the turn of the true state.
    wrap, truth = run.scenario.start.wrap_angles, run.states
    means, told = truth + wrap(means - truth), truth[:-1] + wrap(run.selected - truth[:-1])
    spreads = np.sqrt([np.diag(np.atleast_2d(b.covariance)).clip(0) for b in run.beliefs])
    for i, ax in enumerate(panels[:states]):
        _spread(ax, steps, means[:, i], spreads[:, i], "belief, 95%")
        ax.plot(steps, run.states[:, i], color="0.15", lw=1.1, label="true state")
        ax.plot(told[:, i], ".", color=_SELECTED, ms=4, label="fed to the controller")
        _bounds(ax, run, "state", i)
    for i, ax in enumerate(panels[states:]):
        if run.steps_completed:
            _held(ax, run.controls[:, i], color="0.15")
            _bounds(ax, run, "input", i)
    return _with_legend(panels)


def _bounds(ax: "Axes", run: Run, kind: str, index: int) -> None:
    course = {"x": run.states, "u": run.controls}
    _forbidden(ax, run.scenario.model, kind, course, index, run.params)


def _forbidden(
    ax: "Axes",
    model: Model,
    kind: str,
    course: dict[str, Array],
    index: int,
    params: Any,
    start: int = 0,
) -> None:
    """Hatch the values of one component that would break a constraint, step by step.

    `course` holds the states "x" and the inputs "u", which give all other components.
    """
    letters = "x" if kind == "state" else "ux"
    values = course[letters[0]]
    steps = np.unique(np.linspace(0, len(values) - 1, 300).round().astype(int))
    (low, high), span = ax.get_ylim(), np.ptp(ax.get_ylim())
    levels = np.linspace(low - span, high + span, 600)
    points = {letter: course[letter][steps].T.repeat(len(levels), axis=1) for letter in letters}
    points[letters[0]][index] = np.tile(levels, len(steps))
    times, broken = start + steps.repeat(len(levels)), np.zeros((len(steps), len(levels)), bool)
    for each in model.constraints:
        if each.kind == kind:
            arguments = [points[letter] for letter in each.arguments]
            inside = over_time(model.functions[each.name], times, params, *arguments)
            broken |= ~inside.reshape(broken.shape)
    # A bound just out of sight is worth the room.
    edges = levels[1:][np.diff(broken, axis=1).any(axis=0)]
    below, above = edges[edges < low], edges[edges > high]
    if len(below) and not broken[:, levels.searchsorted(low)].any():
        low = max(below.max() - span / 10, levels[0])
    if len(above) and not broken[:, levels.searchsorted(high)].any():
        high = min(above.min() + span / 10, levels[-1])
    ax.set_ylim(low, high)
    # A state belongs to an instant, and an input to the step that follows it.
    sides = np.r_[steps, len(values)] - (0.5 if kind == "state" else 0)
    x, y = np.meshgrid(np.repeat(sides, 2)[1:-1], levels, indexing="ij")
    _hatch(ax, x, y, np.repeat(broken, 2, axis=0))


def study(study: Study, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the share of runs that break each constraint, against the step. Returns the axes."""
    ax = ax or axes("step", "runs that violate")
    for name, style in zip(study.constraint_names or ["state_constraint"], cycle(STYLES.values())):
        marked = max(study.violated.shape[1] // 30, 1)
        band(ax, study.violation(name), label=name, markevery=marked, **style)
    if (stopped := study.violation().stopped).any():
        ax.plot(stopped / len(study.seeds), color="0.3", ls="--", label="stopped, and left out")
    ax.yaxis.set_major_formatter(_ticker.PercentFormatter(1))
    ax.legend()
    return ax


def comparison(comparison: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each selector's cost against its peak violation, with intervals. Returns the axes.

    A selector named as in `STYLES` has that style, and the others take the remaining ones.
    """
    ax = ax or axes("peak violation", "cost")
    spare = [style for name, style in STYLES.items() if name not in comparison]
    spare += [{"color": f"C{i}", "marker": "P*<>ph"[i % 6]} for i in range(len(comparison))]
    handles: list[Any] = []
    labels = []
    for name, each in comparison.items():
        risk, cost = each.peak_violation(), comparison.cost(name)
        xerr, yerr = ([[e.value - e.lower], [e.upper - e.value]] for e in (risk, cost))
        style = {"ls": "", "capsize": 2, **(STYLES.get(name) or spare.pop(0))}
        handles.append(ax.errorbar(risk.value, cost.value, yerr, xerr, **style))
        stopped = each.cost().stopped
        remark = f" ({stopped} of {len(each.seeds)} runs stopped)" if stopped else ""
        labels.append(str(name).replace("$", r"\$") + remark)
    risks = [risk for name, risk in comparison.epsilon.items() if name.startswith("state")]
    if len(risks) == 1:
        handles.append(ax.axvline(risks[0], color="0.3", ls=":"))
        labels.append(r"$\epsilon$")
    ax.xaxis.set_major_formatter(_ticker.PercentFormatter(1))
    ax.legend(handles, labels)
    return ax


def replay(replay: Replay, *, ax: Any = None) -> Any:
    """Draw a replay against the step: readings, states, inputs, and last the fit of the model."""
    series = {"y": replay.measurements, "x": replay.means, "u": replay.controls}
    sizes = {letter: values.shape[1] for letter, values in series.items()}
    labels = [_symbol(letter, i, size) for letter, size in sizes.items() for i in range(size)]
    normalised = replay.fits is not None
    panels = _panels([*labels, "normalised\ninnovation" if normalised else "log\nlikelihood"], ax)
    steps, dots = np.arange(len(replay.means)), {"ls": "", "marker": ".", "ms": 2.5}
    each, blue = iter(panels), STYLES["mean"]["color"]
    for i, ax in zip(range(sizes["y"]), each, strict=False):
        _spread(ax, steps[1:], _expected(replay, i), replay.expected_deviation[:, i], "belief, 95%")
        ax.plot(steps[1:], replay.measurements[:, i], color="0.15", label="reading", **dots)
    for i, ax in zip(range(sizes["x"]), each, strict=False):
        deviation = np.sqrt(replay.covariances[:, i, i].clip(0))
        _spread(ax, steps, replay.means[:, i], deviation, "belief, 95%")
        ax.plot(replay.means[:, i], color=blue, lw=1, label="its mean")
    doubts = np.flatnonzero(np.diff(np.r_[False, ~replay.guaranteed, False])).reshape(-1, 2)
    for i, ax in zip(range(sizes["u"]), each, strict=False):
        _held(ax, replay.logged_controls[:, i], color="0.15", label="logged input")
        _held(ax, replay.controls[:, i], color=_SELECTED, label="selector's input")
        shade = {"color": "0.85", "lw": 0.5, "zorder": 0, "transform": ax.get_xaxis_transform()}
        spans = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in doubts]
        ax.add_collection(_collections.PolyCollection(spans, label="not certified", **shade), False)
    fit = replay.quantiles if normalised else replay.log_likelihood
    panels[-1].plot(steps[1:], fit, color="0.15", **dots)
    if normalised:
        panels[-1].axhspan(-1.96, 1.96, color=blue, alpha=0.3, lw=0)
    return _with_legend(panels)


def _expected(replay: Replay, index: int) -> Array:
    """One reading's prediction. An angle's is written in the turn of the nearest reading."""
    expected = replay.expected[:, index]
    errors = replay.innovations[:, index] * replay.expected_deviation[:, index]  # without turns
    turns = replay.measurements[:, index] - errors - expected
    if not len(seen := np.flatnonzero(np.isfinite(turns))):
        return expected
    return expected + turns[seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, range(len(turns)))]]


def explanation(explanation: Explanation, *, ax: Any = None) -> Any:
    """Draw what is predicted for the choice and for the mean, with 95% bands and the bounds.

    Returns an array of axes, one for each state and each input.
    """
    e, (r_x, r_u) = explanation, map(len, (explanation.choice.state, explanation.choice.control))
    parts = [("state", "x", i, r_x) for i in range(r_x)]
    parts += [("input", "u", i, r_u) for i in range(r_u)]
    panels = _panels([_symbol(*part[1:]) for part in parts], ax)
    course = {"x": e.choice.states.mean, "u": e.choice.inputs.mean}
    for panel, (kind, _, i, _) in zip(panels, parts, strict=True):
        for label, style, each in (("mean", "mean", e.mean), ("choice", "selection", e.choice)):
            band = each.states if kind == "state" else each.inputs
            middle, low, high = (values[:, i] for values in band)
            look: dict[str, Any] = {"ms": 3.5, "markevery": max(len(middle) // 30, 1)}
            if kind == "input":  # held until the next stage
                middle, low, high = (np.r_[values, values[-1]] for values in (middle, low, high))
                look |= {"drawstyle": "steps-post"}
            (line,) = panel.plot(middle, label=f"told the {label}", **look, **STYLES[style])
            shade = {"color": line.get_color(), "step": "post" if kind == "input" else None}
            panel.fill_between(range(len(middle)), low, high, alpha=0.2, lw=0, **shade)
        _forbidden(panel, e.model, kind, course, i, e.params, e.time)
    panels[-1].set_xlabel(f"stage, counted from step {e.time}")
    return _with_legend(panels)


def _symbol(letter: str, index: int, size: int) -> str:
    return f"${letter}$" if size == 1 else f"${letter}_{{{index + 1}}}$"


def _panels(labels: Sequence[str], given: Any) -> Any:
    """An array of axes against the step, one under the other: the user's own, or new ones."""
    if given is not None:
        if np.size(given) != len(labels):
            raise ValueError(f"ax must hold {len(labels)} axes here; got {np.size(given)}")
        return np.ravel(given)
    size = (7, 0.9 + 1.3 * len(labels))
    _, made = _pyplot.subplots(len(labels), sharex=True, layout="constrained", figsize=size)
    for ax, label in zip(made, labels, strict=True):
        ax.set_ylabel(label)
    made[-1].set_xlabel("step")
    made[-1].xaxis.set_major_locator(_ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    made[-1].figure.align_ylabels()
    return made


def _with_legend(panels: Any) -> Any:
    """One legend for all the panels, above the first."""
    found: dict[str, Any] = {}
    for ax in panels:
        handles, labels = ax.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    panels[0].legend(found.values(), found, ncols=3, **place)
    return panels


def _spread(ax: "Axes", steps: Array, mean: Array, deviation: Array, label: str) -> None:
    low, high = mean - 1.96 * deviation, mean + 1.96 * deviation
    ax.fill_between(steps, low, high, color=STYLES["mean"]["color"], alpha=0.3, lw=0, label=label)


def _held(ax: "Axes", values: Array, **style: Any) -> None:
    """Inputs, each held for one step."""
    ax.plot(np.r_[values, values[-1]], drawstyle="steps-post", lw=1.1, **style)
