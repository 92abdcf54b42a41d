"""Closed loops that are hard for a search. The tests and the benchmarks share them."""

import numpy as np
from scipy.linalg import expm

import ssa


def observed(start, deviation, **parts):
    """A plant whose whole state is read. Its noise, its sensor and its prior are equally wide."""
    start = np.atleast_1d(start).astype(float)
    noise = ssa.Gaussian(0 * start, deviation**2)
    usual = {"stage_cost": lambda x, u: x @ x + u @ u, "epsilon": 0.1, "horizon": 3}
    problem = ssa.Problem(**{"dynamics": lambda x, u, w: x + u + w, "noise": noise} | usual | parts)
    filter = ssa.UnscentedFilter(
        dynamics=problem.dynamics, noise=noise, measurement=lambda x: x, measurement_noise=noise
    )
    return ssa.Scenario(problem=problem, filter=filter, prior=ssa.Gaussian(start, deviation**2))


def infusion():
    """A PI loop brings the depth of anaesthesia to 50, in steps of 20 s. It must stay over 40.

    The state holds the concentrations in three compartments and at the site of effect, and the
    log of the concentration that gives half the effect.
    """
    rates = np.zeros((5, 5))  # per minute; the last column is the pump's
    rates[0] = -(0.119 + 0.112 + 0.0419), 0.112, 0.0419, 0, 1 / 15.96
    for i, rate in enumerate((0.055, 0.0033, 1.2), 1):
        rates[i, [0, i]] = rate, -rate
    step = expm(rates / 3)[:4]

    def dynamics(x, u, w):
        return np.array([*(step[:, :4] @ x[:4] + step[:, 4] * u[0] * (1 + w[0])), x[4] + w[1]])

    def depth(x):
        return 95 / (1 + (np.maximum(x[3], 0) / np.exp(x[4])) ** 2)

    def pump(x, memory):
        error = depth(x) - 50
        return np.clip(1.2 * error + memory[0], 0, 100), memory + error / 6

    noise = ssa.Gaussian([0, 0], np.square([0.05, 0.01]))
    problem = ssa.Problem(
        dynamics=dynamics,
        noise=noise,
        controller=pump,
        memory=[0],
        stage_cost=lambda x, u: abs(depth(x) - 50) / 3,
        state_constraint=lambda x: depth(x) >= 40,
        epsilon=0.002,
        horizon=4,
    )
    filter = ssa.UnscentedFilter(
        dynamics=dynamics, noise=noise, measurement=depth, measurement_noise=ssa.Gaussian(0, 9)
    )
    prior = ssa.Gaussian([0, 0, 0, 0, np.log(3)], [0, 0, 0, 0, 0.25**2])
    return ssa.Scenario(problem=problem, filter=filter, prior=prior)


def behind_obstacle(deviation=1e-4, **changes):
    """A point in the plane, whose straight way to the origin leads through an obstacle."""
    parts = {
        "dynamics": lambda x, u, w: x + 0.2 * u + w,
        "controller": lambda x: np.clip(-x, -1, 1),
        "state_constraint": lambda x: (x[0] + 1.5) ** 2 + (x[1] - 0.05) ** 2 >= 0.25,
        "horizon": 8,
    }
    return observed([-3, 0], deviation, **parts | changes)


def unstable_zero(horizon=3):
    """A stable plant that diverges while z stays on its bound. The input 0.12 holds the start."""
    F, K, row = np.array([[0, 1], [-0.56, 1.5]]), np.array([0.41, -0.61]), np.array([1.5, -1])
    return observed(
        [2, 2],
        0.01,
        dynamics=lambda x, u, w: F @ x + np.array([0, u[0]]) + w,
        controller=lambda x: K @ x,
        stage_cost=lambda x, u: (row @ x) ** 2 + u @ u,
        state_constraint=lambda x: row @ x >= 0.5,
        horizon=horizon,
    )
