"""The record of one trace: its operations, the range of each value, and the program they make."""

from collections.abc import Callable
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np

from ssa._engine.tracing.program import Program, Structure
from ssa._support.checks import Array

MAX_NODES = 20_000  # a longer program takes too long to compile
MAX_BRANCHES = 64  # on one path; more is taken for a loop on the state
# The operands in which -0.0 and 0.0 give different answers.
_SEES_SIGN = {"divide": [1], "floor_divide": [1], "copysign": [1], "power": [0], "arctan2": [0, 1]}


class Untraceable(Exception):
    """The function does something that a program cannot express. The text says what."""


class Span(NamedTuple):
    """All that a value can be. Truth values count as 0 and 1."""

    low: float = -inf
    high: float = inf
    nan: bool = True


class Tape:
    """The operations of one function, over all the paths through its `if`s.

    `simplify` lets zeros and ones shape the program; leave it off if constants will vary.
    """

    def __init__(self, inputs: int, simplify: bool) -> None:
        self.inputs, self.simplify = inputs, simplify
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: list[float] = []
        self.tables: dict[bytes, int] = {}  # each with its place in the program's one table
        self.spans = [Span()] * inputs
        self.fault: Any = False  # whether plain Python has raised by now, on this path
        # A new path replays the trail of the last one up to their fork, and shares its nodes.
        self.trail: list[int] = []
        self.cursor = 0
        self.decisions: list[bool] = []
        self.forks: list[tuple[int, int]] = []

    def ref(self, value: Any) -> int:
        """Where a symbol or a number stands, counted as in `Structure`."""
        if hasattr(value, "ref"):
            return value.ref
        self.constants.append(float(value))
        return -len(self.constants)

    def node(self, *node: Any) -> int:
        if len(self.nodes) >= MAX_NODES:
            raise Untraceable(f"it takes more than {MAX_NODES:,} operations")
        self.nodes.append(node)
        return self.inputs + len(self.nodes) - 1

    def record(self, operation: str, *operands: Any, static: tuple[int, ...] = ()) -> int:
        if self.cursor == len(self.trail):
            self.trail.append(self.node(operation, *map(self.ref, operands), *static))
        self.cursor += 1
        return self.trail[self.cursor - 1]

    def decide(self, condition: int) -> bool:
        if len(self.forks) >= MAX_BRANCHES:
            raise Untraceable("it loops for as long as a condition on the state holds")
        self.forks.append((condition, self.cursor))
        if len(self.decisions) < len(self.forks):
            self.decisions.append(True)
        return self.decisions[len(self.forks) - 1]

    def store(self, table: Array) -> int:
        """Where these numbers start in the program's table."""
        end = sum(map(len, self.tables)) // 8
        return self.tables.setdefault(table.astype(float).tobytes(), end)

    def span(self, ref: int) -> Span:
        if ref < 0:
            value = self.constants[-1 - ref]
            return Span(value, value, False) if value == value else Span()
        while len(self.spans) <= ref:
            self.spans.append(self._span_of(*self.nodes[len(self.spans) - self.inputs]))
        return self.spans[ref]

    def _span_of(self, operation: str, *refs: int) -> Span:
        if operation == "take":
            return Span()
        spans = list(map(self.span, refs))
        (a, b, nan), (c, d, other_nan) = spans[0], spans[-1]
        nan, bounded = nan or other_nan, all(map(isfinite, (a, b, c, d)))
        if operation == "where":
            return self._span_of_choice(*refs)
        if operation in ("add", "subtract", "multiply") or (operation == "divide" and c * d > 0):
            with np.errstate(all="ignore"):
                ends = getattr(np, operation)([a, a, b, b], [c, d, c, d])
            # An end of inf - inf or 0 * inf lies between its neighbours and 0.
            ends = [0.0 if end != end else end for end in ends.tolist()]
            square = operation == "multiply" and refs[0] == refs[1]
            return Span(max(min(ends), 0 if square else -inf), max(ends), nan or not bounded)
        if operation in ("floor", "ceil", "trunc", "rint"):
            low, high = getattr(np, operation)([a, b]).tolist()
            return Span(low, high, nan)
        return {
            **dict.fromkeys(("real", "unsigned", "doubtful"), spans[0]),
            **dict.fromkeys(("sin", "cos", "tanh", "sign"), Span(-1, 1)),
            **dict.fromkeys(("sqrt", "hypot"), Span(0, inf)),
            "exp": Span(0, 1e305 if b < 700 else inf),
            **dict.fromkeys(("greater", "greater_equal", "xor", "truth"), Span(0, 1, False)),
            "negative": Span(-b, -a, nan),
            "absolute": Span(max(a, -b, 0), max(-a, b), nan),
            "minimum": Span(min(a, c), min(b, d), nan),
            "maximum": Span(max(a, c), max(b, d), nan),
            "remainder": Span(min(c, 0), max(d, 0), nan or not bounded or c <= 0 <= d),
            "floor_divide": Span(min(a, 0), max(b, 0)) if c >= 1 else Span(),
            "less": Span(0, a < d, False),
            "less_equal": Span(0, a <= d, False),
            "equal": Span(0, a <= d and c <= b, False),
            "not_equal": Span(0, nan or refs[0] != refs[-1], False),
            "and": Span(0, b and d, False),
            "or": Span(0, b or d, False),
            "not": Span(0, 1, False),
        }.get(operation, Span())

    def _span_of_choice(self, condition: int, yes: int, no: int) -> Span:
        """The span of ``yes if condition else no``.

        A max or a min has a tighter one, which is how a clipped index is known to fit its table.
        """
        taken, other = self.span(yes), self.span(no)
        low, high = min(taken.low, other.low), max(taken.high, other.high)
        extreme = self._extreme(condition, yes, no)
        if extreme is None:
            return Span(low, high, taken.nan or other.nan)
        # A comparison with NaN is false. So a NaN in `yes` lets any value of `no` through.
        if extreme is max:
            low = other.low if taken.nan else max(taken.low, other.low)
        else:
            high = other.high if taken.nan else min(taken.high, other.high)
        return Span(low, high, other.nan)

    def _extreme(self, condition: int, yes: int, no: int) -> Callable[..., Any] | None:
        """`max` or `min`, if that is what ``yes if condition else no`` computes."""

        def value(ref: int) -> int | Span:
            return ref if ref >= 0 else self.span(ref)  # equal constants have different refs

        test, *sides = self.nodes[condition - self.inputs]
        if test not in ("greater", "less"):
            return None
        larger, smaller = map(value, sides if test == "greater" else sides[::-1])
        if (value(yes), value(no)) == (larger, smaller):
            return max
        return min if (value(yes), value(no)) == (smaller, larger) else None

    def program(self, outputs: list[int]) -> Program:
        """Only what the outputs need. None of them may depend on the sign of a doubtful zero."""
        needed, signed, live = set(outputs), set[int](), []
        for ref, (operation, *operands) in reversed(list(enumerate(self.nodes, self.inputs))):
            if ref in needed:
                static = [operands.pop()] if operation == "take" else []
                live.append((ref, operation, operands, static))
                needed.update(operands)
                if operation == "doubtful" and ref in signed:
                    raise Untraceable("it depends on the sign of a zero from min, max or np.clip")
                seen = [operands[i] for i in _SEES_SIGN.get(operation, ())]
                for each in operands if ref in signed else seen:
                    if self.span(each).low <= 0 <= self.span(each).high:
                        signed.add(each)
        kept = sorted((ref for ref in needed if ref < 0), reverse=True)
        place = {ref: -1 - i for i, ref in enumerate(kept)} | {i: i for i in range(self.inputs)}
        sees_sign = any(operation in _SEES_SIGN for _, operation, *_ in live)
        nodes: list[tuple[Any, ...]] = []
        for ref, operation, operands, static in reversed(live):
            if operation == "doubtful" or (operation == "unsigned" and not sees_sign):
                place[ref] = place[operands[0]]
            else:
                place[ref] = self.inputs + len(nodes)
                nodes.append((operation, *(place[each] for each in operands), *static))
        ends = tuple(place[ref] for ref in outputs)
        structure = Structure(self.inputs, len(kept), tuple(nodes), ends)
        constants = np.array([self.constants[-1 - ref] for ref in kept])
        return Program(structure, constants, np.frombuffer(bytearray().join(self.tables)))
