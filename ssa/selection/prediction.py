"""The paper's prediction, and the samples that drive it.

The plan x' is the closed loop from a candidate. Its inputs are applied to the outcome x'', which
starts from a draw of the belief.
"""

import numpy as np

from ssa._engine import normals
from ssa._engine.job import NOTHING, Batch, Job, Tally, constant
from ssa._engine.step import Parts, Recipe, Scalar, Stage, nan_unless_finite
from ssa._support import checks
from ssa._support.checks import Array
from ssa.beliefs import CheckedNoise, Gaussian
from ssa.selection.situation import Situation


def _step(stage: Stage, z: Parts, noise: Parts, _: Array) -> tuple[Parts, Scalar, list[Scalar]]:
    (plan, outcome, memory), (plan_noise, plant_noise) = z, noise
    u, memory = stage.controller(plan, memory)
    cost = stage.cost(outcome, u)
    following = stage.dynamics(outcome, u, plant_noise)
    cost += nan_unless_finite(plan, u, following)
    plan = stage.dynamics(plan, u, plan_noise)
    return (plan, following, memory), cost, stage.broken(outcome, u, following)


def _finish(stage: Stage, z: Parts) -> Scalar:
    plan, outcome, memory = z
    if stage.layout.has_terminal_cost:
        return stage.terminal_cost(outcome)
    u, _ = stage.controller(plan, memory)
    return stage.cost(outcome, u) + nan_unless_finite(plan, u)


PLAN_AND_OUTCOME = Recipe(_step, _finish)


def draw(
    situation: Situation,
    candidates: Array,
    plan_noise: CheckedNoise,
    samples: int,
    shared: bool,
    rng: np.random.Generator,
) -> Batch:
    """Step 2(a), for candidates of shape (C, r_x): the same samples for all, or fresh for each."""
    C, N, M = len(candidates), situation.model.horizon, samples
    sets = 1 if shared else C
    starts = situation.belief.draw_columns(rng, sets * M).reshape(-1, sets, 1, M)
    noise, shape = situation.model.noise, (-1, sets, N, M)
    if plan_noise is noise and isinstance(noise, Gaussian) and not noise.is_constant:
        # The same numbers as in two calls, each of which takes as long as a thousand draws.
        both = noise.from_standard(normals.fill(rng, np.empty((2, noise.dimension, sets * N * M))))
        plant, plan = both.reshape(2, *shape)
    else:
        plant = noise.draw_columns(rng, sets * N * M).reshape(shape)
        if isinstance(plan_noise, Gaussian) and plan_noise.is_constant:
            plan = constant(plan_noise.mean)
        else:
            plan = plan_noise.draw_columns(rng, sets * N * M).reshape(shape)
    start = candidates.T[:, :, None, None], starts, constant(situation.memory)
    return Batch(start, (plan, plant), NOTHING, (C, N, M))


def check_size(
    situation: Situation, candidates: int, samples: int, by_sample: bool = False
) -> None:
    """Refuse a prediction that would not end, or would not fit in memory."""
    N, noises = situation.model.horizon, situation.model.noise.dimension
    cause = "use fewer candidates or samples, or a shorter horizon"
    work = candidates * samples * N
    checks.within_limit("candidates x samples x horizon", work, checks.MAX_WORK, cause)
    drawn = samples * (2 * N * noises + situation.layout.states)
    tallied = (
        candidates * (1 + len(situation.layout.constraints) * N) * (samples if by_sample else 1)
    )
    checks.within_limit(
        "the count of numbers in memory", max(drawn, tallied), checks.MAX_STORED, cause
    )


def states_and_inputs(job: Job, tally: Tally) -> tuple[Array, Array]:
    """From a recorded job, x'' after each step and the input of that step: (size, C, N, M)."""
    situation, (plans, outcomes, memories) = job.situation, job.parts_of(tally)
    inputs, (plan, _, memory) = [], job.batch.start
    for k in range(plans.shape[2]):
        arguments = (plan, memory) if len(memory) else (plan,)
        inputs.append(situation.batch("controller", k, *arguments)[: situation.layout.inputs])
        plan, memory = plans[:, :, k : k + 1], memories[:, :, k : k + 1]
    shape = len(inputs[0]), plans.shape[1], 1, plans.shape[3]
    return outcomes, np.concatenate([np.broadcast_to(u, shape) for u in inputs], axis=2)
