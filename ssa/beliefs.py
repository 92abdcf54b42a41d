"""What is known about the state: a weighted cloud of particles, or a Gaussian."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ssa._engine import normals
from ssa._support import checks
from ssa._support.assignment import Guarded
from ssa._support.checks import Array, Seed, frozen
from ssa._support.noise import ForeignNoise
from ssa.protocols import Noise

_Periodic: TypeAlias = Sequence[int] | Mapping[int, float] | int
# A variance under this share of its terms is rounding: a few units in a double's last place.
_ROUNDING = 2e-15
_ATOMS = 20  # up to so many distinct states are an exact distribution, and not draws from one


class _Belief(Guarded):
    _plain = ("time", "trusted")
    _periods: dict[int, float]
    #: The step that it belongs to: 0 for one that you make, and one more after each `predict`.
    time = 0
    #: False once its filter has found it to be wrong. No choice from it is then `guaranteed`.
    trusted = True
    labels: checks.Labels  #: :meta private:
    watch: Any = None  #: :meta private: the monitor's memory, since a filter keeps none

    def _successor(self, kind: type[Any], **fields: Any) -> Any:
        new = object.__new__(kind)
        vars(new).update(_periods=self._periods, labels=self.labels, watch=self.watch)
        vars(new).update({"time": self.time, "trusted": self.trusted} | fields)
        return new

    @property
    def periodic(self) -> Mapping[int, float]:
        """The period of each component that is an angle."""
        return MappingProxyType(self._periods)

    @property
    def dimension(self) -> int:
        raise NotImplementedError

    def draw_columns(self, rng: np.random.Generator, count: int) -> Array:
        raise NotImplementedError

    def sample(self, count: int, *, rng: Seed) -> Array:
        """`count` independent draws, one in each row."""
        count = checks.integer("count", count, high=checks.MAX_STORED // self.dimension)
        return self.draw_columns(checks.generator(rng), count).T.copy()

    def _set_periods(self, periodic: _Periodic, size: int) -> None:
        self._periods = {}
        for index in checks.indices("periodic", periodic):
            if index >= size:
                raise checks.refuse("periodic", periodic, f"component indices below {size}")
            period = periodic[index] if isinstance(periodic, Mapping) else 2 * np.pi
            self._periods[index] = checks.number("the period in periodic", period, 0, np.inf)

    def wrap_angles(self, differences: Array) -> Array:
        """Bring the angles in rows of differences within half a period of 0, in place.

        :meta private:
        """
        for index, period in self._periods.items():
            differences[..., index] -= period * np.rint(differences[..., index] / period)
        return differences


class Particles(_Belief):
    r"""A cloud of weighted states. It never changes once made.

    With states :math:`\xi^i` and weights :math:`p_i`, its mean and covariance are

    .. math::
        \hat\xi = \sum_i p_i \xi^i, \quad
        \Sigma = \sum_i p_i (\xi^i - \hat\xi)(\xi^i - \hat\xi)^\top.

    Parameters
    ----------
    states : array_like, shape (L, r_x)
        One row for each particle. A flat list holds L particles of one component.
    weights : array_like, shape (L,), optional
        Non-negative, in any scale. Default: equal.
    periodic : sequence of int or dict, optional
        The components that are angles in radians, or ``{component: period}``.

    Examples
    --------
    >>> cloud = ssa.Particles([[0.0], [4.0]], weights=[3, 1])
    >>> print(cloud.weights, cloud.mean, cloud.covariance)
    [0.75 0.25] [1.] [[3.]]
    >>> cloud.states.shape, cloud.sample(5, rng=0).shape
    ((2, 1), (5, 1))
    >>> heading = ssa.Particles([350, 20], periodic={0: 360})
    >>> print(heading.periodic, heading.mean.round() % 360)
    {0: 360.0} [5.]
    """

    notes: Any = None  #: :meta private: what the filter that made it must remember
    unequal_weights: Array | None = None  #: :meta private:
    #: :meta private: if it is known to be a random sample, the most draws that it can be worth
    drawn: float | None = None

    def __init__(
        self, states: ArrayLike, weights: ArrayLike | None = None, *, periodic: _Periodic = ()
    ) -> None:
        vars(self)["labels"] = checks.same_labels("Lx L", states=states, weights=weights)
        values = checks.array("states", states)
        if values.ndim == 3 and values.shape[2] == 1:
            values = values[:, :, 0]
        if values.ndim > 2:
            raise ValueError(f"states must have shape (L, r_x); got shape {values.shape}")
        self._states = values if values.ndim == 2 else values.reshape(-1, 1)
        checks.integer("the number of particles", len(self), high=checks.MAX_PARTICLES)
        self._set_periods(periodic, self.dimension)
        if weights is not None:
            given = checks.vector("weights", weights)
            if len(given) != len(self):
                raise ValueError(
                    f"weights must have one entry for each row of states; got {len(given)} "
                    f"for shape {values.shape}. The layout is (L, r_x), one row for each particle"
                )
            if given.min() < 0 or given.max() == 0:
                raise checks.refuse("weights", given, "non-negative and not all zero")
            if given.min() < given.max():
                given = given / given.max()
                vars(self)["unequal_weights"] = frozen(given / given.sum())

    def sibling(self, states: Array, weights: Array | None, **changes: Any) -> "Particles":
        """A cloud with the same angles, step and trust, from arrays that are already clean.

        :meta private:
        """
        weights = None if weights is None else frozen(weights)
        changes.setdefault("drawn", self.drawn)
        return self._successor(
            Particles, _states=frozen(states), unequal_weights=weights, **changes
        )

    def drawn_from(self, source: "Particles | Gaussian") -> "Particles":
        """These particles, as a sample of `source` that stands in for it.

        :meta private:
        """
        is_random = source.covariance.any()
        drawn = min(len(self), effective_draws(source)) if is_random else None
        return source._successor(Particles, _states=self._states, drawn=drawn)  # noqa: SLF001

    @cached_property
    def effective_draws(self) -> float:
        """How many independent draws it is worth. A few atoms are exact, and worth any number.

        :meta private:
        """
        if self.drawn is not None:
            weights = self.unequal_weights
            return self.drawn if weights is None else min(self.drawn, 1 / weights.dot(weights))
        rows = self._states.view(np.dtype((np.void, self._states[0].nbytes)))
        merged = np.bincount(np.unique(rows.ravel(), return_inverse=True)[1], self.weights)
        return math.inf if len(merged) <= _ATOMS else 1 / merged.dot(merged)

    @property
    def states(self) -> Array:
        """Shape (L, r_x)."""
        return self._states

    @property
    def weights(self) -> Array:
        """Shape (L,), summing to 1."""
        if self.unequal_weights is None:
            return _equal_weights(len(self._states))
        return self.unequal_weights

    @property
    def mean(self) -> Array:
        """The weighted mean; for an angle, the mean direction."""
        weights = self.weights
        mean = weights.dot(self._states)
        for index, period in self._periods.items():
            anchor = self._states[weights.argmax(), index]
            turns = np.exp(2j * np.pi * (self._states[:, index] - anchor) / period)
            mean[index] = anchor + np.angle(weights @ turns) * period / (2 * np.pi)
        return frozen(mean)

    @property
    def covariance(self) -> Array:
        """The covariance of the weighted cloud itself, with no small-sample correction."""
        deviations = self._states.T.copy()  # NumPy is slow along a short last axis
        deviations -= self.mean[:, None]
        self.wrap_angles(deviations.T)
        return frozen((deviations * self.weights).dot(deviations.T))

    @property
    def dimension(self) -> int:
        return self._states.shape[1]

    @cached_property
    def _cumulative(self) -> Array:
        cumulative = np.cumsum(self.weights)
        return cumulative / cumulative[-1]

    def draw_columns(self, rng: np.random.Generator, count: int) -> Array:
        points = rng.random(count)
        if self.unequal_weights is None:
            chosen = (points * len(self)).astype(np.intp)
        else:
            chosen = np.searchsorted(self._cumulative, points, side="right")
        return self._states.take(chosen, axis=0).T.copy()

    def __len__(self) -> int:
        return len(self._states)

    def __repr__(self) -> str:
        return f"<Particles: {len(self)} states of length {self.dimension}>"


class Gaussian(_Belief):
    """A normal distribution, as a belief or as a noise. It never changes once made.

    Parameters
    ----------
    mean : array_like, shape (r,)
        One number for each component.
    covariance : array_like
        A matrix, its diagonal, or one variance for all components. It may be singular.
    periodic : sequence of int or dict, optional
        As for `Particles`. On a measurement noise, it marks the readings that are angles.

    Examples
    --------
    >>> belief = ssa.Gaussian([1, 0], [0.04, 0.01], periodic=[1])  # variances, not deviations
    >>> print(belief.mean, belief.covariance.diagonal(), list(belief.periodic))
    [1. 0.] [0.04 0.01] [1]
    >>> belief.sample(1000, rng=0).std(axis=0).round(1)
    array([0.2, 0.1])
    """

    def __init__(self, mean: ArrayLike, covariance: ArrayLike, *, periodic: _Periodic = ()) -> None:
        vars(self)["labels"] = checks.same_labels("x xx", mean=mean, covariance=covariance)
        self._mean = checks.vector("mean", mean)
        self._covariance = checks.semidefinite("covariance", covariance, self.dimension)
        self._set_periods(periodic, self.dimension)

    def sibling(self, mean: Array, covariance: Array, **changes: Any) -> "Gaussian":
        """A Gaussian with the same angles, step and trust, from arrays that are already clean.

        :meta private:
        """
        return self._successor(
            Gaussian, _mean=frozen(mean), _covariance=frozen(covariance), **changes
        )

    @property
    def mean(self) -> Array:
        """Shape (r,)."""
        return self._mean

    @property
    def covariance(self) -> Array:
        """Shape (r, r)."""
        return self._covariance

    @property
    def dimension(self) -> int:
        return len(self._mean)

    @cached_property
    def _root(self) -> Array:
        return square_root(self._covariance)

    @cached_property
    def _factor(self) -> Array | None:
        return _cholesky(self._covariance)

    @cached_property
    def _deviations(self) -> Array | None:
        """The standard deviations, as a column or as one number, if components are independent."""
        diagonal = np.diag(self._root)
        if not np.array_equal(np.diag(diagonal), self._root):
            return None
        return diagonal[:, None] if np.ptp(diagonal) else diagonal[0]

    @cached_property
    def _centred(self) -> bool:
        return not self._mean.any()

    @cached_property
    def is_constant(self) -> bool:
        return not self._covariance.any()

    def draw_columns(self, rng: np.random.Generator, count: int) -> Array:
        return self.from_standard(normals.fill(rng, np.empty((self.dimension, count))))

    def from_standard(self, draws: Array) -> Array:
        """Turn standard normal columns, shape (..., r, count), into its own. It may reuse them.

        :meta private:
        """
        if self._deviations is None:
            draws = self._root @ draws
        else:  # a product of matrices would add up to half to the time of a draw
            draws *= self._deviations
        if not self._centred:
            draws += self._mean[:, None]
        return draws

    def log_density_of_columns(self, values: Array, seen: Array) -> Array:
        """Up to a constant, for each column, from the components that are `seen`.

        :meta private:
        """
        errors, root = values, self._factor
        if self._periods or not self._centred:
            errors = self.wrap_angles(values.T - self._mean).T
        if False in seen.tolist():
            errors, root = errors[seen], _cholesky(self._covariance[seen][:, seen])
        if root is None or 0 in root.diagonal().tolist():
            raise ValueError(
                f"a noise needs a positive definite covariance to have a density; got {self!r}"
            )
        if len(root) == 1:
            return -0.5 * np.square(errors[0] / root.item())
        scaled = np.linalg.solve(root, errors)
        return -0.5 * (scaled * scaled).sum(axis=0)

    def __repr__(self) -> str:
        return f"Gaussian({self._mean.tolist()}, {self._covariance.tolist()})"


CheckedNoise: TypeAlias = Gaussian | Particles | ForeignNoise


@lru_cache(maxsize=4)  # a filter asks for them several times in a step
def _equal_weights(count: int) -> Array:
    return frozen(np.full(count, 1 / count))


def as_noise(name: str, value: object) -> CheckedNoise:
    if isinstance(value, CheckedNoise):
        return value
    if type(value).__name__ == "multivariate_normal_frozen":
        return Gaussian(value.mean, value.cov)  # type: ignore[attr-defined]
    is_scipy = hasattr(value, "rvs") and not callable(value)
    # A pandas table has a `sample` of another meaning.
    own = isinstance(value, Noise) and not isinstance(value, type) and not hasattr(value, "iloc")
    if is_scipy or own:
        return ForeignNoise(name, value)
    raise TypeError(
        f"{name} must be ssa.Gaussian(mean, covariance), ssa.Particles, a frozen scipy.stats "
        "distribution such as uniform(-1, 2), or an object with a method sample(count, *, rng); "
        f"got {type(value).__name__}"
    )


def has_density(noise: CheckedNoise) -> TypeGuard[Gaussian | ForeignNoise]:
    if isinstance(noise, ForeignNoise):
        return noise.log_density is not None
    return isinstance(noise, Gaussian)


def effective_draws(distribution: CheckedNoise) -> float:
    return distribution.effective_draws if isinstance(distribution, Particles) else math.inf


def noise_labels(noise: CheckedNoise, belief: Particles | Gaussian) -> checks.Labels:
    """A noise's labels, if it has one component for each of the state's."""
    return getattr(noise, "labels", ()) if noise.dimension == belief.dimension else ()


def step_of(belief: Particles | Gaussian, time: int | None, previous: object = None) -> int:
    """The present step: as given, or else as far as the belief or the last choice has counted."""
    if time is not None:
        return checks.integer("time", time, low=0)
    last = getattr(previous, "time", None)
    return belief.time if last is None else max(belief.time, last + 1)


def square_root(covariance: Array) -> Array:
    """A matrix R with R R' = covariance. It is unique, and follows a change of units."""
    if (root := _cholesky(covariance)) is not None:
        return root
    deviations = np.sqrt(covariance.diagonal().clip(0))[:, None]
    scale = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(covariance / scale / scale.T)
    values[values < _ROUNDING * values[-1]] = 0
    return deviations * (vectors * np.sqrt(values)).dot(vectors.T)


def _cholesky(covariance: Array) -> Array | None:
    """The factor, with a zero column for a constant component; None if the rest is singular."""
    root = np.zeros(covariance.shape)
    for i, variance in enumerate(covariance.diagonal().tolist()):
        if variance > 0:
            column = covariance[i:, i] - root[i:, :i].dot(root[i, :i])
            if (pivot := column.item(0)) <= _ROUNDING * variance:
                return None
            root[i:, i] = column / math.sqrt(pivot)
    return root
