"""The objective of the quadratic program: the expected cost, as a sum of squares."""

import math
from typing import Any

import numpy as np

from ssa._support.checks import Array
from ssa._support.schedule import Schedule
from ssa.beliefs import square_root
from ssa.linear.prediction import Moves, Spread, check_size, respond
from ssa.linear.problem import LinearProblem

_FAINT = 1e-6  # of the root of an input's weight: enough to break a tie, and too little to matter


class Givens:
    """What is known at a step, as one vector: the belief's mean, then each signal over the horizon.

    Attributes
    ----------
    picks : dict
        For each signal, the matrices (steps, size, givens) that pick it out. Zero if it is absent.
    """

    def __init__(self, problem: LinearProblem) -> None:
        N, (r_x, r_u) = problem.horizon, problem.G.shape
        shapes = {"offset": (N, r_x), "state_reference": (N + 1, r_x), "input_reference": (N, r_u)}
        self.size = r_x + sum(math.prod(shapes[name]) for name in problem.signals)
        check_size(problem.plant, self.size)
        self.picks = {name: np.zeros((*shape, self.size)) for name, shape in shapes.items()}
        self._signals, start = [], r_x
        for name, signal in problem.signals.items():
            steps, size = shapes[name]
            self.picks[name] = np.eye(steps * size, self.size, start).reshape(steps, size, -1)
            start += steps * size
            whole = signal if isinstance(signal, Schedule) else np.tile(signal, steps)
            self._signals.append((whole, steps, size))

    def at(self, mean: Array, time: int, params: Any) -> Array:
        ahead = [
            signal.vectors(size, time, steps, params) if isinstance(signal, Schedule) else signal
            for signal, steps, size in self._signals
        ]
        return np.concatenate([mean, *ahead]) if ahead else mean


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
        self.givens = Givens(problem)
        offset, goal, rest = self.givens.picks.values()
        mean = np.eye(len(problem.F), self.givens.size)
        nudges = rest - problem.plant.gains @ goal[:-1]
        self.states, self.inputs = respond(problem.plant, mean, offset, nudges)

        # The means cost |by_givens @ givens + by_moves @ move|^2.
        weights = problem.Q, Q_N, problem.R
        by_givens = _residuals(self.states - goal, self.inputs - rest, *weights)
        by_moves = _residuals(moves.states, moves.inputs, *weights)

        # Complete the square: with move = basis @ (cheapest @ givens + z), z adds |z|^2 to that.
        size = by_moves.shape[1]
        if nearest:
            basis, self.cheapest = np.eye(size), np.zeros((size, self.givens.size))
        else:
            # Factoring the square root keeps twice the digits that the Hessian would.
            unit, triangle = np.linalg.qr(np.vstack([by_moves, *_tie_breaker(problem, moves)]))
            basis, self.cheapest = np.linalg.inv(triangle), -unit[: len(by_moves)].T @ by_givens
        self.moves = Moves(*(part @ basis for part in moves))
        self._by_z = by_moves @ basis
        self._least = by_givens + self._by_z @ self.cheapest

        # The spreads add trace(weight @ covariance) at each stage, whatever the decision.
        state_weights = np.array([*[problem.Q] * problem.horizon, Q_N])
        pairs = [(spreads[0], state_weights), (spreads[1], problem.R)]
        self._by_covariance = np.ravel(sum((s.gain.mT @ w @ s.gain).sum(0) for s, w in pairs))
        self._by_noise = np.nan if nearest else float(sum((s.noise * w).sum() for s, w in pairs))

    def __call__(self, givens: Array, z: Array, covariance: Array) -> float:
        errors = self._least.dot(givens) + self._by_z.dot(z)
        spread = float(self._by_covariance.dot(covariance.ravel())) + self._by_noise
        return float(errors.dot(errors)) + spread


def _residuals(states: Array, inputs: Array, Q: Array, Q_N: Array, R: Array) -> Array:
    """The terms whose squares add up to the cost of these states and inputs, by column."""
    running, last = square_root(Q).T @ states[:-1], square_root(Q_N).T @ states[-1]
    return np.vstack([*running, last, *(square_root(R).T @ inputs)])


def _tie_breaker(problem: LinearProblem, moves: Moves) -> Array:
    """More residuals: a faint price on every change of input settles what R leaves open."""
    prices = np.diag(problem.R + problem.G.T @ problem.Q @ problem.G)
    faint = _FAINT * np.sqrt(np.where(prices > 0, prices, prices.max() or 1.0))
    is_singular = np.linalg.matrix_rank(problem.R) < len(problem.R)
    return faint[:, None] * moves.inputs * is_singular
