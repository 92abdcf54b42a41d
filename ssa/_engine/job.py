"""What goes into an engine, and what comes out."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssa._engine.step import Recipe, TracedRecipe, traced
from ssa._engine.tracing.program import Program
from ssa._support.checks import Array

# Costs this close, relatively, are a tie. The first decision wins it, whatever the rounding.
TIE = 1e-11


class Batch(NamedTuple):
    """The arguments of a step function, for C decisions, N stages and M samples.

    Each array has shape (components, C, N, M). An axis that it does not depend on has length 1,
    and so the engines know what they need to compute only once.
    """

    start: tuple[Array, ...]  # the parts of z at stage 0
    noise: tuple[Array, ...]  # the parts of the noise, and whatever else is given for a stage
    decision: Array
    shape: tuple[int, int, int]  # C, N, M

    @property
    def parts(self) -> tuple[Array, ...]:
        return (*self.start, *self.noise, self.decision)

    def roll_out(self, recipe: Recipe, stages: Sequence[Any], c: int, j: int) -> list[Any]:
        """Decision c on sample j, in plain Python: what each step returns, then the last cost."""

        def at(parts: Sequence[Array], k: int) -> list[Array]:
            return [part[:, *map(operator.mod, (c, k, j), part.shape[1:])] for part in parts]

        z, steps = at(self.start, 0), []
        for k, stage in enumerate(stages[:-1]):
            *noise, decision = at((*self.noise, self.decision), k)
            steps.append(recipe.step(stage, z, noise, decision))
            z = list(steps[-1][0])
        return [*steps, recipe.finish(stages[-1], z)]


#: A part with no components.
NOTHING = np.zeros((0, 1, 1, 1))


def constant(vector: Array) -> Array:
    """A part that is the same for every decision, stage and sample."""
    return vector[:, None, None, None]


class Tally(NamedTuple):
    """Each decision's result. One that diverged or was dropped has infinite cost.

    The last three arrays have no samples unless the job asks for them.
    """

    cost: Array  # (C,): the mean over the samples
    excess: Array  # (C,): the most by which a count is above what is allowed; 0 if none is
    counts: Array  # (C, K, N): the samples that break each constraint in each step
    sample_costs: Array  # (C, M)
    broken: Array  # (C, K, N, M)
    paths: Array  # (C, components of z, N, M): z after each step

    @classmethod
    def joined(cls, tallies: Sequence["Tally"]) -> "Tally":
        """The decisions of all."""
        return cls(*map(np.concatenate, zip(*tallies, strict=True)))

    def discard(self, rows: Array | int, samples: int) -> None:
        self.cost[rows], self.excess[rows], self.counts[rows] = np.inf, samples + 1, samples

    def best(self) -> int:
        """The cheapest of the decisions with the least excess."""
        least = self.excess.item(self.excess.argmin())
        return first_cheapest(np.where(self.excess == least, self.cost, np.inf))


def first_cheapest(costs: Array) -> int:
    lowest = costs.item(costs.argmin())
    return int((costs <= lowest + TIE * abs(lowest)).argmax())


class Traces(NamedTuple):
    """A recipe with the traces of the functions that it calls. It lasts until one is edited."""

    recipe: TracedRecipe
    horizon: int
    # Each function's name and traces: one for all stages, or one for each. None marks a black box.
    programs: tuple[tuple[str, tuple[Program | None, ...]], ...]


@dataclass(eq=False)
class Job:
    """A prediction to make, for a batch of decisions and samples."""

    situation: Any  # a `BoundModel`, which a selector may have given more to know
    recipe: Recipe
    batch: Batch
    allowed: Array  # (K,) int64: how many samples may break each constraint in one step
    # Whether a decision may be dropped once it cannot be `Tally.best`. The recipe's cost must then
    # be the sum of the problem's own.
    prune: bool = False
    by_sample: bool = False  # whether to fill in `Tally.sample_costs` and `Tally.broken`
    record: bool = False  # whether to fill in `Tally.paths`

    def __post_init__(self) -> None:
        batch = self.batch
        sizes = tuple(map(len, batch.parts))
        self.traced = traced(self.recipe, self.situation.layout, sizes, len(batch.start))

    @property
    def traces(self) -> Traces:
        """Made when first asked for, since the plain engine needs none."""
        return self.situation.traces(self.traced, self.batch.shape[1])

    @property
    def black_boxes(self) -> list[str]:
        return [name for name, programs in self.traces.programs if None in programs]

    @property
    def operations(self) -> int:
        """Roughly, in one step of one sample."""
        return _operations(self.traces)

    def empty_tally(self) -> Tally:
        (C, N, M), K = self.batch.shape, len(self.allowed)
        return Tally(
            cost=np.zeros(C),
            excess=np.zeros(C, np.int32),
            counts=np.zeros((C, K, N), np.int32),
            sample_costs=np.zeros((C, M * self.by_sample)),
            broken=np.zeros((C, K, N, M * self.by_sample), bool),
            paths=np.full((C, self.traced.finish.structure.inputs, N, M * self.record), np.nan),
        )

    def parts_of(self, tally: Tally) -> list[Array]:
        """The paths that this job recorded, one for each part of z: (size, C, N, M)."""
        paths = tally.paths.swapaxes(0, 1)
        ends = accumulate(map(len, self.batch.start), initial=0)
        return [paths[start:end] for start, end in pairwise(ends)]


#: ``run(job)`` rolls out every decision on every sample. It gives the answer of `plain.run`, but
#: for the last bits.
Engine: TypeAlias = Callable[[Job], Tally]


@lru_cache(maxsize=64)
def stages_of_calls(recipe: TracedRecipe, N: int) -> dict[str, range]:
    """The functions that a recipe calls, and the stages at which it does."""
    used: dict[str, list[int]] = {}
    for program, ends in ((recipe.step, (0, N - 1)), (recipe.finish, (N,))):
        for call in program.structure.calls:
            used.setdefault(call.name, []).extend(end + call.ahead for end in ends)
    return {name: range(min(stages), max(stages) + 1) for name, stages in used.items()}


@lru_cache(maxsize=64)
def _operations(traces: Traces) -> int:
    step = traces.recipe.step.structure
    lengths = {name: len(first.structure.nodes) for name, (first, *_) in traces.programs if first}
    return len(step.nodes) + sum(lengths.get(call.name, 0) for call in step.calls)
