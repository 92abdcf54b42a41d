"""What a trace read of the world. It holds for as long as those reads give the same."""

import operator
from collections.abc import Callable
from functools import lru_cache, partial
from types import CellType
from typing import Any

import numpy as np

MISSING = object()


class Reads:
    """Reads variables and attributes for one trace, and can later tell whether any has changed."""

    def __init__(self) -> None:
        self._getters: list[Callable[[], Any]] = []
        self._values: dict[tuple[Any, ...], Any] = {}  # what each getter gave, in their order
        # For each array, list and dict, under its id: whether it still holds what it held.
        self.contents: dict[int, Callable[[], bool]] = {}

    def attribute(self, target: Any, name: str, module: Any = None) -> Any:
        """An attribute. It is watched, unless it belongs to a `module` that is fixed."""
        return self._watch(partial(getattr, target, name), (id(target), name, "."), module)

    def entry(self, names: Any, name: str, module: Any = None) -> Any:
        """The same for an entry of a namespace, which may be `MISSING`."""
        return self._watch(partial(names.get, name, MISSING), (id(names), name), module)

    def _watch(self, getter: Callable[[], Any], key: tuple[Any, ...], module: Any) -> Any:
        if is_fixed(module):
            return getter()
        if key not in self._values:
            self._values[key] = getter()
            self._getters.append(getter)
        return self._values[key]

    def watch_contents(self, container: Any) -> None:
        self.contents[id(container)] = snapshot(container)

    def unchanged(self) -> bool:
        try:
            now = map(operator.call, self._getters)
            same = all(map(operator.is_, now, self._values.values()))
        except (AttributeError, ValueError):  # deleted
            return False
        return same and all(map(operator.call, self.contents.values()))

    def share(self, other: "Reads") -> None:
        """Use the copies that `other` holds, which must be unchanged, in place of equal ones."""
        if self.contents.keys() == other.contents.keys():
            self.contents = other.contents
        else:
            self.contents = {key: other.contents.get(key, x) for key, x in self.contents.items()}


@lru_cache(maxsize=1024)
def is_fixed(module: Any) -> bool:
    """Nobody edits this package or a library between two calls, so their names are not watched."""
    parts = str(module).split(".")
    return parts[0] in ("numpy", "math", "ssa") and "examples" not in parts


def snapshot(container: Any) -> Callable[[], bool]:
    """A test of whether an array, a list, a dict or a closure's cell still holds the same."""
    if isinstance(container, np.ndarray):
        shape, content = container.shape, container.tobytes()
        return lambda: container.tobytes() == content and container.shape == shape
    return partial(_holds, container, _items(container))


def _items(container: Any) -> list[Any]:
    if isinstance(container, CellType):
        return [container.cell_contents]
    return [*container] if isinstance(container, list) else [*container, *container.values()]


def _holds(container: Any, items: list[Any]) -> bool:
    now = _items(container)
    return len(now) == len(items) and all(map(operator.is_, now, items))
