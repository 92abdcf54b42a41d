"""A small book that uses each kind of MyST syntax: its page, and the notebook that it offers."""

import subprocess
import sys

import nbformat
import pytest
import yaml
from bs4 import BeautifulSoup
from helpers import ROOT
from nbformat.v4 import new_code_cell, new_markdown_cell, new_output

from ssa_book._cli import main
from ssa_book._plain_markdown import PlainMarkdown

pytestmark = pytest.mark.xdist_group("downloads")
SITE = "https://example.org/book"
TEXT = r"""# A chapter

````{prf:theorem} Bound
:label: bound
If $a_1 < b_1$, then

$$
a_1 \le
b_1
$$ (order)
````

```{admonition} Primer: *gains*
:class: dropdown
A gain $K$ costs \$5.
```

See {prf:ref}`bound`, {eq}`order`, {cite:t}`doe`, [the page](../book/page.md),
[the other](other.ipynb) and {glue:text}`size`.

```{include} ../book/_table.md
```

![A dot](../book/dot.svg)
"""


def shown(source, tags, *bundles, **metadata):
    outputs = [new_output("display_data", data=data, metadata=metadata) for data in bundles]
    return new_code_cell(source, metadata={"tags": tags}, outputs=outputs, execution_count=1)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("downloads")
    config = yaml.safe_load((ROOT / "_config.yml").read_text())
    config["html"] = {"baseurl": SITE}
    glued = {"name": "size", "mime_prefix": "application/papermill.record/"}
    cells = [
        new_markdown_cell(TEXT),
        shown("size = 6", ["parameters"]),
        shown(
            "pass", ["remove-cell"], {f"{glued['mime_prefix']}text/plain": "six"}, scrapbook=glued
        ),
        shown(
            "pass", ["hide-input"], {"text/html": "<script></script>", "image/svg+xml": "<svg/>"}
        ),
        shown("pass", ["hide-cell"], {"text/markdown": "It is <del>small</del>."}),
        new_markdown_cell("**1.** Double it."),
        shown("twice = 2 * size", ["solution"]),
        shown("print(twice)", ["solution", "answer", "remove-input"], {"text/markdown": "Twelve."}),
        new_markdown_cell("**2.** Halve it."),
        shown("half = size / 2", ["solution"]),
        new_markdown_cell("Three.\n\n```\nx\n```", metadata={"tags": ["solution", "answer"]}),
    ]
    metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"},
        "language_info": {"name": "python"},
    }
    files = {
        "pyproject.toml": "",
        "_config.yml": yaml.safe_dump(config),
        "_toc.yml": "format: jb-book\nroot: book/page\n"
        "chapters: [{file: notebooks/chapter}, {file: notebooks/other}]",
        "book/page.md": "# A page\n\n```{bibliography}\n```",
        "book/_table.md": "| a | b |\n|---|---|\n| 1 | $x_1$ |",
        "book/_static/book.css": "",
        "book/dot.svg": "<svg xmlns='http://www.w3.org/2000/svg'/>",
        "book/references.bib": "@misc{doe, author={Doe}, title={On bounds}, year={2001}}",
    }
    for name, content in {"chapter": cells, "other": [new_markdown_cell("# Other")]}.items():
        notebook = nbformat.v4.new_notebook(cells=content, metadata=metadata)
        files[f"notebooks/{name}.ipynb"] = nbformat.writes(notebook)
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        assert main(["book", "--no-execute"]) == 0
    return root / "_build" / "html"


@pytest.fixture(scope="module")
def cells(site):
    notebook = nbformat.read(site / "_sources" / "notebooks" / "chapter.ipynb", 4)
    nbformat.validate(notebook)
    return notebook.cells


@pytest.mark.parametrize(
    "piece",
    [
        "# A chapter\n",
        "> **Theorem 1 (Bound)**\n>\n> If $a_1 < b_1$, then\n>\n> $$a_1 \\le b_1 \\tag{1}$$",
        "<details><summary>Primer: gains</summary>\n\nA gain $K$ costs <span>$</span>5.",
        f"[Theorem 1]({SITE}/notebooks/chapter.html#bound)",
        f"[(1)]({SITE}/notebooks/chapter.html#equation-order)",
        f"[2001]({SITE}/book/page.html#id",
        f"[the other]({SITE}/notebooks/other.html) and six.",
        "| a | b |\n| --- | --- |\n| 1 | $x_1$ |",
        '<img alt="A dot" src="data:image/svg+xml;base64,',
    ],
)
def test_the_text_is_ordinary_markdown(cells, piece):
    assert piece in cells[0].source


def test_what_is_cited_is_listed(cells):
    assert cells[-1].source.startswith("## References\n\n- Doe. On bounds. 2001")


def test_outputs_stay_for_nbval_but_for_a_script(cells):
    assert cells[2].outputs[0].data == {"application/papermill.record/text/plain": "six"}
    assert cells[4].outputs[0].data == {"text/markdown": "It is <del>small</del>."}
    assert list(cells[3].outputs[0].data) == ["image/svg+xml"]
    assert cells[3].metadata.tags == ["hide-input", "nbval-ignore-output"]


def test_checks_and_solutions_are_collapsed(cells):
    def having(key):
        return [i for i, cell in enumerate(cells) if cell.metadata.get("jupyter", {}).get(key)]

    assert having("source_hidden") == [2, 3, 4, 6, 7, 9]
    assert having("outputs_hidden") == [4, 6, 7, 9]
    assert cells[10].source.startswith("<details><summary>Solution</summary>\n\nThree.")


def test_it_runs_with_papermill(site, tmp_path):
    source, target = site / "_sources" / "notebooks" / "chapter.ipynb", tmp_path / "out.ipynb"
    command = [sys.executable, "-m", "papermill", source, target, "-p", "size", "21"]
    subprocess.run(command, check=True, capture_output=True)
    outputs = [out for cell in nbformat.read(target, 4).cells for out in cell.get("outputs", [])]
    assert [out.text for out in outputs] == ["42\n"]


def test_with_no_address_only_the_chapters_are_linked(tmp_path):
    chapters = {"notebooks/a", "notebooks/b"}
    links = ["b.html#part", "#here", "../book/api.html", "https://example.org/x_(y)"]
    html = ", ".join(f'<a href="{link}">{i}</a>' for i, link in enumerate(links))
    text = PlainMarkdown(tmp_path, "notebooks/a", "", chapters).convert(html)
    assert text == "[0](b.ipynb), 1, 2, [3](https://example.org/x_%28y%29)"


def test_each_solution_is_one_fold_with_its_answer_first(site):
    page = BeautifulSoup((site / "notebooks" / "chapter.html").read_text("utf-8"), "html.parser")
    folds = [" ".join(fold.text.split()) for fold in page.select("div.solution > details")]
    assert folds == ["Solution Twelve. twice = 2 * size", "Solution Three. x half = size / 2"]
    assert page.select(".tag_hide-cell details")
