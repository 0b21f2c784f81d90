"""The shape lies inside a region, or contains one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.bodies.pieces import Pieces
from convexnet.errors import InputError
from convexnet.formulas import Term
from convexnet.functionals.measurements import Measurements
from convexnet.functionals.pieces import LocalPolytope
from convexnet.quadrature.extrema import largest
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.constraints.constraint import Constraint, Frame
from convexnet.search.constraints.regions import KEY, Region

_MARGIN = 1.25
"""By this factor a start is smaller or larger than its region, so that it is about feasible."""
_RAYS = 4000
"""The directions from which a smooth body's worst violation is climbed to."""


@dataclass
class Containment(Constraint):
    region: Region

    is_formula: ClassVar[bool] = False

    def terms(self, dim: int) -> set[Term]:
        return set()

    def on_polytope(
        self, center: Tensor, points: Tensor, normals: Tensor, heights: Tensor
    ) -> Tensor:
        """Return the worst c on a polytope with these vertices and planes about a centre."""
        raise NotImplementedError


@dataclass
class Inside(Containment):
    def __post_init__(self) -> None:
        if self.region.flat:
            raise InputError(f"{KEY}: no body is {self.text}; give the region a height")

    def frame(self) -> Frame:
        return Frame(self.region.center, self.region.frame / _MARGIN, True)

    def sampled(self, shape: Measurements) -> Tensor:
        body = shape.body
        offsets = body.frame(shape.rule.nodes, shape.jet(1))[0]
        return self.region.gauge(body.center + (offsets @ body.group.mT).flatten(0, 1)) - 1

    def on_polytope(
        self, center: Tensor, points: Tensor, normals: Tensor, heights: Tensor
    ) -> Tensor:
        return self.region.gauge(center + points).max() - 1

    def exact(self, shape: Measurements) -> Tensor:
        if shape.faces:
            return self.region.gauge(shape.body.center + shape.faces.points).max() - 1
        u = shape.body.center.new_tensor(spread(shape.dim, _RAYS))
        return largest(lambda u: self.region.gauge(shape.body(u)).amax(1) - 1, u)

    def pieces(self, polytope: LocalPolytope) -> list[Pieces]:
        geometry, center = polytope.geometry, polytope.center
        index = geometry.vertices
        values, gradients = self.region.walls(center + geometry.points[index])
        index, gradients = np.repeat(index, values.shape[1]), gradients.reshape(-1, len(center))
        return [geometry.at_points(values.ravel() - 1, index, gradients)]


class Contains(Containment):
    prefers: ClassVar[str | None] = "support"

    def frame(self) -> Frame:
        return Frame(self.region.center, self.region.frame * _MARGIN, False)

    def on_polytope(
        self, center: Tensor, points: Tensor, normals: Tensor, heights: Tensor
    ) -> Tensor:
        return self._short(center, normals, heights).max()

    def _short(self, center: Tensor, normals: Tensor, heights: Tensor) -> Tensor:
        missing = self.region.support(normals) - heights - normals @ center
        return missing / (normals @ self.region.frame.to(normals)).norm(dim=1)

    def sampled(self, shape: Measurements) -> Tensor:
        return self._short(shape.body.center, *shape.all_supports)

    def exact(self, shape: Measurements) -> Tensor:
        if shape.faces:
            return self._short(shape.body.center, *shape.faces.supports()).max()
        return largest(
            lambda n: self._short(shape.body.center, n, shape.heights(n)), shape.directions
        )

    def pieces(self, polytope: LocalPolytope) -> list[Pieces]:
        geometry, center = polytope.geometry, polytope.center
        normals = geometry.facets.normals
        places = self.region.contacts(normals)
        facets = np.repeat(np.arange(len(normals)), places.shape[1])
        pieces = geometry.clearances(facets, places.reshape(len(facets), -1) - center)
        sizes = np.linalg.norm(normals[facets] @ array(self.region.frame), axis=1)
        return [Pieces(-pieces.values / sizes, pieces.slopes * (-1 / sizes)[:, None])]
