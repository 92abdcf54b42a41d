"""Two linear plants that are not the paper's: a motor that is sampled fast, and a heated room."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.checks import Array
from ssa.beliefs import Gaussian
from ssa.examples._parts import kalman_filtered, lqr
from ssa.linear import LinearProblem
from ssa.rivals import ClippedLQG
from ssa.sets import Box
from ssa.simulation import Scenario


def motor(*, step: float = 0.01, volts: float | None = None, epsilon: float = 0.1) -> Scenario:
    r"""A DC motor under LQR turns from -0.2 rad to 0, and must not pass 0.002 rad.

    The state is the angle, the speed and the current, and the input is the voltage. Only the
    angle is read. The horizon is 1.5 s, and a run of 2 s shows the whole move.

    .. math::
        \dot\theta &= \omega, \quad \dot\omega = i - 10 \omega, \\
        \dot i &= 2 u - 2 i - 0.02 \omega.

    Parameters
    ----------
    step : float
        The sampling period in seconds.
    volts : float, optional
        A limit on the voltage, in both directions. Default: no limit.
    epsilon
        As for `Problem`.

    Examples
    --------
    >>> ssa.examples.motor(step=0.1).problem.horizon
    15
    """
    from scipy.linalg import expm

    step = checks.number("step", step, 0, 1.5)
    # The last row holds the voltage over a step.
    held = expm(step * np.array([[0, 1, 0, 0], [0, -10, 1, 0], [0, -0.02, -2, 2], [0, 0, 0, 0]]))
    F, G, W = held[:3, :3], held[:3, 3:], [1e-8, 1e-4, 1e-4]
    Q, R = np.diag([100.0, 0, 0]), 0.01
    K, P = lqr(F, G, Q, R)
    most = None if volts is None else checks.number("volts", volts, 0, np.inf)
    return kalman_filtered(
        problem=LinearProblem(
            F=F,
            G=G,
            K=K,
            Q=Q,
            R=R,
            Q_N=P,
            noise_covariance=W,
            horizon=round(1.5 / step),
            epsilon=epsilon,
            state_constraint=Box(-np.inf, 0.002, dims=0),
            input_constraint=None if most is None else Box(-most, most),
        ),
        H=[1, 0, 0],
        measurement_covariance=0.005**2,
        prior=Gaussian([-0.2, 0, 0], [0.005**2, 1e-4, 1e-4]),
    )


def room(*, epsilon: float = 0.1, horizon: int = 24) -> Scenario:
    r"""A heated room must be above 20 °C from 7:00 to 18:00, and above 16 °C otherwise.

    The state is the temperature a of the air and b of the walls, and the input a heater of 0 to
    3 kW. Only the air is read. A step is 15 minutes, and step 0 is midnight. The controller is a
    thermostat that aims at the lowest temperature allowed, with the heat that would hold it.

    `params`, if you pass any, is the outdoor temperature at each step. The default weather swings
    by 4 °C around 5 °C, and over the first three days that mean falls by 2 °C a day.

    .. math::
        a^+ &= 0.85 a + 0.12 b + 0.03 T_{\mathrm{out}} + 0.6 u + w_1, \\
        b^+ &= 0.02 a + 0.975 b + 0.005 T_{\mathrm{out}} + w_2.

    Parameters
    ----------
    epsilon, horizon
        As for `Problem`.

    Examples
    --------
    >>> ssa.examples.room().problem.state_constraint(time=28)  # at 7:00
    Box([20.0], [inf], dims=[0])
    """
    F, G, W = np.array([[0.85, 0.12], [0.02, 0.975]]), np.array([[0.6], [0]]), [0.05**2, 0.01**2]
    Q, R = np.diag([1.0, 0]), 0.1
    return kalman_filtered(
        problem=LinearProblem(
            F=F,
            G=G,
            K=lqr(F, G, Q, R)[0],
            Q=Q,
            R=R,
            noise_covariance=W,
            horizon=horizon,
            epsilon=epsilon,
            offset=_from_outdoors,
            state_reference=partial(_settled, _lowest),
            input_reference=partial(_holding_power, _lowest),
            state_constraint=_comfort,
            input_constraint=Box(0, 3),
        ),
        H=[1, 0],
        measurement_covariance=0.2**2,
        prior=Gaussian([17, 15], [0.2**2, 0.5**2]),
    )


def thermostat(*, margin: float = 0.0, early: int = 0, night: float = 16.0) -> ClippedLQG:
    """The `room`'s controller with hand-set targets, fed the mean, and cut to the heater's range.

    It tests that range only, so its `guaranteed` says nothing about the room's temperature.

    Parameters
    ----------
    margin : float
        Degrees added to both set-points.
    early : int
        The number of steps before 7:00 at which the day's set-point starts.
    night : float
        The set-point at night. With 20, the thermostat is fixed.

    Examples
    --------
    >>> cold = ssa.Gaussian([16, 15], 0.01)
    >>> ssa.examples.thermostat(early=4).select(cold, time=24).control.round(1)  # kW at 6:00
    array([3.])
    """
    margin = checks.number("margin", margin, -np.inf, np.inf)
    night = checks.number("night", night, -np.inf, np.inf)
    aim = partial(_aim, 20 + margin, night + margin, checks.integer("early", early, 0, 28))
    return ClippedLQG(
        replace(
            room().problem,
            state_reference=partial(_settled, aim),
            input_reference=partial(_holding_power, aim),
            state_constraint=None,
        )
    )


def _outdoors(time: int, forecast: Array | None) -> float:
    if forecast is not None:
        return forecast[time]
    days = time / 96
    return 5 - 2 * min(days, 3) + 4 * math.cos(2 * math.pi * (days - 15 / 24))


def _aim(day: float, night: float, early: int, time: int) -> float:
    return day if 28 - early <= time % 96 < 72 else night


_lowest = partial(_aim, 20, 16, 0)


def _from_outdoors(*, time: int, params: Array | None = None) -> ArrayLike:
    outdoors = _outdoors(time, params)
    return 0.03 * outdoors, 0.005 * outdoors


def _settled(aim: Callable[[int], float], *, time: int, params: Array | None = None) -> ArrayLike:
    air = aim(time)
    return air, 0.8 * air + 0.2 * _outdoors(time, params)


def _holding_power(aim: Callable[[int], float], *, time: int, params: Array | None = None) -> float:
    return 0.09 * (aim(time) - _outdoors(time, params))


def _comfort(*, time: int) -> Box:
    return Box(_lowest(time), np.inf, dims=0)
