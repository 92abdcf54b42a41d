"""The files of each figure, made to match the picture on its page.

A notebook stores only the PNG. The other files come from an execution, and are used only if that
execution drew the very same PNG.
"""

import base64
import hashlib
import io
import json
import re
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import pypdf
from nbformat import NotebookNode
from PIL import Image, PngImagePlugin

import ssa
from ssa_book import _notebooks


def collect(
    notebooks: Sequence[Path], changed: dict[str, Any], drawn: Sequence[Path], target: Path
) -> dict[str, dict[str, list[str]]]:
    """Write every figure of `notebooks` into `target`, looking in `drawn` for its other files.

    `changed` holds, by notebook, the parameters that differ from the book's. Returns the files,
    by notebook and by the hash of the picture.
    """
    target.mkdir(parents=True, exist_ok=True)
    index: dict[str, dict[str, list[str]]] = {}
    for path in notebooks:
        notebook = _notebooks.read(path)
        parameters = _notebooks.values(notebook)
        for name, png in dict(_pictures(notebook)).items():
            record = {
                "figure": name,
                "notebook": path.name,
                "seed": parameters.get("seed"),
                "parameters": parameters,
                "changed": sorted(changed.get(path.name, ())),
                "version": ssa.__version__,
            }
            # A reader's copy of a chapter draws figures of the same names.
            folder = target / path.stem if (target / f"{name}.png").exists() else target
            files = _write(folder, name, png, json.dumps(record), drawn)
            listed = [file.relative_to(target).as_posix() for file in files]
            index.setdefault(path.stem, {})[hashlib.sha256(png).hexdigest()] = listed
    return index


def note(changed: dict[str, Any]) -> str:
    """What a picture says if it was drawn with `changed` parameters."""
    settings = (textwrap.shorten(f"{k} = {v!r}", 60, placeholder=" …") for k, v in changed.items())
    return f"Not the book's settings: {', '.join(settings)}" if changed else ""


def remember(fresh: Path, store: Path) -> None:
    """Keep what an execution drew, for later builds that do not execute that notebook."""
    store.mkdir(exist_ok=True)
    for png in fresh.glob("*.png"):
        # The PNG vouches for the others, so it goes first and comes back last.
        (store / png.name).unlink(missing_ok=True)
        for suffix in (".pdf", ".svg", ".csv", ".png"):
            shutil.copyfile(png.with_suffix(suffix), (store / png.name).with_suffix(suffix))


def _pictures(notebook: NotebookNode) -> Iterator[tuple[str, bytes]]:
    for data in (out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])):
        named = re.fullmatch(r"<figure ([^/\\]+)>", data.get("text/plain", ""))
        if named and "image/png" in data:
            yield named[1], base64.b64decode(data["image/png"])


def _write(folder: Path, name: str, png: bytes, record: str, drawn: Sequence[Path]) -> list[Path]:
    folder.mkdir(exist_ok=True)
    files = {kind: folder / f"{name}.{kind}" for kind in ("png", "pdf", "svg", "csv", "json")}
    files["json"].write_text(record + "\n", encoding="utf-8")
    picture, note = Image.open(io.BytesIO(png)), PngImagePlugin.PngInfo()
    note.add_text("Description", record)
    picture.save(files["png"], pnginfo=note, dpi=picture.info.get("dpi"))
    for twin in (each / f"{name}.png" for each in drawn):
        if twin.exists() and twin.with_suffix(".csv").exists() and twin.read_bytes() == png:
            shutil.copyfile(twin.with_suffix(".csv"), files["csv"])
            head, end, rest = twin.with_suffix(".svg").read_bytes().partition(b"</metadata>")
            files["svg"].write_bytes(head + end + f"<desc>{escape(record)}</desc>".encode() + rest)
            pdf = pypdf.PdfWriter(clone_from=twin.with_suffix(".pdf"))
            pdf.add_metadata({"/Subject": record})
            pdf.write(files["pdf"])
            break
    return [file for file in files.values() if file.exists()]
