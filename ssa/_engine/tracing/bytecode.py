"""The three things that no stand-in can notice while a function runs: `try`, `match` and `is`.

Only its bytecode shows them, since a function may have no source. Any Python may change that
bytecode, so add a version to `PYTHONS` only once `tests/engine/tracing` passes on it.
"""

import dis
import sys
from functools import cache, lru_cache
from itertools import pairwise
from types import CodeType

from ssa._engine.tracing.tape import Untraceable
from ssa._support.held_warnings import warn
from ssa.errors import EngineWarning

PYTHONS = ("3.11", "3.12", "3.13", "3.14", "3.15")
UNKNOWN_PYTHON = f"the tracer knows CPython {PYTHONS[0]} to {PYTHONS[-1]}"
_TAGS = {"cpython-" + version.replace(".", "") for version in PYTHONS}
# Beside None, Python itself compares with these, before it inlines a call on a generator.
_SINGLETONS = {"None", "tuple", "list", "set", repr(all), repr(any)}


def require_known_python() -> None:
    python = sys.implementation.cache_tag
    if python not in _TAGS:
        reason = f"{UNKNOWN_PYTHON}, and this is {python}"
        _warn_once(reason)
        raise Untraceable(reason)


@cache
def _warn_once(reason: str) -> None:
    outcome = "So every function is called one state at a time: right, but far slower"
    warn(EngineWarning(f"{reason}. {outcome}"))


@lru_cache(maxsize=1024)
def constructs(code: CodeType) -> frozenset[str]:
    """Which of the three the code has, with the functions that are defined in it."""
    steps = list(dis.get_instructions(code))
    names = [step.opname for step in steps]
    found = set()
    # Each `try` has a handler, and so has each `with`.
    if names.count("PUSH_EXC_INFO") > names.count("WITH_EXCEPT_START"):
        found.add("try")
    if any(name.startswith("MATCH_") for name in names):
        found.add("match")
    if any(step.opname == "IS_OP" and not _is_sentinel(last) for last, step in pairwise(steps)):
        found.add("is")
    inner = (constructs(item) for item in code.co_consts if isinstance(item, CodeType))
    return frozenset(found.union(*inner))


def _is_sentinel(operand: dis.Instruction) -> bool:
    """None or a member of an enum keeps its identity in a trace. A number does not."""
    if operand.opname in ("LOAD_GLOBAL", "LOAD_ATTR"):
        return operand.argval not in ("True_", "False_")  # NumPy's truth values
    return operand.argrepr in _SINGLETONS
