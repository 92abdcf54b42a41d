"""Print a prediction as one Python function for numba, with the user's functions written in.

It works on a *tile*, which has a row of samples for each component of z, one for the cost so far,
and one for each value that a loop leaves for a later one. LLVM turns each loop over a tile into
vector instructions, provided that no index can be negative: hence `np.uint64`.
"""

from hashlib import sha256
from pathlib import Path
from textwrap import indent
from typing import NamedTuple

from ssa._engine.job import TIE
from ssa._engine.kernels.statements import Slot, Statements, Value
from ssa._engine.step import TracedRecipe

TILE = 256  # samples held at a time
ROW = TILE + 8  # from one row of a tile to the next; a power of two would clash in the cache

_KERNEL = '''\
import numpy as np

from ssa._engine.kernels.helpers import add_up, record, repeats, set_counts, where  # {version}

SIGNATURE = """(
    Tuple((UniTuple(f8[::1], {parts}), i8[:, ::1], f8[:, ::1], f8[::1], b1, i8[::1], i8, i8, b1)),
    Tuple((f8[::1], i4[::1], i4[:, :, ::1], f8[:, ::1], b1[:, :, :, ::1], f8[:, :, :, ::1])),
    i8,
    i8,
)"""


def kernel(given, tally, begin, end):
    """Fill in the `Tally` of decisions `begin` to `end`. `compiled.run` says what is given."""
    parts, strides, numbers, table, costs_rise, allowed, M, time, prune = given
    costs, excesses, counts, sample_costs, broken, paths = tally
    N, tile = counts.shape[2], np.empty({cells} + 8)
    tile = tile[(64 - tile.ctypes.data % 64) // 8 :]  # rows start on a line of the cache
    # A decision is dropped once its excess passes the limit, or its cost the ceiling.
    limit, ceiling, passing = M, np.inf, False
    for c in range(begin, end):
        is_new = not (prune and c > begin and repeats(parts, strides, c))
        alive, excess = is_new, 0
        # While decisions keep passing, price each first, and test only those that could win.
        for tested in range(0 if passing else 1, 2):
            total, first = 0.0, 0
            while alive and first < M:
                n, k = min({tile}, M - first), 0
{start}
                while alive and k < N:
{step}
                    if paths.size:
                        record(paths, c, k, first, tile, {row}, n)
                    alive, k = excess <= limit, k + 1
                    # The first sample's cost shows cheaply whether the sum is worth taking.
                    if alive and costs_rise and total + n * tile[{cost}] > ceiling:
                        alive = total + add_up(tile, {cost}, n) <= ceiling
                if alive:
{finish}
                    total += add_up(tile, {cost}, n)
                first += n
            alive = alive and np.isfinite(total) and total <= ceiling
        if alive:
            costs[c], excesses[c] = total / M, excess
            if prune:
                limit = excess
                if excess == 0:
                    ceiling = min(ceiling, total + {tie} * abs(total))
        else:
            costs[c], excesses[c] = np.inf, M + 1
            set_counts(counts, c, M)
        if is_new:
            passing = ceiling < np.inf and excess == 0
'''


class Blueprint(NamedTuple):
    """All that shapes a kernel. The counts C, N and M and the model's constants do not."""

    recipe: TracedRecipe
    slots: tuple[Slot, ...]
    parts: tuple[tuple[int, bool], ...]  # the size of each, and whether it differs by sample
    by_sample: bool  # as in `Job`


def source(blueprint: Blueprint) -> str:
    """A module with the function `kernel` and its `SIGNATURE`."""
    size = blueprint.recipe.finish.structure.inputs  # of z
    start, varies = _start(blueprint, size)
    step, rows_of_step, varies = _step(blueprint, varies)
    finish, rows_of_finish = _finish(blueprint, varies)
    helpers = Path(__file__).with_name("helpers.py").read_bytes()
    return _KERNEL.format(
        version=sha256(helpers).hexdigest()[:12],  # numba's cache would miss an edit to them
        parts=len(blueprint.parts),
        cells=ROW * max(rows_of_step, rows_of_finish),
        tile=TILE,
        row=ROW,
        cost=ROW * size,
        tie=2 * TIE,
        start=indent("\n".join(start), " " * 16),
        step=indent("\n".join(step), " " * 20),
        finish=indent("\n".join(finish), " " * 20),
    )


def _start(blueprint: Blueprint, size: int) -> tuple[list[str], list[bool]]:
    """The lines that put z at stage 0 in the tile, and which of its components vary."""
    statements = Statements("a", blueprint.slots)
    z = _from_batch(statements, blueprint)[:size]
    loops = _Loops(statements, z, size)
    stores = [f"{_cell(i)} = {value.name}" for i, value in enumerate(z)]
    loops.add(z, [*stores, f"{_cell(size)} = 0.0"])
    return loops.lines(), [value.varies for value in z]


def _step(blueprint: Blueprint, varies: list[bool]) -> tuple[list[str], int, list[bool]]:
    """Its lines, the rows that it needs, and the components of z that vary at some stage."""
    statements, size = Statements("v", blueprint.slots), len(varies)
    z = _from_tile(statements, varies)
    given = _from_batch(statements, blueprint)[size:]
    outputs = statements.of(blueprint.recipe.step, z + given)
    following, (cost, *flags) = outputs[:size], outputs[size:]
    reached = [before or value.varies for before, value in zip(varies, following, strict=True)]
    if reached != varies:
        return _step(blueprint, reached)

    loops = _Loops(statements, outputs, size)
    stores = [f"{_cell(i)} = {value.name}" for i, value in enumerate(following)]
    loops.add([*z, *following, cost], [*stores, f"{_cell(size)} += {cost.name}"])
    loops.rows |= {value: i for i, value in enumerate(following)}
    tests = [f"n{i} += {flag.name}" for i, flag in enumerate(flags)]
    if blueprint.by_sample:
        tests += [f"broken[c, {i}, k, {_SAMPLE}] = {flag.name}" for i, flag in enumerate(flags)]
    if not flags:
        return loops.lines(), loops.height, varies
    test = [f"n{i} = 0" for i in range(len(flags))] + _for_each(loops.body(flags) + tests)
    for i in range(len(flags)):
        test.append(f"counts[c, {i}, k] += n{i}")
        test.append(f"excess = max(excess, counts[c, {i}, k] - allowed[{i}])")
    return [*loops.lines(), "if tested:", *_indent(test)], loops.height, varies


def _finish(blueprint: Blueprint, varies: list[bool]) -> tuple[list[str], int]:
    statements, total = Statements("f", blueprint.slots), _cell(len(varies))
    (cost,) = statements.of(blueprint.recipe.finish, _from_tile(statements, varies))
    loops = _Loops(statements, [cost], len(varies))
    kept = [f"sample_costs[c, {_SAMPLE}] = {total}"] if blueprint.by_sample else []
    loops.add([cost], [f"{total} += {cost.name}", *kept])
    return loops.lines(), loops.height


def _from_tile(statements: Statements, varies: list[bool]) -> list[Value]:
    return [
        statements.let(_cell(i) if each else f"tile[{i * ROW}]", varies=each)
        for i, each in enumerate(varies)
    ]


def _from_batch(statements: Statements, blueprint: Blueprint) -> list[Value]:
    values = []
    for index, (size, varies) in enumerate(blueprint.parts):
        part, stride = (statements.let(x) for x in (f"parts[{index}]", f"strides[{index}, 0]"))
        start = statements.let(f"c * strides[{index}, 1] + k * strides[{index}, 2]")
        for i in range(size):
            read = f"{{}}[np.uint64({{}} + {i} * {{}}{' + first + j' * varies})]"
            values.append(statements.let(read, part, start, stride, varies=varies))
    return values


class _Loops:
    """Spreads statements over loops through the tile. What does not vary comes before them all."""

    def __init__(self, statements: Statements, outputs: list[Value], size: int) -> None:
        self._statements, self._once = statements, statements.needed_for(outputs, ())
        self._bodies: list[list[str]] = []
        self._made_in: dict[Value, list[str]] = {}
        self.rows: dict[Value, int] = {}  # where a later loop finds a value
        self.height = size + 1
        # LLVM gives up on a loop that both looks up in a table and writes, so the look-ups get a
        # loop of their own. That makes a selection with a `GridController` three times as fast.
        look_ups = [value for value in self._once if value.varies and value.is_first_look_up]
        if look_ups:
            self.add([index for value in look_ups for index in value.operands], [])
            self.add(look_ups, [])

    def add(self, wanted: list[Value], last_lines: list[str]) -> None:
        body = self.body(wanted)
        body += last_lines
        self._bodies.append(body)

    def body(self, wanted: list[Value]) -> list[str]:
        body: list[str] = []
        for value in self._statements.needed_for(wanted, self._made_in):
            if value in self._made_in:
                body.append(f"{value.name} = {self._kept(value)}{' != 0' * value.is_truth}")
            elif value.varies:
                body.append(f"{value.name} = {value.expression}")
                self._made_in[value] = body
        return body

    def _kept(self, value: Value) -> str:
        if value not in self.rows:
            self.rows[value], self.height = self.height, self.height + 1
            self._made_in[value].append(f"{_cell(self.rows[value])} = {value.name}")
        return _cell(self.rows[value])

    def lines(self) -> list[str]:
        once = [f"{value.name} = {value.expression}" for value in self._once if not value.varies]
        return once + [line for body in self._bodies for line in _for_each(body)]


_SAMPLE = "np.uint64(first + j)"


def _cell(row: int) -> str:
    return f"tile[{row * ROW} + j]"


def _for_each(body: list[str]) -> list[str]:
    return ["for j in range(n):", *_indent(body)]


def _indent(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
