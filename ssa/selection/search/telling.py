"""Find the offsets of the told state that make the controller give a plan's inputs."""

import numpy as np

from ssa._support.checks import Array
from ssa.selection.search.nominal import Plan, finite
from ssa.selection.search.policy import mean_of
from ssa.selection.situation import Situation

SMALL = 1e-4  # a share that is next to nothing; its square is still well above rounding
ITERATIONS = 4  # of any inner loop, each of which starts near its answer
# In scales: from within the linear zone of a steep controller, to past a deep saturation.
_RADII = 2.0 ** np.arange(-16, 29)
_LONGEST_STEP = 30.0  # in scales: a longer one of Newton's may land anywhere in a saturation


class Probe:
    """The controller's answers to told states along each axis, near and far.

    `scale` is 0 for a component that must be told as it is.

    Attributes
    ----------
    seen, bounds, widths
        The inputs that it gave, shape (r_u, probes); the lowest and highest; their difference.
    directions : ndarray, shape (r_u, r_x)
        For each input, an offset of about one scale that moves it alone.
    inverse : ndarray, shape (r_x, r_u)
        The shortest offset for a change of the inputs, if the controller is linear.
    rough_units : ndarray, shape (r_u,)
        About what such an offset adds to each input.
    """

    def __init__(
        self, situation: Situation, stage: int, told: Array, memory: Array, scale: Array
    ) -> None:
        steps = np.diag(scale)[:, None, :, None] * (_RADII[:, None, None] * [1, -1])
        answers = _answers(situation, stage, told[:, None, None, None] + steps, memory)
        self.scale, self.seen = scale, answers.reshape(len(answers), -1)
        self.bounds = np.fmin.reduce(self.seen, axis=1), np.fmax.reduce(self.seen, axis=1)
        self.widths = self.bounds[1] - self.bounds[0]

        # Each input's slopes come from the nearest probes that really move it.
        rises = finite(answers[..., 0] - answers[..., 1])
        nearest = (np.abs(rises) > SMALL * np.abs(answers[..., 0])).any(axis=2).argmax(axis=1)
        slopes = rises[np.arange(len(rises)), nearest] / (2 * _RADII[nearest, None])
        lengths = np.sqrt(np.vecdot(slopes, slopes))
        rows = np.where(lengths[:, None] > 0, slopes / lengths[:, None], scale > 0)
        self.directions = (np.linalg.pinv(rows).T if len(rows) > 1 else rows) * scale
        self.inverse = finite(self.directions.T / lengths)
        self.rough_units = np.where(lengths > 0, np.minimum(lengths, self.widths), 1.0)


def _answers(situation: Situation, stage: int, told: Array, memory: Array) -> Array:
    """The inputs for many told states, whose components run along the first axis."""
    memories = [memory.reshape(-1, *[1] * (told.ndim - 1))] if len(memory) else []
    return situation.batch("controller", stage, told, *memories)[: situation.layout.inputs]


class Teller:
    """Asks the controller for one input after another, each to within its `tolerance`."""

    def __init__(self, situation: Situation, probe: Probe, tolerance: Array) -> None:
        self._situation, self._probe, self._tolerance = situation, probe, tolerance
        self._inverse, self._offset, self._memory = probe.inverse, 0 * probe.scale, situation.memory
        self.has_missed = False

    def follow(self, plan: Plan, gains: Array) -> Plan:
        """The plan, with offsets up to stage N. The plant gets the inputs that they really give."""
        situation, N = self._situation, self._situation.model.horizon
        offsets = self._all_at_once(plan.states[:N].T, plan.inputs[:N].T)
        x, calm = situation.belief.mean, mean_of(situation.model.noise)
        for k in range(len(offsets), N):
            wanted = plan.inputs[k] + gains[k].dot(x - plan.states[k])
            u = self.ask(k, x, wanted.clip(*self._probe.bounds))
            x = situation.call("dynamics", k, x, u, calm)
            offsets.append(self._offset)
        return plan._replace(offsets=np.array(offsets + offsets[-1:] * (len(gains) - N)))

    def _all_at_once(self, states: Array, wanted: Array) -> list[Array]:
        """Newton's method on all stages together, which needs a controller that is just a map."""
        situation, offsets = self._situation, 0 * states
        if len(self._memory) or situation.functions["controller"].varies:
            return []
        for _ in range(ITERATIONS):
            errors = wanted - _answers(situation, 0, states + offsets, self._memory)
            # No later stage makes up for an error here, so it must be far smaller.
            if (np.abs(errors.T) <= self._tolerance / 100).all():
                return list(offsets.T)
            if self._is_too_long((step := self._inverse @ errors).T):
                break
            offsets = offsets + step
        return []

    def ask(self, stage: int, x: Array, wanted: Array) -> Array:
        """Tell a state that gives this input, or else one near it. Returns the input."""
        offset = self._offset
        for _ in range(ITERATIONS + 1):
            u, memory = self._answer(stage, x + offset)
            step, is_met = self._inverse.dot(wanted - u), self._meets(u, wanted)
            if is_met or self._is_too_long(step):
                break
            offset = offset + step
        if not is_met:
            offset = self._bracket(stage, x, wanted)
            u, memory = self._answer(stage, x + offset)
            self.has_missed |= not self._meets(u, wanted)
        self._offset, self._memory = offset, memory
        return u

    def _bracket(self, stage: int, x: Array, wanted: Array) -> Array:
        """From no offset, meet one input after another, each along its own direction."""
        offset = 0 * x
        for i in [*range(len(wanted))] * (ITERATIONS if len(wanted) > 1 else 1):
            probe = Probe(self._situation, stage, x + offset, self._memory, self._probe.scale)
            offset = offset + self._root(stage, x + offset, probe.directions[i], i, wanted[i])
            if self._meets(self._answer(stage, x + offset)[0], wanted):
                break
        self._inverse = Probe(self._situation, stage, x + offset, self._memory, probe.scale).inverse
        return offset

    def _root(self, stage: int, told: Array, direction: Array, i: int, wanted: float) -> Array:
        """The shortest move, along `direction` or else an axis, that gives input i as wanted."""
        from scipy.optimize import brentq

        def error(length: float, ray: Array) -> float:
            found = self._answer(stage, told + length * ray)[0][i] - wanted
            return found if abs(found) > self._tolerance[i] else 0.0

        lengths = np.concatenate([[0], _RADII])
        for lines in (direction[None], np.diag(self._probe.scale)):
            rays = np.vstack([lines, -lines])
            moves = lengths[:, None, None] * rays
            errors = _answers(self._situation, stage, (told + moves).T, self._memory)[i].T - wanted
            errors[np.abs(errors) <= self._tolerance[i]] = 0
            for rung, index in np.argwhere(errors[:-1] * errors[1:] <= 0)[:ITERATIONS]:
                near, far, ray = *lengths[rung : rung + 2], rays[index]
                if error(near, ray) * error(far, ray) <= 0:
                    root = brentq(error, near, far, (ray,), SMALL**4, disp=False)
                    if error(root, ray) == 0:  # or else the controller jumps here
                        return root * ray
        # There is none. Take the shortest move that comes about as near as any.
        sizes = np.nan_to_num(np.abs(errors), nan=np.inf)
        return moves.reshape(-1, len(told))[(sizes <= 2 * sizes.min()).argmax()]

    def _answer(self, stage: int, told: Array) -> tuple[Array, Array]:
        arguments = (told, self._memory) if len(self._memory) else (told,)
        answer = self._situation.call("controller", stage, *arguments)
        return answer[: len(self._tolerance)], answer[len(self._tolerance) :]

    def _meets(self, u: Array, wanted: Array) -> bool:
        return bool((np.abs(u - wanted) <= self._tolerance).all())

    def _is_too_long(self, step: Array) -> bool:
        return bool((np.abs(step) > _LONGEST_STEP * self._probe.scale).any())


def gives_any_input(situation: Situation, probe: Probe) -> bool:
    """Whether the controller can jump between corners of its range, an eighth of the way in.

    A relay cannot, nor one with a delay or a rate limit, nor one whose inputs move together.
    """
    inset = probe.widths / 8
    if not (inset.any() and np.isfinite(inset).all()):
        return False
    low, high = probe.bounds[0] + inset, probe.bounds[1] - inset
    teller = Teller(situation, probe, inset / 8)
    for corner in (high, low, np.where(np.arange(len(low)) % 2, low, high)):
        teller.ask(0, situation.belief.mean, corner)
    return not teller.has_missed
