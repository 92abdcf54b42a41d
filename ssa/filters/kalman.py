"""The Kalman filter: the exact belief of a linear plant with Gaussian noise."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.calls import Context
from ssa._support.checks import Array, Seed
from ssa._support.schedule import as_signal, value_at
from ssa.beliefs import Gaussian, step_of
from ssa.filters.gaussian import GaussianFilter, Line, successor, without_rounding, wrap_turns
from ssa.filters.sensor import last_input
from ssa.problem import ProblemLike, model_arguments


class KalmanFilter(GaussianFilter):
    r"""The Kalman filter for ``x+ = F x + G u + offset + w`` and ``y = H x + D u + v``.

    `predict` moves the mean :math:`m` and the covariance :math:`P`, and `update` corrects them:

    .. math::
        m^- &= F m + G u + d, \\
        P^- &= F P F^\top + \Sigma_w, \\
        C &= P^- H^\top (H P^- H^\top + \Sigma_v)^{-1}, \\
        m^+ &= m^- + C (y - H m^- - D u), \\
        P^+ &= (I - C H) P^-.

    Its methods accept `rng`, unused, so that all filters are called alike. Each argument can be
    read back as an attribute, as can the `measurement` and `measurement_noise` that they imply.
    Assigning an argument has the effect of making the filter anew.

    Parameters
    ----------
    problem : LinearProblem, optional
        The filter takes its `F`, `G`, `noise_covariance` and `offset`, so that the two cannot
        disagree. Default: none, for a filter with a model of its own.
    F, G, noise_covariance : array_like, optional
        As for `LinearProblem`, in place of one.
    H : array_like
        The sensor's matrix.
    measurement_covariance : array_like
        Of `v`: a matrix, its diagonal, or one variance.
    D : array_like, optional
        How the last input shows in the reading. `update` then needs `control`. Default: it does
        not.
    offset : array_like or callable, optional
        A known push :math:`d` on the state: a vector, or a function of the keywords `time` and
        `params`. Default: zero.
    monitor : bool
        Whether to hold each reading against its prediction. While the recent ones lie too far from
        it, to one side or too still, the belief is not `trusted`, and one `MonitorWarning` says so.

    Examples
    --------
    >>> kalman = ssa.KalmanFilter(F=1, G=1, H=1, noise_covariance=1, measurement_covariance=1)
    >>> ahead = kalman.predict(ssa.Gaussian(0, 0), 1.0)
    >>> kalman.update(ahead, 3.0)  # halfway from 1 to 3
    Gaussian([2.0], [[0.5]])
    """

    _mismatch = ""  # why the matrices do not fit together, between two assignments
    measurement = property(lambda self: self._measurement)
    measurement_noise = property(lambda self: self._sensor_noise)

    def __init__(
        self,
        problem: ProblemLike | None = None,
        *,
        F: ArrayLike | None = None,
        G: ArrayLike | None = None,
        H: ArrayLike,
        noise_covariance: ArrayLike | None = None,
        measurement_covariance: ArrayLike,
        D: ArrayLike | None = None,
        offset: ArrayLike | Callable[..., ArrayLike] | None = None,
        monitor: bool = True,
    ) -> None:
        if problem is not None and not hasattr(problem, "noise_covariance"):
            raise TypeError(
                f"problem must be a LinearProblem; got {type(problem).__name__}. For a nonlinear "
                "one, use UnscentedFilter or ParticleFilter"
            )
        plant = {"F": F, "G": G, "noise_covariance": noise_covariance, "offset": offset}
        F, G, noise_covariance, offset = model_arguments(problem, plant, optional="offset")
        covariances = {
            "noise_covariance": noise_covariance,
            "measurement_covariance": measurement_covariance,
        }
        matrices = {"F": F, "G": G, "H": H, "D": D, "offset": offset, **covariances}
        own = checks.same_labels("xx xu yx yu x xx yy", **matrices)
        stated = getattr(problem, "labels", ())
        checks.aligned(filter=own, problem=stated)
        self._labels = own + stated
        size = len(checks.matrix("F", F))
        self.F, self.G = checks.matrix("F", F, size, size), checks.matrix("G", G, rows=size)
        self.H = checks.matrix("H", H, columns=size)
        self.noise_covariance = checks.semidefinite("noise_covariance", noise_covariance, size)
        V = checks.semidefinite("measurement_covariance", measurement_covariance, len(self.H))
        noise, read = Gaussian(np.zeros(len(V)), V), [x for x in self._labels if x[0] == "y"]
        super().__init__(noise.sibling(noise.mean, V, labels=tuple(read)), monitor)
        self.measurement_covariance = V
        self.D = None if D is None else checks.matrix("D", D, len(V), self.G.shape[1])
        self._measurement = (
            partial(_read_state, self.H)
            if self.D is None
            else partial(_read_state_and_input, self.H, self.D)
        )
        self._offset = None if offset is None else as_signal("offset", offset, size)
        self.offset = offset if callable(offset) else self._offset

    @np.errstate(over="ignore", invalid="ignore")
    def predict(
        self,
        belief: Gaussian,
        control: ArrayLike,
        *,
        rng: Seed | None = None,
        time: int | None = None,
        params: Any = None,
    ) -> Gaussian:
        """The belief one step on from `time`, under the input `control`."""
        self._check(belief)
        if hasattr(control, "iloc"):
            checks.aligned(filter=self._labels, control=checks.same_labels("u", control=control))
        time, F = step_of(belief, time), self.F
        u = checks.vector("control", control, self.G.shape[1])
        mean = F.dot(belief.mean) + self.G.dot(u)
        if self._offset is not None:
            mean += value_at(self._offset, len(mean), time=time, params=params)
        P = F.dot(belief.covariance).dot(F.T)
        if not self._all_noisy:
            P = without_rounding(P, (F * F).dot(belief.covariance.diagonal()))
        return successor(belief, mean, P + self.noise_covariance, time + 1)

    def _line(self, belief: Gaussian, y: Array, control: ArrayLike | None, now: Context) -> Line:
        H, D = self.H, self.D
        direct = 0.0 if D is None else D.dot(last_input(control, D.shape[1]))
        from_state = H.dot(belief.mean)
        if not checks.all_finite(y):  # so that the last bits are those of a sensor without the gaps
            from_state[y == y] = H[y == y].dot(belief.mean)
        innovation = y - direct - from_state
        if belief.periodic:
            wrap_turns(innovation, H, belief)
        return Line(from_state + direct, H, self.measurement_covariance, innovation)

    def _assign(self, name: str, value: Any) -> None:
        try:
            super()._assign(name, value)
            self._mismatch = ""
        except ValueError as error:
            # A matrix of a new size has to wait for the others, as H does for its covariance.
            resized = np.ndim(value) == 2 and np.shape(value) != np.shape(getattr(self, name))
            if not (resized or self._mismatch):
                raise
            vars(self)[name] = checks.array(name, value) if resized else value
            self._mismatch = str(error)

    def _check(self, belief: Gaussian) -> None:
        super()._check(belief)
        if self._mismatch:
            raise ValueError(f"after the last assignments to the filter, {self._mismatch}")
        if belief.dimension != len(self.F):
            raise ValueError(f"belief must have {len(self.F)} components; got {belief.dimension}")
        if belief.labels:
            checks.aligned(belief=belief.labels, filter=self._labels)


def _read_state(H: Array, x: Array) -> Array:
    return H @ x


def _read_state_and_input(H: Array, D: Array, x: Array, u: Array) -> Array:
    return H @ x + D @ u
