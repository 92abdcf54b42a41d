"""Put each live figure in the place of its still picture, and its scripts into that page."""

import base64
import json
import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.fileutil import copy_asset

from ssa_book.live._page import DRIVER, STATIC, LiveFigure, block


def _bring_to_life(app: Sphinx, page: str, source: list[str]) -> None:
    """Only Sphinx sees this change, so a downloaded notebook keeps the picture."""
    if not str(app.env.doc2path(page)).endswith(".ipynb") or '"ssa-live"' not in source[0]:
        return
    notebook = json.loads(source[0])
    for output in (output for cell in notebook["cells"] for output in cell.get("outputs", [])):
        if parts := output.get("metadata", {}).get("ssa-live"):
            still = base64.b64decode("".join(output["data"]["image/png"]))
            figure = LiveFigure(**parts, still=still, alt=output["metadata"]["image/png"]["alt"])
            output["data"] = {"text/html": block(figure)}
            output["metadata"] = {"scrapbook": {"name": f"live-{figure.kind}", "mime_prefix": ""}}
    source[0] = json.dumps(notebook)


def _copy_files(app: Sphinx) -> None:
    copy_asset(str(STATIC), str(Path(app.outdir, "_static", "live")))


def _add_files(
    app: Sphinx, page: str, template: str, context: dict[str, Any], tree: object
) -> None:
    kinds = re.findall(r'<div class="live" data-kind="(\w+)"', context.get("body", ""))
    if kinds:
        app.add_css_file("live/live.css")
    if kinds and app.builder.name != "singlehtml":  # which is only ever printed
        for name in (*DRIVER, *(f"{kind}.js" for kind in sorted(set(kinds)))):
            app.add_js_file(f"live/{name}")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _bring_to_life, priority=900)
    app.connect("builder-inited", _copy_files)
    app.connect("html-page-context", _add_files)
    return {"parallel_read_safe": True}
