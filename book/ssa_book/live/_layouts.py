"""The words and the controls of each kind of figure. The script of its name draws the panels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ssa_book.live._describe import Spec


class Panel(NamedTuple):
    """A canvas. One that has `keys`, which say what the arrow keys do, can be dragged too."""

    title: str
    description: str
    shape: str = "square"  # or "short", or "wide"
    keys: str = ""


class Slider(NamedTuple):
    """On the `scale` "log" or "count" it moves evenly through the exponent, by `step`."""

    name: str
    label: str
    value: float
    low: float
    high: float
    step: float
    scale: str = ""


class Arrangement(NamedTuple):
    hint: str
    panels: Sequence[Panel]
    key: Sequence[tuple[str, str, str]]  # a sign, its colour and its meaning
    sliders: Sequence[Slider]
    buttons: dict[str, str]  # by the script's method
    switches: Sequence[tuple[str, str, bool]] = ()  # a name, a label and its first state


_INPUT_BAR = ("▮", "faint", "risk on the input")


def _cloud(spec: Spec) -> Arrangement:
    keys = "The arrow keys move the cloud, and with Shift the obstacle."
    return Arrangement(
        "Drag the cloud or the grey obstacle, and compare the two predictions. Then move ε, and "
        "see which candidates still pass.",
        [
            Panel("Fed the mean", "The predicted paths", keys=keys),
            Panel("Fed the selected state", "The predicted paths", keys=keys),
            Panel("", "The risk at each stage, fed the mean", "short"),
            Panel("", "The risk at each stage, fed the selected state", "short"),
        ],
        [("●", "faint", "cloud"), ("▲", "mean", "mean"), ("●", "chosen", "selected state")]
        + [("•", "chosen", "candidate that passes"), ("•", "ink", "collision")]
        + [_INPUT_BAR] * ("input" in spec["kinds"])
        + [("╌", "ink", "ε; to be sure of it, the test allows only ε/3")],
        [Slider("epsilon", "Accepted risk ε", spec["epsilon"], *_risks(spec["epsilon"], 0.05))],
        {"redraw": "New samples"},
        [("widened", "Candidates beyond the cloud", spec["widen"])],
    )


def _candidate(spec: Spec) -> Arrangement:
    count = len(spec["belief"]["states"])
    return Arrangement(
        "Point at a particle. Go from one side of the cloud to the other, and watch the cost rise "
        "as the risk falls.",
        [
            Panel("The candidates", "The cloud", keys="The arrow keys go to another particle."),
            Panel("Its plans and outcomes", "The predicted paths"),
            Panel("", "The cost at each stage", "short"),
            Panel("", "The risk at each stage", "short"),
        ],
        [
            ("●", "selection", "passes"),
            ("●", "faint", "fails; the larger, the riskier"),
            ("▲", "mean", "mean"),
            ("━", "plan", "plan x′"),
            ("━", "outcome", "outcome x″"),
            ("•", "ink", "collision"),
            _INPUT_BAR,
        ],
        [Slider("rank", "Rank by cost", 1, 1, count, 1)],
        {"best": "The selected one", "redraw": "New samples"},
    )


def _samples(spec: Spec) -> Arrangement:
    epsilon, delta, L = spec["epsilon"], spec["delta"], spec["L"]
    return Arrangement(
        "Make L ten times larger: M hardly grows. Move α towards ε: fewer safe candidates are "
        "rejected, but M soars. Then lower M, until unsafe ones pass.",
        [
            Panel("The two bounds", "Each bound against M", keys="The arrow keys change M."),
            Panel("The test's two errors", "The chance of passing against the true risk"),
        ],
        [
            ("━", "theorem", "Theorem 1"),
            ("━", "tail", "exact tail"),
            ("■", "faint", "safe, but rejected"),
            ("■", "selection", "unsafe, but passed"),
        ],
        [
            Slider("epsilon", "Accepted risk ε", epsilon, *_risks(epsilon, 0.02)),
            Slider("alpha", "Accepted share α", spec["alpha"], 0, *_risks(epsilon, 0.02)[1:]),
            Slider("delta", "Accepted error δ", delta, min(delta, 1e-6), 0.5, 0, "log"),
            Slider("L", "Candidates L", L, 1, max(L, 100_000), 0, "count"),
            Slider("M", "Samples M", 5, 5, 200_000, 0, "count"),
        ],
        {"hoeffding": "M by Theorem 1", "exact": "M by the exact tail"},
    )


def _program(spec: Spec) -> Arrangement:
    limit, epsilon = spec["limit"], spec["epsilon"]
    return Arrangement(
        "Drag the mean downwards: once the tightened set reaches it, the choice stays close to it. "
        "Then drag the bound down, and watch the set retreat.",
        [
            Panel("The states to choose from", "The plane", keys="The arrow keys move the mean."),
            Panel("The prediction", "The mean by stage", keys="The arrow keys move the bound."),
        ],
        [
            ("▲", "mean", "mean"),
            ("●", "selection", "choice"),
            ("◣", "selection", "tightened set"),
            ("○", "ink", "equal cost"),
        ],
        [
            Slider("limit", "Bound", limit, limit - 2, limit + 2, 0.02),
            Slider("epsilon", "Accepted risk ε", epsilon, *_risks(epsilon, 0.02)),
        ],
        {},
        [("exact", "Each stage's own covariance", False)],
    )


def _loops(spec: Spec) -> Arrangement:
    return Arrangement(
        "Press Play, and try a few runs: as printed, many of them stop early. Then run 200 loops, "
        "and watch the two curves settle. As printed, that takes minutes.",
        [
            Panel("Fed the mean", "The run"),
            Panel("Fed the selected state", "The run"),
            Panel("Many loops: the share in the obstacle", "A curve for each side", "wide"),
        ],
        [
            ("━", "ink", "true state"),
            ("●", "faint", "collision"),
            ("▲", "mean", "mean"),
            ("●", "selection", "selection, as printed"),
            ("┄", "muted", "its runs that have not stopped"),
            ("●", "variant", "shared samples with the fallback"),
        ],
        [Slider("run", "Run number", 1, 1, 999, 1)],
        {"play": "Play", "step": "Step", "many": "Run 200 loops"},
        [("printed", "As printed", True)],
    )


def _cart(spec: Spec) -> Arrangement:
    return Arrangement(
        "Press Play and let the cart settle. Then push the pole towards the wall, with the "
        "selector on and off. The cart must follow, so a hard push beats both.",
        [
            Panel("", "The cart on its rail", "wide", "The right arrow key pushes the pole."),
            Panel("", "Its position against time", "wide"),
        ],
        [
            ("■", "search", "selector on"),
            ("≡", "search", "its prediction"),
            ("■", "mean", "selector off, as it always is for the pale twin"),
        ],
        [Slider("force", "Push (rad/s²)", 0.75, 0.25, 3, 0.25)],
        {"play": "Play", "push": "Push"},
        [("selecting", "Selector on", True)],
    )


def _risks(epsilon: float, least: float) -> tuple[float, float, float]:
    """The ends and the step of a slider that can stand exactly at `epsilon`."""
    step = 0.01 if epsilon >= least else epsilon / 2
    below = max(int((epsilon - least) / step + 1e-9), 0)
    return epsilon - below * step, max(epsilon, min(0.6, 20 * epsilon)), step


LAYOUTS: dict[str, Callable[[Spec], Arrangement]] = {
    "cloud": _cloud,
    "candidate": _candidate,
    "samples": _samples,
    "program": _program,
    "loops": _loops,
    "cart": _cart,
}
