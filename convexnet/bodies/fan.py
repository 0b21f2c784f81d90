"""A simple polytope in the plane or in space, by its planes and their normal fan.

Exactly d planes meet in each vertex. While the fan stays the same, the vertices and the lengths of
the edges are linear in the planes' distances, and the polytope is convex as long as no length is
negative.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from convexnet.bodies.hull import hull
from convexnet.errors import Inadmissible


class Edges(NamedTuple):
    """A polytope's edges. Each has the vertices (e, 2) at its ends, the facets (e, d − 1) along it,
    a unit direction and a length."""

    ends: np.ndarray
    facets: np.ndarray
    directions: np.ndarray
    lengths: np.ndarray


class Ridges(NamedTuple):
    """Where two facets (r, 2) meet: the angle between their normals, the measure of the ridge, a
    point on it, and how far each of the two facets reaches away from it."""

    facets: np.ndarray
    angles: np.ndarray
    sizes: np.ndarray
    points: np.ndarray
    widths: np.ndarray


@dataclass(frozen=True)
class Fan:
    """The polytope {x : normals · x ≤ heights}. `corners` (m, d) are the planes at each vertex, and
    `neighbours` (m, d) the vertices that are reached by leaving each of those planes."""

    normals: np.ndarray
    heights: np.ndarray
    corners: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def of(cls, normals: np.ndarray, heights: np.ndarray) -> tuple[Fan, np.ndarray]:
        """Return the polytope without the planes that do not touch it, and the indices of the
        others."""
        if not heights.min() > 0:
            raise Inadmissible("the polytope does not surround its centre")
        poles = normals / heights[:, None]
        polar = hull(poles)
        if not np.abs(np.linalg.det(normals[polar.simplices])).min() > 1e-14:
            polar = hull(poles, joggle=True)
        kept = np.asarray(polar.vertices)
        numbers = np.empty(len(normals), int)
        numbers[kept] = np.arange(len(kept))
        if normals.shape[1] == 2:
            # Qhull lists a polygon's vertices in order, but not its sides.
            ahead, behind = np.roll(numbers[kept], -1), np.roll(numbers[kept], 1)
            tables = np.column_stack([numbers[kept], ahead]), np.column_stack([ahead, behind])
        else:
            tables = numbers[polar.simplices], polar.neighbors
        return cls(normals[kept], heights[kept], *tables), kept

    @property
    def dim(self) -> int:
        return self.normals.shape[1]

    @cached_property
    def inverses(self) -> np.ndarray:
        """Column k of each matrix (m, d, d) is a vertex's motion as its k-th plane moves out."""
        return np.linalg.inv(self.normals[self.corners])

    @cached_property
    def vertices(self) -> np.ndarray:
        heights = self.heights[self.corners, None]
        return np.linalg.solve(self.normals[self.corners], heights)[:, :, 0]

    @cached_property
    def solid_angles(self) -> np.ndarray:
        """The measure (m,) of the directions in which each vertex is the furthest."""
        normals = self.normals[self.corners]
        pairs = itertools.combinations(range(self.dim), 2)
        cosines = sum((normals[:, a] * normals[:, b]).sum(1) for a, b in pairs)
        return 2 * np.arctan2(np.abs(np.linalg.det(normals)), 1 + cosines)

    @cached_property
    def edges(self) -> Edges:
        start, left = np.nonzero(self.neighbours > np.arange(len(self.corners))[:, None])
        end = self.neighbours[start, left]
        facets = self.corners[start[:, None], (left[:, None] + np.arange(1, self.dim)) % self.dim]
        directions = -self.inverses[start, :, left]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        lengths = ((self.vertices[end] - self.vertices[start]) * directions).sum(1)
        return Edges(np.column_stack([start, end]), facets, directions, lengths)

    @cached_property
    def middles(self) -> np.ndarray:
        """A point (n, d) inside each facet: the centroid of its edges."""
        edges = self.edges
        weights = np.abs(edges.lengths) + 1e-300
        moments = weights[:, None] * self.vertices[edges.ends].mean(1)
        totals = [self._over_facets(column) for column in moments.T]
        return np.column_stack(totals) / self._over_facets(weights)[:, None]

    @cached_property
    def spans(self) -> np.ndarray:
        """About the greatest extent (n,) of each facet."""
        return self._over_facets(self.edges.lengths) / (self.dim - 1)

    @cached_property
    def areas(self) -> np.ndarray:
        if self.dim == 2:
            return self.spans
        ridges = self.ridges
        shares = ridges.sizes[:, None] * ridges.widths / 4
        return np.bincount(ridges.facets.ravel(), shares.ravel(), len(self.normals))

    def _over_facets(self, values: np.ndarray) -> np.ndarray:
        """Return, for each facet, the sum of the values at its edges."""
        facets = self.edges.facets
        return np.bincount(facets.ravel(), np.repeat(values, self.dim - 1), len(self.normals))

    @cached_property
    def ridges(self) -> Ridges:
        if self.dim == 2:
            facets, sizes, points = self.corners, np.ones(len(self.corners)), self.vertices
        else:
            ends, facets, _, sizes = self.edges
            points = self.vertices[ends].mean(1)
        normals = self.normals[facets]
        chords = np.linalg.norm(normals[:, 0] - normals[:, 1], axis=1)
        angles = 2 * np.arcsin((chords / 2).clip(None, 1))
        # The middle of a facet lies below its neighbour's plane by its distance times sin(angle).
        depths = ((points[:, None] - self.middles[facets]) * normals[:, ::-1]).sum(2)
        widths = 2 * depths.clip(0) / np.sin(angles)[:, None]
        return Ridges(facets, angles, sizes.clip(0), points, widths)

    def boundary(self, center: np.ndarray, scale: float) -> Any:
        """Return the hull of scale · (vertices − center). In space it is known without Qhull,
        which would have to find out again which vertices share a facet."""
        points = scale * (self.vertices - center)
        if self.dim == 2:
            return hull(points)
        anchors = np.empty(len(self.normals), int)
        anchors[self.corners.ravel()] = np.repeat(np.arange(len(self.corners)), 3)
        facets, ends = self.edges.facets.ravel(), np.repeat(self.edges.ends, 2, axis=0)
        opposite = (ends != anchors[facets, None]).all(1)
        facets, ends = facets[opposite], ends[opposite]
        planes = np.column_stack([self.normals, scale * (self.normals @ center - self.heights)])
        triangles = np.column_stack([anchors[facets], ends])
        return _Triangulation(points, triangles, planes[facets])


@dataclass
class _Triangulation:
    """The boundary of a polytope in space, with the attributes of SciPy's `ConvexHull`."""

    points: np.ndarray
    simplices: np.ndarray
    equations: np.ndarray
    ndim: int = 3

    @property
    def vertices(self) -> np.ndarray:
        return np.arange(len(self.points))

    @cached_property
    def neighbors(self) -> np.ndarray:
        sides = np.sort(self.simplices[:, [[1, 2], [2, 0], [0, 1]]], 2).reshape(-1, 2)
        twins = np.argsort(sides @ [len(self.points), 1]).reshape(-1, 2)
        others = np.empty(len(sides), int)
        others[twins] = twins[:, ::-1] // 3
        return others.reshape(-1, 3)
