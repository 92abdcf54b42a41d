"""The NumPy engine: a block of decisions by samples at a time. It also runs black boxes.

A value is an array over (decision, sample). Broadcasting keeps an axis at length 1 for as long as
the value does not depend on it, so a black box is called no more often than it must be.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
from tqdm import tqdm as Progress

from ssa._engine.batch import Batch, Tally
from ssa._engine.bound import BoundModel
from ssa._engine.job import Job
from ssa._engine.tracing.outline import Call, Outline, array_operation
from ssa._support.checks import Array

BLOCK = 16_000  # roll-outs at a time: small enough for the processor's cache


@np.errstate(all="ignore")
def run(job: Job, progress: Progress) -> Tally:
    (C, _, M), tally = job.batch.shape, job.empty_tally()
    originals = np.arange(C) if job.record else _originals(job.batch)
    distinct = np.flatnonzero(originals == np.arange(C))
    progress.update(C - len(distinct))
    # A black box costs far more than the bookkeeping, so tighten the limit after each decision.
    size, limit = 1 if job.traces.black_boxes else max(BLOCK // M, 1), M
    for first in range(0, len(distinct), size):
        rows = distinct[first : first + size]
        _roll(job, rows, limit, tally)
        if job.prune:
            limit = min(limit, int(tally.excess[rows].min()))
        progress.update(len(rows))
    for column in tally.cost, tally.excess, tally.counts:
        column[:] = column[originals]
    return tally


def _originals(batch: Batch) -> Array:
    """For each decision, the first one that is the same. A resampled cloud is full of copies."""
    C = batch.shape[0]
    own = [part for part in batch.parts if part.shape[1] > 1]
    if not own or any(part.shape[3] > 1 for part in own):
        return np.arange(C)  # each has samples of its own
    rows = np.hstack([part.swapaxes(0, 1).reshape(C, -1) for part in own])
    first_seen: dict[bytes, int] = {}
    return np.array([first_seen.setdefault(row.tobytes(), c) for c, row in enumerate(rows)])


def _roll(job: Job, rows: Array, limit: int, tally: Tally) -> None:
    """Fill in `rows` of the tally, dropping those whose excess passes `limit`."""
    (_, N, M), batch = job.batch.shape, job.batch
    step, finish = job.outlines.step, job.outlines.finish
    following, (cost,), broken = step.outputs

    def components(parts: Sequence[Array], k: int) -> list[Array]:
        parts = [part[:, :, min(k, part.shape[2] - 1)] for part in parts]
        return [x for part in parts for x in (part if part.shape[1] == 1 else part[:, rows])]

    z = components(batch.start, 0)
    for k in range(N):
        values = _Values(step, job.situation, k, z + components((*batch.noise, batch.decision), k))
        tally.cost[rows] += values.get([cost])[0].mean(axis=1)
        for index, flags in enumerate(values.get(broken)):
            tally.counts[rows, index, k] = flags.sum(axis=1) * (M // flags.shape[1])
        excess = (tally.counts[rows, :, k] - job.allowed).max(axis=1, initial=0)
        tally.excess[rows] = np.maximum(tally.excess[rows], excess)
        alive = np.isfinite(tally.cost[rows]) & (excess <= limit)
        tally.discard(rows[~alive], M)
        if not alive.any():
            return
        wanted = following
        if k == N - 1 and not job.record:
            # What the last cost does not read is not worth a call.
            read = {ref for node in finish.nodes.values() for ref in node.operands}
            read.update(finish.outputs[0])
            wanted = tuple(ref if i in read else i for i, ref in enumerate(following))
        z = values.get(wanted)
        if not alive.all():
            rows, z = rows[alive], [x[alive] if len(x) > 1 else x for x in z]
        if tally.paths is not None:
            for path, x in zip(tally.paths, z, strict=True):
                path[rows, k] = x
    tally.cost[rows] += _Values(finish, job.situation, N, z).get(finish.outputs[0])[0].mean(axis=1)
    tally.discard(rows[~np.isfinite(tally.cost[rows])], M)


class _Values:
    """The values of an outline at one stage, each computed when it is first needed."""

    def __init__(
        self, outline: Outline, situation: BoundModel, stage: int, inputs: list[Array]
    ) -> None:
        self._outline, self._situation, self._stage = outline, situation, stage
        self._known = {-1 - i: np.full((1, 1), c) for i, c in enumerate(outline.constants)}
        self._known |= enumerate(inputs)

    def get(self, refs: Sequence[int]) -> list[Array]:
        known = self._known
        for ref in _order(self._outline, tuple(refs)):
            if ref not in known:
                operation, operands, detail = self._outline.nodes[ref]
                values = [known[operand] for operand in operands]
                if isinstance(detail, Call):
                    known[ref] = self._call(detail, values)
                elif isinstance(detail, int):
                    known[ref] = values[0][detail]
                else:
                    known[ref] = array_operation(operation)(*values)
        return [known[ref] for ref in refs]

    def _call(self, call: Call, values: list[Array]) -> Array:
        remaining = iter(values)
        arguments = [np.array(np.broadcast_arrays(*islice(remaining, n))) for n in call.sizes]
        return self._situation.batch(call.name, self._stage + call.ahead, *arguments)


_order = lru_cache(maxsize=256)(Outline.needed_for)
