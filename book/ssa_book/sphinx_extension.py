"""The book's Sphinx extension: which of the `_sphinx_*` modules acts at each step of a build."""

from typing import Any

import nbformat
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config

from ssa_book import _sphinx_downloads as downloads
from ssa_book import _sphinx_edition as edition
from ssa_book import _sphinx_live as live
from ssa_book import _sphinx_print as printing
from ssa_book import _sphinx_run as run
from ssa_book import _sphinx_search as search
from ssa_book import _sphinx_solutions as solutions
from ssa_book import _sphinx_subset as subset


def _configure(app: Sphinx, config: Config) -> None:
    run.address_the_site(app, config)
    edition.name_the_version(config)
    printing.prefer_stills(config)
    subset.keep_the_bibliography(config)


def _edit_notebook(app: Sphinx, page: str, source: list[str]) -> None:
    """Only Sphinx sees these changes: the file stays as it is."""
    if str(app.env.doc2path(page)).endswith(".ipynb"):
        notebook = nbformat.reads(source[0], as_version=4)
        downloads.mark_texts(notebook)  # before a solution's text is wrapped
        solutions.keep_tags(notebook)
        live.bring_to_life(notebook)
        source[0] = nbformat.writes(notebook)


def _edit_page(app: Sphinx, tree: nodes.document, page: str) -> None:
    search.index(app, tree, page)
    if app.builder.name == "singlehtml":
        printing.prepare(app, tree, page)
    elif app.builder.name == "html":
        solutions.fold(tree)
        run.add_box(app, tree, page)
        edition.offer_figure_files(app, tree, page)


def _choose_assets(
    app: Sphinx, page: str, template: str, context: dict[str, Any], tree: object
) -> None:
    live.add_assets(app, context.get("body", ""))
    # Thebe's scripts throw without a live kernel, and so do inline scripts that come twice.
    for kind in ("script_files", "css_files"):
        once = {f"{it.filename} {it.attributes.get('body', '')}": it for it in context[kind]}
        context[kind][:] = [asset for text, asset in once.items() if "thebe" not in text.lower()]


def _finish(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        downloads.write(app)
        run.add_wheel(app)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", _configure, priority=950)  # once the contents have been read
    app.connect("builder-inited", live.copy_assets)
    app.connect("source-read", _edit_notebook)
    app.connect("doctree-read", solutions.gather, priority=100)
    app.connect("env-get-updated", subset.keep_the_papers_numbers, priority=900)
    app.add_post_transform(subset.PlainReferences)
    app.connect("doctree-resolved", _edit_page)
    app.connect("html-page-context", _choose_assets, priority=900)
    app.connect("build-finished", _finish)
    return {"parallel_read_safe": True}
