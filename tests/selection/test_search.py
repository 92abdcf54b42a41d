import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import control
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers import scalar
from numpy.testing import assert_allclose
from scipy import stats

import ssa
from ssa.selection.search import rounds
from ssa.selection.search import selector as search

SKEWED = stats.gamma(2, loc=-1, scale=0.5)  # mean 0, with its long tail towards the bound


def filter_of(problem, variance=0.01, **changes):
    parts = {"dynamics": problem.dynamics, "noise": problem.noise, "measurement": lambda x: x}
    return ssa.ParticleFilter(**parts | {"measurement_noise": ssa.Gaussian(0, variance)} | changes)


def pushing(epsilon=0.1, **changes):
    """x+ = x + u + w must stay under 0, and the cost wants it at 3."""
    parts = {
        "noise": SKEWED,
        "controller": lambda x: 3 - x,
        "stage_cost": lambda x, u: (x[0] - 3) ** 2,
        "state_constraint": ssa.Box(-np.inf, 0),
    }
    return scalar(epsilon=epsilon, **parts | changes)


def true_risk(cloud, choice, bound=0):
    return SKEWED.sf(bound - cloud.states[:, 0] - choice.control[0]).mean()


@pytest.mark.parametrize(
    ("epsilon", "trials", "share"), [(0.1, 12, 0.7), (0.01, 5, 0.7), (0.001, 30, 0.4)]
)
@pytest.mark.parametrize("feedback", [False, True])
def test_the_certificate_holds_and_uses_its_risk(epsilon, trials, share, feedback):
    problem, rng, risks = pushing(epsilon), np.random.default_rng(0), []
    filter = filter_of(problem) if feedback else None
    selector = ssa.SearchSelector(problem, filter=filter, engine="numpy")
    for _ in range(trials):
        cloud = ssa.Particles(rng.normal(rng.normal(-2), rng.random(), 20))
        choice = selector.select(cloud, rng=rng)
        assert choice.guaranteed and choice.delta <= 0.01
        risks.append(true_risk(cloud, choice) / epsilon)
    assert max(risks) <= 1 and np.median(risks) >= share


def frozen(offsets):
    """What a search would have found, with no sensor."""
    return SimpleNamespace(plan=SimpleNamespace(offsets=offsets), feedback=np.zeros((3, 1, 0)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a step is not certified")
@pytest.mark.parametrize(("epsilon", "trials"), [(0.1, 100), (0.01, 40), (0.001, 20)])
@pytest.mark.parametrize("stage", [0, 2])
@pytest.mark.parametrize("share", [0.02, 1.01])
def test_a_search_that_cheats_is_caught_by_the_test(monkeypatch, epsilon, trials, stage, share):
    """One stage runs this share of epsilon, and the others nothing. Just over it, few may pass."""
    selector = ssa.SearchSelector(pushing(epsilon, horizon=3), delta=0.05, engine="numpy")
    offsets = np.full((4, 1), 100.0)  # the next state is 3 - offset + w, give or take x - estimate
    noises = stats.gamma(2 * (stage + 1), loc=-(stage + 1), scale=0.5)  # summed, with no feedback
    offsets[stage] = 3 + noises.isf(share * epsilon)
    small, large = selector._budget.tests[-1], selector._budget.tests[1]

    class Cheat:
        is_hopeless, found = False, frozen(offsets)

        def __init__(self, predictor, situation, *_):
            self.situation = situation

        def improve(self):
            return [small, large, small]

        def learn(self, *_):
            pass

    monkeypatch.setattr(search, "Search", Cheat)
    cloud = ssa.Particles([-2])
    passed = sum(selector.select(cloud, rng=seed).guaranteed for seed in range(trials))
    assert passed == trials if share < 1 else passed <= stats.binom.isf(1e-3, trials, 0.05)


def test_each_stage_counts_its_own_number_of_samples(monkeypatch):
    monkeypatch.setattr(search, "BLOCK", 0)
    problem = pushing(controller=lambda x: 50 - x, horizon=3)  # every sample violates
    selector, cloud = ssa.SearchSelector(problem, engine="numpy"), ssa.Particles([0])
    situation = selector._situation(cloud, 0, None, None)
    done = SimpleNamespace(situation=situation, found=frozen(np.zeros((3, 1))))
    counts, _ = selector._count(done, [300, 2001, 777], np.random.default_rng(0))
    assert counts.tolist() == [[300, 2001, 777]]


def test_no_sample_that_chose_the_offsets_certifies_them(monkeypatch):
    """Not within a call, nor from call to call with a repeated seed."""
    drawn, tests, make_job = set(), [], search.policy_job

    def watched(situation, offsets, gains, draws, record=False):
        numbers = {*draws.plant.ravel(), *draws.sensor.ravel()}
        if not record and draws.plant.shape[3] > 2:
            tests.append(drawn.isdisjoint(numbers))
        drawn.update(numbers)
        return make_job(situation, offsets, gains, draws, record)

    monkeypatch.setattr(search, "policy_job", watched)
    monkeypatch.setattr(rounds, "policy_job", watched)
    problem, choice = pushing(horizon=3), None
    selector = ssa.SearchSelector(problem, filter=filter_of(problem), engine="numpy")
    selector._budget.levels[:] = 0.12  # so that first attempts fail
    for k in range(3):
        choice = selector.select(ssa.Particles([-2, -3]), rng=0, time=k, previous=choice)
    assert len(tests) > 3 and all(tests)


def unstable(units=(1, 1), horizon=15, limit=5.0, **changes):
    T = np.diag(units)
    F, G = np.array([[1.2, 0.2], [0, 0.9]]), np.array([[0.0], [1]])
    K, _, _ = control.dlqr(F, G, np.eye(2), 1)
    F, G, W, back = T @ F @ np.linalg.inv(T), T @ G, 0.001 * T @ T, np.linalg.inv(T)
    problem = ssa.LinearProblem(
        **{"F": F, "G": G, "K": -K @ back, "Q": back @ back, "R": 1, "noise_covariance": W},
        horizon=horizon,
        epsilon=0.1,
        state_constraint=ssa.Box(-np.inf, limit * units[0], dims=0),
    )
    kalman = ssa.KalmanFilter(
        F=F, G=G, H=back[:1], noise_covariance=W, measurement_covariance=0.001
    )
    prior = ssa.Gaussian(T @ [-1, 0], W)
    return ssa.Scenario(problem=problem, filter=kalman, prior=prior, **changes)


def test_an_unstable_plant_needs_feedback_in_the_prediction():
    scenario = unstable(limit=0.0, horizon=25)
    with_feedback, without = (
        ssa.SearchSelector(scenario.problem, filter=filter).select(scenario.prior, rng=0)
        for filter in (scenario.filter, None)
    )
    assert with_feedback.guaranteed and with_feedback.cost < without.cost / 20


@pytest.mark.parametrize("objective", ["cost", "nearest"])
@pytest.mark.parametrize("horizon", [1, 15])
def test_where_an_optimal_controller_is_safe_it_gets_the_mean(objective, horizon):
    scenario = unstable(horizon=horizon)
    selector = ssa.SearchSelector(scenario.problem, filter=scenario.filter, objective=objective)
    run = ssa.simulate(scenario, selector, steps=10, rng=0)
    assert run.guaranteed.all()
    assert (run.selected == [belief.mean for belief in run.beliefs[:-1]]).all()


def test_the_units_of_the_state_do_not_matter():
    runs = []
    for units in ((1, 1), (2.0**20, 2.0**-17)):  # exact in binary, so that no rounding differs
        scenario = unstable(units, limit=-0.2)
        selector = ssa.SearchSelector(scenario.problem, filter=scenario.filter)
        runs.append(ssa.simulate(scenario, selector, steps=5, rng=0))
    assert abs(runs[0].selected[-1] - runs[0].beliefs[-2].mean).max() > 0.01
    assert_allclose(runs[1].controls, runs[0].controls, rtol=1e-6)


def test_nearest_changes_the_input_no_more_than_it_must():
    # The cost would push the other way, far from the bound.
    problem, cloud = pushing(stage_cost=lambda x, u: (x[0] + 9) ** 2), ssa.Particles([-2])
    nearest, cheapest = (
        ssa.SearchSelector(problem, objective=each).select(cloud, rng=0)
        for each in ("nearest", "cost")
    )
    assert 0.07 < true_risk(cloud, nearest) < 0.1
    assert cheapest.control[0] == pytest.approx(-7, abs=0.5)


def test_each_constraint_has_its_own_risk():
    wall, comfort = ssa.Chance(ssa.Box(-np.inf, 1), 0.01), ssa.Chance(ssa.Box(-np.inf, 0), 0.3)
    cloud, selector = (
        ssa.Particles([-2]),
        ssa.SearchSelector(pushing(state_constraint=[comfort, wall])),
    )
    why = selector.explain(cloud, rng=0)
    assert 0.007 < true_risk(cloud, why.selection, bound=1) < 0.01
    assert why.binding == ("state_constraint[1]", 1)


def test_fixed_components_are_told_as_believed():
    problem = scalar(
        dynamics=lambda x, u, w: x + np.array([u[0], 0]) + w,
        noise=ssa.Gaussian([0, 0], 0.01),
        controller=lambda x: x[1] - x[0],
        state_constraint=ssa.Box(-np.inf, 0, dims=0),
        epsilon=0.1,
    )
    belief = ssa.Gaussian([-1, 2], 0.01)
    choice = ssa.SearchSelector(problem, fixed=[1]).select(belief, rng=0)
    assert choice.guaranteed and choice.state[1] == 2 and choice.control[0] < 1


def test_a_step_that_cannot_be_certified_recovers_or_takes_the_backup():
    def controller(x, memory):
        return np.clip(3 - x, -1, 1), memory + x

    problem, cloud = pushing(controller=controller, memory=[0], horizon=8), ssa.Particles([3])
    recovery, backed = (
        ssa.SearchSelector(problem, backup=backup).select(cloud, rng=0)
        for backup in (None, lambda x: -2 * x)
    )
    assert (recovery.control, recovery.memory) == (pytest.approx(-1, abs=1e-9), recovery.state)
    assert (backed.control, backed.state, backed.memory) == (-6, 3, 3)
    for choice in (recovery, backed):
        assert (choice.feasible, choice.guaranteed, choice.delta) == (False, False, 1)


@pytest.mark.parametrize(("share", "certified"), [(0.005, True), (0.2, False)])
@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_a_sample_that_diverges_is_a_violation_and_no_more(share, certified, engine):
    problem = scalar(
        dynamics=lambda x, u, w: np.sqrt(w) + 0 * x,
        noise=ssa.Particles([1, -1], [1 - share, share]),
        state_constraint=~ssa.Box(5, 6),
        epsilon=0.15,
        horizon=8,
    )
    assert (
        ssa.SearchSelector(problem, engine=engine).select(ssa.Particles([0]), rng=0).guaranteed
        == certified
    )


@pytest.mark.filterwarnings("ignore:.*cannot be compiled")
def test_a_black_box_gives_the_same_choice():
    problem, cloud = pushing(0.4, horizon=8), ssa.Particles([-2, -3])
    hidden = replace(problem, controller=lambda x: float(str(3 - x[0])))
    selectors = [ssa.SearchSelector(each, filter=filter_of(each)) for each in (problem, hidden)]
    assert_allclose(*(each.select(cloud, rng=0).control for each in selectors))
    assert [each.engine for each in selectors] == ["compiled", "numpy"]


def test_the_long_view_ends_where_a_schedule_does():
    goals = [3.0] * 12
    problem = pushing(controller=lambda x, *, time: 0.1 * (goals[time] - x), horizon=4)
    selector, choice = ssa.SearchSelector(problem, engine="numpy"), None
    for k in (0, 4, 7):
        choice = selector.select(ssa.Particles([-9]), rng=0, time=k, previous=choice)
        assert choice.guaranteed
    with pytest.raises(ValueError, match="controller failed"):
        selector.select(ssa.Particles([-9]), rng=0, time=9, previous=choice)


@pytest.mark.slow
def test_rounding_does_not_decide_the_choice_on_a_chaotic_plant():
    """Over a long view, the last digit of the belief would change the cost of every plan."""
    scenario = ssa.examples.unicycle()
    selector = ssa.SearchSelector(scenario.problem, filter=scenario.filter)
    for seed in range(12):
        states = scenario.prior.sample(200, rng=seed)
        clouds = [ssa.Particles(states + error, periodic=[2]) for error in (0, 1e-13)]
        assert_allclose(*(selector.select(each, rng=seed).state for each in clouds), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("plant", ["cart_pole", "quadrotor", "reactor", "four_tanks"])
def test_a_short_horizon_does_as_well_as_the_plant_s_own(plant):
    scenario = getattr(ssa.examples, plant)(particles=500)
    selectors = {
        str(N): ssa.SearchSelector(replace(scenario.problem, horizon=N), filter=scenario.filter)
        for N in (3, scenario.problem.horizon)
    }
    short, own = ssa.compare(scenario, selectors, steps=50, runs=3, rng=0, workers=1).values()
    assert short.cost().value < 1.1 * own.cost().value
    assert short.violated[:, 1:].mean() < 0.15  # epsilon, and two standard errors of 150 steps


def lane_by_hand(problem):
    """The paper's program, on the lane's model for small angles."""
    turn = 1 / 2.8
    F = [[1, 2, 2 * turn, -4], [0, 1, turn, -2], [0, 0, 0.5, 0], [0, 0, 0, 0.95]]
    linear = ssa.LinearProblem(
        F=F,
        G=[[2 * turn], [turn], [0.5], [0]],
        noise_covariance=problem.noise.covariance,
        K=[[-1 / 40, -0.4, 0, 2.8]],
        Q=[1, 0, 0, 0],
        R=100,
        horizon=problem.horizon,
        epsilon=problem.epsilon,
        state_constraint=lambda *, time: ssa.Box(
            [-0.85], [0.1 if 15 <= time <= 45 else 0.85], dims=[0]
        ),
    )
    return ssa.LinearSelector(linear, tightening="gaussian", on_infeasible="least_violation")


@pytest.mark.slow
def test_on_the_lane_it_is_certified_and_beats_a_program_without_feedback():
    lane = ssa.examples.lane()
    selectors = {
        "search": ssa.SearchSelector(lane.problem, filter=lane.filter),
        "by hand": lane_by_hand(lane.problem),
    }
    ours, theirs = ssa.compare(lane, selectors, steps=50, runs=6, rng=0, workers=1).values()
    assert ours.guaranteed.mean() >= 0.99
    assert ours.cost().value < theirs.cost().value


@pytest.mark.slow
def test_a_schedule_that_jumps_is_met_in_time():
    room = ssa.examples.room()
    run = ssa.simulate(room, ssa.SearchSelector(room.problem, filter=room.filter), steps=30, rng=0)
    assert run.states[16, 0] < 17 and run.states[28, 0] > 19.9  # cool at 4:00, and warm at 7:00
    assert run.guaranteed[run.controls[:, 0] < 2.99].all()  # wherever the heater has room to spare


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples():
    """Drawn at once, the test's noises alone would take 38 MB."""
    problem = pushing(1e-4, horizon=20, noise=ssa.Gaussian(0, 1))
    selector, cloud = ssa.SearchSelector(problem, filter=filter_of(problem)), ssa.Particles([-9])
    selector.prepare(cloud)
    tracemalloc.start()
    choice = selector.select(cloud, rng=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert choice.guaranteed and choice.samples >= 120_000 and peak < 25e6


def test_a_constraint_on_state_and_input():
    problem = pushing(state_constraint=None, input_constraint=lambda x, u: x[0] + u[0] <= 0)
    choice = ssa.SearchSelector(problem, engine="numpy").select(ssa.Gaussian(-2, 1), rng=0)
    assert choice.guaranteed and 0.07 < stats.norm.sf(2 - choice.control[0]) < 0.1


def test_a_belief_that_is_not_trusted_gets_no_guarantee():
    cloud = ssa.Particles([-2])
    vars(cloud)["trusted"] = False
    choice = ssa.SearchSelector(pushing(), engine="numpy").select(cloud, rng=0)
    assert choice.feasible and not choice.guaranteed


def test_a_fault_in_the_model_does_not_pass_for_a_divergence():
    def dynamics(x, u, w, *, params):
        return x + u + w + params["drift"] + float(str(x[0])) * 0

    selector = ssa.SearchSelector(pushing(dynamics=dynamics), engine="numpy")
    first = selector.select(ssa.Particles([-2]), rng=0, params={"drift": 0})
    with pytest.raises(KeyError, match="drift"):
        selector.select(ssa.Particles([-2]), rng=0, params={}, previous=first)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"objective": "near"}, "objective must be one of"),
        (lambda: {"delta": 1}, "delta must be"),
        (lambda: {"backup": 0}, "backup must be a function"),
        (lambda: {"filter": KalmanFilter(1, 1)}, "must follow ssa.protocols.Filter"),
        (lambda: {"fixed": [0]}, "leave one component free"),
        (lambda: {"filter": unstable().filter}, "filter must be for this problem"),
        (lambda: {"filter": ssa.examples.stabilizing().filter}, "filter must be for this problem"),
        (
            lambda: {
                "filter": filter_of(
                    pushing(),
                    measurement=None,
                    measurement_noise=None,
                    log_likelihood=lambda y, x: 0,
                )
            },
            "Give it measurement= and measurement_noise=",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ssa.SearchSelector(pushing(), **make()).select(ssa.Particles([0]), rng=0)


def test_a_risk_too_small_to_certify():
    with pytest.raises(ValueError, match=r"too small to certify.*Accept more risk"):
        ssa.SearchSelector(pushing(1e-7))


def test_a_prediction_too_large_to_hold():
    wide = {"noise": ssa.Gaussian(np.zeros(30), 1), "state_constraint": None}
    problem = pushing(horizon=10_000, **wide, dynamics=lambda x, u, w: x + w)
    with pytest.raises(ValueError, match=r"numbers in memory.*shorten the horizon"):
        ssa.SearchSelector(problem).select(ssa.Gaussian(np.zeros(30), 1), rng=0)
