"""The page that a reader copies, and the engines held to it."""

import contextlib
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from helpers import readme, scalar

import ssa
from ssa import algorithm

NEAR = ssa.Particles(np.linspace(0.2, 2, 7), np.arange(1, 8))
CASES = {
    "the README's": (readme(), NEAR),
    "several risks, on state and input": (
        readme(
            state_constraint=[ssa.Chance(ssa.Box(0.3, np.inf), 0.4), lambda x: x[0] < 1.5],
            input_constraint=[ssa.Box(-0.8, 0), lambda x, u: x[0] + u[0] > 0.1],
            noise=scipy.stats.laplace(0, 0.2),
            epsilon=0.6,
        ),
        NEAR,
    ),
    "time, and a terminal cost": (
        readme(
            controller=lambda x, *, time: -0.2 * time * x,
            state_constraint=lambda x, *, time: x[0] > 1 - 0.3 * time,
            terminal_cost=lambda x, *, time: time * x[0] ** 2,
        ),
        NEAR,
    ),
    "some candidates diverge": (readme(controller=lambda x: np.sqrt(x - 1) - x / 9), NEAR),
    "an angle": (
        readme(controller=lambda x: -np.sin(x), state_constraint=ssa.Box(-1, 1)),
        ssa.Particles([0.5, 6.0, 13.0, 3.0], periodic=[0]),
    ),
    "Example 1": (
        ssa.examples.stabilizing().problem,
        ssa.Particles(np.random.default_rng(3).normal([7.5, -7.5], 1.0, (5, 2))),
    ),
    "Example 3": (
        ssa.examples.converter().problem.to_problem(),
        ssa.Particles(ssa.examples.converter().prior.sample(4, rng=0)),
    ),
}

pytestmark = pytest.mark.filterwarnings("ignore::ssa.GuaranteeWarning")


def one_at_a_time(problem, cloud, engine, **settings):
    """A selector for each particle. On one generator, they draw what the page draws."""
    for state in cloud.states:
        only = {"candidates": lambda _, state=state: [state]}
        yield ssa.ParticleSelector(problem, engine=engine, **only, **settings)


@pytest.mark.parametrize("case", CASES)
def test_each_engine_gives_the_pages_samples(case, engine):
    problem, cloud = CASES[case]
    ours, theirs, broken = np.random.default_rng(0), np.random.default_rng(0), []
    for selector in one_at_a_time(problem, cloud, engine, samples=20, alpha=0):
        found = selector.roll_out(cloud, rng=theirs)
        cost, violated = algorithm.roll_out(problem, cloud, found.candidates[0], 20, ours)
        np.testing.assert_allclose(found.cost[0], cost, rtol=1e-10)
        np.testing.assert_array_equal(found.violated[0], violated)
        broken.append(violated.mean())
    assert 0 < np.mean(broken) < 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_each_engine_makes_the_pages_choice(engine, seed):
    problem = readme(epsilon=0.3)
    cloud = ssa.Particles(np.random.default_rng(seed).normal(1, 0.3, 12))
    settings = {"alpha": 0.1, "samples": ssa.sample_size(0.3, 0.1, 0.01, len(cloud))}
    rng, costs = np.random.default_rng(seed), np.full(len(cloud), np.inf)
    for i, selector in enumerate(one_at_a_time(problem, cloud, engine, **settings)):
        with contextlib.suppress(ssa.InfeasibleError):
            costs[i] = selector.select(cloud, rng=rng).cost
    refusal = pytest.raises(ssa.InfeasibleError, match="none of the 12")
    with refusal if costs.min() == np.inf else contextlib.nullcontext():
        state = algorithm.select(problem, cloud, alpha=0.1, delta=0.01, rng=seed)
        assert state == cloud.states[costs.argmin()]


def test_a_choice_that_can_be_worked_out_by_hand():
    """x+ = x - told, from 1, 2 or 3, must not be negative. Only the least particle ensures that."""
    problem, settings = scalar(), {"alpha": 0, "delta": 1e-9, "rng": 0}
    assert algorithm.select(replace(problem, epsilon=0.1), [1, 2, 3], **settings) == 2
    limited = replace(problem, state_constraint=ssa.Box(0, np.inf), epsilon=0.2)
    assert algorithm.select(limited, [3, 2, 1], **settings) == 1


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (readme(), {"alpha": 0.1}, "alpha must be"),
        (readme(), {"delta": 1}, "delta in"),
        (readme(controller=lambda x, memory: (-x, memory), memory=[0]), {}, "no memory"),
        (readme(stage_cost=lambda x, u: (x[0], u[0])), {}, "stage_cost must return 1"),
        (readme(state_constraint=ssa.Box([0, 0], [1, 1])), {}, "state_constraint must fit"),
    ],
)
def test_what_the_paper_does_not_cover_is_refused(problem, settings, message):
    with pytest.raises(ValueError, match=message):
        algorithm.select(problem, NEAR, **{"alpha": 0, "delta": 0.1, "rng": 0} | settings)


def test_a_linear_problem_is_taken_too(example_3):
    cloud, settings = [[0, 0], [-0.1, 0.1]], {"alpha": 0, "delta": 0.5, "rng": 0}
    linear = replace(example_3.problem, state_constraint=None)
    expected = algorithm.select(linear.to_problem(), cloud, **settings)
    assert (algorithm.select(linear, cloud, **settings) == expected).all()


def test_it_is_one_page_that_runs_as_a_copy(tmp_path):
    assert len(Path(algorithm.__file__).read_text("utf-8").splitlines()) <= 110
    copy = runpy.run_path(shutil.copy(algorithm.__file__, tmp_path / "mine.py"))
    arguments, settings = (readme(epsilon=0.9), NEAR), {"alpha": 0.5, "delta": 0.1, "rng": 0}
    assert copy["select"](*arguments, **settings) == algorithm.select(*arguments, **settings)
