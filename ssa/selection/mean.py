"""The usual practice, and the baseline of every comparison: feed the controller the mean."""

from typing import Any

from ssa._support import checks
from ssa._support.assignment import Guarded
from ssa._support.calls import context
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, Particles, step_of
from ssa.problem import Problem, ProblemLike, as_problem
from ssa.selection.result import Selection


class MeanSelector(Guarded):
    r"""Certainty equivalence: feed the controller the belief's mean.

    It tests nothing, so its selections are always `feasible` and never `guaranteed`.

    .. math:: u = \kappa(\mathbb E x)

    Parameters
    ----------
    problem : Problem or LinearProblem
        Only its controller is used.

    Examples
    --------
    >>> scenario = ssa.examples.stabilizing()
    >>> selector = ssa.MeanSelector(scenario.problem)
    >>> selector.prepare(scenario.prior)
    >>> choice = selector.select(scenario.prior)
    >>> print(choice.state, choice.control.round(2))
    [ 7.5 -7.5] [2.81]
    """

    def __init__(self, problem: Problem | ProblemLike) -> None:
        self._problem = as_problem(problem)

    @property
    def problem(self) -> Problem:
        """The problem whose controller is fed."""
        return self._problem

    def prepare(
        self, belief: Particles | Gaussian, *, time: int | None = None, params: Any = None
    ) -> None:
        """Check the model now, and not in the first `select`. There is nothing to compile."""
        self._checked(belief, time, params, None)

    def select(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Selection:
        """The told state and its input. `rng` is taken so that all selectors are called alike."""
        state, time = self._checked(belief, time, params, previous)
        model, now = self.problem.model, context(time, params)
        control, memory = model.control(state, model.memory_at(time, previous), now)
        return Selection(state, control, memory=memory, time=time)

    def _checked(
        self, belief: Particles | Gaussian, time: int | None, params: Any, previous: Any
    ) -> tuple[Array, int]:
        """The state to tell and the step, once the belief is known to fit the model."""
        checks.instance("belief", belief, Particles, Gaussian)
        time = step_of(belief, time, previous)
        self.problem.model.check_labels(belief)
        self.problem.model.input_size(belief, context(time, params))
        return self._told(belief), time

    def _told(self, belief: Particles | Gaussian) -> Array:
        return belief.mean.copy()
