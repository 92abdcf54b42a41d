from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from benchmarks import rivals
from helpers import assert_same_table, python, scalar, table
from hypothesis import given
from hypothesis import strategies as st

import ssa

pytestmark = pytest.mark.filterwarnings("ignore::ssa.GuaranteeWarning")


@pytest.mark.parametrize("example", ["example_1", "example_2"])
@pytest.mark.parametrize(
    "options", [{}, {"sampling": "independent"}, {"plan_noise": ssa.Gaussian([0, 0], 0)}]
)
def test_engines_agree_on_the_examples(example, options, cloud, request):
    problem = request.getfixturevalue(example).problem
    plain = table(problem, cloud, "python", **options)
    assert plain.state_violation.any()
    for engine in ("numpy", "compiled"):
        assert_same_table(table(problem, cloud, engine, **options), plain)


def test_a_literal_loop_over_the_paper_chooses_the_same_state(example_1, cloud):
    selector = ssa.ParticleSelector(
        example_1.problem, alpha=0.1, samples=135, on_infeasible="least_violation"
    )
    for seed in range(4):
        expected = rivals.literal(cloud.states, np.random.default_rng(seed), kind=tuple)
        assert (selector.select(cloud, rng=seed).state == expected).all()


@given(
    seed=st.integers(0, 9999),
    samples=st.sampled_from([1, 7, 135, 256, 600]),
    horizon=st.integers(1, 7),
    sampling=st.sampled_from(["shared", "independent"]),
    alpha=st.sampled_from([0, 0.1, 0.29]),
)
def test_no_shortcut_changes_the_choice(example_1, seed, samples, horizon, sampling, alpha):
    rng = np.random.default_rng(seed)
    states = rng.normal(rng.uniform([-4, -10], [9, 3]), 1, (60, 2))
    belief = ssa.Particles(states[np.sort(rng.integers(60, size=90))], rng.random(90))
    problem = replace(example_1.problem, horizon=horizon)
    options = {"samples": samples, "alpha": alpha, "sampling": sampling}
    full = table(problem, belief, "numpy", rng=seed, **options)
    assert_same_table(table(problem, belief, "compiled", rng=seed, **options), full)
    worst = np.maximum(full.state_violation, full.input_violation).max(axis=1)
    best = np.lexsort((full.cost, np.where(full.feasible, 0, worst)))[0]
    for engine in ("numpy", "compiled"):
        options |= {"engine": engine, "on_infeasible": "least_violation"}
        choice = ssa.ParticleSelector(problem, **options).select(belief, rng=seed)
        assert (choice.state == full.candidates[best]).all()
        assert choice.feasible == full.feasible[best]
        options.pop("engine")


@pytest.mark.parametrize(
    "costs",
    [
        {"stage_cost": lambda x, u: 3 * x[0] * x[0] + abs(u[0])},
        {"stage_cost": lambda x, u: x[0] * u[0]},
        {"stage_cost": lambda x, u, *, time: (1 - time) * x[0] * x[0] + 1},
        {"stage_cost": lambda x, u: u[0] ** 2, "terminal_cost": lambda x: 1 - x[0] ** 2},
    ],
)
def test_a_dear_start_is_dropped_only_if_nothing_can_repay_it(costs):
    problem = scalar(
        controller=lambda x: 0.5 * x[0], noise=ssa.Gaussian(0, 0.01), horizon=3, **costs
    )
    menu = np.r_[np.linspace(0, 3, 9), np.linspace(0, -3, 9)]
    options = {"samples": 300, "candidates": lambda _: menu}
    for start in (-4, 1):
        full = table(problem, ssa.Particles([start]), "numpy", **options)
        selector = ssa.ParticleSelector(problem, engine="compiled", **options)
        choice = selector.select(ssa.Particles([start]), rng=0)
        assert choice.cost == pytest.approx(full.cost.min(), rel=1e-10)


SELECT = """
import ssa
scenario = ssa.examples.stabilizing()
belief = ssa.Particles(scenario.prior.sample({particles}, rng=0))
def select(**options):
    options.update(on_infeasible="least_violation")
    return ssa.ParticleSelector(scenario.problem, **options).select(belief, rng=0)
"""


def test_threads_and_vector_instructions_do_not_change_the_choice():
    code = (
        SELECT.format(particles=5000)
        + "print(select().state, select(sampling='independent').state)"
    )
    usual = python(code, NUMBA_NUM_THREADS="3")
    assert usual == python(code, NUMBA_NUM_THREADS="1", NUMBA_CPU_NAME="generic")


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_a_hundred_thousand_particles_fit_in_500_megabytes(engine):
    # The high-water mark in getrusage is inherited from the parent; that in /proc is not.
    code = SELECT.format(particles=100_000) + f"select(samples=1000, engine={engine!r})\n"
    code += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    if not Path("/proc/self/status").exists():
        pytest.skip("reads the memory from /proc")
    assert int(python(code)) * 1024 < 500e6
