"""An assignment to a filter has the effect of making it anew, or is refused."""

import pickle

import filterpy.kalman
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ssa

PROBLEM = ssa.Problem(
    dynamics=lambda x, u, w: x + u + w,
    noise=ssa.Gaussian(0, 0.01),
    controller=lambda x: -0.5 * x,
    stage_cost=lambda x, u: x @ x,
    horizon=1,
    epsilon=0.1,
)
SELECTOR, PRIOR = ssa.MeanSelector(PROBLEM), ssa.Gaussian(1, 0.04)
MATRICES = {"F": 1, "G": 1, "H": 1, "noise_covariance": 0.01, "measurement_covariance": 0.04}
FUNCTIONS = {
    "dynamics": PROBLEM.dynamics,
    "noise": PROBLEM.noise,
    "measurement": np.positive,
    "measurement_noise": ssa.Gaussian(0, 0.04),
}


def scenario_of(filter):
    particles = 50 if isinstance(filter, ssa.ParticleFilter) else None
    return ssa.Scenario(problem=PROBLEM, filter=filter, prior=PRIOR, particles=particles)


def outcome(scenario):
    run = ssa.simulate(scenario, SELECTOR, steps=3, rng=0)
    log = {"controls": run.controls, "measurements": run.measurements}
    again = ssa.replay(SELECTOR, scenario.filter, PRIOR, **log, particles=scenario.particles, rng=0)
    return np.c_[run.controls, run.measurements, again.means[1:], again.nis]


@pytest.mark.parametrize(
    ("kind", "parts", "changes"),
    [
        *[(ssa.KalmanFilter, MATRICES, {name: [[0.5]]}) for name in [*MATRICES, "D", "offset"]],
        (ssa.KalmanFilter, MATRICES, {"measurement_covariance": 0}),
        (ssa.KalmanFilter, MATRICES, {"H": [[1], [2]], "measurement_covariance": np.eye(2)}),
        (ssa.KalmanFilter, MATRICES, {"measurement_covariance": np.eye(2), "H": [[1], [2]]}),
        (ssa.ParticleFilter, FUNCTIONS | {"resample_below": 0.5}, {"measurement": np.sin}),
        (ssa.ParticleFilter, FUNCTIONS, {"measurement_noise": ssa.Gaussian(0, 1)}),
        (ssa.ParticleFilter, FUNCTIONS, {"noise": ssa.Gaussian(0, 1), "resample_below": 0.1}),
        (ssa.ParticleFilter, FUNCTIONS, {"dynamics": lambda x, u, w: x / 2 + u + w}),
        (ssa.UnscentedFilter, FUNCTIONS, {"measurement": np.sin, "noise": ssa.Gaussian(0, 1)}),
    ],
)
def test_it_takes_full_effect_also_in_a_scenario_made_earlier(kind, parts, changes):
    scenario = scenario_of(kind(**parts))
    for name, value in changes.items():
        setattr(scenario.filter, name, value)
    assert_array_equal(outcome(scenario), outcome(scenario_of(kind(**parts | changes))))


def test_the_kalman_filters_noise_and_its_covariance_are_one():
    kalman = ssa.KalmanFilter(**MATRICES)
    kalman.measurement_covariance = 100
    assert pickle.loads(pickle.dumps(kalman)).measurement_noise.covariance == 100


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("R", 1, "assign F, G, H"),
        ("measurement", np.sin, "would not follow"),
        ("measurement_noise", ssa.Gaussian(0, 1), "or assign .*measurement_covariance"),
        ("measurement_covariance", [[-1]], "semidefinite"),
        ("F", [[np.nan, 0]], "finite"),
    ],
)
def test_a_refusal_leaves_the_filter_as_it_was(name, value, message):
    scenario = scenario_of(ssa.KalmanFilter(**MATRICES))
    before = outcome(scenario)
    with pytest.raises((AttributeError, ValueError), match=message):
        setattr(scenario.filter, name, value)
    assert_array_equal(outcome(scenario), before)


def test_a_new_size_that_finds_no_partner_is_refused_at_the_next_step():
    kalman = ssa.KalmanFilter(**MATRICES)
    kalman.H = [[1], [1]]
    with pytest.raises(ValueError, match=r"measurement_covariance must have shape \(2, 2\)"):
        kalman.update(PRIOR, [1, 1])


def test_an_assigned_array_is_copied():
    kalman, F = ssa.KalmanFilter(**MATRICES), np.array([[2.0]])
    kalman.F = F
    F[0, 0] = 3
    assert kalman.predict(PRIOR, 0).mean == 2


def test_labels_in_two_orders_are_refused():
    F = pd.DataFrame(np.eye(2), index=["a", "b"], columns=["a", "b"])
    with pytest.raises(ValueError, match="F and H have the same labels in two orders"):
        ssa.KalmanFilter(**MATRICES | {"F": F, "G": [0, 1], "H": F.loc[["a"], ["b", "a"]]})


POINTS = filterpy.kalman.JulierSigmaPoints(1)


@pytest.mark.parametrize(
    "filter",
    [
        filterpy.kalman.KalmanFilter(1, 1),
        filterpy.kalman.UnscentedKalmanFilter(1, 1, 1, np.sin, np.add, POINTS),
        ssa.KalmanFilter,
        None,
    ],
)
def test_a_filter_of_another_library_is_told_the_protocol(filter):
    with pytest.raises(TypeError, match=r"ssa\.protocols\.Filter"):
        scenario_of(filter)
    with pytest.raises(TypeError, match=r"ssa\.protocols\.Filter"):
        ssa.replay(SELECTOR, filter, PRIOR, controls=[0], measurements=[0], rng=0)


def test_a_sensor_that_reuses_its_answer():
    answer = np.zeros(1)

    def sensor(x, rng):
        answer[:] = x
        return [answer]

    kalman = ssa.KalmanFilter(**MATRICES)
    scenario = ssa.Scenario(problem=PROBLEM, filter=kalman, prior=PRIOR, sensor=sensor)
    run = ssa.simulate(scenario, SELECTOR, steps=3, rng=0)
    assert_array_equal(run.measurements.ravel(), run.states[1:, 0])


@pytest.mark.parametrize("missing", [None, pd.NA, [None], pd.Series([None])])
def test_a_missing_reading_leaves_the_belief(missing):
    cloud = ssa.Particles([0, 1])
    assert ssa.ParticleFilter(**FUNCTIONS).update(cloud, missing, rng=0) is cloud
    assert ssa.UnscentedFilter(**FUNCTIONS).update(PRIOR, missing) is PRIOR
    assert ssa.KalmanFilter(**MATRICES).update(PRIOR, missing) is PRIOR
