"""The real book, as a reader meets it in the browser."""

import functools
import json
import re
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import nbformat
import numpy as np
import pypdf
import pytest
from browsing import CHAPTERS, DESKTOP, PAGES, PHONE, TOC
from bs4 import BeautifulSoup
from cell_rules import code_cells, tags
from helpers import ROOT
from markdown_it import MarkdownIt

import ssa
from ssa_book.slider import slider

pytestmark = pytest.mark.xdist_group("pages")

UNFOLD = """() => {
  document.querySelectorAll("article details").forEach((fold) => (fold.open = true));
  document.querySelectorAll("article .toggle-hidden").forEach((fold) => {
    fold.classList.remove("toggle-hidden");
  });
}"""
# Each table or formula that is cut off with no hint or no way to scroll, or has a needless hint.
CUT_OFF = """async () => {
  for (let frame = 0; frame < 3; frame++) await new Promise(requestAnimationFrame);
  const isWrong = (item) => {
    let box = item.parentElement;
    const overflow = () => getComputedStyle(box).overflowX;
    while (box.tagName !== "ARTICLE" && overflow() === "visible") box = box.parentElement;
    const cut = item.getBoundingClientRect().width > box.clientWidth + 2;
    const hint = (box.closest("div.math") ?? box).nextElementSibling?.matches(".scroll-hint");
    return cut ? !hint || overflow() !== "auto" : hint;
  };
  const items = [...document.querySelectorAll("article :is(table, mjx-math)")];
  return items.filter(isWrong).map((item) => item.parentElement.textContent.slice(0, 60));
}"""


def source(name):
    return nbformat.read(ROOT / f"{name}.ipynb", 4)


def open_cells(name):
    notebook = source(name)
    return [notebook.cells[cell.number] for cell in code_cells(notebook) if cell.kind == "open"]


@functools.cache
def anchors(path):
    return set(re.findall(r'\bid="([^"]*)"', path.read_text(encoding="utf-8")))


@pytest.mark.parametrize("name", PAGES)
def test_a_page(visit, built, name):
    page, faults = visit(name, DESKTOP)
    code = page.locator(".cell_input pre:visible")
    if name in CHAPTERS:
        shown = [text.strip() for text in code.all_text_contents()]
        assert shown == [cell.source.strip() for cell in open_cells(name)]
        assert "pip install" in page.locator(".run-chapter").text_content()
        answers = [cell for cell in source(name).cells if "answer" in tags(cell)]
        first = ".solution > details > summary + :is(.tag_answer, .answer-text)"
        assert page.locator(first).count() == page.locator(".solution").count() == len(answers)
    page.evaluate(UNFOLD)
    assert code.evaluate_all("all => all.every(pre => pre.scrollWidth <= pre.clientWidth)")
    assert page.locator("article .math:not(:has(mjx-container)), mjx-merror").count() == 0
    images = "[...document.querySelectorAll('article img')]"
    assert page.evaluate(
        f"{images}.every(image => image.naturalWidth && !image.alt.endsWith('png'))"
    )
    for link in map(urlsplit, page.evaluate("[...document.links].map(link => link.href)")):
        if link.hostname == "127.0.0.1":
            target = built / "html" / unquote(link.path)[1:]
            assert target.is_file(), link
            assert not link.fragment or unquote(link.fragment) in anchors(target), link
    for width in (DESKTOP, PHONE):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(CUT_OFF) == []
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.evaluate("document.querySelectorAll('pre, code, dt.sig').forEach(code => code.remove())")
    prose = page.locator("article").inner_text()
    marks = r"\$|\?\?\?|\*\*|Not borne out|Too few runs to tell|\{prf|\bnan\b"
    assert not re.findall(rf".{{0,40}}(?:{marks}).{{0,40}}", prose)
    assert not faults


def test_the_report_on_a_phone(visit):
    page, _ = visit("notebooks/replication", PHONE)
    assert page.evaluate(CUT_OFF) == []
    cells = page.locator("article table:has(th:has-text('Verdict')) td")
    ends = cells.evaluate_all("all => all.map(cell => cell.getBoundingClientRect().right)")
    assert len(ends) > 20 and max(ends) <= PHONE

    page.locator(".secondary-toggle:visible").first.click()
    page.locator("dialog .toc-h3 a[href='#example-2']").click()
    page.wait_for_function("!document.querySelector('dialog[open]')")
    page.wait_for_function("Math.abs(window['example-2'].getBoundingClientRect().top) < 150")


@pytest.mark.parametrize("example", ["example-1", "example-2", "example-3"])
def test_an_example_links_to_its_verdict(built, example):
    page = (built / "html" / "notebooks" / f"{example}.html").read_text("utf-8")
    assert f'href="replication.html#{example}"' in page


def test_a_tap_enlarges_a_figure_on_a_phone(visit):
    page, _ = visit("notebooks/example-2", PHONE)
    picture = page.locator(".picture:visible").first
    image, small = picture.locator("img"), picture.locator("img").bounding_box()["width"]
    assert page.locator(".picture + .scroll-hint:visible").first.inner_text() == "Tap to enlarge"
    picture.click()
    assert image.bounding_box()["width"] > 2 * small
    assert picture.evaluate("box => (box.scrollLeft = 200, box.scrollLeft)") == 200
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    picture.press("Enter")
    assert image.bounding_box()["width"] == small


def test_a_long_equation_says_that_it_scrolls(visit):
    page, _ = visit("notebooks/linear-qp", 260)  # so narrow that some equation cannot fit
    page.locator("div.math + .scroll-hint:visible").first.wait_for()
    page.evaluate("document.querySelectorAll('.scroll-hint').forEach(hint => hint.remove())")
    assert page.evaluate(CUT_OFF) != []


SOUGHT = [  # a query, the page of its first result, and words at that result's anchor
    ("Figure 4", "example-1", "Figure 4 of the paper"),
    ("Fig. 4", "example-1", "Figure 4 of the paper"),
    ("figure 1", "example-1", "Figure 1 of the paper"),
    ("fig 10", "example-3", "Figure 10 of the paper"),
    ("Figure 10", "example-3", "Figure 10 of the paper"),
    ("Theorem 1", "m-bound", "Theorem 1"),
    ("Thm. 1", "m-bound", "Theorem 1"),
    ("Proposition 4", "linear-qp", "Proposition 4"),
    ("Example 2", "example-2", "Example 2"),
    ("calibrate risk", "api", "risk (float"),
    ("Example 3 verdict", "replication", "Example 3"),
    ("plan_noise", "api", "plan_noise (Gaussian"),
    ("on_infeasible", "api", 'on_infeasible ({"raise"'),
]


@functools.cache
def parsed(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


def test_a_numbered_item_or_an_argument_is_found_first(visit, built):
    page, _ = visit("search", DESKTOP)
    # The results in their order, without fetching each page to quote it.
    ranked = "(query) => Search._performSearch(...Search._parseQuery(query)).at(-1)"
    page.wait_for_function("Search.hasIndex()")
    for query, chapter, words in SOUGHT:
        name, _, anchor, *_ = page.evaluate(ranked, query)
        item = parsed(built / "html" / f"{name}.html").find(id=anchor[1:])
        assert name.endswith(chapter) and words in " ".join(item.text.split()), query
    search(page, "Thm. 1").first.click()
    page.wait_for_url("**/m-bound.html#*")
    assert "Theorem 1" in page.locator(":target").text_content()


def test_a_word_is_found_and_quoted_as_prose(visit):
    page, faults = visit("search", DESKTOP)
    search(page, "Cantelli").and_(page.locator("[href*='linear-qp']")).first.wait_for()
    page.wait_for_selector("text=Search finished")
    page.wait_for_function("!document.querySelector('.search li:not(:has(.context, span))')")
    quotes = page.locator("li:has(a[href^=notebooks]) .context").all_inner_texts()
    assert len(quotes) > 2 and not re.findall(r"\\[(a-z]|\$|=\"| = ssa\.", " ".join(quotes))
    assert not faults


def search(page, query):
    box = page.locator("main input[name=q]").first
    box.fill(query)
    box.press("Enter")
    return page.locator("#search-results li > a")


def test_the_first_page_links_to_the_paper_and_has_a_menu_on_a_phone(visit):
    page, _ = visit(TOC["root"], DESKTOP)
    link = page.locator("article :is(a[href*='arxiv.org/abs/2303.00873'], a[href*='doi.org/'])")
    assert link.first.bounding_box()["y"] < 800
    page.set_viewport_size({"width": PHONE, "height": 800})
    page.locator(".primary-toggle:visible").first.click()
    page.locator(".bd-sidebar-primary a[href*='m-bound']:visible").click()
    page.wait_for_url("**/m-bound.html")
    assert "How many samples" in page.title()


def test_the_slider_and_its_picture_agree_after_back(visit, built, monkeypatch, example_1):
    selector = ssa.ParticleSelector(example_1.problem, engine="numpy")
    run = ssa.simulate(example_1, ssa.MeanSelector(example_1.problem), steps=3, rng=0)
    shown = []
    monkeypatch.setattr("ssa_book.slider.display", lambda bundle, _: shown.append(bundle))
    slider(run, [selector.evaluate(each, rng=0) for each in run.beliefs[:3]], [[3, -4], [5, 2]])
    link = '<meta charset="utf-8"><a href="search.html">Away</a>'
    (built / "html" / "slider.html").write_text(link + shown[0]["text/html"], encoding="utf-8")
    page, _ = visit("slider", PHONE)
    pictures = []
    for step in range(3):
        page.locator("input").fill(str(step))
        pictures.append(page.locator("svg").inner_html())
    assert len(set(pictures)) == 3
    page.get_by_text("Away").click()
    page.wait_for_url("**/search.html")
    page.go_back()
    step = int(page.locator("input").input_value())
    assert page.locator("svg").inner_html() == pictures[step]
    assert page.locator("output").inner_text().startswith(f"Step {step}:")


def test_a_solution_opens_with_its_answer_by_keyboard_and_with_no_script(visit):
    page, _ = visit("notebooks/propositions", PHONE, java_script_enabled=False)
    solution = page.locator(".solution:has(.cell_input)").first
    answer, code = solution.locator(".tag_answer, .answer-text"), solution.locator(".cell_input")
    assert solution.inner_text().strip() == "Solution"
    solution.locator("summary").first.press("Enter")
    assert answer.inner_text().strip()
    # In one call, since the page is still scrolling.
    below = "(a, b) => b.getBoundingClientRect().top - a.getBoundingClientRect().top"
    assert answer.evaluate(below, code.first.element_handle()) > 0
    assert "claim(" not in solution.inner_text()


def test_the_code_copied_from_a_page_runs(visit, tmp_path):
    name = "notebooks/propositions"
    page, _ = visit(name, DESKTOP, permissions=["clipboard-read", "clipboard-write"])
    copied = []
    for cell in page.locator(".cell_input:visible").all():
        cell.hover()
        cell.locator("button.copybtn").click()
        copied.append(page.evaluate("navigator.clipboard.readText()").strip())
    assert copied == [cell.source.strip() for cell in open_cells(name)]
    command = [sys.executable, "-c", "\n".join(copied)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    outputs = [output for cell in open_cells(name) for output in cell.outputs]
    assert done.returncode == 0, done.stderr
    assert done.stdout == "".join(output.get("text", "") for output in outputs)


def test_a_reference_entry_gives_meaning_default_and_example(visit):
    page, _ = visit("book/api", DESKTOP)
    entry = page.locator("dl.py:has(> dt[id='ssa.ParticleSelector'])")
    parameter = entry.locator("dt.sig").first.locator(".sig-param", has_text="on_infeasible")
    assert parameter.locator(".default_value").inner_text()
    meaning = entry.locator(".field-list li", has_text=re.compile("^on_infeasible")).first
    assert len(meaning.inner_text().split()) > 8
    assert "ParticleSelector(" in entry.locator("pre", has_text=">>>").first.inner_text()

    page.evaluate("location.hash = 'ssa.ParticleSelector'")
    for theme in ("light", "dark"):
        page.evaluate(f"document.documentElement.dataset.theme = '{theme}'")
        ink = parameter.locator(".default_value").evaluate("it => getComputedStyle(it).color")
        paper = page.locator(":target").evaluate("it => getComputedStyle(it).backgroundColor")
        assert contrast(ink, paper) >= 4.5, theme


def contrast(*colours):
    """As WCAG 2 defines it, for colours such as "rgb(1, 2, 3)"."""
    rgb = np.array([re.findall(r"\d+", colour)[:3] for colour in colours], float) / 255
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    low, high = np.sort(linear @ [0.2126, 0.7152, 0.0722]) + 0.05
    return high / low


def test_a_request_to_another_host_is_noticed(visit):
    page, faults = visit("genindex", DESKTOP)
    page.evaluate("fetch(location.href.replace('127.0.0.1', 'localhost')).catch(() => {})")
    assert "Content Security Policy" in " ".join(faults)


@pytest.mark.parametrize("name", CHAPTERS)
def test_a_download_is_plain_markdown_around_the_same_code(built, name):
    assert f"_sources/{name}.ipynb" in (built / "html" / f"{name}.html").read_text("utf-8")
    download, original = nbformat.read(built / "html/_sources" / f"{name}.ipynb", 4), source(name)
    nbformat.validate(download)
    assert download.metadata == original.metadata
    for cell, before in zip(download.cells[: len(original.cells)], original.cells, strict=True):
        if "<script" in str(before.get("outputs")):
            assert tags(cell) == {*tags(before), "nbval-ignore-output"}
        else:
            assert (tags(cell), cell.get("outputs")) == (tags(before), before.get("outputs"))
        if cell.cell_type == "code":
            assert re.fullmatch("(#.*\n)?", cell.source.removesuffix(before.source))
            # Jupyter would show a role raw, once the reader has run the cell.
            assert not re.findall(r"\{(?:prf:|cite|eq\})[^`]*`", cell.source)
        else:
            assert len(cell.source.split()) >= len(before.source.split()) / 2
    assert myst_in(download) == []


def test_myst_is_noticed():
    assert {"{prf:ref}`", "{include}", "$$ ("} <= {
        found for name in CHAPTERS for found in myst_in(source(name))
    }


def myst_in(notebook):
    """Roles, directives, labels, and links or pictures that lead to the book's source files."""
    texts = [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    texts += [output.get("data", {}).get("text/markdown", "") for output in outputs]
    syntax = r"\{[a-z:-]+\}`|(?<=```|:::|~~~)\{[a-z:-]+\}|^\([\w-]+\)=|\$\$ \(|^:\w+:|<!--"
    found = [each for text in texts for each in re.findall(syntax, text, re.MULTILINE)]
    html = MarkdownIt().render("\n\n".join(texts))
    return found + re.findall(r'(?:href|src)="(?!https?:|data:|[\w-]+\.ipynb")[^"]*', html)


def test_each_of_the_ten_figures_is_offered_with_its_record(built):
    pages = "".join((built / "html" / f"{name}.html").read_text("utf-8") for name in CHAPTERS)
    for name in (f"figure-{number:02}" for number in range(1, 11)):
        assert f"_figures/{name}.png" in pages
        record = json.loads((built / "figures" / f"{name}.json").read_bytes())
        assert isinstance(record["seed"], int) and record["changed"] == []


def test_the_pdf_holds_all_ten_figures(built):
    pdf = pypdf.PdfReader(built / "book.pdf")
    chapters = [each for each in pdf.outline[1] if not isinstance(each, list)]
    starts = [*map(pdf.get_destination_page_number, chapters), len(pdf.pages)]

    def text(title):  # of the chapters that begin so, since reading a page takes a while
        found = [i for i, chapter in enumerate(chapters) if chapter.title.startswith(title)]
        pages = [page for i in found for page in pdf.pages[starts[i] : starts[i + 1]]]
        return " ".join(page.extract_text() for page in pages)

    found = re.findall(r"Figure\s*(\d+)\s*of\s*the\s*paper", text("Example "))
    assert found == [str(number) for number in range(1, 11)]
    assert (notation := text("Notation")) and "\\epsilon" not in notation + text("Bibliography")


def test_the_reference_lists_every_public_name(built):
    page = (built / "html" / "book" / "api.html").read_text("utf-8")
    assert [name for name in ssa.__all__ if f'ssa.{name}"' not in page] == []
