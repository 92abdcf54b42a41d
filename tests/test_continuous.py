import math
import pickle
import subprocess
import sys

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import ssa
from ssa.examples import _regulators, _tanks

X, U, W = np.array([0.8, -0.3]), np.array([0.5]), np.array([0.2])
BELIEF = ssa.Gaussian(X, 0.01)


def pendulum(x, u, w):
    return x[1], -9.8 * math.sin(x[0]) + u + w  # a number beside an array, as people write it


def update(t, x, u, params):
    return np.array([x[1], -params["g"] * np.sin(x[0]) + u[0] + 2 * u[1] + np.cos(5 * t)])


def in_place(x, u, w):
    x[0], x[1] = x[1], -x[0] + u[0] + w[0]
    u *= 0
    return x


def exact(rate, dt, x=X, start=0):
    return solve_ivp(rate, (start, start + dt), x, rtol=1e-12, atol=1e-12).y[:, -1]


def problem(dynamics):
    return ssa.Problem(
        dynamics=dynamics,
        noise=ssa.Gaussian(0, 0.01),
        controller=lambda x: -x[0] - x[1],
        stage_cost=lambda x, u: x @ x,
        state_constraint=ssa.Box(-9, 9, dims=[0]),
        epsilon=0.3,
        horizon=3,
    )


def system():
    return control.nlsys(update, None, states=2, inputs=2, params={"g": 9.8})


SPRING = control.ss([[0, 1], [-4, -1]], [[0, 0], [1, 2]], np.eye(2), 0)


def test_it_is_of_fourth_order():
    true = exact(lambda t, x: np.hstack(pendulum(x, U, W)), 0.2)
    errors = [abs(ssa.discretize(pendulum, 0.2, substeps=n)(X, U, W) - true).max() for n in (2, 4)]
    assert errors[0] < 1e-4 and 14 < errors[0] / errors[1] < 18


def test_a_rate_may_write_into_its_arguments():
    x, u = X.copy(), U.copy()
    true = exact(lambda t, x: [x[1], -x[0] + 0.7], 0.1)
    assert_allclose(ssa.discretize(in_place, 0.1)(x, u, W), true, atol=1e-7)
    assert (x == X).all() and (u == U).all()


def test_time_counts_steps_and_params_keep_their_default():
    def rate(x, u, w, *, time, params=(0, 1, 2)):
        return params[time]

    filter = ssa.UnscentedFilter(
        dynamics=ssa.discretize(rate, 0.5),
        noise=ssa.Gaussian(0, 1),
        measurement=lambda x: x,
        measurement_noise=ssa.Gaussian(0, 1),
    )
    start = ssa.Gaussian(0, 1)
    assert filter.predict(start, 0, time=2).mean == pytest.approx([1])
    assert filter.predict(start, 0, time=1, params=[0, 8]).mean == pytest.approx([4])


def test_a_linear_system_has_the_inputs_u_and_then_w():
    sampled = SPRING.sample(0.1)
    true = sampled.A @ X + sampled.B @ np.r_[U, W]
    assert_allclose(ssa.discretize(SPRING, 0.1, substeps=8)(X, U, W), true, atol=1e-8)


@pytest.mark.parametrize(("params", "g"), [(None, 9.8), ({"g": 1.6}, 1.6), ([1, 2], 9.8)])
def test_a_nonlinear_system_gets_the_true_time_and_its_parameters(params, g):
    true = exact(lambda t, x: update(t, x, np.r_[U, W], {"g": g}), 0.1, start=0.7)
    found = ssa.discretize(system(), 0.1, substeps=8)(X, U, W, time=7, params=params)
    assert_allclose(found, true, atol=1e-7)


def test_an_interconnection_is_right_and_says_that_it_is_slow():
    joined = system() * control.ss([], [], [], 2 * np.eye(2))
    true = exact(lambda t, x: update(t, x, 2 * np.r_[U, W], {"g": 9.8}), 0.1)
    dynamics = ssa.discretize(joined, 0.1)
    assert_allclose(dynamics(X, U, W), true, atol=1e-5)
    with pytest.warns(ssa.EngineWarning, match="one python-control system"):
        ssa.SearchSelector(problem(dynamics)).prepare(BELIEF)


@pytest.mark.parametrize("rate", [pendulum, in_place, SPRING, system()], ids=range(4))
def test_it_compiles_to_the_plain_answer(rate):
    model, cloud = problem(ssa.discretize(rate, 0.1)), ssa.Particles([X, -X])
    fast, plain = (ssa.ParticleSelector(model, engine=each) for each in ("auto", "python"))
    costs = [each.evaluate(cloud, rng=0, time=3).cost for each in (fast, plain)]
    assert fast.engine == "compiled"
    assert_allclose(*costs, rtol=1e-10)


def test_prepare_compiles_a_model_that_one_selection_would_not_repay():
    selector = ssa.ParticleSelector(problem(ssa.discretize(pendulum, 0.1, substeps=12)))
    cloud = ssa.Particles(BELIEF.sample(50, rng=0))
    selector.select(cloud, rng=0)
    assert selector.engine == "numpy" and "call prepare" in selector.engine_reason
    selector.prepare(cloud)
    selector.select(cloud, rng=0)
    assert selector.engine == "compiled"


def test_an_edit_to_a_system_takes_effect():
    plant, cloud = system(), ssa.Particles([X])
    selector = ssa.ParticleSelector(problem(ssa.discretize(plant, 0.1)), engine="numpy")
    before = selector.select(cloud, rng=0).cost
    plant.params["g"] = 1.0
    assert selector.select(cloud, rng=0).cost < before / 2


@pytest.mark.parametrize("pole", [60, 300])
def test_a_fast_mode_is_refused_with_substeps_that_do(pole):
    def rate(x, u, w):
        return x[1], pole * (u[0] - x[1]) + w[0]

    with pytest.raises(ValueError, match="Pass substeps=") as caught:
        ssa.MeanSelector(problem(ssa.discretize(rate, 0.1))).select(BELIEF)
    enough = ssa.discretize(rate, 0.1, substeps=int(str(caught.value).split("=")[-1].split()[0]))
    ssa.MeanSelector(problem(enough)).select(BELIEF)
    assert_allclose(enough(X, U, W), exact(lambda t, x: rate(x, U, W), 0.1), atol=0.01)


def test_a_stiff_equation_is_refused():
    with pytest.raises(ValueError, match="stiff"):
        ssa.MeanSelector(problem(ssa.discretize(lambda x, u, w: -1e7 * x, 0.1))).select(BELIEF)


@pytest.mark.parametrize(
    ("rate", "belief"),
    [
        (lambda x, u, w: (x[1], u[0] - 0.2 * np.sign(x[1])), ssa.Gaussian([0, 0], 0.01)),
        (lambda x, u, w: (0, 0), ssa.Gaussian([0, 0], 0)),
        (lambda x, u, w: (1 - math.sqrt(x[0]), 0), ssa.Gaussian([0.1, 0], 0.01)),
    ],
)
def test_friction_rest_and_an_edge_of_the_domain_are_not_refused(rate, belief):
    choice = ssa.MeanSelector(problem(ssa.discretize(rate, 0.1))).select(belief)
    assert choice.state == pytest.approx(belief.mean)


@pytest.mark.parametrize(
    "given",
    [
        SPRING,
        system(),
        control.tf(1, [1, 1]),
        update,
        lambda t, x, u: x,
        lambda t, y, u: y,
        lambda _t, state, force: state,
        lambda x, t, u: x,
        lambda t, x: x,
    ],
    ids=range(9),
)
def test_a_problem_refuses_what_is_not_a_step_and_names_the_remedy(given):
    with pytest.raises(TypeError, match=r"ssa\.discretize"):
        problem(given)


def test_a_temperature_may_be_called_t():
    assert problem(lambda t, u, w: t + u + w).dynamics(1, 2, 3) == 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssa.discretize(pendulum, 0), "dt must"),
        (lambda: ssa.discretize(pendulum, 0.1, substeps=0), "substeps must"),
        (lambda: ssa.discretize(lambda t, x, u: x, 0.1), "as ODE solvers take"),
        (lambda: ssa.discretize(lambda x, u: x, 0.1), r"function of \(x, u, w\)"),
        (lambda: ssa.discretize(SPRING.sample(0.1), 0.1), "discrete already"),
        (lambda: ssa.discretize(control.tf(1, [1, 1]), 0.1), r"control\.ss"),
        (lambda: ssa.discretize(SPRING, 0.1)(X, U, [0, 0]), "u and then w"),
        (lambda: ssa.discretize(lambda x, u, w: x[0], 0.1)(X, U, W), "must return 2 number"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("name", "rates", "dt"),
    [
        ("cart_pole", _regulators.cart_pole_rates, 0.05),
        ("quadrotor", _regulators.quadrotor_rates, 0.05),
        ("reactor", _regulators.reactor_rates, 0.005),
        ("four_tanks", _tanks.rates, 3),
    ],
)
def test_the_examples_follow_their_equations(name, rates, dt):
    scenario = pickle.loads(pickle.dumps(getattr(ssa.examples, name)()))
    x, w = scenario.prior.mean, scenario.problem.noise.mean
    u = ssa.MeanSelector(scenario.problem).select(scenario.prior).control
    true = exact(lambda t, x: rates(x, u, w), dt, x)
    assert_allclose(scenario.problem.dynamics(x, u, w) - x, true - x, rtol=5e-3, atol=1e-5)


@pytest.mark.slow
def test_python_control_is_not_needed():
    code = "import sys; sys.modules['control'] = None; import ssa; ssa.examples.four_tanks()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
