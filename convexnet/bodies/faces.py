"""The exact geometry of a polytope, in any dimension, differentiable in its vertices."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies import balls
from convexnet.bodies.hull import facets, ridges, rows_of, triangulated
from convexnet.bodies.widths import difference_facets, far_pairs
from convexnet.networks.moments import blocks
from convexnet.quadrature import angles
from convexnet.quadrature.rule import array, ball_volume, sphere_area

_MOST_ANGLE_WORK = 3e7
"""The most evaluations of closed forms that the solid angles of a mean width may take: some ten
seconds."""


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
    def hull(self) -> Any:
        return triangulated(self.rounded)

    @cached_property
    @torch.enable_grad()
    def corners(self) -> Tensor:
        """The boundary's simplices, (f, d, d)."""
        return rows_of(self.points, self.hull.simplices)

    @cached_property
    @torch.enable_grad()
    def cones(self) -> Tensor:
        """The volumes (f,) between the origin and the simplices."""
        return torch.linalg.det(self.corners).abs() / math.factorial(self.dim)

    @cached_property
    @torch.enable_grad()
    def facets(self) -> tuple[Tensor, np.ndarray]:
        """The planes {x : plane · x = 1}, and the plane of each simplex."""
        planes, owners = facets(self.rounded, self.hull)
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
        planes, owners = self.facets
        return self.dim * self.cones @ rows_of(planes.norm(dim=1), owners)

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
        inverse = torch.linalg.inv_ex(self.transform)[0]
        return Faces(self.facets[0] @ self.transform, inverse.mT).volume()

    def willmore(self) -> Tensor:
        return self.points.new_full((), math.inf)

    def mean_curvature_integral(self) -> Tensor:
        """Σ measure of a ridge × its exterior angle, over d − 1. By Schläfli's formula the changes
        of the angles cancel, so they need no graph."""
        corners, pairs = ridges(self.hull)
        first, second = array(self.supports()[0])[self.facets[1][pairs]].swapaxes(0, 1)
        turns = 2 * np.arctan2(*(np.linalg.norm(first + s * second, axis=1) for s in (-1, 1)))
        ends = rows_of(self.points, corners)
        edges = ends[:, 1:] - ends[:, :1]
        sizes = torch.linalg.qr(edges.mT)[1].diagonal(dim1=1, dim2=2).prod(1).abs()
        return sizes @ sizes.new_tensor(turns) / math.factorial(self.dim - 1)

    def mean_width(self) -> Tensor | None:
        """Σ length of an edge × the solid angle of its normals, up to a constant. The normals
        are the ridges of the polar. None if there are too many, in five dimensions and more."""
        if self.dim < 4:
            size = self.perimeter() if self.dim == 2 else self.mean_curvature_integral()
            return size / (math.pi * (self.dim - 1))
        from scipy.spatial import KDTree

        planes = array(self.facets[0])
        polar = triangulated(planes @ array(self.transform))
        corners, pairs = ridges(polar)
        if len(corners) * angles.work(self.dim - 1) > _MOST_ANGLE_WORK:
            return None
        poles = polar.equations[:, :-1] / -polar.equations[:, -1:]
        ends = rows_of(self.points, KDTree(array(self.rounded)).query(poles)[1][pairs])
        shares = ends.new_tensor(angles.solid_angles(planes[corners]))
        total = shares @ (ends[:, 0] - ends[:, 1]).norm(dim=1)
        return 2 * ball_volume(self.dim - 1) / sphere_area(self.dim) * total

    def diameter(self) -> Tensor:
        ends = rows_of(self.points, far_pairs(self.hull, array(self.points)))
        return (ends[:, 0] - ends[:, 1]).norm(dim=1).max()

    def min_width(self) -> Tensor:
        ends = rows_of(self.points, difference_facets(self.hull, array(self.points))[0][0])
        corners = ends[:, 0] - ends[:, 1]
        return 1 / torch.linalg.solve(corners, torch.ones_like(corners[0])).norm()

    def inradius(self) -> Tensor:
        normals, heights = self.supports()
        center, shares = balls.lowest_peak(array(normals), -array(heights))
        return heights.new_tensor(shares) @ (heights + normals @ heights.new_tensor(center))

    def circumradius(self) -> Tensor:
        """The least max |v − c|², which is max(|v|² − 2 v·c) + |c|²."""
        v = array(self.points)
        shares = self.points.new_tensor(balls.lowest_peak(2 * v, (v**2).sum(1), 1.0)[1])
        return (shares @ (self.points - shares @ self.points).square().sum(1)).sqrt()

    def cheeger(self) -> Tensor:
        return balls.cheeger_constant(*self.supports())
