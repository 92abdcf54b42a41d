"""What the Kalman filter and the unscented filter share: how a reading corrects a Gaussian."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.assignment import Assignable
from ssa._support.calls import Context, context
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, step_of
from ssa.errors import DivergenceError, MeasurementError
from ssa.filters.innovations import ROUNDING, Surprise, independent, normalised
from ssa.filters.monitor import judged, misfit, watched
from ssa.filters.quantiles import joint_quantile
from ssa.filters.sensor import as_reading

_RESOLUTION = 2e-14  # a variance that is this share of its terms keeps two digits in a double


class Line(NamedTuple):
    """A sensor near a belief: ``y = expected + H (x - mean) + v``, with v ~ N(0, V)."""

    expected: Array
    H: Array
    V: Array
    innovation: Array  # the reading minus `expected`


class GaussianFilter(Assignable, ABC):
    """A filter that takes its sensor for a `Line`."""

    def __init__(self, sensor_noise: Gaussian, monitor: bool) -> None:
        self.monitor = checks.flag("monitor", monitor)
        self._sensor_noise = sensor_noise  # the measurement noise, by its moments
        # Whether every combination of the readings has some noise.
        self._all_noisy = bool(independent(sensor_noise.covariance)[1].all())
        self._identity = object()  # under which the monitor keeps this sensor's scores

    def update(
        self,
        belief: Gaussian,
        y: ArrayLike | None,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
        control: ArrayLike | None = None,
    ) -> Gaussian:
        """The belief given the reading `y`, in which NaN marks a missing component.

        None is a reading that is missing altogether. `control` is the input that `predict` was
        last given, for a sensor that sees it.

        Raises
        ------
        MeasurementError
            If a noiseless reading contradicts what the belief knows exactly.

        Warns
        -----
        MonitorWarning
            Once, when the belief stops being `trusted`.
        """
        self._check(belief)
        time, y = step_of(belief, time), as_reading(y, self._sensor_noise)
        if all(map(math.isnan, y.tolist())):
            return belief
        with np.errstate(all="ignore"):
            line = self._line(belief, y, control, context(time, params))
            after = successor(belief, *self._corrected(belief, *line[1:], y), time)
            _require_resolved(after.covariance, line, self._sensor_noise)
            if not self.monitor:
                return after
            quantiles, joint = self._quantiles(belief, line, time)
        vars(after)["watch"] = watched(belief.watch, self._identity, quantiles, joint)
        return judged(after, misfit(after))

    def surprise(
        self, belief: Gaussian, y: Array, control: Array, now: Context
    ) -> tuple[Surprise, list[float]]:
        """The reading `y` set against the belief just before it, and its normal quantiles.

        :meta private:
        """
        line = self._line(belief, y, control, now)
        found = normalised(line.expected, self._spread(belief, line) + line.V, line.innovation)
        return found, self._quantiles(belief, line, now["time"])[0]

    def _quantiles(self, belief: Gaussian, line: Line, time: int) -> tuple[list[float], float]:
        """Of each component of the reading, and of all together."""
        covariance = self._spread(belief, line) + line.V
        if len(covariance) == 1 and self._all_noisy:  # the same answer, sooner
            return [line.innovation.item() / np.sqrt(covariance.item())], math.nan
        found = normalised(line.expected, covariance, line.innovation)
        return found.innovations.tolist(), joint_quantile(found.nis, found.degrees)

    def _spread(self, belief: Gaussian, line: Line) -> Array:
        """The covariance that the state's uncertainty gives the reading."""
        H, P = line.H, belief.covariance
        spread = H.dot(P).dot(H.T)
        return spread if self._all_noisy else without_rounding(spread, (H * H).dot(P.diagonal()))

    def _check(self, belief: Gaussian) -> None:
        checks.instance("belief", belief, Gaussian)

    def _corrected(
        self, belief: Gaussian, H: Array, V: Array, innovation: Array, y: Array
    ) -> tuple[Array, Array]:
        if not checks.all_finite(y):
            seen = ~np.isnan(y)
            H, V, innovation = H[seen], V[seen][:, seen], innovation[seen]
        if self._all_noisy:
            with suppress(np.linalg.LinAlgError):  # a belief so wide that rounding loses V
                HP = H.dot(P := belief.covariance)
                gain = np.linalg.solve(HP.dot(H.T) + V, HP).T
                return belief.mean + gain.dot(innovation), _joseph(P, gain, H, V)
        return _one_by_one(belief, H, V, innovation, y)

    @abstractmethod
    def _line(
        self, belief: Gaussian, y: Array, control: ArrayLike | None, now: Context
    ) -> Line: ...


def _require_resolved(P: Array, line: Line, sensor_noise: Gaussian) -> None:
    """A reading may pin down a difference of two wide components, which rounding can lose."""
    terms = np.square(line.H).dot(P.diagonal()).tolist()
    noises = sensor_noise.covariance.diagonal().tolist()
    for term, noise, error in zip(terms, noises, line.innovation.tolist(), strict=True):
        if 0 < noise < _RESOLUTION * term and not math.isnan(error):
            raise DivergenceError(
                "the belief is too wide to hold what the reading says; beside variances of "
                f"{term:.3g}, rounding erases one of {noise:.3g}. Narrow the prior, or make what "
                "is read a component of the state"
            )


def _joseph(P: Array, gain: Array, H: Array, V: Array) -> Array:
    """The covariance after a reading, in the form that rounding leaves semidefinite."""
    keep = np.eye(len(P)) - gain.dot(H)
    P = keep.dot(P).dot(keep.T) + gain.dot(V).dot(gain.T)
    return (P + P.T) / 2


def _one_by_one(
    belief: Gaussian, H: Array, V: Array, innovation: Array, y: Array
) -> tuple[Array, Array]:
    """The mean and covariance, where some readings may be noiseless or repeat what is known.

    Each reading is judged against its own magnitudes, so units play no part.
    """
    P, shift = belief.covariance, np.zeros(belief.dimension)
    mix, variances = independent(V)
    widths = abs(mix) @ abs(H) @ np.sqrt(abs(P.diagonal()))
    sizes = abs(mix) @ (abs(H) @ abs(belief.mean) + abs(innovation))
    for i in variances.argsort(kind="stable"):
        h, noise, before = mix[i] @ H, variances[i], P.diagonal()
        error, spread = mix[i] @ innovation - h @ shift, h @ P @ h + noise
        if not noise and spread <= ROUNDING * widths[i] ** 2:
            if abs(error) > 1e-6 * widths[i] + 1e-9 * sizes[i]:
                raise MeasurementError(
                    f"the measurement y = {y} has no noise and contradicts the belief, or itself. "
                    "Skip this reading, or widen measurement_covariance"
                )
            continue
        gain = P @ h / spread
        shift, P = shift + gain * error, _joseph(P, gain[:, None], h[None], np.array([[noise]]))
        if not noise:
            P = without_rounding(P, before)
    return belief.mean + shift, P


def without_rounding(P: Array, terms: Array) -> Array:
    """Zero each variance that cancelled out, or a noiseless reading could not contradict it."""
    uncertain = P.diagonal() >= ROUNDING * terms
    return P * np.outer(uncertain, uncertain)


def wrap_turns(innovation: Array, H: Array, belief: Gaussian) -> None:
    """Take whole turns out of each reading that holds an angle, in place."""
    periods = np.array([belief.periodic.get(i, 0.0) for i in range(belief.dimension)])
    for i, row in enumerate(H):
        turns = abs(row * periods)
        turns, rest = turns[turns > 0], np.where(periods > 0, 0, row)
        if len(turns) and abs(innovation[i]) > (turn := turns.min()) / 2:
            if (
                not np.allclose(turns / turn, 1)
                or rest @ belief.covariance @ rest > (turn / 6) ** 2
            ):
                raise ValueError(
                    f"a row of H, {row}, adds a periodic component to others, and whole turns "
                    "cannot be told from their error. Leave periodic= out of the belief and unwrap "
                    "the readings, or use a ParticleFilter"
                )
            innovation[i] -= turn * np.rint(innovation[i] / turn)


def successor(belief: Gaussian, mean: Array, covariance: Array, time: int) -> Gaussian:
    if not (checks.all_finite(mean) and checks.all_finite(covariance)):
        raise DivergenceError(
            "the Kalman filter overflowed: its belief has grown past 1e308. The model has an "
            "unstable mode that no reading reveals, or that no input holds; measure it, or leave "
            "it out"
        )
    return belief.sibling(mean, covariance, time=time)
