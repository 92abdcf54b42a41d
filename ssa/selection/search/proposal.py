"""Improve a decision: linearise, solve the program, search along its step, and perhaps leap.

The tested back-offs of later stages are wider than the real loop will keep. A first input that
prepared for them would pay for nothing. So the program is first solved with the usual back-offs,
and its first input is the *wish*. D is the price of departing from that wish.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssa._support.checks import Array
from ssa.selection.search.budget import HAIR
from ssa.selection.search.limits import FAR, Limit
from ssa.selection.search.nominal import Bounds, Trajectories, finite
from ssa.selection.search.objective import Nearest, TotalCost
from ssa.selection.search.program import Program
from ssa.selection.search.telling import SMALL

_WISH = 10.0  # D makes a departure from the wish cost so many times what J says
_KNOTS = 14  # at most, for each input; the far future needs little detail
_NUDGE = 0.25  # in units: the slopes are secants, which see over a kink as the noise does
_LENGTHS = np.array([0, 1, 1.5, 0.7, 0.4, 0.15, 0.04, 0.01])  # of the program's step
_HEIGHTS = 2.0 ** np.array([*range(-1, 9), 20])  # of a leap, in units; the last one saturates


@lru_cache(maxsize=64)
def knots_of(view: int, varies: bool) -> tuple[Array, Array]:
    """The stages at which a change can bend, and its shape for each: (knots,) and (knots, view).

    The last quarter of the view has none, so a plan must come to rest under a steady input. But if
    the model varies, a schedule may jump anywhere.
    """
    last, count = (view, 4 * _KNOTS) if varies else (max(3 * view / 4, 1), _KNOTS)
    knots = np.unique(np.geomspace(1, last, count).round().astype(int) - 1)
    return knots, np.array([np.interp(np.arange(view), knots, peak) for peak in np.eye(len(knots))])


class Trial(NamedTuple):
    """Some decisions, and how they fare. But for `decisions`, the last axis is theirs."""

    decisions: Array  # (P, view, r_x + r_u)
    trajectories: Trajectories
    objective: Array
    slacks: list[Array]  # for each limit

    def only(self, index: int) -> "Trial":
        one, trajectory = slice(index, index + 1), self.trajectories.only(index)
        slacks = [each[..., one] for each in self.slacks]
        return Trial(self.decisions[one], trajectory, self.objective[one], slacks)


@dataclass
class Proposal:
    """`best` leaves the `program` that it solved, and whether it `took_step` as that said."""

    roll: Callable[[Array, Bounds | None], Trajectories]
    objective: TotalCost | Nearest
    limits: Sequence[Limit]
    bounds: Bounds
    varies: bool

    def best(self, decision: Array, rival: Array, directions: Array, may_leap: bool) -> Trial:
        """`directions` has a row for each input: the change of a stage's decision by one unit."""
        knots, hats = knots_of(len(decision), self.varies)
        nudges = (hats[:, None, :, None] * _NUDGE * directions[:, None]).reshape(-1, *rival.shape)
        nudged = self._try(decision + np.concatenate([0 * nudges[:1], nudges, -nudges]), None)
        steps = self._solve(nudged, knots) @ nudges.reshape(len(nudges), -1)
        step, mend = steps.reshape(-1, *decision.shape)

        others = [np.zeros_like(rival), rival, decision + mend]
        line = decision + _LENGTHS[:, None, None] * step
        trials = self._try(np.concatenate([others, line]), self.bounds)
        own, (best, merit) = trials.only(0), self._pick(trials)
        if (is_short := self._is_short(best)) or may_leap:
            origins = np.array([best.decisions[0], others[0]])
            leaps = _leaps(origins, directions, _HEIGHTS[:: 1 if is_short else 2])
            best, merit = self._pick(self._try(np.vstack([best.decisions, leaps]), self.bounds))
        self.took_step = np.array_equal(best.decisions[0], line[1], equal_nan=True)
        # Where the mean is safe, do not overrule the controller for next to nothing.
        is_safe = all(slack.max(axis=1).min() >= 0 for slack in own.slacks)
        gains_little = own.objective[0] - merit <= self.objective.negligible(own.trajectories)
        return own if is_safe and gains_little else best

    def _is_short(self, trial: Trial) -> bool:
        pairs = zip(self.limits, trial.slacks, strict=True)
        return any(limit.spare(slack).min() < -HAIR for limit, slack in pairs)

    def _try(self, decisions: Array, bounds: Bounds | None) -> Trial:
        trajectories = self.roll(decisions, bounds)
        slacks = [limit.slack(trajectories) for limit in self.limits]
        return Trial(decisions, trajectories, self.objective(trajectories), slacks)

    def _pick(self, trials: Trial) -> tuple[Trial, float]:
        """The trial with the least J + P + D, and its J + P."""
        is_sound = np.isfinite(trials.objective + trials.trajectories.states[:, -1].sum(axis=0))
        for limit, slack in zip(self.limits, trials.slacks, strict=True):
            # Not even a recovery breaks a bound on the input that is applied, if it has a choice.
            keeps = is_sound & (slack[:, :, 0].max(axis=1).min(axis=0) >= 0)
            if limit.asked.constraint.arguments == ("u",) and keeps.any():
                is_sound = keeps
        any_cost = np.ptp(trials.objective[is_sound]) if is_sound.any() else 0
        merits = trials.objective + self.program.penalty(trials.slacks, any_cost or 1.0)
        departures = self._metric @ (trials.trajectories.inputs[:, 0] - self._wish[:, None])
        totals = np.where(is_sound, merits + np.square(departures).sum(axis=0) / 2, np.inf)
        index = int(np.isclose(totals, totals.min(), SMALL**3, 0).argmax())  # a tie's first
        return trials.only(index), merits[index]

    def _linearise(self, nudged: Trial, knots: Array) -> tuple[Array, Array]:
        """Set up the program. Returns the steps, in nudges, and the first inputs for each y."""
        size, start = len(nudged.decisions) // 2, nudged.only(0)

        def slope(values: Array) -> Array:
            found = finite(values[..., 1 : size + 1] - values[..., size + 1 :]) / 2
            return found * (np.abs(values[..., :1]) != FAR)

        slopes = Trajectories(*map(slope, nudged.trajectories))
        hessian = self.objective.curvature(start.trajectories, slopes)
        hessian += (SMALL**2 * hessian.trace() or 1.0) * np.eye(size)
        # The root is triangular, so that the first r_u of y alone set the first input.
        root = np.linalg.inv(np.linalg.cholesky(hessian[::-1, ::-1])[::-1, ::-1]).T
        here, inputs = slope(nudged.objective) @ root, slopes.inputs @ root
        lowest, highest = np.array(self.bounds)[..., None] - start.trajectories.inputs[..., 0]
        bounds = np.fmin(lowest, 0), np.fmax(highest, 0)
        rows = [slope(each) @ root for each in nudged.slacks]
        self.program = Program(self.limits, start.slacks, rows, inputs, bounds, here, knots)
        return root, inputs[:, 0]

    def _solve(self, nudged: Trial, knots: Array) -> Array:
        """The program's step, in nudges; and from a start that is short, the least that mends it.

        A curved bound may spoil the longer step by more than a precise sensor's deviation.
        """
        (root, first), start, program = self._linearise(nudged, knots), nudged.only(0), self.program
        r_u, here, ones = len(first), program.here, np.ones(len(root))
        weight = _WISH if isinstance(self.objective, TotalCost) else 1.0
        wish = program.solve(0 * here, ones, is_eased=weight > 1)
        self._wish = start.trajectories.inputs[:, 0, 0] + first @ (wish - here)
        self._metric = np.sqrt(weight - 1) * np.linalg.pinv(first[:, :r_u])
        best, weights = wish, np.where(np.arange(len(root)) < r_u, weight, 1.0)
        if weight > 1 and not program.holds(wish):
            best = program.solve((1 - 1 / weights) * wish, weights)  # this is J + D
        mend = program.solve(here, ones) if self._is_short(start) else here
        return (np.array([best, mend]) - here) @ root.T


def _leaps(origins: Array, directions: Array, heights: Array) -> Array:
    """Each origin, with one input pushed one way: at stage 0, in an outer third, or throughout."""
    view = origins.shape[1]
    windows = np.arange(view) < np.array([[1], [(view + 2) // 3], [view]])
    windows = np.vstack([windows, windows[1, ::-1]])
    shapes = windows[:, None, :, None] * directions[:, None]
    pushes = np.multiply.outer(np.outer(heights, [1, -1]), shapes).reshape(-1, *origins.shape[1:])
    return (origins[:, None] + pushes).reshape(-1, *origins.shape[1:])
