"""What differs between versions of Python."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import scalar

import ssa
from ssa._engine.tracing import bytecode


def test_the_tracer_knows_this_python():
    assert "{}.{}".format(*sys.version_info) in bytecode.PYTHONS


def test_the_package_claims_the_pythons_that_the_tracer_knows():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    claimed = [each for each in project["classifiers"] if each.startswith("Programming Language")]
    assert claimed == [f"Programming Language :: Python :: {each}" for each in bytecode.PYTHONS]
    assert project["requires-python"] == f">={bytecode.PYTHONS[0]}"


def test_all_and_any_over_a_generator_are_traced():
    problem = scalar(state_constraint=lambda x: all(v > 0.5 for v in x) or any(v < 0 for v in x))
    function, points = problem.model.functions["state_constraint"], np.array([[-1, 0.2, 1]])
    assert function.batch(points, now={"time": 0}).tolist() == [[True, False, True]]
    assert not function.obstacle


def test_on_an_unknown_python_every_function_is_a_black_box_with_one_warning(monkeypatch):
    def choose():
        selector = ssa.ParticleSelector(scalar(state_constraint=ssa.Box(-1, 1)), engine="numpy")
        return selector.select(ssa.Particles([1, 2]), rng=0), selector.problem.model.functions

    known, _ = choose()
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    bytecode._warn_once.cache_clear()
    with pytest.warns(ssa.EngineWarning, match="this is cpython-399") as caught:
        choose()
        choice, functions = choose()
    assert len(caught) == 1
    assert all("cpython-399" in each.obstacle for each in functions.values())
    assert (choice.control, choice.cost) == (known.control, known.cost)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="before, Python itself evaluates them")
def test_annotations_are_never_evaluated():
    def move(x: Missing, u: Missing, w: Missing, **keywords: Missing):  # noqa: F821
        return x + u + w

    def read(x: Missing) -> Missing:  # noqa: F821
        return x

    def sense(x: Missing, rng: Missing):  # noqa: F821
        return x

    noise = ssa.Gaussian(0, 1)
    problem = scalar(dynamics=move, controller=read)
    sensor = {"measurement": read, "measurement_noise": noise}
    filter = ssa.ParticleFilter(dynamics=move, noise=noise, **sensor)
    scenario = ssa.Scenario(problem=problem, filter=filter, prior=ssa.Particles([1]), sensor=sense)
    assert ssa.simulate(scenario, ssa.MeanSelector(problem), steps=1, rng=0).states[1] == 2
