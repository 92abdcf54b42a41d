"""Every name on the reference page has an example that runs, and every argument a description."""

import ast
import doctest
import importlib
import inspect
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT

import ssa

# The helpers for writing a chapter are on the contributors' page.
PAGE = "".join((ROOT / f"book/{name}.md").read_text("utf-8") for name in ("api", "contributing"))
DIRECTIVE = r"\.\. auto(\w+):: ([\w.]+)(\(\))?\n((?: +:.*\n)*)"
# The page itself describes the arguments that mean the same everywhere.
COMMON = re.findall(r"^\| `(\w+)` \|", PAGE.split("## Common arguments")[1].split("##")[0], re.M)
# It also holds the examples of what only a notebook calls: they show figures, and print nothing.
ON_PAGE = "".join(re.findall(r"```python\n(.*?)```", PAGE, re.S))


def entries():
    """Each name on the page, with its object, its members, and whether a user calls it."""
    for kind, name, hidden, options in re.findall(DIRECTIVE, PAGE):
        if kind == "module":
            module = importlib.import_module(name)
            parts = {f"{name}.{each}": getattr(module, each) for each in module.__all__}
        else:
            home, _, last = name.rpartition(".")
            parts = {name: getattr(importlib.import_module(home), last)}
        for label, part in parts.items():
            if callable(part):
                yield label, (part, members(part, options), not hidden)


def members(kind, options):
    if not inspect.isclass(kind) or ":members:" not in options:
        return {}
    names = dir(kind) if ":inherited-members:" in options else vars(kind)
    found = {name: getattr(kind, name) for name in names if not name.startswith("_")}
    return {
        name: each
        for name, each in found.items()
        if inspect.isroutine(each) or isinstance(each, property)
        if ":meta private:" not in (inspect.getdoc(each) or ":meta private:")
    }


ENTRIES = dict(entries())
EXAMPLES = {
    each.__doc__: f"{name}.{member}".rstrip(".")
    for name, (found, inside, _) in ENTRIES.items()
    for member, each in {"": found, **inside}.items()
    if ">>>" in (each.__doc__ or "")
}


def code(text):
    return "".join(example.source for example in doctest.DocTestParser().get_examples(text or ""))


def listed(doc):
    """The description of each name under Parameters or Attributes."""
    sections = re.findall(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|\Z)", doc, re.S | re.M)
    rows = re.findall(r"^(\w[\w, ]*?)(?: : .*)?$((?:\n .*)*)", "\n".join(sections), re.M)
    return {name: text for names, text in rows for name in names.split(", ")}


def undescribed(function):
    """The arguments with no meaning given, and those whose default of None is not explained."""
    doc = inspect.getdoc(function) or ""
    if other := re.search(r"arguments are those of `(\w+)`", doc):
        doc = inspect.getdoc(getattr(ssa.examples, other[1]))
    texts, missing = listed(doc), []
    for name, each in inspect.signature(function).parameters.items():
        if name == "self" or name in COMMON:
            continue
        if name not in texts:
            is_described = f"`{name}`" in doc
        else:
            is_described = each.default is not None or re.search("Default|As for", texts[name])
            is_described = is_described or "Attributes\n" in doc  # a field holds None as it is
        missing += [] if is_described else [name]
    return missing + [name for name, text in texts.items() if not text]


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_the_example_runs_as_shown(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(text, {"np": np, "ssa": ssa}, "example", None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    plt.close("all")
    assert tried and not failed


def test_the_examples_for_a_notebook_run(capsys, monkeypatch):
    monkeypatch.setenv("SSA_STRICT", "0")  # or a study that is not stored would be an error
    with plt.rc_context():
        exec(ON_PAGE, {})
    plt.close("all")
    shown = capsys.readouterr().out
    assert "<figure risk>" in shown and "<del>" not in shown


def test_every_public_name_is_on_the_page():
    modules = {"algorithm", "examples", "protocols", "rivals"}
    assert {f"ssa.{name}" for name in set(ssa.__all__) - modules} <= set(ENTRIES)
    assert modules < {name.split(".")[1] for name in ENTRIES}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_chapter_uses_only_names_that_the_page_lists(path):
    cells = json.loads(path.read_bytes())["cells"]
    source = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    listed_modules = set(re.findall(r"ssa(?:_book)?(?:\.[a-z]+)*", PAGE))
    unlisted = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ssa"):
            for name in (f"{node.module}.{each.name}" for each in node.names):
                in_table = node.module in listed_modules and f"`{name.split('.')[-1]}" in PAGE
                unlisted += [] if name in {*ENTRIES, *listed_modules} or in_table else [name]
    assert unlisted == []


def test_every_name_and_member_is_in_an_example():
    missing = []
    for name, (found, inside, _) in ENTRIES.items():
        shown = "".join(code(each.__doc__) for each in (found, *inside.values()))
        if not code(found.__doc__) and f"{name.split('.')[-1]}(" not in ON_PAGE:
            missing.append(name)
        used = re.findall(r"(?:\.|def )(\w+)", shown)
        missing += [f"{name}.{each}" for each in inside if each not in used]
    assert missing == []


def test_every_argument_is_described():
    missing = {}
    for name, (found, inside, is_called) in ENTRIES.items():
        calls = {f"{name}.{member}": each for member, each in inside.items() if callable(each)}
        if is_called and not name.startswith("ssa.protocols"):
            calls[name] = found
        missing |= {label: undescribed(each) for label, each in calls.items()}
        missing[f"{name}'s fields"] = [k for k, v in listed(inspect.getdoc(found)).items() if not v]
    assert {name: each for name, each in missing.items() if each} == {}


def test_the_check_finds_each_kind_of_gap():
    def function(told, absent, bare, vague=None, clear=None):
        """Uses `told`.

        Parameters
        ----------
        bare : int
        vague : int, optional
            A count.
        clear : int, optional
            A count. Default: all.
        """

    assert undescribed(function) == ["absent", "vague", "bare"]
