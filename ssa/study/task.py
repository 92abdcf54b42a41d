"""One run of a study, and what is kept of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssa._support.calls import context
from ssa._support.checks import Array
from ssa._support.partial_results import noting
from ssa.errors import DivergenceError, MeasurementError
from ssa.linear import LinearProblem
from ssa.selection.trust import doubted_share
from ssa.simulation.loop import Loop, Setup
from ssa.simulation.run import Run, along, particles_violating


class FinishedRun(NamedTuple):
    """What is kept of a run."""

    fields: dict[str, Array]  # its row of each field of a `Study`
    seconds: Array  # of each selection
    warnings: list[Warning]
    doubted: float  # the share of its beliefs that were not trusted

    def after_warm_up(self) -> "FinishedRun":
        """Without the time of its first selection, in which a process traces and compiles."""
        return self._replace(seconds=self.seconds[1:])


@dataclass(frozen=True)
class Task:
    """Makes the runs of one study, each from its seed."""

    setup: Setup
    runs: int  # in the whole study, so that every worker chooses the same engine
    may_diverge: bool = False  # whether a loop that breaks down just ends its run

    def run(self, seed: int) -> FinishedRun:
        return self.whole_run(seed)[1]

    def whole_run(self, seed: int) -> tuple[Run, FinishedRun]:
        """The run, and what is kept of it."""
        call = f"simulate(..., steps={self.setup.steps}, rng={seed})"
        with noting(f"To repeat this run: {call}"):
            loop = Loop(self.setup, seed)
            self._play(loop)
            run = loop.finished()
            seconds, doubted = np.array(loop.seconds), doubted_share(run.beliefs)
            return run, FinishedRun(self._fields(run), seconds, loop.warnings, doubted)

    def _play(self, loop: Loop) -> None:
        try:
            loop.play(self.runs)
        except (DivergenceError, MeasurementError) as error:
            if not self.may_diverge:
                raise
            cause = str(error).partition(";")[0].partition(" y = ")[0]  # without the numbers
            loop.warnings.append(UserWarning(f"a run broke down, and counts as failed: {cause}"))

    def _fields(self, run: Run) -> dict[str, Array]:
        T = self.setup.steps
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
        costs = along(run, run.scenario.model.functions["stage_cost"])
        for k in np.flatnonzero(np.isnan(costs)).tolist():
            costs[k] = self._undefined("stage_cost", run, k, f" and u = {run.controls[k]}")
        return costs

    def _terminal_cost(self, run: Run) -> float:
        if run.steps_completed < (T := self.setup.steps):
            return np.nan
        problem, function = run.scenario.problem, run.scenario.model.functions.get("terminal_cost")
        # A linear problem always has one, but it counts only if the user has stated it.
        if function is None or (isinstance(problem, LinearProblem) and problem.Q_N is None):
            return 0.0
        cost = function(run.states[-1], now=context(T, run.params), size=1).item()
        return self._undefined("terminal_cost", run, T) if np.isnan(cost) else cost

    def _undefined(self, name: str, run: Run, step: int, input: str = "") -> float:
        """A cost of NaN would say that the run had stopped. One that has failed may have any."""
        has_failed = run.steps_completed < self.setup.steps or run.violated[1:].any()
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
