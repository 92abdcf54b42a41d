"""The reference engine: the paper's loops, one decision, one sample and one stage at a time."""

import numpy as np

from ssa._engine.job import Job, Tally
from ssa._support.progress import progress_bar


@np.errstate(all="ignore")
def run(job: Job) -> Tally:
    C, tally = job.batch.shape[0], job.empty_tally()
    with progress_bar(C, "candidate") as bar:
        for c in range(C):
            _fill_in(job, c, tally)
            bar.update()
    return tally


def _fill_in(job: Job, c: int, tally: Tally) -> None:
    _, N, M = job.batch.shape
    stages = [job.situation.stage(k) for k in range(N + 1)]
    for j in range(M):
        *steps, last_cost = job.batch.roll_out(job.recipe, stages, c, j)
        states, costs, flags = zip(*steps, strict=True)
        cost, broken = sum(costs) + last_cost, np.array(flags, bool).T
        tally.cost[c] += cost / M
        tally.counts[c] += broken
        if job.by_sample:
            tally.sample_costs[c, j], tally.broken[c, ..., j] = cost, broken
        if job.record:
            tally.paths[c, ..., j] = np.transpose([np.concatenate(z) for z in states])
    tally.excess[c] = (tally.counts[c].T - job.allowed).max(initial=0)
    if not np.isfinite(tally.cost[c]):
        tally.discard(c, M)
