"""The State Selection Algorithm: fix the candidates, draw samples, test, take the cheapest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssa import bounds
from ssa._engine.job import Job, Tally, first_cheapest
from ssa._support import checks, held_warnings
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, Particles, as_noise
from ssa.errors import GuaranteeWarning
from ssa.problem import Problem, ProblemLike
from ssa.protocols import NoiseLike
from ssa.selection import diagnosis, fallback, sampled_test
from ssa.selection.candidates import Candidates, candidates_for
from ssa.selection.predicting import PredictingSelector
from ssa.selection.prediction import PLAN_AND_OUTCOME, check_size, draw, states_and_inputs
from ssa.selection.result import ON_INFEASIBLE, Evaluation, RollOuts, Selection
from ssa.selection.sampled_explanation import Samples
from ssa.selection.sampled_test import SampledTest
from ssa.selection.situation import Situation

_BLOCK = 100_000  # numbers drawn at a time for independent samples: they stay in the cache


class ParticleSelector(PredictingSelector):
    r"""The State Selection Algorithm, made fast. `ssa.algorithm` has it on one page.

    From each candidate it runs the closed loop x' to get input sequences, applies them to
    states x'' drawn from the belief, and takes the cheapest candidate that violates no
    constraint in more than a share `alpha` of the samples at any stage.

    For the candidate :math:`c = x'_0`, with the average taken over M samples,

    .. math::
        x'_{k+1} &= f(x'_k, \kappa(x'_k), w'_k), \\
        x''_{k+1} &= f(x''_k, \kappa(x'_k), w''_k), \\
        J_c &= \operatorname{average} \sum_{k=0}^{N} \ell(x''_k, \kappa(x'_k)).

    Parameters
    ----------
    problem : Problem or LinearProblem
        The plant, its controller, the cost and the constraints.
    alpha : float or sequence of float, optional
        The accepted share of violating samples: one for all constraints, or one for each, those
        on the state first. Default: what `samples` can certify for each constraint's epsilon, or
        a third of it if neither is given.
    samples : int, optional
        The number M. Default: what `alpha` needs. Too few draw a `GuaranteeWarning`.
    delta : float
        The accepted probability that an unsafe candidate passes.
    bound : {"hoeffding", "binomial"}
        Theorem 1, or the exact tail, which needs fewer samples.
    sampling : {"shared", "independent"}
        The same samples for all candidates, or fresh ones for each, as printed.
    candidates : {"particles", "widened"} or callable
        The belief's particles; points spread far around its mean (256, or 400 for more than two
        components); or a function of the belief that returns one candidate in each row.
    on_infeasible : {"raise", "least_violation"}
        With no feasible candidate, raise `InfeasibleError`, or take the lowest worst-stage
        violation rate, with ties going to the lower cost. If no input can change that stage, the
        other stages decide.
    engine : {"auto", "compiled", "numpy", "python"}
        How the samples are rolled out. "auto" takes the fastest engine that gives the plain answer.
    plan_noise : Gaussian, Particles or frozen scipy.stats distribution, optional
        The noise on x'. Default: the plant's. With zero covariance each candidate stands for
        one input sequence. The guarantee then concerns the sequences that this noise makes.
    penalty : float, optional
        Makes the constraints soft: minimise the cost plus `penalty` times the sum, over stages and
        constraints, of the violation rate above `alpha`. The choice may then be infeasible, and
        `on_infeasible` plays no part. Default: the constraints are hard.

    Examples
    --------
    >>> scenario = ssa.examples.stabilizing()
    >>> cloud = ssa.Particles(scenario.prior.sample(400, rng=0))
    >>> selector = ssa.ParticleSelector(scenario.problem, engine="numpy")
    >>> choice = selector.select(cloud, rng=1)
    >>> print(choice.state.round(1), choice.samples, choice.guaranteed)
    [ 5.4 -6.9] 133 True
    >>> table = selector.evaluate(cloud, rng=1)
    >>> print(np.isclose(table.cost[table.feasible].min(), choice.cost))
    True
    """

    def __init__(
        self,
        problem: Problem | ProblemLike,
        *,
        alpha: float | Sequence[float] | None = None,
        samples: int | None = None,
        delta: float = 0.01,
        bound: str = "hoeffding",
        sampling: str = "shared",
        candidates: Candidates = "particles",
        on_infeasible: str = "raise",
        engine: str = "auto",
        plan_noise: NoiseLike | None = None,
        penalty: float | None = None,
    ) -> None:
        super().__init__(problem, engine)
        model = self.problem.model
        self._samples = None if samples is None else bounds.check_samples(samples)
        self._alphas = sampled_test.checked_alphas(alpha, self._samples, model.risks)
        self._delta = checks.number("delta", delta, 0, 1)
        self._bound = checks.choice("bound", bound, bounds.BOUNDS)
        self._shared = checks.choice("sampling", sampling, ("shared", "independent")) == "shared"
        if not callable(candidates):
            checks.choice("candidates, if no function,", candidates, ("particles", "widened"))
        self._candidates = candidates
        self._on_infeasible = checks.choice("on_infeasible", on_infeasible, ON_INFEASIBLE)
        if penalty is not None:
            penalty = checks.number("penalty", penalty, 0, np.inf, closed=True)
        self._penalty = penalty
        self._plan_noise = model.noise if plan_noise is None else as_noise("plan_noise", plan_noise)
        if self._plan_noise.dimension != model.noise.dimension:
            raise ValueError(
                f"plan_noise must have {model.noise.dimension} components, like noise; "
                f"got {self._plan_noise.dimension}"
            )
        self._design(1)  # settings that fail for a single candidate fail now

    def select(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Selection:
        """Choose the state to feed the controller. Of tied candidates, the first wins.

        Parameters
        ----------
        belief : Particles or Gaussian
            A Gaussian needs `candidates` other than "particles".
        rng : int or numpy.random.Generator
            The source of the samples.
        time : int, optional
            The current step. At stage k the model's functions get ``time + k``. Default: the step
            after `previous`, or the belief's own if that is later.
        params : object, optional
            Handed to the functions that declare it.
        previous : Selection, optional
            The last step's choice. A controller with memory needs it from step 1 on.

        Raises
        ------
        InfeasibleError
            If no candidate is feasible and `on_infeasible` is "raise", or if all diverge.
        """
        situation, soft = self._situation(belief, time, params, previous), self._penalty is not None
        candidates = candidates_for(self._candidates, situation)
        test = self._test(len(candidates))  # Step 1: M, and how many samples may violate
        tally = self._tally(situation, candidates, test, rng, prune=not soft)  # Step 2
        best = self._penalised_best(tally, test) if soft else tally.best()  # Step 3
        feasible = bool(tally.excess[best] == 0)
        if tally.cost[best] == np.inf:
            raise diagnosis.all_diverged(len(candidates))
        if not feasible and not soft and self._on_infeasible == "raise":
            raise diagnosis.none_feasible(
                tally.counts[best],
                situation.model.constraints,
                test,
                len(candidates),
                self._candidates == "widened",
            )
        if not feasible and not soft:
            best = fallback.least_violating(
                tally, test.allowed, lambda: self._whole_table(situation, candidates, test)
            )
        control, memory = situation.control(candidates[best])
        return Selection(
            state=candidates[best].copy(),
            control=control,
            feasible=feasible,
            cost=float(tally.cost[best]),
            samples=test.samples,
            alpha=min(test.alphas),
            delta=test.delta if feasible else 1.0,
            guaranteed=feasible and test.reliable and situation.can_vouch(),
            memory=memory,
            time=situation.time,
        )

    def evaluate(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Evaluation:
        """The whole table. With the same `rng`, `select` returns its best feasible row."""
        situation = self._situation(belief, time, params, previous)
        candidates = candidates_for(self._candidates, situation)
        test = self._test(len(candidates))
        tally = self._tally(situation, candidates, test, rng)
        rates, diverged = tally.counts / test.samples, np.isinf(tally.cost)[:, None]
        on_state = np.array([each.kind == "state" for each in situation.model.constraints], bool)
        state, input = (
            np.maximum(rates[:, rows].max(axis=1, initial=0), diverged)
            for rows in (on_state, ~on_state)
        )
        return Evaluation(candidates, tally.cost, state, input, tally.excess == 0, rates)

    def roll_out(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> RollOuts:
        """The samples behind `evaluate`, from which to choose by a rule of your own.

        Examples
        --------
        >>> scenario = ssa.examples.stabilizing()
        >>> cloud = ssa.Particles(scenario.prior.sample(400, rng=0))
        >>> samples = ssa.ParticleSelector(scenario.problem, engine="numpy").roll_out(cloud, rng=1)
        >>> samples.cost.shape, samples.violated.shape
        ((400, 133), (400, 133, 2, 6))
        >>> ever = samples.violated.any(axis=(2, 3)).mean(axis=1)  # over the whole horizon
        >>> print(samples.candidates[ever.argmin()].round(1))
        [ 4.8 -7.7]
        """
        situation = self._situation(belief, time, params, previous)
        candidates = candidates_for(self._candidates, situation)
        tally = self._tally(situation, candidates, self._test(len(candidates)), rng, by_sample=True)
        diverged = np.isinf(tally.cost)
        tally.sample_costs[diverged], tally.broken[diverged] = np.inf, True
        return RollOuts(candidates, tally.sample_costs, np.moveaxis(tally.broken, 3, 1))

    def _design(self, candidates: int) -> SampledTest:
        model, settings = self.problem.model, (self._alphas, self._samples, self._delta)
        return sampled_test.design(
            model.risks, len(model.constraints), *settings, candidates, self._bound
        )

    def _test(self, candidates: int) -> SampledTest:
        test = self._design(candidates)
        if not test.reliable:
            message = (
                f"samples = {test.samples} with alpha = {min(test.alphas):g} and {candidates} "
                f"candidates gives delta = {test.delta:.3g}, not {self._delta:g}. "
                "Leave out samples or alpha, and the bound will set it"
            )
            held_warnings.warn(GuaranteeWarning(message))
        return test

    def _tally(
        self, situation: Situation, candidates: Array, test: SampledTest, rng: Seed, **how: bool
    ) -> Tally:
        """Step 2, for all candidates. `how` holds options of the `Job`."""
        C, N, M = len(candidates), situation.model.horizon, test.samples
        check_size(situation, C, M, how.get("by_sample", False))
        rng = situation.generator(rng)

        def job(rows: Array, rng: np.random.Generator) -> Job:
            batch = draw(situation, rows, self._plan_noise, M, self._shared, rng)
            return Job(situation, PLAN_AND_OUTCOME, batch, test.allowed, **how)

        if self._shared:
            return self._predictor.run_audited(job(candidates, rng), C * M)

        size = max(_BLOCK // (2 * M * N * self._plan_noise.dimension), 1)
        blocks = [candidates[first : first + size] for first in range(0, C, size)]
        # Each block has its own stream, so that neither engine nor threads affect the draws.
        seeds = rng.integers(2**63, size=len(blocks))

        def block(index: int) -> Job:
            return job(blocks[index], np.random.Generator(np.random.SFC64(seeds[index])))

        return self._predictor.run_blocks(block, len(blocks), C * M)

    def _whole_table(self, situation: Situation, candidates: Array, test: SampledTest) -> Tally:
        """On shared samples of its own, so that the caller's stream does not move."""
        rng = np.random.default_rng(0)
        batch = draw(situation, candidates, self._plan_noise, test.samples, True, rng)
        return self._predictor.run(Job(situation, PLAN_AND_OUTCOME, batch, test.allowed))

    def _penalised_best(self, tally: Tally, test: SampledTest) -> int:
        alphas = np.array(test.alphas[: len(test.allowed)])[:, None]
        above = np.maximum(tally.counts / test.samples - alphas, 0).sum(axis=(1, 2))
        return first_cheapest(tally.cost + self._penalty * above)

    def _small_job(self, situation: Situation) -> tuple[Job, int]:
        belief, test, rng = situation.belief, self._design(1), np.random.default_rng(0)
        batch = draw(situation, belief.mean[None], self._plan_noise, 2, True, rng)
        own = self._candidates == "particles" and isinstance(belief, Particles)
        count = len(candidates_for(self._candidates, situation)) if own else 400
        return Job(situation, PLAN_AND_OUTCOME, batch, test.allowed), count * test.samples

    @property
    def _explains_own_samples(self) -> bool:
        return self._shared

    def _predictions(
        self, situation: Situation, choice: Selection, rng: np.random.Generator
    ) -> list[Samples]:
        test = self._design(len(candidates_for(self._candidates, situation)))
        told = np.array([choice.state, situation.belief.mean])
        batch = draw(situation, told, self._plan_noise, test.samples, True, rng)
        job = Job(situation, PLAN_AND_OUTCOME, batch, test.allowed, record=True)
        tally = self._predictor.run(job)
        return Samples.of_each(job, tally, *states_and_inputs(job, tally))
