"""Run a study: many closed loops, each from a seed of its own."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array, Seed
from ssa._support.partial_results import Columns, carrying
from ssa._support.progress import progress_bar
from ssa.protocols import Selector
from ssa.selection.trust import show_warnings
from ssa.simulation.loop import Setup
from ssa.simulation.run import Run
from ssa.simulation.scenario import Scenario
from ssa.study.independence import require_repeat
from ssa.study.results import Study
from ssa.study.task import FinishedRun, Task

_WORTH_WORKERS = 8.0  # seconds of work that repay starting processes
_SCALAR_FIELDS = 4  # numbers in a step of a study, beside its state, input and constraints
_MANY = 100  # runs: after so many, a state that leaks only slowly has had time to show


def monte_carlo(
    scenario: Scenario,
    selector: Selector,
    *,
    steps: int,
    runs: int,
    rng: Seed,
    params: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Study:
    """Simulate many independent runs. Studies with one seed are paired run by run.

    The result does not depend on the number of workers, and a worker that dies costs no run.
    An error, or Ctrl-C, is raised with the runs before it as its attribute ``study``, which is
    None if there are none.

    The first run is made again later. A loop that does not repeat it is refused, since some part
    keeps a state from run to run, or draws random numbers of its own.

    Parameters
    ----------
    scenario, selector, steps, rng, params
        As for `simulate`.
    runs : int
        How many.
    workers : int, optional
        The number of processes; -1 for one on each core. Default: what an enclosing
        ``joblib.parallel_config`` says, such as ``backend="dask"``, or else all cores once the
        work proves long.
    progress : bool
        Whether to show a bar on long work.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> mean = ssa.MeanSelector(scenario.problem)
    >>> study = ssa.monte_carlo(scenario, mean, steps=10, runs=50, rng=0)
    >>> print(f"{study.peak_violation():.0%}")
    78% (58% to 87%)
    """
    setup = Setup(scenario, selector, steps, params)
    return run_study(setup, draw_seeds(setup, runs, rng), Runner(workers, progress))


def draw_seeds(setup: Setup, runs: int, rng: Seed) -> Array:
    """One for each run, once a study of so many is known to fit."""
    runs, scenario = checks.integer("runs", runs), setup.scenario
    width = scenario.start.dimension + setup.input_size + len(scenario.model.constraints)
    stored = runs * (setup.steps + 1) * (width + _SCALAR_FIELDS)
    cause = "use fewer runs or steps"
    checks.within_limit("the count of numbers in a study", stored, checks.MAX_STORED, cause)
    return checks.generator(rng).integers(2**63, size=runs)


def run_study(setup: Setup, seeds: Array, runner: "Runner") -> Study:
    names = tuple(each.name for each in setup.scenario.model.constraints)
    columns = Columns(len(seeds))

    def finished() -> Study:
        return Study(**columns.filled(), seeds=seeds[: columns.rows], constraint_names=names)

    with carrying("study", lambda: finished() if columns.rows else None):
        runner.run(Task(setup, len(seeds)), seeds.tolist(), keep=columns.append)
        runner.show_warnings()
    return finished()


class Runner:
    """Makes runs under a bar, here or on workers, and holds their warnings back."""

    def __init__(self, workers: int | None, progress: bool) -> None:
        if workers not in (None, -1):
            workers = checks.integer("workers, unless it is -1,", workers)
        self._workers, self._progress = workers, progress
        # Each has one entry for each finished run, as in `FinishedRun`.
        self.seconds: list[Array] = []
        self._warnings: list[list[Warning]] = []
        self._doubted: list[float] = []

    def run(
        self,
        task: Task,
        seeds: list[int],
        keep: Callable[[Any], None],
        repeats: bool = True,
        on_first: Callable[[Run], object] | None = None,
    ) -> None:
        """Hand each run's fields to `keep`, in the seeds' order. `repeats` checks the first run."""
        with (
            progress_bar(len(seeds), "run", enabled=self._progress) as bar,
            closing(self._runs(task, seeds, repeats, on_first)) as runs,
        ):
            for run in runs:
                keep(run.fields)
                self.seconds.append(run.seconds)
                self._warnings.append(run.warnings)
                self._doubted.append(run.doubted)
                bar.update()

    def show_warnings(self) -> None:
        if self._warnings:
            show_warnings(self._warnings, float(np.mean(self._doubted)))

    def _runs(
        self, task: Task, seeds: list[int], repeats: bool, on_first: Callable[[Run], object] | None
    ) -> Generator[FinishedRun, None, None]:
        # The first run reports bad input plainly and compiles; the second shows the pace.
        first, kept = task.whole_run(seeds[0])
        if on_first:
            on_first(first)
        yield kept.after_warm_up()
        if len(seeds) == 1:
            return
        began = time.monotonic()
        second = task.run(seeds[1])
        is_long = (time.monotonic() - began) * task.runs > _WORTH_WORKERS
        yield second
        if repeats:
            require_repeat(first, task.whole_run(seeds[0])[0])
        rest = seeds[2:]
        if rest and self._workers != 1:
            from ssa.study import workers  # joblib is slow to import

            count = self._workers or workers.default_count(is_long)
            rest = yield from workers.runs(task, rest, count, trial=(seeds[1], second))
        yield from map(task.run, rest)
        if len(seeds) > _MANY:
            require_repeat(first, task.whole_run(seeds[0])[0])
