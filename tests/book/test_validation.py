"""A chapter passes under the ordinary tools, and the check of `make test` fails when it should."""

import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import nbformat
import pytest
from helpers import ROOT


@pytest.fixture(scope="module")
def failures(executed, tmp_path_factory):
    """One run of nbval on four notebooks: for each of their cells, its failure or None."""
    folder = tmp_path_factory.mktemp("validation")
    for path in (ROOT / "notebooks" / "conftest.py", executed.notebook.with_name("constants.py")):
        shutil.copy(path, folder)
    stored = executed.notebook.read_text()

    def edited(*changes):
        text = stored
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        return nbformat.reads(text, 4)

    notebooks = {
        "unchanged": edited(),
        "changed": edited(
            ("size * FACTOR", "5 * FACTOR"),
            ("[0, 1.0, size]", "[0, 1.06, size]"),  # a hundredth of the picture's height
            ("'It is small.'", "'It is tiny.'"),
        ),
        "ignored": edited(("[0, 1.0, size]", "[0, 4.5, size]"), ("size < 9", "size < 6")),
        "unexecuted": edited(),
    }
    for cell in notebooks["ignored"].cells[2:]:
        cell.metadata.tags = ["nbval-ignore-output"]
    notebooks["unexecuted"].cells = [nbformat.v4.new_code_cell("print(1)")]
    for name, notebook in notebooks.items():
        nbformat.write(notebook, folder / f"{name}.ipynb")
    command = [sys.executable, "-m", "pytest", "--nbval", "--junitxml=r.xml"]
    assert subprocess.run(command, cwd=folder, capture_output=True).returncode == 1
    found = {name: [] for name in notebooks}
    for cell in ElementTree.parse(folder / "r.xml").iter("testcase"):
        found[cell.get("classname").split(".")[0]].append(cell.findtext("*"))
    return found


def test_an_unchanged_notebook_passes(failures):
    assert failures["unchanged"] == [None] * 5


def test_a_changed_number_figure_or_sentence_fails(failures):
    *passed, number, figure, sentence = failures["changed"]
    assert passed == [None] * 2
    assert "product 35" in number and "The figure differs in" in figure
    assert "It is tiny." in sentence


def test_a_cell_whose_output_is_ignored_must_still_run(failures):
    *passed, claim = failures["ignored"]
    assert passed == [None] * 4 and "no longer support this sentence" in claim


def test_an_unexecuted_notebook_fails(failures):
    assert "stored unexecuted" in failures["unexecuted"][0]


@pytest.mark.slow
def test_a_chapter_alone_under_plain_nbval_and_papermill(tmp_path):
    def run(tool, *arguments):
        """In a new folder and home, with a cold cache, and none of this process's settings."""
        folder, home, cache = (tmp_path / tool / name for name in ("folder", "home", "cache"))
        for each in (folder, home, cache):
            each.mkdir(parents=True)
        shutil.copy(ROOT / "notebooks" / "m-bound.ipynb", folder)
        paths = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        environment = paths | {"HOME": str(home), "SSA_CACHE": str(cache)}
        command = [sys.executable, "-m", tool, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        assert list(cache.iterdir()), "the chapter must compile a model"
        return folder

    run("pytest", "--nbval", "m-bound.ipynb")
    folder = run("papermill", "m-bound.ipynb", "out.ipynb", "-p", "trials", "3")
    cells = nbformat.read(folder / "out.ipynb", 4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert "Too few runs to tell" in str(outputs)


def test_no_chapter_stores_a_warning():
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        outputs = [out for cell in nbformat.read(path, 4).cells for out in cell.get("outputs", [])]
        assert [out.text for out in outputs if out.get("name") == "stderr"] == [], path.name
