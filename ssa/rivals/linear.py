"""Rivals for a linear problem, which choose the inputs directly under the same margins."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssa.linear import LinearProblem, prediction
from ssa.linear.cost import Cost
from ssa.linear.program import QuadraticProgram
from ssa.linear.selector import ProgramSelector


class _DirectInputs(ProgramSelector):
    tightening = property(lambda self: self._tightening)

    def _predict(self, planned: LinearProblem, nearest: bool) -> None:
        plant = planned.plant
        moves = prediction.stagewise_moves(plant, None)
        # Inputs that are chosen outright have no spread, as if the gains were zero.
        blind = plant._replace(gains=np.zeros(plant.gains.shape))
        self._spreads = prediction.planned_spreads(blind)
        margins = prediction.planned_spreads(blind, one_step=True)
        cost = Cost(planned, moves, self._spreads, planned.terminal_weight, nearest)
        self._build = partial(QuadraticProgram, planned, cost, margins)


class ClippedLQG(_DirectInputs):
    r"""The controller's input for the mean, changed as little as the next step's bounds allow.

    The `state` of its selections is the belief's mean.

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
        super().__init__(problem, tightening)
        self._predict(replace(problem, horizon=1, K=problem.plant.gains[:1]), nearest=True)


class ChanceConstrainedMPC(_DirectInputs):
    r"""Optimises all N inputs, under the cost and the one-step margins of the paper's program.

    The `state` of its selections is the belief's mean.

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
        super().__init__(problem, tightening)
        self._predict(problem, nearest=False)
