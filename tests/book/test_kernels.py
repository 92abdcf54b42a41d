"""Kernels that start side by side must not compete for a port or for the user's history."""

import shutil
from contextlib import suppress

import nbformat
import psutil
import pytest

pytestmark = pytest.mark.slow


def test_a_build_shares_nothing(executed):
    assert "ipc :memory:" in executed.page  # test_validation.py holds nbval to the same output


def test_a_temporary_folder_too_deep_for_a_socket(book, tmp_path_factory, monkeypatch):
    deep = tmp_path_factory.mktemp("deep") / ("d" * 110)
    deep.mkdir()
    monkeypatch.setenv("TMPDIR", str(deep))
    monkeypatch.setattr("tempfile.tempdir", None)
    assert book.build(render=False) == 0
    assert "tcp :memory:" in book.result


def test_a_kernel_that_cannot_start_says_why(book, capfd):
    # Python finds this, in the kernel's working folder, before the real one.
    (book.notebook.parent / "ipykernel_launcher.py").write_text("raise OSError('out of luck')")
    assert book.build() == 1 and "tiny.ipynb failed" in (log := capfd.readouterr().err)
    assert "OSError: out of luck" in log and "Kernel died" in log


@pytest.mark.parametrize("options", [[], ["--quick"]])
def test_a_kernel_that_dies_is_traced_to_its_cell(book, capsys, options):
    book.edit("print('product', size * FACTOR)", "import os; os._exit(1)")
    assert book.build(*options) == 1
    assert "tiny.ipynb failed in cell 4" in (log := capsys.readouterr().err)
    assert log.endswith("os._exit(1)\nKernel died\n")


def test_a_failure_ends_the_other_notebooks_and_starts_no_more(book, capfd, monkeypatch):
    monkeypatch.setattr("joblib.externals.loky.cpu_count", lambda: 2)
    book.write("import os, time; open('pid', 'w').write(str(os.getpid())); time.sleep(600)")
    for name in "bcdefghij":
        shutil.copy(book.notebook, book.notebook.with_stem(name))
    book.write("import os, time\nwhile not os.path.exists('pid'): time.sleep(0.1)\n1 / 0")
    shutil.copy(book.notebook, book.notebook.with_stem("a"))
    assert book.build() == 1
    printed, log = capfd.readouterr()
    assert printed == "executing a.ipynb\nexecuting b.ipynb\n"
    assert log.startswith("ssa book: a.ipynb failed in cell 3")
    with suppress(psutil.NoSuchProcess):
        kernel = psutil.Process(int(book.notebook.with_name("pid").read_text()))
        assert kernel.status() == psutil.STATUS_ZOMBIE


def test_the_count_includes_a_cell_that_papermill_added_earlier(book, capsys):
    book.edit("size * FACTOR", "size / 0")
    notebook = nbformat.read(book.notebook, 4)
    tags = {"tags": ["injected-parameters"]}
    notebook.cells.insert(2, nbformat.v4.new_code_cell("size = 3", metadata=tags))
    nbformat.write(notebook, book.notebook)
    assert book.build("--quick") == 1 and "tiny.ipynb failed in cell 5" in capsys.readouterr().err
