"""An assignment to a public object takes full effect, or is refused. None is ignored."""

import inspect
from functools import cache
from typing import Any, ClassVar

import numpy as np


class KeepsReadOnly:
    """In a copy or a pickle, the arrays that were read-only still are. NumPy forgets that."""

    def __getstate__(self) -> dict[str, Any]:
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return vars(self) | {"_read_only": [k for k, x in arrays.items() if not x.flags.writeable]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in vars(self).pop("_read_only", ()):
            state[name].setflags(write=False)


class Guarded(KeepsReadOnly):
    """Refuses assignment. It is the base of each public class that is not a frozen dataclass.

    Private names and methods may be assigned. So may any new name in a user's subclass, since its
    own code may read it.
    """

    _plain: ClassVar[tuple[str, ...]] = ()  # may be assigned too: nothing is derived from them

    def __setattr__(self, name: str, value: Any) -> None:
        kind: type = type(self)
        is_free = name.startswith("_") or name in self._plain or not _is_ours(kind)
        if not (is_free or inspect.isfunction(getattr(kind, name, None))):
            remedy = "Make a new one"
            if isinstance(self, Assignable):
                remedy += f", or assign {', '.join(_arguments(kind))}"
            raise AttributeError(
                f"{kind.__name__} would not follow an assignment to {name}. {remedy}"
            )
        object.__setattr__(self, name, value)


class Assignable(Guarded):
    """The base of the filters. Assigning an argument has the effect of making the object anew.

    The constructor must keep each argument under its own name.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _arguments(_our_class(self)):
            super().__setattr__(name, value)
        elif name in vars(self):
            self._assign(name, value)
        else:  # the constructor sets it
            vars(self)[name] = value

    def _assign(self, name: str, value: Any) -> None:
        """The constructor checks the value. If it refuses, the object stays as it was."""
        kind = _our_class(self)
        arguments = {each: vars(self)[each] for each in _arguments(kind)}
        vars(self).update(vars(kind(**arguments | {name: value})))


@cache
def _arguments(kind: type) -> tuple[str, ...]:
    """Those given by keyword only. A problem that comes first only supplies some of them."""
    parameters = inspect.signature(kind).parameters.values()
    return tuple(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)


def _our_class(value: object) -> type:
    return next(filter(_is_ours, type(value).__mro__))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("ssa.")
