"""Notice that the recent readings no longer fit the model, and withdraw trust until they do.

A reading counts by its normal quantile z, which is standard normal on a right model. Each way of
not fitting has a score, a cumulative sum that stops at 0 (Page, 1954). On a right model the
exponential of each term has a mean of 1, so a score stands above h with a chance under exp(-h).
"""

import math
from typing import NamedTuple, TypeVar

from ssa._support import held_warnings
from ssa.beliefs import Gaussian, Particles
from ssa.errors import MonitorWarning

_FALSE_ALARM = 1e-4  # the chance that some score is above its limit, at one step of a right model
_WAYS = 4  # of not fitting: too high, too low, too wide and too still
_SHIFT = 1.0  # deviations: a lasting shift of more than half of this is caught in the end
_WIDTH = 1.5  # per deviation of |z|: with z^2, a noise with heavy tails would keep raising alarms
_WIDTH_DRAG = _WIDTH**2 / 2 + math.log(1 + math.erf(_WIDTH / math.sqrt(2)))  # log E exp(_WIDTH |z|)
_STILL = 0.1  # deviations from one reading to the next: so little that a cautious model passes
_STILL_GAIN = 0.5  # at most, for one reading: a sensor that rounds may repeat itself a few times
_FARTHEST = 40.0  # deviations: any score is then at its ceiling, and no square overflows
_CEILING = 1.25  # of the limit: no score grows further, so that an old fault is soon forgotten
_ALL_CLEAR = 0.5  # of the limit: well under it, so that trust does not flicker
_PATIENCE = 100  # readings of other sensors, after which a silent one is forgotten
_JOINT = -1  # stands for a component, in the key of the score for a whole reading

MISFIT = MonitorWarning(
    "the recent readings do not fit the filter's model, so no choice from its beliefs is "
    "guaranteed until they fit again. Look for a faulty sensor, an angle that is not declared, a "
    "push that the model lacks or a noise of the wrong size: ssa.replay(...).plot() shows the "
    "innovations"
)

_Belief = TypeVar("_Belief", Gaussian, Particles)


class _Record(NamedTuple):
    """Of one component of one filter's readings."""

    scores: list[float]  # for each way of not fitting, as shares of the limit
    z: float  # the last one
    heard: int  # which of the belief's readings that was


_NO_RECORD = _Record([0.0] * _WAYS, math.nan, 0)


class Watch(NamedTuple):
    """The monitor's memory, which travels on the belief."""

    records: dict[tuple[object, int], _Record]
    readings: int = 0
    fits: bool = True


def watched(watch: Watch | None, sensor: object, quantiles: list[float], joint: float) -> Watch:
    """The memory after a reading of this sensor. NaN, for what is missing, changes no score.

    Components may each look right and yet contradict one another. `joint` is a |z| for that.
    """
    earlier, count, fits = watch or Watch({})
    records = {key: each for key, each in earlier.items() if count - each.heard < _PATIENCE}
    limit = math.log(_WAYS * len(quantiles) / _FALSE_ALARM)
    for index, z in enumerate(quantiles):
        if not math.isnan(z):
            last = records.get((sensor, index)) or _inherited(records, index)
            z = math.copysign(_FARTHEST, z) if abs(z) > _FARTHEST else z
            records[sensor, index] = _Record(
                _added(last.scores, _terms(z, last.z), limit), z, count
            )
    if not math.isnan(joint):
        last = records.get((sensor, _JOINT)) or _inherited(records, _JOINT)
        terms = [0, 0, _WIDTH * min(joint, _FARTHEST) - _WIDTH_DRAG, 0]
        records[sensor, _JOINT] = _Record(_added(last.scores, terms, limit), joint, count)
    bar = 1 if fits else _ALL_CLEAR
    return Watch(records, count + 1, all(max(each.scores) < bar for each in records.values()))


def _added(scores: list[float], terms: list[float], limit: float) -> list[float]:
    sums = [score + term / limit for score, term in zip(scores, terms, strict=True)]
    return [0.0 if x < 0 else _CEILING if x > _CEILING else x for x in sums]


def _terms(z: float, last: float) -> list[float]:
    """What a reading adds to each score: a log likelihood ratio against the right model."""
    drag, move = _SHIFT**2 / 2, (z - last) / _STILL
    still = 0.0 if math.isnan(last) else (z * z - move * move) / 2 - math.log(_STILL)
    wide = _WIDTH * abs(z) - _WIDTH_DRAG
    return [_SHIFT * z - drag, -_SHIFT * z - drag, wide, min(still, _STILL_GAIN)]


def _inherited(records: dict[tuple[object, int], _Record], index: int) -> _Record:
    """A new filter goes on from the last one's scores, since a loop may make one at each step."""
    same_place = [each for (_, place), each in records.items() if place == index]
    return max(same_place, key=lambda each: each.heard, default=_NO_RECORD)


def judged(belief: _Belief, doubt: Warning | None) -> _Belief:
    """Set the flag of a belief just made. If it loses its trust now, the doubt says why."""
    if doubt and belief.trusted:
        held_warnings.warn(type(doubt)(*doubt.args))
    vars(belief)["trusted"] = doubt is None
    return belief


def misfit(belief: Gaussian | Particles) -> Warning | None:
    return None if belief.watch is None or belief.watch.fits else MISFIT
