"""Share work that releases the GIL between the cores."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from typing import Any

from ssa._support.progress import progress_bar

_alone: ContextVar[bool] = ContextVar("alone", default=False)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For a worker: the other workers already fill the cores."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def available() -> int:
    """As many as `NUMBA_NUM_THREADS` or `numba.set_num_threads` allow: by default, all cores."""
    if _alone.get():
        return 1
    import numba

    try:
        numba.threading_layer()
    except ValueError:  # numba's own pool is not running. Asking would start it, and a fork can die
        return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return int(numba.get_num_threads())


def share(work: Callable[[int], Any], count: int, threads: int) -> list[Any]:
    """``work(index)`` for each of so many blocks."""
    results = []
    with progress_bar(count, "block") as bar:
        for result in (_pool(os.getpid(), threads).map if threads > 1 else map)(work, range(count)):
            results.append(result)
            bar.update()
    return results


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "ssa", initializer=_alone.set, initargs=(True,))
