"""Fold each run of cells tagged `solution`, with the cell tagged `answer` first.

In the doctree a solution is one container of the class `solution`.
"""

from itertools import groupby

from docutils import nodes
from nbformat import NotebookNode
from sphinx.application import Sphinx

_FENCE = "~" * 12


def keep_tags(notebook: NotebookNode) -> None:
    """MyST-NB turns a code cell's tags into classes, but forgets those of a Markdown cell."""
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "markdown" and "solution" in tags:
            classes = "solution-text answer-text" if "answer" in tags else "solution-text"
            cell.source = f"{_FENCE}{{container}} {classes}\n\n{cell.source}\n{_FENCE}"


def _has(node: nodes.Node, *classes: str) -> bool:
    return isinstance(node, nodes.container) and any(name in node["classes"] for name in classes)


def gather(app: Sphinx, tree: nodes.document) -> None:
    for parent in [tree, *tree.findall(nodes.section)]:
        runs = groupby(parent.children[:], lambda node: _has(node, "tag_solution", "solution-text"))
        for cells in (list(run) for inside, run in runs if inside):
            solution = nodes.container(classes=["solution"])
            parent.insert(parent.index(cells[0]), solution)
            for cell in sorted(cells, key=lambda cell: not _has(cell, "tag_answer", "answer-text")):
                parent.remove(cell)
                solution.append(cell)


def fold(tree: nodes.document) -> None:
    """The browser's own fold needs no script, and works by keyboard."""
    for solution in list(tree.findall(lambda node: _has(node, "solution"))):
        solution.insert(0, nodes.raw("", "<details><summary>Solution</summary>", format="html"))
        solution.append(nodes.raw("", "</details>", format="html"))
