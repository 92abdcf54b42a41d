"""Call a function once for each path through its `if`s, and merge the paths into a program."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ssa._engine.tracing.arrays import SymbolArray, cells_of
from ssa._engine.tracing.bytecode import require_known_python
from ssa._engine.tracing.program import Program
from ssa._engine.tracing.reads import Reads
from ssa._engine.tracing.sandbox import Sandbox
from ssa._engine.tracing.symbols import Symbol, cast, flag, kinds_of, where
from ssa._engine.tracing.tape import Span, Tape, Untraceable
from ssa._support.calls import Context, components

MAX_PATHS = 128  # a program computes all of them for every state
MAX_TIME = 2**26  # up to here a float holds its square exactly


def trace(
    function: Callable[..., Any],
    sizes: Sequence[int],
    options: Context,
    *,
    predicate: bool = False,
    any_time: bool = False,
) -> tuple[Program, Reads]:
    """The program of `function(*vectors, **options)`, and what it read on the way.

    For finite arguments the program gives the plain answer: NaN in every output, or False, where
    Python's arithmetic raises. Its last input is the time, which with `any_time` replaces
    `options["time"]`.
    """
    require_known_python()

    def attempt(sandbox: Sandbox) -> tuple[Program, Reads]:
        varying = set(options) - ({"time"} if any_time else set())
        tape = Tape(sum(sizes) + 1, simplify=not varying)
        tape.spans[-1] = Span(0, MAX_TIME, False)

        def run() -> list[int]:
            symbols = np.fromiter((Symbol(tape, ref) for ref in range(sum(sizes))), object)
            vectors = map(SymbolArray, (symbols[a:b] for a, b in pairwise([0, *accumulate(sizes)])))
            seen = {key: sandbox.see(value) for key, value in options.items()}
            seen |= {"time": Symbol(tape, sum(sizes), (int,))} if any_time else {}
            values = components(cells_of(sandbox.see(function)(*vectors, **seen)))
            sandbox.require_no_writes()
            if sandbox.has_try and tape.fault is not False:
                raise Untraceable("it has a try statement, and arithmetic that may raise")
            return _outputs(tape, values, predicate)

        try:
            with np.errstate(all="ignore"):
                return tape.program(_all_paths(tape, run)), sandbox.reads
        except Untraceable:
            raise
        except Exception as error:
            text = f"{type(error).__name__}: {str(error)[:80]}"
            raise Untraceable(f"it needs plain numbers ({text})") from error

    # `max(x, 0)` as one operation has either type. Where that matters, try it as two paths.
    first = Sandbox(merge=True)
    try:
        return attempt(first)
    except Untraceable:
        if not first.merged:
            raise
    return attempt(Sandbox(merge=False))


def _outputs(tape: Tape, values: list[Any], predicate: bool) -> list[int]:
    allowed = (bool, np.bool_) if predicate else (int, float, np.integer, np.floating, np.bool_)
    if not all(issubclass(kinds_of(value)[0], allowed) for value in values):
        raise Untraceable("it returns something other than numbers, or True or False")
    if predicate:
        return [where(tape.fault, False, flag(value, tape)).ref for value in values]
    return [tape.ref(where(tape.fault, np.nan, cast(value, (np.float64,)))) for value in values]


def _all_paths(tape: Tape, run: Callable[[], list[int]]) -> list[int]:
    paths = 0

    def explore(fixed: int) -> list[int]:
        """The outputs over all paths that share the first `fixed` decisions."""
        nonlocal paths
        paths += 1
        if paths > MAX_PATHS:
            raise Untraceable(f"its branches make more than {MAX_PATHS} paths")
        tape.cursor, tape.forks, tape.fault = 0, [], False
        outputs = run()
        forks = tape.forks
        for depth in reversed(range(fixed, len(forks))):
            condition, cursor = forks[depth]
            tape.decisions[depth:] = [False]
            del tape.trail[cursor:]
            outputs = [
                a if a == b else tape.node("where", condition, a, b)
                for a, b in zip(outputs, explore(depth + 1), strict=True)
            ]
        return outputs

    return explore(0)
