"""Reads the predictions for the choice and for the mean off a solved program."""

from typing import Any

import numpy as np

from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles
from ssa.linear.prediction import Spread
from ssa.linear.program import QuadraticProgram, Solution
from ssa.selection.explanation import Band, Explanation, Prediction


def explain(
    program: QuadraticProgram,
    spreads: tuple[Spread, Spread],
    belief: Gaussian | Particles,
    time: int | None,
    params: Any,
    previous: object,
) -> Explanation:
    """`spreads` are the true ones of states and inputs, whichever the margins came from."""
    from scipy.special import ndtr

    solution = program.solve(belief, time, params, previous)
    cost, rows, givens, P = program.cost, program.rows, solution.givens, belief.covariance
    names = [each.name for each in program.problem.constraints]
    by_covariance, by_noise = rows.variances(*spreads)
    deviations = np.sqrt(np.abs(by_covariance @ P.ravel() + by_noise))

    def band(mean: Array, spread: Spread) -> Band:
        half = 1.96 * np.sqrt(np.abs(np.diagonal(spread.at(P), axis1=1, axis2=2)))
        return Band(mean, mean - half, mean + half)

    def predict(z: Array) -> Prediction:
        move, margins = cost.cheapest @ givens + z, solution.room - program.by_z @ z
        gaps = margins + solution.margins  # from the mean to the bound itself
        with np.errstate(all="ignore"):
            scores = np.where(deviations > 0, gaps / deviations, np.copysign(np.inf, gaps))
            cantelli = 1 / (1 + scores.clip(0) ** 2)
        risks = rows.by_constraint(cantelli if program.tightening == "cantelli" else ndtr(-scores))
        # What the solver's step inside an active bound leaves is no margin to speak of.
        left = rows.by_constraint(np.where(abs(margins) < 1e-6 * abs(solution.room), 0, margins))
        inputs = band(cost.inputs @ givens + cost.moves.inputs @ move, spreads[1])
        return Prediction(
            state=belief.mean + cost.moves.told @ move,
            control=inputs.mean[0],
            cost=cost(givens, z, P),
            states=band(cost.states @ givens + cost.moves.states @ move, spreads[0]),
            inputs=inputs,
            risk={n: each.sum(1).clip(0, 1) for n, each in zip(names, risks, strict=True)},
            margin={n: each.min(1, initial=np.inf) for n, each in zip(names, left, strict=True)},
        )

    row, choice = program.binding(solution), predict(solution.z)
    return Explanation(
        selection=program.selection(belief, solution),
        choice=choice,
        mean=predict(-cost.cheapest @ givens),
        binding=None if row is None else (names[rows.owner[row]], int(rows.stage[row])),
        model=program.problem.to_problem().model,
        time=solution.time,
        params=params,
        remark=_remark(program, choice, solution),
    )


def _remark(program: QuadraticProgram, choice: Prediction, solution: Solution) -> str:
    text = "Each risk is a Gaussian's tail."
    if program.tightening == "cantelli":
        text = "Each risk is Cantelli's bound, which holds for any distribution and is often loose."
    # An active bound is met only to the solver's accuracy.
    above = (choice.risk[c.name].max() > 1.001 * c.epsilon for c in program.problem.constraints)
    if solution.feasible and any(above):
        text += (
            " The program holds the next step to epsilon, but not every later stage: the selector "
            "chooses again before it gets there."
        )
    if solution.by_tail:
        text += (
            " The plan keeps more room than its stages need, so that the plant can be held safe "
            "after the horizon."
        )
    return text
