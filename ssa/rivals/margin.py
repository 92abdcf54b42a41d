"""What most engineers would try first: tell the controller a state a little nearer the limit."""

from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles
from ssa.problem import Problem, ProblemLike
from ssa.selection import MeanSelector


class MeanWithMargin(MeanSelector):
    r"""Feeds the controller the belief's mean plus a fixed shift.

    It tests nothing, so its selections are always `feasible` and never `guaranteed`.

    .. math:: u = \kappa(\mathbb E x + \text{margin})

    Parameters
    ----------
    problem : Problem or LinearProblem
        Only its controller is used.
    margin : array_like, shape (r_x,)
        The shift, towards the constraint: a controller that believes itself nearer to a limit
        than it is keeps farther from it. Find its size by simulation.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> rival = ssa.rivals.MeanWithMargin(scenario.problem, [1, 0])
    >>> rival.prepare(scenario.prior)
    >>> rival.select(scenario.prior).state
    array([1.6455, 1.3751])
    """

    margin = property(lambda self: self._margin)

    def __init__(self, problem: Problem | ProblemLike, margin: ArrayLike) -> None:
        super().__init__(problem)
        self._margin = checks.vector("margin", margin)

    def _told(self, belief: Particles | Gaussian) -> Array:
        return belief.mean + checks.vector("margin", self.margin, belief.dimension)
