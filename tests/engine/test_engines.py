import ast
import functools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from benchmarks import rivals
from helpers import assert_same_table, python, scalar, table, walk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ssa
from ssa._engine import Batch, Job, Predictor, Recipe, arrays, normals, predictor
from ssa._engine.tracing.symbols import where
from ssa.selection.situation import Situation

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
        expected = rivals.literal(cloud.states, np.random.default_rng(seed))
        assert (selector.select(cloud, rng=np.random.default_rng(seed)).state == expected).all()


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
def test_pricing_first_keeps_the_cheapest_whatever_the_sign_of_the_cost(costs):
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


def test_without_numbas_compiler_it_runs_in_numpy():
    code = SELECT.format(particles=50) + "print(select().state)"
    assert python(code, NUMBA_DISABLE_JIT="1") == python(code)


@pytest.mark.parametrize("bits", ["PCG64", "SFC64", "MT19937", "Philox"])
def test_the_compiled_normal_numbers_are_numpys_bit_for_bit(bits):
    ours, theirs = (np.random.Generator(getattr(np.random, bits)(1)) for _ in range(2))
    assert normals._loop() is not None
    assert (normals.fill(ours, np.empty((2, 500_000))) == theirs.normal(size=(2, 500_000))).all()
    assert ours.random() == theirs.random()


@pytest.mark.parametrize("shift", [0, -50])
def test_a_candidate_is_dropped_early_only_if_costs_cannot_fall(shift):
    """The second candidate is the dearer at stage 0. With the shift, later costs are negative."""
    problem = scalar(
        controller=lambda x: x[0],
        stage_cost=lambda x, u: u[0] * u[0] + shift * (x[0] * x[0]),
        horizon=3,
    )
    selector = ssa.ParticleSelector(problem, candidates=lambda _: [[0], [1]], engine="compiled")
    assert selector.select(ssa.Particles([0]), rng=0).state == [1 if shift else 0]


@pytest.mark.slow
def test_threads_and_vector_instructions_do_not_change_the_choice():
    code = (
        SELECT.format(particles=5000)
        + "print(select().state, select(sampling='independent').state)"
    )
    usual = python(code, NUMBA_NUM_THREADS="3")
    assert usual == python(code, NUMBA_NUM_THREADS="1", NUMBA_CPU_NAME="generic")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_a_hundred_thousand_particles_fit_in_500_megabytes(engine):
    # The high-water mark in getrusage is inherited from the parent; that in /proc is not.
    code = SELECT.format(particles=100_000) + f"select(samples=1000, engine={engine!r})\n"
    code += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    if not Path("/proc/self/status").exists():
        pytest.skip("reads the memory from /proc")
    assert int(python(code)) * 1024 < 500e6


def test_a_schedule_may_change_the_arithmetic_from_stage_to_stage(engine):
    modes = [0, 1, 1, 0, 2]

    def controller(x, *, time):
        return (-x[0], x[0] * x[0], 5.0)[modes[time]] if modes[time] else 1 - x[0]

    problem = scalar(controller=controller, stage_cost=lambda x, u: u[0], horizon=3)
    # From 2: u = 4, 36, -41, 5.
    assert table(problem, ssa.Particles([2]), engine, time=1).cost == pytest.approx(4)


def test_a_table_may_be_read_after_a_test_and_by_another_table(engine):
    """The kernel splits its loop at the first look-ups, and carries values across."""
    gains, knots = np.array([1.0, 2.0, 4.0]), np.array([-9.0, 0.0, 2.0, 9.0])

    def controller(x):
        is_high = x[0] > 0.5
        gain = gains[int(np.clip(np.where(is_high, 2.0, x[0] + 1), 0, 2))]
        return np.where(is_high & (gain > 1), -gain, np.interp(gain * x[0], knots, knots**2) / 9)

    problem = scalar(
        controller=controller,
        noise=ssa.Gaussian(0, 0.5),
        input_constraint=lambda x, u: x[0] * u[0] < 0.1,
        horizon=3,
    )
    belief = ssa.Particles(np.linspace(-2, 2, 9))
    assert_same_table(table(problem, belief, engine), table(problem, belief, "python"))


def own_step(stage, z, noise, decision):
    (x, total), (w, weight) = z, noise
    following = stage.dynamics(x, decision, w)
    cost = where(following[0] > 0, following[0], -weight[0] * following[0])
    return (following, total + weight * decision), cost, stage.broken(x, decision, following)


def test_a_new_prediction_needs_no_change_to_an_engine(engine):
    rng, problem = np.random.default_rng(0), scalar(state_constraint=ssa.Box(-1, 1))
    shapes = [(1, 1, 1, 300), (1, 1, 4, 300), (1, 1, 4, 1), (1, 3, 4, 1)]
    start, w, weight, u = (rng.normal(size=shape) for shape in shapes)
    job = Job(
        Situation(problem.model, ssa.Particles([0]), 0, None, None),
        Recipe(own_step, lambda stage, z: z[1][0]),
        Batch((start, np.zeros((1, 1, 1, 1))), (w, weight), u, (3, 4, 300)),
        allowed=np.array([100]),
        record=True,
    )
    tally = Predictor(engine).run_audited(job, 900)
    x, total = (start + (u + w).cumsum(axis=2))[0], (weight * u).cumsum(axis=2)[0]
    costs = np.where(x > 0, x, -weight[0] * x).mean(axis=2).sum(axis=1) + total[:, -1, 0]
    assert_allclose(tally.cost, costs)
    assert_allclose(np.vstack(job.parts_of(tally)), np.broadcast_arrays(x, total), atol=1e-12)
    assert (tally.counts[:, 0] == (abs(x) > 1).sum(axis=2)).all()
    assert (tally.excess == tally.counts.max(axis=(1, 2)) - 100).all()


def test_the_kernel_can_be_printed_and_read(example_1):
    selector = ssa.ParticleSelector(example_1.problem)
    tree = ast.parse(selector.kernel_source(example_1.prior))
    names = {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}
    assert names == {"kernel"}


def dense(size):
    F = np.random.default_rng(0).normal(size=(size, size)) / size
    return scalar(
        dynamics=lambda x, u, w: F @ x + u + w,
        noise=ssa.Gaussian(np.zeros(size), 1),
        stage_cost=lambda x, u: x @ x,
        horizon=5,
    )


def test_a_large_model_is_compiled_only_when_the_work_repays_it():
    selector = ssa.ParticleSelector(dense(30), samples=50)
    assert selector.engine == "numpy" and "longer to compile" in selector.engine_reason
    with ssa._engine.for_study(100_000):
        assert selector.engine == "compiled"
    assert ssa.ParticleSelector(dense(4), samples=50).engine == "compiled"


def test_counting_threads_does_not_start_numbas_pool():
    code = """
import numba
from ssa._engine.threads import available
print(available())
try:
    numba.threading_layer()
except ValueError:
    numba.set_num_threads(2)
    print(available())
"""
    assert python(code, NUMBA_NUM_THREADS="3").split() == ["3", "2"]


def test_a_loop_chooses_the_engine_for_all_its_steps(monkeypatch):
    monkeypatch.setattr(predictor, "_FREE_TO_COMPILE", 3)
    monkeypatch.setitem(predictor._ENGINES, "compiled", arrays.run)  # only the choice matters
    scenario = walk()
    selector = ssa.ParticleSelector(scenario.problem, samples=20_000)
    for steps, runs, engine in ((1, 0, "numpy"), (300, 0, "compiled"), (1, 1, "numpy")):
        if runs:
            ssa.monte_carlo(scenario, selector, steps=steps, runs=runs, rng=0)
        else:
            ssa.simulate(scenario, selector, steps=steps, rng=0)
        assert selector.engine == engine
    ssa.monte_carlo(scenario, selector, steps=5, runs=60, rng=0, workers=1)
    assert selector.engine == "compiled"


@pytest.mark.parametrize(
    "controller",
    [
        lambda x: -np.sort(x)[0],
        lambda x: -x[np.argmin(x)],
        lambda x: -np.pad(x, 1)[1],
        lambda x, gain=functools.cache(lambda: 1): -gain() * x[0],  # noqa: B008
        lambda x, calls=[]: calls.append(1) or -x[0],
        lambda x: -2 * scipy.stats.norm.cdf(0) * x[0],
    ],
)
def test_an_unlisted_call_runs_in_numpy_though_compiled_was_asked_for(controller):
    selector = ssa.ParticleSelector(scalar(controller=controller), samples=9, engine="compiled")
    with pytest.warns(ssa.EngineWarning, match="controller cannot be compiled") as shown:
        for _ in range(2):
            assert selector.select(ssa.Particles([2]), rng=0).control == -2
    assert selector.engine == "numpy" and [each.filename for each in shown] == [__file__]
