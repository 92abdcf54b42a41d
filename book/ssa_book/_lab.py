"""Open copies of the chapters in JupyterLab."""

import importlib
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ssa_book import _book, _edition, _notebooks, _sources


def chapters() -> list[str]:
    paths = (_sources.ORIGIN / "notebooks").glob("*.ipynb")
    return sorted(path.stem for path in paths if _sources.is_listed(path))


def _missing(folder: Path) -> list[str]:
    return [f"{name}.ipynb" for name in chapters() if not (folder / f"{name}.ipynb").exists()]


def copy_chapters(folder: Path) -> None:
    """Add the chapters that `folder` lacks, in the plain Markdown that the site offers."""
    folder.mkdir(parents=True, exist_ok=True)
    if not _missing(folder):
        return
    # Only a rendering knows the theorems' numbers and the citations.
    with tempfile.TemporaryDirectory(prefix="ssa-lab-") as scratch:
        source = Path(scratch, "source")
        _sources.copy(source)
        _edition.write(_edition.Edition(str(source), wheel=False), source)
        _book.render(source, Path(scratch), "html", strict=False)
        downloads = Path(scratch, "_build", "html", "_sources", "notebooks")
        for name in _missing(folder):  # again, since the reader may have saved one meanwhile
            _notebooks.write(_notebooks.read(downloads / name), folder / name)


def start(folder: Path, chapter: str | None, options: Sequence[str]) -> None:
    """Run JupyterLab in this process, so that it has the terminal and its Ctrl-C."""
    # Or the user's own `python3` kernel, which lacks the package, might run the chapters.
    os.environ["JUPYTER_PREFER_ENV_PATH"] = "1"
    os.chdir(folder)
    opened = [f"{chapter}.ipynb"] if chapter else []
    importlib.import_module("jupyterlab.labapp").main(argv=[*opened, *options])
