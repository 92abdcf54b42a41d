import warnings
from dataclasses import replace

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import walk
from scipy.stats import norm

import ssa
from ssa.study import calibrate


def scenario(deviation=1, **changes):
    """x starts at 0 and gains u + w, at a cost of -u. Above 0.5 it is out of bounds."""
    parts = {"state_constraint": ssa.Box(-np.inf, 0.5), "stage_cost": lambda x, u: -u[0]}
    return walk(noise=ssa.Gaussian(0, deviation**2), **{**parts, **changes})


class Push:
    """A constant input. It notes a number from each call's generator, and may raise or warn."""

    def __init__(self, u, until=None, error=None):
        self.u, self.until, self.error, self.seen = u, until, error, []

    def select(self, belief, *, rng, params, **options):
        if len(self.seen) == self.until:
            raise self.error
        self.seen.append(rng.random())
        return ssa.Selection(belief.mean, [self.u + (params or 0)])


class Quitter:
    def select(self, belief, *, time, **options):
        if time:
            raise ssa.InfeasibleError("none")
        return ssa.Selection(belief.mean, [0])


def with_risk(p):
    return Push(0.5 - norm.isf(p))


def run(selectors, scenarios=None, **options):
    options = {"risk": 0.2, "steps": 1, "rng": 0, "workers": 1, **options}
    return calibrate(scenario() if scenarios is None else scenarios, selectors, **options)


def rows(result):
    return {name: cells for name, *cells in result._table().rows[1:]}


def test_the_cheapest_safe_selector_is_certified():
    selectors = {"dear": with_risk(1e-4), "safe": with_risk(0.05), "unsafe": with_risk(0.8)}
    result = run(selectors)
    assert (result.certified, result.name, result.selector) == (True, "safe", selectors["safe"])
    assert result.cost("safe").value == pytest.approx(-selectors["safe"].u)
    assert result.failures("safe").lower < 0.05 < result.failures("safe").upper
    assert len(selectors["unsafe"].seen) == 16 + 1
    assert result.runs == sum(len(set(each.seen)) for each in selectors.values())
    assert str(result).endswith(
        "'safe' is certified, with delta = 0.01: at most 20% of its 1-step runs fail."
    )


def test_no_run_is_used_twice_nor_is_one_of_a_study():
    tested, other, studied = with_risk(0.1), with_risk(1e-4), with_risk(0.1)
    run({"tested": tested, "other": other})
    ssa.monte_carlo(scenario(), studied, steps=1, runs=50, rng=0, workers=1)
    seen = tested.seen + studied.seen
    assert len(tested.seen) > 40 and len(set(seen)) == len(seen) - 3  # a few are repeated
    assert other.seen[:33] == tested.seen[:33]  # the pilots are paired


def test_it_must_pass_in_every_scenario_and_the_first_sets_the_cost():
    calm = scenario(0)
    pushed = scenario(0, stage_cost=lambda x, u: u[0])
    pushed = replace(pushed, plant=lambda x, u, w: x + u + 1)
    selectors = {"timid": Push(-2), "careful": Push(-1), "bold": Push(0)}
    assert run(selectors, [calm]).name == "bold"
    assert run(selectors, (pushed, calm)).name == "timid"
    result = run(selectors, [calm, pushed])
    assert result.name == "careful" and result.failures("bold").value == 1
    assert rows(result)["bold"][1:] == ["0 of 32", "16 of 16", "did not pass"]


@pytest.mark.parametrize(
    ("changes", "selector", "certified"),
    [
        ({"state_constraint": ssa.Box(0.5, 9)}, Push(1), True),  # broken at step 0 alone
        ({"state_constraint": ssa.Box(-9, 1.5)}, Push(1), False),  # at the last step alone
        ({"state_constraint": [ssa.Box(-9, 9), ssa.Box(1.5, 9)]}, Push(1), False),
        ({"input_constraint": lambda u, *, time: time > 0}, Push(0), False),
        ({}, Push(0, 0, ssa.InfeasibleError("none")), False),
        ({"state_constraint": None}, Quitter(), False),
    ],
)
def test_what_makes_a_run_fail(changes, selector, certified):
    result = run({"only": selector}, scenario(0, **changes), steps=2)
    assert (result.certified, result.failures("only").value) == (certified, 1 - certified)


def test_params_reach_the_runs():
    assert not run({"only": Push(0)}, scenario(0), params=1).certified


def test_if_none_passes_the_nearest_is_named():
    result = run({"far": with_risk(0.95), "near": with_risk(0.5), "farther": with_risk(0.99)})
    assert (result.certified, result.name, result.selector) == (False, None, None)
    assert "No selector showed that at most 20%" in str(result)
    assert "'near' came nearest" in str(result)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, KeyError])
def test_an_interrupt_keeps_what_was_finished_and_certifies_nothing(kind):
    with pytest.raises(kind) as caught:
        run({"unsafe": Push(1), "cut": Push(0, 21, kind)}, scenario(0))
    result = caught.value.calibration
    assert rows(result)["cut"][1:] == ["0 of 20", "undecided"]
    assert rows(result)["unsafe"][1:] == ["16 of 16", "did not pass"]
    assert not result.certified and "cut short" in str(result)
    assert "'cut', in scenario 1" in caught.value.__notes__[-1]


def test_an_error_in_the_first_run_leaves_a_result_that_prints_and_plots():
    with pytest.raises(KeyError) as caught:
        run({"first": Push(0, 0, KeyError), "second": Push(0)})
    assert rows(caught.value.calibration)["second"] == ["no value", "", "undecided"]
    plt.close(caught.value.calibration.plot().figure)


def test_a_warning_is_shown_once_for_the_whole_call():
    sharp = walk(1e-8, noise=ssa.Gaussian(0, 1))
    sharp.filter.bootstrap = True
    with warnings.catch_warnings(record=True, action="always") as shown:
        run({"only": Push(0)}, replace(sharp, particles=50))
    assert [each.category for each in shown] == [ssa.DegeneracyWarning]
    assert "of 32 runs" in str(shown[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 1e-7}, "risk of 1e-07 takes about 46,051,702 runs"),
        ({"risk": 5e-324}, "the limit is 1,000,000"),
        ({"risk": 0}, "risk must"),
        ({"risk": 5}, "risk must"),
        ({"risk": np.nan}, "risk must"),
        ({"delta": 1}, "delta must"),
        ({"max_runs": 0}, "max_runs must"),
        ({"steps": 0}, "steps must"),
        ({"rng": None}, "rng must"),
        ({"workers": 0}, "workers"),
        ({"scenarios": []}, "at least one"),
        ({"scenarios": [scenario(), "biased"]}, "scenario must"),
        ({"selectors": [Push(0)]}, "a dict of selectors"),
        ({"selectors": {"class": ssa.MeanSelector}}, "selector must be a selector"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"selectors": {"unused": Push(0, 0, AssertionError)}, **options})


def test_long_work_says_how_many_runs_it_takes(watch, capsys):
    watch()
    run({"only": Push(-9)}, progress=False)
    assert capsys.readouterr().err == ""
    run({"only": Push(-9)})
    shown = capsys.readouterr().err
    assert "None is certified after 0 runs. Each needs 25 or more" in shown and "run/s" in shown


def test_names_stay_text_in_the_table_and_the_plot():
    result = run({"<b>$x^$": Push(0), "_unsafe": Push(1)}, scenario(0))
    assert "<b>" not in result._repr_html_() and "$x" not in result._repr_html_()
    ax = result.plot()
    ax.figure.canvas.draw()
    assert [each.get_text() for each in ax.texts] == ["_unsafe", "<b>$x^$"]
    assert [each[0].get_xydata().tolist() for each in ax.containers] == [[[1, -1]], [[0, 0]]]
    plt.close(ax.figure)


@pytest.mark.slow
def test_the_result_is_the_same_on_workers_and_on_a_cluster():
    def printed(workers):
        model = ssa.examples.converter()
        margins = {m: ssa.rivals.MeanWithMargin(model.problem, [m, 0]) for m in (0, 2, 4)}
        return str(run(margins, model, steps=5, workers=workers, max_runs=70).resume())

    expected = printed(1)
    assert "is certified" in expected and printed(2) == expected
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            assert printed(None) == expected


def test_a_selector_that_stops_on_the_dear_runs_does_not_look_cheap():
    class Picky:
        def __init__(self, extra, limit):
            self.extra, self.limit = extra, limit

        def select(self, belief, *, rng, **options):
            if (price := rng.random()) > self.limit:
                raise ssa.InfeasibleError("too dear")
            return ssa.Selection(belief.mean, [100 * (price > 6 / 7) + self.extra])

    priced = scenario(0, state_constraint=None, stage_cost=lambda x, u: u[0])
    selectors = {"stops": Picky(1, 6 / 7), "goes on": Picky(0, 1)}
    result = run(selectors, priced, risk=0.5)
    assert result.name == "goes on"
    assert (result.cost("stops").value, result.cost("goes on").value) == (1, 0)
    table = ssa.compare(priced, selectors, steps=1, runs=50, rng=0)
    assert (table.cost("stops").value, table.cost("goes on").value) == (1, 0)
    assert table["goes on"].cost().value > 1


@pytest.mark.parametrize("particles", [None, 100])
@pytest.mark.parametrize("dynamics", [lambda x, u, w: x + u + w, lambda x, u, w: x + u**3 + w])
@pytest.mark.filterwarnings("ignore::ssa.MonitorWarning", "ignore::ssa.DegeneracyWarning")
def test_a_run_that_diverges_has_failed(dynamics, particles):
    model = scenario(0.01, dynamics=dynamics, state_constraint=ssa.Box(-9, 9))
    kind = ssa.ParticleFilter if particles else ssa.UnscentedFilter
    noises = {"noise": model.problem.noise, "measurement_noise": ssa.Gaussian(0, 0.01)}
    filter = kind(dynamics=dynamics, measurement=np.positive, **noises)
    model = replace(model, filter=filter, prior=ssa.Gaussian(0.1, 0.01), particles=particles)
    wild = ssa.MeanSelector(replace(model.problem, controller=lambda x: 1e40 * x))
    with pytest.warns(UserWarning, match="counts as failed"):
        result = run({"wild": wild, "calm": ssa.MeanSelector(model.problem)}, model, steps=12)
    assert result.name == "calm" and result.failures("wild").value == 1


def test_a_stated_terminal_cost_counts_once():
    costs = {"stage_cost": lambda x, u: u @ u, "terminal_cost": lambda x: 100 * x @ x}
    model = replace(scenario(0, state_constraint=None, **costs), prior=ssa.Particles([1]))
    selectors = {"idle": Push(0), "steering": Push(-1 / 3)}
    assert run(selectors, model, steps=3).name == "steering"
    table = ssa.compare(model, selectors, steps=3, runs=2, rng=0)
    assert [each.cost().value for each in table.values()] == pytest.approx([100, 1 / 3])
    assert table["idle"].cost_difference(table["steering"]).value == pytest.approx(100 - 1 / 3)


LADDER = 0.6, 0.25, 0.08, 0.001


def ladder():
    return {p: with_risk(p) for p in LADDER}


def test_a_safe_one_comes_first_and_a_cheaper_one_on_resuming():
    early = run(ladder(), max_runs=150)
    before, late = str(early), early.resume()
    assert (early.name, early.runs, early.finished) == (0.001, 150, False)
    assert "resume() may find a cheaper one" in before and str(early) == before
    assert (late.name, late.finished, late.resume().runs) == (0.08, True, late.runs)


@pytest.mark.parametrize("piece", [1, 7, 100])
def test_any_number_of_resumptions_ends_as_one_call_does(piece):
    """So they spend no more of delta than that call."""
    selectors = {p: with_risk(p) for p in LADDER[::2]}
    result = run(selectors, max_runs=piece)
    while not result.finished:
        result, last = result.resume(max_runs=piece), result
        assert 0 < result.runs - last.runs <= piece
    assert str(result) == str(run(selectors))


@pytest.mark.parametrize("kind", [KeyboardInterrupt, KeyError])
def test_an_interrupt_leaves_the_best_so_far_and_can_be_resumed(kind):
    selectors = ladder()
    selectors[0.08].until, selectors[0.08].error = 50, kind
    with pytest.raises(kind) as caught:
        run(selectors)
    assert caught.value.calibration.name == 0.001
    selectors[0.08].until = None
    assert str(caught.value.calibration.resume()) == str(run(ladder()))


def test_resuming_refuses_a_selector_that_was_edited():
    selectors = ladder()
    early = run(selectors, max_runs=150)
    selectors[0.001].u += 1
    with pytest.raises(ValueError, match="two different runs") as caught:
        early.resume()
    assert "call calibrate anew" in caught.value.__notes__[-1]
    assert not caught.value.calibration.certified


def test_a_state_that_leaks_slowly_is_never_certified():
    class Tiring(Push):
        def select(self, belief, **options):
            self.u = -9 - (len(self.seen) > 20)
            return super().select(belief, **options)

    with pytest.raises(ValueError, match="not independent") as caught:
        run({"only": Tiring(-9)})
    assert not caught.value.calibration.certified
    assert not caught.value.calibration.resume().certified


def test_progress_shows_the_best_so_far(watch, capsys):
    watch()
    run(ladder())
    shown = capsys.readouterr().err
    assert shown.index("0.001 is the best so far") < shown.index("0.08 is the best so far")
