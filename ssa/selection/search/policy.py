"""Predict the offsets with feedback: each sample's controller sees an estimate of that sample.

The estimate comes from a linear observer on simulated readings, so they make a causal policy that
the real loop could follow. With no sensor the estimate is the paper's x', without noise.
"""

import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssa._engine.job import NOTHING, Batch, Job, Tally, constant
from ssa._engine.step import Parts, Recipe, Scalar, Stage, nan_unless_finite
from ssa._engine.tracing.symbols import where
from ssa._support.checks import Array, frozen
from ssa.beliefs import CheckedNoise, Gaussian, Particles
from ssa.selection.situation import Situation

BLOCK = 250_000  # numbers that a prediction draws at a time, so that memory does not grow with M
# For its starts and its noises. A test's seed has no spawn key, so it never repeats their numbers.
_PILOT_SEEDS = np.random.SeedSequence(0).spawn(2)


def _step(
    stage: Stage, z: Parts, noise: Parts, offset: Array
) -> tuple[Parts, Scalar, list[Scalar]]:
    (x, estimate, memory, _, surprise, lost), (w, calm, v, gain, periods) = z, noise
    u, memory = stage.controller(estimate + offset, memory)
    before = x
    cost, x, estimate = stage.cost(x, u), stage.dynamics(x, u, w), stage.dynamics(estimate, u, calm)
    if len(v):
        surprise = stage.measurement(u, x) + v - stage.measurement(u, estimate)
        if len(periods):
            period, turns = periods.reshape(2, -1)
            surprise = surprise - period * np.rint(surprise * turns)
        estimate = estimate + gain.reshape(len(x), -1) @ surprise
    # A sample that diverges breaks every constraint from then on, but spoils no other sample.
    is_lost = lost[0] + nan_unless_finite([cost], u, x) != 0
    broken = [is_lost | each for each in stage.broken(before, u, x)]
    z = x, estimate, memory, u, surprise, np.maximum(lost, where(is_lost, 1.0, 0.0))
    return z, where(is_lost, 0.0, cost), [*broken, is_lost]


def _finish(stage: Stage, z: Parts) -> Scalar:
    x, estimate, memory = z[:3]
    if stage.layout.has_terminal_cost:
        cost = stage.terminal_cost(x)
    else:
        cost = stage.cost(x, stage.controller(estimate, memory)[0])
    return where(nan_unless_finite([cost]) == 0, cost, 0.0)


class Exploring(Situation):
    """The search looks where a model need not be defined. A call that fails there has diverged."""

    @classmethod
    def of(cls, situation: Situation) -> Situation:
        exploring = copy.copy(situation)
        exploring.__class__ = cls
        return exploring

    def call(self, name: str, stage: int, *arguments: Array) -> Array:
        try:
            return super().call(name, stage, *arguments)
        except (ValueError, LookupError):
            return super().call(name, stage, *(x * np.nan for x in arguments))


class Draws(NamedTuple):
    """The random numbers of a prediction, as parts of a batch."""

    starts: Array
    plant: Array
    sensor: Array


def affordable(situation: Situation, stages: int, numbers: int) -> int:
    """How many samples of so many stages take about so many numbers."""
    layout = situation.layout
    widest = max(layout.states, situation.model.noise.dimension) + layout.readings
    return max(numbers // (stages * widest), 2)


def fresh_draws(situation: Situation, stages: int, samples: int, rng: np.random.Generator) -> Draws:
    sensor = situation.sensor.noise if situation.sensor else None
    noises = _noises(situation.model.noise, sensor, stages, samples, rng)
    return Draws(_starts(situation.belief, samples, rng), *noises)


def pilot_draws(situation: Situation, stages: int, samples: int) -> Draws:
    """The same at every step and for every seed, so that the input does not jitter with them."""
    sensor = situation.sensor.noise if situation.sensor else None
    starts = _starts(situation.belief, samples, np.random.default_rng(_PILOT_SEEDS[0]))
    return Draws(starts, *_pilot_noises(situation.model.noise, sensor, stages, samples))


@lru_cache(maxsize=8)
def _pilot_noises(
    plant: CheckedNoise, sensor: CheckedNoise | None, stages: int, samples: int
) -> tuple[Array, Array]:
    return _noises(plant, sensor, stages, samples, np.random.default_rng(_PILOT_SEEDS[1]))


def _starts(belief: Particles | Gaussian, samples: int, rng: np.random.Generator) -> Array:
    starts = belief.draw_columns(rng, samples)
    if belief.periodic:  # side by side, or 359 and 1 degrees would seem far apart
        starts = (belief.wrap_angles(starts.T - belief.mean) + belief.mean).T
    return starts[:, None, None]


def _noises(
    plant: CheckedNoise,
    sensor: CheckedNoise | None,
    stages: int,
    samples: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    w = plant.draw_columns(rng, stages * samples).reshape(-1, 1, stages, samples)
    if sensor is None:
        return w, NOTHING
    v = sensor.draw_columns(rng, stages * samples).reshape(-1, 1, stages, samples)
    v -= constant(mean_of(sensor))
    return w, v


def policy_job(
    situation: Situation, offsets: Array, gains: Array, draws: Draws, record: bool = False
) -> Job:
    """The offsets, shape (stages, r_x), with observer gains of shape (stages, r_x, r_y).

    The job has one more constraint than the problem, which counts the samples that diverge.
    """
    layout, (*_, N, samples) = situation.layout, draws.plant.shape
    periods = NOTHING
    noise = situation.sensor.noise if situation.sensor else None
    if isinstance(noise, Gaussian) and noise.periodic:
        period = np.array([noise.periodic.get(i, 0.0) for i in range(noise.dimension)])
        periods = constant(np.r_[period, np.divide(1, period, 0 * period, where=period > 0)])
    blank = [constant(np.zeros(size)) for size in (layout.inputs, layout.readings, 1)]
    start = draws.starts, constant(situation.belief.mean), constant(situation.memory), *blank
    calm, gain = constant(mean_of(situation.model.noise)), gains[:N].reshape(N, -1).T
    given = draws.plant, calm, draws.sensor, gain[:, None, :, None], periods
    batch = Batch(start, given, offsets[:N].T[:, None, :, None], (1, N, samples))
    allowed = np.full(len(layout.constraints) + 1, samples)
    return Job(situation, Recipe(_step, _finish), batch, allowed, record=record)


class Paths(NamedTuple):
    """What the samples did, but for those that diverged.

    Each array has shape (components, stages, M), and but for `starts` is taken after a step.
    """

    starts: Array
    states: Array
    estimates: Array
    inputs: Array
    surprises: Array  # a reading, less the one that the observer expected

    @classmethod
    def of(cls, job: Job, tally: Tally) -> "Paths":
        states, estimates, _, inputs, surprises, lost = (x[:, 0] for x in job.parts_of(tally))
        parts = [job.batch.start[0][:, 0], states, estimates, inputs, surprises]
        sound = np.isfinite(estimates[:, -1]).all(axis=0) & (lost[0, -1] == 0)
        if not sound.all():
            parts = [x[..., sound] if sound.any() else np.zeros_like(x[..., :2]) for x in parts]
        return cls(*parts)

    @property
    def before(self) -> Array:
        """The states that each step starts from."""
        return np.concatenate([self.starts, self.states[:, :-1]], axis=1)

    def better_gains(self, gains: Array) -> Array:
        """The best linear observer for these samples: Cov(error, surprise) / Cov(surprise)."""
        if not len(self.surprises):
            return gains
        surprises = _centred(self.surprises).transpose(1, 0, 2)
        errors = _centred(self.states - self.estimates).transpose(1, 0, 2)  # after the correction
        spread = surprises @ surprises.mT
        scale = np.sqrt(np.diagonal(spread, axis1=1, axis2=2))[:, None]
        scale = np.divide(1, scale, np.zeros_like(scale), where=scale > 0)
        # Scaled to a unit diagonal, so that the ridge does not depend on the readings' units.
        inverse = np.linalg.inv(spread * scale * scale.mT + 1e-9 * np.eye(len(self.surprises)))
        better = gains + (errors @ surprises.mT * scale) @ inverse * scale
        return np.where(np.isfinite(better), better, 0.0)


def _centred(values: Array) -> Array:
    return values - values.sum(axis=-1, keepdims=True) / values.shape[-1]


@lru_cache(maxsize=16)
def mean_of(noise: CheckedNoise) -> Array:
    if isinstance(noise, Gaussian | Particles):
        return noise.mean
    return frozen(noise.draw_columns(np.random.default_rng(0), 100_000).mean(axis=1))
