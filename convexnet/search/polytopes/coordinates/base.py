"""The interface of every coordinate map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.pieces import Pieces


@dataclass(frozen=True, kw_only=True)
class CoordinateMap:
    """A polytope origin + scale · K, with p variables that move K, at their present values.

    K has about the size 1, and a change of 1 in a variable moves it by about as much.
    """

    origin: np.ndarray
    scale: float
    meets: tuple[str, ...] = ()
    """The constraints that it meets by construction."""

    @property
    def points(self) -> np.ndarray:
        """Points (n, d) that span the polytope."""
        raise NotImplementedError

    @property
    def jacobian(self) -> Any:
        """The derivatives (n · d, p) of the points in the variables, dense or sparse."""
        raise NotImplementedError

    def moved(self, d: np.ndarray) -> Self:
        """Return the map after a step (p,) of its variables."""
        raise NotImplementedError

    def body(self, like: Tensor) -> Body:
        """Return the polytope about its centroid, with no unit that it does not need."""
        raise NotImplementedError

    def geometry(self, center: np.ndarray) -> Geometry:
        """Return the hull of the points, about a point inside."""
        return Geometry.of(self.points - center)

    def pulled_back(self, pieces: Pieces) -> Pieces:
        """Turn the pieces' derivatives in the points into derivatives in the variables."""
        return Pieces(pieces.values, pieces.slopes @ self.jacobian, pieces.free)

    def stacked(self, blocks: list[Any]) -> Any:
        """Join such derivatives into one matrix."""
        return np.concatenate(blocks)

    def conditions(self) -> list[Pieces]:
        """Return functions of the variables that must be at most 0."""
        return []

    def known(self) -> dict[str, Pieces]:
        """Return the functionals that it has by construction, as functions of the variables."""
        return {}
