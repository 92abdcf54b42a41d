"""Write a recipe's program out as statements, with each call replaced by its function's own."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ssa._engine.job import Traces, stages_of_calls
from ssa._engine.tracing.program import TEMPLATES, TRUTHS, Call, Program, Structure
from ssa._support.checks import Array


class Slot(NamedTuple):
    """A function as it is at some stages. It may have another structure at the others."""

    name: str
    ahead: int
    structure: Structure
    column: int  # of its numbers: whether it applies, the start of its table, and its constants


@lru_cache(maxsize=16)
def slots_of(traces: Traces) -> tuple[tuple[Slot, ...], Array, Array]:
    """The slots, their numbers and their tables. A kernel reads those, so they may change.

    The numbers have a row for each stage, or one row for all.
    """
    programs, stages = dict(traces.programs), stages_of_calls(traces.recipe, traces.horizon)
    every: list[Any] = [each for group in programs.values() for each in group]
    table_starts = dict(zip(every, np.cumsum([0] + [len(x.table) for x in every]), strict=False))
    rows = np.arange(traces.horizon + 1 if len(every) > len(programs) else 1)
    calls = {call[:2] for program in traces.recipe for call in program.structure.calls}
    slots, blocks, column = [], [], 0
    for name, ahead in sorted(calls):
        group: Any = programs[name]
        at_stage = [group[i] for i in np.clip(rows + ahead - stages[name].start, 0, len(group) - 1)]
        for structure, stand_in in {each.structure: each for each in group}.items():
            slots.append(Slot(name, ahead, structure, column))
            used = [each if each.structure == structure else stand_in for each in at_stage]
            pairs = zip(used, at_stage, strict=True)
            blocks.append([[own is due, table_starts[own], *own.constants] for own, due in pairs])
            column += 2 + structure.constants
    return tuple(slots), np.hstack(blocks, dtype=float), np.concatenate([x.table for x in every])


@dataclass(frozen=True, eq=False)
class Value:
    """The statement ``name = expression``."""

    name: str
    expression: str
    operands: tuple["Value", ...]
    varies: bool  # from sample to sample
    is_truth: bool
    look_ups: int  # in a table, one after another, on the way to this value

    @property
    def is_first_look_up(self) -> bool:
        return self.look_ups == 1 and not any(each.look_ups for each in self.operands)


class Statements:
    """Collects values, in an order in which they can be computed."""

    def __init__(self, prefix: str, slots: tuple[Slot, ...]) -> None:
        self._prefix, self._slots = prefix, slots
        self._values: dict[str, Value] = {}

    def let(
        self, template: str, *operands: Value, varies: bool = False, is_truth: bool = False
    ) -> Value:
        expression = template.format(*(each.name for each in operands))
        look_ups = max([each.look_ups for each in operands], default=0)
        value = Value(
            name=f"{self._prefix}{len(self._values)}",
            expression=expression,
            operands=operands,
            varies=varies or any(each.varies for each in operands),
            is_truth=is_truth,
            look_ups=look_ups + template.startswith("table"),
        )
        return self._values.setdefault(expression, value)

    def of(self, program: Program, inputs: list[Value]) -> list[Value]:
        """The outputs of a recipe's step or finish."""
        constants = [self.let(f"np.float64({_literal(c)})") for c in program.constants.tolist()]
        return program.structure.walk(partial(self._apply, None), inputs, constants)

    def needed_for(self, wanted: Iterable[Value], known: Container[Value]) -> list[Value]:
        """These values and all that they rest on, as far back as those that are `known`."""
        needed = set(wanted)
        for value in reversed(self._values.values()):
            if value in needed and value not in known:
                needed.update(value.operands)
        return [value for value in self._values.values() if value in needed]

    def _apply(self, table_start: Any, operation: str | Call, *operands: Any) -> Any:
        if isinstance(operation, Call):
            return self._call(operation, operands)
        if operation == "take":
            index, offset = operands
            return self.let(f"table[np.uint64({{}} + int({{}}) + {offset})]", table_start, index)
        is_truth = operands[1].is_truth if operation == "where" else operation in TRUTHS
        return self.let(TEMPLATES[operation], *operands, is_truth=is_truth)

    def _call(self, call: Call, operands: tuple[Value, ...]) -> list[Value]:
        time = self.let(f"np.float64(time + k + {call.ahead})")
        row = self.let("numbers[min(k, len(numbers) - 1)]")
        outputs: list[Value] = []
        for name, ahead, structure, column in self._slots:
            if (name, ahead) == (call.name, call.ahead):
                columns = range(column, column + 2 + structure.constants)
                applies, start, *constants = [self.let(f"{{}}[{i}]", row) for i in columns]
                apply = partial(self._apply, self.let("int({})", start))
                own = structure.walk(apply, [*operands, time], constants)
                choose = partial(apply, "where", apply("truth", applies))
                outputs = list(map(choose, own, outputs)) if outputs else own
        return outputs


def _literal(number: float) -> str:
    return repr(number).replace("inf", "np.inf").replace("nan", "np.nan")
