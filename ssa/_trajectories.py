"""A model's functions at many points, each of which belongs to a step of its own."""

from typing import Any

import numpy as np

from ssa._engine.tracing.function import ModelFunction
from ssa._support.calls import context
from ssa._support.checks import Array
from ssa.problem import Model


def over_time(function: ModelFunction, times: Array, params: Any, *arguments: Array) -> Array:
    """The function's one answer for each column of the arguments, which have shape (r, n).

    Column i belongs to step ``times[i]``, which never falls.
    """
    if not function.varies:
        return function.batch(*arguments, now=context(0, params), size=1)[0]
    steps, firsts = np.unique(times, return_index=True)
    parts = zip(steps.tolist(), *(np.hsplit(each, firsts[1:]) for each in arguments), strict=True)
    return np.concatenate(
        [function.batch(*x, now=context(k, params), size=1)[0] for k, *x in parts]
    )


def outside(
    model: Model, kind: str, x: Array, times: Array, params: Any, u: Array | None = None
) -> Array:
    """Whether any constraint of that kind fails, at states and inputs shaped (r, *times.shape)."""
    points: dict[str, Any] = {"x": x, "u": u}
    inside = np.ones(times.size, dtype=bool)
    for each in model.constraints:
        if each.kind == kind:
            columns = [points[name].reshape(-1, times.size) for name in each.arguments]
            inside &= over_time(model.functions[each.name], times.ravel(), params, *columns)
    return ~inside.reshape(times.shape)
