"""Tighten a chance constraint into a bound on nominal trajectories, with a pilot's samples.

A limit gives each trajectory its *slack*: the distance g less the back-off b, in deviations. Its
shape is (clauses, comparisons, view, P). Every clause must hold, and one holds if any of its
comparisons does. With no shortfall the risk should be as aimed at, but nothing here certifies.

There are three back-offs. The largest test *needs* one. The real loop, which plans anew at every
step, will keep the *usual* one. The *tested* one covers both, with the margin for a smaller test.
So a slack can `give` down to the first, and `ease` is the gap between the last two.
"""

from dataclasses import dataclass

import numpy as np

from ssa._engine.tracing.distance import distances, has_distances
from ssa._engine.tracing.program import Program
from ssa._support.checks import Array
from ssa.problem import Constraint
from ssa.selection.search.budget import deviations_for
from ssa.selection.search.nominal import Trajectories, finite
from ssa.selection.search.policy import Paths
from ssa.selection.search.telling import SMALL, Probe
from ssa.selection.situation import Situation

FAR = 1e15  # the slack of what is infinitely true
SLOWEST = 10  # stages: the longest reaction time that counts; by then the spread has settled
ROOM = 2.4  # deviations that a plant which reacts slowly keeps, whatever epsilon is
_SLOW = 7  # stages: the reaction time that calls for all of that room
_COUNTABLE = 0.05  # the least risk that a pilot can count
_FENCE = 3.0  # Tukey's, in interquartile ranges: a sample beyond it is a jump, not normal noise


@dataclass
class Requirement:
    """One constraint, and what is asked of it."""

    situation: Situation
    constraint: Constraint
    nominal: Trajectories  # of the offsets that the pilot took
    risk: float  # the most that passes the largest test
    margins: Array  # for each stage of the view: the deviations that it keeps beyond that
    caution: Array  # for each stage up to N: more deviations, which a failed test called for
    reaction: int  # the stages that an input takes to move it
    room: float

    @property
    def stages(self) -> range:
        first = int(self.constraint.kind == "state")
        return range(first, first + len(self.margins))

    def arguments(self, paths: Trajectories | Paths) -> list[Array]:
        if self.constraint.arguments == ("x", "u"):
            return [paths.before, paths.inputs]
        return [paths.states if self.constraint.kind == "state" else paths.inputs]


def limit_of(asked: Requirement, pilot: Paths, probe: Probe) -> "Limit | None":
    """None for an input constraint that all the inputs `seen` keep: the controller sees to it."""
    situation, name, known = asked.situation, asked.constraint.name, None
    if asked.constraint.arguments == ("u",) and not situation.functions[name].varies:
        known = probe.seen[:, None, np.isfinite(probe.seen).all(axis=0)]
        if known.size and situation.batch(name, 0, known).all():
            return None
    programs = situation.programs(name, asked.stages)
    measurable = [each for each in programs if each and has_distances(each)]
    if len(measurable) < len(programs):
        return _Counts(asked, pilot)
    return Distances(asked, pilot, measurable, known)


class Distances:
    """Each comparison in the predicate must hold by a back-off."""

    def __init__(
        self, asked: Requirement, pilot: Paths, programs: list[Program], seen: Array | None
    ) -> None:
        self.asked, self._programs = asked, programs
        self._shape: tuple[int, ...] = 1, 1
        self._nominal = self._measure(asked.arguments(asked.nominal))[..., 0]
        self._shape = self._nominal.shape[:2]
        # A bound that the controller's own saturation keeps needs no back-off.
        self._at_risk = True if seen is None else (self._measure([seen]) < 0).any(axis=3)
        # The least deviation, so that a bound with no noise on it is not lost to rounding.
        early = finite(self._nominal[:, :, : len(asked.caution)])  # the view may diverge
        self._least = SMALL**2 * np.abs(early).max(axis=2, keepdims=True)
        self.gaps, self._deviations = self._fit(pilot)
        self._unit = _unit_of(self._deviations)

    def slack(self, trajectories: Trajectories) -> Array:
        values = self._measure(self.asked.arguments(trajectories)) - self._tested[..., None]
        return np.fmin(np.fmax(values / self._unit[..., None], -FAR), FAR)

    def spare(self, slack: Array) -> Array:
        """For one trajectory, up to stage N: its deviations beyond what the largest test needs."""
        N = len(self.asked.caution)
        spare = slack[:, :, :N, 0] * self._unit + self._tested[:, :, :N] - self._needed
        deviations = np.where(self._deviations > 0, self._deviations, SMALL * self._unit)
        return (spare / deviations[:, :, :N]).max(axis=1).min(axis=0)

    def is_close(self) -> bool:
        """Whether the pilot's trajectory is within a deviation of its first back-off."""
        spare = self._nominal[:, :, 0] - self.gaps[:, :, 0] - self._deviations[:, :, 0]
        return bool(spare.max(axis=1).min() < 0)

    def refine(self, pilot: Paths) -> None:
        """Take the first stages from this larger pilot."""
        stages = pilot.states.shape[1]
        self.gaps[:, :, :stages], self._deviations[:, :, :stages] = self._fit(pilot)

    def set_back_offs(self, earlier: "Limit | None") -> None:
        """None falls below that of an `earlier` round, so that the rounds cannot cycle."""
        asked, N = self.asked, len(self.asked.caution)
        gaps, deviations, stages = self.gaps, self._deviations, np.arange(len(asked.margins))
        if isinstance(earlier, Distances):
            gaps[:, :, :N] = np.maximum(gaps[:, :, :N], earlier.gaps[:, :, :N])
        self._needed = (gaps[:, :, :N] + asked.caution * deviations[:, :, :N]) * self._at_risk

        # What the noise does within the reaction time cannot be undone, so keep room for it.
        k = np.minimum(stages, asked.reaction)
        room = ROOM * np.minimum(k / _SLOW, 1) - deviations_for(asked.risk)
        usual = np.maximum(gaps[:, :, :1], gaps[:, :, k] + room * deviations[:, :, k])
        usual += asked.room * np.minimum(stages / 2, 1) * deviations[:, :, k]

        tested, least = usual.copy(), gaps[:, :, k]
        with_margin = self._needed + asked.margins[:N] * deviations[:, :, :N]
        tested[:, :, :N], least[:, :, :N] = np.maximum(usual[:, :, :N], with_margin), self._needed
        self._tested = tested * self._at_risk
        self.ease = (tested - usual) * self._at_risk / self._unit
        give = ((tested - least) / self._unit).min(axis=(0, 1))
        self.give = np.maximum(asked.margins, give * (stages > 0))

    def _fit(self, pilot: Paths) -> tuple[Array, Array]:
        """How far each distance's quantile lies under its nominal value; and its deviation."""
        samples, risk = self._measure(self.asked.arguments(pilot)), self.asked.risk
        (*_, stages, M), ordered = samples.shape, np.sort(samples)
        mean, deviations = _normal_fit(ordered)
        deviations = np.maximum(finite(deviations), self._least)

        # The normal's quantile, moved to within a standard error of the samples' own.
        rank, error = risk * M, (risk * M) ** 0.5
        quantiles = mean - deviations_for(risk) * deviations
        quantiles = np.minimum(quantiles, ordered[..., min(int(rank + error), M - 1)])
        if rank - error >= 1:
            quantiles = np.maximum(quantiles, ordered[..., int(rank - error)])
        if self._shape != (1, 1):
            quantiles -= _for_the_whole(samples, ordered, _unit_of(deviations), risk)
        return finite(self._nominal[..., :stages] - quantiles) + self._least, deviations

    def _measure(self, arguments: list[Array]) -> Array:
        """The distances g, shape (clauses, comparisons, stages, P)."""
        rows, programs = [row for x in arguments for row in x], self._programs
        first = self.asked.situation.time + self.asked.stages.start
        times = np.arange(first, first + len(rows[0]), dtype=float)[:, None]
        if len(programs) == 1:
            return distances(programs[0], rows, times)
        found = [distances(programs[k], [x[k] for x in rows], at) for k, at in enumerate(times)]
        # The stages may differ in their clauses. One that is missing holds.
        shape = np.max([self._shape, *(each.shape[:2] for each in found)], axis=0)
        values = np.full((*shape, *rows[0].shape), np.inf)
        for k, each in enumerate(found):
            values[: len(each), :, k] = -np.inf
            values[: len(each), : each.shape[1], k] = each
        return values


def _normal_fit(ordered: Array) -> tuple[Array, Array]:
    """The mean and the deviation of sorted samples, without their rare jumps."""
    M = ordered.shape[-1]
    low, high = ordered[..., M // 4, None], ordered[..., -1 - M // 4, None]
    fence = _FENCE * (high - low)
    bulk = ordered.clip(low - fence, high + fence)
    mean = bulk.sum(axis=-1) / M
    bulk -= mean[..., None]
    return mean, np.sqrt(np.vecdot(bulk, bulk) / M)


def _unit_of(deviations: Array) -> Array:
    """One deviation for all stages, so that their shortfalls can be set against each other."""
    unit = np.sqrt(np.vecdot(deviations, deviations) / deviations.shape[-1])[..., None]
    return np.where(unit > 0, unit, 1.0)


def _for_the_whole(samples: Array, ordered: Array, unit: Array, risk: float) -> Array:
    """More back-off, as the whole fails more often than one clause. At a corner it is less."""
    rank = int(max(risk, _COUNTABLE) * samples.shape[3])
    whole = np.sort((samples / unit[..., None]).max(axis=1).min(axis=0))[:, rank]
    parts = (ordered[..., rank] / unit).max(axis=1).min(axis=0)
    # Further out in the tail, the same factor on the risk takes fewer deviations.
    countable = deviations_for(_COUNTABLE)
    return unit * finite(parts - whole) * countable / max(deviations_for(risk), countable)


class _Counts:
    """A black box has no distances. So lay the pilot's scatter around a trajectory, and count."""

    def __init__(self, asked: Requirement, pilot: Paths) -> None:
        # A risk too small to count becomes a larger one of a wider scatter.
        wanted, countable = deviations_for(asked.risk) + asked.margins, deviations_for(_COUNTABLE)
        wanted[: len(asked.caution)] += asked.caution
        self.give, self.ease = asked.margins, np.zeros((1, 1, len(wanted)))
        self.asked, self._wanted = asked, np.minimum(wanted, countable)[:, None]
        k = np.minimum(np.arange(len(wanted)), pilot.states.shape[1] - 1)
        widening = np.maximum(wanted / countable, 1)[:, None]
        pairs = zip(asked.arguments(pilot), asked.arguments(asked.nominal), strict=True)
        self._scatters = [(x[:, k] - own[:, k]) * widening for x, own in pairs]

    def slack(self, trajectories: Trajectories) -> Array:
        asked, M, kept = self.asked, self._scatters[0].shape[2], []
        pairs = list(zip(asked.arguments(trajectories), self._scatters, strict=True))
        for k, stage in enumerate(asked.stages):
            points = [x[:, k, :, None] + scatter[:, k, None] for x, scatter in pairs]
            kept.append(asked.situation.batch(asked.constraint.name, stage, *points)[0].sum(axis=1))
        return (deviations_for((M - np.array(kept) + 0.5) / (M + 1)) - self._wanted)[None, None]

    def spare(self, slack: Array) -> Array:
        return (slack[0, 0, :, 0] + self.give)[: len(self.asked.caution)]


Limit = Distances | _Counts
