from dataclasses import replace

import numpy as np
import pytest
from helpers import walk
from numpy.testing import assert_array_equal

import ssa

SCENARIO = walk(state_constraint=ssa.Box(0.5, 2.5), input_constraint=ssa.Box(0, 1))
SENSOR = {"measurement": lambda x: x, "measurement_noise": ssa.Gaussian(0, 1)}


class Push:
    """A constant input, until the step at which it raises."""

    def __init__(self, u, until=9, error=None):
        self.u, self.until, self.error = u, until, error

    def select(self, belief, *, time, **options):
        if time == self.until:
            raise self.error
        return ssa.Selection(belief.mean, [self.u], guaranteed=time == 0)


def compare(selectors, rng=0):
    return ssa.compare(SCENARIO, selectors, steps=2, runs=5, rng=rng)


def values(result):
    rows = result.table(timings=False).rows
    return {title: [cell.split("\n")[0] for cell in cells] for title, *cells in rows}


def test_the_table():
    assert values(compare({"slow": Push(1), "fast": Push(2)})) == {
        "": ["slow", "fast"],
        "Cost": ["1", "4"],
        "Paired difference from slow": ["", "+3"],
        "Peak violation": ["0.0%", "100.0%"],  # both violate at step 0
        "Runs with any violation": ["0.0%", "100.0%"],
        "Peak input violation": ["0.0%", "100.0%"],
        "Certified steps": ["50.0%", "50.0%"],
        "Input movement": ["0", "0"],
    }


@pytest.mark.parametrize("until", [0, 1])
def test_stopped_runs_are_shown(until):
    table = values(compare({"on": Push(1), "off": Push(1, until, ssa.InfeasibleError("none"))}))
    assert (table["Runs that stopped"], table["Cost"]) == (["0", "5"], ["1", "no value"])


def test_a_notebook_stores_no_timings_and_no_markup():
    first, again = (compare({"<b>": Push(1)}) for _ in range(2))
    assert (repr(first), first._repr_html_()) == (repr(again), again._repr_html_())
    assert "Time per step" in str(first) and "Time per step" in first.table()._repr_html_()
    assert 0 < first.time_per_step("<b>").value
    assert "&lt;b&gt;" in first._repr_html_()


def test_a_generator_pairs_the_studies_too():
    result = compare({"a": Push(1), "b": Push(1)}, np.random.default_rng(0))
    alone = ssa.monte_carlo(SCENARIO, Push(1), steps=2, runs=5, rng=0)
    assert_array_equal([result["a"].seeds, result["b"].seeds], [alone.seeds] * 2)


def test_an_interrupt_keeps_the_finished_studies():
    with pytest.raises(KeyboardInterrupt) as caught:
        compare({"done": Push(1), "not": Push(1, 1, KeyboardInterrupt)})
    assert list(caught.value.comparison) == ["done"]


def test_bad_selectors_are_refused_before_any_work():
    with pytest.raises(TypeError, match="selector must be a selector"):
        compare({"first": Push(1, 0, AssertionError), "second": ssa.MeanSelector})
    with pytest.raises(ValueError, match="a dict of selectors"):
        compare([Push(1)])


def test_input_movement_is_the_way_that_each_input_travels():
    class Swinging:
        def select(self, belief, *, time, **options):
            return ssa.Selection(belief.mean, [(-1) ** time, time])

    plant = walk(dynamics=lambda x, u, w: x + w, controller=lambda x: [0, 0])
    plant = replace(
        plant,
        filter=ssa.UnscentedFilter(plant.problem, **SENSOR),
        prior=SENSOR["measurement_noise"],
    )
    table = values(ssa.compare(plant, {"a": Swinging()}, steps=4, runs=3, rng=0))
    assert (table["Movement of input 0"], table["Movement of input 1"]) == (["6"], ["3"])


def test_the_slowest_steps_stand_beside_the_typical_one_without_the_compile(monkeypatch):
    clock = [0.0]

    class Uneven:
        def select(self, belief, *, time, **options):
            clock[0] += (0.05 if time == 2 else 0.002) if clock[0] else 9
            return ssa.Selection(belief.mean, [0])

    monkeypatch.setattr(ssa.simulation.loop, "perf_counter", lambda: clock[0])
    result = ssa.compare(SCENARIO, {"a": Uneven()}, steps=5, runs=4, rng=0, workers=1)
    assert (result.time_per_step("a").value, result.slow_step("a")) == pytest.approx((0.002, 0.05))
    assert result.table().rows[-1] == ["Slowest 1% of steps (ms)", "50.000"]
