"""The gallery's plants, against mechanics, published operating points and other solvers."""

import pickle

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import ssa
from ssa.examples._regulators import cart_pole_rates

PLANTS = ["cart_pole", "quadrotor", "reactor", "four_tanks", "unicycle", "three_modes"]


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_takes_its_keywords_survives_pickling_and_can_be_compiled(name):
    made = getattr(ssa.examples, name)(epsilon=0.2, horizon=2, particles=500)
    scenario = pickle.loads(pickle.dumps(made))
    problem = scenario.problem
    run = ssa.simulate(scenario, ssa.MeanSelector(problem), steps=3, rng=0)
    assert (problem.epsilon, problem.horizon, len(run.beliefs[-1])) == (0.2, 2, 500)
    assert not run.input_violated.any()
    selector = ssa.ParticleSelector(problem, engine="compiled")
    assert selector.kernel_source(run.beliefs[0])  # refused if any function is a black box


def test_the_cart_pole_obeys_lagranges_equations():
    x, force = np.array([0.3, -0.4, 0.7, 1.5]), 2.0
    rates = np.array(cart_pole_rates(x, [force], [0, 0]))
    lever, sin, cos = 0.1 * 0.5, np.sin(x[2]), np.cos(x[2])
    inertia = [[1.1, lever * cos], [lever * cos, 0.1 * 1**2 / 3]]  # a rod of 1 m, about its end
    expected = np.linalg.solve(inertia, [force + lever * x[3] ** 2 * sin, lever * 9.8 * sin])
    assert rates[1::2] == pytest.approx(expected)
    assert rates[::2] == pytest.approx(x[1::2])


def test_the_quadrotors_controller_is_the_lqr_of_its_linearisation():
    A, B = np.eye(6, k=3), np.zeros((6, 2))
    A[3, 2], B[4], B[5] = -9.81, 1 / 0.486, [0.25 / 0.00383, -0.25 / 0.00383]
    A, B, _, _ = control.ssdata(control.ss(A, B, np.eye(6), 0).sample(0.05))
    K, P, _ = control.dlqr(A, B, np.diag([1, 1, 3, 1, 1, 0.1]), np.eye(2))
    controller, x = ssa.examples.quadrotor().problem.controller, np.linspace(-0.1, 0.2, 6)
    assert controller(x) == pytest.approx(-K @ x)
    assert controller.cost_to_go(x) == pytest.approx(x @ P @ x)
    assert controller(np.array([0, 50, 0, 0, 0, 0])) == pytest.approx([-2.3, -2.3])


@pytest.mark.parametrize("disc", [True, False])
def test_the_quadrotors_floor_and_disc(disc):
    points = np.pad([[0, -0.04], [0, -0.06], [-1.5, 0.79], [-1.5, 0.81]], [(0, 0), (0, 4)])
    allowed = ssa.examples.quadrotor(disc=disc).problem.state_constraint.contains(points)
    assert allowed.tolist() == [True, False, not disc, True]


def settled(problem, x, u, w):
    for _ in range(1000):
        x = problem.dynamics(np.array(x), np.array(u), np.array(w))
    return x


def test_the_reactor_settles_at_the_benchmarks_published_point():
    # Chen, Kremling and Allgöwer (1995), whose feed is at 104.9 degrees.
    x = settled(ssa.examples.reactor().problem, [1, 1, 110, 110], [14.19, -1113.5], [0, -25.1])
    assert x == pytest.approx([2.14, 1.09, 114.2, 112.9], rel=2e-3)


def test_the_reactor_rests_at_its_goal_at_no_cost():
    problem, x = ssa.examples.reactor().problem, np.array([0.8, 0.5, 134.14, 130])
    for _ in range(300):
        x = problem.dynamics(x, problem.controller(x), [0, 0])
    assert x[1:3] == pytest.approx([0.9, 139.9])
    assert problem.stage_cost(x, problem.controller(x)) == pytest.approx(0, abs=1e-9)


def test_the_tanks_settle_near_johanssons_measured_levels():
    x = settled(ssa.examples.four_tanks().problem, [5, 5, 5, 5], [3, 3], [0] * 4)
    assert x == pytest.approx([12.4, 12.7, 1.8, 1.4], abs=0.2)


def test_the_tanks_integrators_remove_the_error():
    problem = ssa.examples.four_tanks().problem
    x, memory = np.array([12.4, 12.7, 1.8, 1.4]), problem.memory
    for _ in range(500):
        u, memory = problem.controller(x, memory)
        x = problem.dynamics(x, u, np.zeros(4))
    assert x[:2] == pytest.approx([15, 15])
    assert problem.stage_cost(x, u) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("turn", [0, -1, np.pi])
def test_the_unicycle_moves_along_an_arc(turn):
    x = np.array([1, 2, 0.5])
    exact = solve_ivp(lambda t, x: [5 * np.cos(x[2]), 5 * np.sin(x[2]), turn], (0, 0.2), x)
    following = ssa.examples.unicycle().problem.dynamics(x, [turn], np.zeros(3))
    assert following == pytest.approx(exact.y[:, -1], abs=1e-5)


def test_the_unicycle_steers_to_the_solution_of_the_barriers_program():
    problem = ssa.examples.unicycle().problem
    centers, radii = np.array([[8, -5], [-3, -9], [-10, 10]]), np.array([2, 2, 3])
    for p in np.random.default_rng(0).uniform(-14, 14, (100, 2)):
        course = np.angle(p @ [1, 1j]) - np.pi / 2 - np.arctan(0.3 * (np.linalg.norm(p) - 10))
        wish, away = np.array([np.cos(course), np.sin(course)]), p - centers
        slack = 0.05 * ((away**2).sum(axis=1) - radii**2)
        barriers = {"type": "ineq", "fun": lambda v, A, b: A @ v + b, "args": (2 * away, slack)}
        v = minimize(lambda v, w: (v - w) @ (v - w), wish, wish, constraints=barriers, tol=1e-12).x
        x = np.r_[p, np.arctan2(v[1], v[0]) - 0.1 + 2 * np.pi]
        assert problem.controller(x) == pytest.approx(2, abs=1e-3)
        assert problem.stage_cost(x, [0]) == pytest.approx(0.01, abs=1e-5)


def test_the_mean_of_the_three_modes_is_far_from_each():
    prior = ssa.examples.three_modes().prior
    assert prior.mean[3] == pytest.approx(0.7 * 1 - 0.15 * 0.3 - 0.15 * 1.6)
    assert abs(prior.states[:, 3] - prior.mean[3]).min() > 0.5


def test_the_robot_passes_an_obstacle_whose_place_it_knows():
    scenario = ssa.examples.three_modes()
    problem = scenario.problem
    for x in scenario.prior.states:
        for _ in range(60):
            x = problem.dynamics(x, problem.controller(x), np.zeros(4))
            assert np.hypot(*(x[:2] - x[2:])) > 0.69
        assert x[:2] == pytest.approx([0, 0], abs=0.01)
