"""Let `_toc.yml` list any subset of the pages.

A reference to a page that has a source, but is not listed, becomes plain text. A reference to
something that no source holds is left for Sphinx to refuse.
"""

import re
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import nbformat
from docutils import nodes
from myst_nb.ext.glue import extract_glue_data_cell
from myst_nb.ext.glue.utils import PendingGlueReference
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.environment import BuildEnvironment
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx_external_toc.api import Document, FileItem, TocTree

from ssa_book._sphinx_live import bring_to_life

_BIBLIOGRAPHY = "book/bibliography"
_LABEL = re.compile(r"^:(?:label|name): *(\S+)|\$\$ *\((\S+)\)|^\((\S+)\)=", re.MULTILINE)
_NUMBERED = re.compile(r"([a-z]+)-(\d+)")


@dataclass(frozen=True)
class _Page:
    title: str
    labels: frozenset[str]
    glued: dict[str, nbformat.NotebookNode]


@cache
def _read(path: Path) -> _Page:
    text, glued = path.read_text(encoding="utf-8", errors="replace"), {}
    if path.suffix == ".ipynb":
        notebook = nbformat.reads(text, as_version=4)
        bring_to_life(notebook)
        text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        glued = dict(each for cell in notebook.cells for each in extract_glue_data_cell(cell))
    heading = re.search(r"^# (.+)", text, re.MULTILINE)
    labels = frozenset("".join(groups) for groups in _LABEL.findall(text))
    return _Page(heading[1] if heading else path.stem, labels, glued)


def _absent(env: BuildEnvironment) -> dict[str, Path]:
    paths = [*env.srcdir.glob("book/*.md"), *env.srcdir.glob("notebooks/*.ipynb")]
    names = {f"{path.parent.name}/{path.stem}": path for path in paths}
    return {name: path for name, path in names.items() if name not in env.found_docs}


class PlainReferences(SphinxPostTransform):
    default_priority = 4  # before glue and references are resolved

    def run(self, **options: Any) -> None:
        absent = _absent(self.env)
        if not absent:
            return
        for glue in list(self.document.findall(PendingGlueReference)):
            if glue.refdoc in absent and glue.key in (glued := _read(absent[glue.refdoc]).glued):
                glue.replace_self(_pasted(glued[glue.key].data, glue.gtype))
        for link in list(self.document.findall(addnodes.pending_xref)):
            if words := _words(link, absent):
                own = link[0].children if link.get("refexplicit") else [nodes.Text(words)]
                link.replace_self(nodes.inline("", "", *own, classes=["left-out"]))


def _pasted(data: dict[str, str], kind: str | None) -> nodes.Element:
    if kind != "text" and "text/html" in data:
        return nodes.raw("", data["text/html"], format="html")
    return nodes.inline("", data.get("text/plain", ""))


def _words(link: addnodes.pending_xref, absent: dict[str, Path]) -> str | None:
    """What to call the target of `link`, if it is on an absent page."""
    target, kind = link["reftarget"], link["reftype"]
    if kind == "doc":
        target = (Path("/", link["refdoc"]).parent / target).resolve().as_posix()[1:]
    if target in absent:
        return f"“{_read(absent[target]).title}”"
    if kind == "myst" and target.startswith("ssa.") and "book/api" in absent:
        return str(target)
    if kind not in ("myst", "ref", "eq", "numref"):
        return None
    for page in map(_read, absent.values()):
        if target in page.labels:
            if link["refdomain"] == "prf" and (numbered := _NUMBERED.fullmatch(target)):
                return f"{numbered[1].title()} {numbered[2]}"
            what = {"prf": "the result", "math": "the equation"}.get(link["refdomain"], "the part")
            return f"{what} in “{page.title}”"
    return None


def keep_the_papers_numbers(app: Sphinx, env: BuildEnvironment) -> list[str]:
    """The result labelled `proposition-4` stays Proposition 4 without the first three."""
    proofs = getattr(env, "proof_list", {})
    if not proofs or not (absent := _absent(env)):
        return []
    labels = {*proofs, *(label for path in absent.values() for label in _read(path).labels)}
    fixed = {each[0]: (each[1], int(each[2])) for each in map(_NUMBERED.fullmatch, labels) if each}
    for kind in {proof["countertype"] for proof in proofs.values()}:
        free = (number for number in count(1) if (kind, number) not in fixed.values())
        for page in env.toc_fignumbers.values():
            for label in page.get(kind, {}):
                page[kind][label] = (fixed[label][1] if label in fixed else next(free),)
    return []


def keep_the_bibliography(config: Config) -> None:
    """No citation resolves without it."""
    pages, source = getattr(config, "external_site_map", None), f"{_BIBLIOGRAPHY}.md"
    if pages is not None and source in config.exclude_patterns:
        config.exclude_patterns = [each for each in config.exclude_patterns if each != source]
        pages[_BIBLIOGRAPHY] = Document(_BIBLIOGRAPHY)
        pages.root.subtrees.append(TocTree([FileItem(_BIBLIOGRAPHY)], titlesonly=True))
