"""A notebook as a file: its parameters, and the form in which it is stored."""

import ast
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat
from IPython.core.inputtransformer2 import TransformerManager
from nbformat import NotebookNode

from ssa._support.files import replacing
from ssa_book._errors import BookError

KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
_STARTS_AS_DATA = re.compile(r"[-+]?\.?\d|[\[({]|(True|False)\b")


def read(path: Path) -> NotebookNode:
    try:
        return nbformat.read(path, as_version=4)
    except ValueError as error:
        raise BookError(f"{path} is not a notebook: {error}") from error


def write(notebook: NotebookNode, path: Path) -> None:
    """All at once, so that an interruption cannot leave half a file."""
    with replacing(path) as file:
        file.write(f"{nbformat.writes(notebook)}\n".encode())


def tagged(cells: list[NotebookNode], *tags: str) -> list[NotebookNode]:
    return [cell for cell in cells if {*tags} & {*cell.metadata.get("tags", [])}]


def assignments(notebook: NotebookNode, *tags: str) -> list[dict[str, str]]:
    """For each cell with one of these `tags`, the names that it sets, each with its expression."""
    found: list[dict[str, str]] = []
    for cell in tagged(notebook.cells, *tags):
        found.append({})
        with suppress(SyntaxError):  # an execution reports it, with its cell
            for line in ast.parse(TransformerManager().transform_cell(cell.source)).body:
                if isinstance(line, ast.Assign | ast.AnnAssign) and line.value:
                    target = line.targets[0] if isinstance(line, ast.Assign) else line.target
                    found[-1][ast.unparse(target)] = ast.unparse(line.value)
    return found


def values(notebook: NotebookNode) -> dict[str, Any]:
    """The parameters in force, with any that papermill put in. An expression stays as text."""
    cells = assignments(notebook, "parameters", "injected-parameters")
    found = {name: text for cell in cells for name, text in cell.items()}
    for name, text in found.items():
        with suppress(ValueError, TypeError):
            found[name] = _literal(text)
    return found


def parse_value(name: str, text: str, default: str) -> Any:
    """A Python or JSON literal. Bare text is a string, unless a number or a list seems meant.

    `default` is the source that it replaces.
    """
    text = re.sub("^ -", "-", text)  # the command line protects a minus sign with a space
    if re.fullmatch(r"[-+]?[\d.]+(,[\d.]+)+", text) and not default.startswith(("[", "(")):
        raise BookError(
            f"-p {name} has a comma in {text!r}: write a number as 1000 or 0.3, and a list in "
            "brackets"
        )
    for parser in (json.loads, _literal, int, float):
        with suppress(ValueError, SyntaxError, TypeError):
            return parser(text)
    is_data = _STARTS_AS_DATA.match(text) or _STARTS_AS_DATA.match(default)
    if is_data and not default.startswith(("'", '"')):
        raise BookError(
            f"-p {name} cannot be read from {text!r}: write out a number, a list or a dict with "
            """text keys, without arithmetic. Text needs its own quotes here, as in "'text'\""""
        )
    return text


def _literal(text: str) -> Any:
    """As JSON, which is all that papermill can pass on: a tuple is a list, `inf` a number."""
    tree = _Infinities().visit(ast.parse(text.strip(), mode="eval"))
    keys = [key for node in ast.walk(tree) if isinstance(node, ast.Dict) for key in node.keys]
    if not all(isinstance(getattr(key, "value", None), str) for key in keys):
        raise ValueError("JSON would turn these keys into text")
    return json.loads(json.dumps(ast.literal_eval(tree)))


class _Infinities(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(float(node.id))  # inf or nan; any other name is a ValueError


def normalise(notebook: NotebookNode) -> NotebookNode:
    """Drop times, paths and versions, so that equal results give an equal file."""
    notebook.metadata.pop("papermill", None)
    notebook.metadata.update(kernelspec=KERNEL, language_info={"name": "python"})
    for cell in notebook.cells:
        for key in ("papermill", "execution"):
            cell.metadata.pop(key, None)
        if not cell.metadata.get("tags"):
            cell.metadata.pop("tags", None)
        elif "injected-parameters" in cell.metadata.tags:
            cell.id = "injected-parameters"
        for output in cell.get("outputs", []):
            # Jupyter reads an image's alt text from the output, MyST-NB from the cell.
            if alt := output.get("metadata", {}).get("image/png", {}).get("alt"):
                cell.metadata.setdefault("mystnb", {})["image"] = {"alt": alt}
    return notebook
