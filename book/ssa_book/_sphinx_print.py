"""The one long page that is printed as the PDF: nothing folded, and the solutions set apart."""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config

from ssa_book import _edition

_FOLDS = ("dropdown", "toggle")


def prefer_stills(config: Config) -> None:
    if "nb_mime_priority_overrides" in config:
        still = ("singlehtml", "image/png", 1)
        config.nb_mime_priority_overrides = [*config.nb_mime_priority_overrides, still]


def _exercise(solution: nodes.Element) -> str:
    """Name it by the nearest paragraph above that has a number in bold."""
    for node in reversed(solution.parent.children[: solution.parent.index(solution)]):
        if isinstance(node, nodes.paragraph) and (bold := node.next_node(nodes.strong)):
            if number := re.match(r"(\d+)\.", bold.astext()):
                return f"Exercise {number[1]}"
    return "Exercise"


def _take_solutions(chapter: nodes.Element) -> list[nodes.Element]:
    found = [each for each in chapter.findall(nodes.container) if "solution" in each["classes"]]
    for solution in found:
        solution.insert(0, nodes.rubric("", _exercise(solution)))
    for solution in found:
        solution.parent.remove(solution)
    return found


def _section(title: str, name: str, *content: nodes.Element) -> nodes.section:
    return nodes.section("", nodes.title("", title), *content, ids=[name])


def prepare(app: Sphinx, tree: nodes.document, root: str) -> None:
    for node in tree.findall(nodes.Element):
        node["classes"] = [name for name in node["classes"] if name not in _FOLDS]
    pages = [(root, tree), *((p["docname"], p) for p in tree.findall(addnodes.start_of_file))]
    # Backwards, since a page holds the pages under it.
    taken = [(name, _take_solutions(page)) for name, page in reversed(pages)][::-1]
    sections = [
        _section(app.env.titles[name].astext(), nodes.make_id(f"solutions-{name}"), *solutions)
        for name, solutions in taken
        if solutions
    ]
    if sections and _edition.read(app.srcdir).solutions == "end":
        appendix = _section("Solutions", "all-solutions", *sections)
        tree.next_node(nodes.section).append(
            nodes.compound("", appendix, classes=["toctree-wrapper"])
        )
