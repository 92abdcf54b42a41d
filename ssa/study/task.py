"""One run of a study, and what is kept of it."""

from dataclasses import dataclass
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from ssa._engine import for_study, normals
from ssa._support import held_warnings
from ssa._support.calls import context
from ssa._support.checks import Array
from ssa.errors import DivergenceError, MeasurementError
from ssa.protocols import Selector
from ssa.selection.trust import doubted_share
from ssa.simulation.loop import Loop
from ssa.simulation.run import Run, along, particles_violating
from ssa.simulation.scenario import Scenario

_WORTH_COMPILING = 10**7  # numbers in all of a study's beliefs: NumPy draws them in 0.1 s


class FinishedRun(NamedTuple):
    """What is kept of a run."""

    fields: dict[str, Array]  # its row of each field of a `Study`
    seconds: float  # the median time of a selection
    warnings: list[Warning]
    doubted: float  # the share of its beliefs that were not trusted


@dataclass(frozen=True)
class Task:
    """All that a run needs but its seed."""

    scenario: Scenario
    selector: Selector
    steps: int
    params: Any
    runs: int = 1  # in the whole study, so that every worker chooses the same engine
    may_diverge: bool = False  # whether a loop that breaks down just ends its run

    def run(self, seed: int) -> FinishedRun:
        return self.whole_run(seed)[1]

    def whole_run(self, seed: int) -> tuple[Run, FinishedRun]:
        """The run, and what is kept of it."""
        if self.runs * self.steps * self.scenario.belief_size > _WORTH_COMPILING:
            normals.use_compiled()
        held: list[Warning] = []
        try:
            loop = Loop(self.scenario, self.selector, self.steps, seed, self.params)
            with for_study(self.runs * self.steps), held_warnings.held_in(held):
                self._play(loop)
            run = loop.finished()
            seconds = median_low(loop.seconds or [np.nan])
            return run, FinishedRun(self._fields(run), seconds, held, doubted_share(run.beliefs))
        except Exception as error:
            error.add_note(
                f"To repeat the failing run: simulate(..., steps={self.steps}, rng={seed})"
            )
            raise

    def _play(self, loop: Loop) -> None:
        try:
            while loop.step():
                pass
        except (DivergenceError, MeasurementError) as error:
            if not self.may_diverge:
                raise
            cause = str(error).partition(";")[0].partition(" y = ")[0]  # without the numbers
            held_warnings.warn(UserWarning(f"a run broke down, and counts as failed: {cause}"))

    def _fields(self, run: Run) -> dict[str, Array]:
        T = self.steps
        return {
            "states": _padded(run.states, T + 1),
            "controls": _padded(run.controls, T),
            "feasible": _padded(run.feasible, T, False),
            "guaranteed": _padded(run.guaranteed, T, False),
            "steps_completed": np.array(run.steps_completed),
            "violated": _padded(run.violated, T + 1),
            "input_violated": _padded(run.input_violated, T),
            "constraint_violated": _padded(run.constraint_violated, T + 1),
            "particles_violating": _padded(particles_violating(run), T + 1),
            "stage_costs": _padded(self._stage_costs(run), T),
            "terminal_costs": np.array(self._terminal_cost(run)),
        }

    def _stage_costs(self, run: Run) -> Array:
        costs = along(run, self.scenario.model.functions["stage_cost"])
        for k in np.flatnonzero(np.isnan(costs)).tolist():
            costs[k] = self._undefined("stage_cost", run, k, f" and u = {run.controls[k]}")
        return costs

    def _terminal_cost(self, run: Run) -> float:
        if run.steps_completed < self.steps:
            return np.nan
        if (function := self.scenario.terminal_cost) is None:
            return 0.0
        cost = function(run.states[-1], now=context(self.steps, self.params), size=1).item()
        return self._undefined("terminal_cost", run, self.steps) if np.isnan(cost) else cost

    def _undefined(self, name: str, run: Run, step: int, input: str = "") -> float:
        """A cost of NaN would say that the run had stopped. One that has failed may have any."""
        has_failed = run.steps_completed < self.steps or run.violated[1:].any()
        if self.may_diverge and has_failed:
            return np.inf
        raise ValueError(
            f"{name} must return a number; it failed or gave NaN at step {step}, "
            f"for x = {run.states[step]}{input}"
        )


def _padded(values: Array, length: int, filler: float | bool = np.nan) -> Array:
    padded = np.full((length, *values.shape[1:]), filler)
    padded[: len(values)] = values
    return padded
