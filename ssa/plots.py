"""One visual language for the book. Needs the ``plot`` extra.

The paper's selection is vermilion, our search purple and the mean blue, and time runs through one
colour map. The colours are Okabe and Ito's but for the purple, and survive colour blindness.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.checks import Array
from ssa._trajectories import outside
from ssa.beliefs import Particles
from ssa.problem import Model, Problem, ProblemLike, as_problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The other functions are the parts from which each result's `plot` method draws.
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
    "search": {"color": "#5B2A86", "marker": "P"},
    "other": {"color": "#555555", "marker": "x"},
}
_MARKERS = 30  # along one curve: more would hide it
_PIXELS = 600  # along each axis, at which a constraint is tested


# The decorator makes a protocol's attributes read-only, as those of the results are.
@dataclass(frozen=True, match_args=False)
class EstimateLike(Protocol):
    """What is drawn of an `ssa.Estimate`."""

    value: Any
    lower: Any
    upper: Any


@dataclass(frozen=True, match_args=False)
class RunLike(Protocol):
    """What is drawn of an `ssa.Run`."""

    scenario: Any
    states: Array
    controls: Array
    selected: Array
    beliefs: tuple[Any, ...]
    params: Any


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


def band(ax: Any, estimate: EstimateLike, **style: Any) -> None:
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
    ax.xaxis.set_major_locator(_ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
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
    x, y = np.meshgrid(*(np.linspace(low, high, _PIXELS) for low, high in limits), indexing="ij")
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


def run(run: RunLike, *, ax: Any = None, dims: Sequence[int] | int | str | None = None) -> Any:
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
    scalar, labels = len(shown) == 1, [symbols("x", size)[i] for i in shown]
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
        hatch_steps(ax, model, "state", shown[0], run.states, run.controls, run.params)
    elif not any(test.keywords for test in tests):
        obstacle(ax, run.scenario.general_problem)
    ticks = _pyplot.MaxNLocator(integer=True)
    ax.figure.colorbar(colours, ax=ax, ticks=ticks, label="step of the belief")
    ax.legend(loc="best")
    return ax


def _against_time(run: RunLike, given: Any) -> Any:
    states, inputs = run.states.shape[1], run.controls.shape[1]
    panels = stacked(symbols("x", states) + symbols("u", inputs), given)
    steps, means = np.arange(len(run.states)), np.array([np.ravel(b.mean) for b in run.beliefs])
    # An angle is drawn in the turn of the true state.
    wrap, truth = run.scenario.start.wrap_angles, run.states
    means, told = truth + wrap(means - truth), truth[:-1] + wrap(run.selected - truth[:-1])
    spreads = np.sqrt([np.diag(np.atleast_2d(b.covariance)).clip(0) for b in run.beliefs])
    vermilion = STYLES["selection"]["color"]
    for i, ax in enumerate(panels[:states]):
        belief_band(ax, steps, means[:, i], spreads[:, i])
        ax.plot(steps, run.states[:, i], color="0.15", lw=1.1, label="true state")
        ax.plot(told[:, i], ".", color=vermilion, ms=4, label="fed to the controller")
        hatch_steps(ax, run.scenario.model, "state", i, run.states, run.controls, run.params)
    for i, ax in enumerate(panels[states:]):
        if len(run.controls):
            held(ax, run.controls[:, i], color="0.15")
            hatch_steps(ax, run.scenario.model, "input", i, run.states, run.controls, run.params)
    return with_legend(panels)


def hatch_steps(
    ax: "Axes", model: Model, kind: str, index: int, x: Array, u: Array, params: Any, start: int = 0
) -> None:
    """Hatch the values of one component that would break a constraint, step by step.

    The states `x` and the inputs `u`, from step `start` on, give all other components.
    """
    is_state = kind == "state"
    count = len(x if is_state else u)
    steps = np.unique(np.linspace(0, count - 1, _PIXELS // 2).round().astype(int))
    (low, high), span = ax.get_ylim(), np.ptp(ax.get_ylim())
    levels = np.linspace(low - span, high + span, _PIXELS)
    times = steps[:, None].repeat(len(levels), axis=1)
    states = x.T[:, times]
    inputs: Any = None if is_state else u.T[:, times]
    (states if is_state else inputs)[index] = levels
    broken = outside(model, kind, states, start + times, params, inputs)
    # A bound just out of sight is worth the room.
    edges = levels[1:][np.diff(broken, axis=1).any(axis=0)]
    below, above = edges[edges < low], edges[edges > high]
    if len(below) and not broken[:, levels.searchsorted(low)].any():
        low = max(below.max() - span / 10, levels[0])
    if len(above) and not broken[:, levels.searchsorted(high)].any():
        high = min(above.min() + span / 10, levels[-1])
    ax.set_ylim(low, high)
    # A state belongs to an instant, and an input to the step that follows it.
    sides = np.r_[steps, count] - (0.5 if is_state else 0)
    across, up = np.meshgrid(np.repeat(sides, 2)[1:-1], levels, indexing="ij")
    _hatch(ax, across, up, np.repeat(broken, 2, axis=0))


def cost_and_risk(ax: "Axes", cost: EstimateLike, risk: EstimateLike, **style: Any) -> Any:
    """One point of cost against risk, with a bar for each interval."""
    up, across = ([[each.value - each.lower], [each.upper - each.value]] for each in (cost, risk))
    return ax.errorbar(risk.value, cost.value, up, across, **style)


def shade_steps(ax: "Axes", chosen: Array, label: str) -> None:
    """Grey over the full height, at each step for which `chosen` is true."""
    stretches = np.flatnonzero(np.diff(np.r_[False, chosen, False])).reshape(-1, 2)
    spans = [[(first, 0), (first, 1), (end, 1), (end, 0)] for first, end in stretches]
    look = {"color": "0.85", "lw": 0.5, "zorder": 0, "transform": ax.get_xaxis_transform()}
    ax.add_collection(_collections.PolyCollection(spans, label=label, **look), autolim=False)


def percent() -> Any:
    """Labels for an axis of shares."""
    return _ticker.PercentFormatter(1)


def marker_spacing(steps: int) -> int:
    return max(steps // _MARKERS, 1)


def symbols(letter: str, size: int) -> list[str]:
    """A label for each component of a vector."""
    return [f"${letter}$"] if size == 1 else [f"${letter}_{{{i + 1}}}$" for i in range(size)]


def stacked(labels: Sequence[str], given: Any) -> Any:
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
    made[-1].xaxis.set_major_locator(_pyplot.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    made[-1].figure.align_ylabels()
    return made


def with_legend(panels: Any) -> Any:
    """One legend for all the panels, above the first."""
    found: dict[str, Any] = {}
    for ax in panels:
        handles, labels = ax.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    panels[0].legend(found.values(), found, ncols=3, **place)
    return panels


def belief_band(ax: "Axes", steps: Array, mean: Array, deviation: Array) -> None:
    low, high = mean - 1.96 * deviation, mean + 1.96 * deviation
    look = {"color": STYLES["mean"]["color"], "alpha": 0.3, "lw": 0}
    ax.fill_between(steps, low, high, label="belief, 95%", **look)


def held(ax: "Axes", values: Array, **style: Any) -> None:
    """Inputs, each held for one step."""
    ax.plot(np.r_[values, values[-1]], drawstyle="steps-post", lw=1.1, **style)
