"""One function at a time: what is traced, when it is traced again, and what is refused."""

import functools
import math
import random
import re
import sys
import threading
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats

import ssa
from ssa._engine.tracing.function import ModelFunction
from ssa._support.calls import context

STATES = np.array([[1.0, 0.9, 1.2, 0.7], [0.3, -0.2, 0.1, 0.4]])
NOW = context(0, None)
COUNT = 0
RNG = np.random.default_rng(0)


def wrapped(function):
    return ModelFunction("controller", function, ["x"])


def program_of(model, now=NOW):
    return model.program((2,), now, None, lambda: [STATES])


def assert_plain(model, now=NOW):
    expected = np.transpose([model(x, now=now) for x in STATES.T])
    np.testing.assert_allclose(model.batch(STATES, now=now), expected, 1e-12)


class Latch:
    tripped = False

    def __call__(self, x):
        if abs(x[0]) > 100:
            self.tripped = True
        return -x


def test_a_branch_that_is_never_taken_trips_nothing():
    latch, log, seen, alarms, buffer = Latch(), [], {}, set(), np.zeros(2)
    inner, count = SimpleNamespace(box=SimpleNamespace(n=0)), 0

    def counts():
        nonlocal count
        count += 1

    def counts_globally():
        global COUNT
        COUNT += 1

    effects = [
        lambda: log.append(1),
        lambda: seen.update(a=1),
        lambda: alarms.add(1),
        lambda: buffer.fill(1),
        lambda: np.copyto(buffer, 1),
        lambda: np.add.at(buffer, 0, 1),
        lambda: setattr(inner.box, "n", 1),
        lambda: sys.exit(1),
        counts,
        counts_globally,
    ]
    for function in [latch, *(lambda x, f=f: (x[0] > 100 and f(), -x)[1] for f in effects)]:
        model = wrapped(function)
        assert_plain(model)
        assert model.obstacle
    assert (vars(latch), log, seen, alarms) == ({}, [], {}, set())
    assert (inner.box.n, count, COUNT, buffer.any()) == (0, 0, 0, False)


def test_two_functions_share_a_variable_as_in_a_plain_call():
    gain = 1.0

    def scaled(x):
        return gain * x

    def controller(x):
        nonlocal gain
        gain, before = 2.0, gain
        u, gain = scaled(x), before
        return u

    model = wrapped(controller)
    assert_plain(model)
    assert not model.obstacle


def test_no_symbol_is_left_behind():
    kept = SimpleNamespace(last=None, all=[])

    def controller(x):
        kept.all.append(x[0])
        kept.last = x[0]
        return x

    assert_plain(wrapped(controller))
    assert {type(value) for value in (kept.last, *kept.all)} == {np.float64}


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: np.linalg.solve(np.eye(2), x), "it calls np.linalg.solve"),
        (lambda x: math.erf(x[0]), "it calls math.erf"),
        (lambda x: np.fill_diagonal(np.eye(2), 2) or x, "it calls np.fill_diagonal"),
        (lambda x: scipy.stats.norm.cdf(x), "it calls scipy.stats.*cdf"),
        (lambda x: scipy.special.jv(0, x[0]), "it calls jv"),
        (lambda x: print() or x, "it calls print"),
        (Latch(), "it sets the attribute tripped"),
    ],
)
def test_the_reason_names_the_call(function, reason):
    model = wrapped(function)
    assert program_of(model) is None
    assert re.fullmatch(reason + ".*", model.obstacle)


class Scaled(ssa.GridController):
    gain = 1.0

    def __call__(self, x):
        return self.gain * super().__call__(x)


@dataclass(slots=True)
class Slotted:
    gain: float


def test_every_kind_of_edit_takes_effect(monkeypatch):
    grid = Scaled(ssa.Box([0, -1], [2, 1]), np.arange(9.0).reshape(3, 3, 1))
    table, nested, slotted, factor = np.ones(5000), {"a": [1.0, np.ones(2)]}, Slotted(1.0), 1.0

    def helper(x, power=1):
        return x**power * helper.scale

    def controller(x):
        parts = table[17] * nested["a"][0] * nested["a"][1][0] * slotted.gain * factor
        return grid(x) * parts * helper(x[0]) + COUNT

    def set_factor():
        nonlocal factor
        factor = 3.0

    helper.scale, model = 1.0, wrapped(controller)
    edits = [
        lambda: monkeypatch.setattr(Scaled, "gain", 2.0),
        lambda: setattr(grid, "gain", 5.0),
        lambda: table.put(17, 2),
        lambda: nested["a"].__setitem__(0, -1.0),
        lambda: nested["a"][1].fill(4),
        lambda: nested.update(a=[2.0, [3.0]]),
        lambda: setattr(slotted, "gain", 0.5),
        set_factor,
        lambda: setattr(helper, "__defaults__", (2,)),
        lambda: setattr(helper, "scale", 7.0),
        lambda: monkeypatch.setitem(globals(), "COUNT", 1),
        lambda: monkeypatch.setattr(Scaled, "__call__", lambda self, x: x[1]),
    ]
    for edit in edits:
        before = program_of(model)
        assert before is not None and program_of(model) is before, model.obstacle
        edit()
        assert_plain(model)
    assert not model.obstacle


@pytest.mark.parametrize("kind", [np.matrix, np.ma.array, scipy.sparse.csr_array])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_an_edit_of_another_kind_of_array_takes_effect(kind):
    K = kind([[1.0, 2.0]])
    model = wrapped(lambda x: K @ x if kind is scipy.sparse.csr_array else np.dot(K, x))
    assert_plain(model)
    K[0, 0] = 5
    assert_plain(model)


@dataclass
class Gains:
    k: np.ndarray


@pytest.mark.parametrize("make", [Gains, lambda k: SimpleNamespace(k=k), Slotted])
def test_params_may_be_edited_or_built_anew(make):
    name = "gain" if make is Slotted else "k"
    model = wrapped(lambda x, *, params: getattr(params, name) @ x)
    params = make(np.array([1.0, 2.0]))
    first = program_of(model, context(0, params))
    assert first is program_of(model, context(0, params))
    if make is not Slotted:
        assert first is program_of(model, context(0, make(np.array([1.0, 2.0]))))
    getattr(params, name)[0] = 3
    assert_plain(model, context(0, params))
    assert_plain(model, context(0, make(np.array([1.0, 2.0]))))


def test_a_growing_time_needs_no_new_trace():
    model = wrapped(lambda x, *, time: x * math.sin(0.1 * time) if time > 3 else x)
    assert len({program_of(model, context(time, None)) for time in range(9)}) == 1
    assert not model.traced_by_stage
    for time in (0, 8, -1, 0.5, 10**12):
        assert_plain(model, context(time, None))


def test_a_path_is_traced_once_for_each_step():
    path = np.arange(8.0).reshape(4, 2)
    model = wrapped(lambda x, *, time: x - path[time])
    assert len({program_of(model, context(time % 4, None)) for time in range(9)}) == 4
    assert model.traced_by_stage
    assert_plain(model, context(3, None))
    with pytest.raises(ValueError, match=r"controller failed .* IndexError"):
        program_of(model, context(4, None))


def pendulum(x):
    angle, rate = x
    return rate, 9.8 * math.sin(angle) / (4 / 3 - 0.1 * math.cos(angle) ** 2)


@pytest.mark.parametrize(
    "function",
    [
        pendulum,
        lambda x: math.sqrt(max(x[0], 0)) + math.sqrt(x @ x) + math.log(1 + abs(x[1])),
        lambda x: math.exp(-(x[0] ** 2)) + float(x[0]) / 3 + np.sqrt(x) / x,
        ssa.GridController(ssa.Box([0, -1], [2, 1]), np.ones((3, 3, 1))),
    ],
)
def test_a_function_that_cannot_raise_carries_no_test_for_it(function):
    assert not np.isnan(program_of(wrapped(function)).constants).any()


def runge_kutta(rate, x, steps):
    h = 0.05 / steps
    for _ in range(steps):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x


def reactor(x):
    rate = 1.287e12 * math.exp(-9758.3 / (x[1] + 400)) * x[0]
    return np.array([14 * (5.1 - x[0]) - rate, 4.2 * rate - x[1]])


def tanks(levels):
    flows = 0.07 * np.sqrt([2 * 981 * max(level, 0) for level in levels])
    return np.array([flows[1] - flows[0], 3 - flows[1]]) / 28


def anti_windup(x):
    wanted = 1.5 * (1.2 - x[0]) + x[1]
    u = np.clip(wanted, 0, 0.6)
    return u, x[1] + 0.1 * (1.2 - x[0]) * (u == wanted)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: runge_kutta(lambda y: np.array(pendulum(y)), x, 20),
        lambda x: runge_kutta(reactor, x, 2),
        lambda x: runge_kutta(tanks, x, 4),
        anti_windup,
    ],
)
def test_textbook_models_are_traced(function):
    model = wrapped(function)
    assert_plain(model)
    assert not model.obstacle


def test_a_sparse_product_has_only_its_entries():
    A = np.array([[1.0, 0.1], [0, 1]])
    assert len(program_of(wrapped(lambda x: A @ x)).structure.nodes) == 2


def test_only_an_error_of_arithmetic_becomes_nan():
    for function in (math.sqrt, math.log, math.acos, math.acosh, lambda x: math.pow(x, 0.5)):
        assert np.isnan(wrapped(lambda x, f=function: f(-5 * x[0]))(STATES[:, 0], now=NOW))
    with pytest.raises(ValueError, match="controller failed"):
        wrapped(lambda x: math.sqrt(x @ np.ones(3)))(STATES[:, 0], now=NOW)


@pytest.mark.parametrize("answer", [None, [1, None], np.array([1j]), "fast"])
def test_an_answer_must_be_real_numbers(answer):
    with pytest.raises(ValueError, match="controller must return real numbers"):
        wrapped(lambda x: answer)(STATES[:, 0], now=NOW)


class Remembers:
    def __init__(self, rule):
        self.rule, self.value = rule, 0.0

    def __call__(self, x):
        self.value, u = self.rule(self.value, x[0])
        return u


def require_repeatable(function, states=STATES):
    with wrapped(function).watched(lambda: [states], NOW, None):
        pass


@pytest.mark.parametrize("states", [STATES, np.ones((2, 4))])
@pytest.mark.parametrize(
    "rule",
    [
        lambda total, x: (total + x, -x - 0.1 * total),
        lambda total, x: (total + x, -x - 1e-8 * total),
        lambda last, x: (x, -x - (x - last)),
        lambda last, x: (last + np.clip(x - last, -0.005, 0.005),) * 2,
    ],
)
def test_hidden_memory_is_refused_every_time(rule, states):
    function = Remembers(rule)
    for _ in range(2):
        with pytest.raises(ValueError, match=r"controller .* hidden memory .*Problem\(memory="):
            require_repeatable(function, states)


def drops_out(x):
    return x * (RNG.random() > 0.01)


class Lossy:
    def __init__(self):
        self.lock = threading.Lock()  # it cannot be pickled

    def __call__(self, x):
        return drops_out(x)


def test_hidden_randomness_is_refused_even_if_rare():
    rng, holder = np.random.default_rng(0), SimpleNamespace(own=random.Random(0))
    np.random.seed(0)  # noqa: NPY002
    for function in [
        drops_out,
        Lossy(),
        lambda x: x + rng.normal(),
        lambda x: x * (rng.random() > 0.001),
        lambda x: 0 * x if np.random.rand() < 0.01 else x,  # noqa: NPY002
        lambda x: x * (holder.own.random() > 0.01),
        lambda x: x * scipy.stats.bernoulli.rvs(0.99),
        lambda x: x * (np.random.default_rng().random() > 0.01),
    ]:
        with pytest.raises(ValueError, match=r"controller .* hidden randomness .* noise w"):
            require_repeatable(function)


def test_what_does_not_change_the_answer_passes():
    def warm_started(guess, x):
        found = scipy.optimize.newton(lambda u: u**3 + u + x, guess, tol=1e-4)
        return found, found

    counter, rng = Remembers(lambda calls, x: (calls + 1, -x)), np.random.default_rng(0)
    cached = functools.cache(math.erf)
    for function in [counter, Remembers(warm_started), lambda x: cached(x[0])]:
        require_repeatable(function)
    require_repeatable(lambda x: x + 0 * rng.normal())
    assert 0 < counter.value < 50
