"""Print traced functions, and a prediction made of them, as JavaScript with Python's meaning.

The printed code holds only numbers and names of our own. `np` is in `static/arithmetic.js`.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ssa._engine.for_book import TEMPLATES, Call, Job, Program
from ssa._support.checks import Array
from ssa.selection.situation import Situation

_AS_IN_PYTHON = (
    "add subtract multiply divide negative unsigned truth "
    "less less_equal greater greater_equal equal not_equal"
).split()
_IN_MATH = (
    "sin cos tan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt cbrt floor ceil trunc"
).split()

OPERATIONS = {
    **{name: TEMPLATES[name] for name in _AS_IN_PYTHON},
    **{name: f"Math.{name}({{}})" for name in _IN_MATH},
    **{f"arc{name}": f"Math.a{name}({{}})" for name in "sin cos tan sinh cosh tanh".split()},
    "arctan2": "Math.atan2({}, {})",
    "hypot": "Math.hypot({}, {})",
    "absolute": "Math.abs({})",
    "minimum": "Math.min({}, {})",
    "maximum": "Math.max({}, {})",
    "sign": "Math.sign({}) + 0",
    "fmod": "{} % {}",
    "and": "{} && {}",
    "or": "{} || {}",
    "xor": "{} != {}",
    "not": "!{}",
    "real": "{} ? 1 : 0",
    "where": "{} ? {} : {}",
    # JavaScript has none of these, or gives them another meaning.
    "rint": "np.rint({})",
    "power": "np.power({}, {})",
    "remainder": "np.remainder({}, {})",
    "floor_divide": "np.floorDivide({}, {})",
    "copysign": "np.copysign({}, {})",
    "logaddexp": "np.logaddexp({}, {})",
}


def traced(situation: Situation, name: str) -> Program:
    """The one program that stands for this function at every step."""
    program, function = situation.program(name, 0), situation.functions[name]
    if program is None:
        raise ValueError(
            f"{name} cannot run in a browser, because {function.obstacle}. A live figure needs "
            "functions that can be traced: see 'Writing a model' in the book"
        )
    if function.traced_by_stage:
        raise ValueError(
            f"{name} cannot run in a browser, because it is another function at each step. "
            "A live figure allows the time only in arithmetic and in comparisons"
        )
    return program


class Printer:
    """Collects the methods of one JavaScript object. `source` is the expression that makes it."""

    def __init__(self) -> None:
        self._methods: list[str] = []
        self._tables: dict[str, str] = {}
        self._count = 0

    @property
    def source(self) -> str:
        tables = [f"const {name} = {values};" for values, name in self._tables.items()]
        return "\n".join(["(() => {", *tables, "return {", *self._methods, "};", "})()"])

    def function(self, name: str, program: Program, sizes: Sequence[int]) -> None:
        """Add ``name(...vectors, time)``, which returns an array."""
        vectors = [f"a{i}" for i in range(len(sizes))]
        inputs = [f"{a}[{i}]" for a, size in zip(vectors, sizes, strict=True) for i in range(size)]
        lines: list[str] = []
        outputs = self._program(program, [*inputs, "time"], lines)
        self._method(name, [*vectors, "time"], [*lines, f"return [{', '.join(outputs)}];"])

    def prediction(self, job: Job, origins: Sequence[str]) -> None:
        """Add `predict`: one sample of one candidate, over the whole horizon. It returns the cost.

        Each part of the job's batch comes from the "candidate" or from the "draws", which are
        read in order, or else is "fixed" at its value in the job. A broken constraint adds 1 to
        `counts`. `shift` moves the state constraints. At each stage `path` gets z, whether it
        breaks a state constraint, and the cost so far.
        """
        situation, batch = job.situation, job.batch
        N, first = batch.shape[1], len(batch.start)
        parts = list(zip(batch.parts, origins, strict=True))
        z = [f"z{i}" for i in range(sum(map(len, batch.start)))]
        starts = [value for part in parts[:first] for value in self._reads(*part)]
        note = f"path?.push([{', '.join(z)}, {{}}, cost]);"

        step: list[str] = []
        given = [self._let(value, step) for part in parts[first:] for value in self._reads(*part)]
        before = [self._let(name, step) for name in z]
        outputs = self._program(job.traced.step, before + given, step, situation)
        following, (cost, *broken) = outputs[: len(z)], outputs[len(z) :]
        step += [f"if ({flag}) counts[{i * N} + k] += 1;" for i, flag in enumerate(broken)]
        step += [f"{name} = {value};" for name, value in zip(z, following, strict=True)]
        kinds = [each.kind for each in situation.model.constraints]
        hits = [flag for flag, kind in zip(broken, kinds, strict=False) if kind == "state"]
        step += [f"cost += {cost};", note.format(" || ".join(hits) or "false")]

        lines = ["let c = 0, cost = 0;"]
        lines += [f"let {name} = {value};" for name, value in zip(z, starts, strict=True)]
        lines += [
            note.format("false"),
            f"for (let k = 0; k < {N}; k++, time++) {{",
            *_indent(step),
            "}",
        ]
        (last,) = self._program(job.traced.finish, z, lines, situation)
        arguments = ["candidate", "draws", "d", "time", "shift", "counts", "path"]
        self._method("predict", arguments, [*lines, f"return cost + {last};"])

    def _reads(self, part: Array, origin: str) -> list[str]:
        if origin != "fixed":
            return [{"candidate": "candidate[c++]", "draws": "draws[d++]"}[origin]] * len(part)
        rows = part[:, 0, :, 0]
        return [f"{self._table(row)}[k]" if len(row) > 1 else _number(row[0]) for row in rows]

    def _program(
        self, program: Program, inputs: list[str], lines: list[str], situation: Any = None
    ) -> list[str]:
        """Add its lines, and return its outputs. A prediction's calls need the `situation`."""

        def write(operation: str | Call, *operands: Any) -> Any:
            if operation == "take":
                index, offset = operands
                return self._let(f"{self._table(program.table)}[{index} + {offset}]", lines)
            if not isinstance(operation, Call):
                return self._let(_expression(operation, operands), lines)
            if (operation.name, ("x",)) in situation.layout.constraints:
                operands = tuple(f"({value} - shift[{i}])" for i, value in enumerate(operands))
            arguments = [*operands, f"(time + {operation.ahead})"]
            return self._program(traced(situation, operation.name), arguments, lines)

        return program.structure.walk(write, inputs, map(_number, program.constants))

    def _let(self, value: str, lines: list[str]) -> str:
        self._count += 1
        lines.append(f"const v{self._count} = {value};")
        return f"v{self._count}"

    def _table(self, values: Array) -> str:
        text = f"new Float64Array({json.dumps(np.asarray(values, float).tolist())})"
        return self._tables.setdefault(text, f"table{len(self._tables)}")

    def _method(self, name: str, arguments: Sequence[str], lines: Iterable[str]) -> None:
        self._methods += [f"{name}({', '.join(arguments)}) {{", *_indent(lines), "},"]


def _expression(operation: str, operands: Sequence[str]) -> str:
    if operation not in OPERATIONS:
        raise ValueError(f"the operation {operation!r} cannot be printed as JavaScript")
    return OPERATIONS[operation].format(*operands)


def _number(value: float) -> str:
    """JSON as Python writes it has NaN and Infinity, which are JavaScript's names too."""
    text = json.dumps(float(value))
    return f"({text})" if text.startswith("-") else text


def _indent(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]
