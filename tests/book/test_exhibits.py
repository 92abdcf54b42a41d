from dataclasses import replace

import numpy as np
import pytest
from helpers import walk
from matplotlib import pyplot

import ssa
from ssa_book.exhibits import clouds, cost_gap, with_true_state

RUNS = 4000


def study(peak, cost, seeds=range(RUNS)):
    """Paired runs of one step: the first violate, and all share a large scatter of costs."""
    violated = (np.arange(RUNS) < peak * RUNS)[:, None] * [0.0, 1.0]
    costs = cost + np.random.default_rng(0).normal(0, 200, (RUNS, 1))
    return ssa.Study(None, None, None, None, costs, violated, violated / 2, np.array(seeds))


@pytest.mark.parametrize("measure", ["violated", "particles_violating"])
def test_the_gap_is_read_at_the_same_peak(measure):
    # Each doubling of the peak saves the rival 60, so it costs 700 at 0.10. A chord says 720.
    gap = cost_gap(study(0.10, 705), [study(0.05, 760), study(0.20, 640)], measure)
    assert gap.value == pytest.approx(5)
    # The delta method, on the 200, 400 and 800 runs that violate, each set within the next.
    half = 1.96 * 60 / np.log(2) * np.sqrt((1 / 200 - 1 / 800) / 4)
    assert (gap.lower, gap.upper) == pytest.approx((5 - half, 5 + half), abs=0.5)


@pytest.mark.parametrize("peaks", [(0.1, 0.2, 0.2), (0, 0.1, 0.2), (0.1, 0, 0.2), (0.1, 0.2, 0)])
def test_equal_or_zero_peaks_give_no_reading(peaks):
    ours, *rival = map(study, peaks, [1, 2, 3])
    assert np.isnan(cost_gap(ours, rival).value)


def test_unpaired_studies_are_refused():
    with pytest.raises(ValueError, match="same rng"):
        cost_gap(study(0.1, 1), [study(0.2, 2), study(0.3, 3, seeds=range(1, RUNS + 1))])


def by_mean(scenario, problem):
    return ssa.monte_carlo(scenario, ssa.MeanSelector(problem), steps=8, runs=6, rng=0)


def test_the_true_state_meets_the_same_noise():
    # A constant input ignores what it is told, so the closed loop itself gives the answer.
    scenario = ssa.examples.stabilizing(particles=100)
    constant = replace(scenario.problem, controller=lambda x: 2.0)
    found = with_true_state(constant, by_mean(scenario, scenario.problem))
    expected = by_mean(scenario, constant)
    assert expected.violated.any()
    for name in ("states", "controls", "stage_costs", "violated", "seeds"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)


def test_the_controller_is_fed_the_true_state():
    scenario = ssa.examples.converter()
    found = with_true_state(scenario.problem, by_mean(scenario, scenario.problem))
    np.testing.assert_allclose(found.controls, found.states[:, :-1] @ scenario.problem.K.T)


def test_the_true_state_with_params_and_a_terminal_cost():
    scenario = walk(
        stage_cost=lambda x, u, params=100: params * x[0] ** 2,
        terminal_cost=lambda x: 1 + x[0],
    )
    scenario = replace(scenario, prior=ssa.Particles([0.2]))
    mean = ssa.MeanSelector(scenario.problem)
    study = ssa.monte_carlo(scenario, mean, steps=2, runs=2, rng=0, params=1)
    assert with_true_state(scenario.problem, study, params=1).cost().value == pytest.approx(1.04)
    with pytest.raises(ValueError, match="pass params="):
        with_true_state(scenario.problem, study)


def test_the_true_state_feeds_a_controllers_memory():
    scenario = ssa.examples.four_tanks(particles=100)
    found = with_true_state(scenario.problem, by_mean(scenario, scenario.problem))
    memory = scenario.problem.memory
    for x, u in zip(found.states[0, :-1], found.controls[0], strict=True):
        expected, memory = scenario.problem.controller(x, memory)
        np.testing.assert_allclose(u, expected)


def test_noise_that_cannot_be_read_off_is_refused():
    scenario = ssa.examples.stabilizing(particles=100)
    whole = by_mean(scenario, scenario.problem)
    with pytest.raises(ValueError, match="no run that stopped"):
        with_true_state(scenario.problem, replace(whole, steps_completed=np.arange(6)))
    with pytest.raises(ValueError, match="must add the noise"):
        with_true_state(replace(scenario.problem, dynamics=lambda x, u, w: x * (1 + w)), whole)


def drawn_clouds(steps):
    scenario = ssa.examples.stabilizing(particles=100)
    run = ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=steps, rng=0)
    figure = clouds(run).figure
    pyplot.close(figure)
    drawn = {each.get_label(): each for ax in figure.axes for each in ax.get_children()}
    return run, figure.axes, drawn


@pytest.mark.parametrize(("steps", "numbered"), [(2, 2), (30, 7)])
def test_a_fed_state_has_the_number_and_the_colour_of_its_cloud(steps, numbered):
    run, axes, drawn = drawn_clouds(steps)
    numbers = {text.get_text(): text.get_position() for ax in axes for text in ax.texts}
    assert numbers.keys() == {*map(str, range(numbered))}
    for step in range(numbered):
        particles = drawn[f"particles at step {step}"].get_offsets()
        np.testing.assert_array_equal(particles, run.beliefs[step].states)
        np.testing.assert_array_equal(numbers[str(step)], run.selected[step])
    lightness = []
    for step in range(numbered):
        square, cloud = drawn[f"fed at step {step}"], drawn[f"particles at step {step}"]
        np.testing.assert_array_equal(square.get_xydata()[0], run.selected[step])
        np.testing.assert_array_equal(square.get_color()[:3], cloud.get_facecolor()[0, :3])
        lightness.append(square.get_color()[1])
    assert (np.diff(lightness) > 0).all()  # so no colour comes twice


def test_crosses_and_the_title_say_how_much_of_a_cloud_is_in_the_obstacle():
    run, axes, drawn = drawn_clouds(9)
    z, h = np.transpose([belief.states for belief in run.beliefs], (2, 0, 1))
    inside = (z < 5) & (h > -7) & ((z > 3) & (h < 2) | (z > -2) & (h < -4))
    for step in range(7):
        crossed = drawn[f"in the obstacle at step {step}"].get_xydata()
        np.testing.assert_array_equal(crossed, run.beliefs[step].states[inside[step]])
    shares = inside.mean(axis=1)
    assert f"step {shares.argmax()}, the obstacle holds {shares.max():.0%}" in axes[0].get_title()
    assert shares.max() > 0.1
