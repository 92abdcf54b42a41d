"""Run a study: many closed loops, each from a seed of its own."""

import contextlib
import time
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from ssa._support import checks
from ssa._support.checks import Array, Seed
from ssa._support.progress import progress_bar
from ssa.protocols import Selector
from ssa.selection.trust import show_warnings
from ssa.simulation.scenario import Scenario, check_loop
from ssa.study.independence import require_repeat
from ssa.study.results import Study
from ssa.study.task import FinishedRun, Task

_WORTH_WORKERS = 8.0  # seconds of work that repay starting processes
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
    task = Task(scenario, selector, check_loop(scenario, selector, steps, params), params)
    return run_study(task, draw_seeds(task, runs, rng), workers, progress)[0]


def draw_seeds(task: Task, runs: int, rng: Seed) -> Array:
    """One for each run, once a study of so many is known to fit."""
    runs, scenario = checks.integer("runs", runs), task.scenario
    width = scenario.start.dimension + scenario.input_size(task.params)
    stored = runs * (task.steps + 1) * (width + len(scenario.model.constraints) + 4)
    cause = "use fewer runs or steps"
    checks.within_limit("the count of numbers in a study", stored, checks.MAX_STORED, cause)
    return checks.generator(rng).integers(2**63, size=runs)


def run_study(task: Task, seeds: Array, workers: int | None, progress: bool) -> tuple[Study, Array]:
    """The study, and each run's median time for a selection in seconds."""
    task = replace(task, runs=len(seeds))
    columns: dict[str, Array] = {}
    held: list[list[Warning]] = []  # one entry for each finished run
    seconds, doubted = np.empty((2, len(seeds)))

    def finished() -> Study:
        names = tuple(each.name for each in task.scenario.model.constraints)
        arrays = {name: values[: len(held)] for name, values in columns.items()}
        return Study(**arrays, seeds=seeds[: len(held)], constraint_names=names)

    try:
        with (
            progress_bar(len(seeds), "run", enabled=progress) as bar,
            contextlib.closing(runs_of(task, seeds.tolist(), workers)) as runs,
        ):
            for row, run in enumerate(runs):
                for name, values in run.fields.items():
                    if not row:
                        columns[name] = np.empty((len(seeds), *values.shape), values.dtype)
                    columns[name][row] = values
                seconds[row], doubted[row] = run.seconds, run.doubted
                held.append(run.warnings)
                bar.update()
        show_warnings(held, doubted.mean())
    except BaseException as error:
        vars(error)["study"] = finished() if held else None
        raise
    return finished(), seconds


def runs_of(
    task: Task, seeds: list[int], workers: int | None, repeats: bool = True
) -> Generator[FinishedRun, None, None]:
    """The runs of these seeds, in order, wherever they are made. `repeats` checks the first."""
    if workers not in (None, -1):
        workers = checks.integer("workers, unless it is -1,", workers)
    # The first run reports bad input plainly and compiles; the second shows the pace.
    first, kept = task.whole_run(seeds[0])
    yield kept
    if len(seeds) == 1:
        return
    began = time.monotonic()
    second = task.run(seeds[1])
    is_long = (time.monotonic() - began) * len(seeds) > _WORTH_WORKERS
    yield second
    if repeats:
        require_repeat(first, task.whole_run(seeds[0])[0])
    done = 2
    if workers != 1 and len(seeds) > done:
        from ssa.study import workers as pool

        workers = workers or pool.configured() or (-1 if is_long else 1)
        with contextlib.closing(pool.runs(task, seeds[1:], workers, second)) as runs:
            for run in runs:
                done += 1
                yield run
    yield from map(task.run, seeds[done:])
    if len(seeds) > _MANY:
        require_repeat(first, task.whole_run(seeds[0])[0])
