"""A live figure as HTML: a block for a page of the book, or a whole file."""

import base64
import json
import math
from dataclasses import dataclass
from html import escape
from pathlib import Path

from ssa import plots
from ssa_book.live._layouts import LAYOUTS, Panel, Slider

STATIC = Path(__file__).with_name("static")
DRIVER = ("arithmetic.js", "bounds.js", "method.js", "plot.js", "figure.js")

COLOURS = {name: style["color"] for name, style in plots.STYLES.items()}
COLOURS |= {"plan": COLOURS["variant"], "outcome": COLOURS["rival"]}
COLOURS |= {"theorem": "#888888", "tail": COLOURS["widened"], "faint": "#88888888"}
# The blue and the purple are too dim on a dark page, which therefore names lighter ones.
_ON_A_PAGE = COLOURS | {"mean": f"var(--live-light-blue, {COLOURS['mean']})"}
_ON_A_PAGE["search"] = f"var(--live-light-purple, {COLOURS['search']})"

# The names are those of the book's theme.
_OWN_PAGE = """\
:root { color-scheme: light dark; --pst-color-text-base: #222832; --pst-color-text-muted: #48566b;
  --pst-color-background: #fff; }
@media screen and (prefers-color-scheme: dark) { :root { --pst-color-text-base: #ced6dd;
  --pst-color-text-muted: #9ca4af; --pst-color-background: #14181e; --live-light-blue: #56b4e9;
  --live-light-purple: #c3a0e8; } }
body { max-width: 52rem; margin: 0 auto; padding: 0.1rem 1rem; font-family: system-ui, sans-serif;
  color: var(--pst-color-text-base); background: var(--pst-color-background); }
h1 { font-size: 1.3rem; overflow-wrap: anywhere; }
"""
# In a notebook, the frame takes the place of the still picture, and follows the figure's height.
_FIT_FRAME = """\
if (frameElement?.dataset.live) {
  frameElement.style.display = "block";
  frameElement.nextElementSibling.style.display = "none";
  new ResizeObserver(() => {
    frameElement.style.height = `${document.body.offsetHeight + 4}px`;
  }).observe(document.body);
}
"""


@dataclass(frozen=True, repr=False)
class LiveFigure:
    """What a browser needs. A notebook shows it live, or else as its still picture."""

    kind: str
    spec: str  # JSON
    program: str  # JavaScript
    still: bytes  # PNG
    alt: str
    title: str = "State selection"

    def __repr__(self) -> str:
        return f"<live figure {self.title!r}>"

    def _repr_mimebundle_(self, **_: object) -> tuple[dict[str, object], dict[str, object]]:
        # The picture is all that is left where scripts do not run, as in an untrusted notebook.
        frame = (
            f'<div><iframe title="{escape(self.title)}" srcdoc="{escape(document(self))}" '
            'data-live="true" style="display: none; width: 100%; height: 48rem; border: 0">'
            f"</iframe>{_picture(self)}</div>"
        )
        texts = {"text/html": frame, "text/plain": repr(self)}
        return {**texts, "image/png": self.still}, {"image/png": {"alt": self.alt}}


def block(figure: LiveFigure) -> str:
    """It needs `live.css`, the `DRIVER` and the script of its kind to have been loaded."""
    layout = LAYOUTS[figure.kind](json.loads(figure.spec))
    colours = "; ".join(f"--live-{name}: {colour}" for name, colour in _ON_A_PAGE.items())
    key = [
        f'<span><i style="color: var(--live-{colour})" aria-hidden="true">{sign}</i>'
        f"{escape(meaning)}</span>"
        for sign, colour, meaning in layout.key
    ]
    buttons = [_button(*each) for each in layout.buttons.items()]
    buttons += [
        f'<label><input type="checkbox" name="{name}"{" checked" * on}>{escape(label)}</label>'
        for name, label, on in layout.switches
    ]
    spec = figure.spec.replace("<", "\\u003c")  # or a label could end the script
    return f"""\
<div class="live" data-kind="{figure.kind}" style="{colours}">
<form aria-label="{escape(figure.alt)}" autocomplete="off">
<p class="live-hint">{escape(layout.hint)}</p>
<div class="live-sliders">{"".join(map(_slider, layout.sliders))}</div>
<div class="live-buttons">{"".join(buttons)}{_button("restart", "Reset")}</div>
<div class="live-panels">{"".join(map(_panel, layout.panels))}</div>
<div class="live-key">{"".join(key)}</div>
<p class="live-readout" role="status"></p>
</form>
{_picture(figure)}
<script>
globalThis.startLiveFigure?.(document.currentScript.parentElement, {spec}, {figure.program});
</script>
</div>
"""


def document(figure: LiveFigure) -> str:
    """One file that needs no other."""
    style, *scripts = (
        (STATIC / name).read_text(encoding="utf-8")
        for name in ("live.css", *DRIVER, f"{figure.kind}.js")
    )
    return f"""\
<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(figure.title)}</title>
<style>{_OWN_PAGE}{style}</style>
{"".join(f"<script>{script}</script>" for script in scripts)}
</head>
<body>
<h1>{escape(figure.title)}</h1>
{block(figure)}
<script>{_FIT_FRAME}</script>
</body>
</html>
"""


def _picture(figure: LiveFigure) -> str:
    still = base64.b64encode(figure.still).decode()
    return f'<img src="data:image/png;base64,{still}" alt="{escape(figure.alt)}">'


def _panel(panel: Panel) -> str:
    label = escape(
        " ".join(f"{panel.title}: {panel.description}. {panel.keys}".split()).strip(": ")
    )
    role = 'role="application" tabindex="0"' if panel.keys else 'role="img"'
    title = f"<b>{escape(panel.title)}</b>" if panel.title else ""
    canvas = f'<canvas {role} aria-label="{label}"></canvas>'
    keys = f'<small aria-hidden="true">{escape(panel.keys)}</small>' if panel.keys else ""
    return f'<div class="live-{panel.shape}">{title}{canvas}{keys}</div>'


def _slider(slider: Slider) -> str:
    name, label, *numbers, step, scale = slider
    value, low, high = (f"{math.log10(x) if scale else x:.12g}" for x in numbers)
    return (
        f'<label><span>{escape(label)}</span><input type="range" name="{name}" min="{low}" '
        f'max="{high}" step="{step or "any"}" value="{value}" data-scale="{scale}">'
        '<span aria-hidden="true"></span></label>'
    )


def _button(name: str, label: str) -> str:
    return f'<button type="button" name="{name}">{escape(label)}</button>'
