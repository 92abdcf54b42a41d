"""Random plants, and what else the tests of the search share."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import ssa

# The first of the random plants are quick to run; `make test` takes the others too.
PLANTS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(6)]
BOTH = pytest.mark.parametrize("objective", ["cost", "nearest"])
BELIEF = ssa.Gaussian(1, 0.04)


def search(problem, **options):
    return ssa.SearchSelector(problem, engine="numpy", **options)


def run_of(scenario, steps, objective="cost", rng=0):
    selector = search(scenario.problem, filter=scenario.filter, objective=objective)
    return ssa.simulate(scenario, selector, steps=steps, rng=rng)


def studies_of(scenario, steps, runs, *others):
    """Of the default search, and of other objectives or the mean, on the same runs."""
    problem = scenario.problem
    selectors = {
        name: ssa.SearchSelector(problem, filter=scenario.filter, objective=name)
        if name != "mean"
        else ssa.MeanSelector(problem)
        for name in ("cost", *others)
    }
    return ssa.compare(scenario, selectors, steps=steps, runs=runs, rng=0, workers=1).values()


def random_plant(seed, deviation=0.02):
    """A linear plant under LQR, with a bound that the controller's first step breaks."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 4), rng.integers(1, 3)
    F, G = np.eye(n) * 0.9 + 0.15 * rng.normal(size=(n, n)), rng.normal(size=(n, m))
    P = solve_discrete_are(F, G, np.eye(n), np.eye(m))
    K = -np.linalg.solve(np.eye(m) + G.T @ P @ G, G.T @ P @ F)
    start, row = rng.normal(size=n), rng.normal(size=n)
    following = (F + G @ K) @ start
    row *= np.sign(row @ following)  # so that the origin keeps the bound, by far
    bound = 0.8 * row @ following
    return {"F": F, "G": G, "K": K, "row": row, "bound": bound, "start": start, "sd": deviation}


def scenario_of(plant, x_unit=1.0, u_unit=1.0, level=0.0, factor=1.0, bend=0.1, horizon=4):
    """The same plant, bent a little, with states and inputs that are so many times as large."""
    F, G, K, row, bound, start, sd = plant.values()
    x_unit = x_unit * np.ones(len(F))

    def dynamics(x, u, w):
        x = x / x_unit
        return x_unit * (F @ x + G @ (u / u_unit) + bend * (np.sin(x) - x)) + w

    noise = ssa.Gaussian(0 * start, (sd * x_unit) ** 2)
    problem = ssa.Problem(
        dynamics=dynamics,
        noise=noise,
        controller=lambda x: u_unit * np.clip(K @ (x / x_unit), -5, 5),
        stage_cost=lambda x, u: level + factor * (sum((x / x_unit) ** 2) + sum((u / u_unit) ** 2)),
        state_constraint=ssa.Polyhedron([row / x_unit], [bound]),
        epsilon=0.1,
        horizon=horizon,
    )
    filter = ssa.UnscentedFilter(
        dynamics=dynamics, noise=noise, measurement=lambda x: x, measurement_noise=noise
    )
    return ssa.Scenario(
        problem=problem, filter=filter, prior=ssa.Gaussian(x_unit * start, noise.covariance)
    )
