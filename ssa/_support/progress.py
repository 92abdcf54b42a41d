"""Bars and notices. They appear only where a person is watching, and so never in a log."""

import logging
import os
import sys
from typing import Any

from tqdm import tqdm

DELAY = 2.0  # seconds: shorter work needs no bar


def is_watched() -> bool:
    """True at a terminal and in a live notebook. `SSA_PROGRESS=0` makes it false everywhere."""
    if os.environ.get("SSA_PROGRESS") == "0":
        return False
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        # JupyterLab offers the kernel a keyboard. papermill, nbval and nbclient offer none.
        request = shell.kernel.get_parent()  # type: ignore[union-attr]
        return bool(request.get("content", {}).get("allow_stdin"))
    return sys.stderr is not None and sys.stderr.isatty()


def progress_bar(total: int, unit: str, *, enabled: bool = True) -> Any:
    """A context that counts finished work with ``update(count)``, once it has proved long."""
    hidden = not (enabled and is_watched())
    return tqdm(total=total, unit=unit, delay=DELAY, leave=False, disable=hidden)


def announce(activity: str, *, enabled: bool = True) -> Any:
    """A context that names work that cannot be counted."""
    hidden = not (enabled and is_watched())
    return tqdm(desc=activity, bar_format="{desc} ...", leave=False, disable=hidden)


def _is_wanted(record: logging.LogRecord) -> bool:
    """Matplotlib's notice that it is building its font cache is for a person too."""
    return "font cache" not in str(record.msg) or is_watched()


logging.getLogger("matplotlib.font_manager").addFilter(_is_wanted)
