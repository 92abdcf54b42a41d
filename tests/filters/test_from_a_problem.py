"""A filter takes its model from a problem, and one loop serves every selector."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssa

PLANT = {"F": 0.5, "G": 2, "noise_covariance": 0.25, "offset": lambda *, time: time}
REST = {"K": -0.1, "Q": 1, "R": 1, "horizon": 2, "epsilon": 0.3}
LINEAR = ssa.LinearProblem(**PLANT, **REST, state_constraint=ssa.Box(-99, 99))
SENSOR = {"measurement": lambda x: x, "measurement_noise": ssa.Gaussian(0, 1)}
KINDS = {
    ssa.KalmanFilter: {"H": 1, "measurement_covariance": 1},
    ssa.UnscentedFilter: SENSOR,
    ssa.ParticleFilter: SENSOR,
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_predicts_with_the_problems_model(kind):
    filter = kind(LINEAR, **KINDS[kind])
    start = ssa.Particles(np.full(20_000, 4)) if kind is ssa.ParticleFilter else ssa.Gaussian(4, 0)
    filter.monitor = False  # an assignment makes it anew, with the same model
    ahead = filter.predict(start, 1, rng=0, time=3)
    assert_allclose([ahead.mean[0], ahead.covariance[0, 0]], [2 + 2 + 3, 0.25], atol=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_is_given_once(kind):
    twice = {"F": 1} if kind is ssa.KalmanFilter else {"noise": ssa.Gaussian(0, 1)}
    with pytest.raises(TypeError, match="one or the other"):
        kind(LINEAR, **KINDS[kind], **twice)
    with pytest.raises(TypeError, match="give the filter a problem"):
        kind(**KINDS[kind], **twice)
    with pytest.raises(TypeError, match="problem must be"):
        kind(ssa.examples.converter(), **KINDS[kind])


def test_kalmans_filter_refuses_a_nonlinear_problem():
    with pytest.raises(TypeError, match="UnscentedFilter"):
        ssa.KalmanFilter(LINEAR.to_problem(), **KINDS[ssa.KalmanFilter])


def test_the_problems_labels_hold_for_the_sensor():
    F = pd.DataFrame(np.eye(2) / 2, index=["gap", "speed"], columns=["gap", "speed"])
    problem = ssa.LinearProblem(F=F, G=[[0], [1]], noise_covariance=1, **REST | {"K": [0, 0]})
    with pytest.raises(ValueError, match="label"):
        ssa.KalmanFilter(problem, H=F[["speed", "gap"]].iloc[:1], measurement_covariance=1)


@pytest.mark.parametrize(
    "selector",
    [
        ssa.MeanSelector(LINEAR),
        ssa.LinearSelector(LINEAR),
        ssa.ParticleSelector(LINEAR, engine="numpy"),
        ssa.SearchSelector(LINEAR, engine="numpy"),
        ssa.rivals.MeanWithMargin(LINEAR, 1),
        ssa.rivals.ClippedLQG(LINEAR),
        ssa.rivals.ChanceConstrainedMPC(LINEAR),
        ssa.rivals.ParticleMPC(LINEAR, engine="numpy"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_prepare_checks_the_model_and_changes_no_choice(selector):
    cloud = ssa.Particles(np.linspace(0, 1, 50))
    before = selector.select(cloud, rng=0).control
    assert selector.prepare(cloud, time=0, params=None) is None
    assert_allclose(selector.select(cloud, rng=0).control, before)
    with pytest.raises(ValueError):
        selector.prepare(ssa.Particles(np.ones((50, 3))))
