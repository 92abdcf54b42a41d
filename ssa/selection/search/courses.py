"""A *course* is the closed loop from the mean, with some offsets and no noise. It is cheap.

Courses run over the *view*: the N stages, and as many more as the loop needs to settle.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssa._engine import Predictor
from ssa._engine.job import Batch, Job, constant
from ssa._engine.step import Parts, Recipe, Scalar, Stage
from ssa._support.checks import Array
from ssa.selection.search.policy import mean_of
from ssa.selection.situation import Situation

LONGEST_VIEW = 128  # stages over which the loop is watched to see it settle
_KICK = 4.0  # in scales: the nudge that it gets, large enough to leave a saturation
_SETTLED = 0.99  # the share of its squared response that a settled component has behind it
_IN_TIME = 0.75  # of the stages watched; a response that takes longer may never end
_USUAL_VIEW = 12  # for a loop in which nothing settles
_TINY, _CHAOS = 1e-9, 1e6  # a loop that magnifies so small an offset so much is chaotic
_CHAOTIC = 6, 0.5  # its view and discount: only the first stages of its course mean anything


def _step(
    compares: bool, stage: Stage, z: Parts, calm: Parts, offset: Array
) -> tuple[Parts, Scalar, list[Scalar]]:
    x, memory, _, change, _ = z
    u, next_memory = stage.controller(x + offset, memory)
    if compares:
        change = u - stage.controller(x, memory)[0]
    following = stage.dynamics(x, u, calm[0])
    cost: Any = [stage.cost(x, u)]
    return (following, next_memory, u, change, cost), 0.0, []


def _free(stage: Stage, z: Parts) -> Scalar:
    return 0.0


_RECIPES = {compares: Recipe(partial(_step, compares), _free) for compares in (False, True)}


class Courses(NamedTuple):
    """Each array has shape (components, stages, P), and but for `starts` is taken after a step."""

    starts: Array
    states: Array
    memories: Array
    inputs: Array
    changes: Array  # the input, less what the controller would give with no offset
    costs: Array

    def only(self, index: int) -> "Courses":
        return Courses(*[x[..., index : index + 1] for x in self])


def varies(situation: Situation) -> bool:
    """Whether some function of the model depends on the time."""
    return any(function.varies for function in situation.functions.values())


def before_each_step(starts: Array, after: Array) -> Array:
    """The values that each step starts from, given those that it ends with."""
    return np.concatenate([starts, after[:, :-1]], axis=1)


def roll(predictor: Predictor, situation: Situation, offsets: Array, compares: bool) -> Courses:
    """The courses of offsets of shape (P, stages, r_x). With `compares`, also their `changes`."""
    (P, stages, _), inputs = offsets.shape, situation.layout.inputs
    # The offsets take the place of samples. With only one, the kernel would be another.
    decision = np.ascontiguousarray((offsets if P > 1 else offsets[[0, 0]]).T)[:, None]
    mean = situation.belief.mean
    first = mean, situation.memory, np.zeros(inputs), np.zeros(inputs * compares), np.zeros(1)
    calm = (constant(mean_of(situation.model.noise)),)
    batch = Batch(tuple(map(constant, first)), calm, decision, (1, stages, max(P, 2)))
    job = Job(situation, _RECIPES[compares], batch, np.zeros(0, np.int64), record=True)
    parts = [x[:, 0, :, :P] for x in job.parts_of(predictor.run(job))]
    return Courses(mean[:, None, None].repeat(P, axis=2), *parts)


def own_course(predictor: Predictor, situation: Situation, view: int, compares: bool) -> Courses:
    """The course with no offsets, over as much of the view as the model can give."""
    N = situation.model.horizon
    try:
        course = roll(predictor, situation, np.zeros((1, view, situation.layout.states)), compares)
        for name, function in situation.functions.items():
            if function.varies and function.predicate:
                stage = view if function.arguments == ("x",) else view - 1
                ends = {"x": course.states[:, -1, 0], "u": course.inputs[:, -1, 0]}
                situation.call(name, stage, *[ends[each] for each in function.arguments])
        if view == N or np.isfinite(course.costs.sum() + course.states.sum()):
            return course
    except (ValueError, LookupError):  # a schedule or a forecast may end before the view does
        if view == N:
            raise
    return own_course(predictor, situation, (N + view) // 2, compares)


def view_for(
    roll: Callable[[Array], Courses], directions: Array, scale: Array, stages: int
) -> tuple[int, float]:
    """The stages until a nudge along these directions has died out, and a discount for the cost."""
    offsets = np.zeros((2 + 2 * len(directions), stages, len(scale)))
    offsets[1] = _TINY * directions.sum(axis=0)
    offsets[2:, 0] = _KICK * np.concatenate([directions, -directions])
    states = roll(offsets).states
    gaps = states[..., 1:] - states[..., :1]
    if (np.abs(gaps[..., 0]).max(axis=1) > _CHAOS * _TINY * scale)[scale > 0].any():
        return _CHAOTIC
    response = np.square(gaps[..., 1:]).sum(axis=2).cumsum(axis=1)
    times = (response < _SETTLED * response[:, -1:]).sum(axis=1) + 1
    settles = (response[:, -1] > 0) & (times <= _IN_TIME * stages)
    return int(times[settles].max()) if settles.any() else _USUAL_VIEW, 1.0
