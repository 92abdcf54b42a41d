"""`make bench`: measure, print, and with --write store the performance page's tables and plot."""

import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numba
import numpy as np
import rivals
from measured import MEASURED, report, table

import ssa
from ssa import _rivals, plots

CORES = numba.get_num_threads()
SCENARIO = ssa.examples.stabilizing()
PROBLEM, RNG = SCENARIO.problem, np.random.default_rng(0)


def selector(problem=PROBLEM, **options):
    options = {"alpha": 0.1, "samples": 135, "on_infeasible": "least_violation", **options}
    return ssa.ParticleSelector(problem, **options)


def beliefs_of(scenario, chooser, runs=4):
    loops = [ssa.simulate(scenario, chooser, steps=29, rng=seed) for seed in range(runs)]
    return [belief for loop in loops for belief in loop.beliefs]


def job(call, beliefs, threads=CORES):
    """A function that returns the time of `call` on each belief."""

    def times():
        numba.set_num_threads(threads)
        found = []
        for belief in beliefs:
            start = perf_counter()
            call(belief, rng=RNG)
            found.append(perf_counter() - start)
        return found

    return times


def race(*jobs, rounds=9):
    """Each job's median, over alternating rounds, of its mean time. The first round warms up."""
    return np.median([[np.mean(each()) for each in jobs] for _ in range(rounds + 1)][1:], axis=0)


def checked(rival, beliefs):
    for seed, belief in enumerate(beliefs):
        theirs = rival(belief.states, np.random.default_rng(seed))
        assert (theirs == selector().select(belief, rng=seed).state).all(), "a rival disagrees"
    return lambda belief, rng: rival(belief.states, rng)


def duration(seconds):
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def with_matrices():
    A, B, Q = np.array([[0.9, 0.2], [-0.15, 0.9]]), np.array([[0.0], [1.0]]), np.eye(2)
    S = np.array([[0, 0.05], [0, 0]])
    return replace(
        PROBLEM,
        dynamics=lambda x, u, w: A @ x + B @ (u + x @ S @ x) + w,
        controller=lambda x: -x @ S @ x,
        stage_cost=lambda x, u: x @ Q @ x + u @ u,
    )


def ratios(beliefs):
    def row(what, against, ours, theirs, target=None, rounds=9):
        """A target below 1 allows `ours` to be slower."""
        a, b = race(ours, theirs, rounds=rounds)
        times, goal = (
            f"{r:,.0f}× faster"
            if r >= 20
            else f"{r:.1f}× faster"
            if r > 1
            else f"{1 / r:.2f}× its time"
            for r in (b / a, target or 1)
        )
        goal = {1: "no slower"}.get(target, goal.replace(".0×", "×").replace(".00×", "×"))
        goal = "" if target is None else f"{goal}: {'met' if b / a >= target else '**missed**'}"
        return [what, against, f"{duration(a)} and {duration(b)}", times, goal]

    fast, converter, second = selector(), ssa.examples.converter(), ssa.examples.optimal()
    select, few = job(fast.select, beliefs), beliefs[5::60]
    loop = job(checked(rivals.literal, few), few)
    floats = job(checked(lambda cloud, rng: rivals.literal(cloud, rng, tuple), few), few)
    c, jax = (
        job(checked(build(), beliefs), beliefs) for build in (rivals.build_c, rivals.build_jax)
    )
    fresh = job(selector(sampling="independent").select, beliefs[::4])
    kappa_2, matrices = selector(second.problem), selector(with_matrices())
    large = beliefs_of(replace(SCENARIO, particles=10_000), selector(samples=180), runs=1)
    two, one = (job(selector(samples=180).select, large, count) for count in (min(2, CORES), 1))
    quick, slow = (ssa.LinearSelector(converter.problem, solver=name) for name in ("auto", "cvxpy"))
    means = beliefs_of(converter, quick)
    for pair, cases in (((quick, slow), means), ((fast, matrices), beliefs)):
        assert np.allclose(*([s.select(b, rng=0).state for b in cases] for s in pair), atol=1e-4)
    rows = [
        row("`select`", "A literal Python loop", select, loop, 10_000, rounds=3),
        row("`select`", "The loop, on plain floats", select, floats, rounds=3),
        row("`select`", "Jitted JAX", select, jax, 5),
        row("`select`, one thread", "A full evaluation in C", job(fast.select, beliefs, 1), c, 1),
        row("`evaluate`, one thread", "The same C", job(fast.evaluate, beliefs, 1), c, 1 / 1.6),
        row("`select`, independent samples", "The literal loop", fresh, loop, 100, rounds=3),
        row(
            r"`select` with $\kappa_2$",
            r"With $\kappa_1$",
            job(kappa_2.select, beliefs_of(second, kappa_2)),
            select,
            1 / 3,
        ),
        row(
            "`select`, model in matrices",
            "In components",
            job(matrices.select, beliefs),
            select,
            1 / 3,
        ),
        row("Two threads, $L$ = 10,000", "One thread", two, one, 1.7),
        row(
            "`LinearSelector.select`",
            "Through cvxpy",
            job(quick.select, means),
            job(slow.select, means),
            10,
        ),
    ]
    return table(["What", "Against", "Times", "Ratio", "Target"], rows) + f"\n{hardware()}\n"


def hardware():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    names = [line.split(":")[1].strip() for line in info.splitlines() if "model name" in line]
    vectors = next((f" with {v.upper()}" for v in ("avx512", "avx2") if v in info), "")
    return (
        f"Measured on {CORES} cores of {names[0] if names else platform.machine()}{vectors}, "
        f"with Python {platform.python_version()} and numba {numba.__version__}."
    )


def profile(beliefs):
    """Time the parts of a selection by leaving them out, one after another."""
    fast = selector()
    alone = selector(candidates=lambda belief: belief.states[:1])
    whole, fixed, draws = race(
        job(fast.select, beliefs),
        job(alone.select, beliefs),
        job(lambda belief, rng: rivals.draw(belief.states, rng), beliefs),
    )
    parts = {
        "The kernel": whole - fixed,
        "Random numbers": draws,
        "Checks and result": fixed - draws,
    }
    rows = [[name, duration(time), f"{time / whole:.0%}"] for name, time in parts.items()]
    return table(["Part of `select`", "Time", "Share"], rows) + f"\n{thread_ceiling()}\n"


def thread_ceiling():
    """What a second thread gives on this machine, for vector arithmetic that shares nothing."""

    @numba.njit(nogil=True, fastmath=True)
    def spin(repeats):
        values = np.ones(256)
        for _ in range(repeats):
            for j in range(len(values)):
                values[j] = (0.25 * values[j] + 0.5) * values[j] + 0.25
        return values.sum()

    with ThreadPoolExecutor(2) as pool:
        one, two = race(
            *(
                job(lambda parts, rng: list(pool.map(spin, parts)), [parts] * 10)
                for parts in ([400_000], [200_000] * 2)
            )
        )
    return (
        f"For comparison, two threads speed up a bare arithmetic loop {one / two:.1f} times here."
    )


def new_process(setup, timed):
    code = f"import time; {setup}; t = time.perf_counter(); {timed}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def latency(beliefs):
    fast, filter = selector(), SCENARIO.filter

    def step(belief, rng):
        ahead = filter.predict(belief, fast.select(belief, rng=rng).control, rng=rng)
        filter.update(ahead, ahead.states[0, 0], rng=rng)

    calls = {"`select`": fast.select, "`select`, `predict` and `update`": step}
    times = np.hstack([[job(call, beliefs)() for call in calls.values()] for _ in range(25)])
    rows = [
        [name, *map(duration, np.quantile(each, [0.5, 0.99]))]
        for name, each in zip(calls, times, strict=True)
    ]
    example = "import ssa; s = ssa.examples.stabilizing(); b = ssa.Particles([s.prior.mean])"
    once = {
        "`import ssa`": new_process("pass", "import ssa"),
        "`import numpy, scipy.linalg`": new_process("pass", "import numpy, scipy.linalg"),
        "The first call: load numba and compile": new_process(
            example, "ssa.ParticleSelector(s.problem).prepare(b)"
        ),
        r"Build $\kappa_2$": new_process("import ssa", "ssa.examples.optimal()"),
    }
    return "\n".join(
        [
            table(["Each step", "Median", "99th percentile"], rows),
            table(["Once", "Time"], [[name, duration(time)] for name, time in once.items()]),
        ]
    )


def scaling(write):
    def evaluation(L=400, M=135, N=6):
        belief = ssa.Particles(SCENARIO.prior.sample(L, rng=0) / 10)
        chooser = selector(replace(PROBLEM, horizon=N), samples=M, alpha=0)
        return job(chooser.evaluate, [belief] * 5, threads=1)

    factors, ax, rows = [1, 2, 4, 7, 10], plots.axes("multiple of the usual size", "time, ms"), []
    for (name, usual), marker in zip({"L": 400, "M": 135, "N": 6}.items(), "osv", strict=True):
        times = race(*(evaluation(**{name: usual * factor}) for factor in factors))
        ax.plot(factors, times * 1e3, marker=marker, color="0.25", lw=0.8, label=f"${name}$")
        rows.append(f"{times[-1] / times[0]:.1f} times as long for ${name}$")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend()
    if write:
        ax.figure.savefig(MEASURED / "scaling.png", dpi=130, metadata={"Software": None})
    return (
        f"At ten times the usual size, `evaluate` on one thread takes {', '.join(rows)}. "
        "Memory hardly grows: a test holds 100,000 particles with $M$ = 1,000 under 500 MB, "
        "in the NumPy engine too.\n"
    )


def methods(beliefs):
    converter = ssa.examples.converter()
    linear = converter.problem
    means = beliefs_of(converter, ssa.LinearSelector(linear))
    field = {
        "Mean": (ssa.MeanSelector(PROBLEM), beliefs),
        "Particles, as printed": (selector(sampling="independent"), beliefs[::8]),
        "Particles, shared samples": (selector(), beliefs),
        "Widened": (selector(candidates="widened", plan_noise=ssa.Gaussian([0, 0], 0)), beliefs),
        "Inflated obstacle": (_rivals.inflated_mean(PROBLEM, 1.0), beliefs),
        "Particle MPC": (_rivals.ParticleMPC(PROBLEM, 0.1), beliefs),
        "Example 3: selection": (ssa.LinearSelector(linear), means),
        "Example 3: clipped LQG": (_rivals.ClippedLQG(linear, "cantelli"), means),
        "Example 3: MPC": (_rivals.ChanceConstrainedMPC(linear, "cantelli"), means),
    }
    times = race(*(job(method.select, cases) for method, cases in field.values()))
    rows = [[name, duration(time)] for name, time in zip(field, times, strict=True)]
    return table(["Method", "Time per step, without the filter, at $M = 135$"], rows)


if __name__ == "__main__":
    os.environ["SSA_PROGRESS"] = "0"
    write, beliefs = "--write" in sys.argv, beliefs_of(SCENARIO, selector())
    reports = {
        "ratios": lambda: ratios(beliefs),
        "profile": lambda: profile(beliefs),
        "latency": lambda: latency(beliefs),
        "scaling": lambda: scaling(write),
        "rivals": lambda: methods(beliefs),
    }
    for name, measure in reports.items():
        report(name, measure(), write)
