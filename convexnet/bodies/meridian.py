"""The exact geometry of a body of revolution whose meridian is a polygon.

Each side of the meridian sweeps a frustum. With r the distance from the axis, an integral over the
body is one over the half-section with the weight |S^(d−2)| r^(d−2). The widths and the radii are
those of the whole section through the axis.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import rows_of
from convexnet.quadrature.rule import array, simplex_rule, sphere_area

_ON_THE_AXIS = 1e-11
"""A vertex that is nearer to the axis, relative to the greatest radius, lies on it."""
_TWINS = 1e-12
"""Vertices that are nearer to each other are one, as their side would have no direction."""
_LEAN = 1e-18
"""A flat end's normal leans by this angle, so that sqrt(nx² + ny²) has a derivative there."""
_OF_THE_SECTION = ("diameter", "min_width", "inradius", "circumradius")


class Meridian:
    """The polygon `points` (n, 2) of rows (radius, height), turned about the axis in `dim`
    dimensions. It runs from the lower pole to the upper one, and the origin lies between them.

    As in `Faces`, a method with the name of a functional is its closed form, and all is
    differentiable in the points.
    """

    def __init__(self, points: Tensor, dim: int) -> None:
        self.points, self.dim = points, dim
        self.starts, self.edges = points[:-1], points[1:] - points[:-1]
        self.lengths = torch.linalg.vector_norm(self.edges, dim=1)
        self.outward = self.edges.flip(1) * points.new_tensor([1.0, -1.0])
        """The sides' outward normals, times their lengths."""
        self.spans = (self.starts * self.outward).sum(1)
        """Twice the area of the triangle between each side and the origin."""
        self.turn = sphere_area(dim - 1)
        """The measure of the circle, or sphere, that a point at the radius 1 sweeps."""

    def closed_form(self, name: str) -> Tensor | None:
        """Return a functional by the name of its method."""
        return self.section.closed_form(name) if name in _OF_THE_SECTION else getattr(self, name)()

    @cached_property
    @torch.enable_grad()
    def section(self) -> Faces:
        """The whole section through the axis."""
        mirrored = self.points[1:-1].flip(0) * self.points.new_tensor([-1.0, 1.0])
        corners = torch.cat([self.points, mirrored])
        # Qhull is given the section at equal extents, where it is not thin.
        extents = corners.detach().abs().amax(0)
        return Faces(corners / extents, extents.diag())

    @property
    def normals(self) -> Tensor:
        return self.outward / self.lengths[:, None] + self.points.new_tensor([_LEAN, 0.0])

    @property
    def poles(self) -> Tensor:
        """The sides' lines {x : pole · x = 1}, which are the vertices of the polar's meridian."""
        return self.outward / self.spans[:, None]

    def nodes(self, order: int) -> tuple[Tensor, Tensor]:
        """Return Gauss nodes (n − 1, order, 2) on the sides, and their weights (n − 1, order) for
        the mean over a side of a function times the measure that each point sweeps."""
        mixtures, weights = map(self.points.new_tensor, simplex_rule(2, order))
        places = self.starts[:, None] + mixtures[:, :1] * self.edges[:, None]
        return places, self.turn * weights * places[..., 0] ** (self.dim - 2)

    def _moment(self, radial: int, axial: int) -> Tensor:
        """Return the integral of radius^radial · height^axial over the body."""
        degree = radial + axial
        places, weights = self.nodes((self.dim + degree) // 2)
        if degree:
            weights = weights * places[..., 0] ** radial * places[..., 1] ** axial
        return self.spans @ weights.sum(1) / (self.dim + degree)

    def volume(self) -> Tensor:
        return self._moment(0, 0)

    def perimeter(self) -> Tensor:
        return self.lengths @ self.nodes(self.dim // 2)[1].sum(1)

    def centroid_height(self) -> Tensor:
        return self._moment(0, 1) / self.volume()

    def inertia(self) -> Tensor:
        return self._moment(2, 0) + self._moment(0, 2) - self._moment(0, 1) ** 2 / self.volume()

    def polar(self) -> Meridian:
        """Return the meridian of the polar body about the origin."""
        return Meridian(with_poles(self.poles), self.dim)

    def polar_volume(self) -> Tensor:
        return self.polar().volume()

    def willmore(self) -> Tensor:
        return self.points.new_full((), math.inf)

    @cached_property
    def latitudes(self) -> np.ndarray:
        """The angles (n + 1,) above the equator between which each vertex has its normals."""
        radial, axial = array(self.outward).T
        return np.concatenate([[-np.pi / 2], np.arctan2(axial, radial), [np.pi / 2]])

    def mean_width(self) -> Tensor:
        """Twice the mean of the support function r cos φ + z sin φ, with the weight cos^(d−2) φ.
        That function is continuous, so the latitudes where the vertex changes need no graph."""
        angles, power = self.latitudes, self.dim - 1
        primitives = _cosine_primitive(angles, power), -(np.cos(angles) ** power) / power
        weights = self.points.new_tensor(np.diff(primitives).T)
        return 2 * self.turn / sphere_area(self.dim) * (weights * self.points).sum()

    def mean_curvature_integral(self) -> Tensor:
        """Each rim counts with its exterior angle. On a frustum, d − 2 of the principal curvatures
        are the radial part of the normal over the radius."""
        angles = torch.atan2(self.outward[:, 1], self.outward[:, 0])
        rims = self.turn * self.points[1:-1, 0] ** (self.dim - 2) @ angles.diff()
        places, weights = self.nodes(self.dim // 2)
        frusta = (self.dim - 2) * self.outward[:, 0] @ (weights / places[..., 0]).sum(1)
        return (rims + frusta) / (self.dim - 1)

    def side_along(self, radii: Tensor, heights: Tensor) -> np.ndarray:
        """Return the side that the ray through each point meets."""
        corners = np.arctan2(*array(self.points).T[::-1])[1:-1]
        return np.searchsorted(corners, np.arctan2(array(heights), array(radii)))

    def vertex_towards(self, radii: Tensor, heights: Tensor) -> np.ndarray:
        """Return the vertex that lies farthest in each direction."""
        return np.searchsorted(self.latitudes[1:-1], np.arctan2(array(heights), array(radii)))


def with_poles(points: Tensor) -> Tensor:
    """Return the meridian of a convex polygon about the origin, from those of its vertices (n, 2)
    that have no negative radius. It is closed by the two points on the axis."""
    radii, heights = array(points).T
    off_the_axis = np.flatnonzero(radii > _ON_THE_AXIS * radii.max())
    order = off_the_axis[np.argsort(np.arctan2(heights, radii)[off_the_axis])]
    gaps = np.hypot(np.diff(radii[order]) / radii.max(), np.diff(heights[order]) / np.ptp(heights))
    order = order[np.append(True, gaps > _TWINS)]
    rows = np.concatenate([[heights.argmin()], order, [heights.argmax()]])
    factors = np.ones((len(rows), 2))
    factors[[0, -1], 0] = 0
    return rows_of(points, rows) * points.new_tensor(factors)


def _cosine_primitive(angles: np.ndarray, power: int) -> np.ndarray:
    """Return a primitive of cosⁿ, by the reduction formula."""
    if power < 2:
        return np.sin(angles) if power else angles
    boundary_term = np.cos(angles) ** (power - 1) * np.sin(angles)
    return (boundary_term + (power - 1) * _cosine_primitive(angles, power - 2)) / power
