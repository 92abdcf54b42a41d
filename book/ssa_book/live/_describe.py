"""Turn a problem into what the scripts read: a printed program, and plain numbers."""

from typing import Any

import numpy as np

from ssa._engine.for_book import Job, Predictor, Tally
from ssa._support import checks
from ssa._support.checks import Array
from ssa._trajectories import outside
from ssa.beliefs import Gaussian, Particles, square_root
from ssa.selection.prediction import PLAN_AND_OUTCOME, draw
from ssa.selection.situation import Situation
from ssa.simulation import Scenario
from ssa_book.live._javascript import Printer, traced

Spec = dict[str, Any]

# Where each part of a prediction's batch comes from, in the order of `Batch.parts`.
PAPER = ("candidate", "draws", "fixed", "draws", "draws", "fixed")
FEEDBACK = ("draws", "draws", *["fixed"] * 4, "draws", "fixed", "draws", "fixed", "fixed")
FEEDBACK += ("candidate",)

_GRID = 400  # cells across the view, for the outline of the obstacle


def distribution(name: str, source: object) -> Spec:
    if isinstance(source, Gaussian):
        return {"mean": source.mean, "root": square_root(source.covariance)}
    if isinstance(source, Particles):
        weights = source.unequal_weights
        return {"states": source.states, "sums": None if weights is None else weights.cumsum()}
    raise ValueError(
        f"{name} cannot be drawn in a browser, which knows only ssa.Gaussian and ssa.Particles. "
        "Give a few thousand of its samples in its place, as ssa.Particles(samples)"
    )


def paper_job(situation: Situation, candidates: Array, samples: int, seed: int) -> Job:
    """The paper's prediction, on the samples that `ParticleSelector` draws from this seed."""
    batch = draw(
        situation, candidates, situation.model.noise, samples, True, situation.generator(seed)
    )
    allowed = np.full(len(situation.model.constraints), samples)
    return Job(situation, PLAN_AND_OUTCOME, batch, allowed, record=True)


def tally_of(job: Job) -> Tally:
    return Predictor("numpy").run(job)


def model(situation: Situation) -> Spec:
    """What every figure that predicts needs to know."""
    constraints = situation.model.constraints
    return {
        "horizon": situation.model.horizon,
        "noise": distribution("noise", situation.model.noise),
        "risks": [each.epsilon for each in constraints],
        "kinds": [each.kind for each in constraints],
        "epsilon": situation.model.risks[0],
    }


def paper_printer(situation: Situation) -> Printer:
    printer = Printer()
    printer.prediction(paper_job(situation, situation.belief.mean[None], 2, 0), PAPER)
    return printer


def closed_loop(scenario: Scenario, situation: Situation, printer: Printer) -> Spec:
    """Print the functions that the plant and its filter need, and describe their noises."""
    noise, layout = getattr(situation.sensor, "noise", None), situation.layout
    is_plain = scenario.plant is scenario.plant_noise is scenario.sensor is None
    is_plain &= not (layout.memory or layout.sensor_sees_input or situation.belief.periodic)
    if not (is_plain and scenario.particles and isinstance(noise, Gaussian)):
        raise ValueError(
            "a live closed loop needs a particle filter with a Gaussian sensor of the state, a "
            "plant that is its model, no angles and a controller without memory"
        )
    x, u, w = layout.states, layout.inputs, situation.model.noise.dimension
    for name, sizes in ("dynamics", (x, u, w)), ("controller", (x,)), ("measurement", (x,)):
        printer.function(name, traced(situation, name), sizes)
    on_state = [each.name for each in situation.model.constraints if each.kind == "state"]
    for i, name in enumerate(on_state):
        printer.function(f"allows{i}", traced(situation, name), (x,))
    return {
        "prior": distribution("prior", scenario.prior),
        "particles": scenario.particles,
        "sensor": distribution("measurement_noise", noise),
        "whitening": np.linalg.inv(square_root(noise.covariance)),
        "stateTests": [f"allows{i}" for i in range(len(on_state))],
    }


def obstacle(situation: Situation, view: Array) -> list[Array]:
    """Closed curves round where a state constraint fails, up to one view beyond each edge."""
    contourpy, paths = (checks.require(name, "book") for name in ("contourpy", "matplotlib.path"))
    cell = np.ptp(view, axis=1) / _GRID
    corner, cells = view[:, 0] - _GRID * cell, np.indices((3 * _GRID, 3 * _GRID))
    points = corner[:, None, None] + cell[:, None, None] * (cells + 0.5)
    broken = outside(
        situation.model, "state", points, np.ones(cells.shape[1:], int), situation.params
    )
    rings = []
    for line in contourpy.contour_generator(z=np.pad(broken.T * 1.0, 1)).lines(0.5):
        path = paths.Path(line - 0.5)
        path.should_simplify, path.simplify_threshold = True, 0.3
        rings.append(corner + cell * path.cleaned(simplify=True).vertices[:-1])
    return rings


def view_of(*clouds: Array) -> Array:
    """``[[x_low, x_high], [y_low, y_high]]`` round nearly all points, of shape (2, ...)."""
    points = np.hstack([cloud.reshape(2, -1) for cloud in clouds])
    low, high = np.quantile(points[:, np.isfinite(points).all(axis=0)], [0.002, 0.998], axis=1)
    room = np.where(high > low, 0.25 * (high - low), np.maximum(abs(high), 1.0))
    return np.transpose([low - room, high + room])
