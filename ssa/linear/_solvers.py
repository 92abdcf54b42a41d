"""Solve a program that is built: find the shortest z within its rows, and check the answer."""

import threading
import warnings
from typing import Any

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array
from ssa.linear._rows import Rows
from ssa.linear.cost import Cost

SOLVERS = ("auto", "cvxpy")
# A stage is out of reach if the same effort moves it under this share of what it moves another.
_REACH = 0.1
_NO_LEVER = 1e-12  # of the terms that it is the sum of: a lever this short is rounding error
ROUNDING = 1e-14  # of its terms: the error that a row's mean may carry
_ACTIVE = 1e-5  # of |z|: a row that comes so near to being the tightest binds too
_TIE = 1e-6  # of the worst excess: rows so near to it are broken alike, and the first is named
_CVXPY_LOCK = threading.Lock()  # a cvxpy problem holds its data and its answer
# Solvers stop a hair outside an active bound, so aim a hair inside it. The last try serves
# constraints that leave no interior, and may miss by rounding error.
_HAIRS = (1e-10, 1e-8, 1e-6, 0.0)


class Solver:
    """Finds the shortest z with ``by_z @ z <= room``, or else the least violating one.

    It steers the rows that z can move, and only tests the others. With `within_reach`, no effort
    goes into stages that the inputs barely move. The next step is tested all the same.
    """

    def __init__(self, by_z: Array, rows: Rows, cost: Cost, name: str, within_reach: bool) -> None:
        self._by_z = by_z
        levers = np.linalg.norm(by_z, axis=1)  # how far one unit of z can move each row
        terms = rows.of(abs(cost.moves.states), abs(cost.moves.inputs), absolute=True)
        steered = movable = levers > _NO_LEVER * np.linalg.norm(terms, axis=1)
        self._tested = np.ones(len(levers), dtype=bool)
        firm = [rows.is_input & rows.is_next]  # sets of rows that should not give way, widest first
        if within_reach:
            best = [np.tile(each.max(axis=0), len(each)) for each in rows.by_constraint(levers)]
            reached = rows.is_input | (levers >= _REACH * np.concatenate([[], *best]))
            steered = movable & reached
            self._tested = reached | rows.is_next
            # A plan with feedback should not count on inputs that it cannot have.
            firm = [rows.is_input | rows.is_next, rows.is_next, *firm]
        self.steered = np.flatnonzero(steered)
        self.guarded = np.flatnonzero(self._tested & movable)  # another z could break these
        self._only_tested = np.flatnonzero(self._tested & ~steered)
        self._firm = [each[steered] for each in (*firm, np.zeros_like(steered))]

        # The steered rows are scaled to a length of 1, so that their bounds are distances.
        self._levers = levers[steered]
        sizes = rows.of(abs(cost.states), abs(cost.inputs), absolute=True)
        self._rounding = ROUNDING * sizes[steered] / self._levers[:, None]
        self.kind = library = Cvxpy if name == "cvxpy" else Daqp
        self._library = library(by_z[steered] / self._levers[:, None]) if steered.any() else None

    def solve(self, room: Array, deviations: Array, givens: Array) -> tuple[Array, bool]:
        """z, and whether it meets every row that is tested."""
        z, library = np.zeros(self._by_z.shape[1]), self._library
        if library is not None:
            distances = room[self.steered] / self._levers
            if not distances.item(distances.argmin()) >= 0:  # so that NaN never passes
                rounding = self._rounding.dot(np.abs(givens))
                if (found := shortest(library, distances, rounding)) is None:
                    units = _units(deviations)[self.steered] / self._levers
                    return least_violation(library, distances, rounding, units, self._firm), False
                z = found
            elif isinstance(library, Cvxpy):  # it is asked at every step, in order to be compared
                shortest(library, distances, self._rounding.dot(np.abs(givens)))
        others = self._only_tested
        return z, not len(others) or bool((self._by_z[others].dot(z) <= room[others]).all())

    def most_broken(self, z: Array, room: Array, deviations: Array) -> int:
        """The tested row that z exceeds by the most deviations."""
        excess = (self._by_z @ z - room) / _units(deviations)
        worst = excess[self._tested].max()
        return int((self._tested & (excess >= worst - _TIE * abs(worst))).argmax())

    def most_binding(self, z: Array, room: Array, other: Array) -> int:
        """Of the rows that bind at z, the one that the `other` decision fares worst on."""
        left = (room - self._by_z @ z)[self.steered] / self._levers
        by_other = (room - self._by_z @ other)[self.steered] / self._levers
        active = left <= left.min() + _ACTIVE * np.linalg.norm(z)
        return int(self.steered[active][by_other[active].argmin()])


def _units(deviations: Array) -> Array:
    """In which a row's excess counts: its deviation, if it has one."""
    return np.where(deviations > 0, deviations, 1.0)


class Daqp:
    """For rows of length 1. Called with their bounds, it returns z and the multipliers, or None."""

    def __init__(self, rows: Array) -> None:
        self.rows, self._identity = np.array(rows, order="C"), np.eye(rows.shape[1])
        self._zero, self._lower = np.zeros(rows.shape[1]), np.full(len(rows), -1e30)
        self._sense = np.zeros(len(rows), dtype=np.intc)

    def __reduce__(self) -> tuple[Any, ...]:
        # Built anew, since joblib hands large arrays over read-only and daqp refuses those.
        return Daqp, (self.rows,)

    def __call__(self, bounds: Array) -> tuple[Array, Array] | None:
        import daqp

        problem = (self._identity, self._zero, self.rows, bounds, self._lower, self._sense)
        z, _, status, info = daqp.solve(*problem, primal_tol=1e-12)
        return (z, info["lam"]) if status > 0 else None


class Cvxpy:
    """The same through cvxpy and Clarabel."""

    def __init__(self, rows: Array) -> None:
        cp = checks.require("cvxpy", "cvxpy")
        self.rows, self._failure = rows, cp.SolverError
        self._z, self._bounds = cp.Variable(rows.shape[1]), cp.Parameter(len(rows))
        objective = cp.Minimize(cp.sum_squares(self._z) / 2)
        self._problem = cp.Problem(objective, [rows @ self._z <= self._bounds])

    def __reduce__(self) -> tuple[Any, ...]:
        # A solved problem holds native objects that do not pickle.
        return Cvxpy, (self.rows,)

    def __call__(self, bounds: Array) -> tuple[Array, Array] | None:
        with _CVXPY_LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # `shortest` judges
            self._bounds.value = bounds
            try:
                self._problem.solve(
                    solver="CLARABEL", warm_start=False, tol_gap_abs=1e-11, tol_gap_rel=1e-11
                )
            except self._failure:
                return None
            z = self._z.value
            return None if z is None else (z, self._problem.constraints[0].dual_value)


def shortest(solver: Daqp | Cvxpy, bounds: Array, rounding: Array) -> Array | None:
    """The shortest z, shown to be both within the bounds and optimal, or None.

    `rounding` is the error that each bound may carry. z stays that far inside where it can.
    """
    rows, scale = solver.rows, abs(bounds.item(bounds.argmin())) or 1.0
    if len(rows) == 1 and isinstance(solver, Daqp) and bounds.item() < 0:
        return rows[0] * (bounds.item() - rounding.item() - _HAIRS[0] * scale)  # a projection
    bounds, rounding = bounds / scale, rounding / scale
    # A far bound spoils a solver's accuracy. Bringing it in changes no answer shorter than it.
    for reach in (1e3, 1e6, 1e9):
        for margin in _HAIRS:
            aim = np.minimum(bounds - rounding - margin if margin else bounds, reach)
            if (found := solver(aim)) is None:
                continue
            z, prices = found[0], np.abs(found[1])
            room = (bounds if margin else bounds + rounding + 1e-12) - rows.dot(z)
            # No z within the bounds has a square under this, whatever the prices (weak duality).
            pull, square = prices.dot(rows), float(z.dot(z))
            floor = -float(pull.dot(pull)) - 2 * float(prices.dot(aim))
            is_optimal = square - floor <= 1e-7 * (1 + square) and square < reach**2 / 2
            if is_optimal and room.item(room.argmin()) >= 0:
                return z * scale
    return None


def least_violation(
    solver: Daqp | Cvxpy, bounds: Array, rounding: Array, units: Array, firm: list[Array]
) -> Array:
    """Relax the rows by the least number of `units` that admits a z, but for those that are held.

    Those are the first of the sets in `firm` that can be met.
    """
    for held in firm:
        soft = units * ~held
        inside = bounds - 1e-9 * np.abs(bounds) * held
        if (found := _least_excess(solver.rows, inside, soft)) is None:
            continue
        corner, excess = found
        for spare in (1e-6, 1e-3):  # at the least excess, a single point is left
            relaxed = bounds + (excess + spare * (excess + 0.1)) * soft
            if (z := shortest(solver, relaxed, rounding)) is not None:
                return z
        if (solver.rows @ corner <= bounds)[held].all():
            return corner
    raise ArithmeticError("the quadratic program is too badly scaled to solve")


def _least_excess(rows: Array, bounds: Array, soft: Array) -> tuple[Array, float] | None:
    """A z and the least t with ``rows @ z <= bounds + t * soft``, if there is any."""
    from scipy.optimize import linprog

    size, scale = rows.shape[1], np.maximum(soft, 1)  # HiGHS refuses huge coefficients
    left, ranges = np.c_[rows, -soft] / scale[:, None], [(None, None)] * size + [(0, None)]
    found = linprog(np.eye(1, size + 1, size)[0], left, bounds / scale, bounds=ranges)
    return (found.x[:-1], float(found.fun)) if found.success else None
