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
    """``work(index)`` for each of so many blocks.

    This thread works too. Waking it for each result, as `map` does, costs a fifth more time.
    """
    pending, results = iter(range(count)), {}

    def serve() -> None:
        with one_thread():
            for index in pending:
                results[index] = work(index)
                bar.update()

    with progress_bar(count, "block") as bar:
        helpers = [_pool(os.getpid()).submit(serve) for _ in range(threads - 1)]
        try:
            serve()
        finally:
            list(pending)  # after an error or Ctrl-C, leave the helpers nothing more to do
            for helper in helpers:
                helper.result()
    return [results[index] for index in range(count)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ssa")
