"""The quadratic program of one round::

    minimise    J(y) + D(y) + P(s, t)
    subject to  lowest <= inputs(y) <= highest
                slacks(y) + s + t >= 0
                0 <= s <= give,  0 <= t

The inputs and the slacks are linear in y, around `here`. In these coordinates J is |y|^2 / 2, so
J + D is a sum of squares with `weights`, around a `centre`.

A shortfall s stays within what a stage can give, so a larger test can still pass it. A shortfall t
goes beyond that, and is dearer. Each limit has one of each from every knot to the next.
"""

from collections.abc import Sequence

import numpy as np

from ssa._support.checks import Array
from ssa.selection.search.budget import HAIR
from ssa.selection.search.limits import FAR, Limit
from ssa.selection.search.nominal import Bounds
from ssa.selection.search.telling import SMALL

# The price of s is so many times what it takes to mend the worst shortfall at the easiest stage,
# and that of t so many times more: exact where the input has a say, but not mended at any cost.
_PRICE = 30.0


class Program:
    """`inputs` and each limit's `rows` are slopes in y, which runs along their last axis.

    `reactions` holds, for each limit, the first stage that y moves half as well as a typical one.
    """

    def __init__(
        self,
        limits: Sequence[Limit],
        slacks: list[Array],
        rows: list[Array],
        inputs: Array,
        bounds: Bounds,
        here: Array,
        knots: Array,
    ) -> None:
        self.here, self._knots, K = here, knots, len(limits)
        self._give = np.reshape([limit.give[knots] for limit in limits], (K, len(knots)))
        self._worst, lengths, self.reactions = np.ones(K), np.zeros(K), np.zeros(K, int)
        moves, lowest, eases = [inputs], [bounds[0]], [0 * inputs[..., 0]]
        for i, (limit, slack, row) in enumerate(zip(limits, slacks, rows, strict=True)):
            # Of the comparisons that would make a clause hold, take the one that is nearest in y.
            levers = np.sqrt(np.vecdot(row, row))
            nearest = (slack[..., 0] / (levers + (SMALL**2 * levers.max() or 1))).argmax(axis=1)
            face = np.arange(len(row))[:, None], nearest, np.arange(row.shape[2])
            slack, row, levers = slack[..., 0][face], row[face], levers[face]
            moves.append(row)
            lowest.append(HAIR - slack)
            eases.append(limit.ease[face])
            if levers.any():
                shortfalls = np.where(levers > 0, row @ here - slack, -np.inf).max(axis=1)
                levers = levers[shortfalls.argmax()]
                self._worst[i] = max(shortfalls.max(), 1.0)
                lengths[i] = self._worst[i] / levers.max()  # how far y must go for it
                self.reactions[i] = (levers >= np.median(levers) / 2).argmax()
        # One price for all limits, or a cheap one would give way to mend a dear one.
        self._length = lengths.max(initial=0)
        self._moves, self._low, self._ease = map(np.concatenate, (moves, lowest, eases))
        self._high = np.full_like(self._low, np.inf)
        self._high[: len(inputs)] = bounds[1]
        self._ends = np.cumsum([len(each) for each in moves])

    def penalty(self, slacks: list[Array], any_cost: float) -> Array | float:
        """P, for each trial's slacks. What y cannot reach is worth `any_cost`."""
        total = 0.0
        for i, slack in enumerate(slacks):
            shortfall = np.maximum.reduceat(-slack.max(axis=1).min(axis=0), self._knots).clip(0)
            s = np.minimum(shortfall, self._give[i, :, None])
            t = (shortfall - s) / self._worst[i]
            price = _PRICE * (s * (1 + s) / self._worst[i] + _PRICE * t * (1 + t)).sum(axis=0)
            total = total + (self._length**2 or any_cost) * price
        return total

    def holds(self, y: Array, ease: Array | float = 0.0) -> bool:
        """Whether y keeps every row with no shortfall."""
        moved, first = self._moves @ (y - self.here), self._ends[0]
        lacks = np.maximum(self._low - ease - moved, moved - self._high)
        in_bounds = lacks[:first].max() <= SMALL**2 * np.abs(moved[:first]).max()
        return bool(in_bounds and lacks[first:].max(initial=0) <= HAIR / 2)

    def solve(self, centre: Array, weights: Array, is_eased: bool = False) -> Array:
        """The best y; or `here`, if the solver fails. If eased, it has the usual back-offs."""
        import daqp

        ease = self._ease if is_eased else 0.0
        if self.holds(centre, ease):
            return centre
        moved, unit = self._moves @ (centre - self.here), self._length or 1.0
        low, high = self._low - ease - moved, self._high - moved
        kept = self._moves.any(axis=2) & ((low > -FAR / 2) | (high < np.inf))
        matrix = self._matrix(unit)[kept]
        norms = np.sqrt(np.vecdot(matrix, matrix))

        # The variables are (y - centre) / unit, and then each limit's s, and its t over `worst`.
        prices = np.stack([_PRICE / self._worst, np.full_like(self._worst, _PRICE**2)], axis=1)
        prices = prices.repeat(len(self._knots))
        most, free = np.stack([self._give, self._give + np.inf], axis=1).ravel(), weights * np.inf
        found, _, status, _ = daqp.solve(
            np.diag(np.concatenate([weights, 2 * prices])),
            np.concatenate([0 * centre, prices]),
            matrix / norms[:, None],
            np.concatenate([free, most, high[kept] / norms]),
            np.concatenate([-free, 0 * prices, low[kept] / norms]),
            primal_tol=SMALL**2 * HAIR,
        )
        return centre + found[: len(centre)] * unit if status > 0 else self.here

    def _matrix(self, unit: float) -> Array:
        """For each row and stage: its slopes in y, and then in the shortfalls."""
        (count, view, size), knots = self._moves.shape, len(self._knots)
        matrix = np.zeros((count, view, size + 2 * knots * len(self._worst)))
        matrix[..., :size], stages = self._moves * unit, np.arange(view)
        groups = self._knots.searchsorted(stages, "right") - 1
        for i, worst in enumerate(self._worst):
            rows, columns = slice(*self._ends[i : i + 2]), size + 2 * knots * i + groups
            matrix[rows, stages, columns], matrix[rows, stages, columns + knots] = 1, worst
        return matrix
