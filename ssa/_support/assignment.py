"""An assignment to a public object takes full effect, or is refused. None is ignored."""

import inspect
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
        kind = type(self)
        is_free = name.startswith("_") or name in self._plain or not _is_ours(kind)
        if not (is_free or inspect.isfunction(getattr(kind, name, None))):
            raise AttributeError(
                f"{kind.__name__} would not follow an assignment to {name}. {self._remedy()}"
            )
        object.__setattr__(self, name, value)

    def _remedy(self) -> str:
        return "Make a new one"


class Assignable(Guarded):
    """The base of the filters. Assigning an argument has the effect of making the object anew."""

    _assignable: ClassVar[tuple[str, ...]]  # the arguments, each kept under its own name

    def _remedy(self) -> str:
        return f"Make a new one, or assign {', '.join(self._assignable)}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._assignable:
            super().__setattr__(name, value)
        elif name in vars(self):
            self._assign(name, value)
        else:  # the constructor sets it
            vars(self)[name] = value

    def _assign(self, name: str, value: Any) -> None:
        """The constructor checks the value. If it refuses, the object stays as it was."""
        ours = next(filter(_is_ours, type(self).__mro__))
        arguments = {each: vars(self)[each] for each in inspect.signature(ours).parameters}
        vars(self).update(vars(ours(**arguments | {name: value})))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("ssa.")
