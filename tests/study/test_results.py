import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import walk
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ssa

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def run_study(example_1):
    selector = ssa.MeanSelector(example_1.problem)
    return lambda runs, rng: ssa.monte_carlo(example_1, selector, steps=9, runs=runs, rng=rng)


def test_intervals_match_scipy(run_study):
    study = run_study(40, 0)
    costs = (study.states[:, :-1] ** 2).sum(axis=(1, 2)) + (study.controls**2).sum(axis=(1, 2))
    cost = study.cost()
    assert_allclose([cost.lower, cost.upper], stats.ttest_1samp(costs, 0).confidence_interval())
    z, h = study.states.T
    hits = ((abs(z - 4) <= 1) & (abs(h + 1) <= 3)) | ((abs(z - 1.5) <= 3.5) & (abs(h + 5.5) <= 1.5))
    peak, test = study.peak_violation(), stats.binomtest(hits.sum(axis=1).max(), 40)
    worst = study.violation()[hits.sum(axis=1).argmax()]
    assert_allclose([worst.lower, worst.upper], test.proportion_ci(method="wilson"))
    assert_allclose([peak.lower, peak.upper], [test.proportion_ci(1 - 0.05 / 9).low, worst.upper])


def test_a_seed_repeats_its_run_with_the_beliefs(example_1, run_study):
    study = run_study(3, 0)
    run = ssa.simulate(example_1, ssa.MeanSelector(example_1.problem), steps=9, rng=study.seeds[2])
    assert_array_equal(run.states, study.states[2])
    safe = [example_1.problem.state_constraint.contains(b.states).mean() for b in run.beliefs]
    assert_allclose(study.particles_violating[2], 1 - np.array(safe), atol=1e-12)


def test_a_share_of_equal_particles_is_exact(run_study):
    """Or 120 of 400 would be over an epsilon of 0.3 on some processors only."""
    shares = run_study(20, 0).particles_violating
    assert len(np.unique(shares)) > 20
    assert_array_equal(shares, np.rint(shares * 400) / 400)


def test_only_paired_studies_are_compared(run_study):
    assert run_study(5, 0).cost_difference(run_study(3, 0)).value == 0
    with pytest.raises(ValueError, match="same rng and steps"):
        run_study(3, 0).cost_difference(run_study(3, 1))


def known_study(rng, risk, steps, runs=100):
    """Each step is violated and infeasible with this probability, and costs 1 on average."""
    events = rng.random((runs, steps + 1)) < risk
    return ssa.Study(
        states=None,
        controls=None,
        feasible=~events[:, 1:],
        steps_completed=np.full(runs, steps),
        stage_costs=rng.exponential(size=(runs, steps)),
        violated=events * 1.0,
        particles_violating=rng.binomial(50, risk, events.shape) / 50,
        seeds=np.arange(runs),
        guaranteed=np.repeat(~events[:, :1], steps, axis=1),  # all of a run's steps, or none
        input_violated=events[:, :-1] * 1.0,
    )


@pytest.mark.parametrize(("risk", "steps"), [(0.02, 100), (0.1, 10), (0.3, 1)])
def test_every_interval_covers(risk, steps):
    rng, covered, trials = np.random.default_rng(0), [], 600
    for _ in range(trials):
        study, other = known_study(rng, risk, steps), known_study(rng, risk, steps)
        dearer, clean = replace(other, stage_costs=other.stage_costs + 1), (1 - risk) ** steps
        truths = [
            (study.cost(), steps),
            (study.cost_difference(dearer), -steps),
            (study.violation()[1], risk),
            (study.peak_violation(), risk),
            (study.peak_violation("input_constraint"), risk),
            (study.any_violation(), 1 - clean),
            (study.particle_violation()[1], risk),
            (study.infeasible_share(), 1 - clean),
            (study.guaranteed_share(), 1 - risk),
            (study.survival()[steps], clean),
        ]
        covered.append([found.lower <= truth <= found.upper for found, truth in truths])
    assert np.mean(covered, axis=0).min() > 0.95 - 3 * np.sqrt(0.05 * 0.95 / trials)


def test_stopped_runs_are_not_hidden():
    nan = np.nan
    violated = np.array([[1, 0, 0], [0, 1, nan], [0, 0, nan], [0, 0, 1]])
    study = replace(known_study(np.random.default_rng(0), 0, 2, 4), violated=violated)
    assert (study.any_violation().value, study.any_violation().stopped) == (2 / 3, 1)
    study = replace(study, violated=np.array([[0, 0, nan]] * 4))
    assert "4 of 4 runs that stopped" in str(study.peak_violation())
    assert np.isnan(study.peak_violation(start=2).value)


def counting_study():
    """The states are 0, 1, 2 and 3 in both runs. The files in `stored/` hold it."""
    constraints = [ssa.Box(-1, 2.5), ssa.Box(0.5, 9)]
    scenario = walk(
        controller=lambda x: 1, state_constraint=constraints, input_constraint=ssa.Box(0, 0.5)
    )
    return ssa.monte_carlo(scenario, ssa.MeanSelector(scenario.problem), steps=3, runs=2, rng=0)


def test_each_constraint_has_its_own_share():
    study = counting_study()
    assert study.violation("state_constraint[0]").value.tolist() == [0, 0, 0, 1]
    assert study.violation("input_constraint").value.tolist() == [1, 1, 1]
    assert study.any_violation("state_constraint[1]").value == 0  # broken at step 0 only
    with pytest.raises(ValueError, match="constraint must be one of"):
        study.violation("wall")


def test_the_peak_leaves_out_a_start_that_no_controller_affects():
    study = counting_study()
    assert study.peak_violation("state_constraint[1]").value == 0
    assert study.peak_violation("state_constraint[1]", start=0).value == 1


def test_a_linear_problem_has_a_terminal_cost_only_if_it_states_one(example_3):
    def study(Q_N):
        scenario = replace(example_3, problem=replace(example_3.problem, Q_N=Q_N))
        return ssa.monte_carlo(scenario, ssa.MeanSelector(scenario.problem), steps=2, runs=2, rng=0)

    assert not study(None).terminal_costs.any()
    assert_allclose(study(3).terminal_costs, 3 * np.square(study(3).states[:, -1]).sum(axis=1))


def test_saved_studies_open(tmp_path):
    study = counting_study()
    study.save(tmp_path / "study")
    for path in (tmp_path / "study", STORED / "version-2.npz"):
        np.testing.assert_equal(vars(ssa.Study.load(path)), vars(study))
    first = ssa.Study.load(STORED / "version-1.npz")
    np.testing.assert_equal(vars(first), vars(study) | {"terminal_costs": None})
    assert first.cost().value == study.cost().value == 5 and study.cost_difference(first).value == 0
    with pytest.raises(ValueError, match="terminal costs"):
        replace(study, terminal_costs=np.ones(2)).cost_difference(first)
    assert {*np.load(tmp_path / "study")} == {"format_version", *vars(study)}


def test_a_study_pickled_with_its_terminal_costs():
    stored = pickle.loads((STORED / "study-0.4.0.pickle").read_bytes())
    np.testing.assert_equal(vars(stored), vars(counting_study()))


def test_a_study_pickled_by_the_first_release(tmp_path):
    old = pickle.loads((STORED / "study-0.1.0.pickle").read_bytes())
    old.save(tmp_path / "old.npz")
    for study in (old, ssa.Study.load(tmp_path / "old.npz")):
        assert str(study.cost()) == "247.5 (206.2 to 288.7)"
        assert study.guaranteed is study.constraint_names is None
        with pytest.raises(ValueError, match="did not record guaranteed"):
            study.guaranteed_share()
        with pytest.raises(ValueError, match="did not record input_violated"):
            study.violation("input_constraint")


def test_damaged_and_newer_files_are_refused(tmp_path):
    path, good = tmp_path / "bad.npz", (STORED / "version-1.npz").read_bytes()
    for content in (b"", b"text", good[: len(good) // 2], good[:300] + bytes(200) + good[500:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            ssa.Study.load(path)
    arrays = dict(np.load(STORED / "version-1.npz"))
    for changed, message in [
        ({**arrays, "format_version": 3}, "newer ssa"),
        ({**arrays, "seeds": [1]}, "shape of seeds"),
        ({**arrays, "seeds": np.array([1, None])}, "is damaged"),
        ({"format_version": 1}, "lacks states"),
    ]:
        np.savez(path, **changed)
        with pytest.raises(ValueError, match=message):
            ssa.Study.load(path)


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "study.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        counting_study().save(tmp_path / "study.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_an_estimate_from_too_few_runs_says_so(run_study):
    one = run_study(1, 0)
    assert f"{one.cost():.0f}" == f"{one.stage_costs.sum():.0f} (too few runs for an interval)"
    none = ssa.Estimate(np.nan, np.nan, np.nan, runs=0, stopped=3)
    assert str(none) == "no value, leaving out 3 of 3 runs that stopped"


def test_no_flipped_bit_in_the_directory_loses_a_field(tmp_path):
    scenario, path = ssa.examples.converter(), tmp_path / "study.npz"
    study = ssa.monte_carlo(scenario, ssa.MeanSelector(scenario.problem), steps=2, runs=2, rng=0)
    study.save(path)
    whole, refused = path.read_bytes(), 0
    entry = whole.rindex(b"PK\x01\x02", 0, whole.rindex(b"guaranteed.npy") - 46)
    for place in [*range(entry, entry + 50), *range(len(whole) - 22, len(whole))]:
        for bit in (1, 128):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :])
            try:
                np.testing.assert_equal(vars(ssa.Study.load(path)), vars(study))
            except ValueError:
                refused += 1
    assert refused


def test_saving_names_the_users_path_and_keeps_a_files_mode(tmp_path):
    study = ssa.Study.load(Path(__file__).parent / "stored/version-1.npz")
    with pytest.raises(FileNotFoundError) as caught:
        study.save(tmp_path / "missing" / "a.npz")
    assert caught.value.filename == str(tmp_path / "missing" / "a.npz")
    path = tmp_path / ("a" * 250)
    path.touch(0o600)
    mode = path.stat().st_mode
    study.save(path)
    assert path.stat().st_mode == mode and [*tmp_path.iterdir()] == [path]


def test_what_rounds_to_zero_shows_no_minus_sign():
    gap = ssa.Estimate(value=-1e-13, lower=-0.7, upper=0.2, runs=9, stopped=0)
    assert (f"{gap:+.0f}", f"{gap:>3.0f}") == ("+0 (-1 to +0)", "  0 ( -1 to   0)")
    assert f"{gap:z.0%}" == "0% (-70% to 20%)"
