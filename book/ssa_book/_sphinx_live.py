"""Put each live figure in the place of its still picture, and its scripts into that page."""

import base64
import re

from nbformat import NotebookNode
from sphinx.application import Sphinx
from sphinx.util.fileutil import copy_asset

from ssa_book.live._page import DRIVER, STATIC, LiveFigure, block


def bring_to_life(notebook: NotebookNode) -> None:
    """Turn what `live.figures.show` stored into HTML, which other pages can glue too."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if parts := output.get("metadata", {}).get("ssa-live"):
            still = base64.b64decode(output.data["image/png"])
            figure = LiveFigure(**parts, still=still, alt=output.metadata["image/png"]["alt"])
            output.data = {"text/html": block(figure)}
            output.metadata = {"scrapbook": {"name": f"live-{figure.kind}", "mime_prefix": ""}}


def copy_assets(app: Sphinx) -> None:
    copy_asset(STATIC, app.outdir / "_static" / "live")


def add_assets(app: Sphinx, body: str) -> None:
    kinds = re.findall(r'<div class="live" data-kind="(\w+)"', body)
    if kinds:
        app.add_css_file("live/live.css")
    if kinds and app.builder.name != "singlehtml":  # which is only ever printed
        for name in (*DRIVER, *(f"{kind}.js" for kind in sorted(set(kinds)))):
            app.add_js_file(f"live/{name}")
