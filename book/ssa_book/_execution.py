"""Execute notebooks side by side with papermill, each in a kernel that shares nothing."""

import os
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

import papermill
from ipykernel.kernelspec import write_kernel_spec
from joblib.externals import loky
from nbformat import NotebookNode
from traitlets.config import Config

from ssa_book import _notebooks
from ssa_book._errors import BookError

# Or every kernel would write to the user's own history, and print a complaint if it is locked.
NO_HISTORY = "--HistoryManager.hist_file=:memory:"
_KERNEL = "ssa-book"
_LONGEST_SOCKET_PATH = 103  # on macOS; Linux allows 107


def execute(
    jobs: dict[Path, dict[str, Any]], settings: dict[Path, dict[str, str]], folder: Path
) -> dict[Path, NotebookNode]:
    """Execute each notebook with its parameters and its environment's `settings`, longest first."""
    cores = loky.cpu_count()
    width = max(min(cores, len(jobs)), 1)
    # A kernel of this very interpreter, or the user's own `python3` kernel might run the book.
    write_kernel_spec(folder / "kernels" / _KERNEL, extra_arguments=[NO_HISTORY])
    shared = {"JUPYTER_PATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    if width > 1:
        shared["NUMBA_NUM_THREADS"] = str(cores // width)
    pool = loky.ProcessPoolExecutor(width)  # unlike Python's own, it can end work that has begun
    running: dict[Future[float], Path] = {}
    waiting, executed = list(jobs), {}
    try:
        while waiting or running:
            # One job for each worker: loky cannot end its workers cleanly while more are queued.
            while waiting and len(running) < width:
                # The longest may use every core, or it would run on alone after the rest.
                workers = cores if len(waiting) == len(jobs) else cores // width
                path = waiting.pop(0)
                environment = shared | settings[path] | {"LOKY_MAX_CPU_COUNT": str(workers)}
                print(f"executing {path.name}", flush=True)
                running[pool.submit(_papermill, path, folder, jobs[path], environment)] = path
            for done in wait(running, return_when=FIRST_COMPLETED).done:
                path = running.pop(done)
                if error := done.exception():
                    raise _failure(path, folder, error)
                executed[path] = _notebooks.normalise(_notebooks.read(folder / path.name))
                took = done.result()
                print(f"[{len(executed)}/{len(jobs)}] {path.name} took {took:.0f} s", flush=True)
    except KeyboardInterrupt:
        reached = {path.name: _reached(path, folder) for path in running.values()}
        places = [f" in {name}, cell {number}" for name, number in reached.items() if number]
        raise KeyboardInterrupt(" and".join(places)) from None
    finally:
        pool.shutdown(kill_workers=True)
    return executed


def sockets(folder: Path) -> dict[str, str]:
    """The options of a `KernelManager` that talks through files in `folder`, where that can be.

    Jupyter picks a TCP port a second before the kernel binds it. If another kernel takes the port
    in that second, this one dies.
    """
    stem = folder / str(os.getpid())
    possible = os.name == "posix" and len(os.fsencode(f"{stem}-99")) <= _LONGEST_SOCKET_PATH
    return {"transport": "ipc", "ip": str(stem)} if possible else {}


def _papermill(
    source: Path, folder: Path, parameters: dict[str, Any], environment: dict[str, str]
) -> float:
    """In a worker, execute `source` into `folder`. Returns the seconds that it took."""
    began = time.monotonic()
    os.environ.update(environment)
    papermill.execute_notebook(
        _no_template(source),
        _no_template(folder / source.name),
        dict(sorted(parameters.items())),
        kernel_name=_KERNEL,
        cwd=source.parent,
        config=Config(KernelManager=sockets(folder)),
        coalesce_streams=True,
        progress_bar=False,
    )
    return time.monotonic() - began


def _no_template(path: Path) -> str:
    """papermill would fill in what stands between braces."""
    return str(path).replace("{", "{{").replace("}", "}}")


def _reached(source: Path, folder: Path) -> int:
    """The last cell of `source` that papermill began, counted from 1. It is 0 if unknown."""
    try:
        saved = _notebooks.read(folder / source.name).cells
    except (FileNotFoundError, BookError):  # not yet saved, or being saved
        return 0
    begun = [cell for cell in saved if cell.metadata.get("papermill", {}).get("start_time")]
    had_one = _notebooks.tagged(_notebooks.read(source).cells, "injected-parameters")
    added = [] if had_one else _notebooks.tagged(begun, "injected-parameters")
    return len(begun) - len(added)


def _failure(source: Path, folder: Path, error: BaseException) -> BookError:
    """Name the cell at which a notebook stopped, and the cause."""
    cause = str(error)
    if isinstance(error, papermill.PapermillExecutionError):
        cause = f"{error.ename}: {error.evalue}"  # without its long traceback
    if not (number := _reached(source, folder)):
        return BookError(f"{source.name} failed: {cause}")
    lines = _notebooks.read(source).cells[number - 1].source.splitlines()
    code = "\n".join(f"    {line}" for line in lines[:12])
    return BookError(f"{source.name} failed in cell {number}:\n{code}\n{cause}")
