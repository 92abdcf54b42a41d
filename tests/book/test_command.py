import math
import os
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import nbformat
import pytest
from helpers import python

from ssa_book import _book, _lab, _outputs, _sources
from ssa_book._cli import main


def test_a_build_stores_outputs_and_figures(executed):
    assert "product 42" in executed.page and "product 42" in executed.notebook.read_text()
    assert 'alt="A rising line"' in executed.page
    figures = executed.root / "_build" / "figures"
    assert (figures / "line.pdf").read_bytes().startswith(b"%PDF")
    assert (figures / "line.png").read_bytes().startswith(b"\x89PNG")


def test_a_rebuild_is_identical_until_a_constant_changes(book, executed):
    shutil.copytree(executed.root, book.root, dirs_exist_ok=True)
    book.notebook.chmod(0o600)
    assert book.build(render=False) == 0
    assert book.notebook.read_bytes() == executed.notebook.read_bytes()
    assert book.notebook.stat().st_mode & 0o777 == 0o600 or os.name == "nt"

    shutil.copytree(executed.root, book.root, dirs_exist_ok=True)
    (book.root / "notebooks" / "constants.py").write_text("FACTOR = 100\n")
    assert book.build() == 0
    assert "product 600" in book.page


def test_a_claim_binds_only_with_the_books_own_settings(book, executed, capsys):
    book.write(nbformat.read(executed.notebook, 4).cells[-1].source)
    before = book.notebook.read_bytes()
    assert book.build("-n", "tiny", "-p", "size", "10") == 0
    assert "Not borne out" in book.page and "not the book's own" in book.page
    assert book.notebook.read_bytes() == before

    book.edit("size = 6", "size = 10")
    before = book.notebook.read_bytes()
    assert book.build() == 1 and book.notebook.read_bytes() == before
    assert "no longer support this sentence: It is small." in capsys.readouterr().err


@pytest.mark.slow
def test_quick_settings_leave_the_notebook_alone(book, monkeypatch):
    settings, before = [], book.notebook.read_bytes()
    monkeypatch.setattr(
        _book, "render", lambda source, *_: settings.append((source / "_config.yml").read_text())
    )
    assert book.build("--quick") == 0
    assert "product 14" in book.result and "announcement" in settings[0]
    assert book.notebook.read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("size / 0", "size / 0)\nZeroDivisionError: division by zero"),
        ("size +", "tiny.ipynb failed in cell 4"),
    ],
)
def test_a_failure_is_named_and_changes_nothing(book, capsys, code, message):
    book.edit("size * FACTOR", code)
    before = book.notebook.read_bytes()
    assert book.build() == 1 and message in capsys.readouterr().err
    assert book.notebook.read_bytes() == before


@pytest.mark.slow
def test_a_warning_fails_the_build_but_keeps_the_execution(book, capsys):
    book.edit("# Tiny", "# Tiny\\n[lost](nowhere.md)")
    assert book.build() == 1 and "nowhere.md" in capsys.readouterr().err
    assert "product 42" in book.notebook.read_text()


@pytest.mark.slow
def test_an_interruption_is_named_and_changes_nothing(book):
    book.edit("size = 6", "import time; open('started', 'w').close(); time.sleep(600)")
    before = book.notebook.read_bytes()
    with subprocess.Popen([*book.command, "book"], cwd=book.root, stderr=subprocess.PIPE) as build:
        while build.poll() is None and not (book.root / "notebooks" / "started").exists():
            time.sleep(0.1)
        build.send_signal(signal.SIGTERM)
        assert b"interrupted in tiny.ipynb, cell 2" in build.communicate()[1]
    assert build.returncode == 130 and book.notebook.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-n", "huge"], "must be one of tiny; got 'huge'"),
        (["-p", "sise", "1"], "one of the parameters seed, size; got 'sise'"),
        (["--quick", "--no-execute"], "no effect"),
        (["--solutions", "none"], "no effect without --pdf"),
        (["-p", "size", "1,000"], "has a comma in '1,000'"),
        (["-p", "size", "-0,3"], "has a comma in '-0,3'"),
        *[
            (["-p", "size", text], f"-p size cannot be read from {text!r}")
            for text in (
                "10**4",
                "1/3",
                "1O0",
                "ten",
                "[1, 2",
                "[pi]",
                "{1: 2}",
                "{1, 2}",
                "2j",
                "",
            )
        ],
    ],
)
def test_bad_options(book, capsys, options, message):
    assert book.build(*options) == 1 and message in capsys.readouterr().err


def test_the_lab_names_its_chapters(tmp_path, capsys):
    assert main(["lab", str(tmp_path / "mine"), "-n", "example-9"]) == 1
    assert "example-1, example-2" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_lab_replaces_no_file(tmp_path, monkeypatch):
    def render(source, output, builder, strict):
        shutil.copytree(source, output / "_build" / "html" / "_sources")
        (tmp_path / "example-1.ipynb").write_text("saved meanwhile")

    monkeypatch.setattr(_book, "render", render)
    (tmp_path / "m-bound.ipynb").write_text("edited")
    assert main(["lab", str(tmp_path), "--no-open"]) == 0
    assert sorted(path.stem for path in tmp_path.iterdir()) == _lab.chapters()
    assert (tmp_path / "m-bound.ipynb").read_text() == "edited"
    assert (tmp_path / "example-1.ipynb").read_text() == "saved meanwhile"


@pytest.fixture
def jupyterlab(tmp_path, monkeypatch):
    """What JupyterLab is started with, and where. The home folder is `tmp_path`."""
    starts = []

    def start(argv):
        starts.append((argv, os.getcwd(), os.environ["JUPYTER_PREFER_ENV_PATH"]))

    for name in ("jupyterlab", "jupyterlab.labapp"):
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(main=start))
    for name in ("HOME", "USERPROFILE", "JUPYTER_PREFER_ENV_PATH"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_lab, "copy_chapters", lambda folder: folder.mkdir())
    return starts


def test_the_lab_gets_its_folder_and_its_options_as_typed(jupyterlab, tmp_path):
    options = ["--allow-root", "--ServerApp.root_dir=a b", "-1", "--", "-n"]
    assert main(["lab", "~/my chapters", "-n", "m-bound", "--", *options]) == 0
    assert jupyterlab == [(["m-bound.ipynb", *options], str(tmp_path / "my chapters"), "1")]


def test_an_option_for_the_lab_is_never_dropped(jupyterlab, capsys):
    with pytest.raises(SystemExit):
        main(["lab", "mine", "--allow-root"])
    assert "--allow-root; JupyterLab's own options go after --" in capsys.readouterr().err
    assert main(["lab", "mine", "--no-open", "--", "--allow-root"]) == 1
    assert "no effect with --no-open" in capsys.readouterr().err and not jupyterlab


@pytest.mark.slow
def test_a_readers_folder_keeps_its_own_files(book, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(_sources, "ORIGIN", book.root)
    folder = tmp_path_factory.mktemp("reader") / "my {book} [1]"
    own = {
        folder / "_build" / "html" / "thesis.html": b"three years",
        folder / "notebooks" / "mine.ipynb": book.notebook.read_bytes(),
    }
    for path, content in own.items():
        path.parent.mkdir(parents=True)
        path.write_bytes(content)
    (book.root / "book" / "notes.txt").touch()
    (book.root / "_config.yml").write_text(
        "only_build_toc_files: true\nexecute: {execute_notebooks: 'off'}"
    )
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder.parent))
    assert main(["book", f"~/{folder.name}"]) == 0
    assert {path: path.read_bytes() for path in own} == own
    for path in ("notebooks/tiny.ipynb", "_build/notebooks/mine.ipynb"):
        assert "product 42" in (folder / path).read_text()


def test_only_what_a_build_made_is_replaced(tmp_path):
    output = tmp_path / "_build"

    def build(**files):
        for name, text in files.items():
            (tmp_path / "fresh").mkdir(exist_ok=True)
            (tmp_path / "fresh" / name).write_text(text)
        _outputs.install(tmp_path / "fresh", output, "html")

    output.mkdir()
    build(same="1", stale="1", edited="1", dropped="1")
    for name in ("edited", "dropped", "own"):
        (output / "html" / name).write_text("mine")
    build(same="2", edited="2")
    found = {path.name: path.read_text() for path in (output / "html").iterdir()}
    assert found == {"same": "2", "edited": "2", "dropped": "mine", "own": "mine"}
    assert [(path.name, path.read_text()) for path in output.glob("kept-*/html/*")] == [
        ("edited", "mine")
    ]


@pytest.mark.parametrize(
    ("default", "text", "value"),
    [
        ("6", "-5e-1", -0.5),
        ("6", "-inf", -math.inf),
        ("6", "-Infinity", -math.inf),
        ("6", "10_000", 10_000),
        ("6", "None", None),
        ("6", "'a'", "a"),
        ("True", "false", False),
        ("[6]", "1,2", [1, 2]),
        ("[6]", "[[-inf, 0], (1, inf), 'inf']", [[-math.inf, 0], [1, math.inf], "inf"]),
        ("None", "data/log.csv", "data/log.csv"),
        ("'a'", "10**4", "10**4"),
        ("'a'", "-info", "-info"),
    ],
)
def test_values_as_people_type_them(book, monkeypatch, default, text, value):
    book.edit("size = 6", f"size = {default}")
    jobs = {}
    monkeypatch.setattr(_book, "build", lambda root, planned, **options: jobs.update(planned))
    assert book.build("-p", "size", text) == 0
    assert repr(jobs) == repr({book.notebook: {"size": value}})  # so the types are equal too


@pytest.mark.parametrize("options", [["-p", "other", "1"], ["--quick"]])
def test_a_value_that_a_later_cell_would_overwrite_is_refused(book, capsys, options):
    notebook = nbformat.read(book.notebook, 4)
    second = nbformat.v4.new_code_cell("other = 2\nsize = 3", metadata={"tags": ["parameters"]})
    notebook.cells.append(second)
    nbformat.write(notebook, book.notebook)
    assert book.build(*options) == 1
    assert "in a later `parameters` cell" in capsys.readouterr().err


def test_a_missing_extra_names_the_install_command():
    code = "import sys; sys.modules['matplotlib'] = None\ntry: import ssa.plots\n"
    assert 'pip install ".[plot]"' in python(code + "except ImportError as error: print(error)")
