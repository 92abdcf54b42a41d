"""From the page to a running notebook: the box on each chapter, and the wheel that it installs."""

import re
import shlex
from pathlib import Path
from urllib.parse import quote

import yaml
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.errors import ConfigError

from ssa._engine.for_book import PYTHONS
from ssa_book import _edition, _sources, _wheel

_ADDRESS = re.compile(r"https://([\w.-]+)/([\w./-]+?)(?:\.git)?/?")


def _repository(app: Sphinx) -> tuple[str, str, str] | None:
    """Its host, path and branch. Read from the file, as Jupyter Book's default is its own."""
    path = app.srcdir / "_config.yml"
    config = yaml.safe_load(path.read_text(encoding="utf-8")) if path.exists() else {}
    repository = config.get("repository") or {}
    if not (url := repository.get("url")):
        return None
    branch = str(repository.get("branch") or "main")
    if not (address := _ADDRESS.fullmatch(url)) or not re.fullmatch(r"[\w./-]+", branch):
        raise ConfigError(
            "repository in _config.yml needs a url such as https://github.com/OWNER/NAME and a "
            f"plain branch name; got {url!r} and {branch!r}"
        )
    return address[1], address[2], branch


def _paragraph(*parts: str | nodes.Node) -> nodes.paragraph:
    return nodes.paragraph("", "", *(nodes.Text(p) if isinstance(p, str) else p for p in parts))


def _commands(text: str) -> nodes.literal_block:
    return nodes.literal_block(text, text, language="text")


def _button(name: str, address: str) -> nodes.reference:
    classes = ["launch", "sd-btn", "sd-btn-outline-primary"]
    return nodes.reference("", f"Open in {name}", refuri=address, classes=classes)


def _online(chapter: str, host: str, path: str, branch: str) -> list[nodes.Element]:
    url, file = f"https://{host}/{path}", quote(f"{chapter}.ipynb")
    source = f"gh/{path}" if host == "github.com" else f"git/{quote(url, safe='')}"
    # .binder/postBuild makes this folder.
    opened = quote(f"lab/tree/my-chapters/{file}")
    binder = f"https://mybinder.org/v2/{source}/{quote(branch, safe='')}?urlpath={opened}"
    parts: list[nodes.Element] = [
        _paragraph(_button("Binder", binder), " needs no installation, and takes a while to start.")
    ]
    if host == "github.com":  # Colab opens no other host
        colab = f"https://colab.research.google.com/github/{path}/blob/{branch}/notebooks/{file}"
        parts += [
            _paragraph(_button("Colab", colab), " and there first run this line, in a new cell:"),
            _commands(f'%pip install "state-selection[plot,cvxpy] @ git+{url}@{branch}"'),
        ]
    return parts


def _is_chapter(app: Sphinx, page: str) -> bool:
    """Whether the wheel holds it. It holds no notebook of a reader's own."""
    path = app.srcdir / f"{page}.ipynb"
    return page.startswith("notebooks/") and path.exists() and _sources.came_with_the_book(path)


def add_box(app: Sphinx, tree: nodes.document, page: str) -> None:
    chapter, section = page.removeprefix("notebooks/"), tree.next_node(nodes.section)
    if section is None or not _is_chapter(app, page):
        return
    wheel = nodes.reference("", "Download the package", refuri=f"../_downloads/{_wheel.NAME}")
    commands = [
        "python3 -m venv ssa-env",
        f'ssa-env/bin/pip install "./{_wheel.NAME}[lab]"',
        f"ssa-env/bin/ssa lab my-chapters -n {shlex.quote(chapter)}",
    ]
    box = nodes.admonition("", classes=["tip", "dropdown", "run-chapter", "page-only"])
    box += nodes.title("", "Run this chapter")
    box += _paragraph(
        wheel,
        ", and run these lines in the folder that holds it. They open your own copy of the chapter "
        f"in JupyterLab. You need Python {PYTHONS[0]} to {PYTHONS[-1]}.",
    )
    box += _commands("\n".join(commands))
    if repository := _repository(app):
        box += _online(chapter, *repository)
    section.insert(1, box)


def add_wheel(app: Sphinx) -> None:
    edition = _edition.read(app.srcdir)
    pages = [page for page in app.env.found_docs if _is_chapter(app, page)]
    if edition.wheel and pages:
        # From the author's folder, since the staged notebooks may hold other parameters.
        chapters = [Path(edition.root, f"{page}.ipynb") for page in pages]
        _wheel.build(app.outdir / "_downloads", chapters)


def address_the_site(app: Sphinx, config: Config) -> None:
    """Where the workflow publishes it, unless `baseurl` says otherwise."""
    repository = _repository(app)
    if repository and repository[0] == "github.com" and not config.html_baseurl:
        owner, _, name = repository[1].partition("/")
        host = f"{owner.lower()}.github.io"
        config.html_baseurl = f"https://{host}/" + ("" if name.lower() == host else f"{name}/")
