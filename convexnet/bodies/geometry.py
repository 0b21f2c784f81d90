"""The geometry of a polytope in any dimension: its combinatorics, measures and their derivatives.

The boundary is cut into simplices, and every derivative is taken in the coordinates of their
corners. Whatever moves a polytope is a map into those coordinates. `extremes.py` adds the widths
and radii, `fan.py` builds the geometry from half-spaces, and `faces.py` shows it to autograd.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from convexnet.bodies.hull import distinct, hull
from convexnet.bodies.pieces import Pieces

_MOST_DENSE = 600
"""For so few coordinates, dense Jacobians are cheaper than the bookkeeping of sparse ones."""


class Facets(NamedTuple):
    """The facets' unit `normals` and `heights` above the origin, the `largest` simplex in each, and
    the facet that `owns` each simplex."""

    normals: np.ndarray
    heights: np.ndarray
    largest: np.ndarray
    owns: np.ndarray


class Geometry:
    """A polytope about the origin, with the attributes of SciPy's `ConvexHull`.

    `simplices` (f, d) index the `points` (n, d), and `equations` (f, d + 1) are their planes. Make
    one `of` points, or by `NormalFan.geometry`.
    """

    def __init__(
        self,
        points: np.ndarray,
        simplices: np.ndarray,
        equations: np.ndarray,
        vertices: np.ndarray,
        neighbors: Callable[[], np.ndarray],
    ) -> None:
        self.points, self.simplices, self.equations = points, simplices, equations
        self.vertices, self.ndim, self._neighbors = vertices, points.shape[1], neighbors
        self.dense = points.size <= _MOST_DENSE
        """Whether Jacobians are dense arrays; else they are sparse."""
        self.flat_facets = False
        """Whether the points only move such that each facet stays in one plane."""
        self.by_half_spaces = False
        """Whether the variables move many planes. `clearances` then have their derivatives in the
        planes, which the corners of a thin facet would give to a few digits only."""
        self._preimage: Geometry | None = None

    @classmethod
    def of(cls, points: Tensor | np.ndarray) -> Geometry:
        """Return the hull of points that surround the origin. Above the plane, the simplices into
        which Qhull cuts a facet can overlap; then the points are joggled."""
        found = hull(points)
        geometry = cls._of_hull(found)
        if geometry.ndim > 2 and not abs(geometry.volume / found.volume - 1) < 1e-12:
            return cls._of_hull(hull(points, joggle=True))
        return geometry

    @classmethod
    def _of_hull(cls, found: Any) -> Geometry:
        parts = found.points, found.simplices, found.equations, found.vertices
        return cls(*parts, found.neighbors.view)

    def _with(self, points: np.ndarray, equations: np.ndarray) -> Geometry:
        other = Geometry(points, self.simplices, equations, self.vertices, self._neighbors)
        other.dense, other.flat_facets = self.dense, self.flat_facets
        return other

    def about(self, origin: np.ndarray) -> Geometry:
        """Return the same polytope in coordinates about another point inside it."""
        equations = self.equations.copy()
        equations[:, -1] += (equations[:, :-1] * origin).sum(1)
        other = self._with(self.points - origin, equations)
        other.signs, other.by_half_spaces = self.signs, self.by_half_spaces
        if "_facet_simplices" in vars(self):
            other._facet_simplices = self._facet_simplices
        return other

    def mapped(self, matrix: np.ndarray) -> Geometry:
        """Return the image under an invertible matrix."""
        normals = self.equations[:, :-1] @ np.linalg.inv(matrix)
        equations = np.column_stack([normals, self.equations[:, -1]])
        equations /= np.linalg.norm(normals, axis=1, keepdims=True)
        other = self._with(self.points @ matrix.T, equations)
        other.signs, other._preimage = self.signs * np.linalg.slogdet(matrix)[0], self
        other._facet_simplices = self._facet_simplices
        return other

    def with_jacobians(self, dense: bool) -> Geometry:
        other = copy.copy(self)
        other.dense = dense
        return other

    # The combinatorics.

    @property
    def preimage(self) -> Geometry:
        """The polytope before any linear map. Qhull is given its points, as it may be less thin."""
        return self._preimage or self

    @cached_property
    def neighbors(self) -> np.ndarray:
        """The simplex (f, d) that lies opposite each corner."""
        return self._neighbors()

    @cached_property
    def _determinants(self) -> np.ndarray:
        return np.linalg.det(self.points[self.simplices])

    @cached_property
    def signs(self) -> np.ndarray:
        """The orientation (f,) of each simplex. It is 0 for a flat one of Qhull's."""
        sizes = np.abs(self._determinants)
        return np.sign(self._determinants) * (sizes > 1e-15 * sizes.max())

    @cached_property
    def _facet_simplices(self) -> tuple[np.ndarray, np.ndarray]:
        return distinct(self, np.abs(self._determinants))

    def set_facets(self, owns: np.ndarray, signs: np.ndarray) -> None:
        """Take the facet and the orientation of each simplex from a construction that knows them,
        also for simplices of no area, and that keeps the facets flat."""
        self.signs, self.flat_facets = signs, True
        order = np.argsort(self.cones)
        largest = np.empty(owns.max() + 1, int)
        largest[owns[order]] = order
        self._facet_simplices = largest, owns

    @cached_property
    def facets(self) -> Facets:
        largest, owns = self._facet_simplices
        planes = self.equations[largest]
        return Facets(planes[:, :-1], -planes[:, -1], largest, owns)

    def flat_parts(self, angle: float) -> np.ndarray:
        """Return a label (f,) for each simplex. Neighbours that meet at less than this angle share
        theirs, so a facet that rounding has folded has one label."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        normals, others = self.equations[:, :-1], self.neighbors.ravel()
        own = np.repeat(np.arange(len(normals)), self.ndim)
        flat = np.linalg.norm(normals[own] - normals[others], axis=1) < angle
        links = coo_array((flat, (own, others)), (len(normals),) * 2).tocsr()
        links.eliminate_zeros()
        return connected_components(links, directed=False)[1]

    # The measures.

    @cached_property
    def cones(self) -> np.ndarray:
        """The volumes (f,) between the origin and the simplices."""
        return self.signs * self._determinants / math.factorial(self.ndim)

    @cached_property
    def areas(self) -> np.ndarray:
        return self.ndim * self.cones / -self.equations[:, -1]

    @property
    def volume(self) -> float:
        return float(self.cones.sum())

    @property
    def centroid(self) -> np.ndarray:
        return self.cones @ self.points[self.simplices].sum(1) / ((self.ndim + 1) * self.volume)

    # The derivatives.

    def volume_piece(self) -> Pieces:
        """Each corner of a simplex sweeps its share of the area along the normal."""
        shares = self.areas[:, None] * self.equations[:, :-1] / self.ndim
        return self._summed(self.volume, np.repeat(shares[:, None], self.ndim, 1))

    def perimeter_piece(self) -> Pieces:
        """A simplex grows as a corner moves away from the opposite side, within its plane."""
        corners, normals = self.points[self.simplices], self.equations[:, None, :-1]
        if self.ndim == 2:
            along = self.signs[:, None, None] * normals[..., ::-1] * [-1, 1]
            gradients = along * [[-1], [1]]
        elif self.ndim == 3:
            opposite = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
            gradients = self.signs[:, None, None] * np.cross(normals, opposite) / 2
        else:
            solid, gradients = self.signs != 0, np.zeros_like(corners)
            gradients[solid] = np.linalg.inv(corners[solid]).swapaxes(1, 2)
            gradients -= (gradients * normals).sum(2, keepdims=True) * normals
            gradients *= self.areas[:, None, None]
        return self._summed(self.areas.sum(), gradients)

    def _summed(self, value: float, gradients: np.ndarray) -> Pieces:
        """Return one piece, whose `gradients` (f, d, d) in the corners of the simplices add up."""
        columns = (self.ndim * self.simplices[:, :, None] + np.arange(self.ndim)).ravel()
        total = np.bincount(columns, gradients.ravel(), self.points.size)
        return Pieces(np.array([value]), total[None])

    def distances(
        self, values: np.ndarray, corners: np.ndarray, weights: np.ndarray, normals: np.ndarray
    ) -> Pieces:
        """Piece i changes by normals[i] · Σₖ weights[i, k] · (the motion of corners[i, k])."""
        (count, width), dim, size = corners.shape, self.ndim, self.points.size
        columns = dim * corners[:, :, None] + np.arange(dim)
        entries = (weights[:, :, None] * normals[:, None]).ravel()
        if self.dense:
            places = (columns + size * np.arange(count)[:, None, None]).ravel()
            return Pieces(values, np.bincount(places, entries, count * size).reshape(count, size))
        from scipy import sparse

        starts = np.arange(count + 1) * width * dim
        return Pieces(values, sparse.csr_array((entries, columns.ravel(), starts), (count, size)))

    def at_points(self, values: np.ndarray, index: np.ndarray, gradients: np.ndarray) -> Pieces:
        """Return pieces that each depend on one point."""
        return self.distances(values, index[:, None], np.ones((len(index), 1)), gradients)

    def clearances(self, facets: np.ndarray, places: np.ndarray) -> Pieces:
        """Return how far each of these facets lies beyond its place. If it is `by_half_spaces`, the
        Jacobian goes on after the points with d + 1 columns for each plane: its normal, and its
        height above the mean of the points."""
        normals, heights = self.facets.normals[facets], self.facets.heights[facets]
        values = heights - (normals * places).sum(1)
        if self.by_half_spaces:
            from scipy import sparse

            width, first = self.ndim + 1, self.points.size
            entries = np.column_stack([self.points.mean(0) - places, np.ones(len(facets))])
            columns = first + width * facets[:, None] + np.arange(width)
            parts = entries.ravel(), columns.ravel(), width * np.arange(len(facets) + 1)
            shape = len(facets), first + width * len(self.facets.heights)
            return Pieces(values, sparse.csr_array(parts, shape))
        feet = places + values[:, None] * normals
        corners = self.simplices[self._holding(facets, feet)]
        return self.distances(values, corners, barycentric(self.points[corners], feet), normals)

    def _holding(self, facets: np.ndarray, feet: np.ndarray) -> np.ndarray:
        """Return the simplex of each facet that moves the point at its foot. A facet of more than d
        corners may fold, and it is then the one that holds the point, or comes nearest to that."""
        largest, owns = self._facet_simplices
        if self.flat_facets or len(largest) == len(owns):
            return largest[facets]
        solid = np.flatnonzero(self.cones > 1e-9 * self.cones[largest[owns]])
        solid = solid[np.argsort(owns[solid], kind="stable")]
        counts = np.bincount(owns[solid], minlength=len(largest))
        rows = np.repeat(np.arange(len(facets)), counts[facets])
        within = np.arange(len(rows)) - np.searchsorted(rows, rows)
        options = solid[(counts.cumsum() - counts)[facets[rows]] + within]
        depths = barycentric(self.points[self.simplices[options]], feet[rows]).min(1)
        order, chosen = np.argsort(depths), largest[facets]
        chosen[rows[order]] = options[order]
        return chosen


def barycentric(corners: np.ndarray, feet: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates (m, d) of a point in the plane of each simplex."""
    return np.linalg.solve(corners.swapaxes(1, 2), feet[:, :, None])[:, :, 0]
