"""Cases that need one heuristic of the search. `benchmarks/heuristics.py` says which."""

import numpy as np
import pytest
from hard_plants import observed
from helpers import readme
from searching import BELIEF, run_of, search, studies_of

import ssa


def test_a_stage_with_slack_takes_a_smaller_test():
    problem = readme(controller=lambda x: 0.0, stage_cost=lambda x, u: (x[0] - 3) ** 2)
    far, near = search(problem).select(BELIEF, rng=0), search(readme()).select(BELIEF, rng=0)
    assert far.guaranteed and far.samples < near.samples / 10


def test_later_stages_keep_a_margin():
    why = search(readme(horizon=5, state_constraint=ssa.Box(0.8, np.inf))).explain(BELIEF, rng=0)
    risks = why.choice.risk["state_constraint"]
    assert 0.06 < risks[0] < 0.1 and risks[3:].max() < 0.05


def test_an_input_that_only_a_move_along_an_axis_gives():
    """Along its gradient, this controller's input is never positive."""
    parts = {"controller": lambda x: -x[0] * x[1], "state_constraint": ssa.Box(2, np.inf, dims=0)}
    run = run_of(observed([1, 1], 0.01, dynamics=lambda x, u, w: x + u[0] + w, **parts), 1)
    assert run.guaranteed.all() and run.controls[0, 0] == pytest.approx(1, abs=0.05)


def test_the_told_state_goes_no_deeper_into_saturation_than_it_must():
    parts = {"stage_cost": lambda x, u: (x[0] - 99) ** 2, "horizon": 1}
    run = run_of(observed(0, 0.1, controller=lambda x: np.tanh(x - 6), **parts), 1)
    assert run.controls[0, 0] > 0.99 and run.selected[0, 0] < 30


def test_a_switch_is_not_thrown_before_it_has_to_be():
    scenario = observed(
        0,
        0.01,
        controller=lambda x: 0.1 if x[0] < 2 else -0.1,
        stage_cost=lambda x, u: (x[0] - 2) ** 2,
        state_constraint=ssa.Box(-np.inf, 1.2),
    )
    run = run_of(scenario, 20)
    assert run.guaranteed.all() and run.states[12:].min() > 0.9


def test_a_recovery_keeps_the_bound_on_its_input():
    problem = readme(input_constraint=ssa.Box(-1, 1), noise=ssa.Gaussian(0, 1), horizon=4)
    filter = observed(0, 1, controller=problem.controller).filter
    choice = search(problem, filter=filter).select(ssa.Gaussian(-30, 1), rng=0)
    assert not choice.feasible and 0.5 < choice.control[0] <= 1


def test_a_rare_jump_does_not_widen_the_back_offs():
    rng = np.random.default_rng(0)
    usual = rng.normal(0, 0.1, 2000)
    with_jumps = np.concatenate([[-300, 300] * 20, usual[40:]])
    plain, jumpy = (
        search(readme(noise=ssa.Particles(each))).select(BELIEF, rng=0)
        for each in (usual, with_jumps)
    )
    assert jumpy.guaranteed and jumpy.control == pytest.approx(plain.control, abs=0.05)


def test_an_input_that_costs_nothing_does_not_chatter():
    def movement(weight):
        scenario = observed(
            [0, 0],
            0.01,
            dynamics=lambda x, u, w: x + 0.1 * np.array([x[1], u[0]]) + w,
            controller=lambda x: np.clip(-x[0] - 1.5 * x[1], -10, 10),
            stage_cost=lambda x, u: x[0] ** 2 + weight * u[0] ** 2,
        )
        return np.abs(np.diff(run_of(scenario, 40).controls[:, 0])).mean()

    assert max(movement(0), movement(1e-10)) < 0.55 * movement(1e-5)


@pytest.mark.slow
def test_it_passes_an_obstacle_by_the_face_that_is_easiest_to_reach():
    ours, mean = studies_of(ssa.examples.stabilizing(epsilon=0.1, horizon=3), 20, 24, "mean")
    assert ours.cost().value < 1.08 * mean.cost().value


@pytest.mark.slow
def test_it_does_not_pay_for_back_offs_that_only_the_test_needs():
    """The spread grows with the stage, but the real loop will have read its sensor by then."""
    (short,), (long,) = (studies_of(ssa.examples.lane(horizon=N), 50, 3) for N in (1, 10))
    berths = [study.states[:, 20:45, 0].mean() for study in (short, long)]  # beside the cones
    assert berths[1] == pytest.approx(berths[0], abs=0.015)


@pytest.mark.slow
def test_two_bounds_that_are_both_close_share_the_risk():
    (study,) = studies_of(ssa.examples.four_tanks(), 40, 3)
    assert study.feasible.mean() >= 0.95


@pytest.mark.slow
def test_the_rounds_do_not_cycle_between_the_modes_of_a_belief():
    (study,) = studies_of(ssa.examples.three_modes(), 40, 16)
    assert study.feasible.mean() >= 0.98  # rounding can change these runs, so it has some room
