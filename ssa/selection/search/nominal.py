"""Nominal trajectories: the loop from the belief's mean, with no noise. Each costs one sample.

They run over the *view*, which is the N stages and as many more as the cost needs. A *decision*
holds, for each stage, an offset of the told state and then a feedforward input. Where the offset
is NaN the controller is left out, and the input is ``feedforward + gain @ x``.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ssa._engine import Predictor
from ssa._engine.job import Batch, Job, constant
from ssa._engine.step import Parts, Recipe, Scalar, Stage
from ssa._support.checks import Array
from ssa.selection.search.policy import mean_of
from ssa.selection.situation import Situation

Bounds = tuple[Array, Array]  # the lowest and the highest of each input


def _step(
    compares: bool, stage: Stage, z: Parts, given: Parts, decision: Array
) -> tuple[Parts, Scalar, list[Scalar]]:
    (x, memory, _, change, _), (calm, gain, lowest, highest) = z, given
    offset, feedforward = decision[: len(x)], decision[len(x) :]
    planned = np.clip(feedforward + gain.reshape(-1, len(x)) @ x, lowest, highest)
    told, next_memory = stage.controller(x + offset, memory)
    is_told = offset[0] == offset[0]
    u = np.where(is_told, told, planned)
    if compares:
        change = u - stage.controller(x, memory)[0]
    if len(memory):
        memory = np.where(is_told, next_memory, memory)
    cost: Any = [stage.cost(x, u)]
    return (stage.dynamics(x, u, calm), memory, u, change, cost), 0.0, []


@cache
def _recipe(compares: bool) -> Recipe:
    return Recipe(partial(_step, compares), lambda stage, z: 0.0)


class Trajectories(NamedTuple):
    """Each array has shape (components, view, P)."""

    before: Array  # the state that a stage starts from
    states: Array  # and that which it ends in
    inputs: Array
    changes: Array  # the input, less what the controller would give with no offset
    costs: Array

    def only(self, index: int) -> "Trajectories":
        return Trajectories(*[x[..., index : index + 1] for x in self])


class Plan(NamedTuple):
    """One trajectory, and the offsets that should give it. Each has shape (view, components)."""

    states: Array
    inputs: Array
    offsets: Array

    @classmethod
    def along(cls, trajectory: Trajectories, offsets: Array) -> "Plan":
        return cls(trajectory.before[..., 0].T, trajectory.inputs[..., 0].T, offsets)

    def decision(self, gains: Array, tells: bool) -> Array:
        """To tell the controller the offsets; or else to track the trajectory with these gains."""
        feedforward = self.inputs - np.vecdot(gains, self.states[:, None])
        return np.concatenate([self.offsets * (1 if tells else np.nan), feedforward], axis=1)


class Nominal(NamedTuple):
    """Rolls out decisions. It finds their `changes` only if it `compares`."""

    predictor: Predictor
    situation: Situation
    compares: bool

    def roll(self, gains: Array, decisions: Array, bounds: Bounds | None = None) -> Trajectories:
        """For two or more decisions, shape (P, view, r_x + r_u). Planned inputs keep `bounds`."""
        situation, (P, view, _), blank = self.situation, decisions.shape, np.zeros(gains.shape[1])
        mean, change = situation.belief.mean, blank[: len(blank) * self.compares]
        start = tuple(map(constant, (mean, situation.memory, blank, change, np.zeros(1))))
        calm, gain = mean_of(situation.model.noise), gains.reshape(view, -1).T[:, None, :, None]
        given = constant(calm), gain, *map(constant, bounds or (blank - np.inf, blank + np.inf))
        # The decisions take the place of samples, which an engine runs side by side.
        batch = Batch(start, given, decisions.T[:, None], (1, view, P))
        job = Job(situation, _recipe(self.compares), batch, np.zeros(0, np.int64), record=True)
        states, _, *others = (x[:, 0] for x in job.parts_of(self.predictor.run(job)))
        before = np.concatenate([mean[:, None, None].repeat(P, axis=2), states[:, :-1]], axis=1)
        return Trajectories(before, states, *others)

    def within_data(self, view: int) -> int:
        """As much of the view as the model can give: a schedule or a forecast may end before it."""
        situation, N = self.situation, self.situation.model.horizon
        n, m = situation.layout.states, situation.layout.inputs
        try:
            own = self.roll(np.zeros((view, m, n)), np.zeros((2, view, n + m)))
            ends = {"x": own.states[:, -1, 0], "u": own.inputs[:, -1, 0]}
            for name, function in situation.functions.items():
                if function.varies and function.predicate:
                    stage = view if function.arguments == ("x",) else view - 1
                    situation.call(name, stage, *[ends[each] for each in function.arguments])
            if view == N or np.isfinite(own.costs.sum() + own.states.sum()):
                return view
        except (ValueError, LookupError):
            if view == N:
                raise
        return self.within_data((N + view) // 2)


def varies(situation: Situation) -> bool:
    """Whether some function of the model depends on the time."""
    return any(function.varies for function in situation.functions.values())


def finite(values: Array) -> Array:
    """What has diverged counts for nothing. So does a number whose products would overflow."""
    return np.where(np.abs(values) < 1e75, values, 0.0)
