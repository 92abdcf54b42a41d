"""The search must choose well, whatever the controller hides of the plant."""

from dataclasses import replace

import numpy as np
import pytest
from hard_plants import behind_obstacle, infusion, observed, unstable_zero
from helpers import readme
from searching import BELIEF, BOTH, PLANTS, random_plant, run_of, scenario_of, search, studies_of

import ssa


@pytest.mark.parametrize("gain", [0.5, 5, 500])
def test_a_steep_controller(gain):
    problem = readme(controller=lambda x: np.clip(-gain * x, -0.5, 0.5))
    choice = search(problem).select(BELIEF, rng=0)
    assert choice.guaranteed and choice.control[0] == pytest.approx(-0.19, abs=0.03)


def test_the_least_change_of_a_saturated_controller():
    parts = {"state_constraint": ssa.Box(19.7, np.inf), "horizon": 1}
    scenario = observed(20, 0.01, controller=lambda x: np.clip(-0.5 * x, -0.5, 0.5), **parts)
    assert run_of(scenario, 1, "nearest").controls[0, 0] == pytest.approx(-0.28, abs=0.01)


@BOTH
def test_it_stops_at_a_wall_before_a_distant_goal(objective):
    scenario = observed(
        0,
        0.01,
        controller=lambda x: np.clip(0.5 * (1000 - x), -0.5, 0.5),
        stage_cost=lambda x, u: (x[0] - 1000) ** 2,
        state_constraint=ssa.Box(-np.inf, 1.2),
    )
    run = run_of(scenario, 12, objective)
    assert run.guaranteed.all() and 1.1 < run.states[-1, 0] and run.states.max() < 1.23


@pytest.mark.parametrize("shape", [{}, {"state_constraint": ~ssa.Box([-2, -0.45], [-1, 0.55])}])
def test_it_goes_round_a_disc_and_a_box(shape):
    run = run_of(behind_obstacle(**shape), 35)
    assert run.guaranteed.all() and np.abs(run.states[-1]).max() < 0.1


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_terminal_cost_does_not_make_a_constraint_cheap(horizon):
    problem = readme(terminal_cost=lambda x: 1.6 * x @ x, horizon=horizon)
    choice = search(problem).select(BELIEF, rng=0)
    assert choice.guaranteed and choice.control[0] == pytest.approx(-0.19, abs=0.03)


def test_rare_jumps_that_fit_into_epsilon():
    problem = readme(noise=ssa.Particles([0, -3], [0.97, 0.03]), state_constraint=ssa.Box(0.8, 1.2))
    assert search(problem).select(ssa.Particles([1]), rng=0).guaranteed


@BOTH
@pytest.mark.parametrize("horizon", [1, 3, pytest.param(12, marks=pytest.mark.slow)])
def test_a_stable_plant_with_an_unstable_zero_stays(horizon, objective):
    run = run_of(unstable_zero(horizon), 60, objective)
    assert 0.9 < run.states.min() and run.states.max() < 2.5 and run.guaranteed.mean() > 0.85


def test_without_a_filter_an_unstable_plant_is_told_the_remedy():
    pole = ssa.examples.cart_pole()
    with pytest.warns(ssa.GuaranteeWarning, match="no filter=.*Give SearchSelector the filter"):
        assert not search(pole.problem).select(pole.prior, rng=0).feasible


@pytest.mark.slow
def test_the_infusion():
    cheapest, nearest = studies_of(infusion(), 20, 12, "nearest")
    assert cheapest.cost().value <= min(85, nearest.cost().value)
    assert (cheapest.controls[:, :2] > 0).all()  # the pump does not stop as soon as it has begun


@pytest.mark.slow
def test_a_small_risk_is_not_dear_on_the_unicycle():
    ours, mean = studies_of(ssa.examples.unicycle(epsilon=0.02), 40, 12, "mean")
    assert ours.cost().value <= 1.4 * mean.cost().value


@pytest.mark.slow
def test_more_risk_is_no_dearer_on_the_cart_pole():
    (bold,), (wary,) = (studies_of(ssa.examples.cart_pole(epsilon=e), 60, 8) for e in (0.4, 0.1))
    assert bold.cost_difference(wary).lower <= 0 and bold.cost().value < 1.02 * wary.cost().value


# Properties, on random plants.


@pytest.mark.parametrize("seed", PLANTS)
def test_the_input_does_not_depend_on_how_the_controller_gives_it(seed):
    plant = random_plant(300 + seed)
    scenario, K = scenario_of(plant), plant["K"]
    controllers = [
        lambda x: np.clip(K @ x, -5, 5),
        lambda x: np.clip(300 * K @ x, -5, 5),
        lambda x: np.clip(K @ x + 400, -5, 5),
        lambda x: 5 * np.tanh(20 * K @ x - 30),
    ]
    usual, *others = (
        run_of(replace(scenario, problem=replace(scenario.problem, controller=each)), 1).controls
        for each in controllers
    )
    for controls in others:
        np.testing.assert_allclose(controls, usual, atol=0.03)


@pytest.mark.parametrize("seed", PLANTS)
def test_the_default_costs_no_more_than_the_least_change(seed):
    plant = random_plant(400 + seed)
    plant["K"] = 0.3 * plant["K"] if seed % 2 else plant["K"]  # a sluggish controller, or the LQR
    runs = [run_of(scenario_of(plant), 15, objective) for objective in ("cost", "nearest")]
    cheapest, nearest = (
        np.square(run.states).sum() + np.square(run.controls).sum() for run in runs
    )
    assert cheapest <= 1.02 * nearest


@BOTH
@pytest.mark.parametrize("seed", PLANTS)
def test_a_plant_that_a_constant_input_keeps_safe_is_not_driven_away(seed, objective):
    """It starts at rest, with room. Its output has an unstable zero, and the cost wants it at 0."""
    rng = np.random.default_rng(500 + seed)
    poles, zero, bend = rng.uniform(0.3, 0.85, 2), rng.uniform(1.2, 2.5), rng.uniform(0, 0.02)
    F, row = np.array([[0, 1], [-poles.prod(), poles.sum()]]), np.array([zero, -1])
    K = -0.5 * F[1]
    scenario = observed(
        [2, 2],
        0.01,
        dynamics=lambda x, u, w: F @ x + np.array([0, u[0] + bend * np.sin(x[0])]) + w,
        controller=lambda x: K @ x,
        stage_cost=lambda x, u: (row @ x) ** 2 + u @ u,
        state_constraint=lambda x: row @ x >= zero - 1,
        horizon=int(rng.integers(1, 9)),
    )
    states = run_of(scenario, 50, objective).states
    assert 0.5 < states.min() and states.max() < 3


@pytest.mark.parametrize("seed", [3100132697346667735, 7501093982645987485])
def test_a_plan_that_diverges_is_given_up(seed):
    """In these runs, large offsets make the bilinear loop blow up within the view."""
    scenario = ssa.examples.stabilizing(epsilon=0.02)
    selector = ssa.SearchSelector(scenario.problem, filter=scenario.filter)
    assert not ssa.simulate(scenario, selector, steps=30, rng=seed).input_violated.any()
