"""What the examples share: a quadratic cost, its LQR, a plain sensor, and a matching filter."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles
from ssa.filters import KalmanFilter, ParticleFilter
from ssa.linear import LinearProblem
from ssa.problem import Problem
from ssa.simulation import Scenario


class QuadraticCost:
    """The squared distances from a goal `state` and `input`, with the weights `q` and `r`."""

    def __init__(self, q: ArrayLike, r: ArrayLike, state: ArrayLike = 0, input: ArrayLike = 0):
        self.q, self.r = np.array(q, dtype=float), np.array(r, dtype=float)
        self.state = np.full(len(self.q), state, float)
        self.input = np.full(len(self.r), input, float)

    def __call__(self, x: Array, u: Array) -> float:
        return self.q @ (x - self.state) ** 2 + self.r @ (u - self.input) ** 2


class Sensor:
    """Reads these components of the state."""

    def __init__(self, *components: int) -> None:
        self.components = components

    def __call__(self, x: Array) -> list[float]:
        return [x[i] for i in self.components]


def lqr(F: Array, G: Array, Q: Array, R: Array | float) -> tuple[Array, Array]:
    """The gain for u = K x, and its cost-to-go."""
    from scipy.linalg import solve_discrete_are

    P = solve_discrete_are(F, G, Q, R)
    return -np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F), P


def normal(deviations: ArrayLike, mean: ArrayLike = 0) -> Gaussian:
    """Independent Gaussians with these standard deviations."""
    variances = np.square(deviations)
    return Gaussian(np.full(len(variances), mean, float), variances)


def filtered(
    problem: Problem,
    measurement: Callable[..., ArrayLike],
    measurement_noise: Gaussian,
    prior: Gaussian | Particles,
    particles: int,
    bootstrap: bool = False,
) -> Scenario:
    """The problem in a loop with a particle filter that has the same model."""
    filter = ParticleFilter(
        problem, measurement=measurement, measurement_noise=measurement_noise, bootstrap=bootstrap
    )
    return Scenario(problem=problem, filter=filter, prior=prior, particles=particles)


def kalman_filtered(
    problem: LinearProblem, H: ArrayLike, measurement_covariance: ArrayLike, prior: Gaussian
) -> Scenario:
    """The problem in a loop with a Kalman filter that has the same model."""
    filter = KalmanFilter(problem, H=H, measurement_covariance=measurement_covariance)
    return Scenario(problem=problem, filter=filter, prior=prior)
