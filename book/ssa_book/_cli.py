"""The `ssa` command."""

import argparse
import re
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import ssa
from ssa._support import checks
from ssa_book._errors import BookError

# A command asks for these first, and only then imports the builder, which needs them.
_TOOLS = "papermill ipykernel jupyter_book matplotlib hatchling pypdf playwright".split()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ssa", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=ssa.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    book = commands.add_parser(
        "book",
        allow_abbrev=False,
        help="execute the notebooks and render the book",
        description="Execute the notebooks and render the book into _build/html, with its figures "
        "in _build/figures. With -p or --quick, the source notebooks are left as they are.",
        epilog='example: ssa book -n example-2 -p obstacle "[[[0, -6], [4, -2]]]" -p runs 100',
    )
    add = book.add_argument
    add(
        "directory",
        nargs="?",
        type=Path,
        metavar="DIR",
        help="copy the book's missing sources into DIR and build there (default: build here)",
    )
    which = book.add_mutually_exclusive_group().add_argument
    which(
        "-n",
        "--notebook",
        action="append",
        default=[],
        metavar="NAME",
        help="execute only this notebook; repeat for more",
    )
    which("--no-execute", action="store_true", help="render the outputs that the notebooks hold")
    add(
        "-p",
        "--parameter",
        action="append",
        default=[],
        nargs=2,
        metavar=("NAME", "VALUE"),
        help="override a parameter in each notebook that has it; repeat for more",
    )
    add("--quick", action="store_true", help="use few runs")
    add("--pdf", action="store_true", help="also print _build/book.pdf; needs Chromium")
    add(
        "--solutions",
        choices=("end", "none"),
        help="with --pdf: print the solutions at the end (the default), or leave them out",
    )
    book.set_defaults(run=_run_book)
    lab = commands.add_parser(
        "lab",
        allow_abbrev=False,
        help="open copies of the chapters in JupyterLab",
        description="Copy the chapters that DIR lacks into it, and open JupyterLab there. A file "
        "that is already in DIR is never replaced. Options after -- go to JupyterLab.",
        epilog="example: ssa lab my-chapters -n example-1 -- --port 8890 --allow-root",
    )
    lab.add_argument("directory", type=Path, metavar="DIR", help="the folder for your copies")
    which = lab.add_mutually_exclusive_group().add_argument
    which("-n", "--notebook", metavar="NAME", help="open this chapter")
    which("--no-open", action="store_true", help="only copy, for another editor or server")
    lab.set_defaults(run=_run_lab)
    return parser


def _run_lab(arguments: argparse.Namespace) -> None:
    from ssa_book import _lab

    chapter = arguments.notebook and Path(arguments.notebook).stem
    if chapter and chapter not in (known := _lab.chapters()):
        raise BookError(f"--notebook must be one of {', '.join(known)}; got {chapter!r}")
    if not arguments.no_open:
        checks.require("jupyterlab", "lab")
    elif arguments.passed_on:
        raise BookError("the options for JupyterLab have no effect with --no-open")
    folder = arguments.directory.expanduser().resolve()
    _lab.copy_chapters(folder)
    print(f"chapters: {folder}", flush=True)
    if not arguments.no_open:
        _lab.start(folder, chapter, arguments.passed_on)


def _run_book(arguments: argparse.Namespace) -> None:
    from ssa_book import _book, _browser, _sources

    overrides = dict(arguments.parameter)
    variant = bool(overrides) or arguments.quick
    if variant and arguments.no_execute:
        raise BookError("-p and --quick have no effect with --no-execute")
    if arguments.solutions and not arguments.pdf:
        raise BookError("--solutions has no effect without --pdf")
    if arguments.pdf:
        with _browser.chromium():
            pass  # find out now, not after the notebooks have run
    root = (arguments.directory or Path()).expanduser().resolve()
    if arguments.directory:
        _sources.copy(root)
    elif not all((root / name).exists() for name in _sources.NAMES):
        raise BookError(f"there is no book in {root}; run 'ssa book DIR' to copy it into DIR")
    jobs = _book.plan(root, arguments.notebook, overrides, arguments.quick)
    # A reader's copy may hold other settings, under which a claim is marked and not enforced.
    clone = root == Path.cwd().resolve() and (root / "pyproject.toml").exists()
    _book.build(
        root,
        {} if arguments.no_execute else jobs,
        variant=variant,
        clone=clone,
        pdf=arguments.pdf,
        solutions=arguments.solutions or "end",
    )
    print(f"book: {root / '_build' / 'html' / 'index.html'}")
    print(f"figures: {root / '_build' / 'figures'}")
    if arguments.pdf:
        print(f"PDF: {root / '_build' / 'book.pdf'}")


def _parse(words: list[str]) -> argparse.Namespace:
    end = words.index("--") if words[:1] == ["lab"] and "--" in words else len(words)
    # argparse takes -5e-1 for an option, unless it holds a space.
    own = [re.sub(r"^-(?=[\d.]|inf)", " -", word, flags=re.IGNORECASE) for word in words[:end]]
    parser = _parser()
    arguments, unknown = parser.parse_known_args(own)
    if unknown:
        advice = "; JupyterLab's own options go after --" if arguments.command == "lab" else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
    arguments.passed_on = words[end + 1 :]
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(list(sys.argv[1:] if argv is None else argv))
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for module in _TOOLS:
            checks.require(module, extra=arguments.command)
        arguments.run(arguments)
    except (BookError, ModuleNotFoundError, OSError) as error:
        print(f"ssa {arguments.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        news = f"interrupted{interrupt}; the notebooks are whole"
        print(f"ssa {arguments.command}: {news}", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
