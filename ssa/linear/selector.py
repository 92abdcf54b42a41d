"""State selection as a quadratic program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.assignment import Guarded
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, Particles, step_of
from ssa.filters import KalmanFilter
from ssa.linear import prediction
from ssa.linear._rows import TIGHTENINGS
from ssa.linear._solvers import SOLVERS
from ssa.linear._tail import ProgramWithTail
from ssa.linear.cost import Cost
from ssa.linear.explanation import explain
from ssa.linear.problem import COVARIANCES, LinearProblem
from ssa.linear.program import QuadraticProgram
from ssa.selection.explanation import Explanation
from ssa.selection.result import ON_INFEASIBLE, Selection


class ProgramSelector(Guarded):
    """The base of `LinearSelector` and the linear rivals: each step solves a `QuadraticProgram`."""

    # The program is built at the first step, since a schedule may need `params` to show its shape.
    _build: Callable[[str, int, Any], QuadraticProgram]
    _program: QuadraticProgram | None = None
    _spreads: tuple[prediction.Spread, prediction.Spread]  # the true ones of states and inputs
    _on_infeasible = "least_violation"

    def __init__(self, problem: LinearProblem, tightening: str) -> None:
        checks.instance("problem", problem, LinearProblem)
        self._problem = problem
        self._tightening = checks.choice("tightening", tightening, TIGHTENINGS)

    @property
    def problem(self) -> LinearProblem:
        """The problem that this selector solves."""
        return self._problem

    def prepare(
        self, belief: Gaussian | Particles, *, time: int | None = None, params: Any = None
    ) -> None:
        """Build the program and load its solver now, and not in the first `select`.

        Examples
        --------
        >>> scenario = ssa.examples.converter()
        >>> selector = ssa.LinearSelector(scenario.problem)
        >>> selector.prepare(scenario.prior)
        >>> selector.select(scenario.prior).guaranteed
        True
        """
        self._built(belief, time, params, None).solve(belief, time, params, None)

    def select(
        self,
        belief: Gaussian | Particles,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Selection:
        """Choose from the belief's mean and covariance. The cost is J_c with its constant.

        Schedules are read from step `time` on, with `params`. `rng` is accepted so that all
        selectors are called alike. If no choice meets the tightened constraints, it is the least
        violating one, and `feasible` is false.

        Raises
        ------
        InfeasibleError
            In place of that choice, from a `LinearSelector` whose `on_infeasible` is "raise".
        """
        program = self._built(belief, time, params, previous)
        solution = program.solve(belief, time, params, previous)
        if not solution.feasible and self._on_infeasible == "raise":
            raise program.diagnosis(solution)
        return program.selection(belief, solution)

    def explain(
        self,
        belief: Gaussian | Particles,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Explanation:
        """The choice of `select` beside the mean, with the prediction for each.

        Where `select` would raise `InfeasibleError`, this shows the least violating choice. Risks
        come from each stage's own covariance, summed over a constraint's bounds: Cantelli's upper
        bound or the normal tail, as `tightening` says. Bands are 1.96 standard deviations wide.
        A rival's inputs are fixed in advance in both predictions.
        """
        program = self._built(belief, time, params, previous)
        return explain(program, self._spreads, belief, time, params, previous)

    def _built(self, belief: Any, time: int | None, params: Any, previous: Any) -> QuadraticProgram:
        checks.instance("belief", belief, Gaussian, Particles)
        if self._program is None:
            self._program = self._build(self._tightening, step_of(belief, time, previous), params)
        return self._program


class LinearSelector(ProgramSelector):
    r"""Choose the told state with the least expected cost, under tightened constraints.

    Without `filter` this is the paper's program: minimise ``c @ A1 @ c + mean @ A2 @ c`` over all
    states c. Where several are equally good, it returns the one nearest the mean. Every answer is
    checked after the solve, against the constraints and for optimality.

    A bound :math:`a^\top x \le b` is *tightened* by a margin of :math:`\gamma` standard deviations:

    .. math:: a^\top \mathbb E x_k + \gamma \sqrt{a^\top \Sigma_k a} \le b.

    With :math:`\rho` the constraint's epsilon divided by its number of bounds, Cantelli's
    :math:`\gamma` is :math:`\sqrt{(1-\rho)/\rho}`, and the Gaussian one is
    :math:`\Phi^{-1}(1-\rho)`. A bound that lies too far away to bind takes next to no share.

    Parameters
    ----------
    problem : LinearProblem
        The plant, its controller, the cost and the constraints.
    filter : KalmanFilter, optional
        Puts feedback into the prediction. The plan then holds a told state for each stage, and the
        margins are those of the closed loop with this filter's sensor. A stage that the inputs move
        under a tenth as well as another is not steered. Unless the problem has a `Q_N`, the
        controller's own cost-to-go follows stage N. If active bounds could drive a stable plant
        away, as with an unstable zero, the plan also goes on past stage N and keeps wider margins
        where it can. That never costs a step its certificate. A `Q_N` below the cost-to-go can
        still let such a plant leave. Default: the paper's prediction.
    fixed : sequence of int, optional
        The components that are told as they are believed.
    tightening : {"cantelli", "gaussian"}
        Proposition 4's margin, valid for any distribution, or the normal quantile, valid for a
        Gaussian belief and noise. With the latter, no choice from particles is `guaranteed`.
    covariance : {"one_step", "exact"}
        The paper's relaxation, whose guarantee covers the next step only, or each stage's own.
        With `filter`, it is always each stage's own.
    solver : {"auto", "cvxpy"}
        "auto" is the DAQP active-set solver. "cvxpy" needs the extra of that name.
    on_infeasible : {"raise", "least_violation"}, optional
        "least_violation" relaxes all bounds by the least number of standard deviations that admits
        a state. The bound on the input to be applied gives way last. Default: that with `filter`,
        and "raise" without.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> selector = ssa.LinearSelector(scenario.problem)
    >>> choice = selector.select(scenario.prior)
    >>> print(choice.state.round(2), choice.control.round(2), choice.guaranteed)
    [0.05 0.03] [0.] True
    >>> selector.explain(scenario.prior).binding
    ('state_constraint', 1)
    >>> A1, A2 = selector.cost_matrices
    >>> A1.shape == selector.problem.F.shape
    True
    """

    def __init__(
        self,
        problem: LinearProblem,
        *,
        filter: KalmanFilter | None = None,
        fixed: ArrayLike = (),
        tightening: str = "cantelli",
        covariance: str = "one_step",
        solver: str = "auto",
        on_infeasible: str | None = None,
    ) -> None:
        super().__init__(problem, tightening)
        self._covariance = checks.choice("covariance", covariance, COVARIANCES)
        self._solver = checks.choice("solver", solver, SOLVERS)
        if solver == "cvxpy":
            checks.require("cvxpy", "cvxpy")
        if on_infeasible is None:
            on_infeasible = "raise" if filter is None else "least_violation"
        self._on_infeasible = checks.choice("on_infeasible", on_infeasible, ON_INFEASIBLE)
        held, size = checks.indices("fixed", fixed), len(problem.F)
        if max(held, default=0) >= size:
            raise checks.refuse("fixed", fixed, f"component indices below {size}")
        if filter is not None:
            checks.instance("filter", filter, KalmanFilter)
        self._filter, self._free = filter, np.delete(np.eye(size), held, axis=1)
        self._predict()

    def _predict(self) -> None:
        """How a decision moves the plant, what that costs, and the spreads that set the margins."""
        problem, plant, filter = self.problem, self.problem.plant, self._filter
        kind: Callable[..., QuadraticProgram] = QuadraticProgram
        if filter is None:
            moves, Q_N = prediction.planned_moves(plant, self._free), problem.terminal_weight
            spreads = prediction.planned_spreads(plant)
            margins = prediction.planned_spreads(plant, self._covariance == "one_step")
        else:
            H = checks.matrix("the filter's H", filter.H, columns=len(problem.F))
            moves, Q_N = prediction.stagewise_moves(plant, self._free), _long_view(problem)
            spreads_of = partial(prediction.filtered_spreads, H=H, V=filter.measurement_covariance)
            spreads = margins = spreads_of(plant)
            kind = partial(ProgramWithTail, spreads_of, within_reach=True)
        cost = Cost(problem, moves, spreads, Q_N)
        self._build = partial(kind, problem, cost, margins, solver=self._solver)
        self._program, self._spreads, self._sensor = None, spreads, _sensor_of(filter)

    def _built(self, *step: Any) -> QuadraticProgram:
        """The margins rest on the filter's sensor, which may have been assigned since."""
        if _sensor_of(self._filter) != self._sensor:
            self._predict()
        return super()._built(*step)

    @property
    def cost_matrices(self) -> tuple[Array, Array]:
        """The paper's ``(A1, A2)``."""
        problem = self.problem
        free = prediction.planned_spreads(problem.plant)[0].gain  # F^k
        zeros = np.zeros(problem.horizon)
        plan, inputs = prediction.respond(problem.plant, free[0], zeros, zeros)
        forced = plan - free
        weights = np.array([*[problem.Q] * problem.horizon, problem.terminal_weight])
        A1 = (forced.mT @ weights @ forced).sum(0) + (inputs.mT @ problem.R @ inputs).sum(0)
        return (A1 + A1.T) / 2, 2 * (free.mT @ weights @ forced).sum(0)


def _sensor_of(filter: KalmanFilter | None) -> bytes:
    return b"" if filter is None else filter.H.tobytes() + filter.measurement_covariance.tobytes()


def _long_view(problem: LinearProblem) -> Array:
    """The weight on the last state: the user's, or the controller's cost-to-go if it has one."""
    K = problem.plant.gains[-1]
    loop = problem.F + problem.G @ K
    if problem.Q_N is not None or np.abs(np.linalg.eigvals(loop)).max() >= 1:
        return problem.terminal_weight
    # Each pass doubles the steps summed. Unlike a Lyapunov solver, this does not mind the units.
    weight = problem.Q + K.T @ problem.R @ K
    for _ in range(30):
        weight, loop = weight + loop.T @ weight @ loop, loop @ loop
    return weight
