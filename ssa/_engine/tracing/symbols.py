"""Stand-ins for numbers, and the operations that are allowed on them.

A program computes with floats and truth values only. So each symbol knows the type that it has in
plain Python, and an operation is recorded in the form that gives that type's answer.
"""

import math
import operator
from collections.abc import Callable
from functools import cache, reduce
from itertools import product
from typing import Any, NoReturn

import numpy as np

from ssa._engine.tracing.program import BINARY, UNARY
from ssa._engine.tracing.tape import Span, Tape, Untraceable
from ssa._support.checks import Array

Kinds = tuple[type, ...]  # several, where `max(x, 0)` returns either operand
_KINDS = (np.float64, float, np.int64, int, np.bool_, bool)
_FLOATS, _WHOLE, _TRUTHS = {np.float64, float}, {np.int64, int}, {np.bool_, bool}
_EXACT = 2.0**53  # a float holds every integer up to here


class Symbol:
    """A number that depends on the function's arguments. `arrays` adds NumPy's methods."""

    __slots__ = ("kinds", "ref", "tape")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, tape: Tape, ref: int, kinds: Kinds = (np.float64,)) -> None:
        self.tape, self.ref, self.kinds = tape, ref, kinds

    def __bool__(self) -> bool:
        return self.tape.decide(flag(self).ref)

    def escape(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it hands the state to code that needs plain numbers")

    __float__ = __int__ = __index__ = __array__ = __repr__ = __format__ = escape

    def __round__(self, digits: int | None = None) -> Any:
        if digits is not None:
            raise Untraceable("it calls round with a number of digits")
        return compute(round, self)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return compute(operator.floordiv, self, other), compute(operator.mod, self, other)


class Flag(Symbol):
    """A truth value that depends on the function's arguments."""

    __slots__ = ()

    def __init__(self, tape: Tape, ref: int, kinds: Kinds = (np.bool_,)) -> None:
        super().__init__(tape, ref, kinds)


def name_of(function: Any) -> str:
    """What a user calls it."""
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", "an object")
    module = "numpy" if vars(np).get(name) is function else getattr(function, "__module__", None)
    full = f"{module or 'builtins'}.{name}".removeprefix("__main__.").lstrip("_")
    return full.replace("numpy.", "np.").removeprefix("builtins.")


def kinds_of(value: Any) -> Kinds:
    return value.kinds if isinstance(value, Symbol) else (type(value),)


def span(value: Any) -> Span:
    if isinstance(value, Symbol):
        return value.tape.span(value.ref)
    return Span(float(value), float(value), False) if value == value else Span()


def _tape(*values: Any) -> Tape | None:
    return next((value.tape for value in values if isinstance(value, Symbol)), None)


def real(value: Any) -> Any:
    if isinstance(value, Flag):
        return Symbol(value.tape, value.tape.record("real", value))
    return value if isinstance(value, Symbol) else np.float64(value)


def flag(value: Any, tape: Tape | None = None) -> Flag:
    if isinstance(value, Flag):
        return value
    tape = tape or value.tape
    return Flag(tape, tape.record("truth", value))


def cast(value: Any, kinds: Kinds) -> Any:
    """The value as an array of that type would hold it."""
    if not isinstance(value, Symbol):
        return kinds[0](value)
    if value.kinds == kinds:
        return value
    if not set(kinds) <= set(_KINDS):
        raise Untraceable(f"it computes in {kinds[0].__name__}")
    if kinds[0] in _TRUTHS:
        return Flag(value.tape, flag(value).ref, kinds)
    if kinds[0] is np.int64:
        require_small(value)
    if kinds[0] in _WHOLE and value.kinds[0] in _FLOATS:
        if span(value).nan or not _is_small(value):
            raise Untraceable("it stores the state in an array of integers")
        value = unsigned(np.trunc(value))
    return Symbol(value.tape, real(value).ref, kinds)


def require_small(*values: Any) -> None:
    """A float stands for an integer only while it is exact, which `round(x[0]) + 1` may not be."""
    if any(kinds_of(x)[0] in _WHOLE and not _is_small(x) for x in values):
        raise Untraceable("it computes with integers that may be too large for a float")


def _is_small(value: Any) -> bool:
    return -_EXACT < span(value).low and span(value).high < _EXACT


def _record(operation: str, *operands: Any) -> Any:
    tape = _tape(*operands)
    assert tape is not None
    if operation in _LOGIC:
        return Flag(tape, tape.record(operation, *(flag(x, tape) for x in operands)))
    kind = Flag if operation in _COMPARISONS.values() else Symbol
    return kind(tape, tape.record(operation, *map(real, operands)))


def where(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(condition, Symbol):
        return a if condition else b
    tape, kinds = condition.tape, _ordered({*kinds_of(a), *kinds_of(b)}, np.where)
    if kinds[0] in _TRUTHS:
        ref = tape.record("where", flag(condition), flag(a, tape), flag(b, tape))
        return Flag(tape, ref, kinds)
    if len(kinds) > 1:
        require_small(a, b)
    return Symbol(tape, tape.record("where", flag(condition), real(a), real(b)), kinds)


def take(table: Array, index: Any, offset: int = 0) -> Any:
    """`table[index + offset]` for a vector of constants. The caller has proved it in range."""
    tape, ref = index.tape, index.ref
    operation, *operands = tape.nodes[ref - tape.inputs] if ref >= tape.inputs else ("",)
    if operation == "add" and tape.simplify and operands[1] < 0 <= operands[0]:
        ref, offset = operands[0], offset + int(tape.span(operands[1]).low)
    index = Symbol(tape, ref)
    if span(index).nan:
        index = where(np.isnan(index), -offset, index)
    found = Symbol(tape, tape.record("take", index, static=(tape.store(table) + offset,)))
    return cast(found, (table.dtype.type,))


def _ordered(kinds: set[type], plain: Any) -> Kinds:
    if not kinds <= set(_KINDS) or (kinds & _TRUTHS and kinds - _TRUTHS):
        names = " or ".join(sorted(kind.__name__ for kind in kinds))
        raise Untraceable(f"its call of {name_of(plain)} gives a {names}")
    return tuple(kind for kind in _KINDS if kind in kinds)


@cache
def _result_kinds(plain: Callable[..., Any], operands: tuple[Kinds, ...]) -> Kinds:
    """Ask the real function, on one example of each type."""
    if not all(issubclass(kinds[0], int | float | np.number | np.bool_) for kinds in operands):
        raise Untraceable(f"it calls {name_of(plain)} on something other than numbers")
    one = {math.atanh: 0, math.log: 2}.get(plain, 1)
    return _ordered({type(plain(*(k(one) for k in each))) for each in product(*operands)}, plain)


def compute(plain: Callable[..., Any], *operands: Any) -> Any:
    """`plain(*operands)`, where the operands are numbers or symbols."""
    tape = _tape(*operands)
    if tape is None:
        return plain(*operands)
    if plain not in OPERATIONS:
        raise Untraceable(f"it calls {name_of(plain)}")
    given = tuple(map(kinds_of, operands))
    kinds, rule = _result_kinds(plain, given), OPERATIONS[plain]
    # Only Python's own arithmetic takes an integer of any size.
    if isinstance(plain, np.ufunc) or not set(given) <= {(int,), (float,), (np.float64,)}:
        require_small(*operands)
    if kinds[0] in _TRUTHS:
        rule = _ON_TRUTHS.get(rule, rule)
    elif rule in _LOGIC:
        raise Untraceable(f"it applies {name_of(plain)} to the bits of an integer")
    if not isinstance(rule, str):
        result = rule(*(cast(x, (np.float64,)) for x in operands))
    elif len(operands) > 1 and rule in UNARY:
        raise Untraceable(f"it calls {name_of(plain)} with two arguments")
    elif rule == "power":
        result = _power(plain, kinds, *operands)
    else:
        result = _simplified(rule, *operands) if tape.simplify else None
        result = _record(rule, *operands) if result is None else result
    if _WHOLE & set(kinds):
        result = _as_integer(rule, Symbol(tape, result.ref, kinds), operands)
    if (float in kinds or int in kinds) and plain in _FAULTS:
        _note_fault(plain, kinds, result, operands)
    return cast(result, kinds) if kinds[0] in _TRUTHS else Symbol(tape, result.ref, kinds)


def _simplified(operation: str, *operands: Any) -> Any:
    """`x` for `x * 1`; otherwise None."""
    for constant, other in (operands, operands[::-1]) if operation == "multiply" else ():
        if not isinstance(constant, Symbol) and constant == 1:
            return real(other)
    return None


def unsigned(value: Any) -> Any:
    """`value + 0.0`. Neither an integer nor a sum is ever -0.0, which `arctan2` would notice."""
    return _record("unsigned", value) if isinstance(value, Symbol) else value + 0.0


def doubtful(value: Any) -> Any:
    """The value, whose sign is unknown if it is a zero."""
    is_float = isinstance(value, Symbol) and np.float64 in value.kinds
    return Symbol(value.tape, _record("doubtful", value).ref, value.kinds) if is_float else value


def _as_integer(rule: Any, result: Symbol, operands: tuple[Any, ...]) -> Any:
    """The result of an operation on integers, or on what `max(x, 0)` may have made one."""
    last, is_whole = operands[-1], result.kinds[0] in _WHOLE
    if rule in ("add", "subtract", "multiply", "power"):
        require_small(result)
    if np.int64 in result.kinds and rule in ("floor_divide", "remainder", "fmod"):
        if span(last).low <= 0 <= span(last).high:
            raise Untraceable("it divides by an integer that may be 0")
    if is_whole and rule == "remainder" and span(last).low > 0:
        result = _record("minimum", result, last - 1)  # so that it can serve as an index
    if rule in ("add", "subtract", "minimum", "maximum"):
        return result
    if is_whole or rule == "absolute":
        return unsigned(result)
    if rule in ("multiply", "power", "floor") and all(span(x).low >= 0 for x in operands):
        return result
    return _record("doubtful", result)


def _note_fault(plain: Any, kinds: Kinds, result: Symbol, operands: tuple[Any, ...]) -> None:
    """Add to the tape the condition under which plain Python raises here."""
    fault = _FAULTS[plain](*(cast(x, (np.float64,)) for x in (result, *operands)))
    if span(fault).high:
        if np.float64 in kinds or np.int64 in kinds:
            raise Untraceable("it divides by whichever value min or max returned")
        tape = result.tape
        tape.fault = fault if tape.fault is False else tape.fault | fault


def _power(plain: Any, kinds: Kinds, base: Any, exponent: Any) -> Any:
    known = None if isinstance(exponent, Symbol) else float(exponent)
    whole = kinds_of(exponent)[0] not in _FLOATS if known is None else known.is_integer()
    if plain is operator.pow and float in kinds and not whole and span(base).low < 0:
        raise Untraceable("it takes a power of a Python float, which may be complex")
    if _WHOLE & set(kinds) and span(exponent).low < 0:
        raise Untraceable("it takes a negative power of an integer")
    base = cast(base, (np.float64,))
    if known in (2, 3, 4) and (type(exponent) is int or base.tape.simplify):
        return reduce(operator.mul, [base] * int(known))
    if known == 0.5:
        # On arrays NumPy takes the root, and on single numbers C's pow. They differ in two places.
        root = np.sqrt(base)
        if plain is np.power:
            return root
        if span(base).low > -math.inf:
            return unsigned(root)
        return where(base == -math.inf, np.float64(np.inf), unsigned(root))
    return _record("power", base, exponent)


def _finite(x: Any) -> Any:
    return abs(x) < math.inf


def _overflows(result: Any, *operands: Any) -> Any:
    return reduce(operator.and_, map(_finite, operands), abs(result) == math.inf)


def _is_infinite(_: Any, x: Any) -> Any:
    return x.ref >= x.tape.inputs and abs(x) == math.inf  # the arguments are finite


def _has_no_value(result: Any, a: Any, b: Any) -> Any:
    return _overflows(result, a, b) | ((result != result) & (a == a) & (b == b))


# When Python raises where NumPy would go on, from the result and the operands.
_RAISES: dict[tuple[Any, ...], Callable[..., Any]] = {
    (operator.truediv, operator.floordiv, operator.mod): lambda _, a, b: b == 0,
    (operator.pow, math.exp, math.expm1, math.sinh, math.cosh): _overflows,
    (math.sin, math.cos, math.tan): _is_infinite,
    (math.floor, math.ceil, math.trunc, int, round): lambda _, x: (abs(x) == math.inf) | (x != x),
    (math.pow, math.fmod): _has_no_value,
    (math.log, math.log2, math.log10): lambda _, x: x <= 0,
    (math.asin, math.acos): lambda _, x: np.less(1, abs(x)),
    (math.sqrt,): lambda _, x: x < 0,
    (math.log1p,): lambda _, x: x <= -1,
    (math.acosh,): lambda _, x: x < 1,
    (math.atanh,): lambda _, x: np.less_equal(1, abs(x)),
}
_FAULTS = {plain: test for group, test in _RAISES.items() for plain in group}
_LOGIC = ("and", "or", "xor", "not")
_ON_TRUTHS: dict[Any, str] = {"add": "or", "multiply": "and", "maximum": "or", "minimum": "and"}
_COMPARISONS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
BINARY_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
BINARY_OPERATORS |= {"floordiv": "floor_divide", "mod": "remainder", "pow": "power"}
BINARY_OPERATORS |= {name: f"bitwise_{name}" for name in _LOGIC[:3]}
OTHER_OPERATORS = _COMPARISONS | {"neg": "negative", "pos": "positive", "abs": "absolute"}
OTHER_OPERATORS |= {"invert": "invert"}

# Each NumPy function is an operation of a program, or is written in terms of others.
_UFUNCS: dict[str, Any] = {
    **{name: name for name in (*UNARY, *BINARY, *_COMPARISONS.values(), "minimum", "maximum")},
    **{name: name for name in ("add", "subtract", "multiply", "divide", "negative", "absolute")},
    **{f"{family}_{name}": name for family in ("logical", "bitwise") for name in _LOGIC},
    "invert": "not",
    "fabs": "absolute",
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": _finite,
    "heaviside": lambda x, zero: where(x == 0, zero, np.maximum(np.sign(x), 0.0)),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}
_MATH = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p log2 log10 "
    "sqrt cbrt floor ceil trunc atan2 pow fmod copysign fabs isnan isinf isfinite radians degrees"
).split()
OPERATIONS: dict[Any, Any] = {getattr(np, name): rule for name, rule in _UFUNCS.items()}
OPERATIONS |= {getattr(math, name): OPERATIONS[getattr(np, name)] for name in _MATH}
OPERATIONS |= {int: "trunc", round: "rint", float: lambda x: x}
OPERATIONS[math.hypot] = lambda first, *rest: reduce(np.hypot, rest, abs(first))


def _operator(plain: Any, order: int) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if hasattr(type(operands[-1]), "__matmul__"):
            return NotImplemented  # an array, which has the other half of this operator
        return compute(plain, *operands[::order])

    return method


for _short, _name in (BINARY_OPERATORS | OTHER_OPERATORS).items():
    _plain = getattr(operator, f"__{_short}__")
    OPERATIONS[_plain] = _UFUNCS[_name]
    setattr(Symbol, f"__{_short}__", _operator(_plain, 1))
    if _short in BINARY_OPERATORS:
        setattr(Symbol, f"__r{_short}__", _operator(_plain, -1))
