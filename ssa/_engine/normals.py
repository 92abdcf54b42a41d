"""NumPy's own normal numbers, bit for bit, but three times as fast once numba is running anyway.

The algorithm as printed draws over a million for each selection.
"""

import sys
from functools import cache as once
from typing import Any

import numpy as np

from ssa._engine.kernels import cache
from ssa._support.checks import Array

_FEWEST = 2_000  # under this count, NumPy is done before numba has taken over the generator
_TRIAL = 50_000  # enough draws to meet every layer of the method, and its tail
_SOURCE = """\
SIGNATURE = "(npy_rng, f8[::1])"


def kernel(rng, out):
    for i in range(len(out)):
        out[i] = rng.standard_normal()
"""


def fill(rng: np.random.Generator, out: Array) -> Array:
    """As ``rng.standard_normal(out=out)``, for an array of floats in C order."""
    is_worth_it = out.size >= _FEWEST and "numba" in sys.modules and cache.CAN_COMPILE
    if not is_worth_it or type(rng) is not np.random.Generator or _loop() is None:
        return rng.standard_normal(out=out)
    with rng.bit_generator.lock:
        _loop()(rng, out.reshape(-1))
    return out


@once
def _loop() -> Any:
    """None if NumPy has changed its method, since no result may depend on which of them draws."""
    loop, draws = cache.load(_SOURCE), np.empty(_TRIAL)
    loop(np.random.default_rng(0), draws)
    return loop if np.array_equal(draws, np.random.default_rng(0).normal(size=_TRIAL)) else None
