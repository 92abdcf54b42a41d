"""A stand-in for arrays, and the NumPy calls that are allowed on it.

Every call is first made on an example of ones. So NumPy itself checks the arguments, and gives
the result's shape and type.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import accumulate, product
from typing import Any

import numpy as np

from ssa._engine.tracing.symbols import (
    BINARY_OPERATORS,
    OPERATIONS,
    OTHER_OPERATORS,
    Kinds,
    Symbol,
    cast,
    compute,
    doubtful,
    kinds_of,
    name_of,
    require_small,
    span,
    take,
    unsigned,
    where,
)
from ssa._engine.tracing.tape import Untraceable
from ssa._support.checks import Array

_SCALARS = (Symbol, int, float, np.number, np.bool_)
_PLAIN = (*_SCALARS, str, type, type(None), type(...), slice, range, np.dtype, np.finfo)


class SymbolArray:
    """Any array inside a trace. It is no `ndarray`, so no unlisted code can read it.

    `cells` holds objects: symbols, and NumPy numbers. Constants that cannot take a symbol
    (integers, and whatever is read-only) stay in their own type.
    """

    __slots__ = ("cells", "kinds")
    __hash__ = None  # type: ignore[assignment]
    __array__ = __repr__ = __format__ = Symbol.escape

    def __init__(self, cells: Array, kinds: Kinds = (np.float64,)) -> None:
        self.cells, self.kinds = cells, kinds

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Any]:
        return map(self._part, self.cells)

    def __bool__(self) -> bool:
        return bool(self.cells.item())

    def _part(self, found: Any) -> Any:
        if not isinstance(found, np.ndarray):
            return found
        return SymbolArray(found, self.kinds) if found.dtype == object else wrap(found)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if type(key) is tuple and key else (key,)
        if not isinstance(first, Symbol):
            return self._part(self.cells[_deep(_index, key)])
        low, high, _ = span(first)
        if first.kinds[0] not in (int, np.int64) or low < 0 or high >= len(self):
            raise Untraceable("it indexes an array by the state")
        table = np.asarray(_constant(self))
        index = first if table.ndim == 1 else first * table[0].size
        row = [take(table.ravel(), index, offset) for offset in range(table[0].size)]
        return SymbolArray(_objects(row).reshape(table.shape[1:]), self.kinds)[tuple(rest)]

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.cells.flags.writeable:
            raise Untraceable("it writes into an array that it did not make")
        if len(self.kinds) > 1:
            raise Untraceable("it writes into an array that may hold integers")
        key = _deep(_index, key)
        _example(self)[key] = _deep(_example, value)
        cells = _each(partial(cast, kinds=self.kinds), _array(value).cells)
        self.cells[key] = cells if isinstance(self.cells[key], np.ndarray) else cells.item()


def wrap(value: Any) -> Any:
    """A result of plain NumPy, as a traced function sees it."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        if value.dtype == float and value.flags.writeable:
            return _like(value, value)
        return SymbolArray(value, (value.dtype.type,))
    if type(value) in (list, tuple):
        return type(value)(map(wrap, value))
    if isinstance(value, tuple):
        return type(value)(*map(wrap, value))
    if not isinstance(value, _PLAIN):
        raise Untraceable(f"it computes with a {type(value).__name__}")
    return value


def _deep(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: _deep(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_deep(function, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return function(value)


def _leaves(value: Any) -> list[Any]:
    found: list[Any] = []
    _deep(found.append, value)
    return found


def _objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def _each(function: Callable[..., Any], *arrays: Array) -> Array:
    together = np.broadcast(*arrays)
    return _objects(list(map(function, *together.iters))).reshape(together.shape)


def is_symbolic(value: Any) -> bool:
    if type(value) is SymbolArray and value.cells.dtype == object:
        return any(isinstance(x, Symbol) for x in value.cells.flat)
    return issubclass(type(value), Symbol)  # `isinstance` would ask a stand-in for its class


def cells_of(value: Any) -> Any:
    """Arrays of objects in place of stand-ins, at any depth of a list."""
    if isinstance(value, list | tuple):
        return _deep(cells_of, value)
    if isinstance(value, Symbol):
        return _objects([value]).reshape(())
    return value.cells if isinstance(value, SymbolArray) else value


def _example(value: Any, pick: int = 0) -> Any:
    if not isinstance(value, Symbol | SymbolArray):
        return value
    kind = value.kinds[pick]
    if isinstance(value, Symbol):
        return kind(1)
    return np.ones_like(value.cells, kind) if value.cells.dtype == object else np.copy(value.cells)


def _constant(value: Any) -> Any:
    """The plain value. A copy is read-only, since a write to it would be lost."""
    if is_symbolic(value):
        Symbol.escape(value)
    if not isinstance(value, SymbolArray) or value.cells.dtype != object:
        return cells_of(value)
    copy: Array = value.cells.astype(value.kinds[0])
    copy.flags.writeable = False
    return copy


def _index(part: Any) -> Any:
    if isinstance(part, SymbolArray) and part.kinds == (np.bool_,):
        return part.cells.astype(bool)  # an `if` for each symbol
    return _constant(part)


def _array(value: Any) -> Any:
    return value if isinstance(value, SymbolArray) else call(np.asarray, value)


def call(function: Any, *args: Any, **options: Any) -> Any:
    """A call of NumPy or `math`. Without symbols it may be any pure function."""
    if not options and function in OPERATIONS and len(args) == getattr(function, "nin", len(args)):
        if all(isinstance(x, _SCALARS) for x in args):
            return compute(function, *args)
    found = _leaves((args, options))
    if not all(isinstance(x, (SymbolArray, np.ndarray, *_PLAIN)) for x in found):
        raise Untraceable(f"it calls {name_of(function)} on something other than numbers")
    stand_ins = [x for x in found if isinstance(x, Symbol | SymbolArray)]
    if function in _READ_SHAPE and not any(map(is_symbolic, found[1:])):
        if all(len(x.kinds) == 1 for x in stand_ins):
            return wrap(function(*_deep(_example, args), **_deep(_example, options)))
    try:
        if not any(isinstance(x, Symbol) or x.cells.dtype == object for x in stand_ins):
            return wrap(function(*cells_of(args), **_deep(cells_of, options)))
        if function not in _MOVES and not any(map(is_symbolic, stand_ins)):
            args, options = _deep(_constant, (args, options))
            result = function(*args, **options)
            pairs = product(_leaves(result), _leaves((args, options)))
            if any(
                type(a) is type(b) is np.ndarray and np.may_share_memory(a, b) for a, b in pairs
            ):
                raise ValueError("a view of a copy would miss later writes")
            return wrap(result)
        return _symbolic(function, args, options, any(len(x.kinds) > 1 for x in stand_ins))
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise Untraceable(f"it calls {name_of(function)} in a form that is not traced") from error


def _symbolic(function: Any, args: tuple[Any, ...], options: dict[str, Any], mixed: bool) -> Any:
    if function not in _MOVES and function not in _RULES and function not in OPERATIONS:
        raise Untraceable(f"it calls {name_of(function)}")
    examples = [
        function(*_deep(partial(_example, pick=pick), args), **_deep(_example, options))
        for pick in ((0, -1) if mixed else (0,))
    ]
    if function in _MOVES:
        count = _MOVES[function]
        rest, options = _deep(_constant, args[count:]), _deep(_constant, options)
        converts = function in (np.array, np.asarray, np.asanyarray)
        if not converts or (rest[0] if rest else options.get("dtype")) is None:
            require_small(*_leaves(args[:count]))  # else NumPy would make an array of objects
        if converts:
            rest, options = (), options | {"dtype": object}
        if options.get("dtype", object) is not object or {"out", "order"} & set(options):
            raise TypeError
        # From NumPy 2.5, `real` copies an array of objects, but not one of floats.
        move: Any = np.asanyarray if function is np.real else function
        result = move(*cells_of(args[:count]), *rest, **options)
    elif function in _RULES:
        result = _RULES[function](*args, **options)
    elif options or len(args) != getattr(function, "nin", len(args)):
        raise TypeError
    elif isinstance(function, np.ufunc):
        cells = (_array(x).cells if not np.isscalar(x) else _objects([x]).reshape(()) for x in args)
        result = _each(partial(compute, function), *cells)
    else:
        return compute(function, *(x.cells.flat[0] if type(x) is SymbolArray else x for x in args))
    return _like(result, *examples, moved=function in _MOVES)


def _like(result: Any, *examples: Any, moved: bool = False) -> Any:
    """The result, with the shape, the type and the order in memory that NumPy gives it."""
    if isinstance(examples[0], list | tuple):
        return type(examples[0])(map(partial(_like, moved=moved), result, *examples))
    kinds = tuple(dict.fromkeys(x.dtype.type if hasattr(x, "dtype") else type(x) for x in examples))
    cells = np.asarray(cells_of(result), object)
    if cells.shape != np.shape(examples[0]):
        raise ValueError("another shape")
    if not moved or any(kinds_of(x) != kinds for x in cells.flat):  # else a view stays a view
        values = _each(lambda x: cast(x[()] if isinstance(x, np.ndarray) else x, kinds), cells)
        cells = np.empty_like(examples[0], object)
        cells[...] = values
    return SymbolArray(cells, kinds) if isinstance(examples[0], np.ndarray) else cells[()]


def _along(function: Callable[..., Any]) -> Callable[..., Any]:
    """A reduction, from what it does to one list."""

    def rule(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
        cells = _array(a).cells
        rows = cells.reshape(1, -1) if axis is None else np.moveaxis(cells, axis, -1)
        found = _objects([function(list(row)) for row in rows.reshape(-1, rows.shape[-1])])
        return found.reshape(np.zeros(cells.shape).sum(axis, keepdims=keepdims).shape)

    return rule


def _sum(terms: list[Any]) -> Any:
    terms = [cast(x, (np.int64,)) if kinds_of(x) == (np.bool_,) else x for x in terms]
    total = reduce(operator.add, terms) if terms else np.float64(0)
    return total if kinds_of(total)[0] is np.int64 else unsigned(total)


def _matmul(a: Any, b: Any) -> Any:
    left, right = _array(a).cells, _array(b).cells
    if max(left.ndim, right.ndim) > 2:
        raise TypeError

    def vanishes(x: Any, y: Any) -> bool:
        # Only an argument is known to be finite; elsewhere 0 * inf must stay NaN.
        is_argument = isinstance(y, Symbol) and y.tape.simplify and y.ref < y.tape.inputs
        return is_argument and not isinstance(x, Symbol) and x == 0

    def dot(row: Array, column: Array) -> Any:
        pairs = zip(row, column, strict=True)
        return _sum([x * y for x, y in pairs if not (vanishes(x, y) or vanishes(y, x))])

    sums = [dot(row, column) for row in np.atleast_2d(left) for column in np.atleast_2d(right.T)]
    return _objects(sums).reshape(left.shape[:-1] + right.shape[1:])


def _norm(x: Any, ord: Any = None, axis: int | None = None, keepdims: bool = False) -> Any:
    x = _array(x).astype(float)
    if ord is not None and axis is None and x.ndim > 1:
        raise TypeError
    if ord in (None, 2):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    return call({1: np.sum, np.inf: np.max}[ord], abs(x), axis, keepdims=keepdims)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = call(np.copy, a) if low is None else call(np.maximum, a, low)
    a = a if high is None else call(np.minimum, a, high)
    if low is None or high is None:
        return a
    # Which of two equal zeros NumPy keeps depends on the shape of the bounds.
    bounds = [span(x) for bound in (low, high) for x in _array(bound).cells.flat]
    return _each(doubtful, _array(a).cells) if any(x.low <= 0 <= x.high for x in bounds) else a


def _where(condition: Any, a: Any, b: Any) -> Any:
    a, b = call(np.stack, call(np.broadcast_arrays, a, b)).cells[:, None]  # now of one type
    return _each(where, _array(condition).cells, a.reshape(a.shape[1:]), b.reshape(b.shape[1:]))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, values = (np.array(_deep(_constant, each), float) for each in (xp, fp))
    slopes = np.append(np.diff(values) / np.diff(knots), 0)
    if len(knots) < 2 or not (np.isfinite([knots, slopes]).all() and (np.diff(knots) > 0).all()):
        raise ValueError
    steps = [2.0**power for power in reversed(range((len(knots) - 1).bit_length()))]
    padded = np.append(knots, np.full(len(knots), np.inf))

    def look_up(point: Any) -> Any:
        if not isinstance(point, Symbol):
            return np.interp(point, knots, values, left, right)
        inside = np.minimum(np.maximum(point, knots[0]), knots[-1])
        cell = where(inside >= knots[int(steps[0])], steps[0], 0.0)
        for step in steps[1:]:  # a binary search
            cell = where(inside >= take(padded, cell, int(step)), cell + step, cell)
        found = take(slopes, cell) * (inside - take(padded, cell)) + take(values, cell)
        found = found if left is None else where(point < knots[0], left, found)
        return found if right is None else where(point > knots[-1], right, found)

    return _each(look_up, _array(x).astype(float).cells)


def _cross(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    if a.shape != (3,) or b.shape != (3,):
        raise TypeError
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def _floats(a: Any) -> Any:
    if _array(a).kinds != (np.float64,):
        raise TypeError
    return _array(a)


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(_floats(a) * 10.0 ** range(23).index(decimals)) / 10.0**decimals


def _variance(a: Any) -> Any:
    return np.mean((_floats(a) - np.mean(_floats(a))) ** 2)


def _einsum(subscripts: str, *operands: Any) -> Any:
    if len(operands) < 2:
        raise TypeError  # it may be a view
    sums = np.einsum(str(subscripts), *(_floats(x).cells.astype(object) for x in operands))
    return _each(unsigned, np.asarray(cells_of(sums), object))


def _listed(names: str) -> list[Any]:
    return [getattr(np, name) for name in names.split()]


_READ_SHAPE = {*_listed("shape ndim size isscalar zeros_like ones_like")}
# These only move elements about. The number says how many of the arguments hold elements.
_MOVES: dict[Any, int] = {np.append: 2, np.broadcast_arrays: 2} | dict.fromkeys(
    _listed(
        "array asarray copy reshape ravel transpose squeeze expand_dims atleast_1d atleast_2d "
        "concatenate stack hstack vstack column_stack block split flip roll tile repeat diag "
        "delete take broadcast_to asanyarray swapaxes diagonal triu tril real"
    ),
    1,
)
_MOVES |= {np.r_.__getitem__: 1, np.c_.__getitem__: 1}
_RULES: dict[Any, Callable[..., Any]] = {
    np.sum: _along(_sum),
    np.mean: _along(lambda terms: _sum(terms) / len(terms)),
    np.prod: _along(partial(reduce, np.multiply)),
    np.any: _along(partial(reduce, np.logical_or)),
    np.all: _along(partial(reduce, np.logical_and)),
    **dict.fromkeys((np.max, np.amax), _along(partial(reduce, np.maximum))),
    **dict.fromkeys((np.min, np.amin), _along(partial(reduce, np.minimum))),
    np.count_nonzero: lambda a: _sum(list(_array(a).astype(bool).cells.flat)),
    np.cumsum: lambda a: _objects(list(accumulate(_floats(a).cells.flat))),
    np.diff: lambda a: _floats(a)[..., 1:] - _floats(a)[..., :-1],
    np.trace: lambda a: _sum(list(_array(a).cells.diagonal())),
    np.matmul: _matmul,
    np.dot: lambda a, b: _matmul(a, b) if _array(a).ndim * _array(b).ndim else _array(a) * b,
    np.inner: lambda a, b: _matmul(a, _array(b).T),
    np.outer: lambda a, b: _array(a).reshape(-1, 1) * _array(b).ravel(),
    np.cross: _cross,
    np.vdot: lambda a, b: _matmul(_array(a).ravel(), _array(b).ravel()),
    np.einsum: _einsum,
    np.var: _variance,
    np.std: lambda a: np.sqrt(_variance(a)),
    np.reciprocal: lambda a: 1.0 / _floats(a),
    np.linalg.norm: _norm,
    np.clip: _clip,
    np.where: _where,
    np.interp: _interp,
    np.polyval: lambda p, x: reduce(lambda y, c: y * x + c, _array(p), np.zeros(_array(x).shape)),
    np.full: lambda shape, fill_value: np.broadcast_to(cells_of(fill_value), shape).copy(),
    **dict.fromkeys((np.round, np.around), _round),
}


def _astype(a: Any, dtype: Any) -> Any:
    converted = call(np.array, a, np.dtype(dtype))
    return converted if isinstance(a, SymbolArray) else converted[()]


def _to_python(a: Any) -> Any:
    if isinstance(a, SymbolArray):
        return list(map(_to_python, a)) if a.cells.ndim else _to_python(a[()])
    return cast(a, tuple(dict.fromkeys(type(kind(1).item()) for kind in kinds_of(a))))


_METHODS: dict[str, Callable[..., Any]] = {
    **{
        name: partial(call, getattr(np, name))
        for name in "sum mean prod any all max min cumsum trace dot clip round".split()
        + "ravel squeeze repeat take swapaxes diagonal var std argmax argmin".split()
    },
    "copy": lambda a: a if isinstance(a, Symbol) else a.flatten().reshape(a.shape),
    "flatten": lambda a: call(np.array, a.ravel()),
    "reshape": lambda a, *shape: call(np.reshape, a, shape[0] if len(shape) == 1 else shape),
    "transpose": lambda a: a.T,
    "astype": _astype,
    "tolist": _to_python,
    "item": lambda a, *index: _to_python(_array(a).ravel()[index or (0 if a.size == 1 else [])]),
    "fill": lambda a, value: a.__setitem__(..., value),
}


def _attribute(self: Any, name: str) -> Any:
    example = _example(self)
    if name.startswith("__") or not hasattr(example, name):
        raise AttributeError(name)
    if len(self.kinds) == 1 or isinstance(self, SymbolArray):
        if name in ("shape", "ndim", "size") or (name == "dtype" and len(self.kinds) == 1):
            return getattr(example, name)
        if name in ("T", "real"):
            return call(np.transpose if name == "T" else np.real, self)
        if name in _METHODS:
            return partial(_METHODS[name], self)
    raise Untraceable(f"it uses .{name} of an array or a number")


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if method != "__call__":
        raise Untraceable(f"it calls {name_of(ufunc)}.{method}")
    return call(ufunc, *inputs, **options)


def _operator(ufunc: np.ufunc, order: int) -> Callable[..., Any]:
    return lambda *operands: call(ufunc, *operands[::order])


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    def method(self: SymbolArray, other: Any) -> SymbolArray:
        ufunc(_example(self), _deep(_example, other), out=_example(self))  # it may refuse to cast
        self[...] = call(ufunc, self, other)
        return self

    return method


_PROTOCOLS: dict[str, Callable[..., Any]] = {
    "__getattr__": _attribute,
    "__array_ufunc__": _ufunc,
    "__array_function__": lambda _, function, __, args, options: call(function, *args, **options),
}
for _name, _method in _PROTOCOLS.items():
    setattr(Symbol, _name, _method)
    setattr(SymbolArray, _name, _method)
for _short, _name in (BINARY_OPERATORS | OTHER_OPERATORS | {"matmul": "matmul"}).items():
    setattr(SymbolArray, f"__{_short}__", _operator(getattr(np, _name), 1))
    if _short not in OTHER_OPERATORS:
        setattr(SymbolArray, f"__r{_short}__", _operator(getattr(np, _name), -1))
        setattr(SymbolArray, f"__i{_short}__", _in_place(getattr(np, _name)))
