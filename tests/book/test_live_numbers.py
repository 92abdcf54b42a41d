"""Given the same samples, the scripts in Chromium must give the answers of `ssa`."""

import itertools
import json
import math
import textwrap
import warnings
from dataclasses import replace

import numpy as np
import pytest
from engine.tracing.idioms import TRACED, WORLD
from live_figures import CLOUD, CONVERTER, EXAMPLE, PLANE, TEST, made
from scipy import stats

import ssa
from ssa._engine.tracing.program import TEMPLATES, Program, Structure
from ssa._engine.tracing.trace import trace
from ssa._support.calls import context
from ssa.bounds import allowed_violations
from ssa.selection.situation import Situation
from ssa.study.estimates import share_of
from ssa_book.live import _describe, _figures, _javascript, figures
from ssa_book.live._page import STATIC

pytestmark = pytest.mark.xdist_group("live")
EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 1.5, 2.5, -2.5, 2.0, -3.0, 0.1, 0.3, 0.49999999999999994]
EDGES += [710.0, -750.0, 5e-324, 1e17, 2.0**52 - 0.5, -1e200, math.inf, -math.inf, math.nan]
FLAGS = {"and": 2, "or": 2, "xor": 2, "not": 1, "real": 1, "where": 1}  # how many they take


@pytest.fixture(scope="module")
def run(browser):
    """Evaluate a function's body in the browser, with these values under their names."""
    page = browser.new_page()
    for script in sorted(STATIC.glob("*.js"), key=lambda path: path.name != "figure.js"):
        page.add_script_tag(path=script)

    def run(body, model="null", **values):
        given = f"const model = {model}, {{{', '.join(values)}}} = {_figures._json(values)};"
        return page.evaluate(f"() => {{ {given} {body} }}")

    return run


def agree(found, expected, **tolerance):
    found = np.array(found, dtype=float)
    np.testing.assert_allclose(
        found, np.array(expected, dtype=float), **{"rtol": 1e-12} | tolerance
    )


@pytest.mark.parametrize("operation", TEMPLATES)
def test_an_operation_means_what_it_does_in_numpy(run, operation):
    count = TEMPLATES[operation].count("{}")
    nodes = [("truth", i) for i in range(FLAGS.get(operation, 0))]
    operands = [count + i if i < len(nodes) else i for i in range(count)]
    structure = Structure(count, 0, (*nodes, (operation, *operands)), (count + len(nodes),))
    program, printer = Program(structure, np.zeros(0), np.zeros(0)), _javascript.Printer()
    printer.function("f", program, [count])
    rows = np.array(
        [*itertools.product(EDGES[:3] + EDGES[-2:] if count > 2 else EDGES, repeat=count)]
    )
    if operation == "copysign":  # JavaScript does not tell the sign of a NaN
        rows = rows[~np.isnan(rows[:, 1])]
    with np.errstate(all="ignore"):
        expected = program(rows.T)[0].astype(float)
    found = np.array(
        run("return rows.map((x) => +model.f(x)[0])", printer.source, rows=rows), float
    )
    agree(found, expected, rtol=1e-14, atol=1e-320)
    if operation not in ("minimum", "maximum"):  # which zero they give depends on the processor
        zero = expected == 0
        assert (np.signbit(found[zero]) == np.signbit(expected[zero])).all()


def test_an_unknown_operation_is_refused_by_name():
    program = Program(Structure(1, 0, (("erf", 0),), (1,)), np.zeros(0), np.zeros(0))
    with pytest.raises(ValueError, match="'erf' cannot be printed"):
        _javascript.Printer().function("f", program, [1])


@pytest.mark.filterwarnings("ignore")
def test_every_traced_idiom_is_printed_right(run):
    printer, expected = _javascript.Printer(), []
    rows = np.random.default_rng(0).normal(0, 2, (10, 6))
    for i, idiom in enumerate(TRACED):
        names, body = dict(WORLD), idiom if "y = " in idiom else f"y = {idiom}"
        body = textwrap.indent(f"v, w, a, b = x[:3], x[3:], x[0], x[3]\n{body}\nreturn y", " ")
        exec(f"def f(x, *, time, params=None):\n{body}", names)
        program, _ = trace(names["f"], [6], {"time": context(3, None)["time"]})
        printer.function(f"f{i}", program, [6])
        expected.append([program(x, np.array([3.0])) for x in rows])
    body = "return Object.values(model).map((f) => rows.map((x) => f(x, 3)))"
    for idiom, found, wanted in zip(
        TRACED, run(body, printer.source, rows=rows), expected, strict=True
    ):
        agree(found, wanted, rtol=1e-9, atol=1e-12, err_msg=idiom)


def sample_rows(job, origins):
    """The job's samples in the scripts' order: a row for each, which runs through the stages."""
    (_, N, M), first = job.batch.shape, len(job.batch.start)
    drawn = [(i, part) for i, part in enumerate(job.batch.parts) if origins[i] == "draws"]
    columns = [np.broadcast_to(part[:, 0, 0], (len(part), M)) for i, part in drawn if i < first]
    columns += [part[:, 0, k] for k in range(N) for i, part in drawn if i >= first]
    return np.vstack(columns).T.ravel()


SELECT = """
    const job = selectState(model, candidates, () => Float64Array.from(draws), test, prune);
    let step;
    do step = job.next(); while (!step.done);
    const { rows, best } = step.value;
    return [rows.map((row) => row.cost), rows.map((row) => [...row.counts]), rows.indexOf(best)];
"""


def remembering(x, memory, *, time):
    return np.interp(x[0], [0, 5, 9], [0, 1, 3]) + 0.1 * memory[0] - time % 2, [
        memory[0] + x[1] // 3
    ]


PROBLEMS = {
    "example 1": EXAMPLE.problem,
    "another obstacle": ssa.examples.stabilizing(obstacle=ssa.Ball([3, -7], 1.5)).problem,
    "none passes": ssa.examples.stabilizing(obstacle=[[-9, -9], [9, 0]]).problem,
    "memory, time and a table": replace(
        EXAMPLE.problem,
        controller=remembering,
        memory=[0.5],
        terminal_cost=lambda x, *, time: time * abs(x[0]),
        state_constraint=[lambda x, *, time: x[0] < 9 - time, ssa.Box([-99, -11], [99, 0])],
    ),
    "a limit on state and input": replace(
        EXAMPLE.problem, input_constraint=lambda x, u: u[0] + 0.2 * x[0] < 4.3
    ),
    "some diverge": replace(EXAMPLE.problem, stage_cost=lambda x, u: math.log(u[0] + 1.9)),
    "all tie": replace(EXAMPLE.problem, controller=lambda x: 0.0),
    "the worst stage is beyond help": replace(
        EXAMPLE.problem,
        horizon=3,
        state_constraint=[lambda x, *, time: time != 3, ssa.Box(-np.inf, -5.5, dims=[1])],
    ),
    "linear": CONVERTER.problem.to_problem(),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_costs_counts_and_choice(run, name):
    problem, M = PROBLEMS[name], 1200 if name == "linear" else 135
    cloud = ssa.Particles(CONVERTER.prior.sample(40, rng=0)) if name == "linear" else CLOUD
    alpha, situation = problem.epsilon / 3, Situation(problem.model, cloud, 2, None, _Last(), None)
    selector = ssa.ParticleSelector(
        problem, alpha=alpha, samples=M, on_infeasible="least_violation", engine="numpy"
    )
    when = {"rng": 5, "time": 2, "previous": _Last()}
    table, choice = selector.evaluate(cloud, **when), selector.select(cloud, **when)
    assert np.isinf(table.cost).any() == (name == "some diverge") and np.isfinite(table.cost).any()
    allowed = [allowed_violations(alpha, M)] * len(problem.model.constraints)
    given = {
        "candidates": cloud.states,
        "draws": sample_rows(_describe.paper_job(situation, cloud.states, M, 5), _describe.PAPER),
        "test": {"M": M, "allowed": allowed, "horizon": problem.horizon, "time": 2},
    }
    model = _describe.paper_printer(situation).source
    costs, counts, best = run(SELECT, model, **given, prune=False)
    agree(costs, table.cost)
    assert counts == np.rint(table.violation * M).reshape(len(cloud), -1).tolist()
    assert best == run(SELECT, model, **given, prune=True)[2]
    assert cloud.states[best].tolist() == choice.state.tolist()


class _Last:
    memory = (0.5,)


def test_a_dragged_obstacle_is_a_moved_one(run):
    shift, boxes = [1.25, -0.5], np.array([[[3, -4], [5, 2]], [[-2, -7], [5, -4]]])
    problem = ssa.examples.stabilizing(obstacle=boxes + shift).problem
    table = ssa.ParticleSelector(problem, **TEST, engine="numpy").evaluate(CLOUD, rng=5)
    job = _describe.paper_job(Situation(problem.model, CLOUD, 0, None, None), CLOUD.states, 135, 5)
    test = {"M": 135, "allowed": [13, 13], "horizon": 6, "shift": shift}
    given = {"candidates": CLOUD.states, "draws": sample_rows(job, _describe.PAPER), "test": test}
    counts = run(SELECT, made("cloud").program, **given, prune=False)[1]
    assert counts == np.rint(table.violation * 135).reshape(400, -1).tolist()


def test_the_outline_follows_the_obstacle():
    figure = figures.cloud(PROBLEMS["another obstacle"], CLOUD, **PLANE)
    (ring,) = json.loads(figure.spec)["obstacle"]
    agree(np.hypot(*(np.array(ring) - [3, -7]).T), 1.5, rtol=0, atol=0.05)
    agree(np.ptp(ring, axis=0), [3, 3], rtol=0, atol=0.1)


def test_the_carts_prediction_is_the_searchs(run):
    scenario, figure = ssa.examples.cart_pole(), made("cart")
    beliefs = ssa.simulate(scenario, ssa.MeanSelector(scenario.problem), steps=40, rng=0).beliefs
    gains, rng = _figures.observer_gains(scenario, beliefs[-1], 0), np.random.default_rng(1)
    job = _figures.feedback_job(scenario, beliefs[20], gains, 100, 3, rng)
    plans = rng.normal(0, 0.05, (8, 20, 4))
    tally = _describe.tally_of(_figures.with_offsets(job, plans))
    test = {"M": 100, "allowed": job.allowed, "horizon": 20}
    given = {"candidates": plans.reshape(8, -1), "draws": sample_rows(job, _describe.FEEDBACK)}
    costs, counts, best = run(SELECT, figure.program, **given, test=test, prune=False)
    agree(costs, tally.cost, rtol=1e-10)
    assert tally.counts.any() and counts == tally.counts.reshape(8, -1).tolist()
    assert best == tally.best()


def test_the_bounds(run):
    risks = [(0.3, 0.1), (0.3, 0.29), (0.05, 0.01), (0.02, 0), (0.6, 0.2), (0.1, 0.1 / 3)]
    cases = [(*a, *b) for a in risks for b in [(0.01, 400), (1e-6, 100_000), (0.5, 1)]]
    kinds, sizes = ("hoeffding", "binomial"), (1, 29, 100, 135, 3000)
    body = "return cases.map((it) => [false, true].map((exact) => sampleSize(...it, exact)))"
    assert run(body, cases=cases) == [[ssa.sample_size(*it, k) for k in kinds] for it in cases]
    cases = [(e, a, M, 7, exact) for e, a in risks for M in sizes for exact in (0, 1)]
    expected = [ssa.failure_bound(*it, kinds[exact]) for *it, exact in cases]
    agree(
        run("return cases.map((it) => failureBound(...it))", cases=cases),
        expected,
        rtol=1e-9,
        atol=1e-300,
    )
    cases = [(k, 500, risk) for k in (0, 50, 499) for risk in (0, 0.001, 0.1, 0.12, 0.99)]
    found = run("return cases.map((it) => binomialTail(...it))", cases=cases)
    agree(found, stats.binom.cdf(*np.transpose(cases)), rtol=1e-9, atol=1e-200)


def test_the_interval_of_a_share(run):
    estimate = share_of((np.arange(200) < 37) * 1.0)
    agree(run("return shareInterval(37, 200)"), [estimate.lower, estimate.upper], rtol=1e-6)


@pytest.mark.parametrize("covariance", ["one_step", "exact"])
def test_the_programs_choice(run, covariance):
    rng, cases, expected = np.random.default_rng(0), [], []
    for limit, epsilon in (2, 0.1), (0.5, 0.3), (3.7, 0.02):
        problem = ssa.examples.converter(limit=limit, epsilon=epsilon).problem
        selector = ssa.LinearSelector(problem, covariance=covariance)
        for mean in rng.uniform(-3, 3, (30, 2)):
            cases.append({"mean": mean, "limit": limit, "epsilon": epsilon})
            expected.append(selector.select(ssa.Gaussian(mean, CONVERTER.prior.covariance)).state)
    body = """return cases.map((it) => {
        const figure = { spec, mean: it.mean, value: (name) => it[name], fields: { exact } };
        liveKinds.program.prototype.adjust.call(figure);
        return figure.answer.choice;
    })"""
    spec, exact = json.loads(made("program").spec), {"checked": covariance == "exact"}
    agree(run(body, cases=cases, spec=spec, exact=exact), expected, rtol=0, atol=1e-6)


def test_a_program_with_no_answer(run):
    rows = [{"a": [1, 0], "b": -1}, {"a": [-1, 0], "b": -1}]
    assert run("return solveProgram([[1, 0], [0, 1]], [0, 0], rows).choice", rows=rows) is None


@pytest.mark.parametrize("kind", ["loops", "cart"])
def test_the_filter(run, kind):
    scenario, figure = EXAMPLE if kind == "loops" else ssa.examples.cart_pole(), made(kind)
    cloud, u = ssa.Particles(scenario.prior.sample(300, rng=1)), [0.7]
    rng, twin = np.random.default_rng(2), np.random.default_rng(2)
    ahead = scenario.filter.predict(cloud, u, rng=rng)
    y = np.ravel(scenario.filter.measurement(ahead.states[0]))
    expected = scenario.filter.update(ahead, y, rng=rng, time=1).states
    body = """const random = { normal: () => normals.shift(), uniform: () => offset };
        return filterStep(model, spec, cloud, u, y, 0, random)"""
    given = {"normals": twin.standard_normal((2, 300)).T.ravel(), "offset": twin.random()}
    given |= {"spec": json.loads(figure.spec), "cloud": cloud.states, "u": u, "y": y}
    agree(run(body, figure.program, **given), expected, atol=1e-14)


def test_the_draws_have_their_distributions(run):
    noise, cloud = ssa.Gaussian([1, -2], [[2, -1], [-1, 1]]), ssa.Particles([0, 1, 2], [1, 0, 3])
    sources = [_describe.distribution("", it) for it in (cloud, ssa.Particles([0, 1, 2]), noise)]
    body = "return [...drawSamples([a, b], [c], 2, 20000, new Random(0, 1))].join()"
    rows = np.array(run(body, **dict(zip("abc", sources, strict=True))).split(","), float).reshape(
        -1, 6
    )
    for column, shares in (0, [0.25, 0, 0.75]), (1, [1 / 3] * 3):
        agree(np.bincount(rows[:, column].astype(int)) / 20000, shares, atol=0.015)
    agree(np.cov(rows[:, 2:].T), np.kron(np.eye(2), noise.covariance), atol=0.08)
    assert stats.kstest(rows[:, 5], stats.norm(-2, 1).cdf).pvalue > 1e-3


def test_closed_loops_violate_as_often_as_in_python(run):
    study = ssa.monte_carlo(EXAMPLE, ssa.MeanSelector(EXAMPLE.problem), steps=6, runs=400, rng=0)
    body = """return indices(400).map((seed) => {
        const loop = new ClosedLoop(model, spec, seed);
        while (loop.time < 6) loop.advance(meanOf(loop.cloud));
        return loop.violated;
    })"""
    figure = made("loops")
    found = np.mean(run(body, figure.program, spec=json.loads(figure.spec)), axis=0)
    four_standard_errors = 4 * math.sqrt(2 * 0.25 / 400)
    assert found.max() > 0.3
    agree(found, study.violation().value, atol=four_standard_errors)


def test_the_algorithm_as_printed_stops_as_often_as_in_python(run):
    runs, spec = 150, json.loads(made("loops").spec) | {"particles": 60}
    scenario = replace(EXAMPLE, particles=60)
    selector = ssa.ParticleSelector(EXAMPLE.problem, **TEST, sampling="independent")
    with warnings.catch_warnings(action="ignore"):  # so small a cloud is quicker
        study = ssa.monte_carlo(scenario, selector, steps=2, runs=runs, rng=0)
    body = """return indices(runs).map((seed) => {
        const loop = new ClosedLoop(model, spec, seed);
        while (loop.time < 2) {
            const job = liveKinds.loops.prototype.choose.call({ spec, model }, loop, true);
            let step;
            do step = job.next(); while (!step.done);
            if (step.value.excess) break;
            loop.advance(step.value.candidate);
        }
        return loop.time;
    })"""
    found = run(body, made("loops").program, spec=spec, runs=runs)
    table = [np.bincount(each, minlength=3) for each in (found, study.steps_completed)]
    assert min(table[0]) > 5 and stats.chi2_contingency(table).pvalue > 0.001
