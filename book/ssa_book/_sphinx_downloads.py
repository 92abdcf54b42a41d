"""Make the notebook that a chapter offers for download read well in plain Jupyter.

Each Markdown cell is marked before Sphinx reads it. On the finished page, where numbers, citations
and included files are resolved, the marks show what became of it, and that goes back into the cell
as ordinary Markdown. The code and its outputs stay, so the copy runs, and passes under nbval.
"""

import re
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from sphinx.application import Sphinx

from ssa_book._plain_markdown import PlainMarkdown

_MARKED = re.compile(r"<!--text (\d+)-->(.*?)<!--/text-->", re.DOTALL)
# JupyterLab shows the first line of a collapsed cell.
_COLLAPSED = {
    "remove-cell": "# Helpers for the text. Click to open.",
    "remove-input": "# Checks the results, and writes what follows. Click to open.",
    "hide-input": "# Draws the figure. Click to open.",
    "hide-cell": "# Click to open.",
}


def mark_texts(notebook: NotebookNode) -> None:
    for number, cell in enumerate(notebook.cells):
        if cell.cell_type == "markdown":
            cell.source = f"<!--text {number}-->\n\n{cell.source}\n\n<!--/text-->"


def write(app: Sphinx) -> None:
    sources = {name: Path(app.env.doc2path(name)) for name in app.env.found_docs}
    chapters = {name for name, path in sources.items() if path.suffix == ".ipynb"}
    for name in chapters:
        page = Path(app.outdir, f"{name}.html").read_text(encoding="utf-8")
        converter = PlainMarkdown(Path(app.outdir), name, app.config.html_baseurl, chapters)
        notebook = nbformat.read(sources[name], as_version=4)
        _make_readable(notebook, page, converter)
        nbformat.write(notebook, Path(app.outdir, "_sources", f"{name}.ipynb"))


def _make_readable(notebook: NotebookNode, page: str, converter: PlainMarkdown) -> None:
    for number, html in _MARKED.findall(page):
        notebook.cells[int(number)].source = converter.convert(html).strip()
    for cell in notebook.cells:
        _collapse(cell)
        _drop_scripts(cell)
    if converter.cited:
        entries = "\n".join(f"- {entry}" for entry in converter.cited)
        cell = nbformat.v4.new_markdown_cell(f"## References\n\n{entries}", id="references-cited")
        if notebook.nbformat_minor < 5:
            del cell["id"]
        notebook.cells.append(cell)


def _collapse(cell: NotebookNode) -> None:
    tags = cell.metadata.get("tags", [])
    if cell.cell_type == "markdown":
        if "solution" in tags:
            cell.source = f"<details><summary>Solution</summary>\n\n{cell.source}\n\n</details>"
        return
    if "solution" in tags:
        part = "the answer" if "answer" in tags else "the code"
        label = f"# Solution: {part}. Click to open."
    elif not (label := next((_COLLAPSED[tag] for tag in _COLLAPSED if tag in tags), "")):
        return
    if not cell.source.startswith("%%"):  # a cell magic must come first
        cell.source = f"{label}\n{cell.source}"
    cell.metadata.setdefault("jupyter", {})["source_hidden"] = True
    if {"solution", "hide-cell"} & set(tags):
        cell.metadata.collapsed = cell.metadata.jupyter["outputs_hidden"] = True


def _drop_scripts(cell: NotebookNode) -> None:
    """Jupyter runs no script of a notebook that it has not executed itself."""
    for data in (output.get("data", {}) for output in cell.get("outputs", [])):
        if "<script" in data.get("text/html", ""):
            del data["text/html"]
            if not any(kind.startswith("image/") for kind in data):
                data["text/markdown"] = "*Run this cell to see its interactive figure.*"
            cell.metadata.tags = sorted({*cell.metadata.get("tags", []), "nbval-ignore-output"})
