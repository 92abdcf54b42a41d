"""The feedback that tracks a plan: the LQR of the plant and the cost, linearised along that plan.

It takes the controller's place while the inputs are planned. So an unstable plant stays near its
plan, and a steep or saturated controller cannot hide how the plant answers to an input.
"""

from collections.abc import Callable

import numpy as np

from ssa._support.checks import Array
from ssa.selection.search.nominal import Plan, finite
from ssa.selection.search.policy import mean_of
from ssa.selection.search.telling import ITERATIONS, SMALL, Probe
from ssa.selection.situation import Situation

_VIEWS = 8, 128  # stages: a shorter view is short-sighted, and a longer one slows every step
# A share too small to matter: a gain so near its limit has settled. It is also the least curvature
# of the cost, as a share of the largest, so that an input which costs nothing does not chatter.
_SLIGHT = 0.02


class Regulator:
    """Linear dynamics and a quadratic cost around a plan, in the states and then the inputs.

    `units` says how much of each input moves the state by one `scale` in a step. `hessian` is that
    of the stage cost, and `damping` is added to it.
    """

    def __init__(self, situation: Situation, plan: Plan, scale: Array, probe: Probe) -> None:
        n, points = len(scale), np.hstack([plan.states, plan.inputs]).T
        steps = SMALL * np.concatenate([scale, probe.rough_units])
        nudged = points[..., None] + (np.eye(len(steps), len(steps) + 1) * steps[:, None])[:, None]
        calm = mean_of(situation.model.noise)[:, None, None]
        following = situation.batch("dynamics", 0, nudged[:n], nudged[n:], calm).swapaxes(0, 1)
        self._slopes = finite((following[..., :-1] - following[..., -1:]) / steps)  # each [A B]
        self.cost_to_go = np.zeros((1, n, n))

        effects = (np.abs(self._slopes[..., n:]) / scale[:, None]).max(axis=(0, 1))
        units = np.minimum(1 / effects, probe.widths)
        self.scale, self.units = scale, np.where(effects * units > 0, units, probe.rough_units)

        def cost(z: Array) -> Array:
            return situation.batch("stage_cost", 0, z[:n], z[n:])

        sizes = np.concatenate([scale, self.units])
        self.hessian, rise = curvature(cost, points[:, :ITERATIONS], sizes)
        diagonal = self.hessian.diagonal() * sizes**2
        least = _SLIGHT * (max(diagonal.max(), _SLIGHT * rise) or 1.0)  # a cost may be linear
        # The scales of the states can differ by far more than an input's unit does from theirs.
        next_to_none = least * np.where(np.arange(len(sizes)) < n, SMALL**3, SMALL)
        added = np.where(diagonal > next_to_none, 0.0, least)
        self.damping = np.diag(added / sizes**2)

    def sweep(self, later: Array, times: int = ITERATIONS) -> Array:
        """Riccati's recursion at every stage at once, from a `later` cost to go. Gives gains."""
        n = len(self.scale)
        for _ in range(times):
            total = self._slopes.mT @ later @ self._slopes + (self.hessian + self.damping)
            gains = -np.linalg.solve(total[:, n:, n:], total[:, n:, :n])
            found = finite(total[:, :n, :n] + total[:, :n, n:] @ gains)
            later = np.concatenate([found[1:], found[-1:]])
            later = (later + later.mT) / 2
        self.cost_to_go = later[:1]
        return finite(gains)

    def settle(self) -> tuple[Array, int]:
        """For a plan of one stage: its steady gain, and twice the stages that it took to settle."""
        gains = np.array([self.sweep(self.cost_to_go, 1) for _ in range(max(_VIEWS))])
        scaled = gains[:, 0] * self.scale / self.units[:, None]
        unsettled = np.abs(scaled - scaled[-1]).max(axis=(1, 2)) > _SLIGHT * abs(scaled[-1]).max()
        return gains[-1], int(np.clip(2 * unsettled.sum(), *_VIEWS))


def curvature(
    function: Callable[[Array], Array], points: Array, sizes: Array
) -> tuple[Array, float]:
    """A convex Hessian, averaged over the columns of `points`; and the largest rise in one size.

    The differences span whole `sizes`, so that they see over a kink as the noise does.
    """
    steps = np.diag(sizes / 2)[:, :, None] * [1, -1]
    corners = steps[:, :, None, :, None] + steps[:, None, :, None, :]
    values = function(points[:, :, None, None, None, None] + corners[:, None])[0]
    rises = finite(values[..., 0, :] - values[..., 1, :])
    bends, axes = np.linalg.eigh(rises[..., 0] - rises[..., 1])
    hessian = (axes * np.abs(bends)[:, None] @ axes.mT).mean(axis=0)
    return hessian / np.outer(sizes, sizes), np.abs(rises).max()
