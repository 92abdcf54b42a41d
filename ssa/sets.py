"""Constraint sets. Combine them with ``~``, ``|`` and ``&``, also with predicate functions."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.assignment import Guarded
from ssa._support.calls import Context, context, is_arithmetic_fault, keywords_of, requested, truth
from ssa._support.checks import Array


class Set(Guarded):
    """What all constraint sets share. Build one from `Box`, `Ball` and `Polyhedron`.

    ``~a`` is the outside of a set, ``a | b`` the union and ``a & b`` the intersection. One operand
    may be a function of the point that returns True or False. A set never changes once made.

    Examples
    --------
    >>> ring = ssa.Ball([0, 0], 2) & ~ssa.Ball([0, 0], 1)
    >>> ring.contains([[0, 0], [1.5, 0], [3, 0]])
    array([False,  True, False])
    """

    _parts: tuple["Set", ...] = ()  # the sets that it is made of

    @property
    def has_predicates(self) -> bool:
        return any(part.has_predicates for part in self._parts)

    @property
    def context_keywords(self) -> tuple[str, ...]:
        return tuple(sorted({key for part in self._parts for key in part.context_keywords}))

    def contains(self, points: ArrayLike, *, time: int = 0, params: Any = None) -> Any:
        """Whether each row of `points` lies in the set. One point gives one answer.

        A point with a NaN, masked or infinite component lies in no set, not even in a complement.
        Nor does one at which the arithmetic of one of the set's predicates fails.
        """
        if isinstance(points, np.ma.MaskedArray):  # written so that a model's call can be traced
            points = np.ma.filled(points.astype(float), np.nan)
        values = np.atleast_1d(np.asarray(points, dtype=float))
        now = context(time, params)
        self.check_size("this set", values.shape[-1])
        if not self.has_predicates:
            inside = self.holds(values.T, now).T
        elif values.ndim == 1:
            inside = self._holds_unless_faulty(values, now)
        else:
            inside = np.apply_along_axis(self._holds_unless_faulty, -1, values, now)
        return inside & np.isfinite(values).all(axis=-1)

    def _holds_unless_faulty(self, x: Array, now: Context) -> Any:
        try:
            return self.holds(x, now)
        except (ArithmeticError, ValueError) as error:
            if not is_arithmetic_fault(error):
                raise
            return np.False_

    def __call__(self, x: ArrayLike, **now: Any) -> Any:
        return self.holds(np.atleast_1d(np.asarray(x, dtype=float)), context(0, None) | now)

    def holds(self, x: Any, now: Context) -> Any:
        """The test itself. `x` has shape (r,), or (r, ...) if the set has no predicates.

        :meta private:
        """
        raise NotImplementedError

    def check_size(self, name: str, size: int) -> None:
        for part in self._parts:
            part.check_size(name, size)

    def labels(self) -> checks.Labels:
        """What pandas objects called the components that it bounds.

        :meta private:
        """
        return tuple(each for part in self._parts for each in part.labels())

    def half_spaces(self, name: str, size: int) -> tuple[Array, Array]:
        """(A, b) with the set as A x <= b, one row for each finite bound.

        :meta private:
        """
        raise ValueError(f"{name} must be a Box, a Polyhedron or their intersection; got {self!r}")

    def on_circle(self, periods: Mapping[int, float]) -> "Set":
        """The same set, however many periods are added to the components that have one.

        A predicate stays as it is: it gets such a component as it was written.

        :meta private:
        """
        return self

    def __invert__(self) -> "Set":
        return _Combination("~", self)

    def __and__(self, other: object) -> "Set":
        return _Combination("&", self, other)

    def __or__(self, other: object) -> "Set":
        return _Combination("|", self, other)

    __rand__, __ror__ = __and__, __or__

    def __bool__(self) -> bool:
        raise TypeError("combine sets with ~, | and &, not with 'not', 'or' and 'and'")


class _Shape(Set):
    """A set of `size` components, which `dims` places in a longer vector."""

    def __init__(self, size: int, dims: Sequence[int] | int | None, labels: checks.Labels) -> None:
        self._labels, self._covers_all = labels, dims is None
        self._dims = tuple(range(size)) if dims is None else checks.indices("dims", dims)
        if len(self.dims) != size:
            raise checks.refuse("dims", dims, f"{size} indices, one for each component of the set")

    dims = property(lambda self: self._dims)
    covers_all = property(lambda self: self._covers_all)

    def labels(self) -> checks.Labels:
        return tuple((axis, label, self.dims[i]) for axis, label, i in self._labels)

    def check_size(self, name: str, size: int) -> None:
        if max(self.dims) >= size or (self.covers_all and len(self.dims) != size):
            raise ValueError(
                f"{name} must fit a vector of length {size}; got {self!r}. "
                "Use dims= to constrain some components only"
            )

    def on_circle(self, periods: Mapping[int, float]) -> Set:
        wraps = []
        for position, i in enumerate(self.dims):
            if i in periods and (ends := self._extent(position)) is not None:
                if np.abs(ends).max() >= checks.HUGE:
                    raise ValueError(
                        f"component {i} has the period {periods[i]:g}, so {self!r} must bound it "
                        "on both sides or not at all: on a circle, every angle is below any other"
                    )
                wraps.append((i, float(sum(ends) / 2), float(periods[i])))
        return _Wrapped(self, tuple(wraps)) if wraps else self

    def _extent(self, position: int) -> tuple[float, float] | None:
        """The least and the greatest value of `dims[position]`; None if it plays no part."""
        raise NotImplementedError

    def _embed(self, A: Array, b: Array, size: int) -> tuple[Array, Array]:
        rows = np.zeros((len(A), size))
        rows[:, self.dims] = A
        return rows[b < np.inf], b[b < np.inf]

    def _describe(self, *parts: ArrayLike) -> str:
        shown = [str(np.asarray(part).tolist()) for part in parts]
        shown += [] if self.covers_all else [f"dims={list(self.dims)}"]
        return f"{type(self).__name__}({', '.join(shown)})"


class _Wrapped(Set):
    """A shape that sees each periodic component within half a period of its own centre."""

    def __init__(self, shape: Set, wraps: tuple[tuple[int, float, float], ...]) -> None:
        self._parts, self._wraps = (shape,), wraps

    def holds(self, x: Any, now: Context) -> Any:
        turned = list(x)
        for i, centre, period in self._wraps:
            turned[i] = x[i] - period * np.rint((x[i] - centre) / period)
        return self._parts[0].holds(turned, now)

    def __repr__(self) -> str:
        return repr(self._parts[0])


def _all(tests: list[Any]) -> Any:
    return reduce(operator.and_, tests) if tests else np.True_


class Box(_Shape):
    """The points with ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : array_like
        One bound for each component; infinite where there is none.
    dims : sequence of int, optional
        The components that the bounds apply to. Default: all. The attribute `dims` lists them.

    Examples
    --------
    >>> slow = ssa.Box(-1, 1, dims=1)  # bounds the second component only
    >>> print(slow.lower, slow.upper, slow.contains([50, 0.5]))
    [-1.] [1.] True
    """

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, *, dims: Sequence[int] | int | None = None
    ) -> None:
        labels = checks.same_labels("x x", lower=lower, upper=upper)
        self._lower = checks.vector("lower", lower, finite=False)
        self._upper = checks.vector("upper", upper, len(self._lower), finite=False)
        if not np.all((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)):
            raise checks.refuse("lower", self.lower, f"at most upper, {self.upper.tolist()}")
        super().__init__(len(self.lower), dims, labels)

    lower = property(lambda self: self._lower, doc="The lower bounds.")
    upper = property(lambda self: self._upper, doc="The upper bounds.")

    def holds(self, x: Any, now: Context) -> Any:
        tests = []
        for i, low, high in zip(self.dims, self.lower.tolist(), self.upper.tolist(), strict=True):
            tests += [x[i] >= low] if low > -np.inf else []
            tests += [x[i] <= high] if high < np.inf else []
        return _all(tests)

    def half_spaces(self, name: str, size: int) -> tuple[Array, Array]:
        eye = np.eye(len(self.lower))
        return self._embed(np.vstack([eye, -eye]), np.r_[self.upper, -self.lower], size)

    def _extent(self, position: int) -> tuple[float, float] | None:
        ends = self.lower[position], self.upper[position]
        return ends if np.abs(ends).min() < checks.HUGE else None

    def __repr__(self) -> str:
        return self._describe(self.lower, self.upper)


class Ball(_Shape):
    """The points with ``norm(x - center) <= radius``.

    Parameters
    ----------
    center : array_like
        The middle of the ball.
    radius : float
        In the Euclidean norm.
    dims : sequence of int, optional
        As for `Box`.

    Examples
    --------
    >>> disc = ssa.Ball([1, 0], 2)
    >>> print(disc.center, disc.radius, disc.contains([2, 2]))
    [1. 0.] 2.0 False
    """

    def __init__(
        self, center: ArrayLike, radius: float, *, dims: Sequence[int] | int | None = None
    ) -> None:
        labels = checks.same_labels("x", center=center)
        self._center = checks.vector("center", center)
        self._radius = checks.number("radius", radius, 0, np.inf, closed=True)
        super().__init__(len(self.center), dims, labels)

    center = property(lambda self: self._center, doc="The center.")
    radius = property(lambda self: self._radius, doc="The radius.")

    def holds(self, x: Any, now: Context) -> Any:
        squares = [(x[i] - c) ** 2 for i, c in zip(self.dims, self.center.tolist(), strict=True)]
        return reduce(operator.add, squares) <= self.radius**2

    def _extent(self, position: int) -> tuple[float, float]:
        return self.center[position] - self.radius, self.center[position] + self.radius

    def __repr__(self) -> str:
        return self._describe(self.center, self.radius)


class Polyhedron(_Shape):
    """The points with ``A @ x <= b``.

    Parameters
    ----------
    A, b : array_like, shapes (rows, r) and (rows,)
        One half-space in each row. A row with infinite `b` is no constraint.
    dims : sequence of int, optional
        As for `Box`.

    Examples
    --------
    >>> under = ssa.Polyhedron([[1, 1]], [1])  # x[0] + x[1] <= 1
    >>> print(under.A, under.b, under.contains([0.3, 0.4]))
    [[1. 1.]] [1.] True
    """

    def __init__(
        self, A: ArrayLike, b: ArrayLike, *, dims: Sequence[int] | int | None = None
    ) -> None:
        labels = checks.same_labels("rx r", A=A, b=b)
        self._b = checks.vector("b", b, finite=False)
        if not np.all(self.b > -np.inf):
            raise checks.refuse("b", self.b, "finite or +inf")
        self._A = checks.matrix("A", A, rows=len(self.b))
        super().__init__(self.A.shape[1], dims, labels)

    A = property(lambda self: self._A, doc="One row for each half-space.")
    b = property(lambda self: self._b, doc="The right-hand sides.")

    def holds(self, x: Any, now: Context) -> Any:
        return _all(
            [
                sum(a * x[i] for i, a in zip(self.dims, row, strict=True)) <= bound
                for row, bound in zip(self.A, self.b, strict=True)
                if bound < np.inf
            ]
        )

    def half_spaces(self, name: str, size: int) -> tuple[Array, Array]:
        return self._embed(self.A, self.b, size)

    def _extent(self, position: int) -> tuple[float, float] | None:
        from scipy.optimize import linprog

        A, b = self.A[self.b < np.inf], self.b[self.b < np.inf]
        axis = np.eye(A.shape[1])[position]
        if not (A @ axis).any():
            return None
        low, high = (linprog(sign * axis, A, b, bounds=(None, None)) for sign in (1, -1))
        return low.fun if low.success else -np.inf, -high.fun if high.success else np.inf

    def __repr__(self) -> str:
        return self._describe(self.A, self.b)


class _Predicate(Set):
    has_predicates = True

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self._name, self._function = name, function
        self._keywords = keywords_of(name, function, ["x"])

    @property
    def context_keywords(self) -> tuple[str, ...]:
        return tuple(self._keywords)

    def holds(self, x: Any, now: Context) -> Any:
        return truth(self._name, self._function(x.copy(), **requested(self._keywords, now)))

    def __repr__(self) -> str:
        return f"<predicate {getattr(self._function, '__name__', '')}>"


class _Combination(Set):
    def __init__(self, sign: str, *parts: object) -> None:
        self._sign = sign
        self._parts = tuple(as_set(f"an operand of {sign}", part) for part in parts)

    def holds(self, x: Any, now: Context) -> Any:
        join: Any = {"~": np.logical_not, "&": operator.and_, "|": operator.or_}[self._sign]
        return join(*(part.holds(x, now) for part in self._parts))

    def on_circle(self, periods: Mapping[int, float]) -> Set:
        parts = tuple(part.on_circle(periods) for part in self._parts)
        return self if parts == self._parts else _Combination(self._sign, *parts)

    def half_spaces(self, name: str, size: int) -> tuple[Array, Array]:
        if self._sign != "&":
            return super().half_spaces(name, size)
        rows, bounds = zip(*(part.half_spaces(name, size) for part in self._parts), strict=True)
        return np.vstack(rows), np.concatenate(bounds)

    def __repr__(self) -> str:
        joined = f" {self._sign} ".join(map(repr, self._parts))
        return f"~{joined}" if self._sign == "~" else f"({joined})"


def as_set(name: str, value: object) -> Set:
    if isinstance(value, Set):
        return value
    if not callable(value):
        raise TypeError(
            f"{name} must be a Box, a Ball, a Polyhedron or a function that returns True or "
            f"False; got {type(value).__name__}"
        )
    return _Predicate(name, value)
