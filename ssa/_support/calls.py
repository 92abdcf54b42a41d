"""How a user's function is called, and how its answer is read.

It gets its vectors by position. By keyword it gets whichever part of the *context* it declares:
the time step and the user's `params`. A bare ``**keywords`` declares both, since a keyword too
many is an error that shows, and one too few may not be. A context goes by the name `now`.
"""

import inspect
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

Context: TypeAlias = dict[str, Any]
Keywords: TypeAlias = Mapping[str, bool]  # each declared keyword, and whether it needs a value
_PUBLIC = ("time", "params")
# What people call the arguments, beside the letters themselves.
_LETTERS = {"state": "x", "control": "u", "input": "u", "noise": "w", "reading": "y"}

# From Python 3.14 on, `inspect.signature` evaluates annotations, whose names may not exist.
if sys.version_info >= (3, 14):
    from annotationlib import Format

    signature_of = partial(inspect.signature, annotation_format=Format.STRING)
else:
    signature_of = inspect.signature


def context(time: int, params: Any, stage: int = 0) -> Context:
    """The time and the params at one stage of a prediction. `_stage` serves time-varying gains."""
    return {"time": time + stage, "params": params, "_stage": stage}


def requested(keywords: Keywords, now: Context) -> Context:
    """The keywords to pass. With no params given, the function's own default stands."""
    return {key: now[key] for key, needed in keywords.items() if needed or now[key] is not None}


def keywords_of(name: str, function: object, arguments: Sequence[str]) -> Keywords:
    """The part of the context that the function declares, once its signature is known to fit."""
    wanted = f"a function of ({', '.join(arguments)})"
    if is_control_system(function):
        remedy = "write ssa.discretize(system, dt)" if name == "dynamics" else "write its formula"
        raise TypeError(f"{name} must be {wanted}; got a python-control system: {remedy}")
    if not callable(function):
        raise TypeError(f"{name} must be {wanted}; got {type(function).__name__}")
    if hasattr(function, "context_keywords"):
        return dict.fromkeys(function.context_keywords, True)
    try:
        signature, keywords = _signature(function), _declared(function)
    except ValueError:  # some functions that are written in C have no signature
        return {}
    if name in ("dynamics", "rate") and _is_solvers_form(list(signature.parameters)):
        raise TypeError(
            f"{name} must be {wanted}; got a function of {signature}, as ODE solvers take. Write "
            "dynamics=ssa.discretize(lambda x, u, w: rhs(0, x, u + w), dt), with w where it acts"
        )
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        raise TypeError(
            f"{name} must be {wanted}, with optional keywords time and params; "
            f"got a function of {signature}"
        ) from None
    if _is_swapped(list(signature.parameters)[: len(arguments)], arguments):
        raise TypeError(f"{name} must be {wanted}, in that order; got a function of {signature}")
    return keywords


def is_control_system(value: object) -> bool:
    """python-control is optional. Whoever has one of its systems has imported it."""
    return isinstance(value, getattr(sys.modules.get("control"), "InputOutputSystem", ()))


def _is_solvers_form(names: Sequence[str]) -> bool:
    """Whether it is ``(t, x, u)``, or odeint's ``(x, t, u)``. A lone t may be a temperature."""
    letters = [_LETTERS.get(name, name.lstrip("_")) for name in names]
    has_clock = not {"t", "time"}.isdisjoint(letters[:2])
    return has_clock and (letters[1:2] in (["x"], ["y"]) or letters[2:3] == ["u"])


def _is_swapped(names: Sequence[str], arguments: Sequence[str]) -> bool:
    """Whether the function has our names in another order. One alone may mean something else."""
    letters = [_LETTERS.get(name, name) for name in names]
    misplaced = any(a != b and a in arguments for a, b in zip(letters, arguments, strict=False))
    return misplaced and sum(each in arguments or each[0] == "_" for each in letters) > 1


def needs_more(function: Any, count: int) -> bool:
    """Whether the function cannot be called with so few vectors."""
    try:
        later = list(_signature(function).parameters.values())[count:]
    except (TypeError, ValueError):
        return False
    return any(
        each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        and each.default is each.empty
        and each.name not in _PUBLIC
        for each in later
    )


def _signature(function: Callable[..., object]) -> inspect.Signature:
    """A wrapper's own signature, unless it only hands its arguments on."""
    with suppress(ValueError):  # a wrapper that is written in C has none
        own = signature_of(function, follow_wrapped=False)
        if _named(own) or not _takes(own, inspect.Parameter.VAR_POSITIONAL):
            return own
    if inspect.isfunction(function) and hasattr(function, "__wrapped__"):
        return _signature(function.__wrapped__)
    return signature_of(function)


def _declared(function: Callable[..., object]) -> dict[str, bool]:
    """The ``**keywords`` of a wrapper made by `functools.wraps` stand for those of its function."""
    if isinstance(function, np.vectorize):
        return _declared(function.pyfunc)
    signature = _signature(function)
    if not _takes(signature, inspect.Parameter.VAR_KEYWORD) or _is_numerical(function):
        return _named(signature)
    if hasattr(function, "__wrapped__"):
        return _declared(function.__wrapped__) | _named(signature)
    return dict.fromkeys(_PUBLIC, False) | _named(signature)


def _named(signature: inspect.Signature) -> dict[str, bool]:
    parameters = signature.parameters.values()
    return {p.name: p.default is p.empty for p in parameters if p.name in context(0, None)}


def _takes(signature: inspect.Signature, kind: object) -> bool:
    return any(each.kind is kind for each in signature.parameters.values())


def _is_numerical(function: Callable[..., object]) -> bool:
    """Whether it is NumPy's or SciPy's, as `np.clip` is. Their ``**keywords`` are their own."""
    if isinstance(function, partial):
        return _is_numerical(function.func)
    return str(getattr(function, "__module__", "")).partition(".")[0] in ("numpy", "scipy")


def components(value: Any) -> list[Any]:
    """A scalar, an array or a nested sequence, as a flat list."""
    if isinstance(value, np.ndarray):
        return list(value.flat)
    if not isinstance(value, (list, tuple)):
        return [value]
    parts: list[Any] = []
    for item in value:
        parts += (item,) if isinstance(item, float) else components(item)
    return parts


def truth(name: str, value: Any) -> Any:
    """A predicate's answer as one NumPy truth value."""
    flags = np.asarray(value)
    if flags.size != 1 or flags.dtype.kind != "b":
        raise ValueError(
            f"{name} must return one True or False; got {value!r}. "
            "Compare a margin with 0, join several tests with np.all, and negate with 'not'"
        )
    return flags.ravel()[0]


def lookup_hint(error: LookupError, params: Any) -> str:
    """The likely reason why a function found no data for a step; empty if it sought none."""
    if isinstance(error, KeyError):
        if not error.args or not isinstance(key := error.args[0], int | np.integer):
            return ""
        parts = params.values() if isinstance(params, Mapping) else [params]
        labels = [each.index for each in parts if hasattr(each, "iloc")]
        if key == 0 or (labels and not any(key - 1 in each for each in labels)):
            return (
                "A Series or a dict is read by label, and its labels do not start at 0 and count "
                "the steps. Pass its values, as .to_numpy() gives them"
            )
    return "A forecast must reach one horizon past the present step"


def is_arithmetic_fault(error: Exception) -> bool:
    """Whether Python raised where NumPy would have given NaN or infinity."""
    return isinstance(error, ArithmeticError) or _wording(error) in _domain_errors()


def _wording(error: Exception) -> tuple[type, str]:
    return type(error), str(error).partition(", got ")[0]


@cache
def _domain_errors() -> set[tuple[type, str]]:
    """`math` has no class for them, and each Python words them its own way. So provoke them all."""
    found, values = set(), (-math.inf, -2.0, -1.0, 0.0, 0.5, 2.0, math.nan)
    calls = [(x,) for x in values] + [(x, y) for x in values for y in values]
    for function in filter(inspect.isbuiltin, vars(math).values()):
        for arguments in calls:
            try:
                function(*arguments)
            except ValueError as error:
                found.add(_wording(error))
            except (TypeError, ArithmeticError):
                pass
    return found
