"""The objective J over the view, and a Gauss-Newton model of its curvature."""

from functools import partial

import numpy as np

from ssa._support.checks import Array
from ssa.selection.search.nominal import Trajectories
from ssa.selection.search.regulator import Regulator, curvature
from ssa.selection.situation import Situation

_LATER = 0.3  # the weight of a change after the first stage, which may never have to be applied
_NEGLIGIBLE = 0.002  # a gain of this share of what a trajectory costs above its cheapest stage


class Nearest:
    """The squared change of the inputs, each in a unit of its own."""

    def __init__(self, units: Array, view: int) -> None:
        stages = np.where(np.arange(view) == 0, 1.0, _LATER)
        self._weights = (np.sqrt(stages) / units[:, None])[..., None]

    def __call__(self, trajectories: Trajectories) -> Array:
        return np.square(trajectories.changes * self._weights).sum(axis=(0, 1))

    def negligible(self, trajectory: Trajectories) -> float:
        return 0.0

    def curvature(self, trajectory: Trajectories, slopes: Trajectories) -> Array:
        rows = (slopes.changes * self._weights).reshape(-1, slopes.changes.shape[2])
        return 2 * rows.T @ rows


class TotalCost:
    """The stage costs over the view; or, if it `ends`, those up to N and the terminal cost."""

    def __init__(self, situation: Situation, regulator: Regulator, ends: bool) -> None:
        self._regulator, self._stages = regulator, situation.model.horizon if ends else None
        self._terminal = partial(situation.batch, "terminal_cost", situation.model.horizon)

    def __call__(self, trajectories: Trajectories) -> Array:
        total = trajectories.costs[0, : self._stages].sum(axis=0)
        # An input that the cost barely weighs would chatter, so its swings cost a little.
        swings = np.square(trajectories.inputs - trajectories.inputs[:, -1:]).sum(axis=1)
        total += self._regulator.damping.diagonal()[-len(swings) :] @ swings / 2
        if self._stages:
            total += self._terminal(trajectories.states[:, self._stages - 1])[0]
        return total

    def negligible(self, trajectory: Trajectories) -> float:
        return _NEGLIGIBLE * (trajectory.costs - trajectory.costs.min()).sum()

    def curvature(self, trajectory: Trajectories, slopes: Trajectories) -> Array:
        regulator, N = self._regulator, self._stages
        moves = np.concatenate([slopes.before, slopes.inputs])
        # Also past a terminal cost: if later inputs seemed free, a shortfall would have no price.
        running = _along(regulator.hessian + regulator.damping, moves)
        if N is None:
            return running
        terminal, _ = curvature(self._terminal, trajectory.states[:, N - 1], regulator.scale)
        return running + _along(terminal, slopes.states[:, N - 1])


def _along(hessian: Array, moves: Array) -> Array:
    """The sum over the stages of S' H S, where `moves` holds each stage's slopes S."""
    variables = moves.shape[-1]
    bent = hessian @ moves.reshape(len(moves), -1)
    return moves.reshape(-1, variables).T @ bent.reshape(-1, variables)


def ends_at_horizon(situation: Situation) -> bool:
    """Whether there is a terminal cost that is more than just another stage's."""
    if not situation.layout.has_terminal_cost:
        return False
    (states,), N = situation.probes("terminal_cost"), situation.model.horizon
    usual = situation.batch("stage_cost", N - 1, states, np.zeros((situation.layout.inputs, 1)))[0]
    last = situation.batch("terminal_cost", N, states)[0]
    # Only differences count, since the level of a cost means nothing.
    return not (usual.any() and np.allclose(last - last[0], usual - usual[0], 1e-4, 0))
