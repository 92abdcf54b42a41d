"""Rivals for a linear problem, which choose the inputs directly under the same margins."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssa._support import checks
from ssa._support.assignment import Guarded
from ssa._support.checks import Seed
from ssa.beliefs import Gaussian, Particles
from ssa.linear import LinearProblem, prediction
from ssa.linear.explanation import explain
from ssa.linear.program import Cost, QuadraticProgram
from ssa.selection import Explanation, Selection


class _DirectInputs(Guarded):
    problem = property(lambda self: self._problem)
    tightening = property(lambda self: self._program.tightening)

    def __init__(
        self, problem: LinearProblem, tightening: str, planned: LinearProblem, nearest: bool
    ) -> None:
        self._problem = problem
        plant = planned.plant
        moves = prediction.stagewise_moves(plant, None)
        # Inputs that are chosen outright have no spread, as if the gains were zero.
        blind = plant._replace(gains=np.zeros(plant.gains.shape))
        exact, margins = (prediction.planned_spreads(blind, one_step) for one_step in (False, True))
        cost = Cost(planned, moves, exact, planned.terminal_weight, nearest)
        self._program, self._spreads = QuadraticProgram(planned, cost, margins, tightening), exact

    def select(
        self,
        belief: Gaussian | Particles,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Selection:
        """The input, with the belief's mean as its `state`.

        If no input meets the tightened constraints, it is the least violating one, and `feasible`
        is false.
        """
        return self._program.selection(belief, self._program.solve(belief, time, params, previous))

    def explain(
        self,
        belief: Gaussian | Particles,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Explanation:
        """As `LinearSelector.explain`, with the inputs fixed in advance in both predictions."""
        return explain(self._program, self._spreads, belief, time, params, previous)


class ClippedLQG(_DirectInputs):
    r"""The controller's input for the mean, changed as little as the next step's bounds allow.

    .. math:: \min_u \|u - \kappa(\mathbb E x)\|^2

    Parameters
    ----------
    problem : LinearProblem
        The plant, its controller, the cost and the constraints.
    tightening : {"cantelli", "gaussian"}
        As for `LinearSelector`.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> rival = ssa.rivals.ClippedLQG(scenario.problem)
    >>> rival.select(scenario.prior).control.round(2)
    array([0.])
    >>> rival.explain(scenario.prior).mean.control.round(2)  # before the clip
    array([0.38])
    """

    def __init__(self, problem: LinearProblem, tightening: str = "cantelli") -> None:
        checks.instance("problem", problem, LinearProblem)
        one_stage = replace(problem, horizon=1, K=problem.plant.gains[:1])
        super().__init__(problem, tightening, one_stage, nearest=True)


class ChanceConstrainedMPC(_DirectInputs):
    r"""Optimises all N inputs, under the cost and the one-step margins of the paper's program.

    .. math:: \min_{u_0, \dots, u_{N-1}} \mathbb E \sum_{k=0}^{N} \ell(x_k, u_k)

    Parameters
    ----------
    problem : LinearProblem
        The plant, the cost and the constraints.
    tightening : {"cantelli", "gaussian"}
        As for `LinearSelector`.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> rival = ssa.rivals.ChanceConstrainedMPC(scenario.problem)
    >>> rival.select(scenario.prior).control.round(2)
    array([0.])
    >>> rival.explain(scenario.prior).choice.inputs.mean.shape  # the whole plan
    (8, 1)
    """

    def __init__(self, problem: LinearProblem, tightening: str = "cantelli") -> None:
        checks.instance("problem", problem, LinearProblem)
        super().__init__(problem, tightening, problem, nearest=False)
