"""What to tell the author of a function that cannot be traced: where, and what to write."""

import re
import traceback

from ssa._engine.tracing.tape import Untraceable

_NOT_THE_USERS = ("ssa", "numpy", "scipy", "control")
# The first pattern that an obstacle matches gives the remedy.
_REMEDIES = {
    r"solve_ivp|odeint|forced_response|input_output_response": (
        "Give the differential equation to ssa.discretize"
    ),
    r"\.dynamics\(|_current_params": "Give ssa.discretize one python-control system, or a function",
    r"[iI]nterp|Spline|indexes an array|searchsorted": "Write a table as np.interp(x, xs, ys)",
    r"linalg\.(solve|inv|pinv|lstsq)|calls (solve|inv)": (
        "Invert a constant matrix outside the function, or write out the solution's formula"
    ),
    r"sort|argm(in|ax)|median": "Choose among values with min, max or np.where",
    r"loops for as long": "Write a for loop with a fixed count",
    r"'try'|try statement|may raise": "Test the condition with an if, and return a number",
    r"'match'|'is'": "Compare with == in an if",
    r"calls print": "Print outside the function",
    r"integer|computes in": "Compute in floats, as with np.array(..., dtype=float)",
    r"did not make|sets the attribute": (
        "Change only what the function makes itself, and declare what it remembers as memory"
    ),
    r"paths": "Replace some ifs by np.where or np.clip",
    r"operations": "Use fewer substeps, or a smaller model",
}
_IN_GENERAL = "Write it with arithmetic, if, and the elementary functions of NumPy or math"


def located(obstacle: Untraceable) -> str:
    """The obstacle, with the last line of the user's code that ran before it."""
    steps = [
        (frame, line)
        for error in (obstacle, obstacle.__cause__)
        for frame, line in traceback.walk_tb(error.__traceback__ if error else None)
        if _module_of(frame.f_globals).partition(".")[0] not in _NOT_THE_USERS
    ]
    if not steps:
        return str(obstacle)
    (last,) = traceback.StackSummary.extract(steps[-1:])
    source = f": {last.line}" if last.line else ""
    return f"{obstacle} (in {last.name}, line {last.lineno}{source})"


def remedy(obstacle: str) -> str:
    """The cause decides, and the quoted line only where the cause says nothing known."""
    for text in obstacle.partition(" (in ")[0], obstacle:
        for pattern, advice in _REMEDIES.items():
            if re.search(pattern, text):
                return advice
    return _IN_GENERAL


def _module_of(names: dict[str, object]) -> str:
    """A traced function's globals are a stand-in, which keeps the true ones as its `source`."""
    return str(getattr(names, "source", names).get("__name__"))
