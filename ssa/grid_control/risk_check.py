"""Measure a finished controller's one-step risk against the true noise, all over a region."""

from dataclasses import dataclass

import numpy as np

from ssa._engine.tracing.function import ModelFunction
from ssa._support.calls import context
from ssa._support.checks import Array
from ssa.problem import Constraint, Model
from ssa.sets import Box

_TOLERANCE = 1.1  # a grid cannot place a constraint's edge exactly
_STATES, _DRAWS, _MOST_DRAWS = 20_000, 100, 2_000_000
_NOW = context(0, None)
_ADVICE = {
    "trapped": "no input keeps epsilon: widen input_constraint or raise epsilon",
    "region": "the next state leaves the region, where the grid sees nothing: widen region",
    "grid": "the grid is too coarse for the noise, misses its tails, or blends two ways round "
    "an obstacle: leave out construction='paper', narrow region or raise inputs",
}


@dataclass(frozen=True, eq=False)
class RiskCheck:
    """How a controller fares on one constraint, from states that meet the state constraints.

    It rests on random states and draws, so it can miss a very small patch, or a risk below
    about 1 in 100,000.

    Attributes
    ----------
    constraint : str
        Its name, such as ``"state_constraint[1]"``.
    epsilon : float
        The risk that it accepts.
    risk : float
        The largest probability found that one step breaks the constraint.
    state : ndarray, shape (r_x,)
        Where it was found.
    share : float
        The share of states whose risk exceeds 1.1 epsilon beyond doubt.
    causes : dict
        How those divide among ``"trapped"`` (no input keeps epsilon), ``"region"`` (the next
        state leaves the region) and ``"grid"`` (the approximation). Empty if there are none.

    Examples
    --------
    >>> problem = ssa.examples.stabilizing().problem
    >>> coarse = {"region": ssa.Box([-10, -15], [10, 5]), "discount": 0.5, "states": 100}
    >>> check = ssa.value_iteration(problem, **coarse, construction="paper", warn=False).risks[0]
    >>> check.constraint, check.risk > check.epsilon
    ('state_constraint', True)
    """

    constraint: str
    epsilon: float
    risk: float
    state: Array
    share: float
    causes: dict[str, float]

    def __str__(self) -> str:
        worst = (
            f"The risk of breaking {self.constraint} in one step reaches {self.risk:.3g} at "
            f"x = {np.array2string(self.state, precision=4)}, against epsilon = {self.epsilon:g}."
        )
        extent = (
            [f"It is too high at {100 * self.share:.2g}% of the states, or more."]
            if self.share
            else []
        )
        why = [f"At {part:.0%} of those, {_ADVICE[cause]}." for cause, part in self.causes.items()]
        return " ".join([worst, *extent, *why])


def check_risks(
    model: Model, controller: ModelFunction, region: Box, inputs: Array
) -> tuple[RiskCheck, ...]:
    """One result for each constraint. `inputs`, shape (r_u, n), are those that it could use."""
    rng = np.random.default_rng(0)
    # A function that is called state by state gets fewer states.
    slow = any(function.obstacle for function in model.functions.values())
    x = rng.uniform(
        region.lower, region.upper, (_STATES // (20 if slow else 1), len(region.lower))
    ).T
    for each in model.constraints:
        if each.kind == "state":
            x = x[:, model.functions[each.name].batch(x, now=_NOW)[0]]
            if not x.size:
                raise ValueError(f"hardly any state in region meets {each.name}; narrow region")
    u = controller.batch(x, now=_NOW)
    u += 1e-9 * (inputs.mean(axis=1, keepdims=True) - u)  # rounding past a bound is no violation
    return tuple(_check(model, each, region, x, u, inputs, rng) for each in model.constraints)


def _check(
    model: Model,
    constraint: Constraint,
    region: Box,
    x: Array,
    u: Array,
    inputs: Array,
    rng: np.random.Generator,
) -> RiskCheck:
    epsilon = constraint.epsilon

    def step(x: Array, u: Array, draws: int) -> Array:
        """Shape (r_x, pairs, draws)."""
        w = model.noise.draw_columns(rng, draws)[:, None]
        return model.functions["dynamics"].batch(x[:, :, None], u[:, :, None], w, now=_NOW)

    def broken(each: Constraint, states: Array, u: Array) -> Array:
        """Shape (pairs, draws), or (pairs, 1) for an input."""
        values = states if each.kind == "state" else u[:, :, None]
        return ~model.functions[each.name].batch(values, now=_NOW)[0]

    # Each round gives four times the draws to the riskiest quarter of the states.
    suspects, failing, draws = np.arange(x.shape[1]), np.zeros(x.shape[1], bool), _DRAWS
    while True:
        used = u[:, suspects]
        risks = broken(constraint, step(x[:, suspects], used, draws), used).mean(axis=1)
        doubt = 4 * np.sqrt(epsilon * (1 - epsilon) / draws) + 4 / draws
        failing[suspects] = risks > _TOLERANCE * epsilon + doubt
        if doubt < epsilon / 10 or 4 * draws > _MOST_DRAWS:
            break
        suspects = suspects[np.argsort(-risks, kind="stable")[: len(suspects) // 4 + 1]]
        draws *= 4

    # The causes, from a sample of the failing states and of the inputs.
    causes, tried = [], inputs[:, np.linspace(0, inputs.shape[1] - 1, 30).astype(int)]
    draws = min(round(100 / epsilon), 100_000)
    for i in np.flatnonzero(failing)[: 2 * x.shape[1] // draws + 1]:
        used = np.c_[u[:, i], tried]
        after = step(x[:, [i]], used, draws)
        kept = [
            broken(each, after, used).mean(axis=1) <= each.epsilon for each in model.constraints
        ]
        outside = ((after[:, 0].T < region.lower) | (after[:, 0].T > region.upper)).any(axis=1)
        bad = broken(constraint, after, used)[0]
        left = constraint.kind == "state" and (bad & outside).sum() > bad.sum() / 2
        causes.append("trapped" if not np.all(kept, axis=0).any() else "region" if left else "grid")
    shares = {cause: causes.count(cause) / len(causes) for cause in _ADVICE if cause in causes}
    worst = x[:, suspects[risks.argmax()]].copy()
    return RiskCheck(
        constraint.name, epsilon, float(risks.max()), worst, float(failing.mean()), shares
    )
