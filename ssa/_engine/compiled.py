"""The compiled engine: one numba kernel for a prediction, on all cores if the work repays them."""

from functools import lru_cache
from typing import Any

import numpy as np

from ssa._engine import threads
from ssa._engine.job import Job, Tally, Traces
from ssa._engine.kernels import cache
from ssa._engine.kernels.source import Blueprint, source
from ssa._engine.kernels.statements import slots_of
from ssa._engine.tracing.tape import Tape

# In operations of the model. Waking a thread takes about as long as the smaller figure; the
# larger one keeps each call short enough for progress and Ctrl-C to get through.
_LEAST_SHARE = 30_000_000
_LARGEST_SHARE = 2_000_000_000
_SHARES_EACH = 4  # for each thread, so that none is left waiting for a slow share

_Shapes = tuple[tuple[int, ...], ...]


def run(job: Job) -> Tally:
    (C, N, M), tally = job.batch.shape, job.empty_tally()
    kernel, *fixed = _prepared(job.traces, _shapes(job), job.by_sample)
    # To numba, an array that is read-only has another type.
    parts = tuple([x.ravel() if x.flags.writeable else x.flatten() for x in job.batch.parts])
    given = parts, *fixed, job.allowed, M, job.situation.time, job.prune

    work = C * N * M * job.operations
    shares = min(work // _LEAST_SHARE, C)
    if shares <= 1:
        kernel(given, tuple(tally), 0, C)
        return tally
    cores = threads.available()
    shares = min(shares, max(_SHARES_EACH * cores, work // _LARGEST_SHARE))
    ends = [C * index // shares for index in range(shares + 1)]
    threads.share(lambda i: kernel(given, tuple(tally), ends[i], ends[i + 1]), shares, cores)
    return tally


def kernel_source(job: Job) -> str:
    """The Python source that is compiled for this job."""
    return source(_blueprint(job.traces, _shapes(job), job.by_sample))


def _shapes(job: Job) -> _Shapes:
    return tuple([part.shape for part in job.batch.parts])


def _blueprint(traces: Traces, shapes: _Shapes, by_sample: bool) -> Blueprint:
    parts = tuple((size, M > 1) for size, _, _, M in shapes)
    return Blueprint(traces.recipe, slots_of(traces)[0], parts, by_sample)


@lru_cache(maxsize=64)
def _prepared(traces: Traces, shapes: _Shapes, by_sample: bool) -> tuple[Any, ...]:
    """The kernel, and its arguments that stay the same from call to call."""
    _, numbers, table = slots_of(traces)
    # For each part: from one component, decision or stage to the next (0 if it has only one), and
    # the number of its components.
    strides = np.array([(C * N * M, N * M * (C > 1), M * (N > 1), r) for r, C, N, M in shapes])
    kernel = _kernel(_blueprint(traces, shapes, by_sample))
    return kernel, strides, numbers, table, _costs_rise(traces)


@lru_cache(maxsize=16)
def _costs_rise(traces: Traces) -> bool:
    """Whether the traces show that no cost is negative. A decision can then lose at any stage."""
    for name, programs in traces.programs:
        for program in filter(None, programs if name.endswith("_cost") else ()):
            tape = Tape(program.structure.inputs, simplify=False)
            tape.nodes, tape.constants = list(program.structure.nodes), program.constants.tolist()
            if not tape.span(program.structure.outputs[0]).low >= 0:
                return False
    return True


@lru_cache(maxsize=256)
def _kernel(blueprint: Blueprint) -> Any:
    return cache.load(source(blueprint))
