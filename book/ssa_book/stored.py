"""Studies that are too long to run each time the book is built.

They are kept run by run, beside this file. Whoever reads one runs its first runs again, so it
cannot go stale unseen. `_remake` makes them all again.
"""

import math
import os
import re
import time
import warnings
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ssa
from ssa._support.checks import Array
from ssa._support.files import replacing
from ssa.protocols import Selector
from ssa.study.estimates import Estimate, mean_of, peak_of, share_of

__all__ = ["stored_study"]

FOLDER = Path(__file__).with_name("studies")
_RERUN = 3  # the fewest of which one may part from its record, and leave a majority
_FIRST_STEPS = 4  # in so few, rounding seldom grows to the tolerance
_TOLERANCE = 1e-5  # of each number's largest size: far above rounding, far below the noise


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """What is kept of a `ssa.Study`. `paths` has the first runs' next states, inputs and costs."""

    violated: Array
    feasible: Array
    guaranteed: Array
    costs: Array
    largest_input: Array
    total_input: Array
    paths: Array
    input_violated: Array
    seconds_per_step: float = math.nan  # of the processor, with the filter; known if it was stored

    def cost(self) -> Estimate:
        return mean_of(self.costs, ~np.isnan(self.costs))

    def cost_difference(self, other: "Record") -> Estimate:
        runs = min(len(self.costs), len(other.costs))
        return replace(self, costs=self.costs[:runs] - other.costs[:runs]).cost()

    def peak_violation(self) -> Estimate:
        return peak_of(self.violated[:, 1:])

    def infeasible_share(self) -> Estimate:
        return share_of(np.where(self.feasible.all(axis=1), 0.0, 1.0))

    @property
    def failed(self) -> Array:
        """1 for each run that breaks any constraint or stops, as `ssa.calibrate` counts it."""
        return 1.0 - (np.c_[self.violated[:, 1:], self.input_violated] == 0).all(axis=1)

    def failure(self) -> Estimate:
        return share_of(self.failed)


def stored_study(
    name: str,
    scenario: ssa.Scenario,
    selector: Selector,
    *,
    steps: int,
    runs: int,
    rng: int,
    params: Any = None,
    chaotic: bool = False,
) -> Record:
    """As `ssa.monte_carlo`, but read from the file of this `name`, which states the settings.

    The file must have this seed, these steps and at least these runs, and its first runs must come
    out again; on a `chaotic` loop, their first steps. If not, the study is run afresh. With the
    book's own settings (``SSA_STRICT=1``) that stops the build instead.

    `scenario`, `selector`, `steps`, `runs`, `rng` and `params` are as there. The result has a
    study's ``cost``, ``cost_difference``, ``peak_violation`` (from step 1) and
    ``infeasible_share``, and ``failure()``, the share of runs that break any constraint or stop.
    For each run it holds ``costs``, ``largest_input`` and ``total_input``, which are NaN after a
    stop. ``seconds_per_step`` is the processor time that a step of the stored loop took.
    """
    run = partial(ssa.monte_carlo, scenario, selector, steps=steps, rng=rng, params=params)
    checked = min(steps, _FIRST_STEPS) if chaotic else steps
    draft = os.environ.get("SSA_STUDIES")  # where `_remake` collects the new files
    path = Path(draft or FOLDER, re.sub(r"[^\w.+-]+", "_", name) + ".npz")
    record = _read(path, steps, runs, rng)
    if record:
        again = _record(run(runs=len(record.paths), steps=checked))
        if _agree(record.paths[:, :checked], again.paths, chaotic):
            return record
    if not draft:
        fault = "no longer comes out as stored" if record else "is not stored with these settings"
        if os.environ.get("SSA_STRICT") == "1":
            raise AssertionError(f"the study {name!r} {fault}: run 'make studies'")
        if record:
            warnings.warn(f"the study {name!r} {fault}, so it is run afresh", stacklevel=2)
        return _record(run(runs=runs))
    run(runs=1)  # so that the time leaves out compiling
    began = time.process_time()
    record = _record(run(runs=runs, workers=1))
    seconds = time.process_time() - began
    record = replace(record, seconds_per_step=seconds / (runs * steps))
    with replacing(path) as file:
        np.savez_compressed(file, name=name, seed=rng, seconds=seconds, **vars(record))
    print(f"{name}: {seconds:.0f} s", flush=True)
    return record


def _record(study: ssa.Study) -> Record:
    steps = np.dstack([study.states[:, 1:], study.controls, study.stage_costs])
    return Record(
        violated=study.violated,
        feasible=study.feasible,
        guaranteed=np.asarray(study.guaranteed),
        costs=study.costs,
        largest_input=np.abs(study.controls).max(axis=(1, 2)),
        total_input=study.controls.sum(axis=(1, 2)),
        paths=steps[:_RERUN].astype(np.float32),
        input_violated=np.asarray(study.input_violated),
    )


def _read(path: Path, steps: int, runs: int, rng: int) -> Record | None:
    """The first `runs` of a file, if it has them. A longer study starts with the same runs."""
    if not path.exists():
        return None
    with np.load(path) as file:
        stored_runs, stored_steps = file["feasible"].shape
        if file["seed"] != rng or stored_steps != steps or stored_runs < runs:
            return None
        stored = {each.name: file[each.name] for each in fields(Record)}
        return Record(**{k: v[:runs] if v.ndim else v.item() for k, v in stored.items()})


def _agree(stored: Array, fresh: Array, chaotic: bool) -> bool:
    """Whether all runs start alike, and most go on alike: to the end, unless the loop is chaotic.

    Processors round differently. Once in a while that tips a resampling or a test, and the rest
    of that run then differs, though nothing has changed.
    """
    if stored.shape != fresh.shape:
        return False
    size = np.nan_to_num(np.abs(stored)).max(axis=(0, 1))
    same = np.isclose(stored, fresh, rtol=0, atol=_TOLERANCE * size, equal_nan=True)
    start, rest = (
        (same[:, :1], same[:, :_FIRST_STEPS]) if chaotic else (same[:, :_FIRST_STEPS], same)
    )
    parted = np.count_nonzero(~rest.all(axis=(1, 2)))
    return bool(start.all() and 2 * parted < len(same))
