"""Johansson's four tanks, under two PI loops: a controller with a memory."""

import numpy as np

from ssa._support.checks import Array
from ssa.continuous import discretize
from ssa.examples._parts import QuadraticCost, Sensor, filtered, normal
from ssa.problem import Problem
from ssa.sets import Box
from ssa.simulation import Scenario

AREAS = np.array([28.0, 32, 28, 32])  # cm^2: the two lower tanks, then the two above them
HOLES = np.array([0.071, 0.057, 0.071, 0.057])  # cm^2
PUMPED = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]  # cm^3/s for each volt
GRAVITY, STEP, AIM = 981, 3, 15


def rates(x: Array, u: Array, w: Array) -> Array:
    drained = HOLES * np.sqrt(2 * GRAVITY * np.maximum(x, 0))
    from_above = np.array([drained[2], drained[3], 0, 0])
    return (PUMPED @ u + from_above - drained) / AREAS


_flow = discretize(rates, STEP, substeps=1)


def dynamics(x: Array, u: Array, w: Array) -> Array:
    """The noise is added to the levels after the step."""
    return _flow(x, u, w) + w


def pi_loops(x: Array, integral: Array) -> tuple[Array, Array]:
    proportional = 1.5 * (AIM - x[:2])
    return np.clip(integral + proportional, 0, 6), integral + proportional * STEP / 30


def four_tanks(*, epsilon: float = 0.1, horizon: int = 10, particles: int = 2000) -> Scenario:
    r"""Two pumps must fill two tanks to 15 cm, under a rim at 15.1 cm.

    The state is the levels of those two, which are read, and of the two that drain into them. The
    inputs are the pumps' voltages, 0 to 6 V. A run takes 60 steps of 3 s. The model and the start
    are Johansson's (2000), in the minimum-phase setting; the noises, gains and rim are ours.

    A tank of area :math:`A` with a hole of area :math:`a` is filled at the rate :math:`q`, by its
    pump and by any tank above it:

    .. math:: A \dot h = q - a \sqrt{2 g h}

    Parameters
    ----------
    epsilon, horizon, particles
        As for `cart_pole`.

    Examples
    --------
    >>> scenario = ssa.examples.four_tanks()
    >>> ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=5, rng=0).states.shape
    (6, 4)
    """
    holding = np.linalg.solve(PUMPED[:2] + PUMPED[2:], HOLES[:2] * np.sqrt(2 * GRAVITY * AIM))
    problem = Problem(
        dynamics=dynamics,
        noise=normal([0.03] * 4),
        controller=pi_loops,
        memory=[3, 3],
        stage_cost=QuadraticCost(q=[1, 1, 0, 0], r=[0.1, 0.1], state=AIM, input=holding),
        horizon=horizon,
        epsilon=epsilon,
        state_constraint=Box([-np.inf, -np.inf], [15.1, 15.1], dims=[0, 1]),
        input_constraint=Box([0, 0], [6, 6]),
    )
    prior = normal([0.1] * 4, mean=[12.4, 12.7, 1.8, 1.4])
    return filtered(problem, Sensor(0, 1), normal([0.1, 0.1]), prior, particles)
