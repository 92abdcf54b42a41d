"""Constraints that change with the step: as sets for sampling, and as bounds for the program."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ssa._engine.tracing.function import ModelFunction
from ssa._support import checks
from ssa._support.calls import Context, context
from ssa._support.checks import Array
from ssa._support.schedule import Schedule
from ssa.sets import Set


class ScheduledSet(Set):
    """The set that a schedule returns for the step at hand."""

    def __init__(self, schedule: Schedule, periods: Mapping[int, float] | None = None) -> None:
        self._schedule, self._periods = schedule, dict(periods or {})

    schedule = property(lambda self: self._schedule)
    context_keywords = property(lambda self: tuple(self.schedule.keywords))

    def holds(self, x: Any, now: Context) -> Any:
        answer = self.schedule.at(now.get("time", 0), now.get("params"))
        region = _fitting(self.schedule.name, answer, len(x))
        return (region.on_circle(self._periods) if self._periods else region).holds(x, now)

    def on_circle(self, periods: Mapping[int, float]) -> Set:
        return ScheduledSet(self.schedule, periods)

    def __repr__(self) -> str:
        return f"<schedule of {self.schedule.name}>"


class MovingLimits:
    """The b of a schedule of sets ``rows @ x <= b``. The set at step `time` fixes the rows."""

    def __init__(self, schedule: Schedule, size: int, time: int, params: Any) -> None:
        self._schedule, self._size = schedule, size
        self.rows = self._half_spaces(schedule.at(time, params), time)[0]
        # A set for each stage makes a step four times as slow, so trace the schedule if possible.
        self._traced = ModelFunction(schedule.name, self._flat, ("x",))

    def over(self, time: int, steps: int, params: Any) -> Array:
        """At `steps` steps from `time` on, end to end."""
        with suppress(ValueError), np.errstate(all="ignore"):  # the plain loop names a fault
            if (limits := self._all_at_once(time, steps, params)) is not None:
                return limits
        regions, known = list(self._schedule.over(time, steps, params)), {}
        for step, region in enumerate(regions, time):
            if id(region) not in known:
                A, known[id(region)] = self._half_spaces(region, step)
                if not np.array_equal(A, self.rows):
                    raise ValueError(
                        f"{self._schedule.name} changes its shape at step {step}; got {region!r}. "
                        "Only the values of its bounds may change. To lift one, move it far away"
                    )
        return np.concatenate([known[id(region)] for region in regions])

    def _all_at_once(self, time: int, steps: int, params: Any) -> Array | None:
        """The same from one trace for all steps. None if there is none, or if it shows a fault."""
        if self._traced.traced_by_stage:
            return None
        now = context(time, params if "params" in self._schedule.keywords else None)
        program = self._traced.program((1,), now, None, lambda: [np.zeros((1, 1))])
        if program is None or self._traced.traced_by_stage:
            return None
        times = np.arange(time, time + steps, dtype=float)
        outputs = program.run(times, times)
        found = np.empty((steps, len(outputs)))
        for index, output in enumerate(outputs):
            found[:, index] = output
        A, b = found[:, : self.rows.size], found[:, self.rows.size :].ravel()
        is_sound = b.size == steps * len(self.rows) and checks.all_finite(b)
        return b if is_sound and (A == self.rows.ravel()).all() else None

    def _half_spaces(self, region: object, step: int) -> tuple[Array, Array]:
        return half_spaces(f"{self._schedule.name} at step {step}", region, self._size)

    def _flat(self, x: Array, *, time: int, params: Any = None) -> Array:
        A, b = half_spaces(self._schedule.name, self._schedule.at(time, params), self._size)
        return np.concatenate([A.ravel(), b])


def half_spaces(name: str, region: object, size: int) -> tuple[Array, Array]:
    """(A, b) with the region as A x <= b."""
    return _fitting(name, region, size).half_spaces(name, size)


def _fitting(name: str, region: object, size: int) -> Set:
    if not isinstance(region, Set):
        raise TypeError(f"{name} must be a Box or a Polyhedron; got {type(region).__name__}")
    region.check_size(name, size)
    return region
