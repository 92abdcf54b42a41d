"""Compile a printed function through numba's cache. Whatever goes wrong with it costs a compile.

numba caches only a function that has a file, so each source gets a folder, named after its hash.
"""

import contextlib
import os
import shutil
import sys
import threading
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import Any

from platformdirs import user_cache_path

from ssa._support.progress import announce

#: False if the user has switched numba's compiler off. numba, too, reads that once.
CAN_COMPILE = os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")
MAX_ENTRIES = 300  # of about 300 kB each
_PREFIX = "ssa_kernel_"  # nothing else in the folder is ever removed
_one_at_a_time = threading.Lock()


def load(source: str) -> Any:
    """The function `kernel` in this source, compiled for its `SIGNATURE`. It releases the GIL."""
    name = _PREFIX + sha256(source.encode()).hexdigest()[:32]
    folder = os.environ.get("SSA_CACHE", str(user_cache_path("state-selection")))
    with _one_at_a_time:
        if folder not in ("", "0"):
            # The second is how numba says that it has nowhere to write.
            with contextlib.suppress(OSError, RuntimeError):
                return _through_disk(source, Path(folder, name, "kernel.py").expanduser())
        kernel, signature = _define(source, name, "<kernel>", cache=False)
        with announce("compiling the model"):
            kernel.compile(signature)
        return kernel


def _through_disk(source: str, path: Path) -> Any:
    entry = path.parent
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    entry.mkdir(exist_ok=True)
    if not path.exists():
        path.write_text(source, "utf-8")
    kernel, signature = _define(source, entry.name, str(path), cache=True)
    # numba would run damaged machine code, so its files count only while they match our seal.
    stored, seal = Path(kernel.stats.cache_path), entry / "seal"
    is_sound = seal.exists() and seal.read_bytes() == _digest(stored)
    if not is_sound:
        for file in stored.glob("*.nb[ic]"):
            file.unlink(missing_ok=True)
    with announce("compiling the model", enabled=not is_sound):
        kernel.compile(signature)
    if kernel.stats.cache_misses:
        seal.write_bytes(_digest(stored))
        _trim(entry.parent)
    os.utime(entry)  # the entries that were used longest ago go first
    return kernel


def _define(source: str, name: str, file: str, cache: bool) -> tuple[Any, str]:
    import numba

    module = sys.modules[name] = ModuleType(name)  # numba looks for it there
    exec(compile(source, file, "exec"), vars(module))
    jit = numba.njit(cache=cache, nogil=True, error_model="numpy")
    return jit(module.kernel), module.SIGNATURE


def _digest(folder: Path) -> bytes:
    return sha256(b"".join(file.read_bytes() for file in sorted(folder.glob("*.nb[ic]")))).digest()


def _trim(folder: Path) -> None:
    for entry in sorted(folder.glob(f"{_PREFIX}*"), key=os.path.getmtime)[:-MAX_ENTRIES]:
        shutil.rmtree(entry, ignore_errors=True)
