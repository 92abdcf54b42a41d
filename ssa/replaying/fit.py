"""Whether a log fits its model. All its rows together can show a fault that is slight."""

import numpy as np

from ssa._support.checks import Array

_FALSE_ALARM = 0.001  # of each of the two tests, on a right model
_CLIP = 3.0  # deviations: one wild reading is the monitor's business, and must not decide here
# No model is exact. On a long log, a mean or a variance that is off by no more than this passes.
_SLACK = 0.1
_FAULTS = ("to one side of", "further from", "closer to")


def faults(quantiles: Array) -> Array:
    """Shape (T + 1,): where the first k rows lie, against their predictions; "" if they fit.

    `quantiles` has shape (T, r_y). On a right model each column is independent standard normals.
    """
    from scipy.special import chdtri, ndtri

    z = np.vstack([np.full(quantiles.shape[1], np.nan), quantiles.clip(-_CLIP, _CLIP)])
    count, tail = (~np.isnan(z)).cumsum(axis=0), _FALSE_ALARM / (2 * z.shape[1])
    total, squares = np.nancumsum(z, axis=0), np.nancumsum(z * z, axis=0)
    failed = [
        abs(total) > np.maximum(-ndtri(tail) * np.sqrt(count), _SLACK * count),
        squares > np.maximum(chdtri(count, tail), (1 + _SLACK) * count),
        squares < np.minimum(chdtri(count, 1 - tail), (1 - _SLACK) * count),
    ]
    return np.select([(each & (count > 0)).any(axis=1) for each in failed], _FAULTS, "")
