"""A stored study equals a fresh one, and cannot go stale unseen."""

import os
from dataclasses import replace

import nbformat
import numpy as np
import pytest

import ssa
from ssa_book import _remake, stored
from ssa_book.contest import cost_at_risk, difference, outcome
from ssa_book.stored import Record, stored_study

SCENARIO = ssa.examples.converter()
SIZE = {"steps": 8, "runs": 12, "rng": 0}


def margin(size=0.1):
    return ssa.rivals.MeanWithMargin(SCENARIO.problem, [size, 0])


@pytest.fixture
def file(tmp_path, monkeypatch):
    """That of one stored study, "a b", with the book's own settings in force."""
    monkeypatch.setattr(stored, "FOLDER", tmp_path / "studies")
    stored.FOLDER.mkdir()
    monkeypatch.setenv("SSA_STUDIES", str(stored.FOLDER))
    stored_study("a b", SCENARIO, margin(), **SIZE)
    monkeypatch.delenv("SSA_STUDIES")
    monkeypatch.setenv("SSA_STRICT", "1")
    return stored.FOLDER / "a_b.npz"


def shift_paths(file, where, by):
    arrays = dict(np.load(file))
    arrays["paths"][where] += by
    np.savez(file, **arrays)


@pytest.mark.parametrize("runs", [12, 5, 2])
def test_it_gives_what_a_fresh_study_gives(file, runs):
    size = SIZE | {"runs": runs}
    record = stored_study("a b", SCENARIO, margin(), **size)
    study = ssa.monte_carlo(SCENARIO, margin(), **size)
    assert f"{record.cost():.9g}" == f"{study.cost():.9g}"
    assert f"{record.failure()}" == f"{study.any_violation()}"
    assert f"{record.peak_violation()}" == f"{study.peak_violation(start=1)}"


@pytest.mark.parametrize("chaotic", [False, True])
def test_a_slightly_changed_selector_stops_the_build(file, chaotic):
    with pytest.raises(AssertionError, match="no longer comes out as stored"):
        stored_study("a b", SCENARIO, margin(0.101), **SIZE, chaotic=chaotic)


def test_a_changed_cost_stops_the_build(file):
    dearer = replace(SCENARIO, problem=replace(SCENARIO.problem, Q=1.01 * SCENARIO.problem.Q))
    with pytest.raises(AssertionError, match="no longer comes out as stored"):
        stored_study("a b", dearer, margin(), **SIZE)


def test_one_run_may_part_late_but_two_only_on_a_chaotic_loop(file):
    shift_paths(file, np.s_[0, 6:], 1)
    stored_study("a b", SCENARIO, margin(), **SIZE)
    shift_paths(file, np.s_[1, 6:], 1)
    stored_study("a b", SCENARIO, margin(), **SIZE, chaotic=True)
    with pytest.raises(AssertionError, match="no longer"):
        stored_study("a b", SCENARIO, margin(), **SIZE)


@pytest.mark.parametrize("change", [{"rng": 1}, {"runs": 13}, {"steps": 7}])
def test_other_settings_stop_the_build_but_give_a_reader_a_fresh_study(file, monkeypatch, change):
    size, before = SIZE | change, file.read_bytes()
    with pytest.raises(AssertionError, match="is not stored with these settings"):
        stored_study("a b", SCENARIO, margin(), **size)
    monkeypatch.setenv("SSA_STRICT", "0")
    record = stored_study("a b", SCENARIO, margin(), **size)
    assert record.cost().value == ssa.monte_carlo(SCENARIO, margin(), **size).cost().value
    assert file.read_bytes() == before


def test_a_reader_who_edits_the_selector_gets_its_results(file, monkeypatch):
    monkeypatch.setenv("SSA_STRICT", "0")
    with pytest.warns(UserWarning, match="run afresh"):
        record = stored_study("a b", SCENARIO, margin(0.5), **SIZE)
    assert record.cost().value == ssa.monte_carlo(SCENARIO, margin(0.5), **SIZE).cost().value


def test_remaking_resumes_and_replaces_nothing_until_it_is_done(
    file, tmp_path, monkeypatch, capsys
):
    def remake(between):
        study = "stored_study({!r}, plant, ssa.MeanSelector(plant.problem), steps=3, runs=4, rng=0)"
        start = "import ssa\nfrom ssa_book.stored import *\nplant = ssa.examples.converter()"
        sources = start, study.format("first"), between, study.format("second")
        cells = [nbformat.v4.new_code_cell(source) for source in sources]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "chapter.ipynb")
        _remake.remake(tmp_path, tmp_path / "draft")

    monkeypatch.setattr(os, "environ", os.environ.copy())
    with pytest.raises(KeyboardInterrupt):
        remake("raise KeyboardInterrupt")
    assert list(stored.FOLDER.iterdir()) == [file]
    assert "1 studies are left, which last took 0 minutes.\nfirst" in capsys.readouterr().out
    remake("pass")
    assert "first" not in capsys.readouterr().out
    assert sorted(path.stem for path in stored.FOLDER.iterdir()) == ["first", "second"]


def flat(cost, failing, runs=1000):
    """A record whose runs all cost the same, and of which the first so many fail."""
    violated = np.c_[np.zeros(runs), np.arange(runs) < failing]
    return Record(
        violated, None, None, np.full(runs, float(cost)), None, None, None, np.zeros(runs)
    )


def test_a_curve_is_read_along_its_lowest_chord():
    mean, curve = flat(100, 500), [flat(110, 200), flat(190, 100), flat(150, 0)]
    found = cost_at_risk(curve, mean, 0.05)
    assert found.value == pytest.approx(0.75 * 0.5 + 0.25 * 0.1)
    # The only doubt is in the bold setting's share of 0.2, which is known to within 0.025.
    ends = [0.5 - 0.4 * 0.05 / share for share in (0.175, 0.225)]
    assert [found.lower, found.upper] == pytest.approx(ends, abs=0.003)
    assert cost_at_risk(curve, mean, 0.9).value == pytest.approx(0.1)


def test_a_method_that_is_never_safe_enough_loses_and_doubt_is_a_draw():
    mean = flat(100, 500)
    never, dear = (cost_at_risk([each], mean, 0.05) for each in (flat(90, 200), flat(300, 0)))
    doubtful = cost_at_risk([flat(90, 50)], mean, 0.05)
    assert never.value == np.inf
    assert (outcome(never, dear), outcome(dear, never)) == ("loses", "wins")
    assert outcome(never, never) == outcome(doubtful, dear) == "draws"


def test_methods_are_compared_run_by_run():
    noise = np.random.default_rng(0).normal(0, 30, 1000)
    ours, theirs = (replace(flat(0, 0), costs=cost + noise) for cost in (100, 101))
    cost, rival = (cost_at_risk([each], flat(100, 500), 0.05) for each in (ours, theirs))
    assert rival.lower < cost.upper and outcome(cost, rival) == "wins"
    assert difference(cost, rival).upper == pytest.approx(-0.01)


def test_a_run_that_stops_or_breaks_an_inputs_limit_has_failed():
    record = flat(1, 0, runs=4)
    record.violated[0, 1], record.violated[1, 0] = np.nan, 1
    record.input_violated[2] = 1
    assert record.failed.tolist() == [1, 0, 1, 0]
