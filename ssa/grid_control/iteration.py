"""Build a controller by the value iteration of the paper's appendix."""

import itertools
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ssa._engine.tracing.function import ModelFunction
from ssa._support import checks
from ssa._support.calls import context, requested
from ssa._support.checks import Array, Seed
from ssa.beliefs import has_density
from ssa.errors import RiskWarning
from ssa.grid_control.grid_controller import GridController, bounded_box
from ssa.grid_control.risk_check import check_risks
from ssa.grid_control.safeguard import safeguarded
from ssa.problem import Problem
from ssa.sets import Box

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NODES = {1: 2001, 2: 161, 3: 41}  # of the regular lattice, along each axis


def value_iteration(
    problem: Problem,
    *,
    region: Box,
    discount: float,
    states: int = 4000,
    inputs: int = 50,
    grid: str = "random",
    rng: Seed = 0,
    construction: str = "safeguarded",
    warn: bool = True,
) -> GridController:
    r"""The controller of least discounted cost whose next state is risky with less than epsilon.

    .. math:: V(x) = \min_u \; \ell(x, u) + \gamma \, \mathbb E \, V(f(x, u, w))

    The minimum is over the inputs with :math:`\Pr(f(x, u, w) \notin \mathbb X) < \epsilon`.
    Expectations are averages over the grid, weighted by the noise's density. A grid point
    with no admissible input counts as outside the state constraint, and takes its least risky
    input. The result is interpolated linearly, then tabulated on a fine regular grid.

    That is the paper's construction, and its grid blurs the risk. So each node then takes the
    nearest input that keeps epsilon under the true noise, from all the states nearest to it. The
    controller's attribute `risks` holds one `RiskCheck` for each constraint.

    Parameters
    ----------
    problem : Problem
        With up to 3 states, additive noise that has a density, and a bounded `Box` among its
        input constraints. Its controller, horizon and terminal cost play no part. It may have no
        memory, and may not depend on `time` or `params`.
    region : Box
        The states to cover. A successor outside it counts as the nearest point inside.
    discount : float
        The factor :math:`\gamma`, between 0 and 1.
    states, inputs : int
        The number of grid points in the region and in the input constraint.
    grid : {"random", "regular"}
        Uniformly random points, as in the paper, or evenly spaced ones.
    rng : int or numpy.random.Generator
        The source of the random points.
    construction : {"safeguarded", "paper"}
        "paper" leaves out that last step, and blends the inputs between the nodes.
    warn : bool
        Whether to give a `RiskWarning` if the check finds a risk clearly above 1.1 epsilon, as it
        does at states from which no input keeps epsilon.

    Examples
    --------
    >>> problem = ssa.Problem(
    ...     dynamics=lambda x, u, w: x + u + w,
    ...     noise=ssa.Gaussian(0, 0.01),
    ...     controller=lambda x: 0,  # plays no part
    ...     stage_cost=lambda x, u: x @ x + u @ u,
    ...     state_constraint=ssa.Box(0.5, np.inf),
    ...     input_constraint=ssa.Box(-1, 1),
    ...     epsilon=0.1,
    ...     horizon=1,
    ... )
    >>> controller = ssa.value_iteration(
    ...     problem, region=ssa.Box(0, 2), discount=0.9, states=400, grid="regular"
    ... )
    >>> controller([1.0]).round(1)  # towards 0, but only as far as is safe
    array([-0.3])
    """
    checks.instance("problem", problem, Problem)
    _require_state_alone(problem)
    size = len(bounded_box("region", region).lower)
    if size not in _NODES:
        raise ValueError(f"region must have at most {max(_NODES)} components; got {size}")
    discount = checks.number("discount", discount, 0, 1)
    sweeps = math.ceil(math.log(1e-6) / math.log(discount))
    checks.within_limit("the number of sweeps", sweeps, 1_000_000, "lower discount")
    states = checks.integer("states", states, low=2**size + 2, high=100_000)
    inputs = checks.integer("inputs", inputs, low=2, high=10_000_000 // states)
    checks.choice("grid", grid, ("random", "regular"))
    is_paper = checks.choice("construction", construction, ("safeguarded", "paper")) == "paper"
    generator, model, now = checks.generator(rng), problem.model, context(0, None)
    x, u = (
        generator.uniform(box.lower, box.upper, (count, len(box.lower)))
        if grid == "random"
        else _lattice(box, max(round(count ** (1 / len(box.lower))), 2))
        for box, count in ((region, states), (_input_box(problem), inputs))
    )
    functions = model.functions
    for name, kind, _, allowed, _ in model.constraints:
        allowed.check_size(name, size if kind == "state" else u.shape[1])
        if kind == "input" and not len(u := u[functions[name].batch(u.T, now=now)[0]]):
            raise ValueError(f"no input on the grid meets {name}; raise inputs, or narrow the Box")
    pairs = x.T[:, :, None], u.T[:, None]
    lattice = _lattice(region, _NODES[size])
    # An expectation depends on (x, u) only through the noiseless successor. So it is computed
    # once at each lattice node near one, and interpolated to the successors.
    spread, reached = _interpolation(region, _NODES[size], _successors(problem, *pairs))
    smooth = _noise_weights(problem, lattice[reached], x, region)

    def expect(values: Array) -> Array:
        return (spread @ (smooth @ values)).reshape(len(x), len(u))

    unsafe = [
        (~functions[each.name].batch(x.T, now=now)[0], each.epsilon)
        for each in model.constraints
        if each.kind == "state"
    ] or [(np.zeros(len(x), dtype=bool), 1.0)]

    def excess(also: Array | bool) -> Array:
        """For each point and input, the most by which a risk exceeds its epsilon."""
        return np.max([expect((bad | also) * 1.0) - epsilon for bad, epsilon in unsafe], axis=0)

    trapped = excess(False).min(axis=1) >= 0
    if (trapped | np.any([bad for bad, _ in unsafe], axis=0)).all():
        raise ValueError(
            "the problem has no solution on this grid: no point in region both meets "
            "state_constraint and has an input that keeps epsilon. Relax a constraint, raise "
            "epsilon, or narrow region"
        )
    over = excess(trapped)
    least = over.min(axis=1, keepdims=True)
    admissible = np.where(least < 0, over < 0, over <= least + 1e-9)
    cost = functions["stage_cost"].batch(*pairs, now=now, size=1)[0]
    cost = np.where(admissible, checks.array("the result of stage_cost", cost), np.inf)

    values = np.zeros(len(x))
    for _ in range(sweeps):
        totals = cost + discount * expect(values)
        values = totals.min(axis=1)
    tables = _resample(x, np.c_[u[totals.argmin(axis=1)], values], lattice).reshape(
        len(lattice), -1
    )
    # A blend of inputs in a box stays in the box, so without other constraints it is safe.
    blend = is_paper or all(c.kind == "input" and type(c.region) is Box for c in model.constraints)
    if not blend:
        half = (region.upper - region.lower) / (2 * (_NODES[size] - 1))
        lower, upper = (
            np.clip(lattice + side * half, region.lower, region.upper) for side in (-1, 1)
        )
        # The strongest inputs, which a random grid lacks, may be the only safe ones.
        u = np.vstack([u, _lattice(_input_box(problem), 2)])
        tables[:, :-1] = safeguarded(model, lower, upper, tables[:, :-1], u)
    tables = tables.reshape(*[_NODES[size]] * size, -1)
    controller = GridController(region, tables[..., :-1], tables[..., -1], blend=blend)
    function = ModelFunction("controller", controller, ("x",))
    controller.risks = check_risks(model, function, region, u.T)
    if warn and (failed := [str(each) for each in controller.risks if each.share]):
        message = " ".join(["value_iteration could not keep epsilon everywhere.", *failed])
        warnings.warn(message, RiskWarning, stacklevel=2)
    return controller


def _require_state_alone(problem: Problem) -> None:
    if joint := [each.name for each in problem.model.constraints if len(each.arguments) > 1]:
        raise ValueError(
            f"value_iteration cannot honour {joint[0]}, a function of x and u together. Build the "
            "controller for the problem without it, and leave it to a selector that samples"
        )
    needs = ["the controller has a memory"] if problem.memory is not None else []
    for name, each in problem.model.functions.items():
        if name not in ("controller", "terminal_cost"):
            asked = requested(each.keywords, context(0, None))
            needs += [f"{name} depends on {keyword}" for keyword in asked]
    if needs:
        raise ValueError(
            f"value_iteration tabulates a function of the state alone, but {' and '.join(needs)}. "
            "Fix that value inside the function, or make it a component of the state"
        )


def _input_box(problem: Problem) -> Box:
    """What the input constraints that are whole boxes have in common."""
    sets = [each.region for each in problem.model.constraints if each.kind == "input"]
    boxes = [each for each in sets if isinstance(each, Box) and each.covers_all]
    if not boxes:
        raise checks.refuse(
            "input_constraint", sets, "a Box with finite bounds, or a list with one"
        )
    lower = np.max([box.lower for box in boxes], axis=0)
    upper = np.min([box.upper for box in boxes], axis=0)
    return bounded_box("input_constraint", Box(lower, np.maximum(lower, upper)))


def _lattice(box: Box, nodes: int) -> Array:
    axes = np.linspace(box.lower, box.upper, nodes).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _successors(problem: Problem, x: Array, u: Array) -> Array:
    def step(w: Array) -> Array:
        dynamics = problem.model.functions["dynamics"]
        return dynamics.batch(x, u, w[:, :, None], now=context(0, None), size=len(x))

    w = problem.model.noise.draw_columns(np.random.default_rng(0), 1)
    still = checks.array("the result of dynamics", step(0 * w))
    if not np.allclose(step(w), still + w[:, :, None]):
        raise ValueError("dynamics must add the noise to the next state, as in f(x, u) + w")
    return still.reshape(len(x), -1).T


def _noise_weights(problem: Problem, centres: Array, points: Array, region: Box) -> "csr_array":
    """A sparse matrix: row i weighs the grid points by the density of reaching them from i."""
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    noise, size = problem.model.noise, points.shape[1]
    draws = noise.draw_columns(np.random.default_rng(0), 4096)
    deviation = draws.std(axis=1)
    if not has_density(noise) or noise.dimension != size or not deviation.all():
        raise ValueError(f"noise must have a density in all {size} components of the state")
    reach = np.pi ** (size / 2) / math.gamma(size / 2 + 1) * np.prod(4 * deviation)
    share = reach / np.prod(region.upper - region.lower)
    count = min(max(math.ceil(share * len(points)), 8), len(points))
    checks.within_limit("the transition weights", count * len(centres), 50_000_000, "lower states")
    _, nearest = KDTree(points / deviation).query((centres + draws.mean(axis=1)) / deviation, count)
    steps = (points.T[:, nearest] - centres.T[:, :, None]).reshape(size, -1)
    logs = noise.log_density_of_columns(steps, np.ones(size, dtype=bool)).reshape(-1, count)
    logs[np.isneginf(logs).all(axis=1), 0] = 0  # out of reach of all: take the nearest
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    columns, starts = nearest.ravel().astype("i4"), np.arange(len(centres) + 1, dtype="i4") * count
    return csr_array((weights.ravel(), columns, starts), (len(centres), len(points)))


def _interpolation(region: Box, nodes: int, points: Array) -> tuple["csr_array", Array]:
    """A sparse matrix from values at lattice nodes to values at the points, and those nodes."""
    from scipy.sparse import csr_array

    count, size = points.shape
    position = np.clip((points - region.lower) / (region.upper - region.lower), 0, 1) * (nodes - 1)
    cell = np.minimum(position.astype(int), nodes - 2)
    corners = cell[:, None] + np.array(list(itertools.product((0, 1), repeat=size)))
    weights = (1 - np.abs(position[:, None] - corners)).prod(axis=2)
    columns = corners @ nodes ** np.arange(size)[::-1]
    starts = np.arange(count + 1) * 2**size
    reached, columns = np.unique(columns.ravel(), return_inverse=True)
    return csr_array((weights.ravel(), columns, starts), (count, len(reached))), reached


def _resample(points: Array, values: Array, lattice: Array) -> Array:
    from scipy.interpolate import griddata

    linear = griddata(points, values, lattice, "linear", rescale=True)
    nearest = griddata(points, values, lattice, "nearest", rescale=True)
    return np.where(np.isnan(linear), nearest, linear)
