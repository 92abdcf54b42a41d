"""Particle MPC: optimise the input sequence itself, over samples of the belief and the noise."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ssa._engine.job import Batch, Job, constant
from ssa._engine.step import Parts, Recipe, Scalar, Stage, nan_unless_finite
from ssa._support import checks
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, Particles
from ssa.bounds import allowed_violations
from ssa.problem import Model, Problem, ProblemLike
from ssa.selection import Selection, diagnosis
from ssa.selection.candidates import typical_draws
from ssa.selection.fallback import avoidable_excess
from ssa.selection.predicting import PredictingSelector
from ssa.selection.prediction import check_size
from ssa.selection.sampled_explanation import Samples
from ssa.selection.sampled_test import one_for_each
from ssa.selection.situation import Situation
from ssa.sets import Box


def _step(stage: Stage, z: Parts, noise: Parts, u: Array) -> tuple[Parts, Scalar, list[Scalar]]:
    following = stage.dynamics(z[0], u, noise[0])
    cost = stage.cost(z[0], u) + nan_unless_finite(following)
    return (following, z[1]), cost, stage.broken(z[0], u, following)


def _finish(stage: Stage, z: Parts) -> Scalar:
    x, idle = z
    return stage.terminal_cost(x) if stage.layout.has_terminal_cost else stage.cost(x, idle)


_OPEN_LOOP = Recipe(_step, _finish)


class ParticleMPC(PredictingSelector):
    """Optimises the N inputs directly, by the cross-entropy method, and applies the first.

    Each round draws plans around a centre, and moves the centre and the spread to the best
    tenth. Plans are clipped to the input constraints that are boxes. They depend on the samples
    that test them, so Theorem 1 does not cover them, and no choice is `guaranteed`. With no
    terminal cost, stage N costs ``stage_cost(x, u)`` at the allowed input nearest zero.

    Parameters
    ----------
    problem : Problem or LinearProblem
        Its controller only suggests where to search: along inputs without bounds, or with
        `warm_start`.
    alpha : float or sequence of float, optional
        The accepted share of violating samples. Default: each constraint's epsilon.
    samples, plans, rounds : int
        The number of samples M, of plans in a round, and of rounds.
    warm_start : bool
        Search near the last step's plan and the controller's own, not across the whole box of
        inputs. Long horizons need it.
    engine : {"auto", "compiled", "numpy", "python"}
        As for `ParticleSelector`.

    Examples
    --------
    >>> scenario = ssa.examples.stabilizing()
    >>> rival = ssa.rivals.ParticleMPC(scenario.problem, engine="numpy")
    >>> choice = rival.select(scenario.prior, rng=0)
    >>> choice.feasible, choice.guaranteed
    (True, False)
    """

    alpha = property(lambda self: self._alphas[0] if len({*self._alphas}) == 1 else self._alphas)
    samples = property(lambda self: self._samples)
    plans = property(lambda self: self._plans)
    rounds = property(lambda self: self._rounds)

    def __init__(
        self,
        problem: Problem | ProblemLike,
        alpha: float | Sequence[float] | None = None,
        samples: int = 135,
        plans: int = 100,
        rounds: int = 4,
        *,
        warm_start: bool = False,
        engine: str = "auto",
    ) -> None:
        super().__init__(problem, engine)
        model = self.problem.model
        given = model.risks if alpha is None else one_for_each(alpha, len(model.risks))
        self._alphas = [checks.number("alpha", each, 0, 1, closed=True) for each in given]
        self._samples = checks.integer("samples", samples, high=checks.MAX_SAMPLES)
        self._plans = checks.integer("plans", plans, low=20)
        self._rounds, self._warm_start = checks.integer("rounds", rounds), warm_start
        self._roll_outs = self._plans * self._rounds * self._samples
        allowed = [allowed_violations(each, self._samples) for each in self._alphas]
        self._allowed = np.array(allowed[: len(model.constraints)], np.int64)

    def select(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Selection:
        """The first input of the best plan, or of the least violating one. `state` is the mean."""
        situation = self._situation(belief, time, params, previous)
        rng = situation.generator(rng)
        check_size(situation, self._plans * self._rounds, self._samples)
        low, high = _input_limits(situation.model, situation.layout.inputs)
        batch = _draw(situation, self._samples, rng)
        best, centre, spread = self._first_guess(situation, low, high, previous)
        all_draws = rng.standard_normal((self._rounds, self._plans, *best.shape))
        for index, draws in enumerate(all_draws):
            plans = centre + spread * draws
            plans[0], plans[1] = best, centre
            plans = np.minimum(np.maximum(plans, low), high)
            job = self._job(situation, batch, plans)
            if index == 0:
                tally = self._predictor.run_audited(job, self._roll_outs)
            else:
                tally = self._predictor.run(job)
            keys = [tally.cost, tally.excess]
            if tally.excess.all():  # a stage that no input reaches must not make them all tie
                keys.insert(1, avoidable_excess(tally.counts, self._allowed))
            order = np.lexsort(keys)
            elite = plans.take(order[: self._plans // 10], axis=0)
            best, centre = elite[0], elite.sum(axis=0) / len(elite)
            spread = np.sqrt(np.square(elite - centre).sum(axis=0) / len(elite))
        if tally.cost[order[0]] == np.inf:
            raise diagnosis.all_diverged(self._plans)
        return Selection(
            state=belief.mean.copy(),
            control=best[0].copy(),
            feasible=bool(tally.excess[order[0]] == 0),
            cost=float(tally.cost[order[0]]),
            samples=self._samples,
            alpha=min(self._alphas),
            memory=situation.control(belief.mean)[1] if len(situation.memory) else None,
            warm_start=best,
            time=situation.time,
        )

    def _first_guess(
        self, situation: Situation, low: Array, high: Array, previous: Selection | None
    ) -> tuple[Array, Array, Array]:
        """A plan to beat, the centre and the spread, each of shape (N, r_u)."""
        shape = situation.model.horizon, len(low)
        wide = np.isfinite(high - low) & (not self._warm_start)
        with np.errstate(invalid="ignore"):
            centre, spread = np.full(shape, (low + high) / 2), np.full(shape, (high - low) / 3)
        if wide.all():
            return centre, centre, spread
        own = _controllers_plan(situation)
        reactions = situation.probes("dynamics")[1].std(axis=1)
        scale = np.maximum(3 * reactions, np.sqrt(np.square(own).mean(axis=0)) / 3)
        best = centre = np.where(wide, centre, own)
        last = getattr(previous, "warm_start", None)
        if self._warm_start and isinstance(last, np.ndarray):
            centre = np.vstack([last[1:], own[-1:]])
        return best, centre, np.where(wide, spread, np.where(scale > 0, scale, 1.0))

    def _job(self, situation: Situation, batch: Batch, plans: Array) -> Job:
        decision, shape = plans.transpose(2, 0, 1)[..., None], (len(plans), *batch.shape[1:])
        return Job(
            situation, _OPEN_LOOP, Batch(batch.start, batch.noise, decision, shape), self._allowed
        )

    def _small_job(self, situation: Situation) -> tuple[Job, int]:
        batch = _draw(situation, 2, np.random.default_rng(0))
        return Job(situation, _OPEN_LOOP, batch, self._allowed), self._roll_outs

    def _predictions(
        self, situation: Situation, choice: Selection, rng: np.random.Generator
    ) -> list[Samples]:
        plans = np.array([choice.warm_start, _controllers_plan(situation)])
        job = self._job(situation, _draw(situation, self._samples, rng), plans)
        job.record = True
        tally = self._predictor.run(job)
        return Samples.of_each(job, tally, job.parts_of(tally)[0], job.batch.decision)


@lru_cache(maxsize=16)
def _input_limits(model: Model, inputs: int) -> tuple[Array, Array]:
    low, high = np.full((2, inputs), [[-np.inf], [np.inf]])
    for each in model.constraints:
        if each.kind == "input" and isinstance(box := each.region, Box):
            dims = list(box.dims)
            low[dims] = np.maximum(low[dims], box.lower)
            high[dims] = np.minimum(high[dims], box.upper)
    # Such a bound stands for none, and would spread the first plans over nothing of use.
    return np.where(low > -checks.HUGE, low, -np.inf), np.where(high < checks.HUGE, high, np.inf)


def _draw(situation: Situation, samples: int, rng: np.random.Generator) -> Batch:
    """A batch that still lacks its plans."""
    N, (low, high) = (
        situation.model.horizon,
        _input_limits(situation.model, situation.layout.inputs),
    )
    starts = situation.belief.draw_columns(rng, samples)[:, None, None]
    noise = situation.model.noise.draw_columns(rng, N * samples).reshape(-1, 1, N, samples)
    idle = constant(np.minimum(np.maximum(low, 0.0), high))
    return Batch((starts, idle), (noise,), idle, (1, N, samples))


def _controllers_plan(situation: Situation) -> Array:
    """The inputs of the closed loop from the mean under the noise's mean, shape (N, r_u)."""
    x, memory, plan = situation.belief.mean, situation.memory, []
    with np.errstate(all="ignore"):
        for stage in map(situation.stage, range(situation.model.horizon)):
            u, memory = stage.controller(x, memory)
            x = stage.dynamics(x, u, typical_draws(situation.model.noise).mean(axis=1))
            plan.append(u)
    return np.nan_to_num(plan, posinf=0, neginf=0)
