"""A user's function, written for one state: call it checked, or run it on many states."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ssa._engine.tracing import advice, repeatable
from ssa._engine.tracing.program import Program, Structure
from ssa._engine.tracing.reads import Reads
from ssa._engine.tracing.tape import Untraceable
from ssa._engine.tracing.trace import MAX_TIME, trace
from ssa._support.calls import (
    Context,
    components,
    is_arithmetic_fault,
    keywords_of,
    lookup_hint,
    requested,
    truth,
)
from ssa._support.checks import Array

Probes = Callable[[], Sequence[Array]]  # makes arguments to try, with one column for each trial
_FLOAT = np.dtype(float)
_Traces = dict[Hashable, tuple[Program, Reads]]
# Traces keep their params alive, and a loop may bring a new forecast at every step.
_MAX_PARAMS, _MAX_TRACES = 4, 1024
PROBES = 4  # states on which a new trace is first compared with its function
# How far a trace may be from its function: a share of the answer, and of the largest number in it.
_RELATIVE_ERROR, _ROUNDING = 1e-9, 1e-12


class ModelFunction:
    """Wraps a function whose arguments are vectors. `now` holds the time and the params.

    Attributes
    ----------
    varies : bool
        Whether it declares the time.
    traced_by_stage : bool
        Whether the last program holds only for the `now` that it was asked for.
    obstacle : str
        Why the function must be called one state at a time; empty if it need not be.
    """

    def __init__(
        self, name: str, function: Any, arguments: Sequence[str], *, predicate: bool = False
    ) -> None:
        self.name, self.function, self.arguments = name, function, arguments
        self.predicate = predicate
        self.keywords = keywords_of(name, function, arguments)
        self.varies = "time" in self.keywords or "_stage" in self.keywords
        self.traced_by_stage = "_stage" in self.keywords
        self.obstacle = ""
        self._programs: dict[Hashable, _Traces] = {}  # for each params
        self._verified: set[Structure] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_programs": {}}

    def __call__(self, *arguments: Array, now: Context, size: int | None = None) -> Array:
        """The plain answer, as a vector of `size` numbers; NaN or False if its arithmetic fails."""
        options = requested(self.keywords, now) if self.keywords else {}
        try:
            value = self.function(*[x.copy() for x in arguments], **options)
        except KeyError as error:
            if self.varies and (hint := lookup_hint(error, now["params"])):
                error.add_note(f"{self.name} failed at step {now['time']}. {hint}")
            raise
        except (ArithmeticError, ValueError, IndexError, TypeError) as error:
            if is_arithmetic_fault(error):
                return np.array([False]) if self.predicate else np.full(size or 1, np.nan)
            given = [
                f"{n} of length {len(x)}" for n, x in zip(self.arguments, arguments, strict=True)
            ]
            given += ["params=None"] if options.get("params", 0) is None else []
            cause = f"{type(error).__name__}: {error}"
            if self.varies and isinstance(error, IndexError):
                cause += f". That was at step {now['time']}. {lookup_hint(error, now['params'])}"
            raise ValueError(
                f"{self.name} failed when given {', '.join(given)}: {cause}"
            ) from error
        if self.predicate:
            return np.array([truth(self.name, value)])
        is_array = type(value) is np.ndarray and value.dtype is _FLOAT
        values = value.flatten() if is_array else self._vector(value)
        if size is not None and size != len(values):
            raise ValueError(f"{self.name} must return {size} number(s); got {len(values)}")
        return values

    def _vector(self, value: Any) -> Array:
        try:
            parts = [value] if isinstance(value, float) else components(value)
            values = np.array(parts)
            if values.dtype is _FLOAT and values.ndim == 1:
                return values
            if values.dtype.kind != "c":
                return np.array([float(x) for part in parts for x in np.ravel(part)])
        except (TypeError, ValueError):
            pass
        raise ValueError(f"{self.name} must return real numbers; got {value!r}")

    def program(
        self, sizes: tuple[int, ...], now: Context, size: int | None, probes: Probes
    ) -> Program | None:
        """The function as it is now, or None if no program gives its plain answer.

        The program's inputs are the arguments' components, then the time. It holds at any time if
        one can, and else for `now` alone. A function that needs more is a black box.
        """
        if self.obstacle:
            return None
        if self.varies and not self.traced_by_stage:
            if type(now["time"]) is int and 0 <= now["time"] < MAX_TIME // 2:
                with suppress(Untraceable):
                    return self._traced(sizes, now, size, probes, any_time=True)
            self.traced_by_stage = True
        try:
            return self._traced(sizes, now, size, probes, any_time=False)
        except Untraceable as reason:
            # A plain fault in the function must raise here, not pass for an obstacle.
            self(*(x[:, 0] for x in probes()), now=now, size=size)
            self.obstacle = advice.located(reason)
            return None

    def _traced(
        self, sizes: tuple[int, ...], now: Context, size: int | None, probes: Probes, any_time: bool
    ) -> Program:
        """The last trace if nothing that it read has changed, or else a new one."""
        options = requested(self.keywords, now) if self.keywords else {}
        moment = None if any_time else (options.get("time"), options.get("_stage"))
        key = sizes, size, moment
        params = _by_value(options["params"]) if "params" in options else None
        known = self._programs.get(params, {}).get(key)
        if known is not None and known[1].unchanged():
            return known[0]
        program, reads = trace(
            self.function, sizes, options, predicate=self.predicate, any_time=any_time
        )
        wrong_size = size not in (None, len(program.structure.outputs))
        if wrong_size or program.structure not in self._verified:
            self._verify(program, probes(), now, size)
        self._keep(params, key, program, reads)
        return program

    def _keep(self, params: Hashable, key: Hashable, program: Program, reads: Reads) -> None:
        """The traces of all steps share one copy of the data that they read."""
        if params not in self._programs and len(self._programs) >= _MAX_PARAMS:
            self._programs = {}
        traces = self._programs.setdefault(params, {})
        if traces:
            _, earlier = next(reversed(traces.values()))
            if len(traces) < _MAX_TRACES and earlier.unchanged():
                reads.share(earlier)
            else:
                traces.clear()
        traces[key] = program, reads

    def watched(
        self, probes: Probes, now: Context, size: int | None, brief: bool = False
    ) -> AbstractContextManager[None]:
        """Refuses hidden memory or hidden randomness, around some work that calls the function."""
        arguments = probes()
        if self.program(tuple(map(len, arguments)), now, size, probes) is not None:
            return nullcontext()  # what can be traced writes nothing and draws nothing
        answer = partial(self, now=now, size=size)
        reach = (self.function, requested(self.keywords, now))
        return repeatable.watch(self.name, answer, _trials(arguments), reach, brief)

    @np.errstate(all="ignore")
    def _verify(
        self, program: Program, probes: Sequence[Array], now: Context, size: int | None
    ) -> None:
        plain = self.apply(None, probes, now, size or len(program.structure.outputs))
        if not agree(self.apply(program, probes, now, size), plain, probes):
            raise Untraceable("its trace gave another answer than a plain call")
        self._verified.add(program.structure)

    def batch(self, *arguments: Array, now: Context, size: int | None = None) -> Array:
        """The answers for many states. Components run along the first axis, in and out."""

        def probes() -> list[Array]:
            return [x[:, :: max(x.shape[1] // PROBES, 1)] for x in _columns(arguments)]

        program = self.program(tuple(map(len, arguments)), now, size, probes)
        with np.errstate(all="ignore"):
            return self.apply(program, arguments, now, size)

    def apply(
        self,
        program: Program | None,
        arguments: Sequence[Array],
        now: Context,
        size: int | None,
        plain: Callable[..., Array] | None = None,
    ) -> Array:
        """As `batch`, by this program. With none, it makes a `plain` call for each state."""
        shapes = {x.shape[1:] for x in arguments}
        is_flat = max(map(len, shapes)) == 1
        shape = max(shapes) if is_flat else np.broadcast_shapes(*shapes)
        kind = bool if self.predicate else float
        if program is None:
            plain = plain or partial(self, now=now, size=size)
            answers = [plain(*trial) for trial in _trials(_columns(arguments))]
            return np.array(answers, dtype=kind).T.reshape(-1, *shape)
        rows = [x[i] for x in arguments for i in range(len(x))]
        outputs = program.run(*rows, np.float64(now["time"]))
        values = np.empty((len(outputs), *shape), dtype=kind)
        for index, output in enumerate(outputs):
            values[index] = output
        return values


def agree(traced: Array, plain: Array, arguments: Sequence[Array]) -> bool:
    """Whether a trace gave the plain answer, for each column of the arguments that is finite."""
    if traced.shape != plain.shape:
        return False
    given = np.vstack(arguments)
    close = traced == plain
    if plain.dtype != bool:
        # Rounding is relative to the terms of a sum, which may be far larger than its result.
        scale = np.abs(np.vstack([plain, given])).max(axis=0)
        close = np.abs(traced - plain) <= _RELATIVE_ERROR * np.abs(plain) + _ROUNDING * scale
    both_diverge = ~np.isfinite(plain).all(axis=0) & ~np.isfinite(traced).all(axis=0)
    return bool((close.all(axis=0) | both_diverge | ~np.isfinite(given).all(axis=0)).all())


def _columns(arguments: Sequence[Array]) -> list[Array]:
    shape = np.broadcast(*(x[0] for x in arguments)).shape
    return [np.broadcast_to(x, (len(x), *shape)).reshape(len(x), -1) for x in arguments]


def _trials(columns: Sequence[Array]) -> list[tuple[Array, ...]]:
    return list(zip(*(x.T for x in columns), strict=True))


def _by_value(value: Any, depth: int = 4) -> Any:
    """A key that equal `params` share, though each call may build them anew.

    What is not plain data counts by identity, and `Reads` watches its contents.
    """
    kind = type(value)
    if value is None or kind in (int, bool, str, np.int64):
        return kind, value
    if kind in (float, np.float64):
        return kind, value or repr(value)  # -0.0 equals 0.0
    if kind is np.ndarray and value.size <= 4096 and value.dtype.kind in "fiub":
        return value.shape, value.dtype.char, value.tobytes()
    if depth and (kind is dict or kind is list or issubclass(kind, tuple)) and len(value) <= 64:
        items = (*value, *value.values()) if kind is dict else value
        return kind, *[_by_value(item, depth - 1) for item in items]
    is_record = hasattr(kind, "__dataclass_fields__") and not hasattr(kind, "__slots__")
    if depth and (is_record or kind is SimpleNamespace):
        return kind, _by_value(vars(value), depth - 1)
    return _Identity(value)


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
