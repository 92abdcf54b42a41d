import numpy as np
import pytest

import ssa
from ssa.publishing._exhibits import cost_gap

RUNS = 4000


def study(peak, cost, seeds=range(RUNS)):
    """Paired runs of one step: the first violate, and all share a large scatter of costs."""
    violated = (np.arange(RUNS) < peak * RUNS)[:, None] * [0.0, 1.0]
    costs = cost + np.random.default_rng(0).normal(0, 200, (RUNS, 1))
    return ssa.Study(None, None, None, None, costs, violated, violated / 2, np.array(seeds))


@pytest.mark.parametrize("measure", ["violated", "particles_violating"])
def test_the_gap_is_read_at_the_same_peak(measure):
    # The rival costs 690 at a peak of 0.10, so the cheaper-looking study is the dearer one.
    gap = cost_gap(study(0.10, 695), [study(0.09, 700), study(0.13, 660)], measure)
    assert gap.value == pytest.approx(5)
    # Of the 160 runs between the rival's peaks, a binomial quarter lie below ours.
    half = 1.96 * 40 * np.sqrt(0.25 * 0.75 / 160)
    assert (gap.lower, gap.upper) == pytest.approx((5 - half, 5 + half), abs=0.5)


def test_equal_peaks_give_no_line():
    assert np.isnan(cost_gap(study(0.1, 1), [study(0.2, 2), study(0.2, 3)]).value)


def test_unpaired_studies_are_refused():
    with pytest.raises(ValueError, match="same rng"):
        cost_gap(study(0.1, 1), [study(0.2, 2), study(0.3, 3, seeds=range(1, RUNS + 1))])
