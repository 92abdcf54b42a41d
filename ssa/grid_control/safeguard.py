"""Make a table of inputs keep epsilon under the true noise, which its grid has only blurred."""

import itertools
import math

import numpy as np

from ssa._support.calls import context
from ssa._support.checks import Array
from ssa.problem import Model

_FIRST_DRAWS = 64  # enough to turn down an input that mostly fails
_IN_TAIL = 400  # draws expected in a tail of weight epsilon: they give its weight to 5%
_MOST_DRAWS = 500_000
_SURE = 3.0  # deviations of a count, at which more draws would not change the verdict
_BLOCK = 1_000_000  # next states that are tested at a time
_NOW = context(0, None)


def safeguarded(model: Model, lower: Array, upper: Array, table: Array, inputs: Array) -> Array:
    """For each cell, the input nearest to the table's that keeps epsilon from all its corners.

    The cells' `lower` and `upper` ends, the `table` and the `inputs` on offer have one row for
    each. Where no input keeps epsilon, it is the least risky one.
    """
    sides = np.array(list(itertools.product((False, True), repeat=lower.shape[1])))
    corners = np.where(sides, upper[:, None], lower[:, None])
    scale = np.ptp(inputs, axis=0)
    distances = np.square((table[:, None] - inputs) / np.where(scale > 0, scale, 1)).sum(axis=2)
    draws = min(math.ceil(_IN_TAIL / min(model.risks)), _MOST_DRAWS)
    noise = model.noise.draw_columns(np.random.default_rng(1), draws)
    chosen, least = table.copy(), _excess(model, corners, table, noise)
    for nearest in distances.argsort(axis=1).T:
        if not len(unsafe := np.flatnonzero(least > 0)):
            break
        excess = _excess(model, corners[unsafe], inputs[nearest[unsafe]], noise)
        better = unsafe[is_better := excess < least[unsafe]]
        chosen[better], least[better] = inputs[nearest[better]], excess[is_better]
    return chosen


def _excess(model: Model, corners: Array, inputs: Array, noise: Array) -> Array:
    """For each cell and its input, the most by which the risk at a corner exceeds its epsilon."""
    still = np.zeros((len(noise), 1, 1))  # the noise is added to the next state
    centres = model.functions["dynamics"].batch(corners.T, inputs.T[:, None], still, now=_NOW)
    excess = np.full(len(inputs), -np.inf)
    for name, kind, _, _, epsilon in model.constraints:
        if kind == "input":
            excess[~model.functions[name].batch(inputs.T, now=_NOW)[0]] = np.inf
        else:
            np.maximum(excess, _risks(model, name, epsilon, centres, noise) - epsilon, out=excess)
    return excess


def _risks(model: Model, name: str, epsilon: float, centres: Array, noise: Array) -> Array:
    """The worst over axis 1 of `centres`, from enough draws to set it against epsilon."""
    counts, risks = np.zeros(centres.shape[1:]), np.empty(centres.shape[2])
    undecided, used = np.arange(len(risks)), 0
    while len(undecided) and used < noise.shape[1]:
        fresh = noise[:, None, None, used : max(2 * used, _FIRST_DRAWS)]
        used, size = used + fresh.shape[3], len(undecided) * len(counts) * fresh.shape[3]
        for cells in np.array_split(undecided, min(math.ceil(size / _BLOCK), len(undecided))):
            inside = model.functions[name].batch(centres[:, :, cells, None] + fresh, now=_NOW)[0]
            counts[:, cells] += fresh.shape[3] - np.count_nonzero(inside, axis=2)
        risks[undecided] = counts[:, undecided].max(axis=0) / used
        doubt = _SURE * math.sqrt(epsilon / used) + 1 / used
        undecided = undecided[abs(risks[undecided] - epsilon) < doubt]
    return risks
