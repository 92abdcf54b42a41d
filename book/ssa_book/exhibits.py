"""Figures, tables and measurements that several chapters share.

A figure returns its axes, for `chapter.show`. An argument `studies` maps each label to a pair:
the study, and the name of its style in `plots.STYLES`.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ssa import plots
from ssa._support import checks
from ssa._support.calls import context
from ssa._support.checks import Array
from ssa._trajectories import outside
from ssa.beliefs import Particles
from ssa.problem import Problem, ProblemLike, as_problem
from ssa.simulation import Run, Scenario
from ssa.study import Estimate, Study
from ssa_book.chapter import table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "clouds",
    "cost_gap",
    "filter_quality",
    "first_lasting",
    "lifetimes",
    "particle_shares",
    "plane",
    "risk_and_cost",
    "summary",
    "survival",
    "violations",
    "with_true_state",
]

Labelled = Mapping[str, tuple[Study, str]]

_cm = checks.require("matplotlib.cm", "plot")
_colors = checks.require("matplotlib.colors", "plot")
_Line2D = checks.require("matplotlib.lines", "plot").Line2D
_EARLY = 6  # the steps in which Examples 1 and 2 pass the obstacle
_HIT = "#B00020"  # no step has a red
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center_baseline"}


def plane(problem: Problem | ProblemLike, *, columns: int = 1) -> "Axes | Array":
    """Axes over the part of the plane that Examples 1 and 2 visit, with `problem`'s obstacle.

    Several `columns` give an array of axes.
    """
    size = (6, 4.8) if columns == 1 else (7.6, 4)
    ax = plots.axes("$z$", "$h$", columns=columns, figsize=size)
    for each in np.atleast_1d(ax):
        each.set(xlim=(-11, 11), ylim=(-14, 7))
        each.locator_params(steps=[1, 2, 5, 10])
        plots.obstacle(each, problem)
    return ax


def clouds(run: Run) -> "Axes":
    """The clouds of a `run` in one panel, as in Figures 2, 3, 5 and 6.

    The steps that pass the obstacle each show their cloud, and the numbered square that was fed to
    the controller. Particles in the obstacle are crossed. Later steps show only the true state.
    """
    last = run.steps_completed
    colours = _cm.ScalarMappable(_colors.Normalize(0, _EARLY), "viridis")
    ax = plots.axes("$z$", "$h$", figsize=(6.6, 5.7))
    ax.update_datalim([(-5, -13), (10, 3)])
    for step in range(min(_EARLY, last) + 1):
        _cloud(ax, run, step, colours.to_rgba(step))
    early = run.states[: _EARLY + 1]
    (truth,) = ax.plot(*early.T, ".-", color="0.1", lw=1.2, ms=6, label="true state", zorder=3)
    (later,) = ax.plot(*run.states[_EARLY:].T, color="0.55", lw=0.8, label="true state, later")
    shares = [cloud.weights @ _in_obstacle(run, step) for step, cloud in enumerate(run.beliefs)]
    worst = int(np.argmax(shares))
    ax.set_title(f"At worst, at step {worst}, the obstacle holds {shares[worst]:.0%} of the cloud")
    ax.autoscale_view()
    ax.locator_params(steps=[1, 2, 5, 10])
    plots.obstacle(ax, run.scenario.general_problem)
    ax.figure.colorbar(colours, ax=ax, label="step", aspect=35, pad=0.02)
    square = _Line2D([], [], ls="", marker="s", ms=9, color="k", mfc="white")
    cross = _Line2D([], [], ls="", marker="x", ms=5, color=_HIT)
    labels = [
        "true state",
        f"the same after step {_EARLY}",
        "fed to the controller",
        "in the obstacle",
    ]
    ax.figure.legend([truth, later, square, cross], labels, loc="outside lower center", ncols=2)
    return ax


def _cloud(ax: "Axes", run: Run, step: int, colour: Any) -> None:
    cloud = run.beliefs[step]
    z, h = cloud.states.T
    ax.scatter(z, h, s=5, color=colour, alpha=0.6, lw=0, label=f"particles at step {step}")
    hit = cloud.states[_in_obstacle(run, step)]
    ax.plot(*hit.T, "x", ms=3.5, mew=0.7, color=_HIT, label=f"in the obstacle at step {step}")
    if step < run.steps_completed:
        fed, ink = run.selected[step], "white" if colour[1] < 0.65 else "black"
        ax.plot(*fed, "s", ms=12, color=colour, mec="k", zorder=4, label=f"fed at step {step}")
        ax.annotate(str(step), tuple(fed), color=ink, size=8, weight="bold", zorder=4, **_CENTRED)


def _in_obstacle(run: Run, step: int) -> Array:
    cloud = run.beliefs[step]
    times = np.full(len(cloud), step)
    return outside(run.scenario.model, "state", cloud.states.T, times, run.params)


def _level(ax: "Axes", epsilon: float) -> "Axes":
    ax.axhline(epsilon, color="0.3", ls=":", label=r"$\epsilon$")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.legend()
    return ax


def particle_shares(selected: Array, mean: Array, epsilon: float) -> "Axes":
    """The share of particles in the obstacle at each step of two runs, as in Figures 4 and 7.

    `selected` and `mean` hold one share for each step, and `epsilon` is drawn as a line.
    """
    ax = plots.axes("step", "particles in the obstacle")
    ax.plot(selected, label="selection, as printed", **plots.STYLES["selection"])
    ax.plot(mean, label="mean", **plots.STYLES["mean"])
    return _level(ax, epsilon)


def violations(studies: Labelled, epsilon: float) -> "Axes":
    """For each of `studies`, the share of runs that violate at each step, against `epsilon`."""
    ax = plots.axes("step", "runs whose true state violates")
    for label, (study, style) in studies.items():
        marked = max(study.violated.shape[1] // 30, 1)
        plots.band(ax, study.violation(), label=label, markevery=marked, **plots.STYLES[style])
    return _level(ax, epsilon)


def survival(studies: Labelled) -> "Axes":
    """For each of `studies`, the share of runs that have been feasible up to each step."""
    ax = plots.axes("steps", "runs that have met no empty set")
    for label, (study, style) in studies.items():
        plots.band(ax, study.survival(), label=label, **plots.STYLES[style])
    ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.legend()
    return ax


def risk_and_cost(studies: Labelled, epsilon: float) -> "Axes":
    """The cost of each of `studies` against its peak violation, with intervals and `epsilon`."""
    ax = plots.axes("peak violation", "cost of a run")
    for label, (study, style) in studies.items():
        risk, cost = study.peak_violation(), study.cost()
        ax.plot(risk.value, cost.value, ls="", ms=7, label=label, **plots.STYLES[style])
        plots.cost_and_risk(ax, cost, risk, fmt="none", ecolor=plots.STYLES[style]["color"])
    ax.axvline(epsilon, color="0.3", ls=":", label=r"$\epsilon$")
    ax.set_xlim(left=0)
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.legend()
    return ax


def summary(studies: Labelled) -> None:
    """Show a table with one row for each of `studies`.

    The style "mean" marks a controller that tests no constraint.
    """
    rows = [
        [
            label,
            f"{len(study.seeds):,}",
            f"{study.peak_violation():.1%}",
            f"{study.cost():.0f}" if (study.cost().runs > 1) else "too few runs finish",
            f"{study.infeasible_share():.1%}" if style != "mean" else "tests nothing",
        ]
        for label, (study, style) in studies.items()
    ]
    table(["Controller", "Runs", "Peak violation", "Cost", "Runs with an empty set"], rows)


def cost_gap(study: Study, rivals: Sequence[Study], measure: str = "violated") -> Estimate:
    """The cost of `study` minus a rival's at the same peak of `measure`; a bootstrap estimate.

    The rival's cost is read between its two studies, `rivals`, as linear in the logarithm of the
    peak. The curve is convex, so a straight chord would overstate it. All three must be paired.
    """
    studies, runs = [study, *rivals], len(study.seeds)
    if len(rivals) != 2 or not all(np.array_equal(each.seeds, study.seeds) for each in rivals):
        raise ValueError("rivals must be two studies with the same rng and runs as the first")
    resamples = np.random.default_rng(0).integers(runs, size=(1000, runs))
    counts = np.array([np.ones(runs), *(np.bincount(row, minlength=runs) for row in resamples)])
    peak, low, high = ((counts @ getattr(each, measure)[:, 1:]).max(axis=1) for each in studies)
    cost, at_low, at_high = (counts @ each.costs / runs for each in studies)
    with np.errstate(all="ignore"):
        along = np.log(peak / low) / np.log(high / low)
    along[~np.isfinite(along) | (high == 0)] = np.nan
    gaps = cost - at_low - along * (at_high - at_low)
    lower, upper = np.quantile(gaps[1:], [0.025, 0.975])
    return Estimate(gaps[0], lower, upper, runs, 0)


def with_true_state(problem: Problem | ProblemLike, study: Study, params: Any = None) -> Study:
    """The runs of `study` again, with the controller of `problem` fed the true state.

    Each run keeps its start and its noise, so the two studies are paired. The noise is read off
    the study's paths: they must be complete, and come from these dynamics, with the noise added.
    A model that declares `params` needs the study's own.
    """
    model, (runs, steps) = as_problem(problem).model, study.feasible.shape
    if (study.steps_completed < steps).any():
        raise ValueError("study must have no run that stopped, since its later noise is unknown")
    if params is None and any("params" in each.keywords for each in model.functions.values()):
        raise ValueError("the model declares params, and a study does not keep them: pass params=")
    size, still = study.states.shape[2], np.zeros((model.noise.dimension, 1))

    def call(name: str, step: int, *arguments: Array) -> Array:
        columns = (each.T for each in arguments)
        return model.functions[name].batch(*columns, now=context(step, params)).T

    def move(step: int, x: Array, u: Array, w: Array = still) -> Array:
        return call("dynamics", step, x, u, w.T)

    first, w = (0, study.states[:, 0], study.controls[:, 0]), still + np.c_[1 : len(still) + 1]
    if len(w) != size or not np.allclose(move(*first, w), move(*first) + w.T):
        raise ValueError("dynamics must add the noise to the next state, as in f(x, u) + w")
    x, u, costs = study.states.copy(), study.controls.copy(), np.empty((runs, steps))
    memory = np.tile(model.first_memory, (runs, 1))
    for k in range(steps):
        noise = study.states[:, k + 1] - move(k, study.states[:, k], study.controls[:, k])
        answer = call("controller", k, x[:, k], *([memory] if memory.size else []))
        u[:, k], memory = np.hsplit(answer, [u.shape[2]])
        costs[:, k] = call("stage_cost", k, x[:, k], u[:, k])[:, 0]
        x[:, k + 1] = move(k, x[:, k], u[:, k]) + noise
    last = study.terminal_costs
    if last is not None and last.any():
        last = call("terminal_cost", steps, x[:, steps])[:, 0]
    times = np.broadcast_to(np.arange(steps + 1)[:, None], (steps + 1, runs))
    violated = outside(model, "state", x.T, times, params).T * 1.0
    feasible, no_cloud = np.ones((runs, steps), bool), np.full(violated.shape, np.nan)
    parts = x, u, feasible, study.steps_completed, costs, violated, no_cloud, study.seeds
    return Study(*parts, terminal_costs=last)


def lifetimes(study: Study) -> Array:
    """How many steps each run of `study` took before its first empty feasible set."""
    return np.logical_and.accumulate(study.feasible, axis=1).sum(axis=1)


def first_lasting(study: Study, steps: int) -> int:
    """The first run of `study` that lasts so many `steps`, or else the longest."""
    return int(np.minimum(lifetimes(study), steps).argmax())


def filter_quality(scenario: Scenario, variance: float, trials: int, seed: int) -> Array:
    """The filter of Example 1 after ten steps with no input, beside one 25 times its size.

    `variance` is that of the sensor in `scenario`. The `trials` all draw from one `seed`.

    Returns the mean share of distinct particles, then the root-mean-square errors of the small
    filter's mean and standard deviation, as shares of the large one's standard deviation.
    """
    rng, filter, found = np.random.default_rng(seed), scenario.filter, []
    for _ in range(trials):
        sizes = np.array([1, 25]) * scenario.particles
        beliefs = [Particles(scenario.prior.sample(size, rng=rng)) for size in sizes]
        truth = Particles(scenario.prior.sample(1, rng=rng))
        for _ in range(10):
            truth, *beliefs = (filter.predict(each, 0, rng=rng) for each in (truth, *beliefs))
            y = rng.normal(truth.states[0, 0], variance**0.5)
            beliefs = [filter.update(each, y, rng=rng) for each in beliefs]
        small, large = beliefs
        spread = np.sqrt(large.covariance.diagonal())
        errors = [small.mean - large.mean, np.sqrt(small.covariance.diagonal()) - spread] / spread
        distinct = len(np.unique(small.states, axis=0)) / len(small)
        found.append([distinct, *(errors**2).mean(axis=1)])
    return np.mean(found, axis=0) ** [1, 0.5, 0.5]
