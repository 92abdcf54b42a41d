"""Repeat the repair chapter's closest comparison with ten times its runs, and store the table.

The seed and the settings are the chapter's, so its runs are the first of these.
"""

from pathlib import Path

from tune import SAMPLES, selection

import ssa
from ssa._rivals import ParticleMPC
from ssa.publishing._exhibits import cost_gap

SEED, RUNS, HORIZON, ALPHA, RIVAL_ALPHAS = 0, 20_000, 3, 0.132, (0.10, 0.14)
TARGET = Path(__file__).parents[2] / "book" / "_measured" / "rematch.md"

if __name__ == "__main__":
    scenario = ssa.examples.stabilizing(horizon=HORIZON)
    selectors = [selection(scenario.problem, ALPHA, SAMPLES)]
    selectors += [ParticleMPC(scenario.problem, alpha, SAMPLES) for alpha in RIVAL_ALPHAS]
    ours, *rival = (
        ssa.monte_carlo(scenario, each, steps=30, runs=RUNS, rng=SEED) for each in selectors
    )
    rows = {
        f"Over {RUNS:,} paired runs": "Setting C",
        "---": "---",
        "Runs with an empty set": f"{ours.infeasible_share():.2%}",
        "Peak violation": f"{ours.peak_violation():.1%}",
        "Cost": f"{ours.cost():.0f}",
        "Cost minus particle MPC's, at that peak": f"{cost_gap(ours, rival):.1f}",
        "The same, matched on particles": f"{cost_gap(ours, rival, 'particles_violating'):.1f}",
    }
    print(text := "".join(f"| {name} | {value} |\n" for name, value in rows.items()))
    TARGET.write_text(text, encoding="utf-8")
