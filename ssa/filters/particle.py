"""The particle filter: a cloud of states, moved by the model and weighed by each reading."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._engine.tracing.function import ModelFunction
from ssa._support import checks
from ssa._support.assignment import Assignable
from ssa._support.calls import Context, context
from ssa._support.checks import Array, Seed
from ssa._support.noise import ForeignNoise
from ssa.beliefs import Gaussian, Particles, as_noise, has_density, noise_labels, step_of
from ssa.errors import DivergenceError, MeasurementError
from ssa.filters.monitor import Watch, judged, misfit, watched
from ssa.filters.quantiles import HEAVY_TAILS, joint_quantile, quantiles_among
from ssa.filters.sensor import as_reading, last_input, sensor_of, with_optional_input
from ssa.filters.weighing import weighed
from ssa.problem import Problem, ProblemLike, as_problem, explain_layout, model_arguments
from ssa.protocols import NoiseLike

_JUST_UNDER = 1 - 1e-12  # keeps equal weights from being resampled on some machines only
_FEWEST_TO_PREDICT = 5  # random particles: fewer have no spread by which to judge a reading


class ParticleFilter(Assignable):
    r"""A regularised particle filter, with log weights and systematic resampling.

    `predict` moves each particle by the model. `update` multiplies its weight by the likelihood of
    the reading, and may then draw a new cloud of equal weights.

    .. math:: \xi^i \leftarrow f(\xi^i, u, w^i), \qquad p_i \propto p_i \, p(y \mid \xi^i)

    That alone loses the belief under a sharp sensor, or in a component that little noise reaches.
    So once the particles are worth under a sixth of their number, `update` weighs fresh draws from
    a smoothed copy of the cloud. Each separate mode keeps its mean and covariance. A component of
    whole numbers or of a few values keeps those, and one that has one sign keeps its sign.

    Parameters
    ----------
    problem : Problem or LinearProblem, optional
        The filter takes its `dynamics` and `noise`, so that the two cannot disagree. Default: none,
        for a filter with a model of its own.
    dynamics, noise
        As for `Problem`, in place of one.
    measurement : callable
        ``y = measurement(x) + v``, or ``measurement(x, u)`` if it also sees the last input.
        Default: none, for use with `log_likelihood`.
    measurement_noise : Gaussian, a scipy.stats distribution, or your own `protocols.Noise`
        The distribution of `v`. It must have a density. Default: none, likewise.
    log_likelihood : callable
        ``log_likelihood(y, x)`` or ``(y, x, u)``, up to a constant, in place of the last two.
        Default: it follows from them.
    resample_below : float
        `update` resamples when the effective share of particles, :math:`1 / (L \sum_i p_i^2)`, is
        under this: 0 means never.
    monitor : bool, optional
        As for `KalmanFilter`. Default: on, except with `log_likelihood`, which predicts no reading.
    bootstrap : bool
        Never smooth the cloud. This is the paper's filter.

    Examples
    --------
    >>> filter = ssa.ParticleFilter(
    ...     dynamics=lambda x, u, w: x + u + w,
    ...     noise=ssa.Gaussian(0, 1),
    ...     measurement=lambda x: x,
    ...     measurement_noise=ssa.Gaussian(0, 1),
    ... )
    >>> rng = np.random.default_rng(0)
    >>> ahead = filter.predict(ssa.Particles(np.zeros(5000)), 1.0, rng=rng)
    >>> filter.update(ahead, 3.0, rng=rng).mean.round(1)  # halfway from 1 to 3
    array([2.])
    """

    def __init__(
        self,
        problem: Problem | ProblemLike | None = None,
        *,
        dynamics: Callable[..., ArrayLike] | None = None,
        noise: NoiseLike | None = None,
        measurement: Callable[..., ArrayLike] | None = None,
        measurement_noise: NoiseLike | None = None,
        log_likelihood: Callable[..., ArrayLike] | None = None,
        resample_below: float = 1.0,
        monitor: bool | None = None,
        bootstrap: bool = False,
    ) -> None:
        general = None if problem is None else as_problem(problem)
        dynamics, noise = model_arguments(general, {"dynamics": dynamics, "noise": noise})
        self._dynamics = ModelFunction("dynamics", dynamics, ("x", "u", "w"))
        self._noise = as_noise("noise", noise)
        self._sensor_noise: Gaussian | ForeignNoise | None = None
        self.dynamics, self.noise, self.log_likelihood = dynamics, noise, log_likelihood
        self.measurement, self.measurement_noise = measurement, measurement_noise
        if log_likelihood is None and (sensor := sensor_of(self)):
            if not has_density(sensor.noise):
                raise TypeError(
                    "measurement_noise must have a density: Particles have none, and a class of "
                    "your own needs a method log_density(values)"
                )
            self._sensor, self._sensor_noise = sensor.function, sensor.noise
        elif log_likelihood is not None and measurement is None and measurement_noise is None:
            self._sensor = with_optional_input("log_likelihood", log_likelihood, "y", "x")
        else:
            raise TypeError("give either measurement and measurement_noise, or log_likelihood")
        share = checks.number("resample_below", resample_below, 0, np.inf, closed=True)
        if share > 1:
            raise checks.refuse("resample_below", resample_below, "a share, from 0 to 1")
        self.resample_below = share
        predicts = self._sensor_noise is not None
        self.monitor = predicts if monitor is None else checks.flag("monitor", monitor)
        if self.monitor and not predicts:
            raise ValueError(
                "monitor=True needs measurement and measurement_noise: with log_likelihood, the "
                "filter has no innovations to judge"
            )
        self.bootstrap = checks.flag("bootstrap", bootstrap)
        self._identity = object()  # under which the monitor keeps this sensor's scores

    def predict(
        self,
        belief: Particles,
        control: ArrayLike,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
    ) -> Particles:
        """Move each particle one step on from `time`, under `control` and its own noise."""
        checks.instance("belief", belief, Particles)
        if belief.labels:
            checks.aligned(belief=belief.labels, noise=noise_labels(self._noise, belief))
        time, u = step_of(belief, time), checks.vector("control", control)[:, None]
        w = self._noise.draw_columns(checks.generator(rng, "predict", time), len(belief))
        with explain_layout(belief):
            now = context(time, params)
            states = self._dynamics.batch(belief.states.T, u, w, now=now, size=belief.dimension)
        if not checks.all_finite(states):
            start = belief.states[np.isfinite(states).all(axis=0).argmin()]
            raise DivergenceError(
                f"dynamics must return finite numbers; got inf or NaN from x = {start}"
            )
        is_random = not (isinstance(self._noise, Gaussian) and self._noise.is_constant)
        drawn = belief.drawn or (len(belief) if is_random else None)
        return belief.sibling(
            states.T.copy(), belief.unequal_weights, notes=belief.notes, time=time + 1, drawn=drawn
        )

    def update(
        self,
        belief: Particles,
        y: ArrayLike | None,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        control: ArrayLike | None = None,
    ) -> Particles:
        """Weigh the particles by the reading `y`, in which NaN marks a missing component.

        None is a reading that is missing altogether. `control` is the input that `predict` was
        last given, for a sensor that sees it.

        Raises
        ------
        MeasurementError
            If `y` is impossible for every particle.

        Warns
        -----
        DegeneracyWarning, MonitorWarning
            Once, when the belief stops being `trusted`.
        """
        checks.instance("belief", belief, Particles)
        time = step_of(belief, time)
        generator, now = checks.generator(rng, "update", time), context(time, params)
        reading = as_reading(y, self._sensor_noise)
        if all(map(math.isnan, reading.tolist())):
            return belief

        def log_likelihoods(states: Array) -> Array:
            return self.log_likelihoods(states, reading, control, now)[0]

        with explain_layout(belief), np.errstate(all="ignore"):
            logs, expected = self.log_likelihoods(belief.states, reading, control, now)
            self._check_likelihoods(logs, belief, reading)
            of_others = None if self.bootstrap else log_likelihoods
            after = weighed(belief, logs, of_others, self.resample_below * _JUST_UNDER, generator)
            can_predict = not belief.drawn or len(logs) >= _FEWEST_TO_PREDICT
            if after is not None and self.monitor and can_predict:
                if len(reading) > 1 and after.notes.is_fresh:
                    logs = log_likelihoods(after.states)
                vars(after)["watch"] = self._watched(belief, reading, expected, logs, time)
        if after is None:
            raise MeasurementError(
                f"no particle explains the measurement y = {reading}: all have likelihood 0. "
                "Skip this reading, widen the measurement noise or use more particles"
            )
        vars(after)["time"] = time
        collapse = after.notes.collapse and after.notes.collapse.warning()
        # A cloud that is smoothed collapses only at a wild reading, which is then the true cause.
        doubt = (collapse or misfit(after)) if self.bootstrap else (misfit(after) or collapse)
        return judged(after, doubt)

    def _check_likelihoods(self, logs: Array, belief: Particles, y: Array) -> None:
        best = logs.argmax()  # NaN comes first
        if not logs.item(best) < np.inf:
            raise DivergenceError(
                f"{self._sensor.name} must give each particle a finite log likelihood or -inf; "
                f"got {logs[best]} for y = {y}, x = {belief.states[best]}"
            )

    def _watched(
        self, belief: Particles, y: Array, expected: Array, logs: Array, time: int
    ) -> Watch:
        """`logs` are the log likelihoods of the particles that the reading has chosen from."""
        noise, weights, joint = self._sensor_noise, belief.weights, math.nan
        assert noise is not None
        far = 1.0 if isinstance(self._noise, Gaussian) else HEAVY_TAILS
        quantiles = quantiles_among(expected, weights, noise, y, time, far)
        if len(y) > 1 and isinstance(noise, Gaussian):
            # Some state must explain all the components at once, as well as the true one does.
            joint = joint_quantile(-2 * logs.max(), int(np.count_nonzero(y == y)))
        return watched(belief.watch, self._identity, quantiles, joint)

    def log_likelihoods(
        self, states: Array, y: Array, control: ArrayLike | None, now: Context
    ) -> tuple[Array, Array]:
        """Of the reading, for each row of `states`; and the sensor's answers, as columns.

        :meta private:
        """
        arguments = [states.T]
        if "u" in self._sensor.arguments:
            arguments.append(last_input(control)[:, None])
        if self._sensor_noise is None:
            answers = self._sensor.batch(y[:, None], *arguments, now=now, size=1)
            return answers[0], answers
        expected = self._sensor.batch(*arguments, now=now, size=len(y))
        seen = y == y  # false for NaN
        return self._sensor_noise.log_density_of_columns(y[:, None] - expected, seen), expected
