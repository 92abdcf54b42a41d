"""The compiled engine: one numba kernel for a prediction, on all cores if the work repays them."""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np
from tqdm import tqdm as Progress

from ssa._engine import normals
from ssa._engine.batch import Tally
from ssa._engine.job import Job, Traces
from ssa._engine.kernels import machine_code, pointer_to, source, threads
from ssa._engine.kernels.places import places
from ssa._engine.tracing.tape import Tape
from ssa._support.checks import Array

# In operations of the model. Waking a thread takes about as long as the smaller figure; the larger
# one keeps each call short enough for progress and Ctrl-C to get through.
_LEAST_SHARE = 15_000_000
_LARGEST_SHARE = 2_000_000_000
_ROOMY = 16_000_000  # bytes: several times a batch's samples

_Shapes = tuple[tuple[int, ...], ...]


def run(job: Job, progress: Progress) -> Tally:
    (C, N, M), parts, tally = job.batch.shape, job.batch.parts, job.empty_tally()
    bound = _bind(job.traces, tuple([part.shape for part in parts]))
    data = np.concatenate(parts, axis=None, dtype=float)
    paths = None if tally.paths is None else pointer_to(tally.paths)
    arrays = job.allowed.astype(np.int64), tally.counts, tally.cost, tally.excess
    numbers = C, N, M, job.situation.time, job.record, job.prune, bound.costs_rise
    arguments = pointer_to(data), paths, *map(pointer_to, arrays), *numbers

    def share(begin: int, end: int) -> int:
        bound.kernel(*arguments, begin, end)
        return end - begin

    work = C * N * M * job.traces.operations
    shares = min(work // _LEAST_SHARE, C)
    count = min(threads.available(), shares) if shares > 1 else 1
    if count == 1 and work < _LARGEST_SHARE:
        progress.update(share(0, C))
    else:
        size = -(-C // max(count, min(shares // 3, 8 * count), work // _LARGEST_SHARE))
        jobs = [partial(share, begin, min(begin + size, C)) for begin in range(0, C, size)]
        threads.share(jobs, count, progress)
    if tally.paths is not None and bound.shared:
        tally.paths[bound.shared] = tally.paths[bound.shared, ..., :1]
    return tally


def kernel_source(job: Job) -> str:
    """The Python source that is compiled for this job."""
    return source.source(_blueprint(job.traces, tuple(part.shape for part in job.batch.parts)))


class _BoundKernel:
    """A kernel with all that stays the same from call to call filled in."""

    def __init__(self, traces: Traces, shapes: _Shapes) -> None:
        stage, sizes, self.shared = _model(_blueprint(traces, shapes))
        arrays = sizes, *_numbers(traces), places(shapes)
        self.kernel = partial(_loops(), stage, *map(pointer_to, arrays))
        self.costs_rise = _costs_rise(traces)


_bind = lru_cache(maxsize=64)(_BoundKernel)


def _blueprint(traces: Traces, shapes: _Shapes) -> source.Blueprint:
    by_sample = tuple(shape[3] > 1 for shape in shapes)
    return source.Blueprint(traces.outlines, by_sample, tuple(traces.variants.items()))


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


@lru_cache(maxsize=16)
def _numbers(traces: Traces) -> tuple[Array, Array]:
    """The constants and tables of all programs, and where each function finds its own.

    The offsets have shape (N + 2, functions), since a function may differ from stage to stage.
    """
    offsets = np.zeros((traces.horizon + 2, len(traces.programs)), np.int64)
    numbers, used = [], 0
    for column, (name, programs) in enumerate(traces.programs):
        for stage, program in enumerate(filter(None, programs), traces.stages[name].start):
            offsets[stage:, column] = used
            variant = traces.variants[name].index(program.structure)
            numbers.append(np.concatenate([[variant], program.constants, program.table]))
            used += len(numbers[-1])
    # LLVM may load the constants of every variant before it picks one, so leave room to overrun.
    room = sum(each.constants for group in traces.variants.values() for each in group)
    return np.concatenate([*numbers, np.zeros(room)]), offsets


@lru_cache(maxsize=256)
def _model(blueprint: source.Blueprint) -> tuple[object, Array, list[int]]:
    """Its code, its sizes, and the components of z that it keeps for a tile's first sample only."""
    step, varying = blueprint.outlines.step, source.varying_values(blueprint)
    shared = [i for i in range(len(step.outputs[0])) if i not in varying]
    stage = machine_code.load("model", source.source(blueprint), pointers=6, integers=7)
    return stage, np.array(source.sizes(blueprint), np.int64), shared


@cache
def _loops() -> Callable[..., None]:
    normals.use_compiled()  # the compiler is being started anyway
    # glibc hands memory back to the system until it has seen a block this large freed. Fetching it
    # again for each batch would take as long as the roll-outs.
    np.empty(_ROOMY, np.uint8)
    return machine_code.load("loops", "", pointers=11, integers=9)
