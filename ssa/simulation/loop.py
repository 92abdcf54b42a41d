"""The one closed loop of the package."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from ssa._engine import for_study
from ssa._support import checks, held_warnings
from ssa._support.calls import context
from ssa._support.checks import Array, Seed
from ssa._support.partial_results import carrying
from ssa._support.progress import progress_bar
from ssa.beliefs import CheckedNoise, Gaussian, Particles
from ssa.errors import DivergenceError, InfeasibleError
from ssa.protocols import Selector
from ssa.selection.trust import doubted_share, is_guaranteed, show_warnings
from ssa.simulation.feedback import Feedback, check_selector, first_belief
from ssa.simulation.run import Run
from ssa.simulation.scenario import Plant, Scenario

_STEP_OVERHEAD = 100  # numbers: about the room that a step's Python objects take


def simulate(
    scenario: Scenario, selector: Selector, *, steps: int, rng: Seed, params: Any = None
) -> Run:
    """Run the closed loop. There is no measurement at step 0.

    With one seed, any two selectors meet the same start, plant noise and sensor noise. An
    `InfeasibleError` ends the run, which keeps what it has. Any other error, or Ctrl-C, is
    raised with the finished steps as its attribute ``run``.

    Parameters
    ----------
    scenario : Scenario
        The plant, the filter and the prior.
    selector : a selector of this package, or your own `protocols.Selector`
        What turns each belief into an input.
    steps : int
        The length of the run, T.
    rng : int or numpy.random.Generator
        The source of all its randomness.
    params : object, optional
        Handed to every model function that declares it.

    Examples
    --------
    >>> scenario = ssa.examples.converter()
    >>> run = ssa.simulate(scenario, ssa.LinearSelector(scenario.problem), steps=20, rng=0)
    >>> print(run.guaranteed.all(), run.violated.any())
    True False
    """
    setup = Setup(scenario, selector, steps, params)
    loop = Loop(setup, rng)
    with carrying("run", loop.finished):
        with progress_bar(setup.steps, "step") as bar:
            loop.play(after_step=bar.update)
        run = loop.finished()
        _ = run.constraint_violated  # now, since `params` may be edited later
        show_warnings([loop.warnings], doubted_share(run.beliefs))
    return run


class Setup:
    """All that a run needs but its seed, checked."""

    def __init__(self, scenario: Scenario, selector: Selector, steps: int, params: Any) -> None:
        checks.instance("scenario", scenario, Scenario)
        check_selector(selector)
        self.scenario, self.selector, self.params = scenario, selector, params
        self.plant = Plant(scenario)  # anew: the filter may have been assigned another sensor
        start = scenario.start
        scenario.model.check_labels(start)
        self.steps = checks.integer("steps", steps)
        self.input_size = scenario.general_problem.model.input_size(start, context(0, params))
        rows = len(start) if isinstance(start, Particles) else start.dimension
        belief_size = (scenario.particles or rows) * start.dimension  # in numbers
        stored = self.steps * (belief_size + self.input_size + _STEP_OVERHEAD)
        cause = "a run keeps every belief; use fewer steps, or write the loop by hand"
        checks.within_limit("the count of numbers in a run", stored, checks.MAX_STORED, cause)


class Loop:
    """One run in progress."""

    def __init__(self, setup: Setup, seed: Seed) -> None:
        self._setup = setup
        scenario, plant, steps = setup.scenario, setup.plant, setup.steps
        # Separate streams, so that what a selector draws cannot shift what the plant meets.
        seeds = checks.generator(seed).integers(2**63, size=4).tolist()
        for_plant, self._for_sensor, for_filter, for_selector = map(np.random.default_rng, seeds)
        self._feedback = Feedback(
            scenario.filter, setup.selector, setup.params, for_filter, for_selector
        )
        self._states = np.empty((steps + 1, scenario.start.dimension))
        self._selected = np.empty((steps, scenario.start.dimension))
        self._controls = np.empty((steps, setup.input_size))
        self._feasible, self._guaranteed = np.zeros((2, steps), dtype=bool)
        self._states[0] = scenario.prior.sample(1, rng=for_plant)[0]
        self._w = _series(plant.noise, for_plant, steps)
        noise = plant.sensor_noise
        self._v = None if noise is None else _series(noise, self._for_sensor, steps)
        belief = first_belief(scenario.prior, scenario.start, scenario.particles, for_filter)
        self._beliefs = [belief]
        self._readings: list[Any] = []
        self._error: InfeasibleError | None = None
        self.seconds: list[float] = []  # in each `select`
        self.warnings: list[Warning] = []

    def play(self, runs: int = 1, after_step: Callable[[], object] = lambda: None) -> None:
        """Select, move the plant, read the sensor and filter, to the end. It is one of `runs`."""
        plant, params, steps = self._setup.plant, self._setup.params, self._setup.steps
        with for_study(runs * steps), held_warnings.held_in(self.warnings):
            for k in range(steps):
                try:
                    u = self._select(k)
                except InfeasibleError as error:
                    self._error = error.with_traceback(None)
                    return
                x = self._states[k + 1] = plant.move(self._states[k], u, self._w[k], k, params)
                y = plant.read(x, u, self._for_sensor, k + 1, params)
                self._readings.append(y if self._v is None else y + self._v[k])
                _, belief = self._feedback.filter(self._beliefs[k], u, self._readings[k], k)
                self._beliefs.append(belief)
                after_step()

    def finished(self) -> Run:
        """The steps that are complete."""
        done = len(self._beliefs) - 1
        return Run(
            scenario=self._setup.scenario,
            states=self._states[: done + 1],
            controls=self._controls[:done],
            feasible=self._feasible[:done],
            selected=self._selected[:done],
            beliefs=tuple(self._beliefs),
            error=self._error,
            guaranteed=self._guaranteed[:done],
            measurements=_stacked(self._readings[:done], self._setup.plant.sensor_noise),
            params=self._setup.params,
        )

    def _select(self, k: int) -> Array:
        belief, began = self._beliefs[k], perf_counter()
        choice = self._feedback.select(belief, k)
        self.seconds.append(perf_counter() - began)
        state, u = np.asarray(choice.state).ravel(), np.array(choice.control, float).ravel()
        sizes = self._selected.shape[1], self._controls.shape[1]
        if not (fits := (len(state), len(u)) == sizes) or not checks.all_finite(u):
            raise (DivergenceError if fits else ValueError)(
                f"selector must return a state of length {sizes[0]} and a finite control of "
                f"length {sizes[1]}; got {state} and {u} at step {k}"
            )
        self._selected[k], self._controls[k] = state, u
        self._feasible[k], self._guaranteed[k] = choice.feasible, is_guaranteed(choice, belief)
        return u


def _series(noise: CheckedNoise, rng: np.random.Generator, steps: int) -> Array:
    """Shape (T, r): what one draw at each step would give."""
    if isinstance(noise, Gaussian):
        return noise.from_standard(rng.standard_normal((steps, noise.dimension, 1)))[..., 0]
    return np.array([noise.draw_columns(rng, 1)[:, 0] for _ in range(steps)])


def _stacked(readings: list[Any], noise: CheckedNoise | None) -> Array | None:
    if noise is not None or not readings:
        return np.reshape(readings, (len(readings), getattr(noise, "dimension", 0)))
    try:
        return np.ma.array(readings, dtype=float).filled(np.nan).reshape(len(readings), -1)
    except (TypeError, ValueError):  # a user's own filter may take anything as a reading
        return None
