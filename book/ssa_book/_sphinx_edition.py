"""What belongs to one build of the book: its version, and the files of its figures."""

import shutil
from pathlib import PurePosixPath
from urllib.parse import quote

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config

import ssa
from ssa_book import _edition

_LINKS = {".png": "PNG", ".pdf": "PDF", ".svg": "SVG", ".csv": "data", ".json": "settings"}


def name_the_version(config: Config) -> None:
    options = config.html_theme_options
    if "extra_footer" in options:  # an option of the book's theme
        options["extra_footer"] += f"<p>Built with state-selection {ssa.__version__}.</p>"


def offer_figure_files(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Copy each figure's files into the site, and link to them under its caption."""
    figures = _edition.read(app.srcdir).figures.get(page.removeprefix("notebooks/"), {})
    for image in list(tree.findall(nodes.image)):
        # MyST-NB names a picture by its hash.
        if files := figures.get(PurePosixPath(image["uri"]).stem):
            links = nodes.paragraph("", "Download:", classes=["figure-files", "page-only"])
            for file in files:
                target = app.outdir / _edition.FIGURES / file
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(app.srcdir / _edition.FIGURES / file, target)
                address = f"../{_edition.FIGURES}/{quote(file)}"
                links += nodes.Text(" " if file == files[0] else " · ")
                label = _LINKS[PurePosixPath(file).suffix]
                # Off the disk a browser ignores `download`, and the new tab then keeps the chapter.
                link = f'<a href="{address}" download target="_blank">{label}</a>'
                links += nodes.raw("", link, format="html")
            # `chapter.show` puts the caption straight after the picture.
            caption = image.next_node(nodes.paragraph, descend=False, siblings=True, ascend=True)
            caption.parent.insert(caption.parent.index(caption) + 1, links)
