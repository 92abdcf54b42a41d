"""Build the package's wheel, from a clone or from an installed copy, with no network."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

import ssa
from ssa_book import _sources

NAME = f"state_selection-{ssa.__version__}-py3-none-any.whl"


def build(folder: Path, chapters: Sequence[Path]) -> None:
    """Write `NAME` into `folder`. It holds the book as it came, but for these `chapters`."""
    with tempfile.TemporaryDirectory(prefix="ssa-wheel-") as scratch:
        project = Path(scratch)
        unwanted = shutil.ignore_patterns(".*", "__pycache__", "_origin")
        shutil.copytree(Path(ssa.__file__).parent, project / "ssa", ignore=unwanted)
        shutil.copytree(_sources.PACKAGE, project / "book" / "ssa_book", ignore=unwanted)
        _sources.copy(project, (*_sources.NAMES, "pyproject.toml", "README.md"))
        for path in list(project.glob("notebooks/*.ipynb")):
            if not _sources.came_with_the_book(path):
                path.unlink()  # someone's own notebook, lying in a clone
        for path in chapters:
            shutil.copyfile(path, project / "notebooks" / path.name)
        folder.mkdir(parents=True, exist_ok=True)
        list(WheelBuilder(scratch).build(directory=str(folder), versions=["standard"]))
