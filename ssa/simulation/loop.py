"""The one closed loop of the package."""

import copy
from time import perf_counter
from typing import Any

import numpy as np

from ssa._engine import for_study
from ssa._support import checks, held_warnings
from ssa._support.calls import context
from ssa._support.checks import Array, Seed
from ssa._support.progress import progress_bar
from ssa.beliefs import CheckedNoise, Gaussian
from ssa.errors import DivergenceError, InfeasibleError
from ssa.protocols import Choice, Selector
from ssa.selection.trust import doubted_share, is_guaranteed, show_warnings
from ssa.simulation.run import Run
from ssa.simulation.scenario import Scenario, check_loop, declares, first_belief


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
    steps = check_loop(scenario, selector, steps, params)
    loop = Loop(scenario, selector, steps, rng, params)
    held: list[Warning] = []
    try:
        with progress_bar(steps, "step") as progress, for_study(steps), held_warnings.held_in(held):
            while loop.step():
                progress.update()
        run = loop.finished()
        _ = run.constraint_violated  # now, since `params` may be edited later
        show_warnings([held], doubted_share(run.beliefs))
    except BaseException as error:
        vars(error)["run"] = loop.finished()
        raise
    return run


class Loop:
    """One run in progress."""

    def __init__(
        self, scenario: Scenario, selector: Selector, steps: int, seed: Seed, params: Any
    ) -> None:
        self._scenario, self._selector, self._params = scenario, selector, params
        prior, start, sensor = scenario.prior, scenario.start, scenario.true_sensor
        # Separate streams, so that what a selector draws cannot shift what the plant meets.
        streams = checks.generator(seed).integers(2**63, size=4).tolist()
        for_plant, self._for_sensor, self._for_filter, self._for_selector = map(
            np.random.default_rng, streams
        )
        self._states = np.empty((steps + 1, start.dimension))
        self._selected = np.empty((steps, start.dimension))
        self._controls = np.empty((steps, scenario.input_size(params)))
        self._feasible, self._guaranteed = np.zeros((2, steps), dtype=bool)
        self._states[0] = prior.sample(1, rng=for_plant)[0]
        self._w = _series(scenario.true_noise, for_plant, steps)
        self._v = None if sensor.noise is None else _series(sensor.noise, self._for_sensor, steps)
        self._beliefs: list[Any] = [
            first_belief(prior, start, scenario.particles, self._for_filter)
        ]
        self._readings: list[Any] = []
        self._choice: Choice | None = None
        self._error: InfeasibleError | None = None
        self._remembers = declares(selector.select, "previous")
        self._sees_input = declares(scenario.filter.update, "control")
        self.seconds: list[float] = []  # in each `select`

    def step(self) -> bool:
        """Select, move the plant, read the sensor and filter. False once the run has ended."""
        k = len(self._beliefs) - 1
        if k == len(self._controls):
            return False
        try:
            u = self._select(k)
        except InfeasibleError as error:
            self._error = error.with_traceback(None)
            return False
        x = self._move(k, u)
        y = self._scenario.true_sensor.read(x, u, self._for_sensor, context(k + 1, self._params))
        self._readings.append(y if self._v is None else y + self._v[k])
        self._beliefs.append(self._filter(k, u, copy.copy(self._readings[k])))
        return True

    def finished(self) -> Run:
        """The steps that are complete."""
        done = len(self._beliefs) - 1
        return Run(
            scenario=self._scenario,
            states=self._states[: done + 1],
            controls=self._controls[:done],
            feasible=self._feasible[:done],
            selected=self._selected[:done],
            beliefs=tuple(self._beliefs),
            error=self._error,
            guaranteed=self._guaranteed[:done],
            measurements=_stacked(self._readings[:done], self._scenario.true_sensor.noise),
            params=self._params,
        )

    def _select(self, k: int) -> Array:
        belief, last = self._beliefs[k], {"previous": self._choice} if self._remembers else {}
        began = perf_counter()
        choice = self._choice = self._selector.select(
            belief, rng=self._for_selector, time=k, params=self._params, **last
        )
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

    def _move(self, k: int, u: Array) -> Array:
        x, now = self._states[k], context(k, self._params)
        x = self._states[k + 1] = self._scenario.true_plant(x, u, self._w[k], now=now, size=len(x))
        if not checks.all_finite(x):
            raise DivergenceError(f"the plant must stay finite; got x = {x} at step {k + 1}")
        return x

    def _filter(self, k: int, u: Array, y: Any) -> Any:
        filter, options = self._scenario.filter, {"rng": self._for_filter, "params": self._params}
        ahead = filter.predict(self._beliefs[k], u, time=k, **options)
        if self._sees_input:
            options["control"] = u
        return filter.update(ahead, y, time=k + 1, **options)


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
