"""What a selector returns."""

import math
from dataclasses import dataclass, field
from typing import Any

from ssa._support.checks import Array

ON_INFEASIBLE = ("raise", "least_violation")


@dataclass(frozen=True, eq=False)
class Selection:
    """One selected state.

    Attributes
    ----------
    state : ndarray, shape (r_x,)
        The state that the controller is told.
    control : ndarray, shape (r_u,)
        The controller's answer to `state`: the input to apply.
    feasible : bool
        False if the state failed the selector's test and was taken all the same.
    cost : float
        Its predicted cost J_c, without any penalty. NaN if the selector predicts none.
    samples : int
        M, or 0 if nothing was sampled.
    alpha : float
        The share of violating samples that the test accepted, for the strictest constraint. NaN
        if nothing was sampled.
    delta : float
        A bound on the probability that the test passed an unsafe candidate. It is 1 for a
        choice that passed no test.
    guaranteed : bool
        Whether the choice passed a test that was as reliable as requested, on a belief that is
        `trusted` and has enough particles. The test is of the selector's own problem.
    memory : ndarray or None
        The controller's next memory, computed from `state`. None if it has none.
    warm_start : object
        Whatever the selector leaves for its next call, which gets this selection as `previous`.
    time : int or None
        The step that it was made for, from which the next call counts on. None if unknown.

    Examples
    --------
    >>> choice = ssa.Selection(state=np.array([1.0]), control=np.array([-0.5]))
    >>> choice.feasible, choice.guaranteed
    (True, False)
    """

    state: Array
    control: Array
    feasible: bool = True
    cost: float = math.nan
    samples: int = 0
    alpha: float = math.nan
    delta: float = 1.0
    guaranteed: bool = False
    memory: Array | None = None
    warm_start: Any = field(default=None, repr=False)
    time: int | None = None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Every candidate's cost and risk. One that diverged has infinite cost and rates of 1.

    Attributes
    ----------
    candidates : ndarray, shape (C, r_x)
        The states on offer.
    cost : ndarray, shape (C,)
        The predicted cost J_c of each.
    state_violation : ndarray, shape (C, N)
        The share of samples outside the state constraint at stages 1 to N. With several
        constraints, the largest of their shares.
    input_violation : ndarray, shape (C, N)
        The same for the input constraint at stages 0 to N - 1.
    feasible : ndarray of bool, shape (C,)
        Whether it passed the sampled test.
    violation : ndarray, shape (C, K, N)
        The shares for each of the K constraints, those on the state first.

    Examples
    --------
    >>> selector = ssa.ParticleSelector(ssa.examples.stabilizing().problem, engine="numpy")
    >>> table = selector.evaluate(ssa.Particles([[7, -8], [8, -7], [7.5, -7.5]]), rng=0)
    >>> table.cost.shape, table.state_violation.shape
    ((3,), (3, 6))
    """

    candidates: Array
    cost: Array
    state_violation: Array
    input_violation: Array
    feasible: Array
    violation: Array


@dataclass(frozen=True, eq=False)
class RollOuts:
    """Every sample of every candidate. One that diverged has infinite costs, and breaks everything.

    Attributes
    ----------
    candidates : ndarray, shape (C, r_x)
        The states on offer.
    cost : ndarray, shape (C, M)
        Each sample's cost, over stages 0 to N.
    violated : ndarray of bool, shape (C, M, K, N)
        Whether it breaks each of the K constraints, those on the state first. The last axis is
        stages 1 to N for the state, and 0 to N - 1 for the input.

    Examples
    --------
    >>> selector = ssa.ParticleSelector(ssa.examples.stabilizing().problem, engine="numpy")
    >>> samples = selector.roll_out(ssa.Particles([[7, -8], [8, -7], [7.5, -7.5]]), rng=0)
    >>> np.quantile(samples.cost, 0.9, axis=1).shape
    (3,)
    """

    candidates: Array
    cost: Array
    violated: Array
