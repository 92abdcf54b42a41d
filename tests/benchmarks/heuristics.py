"""Switch off each heuristic of the search in turn, and see that a test of the search then fails."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mutations import Mutant

ROOT = Path(__file__).parents[2]
# For each: its file, the code that holds it, and what takes its place.
HEURISTICS = {
    "margins at later stages": ("budget", "return most * np", "return 0 * most * np"),
    "smaller tests for spare stages": ("budget", "[self.tests[rung] for", "[self.tests[0] for"),
    "a pilot with exact moments": ("policy", "if len(standard) < samples:", "if False:"),
    "a failed call counts as diverged": ("policy", "exploring.__class__ = cls", "pass"),
    "a view that ends with the data": (
        "nominal",
        "return self.within_data((N + view) // 2)",
        "raise",
    ),
    "a view as long as the plant needs": ("start", "view = max(view, N + 1)", "view = N + 1"),
    "a foreign warm start is dropped": ("start", "not is_foreign and ", ""),
    "the motion as a scale": ("start", "_OF_MOTION = 0.1", "_OF_MOTION = 0"),
    "offsets as variables": ("start", "gives_any_input(situation, probe)", "True"),
    "inputs as variables": ("start", "gives_any_input(situation, probe)", "False"),
    "damping of a cheap input": ("regulator", "_SLIGHT * caused - diagonal[n:]", "0"),
    "slopes past a soft saturation": ("telling", "> SMALL * np.abs(answers[..., 0])", "> 0"),
    "bracketing": ("telling", "offset = self._bracket(stage, x, wanted)", "pass"),
    "bracketing along the axes": ("telling", ", np.diag(self._probe.scale)):", ",):"),
    "short steps of Newton's": ("telling", "_LONGEST_STEP = 30.0", "_LONGEST_STEP = np.inf"),
    "room for a slow plant": ("limits", "room = ROOM * np", "room = 0 * np"),
    "the fence against jumps": ("limits", "_FENCE = 3.0", "_FENCE = 1e9"),
    "the back-off of the whole": ("limits", "if self._shape != (1, 1):", "if False:"),
    "back-offs that only grow": ("limits", "if isinstance(earlier, Distances):", "if False:"),
    "a wider aim for counts": ("limits", "aim = 3 * HAIR", "aim = HAIR"),
    "the nearest face": ("program", "(levers + (SMALL**2 * levers.max() or 1))", "1"),
    "the wish": ("proposal", "_WISH = 10.0", "_WISH = 1.0"),
    "the least step that mends": ("proposal", "if self._is_short(start) else", "if False else"),
    "shorter and longer steps": ("proposal", ", 1.5, 0.7, 0.4, 0.15, 0.04, 0.01]", "]"),
    "leaps": ("proposal", "self._is_short(best)) or may_leap", "False)"),
    "leaps from the controller's own": ("proposal", "[0], others[0]])", "[0]])"),
    "the mean for next to nothing": ("proposal", "own if is_safe and gains_little else", ""),
    "knots at every jump": ("proposal", "(view, 4 * _KNOTS) if varies else ", ""),
    "a restart from the controller's own": ("rounds", "if may_restart and", "if False and"),
    "another round after a poor model": ("rounds", "and not proposal.took_step", "and False"),
    "learnt room": ("rounds", "found.room + more", "found.room"),
    "caution after a second failure": ("rounds", "errors.clip(0, 1)", "0"),
    "a large pilot": ("rounds", "limit.refine(large)", "pass"),
    "no feedback where it harms": ("rounds", "not spreads[0] > 2 * spreads[1]", "True"),
}


def first_failure(name):
    file, old, new = HEURISTICS[name]
    with tempfile.TemporaryDirectory() as folder:
        for each in ("ssa", "tests"):
            shutil.copytree(ROOT / each, Path(folder, each))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "ssa", "selection", "search", f"{file}.py")
        path.write_text(Mutant(name, file, old, new, []).apply(path.read_text()))
        tests = sorted(Path(folder, "tests", "selection").glob("test_search*.py"), reverse=True)
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", *tests]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    failure = re.search(r"^FAILED \S+::(\S+)", done.stdout, re.MULTILINE)
    print(f"{name}: {failure[1] if failure else 'NO TEST FAILS'}", flush=True)
    return failure


if __name__ == "__main__":
    names = [name for name in HEURISTICS if any(word in name for word in sys.argv[1:] or [""])]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        sys.exit(not all(list(threads.map(first_failure, names))))
