import numpy as np
import pytest
from helpers import readme, scalar

import ssa

pytestmark = pytest.mark.filterwarnings("ignore::ssa.GuaranteeWarning")


@pytest.mark.parametrize(
    "options", [{}, {"sampling": "independent"}, {"plan_noise": ssa.Gaussian([0, 0], 0)}]
)
def test_they_are_the_samples_behind_evaluate(example_1, cloud, engine, options):
    samples = 9 if engine == "python" else 700  # more than a tile, and more than one block
    selector = ssa.ParticleSelector(
        example_1.problem, samples=samples, alpha=0.1, engine=engine, **options
    )
    found, table = selector.roll_out(cloud, rng=4), selector.evaluate(cloud, rng=4)
    assert found.cost.shape == (len(cloud), samples) and found.violated.dtype == bool
    np.testing.assert_array_equal(found.candidates, table.candidates)
    np.testing.assert_allclose(found.cost.mean(axis=1), table.cost, rtol=1e-12)
    np.testing.assert_array_equal(found.violated.mean(axis=1), table.violation)
    assert 0 < found.violated.mean() < 1


def test_time_params_and_memory_reach_the_samples(engine):
    problem = scalar(
        controller=lambda x, memory: (memory, memory + 1),
        stage_cost=lambda x, u, *, time, params: params * time * u[0],
        memory=[1],
    )
    selector, belief = ssa.ParticleSelector(problem, engine=engine), ssa.Particles([0])
    previous = selector.select(belief, rng=0, params=1.0)
    found = selector.roll_out(belief, rng=0, time=5, params=10.0, previous=previous)
    assert (found.cost == 10 * (5 * 2 + 6 * 3)).all()
    assert found.violated.shape == (1, found.cost.shape[1], 0, 1)


def test_a_candidate_that_diverges_wins_by_no_rule(engine):
    selector = ssa.ParticleSelector(readme(controller=np.log), samples=9, alpha=0, engine=engine)
    found = selector.roll_out(ssa.Particles([-1, 3]), rng=0)
    assert (found.cost[0] == np.inf).all() and found.violated[0].all()
    assert np.isfinite(found.cost[1]).all()


def test_too_many_samples_to_hold_are_refused():
    selector = ssa.ParticleSelector(readme(), samples=1_000_000)
    with pytest.raises(ValueError, match="numbers in memory"):
        selector.roll_out(ssa.Particles(np.arange(400)), rng=0)
