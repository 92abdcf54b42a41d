"""Build the book: execute and render in a scratch folder, and keep only what has succeeded."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from nbformat import NotebookNode

from ssa_book import _browser, _edition, _execution, _figures, _notebooks, _outputs, _sources
from ssa_book._errors import BookError

# The figures' files from the last execution with the notebooks' own parameters. `make test` fills
# it too, so the Makefile has this name.
_DRAWN = ".drawn"


def plan(
    root: Path, chosen: Sequence[str], overrides: dict[str, str], quick: bool
) -> dict[Path, dict[str, Any]]:
    """The notebooks to execute, longest first, each with the values of its own overrides."""
    found = {path.stem: path for path in sorted((root / "notebooks").glob("*.ipynb"))}
    names = [Path(name).stem for name in chosen] or [path.stem for path in _sources.included(root)]
    for name in names:
        if name not in found:
            raise BookError(f"--notebook must be one of {', '.join(found)}; got {name!r}")
    notebooks = {found[name]: _notebooks.read(found[name]) for name in names}
    accepted = {
        path: _notebooks.assignments(each, "parameters") for path, each in notebooks.items()
    }
    known = sorted({name for cells in accepted.values() for cell in cells for name in cell})
    for name in overrides:
        if name not in known:
            raise BookError(f"-p must name one of the parameters {', '.join(known)}; got {name!r}")
    hints = {path: notebook.metadata.get("ssa", {}) for path, notebook in notebooks.items()}
    jobs = {}
    for path in sorted(notebooks, key=lambda path: -hints[path].get("priority", 0)):
        first, *later = accepted[path] or [{}]
        jobs[path] = dict(hints[path].get("quick", {}) if quick else {})
        for name in (name for name in overrides if name in first):
            jobs[path][name] = _notebooks.parse_value(name, overrides[name], first[name])
        # papermill puts the new values after the first such cell.
        if lost := [name for cell in later for name in cell if name in overrides | jobs[path]]:
            raise BookError(
                f"{path.name} sets {lost[0]} in a later `parameters` cell, which would overwrite "
                "the new value; move it into the first"
            )
    return jobs


def build(
    root: Path,
    jobs: dict[Path, dict[str, Any]],
    *,
    variant: bool,
    clone: bool,
    pdf: bool,
    solutions: str,
) -> None:
    """A `variant` build leaves the source notebooks as they are. In a `clone`, claims bind."""
    output = root / "_build"
    output.mkdir(exist_ok=True)
    before = {path: path.read_bytes() for path in jobs}
    listed = filter(_sources.is_listed, sorted((root / "notebooks").glob("*.ipynb")))
    notebooks = dict.fromkeys([*listed, *jobs])
    changed = {path.name: _sources.changed(path, jobs.get(path, {})) for path in notebooks}
    # Not inside `root`: the table of contents would read brackets in its name as a pattern.
    with tempfile.TemporaryDirectory(prefix="ssa-book-") as scratch:
        work = Path(scratch)
        settings = {
            path: {
                "SSA_STRICT": str(int(clone and not variant)),
                "SSA_FIGURES": str(work / "drawn" / path.stem),
                "SSA_FIGURE_NOTE": _figures.note(changed[path.name]),
            }
            for path in jobs
        }
        executed = _execution.execute(jobs, settings, work)
        # Kept before rendering, so that a fault in a page does not cost the execution.
        for path, notebook in () if variant else executed.items():
            if not (_sources.is_listed if clone else _sources.came_with_the_book)(path):
                print(f"{path.name} is your own, so its outputs go only to {output / 'notebooks'}")
            elif path.read_bytes() == before[path]:
                _notebooks.write(notebook, path)
                _figures.remember(work / "drawn" / path.stem, output / _DRAWN)
            else:
                print(f"{path.name} was edited during the build, so its outputs are not updated")
        source = _stage(root, work / "source", executed, variant)
        figures = _figures.collect(
            [source / "notebooks" / path.name for path in notebooks],
            changed,
            [*work.glob("drawn/*"), output / _DRAWN],
            source / _edition.FIGURES,
        )
        _edition.write(_edition.Edition(str(root), figures, solutions), source)
        render(source, work, "html")
        results = {
            "html": work / "_build" / "html",
            "figures": source / _edition.FIGURES,
            "notebooks": source / "notebooks",
        }
        if pdf:
            render(source, work, "singlehtml")
            _browser.print_pdf(work / "_build" / "singlehtml", work / "book.pdf")
            results["book.pdf"] = work / "book.pdf"
        for name, fresh in results.items():
            _outputs.install(fresh, output, name)


def _stage(root: Path, source: Path, executed: dict[Path, NotebookNode], variant: bool) -> Path:
    source.mkdir()
    for name in _sources.NAMES:
        copy: Any = shutil.copytree if (root / name).is_dir() else shutil.copyfile
        copy(root / name, source / name)
    for path, notebook in executed.items():
        _notebooks.write(notebook, source / "notebooks" / path.name)
    if variant:
        config = yaml.safe_load((source / "_config.yml").read_text(encoding="utf-8"))
        note = "Built with --quick or changed parameters: the numbers are not the book's own."
        config.setdefault("html", {})["announcement"] = note
        (source / "_config.yml").write_text(yaml.safe_dump(config), encoding="utf-8")
    return source


def render(source: Path, output: Path, builder: str, *, strict: bool = True) -> None:
    """Run Sphinx, into ``output / "_build" / builder``. If `strict`, a warning is an error."""
    print(f"rendering {builder}", flush=True)
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build"]
    command += [str(source), "--path-output", str(output), "--builder", builder]
    command += ["-q", "-W", "--keep-going"] if strict else ["-q"]
    plain = {**os.environ, "NO_COLOR": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=plain)
    if done.returncode:
        log = done.stderr.split("Traceback (most recent call last)")[0].strip() or done.stderr
        raise BookError(f"rendering failed:\n{log.replace(f'{source}/', '')[-4000:]}")
