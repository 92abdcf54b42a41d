"""How good the search's choices are in closed loop, on the same runs as its rivals'.

The rivals are the mean, the objective "nearest", and the search of an earlier revision.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measured import table
from search import ROOT, ask

sys.path.append(str(Path(__file__).parents[1]))

SEED = 0  # the search was developed on others


def plants():
    """For each plant: its scenario, the steps of a run, and the number of runs."""
    from hard_plants import infusion

    from ssa import examples

    return {
        "Example 1": (examples.stabilizing, 30, 24),
        "Example 2": (examples.optimal, 30, 24),
        "Example 3": (examples.converter, 30, 12),
        "Cart-pole": (examples.cart_pole, 60, 12),
        "Quadrotor": (examples.quadrotor, 60, 12),
        "Reactor": (examples.reactor, 30, 12),
        "Four tanks": (examples.four_tanks, 40, 12),
        "Unicycle": (examples.unicycle, 40, 24),
        "Three modes": (examples.three_modes, 40, 24),
        "Lane": (examples.lane, 50, 12),
        "Room": (examples.room, 96, 4),
        "Motor": (partial(examples.motor, step=0.1), 20, 12),
        "Infusion": (infusion, 20, 24),
    }


def outcome(method, make, steps, runs, seed=SEED):
    """Each run's cost; the share of steps certified; how far the input moves in a run."""
    import ssa

    warnings.simplefilter("ignore")
    scenario = make()
    selector = ssa.MeanSelector(scenario.problem)
    if method != "mean":
        selector = ssa.SearchSelector(scenario.problem, filter=scenario.filter, objective=method)
    study = ssa.monte_carlo(scenario, selector, steps=steps, runs=runs, rng=seed, progress=False)
    movement = np.abs(np.diff(study.controls, axis=1)).sum() / runs
    return study.stage_costs.sum(axis=1).tolist(), study.feasible.mean(), movement


def excess(ours, theirs):
    """In per cent of the rival's cost, with two standard errors of the paired difference."""
    differences = np.subtract(ours, theirs) / np.mean(theirs)
    error = 2 * differences.std(ddof=1) / np.sqrt(len(differences))
    return f"{differences.mean():+.1%} ± {100 * error:.1f}"


def compare(revision, source):
    before = ask(source, "cost", __file__)
    ours, nearest, mean = (ask(ROOT, each, __file__) for each in ("cost", "nearest", "mean"))
    rows = [
        [
            name,
            f"{np.mean(costs):.4g}",
            excess(costs, before[name][0]),
            excess(costs, nearest[name][0]),
            f"{certified:.1%} ({before[name][1]:.1%})",
            f"{movement:.3g} ({before[name][2]:.3g}; {mean[name][2]:.3g})",
        ]
        for name, (costs, certified, movement) in ours.items()
    ]
    header = ["Plant", "Cost", f"Over {revision}", "Over nearest", "Certified (then)"]
    print(table([*header, "Input's movement (then; the mean's)"], rows))


if __name__ == "__main__":
    print(json.dumps({name: outcome(sys.argv[1], *case) for name, case in plants().items()}))
