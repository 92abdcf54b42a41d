"""What a search starts from: the last step's plan, or what the first step of a run finds out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssa._support.checks import Array
from ssa.selection.search.limits import SLOWEST
from ssa.selection.search.nominal import Nominal, Plan, finite, varies
from ssa.selection.search.objective import ends_at_horizon
from ssa.selection.search.policy import Exploring, Paths
from ssa.selection.search.regulator import Regulator
from ssa.selection.search.telling import ITERATIONS, SMALL, Probe, gives_any_input
from ssa.selection.situation import Situation

_OF_MOTION = 0.1  # of a plan's: it measures the state where a precise sensor leaves no spread


@dataclass
class WarmStart:
    """What a search works on, and leaves for the next."""

    step: int  # how many selections of this run came before
    observer: Array  # (stages, r_x, r_y): its gains
    plan: Plan
    regulator: Regulator
    gains: Array  # (view, r_u, r_x): the regulator's
    reactions: Array  # (K,): the stages that an input takes to move each constraint
    room: Array  # (K,): deviations that later stages keep, since an earlier plan fell short
    view: int  # where the data allow it
    ends: bool  # whether the cost ends at stage N, with the terminal cost
    plans_inputs: bool  # or else the program's variables are the offsets
    listens: bool = True  # whether the prediction takes the observer's feedback

    @property
    def feedback(self) -> Array:
        return self.observer * self.listens

    def fits(self, situation: Situation) -> bool:
        """Whether its arrays have the sizes that this problem needs."""
        layout = situation.layout
        sizes = *self.observer.shape[1:], len(self.regulator.units), len(self.reactions)
        wanted = layout.states, layout.readings, layout.inputs, len(layout.constraints)
        return sizes == wanted and min(len(self.observer), self.view) >= situation.model.horizon

    def moved_on(self, nominal: Nominal, free: Array) -> "WarmStart":
        """By one step. After the plan's last stage, that one is held."""
        situation, belief = nominal.situation, nominal.situation.belief
        view = nominal.within_data(self.view) if varies(situation) else self.view
        stages = np.minimum(np.arange(1, view + 1), len(self.gains) - 1)
        states, inputs, offsets = (x[stages] for x in self.plan)
        if belief.periodic:  # the mean may have been written in another turn
            states += belief.wrap_angles(states[0] - belief.mean) - (states[0] - belief.mean)
        plan = Plan(states, inputs, offsets * free)
        return replace(self, step=self.step + 1, plan=plan, gains=self.gains[stages])


def cold_start(nominal: Nominal, free: Array, pilot: Callable[[Array, Array], Paths]) -> WarmStart:
    """Fit the observer, see how long a view the cost needs, and plan to hold the state."""
    situation, N = Exploring.of(nominal.situation), nominal.situation.model.horizon
    layout, belief = situation.layout, situation.belief
    # With no sensor the spread only grows, though the real loop will have readings.
    stages = nominal.within_data(max(N, SLOWEST)) if situation.sensor else N
    offsets = np.zeros((stages, layout.states))
    observer = np.zeros((stages, layout.states, layout.readings))
    for _ in range(ITERATIONS + 1 if situation.sensor else 1):
        paths = pilot(offsets, observer)
        observer = paths.better_gains(observer)
    scale = scale_of(paths, np.array([belief.mean, paths.estimates[:, 0, 0]]))
    probe = Probe(situation, 0, belief.mean, situation.memory, scale * free)
    hold = Plan(belief.mean[None], paths.inputs[None, :, 0, 0], offsets[:1])
    regulator = Regulator(situation, hold, scale, probe)
    gain, view = regulator.settle()
    view = max(view, N + 1)
    held = np.zeros(nominal.within_data(view), int)
    return WarmStart(
        step=0,
        observer=observer,
        plan=Plan(*[x[held] for x in hold]),
        regulator=regulator,
        gains=gain[held],
        reactions=np.zeros(len(layout.constraints), int),
        room=np.zeros(len(layout.constraints)),
        view=view,
        ends=ends_at_horizon(situation),
        plans_inputs=gives_any_input(situation, probe),
    )


def scale_of(pilot: Paths, states: Array) -> Array:
    """A length for each component that follows its unit. `states` are a plan's."""
    early = pilot.before[:, : len(pilot.states) + 1]  # noise reaches every component by then
    spread = np.maximum(early.std(axis=2).max(axis=1), pilot.states[:, 0].std(axis=1))
    motion = finite(np.abs(states - states[0])).max(axis=0)
    scale = np.maximum(spread, np.fmax(_OF_MOTION * motion, 10 * SMALL * np.abs(states[0])))
    return np.where(scale > 0, scale, 1.0)
