"""What a reading does to a cloud: weigh it, and then keep, resample or smooth it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssa._support.checks import Array
from ssa.beliefs import Particles
from ssa.filters import smoothing
from ssa.filters.degeneracy import FEW_ANCESTORS, FEW_PARTICLES, Collapse, Lineage
from ssa.filters.resampling import systematic_resample
from ssa.filters.smoothing import Wear

_TOY_CLOUD = 20  # particles: so few have no shape to smooth, and resolve only a large risk


class Notes(NamedTuple):
    """What one update leaves on the belief for the next."""

    log_weights: Array | None = None  # shape (L,): a weight that underflows may yet recover
    wear: Wear = Wear()
    lineage: Lineage | None = None
    collapse: Collapse | None = None
    is_fresh: bool = False  # whether the particles are new draws from the smoothed cloud


def weighed(
    belief: Particles,
    logs: Array,
    log_likelihoods: Callable[[Array], Array] | None,
    resample_below: float,
    rng: np.random.Generator,
) -> Particles | None:
    """The cloud after a reading with these log likelihoods; None if that is impossible.

    `log_likelihoods` gives those of other states. Without it, the cloud is never smoothed.
    """
    states, count = belief.states, len(logs)
    is_toy = count <= _TOY_CLOUD
    if is_toy or not resample_below:
        log_likelihoods = None
    notes = belief.notes
    if notes is None:
        notes = Notes(lineage=None if log_likelihoods or is_toy else Lineage.at_start(states))
    collapse = None if notes.collapse and notes.collapse.is_over(belief) else notes.collapse
    if (prior := belief.unequal_weights) is not None:
        logs = logs + (np.log(prior) if notes.log_weights is None else notes.log_weights)
    if (top := logs.item(logs.argmax())) == -np.inf:
        if log_likelihoods is None:
            return None
        return _smoothed(belief, log_likelihoods, notes.wear, collapse, rng)
    logs = logs - top
    weights = np.exp(logs)
    weights /= np.add.reduce(weights)  # half the overhead of sum
    effective = 1 / float(weights.dot(weights))
    resamples, error = effective < resample_below * count, notes.wear.error
    if log_likelihoods and resamples:
        error = notes.wear.after_reading(states, effective)
        if smoothing.is_worn(error, count):
            return _smoothed(belief, log_likelihoods, notes.wear, collapse, rng)

    drawn: float | None = count if resamples or belief.drawn else None
    if effective < FEW_PARTICLES and not is_toy:
        collapse = collapse or Collapse.of(belief)
    elif effective < _TOY_CLOUD:  # so that trust does not flicker under a sensor that is too sharp
        collapse = notes.collapse
    lineage = notes.lineage and notes.lineage.followed(states)
    if lineage and lineage.trials:
        collapse, drawn = lineage.collapse(weights) or collapse, lineage.worth(weights)
    if not resamples:
        notes = Notes(logs, notes.wear, lineage, collapse)
        return belief.sibling(states, weights, notes=notes, drawn=drawn)

    chosen = systematic_resample(weights, rng.random())
    wear = Wear(error, (chosen[1:] == chosen[:-1]) * 1.0) if log_likelihoods else notes.wear
    lineage = lineage and lineage._replace(ancestors=lineage.ancestors.take(chosen))
    notes = Notes(None, wear, lineage, collapse)
    return belief.sibling(states.take(chosen, axis=0), None, notes=notes, drawn=drawn)


def _smoothed(
    belief: Particles,
    log_likelihoods: Callable[[Array], Array],
    wear: Wear,
    collapse: Collapse | None,
    rng: np.random.Generator,
) -> Particles | None:
    if not (found := smoothing.refreshed(belief, log_likelihoods, wear.error, rng)):
        return None
    if found.parents < FEW_ANCESTORS and not collapse:
        collapse = Collapse.of(belief)
    notes = Notes(wear=found.wear, collapse=collapse, is_fresh=True)
    return belief.sibling(found.states, None, notes=notes, drawn=len(belief))
