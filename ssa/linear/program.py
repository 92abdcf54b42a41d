"""The quadratic program that the linear selector and the linear rivals all solve.

The paper's, in Section 5, is over the told state c, with a row for each bound a' x <= b and stage::

    minimise    c' A1 c + mean' A2 c
    subject to  a' E x_k + gamma sqrt(a' Sigma_k a) <= b

`Cost` completes the square: z is the decision, measured from the cheapest one. All that is known at
a step is one vector, the *givens*, and each mean is linear in the two. So the program reads::

    minimise    |z|^2
    subject to  by_givens @ givens + by_z @ z + margins <= limits

Its matrices are built once. A step fills in the vectors, and hands the rest to a `Solver`.
"""

from typing import Any, NamedTuple

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles, step_of
from ssa.errors import InfeasibleError
from ssa.linear._rows import Rows
from ssa.linear._solvers import Solver
from ssa.linear.cost import Cost
from ssa.linear.prediction import Spread
from ssa.linear.problem import LinearProblem
from ssa.problem import labels_of
from ssa.selection.result import Selection
from ssa.selection.trust import can_vouch


class Solution(NamedTuple):
    """One solved step."""

    givens: Array
    z: Array  # the decision, measured from the cheapest one
    feasible: bool
    room: Array  # what the cheapest decision leaves of each row, after its margin
    deviations: Array  # each row's standard deviation
    margins: Array  # by which each row is tightened
    time: int
    by_tail: bool = False  # whether z was moved to keep the stages after the horizon safe


class QuadraticProgram:
    """Minimises a `Cost` under the problem's constraints, each with a margin for its spread.

    Each schedule of sets has the shape that it has at step `time`, with `params`.
    """

    def __init__(
        self,
        problem: LinearProblem,
        cost: Cost,
        spreads: tuple[Spread, Spread],
        tightening: str,
        time: int,
        params: Any,
        *,
        solver: str = "auto",
        within_reach: bool = False,
    ) -> None:
        self.problem, self.cost, self.tightening = problem, cost, tightening
        moves, cheapest = cost.moves, cost.cheapest

        # Each row's mean, a' E x_k, and its variance, a' Sigma_k a.
        self.rows = rows = Rows(problem, tightening, time, params)
        self.by_z = rows.of(moves.states, moves.inputs)
        self._by_givens = rows.of(cost.states, cost.inputs) + self.by_z @ cheapest
        self._variances = rows.variances(*spreads)
        self._solver = Solver(self.by_z, rows, cost, solver, within_reach)

        # The answer: the told state, and under it the input to apply now.
        told = np.eye(len(moves.told), cost.givens.size) + moves.told @ cheapest
        self._now_by_givens = np.vstack([told, cost.inputs[0] + moves.inputs[0] @ cheapest])
        self._now_by_z = np.vstack([moves.told, moves.inputs[0]])

    def solve(
        self, belief: Gaussian | Particles, time: int | None, params: Any, previous: object = None
    ) -> Solution:
        """The best decision that meets the tightened constraints, or else the least violating."""
        time = step_of(belief, time, previous)
        self._check(belief)
        givens = self.cost.givens.at(belief.mean, time, params)
        limits = self.rows.limits(time, params)
        self._check_angles(belief, limits)

        by_covariance, by_noise = self._variances
        deviations = np.sqrt(np.abs(by_covariance.dot(belief.covariance.ravel()) + by_noise))
        gaps = limits - self._by_givens.dot(givens)
        margins = self.rows.margins(gaps, deviations)
        room = gaps - margins

        z, feasible = self._solver.solve(room, deviations, givens)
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
            return self._solver.most_broken(z, room, deviations)
        return self._solver.most_binding(z, room, -self.cost.cheapest @ givens) if z.any() else None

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
