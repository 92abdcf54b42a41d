"""The NumPy engine: a block of decisions by samples at a time. It also runs black boxes.

A value is an array over (decision, sample). Broadcasting keeps an axis at length 1 for as long as
the value does not depend on it, so a black box is called no more often than it must be.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from ssa._engine.job import Batch, Job, Tally
from ssa._engine.tracing.program import Call, Program, array_operation
from ssa._support.checks import Array
from ssa._support.progress import progress_bar

BLOCK = 16_000  # roll-outs at a time: small enough for the processor's cache


@np.errstate(all="ignore")
def run(job: Job) -> Tally:
    (C, _, M), tally = job.batch.shape, job.empty_tally()
    originals = _originals(job.batch)
    distinct = np.flatnonzero(originals == np.arange(C))
    # A black box costs far more than the bookkeeping, so tighten the limit after each decision.
    size, limit = 1 if job.black_boxes else max(BLOCK // M, 1), M
    with progress_bar(len(distinct), "candidate") as bar:
        for first in range(0, len(distinct), size):
            rows = distinct[first : first + size]
            _fill_in(job, rows, limit, tally)
            if job.prune:
                limit = min(limit, int(tally.excess[rows].min()))
            bar.update(len(rows))
    return Tally(*(column[originals] for column in tally))


def _originals(batch: Batch) -> Array:
    """For each decision, the first one that is the same. A resampled cloud is full of copies."""
    C = batch.shape[0]
    own = [part for part in batch.parts if part.shape[1] > 1]
    if not own or any(part.shape[3] > 1 for part in own):
        return np.arange(C)  # each has samples of its own
    rows = np.hstack([part.swapaxes(0, 1).reshape(C, -1) for part in own])
    first_seen: dict[bytes, int] = {}
    return np.array([first_seen.setdefault(row.tobytes(), c) for c, row in enumerate(rows)])


def _fill_in(job: Job, rows: Array, limit: int, tally: Tally) -> None:
    """Fill in `rows` of the tally, dropping those whose excess passes `limit`."""
    (_, N, M), batch = job.batch.shape, job.batch

    def components(parts: Sequence[Array], k: int) -> list[Array]:
        parts = [part[:, :, min(k, part.shape[2] - 1)] for part in parts]
        return [x for part in parts for x in (part if part.shape[1] == 1 else part[:, rows])]

    def pay(cost: Array) -> None:
        tally.cost[rows] += cost.mean(axis=1)
        if job.by_sample:
            tally.sample_costs[rows] += cost

    z = components(batch.start, 0)
    for k in range(N):
        given = components((*batch.noise, batch.decision), k)
        outputs = _outputs(job, job.traced.step, k, z + given)
        z, (cost, *broken) = outputs[: len(z)], outputs[len(z) :]
        pay(cost)
        for i, flags in enumerate(broken):
            tally.counts[rows, i, k] = flags.sum(axis=1) * (M // flags.shape[1])
            if job.by_sample:
                tally.broken[rows, i, k] = flags
        for i, x in enumerate(z if job.record else ()):
            tally.paths[rows, i, k] = x
        excess = (tally.counts[rows, :, k] - job.allowed).max(axis=1, initial=0)
        tally.excess[rows] = np.maximum(tally.excess[rows], excess)
        alive = np.isfinite(tally.cost[rows]) & (excess <= limit)
        if not alive.all():
            tally.discard(rows[~alive], M)
            if not alive.any():
                return
            rows, z = rows[alive], [x[alive] if len(x) > 1 else x for x in z]
    pay(*_outputs(job, job.traced.finish, N, z))
    tally.discard(rows[~np.isfinite(tally.cost[rows])], M)


def _outputs(job: Job, program: Program, stage: int, inputs: list[Array]) -> list[Array]:
    def apply(operation: str | Call, *values: Array) -> Array:
        if not isinstance(operation, Call):
            return array_operation(operation)(*values)
        remaining = iter(values)
        arguments = [np.array(np.broadcast_arrays(*islice(remaining, n))) for n in operation.sizes]
        return job.situation.batch(operation.name, stage + operation.ahead, *arguments)

    return program.structure.walk(apply, inputs, program.constants.reshape(-1, 1, 1))
