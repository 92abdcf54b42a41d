import importlib
import os
import sys
from dataclasses import replace

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import walk
from numpy.testing import assert_array_equal

import ssa
from ssa._engine import threads


def study(scenario, selector, **options):
    return ssa.monte_carlo(scenario, selector, steps=4, runs=24, rng=0, **options)


def selector_for(problem):
    return ssa.ParticleSelector(problem, on_infeasible="least_violation")


def watched(problem, folder, *, fatal):
    """A selector that notes each worker's threads, and may kill the first worker to use it."""
    home, inner = os.getpid(), selector_for(problem)

    class Watched:
        def select(self, belief, **options):
            if os.getpid() != home:
                from threadpoolctl import threadpool_info

                counts = [threads.available()]
                counts += [
                    pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
                ]
                (folder / f"threads-{max(counts)}").touch()
                if fatal and not (folder / "died").exists():
                    (folder / "died").touch()
                    os._exit(1)
            return inner.select(belief, **options)

    return Watched()


@pytest.fixture(scope="module")
def expected(example_1):
    return study(example_1, selector_for(example_1.problem), workers=1).states


def notes(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("fatal", [False, True])
def test_local_workers(example_1, expected, tmp_path, fatal):
    found = study(example_1, watched(example_1.problem, tmp_path, fatal=fatal), workers=2)
    assert_array_equal(found.states, expected)
    assert notes(tmp_path) == ["died"] * fatal + ["threads-1"]


@pytest.mark.parametrize(("workers", "fatal"), [(3, False), (2, True)])
def test_a_dask_cluster(example_1, expected, tmp_path, workers, fatal):
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            found = study(example_1, watched(example_1.problem, tmp_path, fatal=fatal))
    assert_array_equal(found.states, expected)
    assert notes(tmp_path) == ["died"] * fatal + ["threads-1"]


def noisy_walk(**changes):
    return walk(noise=ssa.Gaussian(0, 1), **changes)


def mean_study(scenario, **options):
    return study(scenario, ssa.MeanSelector(scenario.problem), **options)


@pytest.mark.parametrize(
    ("workers", "kind"), [(1, KeyboardInterrupt), (1, KeyError), (2, KeyError)]
)
def test_a_failing_run_names_its_seed_and_keeps_those_before(workers, kind):
    scenario = replace(noisy_walk(), sensor=lambda x, rng: x)
    whole = mean_study(scenario, workers=1)

    def sensor(x, rng):
        if x[0] == whole.states[17, 2, 0]:
            raise kind
        return x

    with pytest.raises(kind) as caught:
        mean_study(replace(scenario, sensor=sensor), workers=workers)
    assert_array_equal(caught.value.study.states, whole.states[:17])
    assert caught.value.study.cost_difference(whole).value == 0
    assert kind is KeyboardInterrupt or f"rng={whole.seeds[17]})" in caught.value.__notes__[0]


def test_a_cost_of_nan_is_no_stopped_run():
    with pytest.raises(ValueError, match=r"stage_cost must return a number.*step 0") as caught:
        mean_study(walk(stage_cost=lambda x, u: np.sqrt(x[0] - 1)))
    assert caught.value.study is None


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    source = "LIMIT = 9\ndef safe(x):\n    return x[0] < LIMIT\n"
    (tmp_path / "own_plant.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_plant")
    del sys.modules["own_plant"]


@pytest.mark.filterwarnings("error")
def test_workers_see_an_edited_global(own_module):
    own_module.LIMIT = 1.5
    found = mean_study(noisy_walk(state_constraint=own_module.safe), workers=2)
    assert_array_equal(found.violated, found.states[:, :, 0] >= 1.5)
    assert found.violated[2:].any()


def test_a_worker_that_disagrees_is_not_used():
    home = os.getpid()
    scenario = noisy_walk(stage_cost=lambda x, u: float(os.getpid() == home))
    with pytest.warns(UserWarning, match="a worker gave another result"):
        assert mean_study(scenario, workers=2).cost().value == 4


def test_a_worker_that_fails_is_quoted():
    home = os.getpid()

    def cost(x, u):
        if os.getpid() != home:
            raise ModuleNotFoundError("No module named 'plant'")
        return 1.0

    with pytest.warns(UserWarning, match="a worker failed with .*No module named 'plant'"):
        assert mean_study(noisy_walk(stage_cost=cost), workers=2).cost().value == 4


def test_other_ways_of_using_joblib():
    class Scratch:
        """Large enough for joblib to share it read-only, and not safe among threads."""

        memory = None

        def select(self, belief, **options):
            self.memory[:1] = belief.mean
            return ssa.Selection(belief.mean, -self.memory[:1])

    scenario, selector = noisy_walk(), Scratch()
    selector.memory = np.zeros(200_000)
    expected = mean_study(scenario, workers=1).states

    def states():
        return study(scenario, selector, workers=2).states

    with joblib.parallel_config(backend="multiprocessing"):
        assert_array_equal(states(), expected)
    nested = joblib.Parallel(2, max_nbytes=None)(joblib.delayed(states)() for _ in range(2))
    assert_array_equal(nested, [expected] * 2)


def test_a_cloud_may_change_size():
    class Growing:
        def predict(self, belief, control, **options):
            return belief

        def update(self, belief, y, *, time, **options):
            return ssa.Particles(np.arange(time + 1))

    scenario = walk(state_constraint=lambda x, *, time: x[0] < time)
    found = mean_study(replace(scenario, filter=Growing(), sensor=lambda x, rng: x))
    assert found.particle_violation().value == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4, 1 / 5])


def test_inputs_count_towards_the_limit():
    scenario = walk(controller=lambda x: np.zeros(50))
    with pytest.raises(ValueError, match="past the limit"):
        ssa.monte_carlo(
            scenario, ssa.MeanSelector(scenario.problem), steps=1000, runs=40_000, rng=0
        )


@pytest.mark.parametrize("workers", [1, 2])
def test_a_selectors_warning_is_shown_once(workers):
    scenario = walk()
    selector = ssa.ParticleSelector(scenario.problem, samples=2, alpha=0.5, engine="numpy")
    with pytest.warns(ssa.GuaranteeWarning, match=r"^samples = 2 .*in 24 of 24 runs") as shown:
        study(scenario, selector, workers=workers)
    with pytest.warns(ssa.GuaranteeWarning) as alone:
        ssa.simulate(scenario, selector, steps=4, rng=0)
    assert [each.filename for each in (*shown, *alone)] == [__file__] * 2


@pytest.mark.parametrize("workers", [1, 2])
def test_a_degenerate_filter_warns_once_with_a_count(workers):
    scenario = replace(
        noisy_walk(),
        prior=ssa.Gaussian(0, 1),
        particles=200,
        sensor=lambda x, rng, *, time: x + 300 * (time == 4 and x[0] > 0),
    )
    scenario.filter.bootstrap = True
    with pytest.warns(ssa.DegeneracyWarning) as shown:
        found = mean_study(scenario, workers=workers)
    hit = found.states[:, 4, 0] > 0
    assert [str(each.message).rpartition("(")[2] for each in shown] == [
        f"in {hit.sum()} of 24 runs)"
    ]
    with pytest.warns(ssa.DegeneracyWarning) as alone:
        ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=9, rng=found.seeds[hit][0])
    assert [each.filename for each in (*shown, *alone)] == [__file__] * 2
