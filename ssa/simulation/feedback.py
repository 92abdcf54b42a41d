"""The filter and the selector: the half of a loop that a simulation and a replay share."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ssa._support import checks
from ssa._support.calls import signature_of
from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles
from ssa.filters import ParticleFilter
from ssa.filters.gaussian import GaussianFilter
from ssa.protocols import Belief, Choice, Filter, Selector


class Feedback:
    """Calls both along one run, each with its own stream and the keywords that it declares."""

    def __init__(
        self,
        filter: Filter,
        selector: Selector,
        params: Any,
        for_filter: np.random.Generator,
        for_selector: np.random.Generator,
    ) -> None:
        self._filter, self._selector = filter, selector
        self._filtering = {"rng": for_filter, "params": params}
        self._selecting = {"rng": for_selector, "params": params}
        self._remembers = declares(selector.select, "previous")
        self._sees_input = declares(filter.update, "control")
        self.previous: Choice | None = None

    def select(self, belief: Belief, step: int) -> Choice:
        last: dict[str, Any] = {"previous": self.previous} if self._remembers else {}
        self.previous = self._selector.select(belief, time=step, **self._selecting, **last)
        return self.previous

    def filter(self, belief: Belief, u: Array, y: Any, step: int) -> tuple[Belief, Belief]:
        """The next belief, before and after its reading `y`."""
        # Copies, since a user's filter may work in place.
        ahead = self._filter.predict(belief, u.copy(), time=step, **self._filtering)
        last: dict[str, Any] = {"control": u.copy()} if self._sees_input else {}
        after = self._filter.update(ahead, copy.copy(y), time=step + 1, **self._filtering, **last)
        return ahead, after


def declares(function: Callable[..., object], keyword: str) -> bool:
    """Whether the function names this argument. A bare ``**options`` does not."""
    try:
        return keyword in signature_of(function).parameters
    except (TypeError, ValueError):
        return False


def _is_filter(filter: object) -> bool:
    """Other libraries' filters have methods of these names too, but keep the belief inside."""
    if isinstance(filter, type) or not isinstance(filter, Filter):
        return False
    for method in filter.predict, filter.update:
        try:
            signature = signature_of(method, follow_wrapped=False)
            signature.bind_partial("belief", "vector", rng=0, time=0, params=None)
        except TypeError:
            return False
        first = next(iter(signature.parameters.values()))
        if first.default is not first.empty:  # it can do without a belief
            return False
    return True


def check_beliefs(
    filter: Filter, prior: Belief, particles: int | None
) -> tuple[Gaussian | Particles, int | None]:
    """The prior (a user's own class as its moments) and `particles`, once they suit the filter."""
    if not _is_filter(filter):
        raise TypeError(
            "filter must be ssa.ParticleFilter, ssa.KalmanFilter or ssa.UnscentedFilter, or follow "
            "ssa.protocols.Filter: predict(belief, control, *, rng, time, params) and "
            "update(belief, y, *, rng, time, params) each return a new belief; got "
            f"{type(filter).__module__}.{type(filter).__name__}"
        )
    if isinstance(filter, GaussianFilter):
        checks.instance("prior, with a Kalman or unscented filter,", prior, Gaussian)
        if particles is not None:
            raise checks.refuse("particles", particles, "None with a Kalman or unscented filter")
    if not all(hasattr(prior, part) for part in ("sample", "mean", "covariance")):
        checks.instance("prior", prior, Gaussian, Particles)
    if not isinstance(prior, Gaussian | Particles):
        prior = Gaussian(prior.mean, prior.covariance)
    if particles is not None:
        particles = checks.integer("particles", particles, high=checks.MAX_PARTICLES)
    elif isinstance(filter, ParticleFilter) and isinstance(prior, Gaussian):
        needs = "a whole number, such as 400, since a particle filter must draw from this prior"
        raise checks.refuse("particles", particles, needs)
    return prior, particles


def first_belief(
    prior: Belief, start: Gaussian | Particles, particles: int | None, rng: np.random.Generator
) -> Belief:
    if particles is None:
        return prior
    return Particles(prior.sample(particles, rng=rng), periodic=start.periodic).drawn_from(start)


def check_selector(selector: Selector) -> None:
    if isinstance(selector, type) or not isinstance(selector, Selector):
        raise TypeError(
            f"selector must be a selector such as ssa.ParticleSelector(problem); got {selector!r}"
        )
