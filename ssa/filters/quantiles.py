"""Where a reading lies in a filter's own prediction, as a normal quantile."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ssa._support.checks import Array, frozen
from ssa.beliefs import CheckedNoise, Gaussian

_DRAWS = 20_000  # of a noise that is not Gaussian: they place a value out to 4 deviations
_EDGE = 3.0  # deviations: a cloud of some hundreds shows nothing of the tail beyond
# Beyond the edge a reading counts by its distance: by this share, if a noise may have heavy tails.
HEAVY_TAILS = 0.5
_SURE = 1e-12  # a chance this near to 0 or 1 is lost in the rounding of a sum
_NORMAL = NormalDist()


@lru_cache(maxsize=16)
def sorted_draws(noise: CheckedNoise) -> Array:
    """Shape (r, draws): the same at every call, with each component sorted by itself."""
    return frozen(np.sort(noise.draw_columns(np.random.default_rng(0), _DRAWS), axis=1))


def quantiles_among(
    readings: Array, weights: Array, noise: CheckedNoise, y: Array, step: int, far: float
) -> list[float]:
    """For each component of `y`, given weighted states whose noiseless readings are the columns.

    `far` is what a deviation counts beyond the cloud's edge. A missing component gives NaN.
    """
    errors = y[:, None] - readings
    if isinstance(noise, Gaussian) and noise.periodic:
        anchor = readings[:, weights.argmax()]  # the circle is cut opposite it, wherever y lies
        errors = (noise.wrap_angles(y - anchor) - noise.wrap_angles(readings.T - anchor)).T
    return [_quantile(errors[i], weights, noise, i, step, far) for i in range(len(y))]


def _quantile(
    errors: Array, weights: Array, noise: CheckedNoise, index: int, step: int, far: float
) -> float:
    if not math.isfinite(weights.dot(errors)):  # the sensor is undefined at some states
        possible = np.isfinite(errors) & (weights > 0)
        if not possible.any():
            return math.nan
        errors, weights = errors[possible], weights[possible] / weights[possible].sum()
    share = _share_below(errors, weights, noise, index, step)
    z = (
        _NORMAL.inv_cdf(share)
        if _SURE < share < 1 - _SURE
        else math.copysign(math.inf, share - 0.5)
    )
    if abs(z) <= _EDGE:
        return z
    if isinstance(noise, Gaussian):
        mean, variance = noise.mean[index], noise.covariance[index, index]
    else:
        mean, variance = sorted_draws(noise)[index].mean(), sorted_draws(noise)[index].var()
    centre = weights.dot(errors)
    distance = abs(centre - mean) / np.sqrt(variance + weights.dot((errors - centre) ** 2))
    return math.copysign(min(abs(z), np.fmax(_EDGE, far * distance)), z)


def _share_below(
    errors: Array, weights: Array, noise: CheckedNoise, index: int, step: int
) -> float:
    """The predicted chance of a lower reading."""
    from scipy.special import ndtr

    if isinstance(noise, Gaussian):
        mean, deviation = noise.mean.item(index), math.sqrt(noise.covariance.item(index, index))
        return float(weights.dot(ndtr((errors - mean if mean else errors) / deviation)))
    draws = sorted_draws(noise)[index]
    under, up_to = (weights.dot(draws.searchsorted(errors, side)) for side in ("left", "right"))
    # A discrete noise can tie with the reading. A random place among the ties keeps z normal.
    place = np.random.default_rng([step, index]).random() if up_to > under else 0.0
    return float(under + place * (up_to - under)) / _DRAWS


def joint_quantile(squared_distance: float, degrees: int) -> float:
    """The |z| that is as rare as this chi-squared value; NaN if one component says it all."""
    from scipy.special import chdtrc, ndtri

    return float(-ndtri(chdtrc(degrees, squared_distance) / 2)) if degrees > 1 else math.nan
