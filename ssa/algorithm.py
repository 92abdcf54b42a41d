"""The State Selection Algorithm as printed, on one page. Copy it, and change it.

The steps, the equations and the symbols are the paper's (Ramadan, Bitmead and Huang, Section 2).
An array holds one sample in each column. `ParticleSelector` is the same algorithm, made fast.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssa.beliefs import Particles
from ssa.errors import InfeasibleError
from ssa.problem import Problem, ProblemLike, as_problem


def select(
    problem: Problem | ProblemLike,
    particles: Particles | ArrayLike,
    *,
    alpha: float,
    delta: float,
    rng: int | np.random.Generator,
) -> NDArray[np.float64]:
    """The cheapest particle that passes the sampled test. If none does, `InfeasibleError`.

    `problem` is any `Problem` without memory, and `particles` has one state in each row. A particle
    passes if no constraint is broken in more than a share `alpha` of the samples, at any stage.
    The probability that some unsafe one passes is at most `delta`. `rng` is a seed or a generator.
    Unlike a selector, it takes on trust that the functions keep nothing and draw nothing.

    Examples
    --------
    >>> problem, cloud = ssa.examples.stabilizing().problem, [[1, 1], [2, 0], [0, 2]]
    >>> ssa.algorithm.select(problem, cloud, alpha=0.1, delta=0.01, rng=0).shape
    (2,)
    """
    problem, rng = as_problem(problem), np.random.default_rng(rng)
    cloud = particles if isinstance(particles, Particles) else Particles(particles)
    epsilon, L = min(problem.model.risks), len(cloud)
    if problem.memory is not None:
        raise ValueError("the paper's controller has no memory; use ssa.ParticleSelector")
    if not (0 <= alpha < epsilon and 0 < delta < 1):
        raise ValueError(f"alpha must be in [0, {epsilon}), delta in (0, 1); got {alpha}, {delta}")

    # Step 1: as many samples as Theorem 1 asks for, in (15).
    M = math.ceil(math.log(L / delta) / (2 * (epsilon - alpha) ** 2))

    J = np.full(L, np.inf)
    for i, candidate in enumerate(cloud.states):  # Step 2
        cost, violated = roll_out(problem, cloud, candidate, M, rng)
        rates = violated.mean(axis=0)  # Steps 2(d) and 2(e): 1 - beta in (4), 1 - lambda in (5)
        if (rates <= alpha).all():  # Step 2(f)
            J[i] = cost.mean()  # Step 2(g)

    if J.min() == np.inf:
        raise InfeasibleError(f"none of the {L} particles is feasible")
    return cloud.states[J.argmin()].copy()  # Step 3, and (8)


def roll_out(
    problem: Problem, cloud: Particles, candidate: ArrayLike, M: int, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Each sample's cost, shape (M,), and which of the K constraints it breaks, (M, K, N)."""
    model, N = problem.model.fitted_to(cloud), problem.horizon
    call = partial(model.call, cloud.time)  # one of the problem's functions, on all samples at once

    # Step 2(a): fresh samples of x''_0, W'' and W'.
    outcome = cloud.sample(M, rng=rng).T
    w_outcome = model.noise.draw_columns(rng, N * M).reshape(-1, N, M)
    w_plan = model.noise.draw_columns(rng, N * M).reshape(-1, N, M)
    plan = np.tile(candidate, (M, 1)).T  # x'_0

    cost, violated = np.zeros(M), np.zeros((M, len(model.constraints), N), bool)
    for k in range(N):
        u = call("controller", k, plan)  # kappa sees x', and never x''
        cost += call("stage_cost", k, outcome, u)[0]
        plan = call("dynamics", k, plan, u, w_plan[:, k])  # Step 2(b), and (2)
        before, outcome = outcome, call("dynamics", k, outcome, u, w_outcome[:, k])  # 2(c), (3)
        if not np.isfinite(np.vstack([plan, outcome, u])).all():
            return np.full(M, np.inf), np.ones_like(violated)  # it has diverged
        for i, constraint in enumerate(model.constraints):
            if constraint.kind == "state":  # is x''_{k+1} in X?
                inside = call(constraint.name, k + 1, outcome)
            else:  # is u_k in U? That set may depend on the state
                tested = (before, u) if "x" in constraint.arguments else (u,)
                inside = call(constraint.name, k, *tested)
            violated[:, i, k] = np.logical_not(inside[0])

    if problem.terminal_cost is None:
        cost += call("stage_cost", N, outcome, call("controller", N, plan))[0]
    else:
        cost += call("terminal_cost", N, outcome)[0]
    return np.where(np.isfinite(cost), cost, np.inf), violated
