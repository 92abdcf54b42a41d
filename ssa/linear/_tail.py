"""The stages after the horizon, for a stable plant that its own bounds could drive away.

A bound that stays active leaves the plant's zero dynamics to themselves. If those are unstable, a
plan of any finite length can meet every bound while the state diverges. So the plan goes on past
stage N, with shifts v of the controller's input, priced like the program's last shift::

    minimise    |z|^2 + |v|^2
    subject to  the program's rows, and wider margins after each bound's first steered stage

Each schedule keeps the last value that the program has read.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain, combinations, islice
from typing import Any

import numpy as np

from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles, square_root
from ssa.linear._rows import Rows
from ssa.linear._solvers import ROUNDING, shortest
from ssa.linear.prediction import Plant, Spread, respond
from ssa.linear.program import QuadraticProgram, Solution

_STABLE = 1 - 1e-9  # a spectral radius: an integrator's may be rounded to under 1
_MOST_SETS = 200  # of active bounds to examine, smallest first: their number grows exponentially
_SETTLED = 1e-3  # of the slowest mode is left at the tail's end
_LENGTHS = (40, 400)  # least and most stages: room for the shifts, and a program of modest size
_SHIFTS = 12  # each is held longer than the one before, so that few span the tail
_RESERVE = 3.0  # deviations more margin, so that noise does not push the plant past recovery
_LEAST_RESERVE = 1e-6  # of a row's terms: the same against rounding error, if there is no noise
_STEPS = (1 / 2, 1 / 4, 1 / 8, 1 / 16)  # of a bisection: a finer share is not worth another solve


class ProgramWithTail(QuadraticProgram):
    """Adds the tail if the plant needs one. `spreads_of` gives a plant's closed-loop spreads."""

    def __init__(
        self, spreads_of: Callable[[Plant], tuple[Spread, Spread]], *args: Any, **options: Any
    ) -> None:
        super().__init__(*args, **options)
        cost, moves = self.cost, self.cost.moves
        self._numbers = self.rows.by_constraint(np.arange(len(self.by_z)))
        by_bound = [each for block in self._numbers for each in block.T]
        steered = [np.intersect1d(each, self._solver.steered) for each in by_bound]
        self._bounds = [each for each in steered if len(each)]  # each one's rows, by stage
        self._states = cost.states + moves.states @ cost.cheapest  # under the cheapest decision
        self._inputs = cost.inputs + moves.inputs @ cost.cheapest
        self._has_tail = self._can_drift()
        if self._has_tail:
            self._extend(spreads_of, *args[-2:])  # the step and its `params`

    def _can_drift(self) -> bool:
        """Whether the plant is stable, but active bounds take it over halfway to instability."""
        (r_x, r_u), own = self.problem.G.shape, _radius(self.problem.F)
        if own >= _STABLE:
            return False
        # A loop that is stable but far slower than the plant also comes to rest far away.
        sets = chain.from_iterable(combinations(self._bounds, size + 1) for size in range(r_u))
        for chosen in islice(sets, _MOST_SETS):
            for active in ([each[0] for each in chosen], np.concatenate(chosen)):
                z = np.linalg.lstsq(self.by_z[active], -self._by_givens[active, :r_x])[0]
                loop = self._states[1, :, :r_x] + self.cost.moves.states[1] @ z
                if _radius(loop) > (1 + own) / 2:
                    return True
        return False

    def _extend(self, spreads_of: Callable[..., Any], time: int, params: Any) -> None:
        problem, moves, N = self.problem, self.cost.moves, self.problem.horizon
        F, G, gains, _ = problem.plant
        K = gains[-1] * (_radius(F + G @ gains[-1]) < _STABLE)  # no feedback, if it would diverge
        slowest = max(_radius(F), _radius(F + G @ K), _SETTLED)
        length = int(np.clip(np.log(_SETTLED) / np.log(slowest), *_LENGTHS))
        tail = problem.plant._replace(gains=np.tile(K, (length, 1, 1)))
        whole = replace(problem, horizon=N + length, K=np.concatenate([gains, tail.gains]))
        rows = Rows(whole, self.tightening, time, params)

        def go_on(states: Array, inputs: Array, push: Any, nudges: Any) -> Array:
            x, u = respond(tail, states[-1], np.array([push] * length), np.array(nudges))
            return rows.of(np.concatenate([states, x[1:]]), np.concatenate([inputs, u]))

        # The last shift is held for half of the tail, so that the plan ends at rest.
        starts = np.unique(np.geomspace(1, length / 2, _SHIFTS).round()) - 1
        held = np.eye(len(starts))[np.searchsorted(starts, np.arange(length), "right") - 1]
        last = moves.inputs[-1] - gains[-1] @ moves.states[-2]
        shifts = np.kron((held / np.sqrt(held.sum(0)))[:, None], square_root(last @ last.T))
        idle = [np.zeros((*each.shape[:2], shifts.shape[2])) for each in moves[1:]]
        by_v = go_on(idle[0], idle[1], 0, shifts)
        by_z = go_on(moves.states, moves.inputs, 0, np.zeros(length))
        offset, goal, rest = (each[-1] for each in self.cost.givens.picks.values())
        by_givens = go_on(self._states, self._inputs, offset, [rest - K @ goal] * length)

        # Each row takes its limit from the program's row at the same stage, or else at the last.
        stages = np.minimum(np.arange(N + length), N - 1)
        source = np.concatenate([each[stages].ravel() for each in self._numbers])
        is_own = rows.stage == self.rows.stage[source]
        # The first steered stage keeps its own margin: that is the room to win the reserve back.
        is_first = is_own & np.isin(source, [each[0] for each in self._bounds])
        wide = np.flatnonzero(np.isin(source, self._solver.steered) & ~is_first)
        self._source, self._factors = source[wide], rows.factors[wide] + _RESERVE
        by_covariance, by_noise = rows.variances(*spreads_of(whole.plant))
        self._wide = by_givens[wide], by_z[wide], by_covariance[wide], by_noise[wide]
        kept = np.r_[np.flatnonzero(is_own)[self._solver.guarded], wide]
        matrix = np.c_[by_z, by_v][kept]
        self._levers, self._sizes = np.linalg.norm(matrix, axis=1), abs(by_givens[kept])
        self._library = self._solver.kind(matrix / self._levers[:, None])

    def solve(
        self, belief: Gaussian | Particles, time: int | None, params: Any, previous: object = None
    ) -> Solution:
        """With the largest share of the wider margins that can be met. If none can, without."""
        solution = super().solve(belief, time, params, previous)
        if not self._has_tail:
            return solution
        givens, z, _, room = solution[:4]
        by_givens, by_z, by_covariance, by_noise = self._wide
        limits = room + solution.margins + self._by_givens.dot(givens)
        gaps, terms = limits[self._source] - by_givens.dot(givens), self._sizes.dot(np.abs(givens))
        deviations = np.sqrt(np.abs(by_covariance.dot(belief.covariance.ravel()) + by_noise))
        margins = self._factors * deviations + _LEAST_RESERVE * terms[-len(gaps) :]
        if (by_z.dot(z) + margins <= gaps).all():  # the controller alone keeps them
            return solution
        # A row that is met stays met, and one that is broken gets no worse.
        firm = np.maximum(room, self.by_z.dot(z))[self._solver.guarded]

        def attempt(share: float) -> Array | None:
            bounds = np.concatenate([firm, gaps - share * margins]) / self._levers
            return shortest(self._library, bounds, ROUNDING * terms / self._levers)

        if (best := attempt(1)) is None:
            if (best := attempt(share := 0.0)) is None:
                return solution
            for step in _STEPS:
                if (found := attempt(share + step)) is not None:
                    best, share = found, share + step
        return solution._replace(z=best[: len(z)], by_tail=True)


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
