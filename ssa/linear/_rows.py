"""Every bound of every constraint at every stage, as one stack of rows with their margins."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from ssa._support.checks import Array
from ssa.linear._schedules import MovingLimits, ScheduledSet, half_spaces
from ssa.linear.prediction import Spread
from ssa.linear.problem import LinearProblem

TIGHTENINGS = ("cantelli", "gaussian")
_FAR_MARGIN = 0.1  # of the way to a far bound: the plan keeps the rest to move in
_NEXT_TO_NONE = 1e-3  # of a row's equal share: a row is far if that margin leaves it less risk


class Rows:
    """Rows run over constraints, then stages, then a constraint's own bounds.

    Attributes
    ----------
    owner, stage : ndarray of int
        Each row's place in ``problem.constraints``, and its stage.
    is_input, is_next : ndarray of bool
        Whether it bounds an input; whether it bounds the input applied now or the next state.
    """

    def __init__(self, problem: LinearProblem, tightening: str, time: int, params: Any) -> None:
        self._constraints, self._horizon = problem.constraints, problem.horizon
        self._tightening = tightening
        self._faces, self._moving = [], []
        owner: list[int] = []
        stage, limits, shares = [], [], []
        for index, (name, kind, _, region, epsilon) in enumerate(problem.constraints):
            first, size = (1, len(problem.F)) if kind == "state" else (0, problem.G.shape[1])
            if isinstance(region, ScheduledSet):
                moving = MovingLimits(region.schedule, size, time + first, params)
                self._moving.append((index, first, moving))
                A, b = moving.rows, np.full(len(moving.rows), np.nan)
            else:
                A, b = half_spaces(name, region, size)
            self._faces.append(A)
            owner += [index] * (len(A) * problem.horizon)
            stage += [first + k for k in range(problem.horizon) for _ in A]
            limits += b.tolist() * problem.horizon
            shares.append(epsilon / max(len(A), 1))
        self.owner, self.stage = np.array(owner, dtype=int), np.array(stage, dtype=int)
        self._limits = np.array(limits)
        self.factors = np.array([_factor(tightening, share) for share in shares])[self.owner]
        self._far = 1 / (_FAR_MARGIN * np.sqrt(_NEXT_TO_NONE * np.array(shares)[self.owner]))
        self.is_input = np.array([c.kind == "input" for c in problem.constraints], bool)[self.owner]
        self.is_next = self.stage == np.where(self.is_input, 0, 1)

    def limits(self, time: int, params: Any) -> Array:
        """The right-hand sides for a selection at step `time`, before any margin."""
        limits = self._limits.copy()
        for index, first, moving in self._moving:
            limits[self.owner == index] = moving.over(time + first, self._horizon, params)
        return limits

    def margins(self, gaps: Array, deviations: Array) -> Array:
        """For rows that lie these `gaps` from their bounds.

        The rows of one constraint and stage share its risk equally. But a far one, such as 1e6
        written for "no bound", takes only what Cantelli's bound gives it, and leaves the rest.
        """
        margins, is_far = self.factors * deviations, gaps > self._far * deviations
        if not np.count_nonzero(deviations[is_far]):  # a row with no spread needs no margin
            return margins
        is_far &= deviations > 0
        margins[is_far] = _FAR_MARGIN * gaps[is_far]
        for index, constraint in enumerate(self._constraints):
            size = len(self._faces[index])
            for rows in np.flatnonzero(self.owner == index).reshape(self._horizon, size):
                far, near = rows[is_far[rows]], rows[~is_far[rows]]
                if len(far) and len(near):
                    left = constraint.epsilon - np.square(deviations[far] / margins[far]).sum()
                    margins[near] = _factor(self._tightening, left / len(near)) * deviations[near]
        return margins

    def of(self, states: Array, inputs: Array, *, absolute: bool = False) -> Array:
        """The rows' values, (rows, n), for states (N + 1, r_x, n) and inputs (N, r_u, n)."""
        parts = [(abs(A) if absolute else A) @ each for A, each in self._pair(states, inputs)]
        return np.vstack([states[0, :0], *(block for part in parts for block in part)])

    def variances(self, states: Spread, inputs: Spread) -> tuple[Array, Array]:
        """(B, c), with the rows' variances as ``B @ P.ravel() + c`` for a belief's covariance P."""
        gain = self.of(states.gain, inputs.gain)
        noise = [((A @ each) * A).sum(-1) for A, each in self._pair(states.noise, inputs.noise)]
        squares = (gain[:, :, None] * gain[:, None]).reshape(-1, gain.shape[1] ** 2)
        return squares, np.concatenate([[], *noise], axis=None)

    def by_constraint(self, values: Array) -> list[Array]:
        """One value for each row, split into an array (N, bounds) for each constraint."""
        return [
            values[self.owner == index].reshape(self._horizon, len(A))
            for index, A in enumerate(self._faces)
        ]

    def bound_states(self) -> set[int]:
        """The components of the state that some row involves."""
        pairs = zip(self._constraints, self._faces, strict=True)
        return {i for c, A in pairs if c.kind == "state" for i in A.nonzero()[1].tolist()}

    def centres(self, index: int, limits: Array) -> list[float]:
        """The middle of each interval to which a constraint holds this component at stage 1."""
        found = []
        for c, A, b in zip(self._constraints, self._faces, self.by_constraint(limits), strict=True):
            if c.kind == "state":
                alone = (np.count_nonzero(A, axis=1) == 1) & (A[:, index] != 0)
                ends, is_upper = b[0, alone] / A[alone, index], A[alone, index] > 0
                if is_upper.any() and not is_upper.all():
                    found.append((ends[is_upper].min() + ends[~is_upper].max()) / 2)
        return found

    def _pair(self, states: Array, inputs: Array) -> list[tuple[Array, Array]]:
        pairs = zip(self._constraints, self._faces, strict=True)
        return [(A, states[1:] if c.kind == "state" else inputs) for c, A in pairs]


def _factor(tightening: str, risk: float) -> float:
    """The margin, in standard deviations, that holds one row's violations to `risk`."""
    return math.sqrt((1 - risk) / risk) if tightening == "cantelli" else -NormalDist().inv_cdf(risk)
