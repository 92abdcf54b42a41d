"""What a selector faces at one step: the problem, the belief, the time and the `params`."""

from functools import lru_cache
from typing import Any

import numpy as np

from ssa._engine.bound import Binding, BoundModel
from ssa._engine.step import Layout
from ssa._engine.tracing.function import PROBES
from ssa._support import checks
from ssa._support.calls import context
from ssa._support.checks import Array, Seed
from ssa.beliefs import Gaussian, Particles, step_of
from ssa.filters import Sensor
from ssa.problem import Model
from ssa.protocols import Choice
from ssa.selection.trust import can_vouch


class Situation(BoundModel):
    """With a `sensor`, a prediction may also simulate readings."""

    def __init__(
        self,
        model: Model,
        belief: Particles | Gaussian,
        time: int | None,
        params: Any,
        previous: Choice | None,
        sensor: Sensor | None = None,
    ) -> None:
        checks.instance("belief", belief, Particles, Gaussian)
        time = step_of(belief, time, previous)
        model.check_labels(belief)
        self.model = model = model.with_angles(belief.periodic)
        self.belief, self.sensor = belief, sensor
        self.memory = model.memory_at(time, previous)
        inputs = model.input_size(belief, context(time, params))
        super().__init__(_bind(model, belief.dimension, inputs, sensor), time, params)

    def control(self, state: Array) -> tuple[Array, Array | None]:
        """The input to apply if the controller is told this state, and its next memory."""
        return self.model.control(state, self.memory, self.now(0))

    def generator(self, rng: Seed) -> np.random.Generator:
        return checks.generator(rng, "select", self.time)

    def can_vouch(self) -> bool:
        """Whether a choice that has passed its test is guaranteed."""
        return can_vouch(self.belief, self.model.constraints, self.model.noise)

    def probes(self, name: str) -> list[Array]:
        rng, arguments = np.random.default_rng(0), self.functions[name].arguments
        values = {
            "x": self.belief.draw_columns(rng, PROBES),
            "w": self.model.noise.draw_columns(rng, PROBES),
            "memory": self.memory[:, None].repeat(PROBES, axis=1),
        }
        if "u" in arguments:
            with np.errstate(all="ignore"):
                inputs = [self.stage(0).controller(x, self.memory)[0] for x in values["x"].T]
            values["u"] = np.nan_to_num(np.transpose(inputs), posinf=0, neginf=0)
        return [values[argument] for argument in arguments]


@lru_cache(maxsize=64)
def _bind(model: Model, states: int, inputs: int, sensor: Sensor | None) -> Binding:
    functions = model.functions | ({"measurement": sensor.function} if sensor else {})
    layout = Layout(
        states=states,
        inputs=inputs,
        memory=len(model.first_memory),
        readings=sensor.noise.dimension if sensor else 0,
        constraints=tuple((each.name, each.arguments) for each in model.constraints),
        has_terminal_cost="terminal_cost" in functions,
        sensor_sees_input=sensor is not None and sensor.sees_input,
    )
    return Binding(functions, layout, model.noise.dimension, model.audits.setdefault(layout, {}))
