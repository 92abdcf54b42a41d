"""Results that grow row by row, so that an error or Ctrl-C can carry what was finished."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ssa._support.checks import Array


class Columns:
    """Up to `capacity` rows, kept as one array for each name. The first row sets the types."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self.rows = capacity, 0
        self._arrays: dict[str, Array] = {}

    def append(self, row: Mapping[str, Any]) -> None:
        for name, values in row.items():
            if not self.rows:
                first = np.asarray(values)
                self._arrays[name] = np.empty((self._capacity, *first.shape), first.dtype)
            self._arrays[name][self.rows] = values
        self.rows += 1

    def filled(self) -> dict[str, Array]:
        return {name: values[: self.rows] for name, values in self._arrays.items()}


@contextmanager
def carrying(name: str, finished: Callable[[], object]) -> Iterator[None]:
    """An error or Ctrl-C in the block gets ``finished()`` as its attribute `name`."""
    try:
        yield
    except BaseException as error:
        vars(error)[name] = finished()  # not `setattr`, which the error's class may refuse
        raise


@contextmanager
def noting(note: str) -> Iterator[None]:
    """An error or Ctrl-C in the block gets this note, which says where the work stood."""
    try:
        yield
    except BaseException as error:
        error.add_note(note)
        raise
