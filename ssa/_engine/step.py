"""How a prediction is written: as one step, for one decision and one sample, in plain Python."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssa._engine.tracing.arrays import SymbolArray, cells_of
from ssa._engine.tracing.program import Call, Program
from ssa._engine.tracing.symbols import Flag, Symbol
from ssa._engine.tracing.tape import Tape
from ssa._support.calls import components
from ssa._support.checks import Array

#: A number or a truth value. While a step is traced, it is a symbol that stands for one.
Scalar: TypeAlias = Any
Parts: TypeAlias = Sequence[Array]


class Layout(NamedTuple):
    """All that a step function may know of a problem before it sees any number."""

    states: int
    inputs: int
    memory: int
    readings: int
    constraints: tuple[tuple[str, tuple[str, ...]], ...]  # each one's name and arguments
    has_terminal_cost: bool
    sensor_sees_input: bool

    def outputs_of(self, name: str) -> int:
        controller = self.inputs + self.memory
        sizes = {"dynamics": self.states, "controller": controller, "measurement": self.readings}
        return sizes.get(name, 1)


class Stage:
    """The user's functions, as a step sees them. They are given the time; the step need not be.

    ``call(name, ahead, *arguments)`` runs the function of that name, `ahead` steps after this one.
    """

    def __init__(self, layout: Layout, call: Callable[..., Array]) -> None:
        self.layout, self._call = layout, call

    def dynamics(self, x: Array, u: Array, w: Array) -> Array:
        return self._call("dynamics", 0, x, u, w)

    def controller(self, x: Array, memory: Array) -> tuple[Array, Array]:
        """The input and the next memory, which is empty if the controller has none."""
        answer = self._call("controller", 0, *((x, memory) if len(memory) else (x,)))
        return answer[: self.layout.inputs], answer[self.layout.inputs :]

    def cost(self, x: Array, u: Array) -> Scalar:
        return self._call("stage_cost", 0, x, u)[0]

    def terminal_cost(self, x: Array) -> Scalar:
        return self._call("terminal_cost", 0, x)[0]

    def broken(self, x: Array, u: Array, following: Array) -> list[Scalar]:
        """For each constraint, whether it is broken by the input `u` at `x`, or by what follows."""
        calls = {("x",): (1, following), ("u",): (0, u), ("x", "u"): (0, x, u)}
        constraints = self.layout.constraints
        return [~self._call(name, *calls[arguments])[0] for name, arguments in constraints]

    def measurement(self, u: Array, following: Array) -> Array:
        """The reading, without its noise, of the state that follows this input."""
        arguments = (following, u) if self.layout.sensor_sees_input else (following,)
        return self._call("measurement", 1, *arguments)


class Recipe(NamedTuple):
    """``step(stage, z, noise, decision) -> z, cost, broken`` runs N times, then `finish` once.

    `z` and `noise` are tuples of vectors, and ``finish(stage, z)`` is the cost at stage N. Both
    functions may compute, compare and use `where`, but may branch only on `stage.layout`.
    A decision with a cost that is not finite, in any sample, is discarded.
    """

    step: Callable[[Stage, Parts, Parts, Array], tuple[Parts, Scalar, Sequence[Scalar]]]
    finish: Callable[[Stage, Parts], Scalar]


def nan_unless_finite(*vectors: Iterable[Scalar]) -> Scalar:
    """Zero, or NaN. Added to a cost, it discards a decision that makes these diverge."""
    first, *others = (component for vector in vectors for component in vector)
    return 0.0 * sum(others, first)


class TracedRecipe(NamedTuple):
    """Its calls to the user's functions are left open, for each engine to fill in its own way."""

    step: Program  # from the components of z, noise and decision, to those of z, cost and broken
    finish: Program  # from the components of z to the cost


@lru_cache(maxsize=64)
def traced(recipe: Recipe, layout: Layout, sizes: tuple[int, ...], parts_of_z: int) -> TracedRecipe:
    """The recipe for a batch whose parts have these sizes."""

    def step(stage: Stage, parts: Parts) -> Any:
        return recipe.step(stage, parts[:parts_of_z], parts[parts_of_z:-1], parts[-1])

    return TracedRecipe(
        _trace(step, layout, sizes), _trace(recipe.finish, layout, sizes[:parts_of_z])
    )


def _trace(function: Callable[..., Any], layout: Layout, sizes: Sequence[int]) -> Program:
    tape = Tape(sum(sizes), simplify=False)

    def call(name: str, ahead: int, *arguments: Array) -> Array:
        operands = [tape.ref(x) for argument in arguments for x in argument]
        answer = tape.node(Call(name, ahead, tuple(map(len, arguments))), *operands)
        kind: Any = Flag if name in dict(layout.constraints) else Symbol
        return _vector([kind(tape, tape.node(i, answer)) for i in range(layout.outputs_of(name))])

    symbols = (Symbol(tape, ref) for ref in range(sum(sizes)))
    parts = [_vector(list(islice(symbols, size))) for size in sizes]
    outputs = components(cells_of(function(Stage(layout, call), parts)))
    if tape.forks:
        raise TypeError("a step must not branch on a number; use tracing.symbols.where")
    return tape.program([tape.ref(each) for each in outputs])


def _vector(symbols: Sequence[Symbol]) -> Any:
    kinds = symbols[0].kinds if symbols else (np.float64,)
    return SymbolArray(np.fromiter(symbols, object, len(symbols)), kinds)
