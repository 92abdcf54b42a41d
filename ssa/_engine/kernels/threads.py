"""Share jobs that release the GIL between this thread and helper threads."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache

from tqdm import tqdm as Progress

_alone: ContextVar[bool] = ContextVar("alone", default=False)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For a worker of a study: the other workers already fill the cores."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def available() -> int:
    """As many as `NUMBA_NUM_THREADS` or `numba.set_num_threads` allow: by default, all cores."""
    if _alone.get():
        return 1
    if numba := sys.modules.get("numba"):
        # Ask only if numba's own pool runs: asking would start it, and then a fork can die.
        with contextlib.suppress(ValueError):
            numba.threading_layer()
            return int(numba.get_num_threads())
    return int(os.environ.get("NUMBA_NUM_THREADS") or _cores())


@cache
def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def share(jobs: Sequence[Callable[[], int]], threads: int, progress: Progress) -> None:
    """Run each job once. A job returns how many candidates it has finished."""
    pending, finished = list(jobs)[::-1], []

    def serve(report: bool) -> None:
        while True:
            try:
                job = pending.pop()
            except IndexError:
                return
            finished.append(job())
            while report and finished:
                progress.update(finished.pop())

    helpers = [_pool(os.getpid()).submit(serve, False) for _ in range(min(threads, len(jobs)) - 1)]
    try:
        serve(True)
    finally:
        pending.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ssa")
