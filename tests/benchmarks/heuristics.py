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
# For each: its file, the code that holds it, what takes its place, and words of its test's name.
HEURISTICS = [
    Mutant(
        "margins at later stages",
        "budget",
        "return most * np",
        "return 0 * most * np",
        ["later_stages_keep"],
    ),
    Mutant(
        "smaller tests for spare stages",
        "budget",
        "[self.tests[rung] for",
        "[self.tests[0] for",
        ["smaller_test"],
    ),
    Mutant(
        "a failed call counts as diverged",
        "policy",
        "exploring.__class__ = cls",
        "pass",
        ["undefined"],
    ),
    Mutant(
        "a view that ends with the data",
        "nominal",
        "return self.within_data((N + view) // 2)",
        "raise",
        ["past_the_data"],
    ),
    Mutant(
        "a view as long as the plant needs",
        "start",
        "view = max(view, N + 1)",
        "view = N + 1",
        ["goes_round"],
    ),
    Mutant("the motion as a scale", "start", "_OF_MOTION = 0.1", "_OF_MOTION = 0", ["infusion"]),
    Mutant(
        "offsets as variables",
        "start",
        "gives_any_input(situation, probe)",
        "True",
        ["flat_nearby"],
    ),
    Mutant(
        "inputs as variables",
        "start",
        "gives_any_input(situation, probe)",
        "False",
        ["does_not_depend_on_how"],
    ),
    Mutant("damping of a cheap input", "objective", "@ swings / 2", "@ swings * 0", ["chatter"]),
    Mutant(
        "slopes past a soft saturation",
        "telling",
        "> SMALL * np.abs(answers[..., 0])",
        "> 0",
        ["does_not_depend_on_how"],
    ),
    Mutant(
        "bracketing",
        "telling",
        "offset = self._bracket(stage, x, wanted)",
        "pass",
        ["does_not_depend_on_how"],
    ),
    Mutant(
        "bracketing along the axes",
        "telling",
        ", np.diag(self._probe.scale)):",
        ",):",
        ["along_an_axis"],
    ),
    Mutant(
        "short steps of Newton's",
        "telling",
        "_LONGEST_STEP = 30.0",
        "_LONGEST_STEP = np.inf",
        ["no_deeper"],
    ),
    Mutant("room for a slow plant", "limits", "room = ROOM * np", "room = 0 * np", ["more_risk"]),
    Mutant("the fence against jumps", "limits", "_FENCE = 3.0", "_FENCE = 1e9", ["rare_jump_does"]),
    Mutant(
        "the back-off of the whole",
        "limits",
        "if self._shape != (1, 1):",
        "if False:",
        ["share_the_risk"],
    ),
    Mutant(
        "back-offs that only grow",
        "limits",
        "if isinstance(earlier, Distances):",
        "if False:",
        ["cycle"],
    ),
    Mutant(
        "the nearest face",
        "program",
        "(levers + (SMALL**2 * levers.max() or 1))",
        "1",
        ["by_the_face"],
    ),
    Mutant("the wish", "proposal", "_WISH = 10.0", "_WISH = 1.0", ["only_the_test"]),
    Mutant(
        "the least step that mends",
        "proposal",
        "if self._is_short(start) else",
        "if False else",
        ["five_dev"],
    ),
    Mutant(
        "shorter and longer steps",
        "proposal",
        ", 1.5, 0.7, 0.4, 0.15, 0.04, 0.01]",
        "]",
        ["does_not_depend_on_how"],
    ),
    Mutant("leaps", "proposal", "self._is_short(best)) or may_leap", "False)", ["flat_nearby"]),
    Mutant(
        "leaps from the controller's own", "proposal", "[0], others[0]])", "[0]])", ["goes_round"]
    ),
    Mutant(
        "the mean for next to nothing",
        "proposal",
        "own if is_safe and gains_little else",
        "",
        ["gets_the_mean"],
    ),
    Mutant(
        "knots at every jump", "proposal", "(view, 4 * _KNOTS) if varies else ", "", ["five_dev"]
    ),
    Mutant("late leaps", "proposal", "windows, windows[1, ::-1]]", "windows]", ["a_switch"]),
    Mutant("a recovery within bounds", "proposal", "is_sound = keeps", "pass", ["a_recovery"]),
    Mutant(
        "a restart from the controller's own",
        "rounds",
        "if (may_restart and",
        "if (False and",
        ["foreign"],
    ),
    Mutant(
        "another round after a poor model",
        "rounds",
        "and not proposal.took_step",
        "and False",
        ["infusion"],
    ),
    Mutant("learnt room", "rounds", "found.room + more", "found.room", ["unstable_zero"]),
    Mutant(
        "caution after the largest test fails",
        "rounds",
        "errors.clip(0, 1)",
        "0",
        ["uses_its_risk"],
    ),
    Mutant("a large pilot", "rounds", "limit.refine(large)", "pass", ["uses_its_risk"]),
    Mutant(
        "no feedback where it harms",
        "rounds",
        "not spreads[0] > 2 * spreads[1]",
        "True",
        ["does_not_depend_on_how"],
    ),
]


def first_failure(heuristic):
    with tempfile.TemporaryDirectory() as folder:
        for each in ("ssa", "tests"):
            shutil.copytree(ROOT / each, Path(folder, each))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "ssa", "selection", "search", f"{heuristic.file}.py")
        path.write_text(heuristic.apply(path.read_text()))
        tests = Path(folder, "tests", "selection").glob("test_search*.py")
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-k", *heuristic.items, *tests]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    failure = re.search(r"^FAILED \S+::(\S+)", done.stdout, re.MULTILINE)
    print(f"{heuristic.name}: {failure[1] if failure else 'NO TEST FAILS'}", flush=True)
    return failure


if __name__ == "__main__":
    chosen = [
        each for each in HEURISTICS if any(word in each.name for word in sys.argv[1:] or [""])
    ]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        sys.exit(not all(list(threads.map(first_failure, chosen))))
