"""Everyday ways to write a model, for the differential test.

In each, `a` and `b` are numbers, `v` and `w` are vectors of three, and `time` is the step. An
idiom with several lines leaves its result in `y`.
"""

import math
from collections import namedtuple
from dataclasses import dataclass
from enum import Enum
from functools import partial, reduce

import numpy as np
import scipy.linalg
import scipy.special

import ssa


def each(text, **choices):
    """One idiom for each line or for each `;;`, and for each word in a choice."""
    found = [x.strip() for line in text.split("\n") for x in line.split(";;")]
    for key, words in choices.items():
        found = [x.replace(f"<{key}>", word) for x in found for word in words.split()]
    return [x.replace(" \\ ", "\n") for x in dict.fromkeys(found) if x]


SHARED = "sin cos tan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt cbrt floor ceil trunc fabs"
SHARED += " isnan isinf isfinite radians degrees"
TRACED = [
    *each("np.<f>(a) ;; np.<f>(v) ;; math.<f>(a) ;; math.<f>(a / b)", f=SHARED),
    *each("math.<f>(a)", f="asin acos atan asinh acosh atanh"),
    *each("math.<f>(a, b) ;; math.<f>(a, 2)", f="atan2 pow fmod copysign hypot"),
    *each(
        "np.<f>(v)",
        f="arcsin arccos arctan arcsinh arccosh arctanh rint sign abs square negative positive "
        "deg2rad rad2deg sum mean prod max min any all cumsum diff round flip copy count_nonzero "
        "zeros_like ones_like logical_not atleast_2d diag linalg.norm size shape conjugate "
        "var std reciprocal real asanyarray",
    ),
    *each(
        "np.<f>(v, w) ;; np.<f>(a, 0.1)",
        f="add subtract multiply divide power arctan2 hypot mod fmod floor_divide copysign append "
        "logaddexp minimum maximum heaviside dot outer less equal logical_and logical_or "
        "logical_xor vdot",
    ),
    *each(
        "a <o> b ;; v <o> w ;; 2 <o> v ;; v <o> 0.1 ;; float(a) <o> 2 ;; math.fabs(a) <o> b",
        o="+ - * / // % ** < <= > >= == !=",
    ),
    *each("float(a) <o> float(b) ;; time <o> 3 ;; time <o> a ;; 7 <o> time", o="+ - * / // % <"),
    *each("a ** <n> ;; v ** <n> ;; abs(float(a)) ** <n>", n="0 1 2 3 4 5 -1 -2 0.5 1.5 2.0 -0.5"),
    *each("(a > 0) <o> (b > 0) ;; (v > 0) <o> (w > 0) ;; (a > 0) <o> True", o="& | ^ + * == <"),
    *each("(float(a) > 0) <o> (float(b) > 0) ;; (a > 0) <o> 2", o="+ - * / =="),
    *each("v.<f>() ;; (v > 0).<f>()", f="sum mean max min any all prod copy flatten ravel tolist"),
    *each("""
        -a ;; +a ;; abs(v) ;; a * 0 ;; a + 0 ;; 1 * a ;; 0 * (a / b) ;; round(a) ;; int(a)
        divmod(a, b) ;; pow(a, 2) ;; math.hypot(*v) ;; math.hypot(a) ;; np.round(a, 2) ;; bool(a)
        max(a, b) ;; min(a, b) ;; max(a, 0) ;; min(1.0, max(-1.0, a)) ;; max(v) ;; min(*v, 0.5)
        max(a / b, 0) ;; max(0, a / b) ;; b / max(a, 1e-3) ;; max(v, key=abs)
        math.sqrt(max(a, 0)) ;; np.sqrt([max(h, 0) for h in v]) ;; math.copysign(1, -time)
        1 / (-1 * (a > 0)) ;; 1 / (a + 0) ;; math.copysign(1, round(a)) ;; math.atan2(int(a), -1)
        np.arctan2(-np.ones(3) @ np.maximum(v, 0), -1)
        np.sin(np.array([round(a), b], float)) ;; 0.1 * round(a / 0.1) ;; min(1.0, round(a)) * b
        1 / np.clip(a, -1, 1) ;; 1 / np.clip(v, 0, None) ;; 1 / (1 + np.clip(v, 0, 1))
        max(a > 0, b > 0) ;; max(a > 0, 0.5) ;; sorted(v) ;; sum(v) ;; sum(h * h for h in v)
        sum(v > 0) ;; sum([a > 0, b > 0]) ;; all(v > 0) ;; any(h > 1 for h in v) ;; not a
        a and b ;; a or b ;; a if a > b else 2 * b ;; -1 < a < 1 ;; a in (0, 1) ;; ~(a > 0)
        2 * (a > 0) - 1 ;; a * (a > 0) ;; int(a > 0) - int(a < 0) ;; float(a > 0) ;; 1 - (a > 0)
        (v > 0).astype(float) ;; (v > 0).astype(int) - 1 ;; v.astype(bool)
        np.arctan2(np.zeros(3) @ v, -1) ;; np.arctan2(np.sum(v), -1) ;; 1 / (S @ v)
        np.where(a > 0, 1, -1) ;; np.where(v > 0, v, 0) ;; np.where(v, w, 1.5) ;; np.float64(a)
        np.where(v > 0, np.sqrt(v), w) ;; np.where(a > 0, v, w) ;; np.where(v > 0, w > 0, False)
        np.clip(a, -1, 1) ;; np.clip(v, -1, w) ;; np.clip(v, 0, None) ;; np.clip(v, 1, -1)
        v.clip(min=0) ;; np.clip(0.5, a, b) ;; np.clip([a, b], [0, -1], 1) ;; np.clip(a / b, 0, 1)
        -(np.clip(v, -1, 1) // 0.1) * 0.1 ;; (a + np.pi) % (2 * np.pi) - np.pi ;; math.floor(a) % 2
        A @ v ;; v @ A ;; S @ v ;; v @ A @ v ;; A.dot(v) ;; np.dot(A, v) ;; v.T @ w ;; S @ (v / w)
        A @ np.outer(v, w) ;; np.inner(v, w) ;; np.cross(v, w) ;; np.trace(np.outer(v, w))
        np.array([[1, 0, 2]]) @ v ;; np.array([1, 2, 3]).dot(v) ;; A @ [a, b, 1] ;; A.T @ v
        np.eye(3) @ v ;; np.diag([1, 2, 3]) @ v ;; np.linalg.inv(A) @ v ;; scipy.linalg.expm(A) @ v
        np.linalg.norm(v, 1) ;; np.linalg.norm(v, np.inf) ;; np.linalg.norm([a, b], ord=2)
        np.linalg.norm(A - v, axis=1) ;; np.linalg.norm(A * v) ;; (A * v).sum(axis=0)
        np.max(A * v, axis=1, keepdims=True) ;; np.mean(A * v, -1) ;; np.all(A < v, axis=0)
        np.array([a, 1]) ;; np.array([a, b], dtype=float) ;; np.asarray(v, float) ;; np.array(a)
        np.array([[a, 0], [1, b]]).T ;; np.array([a > 0, 2]) ;; np.array([a > 0, True]) ;; [*v, a]
        np.concatenate([v, [a]]) ;; np.hstack((a, v)) ;; np.vstack([v, w]) ;; np.stack([v, w], 1)
        np.column_stack([v, w]) ;; np.block([[A, v[:, None]]]) ;; np.r_[v, a, 1] ;; np.roll(v, 1)
        np.tile(v, 2) ;; np.repeat(v, 2) ;; np.split(v, [1]) ;; np.delete(v, 1) ;; np.full(2, a)
        v[::-1] ;; v[-1] ;; v[[2, 0]] ;; v[1:] ;; v[:, None] * w ;; v[v > 0].sum() ;; v[..., 0]
        v.reshape(3, 1) ;; v.reshape((-1, 1)).squeeze() ;; v[:1].item() ;; a.item() ;; len(v)
        v.shape[0] * a ;; np.isscalar(a) ;; np.ndim(v) ;; v + [1, 2, 3] ;; (1, 2, 3) * v
        isinstance(a, float) ;; isinstance(v, np.ndarray) ;; isinstance(time, int)
        hasattr(a, "__len__") ;; hasattr(v, "__len__") ;; v.dtype == float ;; SINGLE * v
        np.interp(a, [-1, 0, 2], [3, 1, 2]) ;; np.interp(v, KNOTS, KNOTS**2) ;; np.polyval(v, a)
        np.interp(a / b, [0, 1], [1, 2], left=-1, right=5) ;; np.polyval([1, -2, 3], v)
        np.sin(0.1 * time) ;; time**2 ;; time > 3 ;; a if time < 2 else b ;; 1 / (time + 1) ;; -time
        KNOTS[time % 5] ;; A[min(time, 2)] @ v ;; A[time % 3, 1] ;; 0.9**time
        KNOTS[int(min(4.0, max(0.0, a)))] ;; KNOTS[min(4, max(0, int(a)))] ;; np.array([time, a])
        list(map(math.sqrt, v)) ;; reduce(max, v) ;; partial(np.clip, a_min=0, a_max=1)(a)
        [g * h for g, h in zip(v, w)] ;; TABLE["gain"] * a ;; TABLE.get("none", 2) * a
        TANK.outflow(a) ;; TANK(a) ;; TANK.area * a ;; Tank(b)(a) ;; POINT.z * a
        Mode.ON.value * a ;; Point(a, b).h ;; math.prod(v) ;; np.c_[v, w]
        np.einsum("i,ij,j", v, A, w) ;; np.einsum("ij,j->i", A, v) ;; np.triu(A * v) ;; v.real
        np.tril(A * v) ;; (A * v).diagonal() ;; (A * v).swapaxes(0, 1) ;; A.argmax() * a ;; v.std()
        np.take(v, [0, 2]) ;; np.broadcast_to(v, (2, 3)) ;; np.expand_dims(v, 0) ;; np.around(v)
        np.broadcast_arrays(a, v) ;; np.atleast_1d(a) ;; np.amax(v) - np.amin(v) ;; np.ravel(a)
        a if TANK.mode is Mode.ON else b ;; a if TANK.mode == Mode.OFF else b ;; Tank.half(a)
        Pipe(a).width * b ;; Valve(a).width ;; ssa.Box(-1, 1).contains(a)
        list(h for h in v) ;; tuple(h for h in v) ;; (a is None) + b ;; (a is not None) + b
        DISC.contains(v) ;; (~DISC)(v) ;; GRID(v[:2]) ;; GRID([a / b, b])
        y = v.copy() \\ y[0] = a \\ y[1:] += w[:2]
        y = np.zeros(3) \\ z = y[1:] \\ y[2] = a \\ y = z
        y = np.zeros(3) \\ z = np.ravel(y) \\ z[0] = a
        y = np.eye(2) \\ y[0, 1] = a
        y = A.copy() \\ y[0] = v
        y = np.empty(2) \\ y.fill(a)
        y = np.zeros_like(v) \\ y[0] = a > 0
        y = np.array([0.0, 1.0]) \\ y *= a
        y = v + 1 \\ z = np.asarray(y) \\ z *= 2
        y = v + 1 \\ z = np.array(y) \\ z *= 2
        y = v + 1 \\ z = y.flatten() \\ z[0] = 0
        y = v + 1 \\ y[1:] = y[:-1]
        y = v + 0.5 \\ y[y < 0] = 0
        y = v > 0 \\ y[0] = a
        y = np.array([max(a, 0), max(b, 0)]) \\ y = 2 * y
        y = a \\ for k in range(3): y += k * b
        y = [] \\ for h in v: y.append(2 * h)
        y = a \\ unused = math.log(b)
        y = 0 \\ if a > 0: y = math.log(a)
        from math import sin \\ y = sin(a)
        with np.errstate(all="ignore"): y = a / b
    """),
]

# Each of these may be a black box, but must not be traced with another meaning.
OTHERS = [
    *each(
        "np.<f>(v)",
        f="sort argmax argmin argsort median ptp nansum nanmax nan_to_num cumprod unique "
        "signbit exp2 sinc fix unwrap gradient angle nonzero average isreal "
        "float32 int64 linalg.det spacing flatnonzero",
    ),
    *each(
        "np.<f>(v, w)",
        f="fmax fmin isclose allclose array_equal float_power convolve kron nextafter isin "
        "searchsorted digitize divmod",
    ),
    *each("math.<f>(a)", f="erf gamma exp2 modf frexp ulp"),
    *each("""
        math.log(a, 2) ;; math.log(a, b) ;; math.remainder(a, b) ;; math.isclose(a, b)
        math.fsum(v) ;; math.dist(v, w) ;; round(a, 1) ;; math.floor(a) + 1
        float(a) ** 0.5 ;; abs(float(a) ** float(b)) ;; (-2) ** a ;; 2 ** -time ;; 2**time
        1 / max(a, 0.0) ;; b / max(a, 0.0) ;; float(b) / max(a, 0) ;; (-1) ** (time % 2)
        np.exp(round(a)) ;; np.logical_and(int(a), 0.1) ;; np.sin([math.floor(a)])
        math.floor(a) == (b > 0) ;; np.linalg.norm([math.ceil(a), b]) ;; np.sin([round(a), b])
        np.array([int(a), b]) / 0.0 ;; np.exp(np.append(v, round(a))) ;; np.sin(max(round(a), b))
        np.sin([min(0.5, int(a)), b]) ;; max(round(a), b) * max(round(a), b) * 1.0
        np.sin([max(-1.0, min(1.0, round(a))), b]) ;; math.atan2(-max(0, a), -1)
        1 / np.clip(a, 0, 1) ;; np.arctan2(np.clip(v, -1, 0), -1) ;; 1 / np.clip(v, 0, w)
        math.atan2(-max(a, 0), -1)
        np.sin(v + [round(a), b, 1]) ;; np.sin(max(b, 1) * round(a))
        (a > 0) is (b > 0) ;; max(a, b) is a ;; (a > 0) is np.True_ ;; 1 / float(a).real
        time & 1 ;; time << 1 ;; ~time ;; (time * 1103515245123 + 12345) % 97 ;; KNOTS[time - 1]
        [1, 2][time > 2] ;; {0: a}.get(time, b) ;; len(str(time)) ;; len(f"{a}") ;; range(time)[-1]
        (a > 0) - (b > 0) ;; -(a > 0) ;; (a > 0) & 2 ;; (a > 0) // (b > 0) ;; np.sin(a > 0)
        abs(a > 0) ;; (v > 0) @ (w > 0) ;; np.diff(v > 0) ;; np.cumsum(v > 0) ;; np.square(a > 0)
        (float(a) > 0) is True ;; type(a) is float ;; isinstance(max(a, 0), int) ;; a.is_integer()
        (float(a) > 0) is False ;; (float(a) > 0) is not True ;; True is (float(a) > 0)
        (time - 2) is -1 ;; max(a, 0) is 0 ;; len(set(h > 0 for h in v))
        np.where(v > 0, 1, 0) // np.where(w > 0, 2, 0) ;; np.where(v > 0, 2, 1) ** -1
        v.astype(int) ;; v.astype(np.float32) ;; np.array(v, dtype=int) ;; SINGLE * float(a)
        np.sum(v, dtype=np.float32) ;; np.sum(v, where=v > 0) ;; np.max(v, initial=0) ;; 1j * a
        np.add.reduce(v) ;; np.maximum.accumulate(v) ;; np.add.outer(v, w) ;; np.where(v > 0)
        np.linalg.solve(A, v) ;; np.linalg.norm(A * v, 2) ;; np.linalg.norm(v, 3) ;; np.round(v, -1)
        np.einsum("i->i", v) ;; np.select([v > 1, v > 0], [v, w]) ;; np.linspace(a, b, 3)
        np.interp(a, [2, 0, 1], [1, 2, 3]) ;; np.interp(a, [0, 1], [0, 1], period=2)
        np.interp(0.5, v, w) ;; np.interp(a, [0, 1], [a, b]) ;; np.vectorize(abs)(v)
        scipy.special.expit(a) ;; np.ma.masked_less(v, 0).sum() ;; np.matrix(A) * v[:, None]
        [a, b] * 2 ;; np.float64(1) + [a, b] ;; a + [1, 2] ;; np.roll(v, time)
        np.ravel(A * v, "F")
        np.full(2, a, dtype=int) ;; np.full_like(v, a) ;; np.zeros_like(v > 0) + a ;; KNOTS[a > 0]
        y = np.zeros((2, 2)) \\ np.fill_diagonal(y, [1, 4]) \\ y = v[:2] @ y @ v[:2]
        y = np.zeros(3) \\ np.copyto(y, 2.0) \\ y = y * v
        y = np.zeros(3) \\ np.put(y, 0, 1) \\ y = y * v
        y = np.ones(3) \\ np.add(y, 1, out=y) \\ y = y * v
        y = np.ones(3) \\ np.add(v, 1, y)
        y = v + 1 \\ np.clip(y, 0, 1, out=y)
        y = v + 1 \\ y.sort()
        y = np.ones(3) \\ z = np.real(y) \\ y[0] = a \\ y = z
        y = np.ones((2, 2)) \\ z = np.swapaxes(y, 0, 1) \\ y[0] = a \\ y = z
        y = np.ones((2, 2)) \\ z = np.hsplit(y, 2) \\ y[0] = a \\ y = z
        y = np.ones((2, 2)) \\ z = np.diag(y) \\ y[0] = a \\ y = z
        y = (A * v).T + 1 \\ z = y.ravel() \\ z[0] = 7
        y = np.array([1, 2]) \\ y[0] = a
        y = np.zeros(2, dtype=np.float32) \\ y[0] = a
        y = np.array([max(a, 0), max(b, 0)]) \\ y[0] = 0.5
        y = np.where(v > 0, 1, 0) \\ y[0] = 0.5
        y = np.where(v > 0, 1, 0) \\ y += 0.5
        y = np.tanh(a) \\ while y > 0.1: y /= 2
        try: y = math.sqrt(a) \\ except ValueError: y = 0
        try: y = 1 / float(a) \\ except ZeroDivisionError: y = 7
        try: y = math.sqrt(a) \\ except: y = 0
        try: y = v.nothing \\ except AttributeError: y = a
        try: y = math.erf(a) \\ except: y = 0
        y = 0 \\ match float(a) > 0: \\   case True: y = 1
        y = 0 \\ match a: \\   case float(): y = 1
        y = a \\ if a > 5: raise OverflowError
    """),
]


Point = namedtuple("Point", "z h")


class Mode(Enum):
    ON, OFF = 1, 2


@dataclass
class Tank:
    width: float
    mode: Mode = Mode.ON

    @property
    def area(self):
        return self.width**2

    @staticmethod
    def half(level):
        return level / 2

    def outflow(self, level):
        return math.sqrt(level) * self.area

    __call__ = outflow


@dataclass(frozen=True)
class Pipe:
    width: float


class Valve:
    def __init__(self, width):
        vars(self).update(gain=2)
        self.width = width

    def __setattr__(self, name, value):
        super().__setattr__(name, self.gain * value)


WORLD = {
    **{"ssa": ssa, "Pipe": Pipe, "Valve": Valve},
    **{"np": np, "math": math, "scipy": scipy, "partial": partial, "reduce": reduce},
    **{"Tank": Tank, "TANK": Tank(1.5), "Mode": Mode, "TABLE": {"gain": -2}},
    "A": np.array([[0.9, 0.2, -1.0], [0.5, 1.0, 0.3], [2.0, -0.7, 0.1]]),
    "S": np.array([[1.0, 0, 0], [0, 0, 0], [0, -1, 1]]),
    "KNOTS": np.array([-2, -0.5, 0, 1, 3]),
    "SINGLE": np.float32(0.1),
    **{"Point": Point, "POINT": Point(2.0, 3.0)},
    "DISC": ssa.Ball([0, 1], 2, dims=[0, 2]) | ssa.Box([0, 0, -np.inf], [1, 2, 3]),
    "GRID": ssa.GridController(ssa.Box([-1, 0], [2, 1]), np.sin(np.arange(24)).reshape(4, 3, 2)),
}
