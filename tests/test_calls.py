"""`time` and `params` reach every function that uses them, or the function is refused."""

import functools

import numpy as np
import pytest
from helpers import scalar, table

import ssa


def steer(x, time=0, params=0.5):
    return params * x[0] + time


def plain_wrapper(function):
    return lambda *args, **keywords: function(*args, **keywords)


class Wrapper:
    def __init__(self, function):
        self.function = function

    def __call__(self, x, **keywords):
        return self.function(x, **keywords)

    def method(self, x, *, time, params=0.5):
        return steer(x, time, params)


@functools.wraps(lambda x: 0)
def adds_keywords(x, time=0, params=0.5):
    return steer(x, time, params)


def decorated(function):
    return functools.wraps(function)(plain_wrapper(function))


def decorated_with_x(function):
    return functools.wraps(function)(lambda x, **keywords: function(x, **keywords))


@functools.wraps(lambda x, params=0.5: 0)
def adds_the_time(*args, time=0, **keywords):
    return steer(*args, time, **keywords)


def control(controller, **now):
    selector = ssa.MeanSelector(scalar(controller=controller))
    return selector.select(ssa.Particles([2]), rng=0, **now).control[0]


@pytest.mark.parametrize(
    "controller",
    [
        steer,
        functools.partial(lambda x, *, time, params: steer(x, time, params), params=0.5),
        decorated(steer),
        decorated(adds_keywords),
        decorated_with_x(steer),
        adds_the_time,
        plain_wrapper(plain_wrapper(steer)),
        Wrapper(steer),
        Wrapper(None).method,
        adds_keywords,
        lambda *args, time, params=0.5: steer(args[0], time, params),
        lambda x, **keywords: steer(x, keywords["time"], keywords.get("params", 0.5)),
    ],
)
def test_the_context_arrives_and_a_default_stands(controller):
    assert control(controller, time=3) == 0.5 * 2 + 3
    assert control(controller, time=3, params=4) == 4 * 2 + 3
    problem = scalar(controller=controller, stage_cost=lambda x, u: u[0])
    # u is 4 at stage 0, which takes x to 6, and 3 + 4 at stage 1.
    assert table(problem, ssa.Particles([2]), "numpy", time=3).cost == pytest.approx(11)


@pytest.mark.parametrize("wrap", [decorated, decorated_with_x, np.vectorize])
def test_a_decorator_gets_no_more_than_its_function_takes(wrap):
    assert control(wrap(lambda x: 0.5 * x), time=3, params=4) == 1
    assert control(wrap(lambda x, time=0: 0.5 * x + time), time=3, params=4) == 4


@pytest.mark.parametrize("wrap", [plain_wrapper, Wrapper])
def test_a_wrapper_that_hides_its_function_gets_everything(wrap):
    with pytest.raises(ValueError, match=r"controller failed .* unexpected keyword .*'time'"):
        control(wrap(lambda x: steer(x)), time=3)


def test_the_keywords_of_numpy_are_its_own():
    assert control(functools.partial(np.clip, a_min=-1, a_max=1), time=3, params=4) == 1


@pytest.mark.parametrize("dynamics", [lambda x, u, params: x, lambda x, u, time=0: x])
def test_the_noise_never_lands_in_a_keyword(dynamics):
    with pytest.raises(TypeError, match=r"dynamics must be a function of \(x, u, w\)"):
        scalar(dynamics=dynamics)


def test_a_predicate_in_a_set_keeps_its_default():
    region = ssa.Box(0, 9) & functools.partial(lambda x, params: x[0] < params, params=5)
    assert region.contains([4]) and not region.contains([4], params=3)
