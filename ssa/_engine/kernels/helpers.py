"""What every kernel calls. The loops are written out, since slices take long to compile."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from ssa._support.checks import Array


@register_jitable
def where(condition: Any, a: Any, b: Any) -> Any:
    return a if condition else b


@register_jitable(fastmath={"reassoc"})
def add_up(tile: Array, start: int, n: int) -> float:
    """The only sum that may be reordered: the model's own arithmetic is left as written."""
    total = 0.0
    for j in range(n):
        total += tile[np.uint64(start + j)]
    return total


@register_jitable
def repeats(parts: tuple[Array, ...], strides: Array, c: int) -> bool:
    """Whether decision c is the last one over again, as a resampled particle often is."""
    for index in range(len(parts)):
        size, component, decision = strides[index, 3], strides[index, 0], strides[index, 1]
        for i in range(size if decision else 0):
            part, start = parts[index], i * component + c * decision
            for j in range(start, start + decision):
                if part[j] != part[j - decision]:
                    return False
    return True


@register_jitable
def set_counts(counts: Array, c: int, value: int) -> None:
    for i in range(counts.shape[1]):
        for k in range(counts.shape[2]):
            counts[c, i, k] = value


@register_jitable
def record(paths: Array, c: int, k: int, first: int, tile: Array, row: int, n: int) -> None:
    """Copy z from a tile whose rows lie so far apart."""
    for i in range(paths.shape[1]):
        for j in range(n):
            paths[c, i, k, np.uint64(first + j)] = tile[np.uint64(i * row + j)]
