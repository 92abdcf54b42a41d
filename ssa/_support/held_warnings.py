"""Warnings that a loop may repeat at every step, held back so that it shows each kind once.

`warnings.catch_warnings` would do it for the whole process, and loops may run on threads.
"""

import inspect
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


def warn(warning: Warning) -> None:
    """Warn at the line that called into the package, unless a loop is holding warnings back."""
    if (held := _held.get()) is None:
        warn_now(warning)
    elif _kind(warning) not in map(_kind, held):
        held.append(warning)


def warn_now(warning: Warning) -> None:
    """Warn even inside a loop: for what is of no use once the wait is over."""
    if (said := _said.get()) is not None:
        if str(warning) in said:
            return
        said.add(str(warning))
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).startswith(("ssa.", "ssa_book.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def each_once() -> Iterator[None]:
    """Within it no warning is repeated word for word, as selectors with one model would do."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def _kind(warning: Warning) -> tuple[type[Warning], str]:
    """Two warnings are of one kind if they differ in their numbers at most."""
    return type(warning), re.sub(r"\d[\d.,e+-]*", "", str(warning))


@contextmanager
def held_in(held: list[Warning]) -> Iterator[None]:
    """Within it, `warn` puts the first warning of each kind in the list, and shows none."""
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)


def show(by_run: Sequence[list[Warning]]) -> None:
    """Show the first of each kind, with how many runs had one."""
    kinds: dict[tuple[type[Warning], str], list[Warning]] = defaultdict(list)
    for held in by_run:
        for warning in held:
            kinds[_kind(warning)].append(warning)
    for (kind, _), found in kinds.items():
        # Last, since a filter of warnings matches the start of a message.
        count = f" (in {len(found)} of {len(by_run)} runs)" if len(by_run) > 1 else ""
        warn(kind(f"{found[0]}{count}"))
