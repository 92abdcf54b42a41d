"""`make bench`: measure the cases of `cases.py`, and print the tables of the performance page."""

import argparse
import contextlib
import io
import json
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numba
import numpy as np
from cases import ASIDE, CORES, FACTORS, PATIENCE, SIZES
from choices import compare as compare_choices
from measured import MEASURED, report, table
from search import compare as compare_searches

from ssa import plots

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RELEASE = "60cce36"  # the last one
SLOWER = 1.3  # the most that a selection may pay for plainer code
# A loop also pays for its monitor, and a study for making its runs one at a time.
PRICES = {"whole step": 1.4, "widened study": 1.6, "mean study": 4.0}
PRICES |= {"quadrotor": 2.6, "reactor": 2.0}  # the search pays for planning the inputs
CHAPTERS = (
    "why-the-mean formulation propositions m-bound linear-qp example-1 example-2 example-3 "
    "authors-code replication"
).split()


def with_packages_of(folder):
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(Path(folder, "book"))])}


class Revision:
    """A process that has the `ssa` of this folder, and runs a case when asked."""

    def __init__(self, folder, *flags):
        self.process = subprocess.Popen(
            [sys.executable, HERE / "cases.py", *flags],
            env=with_packages_of(folder),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, case):
        print(case, file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit(f"the case {case!r} failed")
        return np.array(json.loads(answer), float)  # null becomes NaN


class Bench:
    """Races cases against each other, and each against itself in an earlier revision."""

    def __init__(self, revisions):
        self.revisions, self.compared = revisions, {}

    def rounds(self, cases, count, warm_up=True):
        """For each case, and for each revision that runs it, the answers of all rounds."""
        answers = {
            case: [[] for _ in self.revisions[: 1 if case in ASIDE else 2]] for case in cases
        }
        for _ in range(count + warm_up):
            for case, lists in answers.items():
                for revision, found in zip(self.revisions, lists, strict=False):
                    found.append(revision.ask(case))
        return {case: [found[warm_up:] for found in lists] for case, lists in answers.items()}

    def race(self, *cases, rounds=15, warm_up=True):
        """Each case's mean time in a typical round.

        The machine's speed jumps between rounds. So all are set against the first case round by
        round, and each earlier revision against today's.
        """
        means = {
            case: [np.array([each.mean() for each in found]) for found in lists]
            for case, lists in self.rounds(cases, rounds, warm_up).items()
        }
        first, figures = means[cases[0]][0], []
        for case, (now, *earlier) in means.items():
            typical = np.median(first) * np.median(now / first)
            then = [typical * np.median(each / now) for each in earlier]
            figures.append(self._note(case, [typical, *then]))
        return figures

    def quantiles(self, case, levels=(0.5, 0.99)):
        lists = self.rounds([case], 15)[case]
        return [
            self._note(f"{case}, {level:.0%}", [np.quantile(found, level) for found in lists])
            for level in levels
        ]

    def _note(self, label, figures):
        if len(figures) == 2 and not np.isnan(figures[1]):
            self.compared[label] = figures
        return figures[0]


def duration(seconds):
    if seconds == np.inf:
        return f"over {PATIENCE} s"
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def megabytes(count):
    return f"{count / 1e6:.2g} MB"


def ratio(ours, theirs):
    return (
        f"{theirs / ours:.1f}× faster" if ours < theirs / 1.1 else f"{ours / theirs:.2f}× its time"
    )


def pairs(bench, rows, **how):
    """A table from rows that hold two labels and their two cases."""
    lines = []
    for what, against, *cases in rows:
        times = bench.race(*cases, **how)
        lines.append([what, against, " and ".join(map(duration, times)), ratio(*times)])
    return table(["What", "Against", "Times", "Ratio"], lines)


def hardware():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    names = [line.split(":")[1].strip() for line in info.splitlines() if "model name" in line]
    vectors = next((f" with {v.upper()}" for v in ("avx512", "avx2") if v in info), "")
    return (
        f"Measured on {CORES} cores of {names[0] if names else platform.machine()}{vectors}, "
        f"with Python {platform.python_version()} and numba {numba.__version__}."
    )


def ratios(bench):
    rows = [
        ("`select`, one thread", "A full evaluation in C", "select, one thread", "C"),
        ("`evaluate`, one thread", "The same C", "evaluate, one thread", "C"),
        ("`roll_out`", "`evaluate`", "roll_out, one thread", "evaluate, one thread"),
        ("`select`", "Jitted JAX", "select", "JAX"),
        ("`select`, one thread", "`pytorch_mppi`, one thread", "select, one thread", "MPPI"),
        ("`LinearSelector.select`", "Through cvxpy", "QP", "QP, cvxpy"),
    ]
    return pairs(bench, rows) + f"\n{hardware()}\n"


def variants(bench):
    rows = [
        ("The audit, in a steady loop", "No audit", "select", "select, no audit"),
        ("A model of bound methods", "Plain functions", "bound methods", "select"),
        ("A model that takes `time`", "Plain functions", "time", "select"),
        ("A model in matrices", "In components", "matrices", "select"),
        (r"The table of $\kappa_2$", r"The formula of $\kappa_1$", "kappa_2", "select"),
        ("The room's QP with a forecast", "With constants", "forecast", "no forecast"),
    ]
    return pairs(bench, rows)


def search(bench):
    against = "Widened candidates, $M = 300$"
    rows = [
        (f"`SearchSelector` on the {plant}", against, f"{plant}, search", f"{plant}, widened")
        for plant in ("quadrotor", "reactor")
    ]
    return pairs(bench, rows, rounds=3)


def profile(bench):
    """Time the parts of a selection by leaving them out, one after another."""
    whole, fixed, draws = bench.race("select", "select, one candidate", "draws")
    parts = {"The kernel": whole - fixed, "Random numbers": draws, "Python": fixed - draws}
    rows = [[name, duration(time), f"{time / whole:.0%}"] for name, time in parts.items()]
    return table(["Part of `select`", "Time", "Share"], rows)


def latency(bench):
    calls = {"`select`": "select", "`select`, `predict` and `update`": "whole step"}
    rows = [[name, *map(duration, bench.quantiles(case))] for name, case in calls.items()]
    return table(["Each step", "Median", "99th percentile"], rows)


def first_call(bench):
    quick = {
        "`import ssa`": "import",
        "The first selection, from the cache": "first, seen",
        "The same with widened candidates": "first widened, seen",
    }
    slow = {
        "The first selection, with a compile": "first, new",
        '30 dense states, `engine="auto"`': "dense, auto",
        '30 dense states, `engine="numpy"`': "dense, numpy",
        'RK4 with 20 substeps, `engine="auto"`': "runge_kutta, auto",
        'RK4 with 20 substeps, `engine="numpy"`': "runge_kutta, numpy",
        r"Build $\kappa_2$": "build kappa_2",
    }
    times = bench.race(*quick.values(), rounds=2)
    times += bench.race(*slow.values(), rounds=1, warm_up=False)
    rows = [[name, duration(time)] for name, time in zip(quick | slow, times, strict=True)]
    share = times[1] / times[len(quick)]
    remark = f"From the cache, the first selection takes {share:.0%} of its time with a compile."
    return table(["In a new process", "Time"], rows) + f"\n{remark}\n"


def studies(bench):
    rows = []
    for name, case in (("The mean", "mean study"), ("Widened, $M = 300$", "widened study")):
        one, two = bench.race(f"{case}, one worker", f"{case}, two workers", rounds=2)
        (memory,) = bench.race(f"{case}, bytes", rounds=1, warm_up=False)
        rows.append([name, duration(one), duration(two), f"{one / two:.1f}×", megabytes(memory)])
    header = ["Selector", "A run, on one worker", "On two", "Gain", "Memory allocated"]
    gains = [
        np.divide(*bench.race(f"{case}, one thread", f"{case}, two threads", rounds=5))
        for case in ("bare loop", "large cloud")
    ]
    return table(header, rows) + (
        "\nA second core speeds up a bare arithmetic loop {:.1f} times here, and one selection "
        "with $L$ = 10,000 {:.1f} times.\n".format(*gains)
    )


def parallel(bench):
    one, two = bench.race("as printed, one thread", "as printed, two threads", rounds=5)
    return (
        f"One selection as printed takes {duration(one)} on one core, and {duration(two)} with its "
        f"candidates shared between two: a speed-up of {one / two:.1f}.\n"
    )


def scaling(bench, write):
    ax, rows = plots.axes("multiple of the usual size", "time, ms"), []
    for name, marker in zip(SIZES, "osv", strict=True):
        times = np.array(bench.race(*(f"{name} x {factor}" for factor in FACTORS)))
        ax.plot(FACTORS, times * 1e3, marker=marker, color="0.25", lw=0.8, label=f"${name}$")
        rows.append(f"{times[-1] / times[0]:.1f} times as long for ${name}$")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend()
    if write:
        ax.figure.savefig(MEASURED / "scaling.png", dpi=130, metadata={"Software": None})
    return f"At ten times the usual size, `evaluate` on one thread takes {', '.join(rows)}.\n"


def methods(bench):
    field = {
        "Mean": "mean",
        "As printed": "independent",
        "As printed, by `ssa.algorithm`, which sets $M = 133$": "one page",
        "Shared samples": "select",
        "Widened candidates": "widened",
        "Inflated obstacle": "inflated",
        "Particle MPC": "particle MPC",
        "Example 3: selection": "QP",
        "Example 3: clipped LQG": "clipped LQG",
        "Example 3: MPC": "linear MPC",
    }
    times = bench.race(*field.values(), rounds=5)
    rows = [[name, duration(time)] for name, time in zip(field, times, strict=True)]
    return table(["Method", "Time per step, without the filter, at $M = 135$"], rows)


def release(bench):
    """A slow-down shows here, in the calls that a reader waits for."""
    bench.race("select", "independent", "particle MPC", "clipped LQG", "kappa_2", rounds=31)
    bench.race("whole step", rounds=31)
    bench.race("mean study, one worker", "widened study, one worker", rounds=7)
    bench.race("widened study, two workers", rounds=5)
    bench.race("quadrotor, search", "reactor, search", rounds=21)


def chapters(bench, earlier):
    """The processor time of the earlier revision's notebooks, on its package and on today's."""
    seconds = np.zeros(2)
    for name in CHAPTERS:
        cells = json.loads(Path(earlier, "notebooks", f"{name}.ipynb").read_bytes())["cells"]
        code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
        for index, folder in enumerate((ROOT, earlier)):
            settings = {"LOKY_MAX_CPU_COUNT": "1", "NUMBA_NUM_THREADS": "1", "MPLBACKEND": "agg"}
            environment = with_packages_of(folder) | settings | {"OPENBLAS_NUM_THREADS": "1"}
            command, before = [sys.executable, "-P", "-c", code], os.times().children_user
            subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
            seconds[index] += os.times().children_user - before
    bench.compared["the paper's ten chapters"] = seconds


def comparison(bench, revision):
    rows = []
    for case, (now, then) in bench.compared.items():
        show = megabytes if case.endswith("bytes") else duration
        rows.append([case, show(now), show(then), f"{then / now:.2f}" if then < np.inf else ""])
    return table(["Case", "Now", revision, f"{revision} / now"], rows)


def check_out(revision, folder):
    archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="store them in book/_measured")
    parser.add_argument("--against", metavar="REV", help="also compare with this git revision")
    parser.add_argument("tables", nargs="*", help="the names of some tables; default: all")
    options = parser.parse_args()
    tables = {
        "ratios": ratios,
        "variants": variants,
        "search": search,
        "profile": profile,
        "latency": latency,
        "first-call": first_call,
        "studies": studies,
        "parallel": parallel,
        "scaling": lambda bench: scaling(bench, options.write),
        "rivals": methods,
    }
    checks = {
        "release": release,
        "chapters": lambda bench: chapters(bench, folder),
        "search-release": lambda _: compare_searches(earlier, folder),
        "search-choices": lambda _: compare_choices(earlier, folder),
    }
    if not set(options.tables) <= {*tables, *checks}:
        parser.error(f"the tables are {', '.join([*tables, *checks])}")
    earlier = options.against or RELEASE
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as processes:
        check_out(earlier, folder)
        revisions = [Revision(ROOT), Revision(folder, "--earlier")]
        for revision in revisions:
            processes.enter_context(revision.process)
        both = Bench(revisions)
        bench = both if options.against else Bench(revisions[:1])
        for name in options.tables or [*tables, "release"]:
            if name in checks:
                checks[name](both)
            else:
                report(name, tables[name](bench), options.write)
    if both.compared:
        print(comparison(both, earlier))
    slower = [
        case
        for case, (now, then) in both.compared.items()
        if now > PRICES.get(case.partition(",")[0], SLOWER) * then
    ]
    if slower and not options.against:
        raise SystemExit(f"slower than the last release: {'; '.join(slower)}")


if __name__ == "__main__":
    main()
