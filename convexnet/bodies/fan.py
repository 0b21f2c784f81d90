"""A simple polytope in the plane or in space, by its support numbers and its normal fan.

Exactly d planes meet in each vertex. While the fan stays the same, the vertices and the lengths of
the edges are linear in the planes' distances, and the polytope is convex as long as no length is
negative. A vertex on more planes is a cluster of several, with edges of length 0 between them.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from convexnet.bodies.geometry import Geometry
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
class NormalFan:
    """The polytope {x : normals · x ≤ heights}. `corners` (m, d) are the planes at each vertex, and
    `neighbours` (m, d) the vertices that are reached by leaving each of those planes."""

    normals: np.ndarray
    heights: np.ndarray
    corners: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def of(cls, normals: np.ndarray, heights: np.ndarray) -> tuple[NormalFan, np.ndarray]:
        """Return the polytope without the planes that do not touch it, and the indices of the
        others."""
        if not len(heights):
            raise Inadmissible("the polytope has lost all its facets")
        if not heights.min() > 0:
            raise Inadmissible("the polytope does not surround its centre")
        poles = normals / heights[:, None]
        fan, kept = cls._of_polar(normals, heights, hull(poles))
        if not np.abs(fan._determinants).min() > 1e-14:
            return cls._of_polar(normals, heights, hull(poles, joggle=True))
        return fan, kept

    @classmethod
    def _of_polar(
        cls, normals: np.ndarray, heights: np.ndarray, polar: Any
    ) -> tuple[NormalFan, np.ndarray]:
        if normals.shape[1] == 2:
            # Qhull lists a polygon's vertices in order, but not its sides.
            kept = np.asarray(polar.vertices)
            own = np.arange(len(kept))
            ahead, behind = (own + 1) % len(own), (own - 1) % len(own)
            tables = np.column_stack([own, ahead]), np.column_stack([ahead, behind])
        else:
            used = np.bincount(polar.simplices.ravel(), minlength=len(normals)) > 0
            kept, tables = (
                np.flatnonzero(used),
                ((used.cumsum() - 1)[polar.simplices], polar.neighbors),
            )
        return cls(normals[kept], heights[kept], *tables), kept

    @property
    def dim(self) -> int:
        return self.normals.shape[1]

    @cached_property
    def _cofactors(self) -> np.ndarray:
        """Row k of each matrix (m, d, d) runs along the edge that leaves a vertex's k-th plane."""
        normals = self.normals[self.corners]
        if self.dim == 2:
            return normals[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
        ahead = normals[:, [1, 2, 0]]
        return np.cross(ahead, normals[:, [2, 0, 1]] - ahead)

    @cached_property
    def _determinants(self) -> np.ndarray:
        first, second = self.normals[self.corners[:, :2].T]
        return ((first - second) * self._cofactors[:, 0]).sum(1)

    @cached_property
    def motions(self) -> np.ndarray:
        """Row k of each matrix (m, d, d) is a vertex's motion as its k-th plane moves out."""
        return self._cofactors / self._determinants[:, None, None]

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
        return 2 * np.arctan2(np.abs(self._determinants), 1 + cosines)

    @cached_property
    def edges(self) -> Edges:
        start, left = np.nonzero(self.neighbours > np.arange(len(self.corners))[:, None])
        end = self.neighbours[start, left]
        facets = self.corners[start[:, None], (left[:, None] + np.arange(1, self.dim)) % self.dim]
        directions = -self.motions[start, left]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        lengths = ((self.vertices[end] - self.vertices[start]) * directions).sum(1)
        return Edges(np.column_stack([start, end]), facets, directions, lengths)

    @cached_property
    def middles(self) -> np.ndarray:
        """A point (n, d) inside each facet: the centroid of its edges."""
        edges = self.edges
        weights = np.abs(edges.lengths) + 1e-300
        moments = weights[:, None] * self.vertices[edges.ends].mean(1)
        totals = [self.over_facets(column) for column in moments.T]
        return np.column_stack(totals) / self.over_facets(weights)[:, None]

    @cached_property
    def spans(self) -> np.ndarray:
        """About the greatest extent (n,) of each facet."""
        return self.over_facets(self.edges.lengths) / (self.dim - 1)

    @cached_property
    def areas(self) -> np.ndarray:
        """The measures (n,) of the facets, which are the volume's derivatives in the heights."""
        if self.dim == 2:
            return self.spans
        ridges = self.ridges
        shares = self.edges.lengths[:, None] * ridges.widths / 4
        return np.bincount(ridges.facets.ravel(), shares.ravel(), len(self.normals))

    def area_jacobian(self) -> Any:
        """Return the areas' sparse derivatives in the heights. Facets that meet along a ridge of
        size ℓ at an angle θ have ∂aᵢ/∂hⱼ = ℓ / sin θ."""
        from scipy import sparse

        facets, angles, sizes = self.ridges[:3]
        rates, count = np.repeat(sizes / np.sin(angles), 2), len(self.normals)
        diagonal = np.bincount(facets.ravel(), rates * np.repeat(np.cos(angles), 2), count)
        places = facets.ravel(), facets[:, ::-1].ravel()
        return sparse.coo_array((rates, places), (count, count)) - sparse.diags_array(diagonal)

    def over_facets(self, values: np.ndarray) -> np.ndarray:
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
        chords = normals[:, ::-1] - normals
        angles = 2 * np.arcsin((np.linalg.norm(chords[:, 0], axis=1) / 2).clip(None, 1))
        # This vector lies in a facet and points out across the ridge; differences keep it accurate.
        across = chords - np.einsum("rkd,rkd->rk", chords, normals)[..., None] * normals
        depths = np.einsum("rkd,rkd->rk", points[:, None] - self.middles[facets], across)
        widths = 2 * depths.clip(0) / np.sin(angles)[:, None]
        return Ridges(facets, angles, sizes.clip(0), points, widths)

    def geometry(self, center: np.ndarray, scale: float) -> Geometry:
        """Return the geometry of scale · (polytope − center). It is known without Qhull, which
        would have to find out again which vertices share a facet."""
        points, index = scale * (self.vertices - center), np.arange(len(self.corners))
        planes = np.column_stack([self.normals, scale * (self.normals @ center - self.heights)])
        neighbors: Callable[[], np.ndarray]
        if self.dim == 2:
            simplices, facets = np.column_stack([index, self.neighbours[:, 0]]), self.corners[:, 1]
            neighbors = self.neighbours.view
        else:
            simplices, facets = self._triangles
            neighbors = functools.partial(_opposite_triangles, simplices)
        geometry = Geometry(points, simplices, planes[facets], index, neighbors)
        geometry.set_facets(facets, np.ones(len(facets)))
        return geometry

    @cached_property
    def _triangles(self) -> tuple[np.ndarray, np.ndarray]:
        """Each facet's triangles, counter-clockwise about one of its corners, and their facets."""
        anchors = np.empty(len(self.normals), int)
        anchors[self.corners.ravel()] = np.repeat(np.arange(len(self.corners)), 3)
        ends, facets, directions, _ = self.edges
        forwards = (np.cross(*self.normals[facets.T]) * directions).sum(1) > 0
        ends = np.where(forwards[:, None], ends, ends[:, ::-1])
        facets, ends = facets.T.ravel(), np.vstack([ends, ends[:, ::-1]])
        opposite = (ends != anchors[facets, None]).all(1)
        return np.column_stack([anchors[facets], ends])[opposite], facets[opposite]


def _opposite_triangles(triangles: np.ndarray) -> np.ndarray:
    sides = np.sort(triangles[:, [[1, 2], [2, 0], [0, 1]]], 2).reshape(-1, 2)
    twins = np.argsort(sides @ [len(triangles), 1]).reshape(-1, 2)
    others = np.empty(len(sides), int)
    others[twins] = twins[:, ::-1] // 3
    return others.reshape(-1, 3)
