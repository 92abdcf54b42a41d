"""Set a reading against what the belief of any filter expected of it."""

from functools import lru_cache
from typing import Any

import numpy as np

from ssa._support.calls import Context
from ssa._support.checks import Array
from ssa.beliefs import CheckedNoise, Gaussian, Particles, square_root
from ssa.filters import ParticleFilter, Sensor
from ssa.filters.gaussian import GaussianFilter
from ssa.filters.innovations import Surprise, among
from ssa.filters.quantiles import HEAVY_TAILS, quantiles_among, sorted_draws
from ssa.filters.sigma_points import standard_points
from ssa.protocols import Belief, Filter


@np.errstate(all="ignore")
def surprise(
    filter: Filter, sensor: Sensor | None, belief: Belief, y: Array, u: Array, now: Context
) -> dict[str, Any]:
    """A row of each field of a `Replay` that is about the reading `y`. NaN where it cannot tell."""
    found, quantiles = Surprise(*np.full((3, len(y)), np.nan)), [np.nan] * len(y)
    if isinstance(filter, GaussianFilter) and isinstance(belief, Gaussian):
        found, quantiles = filter.surprise(belief, y, u, now)
    elif sensor:
        points, weights = _points(belief)
        inputs = [u[:, None]] if sensor.sees_input else []
        readings = sensor.function.batch(points, *inputs, now=now, size=len(y))
        found = among(readings.T, weights, _by_moments(sensor.noise), y)
        quantiles = quantiles_among(readings, weights, sensor.noise, y, now["time"], HEAVY_TAILS)
    seen = ~np.isnan(y)
    if isinstance(filter, ParticleFilter) and isinstance(belief, Particles) and seen.any():
        logs = filter.log_likelihoods(belief.states, y, u, now)[0] + np.log(belief.weights)
        total = np.logaddexp.reduce(logs)
        if sensor and isinstance(sensor.noise, Gaussian):  # its density leaves out the constant
            total -= np.linalg.slogdet(2 * np.pi * sensor.noise.covariance[seen][:, seen])[1] / 2
        found = found._replace(log_likelihood=total)
    return found._asdict() | {"quantiles": np.array(quantiles)}


@lru_cache(maxsize=16)
def _by_moments(noise: CheckedNoise) -> Gaussian:
    """A noise of another kind is taken to have independent components."""
    if isinstance(noise, Gaussian):
        return noise
    return Gaussian(sorted_draws(noise).mean(axis=1), sorted_draws(noise).var(axis=1))


def _points(belief: Belief) -> tuple[Array, Array]:
    """Columns and weights with the belief's moments."""
    if isinstance(belief, Particles):
        return belief.states.T, belief.weights
    offsets = square_root(np.asarray(belief.covariance)).dot(standard_points(len(belief.mean)))
    count = offsets.shape[1]
    return np.reshape(belief.mean, (-1, 1)) + offsets, np.full(count, 1 / count)
