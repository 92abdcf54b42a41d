"""From a differential equation to the `dynamics` of a problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.assignment import Guarded
from ssa._support.calls import Context, is_control_system, keywords_of, requested
from ssa._support.checks import Array

_TOLERANCE = 0.01  # of a step's size: a larger error would be as telling as a fault in the model
_DOUBLINGS = 7  # of the substeps, in search of enough: more could not be compiled


def discretize(rate: Any, dt: float, *, substeps: int = 2) -> Callable[..., Array]:
    r"""Turn a differential equation into `dynamics` that compile.

    The input and the noise are held for the step. The classical Runge-Kutta method (RK4) then gives

    .. math:: x_{k+1} = x_k + \int_0^{\Delta t} \text{rate}(x(s), u_k, w_k) \, ds.

    A selector tries one step from its first belief. If more substeps would change that step by over
    1%, it refuses the model and says how many are needed.

    Parameters
    ----------
    rate : callable, or a continuous python-control system
        ``rate(x, u, w)`` is the derivative of the state. It may declare `params` and `time`, which
        is the number of the step, as everywhere. A system's inputs are `u` and then `w`. Its `t` is
        the true time, and a dict given as `params` overrides its own parameters.
    dt : float
        The length of a step, in the equation's unit of time.
    substeps : int
        How many RK4 steps make one step. Each calls `rate` four times.

    Examples
    --------
    >>> dynamics = ssa.discretize(lambda x, u, w: -x + u + w, 0.1)
    >>> dynamics([1], [0], [0]).round(6)  # exp(-0.1)
    array([0.904837])
    """
    dt, substeps = checks.number("dt", dt, 0, np.inf), checks.integer("substeps", substeps)
    if is_control_system(rate):
        rate = _rate_of(rate, dt)
    keywords_of("rate", rate, ("x", "u", "w"))
    return RungeKutta(rate, dt, substeps)


class RungeKutta(Guarded):
    """One step of a differential equation."""

    def __init__(self, rate: Callable[..., Any], dt: float, substeps: int) -> None:
        self.__wrapped__ = rate  # so that a step declares the keywords that the rate declares
        self._dt, self._substeps = dt, substeps

    def __call__(self, x: ArrayLike, u: ArrayLike, w: ArrayLike, **now: Any) -> Array:
        state, held, noise = _vector(x), _vector(u), _vector(w)
        h = self._dt / self._substeps

        def slope(at: Array, elapsed: float) -> Array:
            clock = {"elapsed": elapsed} if isinstance(self.__wrapped__, _SystemRate) else {}
            found = _vector(self.__wrapped__(at.copy(), held.copy(), noise.copy(), **now, **clock))
            if len(found) != len(at):
                raise ValueError(f"rate must return {len(at)} number(s); got {len(found)}")
            return found

        for i in range(self._substeps):
            k1 = slope(state, i * h)
            k2 = slope(state + h / 2 * k1, (i + 0.5) * h)
            k3 = slope(state + h / 2 * k2, (i + 0.5) * h)
            k4 = slope(state + h * k3, (i + 1) * h)
            state = state + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        return state

    def require_accuracy(self, trials: Sequence[tuple[Array, ...]], now: Context) -> None:
        """Refuse substeps that are too long for a fast mode. Each trial is an (x, u, w)."""
        options = requested(keywords_of("rate", self.__wrapped__, ("x", "u", "w")), now)
        starts = np.array([x for x, _, _ in trials])

        def ends(substeps: int) -> Array:
            step = RungeKutta(self.__wrapped__, self._dt, substeps)
            return np.array([_or_nan(step, trial, options) for trial in trials])

        coarse = ends(self._substeps)
        for doubling in range(_DOUBLINGS + 1):
            substeps = self._substeps * 2**doubling
            fine = ends(2 * substeps)
            if _agree(starts, coarse, fine):
                if doubling == 0:
                    return
                remedy = f"Pass substeps={substeps} to discretize"
                break
            coarse = fine
        else:
            remedy = "Either rate is undefined there, or it is stiff: then drop its fastest modes"
        raise ValueError(
            f"with substeps={self._substeps}, a step of dynamics is not accurate to "
            f"{_TOLERANCE:.0%} near x = {starts[0]}. {remedy}"
        )

    def __repr__(self) -> str:
        name = getattr(self.__wrapped__, "__name__", "rate")
        return f"discretize({name}, {self._dt:g}, substeps={self._substeps})"


def _vector(value: Any) -> Array:
    """A new array of floats, from a number, an array, or a list of both."""
    parts = value if isinstance(value, (list, tuple)) else [value]
    return 1.0 * np.concatenate([np.ravel(part) for part in parts])


def _or_nan(step: RungeKutta, trial: tuple[Array, ...], options: Context) -> Array:
    try:
        return step(*trial, **options)
    except (ArithmeticError, ValueError):  # `math` raises where NumPy gives NaN
        return np.full(len(trial[0]), np.nan)


def _agree(starts: Array, coarse: Array, fine: Array) -> bool:
    """Whether half the trials do. The others may cross a jump of the rate, or leave its domain."""
    defined = np.isfinite(fine).all(axis=1)
    if not defined.any():
        return False
    size = np.median(abs(fine - starts)[defined], axis=0) + starts.std(axis=0)
    close = np.isclose(coarse, fine, atol=_TOLERANCE * size, rtol=1e-9)[defined]
    return bool(close.all(axis=1).mean() >= 0.5)


def _rate_of(system: Any, dt: float) -> Callable[..., Any]:
    if system.isdtime(strict=True):
        raise ValueError(
            "rate must be a continuous system; this one is discrete already. Write its step as a "
            "function, such as dynamics=lambda x, u, w: A @ x + B @ np.r_[u, w]"
        )
    if not hasattr(system, "updfcn"):
        raise TypeError(
            f"rate must be a system with a state; got a {type(system).__name__}. "
            "Choose one with control.ss"
        )
    return _LinearRate(system) if hasattr(system, "A") else _SystemRate(system, dt)


class _LinearRate:
    def __init__(self, system: Any) -> None:
        self._A, self._B = system.A, system.B

    def __call__(self, x: Array, u: Array, w: Array) -> Array:
        return self._A @ x + self._B @ _inputs(x, u, w, *self._B.shape)


class _SystemRate:
    """A nonlinear system's own update function, which can be traced where the system cannot."""

    def __init__(self, system: Any, dt: float) -> None:
        # An interconnection has none of its own, and is a black box.
        self._update = system.dynamics if hasattr(system, "syslist") else system.updfcn
        self._params, self._sizes, self._dt = system.params, (system.nstates, system.ninputs), dt

    def __call__(
        self, x: Array, u: Array, w: Array, *, time: int = 0, params: Any = None, elapsed: float = 0
    ) -> Any:
        given = {**self._params, **(params if isinstance(params, Mapping) else {})}
        return self._update(time * self._dt + elapsed, x, _inputs(x, u, w, *self._sizes), given)


def _inputs(x: Array, u: Array, w: Array, states: int | None, inputs: int | None) -> Array:
    if states not in (None, len(x)) or inputs not in (None, len(u) + len(w)):
        raise ValueError(
            f"the system has {states} state(s) and {inputs} input(s), but x has {len(x)} "
            f"component(s), u {len(u)} and w {len(w)}. Its inputs must be u and then w"
        )
    return np.concatenate([u, w])
