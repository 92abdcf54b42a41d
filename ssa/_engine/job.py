"""One piece of work for an engine, and the contract that every engine keeps."""

from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any, Protocol, TypeAlias

from tqdm import tqdm as Progress

from ssa._engine.batch import Batch, Tally
from ssa._engine.step import Layout, Recipe, Stage
from ssa._engine.tracing.outline import Call, Outline, Recorder
from ssa._engine.tracing.program import Program
from ssa._support.checks import Array


@dataclass(frozen=True, eq=False)
class Outlines:
    """A recipe, traced for one layout of the problem."""

    step: Outline  # from the components of z, noise and decision, to (z, cost, broken)
    finish: Outline  # from the components of z, to (cost,)
    sizes: tuple[int, ...]  # of the parts of the batch
    parts_of_z: int


#: Each function's name and traces: one for all stages, or one for each. None marks a black box.
Programs: TypeAlias = tuple[tuple[str, tuple[Program | None, ...]], ...]


class Traces:
    """A recipe with the traces of the functions that it calls. It lasts until one is edited."""

    def __init__(self, outlines: Outlines, programs: Programs, horizon: int) -> None:
        self.outlines, self.programs = outlines, programs
        self.horizon, self.stages = horizon, _stages(outlines, horizon)
        self.black_boxes = [name for name, each in programs if None in each]
        #: What the functions compute, whatever their constants.
        self.structures = [each and each.structure for _, group in programs for each in group]
        #: For each function, the structures that it has at some stage.
        self.variants = {
            name: tuple(sorted({each.structure for each in group if each}, key=repr))
            for name, group in programs
        }
        lengths = {name: len(each[0].structure.nodes) if each[0] else 0 for name, each in programs}
        in_calls = sum(lengths[call.name] for call in outlines.step.calls)
        #: Roughly, in one step of one sample.
        self.operations = len(outlines.step.nodes) + in_calls


_traces = lru_cache(maxsize=64)(Traces)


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
    record: bool = False  # whether to fill in `Tally.paths`

    def __post_init__(self) -> None:
        batch = self.batch
        sizes = tuple(map(len, batch.parts))
        self.outlines = _outlines(self.recipe, self.situation.layout, sizes, len(batch.start))
        self.stages = _stages(self.outlines, batch.shape[1])
        self._traces: Traces | None = None

    @property
    def traces(self) -> Traces:
        """Made when first asked for, since the plain engine needs none."""
        if self._traces is None:
            programs_of = self.situation.programs
            programs = tuple([(name, programs_of(name, at)) for name, at in self.stages.items()])
            self._traces = _traces(self.outlines, programs, self.batch.shape[1])
        return self._traces

    def parts_of(self, tally: Tally) -> list[Array]:
        """The paths that this job recorded, one for each part of z: (size, C, N, M)."""
        assert tally.paths is not None
        ends = list(accumulate(map(len, self.batch.start), initial=0))
        return [tally.paths[start:end] for start, end in pairwise(ends)]

    def empty_tally(self) -> Tally:
        return Tally.empty(self.batch, len(self.allowed), self.record)


class Engine(Protocol):
    """A module that does jobs. It gives the answer of `plain`, but for the last bits."""

    def run(self, job: Job, progress: Progress) -> Tally:
        """Roll out every decision on every sample, and advance `progress` once for each."""


@lru_cache(maxsize=64)
def _outlines(recipe: Recipe, layout: Layout, sizes: tuple[int, ...], parts_of_z: int) -> Outlines:
    def call(recorder: Recorder, name: str, ahead: int, *arguments: Array) -> Array:
        label = Call(name, ahead, tuple(map(len, arguments)))
        is_constraint = name in dict(layout.constraints)
        return recorder.call(label, arguments, layout.outputs_of(name), is_constraint)

    recorder = Recorder(sizes)
    *parts, decision = recorder.arguments
    stage = Stage(layout, partial(call, recorder))
    z, cost, broken = recipe.step(stage, parts[:parts_of_z], parts[parts_of_z:], decision)
    step = recorder.outline([component for part in z for component in part], [cost], broken)

    recorder = Recorder(sizes[:parts_of_z])
    stage = Stage(layout, partial(call, recorder))
    finish = recorder.outline([recipe.finish(stage, recorder.arguments)])
    return Outlines(step, finish, sizes, parts_of_z)


@lru_cache(maxsize=64)
def _stages(outlines: Outlines, N: int) -> dict[str, range]:
    """The functions that a recipe calls, and the stages at which it does."""
    used: dict[str, list[int]] = {}
    for outline, ends in ((outlines.step, (0, N - 1)), (outlines.finish, (N,))):
        for call in outline.calls:
            used.setdefault(call.name, []).extend(end + call.ahead for end in ends)
    return {name: range(min(stages), max(stages) + 1) for name, stages in used.items()}
