"""What `run.py` measures. As a script, it answers each case's name with one round of that case.

A case sets itself up, and returns a function that does one round and gives a figure or a list of
times. Any revision of `ssa` may be on the path: a case that it cannot run is answered with null.
"""

import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from time import perf_counter
from unittest import mock

import forecast
import models
import numba
import numpy as np
import rivals
from models import PROBLEM, SCENARIO, beliefs_of, selector, widened

import ssa

CORES, RNG = numba.config.NUMBA_NUM_THREADS, np.random.default_rng(0)
PATIENCE = 15  # seconds, for a new process


def seconds(call, *arguments, **options):
    start = perf_counter()
    call(*arguments, **options)
    return perf_counter() - start


def on_threads(count, call):
    def limited():
        numba.set_num_threads(min(count, CORES))
        try:
            return call()
        finally:
            numba.set_num_threads(CORES)

    return limited


@cache
def usual_beliefs():
    return beliefs_of()


def each_belief(call, beliefs=None, threads=CORES):
    beliefs = beliefs or usual_beliefs()
    return on_threads(threads, lambda: [seconds(call, belief, rng=RNG) for belief in beliefs])


def in_own_loop(scenario, chooser):
    return each_belief(chooser.select, beliefs_of(scenario, chooser))


def peer(rival):
    for seed, belief in enumerate(usual_beliefs()):
        theirs = rival(belief.states, np.random.default_rng(seed))
        ours = selector().select(belief, rng=np.random.default_rng(seed)).state
        assert (theirs == ours).all(), "a peer disagrees"
    return each_belief(lambda belief, rng: rival(belief.states, rng))


def whole_step():
    chooser, filter = selector(), SCENARIO.filter

    def step(belief, rng):
        ahead = filter.predict(belief, chooser.select(belief, rng=rng).control, rng=rng)
        filter.update(ahead, ahead.states[0, 0], rng=rng)

    return each_belief(step)


def one_page(belief, rng):
    with suppress(ssa.InfeasibleError):  # it has no fallback, and has done all its work by then
        ssa.algorithm.select(PROBLEM, belief, alpha=0.1, delta=0.01, rng=rng)


def unaudited():
    off = mock.patch("ssa._engine.audit.roll_outs_due", lambda *_: 0)
    return off(each_belief(selector(replace(PROBLEM)).select))


def kappa_2():
    scenario = ssa.examples.optimal()
    return in_own_loop(scenario, selector(scenario.problem))


def example_3(kind, *arguments, **options):
    scenario = ssa.examples.converter()
    beliefs = beliefs_of(scenario, ssa.LinearSelector(scenario.problem))
    return each_belief(kind(scenario.problem, *arguments, **options).select, beliefs)


def room(index):
    *calls, beliefs = forecast.calls()
    return each_belief(calls[index], beliefs)


def large_cloud(threads):
    chooser = selector(samples=180)
    beliefs = beliefs_of(replace(SCENARIO, particles=10_000), chooser, runs=1)
    return each_belief(chooser.select, beliefs[::2], threads)


def sized(L=400, M=135, N=6):
    belief = ssa.Particles(SCENARIO.prior.sample(L, rng=0) / 10)
    chooser = selector(replace(PROBLEM, horizon=N), samples=M, alpha=0)
    return each_belief(chooser.evaluate, [belief] * 3, threads=1)


def closed_loop(plant, search):
    """The time of each selection in the first 30 steps of a run. Each round is another run."""
    scenario, seeds = getattr(ssa.examples, plant)(), iter(range(1000))
    chooser = ssa.SearchSelector(scenario.problem, filter=scenario.filter)
    if not search:
        calm = ssa.Gaussian(scenario.problem.noise.mean, 0)
        options = {"candidates": "widened", "plan_noise": calm, "bound": "binomial"}
        chooser = selector(scenario.problem, alpha=None, samples=300, **options)

    class Timed(list):
        def select(self, belief, *, rng, time, params, previous):
            start = perf_counter()
            choice = chooser.select(belief, rng=rng, time=time, params=params, previous=previous)
            self.append(perf_counter() - start)
            return choice

    def run():
        ssa.simulate(scenario, times := Timed(), steps=30, rng=next(seeds))
        return times

    return run


def study(make_selector, runs, workers):
    """The time for each run. Every worker has one thread, also if it is the only one."""
    options = {"steps": 30, "runs": runs, "rng": 0, "workers": workers}
    run = partial(ssa.monte_carlo, SCENARIO, make_selector(), **options)
    return on_threads(1, lambda: seconds(run) / runs)


def peak_memory(make_selector, runs):
    run = study(make_selector, runs, 1)

    def traced():
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    return traced


def bare_loop(threads):
    """Vector arithmetic that shares nothing: the most that a second core can give."""

    @numba.njit(nogil=True, fastmath=True)
    def spin(repeats):
        values = np.ones(256)
        for _ in range(repeats):
            for j in range(len(values)):
                values[j] = (0.25 * values[j] + 0.5) * values[j] + 0.25
        return values.sum()

    pool, parts = ThreadPoolExecutor(threads), [4_000_000 // threads] * threads
    return lambda: seconds(lambda: list(pool.map(spin, parts)))


def new_process(setup, timed, **environment):
    code = f"import time; {setup}; t = time.perf_counter(); {timed}; print(time.perf_counter() - t)"
    command, options = [sys.executable, "-c", code], {"cwd": Path(__file__).parent}

    def run():
        try:
            env = os.environ | environment
            return float(subprocess.check_output(command, env=env, timeout=PATIENCE, **options))
        except subprocess.TimeoutExpired:
            return np.inf

    return run


def first_selection(model, make="selector(problem)", **environment):
    setup = f"from models import *; problem, belief = {model}()"
    return new_process(setup, f"{make}.select(belief, rng=0)", **environment)


CASES = {
    "select": lambda: each_belief(selector().select),
    "select, one thread": lambda: each_belief(selector().select, threads=1),
    "select, no audit": unaudited,
    "select, one candidate": lambda: each_belief(
        selector(candidates=lambda belief: belief.states[:1]).select
    ),
    "draws": lambda: each_belief(lambda belief, rng: rivals.draw(belief.states, rng)),
    "evaluate, one thread": lambda: each_belief(selector().evaluate, threads=1),
    "roll_out, one thread": lambda: each_belief(selector().roll_out, threads=1),
    "one page": lambda: each_belief(one_page, usual_beliefs()[10::60]),
    "whole step": whole_step,
    "kappa_2": kappa_2,
    "matrices": lambda: each_belief(selector(models.with_matrices()).select),
    "bound methods": lambda: each_belief(selector(models.with_methods()).select),
    "time": lambda: each_belief(selector(models.with_time()).select),
    "as printed, one thread": lambda: each_belief(
        selector(sampling="independent").select, threads=1
    ),
    "as printed, two threads": lambda: each_belief(
        selector(sampling="independent").select, threads=2
    ),
    "large cloud, one thread": partial(large_cloud, 1),
    "large cloud, two threads": partial(large_cloud, 2),
    "mean": lambda: each_belief(ssa.MeanSelector(PROBLEM).select),
    "independent": lambda: each_belief(
        selector(sampling="independent").select, usual_beliefs()[::8]
    ),
    "widened": lambda: each_belief(widened(135).select),
    "inflated": lambda: each_belief(ssa.examples.inflated_mean(PROBLEM, 1.0).select),
    "particle MPC": lambda: each_belief(ssa.rivals.ParticleMPC(PROBLEM, 0.1).select),
    "QP": partial(example_3, ssa.LinearSelector),
    "QP, cvxpy": partial(example_3, ssa.LinearSelector, solver="cvxpy"),
    "clipped LQG": partial(example_3, ssa.rivals.ClippedLQG, "cantelli"),
    "linear MPC": partial(example_3, ssa.rivals.ChanceConstrainedMPC, "cantelli"),
    "forecast": partial(room, 0),
    "no forecast": partial(room, 1),
    "import": partial(new_process, "pass", "import ssa"),
    "build kappa_2": partial(new_process, "import ssa", "ssa.examples.optimal()"),
    "first, new": partial(first_selection, "example_1", SSA_CACHE="0"),
    "first, seen": partial(first_selection, "example_1"),
    "first widened, seen": partial(first_selection, "example_1", "widened()"),
}
for name, make, runs in (
    ("mean study", partial(ssa.MeanSelector, PROBLEM), 400),
    ("widened study", widened, 60),
):
    CASES[f"{name}, one worker"] = partial(study, make, runs, 1)
    CASES[f"{name}, two workers"] = partial(study, make, runs, 2)
    CASES[f"{name}, bytes"] = partial(peak_memory, make, runs // 4)
for plant in ("quadrotor", "reactor"):
    CASES[f"{plant}, search"] = partial(closed_loop, plant, True)
    CASES[f"{plant}, widened"] = partial(closed_loop, plant, False)
for model in ("dense", "runge_kutta"):
    for engine in ("auto", "numpy"):
        make = f"selector(problem, engine={engine!r})"
        CASES[f"{model}, {engine}"] = partial(first_selection, model, make, SSA_CACHE="0")

#: These are measured for today's revision alone.
FACTORS, SIZES = [1, 2, 4, 7, 10], {"L": 400, "M": 135, "N": 6}
ASIDE = {
    "C": lambda: peer(rivals.build_c()),
    "JAX": lambda: peer(rivals.build_jax()),
    "MPPI": lambda: each_belief(rivals.build_mppi(), usual_beliefs()[::8], threads=1),
    "bare loop, one thread": partial(bare_loop, 1),
    "bare loop, two threads": partial(bare_loop, 2),
    **{
        f"{name} x {factor}": partial(sized, **{name: usual * factor})
        for name, usual in SIZES.items()
        for factor in FACTORS
    },
}


def serve(may_lack_cases):
    ready = cache(lambda name: (CASES | ASIDE)[name]())
    for line in sys.stdin:
        try:
            answer = ready(line.strip())()
        except (AttributeError, ImportError):
            if not may_lack_cases:
                raise
            answer = None
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(SSA_CACHE=folder, SSA_PROGRESS="0")
        serve("--earlier" in sys.argv)
