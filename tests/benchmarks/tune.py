"""Choose the horizon and alpha of selection and of particle MPC, on the same grid and seed.

The book reports on another seed. For each method and horizon, this prints the alpha and the cost
at which a line through the grid's results reaches a peak violation of 0.10. The peak is that of
the particles' share in the obstacle: it follows the true states' share, with far less noise.
"""

from dataclasses import replace

import numpy as np

import ssa
from ssa._rivals import ParticleMPC

SEED, RUNS, SAMPLES, PEAK = 777, 1000, 300, 0.10
HORIZONS, ALPHAS = (2, 3, 4, 5, 6), (0.12, 0.145, 0.17)


def selection(problem, alpha, samples):
    """The repair chapter's setting C."""
    kappa = problem.controller
    return ssa.ParticleSelector(
        replace(
            problem, controller=lambda x: np.clip(kappa(x), -3, 3), terminal_cost=lambda x: x @ x
        ),
        alpha=alpha,
        samples=samples,
        bound="binomial",
        candidates="widened",
        plan_noise=ssa.Gaussian([0, 0], 0),
        on_infeasible="least_violation",
    )


def measure(method, horizon, alpha):
    scenario = ssa.examples.stabilizing(horizon=horizon)
    selector = method(scenario.problem, alpha, SAMPLES)
    study = ssa.monte_carlo(scenario, selector, steps=30, runs=RUNS, rng=SEED)
    peak = study.particle_violation().value.max()
    return peak, study.cost().value, study.infeasible_share().value


if __name__ == "__main__":
    for horizon in HORIZONS:
        for method in (selection, ParticleMPC):
            peaks, costs, empty = np.transpose([measure(method, horizon, a) for a in ALPHAS])
            slope, offset = np.polyfit(ALPHAS, peaks, 1)
            alpha = (PEAK - offset) / slope
            cost = np.polyval(np.polyfit(ALPHAS, costs, 1), alpha)
            print(
                f"{method.__name__:12} N = {horizon}: alpha {alpha:.3f}, cost {cost:.0f}; "
                f"peaks {peaks.round(3)}, empty sets {empty}",
                flush=True,
            )
