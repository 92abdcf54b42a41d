"""An assignment to a public object takes full effect, or is refused."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from helpers import scalar

import ssa
from ssa._support.assignment import Guarded

LINEAR = ssa.examples.converter()
CLOUD = ssa.Particles([[1.0], [2.0]])


def test_every_public_class_is_guarded_or_frozen():
    names = [getattr(module, name) for module in (ssa, ssa.rivals) for name in module.__all__]
    for kind in filter(inspect.isclass, names):
        is_frozen = hasattr(kind, "__dataclass_params__") and kind.__dataclass_params__.frozen
        assert is_frozen or issubclass(kind, Guarded | Exception), kind


def public_objects():
    problem, box = LINEAR.problem, ssa.Box(0, 1)
    yield from (CLOUD, LINEAR.prior, box, ~box, ssa.Ball(0, 1), ssa.Polyhedron(1, 1))
    yield from (LINEAR, problem, problem.to_problem(), ssa.GridController(box, [[0], [1]]))
    yield ssa.rivals.MeanWithMargin(problem, [0, 0])
    for kind in (ssa.MeanSelector, ssa.ParticleSelector, ssa.SearchSelector, ssa.LinearSelector):
        yield kind(problem)
    for kind in (ssa.rivals.ClippedLQG, ssa.rivals.ChanceConstrainedMPC, ssa.rivals.ParticleMPC):
        yield kind(problem)


@pytest.mark.parametrize("made", [*public_objects()], ids=lambda made: type(made).__name__)
def test_a_name_that_nothing_reads_is_refused(made):
    for name in ("epsilon", "delta", "P"):
        with pytest.raises(AttributeError, match=name):
            setattr(made, name, 0.5)


@pytest.mark.parametrize(
    "made, name, value",
    [
        (ssa.Box(0, 1), "dims", [1]),
        (ssa.Box(0, 1), "lower", [-1]),
        (ssa.Ball(0, 1), "radius", 2),
        (ssa.Polyhedron(1, 1), "covers_all", False),
        (ssa.rivals.MeanWithMargin(LINEAR.problem, [0, 0]), "margin", [1, 0]),
        (ssa.rivals.MeanWithMargin(LINEAR.problem, [0, 0]), "problem", LINEAR.problem),
        (ssa.rivals.ClippedLQG(LINEAR.problem), "tightening", "gaussian"),
        (ssa.rivals.ChanceConstrainedMPC(LINEAR.problem), "problem", None),
    ],
)
def test_a_set_or_a_rival_stays_as_it_was_made(made, name, value):
    before = getattr(made, name)
    with pytest.raises(AttributeError, match=f"{name}. Make a new one"):
        setattr(made, name, value)
    assert getattr(made, name) is before


def test_a_subclass_of_a_set_is_frozen_too():
    class Named(ssa.Box):
        pass

    box = Named(0, 1)
    box.name = "mine"
    with pytest.raises(AttributeError, match="dims"):
        box.dims = [1]


def test_a_linear_selector_follows_its_filter():
    def parts(variance):
        problem, sensor = LINEAR.problem, {"H": np.eye(2), "measurement_covariance": variance}
        kalman = ssa.KalmanFilter(F=problem.F, G=problem.G, noise_covariance=0.1, **sensor)
        return kalman, ssa.LinearSelector(problem, filter=kalman)

    kalman, selector = parts(0.1)
    before = selector.select(LINEAR.prior).cost
    kalman.measurement_covariance = 5 * np.eye(2)
    assert selector.select(LINEAR.prior).cost == parts(5)[1].select(LINEAR.prior).cost != before


def test_a_subclass_keeps_its_own_attributes_and_a_method_may_be_wrapped():
    class Counting(ssa.MeanSelector):
        def __init__(self, problem, label):
            super().__init__(problem)
            self.label = label

    selector = Counting(scalar(controller=lambda x: 2 * x), "mine")
    assert (selector.label, selector.select(CLOUD).control) == ("mine", 3)
    plain = ssa.MeanSelector(scalar())
    plain.select = selector.select
    assert plain.select(CLOUD).control == 3


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_like_its_original(clone):
    original = Logging(F=1, G=1, H=1, noise_covariance=1, measurement_covariance=1)
    original.log = np.zeros(3)
    for each in clone(original), original:
        assert each.log.flags.writeable and not each.F.flags.writeable
    linear = ssa.examples.converter().problem
    belief, cloud, box = ssa.Gaussian(0, 1), ssa.Particles([0, 1]), ssa.Box(0, 1)
    for array in clone(belief).covariance, clone(cloud).states, clone(box).lower, clone(linear).F:
        assert not array.flags.writeable


class Logging(ssa.KalmanFilter):
    pass
