"""A functional near a polytope, as a maximum or a minimum of smooth pieces, for the optimiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Pieces(NamedTuple):
    """Smooth functions of a polytope's n points: their `values` (m,), and their Jacobian `slopes`
    (m, n · d) in the coordinates, dense or sparse. `free` (m, d) holds their derivatives in a
    centre or a direction, or (m, 2 d) in two points, that the optimiser may move too.

    Args:
        values: The functions' values.
        slopes: Their derivatives in the points.
        free: Their derivatives in further unknowns.

    Example:
        >>> pieces = cn.Pieces(np.zeros(2), np.eye(2, 8))
    """

    values: np.ndarray
    slopes: Any
    free: np.ndarray | None = None

    def only(self, rows: Any) -> Pieces:
        free = None if self.free is None else self.free[rows]
        return Pieces(self.values[rows], self.slopes[rows], free)

    def mixed(self, shares: np.ndarray) -> Pieces:
        """Return the one piece that is the combination of all pieces with the weights `shares`."""
        return Pieces(shares[None] @ self.values, (shares @ self.slopes)[None])


class LocalModel(NamedTuple):
    """A functional near a polytope. To first order it is at most the maximum of `pieces(True)`, and
    at least the minimum of `pieces(False)`.

    Args:
        value: The functional's value on the polytope.
        pieces: A function from whether the bound from above is wanted to the `Pieces`.

    Example:
        >>> model = cn.LocalModel(4.0, lambda above: cn.Pieces(np.array([4.0]), np.ones((1, 8))))
    """

    value: float
    pieces: Callable[[bool], Pieces]
