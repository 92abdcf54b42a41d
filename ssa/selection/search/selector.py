"""The selector: search on pilot samples, and certify what it finds on fresh ones."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._engine import Job
from ssa._engine.tracing.function import ModelFunction
from ssa._support import checks, held_warnings
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, Particles
from ssa.errors import GuaranteeWarning
from ssa.filters import ParticleFilter, sensor_of
from ssa.filters.gaussian import GaussianFilter
from ssa.problem import Problem, ProblemLike
from ssa.protocols import Filter
from ssa.selection.predicting import PredictingSelector
from ssa.selection.result import Selection
from ssa.selection.sampled_explanation import Samples
from ssa.selection.search.budget import ATTEMPTS, DELTA, PILOT, Budget
from ssa.selection.search.nominal import Nominal
from ssa.selection.search.policy import BLOCK, Exploring, Paths, affordable, fresh_draws, policy_job
from ssa.selection.search.rounds import Search
from ssa.selection.search.start import WarmStart
from ssa.selection.situation import Situation


class SearchSelector(PredictingSelector):
    r"""Search for what to tell the controller, then certify it. This method is not the paper's.

    It plans the inputs as far ahead as the plant needs to settle, and finds the *offsets* of the
    told state that make the controller give them. Then it tests those on fresh samples, with the
    exact binomial tail at ``delta / 3``, and tries at most three times. With probability at least
    ``1 - delta``, a call does not certify offsets that break some constraint, at some stage up to
    N, with more than that constraint's epsilon. Stage 1 is a statement about the input applied;
    later stages are about the offsets.

    A sample's input at stage k comes from the offset and an estimate of that sample:

    .. math:: u_k = \kappa(\hat x_k + d_k)

    It never raises `InfeasibleError`. If no attempt passes, it returns the best recovery that it
    found, with `feasible` and `guaranteed` false.

    Parameters
    ----------
    problem : Problem or LinearProblem
        The plant, its controller, the cost and the constraints. The cost runs on after stage N
        until the plant has settled. A `terminal_cost` takes the place of that, unless it is just
        the stage cost of the state.
    filter : ParticleFilter, KalmanFilter, UnscentedFilter or your own, optional
        Puts feedback into the prediction: each sample's controller sees an estimate of that sample,
        made from simulated readings. An unstable plant needs it. Default: the paper's prediction,
        with no noise on x'.
    objective : {"cost", "nearest"}
        The lowest cost, or the least change of the inputs, as a safety filter would make. Either
        gives the mean where that is safe and a change gains nothing.
    delta : float
        The accepted probability that a call certifies unsafe offsets.
    backup : callable, optional
        ``backup(x)`` is the input for a step that cannot be certified. It gets the belief's mean,
        which is then the selection's `state`; the controller's memory moves on as if it had been
        told that mean. Default: the best recovery.
    engine : {"auto", "compiled", "numpy", "python"}
        As for `ParticleSelector`.
    fixed : sequence of int, optional
        Components that are told as they are believed, such as a measured disturbance.

    Examples
    --------
    >>> scenario = ssa.examples.stabilizing()
    >>> selector = ssa.SearchSelector(scenario.problem, filter=scenario.filter, engine="numpy")
    >>> choice = selector.select(scenario.prior, rng=0)
    >>> choice.guaranteed, choice.delta <= 0.01
    (True, True)
    """

    def __init__(
        self,
        problem: Problem | ProblemLike,
        *,
        filter: Filter | None = None,
        objective: str = "cost",
        delta: float = DELTA,
        backup: Callable[..., ArrayLike] | None = None,
        engine: str = "auto",
        fixed: Sequence[int] | int = (),
    ) -> None:
        super().__init__(problem, engine)
        self._filter, self._sensor = filter, sensor_of(filter)
        if filter is not None and self._sensor is None:
            remedy = "It must follow ssa.protocols.Filter, with the attributes measurement and "
            remedy += "measurement_noise"
            if isinstance(filter, ParticleFilter):
                remedy = "Give it measurement= and measurement_noise= in place of log_likelihood="
            raise TypeError(
                "filter must say how a reading arises, since the prediction simulates readings; "
                f"got {type(filter).__name__}. {remedy}. Or leave filter= out, for a prediction "
                "with no feedback"
            )
        self._nearest = checks.choice("objective", objective, ("cost", "nearest")) == "nearest"
        self._backup = None if backup is None else ModelFunction("backup", backup, ("x",))
        self._fixed, delta = checks.indices("fixed", fixed), checks.number("delta", delta, 0, 1)
        self._budget = Budget(tuple(c.epsilon for c in self.problem.model.constraints), delta)

    def select(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Selection:
        """Choose the state to feed the controller. The arguments are `ParticleSelector.select`'s.

        In a loop, pass the last choice as `previous`. The search then starts from its plan,
        which is several times quicker. `cost` is that of stages 0 to N.
        """
        situation = self._situation(belief, time, params, previous)
        last = getattr(previous, "warm_start", None)
        step = last.step + 1 if isinstance(last, WarmStart) else 0
        if not (isinstance(last, WarmStart) and last.fits(situation)):
            last = None
            self._check_fit(situation)
        # With the step mixed in, a repeated seed cannot test offsets on samples that chose them.
        seed = int(situation.generator(rng).integers(2**63))
        rng = np.random.Generator(np.random.SFC64([seed, step]))
        budget, predictor = self._budget, self._predictor
        with np.errstate(all="ignore"):
            search = Search(predictor, situation, budget, self._fixed, self._nearest, last)
            for attempt in range(ATTEMPTS):
                tests = search.improve()
                counts, cost = self._count(search, [test.samples for test in tests], rng)
                failed = counts > np.transpose([test.allowed for test in tests])
                certified = not failed.any()
                if certified or (attempt and search.is_hopeless):
                    break
                search.learn(failed, counts / [test.samples + 1 for test in tests])
            if cost == math.inf:  # a fault in the model must not pass for a sample that diverged
                Nominal(predictor, situation, self._nearest).within_data(situation.model.horizon)
        if self._sensor is None and not certified and not failed[:, 0].any():
            held_warnings.warn(
                GuaranteeWarning(
                    "a step is not certified, since later stages of the prediction fail. With no "
                    "filter= the prediction has no feedback, so no reading narrows it. Give "
                    "SearchSelector the filter that makes the beliefs"
                )
            )
        backup = None if certified else self._backup
        state = belief.mean.copy() if backup else belief.mean + search.found.plan.offsets[0]
        control, memory = situation.control(state)
        if backup:
            control = backup(state, now=situation.now(0), size=len(control))
            control = checks.vector("the result of backup", control).copy()
        return Selection(
            state=state,
            control=control,
            feasible=certified,
            cost=math.nan if backup else cost,
            samples=tests[0].samples,
            alpha=min(tests[0].alphas),
            delta=self._budget.delta if certified else 1.0,
            guaranteed=certified and situation.can_vouch(),
            memory=memory,
            warm_start=search.found,
            time=situation.time,
        )

    def _count(
        self, search: Search, samples_by_stage: list[int], rng: np.random.Generator
    ) -> tuple[Array, float]:
        """The violations among each stage's own number of fresh samples, and the mean cost."""
        situation, sizes = search.situation, np.array(samples_by_stage)
        counts = np.zeros((len(situation.layout.constraints), len(sizes)), int)
        drawn, costs, weights = 0, [], []
        while (wanting := np.flatnonzero(sizes > drawn)).size:
            stages, missing = int(wanting[-1]) + 1, int(sizes[wanting].min()) - drawn
            most = max(affordable(situation, stages, BLOCK), 4 * PILOT)
            samples = math.ceil(missing / math.ceil(missing / most))
            draws = fresh_draws(situation, stages, samples, rng)
            job = policy_job(situation, search.found.plan.offsets, search.found.feedback, draws)
            if drawn:
                tally = self._predictor.run(job)
            else:
                tally = self._predictor.run_audited(job, self._budget.roll_outs)
            counts[:, wanting] += tally.counts[0, :-1][:, wanting]
            if stages == len(sizes):
                costs.append(math.inf if tally.counts[0, -1, -1] else tally.cost.item())
                weights.append(samples)
            drawn += samples
        return counts, float(np.dot(costs, weights) / sum(weights))

    def _check_fit(self, situation: Situation) -> None:
        """Refuse what does not fit this belief, or cannot be predicted at all."""
        belief, size = situation.belief, situation.layout.states
        widest = max(size, situation.model.noise.dimension) + situation.layout.readings
        stored, cause = 4 * PILOT * situation.model.horizon * widest, "shorten the horizon"
        checks.within_limit("the count of numbers in memory", stored, checks.MAX_STORED, cause)
        u, time, params = situation.probes("dynamics")[1][:, 0], situation.time, situation.params
        try:
            if isinstance(self._filter, GaussianFilter):
                self._filter.predict(Gaussian(belief.mean, 0), u, time=time, params=params)
            elif isinstance(self._filter, ParticleFilter):
                few = Particles(belief.sample(size + 1, rng=0))
                self._filter.predict(few, u, rng=0, time=time, params=params)
        except ValueError as error:
            raise ValueError(
                f"filter must be for this problem, whose state has {size} components. Pass the "
                f"filter that makes the beliefs. It said: {error}"
            ) from error
        self._predictor.check(*self._small_job(situation))

    def _situation(
        self,
        belief: Particles | Gaussian,
        time: int | None,
        params: Any,
        previous: Selection | None,
    ) -> Situation:
        self._sensor = sensor_of(self._filter, self._sensor)
        situation = Situation(self.problem.model, belief, time, params, previous, self._sensor)
        if max(self._fixed, default=0) >= (size := belief.dimension) or len(self._fixed) == size:
            needs = f"component indices below {size}, and leave one component free"
            raise checks.refuse("fixed", self._fixed, needs)
        return situation

    @property
    def _explains_own_samples(self) -> bool:
        return False

    def _small_job(self, situation: Situation) -> tuple[Job, int]:
        N, layout = situation.model.horizon, situation.layout
        offsets, gains = np.zeros((N, layout.states)), np.zeros((N, layout.states, layout.readings))
        draws = fresh_draws(situation, N, 2, np.random.default_rng(0))
        return policy_job(situation, offsets, gains, draws), self._budget.roll_outs

    def _predictions(
        self, situation: Situation, choice: Selection, rng: np.random.Generator
    ) -> list[Samples]:
        from scipy.special import ndtr

        last, N, found = choice.warm_start, situation.model.horizon, []
        samples = min(self._budget.tests[0].samples, affordable(situation, N, 10 * BLOCK))
        draws = fresh_draws(situation, N, samples, rng)
        accepted = ndtr(-self._budget.distances[:, :1] - self._budget.margins(N))
        for offsets in (last.plan.offsets, 0 * last.plan.offsets):
            job = policy_job(Exploring.of(situation), offsets, last.feedback, draws, record=True)
            tally = self._predictor.run(job)
            paths, risks = Paths.of(job, tally), tally.counts[0, :-1] / samples
            cost = math.inf if tally.counts[0, -1, -1] else tally.cost.item()
            found.append(Samples(paths.states, paths.inputs, risks, cost, accepted))
        return found
