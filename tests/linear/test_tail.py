"""With `filter=`, a stable plant that a constant input keeps safe is not driven away."""

import pickle

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import ssa

HORIZONS = (1, 2, 3, 5, 10)
ROW = np.array([1.5, -1])  # its zero is at 1.5


def loop(start, deviation=0.01, **problem):
    problem = ssa.LinearProblem(noise_covariance=deviation**2, epsilon=0.1, **problem)
    filter = ssa.KalmanFilter(
        F=problem.F,
        G=problem.G,
        H=np.eye(len(start)),
        noise_covariance=deviation**2,
        measurement_covariance=0.01**2,
        offset=problem.offset,
    )
    return ssa.Scenario(problem=problem, filter=filter, prior=ssa.Gaussian(start, deviation**2))


def non_minimum_phase(horizon, start=(2, 2), **changes):
    """The input 0.12 holds it at (2, 2). From x[0] < 1, it can stay safe only by diverging."""
    plant = {"F": [[0, 1], [-0.56, 1.5]], "G": [[0], [1]], "K": [[0.41, -0.61]]}
    changes = {"state_constraint": ssa.Polyhedron([-ROW], -0.5), **changes}
    return loop(start, **plant, Q=np.outer(ROW, ROW), R=1, horizon=horizon, **changes)


def random_plant(seed):
    """It starts at rest under a constant input, ten of its own deviations inside each bound."""
    rng = np.random.default_rng(seed)
    r_x, r_u, bounds = rng.integers(2, 4), rng.integers(1, 3), rng.integers(1, 3)
    F, G = rng.normal(size=(r_x, r_x)), rng.normal(size=(r_x, r_u))
    F *= rng.uniform(0.5, 0.95) / abs(np.linalg.eigvals(F)).max()
    held = rng.normal(size=r_u)
    start = np.linalg.solve(np.eye(r_x) - F, G @ held)
    held, start = (3 * each / np.linalg.norm(start) for each in (held, start))
    A = rng.normal(size=(bounds, r_x))
    A *= -np.sign(A @ start)[:, None]  # the controller pulls towards the bounds
    deviations = np.sqrt(np.diag(A @ solve_discrete_lyapunov(F, 0.01**2 * np.eye(r_x)) @ A.T))
    room = np.maximum(10 * deviations, rng.uniform(0.1, 0.7) * abs(A @ start))
    Q, R = A.T @ A + 0.01 * np.eye(r_x), 10 ** rng.uniform(-2, 1) * np.eye(r_u)
    P = solve_discrete_are(F, G, Q, R)
    most = np.full(r_u, rng.uniform(2, 20) * abs(held).max())
    return loop(
        start,
        F=F,
        G=G,
        K=-np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F),
        Q=Q,
        R=R,
        horizon=int(rng.choice(HORIZONS)),
        state_constraint=ssa.Polyhedron(A, A @ start + room),
        input_constraint=ssa.Box(-most, most) if seed % 2 else None,
    )


def run_of(scenario, steps, params=None, **options):
    selector = ssa.LinearSelector(scenario.problem, filter=scenario.filter, **options)
    return ssa.simulate(scenario, selector, steps=steps, rng=0, params=params)


@pytest.mark.parametrize("tightening", ["cantelli", "gaussian"])
@pytest.mark.parametrize("horizon", HORIZONS)
def test_an_unstable_zero_is_not_excited(horizon, tightening):
    run = run_of(non_minimum_phase(horizon), 300, tightening=tightening)
    assert run.guaranteed.all()
    assert 1 < run.states.min() < run.states.max() < 2.1


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"deviation": 0}, {}),
        ({"input_constraint": ssa.Box(-1, 1)}, {}),
        ({}, {"fixed": [1]}),
        ({}, {"solver": "cvxpy"}),
    ],
)
def test_nor_in_other_settings(changes, options):
    if "solver" in options:
        pytest.importorskip("cvxpy")
    run = run_of(non_minimum_phase(3, **changes), 100, **options)
    assert run.guaranteed.all()
    assert 1 < run.states.min() < run.states.max() < 2.1


def test_no_forecast_is_read_past_the_horizon():
    scenario = non_minimum_phase(
        3,
        offset=lambda *, time, params: [0, params[time] / 100],
        state_constraint=lambda *, time, params: ssa.Polyhedron([-ROW], -params[time]),
    )
    run = run_of(scenario, 60, params=np.linspace(0.5, 0.6, 60 + 3))
    assert run.guaranteed.all()
    assert 1 < run.states.min() < run.states.max() < 2.1


@pytest.mark.parametrize("seed", range(60))
def test_a_random_stable_plant_stays_near_its_start(seed):
    scenario = random_plant(seed)
    selector = ssa.LinearSelector(scenario.problem, filter=scenario.filter)
    run = ssa.simulate(scenario, selector, steps=60, rng=0)
    assert np.linalg.norm(run.states, axis=1).max() < 3 * np.linalg.norm(scenario.prior.mean)
    # A next step that is out of reach is only tested, and noise can make it fail.
    assert run.guaranteed.all() or len(selector._program._solver._only_tested)


def test_a_hopeless_tail_costs_no_certificate():
    scenario = non_minimum_phase(3, start=(0.5, 0.2))
    selector = ssa.LinearSelector(scenario.problem, filter=scenario.filter, on_infeasible="raise")
    why = selector.explain(scenario.prior)
    assert why.selection.guaranteed
    assert "after the horizon" not in why.remark


def test_an_explanation_and_a_copy_make_the_same_choice():
    scenario = non_minimum_phase(3)
    selector = ssa.LinearSelector(scenario.problem, filter=scenario.filter)
    choice, why = selector.select(scenario.prior), selector.explain(scenario.prior)
    assert why.choice.control == pytest.approx(choice.control)
    assert why.choice.cost == choice.cost
    assert why.choice.margin["state_constraint"].min() >= 0
    assert why.binding[0] == "state_constraint"
    assert "after the horizon" in why.remark
    assert pickle.loads(pickle.dumps(selector)).select(scenario.prior).control == choice.control


def test_the_printed_program_may_leave():
    scenario = non_minimum_phase(3)
    run = ssa.simulate(scenario, ssa.LinearSelector(scenario.problem), steps=30, rng=0)
    assert run.guaranteed.all()
    assert abs(run.states).max() > 100
