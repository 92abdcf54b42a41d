"""The search of one selection: rounds of a pilot, a proposal and a telling."""

from functools import partial

import numpy as np

from ssa._engine import Predictor
from ssa._support.checks import Array
from ssa.selection.sampled_test import SampledTest
from ssa.selection.search.budget import HAIR, PILOT, Budget, deviations_for
from ssa.selection.search.limits import ROOM, SLOWEST, Distances, Limit, Requirement, limit_of
from ssa.selection.search.nominal import Nominal, Plan, Trajectories, finite, varies
from ssa.selection.search.objective import Nearest, TotalCost
from ssa.selection.search.policy import BLOCK, Exploring, Paths, affordable, pilot_draws, policy_job
from ssa.selection.search.proposal import Proposal
from ssa.selection.search.regulator import Regulator
from ssa.selection.search.start import WarmStart, cold_start, scale_of
from ssa.selection.search.telling import ITERATIONS, SMALL, Probe, Teller
from ssa.selection.situation import Situation

_ROUNDS = 12  # at most, for one test
_STILL = 0.1  # in scales: a plan that moves less has settled
_REFRESH = 4  # steps from one linearisation, and one try of the leaps, to the next


class Search:
    """A test takes the offsets and the feedback of `found`. They change only in `improve`."""

    def __init__(
        self,
        predictor: Predictor,
        situation: Situation,
        budget: Budget,
        fixed: tuple[int, ...],
        nearest: bool,
        last: WarmStart | None,
    ) -> None:
        self.situation, self._budget = Exploring.of(situation), budget
        self._nominal = Nominal(predictor, self.situation, nearest)
        layout, N = situation.layout, situation.model.horizon
        self._free = np.isin(np.arange(layout.states), fixed, invert=True)
        self._failed = np.zeros((len(layout.constraints), N), bool)
        self._caution, self._limits = 0.0 * self._failed, dict[int, Limit]()
        if last is None or varies(situation):  # this chooses the engine
            blank = np.zeros((N, layout.states, layout.readings))
            self._pilot(np.zeros((N, layout.states)), blank, 2)
        strict = Nominal(predictor, situation, nearest)
        if last is None:
            self.found = cold_start(strict, self._free, self._pilot)
        else:
            self.found = last.moved_on(strict, self._free)
            self.found.room = (1 - HAIR) * last.room  # it fades, or it could only grow
        self._is_cold = last is None

    @property
    def is_hopeless(self) -> bool:
        """Whether some stage lacks the slack for even the largest test."""
        return bool(self._spare.min(initial=0) < -HAIR)

    @property
    def _is_thorough(self) -> bool:
        """With no last plan to trust, or after a failed test, the search takes more care."""
        return self._is_cold or bool(self._failed.any())

    def improve(self) -> list[SampledTest]:
        """Run rounds until the plan settles. Returns the test that each stage is to take."""
        found, is_retry, worst = self.found, bool(self._failed.any()), -np.inf
        for count in range(_ROUNDS):
            if not is_retry and count < ITERATIONS:
                self._limits = {}  # so far the back-offs may also fall
            is_fresh = self._is_thorough or count > 0 or found.step % _REFRESH == 0
            # A cold start first makes a plan, which the controller's own trajectory has to beat.
            may_restart = found.plans_inputs and not is_retry and count == self._is_cold
            is_moving = self._round(may_restart, is_fresh, may_leap=is_fresh and count < 2)
            before, worst = worst, self._spare.min(initial=0)
            if not (is_moving or (self.is_hopeless and worst > before + HAIR)):
                break
        if not self._is_thorough:
            # What this plan lacks, later ones keep in hand. A slow plant has its room already.
            lacks = (self._budget.margins(self._spare.shape[1]) - self._spare).max(axis=1)
            more = (lacks - HAIR).clip(0, 1) * (found.reactions < SLOWEST)
            found.room = np.minimum(found.room + more, ROOM)
        self._tests = self._budget.tests_for(np.where(self._failed, -np.inf, self._spare))
        return self._tests

    def learn(self, failed: Array, risks: Array) -> None:
        """A stage that failed takes the largest test. If it fails that, it also backs off more."""
        if not self.is_hopeless:
            was_largest = np.array([test is self._budget.tests[0] for test in self._tests])
            errors = self._budget.distances[:, :1] - deviations_for(risks)
            self._caution += (failed & was_largest) * errors.clip(0, 1)
        self._failed |= failed

    def _round(self, may_restart: bool, is_fresh: bool, may_leap: bool) -> bool:
        """Returns whether another is called for. A *fresh* one linearises the plant again."""
        situation, found, tells = self.situation, self.found, not self.found.plans_inputs
        mean, scale = situation.belief.mean, found.regulator.scale
        probe = Probe(situation, 0, mean, situation.memory, scale * self._free)

        # Go on from the last plan, unless the controller's own trajectory has a lower objective.
        told_or_planned = [found.plan.decision(found.gains, each) for each in (True, tells)]
        decisions = np.array([*told_or_planned, 0 * told_or_planned[0]])
        rolled = self._nominal.roll(found.gains, decisions, probe.bounds)
        _, of_plan, of_own = np.fmin(self._objective()(rolled), np.inf)
        told, plan = rolled.only(0), Plan.along(rolled.only(1), found.plan.offsets)
        last = plan
        if (may_restart and of_own < of_plan) or of_plan == np.inf:
            told, plan = rolled.only(2), Plan.along(rolled.only(2), 0 * last.offsets)

        pilot = self._fit(plan.offsets, told, probe)
        if is_fresh:
            scale, later = scale_of(pilot, plan.states), found.regulator.cost_to_go
            probe = Probe(situation, 0, mean, situation.memory, scale * self._free)
            found.regulator = Regulator(situation, plan, scale, probe)
            found.gains = found.regulator.sweep(later)

        roll, limits = partial(self._nominal.roll, found.gains), list(self._limits.values())
        proposal = Proposal(roll, self._objective(), limits, probe.bounds, varies(situation))
        directions = np.concatenate([probe.directions, np.diag(found.regulator.units)], axis=1)
        decision, rival = (each.decision(found.gains, tells) for each in (plan, last))
        best = proposal.best(decision, rival, directions, may_leap or tells)

        found.reactions, self._spare = found.reactions.copy(), np.full(self._failed.shape, np.inf)
        found.reactions[list(self._limits)] = proposal.program.reactions
        for (i, limit), slack in zip(self._limits.items(), best.slacks, strict=True):
            self._spare[i] = limit.spare(slack)
        found.plan = Plan.along(best.trajectories, best.decisions[0, :, : len(scale)])
        if not tells:
            spread = pilot.states[:, 0].std(axis=1) / scale
            finest = max(spread[spread > 0].min(initial=1), SMALL**2)
            teller = Teller(situation, probe, HAIR**2 * finest * found.regulator.units)
            found.plan = teller.follow(found.plan, found.gains)
        moves = np.abs(found.plan.states - plan.states)[: situation.model.horizon + 1] / scale
        if self._is_thorough or not all(isinstance(each, Distances) for each in limits):
            return finite(moves).max() > _STILL
        return finite(moves).max() > 1 and not proposal.took_step  # the linear model was poor

    def _objective(self) -> Nearest | TotalCost:
        if self._nominal.compares:
            return Nearest(self.found.regulator.units, len(self.found.gains))
        return TotalCost(self.situation, self.found.regulator, self.found.ends)

    def _fit(self, offsets: Array, told: Trajectories, probe: Probe) -> Paths:
        """Run a pilot of the offsets, and fit the observer and the limits to it."""
        situation, found, budget = self.situation, self.found, self._budget
        longest = min(len(found.observer), len(offsets), SLOWEST)
        reactions = np.minimum(found.reactions, longest - 1)
        used = found.observer[: max(situation.model.horizon, 1 + reactions.max(initial=0))]
        listens, earlier = found.listens or self._is_thorough, self._limits
        pilot = self._pilot(offsets, used * listens)
        if listens:
            better = (used + pilot.better_gains(used)) / 2
            found.observer = np.concatenate([better, found.observer[len(used) :]])
        if self._is_thorough and situation.sensor:
            # A steep controller can make far more noise of the readings than it takes out.
            deaf, scale = self._pilot(offsets, 0 * used), found.regulator.scale
            spreads = [(x.states.var(axis=2).T / scale**2).sum() for x in (pilot, deaf)]
            found.listens = not spreads[0] > 2 * spreads[1]
            pilot = pilot if found.listens else deaf

        margins, self._limits = budget.margins(len(offsets)), {}
        for i, constraint in enumerate(situation.model.constraints):
            asked = budget.levels[i, 0], margins[i], self._caution[i], reactions[i], found.room[i]
            if limit := limit_of(Requirement(situation, constraint, told, *asked), pilot, probe):
                self._limits[i] = limit

        # A stage that is close, or has failed, needs a better back-off than so few samples give.
        measured = {i: each for i, each in self._limits.items() if isinstance(each, Distances)}
        failed = np.flatnonzero(self._failed.any(axis=0))
        if failed.size or any(limit.is_close() for limit in measured.values()):
            stages = 1 + failed.max(initial=0)
            samples = min(budget.tests[0].samples // 2, affordable(situation, stages, BLOCK))
            large = self._pilot(offsets, found.feedback[:stages], samples)
            for limit in measured.values():
                limit.refine(large)
        for i, limit in measured.items():
            limit.set_back_offs(earlier.get(i))
        return pilot

    def _pilot(self, offsets: Array, observer: Array, samples: int = PILOT) -> Paths:
        predictor = self._nominal.predictor
        draws = pilot_draws(self.situation, len(observer), samples)
        job = policy_job(self.situation, offsets, observer, draws, record=True)
        if len(observer) >= self.situation.model.horizon:
            predictor.choose(job, self._budget.roll_outs)
        return Paths.of(job, predictor.run(job))
