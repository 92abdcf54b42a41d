"""The code on a page is all the code: what is folded or hidden can be left out."""

import subprocess
import sys

import cell_rules
import nbformat
import pytest
from cell_rules import layout_faults, use_faults
from helpers import ROOT

from ssa_book import _notebooks

CHAPTERS = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))
TAGS = {
    "open": [],
    "folded": ["hide-input"],
    "hidden": ["remove-input"],
    "solution": ["solution"],
    "answer": ["solution", "answer", "remove-input"],
}
START = """\
import numpy as np
import ssa
rng, values, found = np.random.default_rng(0), np.zeros(3), []
def draw():
    return rng.random()
class Counter:
    _count = 0
    def step(self):
        self._count += 1
counter = Counter()
counter.step()
"""


def chapter(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)


def fail_on(faults):
    if faults := list(dict.fromkeys(faults)):
        pytest.fail("\n".join(faults), pytrace=False)


@pytest.mark.parametrize("name", CHAPTERS)
def test_read(name):
    fail_on([*layout_faults(chapter(name)), *use_faults(chapter(name))])


@pytest.mark.parametrize("name", CHAPTERS)
def test_quick_names_its_parameters(name):
    notebook = chapter(name)
    assert notebook.metadata.ssa.quick.keys() <= _notebooks.values(notebook).keys()


def executed(notebook):
    """What each cell changes. In the chapters, `watch_cells` sees that while nbval runs them."""
    space, seen, watched = {"__name__": "__main__"}, {}, cell_rules.watched_names(notebook)
    for cell in cell_rules.code_cells(notebook):
        cell_rules.remember(space, watched[cell.number])
        exec(cell.code, space)
        seen[cell.number] = cell_rules.changes(space)
    return seen


def small(*cells):
    """A notebook that begins with START. Each further cell is written as 'kind: source'."""
    made = [nbformat.v4.new_code_cell(START)]
    for kind, source in (cell.split(": ", 1) for cell in cells):
        if kind == "text":
            made.append(nbformat.v4.new_markdown_cell(source))
        else:
            made.append(
                nbformat.v4.new_code_cell(source, metadata={"tags": TAGS.get(kind, [kind])})
            )
    return nbformat.v4.new_notebook(cells=made)


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        (["hidden: a = 1", "open: a"], "cell 2 (open) uses `a`, but cell 1 (hidden) defines `a`"),
        (["hidden: import math", "folded: math.pi"], "cell 2 (folded) uses `math`"),
        (["folded: a = 1", "open: [a for _ in 'b']"], "but cell 1 (folded) defines `a`"),
        (["folded: a = 1", "open: a += 1"], "but cell 1 (folded) defines `a`"),
        (["folded: values = 1", "open: values"], "but cell 1 (folded) rebinds `values`"),
        (["hidden: for values in 'a': pass"], "rebinds `values`, which belongs to cell 0 (open)"),
        (["hidden: [values := 1 for _ in 'a']"], "cell 1 (hidden) rebinds `values`"),
        (["hidden: del values"], "cell 1 (hidden) rebinds `values`"),
        (["hidden: rng.random()"], "cell 1 (hidden) draws from `rng`"),
        (["hidden: rng.spawn(1)"], "cell 1 (hidden) draws from `rng`"),
        (["hidden: ssa.Gaussian(0, 1).sample(2, rng=rng)"], "cell 1 (hidden) draws from `rng`"),
        (["hidden: draw()"], "cell 1 (hidden) draws from `rng`"),
        (["folded: rng.random()", "open: draw()"], "cell 1 (folded) draws from `draw -> rng`"),
        (["hidden: values[1] = 2"], "cell 1 (hidden) changes `values`"),
        (["hidden: alias = found; alias.append(1)"], "cell 1 (hidden) changes `found`"),
        (["hidden: counter.step()"], "cell 1 (hidden) changes `counter._count`"),
        (["open: f = lambda: a", "folded: a = 1", "open: f()"], "(folded) changes `f -> a`"),
        (["open: f = lambda: a"], "cell 1 (open) uses `a`, which no cell before it defines"),
        (["solution: a = 1", "text: b", "solution: a"], "cell 3 (solution to cell 2) uses `a`"),
        (["solution: a = 1", "hidden: a"], "cell 2 (hidden) uses `a`"),
        (["solution: draw()", "text: b", "solution: draw()"], "(solution to cell 0) draws from"),
    ],
)
def test_a_broken_rule_is_named(cells, fault):
    notebook = small(*cells)
    assert fault in "\n".join(use_faults(notebook, executed(notebook)))


@pytest.mark.slow
def test_the_watch_fails_a_chapter_under_nbval(tmp_path):
    notebook = small("hidden: rng.random();")
    nbformat.write(notebook, tmp_path / "drawing.ipynb")
    options = ["-c", ROOT / "pyproject.toml", "-p", "watch_cells", "--nbval-lax"]
    command = [sys.executable, "-m", "pytest", *options, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "cell 1 (hidden) draws from `rng`" in done.stdout


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        (["hide-cell: 1"], "cell 1 is tagged hide-cell"),
        ([f"folded: {'1' * 101}"], "cell 1 has a line of over 100"),
        (["hidden: 'as {prf:ref}`theorem-1` says'"], "cell 1 prints the role prf:ref"),
        (["text: **1.** Why?", "solution: 1"], "the solution at cell 2 must end with"),
        (["text: Why?", "answer: 1"], "the solution at cell 2 must follow an exercise"),
    ],
)
def test_a_broken_layout_is_named(cells, fault):
    assert fault in "\n".join(layout_faults(small(*cells)))


def test_what_the_rules_allow():
    notebook = small(
        "hidden: own = np.random.default_rng(1); [values for values in 'a']",
        "folded: ax = 1; scale = draw()",
        "folded: ax = scale + rng.random()",
        "hidden: total = own.random() + ax + values.sum()",
        "open: rng = np.random.default_rng(2); ax = 3; found.append(ax)",
        "text: ## Exercises\n\n**1.** Why?",
        "solution: a = rng.random() + len(found)",
        "answer: total + a",
    )
    assert [*layout_faults(notebook), *use_faults(notebook, executed(notebook))] == []


def test_a_hidden_cell_may_select_but_not_change_the_model():
    select = "selector.select(scenario.prior, rng=0)"
    make = "open: scenario = ssa.examples.stabilizing()\n"
    make += f"selector = ssa.SearchSelector(scenario.problem, engine='numpy')\n{select}"
    selects = small(make, f"hidden: {select}")
    assert list(use_faults(selects, executed(selects))) == []
    changes = small(make, "hidden: scenario.problem.model.horizon += 1")
    assert "changes `scenario.problem.model.horizon`" in str(
        [*use_faults(changes, executed(changes))]
    )
