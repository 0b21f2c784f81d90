"""An exact form: a coordinate map of few variables, whose derivatives are dense.

A curved form is a polytope too, whose sides are as fine as its `resolution` says. So its value is
that of a body that can be saved and measured exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.pieces import Pieces
from convexnet.bodies.polytope import polytope
from convexnet.search.polytopes.coordinates.base import CoordinateMap

_MOST_ROWS = 1200
"""The most pieces of one maximum in a dense programme. Of more, the highest and the lowest are
kept, and the rest thinned."""
_CHEAP_PARTS = 25
"""With so many parts, a step costs twice what it costs on the simplest form."""


@dataclass(frozen=True, kw_only=True)
class Form(CoordinateMap):
    """A polytope as a function of the variables `x`. A subclass gives K's `vertices`."""

    x: np.ndarray
    resolution: int = 0
    kind: ClassVar[str] = "support"
    """Whether the saved body has its vertices as units, or for `gauge` its facets."""

    @property
    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """Points (n, d) that span K, and their derivatives (n, d, p)."""
        raise NotImplementedError

    @property
    def parts(self) -> int:
        """The form's complexity, such as its number of vertices or facets."""
        raise NotImplementedError

    @cached_property
    def points(self) -> np.ndarray:
        return self.origin + self.scale * self.vertices[0]

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.scale * self.vertices[1].reshape(-1, len(self.x))

    def moved(self, d: np.ndarray) -> Self:
        return replace(self, x=self.x + d)

    def pulled_back(self, pieces: Pieces) -> Pieces:
        if len(pieces.values) > _MOST_ROWS:
            pieces = _thinned(pieces, np.abs(self.jacobian).sum(1))
        return super().pulled_back(pieces)

    def body(self, like: Tensor) -> Body:
        middle = self.points.mean(0)
        geometry = Geometry.of(self.points - middle)
        offset = geometry.centroid
        units = self._units_about(middle + offset, geometry.points[geometry.vertices] - offset)
        return polytope(
            self.kind, like.new_tensor(units), like.new_tensor(middle + offset), self.scale
        )

    def _units_about(self, center: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the units for a centre, from which the vertices have these offsets."""
        return offsets / self.scale

    def noise(self) -> float:
        """Return about how much, relative, a value can gain from where the sides happen to lie."""
        return 0.0

    def largest_step(self) -> float | None:
        """Return how far a variable may move in a step of the active-set method, or None if the
        form has kinks that only the bundle finds."""
        return None

    def cost(self) -> float:
        """Return the cost of a step, relative to one on the simplest form."""
        return 1 + (self.parts / _CHEAP_PARTS) ** 2

    def pruned(self) -> Self:
        """Return the form without the parts that have vanished."""
        return self

    def freed(self) -> Self:
        """Return the form without any symmetry that the user has not imposed."""
        return self

    def finer(self) -> Self:
        return replace(self, resolution=self.resolution + 1)


def _thinned(pieces: Pieces, moves: np.ndarray) -> Pieces:
    """Of the pieces that cannot move, only the extreme ones matter."""
    moving = (abs(pieces.slopes) @ moves > 0) | (pieces.free is not None)
    moving[[pieces.values.argmin(), pieces.values.argmax()]] = True
    order = np.flatnonzero(moving)[np.argsort(pieces.values[moving])]
    if len(order) > _MOST_ROWS:
        ends = _MOST_ROWS // 4
        middle = np.random.default_rng(0).choice(order[ends:-ends], 2 * ends, replace=False)
        order = np.concatenate([order[:ends], middle, order[-ends:]])
    return pieces.only(order)
