"""Make the runs that a calibration's trial asks for."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ssa._support import held_warnings
from ssa._support.checks import Array
from ssa._support.partial_results import noting
from ssa._support.progress import announce
from ssa.simulation import Run
from ssa.simulation.loop import Setup
from ssa.study.independence import NotRepeatedError, require_repeat
from ssa.study.running import Runner
from ssa.study.sequential import Block, Trial
from ssa.study.task import Task


@dataclass(frozen=True)
class Calibrator:
    """All that a calibration needs to go on. Run i has one seed, wherever it is made."""

    setups: list[dict[str, Setup]]  # for each scenario, under each selector's name
    root: int  # of the seeds
    workers: int | None
    progress: bool
    _first_runs: dict[tuple[str, int], Run] = field(default_factory=dict)

    def advance(self, trial: Trial, max_runs: int | None) -> None:
        """Add runs to the trial until it is decided, or has gained `max_runs`."""
        runner = Runner(self.workers, self.progress)
        end = trial.runs + (max_runs or math.inf)
        with held_warnings.each_once(), announce(_news(trial), enabled=self.progress) as notice:
            self._require_unchanged(trial)
            while (block := trial.next_block()) and trial.runs < end:
                done = trial.standings[block.name].counts[block.scenario].runs
                indices = range(done, int(min(block.until, done + end - trial.runs)))
                self._play(runner, trial, block, indices)
                notice.set_description_str(_news(trial))
        runner.show_warnings()

    def _play(self, runner: Runner, trial: Trial, block: Block, indices: range) -> None:
        pair, seeds = (block.name, block.scenario), list(map(self._seed, indices))
        remember = partial(self._first_runs.setdefault, pair) if indices.start == 0 else None
        place = f"This was in a run of {block.name!r}, in scenario {block.scenario + 1}"
        with noting(place), _void_unless_repeated(trial, block.name):
            keep = partial(_count, trial, block)
            runner.run(self._task(trial, *pair), seeds, keep, bool(remember), on_first=remember)
            # By now a state that leaks only slowly has had time to show.
            if trial.test.passes(trial.standings[block.name].counts[block.scenario]):
                self._repeat_first_run(trial, *pair)

    def _require_unchanged(self, trial: Trial) -> None:
        """Earlier runs say nothing of a model, or of `params`, that was edited since."""
        for name, scenario in self._first_runs:
            if not trial.standings[name].is_dropped:
                advice = f"If {name!r} was edited since its first run, call calibrate anew"
                with noting(advice), _void_unless_repeated(trial, name):
                    self._repeat_first_run(trial, name, scenario)

    def _repeat_first_run(self, trial: Trial, name: str, scenario: int) -> None:
        again, _ = self._task(trial, name, scenario).whole_run(self._seed(0))
        require_repeat(self._first_runs[name, scenario], again)

    def _task(self, trial: Trial, name: str, scenario: int) -> Task:
        return Task(self.setups[scenario][name], trial.test.fewest, may_diverge=True)

    def _seed(self, index: int) -> int:
        stream = np.random.SeedSequence(self.root, spawn_key=(index,))
        return int(np.random.default_rng(stream).integers(2**63))


@contextmanager
def _void_unless_repeated(trial: Trial, name: str) -> Iterator[None]:
    """Runs that are not independent certify nothing, even in the result that the error carries."""
    try:
        yield
    except NotRepeatedError:
        trial.drop(name)
        raise


def _count(trial: Trial, block: Block, row: dict[str, Array]) -> None:
    # The steps that a stopped run lacks are NaN, and so count as broken.
    failed = bool(row["violated"][1:].any() or row["input_violated"].any())
    cost: Any = row["stage_costs"].sum() + row["terminal_costs"]
    trial.add(block, failed, cost)


def _news(trial: Trial) -> str:
    if certified := trial.certified():
        return (
            f"{certified[0]!r} is the best so far, after {trial.runs:,} runs. Trying cheaper ones"
        )
    return f"None is certified after {trial.runs:,} runs. Each needs {trial.test.fewest:,} or more"
