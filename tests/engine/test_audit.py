"""The audit must catch a trace that is wrong, which the allow-list should never let happen."""

import pickle
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from helpers import scalar

import ssa
from ssa._engine import audit


def pushing(**changes):
    """From 0 the input drives the state to 1, 2 and 3, past the bound."""
    parts = {"controller": lambda x: 1.0, "state_constraint": lambda x: x[0] <= 2.5, "horizon": 3}
    return scalar(**parts | changes)


def mistrace(monkeypatch, problem, name, wrong):
    """Give the function the trace of another, which agrees with it near the belief."""
    function, impostor = (
        p.model.functions[name] for p in (problem, replace(problem, **{name: wrong}))
    )
    monkeypatch.setattr(function, "program", impostor.program)


@pytest.mark.parametrize("sampling", ["shared", "independent"])
@pytest.mark.parametrize("engine", ["auto", "compiled", "numpy"])
@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("state_constraint", lambda x: x[0] <= 3.5),
        ("dynamics", lambda x, u, w: np.minimum(x + u + w, 2)),
    ],
)
def test_a_wrong_trace_is_named_and_the_answer_is_right(monkeypatch, engine, sampling, name, wrong):
    problem = pushing()
    mistrace(monkeypatch, problem, name, wrong)
    selector = ssa.ParticleSelector(
        problem, engine=engine, sampling=sampling, on_infeasible="least_violation"
    )
    with pytest.warns(ssa.EngineWarning, match=f"trace of {name} gave another answer"):
        assert not selector.select(ssa.Particles([0]), rng=0).guaranteed
    assert selector.engine == "numpy"
    assert not selector.select(ssa.Particles([0]), rng=0).guaranteed


def test_a_steady_loop_is_checked_now_and_then(monkeypatch):
    problem = pushing()
    mistrace(monkeypatch, problem, "state_constraint", lambda x: x[0] <= 3.5)
    selector = ssa.ParticleSelector(problem, on_infeasible="least_violation", engine="numpy")
    assert selector.select(ssa.Particles([-9]), rng=0).guaranteed  # the two agree down there
    with pytest.warns(ssa.EngineWarning):
        choices = [selector.select(ssa.Particles([0]), rng=0) for _ in range(audit._INTERVAL)]
    assert not choices[-1].guaranteed


def test_a_worker_does_not_repeat_the_full_audit(monkeypatch):
    audited = []
    monkeypatch.setattr(audit, "mistraced", lambda *_: audited.append(True))
    selector = ssa.ParticleSelector(pushing(), engine="numpy", on_infeasible="least_violation")
    selector.select(ssa.Particles([0]), rng=0)
    pickle.loads(cloudpickle.dumps(selector)).select(ssa.Particles([0]), rng=0)
    assert len(audited) == 1


def test_the_audit_leaves_the_callers_stream_alone():
    selector = ssa.ParticleSelector(scalar(noise=ssa.Gaussian(0, 1)), engine="numpy")
    audited, later = np.random.default_rng(0), np.random.default_rng(0)
    for rng in (audited, later):
        selector.select(ssa.Particles([0, 1]), rng=rng)
    assert audited.random() == later.random()


class Integrator:
    total = 0.0

    def __call__(self, x):
        self.total += x[0]
        return -0.5 * x[0] - 0.1 * self.total


@pytest.mark.parametrize("kind", [ssa.ParticleSelector, ssa.SearchSelector])
def test_hidden_memory_is_refused_at_every_call(kind, engine):
    selector = kind(scalar(controller=Integrator()), engine=engine)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"controller.*memory"):
            selector.select(ssa.Particles([1, 2]), rng=0)


@pytest.mark.parametrize("kind", [ssa.ParticleSelector, ssa.SearchSelector, ssa.rivals.ParticleMPC])
def test_hidden_randomness_is_refused(kind, engine):
    rng = np.random.default_rng(0)
    problem = scalar(dynamics=lambda x, u, w: x + u + rng.normal())
    with pytest.raises(ValueError, match=r"dynamics.*\bw\b"):
        kind(problem, engine=engine).select(ssa.Particles([1, 2]), rng=0)


@pytest.mark.parametrize("engine", ["python", "auto"])
@pytest.mark.filterwarnings("ignore:.*cannot be compiled")
def test_a_memory_that_shows_only_after_many_calls_is_refused(engine):
    calls = []

    def controller(x):
        calls.append(x)
        return -x if len(calls) < 100 else x

    selector = ssa.ParticleSelector(scalar(controller=controller), samples=200, engine=engine)
    with pytest.raises(ValueError, match=r"controller.*memory"):
        selector.select(ssa.Particles(np.arange(1.0, 101)), rng=0)


def test_the_plain_engine_makes_every_call_and_few_more():
    calls = []

    def dynamics(x, u, w):
        calls.append(x)
        return x + u + w

    selector = ssa.ParticleSelector(
        scalar(dynamics=dynamics, horizon=3), samples=10, engine="python"
    )
    selector.evaluate(ssa.Particles(np.zeros(8)), rng=0)
    assert 0 <= len(calls) - 2 * 8 * 10 * 3 <= 6
