"""The quadratic program that the linear selector and the linear rivals all solve.

Its matrices are built once. What is known at a step is one vector, the *givens*: the belief's
mean, then the offsets and references over the horizon. Everything else is linear in it.
"""

from typing import Any, NamedTuple

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array
from ssa._support.schedule import Schedule
from ssa.beliefs import Gaussian, Particles, step_of
from ssa.errors import InfeasibleError
from ssa.linear import _solvers
from ssa.linear._rows import TIGHTENINGS, Rows
from ssa.linear.prediction import Moves, Spread, check_size, respond
from ssa.linear.problem import LinearProblem
from ssa.problem import labels_of
from ssa.selection.result import Selection
from ssa.selection.trust import can_vouch

# A stage is out of reach if the same effort moves it under this share of what it moves another.
REACH = 0.1


class Solution(NamedTuple):
    """One solved step."""

    givens: Array
    z: Array  # the decision, measured from the cheapest one
    feasible: bool
    room: Array  # what the cheapest decision leaves of each row, after its margin
    deviations: Array  # each row's standard deviation
    margins: Array  # by which each row is tightened
    time: int


class Cost:
    """The expected cost, and coordinates for the decision in which it is |z|^2 plus a constant.

    With `nearest`, the cheapest decision is to change nothing, and no cost is predicted.

    Attributes
    ----------
    moves : Moves
        Those of z.
    cheapest : ndarray, shape (n, givens)
        The cheapest decision, in the same coordinates.
    states, inputs : ndarray, shapes (N + 1, r_x, givens) and (N, r_u, givens)
        The means under the controller left alone.
    """

    def __init__(
        self,
        problem: LinearProblem,
        moves: Moves,
        spreads: tuple[Spread, Spread],
        Q_N: Array,
        nearest: bool = False,
    ) -> None:
        plant, N, (r_x, r_u) = problem.plant, problem.horizon, problem.G.shape
        shapes = {"offset": (N, r_x), "state_reference": (N + 1, r_x), "input_reference": (N, r_u)}
        self._signals = [
            (each if isinstance(each, Schedule) else np.tile(each, shapes[name][0]), *shapes[name])
            for name, each in problem.signals.items()
        ]
        count = r_x + sum(steps * size for _, steps, size in self._signals)
        check_size(plant, count)
        picks, start = [], r_x  # each picks one signal out of the givens
        for name, (steps, size) in shapes.items():
            given = name in problem.signals
            picks.append(given * np.eye(steps * size, count, start).reshape(steps, size, count))
            start += given * steps * size
        offset, goal, rest = picks
        nudges = rest - plant.gains @ goal[:-1]
        self.states, self.inputs = respond(plant, np.eye(r_x, count), offset, nudges)

        weights = np.array([*[problem.Q] * N, Q_N]), problem.R
        roots = [_root(weight) for weight in weights]
        by_givens = _stack(roots[0] @ (self.states - goal), roots[1] @ (self.inputs - rest))
        by_moves = _stack(roots[0] @ moves.states, roots[1] @ moves.inputs)
        basis, self.cheapest = np.eye(by_moves.shape[1]), np.zeros((by_moves.shape[1], count))
        if not nearest:
            # A faint price on every change of input settles what the weights leave open.
            prices = np.diag(problem.R + problem.G.T @ problem.Q @ problem.G)
            faint = 1e-6 * np.sqrt(np.where(prices > 0, prices, prices.max() or 1.0))
            faint = faint[:, None] * moves.inputs * (np.linalg.matrix_rank(problem.R) < r_u)
            # Factoring the square root keeps twice the digits that the Hessian would.
            unit, triangle = np.linalg.qr(np.vstack([by_moves, *faint]))
            basis, self.cheapest = np.linalg.inv(triangle), -unit[: len(by_moves)].T @ by_givens
        self.moves, self._by_z = Moves(*(part @ basis for part in moves)), by_moves @ basis
        self._least = by_givens + self._by_z @ self.cheapest
        pairs = list(zip(spreads, weights, strict=True))
        self._by_covariance = np.ravel(sum((s.gain.mT @ w @ s.gain).sum(0) for s, w in pairs))
        self._by_noise = np.nan if nearest else float(sum((s.noise * w).sum() for s, w in pairs))

    def givens(self, mean: Array, time: int, params: Any) -> Array:
        if not self._signals:
            return mean
        ahead = [
            signal.vectors(size, time, steps, params) if isinstance(signal, Schedule) else signal
            for signal, steps, size in self._signals
        ]
        return np.concatenate([mean, *ahead])

    def __call__(self, givens: Array, z: Array, covariance: Array) -> float:
        errors = self._least.dot(givens) + self._by_z.dot(z)
        spread = float(self._by_covariance.dot(covariance.ravel())) + self._by_noise
        return float(errors.dot(errors)) + spread


class QuadraticProgram:
    """Minimises a `Cost` under the problem's constraints, each with a margin for its spread.

    With `within_reach`, no effort goes into stages that the inputs barely move. The next step is
    tested all the same.
    """

    def __init__(
        self,
        problem: LinearProblem,
        cost: Cost,
        spreads: tuple[Spread, Spread],
        tightening: str,
        solver: str = "auto",
        within_reach: bool = False,
    ) -> None:
        self.problem, self.cost, self._spreads = problem, cost, spreads
        self.tightening = checks.choice("tightening", tightening, TIGHTENINGS)
        self._kind = _solvers.Cvxpy if solver == "cvxpy" else _solvers.Daqp
        self._within_reach = within_reach
        self._is_stacked = False
        moves, cheapest = cost.moves, cost.cheapest
        told = np.eye(len(moves.told), cheapest.shape[1]) + moves.told @ cheapest
        self._now_by_givens = np.vstack([told, cost.inputs[0] + moves.inputs[0] @ cheapest])
        self._now_by_z = np.vstack([moves.told, moves.inputs[0]])

    def _stack_rows(self, time: int, params: Any) -> None:
        """Done at the first step, since a schedule may need `params` to show its shape."""
        cost, moves = self.cost, self.cost.moves
        self.rows = rows = Rows(self.problem, self.tightening, time, params)
        self.by_z = rows.of(moves.states, moves.inputs)
        self._by_givens = rows.of(cost.states, cost.inputs) + self.by_z @ cost.cheapest
        self._variances = rows.variances(*self._spreads)
        levers = np.linalg.norm(self.by_z, axis=1)
        terms = rows.of(abs(moves.states), abs(moves.inputs), absolute=True)
        steered = levers > 1e-12 * np.linalg.norm(terms, axis=1)  # more than rounding error
        self._tested = np.ones(len(levers), dtype=bool)
        if self._within_reach:
            best = [np.tile(each.max(axis=0), len(each)) for each in rows.by_constraint(levers)]
            self._tested = rows.is_input | (levers >= REACH * np.concatenate([[], *best]))
            steered &= self._tested
            self._tested |= rows.is_next
        self._steered, self._levers = np.flatnonzero(steered), levers[steered]
        self._watched = np.flatnonzero(self._tested & ~steered)
        sizes = rows.of(abs(cost.states), abs(cost.inputs), absolute=True)
        self._rounding = 1e-14 * sizes[steered] / self._levers[:, None]
        unit_rows = self.by_z[steered] / self._levers[:, None]
        self._solver = self._kind(unit_rows) if steered.any() else None

    def solve(
        self, belief: Gaussian | Particles, time: int | None, params: Any, previous: object = None
    ) -> Solution:
        """The best decision that meets the tightened constraints, or else the least violating."""
        checks.instance("belief", belief, Gaussian, Particles)
        time = step_of(belief, time, previous)
        if not self._is_stacked:
            self._stack_rows(time, params)
            self._is_stacked = True
        self._check(belief)
        givens, limits = self.cost.givens(belief.mean, time, params), self.rows.limits(time, params)
        self._check_angles(belief, limits)
        by_covariance, by_noise = self._variances
        deviations = np.sqrt(np.abs(by_covariance.dot(belief.covariance.ravel()) + by_noise))
        gaps = limits - self._by_givens.dot(givens)
        margins = self.rows.margins(gaps, deviations)
        room = gaps - margins
        z, feasible = np.zeros(self.by_z.shape[1]), True
        if self._solver is not None:
            distances = room[self._steered] / self._levers
            binds = not distances.item(distances.argmin()) >= 0  # so that NaN never passes
            if binds or self._kind is _solvers.Cvxpy:  # which is asked in order to be compared
                rounding = self._rounding.dot(np.abs(givens))
                found = _solvers.shortest(self._solver, distances, rounding)
                if binds:
                    feasible = found is not None
                    if found is None:
                        found = self._least_violation(distances, rounding, deviations)
                    z = found
        if feasible and len(self._watched):
            feasible = bool((self.by_z[self._watched].dot(z) <= room[self._watched]).all())
        return Solution(givens, z, feasible, room, deviations, margins, time)

    def selection(self, belief: Gaussian | Particles, solution: Solution) -> Selection:
        givens, z, feasible = solution[:3]
        now, size = self._now_by_givens.dot(givens) + self._now_by_z.dot(z), len(self.problem.F)
        # The normal quantile says nothing about a cloud of particles.
        sound = feasible and (self.tightening == "cantelli" or isinstance(belief, Gaussian))
        return Selection(
            state=now[:size],
            control=now[size:],
            feasible=feasible,
            cost=self.cost(givens, z, belief.covariance),
            delta=0.0 if sound else 1.0,
            guaranteed=sound and can_vouch(belief, self.problem.constraints, None),
            time=solution.time,
        )

    def binding(self, solution: Solution) -> int | None:
        """The row that is broken most; or else, of those that bind, the worst for the mean."""
        givens, z, feasible, room, deviations = solution[:5]
        if not feasible:
            excess = (self.by_z @ z - room) / np.where(deviations > 0, deviations, 1.0)
            worst = excess[self._tested].max()
            return int((self._tested & (excess >= worst - 1e-6 * abs(worst))).argmax())
        if not z.any():
            return None
        left, by_mean = (
            (room - self.by_z @ each)[self._steered] / self._levers
            for each in (z, -self.cost.cheapest @ givens)
        )
        active = left <= left.min() + 1e-5 * np.linalg.norm(z)
        return int(self._steered[active][by_mean[active].argmin()])

    def diagnosis(self, solution: Solution) -> InfeasibleError:
        row = self.binding(solution)
        constraint, stage = self.problem.constraints[self.rows.owner[row]], self.rows.stage[row]
        excess = float(self.by_z[row] @ solution.z - solution.room[row])
        return InfeasibleError(
            f"no state meets the tightened constraints. The closest exceeds the {constraint.kind} "
            f"bound at stage {stage} by {excess:.3g}, in {constraint.name}. Try a larger epsilon, "
            "a shorter horizon, tightening='gaussian' if the noise is Gaussian, or "
            "on_infeasible='least_violation', which carries no guarantee",
            constraint.kind,
            int(stage),
            excess,
            constraint.name,
        )

    def _least_violation(self, distances: Array, rounding: Array, deviations: Array) -> Array:
        """Relax all but the firmest rows by the least number of deviations that admits a z."""
        assert self._solver is not None
        rows = self._solver.rows
        is_input, is_next = self.rows.is_input[self._steered], self.rows.is_next[self._steered]
        units = np.where(deviations > 0, deviations, 1.0)[self._steered] / self._levers
        # A plan with feedback should not count on inputs that it cannot have.
        firm = [is_input | is_next, is_next] if self._within_reach else []
        for held in (*firm, is_input & is_next, np.zeros_like(is_input)):
            soft = units * ~held
            inside = distances - 1e-9 * np.abs(distances) * held
            if (found := _solvers.least_excess(rows, inside, soft)) is None:
                continue
            corner, excess = found
            for spare in (1e-6, 1e-3):  # at the least excess, a single point is left
                relaxed = distances + (excess + spare * (excess + 0.1)) * soft
                if (z := _solvers.shortest(self._solver, relaxed, rounding)) is not None:
                    return z
            if (rows @ corner <= distances)[held].all():
                return corner
        raise ArithmeticError("the quadratic program is too badly scaled to solve")

    def _check(self, belief: Gaussian | Particles) -> None:
        if belief.labels:
            sets = labels_of(self.problem.constraints)
            checks.aligned(belief=belief.labels, problem=self.problem.labels, **sets)
        if belief.dimension != len(self.problem.F):
            raise ValueError(
                f"belief must have {len(self.problem.F)} components; got {belief.dimension}. "
                "The layout of particles is (L, r_x), one row for each"
            )

    def _check_angles(self, belief: Gaussian | Particles, limits: Array) -> None:
        """Refuse an angle that would be steered to its bounds the long way round."""
        for index, period in belief.periodic.items():
            gaps = belief.mean[index] - np.array([0, *self.rows.centres(index, limits)])
            if abs(gaps).max() > period / 2 and index in self.rows.bound_states():
                raise ValueError(
                    f"a linear model cannot tell that component {index}, {belief.mean[index]:g}, "
                    f"is an angle with period {period:g}. Write it within half a period of 0 "
                    "and of the middle of its bounds, or leave periodic= out to count whole turns"
                )


def _root(weights: Array) -> Array:
    """S with S' S equal to each weight, as accurate whatever the units."""
    scale = np.sqrt(np.abs(np.diagonal(weights, axis1=-2, axis2=-1)))[..., None, :]
    safe = np.where(scale > 0, scale, 1.0)
    values, directions = np.linalg.eigh(weights / safe / safe.mT)
    return np.sqrt(np.maximum(values, 0))[..., None] * directions.mT * scale


def _stack(states: Array, inputs: Array) -> Array:
    return np.vstack([*states, *inputs])
