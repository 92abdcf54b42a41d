"""Models as people write them: each must give the plain engine's answer under engine="auto"."""

import math
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_same_table, scalar, table
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import ssa
from ssa._engine import compiled as compiled_engine

pytestmark = pytest.mark.filterwarnings("ignore::ssa.GuaranteeWarning")
A, B, Q = np.array([[0.9, 0.2], [0, 0.8]]), np.array([[0], [1.0]]), np.array([[2.0, 1], [0, 2]])
BELIEF = ssa.Particles(np.random.default_rng(0).normal(size=(6, 2)))
GAIN = 1.0


def planar(**changes):
    parts = {
        "dynamics": lambda x, u, w: A @ x + B @ u + w,
        "noise": ssa.Gaussian([0, 0], 0.1),
        "stage_cost": lambda x, u: x @ Q @ x + u @ u,
        "state_constraint": ~ssa.Ball([0, 0], 1),
        "horizon": 3,
    }
    return scalar(**parts | changes)


def check(problem, expected_engine="compiled", **context):
    selector = ssa.ParticleSelector(problem, samples=12, alpha=0.1)
    found = selector.evaluate(BELIEF, rng=0, **context)
    assert selector.engine == expected_engine, selector.engine_reason
    plain = table(problem, BELIEF, "python", **context)
    assert np.isfinite(plain.cost).all()
    assert_same_table(found, plain)
    assert_same_table(table(problem, BELIEF, "numpy", **context), plain)
    return selector


def branching(x):
    if x[0] > 0 and not x[1] > 1:
        return -x[0]
    elif abs(x[1]) < 0.5 or x[0] < -1:
        return 1
    return math.sqrt(abs(x[1])) + max(x[0], x[1], 0) - min(x)


def in_place(x, u, w):
    following = np.zeros(2)
    following[0] = x[0] + 0.1 * np.sin(x[1])
    x *= 0.5
    following[1:] = x[1] + u
    return following + w


def saturate(value, limit):
    return np.clip(value, -limit, limit)


@dataclass
class Regulator:
    gain: np.ndarray

    def control(self, x):
        return saturate(-self.gain @ x, 0.7)

    __call__ = control


FORMS = {
    "if": {"controller": branching},
    "bound method": {"controller": Regulator(np.array([[0.3, 0.5]])).control},
    "callable object": {"controller": Regulator(np.array([[0.3, 0.5]]))},
    "partial": {"controller": partial(lambda gain, x: -gain * x[0], 0.4)},
    "in place": {"dynamics": in_place},
    "reductions": {"stage_cost": lambda x, u: np.sum(x**2) + np.linalg.norm(x) + np.abs(x).max()},
    "arrays": {
        "dynamics": lambda x, u, w: np.array([[1, x[1] / 9], [0, np.cos(x[0])]]) @ x + w,
        "stage_cost": lambda x, u: np.dot(z := np.concatenate([x, u]), z) + np.mean(z),
        "controller": lambda x: np.where(x[0] > 0, np.tanh(x[1]), np.arctan2(*x) % 1),
    },
    "predicates": {
        "state_constraint": lambda x: np.all(np.abs(x) < 1) or float(x[0]) > 1.5,
        "input_constraint": lambda u: -0.5 <= u[0] <= 0.5,
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_natural_forms_compile(form):
    check(planar(**FORMS[form]))


@given(st.integers(0, 999))
def test_matrices_give_the_answer_of_components(seed):
    F, W = np.random.default_rng(seed).uniform(0.1, 0.6, (2, 2, 2))
    matrices = planar(dynamics=lambda x, u, w: F @ x + u + w, stage_cost=lambda x, u: x @ W @ x)
    (a, b), (c, d) = F
    components = planar(
        dynamics=lambda x, u, w: (
            a * x[0] + b * x[1] + u[0] + w[0],
            c * x[0] + d * x[1] + u[0] + w[1],
        ),
        stage_cost=lambda x, u: sum(W[i, j] * x[i] * x[j] for i in (0, 1) for j in (0, 1)),
    )
    assert_same_table(table(matrices, BELIEF, "compiled"), table(components, BELIEF, "python"))


def test_time_and_params_change_without_a_recompile():
    def controller(x, *, time, params):
        return params["gain"] * (np.sin(time) - x[0])

    def allowed(x, *, time, params):
        return np.linalg.norm(x - params["centre"] * time) > 1

    problem = planar(controller=controller, state_constraint=allowed)
    check(problem, time=4, params={"gain": 0.5, "centre": np.array([0.1, 0])})
    compiled = compiled_engine._kernel.cache_info().misses
    check(problem, time=0, params={"gain": 0, "centre": np.array([1, -0.2])})
    assert compiled_engine._kernel.cache_info().misses == compiled


def test_time_is_absolute_and_may_branch(engine):
    problem = scalar(stage_cost=lambda x, u, *, time: time if time < 12 else x[0], horizon=2)
    assert table(problem, ssa.Particles([0]), engine, time=10).cost == pytest.approx(21)


def test_a_constraint_that_cannot_be_computed_is_broken(engine):
    problem = scalar(controller=lambda x: 0, state_constraint=lambda x: math.sqrt(x[0]) < 2)
    assert table(problem, ssa.Particles([-1]), engine).state_violation.tolist() == [[1]]


def test_nothing_goes_stale(monkeypatch):
    gains, regulator = np.array([1.0]), Regulator(np.array([0.1]))
    problem = scalar(
        controller=lambda x: GAIN * gains[0] * regulator.gain[0] * x[0],
        stage_cost=lambda x, u: x[0] * gains[0],
    )
    selector = ssa.ParticleSelector(problem, engine="compiled")

    def cost():
        return selector.select(ssa.Particles([1]), rng=0).cost

    assert cost() == pytest.approx(2.1)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert cost() == pytest.approx(2.2)
    gains[0] = 3
    assert cost() == pytest.approx(3 * 2.6)
    regulator.gain = np.array([1.0])
    assert cost() == pytest.approx(3 * 8)


@pytest.mark.filterwarnings("ignore:.*cannot be compiled")
def test_an_interpolator_is_a_black_box_and_the_user_can_ask_why():
    spline = CubicSpline([-9, 0, 1, 9], [1, 0, -0.5, -1])
    problem = planar(controller=lambda x: spline(x[0]))
    assert "controller is called one state at a time" in check(problem, "numpy").engine_reason
    with pytest.warns(ssa.EngineWarning, match="controller cannot be compiled"):
        table(problem, BELIEF, "compiled")


def test_a_cvxpy_controller():
    u, target = cp.Variable(), cp.Parameter()
    program = cp.Problem(cp.Minimize((u + target) ** 2), [cp.abs(u) <= 0.5])

    def controller(x):
        target.value = x[0]
        program.solve(solver="CLARABEL")
        return u.value

    found = table(planar(controller=controller), BELIEF, "numpy", samples=4)
    clipped = planar(controller=lambda x: np.clip(-x[0], -0.5, 0.5))
    np.testing.assert_allclose(found.cost, table(clipped, BELIEF, "python", samples=4).cost, 1e-5)


@pytest.mark.parametrize(("plan_noise", "each"), [(None, 1 + 3 * 12), (ssa.Gaussian([0, 0], 0), 4)])
def test_a_black_box_is_called_no_more_than_needed(plan_noise, each):
    calls = []

    def controller(x):
        calls.append(round(x[0], 3))
        return -calls[-1]

    problem, twins = planar(controller=controller), ssa.Particles(BELIEF.states.repeat(3, axis=0))
    table(problem, twins, "numpy", plan_noise=plan_noise)
    calls.clear()
    table(problem, twins, "numpy", plan_noise=plan_noise)
    assert len(calls) == len(BELIEF) * each


def in_ellipse(x):
    P = np.zeros((3, 3))
    np.fill_diagonal(P, [1, 4, 1])
    return x @ P @ x <= 1


def root_or_nothing(x):
    try:
        return math.sqrt(-x[0]) * x
    except ValueError:
        return 0 * x


@pytest.mark.parametrize(
    ("controller", "constraint", "feasible"),
    [
        (lambda x: [-2, 0, 2.75], lambda x: math.hypot(*x) <= 2, False),
        (lambda x: -(np.clip(x, -1, 1) // 0.1) * 0.1, lambda x: x[0] <= 1.05, False),
        (lambda x: 0 * x, in_ellipse, False),
        (root_or_nothing, lambda x: x[0] <= 2, True),
    ],
)
def test_no_call_is_traced_with_another_meaning(controller, constraint, feasible):
    problem = scalar(
        dynamics=lambda x, u, w: x + u + w, controller=controller, state_constraint=constraint
    )
    assert table(problem, ssa.Particles([[2, 0, 0]]), "numpy").feasible.tolist() == [feasible]
