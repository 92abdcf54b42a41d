"""The unscented filter: a Kalman filter that finds a model's slopes from trial states."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._engine.tracing.function import ModelFunction
from ssa._support import checks
from ssa._support.calls import Context, context
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, Particles, as_noise, noise_labels, square_root, step_of
from ssa.filters.gaussian import GaussianFilter, Line, successor, without_rounding, wrap_turns
from ssa.filters.quantiles import HEAVY_TAILS, quantiles_among, sorted_draws
from ssa.filters.sensor import last_input, with_optional_input
from ssa.filters.sigma_points import Trials, standard_points
from ssa.problem import Problem, ProblemLike, as_problem, model_arguments
from ssa.protocols import NoiseLike

_RANK = 1e-8  # a share this small, of a spread, may be only rounding
_NUDGE = 1e-7  # of a number: a step that survives rounding, and is yet too small to matter
_SHORT_ARC, _LONG_ARC = 0.01, 0.37  # of a turn: the second is no simple fraction of one
_STRAIGHT = 1e-6  # of a turn: a reading that departs no more from a line follows the angle
_DRAWS = 200_000  # of a noise that does not state its moments: its deviation is then good to 0.5%


class UnscentedFilter(GaussianFilter):
    r"""The unscented Kalman filter, for a nonlinear model whose belief has a single peak.

    It needs no derivatives and draws nothing. Use it for a risk too small for a cloud to resolve.

    Each step calls the model at :math:`n = 256` points of equal weight, or more for over 64
    components. They are Sobol points in mirrored pairs, scaled to the belief's exact mean and
    covariance. In `predict` they cover state and noise together, and the answers :math:`f_i` give

    .. math::
        m = \tfrac1n \sum_i f_i, \qquad P = \tfrac1n \sum_i (f_i - m)(f_i - m)^\top.

    On a linear model the filter equals `KalmanFilter`. Otherwise its `Gaussian` has about the right
    mean and covariance, and no other feature of the true belief.

    Parameters
    ----------
    problem, dynamics, noise, measurement, measurement_noise
        As for `ParticleFilter`, but only each noise's mean and covariance count. Mark angles with
        ``periodic``: those of the state on the belief, those that are read on `measurement_noise`.
    monitor : bool
        As for `KalmanFilter`.

    Examples
    --------
    >>> filter = ssa.UnscentedFilter(
    ...     dynamics=lambda x, u, w: (x[0] + x[1] * u[0] + w[0], x[1]),  # x[1] is an unknown gain
    ...     noise=ssa.Gaussian(0, 0.01),
    ...     measurement=lambda x: x[0],
    ...     measurement_noise=ssa.Gaussian(0, 0.01),
    ... )
    >>> belief = ssa.Gaussian([0, 1], [0, 1])
    >>> for y in 3, 6, 9:
    ...     belief = filter.update(filter.predict(belief, 1), y)
    >>> belief.mean.round(1)
    array([9., 3.])
    """

    def __init__(
        self,
        problem: Problem | ProblemLike | None = None,
        *,
        dynamics: Callable[..., ArrayLike] | None = None,
        noise: NoiseLike | None = None,
        measurement: Callable[..., ArrayLike],
        measurement_noise: NoiseLike,
        monitor: bool = True,
    ) -> None:
        general = None if problem is None else as_problem(problem)
        dynamics, noise = model_arguments(general, {"dynamics": dynamics, "noise": noise})
        self._dynamics = ModelFunction("dynamics", dynamics, ("x", "u", "w"))
        self._sensor = with_optional_input("measurement", measurement, "x")
        given = as_noise("noise", noise), as_noise("measurement_noise", measurement_noise)
        self._noise = _as_gaussian("noise", noise)
        self._noise_root = square_root(self._noise.covariance)
        super().__init__(_as_gaussian("measurement_noise", measurement_noise), monitor)
        self._true_noises = given
        self.dynamics, self.noise = dynamics, noise
        self.measurement, self.measurement_noise = measurement, measurement_noise

    @np.errstate(over="ignore", invalid="ignore")
    def predict(
        self,
        belief: Gaussian,
        control: ArrayLike,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
    ) -> Gaussian:
        """The belief one step on from `time`, under the input `control`."""
        self._check(belief)
        if belief.labels:
            checks.aligned(belief=belief.labels, noise=noise_labels(self._noise, belief))
        time, u = step_of(belief, time), checks.vector("control", control)[:, None]
        size, centre = belief.dimension, np.concatenate([belief.mean, self._noise.mean])

        def arguments(offsets: Array) -> list[Array]:
            points = centre[:, None] + offsets
            return [points[:size], u, points[size:]]

        trials = Trials(self._dynamics, arguments, context(time, params), np.ones(size, bool))
        root = np.zeros((len(centre), len(centre)))
        root[:size, :size], root[size:, size:] = square_root(belief.covariance), self._noise_root
        middle, changes = trials.changes(root.dot(standard_points(len(root))), belief.periodic)
        shift, P = _moments(changes)
        if not self._all_noisy:
            P = without_rounding(P, _along_axes(trials, centre, root, belief.periodic)[1])
        return successor(belief, middle + shift, P, time + 1)

    def _line(self, belief: Gaussian, y: Array, control: ArrayLike | None, now: Context) -> Line:
        """The line that fits the sensor at the points. What it leaves out counts as noise."""
        noise = self._sensor_noise
        inputs = [last_input(control)[:, None]] if "u" in self._sensor.arguments else []

        def arguments(offsets: Array) -> list[Array]:
            return [belief.mean[:, None] + offsets, *inputs]

        trials, root = Trials(self._sensor, arguments, now, y == y), square_root(belief.covariance)
        unmarked = _unmarked_angles(trials, belief, noise)
        periods = {**noise.periodic, **{row: turn for row, _, _, turn in unmarked}}
        offsets = root.dot(standard_points(len(root)))
        middle, changes = trials.changes(offsets, periods)
        H, terms = np.zeros((len(y), len(root))), None
        if not self._all_noisy:  # a noiseless reading needs slopes also where nothing varies
            H, terms = _along_axes(trials, belief.mean, root, periods)
        H += _slopes(offsets, changes - H.dot(offsets))
        shift, left_out = _moments(changes - H.dot(offsets))
        if terms is not None:
            left_out = without_rounding(left_out, terms)
        expected = middle + shift + noise.mean
        innovation = noise.wrap_angles(y - expected)
        if unmarked:
            plain = H.copy()
            plain[:, [*belief.periodic]] = 0
            for row, angle, slope, _ in unmarked:
                plain[row, angle] = slope
            wrap_turns(innovation, plain, belief)
        return Line(expected, H, noise.covariance + left_out, innovation)

    def _quantiles(self, belief: Gaussian, line: Line, time: int) -> tuple[list[float], float]:
        """A noise that is not Gaussian counts here by its own shape, and not by its moments."""
        if all(isinstance(each, Gaussian) for each in self._true_noises) or not self._all_noisy:
            return super()._quantiles(belief, line, time)
        noise = self._sensor_noise
        variances = (self._spread(belief, line) + line.V - noise.covariance).diagonal().clip(0)
        readings = np.sqrt(variances)[:, None] * standard_points(1)
        weights, y = np.full(readings.shape[1], 1 / readings.shape[1]), line.innovation + noise.mean
        quantiles = quantiles_among(readings, weights, self._true_noises[1], y, time, HEAVY_TAILS)
        return quantiles, math.nan


def _as_gaussian(name: str, given: Any) -> Gaussian:
    """A Gaussian with the mean and covariance of any noise."""
    noise = as_noise(name, given)
    if isinstance(noise, Gaussian | Particles):
        plain = Gaussian(noise.mean, noise.covariance, periodic=noise.periodic)
        return plain.sibling(plain.mean, plain.covariance, labels=noise.labels)
    if hasattr(given, "dist") or hasattr(given, "icdf"):  # SciPy's univariate ones, old and new
        variance = given.var() if hasattr(given, "var") else given.variance()
        # SciPy draws a component with a scale of 0, but gives it no moments.
        least, most = sorted_draws(noise)[:, [0, -1]].T
        variance = checks.vector(f"the variance of {name}", np.where(least == most, 0, variance))
        return Gaussian(np.where(least == most, least, given.mean()), variance)
    return _as_gaussian(name, Particles(noise.draw_columns(np.random.default_rng(0), _DRAWS).T))


def _moments(columns: Array) -> tuple[Array, Array]:
    mean = columns.mean(axis=1)
    deviations = columns - mean[:, None]
    return mean, deviations.dot(deviations.T) / columns.shape[1]


def _unmarked_angles(
    trials: Trials, belief: Gaussian, noise: Gaussian
) -> list[tuple[int, int, float, float]]:
    """The readings that turn with an angle of the state: row, angle, slope and their own turn."""
    found = []
    for angle, period in belief.periodic.items() if len(noise.periodic) < noise.dimension else ():
        arcs = np.zeros((belief.dimension, 3))
        arcs[angle] = period * np.array([_SHORT_ARC, -_SHORT_ARC, _LONG_ARC])
        for row, (ahead, back, far) in enumerate(trials.answers(arcs)[1].tolist()):
            turn = min(ahead, -back, key=abs) / _SHORT_ARC  # the cut may lie on one side
            if row not in noise.periodic and 0 < abs(turn) < math.inf and math.isfinite(far):
                if abs(math.remainder(far / turn - _LONG_ARC, 1)) < _STRAIGHT:
                    found.append((row, angle, turn / period, abs(turn)))
    return found


def _slopes(offsets: Array, changes: Array) -> Array:
    """The least-squares H in ``changes = H @ offsets``, whatever the units of the states."""
    scale = abs(offsets).max(axis=1)
    scale[scale == 0] = np.inf
    return np.linalg.lstsq(offsets.T / scale, changes.T, rcond=_RANK)[0].T / scale


def _along_axes(
    trials: Trials, centre: Array, root: Array, periods: Mapping[int, float]
) -> tuple[Array, Array]:
    """The slope along each component, and the variances if no terms of a sum cancelled."""
    steps = np.linalg.norm(root, axis=1) + _NUDGE * abs(centre)
    middle, changes = trials.changes(np.diag(steps), periods)
    terms = abs(changes).sum(axis=1) + _NUDGE * abs(middle)
    return changes / np.where(steps > 0, steps, np.inf), terms**2
