"""A car that keeps its lane through road works: a small risk, in real time."""

import numpy as np

from ssa._support.checks import Array
from ssa.examples._parts import QuadraticCost, Sensor, normal
from ssa.filters import UnscentedFilter
from ssa.problem import Problem
from ssa.simulation import Scenario

STRIDE, WHEELBASE = 2.0, 2.8  # m: the first is driven in a step
EDGE, CONES = 0.85, 0.10  # m from the centre of the lane
WORKS = 15, 45  # the first and the last step beside the cones


def dynamics(x: Array, u: Array, w: Array) -> Array:
    offset, heading, angle, curvature = x
    angle = (angle + u[0]) / 2
    heading = heading + STRIDE * (np.tan(angle) / WHEELBASE - curvature)
    return np.array([offset + STRIDE * np.sin(heading), heading, angle, 0.95 * curvature]) + w


def steer(x: Array) -> float:
    offset, heading, _, curvature = x
    return np.clip(-0.4 * heading - np.arctan(offset / 40) + WHEELBASE * curvature, -0.05, 0.05)


def is_clear(x: Array, *, time: int) -> bool:
    return -EDGE <= x[0] <= (CONES if WORKS[0] <= time <= WORKS[1] else EDGE)


def lane(*, epsilon: float = 0.001, horizon: int = 10) -> Scenario:
    r"""A car at 20 m/s must stay in its lane, and clear of cones that stand 10 cm off its centre.

    The state is the offset from the centre, the heading, the steering angle and the road's
    curvature. The first two are read, and an `UnscentedFilter` makes the belief. The input is the
    angle that is asked for, within 0.05 rad. A run takes 50 steps of 0.1 s, and the cones stand
    from step 15 to 45. The controller knows nothing of them. The plant and its numbers are ours.

    .. math::
        \phi^+ &= (\phi + u) / 2, \quad \psi^+ = \psi + 2 (\tan\phi^+ / 2.8 - c), \\
        y^+ &= y + 2 \sin\psi^+, \quad c^+ = 0.95 c.

    Parameters
    ----------
    epsilon, horizon
        As for `Problem`.

    Examples
    --------
    >>> scenario = ssa.examples.lane()
    >>> ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=5, rng=0).states.shape
    (6, 4)
    """
    noise = normal([0.005, 0.001, 0.0001, 0.0001])
    problem = Problem(
        dynamics=dynamics,
        noise=noise,
        controller=steer,
        stage_cost=QuadraticCost(q=[1, 0, 0, 0], r=[100]),
        horizon=horizon,
        epsilon=epsilon,
        state_constraint=is_clear,
    )
    filter = UnscentedFilter(
        problem, measurement=Sensor(0, 1), measurement_noise=normal([0.08, 0.01])
    )
    prior = normal([0.1, 0.005, 0.001, 0.0003])
    return Scenario(problem=problem, filter=filter, prior=prior)
