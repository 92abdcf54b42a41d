"""Two robots whose controllers already avoid obstacles, but take the state that they are told."""

from itertools import combinations

import numpy as np

from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles
from ssa.examples._parts import QuadraticCost, Sensor, filtered, normal
from ssa.problem import Problem
from ssa.sets import Ball, Box
from ssa.simulation import Scenario

CENTERS, RADII = np.array([[8.0, -5], [-3, -9], [-10, 10]]), np.array([2.0, 2, 3])


def unicycle_step(x: Array, u: Array, w: Array) -> Array:
    speed, dt = 5, 0.2
    half = dt * u[0] / 2
    chord = speed * dt * (1 - half**2 / 6 + half**4 / 120)  # sin(half) / half, also at 0
    return x + np.array([chord * np.cos(x[2] + half), chord * np.sin(x[2] + half), 2 * half]) + w


def nearest_allowed(wish: Array, A: Array, b: Array) -> Array:
    """The point of the plane nearest to `wish` with A v >= b: itself, on an edge, or a corner."""
    edges = list(zip(A, b, strict=True))
    points = [wish + a * (c - a @ wish) / (a @ a) for a, c in edges]
    for (a, c), (d, e) in combinations(edges, 2):
        corner = np.array([c * d[1] - e * a[1], e * a[0] - c * d[0]])
        points.append(corner / (a[0] * d[1] - a[1] * d[0]))
    best, least = wish, np.array(np.inf)
    for point in [wish, *points]:
        distance = np.sum((point - wish) ** 2)
        better = np.all(A @ point >= b - 1e-9) & (distance < least)
        best, least = np.where(better, point, best), np.where(better, distance, least)
    return best


def heading_error(x: Array) -> float:
    """From the direction that leads round the orbit, as far as the discs' barriers allow it."""
    course = np.array([x[1], -x[0]]) - 0.3 * (np.linalg.norm(x[:2]) - 10) * x[:2]
    away = x[:2] - CENTERS
    barriers = np.sum(away**2, axis=1) - RADII**2
    v = nearest_allowed(course / np.linalg.norm(course), 2 * away, -0.05 * barriers)
    return (np.arctan2(v[1], v[0]) - x[2] + np.pi) % (2 * np.pi) - np.pi


def steer(x: Array) -> float:
    return np.clip(20 * heading_error(x), -np.pi, np.pi)


def heading_cost(x: Array, u: Array) -> float:
    return heading_error(x) ** 2


def unicycle(*, epsilon: float = 0.1, horizon: int = 6, particles: int = 1000) -> Scenario:
    r"""A vehicle that cannot brake must circle at a radius of 10 m, and keep out of three discs.

    The state is x, y and heading, and all three are read. The input is the rate of turn, within
    pi rad/s. A run takes 60 steps of 0.2 s, most of a lap. The problem and the controller are those
    of Ramadan's code for the control importance distribution algorithm (commit 10d0d26). Here each
    step is an arc of a circle, and the cost's desired heading is computed, not read from a table.

    .. math:: \dot x = 5 \cos\theta, \quad \dot y = 5 \sin\theta, \quad \dot\theta = u

    Parameters
    ----------
    epsilon, horizon, particles
        As for `cart_pole`.

    Examples
    --------
    >>> scenario = ssa.examples.unicycle()
    >>> ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=5, rng=0).states.shape
    (6, 3)
    """
    first, second, third = (Ball(*disc, dims=[0, 1]) for disc in zip(CENTERS, RADII, strict=True))
    problem = Problem(
        dynamics=unicycle_step,
        noise=Gaussian([0, 0, 0], [0.2, 0.2, 0.1]),
        controller=steer,
        stage_cost=heading_cost,
        horizon=horizon,
        epsilon=epsilon,
        state_constraint=~(first | second | third),
        input_constraint=Box([-np.pi], [np.pi]),
    )
    prior = Gaussian([10, 0, -np.pi / 2], 0.2, periodic=[2])
    sensor_noise = Gaussian([0, 0, 0], 0.1, periodic=[2])
    return filtered(problem, Sensor(0, 1, 2), sensor_noise, prior, particles)


def robot_step(x: Array, u: Array, w: Array) -> Array:
    return x + 0.2 * np.array([u[0], u[1], 0, 0]) + w


def go_round(x: Array) -> Array:
    """Head for the origin, but close in on the obstacle ever more slowly, down to 0.7 m."""
    wish, away = np.clip(-x[:2], -1, 1), x[:2] - x[2:]
    distance = np.linalg.norm(away)
    too_fast = np.maximum(-wish @ away / distance - 2 * (distance - 0.7), 0)
    return np.clip(wish + too_fast * away / distance, -1, 1)


def is_clear(x: Array) -> np.bool_:
    return np.linalg.norm(x[:2] - x[2:]) >= 0.6


def three_modes(*, epsilon: float = 0.1, horizon: int = 10, particles: int = 2000) -> Scenario:
    """A robot must keep 0.6 m from an obstacle that stands in one of three places.

    The state is the robot's x and y, then the obstacle's. The places have the probabilities 0.7,
    0.15 and 0.15, and their mean is none of them. The robot reads its own position well, and the
    obstacle's y very badly. The input is its velocity, within 1 m/s each way. A run takes 40 steps
    of 0.2 s. The idea is from Han, Vahs and Tumova (2025); the plant and its numbers are ours.

    Parameters
    ----------
    epsilon, horizon, particles
        As for `cart_pole`.

    Examples
    --------
    >>> ssa.examples.three_modes().prior.mean.round(1)  # where no obstacle stands
    array([-5. ,  0. , -2.5,  0.4])
    """
    problem = Problem(
        dynamics=robot_step,
        noise=normal([0.02, 0.02, 0.01, 0.01]),
        controller=go_round,
        stage_cost=QuadraticCost(q=[1, 1, 0, 0], r=[1, 1]),
        horizon=horizon,
        epsilon=epsilon,
        state_constraint=is_clear,
        input_constraint=Box([-1, -1], [1, 1]),
    )
    prior = Particles([[-5, 0, -2.5, y] for y in (1, -0.3, -1.6)], weights=[0.7, 0.15, 0.15])
    return filtered(problem, Sensor(0, 1, 3), normal([0.05, 0.05, 4]), prior, particles)
