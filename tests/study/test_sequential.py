"""The statistics of `calibrate`, on selectors whose risks are known exactly."""

import numpy as np
import pytest
from scipy.stats import binom

from ssa.study.sequential import Count, RiskTest, Trial


def decided(risks, rng, risk=0.05, delta=0.01, until=lambda trial: False):
    """Row i of `risks` is selector i's, for each scenario. An earlier one is cheaper.

    Selectors do not share their runs here, which gives a wrong certificate its best chance.
    """
    risks = np.reshape(risks, (len(risks), -1))
    trial = Trial(list(range(len(risks))), risks.shape[1], risk, delta)
    while not until(trial) and (block := trial.next_block()):
        standing = trial.standings[block.name]
        runs, failures = standing.counts[block.scenario]
        failures += rng.binomial(block.until - runs, risks[block.name, block.scenario])
        standing.counts[block.scenario] = Count(block.until, failures)
        standing.costs = [block.name]
    return trial


def chance_ever_to_pass(test, p):
    """Exactly, for someone who looks after every run and never gives up."""
    going, done, passed = np.ones(1), 0, 0.0
    for failures in range(300):
        runs = test.runs_to_pass(failures)
        going = np.convolve(going, binom.pmf(range(301), runs - done, p))[:301]
        passed, done = passed + going[: failures + 1].sum(), runs
        going[: failures + 1] = 0
    return passed


def test_the_evidence_is_the_mean_likelihood_ratio():
    ratios = binom.pmf(3, 900, 0.01 * np.array([0, 0.15, 0.4, 0.65])) / binom.pmf(3, 900, 0.01)
    found = RiskTest(0.01, 0.01, 1).log_evidence(Count(900, 3))
    assert np.exp(found) == pytest.approx(ratios.mean())


@pytest.mark.parametrize("risk", [0.9, 0.5, 0.1, 0.01, 1e-5])
@pytest.mark.parametrize(("delta", "selectors"), [(0.01, 1), (0.01, 30), (0.3, 2), (1e-9, 5)])
def test_looking_after_every_run_spends_at_most_delta(risk, delta, selectors):
    test = RiskTest(risk, delta, selectors)
    assert delta / 10 < selectors * chance_ever_to_pass(test, risk) <= delta
    assert test.passes(Count(test.fewest, 0)) and not test.passes(Count(test.fewest - 1, 0))


@pytest.mark.parametrize("risks", [[0.0501], [0.0501] * 20, [[0, 0.0501, 0]] * 5])
def test_wrong_certificates_are_rarer_than_delta(risks):
    rng, delta, calls = np.random.default_rng(0), 0.2, 100
    wrong = sum(bool(decided(risks, rng, delta=delta).certified()) for _ in range(calls))
    assert 0 < wrong <= delta * calls


@pytest.mark.parametrize(
    "risks", [np.geomspace(0.05, 0.0003, 6), [0.05, 0.02, 0.009, 0.007, 0.003, 0.0003]]
)
def test_there_is_an_answer_within_2500_runs_nine_times_in_ten(risks):
    rng = np.random.default_rng(0)
    trials = [decided(risks, rng, 0.01, until=Trial.certified) for _ in range(50)]
    assert np.mean([bool(each.certified()) and each.runs <= 2500 for each in trials]) >= 0.9


@pytest.mark.parametrize("risk", [0.1, 0.001])
def test_among_fine_margins_the_typical_choice_uses_most_of_the_risk(risk):
    rng, shares = np.random.default_rng(0), np.geomspace(4, 0.1, 20)
    chosen = [decided(risk * shares, rng, risk).certified()[0] for _ in range(12)]
    assert 0.55 <= np.median(shares[chosen]) and shares[chosen].max() < 1


def test_the_unsafe_take_few_runs_and_a_safe_one_the_fewest_that_can_pass():
    trial = decided([[0.5, 0.5], [0, 0.5], [0, 0]], np.random.default_rng(0), risk=0.001)
    unsafe, bad_elsewhere, safe = ([n for n, _ in s.counts] for s in trial.standings.values())
    assert (unsafe, safe) == ([16, 0], [trial.test.fewest] * 2)
    assert bad_elsewhere == [256, 16] and trial.certified() == [2]


def test_a_selector_on_the_borderline_comes_to_an_end():
    rng = np.random.default_rng(0)
    trials = [decided([0.07], rng, risk=0.1) for _ in range(50)]
    assert {bool(each.certified()) for each in trials} == {True, False}
    assert max(each.runs for each in trials) <= trials[0].test.most
