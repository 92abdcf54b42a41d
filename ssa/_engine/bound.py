"""The user's functions as the engines call them: bound once, and then given each step's time."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np

from ssa._engine.job import Traces, stages_of_calls
from ssa._engine.step import Layout, Stage, TracedRecipe
from ssa._engine.tracing.function import ModelFunction
from ssa._engine.tracing.program import Program
from ssa._support import checks
from ssa._support.calls import Context, context
from ssa._support.checks import Array

#: For each recipe's module: the traces that were audited, and the selections since.
Audits = dict[str, tuple[object, int]]


class Binding:
    """What stays the same from one selection to the next: the functions, and all their sizes."""

    def __init__(
        self, functions: dict[str, ModelFunction], layout: Layout, noises: int, audits: Audits
    ) -> None:
        self.functions, self.layout = functions, layout
        lengths = {"x": layout.states, "u": layout.inputs, "memory": layout.memory, "w": noises}
        self.argument_sizes = {
            name: tuple(lengths[argument] for argument in function.arguments)
            for name, function in functions.items()
        }
        self.output_sizes = {name: layout.outputs_of(name) for name in functions}
        self.audits = audits


class BoundModel(ABC):
    """A binding during one selection. Stage k of a prediction is step ``time + k`` of the loop.

    It looks for edits to each function once, however many predictions the selection makes.
    """

    def __init__(self, binding: Binding, time: int, params: Any) -> None:
        self.binding, self.functions, self.layout = binding, binding.functions, binding.layout
        self.time, self.params = time, params
        self._programs: dict[str | tuple[str, int], Program | None] = {}
        self._traces: dict[tuple[TracedRecipe, int], Traces] = {}

    @abstractmethod
    def probes(self, name: str) -> list[Array]:
        """A few likely arguments for the function, one trial in each column."""

    def now(self, stage: int) -> Context:
        return context(self.time, self.params, stage)

    def stage(self, k: int) -> Stage:
        """Stage k, with plain calls to the user's functions."""
        return Stage(self.layout, lambda name, ahead, *values: self.call(name, k + ahead, *values))

    def call(self, name: str, stage: int, *arguments: Array) -> Array:
        """The plain answer for one state. A function is never shown one that has diverged."""
        function, size = self.functions[name], self.binding.output_sizes[name]
        if all(map(checks.all_finite, arguments)):
            return function(*arguments, now=self.now(stage), size=size)
        return np.full(size, False if function.predicate else np.nan)

    def batch(self, name: str, stage: int, *arguments: Array) -> Array:
        """The answers for many states. Components run along the first axis, in and out."""
        program, plain = self.program(name, stage), partial(self.call, name, stage)
        return self.functions[name].apply(program, arguments, self.now(stage), None, plain)

    def program(self, name: str, stage: int) -> Program | None:
        """The function's trace, or None if it is a black box."""
        function = self.functions[name]
        if function.obstacle:
            return None
        key = (name, stage) if function.traced_by_stage else name
        if key not in self._programs:
            sizes, size = self.binding.argument_sizes[name], self.binding.output_sizes[name]
            program = function.program(sizes, self.now(stage), size, partial(self.probes, name))
            # Whether a trace holds for one stage only is known once it is made.
            key = (name, stage) if function.traced_by_stage else name
            self._programs[key] = program
        return self._programs[key]

    def programs(self, name: str, stages: range) -> tuple[Program | None, ...]:
        """One trace for all these stages, or else one for each."""
        first = self.program(name, stages.start)
        if self.functions[name].traced_by_stage:
            return tuple([self.program(name, stage) for stage in stages])
        return (first,)

    def traces(self, recipe: TracedRecipe, N: int) -> Traces:
        """Those of all the functions that the recipe calls in N stages."""
        if (recipe, N) not in self._traces:
            calls = stages_of_calls(recipe, N).items()
            programs = tuple([(name, self.programs(name, stages)) for name, stages in calls])
            self._traces[recipe, N] = Traces(recipe, N, programs)
        return self._traces[recipe, N]

    def distrust(self, name: str, obstacle: str) -> None:
        """Make the function a black box from now on."""
        self.functions[name].obstacle = obstacle
        self._traces.clear()
