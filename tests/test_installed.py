"""The project as a reader gets it: installed in a new environment, away from the checkout."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
import zipfile
from contextlib import suppress
from pathlib import Path

import pytest
from bs4 import BeautifulSoup
from helpers import ROOT

from ssa_book._cli import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("installed")]


ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
ENVIRONMENT["PIP_CONSTRAINT"] = (ROOT / "constraints.txt").as_uri()
ENVIRONMENT["PIP_COMPILE"] = "0"  # most of an installation's time, for modules that never load


def run(*command, check=True, **options):
    done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree, committed to a repository of its own."""
    folder = tmp_path_factory.mktemp("source") / "project"
    shutil.copytree(
        ROOT, folder, ignore=shutil.ignore_patterns(".*", "_build", "__pycache__", "my-chapters")
    )
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-b", "main"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository):
    run(sys.executable, "-m", "build", "--outdir", repository.parent, repository)
    return next(repository.parent.glob("*.whl"))


def test_the_wheel_holds_the_types_and_the_book(wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    notebooks = {
        f"ssa_book/_origin/notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")
    }
    assert {"ssa/py.typed", "ssa_book/_origin/_toc.yml", *notebooks} <= names


def tutorial():
    """The code that the tutorial shows, with few runs."""
    cells = json.loads((ROOT / "notebooks" / "tutorial.ipynb").read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    shown = ["".join(cell["source"]) for cell in code if not cell["metadata"].get("tags")]
    return "\n".join(["seed, runs, risk = 0, 3, 0.7", *shown, "print('engine:', selector.engine)"])


def site(folder, address=""):
    """The box of Example 3, in a book of that one chapter."""
    folder.mkdir()
    (folder / "_toc.yml").write_text("format: jb-book\nroot: notebooks/example-3\n")
    config = (ROOT / "_config.yml").read_text()
    (folder / "_config.yml").write_text(re.sub(r"(?m)^  url: .*", f"  url: '{address}'", config))
    assert main(["book", str(folder), "--no-execute"]) == 0
    page = folder / "_build" / "html" / "notebooks" / "example-3.html"
    return page.parent, BeautifulSoup(page.read_bytes(), "html.parser").select_one(".run-chapter")


def contents(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "RECORD" not in name}


def ask_the_lab(command, folder, path):
    """Start JupyterLab on a free local port, and return its answer for `path`."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    (settings := folder / "jupyter").mkdir()
    server = {"ip": "127.0.0.1", "port": port, "port_retries": 0, "allow_root": True}
    config = {"ServerApp": server, "LabApp": {"open_browser": False}}
    (settings / "jupyter_server_config.json").write_text(json.dumps(config))
    own = {f"JUPYTER_{kind}_DIR": str(settings) for kind in ("CONFIG", "DATA", "RUNTIME")}
    environment = {**ENVIRONMENT, **own, "JUPYTER_TOKEN": "test"}
    local = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(shlex.split(command), cwd=folder, env=environment) as lab:
        try:
            for _ in range(600):
                assert lab.poll() is None
                with suppress(ConnectionError, urllib.error.URLError):
                    return json.load(local.open(f"http://127.0.0.1:{port}/{path}?token=test"))
                time.sleep(1)
            pytest.fail("JupyterLab did not answer")
        finally:
            lab.send_signal(signal.SIGTERM)


def test_a_reader_who_has_only_the_site(wheel, tmp_path):
    pages, box = site(tmp_path / "site")
    [link] = box.select("a")  # and so no dead button
    download = Path(shutil.copy(pages / link["href"], tmp_path))
    assert download.name == wheel.name and contents(download) == contents(wheel)

    *install, start = box.pre.get_text().splitlines()
    for command in install:
        run("sh", "-c", command, cwd=tmp_path)
    chapters, tools = tmp_path / "my-chapters", tmp_path / "ssa-env" / "bin"
    chapters.mkdir()
    (chapters / "m-bound.ipynb").write_text("my edits")
    listing = ask_the_lab(start, tmp_path, "api/contents")["content"]
    assert {each["name"] for each in listing} == {p.name for p in ROOT.glob("notebooks/*.ipynb")}
    assert (chapters / "m-bound.ipynb").read_text() == "my edits"
    cells = json.loads((chapters / "propositions.ipynb").read_bytes())["cells"]
    prose = "".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    assert "**Proposition 1" in prose and "{prf:" not in prose
    run(tools / "papermill", "example-3.ipynb", "done.ipynb", "-p", "runs", "3", cwd=chapters)

    edited = tmp_path / "mine" / "book" / "notation.md"
    edited.parent.mkdir(parents=True)
    edited.write_text("# My own notation\n")
    listed = "format: jb-book\nroot: book/notation\nchapters: [{file: notebooks/example-3}]"
    (tmp_path / "mine" / "_toc.yml").write_text(listed)
    run(tools / "ssa", "book", "mine", "--quick", "-n", "example-3", cwd=tmp_path)
    output = tmp_path / "mine" / "_build"
    assert edited.read_text() == "# My own notation\n"
    assert "My own notation" in (output / "html" / "book" / "notation.html").read_text("utf-8")
    for kind in ("png", "pdf", "svg", "csv"):
        assert (output / "figures" / f"figure-10.{kind}").stat().st_size > 1000
    assert contents(output / "html" / "_downloads" / wheel.name) == contents(wheel)


def test_a_reader_who_has_the_repository(repository, tmp_path):
    # Older versions of pip want a host in a git URL.
    address, local = "https://github.com/owner/name", f"file://localhost{repository}"
    run(sys.executable, "-m", "venv", tmp_path / "env")
    python, ssa = (tmp_path / "env" / "bin" / name for name in ("python", "ssa"))

    run(python, "-m", "pip", "install", f"state-selection @ git+{local}")
    assert "engine: compiled" in run(python, "-c", tutorial(), cwd=tmp_path).stdout
    for command in ("book", "lab"):
        refused = run(ssa, command, "mine", cwd=tmp_path, check=False)
        assert refused.returncode == 1 and f'pip install ".[{command}]"' in refused.stderr

    # Colab has a kernel, and the box gives the line that installs the rest.
    line = site(tmp_path / "site", address)[1].select("pre")[-1].get_text()
    words = shlex.split(line.removeprefix("%").replace(address, local))
    run(python, "-m", *words, "ipython")
    run(python, "-c", "import cvxpy, ssa.plots, ssa_book.chapter", cwd=tmp_path)
