"""Polytopes whose vertices, or whose planes, move freely or in the orbits of a group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from convexnet.bodies.geometry import Geometry
from convexnet.bodies.hull import distinct, hull, poles
from convexnet.bodies.pieces import Pieces
from convexnet.quadrature.rule import sphere_area
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.coordinates.orbits import coefficients, orbits, symmetric_basis

_STEP_IN_SPACINGS, _LARGEST_STEP = 1 / 3, 0.2
"""A step that moves a unit further, relative to the distance between units or to the body, often
loses that unit inside the hull of the others."""


@dataclass(frozen=True, kw_only=True)
class Units(Form):
    """The units are `basis` (n, d, p) times the variables. They have the symmetries of `group`,
    which are `imposed` if the user has asked for them."""

    basis: np.ndarray
    group: np.ndarray
    imposed: bool = False

    @classmethod
    def of(
        cls,
        units: np.ndarray,
        origin: np.ndarray,
        scale: float,
        group: np.ndarray,
        imposed: bool = False,
    ) -> Self:
        """Return the form of the orbits of these units, about its middle and of size 1."""
        units, middle, size = cls._normalised(orbits(units, group), group)
        basis, origin = symmetric_basis(units, group), origin + scale * middle
        x = units.ravel() if len(group) == 1 else coefficients(units, basis)
        return cls(
            x=x, basis=basis, group=group, imposed=imposed, origin=origin, scale=scale * size
        )

    @staticmethod
    def _normalised(units: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the units that matter, about the polytope's middle and for the size 1, with that
        middle and that size."""
        raise NotImplementedError

    @staticmethod
    def spanned(units: np.ndarray) -> np.ndarray:
        """Return the vertices of the polytope that has these units."""
        raise NotImplementedError

    def with_units(self, units: np.ndarray, group: np.ndarray | None = None) -> Self:
        group = self.group if group is None else group
        return self.of(units, self.origin, self.scale, group, self.imposed)

    @cached_property
    def units(self) -> np.ndarray:
        return self.x.reshape(self.parts, -1) if len(self.group) == 1 else self.basis @ self.x

    @property
    def parts(self) -> int:
        return len(self.basis)

    def largest_step(self) -> float:
        dim = len(self.origin)
        spacing = (sphere_area(dim) / self.parts) ** (1 / (dim - 1))
        return min(_STEP_IN_SPACINGS * spacing, _LARGEST_STEP)

    def pruned(self) -> Self:
        return self.with_units(self.units)

    def freed(self) -> Self:
        return self if self.imposed else self.with_units(self.units, np.eye(len(self.origin))[None])

    def dual(self) -> Units:
        """Return the same polytope by its other kind of units."""
        other = Planes if self.kind == "support" else Vertices
        return other.of(poles(hull(self.units)), self.origin, self.scale, self.group, self.imposed)


class Vertices(Units):
    """The units are the vertices."""

    @staticmethod
    def _normalised(units: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        units = units[np.sort(hull(units, around_origin=False).vertices)]
        middle = units.mean(0) @ group.mean(0)
        size = float(np.linalg.norm(units - middle, axis=1).mean())
        return (units - middle) / size, middle, size

    @staticmethod
    def spanned(units: np.ndarray) -> np.ndarray:
        return units

    @property
    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        return self.units, self.basis

    def pulled_back(self, pieces: Pieces) -> Pieces:
        if len(self.group) > 1 or not isinstance(pieces.slopes, np.ndarray):
            return super().pulled_back(pieces)
        return Pieces(pieces.values, self.scale * pieces.slopes, pieces.free)


class Planes(Units):
    """The units are the planes {x : unit · x = 1} of the facets."""

    kind: ClassVar[str] = "gauge"

    @staticmethod
    def _normalised(units: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        polar = hull(units)
        middle, units = poles(polar).mean(0) @ group.mean(0), units[np.sort(polar.vertices)]
        units = units / (1 - units @ middle)[:, None]
        size = 1 / float(np.linalg.norm(units, axis=1).mean())
        return units * size, middle, size

    @staticmethod
    def spanned(units: np.ndarray) -> np.ndarray:
        return poles(hull(units))

    @cached_property
    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """A vertex v on the planes P has P v = 1, and so moves by −P⁻¹ (δP) v."""
        polar = hull(self.units)
        corners = polar.simplices[distinct(polar)[0]]
        inverses = np.linalg.inv(self.units[corners])
        points = inverses.sum(2)
        return points, -inverses @ np.einsum("nd,nkdp->nkp", points, self.basis[corners])

    def geometry(self, center: np.ndarray) -> Geometry:
        geometry = super().geometry(center)
        geometry.flat_facets = True
        return geometry

    def _units_about(self, center: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        units = self.units[hull(self.units).vertices]
        return units / (1 - units @ (center - self.origin) / self.scale)[:, None]


UNITS: dict[str, type[Units]] = {"support": Vertices, "gauge": Planes}
"""The coordinate map for each kind of body."""
