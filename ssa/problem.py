"""The paper's items I to VI, in one object."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssa import _checks
from ssa._checks import Array
from ssa._functions import Context, ModelFunction
from ssa._noise import Noise, as_noise
from ssa.beliefs import Gaussian, Particles
from ssa.sets import Set, _as_set

_ARGUMENTS = {
    "dynamics": ("x", "u", "w"),
    "controller": ("x",),
    "stage_cost": ("x", "u"),
    "terminal_cost": ("x",),
    "state_constraint": ("x",),
    "input_constraint": ("u",),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """A plant, the controller that it already has, a cost and chance constraints.

    Each function is written for one state, takes vectors and has no memory. It may also
    declare the keywords `time` and `params`. Use `dataclasses.replace` to vary a problem.

    Parameters
    ----------
    dynamics : callable
        ``dynamics(x, u, w)`` is the next state.
    noise : Gaussian, Particles or frozen scipy.stats distribution
        The distribution of `w`.
    controller : callable
        ``controller(x)`` is the input.
    stage_cost : callable
        ``stage_cost(x, u)``, summed over stages 0 to N.
    horizon : int
        The number of stages, N.
    epsilon : float
        The accepted probability of a violation, for each stage and each constraint.
    state_constraint : Set or callable, optional
        Where the state should be at stages 1 to N.
    input_constraint : Set or callable, optional
        Where the input should be at stages 0 to N - 1.
    terminal_cost : callable, optional
        ``terminal_cost(x)`` replaces the stage cost at stage N.
    """

    dynamics: Callable[..., Any]
    noise: Any
    controller: Callable[..., Any]
    stage_cost: Callable[..., Any]
    horizon: int
    epsilon: float
    state_constraint: Set | Callable[..., Any] | None = None
    input_constraint: Set | Callable[..., Any] | None = None
    terminal_cost: Callable[..., Any] | None = None
    _noise: Noise = field(init=False, repr=False)
    _functions: dict[str, ModelFunction] = field(init=False, repr=False)
    _input_sizes: dict[int, int] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        functions = {}
        for name, arguments in _ARGUMENTS.items():
            function, predicate = getattr(self, name), name.endswith("constraint")
            if function is None and (predicate or name == "terminal_cost"):
                continue
            if predicate:
                function = _as_set(name, function)
            functions[name] = ModelFunction(name, function, arguments, predicate=predicate)
        vars(self).update(
            horizon=_checks.integer("horizon", self.horizon, high=_checks.MAX_HORIZON),
            epsilon=_checks.number("epsilon", self.epsilon, 0, 1),
            _noise=as_noise("noise", self.noise),
            _functions=functions,
        )

    def _input_size(self, belief: Particles | Gaussian, now: Context) -> int:
        """r_u. The first belief of each size also checks that the functions fit together."""
        size = belief._size
        if size not in self._input_sizes:
            with _explain_layout(belief), np.errstate(all="ignore"):
                self._input_sizes[size] = self._check_sizes(belief, now)
        return self._input_sizes[size]

    def _check_sizes(self, belief: Particles | Gaussian, now: Context) -> int:
        functions, rng = self._functions, np.random.default_rng(0)
        for x in belief._draw(rng, 16).T:
            u = functions["controller"](x, now=now)
            if np.isfinite(u).all():
                break
        if len(u) == 0:
            raise ValueError("controller must return at least one number; got none")
        functions["dynamics"](x, u, self._noise._draw(rng, 1)[:, 0], now=now, size=len(x))
        for name, size in (("state_constraint", len(x)), ("input_constraint", len(u))):
            if name in functions:
                functions[name].function._check_size(name, size)
        return len(u)

    def _control(self, state: Array, now: Context) -> Array:
        control = self._functions["controller"](state, now=now)
        if not _checks.all_finite(control):
            raise ValueError(f"controller must return finite numbers; got {control} at x = {state}")
        return control


class _explain_layout:
    """Adds the likely cause to an error that a transposed cloud has set off."""

    def __init__(self, belief: Particles | Gaussian) -> None:
        self.belief = belief

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        belief = self.belief
        if isinstance(error, ValueError) and isinstance(belief, Particles):
            if not len(belief) >= belief._size > 1:
                raise ValueError(
                    f"{error}. The belief holds {len(belief)} particle(s) of length "
                    f"{belief._size}: the layout is (L, r_x), one row for each particle"
                ) from error


def _as_problem(problem: Any) -> Problem:
    problem = problem.to_problem() if hasattr(problem, "to_problem") else problem
    _checks.instance("problem", problem, Problem)
    return problem
