"""The one form of what is traced: a user's function, or the step of a prediction."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ssa._support.checks import Array

UNARY = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh "
    "exp expm1 log log1p log2 log10 sqrt cbrt floor ceil rint trunc sign"
).split()
BINARY = "arctan2 hypot power remainder floor_divide fmod copysign logaddexp".split()

# Each means the same on NumPy's arrays and on numba's numbers. An engine supplies `where`.
TEMPLATES = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "unsigned": "{} + 0.0",
    "absolute": "abs({})",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "xor": "{} ^ {}",
    "not": "~{}",
    "truth": "{} != 0.0",
    "real": "{} * 1.0",
    "where": "where({}, {}, {})",
    "minimum": "np.minimum({}, {})",
    "maximum": "np.maximum({}, {})",
    **{name: f"np.{name}({{}})" for name in UNARY},
    **{name: f"np.{name}({{}}, {{}})" for name in BINARY},
    # numba's np.floor_divide, np.remainder and np.sign differ from NumPy's on edge values.
    "floor_divide": "{} // {}",
    "remainder": "{} % {}",
    "sign": "np.sign({}) + 0.0",
}
#: The operations that give a truth value. So does a "where" between two of them.
TRUTHS = set("less less_equal greater greater_equal equal not_equal and or xor not truth".split())


class Call(NamedTuple):
    """An operation of a prediction's step: a call to one of the user's functions."""

    name: str
    ahead: int  # how many steps after the present one it is made
    sizes: tuple[int, ...]  # of its arguments


class Structure(NamedTuple):
    """The operations without their constants: equal structures share compiled code.

    A node is an operation and its operands. An operand counts through the inputs, then the nodes;
    -1 - i is constant i. The operation is one of these:

    - a name in `TEMPLATES`;
    - "take", whose operands are an index and a plain offset into the table;
    - a `Call`;
    - a whole number, which picks that output of a call.
    """

    inputs: int
    constants: int
    nodes: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]

    @property
    def calls(self) -> list[Call]:
        return [operation for operation, *_ in self.nodes if isinstance(operation, Call)]

    def walk(
        self, apply: Callable[..., Any], inputs: Iterable[Any], constants: Iterable[Any]
    ) -> list[Any]:
        """The outputs, if each node's value is ``apply(operation, *the values of its operands)``.

        A value may be an array, to compute the program, or a name, to print it.
        """
        values = dict(enumerate(inputs)) | {-1 - i: value for i, value in enumerate(constants)}
        for ref, (operation, *operands) in enumerate(self.nodes, self.inputs):
            if isinstance(operation, int):
                values[ref] = values[operands[0]][operation]
            elif operation == "take":
                values[ref] = apply(operation, values[operands[0]], operands[1])
            else:
                values[ref] = apply(operation, *[values[each] for each in operands])
        return [values[ref] for ref in self.outputs]


@dataclass(frozen=True, eq=False)
class Program:
    """A function's arithmetic, with the numbers that it uses and the table that "take" reads."""

    structure: Structure
    constants: Array
    table: Array

    def __call__(self, *arguments: Array) -> list[Any]:
        """The outputs for arguments whose first axis runs over components."""
        rows = [argument[i] for argument in arguments for i in range(len(argument))]
        return self.run(*rows)

    @cached_property
    def run(self) -> Callable[..., list[Any]]:
        """The outputs from the inputs, each of which is an array or a NumPy number."""
        return partial(_array_function(self.structure), self.table, *self.constants)


_IN_NUMPY = {"np": np, "where": np.where}


@cache
def array_operation(operation: str) -> Callable[..., Array]:
    """One operation of `TEMPLATES`, as a function of arrays."""
    names = ["a", "b", "c"][: TEMPLATES[operation].count("{}")]
    return eval(f"lambda {', '.join(names)}: {TEMPLATES[operation].format(*names)}", _IN_NUMPY)


@lru_cache(maxsize=256)
def _array_function(structure: Structure) -> Callable[..., list[Any]]:
    """Printed as Python, since a walk would take as long as the arithmetic on a cloud."""
    inputs = [f"a{i}" for i in range(structure.inputs)]
    constants = [f"c{i}" for i in range(structure.constants)]
    templates = TEMPLATES | {"take": "table[{}.astype(np.intp) + {}]"}
    lines: list[str] = []
    last_use: dict[Any, int] = {}

    def write(operation: str, *operands: Any) -> str:
        name = f"v{len(lines)}"
        last_use.update(dict.fromkeys(operands, len(lines)))
        lines.append(f"{name} = {templates[operation].format(*operands)}")
        return name

    outputs = structure.walk(write, inputs, constants)
    for name, line in last_use.items():
        if isinstance(name, str) and name not in outputs:
            lines[line] += f"; del {name}"  # or a long program would hold thousands of arrays
    title = f"def run({', '.join(['table', *constants, *inputs])}):"
    namespace: dict[str, Any] = dict(_IN_NUMPY)
    exec("\n    ".join([title, *lines, f"return [{', '.join(outputs)}]"]), namespace)
    return namespace["run"]
