"""Integrands with peaks or singularities that a body's usual rule would miss."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.hull import rows_of
from convexnet.errors import Undefined
from convexnet.quadrature.adaptive import Chart, Cubature, Divergent
from convexnet.quadrature.enclosures import hidden_in
from convexnet.quadrature.rule import Rule, array, unit

_BOXES = 100
"""The bounding box is searched for features in about so many parts."""
_NOTABLE = 0.1
"""A feature must rise by this share of a function's whole range. A box that grazes a kink hides
less, and two Gauss rules show that error by themselves."""
_UNGUIDED_CELLS = 1000
"""Without bounds to guide it, the adaptive rule begins with more nodes than the usual one has."""
_SECTORS = 8
"""A frustum is first cut into so many sectors, each of which is nearly flat."""
_MARGIN = 1.01
"""The nodes of a smooth body's rule may miss its extreme points by this factor."""


@dataclass
class Features:
    """The features of a function on a body, or on its `boundary`. `function` takes points, normals
    and curvatures, and `offsets` (n, d) from the body's centre span about all of the body. The
    function is `invariant` if the body is one of revolution, and it ignores the azimuth."""

    function: Callable[..., Tensor]
    body: Body
    offsets: Tensor
    boundary: bool
    invariant: bool = False

    def _hidden(self, low: np.ndarray, high: np.ndarray, floor: float = 0.0) -> np.ndarray | None:
        """Only features in the position are looked for, so the normal is held fixed."""

        def of_points(points: Any) -> Tensor:
            if not self.boundary:
                return self.function(points, None, None)
            normal = np.sqrt(np.arange(1, low.shape[1] + 1))
            normals = points.standing_in(normal / np.linalg.norm(normal))
            return self.function(points, normals, normals[:, :2])

        return hidden_in(of_points, low, high, floor)

    @cached_property
    def height(self) -> float | None:
        """By how much the function can exceed what a usual rule sees of it: 0 if it has no narrow
        feature, and None if that cannot be told."""
        offsets, dim = _MARGIN * array(self.offsets), self.body.dim
        counts = np.full(dim, round(_BOXES ** (1 / dim)))
        counts[int(math.log2(_BOXES)) + 1 :] = 1
        sides = np.ptp(offsets, axis=0) / counts
        low = (
            array(self.body.center)
            + offsets.min(0)
            + np.indices(counts.tolist()).reshape(dim, -1).T * sides
        )
        hidden = self._hidden(low, low + sides, _NOTABLE)
        return None if hidden is None else float(hidden.max())

    def integral(
        self, name: str, effort: float = 1.0, tolerance: float = 0.0
    ) -> tuple[Tensor, float]:
        """Return the adaptive integral with its error, from this share of the usual number of
        nodes, and perhaps to a looser `tolerance`. `name` stands for the integral in a refusal."""
        charted = _cones if self.body.faces else _orthants
        if self.body.meridian and (self.invariant or self.body.dim == 3):
            charted = _frusta if self.invariant else _sectors
        cubature = Cubature(
            lambda points, normals: self.function(points, normals, None),
            self._hidden,
            *charted(self.body, self.boundary),
            corners=(2 if self.invariant else self.body.dim) + (not self.boundary),
            most_nodes=effort * Cubature.most_nodes,
            least_cells=_UNGUIDED_CELLS if self.height is None else 0,
            tolerance=max(tolerance, Cubature.tolerance),
        )
        try:
            return cubature.integral()
        except Divergent:
            raise Undefined(
                f"{name} diverges on this shape, or converges too slowly to be computed; keep the "
                "shape away from the integrand's singularity, or round that off"
            ) from None


def _cones(body: Body, boundary: bool) -> tuple[Chart, int]:
    """Return the chart of a polytope's boundary simplices, or of the cones over them, and their
    number."""
    faces = body.faces
    assert faces is not None
    solid = np.flatnonzero(faces.hull.signs)

    def chart(owners: np.ndarray, places: np.ndarray) -> tuple[Tensor, Tensor, Tensor | None]:
        rows, mixtures = solid[owners], body.center.new_tensor(places[..., : body.dim])
        points = body.center + mixtures @ rows_of(faces.corners, rows)
        if not boundary:
            return points, rows_of(faces.cones, rows)[:, None].expand(places.shape[:2]), None
        normals, areas = (rows_of(part, rows)[:, None] for part in faces.elements)
        return points, areas.expand(places.shape[:2]), normals.expand_as(points)

    return chart, len(solid)


def _frusta(body: Body, boundary: bool) -> tuple[Chart, int]:
    """Return the chart of a meridian's sides, or of the triangles over them, and their number. Each
    point has the weight of the circle that it sweeps."""
    meridian = body.meridian
    assert meridian is not None
    ends = torch.stack([meridian.points[:-1], meridian.points[1:]], 1)
    plane = unit(body.transform.mT[[0, -1]])

    def chart(owners: np.ndarray, places: np.ndarray) -> tuple[Tensor, Tensor, Tensor | None]:
        rows = body.center.new_tensor(places[..., :2]) @ rows_of(ends, owners)
        points, circles = body.center + rows @ plane, meridian.turn * rows[..., 0] ** (body.dim - 2)
        if not boundary:
            return points, circles * rows_of(meridian.spans, owners)[:, None] / 2, None
        normals = rows_of(meridian.normals, owners)[:, None] @ plane
        return (
            points,
            circles * rows_of(meridian.lengths, owners)[:, None],
            normals.expand_as(points),
        )

    return chart, len(ends)


def _sectors(body: Body, boundary: bool) -> tuple[Chart, int]:
    """Return the chart of the frusta in space, or of the cones over them, and its number of cells.
    Each frustum is cut into sectors, and those into two triangles in the share of the side and the
    azimuth."""
    meridian, axes = body.meridian, unit(body.transform.mT)
    assert meridian is not None
    halves = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])

    def chart(owners: np.ndarray, places: np.ndarray) -> tuple[Tensor, Tensor, Tensor | None]:
        sides, sectors, half = np.unravel_index(owners, (len(meridian.lengths), _SECTORS, 2))
        shares = places[..., :3].sum(2, keepdims=True)
        t, turns = np.moveaxis(places[..., :3] @ halves[half] / shares.clip(1e-300), 2, 0)
        angles = 2 * np.pi / _SECTORS * (sectors[:, None] + turns)
        outward = body.center.new_tensor(np.stack([np.cos(angles), np.sin(angles)], 2)) @ axes[:2]
        starts, edges = (rows_of(x, sides)[:, None] for x in (meridian.starts, meridian.edges))
        rows = starts + body.center.new_tensor(t[..., None]) * edges
        offsets = rows[..., :1] * outward + rows[..., 1:] * axes[2]
        points, arcs = (
            body.center + offsets.new_tensor(shares) * offsets,
            rows[..., 0] * np.pi / _SECTORS,
        )
        if not boundary:
            return points, arcs * rows_of(meridian.spans, sides)[:, None] / 3, None
        radial, axial = rows_of(meridian.normals, sides).T[:, :, None, None]
        areas = arcs * rows_of(meridian.lengths, sides)[:, None]
        return points, areas, radial * outward + axial * axes[2]

    return chart, 2 * _SECTORS * len(meridian.lengths)


def _orthants(body: Body, boundary: bool) -> tuple[Chart, int]:
    """Return the chart that maps the cross-polytope onto a smooth body along the rays from its
    centre, and the number of its facets. The facet's point y has the solid angle dy / |y|ᵈ."""
    dim = body.dim
    signs = np.array(list(itertools.product((1.0, -1.0), repeat=dim)))

    def chart(owners: np.ndarray, places: np.ndarray) -> tuple[Tensor, Tensor, Tensor | None]:
        # The shift gives the centre a ray.
        rays = body.center.new_tensor(signs[owners, None] * (places[..., :dim] + 1e-100)).flatten(
            0, 1
        )
        radii, lengths = rays.abs().sum(1), torch.linalg.vector_norm(rays, dim=1)
        surface = body.radial_surface(Rule(rays / lengths[:, None], radii))
        points = (body.center + radii[:, None] * surface.offsets).view(*places.shape[:2], dim)
        density = surface.area if boundary else surface.cone / dim
        measures = (density * (radii / lengths) ** dim / math.factorial(dim - 1)).view(
            places.shape[:2]
        )
        return points, measures, surface.normals.view_as(points) if boundary else None

    return chart, len(signs)
