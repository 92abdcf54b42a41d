"""What a user describes: plant, controller, cost and constraints (the paper's items I to VI)."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ssa._engine.tracing.function import ModelFunction
from ssa._support import checks
from ssa._support.assignment import KeepsReadOnly
from ssa._support.calls import Context, components, context, needs_more, requested
from ssa._support.checks import Array
from ssa.beliefs import Gaussian, Particles, as_noise, noise_labels
from ssa.continuous import RungeKutta
from ssa.errors import DivergenceError
from ssa.protocols import Choice, NoiseLike
from ssa.sets import Set, as_set

_TRIALS = 16  # states on which a model is first tried: it may be undefined at some


@dataclass(frozen=True)
class Chance:
    """A constraint with a risk of its own.

    Parameters
    ----------
    constraint : Set or callable
        The allowed values: a set, or a function that is true on them.
    epsilon : float
        The accepted probability that it is broken, at each stage.

    Examples
    --------
    >>> wall = ssa.Chance(ssa.Box(-np.inf, 2), 0.01)
    >>> comfort = ssa.Chance(ssa.Box(-1, 1), 0.2)
    >>> [each.epsilon for each in (wall, comfort)]  # such a list is a state_constraint
    [0.01, 0.2]
    """

    constraint: Set | Callable[..., Any]
    epsilon: float

    def __post_init__(self) -> None:
        vars(self)["epsilon"] = checks.number("the epsilon of a Chance", self.epsilon, 0, 1)


_OneConstraint: TypeAlias = Set | Callable[..., Any] | Chance
Constraints: TypeAlias = _OneConstraint | list[_OneConstraint] | tuple[_OneConstraint, ...] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(KeepsReadOnly):
    r"""A plant, the controller that it already has, a cost and chance constraints.

    Each function is written for one state, takes vectors and keeps nothing between calls. It may
    also declare the keywords `time` and `params`. `dataclasses.replace` varies a problem.

    The plant, the expected cost and the constraints are

    .. math::
        x_{k+1} &= f(x_k, u_k, w_k), \\
        J &= \mathbb E \sum_{k=0}^{N} \ell(x_k, u_k), \\
        \epsilon &\ge \Pr(x_{k+1} \notin \mathbb X), \quad \epsilon \ge \Pr(u_k \notin \mathbb U).

    Parameters
    ----------
    dynamics : callable
        ``dynamics(x, u, w)`` is the next state. `discretize` makes it of a differential equation.
    noise : Gaussian, Particles, a scipy.stats distribution, or your own `protocols.Noise`
        The distribution of `w`.
    controller : callable
        ``controller(x)`` is the input.
    stage_cost : callable
        ``stage_cost(x, u)``, summed over stages 0 to N.
    horizon : int
        The number of stages, N.
    epsilon : float
        The accepted probability of a violation, for each stage and each constraint that is not a
        `Chance`. Default: none, so every constraint must be one.
    state_constraint : Set, callable or Chance, or a list of them, optional
        Where the state should be at stages 1 to N. Each item of a list is tested by itself.
        Default: anywhere.
    input_constraint : the same, optional
        Where the input should be at stages 0 to N - 1. A function of ``(x, u)`` also sees the true
        state at which the input is applied. Default: anywhere.
    terminal_cost : callable, optional
        ``terminal_cost(x)`` replaces the stage cost at stage N, and a study adds it at a run's end.
        Default: the stage cost stands.
    memory : array_like, optional
        The first memory of a controller that has one, such as an integral or the last input. The
        controller is then ``controller(x, memory)``, and returns ``(u, next_memory)``. Default: no
        memory.

    Examples
    --------
    >>> problem = ssa.Problem(
    ...     dynamics=lambda x, u, w: x + u + w,
    ...     noise=ssa.Gaussian(0, 0.01),
    ...     controller=lambda x: -0.5 * x,
    ...     stage_cost=lambda x, u: x @ x + u @ u,
    ...     state_constraint=ssa.Box(0.5, np.inf),
    ...     epsilon=0.1,
    ...     horizon=2,
    ... )
    >>> ssa.MeanSelector(problem).select(ssa.Gaussian(1, 0.04)).control
    array([-0.5])
    """

    dynamics: Callable[..., Any]
    noise: NoiseLike
    controller: Callable[..., Any]
    stage_cost: Callable[..., Any]
    horizon: int
    epsilon: float | None = None
    state_constraint: Constraints = None
    input_constraint: Constraints = None
    terminal_cost: Callable[..., Any] | None = None
    memory: ArrayLike | None = None
    model: "Model" = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(
            horizon=checks.integer("horizon", self.horizon, high=checks.MAX_HORIZON),
            epsilon=None if self.epsilon is None else checks.number("epsilon", self.epsilon, 0, 1),
            memory=None if self.memory is None else checks.vector("memory", self.memory),
        )
        vars(self)["model"] = Model(self)


@runtime_checkable
class ProblemLike(Protocol):
    """A special kind of problem, such as a `LinearProblem`."""

    def to_problem(self) -> Problem: ...


class Constraint(NamedTuple):
    """One chance constraint of a problem."""

    name: str  # as the user would point at it: "state_constraint", or "input_constraint[1]"
    kind: str  # "state" or "input"
    position: int  # in the user's list of that kind
    region: Set
    epsilon: float

    @property
    def arguments(self) -> tuple[str, ...]:
        """What it is a test of: the state, the input, or the input together with the state."""
        if self.kind == "state":
            return ("x",)
        return ("x", "u") if isinstance(self.region, StateAndInput) else ("u",)


class StateAndInput(Set):
    """The inputs that ``function(x, u)`` allows. Which they are depends on the state."""

    has_predicates = True
    function = property(lambda self: self._function)

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __repr__(self) -> str:
        return f"<predicate {getattr(self.function, '__name__', '')} of x and u>"


def constraints_of(kind: str, given: "Constraints", epsilon: float | None) -> list[Constraint]:
    """What the user gave as the constraint of that kind, with a name and a risk for each part."""
    name, found = f"{kind}_constraint", []
    parts = [] if given is None else given if isinstance(given, list | tuple) else [given]
    for position, part in enumerate(parts):
        label = f"{name}[{position}]" if parts is given else name
        region, risk = (
            (part.constraint, part.epsilon) if isinstance(part, Chance) else (part, epsilon)
        )
        if risk is None:
            raise TypeError(f"{label} has no risk: give epsilon=, or wrap it in ssa.Chance")
        takes_both = not isinstance(region, Set) and needs_more(region, 1)
        if takes_both and kind == "state":
            raise TypeError(
                f"{label} must be a function of (x). One of (x, u) belongs in input_constraint"
            )
        allowed = StateAndInput(cast(Any, region)) if takes_both else as_set(label, region)
        found.append(Constraint(label, kind, position, allowed, risk))
    return found


def labels_of(constraints: Sequence[Constraint]) -> dict[str, checks.Labels]:
    """Under each constraint's name, what its set calls the components."""
    return {
        each.name: checks.on_axis(each.arguments[-1], each.region.labels()) for each in constraints
    }


def _membership_tests(constraints: Sequence[Constraint]) -> dict[str, ModelFunction]:
    tests = {}
    for each in constraints:
        function = each.region.function if isinstance(each.region, StateAndInput) else each.region
        tests[each.name] = ModelFunction(each.name, function, each.arguments, predicate=True)
    return tests


class Model:
    """A problem's parts, checked and ready to call. Selectors and loops work from this.

    `functions` holds each function under its argument's name, and each constraint under its own.
    """

    def __init__(self, problem: Problem) -> None:
        self.horizon, self.noise = problem.horizon, as_noise("noise", problem.noise)
        self.first_memory = np.zeros(0) if problem.memory is None else np.asarray(problem.memory)
        self.constraints = (
            *constraints_of("state", problem.state_constraint, problem.epsilon),
            *constraints_of("input", problem.input_constraint, problem.epsilon),
        )
        # With no constraint there is nothing to test, but M still follows from a risk.
        self.risks = tuple(each.epsilon for each in self.constraints) or (problem.epsilon or 0.1,)
        signatures = {
            "dynamics": ("x", "u", "w"),
            "controller": ("x",) if problem.memory is None else ("x", "memory"),
            "stage_cost": ("x", "u"),
            **({} if problem.terminal_cost is None else {"terminal_cost": ("x",)}),
        }
        self.functions = {
            name: ModelFunction(name, getattr(problem, name), arguments)
            for name, arguments in signatures.items()
        }
        self.functions |= _membership_tests(self.constraints)
        checks.aligned(**labels_of(self.constraints))
        self._input_sizes: dict[int, int] = {}
        self._on_circle: dict[Hashable, Model] = {}
        # What the engine has audited. It is pickled too, so that no worker starts all over.
        self.audits: dict[Hashable, Any] = {}

    def with_angles(self, periods: Mapping[int, float]) -> "Model":
        """The model whose state constraints do not care how these angles are written."""
        if not periods:
            return self
        key = tuple(periods.items())
        if key not in self._on_circle:
            model = copy.copy(self)
            model.constraints = tuple(
                c._replace(region=c.region.on_circle(periods)) if c.kind == "state" else c
                for c in self.constraints
            )
            model.functions = self.functions | _membership_tests(model.constraints)
            model.audits, self._on_circle[key] = {}, model
        return self._on_circle[key]

    def check_labels(self, belief: Particles | Gaussian) -> None:
        """Refuse a belief whose components are labelled in another order than the problem's."""
        if belief.labels:
            noise = noise_labels(self.noise, belief)
            checks.aligned(belief=belief.labels, problem=noise, **labels_of(self.constraints))

    def input_size(self, belief: Particles | Gaussian, now: Context) -> int:
        """r_u. The first belief of each size also checks that the functions fit together."""
        size = belief.dimension
        if size not in self._input_sizes:
            with explain_layout(belief), np.errstate(all="ignore"):
                self._input_sizes[size] = self._check_sizes(belief, now)
        return self._input_sizes[size]

    def fitted_to(self, belief: Particles | Gaussian) -> "Model":
        """The model for this belief's angles, once the two are known to fit together."""
        self.check_labels(belief)
        self.input_size(belief, context(belief.time, None))
        return self.with_angles(belief.periodic)

    def call(self, time: int, name: str, stage: int, *samples: Array) -> Array:
        """The function of that name, so many stages after `time`, on each column of samples."""
        size = {"controller": None, "dynamics": len(samples[0])}.get(name, 1)
        return self.functions[name].batch(*samples, now=context(time, None, stage), size=size)

    def memory_at(self, time: int, previous: Choice | None) -> Array:
        """The controller's memory at this step; empty if it has none."""
        if not len(self.first_memory) or (previous is None and time == 0):
            return self.first_memory
        if (memory := getattr(previous, "memory", None)) is None:
            raise ValueError(
                f"the controller has a memory, so at time = {time} previous must be the last "
                "Selection, which carries it: select(..., previous=choice)"
            )
        return checks.vector("previous.memory", memory, len(self.first_memory))

    def control(self, state: Array, memory: Array, now: Context) -> tuple[Array, Array | None]:
        """The controller's input for this state, and its next memory if it has one."""
        arguments = (state, memory) if len(memory) else (state,)
        values = self.functions["controller"](*arguments, now=now)
        if not checks.all_finite(values):
            raise DivergenceError(
                f"controller must return finite numbers; got {values} at x = {state}"
            )
        return (values[: -len(memory)], values[-len(memory) :]) if len(memory) else (values, None)

    def _check_sizes(self, belief: Particles | Gaussian, now: Context) -> int:
        rng, memory = np.random.default_rng(0), self.first_memory
        starts = belief.draw_columns(rng, _TRIALS).T
        for x in starts:
            if len(memory):
                self._check_memory(x, now)
            u = self.functions["controller"](*((x, memory) if len(memory) else (x,)), now=now)
            if np.isfinite(u).all():
                break
        u = u[: len(u) - len(memory)]
        if len(u) == 0:
            raise ValueError("controller must return at least one number; got none")
        w = self.noise.draw_columns(rng, 1)[:, 0]
        self.functions["dynamics"](x, u, w, now=now, size=len(x))
        for each in self.constraints:
            each.region.check_size(each.name, len(x if each.kind == "state" else u))
        if isinstance(dynamics := self.functions["dynamics"].function, RungeKutta):
            noises = self.noise.draw_columns(rng, _TRIALS).T
            trials = [(start, u, w) for start, w in zip(starts, noises, strict=True)]
            if np.isfinite(u).all():
                dynamics.require_accuracy(trials, now)
        return len(u)

    def _check_memory(self, x: Array, now: Context) -> None:
        controller, memory = self.functions["controller"], self.first_memory
        options = requested(controller.keywords, now)
        try:
            answer = controller.function(x.copy(), memory.copy(), **options)
        except Exception:
            return  # the checked call that follows reports it
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        if not is_pair or len(components(answer[1])) != len(memory):
            raise ValueError(
                "with memory=, controller must return the pair (u, next_memory), where "
                f"next_memory has {len(memory)} number(s); got {answer!r}"
            )


@contextmanager
def explain_layout(belief: Particles | Gaussian) -> Iterator[None]:
    """Adds the likely cause to an error that a transposed cloud has set off."""
    try:
        yield
    except ValueError as error:
        if not isinstance(belief, Particles) or len(belief) >= belief.dimension > 1:
            raise
        raise (DivergenceError if type(error) is DivergenceError else ValueError)(
            f"{error}. The belief holds {len(belief)} particle(s) of length "
            f"{belief.dimension}: the layout is (L, r_x), one row for each particle"
        ) from error


def model_arguments(problem: Any, given: Mapping[str, Any], optional: str = "") -> list[Any]:
    """A filter's arguments that describe the plant: the problem's own, or else those `given`."""
    stated = [name for name, value in given.items() if value is not None]
    if problem is not None and stated:
        raise TypeError(f"the problem states {' and '.join(stated)} already: give one or the other")
    if problem is not None:
        return [getattr(problem, name) for name in given]
    if missing := [name for name in given if name not in (*stated, optional)]:
        raise TypeError(f"give the filter a problem, or else {' and '.join(missing)}")
    return list(given.values())


def as_problem(problem: Problem | ProblemLike) -> Problem:
    general = problem.to_problem() if isinstance(problem, ProblemLike) else problem
    checks.instance("problem", general, Problem)
    return general
