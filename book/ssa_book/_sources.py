"""The sources that came with the package, and how a folder's own book differs from them."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sphinx.util.matching import patmatch
from sphinx_external_toc.parsing import MalformedError, parse_toc_yaml
from yaml import YAMLError

from ssa_book import _notebooks
from ssa_book._errors import BookError

NAMES = ("_config.yml", "_toc.yml", "book", "notebooks")
PACKAGE = Path(__file__).parent
ORIGIN = PACKAGE / "_origin" if (PACKAGE / "_origin").is_dir() else PACKAGE.parents[1]


def copy(target: Path, names: Sequence[str] = NAMES) -> None:
    """Add the book's files that `target` lacks. A file that is there is never replaced."""
    for name in names:
        for path in [ORIGIN / name, *(ORIGIN / name).rglob("*")]:
            relative = path.relative_to(ORIGIN)
            unwanted = any(part.startswith((".", "__", PACKAGE.name)) for part in relative.parts)
            if path.is_file() and not unwanted and not (target / relative).exists():
                (target / relative).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target / relative)


def is_listed(path: Path) -> bool:
    """Whether the table of contents beside its folder names this notebook."""
    contents = path.parents[1] / "_toc.yml"
    try:
        pages = parse_toc_yaml(contents)
    except (YAMLError, MalformedError) as error:
        raise BookError(f"{contents} is not a valid table of contents: {error}") from error
    page = f"notebooks/{path.stem}"
    is_named = page in pages or f"{page}.ipynb" in pages
    return is_named or any(patmatch(page, pattern) for pattern in pages.globs())


def came_with_the_book(path: Path) -> bool:
    return (ORIGIN / "notebooks" / path.name).exists() and "ssa" in _notebooks.read(path).metadata


def included(root: Path) -> list[Path]:
    """All the notebooks, but for the book's chapters that the table of contents leaves out."""
    paths = sorted((root / "notebooks").glob("*.ipynb"))
    return [path for path in paths if is_listed(path) or not came_with_the_book(path)]


def changed(path: Path, overrides: dict[str, Any]) -> dict[str, Any]:
    """The parameters that differ from the book's, by an edit or by `overrides`."""
    original = ORIGIN / "notebooks" / path.name if came_with_the_book(path) else path
    defaults, own = (_notebooks.values(_notebooks.read(each)) for each in (original, path))
    return {k: v for k, v in (own | overrides).items() if k not in defaults or v != defaults[k]}
