"""The search against that of an earlier revision, as ratios of processor time in one run.

Each side runs in a process of its own, and the two take turns. The quickest round counts.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from measured import table

ROOT = Path(__file__).parents[2]
PLANTS = {"cart_pole": "Cart-pole", "quadrotor": "Quadrotor", "reactor": "Reactor"}
ROUNDS = 2  # the first may compile
STEPS = {0.1: 40, 0.001: 8}  # a small risk took the earlier search most of a second for each


def step_times(scenario, steps):
    """Seconds for each closed-loop step after the first, the filter's share included."""
    import ssa

    selector, stamps = ssa.SearchSelector(scenario.problem, filter=scenario.filter), []
    selector.prepare(scenario.prior)

    class Stamped:
        def select(self, belief, *, rng, time=0, params=None, previous=None):
            stamps.append(now())
            return selector.select(belief, rng=rng, time=time, params=params, previous=previous)

    now = time.process_time
    ssa.simulate(scenario, Stamped(), steps=steps + 2, rng=0)
    return np.diff(stamps)[1:]


def black_box_calls(scenario):
    """Of the controller, in the second step of a run."""
    import ssa

    controller, calls = scenario.problem.controller, 0

    def hidden(x):
        return controller(np.frombuffer(x.tobytes()))

    def count(frame, event, _):  # from outside, since a model function may keep no memory
        nonlocal calls
        calls += event == "call" and frame.f_code is hidden.__code__

    selector = ssa.SearchSelector(
        replace(scenario.problem, controller=hidden), filter=scenario.filter
    )
    first = selector.select(scenario.prior, rng=0)
    sys.settrace(count)
    selector.select(scenario.prior, rng=1, time=1, previous=first)
    sys.settrace(None)
    return calls


def measure(case):
    """What one process finds, with whichever `ssa` is on its path."""
    import ssa

    warnings.simplefilter("ignore", ssa.GuaranteeWarning)  # the clouds are small for such risks
    plants = {name: getattr(ssa.examples, name) for name in PLANTS}
    if case == "times":
        return {
            f"{name} {epsilon}": step_times(make(epsilon=epsilon), steps).tolist()
            for name, make in plants.items()
            for epsilon, steps in STEPS.items()
        }
    if case == "calls":
        return {name: black_box_calls(make()) for name, make in plants.items()}
    found = {"lane": np.median(step_times(ssa.examples.lane(), 48))}
    for name, make in plants.items():
        seconds = step_times(make(epsilon=0.0001, horizon=20), 2).mean()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        found[name] = seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)
    return found


def ask(source, case, script=__file__):
    environment = {**os.environ, "PYTHONPATH": str(source), "NUMBA_NUM_THREADS": "1"}
    environment["SSA_PROGRESS"] = "0"
    command = [sys.executable, script, case]
    return json.loads(subprocess.check_output(command, env=environment))


def compare(revision, source):
    """`source` is a folder with that revision's package."""
    sides = source, ROOT
    turns = [[ask(side, "times") for side in sides] for _ in range(ROUNDS)]
    calls_before, calls = (ask(side, "calls") for side in sides)
    small = ask(ROOT, "small")

    def times(side, name, epsilon):
        return np.min([turn[side][f"{name} {epsilon}"] for turn in turns], axis=0)

    def speed_up(name, epsilon):
        before, after = (times(side, name, epsilon).mean() for side in (0, 1))
        return f"{after / before:.1f} times as long ({after * 1e3:.1f} ms)"

    rows = {
        "A step at epsilon = 0.1": lambda name: speed_up(name, 0.1),
        "A step at 0.001": lambda name: speed_up(name, 0.001),
        "A step at 0.0001, with N = 20": lambda name: "{:.2f} s, in {:.0f} MB".format(*small[name]),
        "The slowest step at 0.1, over the median": lambda name: (
            f"{times(1, name, 0.1).max() / np.median(times(1, name, 0.1)):.1f}"
        ),
        "Calls of a black-box controller": lambda name: (
            f"{calls[name] / calls_before[name]:.0%} as many ({calls[name]:,})"
        ),
    }
    lines = [[what, *map(cell, PLANTS)] for what, cell in rows.items()]
    print(table([f"Against {revision}", *PLANTS.values()], lines))
    print(f"The median step on the lane takes {small['lane'] * 1e3:.0f} ms of its 100.")


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
