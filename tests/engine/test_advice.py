"""A function that cannot be traced is announced once, before the wait, with its line."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import walk
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

import ssa

SCENARIO = walk(noise=ssa.Gaussian(0, 0.01), epsilon=0.4, horizon=1)
CLOUD, TABLE = ssa.Particles([[1.0], [2.0]]), interp1d([-99, 99], [-1, 1])


def integrated(x, u, w):
    return solve_ivp(lambda t, y: u + w, (0, 1), x).y[:, -1]


def looked_up(x, u, w):
    return x + TABLE(u) + w


def helper(values):
    return np.sort(values)


def sorts(x, u, w):
    return helper(x) + u + w


def iterates(x, u, w):
    while x[0] > 5:
        x = x / 2
    return x + u + w


def tries(x, u, w):
    try:
        return x + u + w
    except ValueError:
        return x


def said(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return [str(each.message) for each in caught if each.category is ssa.EngineWarning]


def selector(dynamics, kind=ssa.ParticleSelector, **options):
    return kind(replace(SCENARIO.problem, dynamics=dynamics), **options)


@pytest.mark.parametrize(
    ("dynamics", "place", "remedy"),
    [
        (integrated, "return solve_ivp(", "ssa.discretize"),
        (looked_up, "return x + TABLE(u) + w", "np.interp"),
        (sorts, f"in helper, line {helper.__code__.co_firstlineno + 1}:", "min, max"),
        (iterates, "x = x / 2|while x[0] > 5", "for loop"),
        (tries, "'try' in tries", "with an if"),
    ],
)
def test_it_says_which_function_where_and_what_to_write(dynamics, place, remedy):
    slow = selector(dynamics)
    (message,) = said(lambda: [slow.select(CLOUD, rng=seed) for seed in (0, 1)])
    assert message.startswith("dynamics cannot be compiled") and remedy in message
    assert any(each in message for each in place.split("|"))


@pytest.mark.parametrize("engine", ["numpy", "python"])
def test_asking_for_a_slow_engine_silences_it(engine):
    assert said(lambda: selector(sorts, engine=engine).select(CLOUD, rng=0)) == []


def test_reading_the_engine_does_not_use_the_warning_up():
    slow = selector(sorts)
    assert said(lambda: slow.engine) == [] and len(said(lambda: slow.prepare(CLOUD))) == 1


@pytest.mark.parametrize("kind", [ssa.ParticleSelector, ssa.SearchSelector, ssa.rivals.ParticleMPC])
def test_a_study_says_it_before_the_first_long_wait(kind):
    calls = []

    def counted(x, u, w):
        calls.append(1)
        return x + u + w

    loop = replace(SCENARIO, prior=CLOUD, filter=SCENARIO.filter)
    options = {"candidates": "widened"} if kind is ssa.ParticleSelector else {}
    with pytest.raises(ssa.EngineWarning):  # the tests make it an error
        ssa.monte_carlo(loop, selector(counted, kind, **options), steps=9, runs=9, rng=0)
    assert len(calls) < 500


def test_selectors_with_one_model_say_it_once():
    options = {"candidates": lambda belief: [belief.mean], "on_infeasible": "least_violation"}
    both = {name: selector(sorts, **options) for name in "ab"}
    assert len(said(lambda: ssa.compare(SCENARIO, both, steps=1, runs=4, rng=0, workers=2))) == 1
