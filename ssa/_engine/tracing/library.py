"""Which functions of Python and its libraries a traced function may call, and in what form."""

import builtins
import functools
import itertools
import math
import operator
import sys
from collections.abc import Callable
from contextlib import nullcontext
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ssa._engine.tracing.arrays import SymbolArray, call
from ssa._engine.tracing.symbols import Symbol, cast, kinds_of
from ssa._engine.tracing.tape import Untraceable


def _listed(module: ModuleType, names: str) -> set[int]:
    """Functions are listed by id, since what is looked up may have no hash."""
    return {id(getattr(module, name)) for name in names.split()}


# These reach a value only through its operators, which the stand-ins define.
AS_THEY_ARE = {
    id(SimpleNamespace),
    *_listed(builtins, "abs all any dict divmod enumerate filter iter len list map next pow range"),
    *_listed(builtins, "reversed round slice sorted sum tuple zip"),
    *_listed(math, "prod"),
    *_listed(functools, "partial reduce"),
    *_listed(itertools, "accumulate chain combinations pairwise product"),
    *_listed(operator, "add sub mul truediv matmul neg and_ or_ lt le gt ge itemgetter"),
}
_PURE = _listed(np, "array asarray asanyarray zeros ones full eye identity arange finfo isscalar")
_PURE |= _listed(builtins, "float int")
_PURE_MODULES = ("math.", "scipy.linalg.", "ssa._support.checks.")
_LIBRARIES = {"numpy", "scipy", "cvxpy", "pandas", "numba", *sys.stdlib_module_names}


def is_pure(function: Any) -> bool:
    """Whether it is known to have no effects, when it is called on plain numbers."""
    if isinstance(function, np.ufunc):
        return "vectorized" not in function.__name__
    if isinstance(function, type(np.sum)):
        return not function.__name__.startswith(("save", "empty"))
    module = getattr(function, "__module__", "")
    return id(function) in _PURE or f"{module}.".startswith(_PURE_MODULES)


def is_library(value: FunctionType | type) -> bool:
    """Whether a function or class belongs to Python or to one of the numerical libraries."""
    home = value.__module__ if isinstance(value, type) else value.__globals__.get("__name__")
    return str(home).partition(".")[0] in _LIBRARIES


def ask_type(value: Any, question: Callable[[type], bool]) -> bool:
    """The answer for the type that the value has in a plain call."""
    kinds = (np.ndarray,) if type(value) is SymbolArray else kinds_of(value)
    if len(set(map(question, kinds))) > 1:
        raise Untraceable("it asks for the type of whichever value min or max returned")
    return question(kinds[0])


def _hasattr(value: Any, name: str) -> bool:
    if issubclass(type(value), Symbol | SymbolArray):
        return ask_type(value, lambda kind: hasattr(kind, name))
    return hasattr(value, name)


def _errstate(**modes: str) -> Any:
    if not set(modes.values()) <= {"ignore", "warn"}:
        raise Untraceable("it calls np.errstate to raise")
    return nullcontext()


# What runs in a function's place.
SUBSTITUTES: dict[int, Callable[..., Any]] = {
    id(bool): lambda x=False: cast(x, (bool,)),
    id(np.bool_): lambda x: call(np.array, x, bool)[()],
    id(np.float64): lambda x: call(np.array, x, float)[()],
    id(np.errstate): _errstate,
    id(hasattr): _hasattr,
    id(getattr): getattr,
    id(object.__init__): lambda made: None,
}
