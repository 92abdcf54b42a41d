"""A controller that is a table: inputs on a regular grid, interpolated between the nodes."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssa._support import checks
from ssa._support.assignment import Guarded
from ssa._support.checks import Array
from ssa.grid_control.risk_check import RiskCheck
from ssa.sets import Box


class GridController(Guarded):
    """A controller tabulated on a regular grid, and constant outside it.

    Call it like any controller. It runs in every engine, and answers NaN with NaN.

    Parameters
    ----------
    region : Box
        What the grid spans.
    controls : array_like, shape (n_1, ..., n_rx, r_u)
        The input at each node.
    values : array_like, shape (n_1, ..., n_rx), optional
        The cost-to-go at each node. Default: none, and `value` raises.
    blend : bool
        Whether the input is linear between the nodes, or that of the nearest node. A blend of two
        ways round an obstacle may lead into it.

    Examples
    --------
    >>> controller = ssa.GridController(ssa.Box(0, 2), [[0], [-1], [-4]], values=[0, 1, 4])
    >>> print(controller([1.5]), controller.value([1.5]), controller.risks)
    [-2.5] 2.5 ()
    """

    _plain = ("risks",)
    #: If `value_iteration` built it: how it fares on each constraint, state constraints first.
    risks: tuple[RiskCheck, ...] = ()

    def __init__(
        self,
        region: Box,
        controls: ArrayLike,
        values: ArrayLike | None = None,
        *,
        blend: bool = True,
    ) -> None:
        size, table = len(bounded_box("region", region).lower), checks.array("controls", controls)
        if table.ndim != size + 1 or min(table.shape[:-1]) < 2:
            raise ValueError(
                f"controls must have {size} axes of at least 2 nodes and one for the input; "
                f"got shape {table.shape}"
            )
        self._region, self._shape = region, table.shape[:-1]
        self._blend = checks.flag("blend", blend)
        self._table = checks.frozen(np.moveaxis(table, -1, 0).ravel())
        self._values = None if values is None else checks.array("values", values)
        if self._values is not None and self._values.shape != self._shape:
            raise ValueError(f"values must have shape {self._shape}; got {self._values.shape}")

    def __call__(self, x: Any) -> Array:
        nodes = math.prod(self._shape)
        return np.array(
            self._look_up(self._table, range(0, len(self._table), nodes), x, self._blend)
        )

    def value(self, x: ArrayLike) -> float:
        """The discounted cost-to-go from the state `x`."""
        if self._values is None:
            raise ValueError("this GridController was built without values")
        return float(self._look_up(self._values.ravel(), [0], checks.vector("x", x), True)[0])

    def _look_up(self, table: Array, offsets: Iterable[int], x: Any, blends: bool) -> list[Any]:
        if len(x) != len(self._shape):
            raise ValueError(f"x must have {len(self._shape)} components; got {len(x)}")
        index = 0
        fractions, lower, upper = [], self._region.lower.tolist(), self._region.upper.tolist()
        for component, low, high, nodes in zip(x, lower, upper, self._shape, strict=True):
            position = (component - low) * ((nodes - 1) / (high - low))
            # min and max keep their first argument beside a NaN: NaN reads cell 0, and stays NaN.
            position = min(max(position, 0.0), math.nextafter(nodes - 1, 0))
            cell = math.floor(max(0.0, position) if blends else max(0.0, position) + 0.5)
            fractions.append(position - cell)
            index = index * nodes + cell
        if not blends:
            return [table[index + offset] + 0 * sum(fractions) for offset in offsets]

        def blend(axis: int, offset: int) -> Any:
            if axis == len(fractions):
                return table[index + offset]
            near = blend(axis + 1, offset)
            far = blend(axis + 1, offset + math.prod(self._shape[axis + 1 :]))
            return near + fractions[axis] * (far - near)

        return [blend(0, offset) for offset in offsets]


def bounded_box(name: str, box: object) -> Box:
    if not isinstance(box, Box) or np.abs([box.lower, box.upper]).max() >= checks.HUGE:
        raise ValueError(
            f"{name} must be a Box with finite bounds, below {checks.HUGE}; got {box!r}"
        )
    if (box.lower == box.upper).any() or not box.covers_all:
        raise ValueError(f"{name} must have some width in every component; got {box!r}")
    return box
