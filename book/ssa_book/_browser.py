"""Headless Chromium: for the PDF, and for the tests of the rendered pages."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Error, PdfMargins, sync_playwright

import ssa
from ssa_book._errors import BookError

# A link to a file would lead into the scratch folder.
_LINK_WITHIN = """[...document.links].filter(link => link.protocol == 'file:').forEach(link => {
    const place = link.href.includes('#') && '#' + link.href.split('#').pop();
    place ? link.setAttribute('href', place) : link.removeAttribute('href');
})"""
_FOOTER = f"""<div style="display: flex; justify-content: space-between; width: 100%;
    margin: 0 16mm; font: 8pt sans-serif; color: #555">
    <span>state-selection {ssa.__version__}</span><span class="pageNumber"></span></div>"""


@contextmanager
def chromium() -> Iterator[Browser]:
    """The browser that `SSA_CHROMIUM` names, or one on the PATH, or Playwright's own."""
    names = ("chromium", "chromium-browser", "google-chrome")
    named = os.path.expanduser(os.environ.get("SSA_CHROMIUM", ""))
    path = named or next(filter(None, map(shutil.which, names)), None)
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
        except Error as error:
            raise BookError(
                "Chromium did not start. Install it from your system's packages, or run "
                f"'playwright install chromium', or set SSA_CHROMIUM. {str(error).splitlines()[0]}"
            ) from error
        try:
            yield browser
        finally:
            browser.close()


def print_pdf(folder: Path, target: Path) -> None:
    """Print the page that Sphinx's `singlehtml` builder wrote into `folder`."""
    # The page is written beside its source, but its links count from the root.
    page_file = folder / "whole.html"
    shutil.copyfile(max(folder.rglob("*.html"), key=lambda path: path.stat().st_size), page_file)
    with chromium() as browser:
        page = browser.new_page(color_scheme="light")
        page.emulate_media(media="print")
        page.goto(page_file.as_uri(), timeout=120_000)
        page.evaluate("window.MathJax?.startup?.promise")
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        page.evaluate(_LINK_WITHIN)
        page.evaluate("document.fonts.ready")
        margin: PdfMargins = {"top": "16mm", "bottom": "16mm", "left": "16mm", "right": "16mm"}
        page.pdf(
            path=target,
            format="A4",
            margin=margin,
            print_background=True,
            scale=0.8,
            display_header_footer=True,
            header_template="<span></span>",
            footer_template=_FOOTER,
            outline=True,
            tagged=True,  # Chromium makes the bookmarks from the tags
        )
