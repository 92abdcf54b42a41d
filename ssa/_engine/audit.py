"""A spot check on tracing: replay the chosen roll-outs with the user's own functions, and compare.

One plain roll-out costs about as much as a compiled selection. So a new model is audited in full,
and a known one now and then. The audit draws no random number.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from ssa._engine.job import Job, stages_of_calls
from ssa._engine.step import Stage
from ssa._engine.tracing.function import agree
from ssa._support.checks import Array

_FULL = 1_000  # steps, at most
_INTERVAL, _SPOT = 128, 2  # once in so many selections, so many roll-outs


def roll_outs_due(job: Job, traced: bool) -> int:
    """How many to replay this time. Call it once for each selection."""
    audits, recipe = job.situation.binding.audits, job.recipe.step.__module__
    groups = job.traces.programs if traced else ()
    structures = [each and each.structure for _, group in groups for each in group]
    known, count = audits.get(recipe, (None, 0))
    count = count + 1 if known == structures else 0
    audits[recipe] = structures, count
    if count == 0:
        return max(_FULL // job.batch.shape[1], 1)
    return 0 if count % _INTERVAL else _SPOT


@contextlib.contextmanager
def watched(job: Job, brief: bool) -> Iterator[None]:
    """Refuse a function with hidden memory or randomness: no prediction of it can be right."""
    situation = job.situation
    with contextlib.ExitStack() as watches:
        for name, stages in stages_of_calls(job.traced, job.batch.shape[1]).items():
            probes, size = partial(situation.probes, name), situation.layout.outputs_of(name)
            now = situation.now(stages.start)
            watches.enter_context(situation.functions[name].watched(probes, now, size, brief))
        yield


@np.errstate(all="ignore")
def mistraced(job: Job, decision: int, samples: int) -> list[str]:
    """The functions whose traces give another answer than they do, along these roll-outs."""
    situation, (_, N, M) = job.situation, job.batch.shape
    calls: dict[tuple[str, int], list[tuple[Array, ...]]] = defaultdict(list)

    def call(k: int, name: str, ahead: int, *arguments: Array) -> Array:
        answer = situation.call(name, k + ahead, *arguments)
        stage = k + ahead if situation.functions[name].varies else 0
        calls[name, stage].append((*arguments, answer))
        return answer

    stages = [Stage(situation.layout, partial(call, k)) for k in range(N + 1)]
    for sample in range(min(samples, M)):
        job.batch.roll_out(job.recipe, stages, decision, sample)

    wrong = set()
    for (name, stage), trials in calls.items():
        if situation.program(name, stage) is not None:
            *arguments, plain = (np.transpose(column) for column in zip(*trials, strict=True))
            if not agree(situation.batch(name, stage, *arguments), plain, arguments):
                wrong.add(name)
    return sorted(wrong)
