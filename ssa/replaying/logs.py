"""Turn the columns of a log, as people keep them, into an array of numbers."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from ssa._support.checks import Array, as_floats, same_labels

_ROW_NUMBERS = 10**9  # whole numbers from here on are stamps: seconds since 1970


def as_rows(name: str, log: Any, *, gaps: bool) -> Array:
    """Shape (rows, columns), from an array, rows, a dict of columns or a pandas object.

    With `gaps`, NaN marks what is missing. Rows count from 0, whatever a pandas index says.
    """
    index, titles = None, getattr(log, "columns", None)
    if hasattr(log, "iloc"):
        _require_forwards(name, log.index)
        index, log = log.index, log.astype(object).where(log.notna(), np.nan).to_numpy()
    elif isinstance(log, Mapping):
        titles, log = list(log), _side_by_side(name, log)

    def place(row: int, column: int) -> str:
        label = "" if index is None or index[row] == row else f" (index {index[row]})"
        return f"row {row}{label}, column {column if titles is None else titles[column]!r}"

    if isinstance(log, str | bytes | Set) or not np.iterable(log) or not len(rows := list(log)):
        raise ValueError(f"{name} must be a log with one row for each step; got {log!r}")
    if any(hasattr(row, "keys") for row in rows):
        titles, rows = _by_label(name, rows)
    table = np.empty((len(rows), len(_cells(rows[0]))))
    for i, row in enumerate(rows):
        if len(cells := _cells(row)) != table.shape[1]:
            raise ValueError(
                f"{name} must have columns of one length; row {i} has {len(cells)} number(s), "
                f"and row 0 has {table.shape[1]}"
            )
        for j, cell in enumerate(cells):
            try:
                if isinstance(cell, np.datetime64 | np.timedelta64):
                    raise TypeError
                table[i, j] = np.nan if cell is None else as_floats(cell)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} must hold numbers; got {cell!r} in {place(i, j)}"
                ) from None
    if len(bad := np.argwhere(np.isinf(table) if gaps else ~np.isfinite(table))):
        needs = "finite, or NaN where missing" if gaps else "finite, with none missing"
        i, j = bad[0].tolist()
        raise ValueError(f"{name} must be {needs}; got {table[i, j]} in {place(i, j)}")
    return table


def _require_forwards(name: str, index: Any) -> None:
    """Refuse time stamps that fall. Plain row numbers may, as in a log that has been turned."""
    if index.dtype.kind in "iu":
        if index.name is None and not (index >= _ROW_NUMBERS).any():
            return
    elif index.dtype.kind not in "fmM":
        index = _as_stamps(name, index)
    if len(back := np.flatnonzero(index[1:] < index[:-1])):
        raise ValueError(
            f"{name} must run forwards in time; row {back[0] + 1} has the stamp "
            f"{index[back[0] + 1]}, after {index[back[0]]}. Use .sort_index(), or .to_numpy() if "
            "the rows are in the right order"
        )


def _as_stamps(name: str, labels: Any) -> Any:
    """The times that these labels stand for; none if they are labels of another kind."""
    import pandas  # the labels are its own

    text = labels.map(str).astype(str).str.strip()
    stamps = pandas.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    # Stamps and row numbers in any form hold a digit. A heading or a total among them has none.
    is_step = text.str.contains(r"\d")
    if is_step.any() and not is_step.all():
        row = int(is_step.argmin())
        raise ValueError(
            f"{name} must have one row for each step; row {row} has the label {labels[row]!r} "
            "among time stamps. Drop that row"
        )
    return stamps[:0] if stamps.isna().all() else stamps


def _by_label(name: str, rows: list[Any]) -> tuple[list[Any], list[list[Any]]]:
    """The first row's labels, and each row's values in that order. A row is a dict or a Series."""
    labels = [list(row.keys()) if hasattr(row, "keys") else [] for row in rows]
    for i, own in enumerate(labels):
        if set(own) != set(labels[0]) or len(set(own)) < len(own):
            raise ValueError(
                f"{name} must have the same labels in each row, once each; row {i} has {own}, "
                f"and row 0 has {labels[0]}"
            )
    return labels[0], [[row[label] for label in labels[0]] for row in rows]


def _cells(row: Any) -> list[Any]:
    if isinstance(row, np.ndarray):
        return list(row.ravel())
    return [row] if isinstance(row, str | bytes | Set) or not np.iterable(row) else list(row)


def _side_by_side(name: str, columns: Mapping[Any, Any]) -> Array:
    same_labels("t " * len(columns), **{f"{name}[{key!r}]": x for key, x in columns.items()})
    parts = {key: as_rows(f"{name}[{key!r}]", each, gaps=True) for key, each in columns.items()}
    if len({*map(len, parts.values())}) > 1:
        short = min(parts, key=lambda key: len(parts[key]))
        raise ValueError(
            f"{name} must have columns of one length; {short!r} has no row {len(parts[short])}"
        )
    return np.hstack([*parts.values()]) if parts else np.zeros(0)
