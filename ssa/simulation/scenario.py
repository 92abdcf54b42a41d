"""What a closed loop consists of, apart from its selector."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._engine.tracing.function import ModelFunction
from ssa._support import checks
from ssa._support.calls import components, context, is_arithmetic_fault, requested, signature_of
from ssa._support.checks import Array
from ssa.beliefs import CheckedNoise, Gaussian, Particles, as_noise
from ssa.errors import DivergenceError
from ssa.filters import sensor_of
from ssa.filters.sensor import with_optional_input
from ssa.problem import Model, Problem, as_problem
from ssa.protocols import Belief, Filter, NoiseLike
from ssa.simulation.feedback import check_beliefs, declares


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """All that a closed loop needs, but for the selector.

    Parameters
    ----------
    problem : Problem or LinearProblem
        The model, and the cost and constraints by which a run is judged. A `terminal_cost`, or a
        `Q_N`, counts once, at the run's end.
    filter : ParticleFilter, KalmanFilter, UnscentedFilter, or your own `protocols.Filter`
        What turns inputs and readings into beliefs.
    prior : Gaussian, Particles, or your own `protocols.Belief`
        The belief at step 0. The true start is drawn from it.
    particles : int, optional
        How many particles to draw from the prior. A particle filter with a Gaussian prior needs it.
        Default: the prior is used as it is.
    plant : callable, optional
        The true ``plant(x, u, w)``. Default: the problem's dynamics.
    plant_noise : optional
        The true distribution of `w`. Default: the problem's noise.
    sensor : callable, optional
        The true sensor: ``sensor(x)``, to which the filter's measurement noise is added, or
        ``sensor(x, rng)``, which draws its own. Either may take the last input after `x`, as in
        ``sensor(x, u, rng)``. NaN marks a missing reading. Default: the filter's measurement.

    Examples
    --------
    >>> model = ssa.examples.converter()
    >>> rough = ssa.Scenario(
    ...     problem=model.problem,
    ...     filter=model.filter,
    ...     prior=ssa.Gaussian([0, 0], 0.1),
    ...     plant_noise=ssa.Gaussian([0, 0], 0.4),  # more than the model expects
    ... )
    >>> ssa.simulate(rough, ssa.MeanSelector(rough.problem), steps=5, rng=0).states.shape
    (6, 2)
    """

    # Any, so that a type checker lets the caller use what they put in.
    problem: Any
    filter: Any
    prior: Belief
    particles: int | None = None
    plant: Callable[..., ArrayLike] | None = None
    plant_noise: NoiseLike | None = None
    sensor: Callable[..., Any] | None = None
    general_problem: Problem = field(init=False, repr=False)
    # The prior, as one of our classes.
    start: Gaussian | Particles = field(init=False, repr=False)  #: :meta private:

    def __post_init__(self) -> None:
        problem = as_problem(self.problem)
        start, particles = check_beliefs(self.filter, self.prior, self.particles)
        vars(self).update(particles=particles, general_problem=problem, start=start)
        Plant(self)  # to refuse a bad one now

    @property
    def model(self) -> Model:
        """The model by which a run is judged.

        :meta private:
        """
        return self.general_problem.model.with_angles(self.start.periodic)


class Plant:
    """The true plant and its sensor: what a scenario states, or else what its models assume."""

    def __init__(self, scenario: Scenario) -> None:
        model, noise = scenario.general_problem.model, scenario.plant_noise
        self.noise = model.noise if noise is None else as_noise("plant_noise", noise)
        self._dynamics = model.functions["dynamics"]
        if scenario.plant is not None:
            self._dynamics = ModelFunction("plant", scenario.plant, self._dynamics.arguments)
        elif self.noise.dimension != (size := model.noise.dimension):
            raise ValueError(
                f"plant_noise must have {size} components, like noise; got {self.noise.dimension}"
            )
        self._sensor, self.sensor_noise = _true_sensor(scenario.sensor, scenario.filter)

    def move(self, x: Array, u: Array, w: Array, step: int, params: Any) -> Array:
        x = self._dynamics(x, u, w, now=context(step, params), size=len(x))
        if not checks.all_finite(x):
            raise DivergenceError(f"the plant must stay finite; got x = {x} at step {step + 1}")
        return x

    def read(self, x: Array, u: Array, rng: np.random.Generator, step: int, params: Any) -> Any:
        """One reading. With a `sensor_noise`, it is a list of numbers, yet to have that added."""
        sensor, noise = self._sensor, self.sensor_noise
        arguments = (x.copy(), u.copy()) if "u" in sensor.arguments else (x.copy(),)
        options = requested(sensor.keywords, context(step, params)) if sensor.keywords else {}
        try:  # the user's function itself: `ModelFunction` would turn a failure into NaN
            if noise is None:
                return copy.deepcopy(sensor.function(*arguments, rng, **options))
            value = sensor.function(*arguments, **options)
            exact = [value] if isinstance(value, float) else [*map(float, components(value))]
        except (ArithmeticError, ValueError, IndexError, TypeError) as error:
            raise (DivergenceError if is_arithmetic_fault(error) else ValueError)(
                f"{sensor.name} failed at step {step}, for x = {x}: {type(error).__name__}: {error}"
            ) from error
        if len(exact) != noise.dimension:
            raise ValueError(
                f"{sensor.name} must return {noise.dimension} number(s); got {len(exact)}"
            )
        return exact


def _true_sensor(
    sensor: Callable[..., Any] | None, filter: Filter
) -> tuple[ModelFunction, CheckedNoise | None]:
    """The function, and the noise to add to it unless it draws its own."""
    if sensor is not None and declares(sensor, "rng"):
        sees_input = list(signature_of(sensor).parameters).index("rng") > 1
        arguments = ("x", "u", "rng") if sees_input else ("x", "rng")
        return ModelFunction("sensor", sensor, arguments), None
    if (assumed := sensor_of(filter)) is None:
        raise TypeError(
            "sensor must be a function of (x, rng) that returns a reading, since the filter "
            f"has no measurement and measurement_noise to draw from; got {sensor!r}"
        )
    function = assumed.function if sensor is None else with_optional_input("sensor", sensor, "x")
    return function, assumed.noise
