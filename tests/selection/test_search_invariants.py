"""Plain problems that must not defeat the search, and what must not change its choice."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import readme
from scipy.interpolate import interp1d
from searching import BELIEF, BOTH, PLANTS, random_plant, scenario_of, search

import ssa


def kalman(variance):
    return ssa.KalmanFilter(
        F=1, G=1, H=1, noise_covariance=variance, measurement_covariance=variance
    )


@BOTH
@pytest.mark.parametrize("deviation", [1e-3, 1e-6])
def test_better_information_does_not_make_it_worse(objective, deviation):
    variance = deviation**2
    problem = readme(noise=ssa.Gaussian(0, variance), state_constraint=ssa.Box(0.8, np.inf))
    scenario = ssa.Scenario(
        problem=problem, filter=kalman(variance), prior=ssa.Gaussian(1, variance)
    )
    selector = search(problem, filter=scenario.filter, objective=objective)
    run = ssa.simulate(scenario, selector, steps=8, rng=0)
    assert run.guaranteed.all()
    assert run.states[-1, 0] == pytest.approx(0.8, abs=10 * deviation)


@BOTH
def test_a_start_at_rest_far_outside_the_constraint(objective):
    problem = readme(noise=ssa.Gaussian(0, 1e-12), stage_cost=lambda x, u: x @ x + u @ u + 1000)
    choice = search(problem, objective=objective).select(ssa.Gaussian(0, 1e-12), rng=0)
    assert choice.guaranteed and choice.control[0] == pytest.approx(0.5, abs=1e-3)


@BOTH
def test_a_controller_that_is_flat_nearby(objective):
    problem = readme(
        dynamics=lambda x, u, w: x - 0.5 + u + w,
        noise=ssa.Gaussian(0, 1e-4),
        controller=lambda x: 1.0 if x[0] < 18 else 0.0,
        stage_cost=lambda x, u: u @ u,
        state_constraint=ssa.Box(20, np.inf),
        horizon=3,
    )
    selector = search(problem, objective=objective)
    needed, needless = (selector.select(ssa.Gaussian(x, 1e-4), rng=0) for x in (20.3, 25))
    assert needed.guaranteed and needed.control == 1
    assert needless.guaranteed and needless.control == 0


def test_the_level_of_the_cost_does_not_matter():
    raised = readme(stage_cost=lambda x, u: x @ x + u @ u + 1000)
    plain, high = (search(each).select(BELIEF, rng=0).control[0] for each in (readme(), raised))
    assert high == pytest.approx(plain, abs=1e-4) and plain == pytest.approx(-0.19, abs=0.02)


@pytest.mark.parametrize("part", ["controller", "state_constraint"])
@pytest.mark.parametrize("kind", [pd.Series, lambda values: dict(enumerate(values))])
def test_it_does_not_read_past_the_data(kind, part):
    reads = {
        "controller": lambda x, *, time, params: params[time] - 0.5 * x,
        "state_constraint": lambda x, *, time, params: x[0] >= 0.5 + params[time],
    }
    selector, values = search(readme(**{part: reads[part]})), [0.01 * k for k in range(24)]
    controls = []
    for params in (values, kind(values)):
        first = selector.select(BELIEF, rng=0, time=19, params=params)
        last = selector.select(BELIEF, rng=0, time=21, params=params, previous=first)
        controls.append([first.control, last.control])
        assert first.guaranteed and last.guaranteed
    np.testing.assert_allclose(*controls, atol=0.03)  # a Series cannot be traced, so it is counted


def test_it_may_probe_where_the_model_is_undefined():
    table = interp1d([-2, 4], [1, -2])
    choice = search(readme(controller=lambda x: table(x))).select(BELIEF, rng=0)
    assert choice.guaranteed
    assert choice.control == pytest.approx(search(readme()).select(BELIEF, rng=0).control, abs=0.01)


def test_a_foreign_warm_start_is_not_trusted():
    large = readme(noise=ssa.Gaussian(0, 1e10), state_constraint=ssa.Box(5e5, np.inf))
    foreign = search(large).select(ssa.Gaussian(1e6, 4e10), rng=0)
    usual, after = (search(readme()).select(BELIEF, rng=0, previous=p) for p in (None, foreign))
    assert after.control == pytest.approx(usual.control, abs=0.01)


def test_the_input_does_not_jitter_with_the_seed():
    scenario = ssa.examples.lane()
    selector = search(scenario.problem, filter=scenario.filter)
    belief = ssa.Gaussian([-0.05, 0, 0, 0], np.square([0.03, 0.004, 0.001, 0.0003]))
    controls = [selector.select(belief, rng=seed, time=9).control[0] for seed in range(5)]
    assert np.ptp(controls) < 0.001  # 1% of the input's range


def first_choice(scenario, objective, rng=0):
    selector = search(scenario.problem, filter=scenario.filter, objective=objective)
    return selector.select(scenario.prior, rng=rng)


@BOTH
@pytest.mark.parametrize("seed", PLANTS)
def test_units_and_the_cost_s_level_and_scale_do_not_matter(seed, objective):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    x_unit, u_unit = (10 ** rng.uniform(-4, 4, size) for size in plant["G"].shape)
    other = scenario_of(plant, x_unit, u_unit, level=1000.0, factor=10 ** rng.uniform(-2, 4))
    usual, changed = (first_choice(each, objective) for each in (scenario_of(plant), other))
    np.testing.assert_allclose(changed.control / u_unit, usual.control, atol=0.01)


def linear_problem(plant, room=0.0, horizon=4):
    F, G, K, row, bound, start, sd = plant.values()
    problem = ssa.LinearProblem(
        F=F,
        G=G,
        K=K,
        Q=np.eye(len(F)),
        R=np.eye(G.shape[1]),
        noise_covariance=sd**2,
        state_constraint=ssa.Polyhedron([row], [bound - room]),
        epsilon=0.1,
        horizon=horizon,
    )
    filter = ssa.KalmanFilter(
        F=F, G=G, H=np.eye(len(F)), noise_covariance=sd**2, measurement_covariance=sd**2
    )
    return ssa.Scenario(problem=problem, filter=filter, prior=ssa.Gaussian(start, sd**2))


@BOTH
@pytest.mark.parametrize("seed", PLANTS)
def test_it_certifies_wherever_the_linear_program_does_with_room_to_spare(seed, objective):
    plant = random_plant(100 + seed)
    tight = linear_problem(plant, room=plant["sd"] * np.linalg.norm(plant["row"]))
    program = ssa.LinearSelector(tight.problem, filter=tight.filter, tightening="gaussian")
    assert program.select(tight.prior).guaranteed
    assert first_choice(linear_problem(plant), objective).guaranteed


@BOTH
@pytest.mark.parametrize("deviation", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("seed", [*PLANTS[::2], 18])
def test_five_deviations_of_room_are_found_however_small(seed, deviation, objective):
    """The constraint is a corridor round a course that some inputs give, ten deviations wide."""
    plant, rng = random_plant(200 + seed, deviation), np.random.default_rng(seed)
    scenario, row = scenario_of(plant, horizon=3), plant["row"]
    problem, x, centres = scenario.problem, plant["start"], [0.0]
    samples = scenario.prior.sample(300, rng=0)
    widths = [0.0]
    for _ in range(3):
        u = rng.uniform(-1, 1, plant["G"].shape[1])
        x, noises = problem.dynamics(x, u, 0), problem.noise.sample(300, rng=rng)
        samples = np.array(
            [problem.dynamics(s, u, w) for s, w in zip(samples, noises, strict=True)]
        )
        centres.append(row @ x)
        widths.append(5 * (samples @ row).std())

    def in_corridor(x, *, time):
        return abs(row @ x - centres[time]) <= widths[time]

    narrow = replace(scenario, problem=replace(problem, state_constraint=in_corridor))
    assert first_choice(narrow, objective, rng=seed).guaranteed
