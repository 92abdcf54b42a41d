"""The real book, rendered from its stored outputs and opened in Chromium with no network."""

import functools
import re
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pypdf
import pytest
import yaml
from helpers import ROOT

import ssa
from ssa.publishing._browser import chromium
from ssa.publishing._cli import main

pytestmark = pytest.mark.xdist_group("pages")
TOC = yaml.safe_load((ROOT / "_toc.yml").read_text())
PAGES = [TOC["root"], *(each["file"] for part in TOC["parts"] for each in part["chapters"])]
DESKTOP, PHONE = 1280, 375


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    assert main(["book", str(folder), "--no-execute", "--pdf"]) == 0
    return folder / "_build"


@pytest.fixture(scope="module")
def visit(built):
    handler = functools.partial(QuietHandler, directory=built / "html")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, chromium() as browser:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}/"

        def visit(name, width):
            for context in browser.contexts:
                context.close()
            page, faults = browser.new_page(viewport={"width": width, "height": 800}), []
            page.set_default_timeout(120_000)
            page.route(lambda url: not url.startswith(home), lambda route: route.abort())
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("requestfailed", lambda request: faults.append(request.url))
            page.on("console", lambda note: note.type == "error" and faults.append(note.text))
            page.goto(f"{home}{name}.html")
            page.evaluate("window.MathJax?.startup?.promise")
            return page, faults

        yield visit
        server.shutdown()


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
@pytest.mark.parametrize("name", PAGES)
def test_a_page(visit, built, name, width):
    page, faults = visit(name, width)
    assert page.locator("article .math:not(:has(mjx-container)), mjx-merror").count() == 0
    images = "[...document.querySelectorAll('article img')]"
    assert page.evaluate(
        f"{images}.every(image => image.naturalWidth && !image.alt.endsWith('png'))"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    if width == DESKTOP:
        shown = page.locator(".cell_input pre:visible")
        assert shown.evaluate_all("all => all.every(pre => pre.scrollWidth <= pre.clientWidth)")
    for link in map(urlsplit, page.evaluate("[...document.links].map(link => link.href)")):
        if link.hostname == "127.0.0.1":
            target = (built / "html" / unquote(link.path)[1:]).read_text(encoding="utf-8")
            assert not link.fragment or f'id="{unquote(link.fragment)}"' in target, link
    page.evaluate("document.querySelectorAll('pre, code, dt.sig').forEach(code => code.remove())")
    prose = page.locator("article").inner_text()
    assert not re.findall(r"\$|\?\?\?|\*\*|Not borne out|\{prf|\bnan\b", prose)
    assert not faults


def test_search(visit):
    page, faults = visit("search", DESKTOP)
    box = page.locator("main input[name=q]").first
    box.fill("Cantelli")
    box.press("Enter")
    page.locator("#search-results a[href*='linear-qp']").first.wait_for()
    assert not faults


def test_the_phone_menu(visit):
    page, _ = visit(TOC["root"], PHONE)
    page.locator(".primary-toggle:visible").first.click()
    page.locator(".bd-sidebar-primary a[href*='m-bound']:visible").click()
    page.wait_for_url("**/m-bound.html")
    assert "How many samples" in page.title()


def test_the_slider(visit):
    page, _ = visit("notebooks/formulation", PHONE)
    first = page.locator("#run-slider svg").inner_html()
    page.locator("#run-slider input").fill("5")
    assert page.locator("#run-slider output").inner_text().startswith("Step 5:")
    assert "<circle" in first and page.locator("#run-slider svg").inner_html() != first


def test_each_chapter_downloads(built):
    for name in (name for name in PAGES if name.startswith("notebooks")):
        assert f"_sources/{name}.ipynb" in (built / "html" / f"{name}.html").read_text("utf-8")
        download = built / "html" / "_sources" / f"{name}.ipynb"
        assert download.read_bytes() == (ROOT / f"{name}.ipynb").read_bytes()


def test_the_pdf_holds_all_ten_figures(built):
    text = " ".join(page.extract_text() for page in pypdf.PdfReader(built / "book.pdf").pages)
    found = re.findall(r"Figure\s*(\d+)\s*of\s*the\s*paper", text)
    assert found == [str(number) for number in range(1, 11)]
    assert "\\epsilon" not in text.split("Notation")[-1]


def test_the_reference_lists_every_public_name(built):
    page = (built / "html" / "book" / "api.html").read_text("utf-8")
    assert [name for name in ssa.__all__ if f'ssa.{name}"' not in page] == []
