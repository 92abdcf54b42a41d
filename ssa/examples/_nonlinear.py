"""Examples 1 and 2: a bilinear plant that must pass an L-shaped obstacle."""

import math
import operator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.checks import Array
from ssa.beliefs import Gaussian
from ssa.bounds import sample_size
from ssa.examples._parts import filtered
from ssa.grid_control import value_iteration
from ssa.problem import Problem, as_problem
from ssa.selection import MeanSelector
from ssa.sets import Box, Set
from ssa.simulation import Scenario

OBSTACLE = (((3, -4), (5, 2)), ((-2, -7), (5, -4)))
VARIANCE = 0.3
EPSILON = 0.3
HORIZON = 6
PARTICLES = 400
REGION = Box([-10, -15], [10, 5])
DISCOUNT = 0.9
# The paper's table does not keep epsilon everywhere, as its chapter shows.
AS_PRINTED: dict[str, Any] = {
    "region": REGION,
    "discount": DISCOUNT,
    "construction": "paper",
    "warn": False,
}


def dynamics(x: Array, u: Array, w: Array) -> tuple[float, float]:
    z, h = x
    return 0.9 * z + 0.2 * h + w[0], -0.15 * z + 0.9 * h + 0.05 * z * h + u[0] + w[1]


def kappa_1(x: Array) -> float:
    return -0.05 * x[0] * x[1]


def stage_cost(x: Array, u: Array) -> float:
    return x[0] ** 2 + x[1] ** 2 + u[0] ** 2


def measurement(x: Array) -> float:
    return x[0]


def stabilizing(
    *,
    obstacle: Set | ArrayLike = OBSTACLE,
    noise_variance: float = VARIANCE,
    measurement_variance: float = VARIANCE,
    epsilon: float = EPSILON,
    horizon: int = HORIZON,
    particles: int = PARTICLES,
) -> Scenario:
    r"""Example 1: the feedback-linearising controller kappa_1, which ignores the obstacle.

    .. math::
        z^+ &= 0.9 z + 0.2 h + w_1, \\
        h^+ &= -0.15 z + 0.9 h + 0.05 z h + u + w_2, \\
        y &= z + v, \qquad \kappa_1 = -0.05 z h.

    Parameters
    ----------
    obstacle : Set or list
        What to avoid: a set, or boxes as ``[[[z_low, h_low], [z_high, h_high]], ...]``.
    noise_variance, measurement_variance : float
        Of each component of `w`, and of `v`.
    epsilon, horizon
        As for `Problem`.
    particles : int
        The size of the cloud, L.

    Examples
    --------
    >>> problem = ssa.examples.stabilizing().problem
    >>> problem.state_constraint.contains([[0, 0], [4, 0]])
    array([ True, False])
    """
    variance = checks.number("noise_variance", noise_variance, 0, np.inf, closed=True)
    sensor_variance = checks.number("measurement_variance", measurement_variance, 0, np.inf)
    return filtered(
        problem=Problem(
            dynamics=dynamics,
            noise=Gaussian([0, 0], variance),
            controller=kappa_1,
            stage_cost=stage_cost,
            horizon=horizon,
            epsilon=epsilon,
            state_constraint=~_obstacle(obstacle),
            input_constraint=Box([-3], [3]),
        ),
        measurement=measurement,
        measurement_noise=Gaussian(0, sensor_variance),
        prior=Gaussian([7.5, -7.5], 0.5),
        particles=particles,
        bootstrap=True,
    )


def optimal(
    *,
    obstacle: Set | ArrayLike = OBSTACLE,
    noise_variance: float = VARIANCE,
    measurement_variance: float = VARIANCE,
    epsilon: float = EPSILON,
    horizon: int = HORIZON,
    particles: int = PARTICLES,
) -> Scenario:
    """Example 2: the controller kappa_2, built as in the paper for these very settings.

    The arguments are those of `stabilizing`.

    Examples
    --------
    >>> kappa_2 = ssa.examples.optimal().problem.controller
    >>> print(kappa_2.value([0, 0]) < kappa_2.value([7.5, -7.5]))
    True
    """
    scenario = stabilizing(**locals())
    kappa_2 = value_iteration(scenario.problem, **AS_PRINTED)
    return replace(scenario, problem=replace(scenario.problem, controller=kappa_2))


def printed_test(
    scenario: Scenario, alpha: float | None = None, samples: int | None = None
) -> dict[str, float]:
    """The paper's `alpha` and `samples` for Examples 1 and 2, as keywords for a selector.

    Parameters
    ----------
    scenario : Scenario
        It gives epsilon and the number of particles.
    alpha : float, optional
        Default: a third of epsilon.
    samples : int, optional
        Default: Theorem 1's number at delta = 0.01, rounded up to a multiple of 5.

    Examples
    --------
    >>> test = ssa.examples.printed_test(ssa.examples.stabilizing())
    >>> round(test["alpha"], 3), test["samples"]
    (0.1, 135)
    """
    problem = as_problem(scenario.problem)
    epsilon, count = min(problem.model.risks), checks.integer("particles", scenario.particles)
    alpha = epsilon / 3 if alpha is None else alpha
    samples = samples or 5 * math.ceil(sample_size(epsilon, alpha, 0.01, count) / 5)
    return {"alpha": alpha, "samples": samples}


def inflated_mean(problem: Problem, margin: float) -> MeanSelector:
    """The mean, fed to a kappa_2 that was built for an obstacle larger by `margin`.

    `problem` is that of `stabilizing` or `optimal`, with the default obstacle.

    Examples
    --------
    >>> wary = ssa.examples.inflated_mean(ssa.examples.stabilizing().problem, margin=0.5)
    >>> wary.select(ssa.Gaussian([7.5, -7.5], 0.5)).control.shape
    (1,)
    """
    checks.instance("problem", problem, Problem)
    boxes = np.add(OBSTACLE, [[-margin], [margin]])
    wary = replace(problem, state_constraint=~_obstacle(boxes))
    controller = value_iteration(wary, **AS_PRINTED)
    return MeanSelector(replace(problem, controller=controller))


def _obstacle(obstacle: Set | ArrayLike) -> Set:
    if isinstance(obstacle, Set):
        obstacle.check_size("obstacle", 2)
        return obstacle
    boxes = checks.array("obstacle", obstacle, finite=False)
    boxes = boxes[None] if boxes.ndim == 2 else boxes
    if boxes.shape[1:] != (2, 2) or not (boxes[:, 0] <= boxes[:, 1]).all():
        needs = "a set, or boxes as [[[z_low, h_low], [z_high, h_high]], ...]"
        raise checks.refuse("obstacle", obstacle, needs)
    return reduce(operator.or_, [Box(lower, upper) for lower, upper in boxes])
