"""The reference engine: the paper's loops, one decision, one sample and one stage at a time."""

import numpy as np
from tqdm import tqdm as Progress

from ssa._engine.batch import Tally
from ssa._engine.job import Job


@np.errstate(all="ignore")
def run(job: Job, progress: Progress) -> Tally:
    batch = job.batch
    (C, N, M), (step, finish), tally = batch.shape, job.recipe, job.empty_tally()
    stages = [job.situation.stage(k) for k in range(N + 1)]
    for c in range(C):
        for j in range(M):
            z = batch.at(batch.start, c, 0, j)
            for k in range(N):
                *noise, decision = batch.at((*batch.noise, batch.decision), c, k, j)
                following, cost, broken = step(stages[k], z, noise, decision)
                z = list(following)
                tally.cost[c] += cost / M
                tally.counts[c, :, k] += np.array(broken, dtype=bool)
                if tally.paths is not None:
                    tally.paths[:, c, k, j] = np.concatenate(z)
            tally.cost[c] += finish(stages[N], z) / M
        tally.excess[c] = (tally.counts[c].T - job.allowed).max(initial=0)
        if not np.isfinite(tally.cost[c]):
            tally.discard(c, M)
        progress.update()
    return tally
