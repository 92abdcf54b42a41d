"""Three textbook plants, each under a clipped LQR that knows nothing of its constraint.

The physical constants are the sources'. The noises, limits, weights and starts are ours.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ssa._support.checks import Array
from ssa.beliefs import Gaussian
from ssa.continuous import discretize
from ssa.examples._parts import QuadraticCost, Sensor, filtered, lqr, normal
from ssa.problem import Problem
from ssa.sets import Ball, Box
from ssa.simulation import Scenario

Dynamics = Callable[[Array, Array, Array], ArrayLike]


class ClippedLQR:
    """The LQR of the plant linearised at the goal of the cost, clipped to the input limits."""

    def __init__(self, dynamics: Dynamics, noise: Gaussian, cost: QuadraticCost, limits: Box):
        self.state, self.input = cost.state, cost.input
        self.lower, self.upper = limits.lower, limits.upper
        A = _jacobian(lambda x: dynamics(x, self.input, noise.mean), self.state)
        B = _jacobian(lambda u: dynamics(self.state, u, noise.mean), self.input)
        K, self.P = lqr(A, B, np.diag(cost.q), np.diag(cost.r))
        self.gain = -K

    def __call__(self, x: Array) -> Array:
        return np.clip(self.input - self.gain @ (x - self.state), self.lower, self.upper)

    def cost_to_go(self, x: Array) -> float:
        """Of the linearised loop, without the clip and the noise: a terminal cost for an MPC."""
        return (x - self.state) @ self.P @ (x - self.state)


def _jacobian(function: Callable[[Array], ArrayLike], point: Array) -> Array:
    steps = np.diag(1e-6 * (1 + abs(point)))
    slopes = [np.subtract(function(point + h), function(point - h)) / (2 * h.sum()) for h in steps]
    return np.transpose(slopes)


def cart_pole_rates(x: Array, u: Array, w: Array) -> tuple[float, ...]:
    cart, pole, half_length, g = 1.0, 0.1, 0.5, 9.8
    _, speed, angle, rate = x
    sin, cos, mass = np.sin(angle), np.cos(angle), cart + pole
    push = (u[0] + w[0] + pole * half_length * rate**2 * sin) / mass
    spin = (g * sin - cos * push) / (half_length * (4 / 3 - pole * cos**2 / mass))
    return speed, push - pole * half_length * spin * cos / mass, rate, spin + w[1]


def cart_pole(*, epsilon: float = 0.1, horizon: int = 20, particles: int = 2000) -> Scenario:
    r"""A cart must bring its pole one metre along, and stop 3 cm short of the end of the rail.

    The state is position, speed, angle and rate, and the input a force of up to 10 N. Position and
    angle are read. The pole must stay within 0.2 rad of upright. A run takes 80 steps of 0.05 s.
    The model is that of safe-control-gym (Yuan et al., 2022). The controller is a clipped LQR, as
    in `quadrotor` and `reactor`, and ``controller.cost_to_go(x)`` is its Riccati cost.

    Without noise, and with the masses :math:`m` of the pole and :math:`M` of both, and the
    half-length :math:`l`,

    .. math::
        \ddot\theta &= \frac{g \sin\theta - \cos\theta \, (u + m l \dot\theta^2 \sin\theta) / M}
        {l (4/3 - m \cos^2\theta / M)}, \\
        \ddot p &= (u + m l (\dot\theta^2 \sin\theta - \ddot\theta \cos\theta)) / M.

    Parameters
    ----------
    epsilon, horizon
        As for `Problem`.
    particles : int
        The size of the cloud, L.

    Examples
    --------
    >>> scenario = ssa.examples.cart_pole()
    >>> ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=5, rng=0).states.shape
    (6, 4)
    """
    noise, limits = normal([0.3, 0.3]), Box([-10], [10])
    cost = QuadraticCost(q=[10, 1, 10, 1], r=[0.1])
    step = discretize(cart_pole_rates, 0.05, substeps=1)
    problem = Problem(
        dynamics=step,
        noise=noise,
        controller=ClippedLQR(step, noise, cost, limits),
        stage_cost=cost,
        horizon=horizon,
        epsilon=epsilon,
        state_constraint=Box([-np.inf, -0.2], [0.03, 0.2], dims=[0, 2]),
        input_constraint=limits,
    )
    prior = normal([0.03, 0.03, 0.01, 0.03], mean=[-1, 0, 0, 0])
    return filtered(problem, Sensor(0, 2), normal([0.02, 0.01]), prior, particles)


def quadrotor_rates(x: Array, u: Array, w: Array) -> tuple[float, ...]:
    mass, arm, inertia, g = 0.486, 0.25, 0.00383, 9.81
    _, _, tilt, speed, climb, rate = x
    lift = g + (u[0] + u[1]) / mass
    sideways, upwards = -lift * np.sin(tilt) + w[0], lift * np.cos(tilt) - g + w[1]
    return speed, climb, rate, sideways, upwards, arm * (u[0] - u[1]) / inertia + w[2]


quadrotor_step = discretize(quadrotor_rates, 0.05, substeps=1)


def quadrotor(
    *, disc: bool = True, epsilon: float = 0.1, horizon: int = 20, particles: int = 2000
) -> Scenario:
    r"""A planar quadrotor must fly past a disc, and hover 5 cm above the floor.

    The state is x, z, tilt and their rates; the first three are read. The inputs are the two
    thrusts less those of hovering, within 2.3 N. A run takes 80 steps of 0.05 s. The model is that
    of Tedrake's *Underactuated Robotics*.

    .. math::
        \ddot x &= -a \sin\theta, \quad \ddot z = a \cos\theta - g, \\
        \ddot\theta &= r (u_1 - u_2) / I, \quad a = g + (u_1 + u_2) / m.

    Parameters
    ----------
    disc : bool
        Whether the disc is there. Without it, only the floor is in the way.
    epsilon, horizon, particles
        As for `cart_pole`.

    Examples
    --------
    >>> scenario = ssa.examples.quadrotor(disc=False)
    >>> ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=5, rng=0).states.shape
    (6, 6)
    """
    noise, limits = normal([0.5, 0.5, 2]), Box([-2.3, -2.3], [2.3, 2.3])
    cost = QuadraticCost(q=[1, 1, 3, 1, 1, 0.1], r=[1, 1])
    airborne = Box([-0.05], [np.inf], dims=[1])
    problem = Problem(
        dynamics=quadrotor_step,
        noise=noise,
        controller=ClippedLQR(quadrotor_step, noise, cost, limits),
        stage_cost=cost,
        horizon=horizon,
        epsilon=epsilon,
        state_constraint=airborne & ~Ball([-1.5, 0.3], 0.5, dims=[0, 1]) if disc else airborne,
        input_constraint=limits,
    )
    prior = normal([0.08, 0.08, 0.03, 0.05, 0.05, 0.05], mean=[-3, 0.8, 0, 0, 0, 0])
    return filtered(problem, Sensor(0, 1, 2), normal([0.08, 0.08, 0.03]), prior, particles)


def reactor_rates(x: Array, u: Array, w: Array) -> Array:
    """The state's change in an hour."""
    a, b, temperature, jacket = x
    flow, heat = u
    capacity, volume, wall, jacket_capacity = 0.9342 * 3.01, 10.01, 4032 * 0.215, 5 * 2.0
    k = 1.287e12 * np.exp(-9758.3 / (temperature + 273.15))  # of A -> B, and of B -> C
    side = 9.043e9 * np.exp(-8560 / (temperature + 273.15)) * a**2  # 2A -> D
    released = -4.2 * k * a + 11 * k * b + 41.85 * side
    cooling = wall * (temperature - jacket)
    return np.array(
        [
            flow * (5.1 + w[0] - a) - k * a - side,
            -flow * b + k * a - k * b,
            flow * (130 + w[1] - temperature) + (released - cooling / volume) / capacity,
            (heat + cooling) / jacket_capacity,
        ]
    )


reactor_step = discretize(reactor_rates, 0.005)


def reactor(*, epsilon: float = 0.1, horizon: int = 8, particles: int = 2000) -> Scenario:
    r"""A stirred tank must make 0.9 mol/l of B at 139.9 degrees Celsius, and never pass 140.

    The state is the concentrations of A and B and the temperatures of the tank and of its jacket;
    B and the tank's temperature are read. The inputs are the flow, 5 to 100 volumes an hour, and
    the jacket's heat, -8500 to 0 kJ/h. A run takes 40 steps of 18 s. The model is Klatt and
    Engell's (1998), with the constants of do-mpc's example.

    With rates :math:`k` and :math:`k_3` that grow with the temperature, the concentrations follow

    .. math::
        \dot c_A &= u_1 (5.1 + w_1 - c_A) - k c_A - k_3 c_A^2, \\
        \dot c_B &= -u_1 c_B + k (c_A - c_B).

    Parameters
    ----------
    epsilon, horizon, particles
        As for `cart_pole`.

    Examples
    --------
    >>> scenario = ssa.examples.reactor()
    >>> ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=5, rng=0).states.shape
    (6, 4)
    """
    from scipy.optimize import fsolve

    noise, limits = normal([0.2, 2]), Box([5, -8500], [100, 0])

    def steady(unknown: Array) -> tuple[Array, Array]:
        a, jacket, flow, heat = unknown
        return np.array([a, 0.9, 139.9, jacket]), np.array([flow, heat])

    guess = [1, 139, 20, -1000]
    x, u = steady(fsolve(lambda unknown: reactor_rates(*steady(unknown), noise.mean), guess))
    cost = QuadraticCost(q=[0, 400, 0.25, 0], r=[0.01, 1 / 9e6], state=x, input=u)
    problem = Problem(
        dynamics=reactor_step,
        noise=noise,
        controller=ClippedLQR(reactor_step, noise, cost, limits),
        stage_cost=cost,
        horizon=horizon,
        epsilon=epsilon,
        state_constraint=Box([-np.inf], [140], dims=[2]),
        input_constraint=limits,
    )
    prior = normal([0.1, 0.05, 0.5, 1], mean=[0.8, 0.5, 134.14, 130])
    return filtered(problem, Sensor(1, 2), normal([0.03, 0.5]), prior, particles)
