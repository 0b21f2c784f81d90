"""A polytope's `Geometry` as tensors, which are differentiable in its vertices."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies import balls, extremes
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.hull import distinct, hull, ridges, rows_of
from convexnet.bodies.pieces import LocalModel
from convexnet.networks.moments import blocks
from convexnet.quadrature import angles
from convexnet.quadrature.rule import array, ball_volume, sphere_area

_MOST_ANGLE_WORK = 3e7
"""The most evaluations of closed forms that the solid angles of a mean width may take: some ten
seconds."""
_TWINS = 2e-8, 1e-5
"""Vertices that are closer, relative to the body, count as one for a solver: in the plane, and
above. That costs about as many digits as the slivers between them would."""


class Faces:
    """The hull of the points `rounded` (n, d), which surround the origin, under a `transform`.

    Qhull gets the points before the transform, where their hull is not thin. A method with the name
    of a functional is its closed form.
    """

    def __init__(self, rounded: Tensor, transform: Tensor) -> None:
        self.rounded, self.transform, self.dim = rounded, transform, rounded.shape[1]
        self.points = rounded @ transform.mT
        self._values: dict[tuple[str, bool], Tensor | None] = {}

    def closed_form(self, name: str) -> Tensor | None:
        """Return a functional by the name of its method, or None if that cannot be afforded."""
        key = name, torch.is_grad_enabled()
        if key not in self._values:
            self._values[key] = getattr(self, name)()
        return self._values[key]

    @cached_property
    def hull(self) -> Geometry:
        """The geometry before the transform."""
        return Geometry.of(self.rounded)

    @cached_property
    def _merged(self) -> tuple[Faces | None, float]:
        from scipy.spatial import KDTree

        vertices = self.hull.vertices
        rounded, points = array(self.rounded)[vertices], array(self.points)[vertices]
        nearest = _TWINS[self.dim > 2] * np.abs(rounded).max()
        pairs = KDTree(rounded).query_pairs(nearest, output_type="ndarray")
        if not len(pairs):
            return None, 0.0
        distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        kept = rows_of(self.rounded, np.delete(vertices, pairs[:, 1]))
        return Faces(kept, self.transform), float(distances.max() / np.abs(points).max())

    @property
    def without_twins(self) -> Faces:
        """The polytope with one of each group of vertices that almost coincide. A PDE is solved
        on this, as the slivers between such vertices would make its matrices singular. A polytope
        that is being differentiated keeps them, since each has a derivative of its own."""
        if self.points.requires_grad and torch.is_grad_enabled():
            return self
        return self._merged[0] or self

    @property
    def twin_distance(self) -> float:
        """How far `without_twins` moves the boundary at most, relative to the body's size."""
        return self._merged[1]

    @cached_property
    def geometry(self) -> Geometry:
        return self.hull.mapped(array(self.transform)).with_jacobians(dense=False)

    @cached_property
    @torch.enable_grad()
    def corners(self) -> Tensor:
        """The boundary's simplices, (f, d, d)."""
        return rows_of(self.points, self.hull.simplices)

    @cached_property
    @torch.enable_grad()
    def cones(self) -> Tensor:
        """The volumes (f,) between the origin and the simplices."""
        return self._signs * torch.linalg.det(self.corners) / float(math.factorial(self.dim))

    @cached_property
    def _signs(self) -> Tensor:
        return self.points.new_tensor(self.hull.signs) * torch.linalg.det(self.transform).sign()

    @cached_property
    @torch.enable_grad()
    def elements(self) -> tuple[Tensor, Tensor]:
        """The unit normals (f, d) and the areas (f,) of the simplices.

        Each has a derivative of its own, as a facet of more than d corners folds when they move.
        Both follow from the change of a simplex's area vector, which is a polynomial.
        """
        poles = rows_of(*self.facets).detach()
        lengths = poles.norm(dim=1, keepdim=True)
        normals, areas = poles / lengths, self.dim * self.cones.detach() * lengths[:, 0]
        if not self.corners.requires_grad:
            return normals, areas
        vectors = self._signs.detach()[:, None] * _area_vectors(self.corners)
        change = vectors - vectors.detach()
        growth = (change * normals).sum(1)
        # A simplex of no area still turns as it grows, so it keeps a weight that rounding hides.
        areas = areas.clamp_min(1e-18 * areas.max())
        return normals + (change - growth[:, None] * normals) / areas[:, None], areas + growth

    @cached_property
    @torch.enable_grad()
    def facets(self) -> tuple[Tensor, np.ndarray]:
        """The planes {x : plane · x = 1}, and the plane of each simplex."""
        largest, owners = self.hull.facets[2:]
        planes = _poles(self.rounded, self.hull, largest, owners)
        return planes @ torch.linalg.inv_ex(self.transform)[0], owners

    def supports(self) -> tuple[Tensor, Tensor]:
        """Return the facets' unit normals, and their distances from the origin."""
        heights = 1 / self.facets[0].norm(dim=1)
        return self.facets[0] * heights[:, None], heights

    def support(self, directions: Tensor) -> Tensor:
        parts = blocks(len(directions), len(self.points), directions)
        return torch.cat([(directions[part] @ self.points.mT).amax(1) for part in parts])

    def volume(self) -> Tensor:
        return self.cones.sum()

    def perimeter(self) -> Tensor:
        return self.elements[1].sum()

    def centroid(self) -> Tensor:
        return self.cones @ self.corners.sum(1) / ((self.dim + 1) * self.volume())

    def covariance(self) -> Tensor:
        """Return the covariance of a point drawn uniformly from the polytope."""
        terms = torch.cat([self.corners, self.corners.sum(1, keepdim=True)], 1)
        second = (terms * self.cones[:, None, None]).flatten(0, 1).mT @ terms.flatten(0, 1)
        second, mean = second / ((self.dim + 1) * (self.dim + 2) * self.volume()), self.centroid()
        return second - mean[:, None] * mean

    def inertia(self) -> Tensor:
        return self.volume() * self.covariance().diagonal().sum()

    def polar_volume(self) -> Tensor:
        """Each vertex v gives the polar a facet. As v moves by δ, the point y of that facet moves
        inwards by δ · y / |v|."""
        polar, vertices = self._polar
        middles = polar.points[polar.simplices].mean(1)
        gradient = np.zeros_like(self.hull.points)
        np.add.at(gradient, vertices, -self.dim * polar.cones[:, None] * middles)
        volume = _attached(polar.volume, gradient, self.rounded)
        return volume / torch.linalg.det(self.transform).abs()

    @cached_property
    def _polar(self) -> tuple[Geometry, np.ndarray]:
        """The polar before the transform, and the vertex that each of its simplices belongs to."""
        from scipy.spatial import KDTree

        normals, heights = self.hull.facets[:2]
        polar = Geometry.of(normals / heights[:, None])
        poles = polar.equations[:, :-1] / -polar.equations[:, -1:]
        return polar, KDTree(self.hull.points).query(poles)[1]

    def willmore(self) -> Tensor:
        return self.points.new_full((), math.inf)

    def mean_curvature_integral(self) -> Tensor:
        """Σ measure of a ridge × its exterior angle, over d − 1. By Schläfli's formula the changes
        of the angles cancel, so they need no graph."""
        corners, pairs = ridges(self.hull)
        first, second = self.geometry.equations[pairs.T, :-1]
        turns = 2 * np.arctan2(*(np.linalg.norm(first + s * second, axis=1) for s in (-1, 1)))
        ends = rows_of(self.points, corners)
        edges = ends[:, 1:] - ends[:, :1]
        if self.dim == 3:
            # The length along the edge's own direction has a derivative at 0 too.
            along = np.cross(first, second) / np.sinc(turns / np.pi)[:, None]
            signs = self.geometry.signs[pairs[:, 0]]
            signs = np.where(signs, signs, np.sign((array(edges[:, 0]) * along).sum(1)))
            return (edges[:, 0] * edges.new_tensor(signs[:, None] * along)).sum() / 2
        sizes = torch.linalg.qr(edges.mT)[1].diagonal(dim1=1, dim2=2).prod(1).abs()
        return sizes @ sizes.new_tensor(turns) / float(math.factorial(self.dim - 1))

    def mean_width(self) -> Tensor | None:
        """Σ length of an edge × the solid angle of its normals, up to a constant. The normals
        are the ridges of the polar. None if there are too many, in five dimensions and more."""
        if self.dim < 4:
            size = self.perimeter() if self.dim == 2 else self.mean_curvature_integral()
            return size / (math.pi * (self.dim - 1))
        planes, (polar, vertices) = array(self.facets[0]), self._polar
        corners, pairs = ridges(polar)
        if len(corners) * angles.work(self.dim - 1) > _MOST_ANGLE_WORK:
            return None
        ends = rows_of(self.points, vertices[pairs])
        shares = ends.new_tensor(angles.solid_angles(planes[corners]))
        total = shares @ (ends[:, 0] - ends[:, 1]).norm(dim=1)
        return 2 * ball_volume(self.dim - 1) / sphere_area(self.dim) * total

    def _extreme(self, model: LocalModel, above: bool) -> Tensor:
        """Return the value of a local model, with the gradient of its active piece. That is the
        first one from `above`, or else the least one from below."""
        if not self.points.requires_grad:
            return self.points.new_tensor(model.value)
        pieces = model.pieces(above)
        active = pieces.only([0 if above else pieces.values.argmin()])
        return _attached(model.value, np.ones(1) @ active.slopes, self.points)

    def diameter(self) -> Tensor:
        return self._extreme(extremes.diameter(self.geometry), False)

    def min_width(self) -> Tensor:
        return self._extreme(extremes.min_width(self.geometry, 0.0), False)

    def inradius(self) -> Tensor:
        return self._extreme(extremes.inradius(self.geometry), True)

    def circumradius(self) -> Tensor:
        return self._extreme(extremes.circumradius(self.geometry), False)

    def cheeger(self) -> Tensor:
        return balls.cheeger_constant(*self.supports())


def _attached(value: float, gradient: np.ndarray, points: Tensor) -> Tensor:
    """Return a number whose gradient in the points is the given one."""
    change = (points - points.detach()).flatten() @ points.new_tensor(gradient.ravel())
    return value + change


def _area_vectors(corners: Tensor) -> Tensor:
    """Return normal times area for simplices (f, d, d), up to their orientations."""
    edges, dim = corners[:, 1:] - corners[:, :1], corners.shape[1]
    if dim == 2:
        return edges[:, 0].flip(1) * corners.new_tensor([1.0, -1.0])
    if dim == 3:
        return torch.linalg.cross(edges[:, 0], edges[:, 1]) / 2
    minors = (torch.cat([edges[..., :k], edges[..., k + 1 :]], 2) for k in range(dim))
    cofactors = [(-1) ** k * torch.linalg.det(minor) for k, minor in enumerate(minors)]
    return torch.stack(cofactors, 1) / float(math.factorial(dim - 1))


def _poles(points: Tensor, found: Any, largest: np.ndarray, owners: np.ndarray) -> Tensor:
    """Return the planes {x : pole · x = 1} of a hull's facets. One of more than d corners follows
    the mean motion of its simplices, weighted by their areas."""
    planes = points.new_tensor(found.equations[largest, :-1] / -found.equations[largest, -1:])
    if not points.requires_grad:
        return planes
    sizes = np.abs(np.linalg.det(found.points[found.simplices]))
    # A sliver has no plane to speak of, and gets no derivative.
    solid = np.flatnonzero(sizes > 1e-6 * sizes[largest[owners]])
    sizes, owners = sizes[solid], owners[solid]
    shares = points.new_tensor(sizes / np.bincount(owners, sizes)[owners])
    corners = rows_of(points, found.simplices[solid])
    change = (corners - corners.detach()) @ rows_of(planes, owners)[:, :, None]
    motions = torch.linalg.solve_ex(corners.detach(), change)[0][:, :, 0].nan_to_num(0.0, 0.0, 0.0)
    index = torch.as_tensor(owners, device=points.device)
    return planes.index_add(0, index, -shares[:, None] * motions)


def polar_vertices(points: Tensor) -> Tensor:
    """Return the vertices of {x : points · x ≤ 1}, one for each facet of the points' hull."""
    found = hull(points)
    return _poles(points, found, *distinct(found))
