"""Let a search for "Figure 4", "Thm. 1" or an argument's name find that item.

Sphinx drops the digits from a query, except when it compares the query with index entries.
"""

import re
from collections.abc import Iterator

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

_NUMBERED = re.compile(r"(Figure|Example) \d+")
_SHORT = {"Figure": "Fig", "Theorem": "Thm", "Proposition": "Prop", "Example": "Ex"}


def _items(app: Sphinx, tree: nodes.document, docname: str) -> Iterator[tuple[str, nodes.Element]]:
    numbers = app.env.toc_fignumbers.get(docname, {})
    for node in tree.findall(nodes.Element):
        if "realtype" in node:  # a theorem or its like, from sphinx-proof
            if number := numbers.get(node.get("countertype"), {}).get(node["ids"][0]):
                yield f"{node['realtype'].title()} {'.'.join(map(str, number))}", node
        elif node is tree.next_node(nodes.section):
            if found := _NUMBERED.match(node[0].astext()):
                yield found[0], node
        elif isinstance(node, nodes.paragraph) and "figure-caption" in node.astext():
            words = [t for t in node.findall(nodes.Text) if not isinstance(t.parent, nodes.raw)]
            if found := _NUMBERED.match("".join(words).strip()):
                yield found[0], _cell_of(node)


def _cell_of(node: nodes.Element) -> nodes.Element:
    """A link to a caption would leave its picture above the screen."""
    while "cell" not in node["classes"] and not isinstance(node.parent, nodes.section | None):
        node = node.parent
    return node


def _arguments(tree: nodes.document) -> Iterator[tuple[str, nodes.Element]]:
    """Each argument and attribute that the reference explains."""
    for field in tree.findall(nodes.field_body):
        for line in field.findall(nodes.paragraph):
            if line.children and isinstance(line[0], nodes.strong):
                yield from ((name, line) for name in line[0].astext().split(", "))


def _phrases(tree: nodes.document) -> Iterator[tuple[str, nodes.Element]]:
    """Two items that a query may join, as in "calibrate risk" or "Example 3 verdict"."""
    for name, line in _arguments(tree):
        owner = line.parent
        while not isinstance(owner, addnodes.desc):
            owner = owner.parent
        yield f"{owner[0].get('fullname')} {name}", line
    for section in tree.findall(nodes.section):
        is_report = "Replication" in tree.next_node(nodes.title).astext()
        if is_report and _NUMBERED.fullmatch(title := section[0].astext()):
            yield f"{title} verdict", section


def index(app: Sphinx, tree: nodes.document, docname: str) -> None:
    def add(name: str, node: nodes.Element, is_first: bool) -> None:
        entry = ("single", name, node["ids"][0], "main" if is_first else "", None)
        tree.append(addnodes.index(entries=[entry]))

    for name, node in list(_items(app, tree, docname)):
        node["ids"] = node["ids"] or [nodes.make_id(f"show {name}")]
        word, number = name.split()
        short = _SHORT.get(word, word)
        for spelling in (name, f"{short}. {number}", f"{short} {number}"):
            add(spelling, node, is_first=True)
    for count, (name, node) in enumerate(list(_arguments(tree))):
        node["ids"] = node["ids"] or [nodes.make_id(f"argument {count} {name}")]
        add(name, node, is_first="_" in name)  # an ordinary word is more likely meant as one
    for phrase, node in list(_phrases(tree)):
        add(phrase, node, is_first=True)
