from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from helpers import readme, scalar
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ssa

MEAN, PRIOR = ssa.MeanSelector(scalar()), ssa.Gaussian(0, 1)


def kalman(variance=1):
    return ssa.KalmanFilter(F=1, G=1, H=1, noise_covariance=0.1, measurement_covariance=variance)


def replay(controls, measurements, *, selector=MEAN, filter=None, prior=PRIOR, **options):
    log = {"controls": controls, "measurements": measurements}
    return ssa.replay(selector, filter or kalman(), prior, **log, rng=0, **options)


def walk_log(rows):
    """Inputs and readings of the plant that `kalman()` assumes."""
    rng = np.random.default_rng(0)
    u, w, v = rng.normal(size=(3, rows))
    return u, rng.normal() + np.cumsum(u + 0.1**0.5 * w) + v


def test_it_agrees_with_filterpy():
    rng, theirs = np.random.default_rng(0), KalmanFilter(dim_x=2, dim_z=2, dim_u=1)
    theirs.F, theirs.B, theirs.H = np.array([[0.9, 0.2], [0, 0.8]]), np.c_[[0, 1]], np.tri(2)
    theirs.R = np.array([[0.5, 0.2], [0.2, 2]])
    ours = ssa.KalmanFilter(
        F=theirs.F, G=theirs.B, H=theirs.H, noise_covariance=1, measurement_covariance=theirs.R
    )
    u, y = rng.normal(size=30), rng.normal(size=(30, 2))
    y[[3, 4]] = np.nan
    selector = ssa.MeanSelector(scalar(dynamics=lambda x, u, w: x))
    found = replay(u, y, selector=selector, filter=ours, prior=ssa.Gaussian([0, 0], 1))
    for k in range(30):
        assert_allclose(found.controls[k], -theirs.x[0])
        theirs.predict(u[k])
        theirs.update(None if k in (3, 4) else y[k])
        assert_allclose(found.means[k + 1], theirs.x.ravel())
        assert_allclose(found.covariances[k + 1], theirs.P)
        if k not in (3, 4):
            assert_allclose(found.innovations[k], theirs.y.ravel() / theirs.S.diagonal() ** 0.5)
            assert_allclose(found.nis[k], theirs.mahalanobis**2)
            assert_allclose(found.log_likelihood[k], theirs.log_likelihood)
    assert found.degrees.sum() == 56


@pytest.mark.parametrize(("variance", "says"), [(1, "fits"), (0.3, "further"), (3, "closer")])
@pytest.mark.filterwarnings("ignore::ssa.MonitorWarning")
def test_it_says_whether_the_model_fits(variance, says):
    found = replay(*walk_log(400), filter=kalman(variance))
    assert found.fits is (variance == 1) and says in str(found)


@pytest.mark.parametrize(
    "sensor",
    [
        {"measurement": lambda x: x, "measurement_noise": ssa.Gaussian(0, 1)},
        {"measurement": lambda x: x, "measurement_noise": stats.norm()},
        {"log_likelihood": lambda y, x: -((y[0] - x[0]) ** 2 + np.log(2 * np.pi)) / 2},
    ],
)
def test_particles_give_the_exact_likelihood(sensor):
    filter = ssa.ParticleFilter(dynamics=scalar().dynamics, noise=ssa.Gaussian(0, 0.1), **sensor)
    found, exact = replay(*walk_log(20), filter=filter, particles=20_000), replay(*walk_log(20))
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.05)
    if found.fits is not None:
        assert_allclose(found.innovations, exact.innovations, atol=0.05)
    assert len(found.plot()) == 4
    pyplot.close("all")


def test_a_whole_turn_is_no_surprise():
    found = replay([0], [359], prior=ssa.Gaussian(1, 2.9, periodic={0: 360}))
    assert_allclose(found.innovations, [[-1]])


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        np.reshape([1, np.nan, 3], (3, 1, 1)),
        ["1", "nan", " 3"],
        np.ma.masked_values([1, -999, 3], -999),
        {"y": [1, np.nan, 3]},
        pd.Series([1, pd.NA, 3], dtype="Int64", index=[7, 8, 9]),
        pd.DataFrame({"y": [1, np.nan, 3]}, pd.date_range("2020", periods=3), dtype="float32"),
    ],
)
def test_logs_as_people_keep_them(y):
    clean = replay(np.ones((3, 1)), np.c_[[1, np.nan, 3]])
    assert_array_equal(replay(pd.Series([True] * 3), y).means, clean.means)


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        ([0, 0, 0], [1, 2], "row 2 is missing from measurements"),
        ([0, 0], {"a": [1, 2], "b": [1]}, "'b' has no row 1"),
        ([0, 0], [[1], [1, 2]], "row 1 has 2"),
        ([0, 0], pd.DataFrame({"air": ["1", "ERR"]}, [5, 6]), r"'ERR' in row 1 \(index 6\).*'air'"),
        ([0, 0], np.array(["2020", "2021"], "datetime64[ns]"), "must hold numbers.*row 0"),
        ([0, np.nan], [1, 2], "controls must be finite.*row 1"),
        ([0, 0], [1, np.inf], "measurements must be finite.*row 1"),
        ([0], [[1, 2]], "measurements must have 1 column"),
        ([[0, 0]], [1], "controls must have 1 column"),
        ([], [], "one row for each step"),
        ("log.csv", [1], "one row for each step"),
    ],
)
def test_a_bad_log_is_refused_by_its_row(u, y, message):
    with pytest.raises(ValueError, match=message):
        replay(u, y)


def test_an_infeasible_step_is_marked_and_passed():
    problem = scalar(controller=lambda x, memory: (memory, memory + 1), memory=[5])

    class Moody(ssa.MeanSelector):
        def select(self, belief, *, time, previous, **options):
            if time in (0, 2):
                raise ssa.InfeasibleError("none")
            choice = super().select(belief, time=time, previous=previous)
            return ssa.Selection(
                choice.state, choice.control, guaranteed=True, memory=choice.memory
            )

    found = replay(*walk_log(4), selector=Moody(problem))
    assert_array_equal(found.controls.ravel(), [np.nan, 5, np.nan, 6])
    assert found.feasible.tolist() == [False, True, False, True]
    readings, _, inputs, _ = found.plot()
    assert_array_equal(readings.lines[0].get_xydata(), np.c_[1:5, walk_log(4)[1]])
    assert [path.vertices[0, 0] for path in inputs.collections[0].get_paths()] == [0, 2]
    pyplot.close("all")


def test_an_impossible_reading_names_its_row_and_keeps_the_rest():
    exact = ssa.KalmanFilter(F=1, G=1, H=1, noise_covariance=0, measurement_covariance=0)
    with pytest.raises(ssa.MeasurementError, match="at row 2 of the log") as caught:
        replay([1, 1, 1], [1, 2, 9], filter=exact)
    assert_allclose(caught.value.replay.means.ravel(), [0, 1, 2])


@pytest.mark.parametrize("gap", [None, pd.NA, np.ma.masked])
def test_a_gap_in_a_list_is_a_missing_reading(gap):
    kalman = ssa.KalmanFilter(F=1, G=1, H=1, noise_covariance=0, measurement_covariance=1)
    log = {"controls": [0, 0], "measurements": [2, gap]}
    found = ssa.replay(ssa.MeanSelector(scalar()), kalman, ssa.Gaussian(0, 1), **log, rng=0)
    assert found.means.ravel().tolist() == [0, 1, 1]


def certifier():
    parts = {"F": 1, "G": 1, "K": -0.5, "Q": 1, "R": 1, "noise_covariance": 0.001, "horizon": 1}
    wide = ssa.LinearProblem(**parts, state_constraint=ssa.Box(-1e3, 1e3), epsilon=0.1)
    return ssa.LinearSelector(wide)


def drifting(seed, drift, rows=48, **options):
    rng, filter = np.random.default_rng(seed), kalman(0.1)
    filter.noise_covariance, filter.monitor = 0.001, options.pop("monitor", True)
    y = rng.normal(0, 0.1) + rng.normal(drift, 0.001**0.5, rows).cumsum()
    y += rng.normal(0, 0.1**0.5, rows)
    prior = ssa.Gaussian(0, 0.01)
    return replay(np.zeros(rows), y, selector=certifier(), filter=filter, prior=prior, **options)


@pytest.mark.parametrize("monitor", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_a_drift_does_not_fit_and_is_not_certified(seed, monitor):
    with pytest.warns(ssa.MonitorWarning) as caught:
        found = drifting(seed, 0.03, monitor=monitor)
    assert found.fits is False and "does not fit" in str(found) and len(caught) == 1
    assert found.guaranteed[0] and not found.guaranteed[-1]
    assert_array_equal(found.guaranteed, found.trusted[:-1])


@pytest.mark.filterwarnings("ignore::ssa.MonitorWarning")
def test_a_right_model_keeps_its_guarantee():
    assert np.mean([drifting(seed, 0, 100).guaranteed for seed in range(100)]) > 0.995


@pytest.mark.filterwarnings("ignore::ssa.MonitorWarning")
def test_trust_returns_after_a_wild_reading():
    u, y = walk_log(400)
    y[20] += 100
    found = replay(u, y, selector=certifier())
    assert not found.guaranteed[21] and found.guaranteed[100:].all()


@pytest.mark.parametrize("traced", [True, False])
def test_params_that_end_with_the_log(traced):
    def is_low(x, *, time, params):
        return (x[0] if traced else np.sort(x)[0]) < params[time]

    selector = ssa.SearchSelector(readme(state_constraint=is_low), engine="numpy")
    with pytest.raises(ValueError, match="reach one horizon past"):
        replay(*walk_log(5), selector=selector, params=np.full(5, 9.0))


@pytest.mark.parametrize("kind", [list, partial(pd.Index, dtype=object)])
def test_a_change_of_the_clock(kind):
    hours = ["02:00+02:00", "02:30+02:00", "02:00+01:00", "02:30+01:00"]
    y = pd.Series([0.3, 0.1, 0.4, 0.2], kind([f"2026-10-25 {hour}" for hour in hours]))
    assert_array_equal(replay([0] * 4, y).means, replay([0] * 4, y.to_numpy()).means)
    with pytest.raises(ValueError, match="forwards"):
        replay([0] * 4, y.iloc[[0, 2, 1, 3]])


@pytest.mark.parametrize("steps", [["2026-01-01", "2026-01-02"], [0, 1], ["1.1.26", "2.1.26"]])
def test_a_row_of_totals_is_refused(steps):
    with pytest.raises(ValueError, match="row 2 has the label 'Total'"):
        replay([0] * 3, pd.Series([1, 2, 3], [*steps, "Total"]))


def test_a_belief_of_whole_numbers_does_not_round_the_later_ones():
    class Scripted:
        def predict(self, belief, control, **options):
            return belief

        def update(self, belief, y, *, time, **options):
            return SimpleNamespace(mean=np.array([2 if time == 1 else 0.5]), covariance=[[0]])

    class Idle:
        def select(self, belief, **options):
            return ssa.Selection(belief.mean, [0])

    found = replay([0, 0], [1, 1], selector=Idle(), filter=Scripted())
    assert found.means.ravel().tolist() == [0, 2, 0.5]
