import numpy as np
import pandas as pd
import pytest
from helpers import scalar

import ssa
from ssa.replaying.logs import as_rows

KALMAN = ssa.KalmanFilter(F=1, G=1, H=1, noise_covariance=4, measurement_covariance=1)
DAYS = pd.date_range("2024-01-01", periods=3)
STAMPS = [DAYS, DAYS.tz_localize("UTC"), DAYS.date, DAYS.astype(str), DAYS.to_period()]
STAMPS += [DAYS - DAYS[0], [0, 0.5, 1], 1_700_000_000 + np.arange(3), pd.RangeIndex(3, name="t")]


def replay(controls, measurements, prior=None):
    log, prior = {"controls": controls, "measurements": measurements}, prior or ssa.Gaussian(0, 1)
    return ssa.replay(ssa.MeanSelector(scalar()), KALMAN, prior, **log, rng=0)


def test_records_give_their_values_by_label():
    rows = [{0: 5, 1: 6}, {1: 8, 0: 7}, pd.Series({1: 2, 0: 1})]
    assert as_rows("controls", rows, gaps=False).tolist() == [[5, 6], [7, 8], [1, 2]]
    for other in ({0: 1, 2: 2}, [1, 2]):
        with pytest.raises(ValueError, match="same labels in each row"):
            as_rows("controls", [*rows, other], gaps=False)


@pytest.mark.parametrize("stamps", STAMPS)
def test_time_must_run_forwards(stamps):
    log = pd.Series([1.0, 2, 3], index=stamps)
    assert replay(log, log).measurements.ravel().tolist() == [1, 2, 3]
    for backwards in (log.iloc[::-1], {"y": log.iloc[::-1]}):
        with pytest.raises(ValueError, match="forwards in time; row 1"):
            replay([0, 0, 0], backwards)


def test_row_numbers_may_fall_but_not_in_one_column_only():
    log = pd.Series([1.0, 2, 3])
    assert replay(log[::-1], log[::-1]).measurements.ravel().tolist() == [3, 2, 1]
    for controls, measurements in ((log, log[::-1]), (log, {"a": log, "b": log[::-1]})):
        with pytest.raises(ValueError, match="two orders"):
            replay(controls, measurements)


def test_an_angle_is_drawn_on_its_readings():
    readings, prior = [358, 1, np.nan, 4, 5], ssa.Gaussian(355, 4, periodic={0: 360})
    corners = replay([3] * 5, readings, prior).plot()[0].collections[0].get_paths()[0].vertices
    for step, near in enumerate([358, 1, 4, 4, 5], 1):
        assert corners[corners[:, 0] == step, 1] == pytest.approx(near, abs=10)
