"""Hand the runs of a study to joblib's workers."""

import contextlib
import pickle
import sys
import sysconfig
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError

import cloudpickle
import joblib
import numpy as np

from ssa._engine import one_thread
from ssa._support import held_warnings
from ssa.study.task import FinishedRun, Task

_JOB = 128  # runs at most in one job, which is what an interrupt can lose on each worker
_JOBS_EACH = 8  # at least, for each worker, so that none waits long for the last
_ATTEMPTS = 3  # to start workers, since one may die


def default_count(is_long: bool) -> int:
    """What an enclosing `joblib.parallel_config` asks for, or else all cores for long work."""
    backend, count = joblib.parallel.get_active_backend()
    is_configured = type(backend).__name__ != "LokyBackend"
    return count or (-1 if is_long or is_configured else 1)


def runs(
    task: Task, seeds: list[int], count: int, trial: tuple[int, FinishedRun]
) -> Generator[FinishedRun, None, list[int]]:
    """The runs of these seeds, in order, for as long as workers can give them.

    It returns the other seeds. The caller runs those, and so meets any failing run itself.
    `trial` is a seed and the caller's own run of it, which a worker must reproduce.
    """
    backend, _ = joblib.parallel.get_active_backend()
    # Threads, which joblib falls back to inside another parallel call, would only take turns.
    if getattr(backend, "uses_threads", False) or (workers := joblib.effective_n_jobs(count)) < 2:
        return seeds
    # The multiprocessing backend gives no result before the last, and loky does the same job.
    options = {} if backend.supports_return_generator else {"backend": "loky"}
    packed, (trial_seed, known) = _pack(task), trial
    for _ in range(_ATTEMPTS):
        size = min(max(len(seeds) // (_JOBS_EACH * workers), 1), _JOB)
        jobs = [[trial_seed], *(seeds[i : i + size] for i in range(0, len(seeds), size))]
        parallel = joblib.Parallel(count, return_as="generator", batch_size=1, **options)
        results = parallel(joblib.delayed(_work)(packed, each) for each in jobs)
        try:
            if fault := _disagreement(next(results), known):
                held_warnings.warn(UserWarning(f"a worker {fault}, so the study runs here"))
                break
            for found, failure in results:
                yield from found
                seeds = seeds[len(found) :]
                if failure:
                    break
            break
        except Exception as error:
            lost = isinstance(error, BrokenExecutor | CancelledError)
            if not lost and type(error).__name__ != "KilledWorker":
                raise
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib remarks on unused results
                results.close()
    return seeds


def _pack(task: Task) -> bytes:
    """The task with the user's own modules as they are now, not as a worker would import them.

    As bytes, it also escapes joblib's habit of handing over large arrays read-only.
    """
    libraries = (sysconfig.get_path("stdlib"), "site-packages", "dist-packages")
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            about = getattr(module, "__dict__", {})
            file = about.get("__file__") or ""
            if (
                file.endswith(".py")
                and not any(folder in file for folder in libraries)
                and name.partition(".")[0] not in ("ssa", "ssa_book")
                and name == about.get("__name__")
                and name not in registered
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        # A module may hold what cannot travel, such as a lock. Then workers import it.
        with contextlib.suppress(TypeError, ValueError, pickle.PicklingError):
            return cloudpickle.dumps(task)
    return cloudpickle.dumps(task)


def _work(packed: bytes, seeds: Sequence[int]) -> tuple[list[FinishedRun], str]:
    """The runs before the first that fails; and its error as text, since it may not travel."""
    found: list[FinishedRun] = []
    try:
        with one_thread():
            for run in map(pickle.loads(packed).run, seeds):
                found.append(run if found else run.after_warm_up())
    except Exception as error:
        return found, f"{type(error).__name__}: {error}"
    return found, ""


def _disagreement(result: tuple[list[FinishedRun], str], known: FinishedRun) -> str:
    """How a worker's run departs from this process's own; empty if it does not."""
    found, failure = result
    if failure:
        return f"failed with {failure!r}"
    for name, values in known.fields.items():
        if not np.allclose(found[0].fields[name], values, rtol=1e-9, atol=0, equal_nan=True):
            return (
                "gave another result than this process, as when the model reads a global that was "
                "edited after import"
            )
    return ""
