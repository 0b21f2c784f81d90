"""A polytope's functionals as maxima and minima of smooth pieces, for the optimiser.

To first order each piece is a distance along a fixed normal, between fixed mixtures of vertices.
`pieces(above)` returns those whose maximum models the functional from above, or else those whose
minimum models it from below.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from convexnet.bodies.balls import lowest_peak
from convexnet.bodies.hull import distinct
from convexnet.bodies.widths import difference_facets, far_pairs

_NEAR = 0.2
"""A piece within this share of the extreme may become the extreme in one step."""
_MOST_ENDS = 12
"""Of the vertices at each end of a least width."""


class Pieces(NamedTuple):
    """Piece i changes by normals[i] · Σₖ weights[i, k] · (the motion of vertex corners[i, k]).

    `free` holds its slopes in a centre or a direction that may move too. With `shares`, only that
    mixture of the pieces counts.
    """

    values: np.ndarray
    corners: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    free: np.ndarray | None = None
    shares: np.ndarray | None = None

    def only(self, rows: Any) -> Pieces:
        return Pieces(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class LocalGeometry:
    """`hull` is that of the points as they are, about the origin. A method with the name of a
    functional returns its pieces."""

    def __init__(self, hull: Any) -> None:
        self.hull, self.points = hull, hull.points

    @cached_property
    def facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Unit normals, distances, and the corners of a simplex in each facet."""
        chosen = distinct(self.hull)[0]
        planes = self.hull.equations[chosen]
        return planes[:, :-1], -planes[:, -1], self.hull.simplices[chosen]

    def clearances(self, facets: np.ndarray, places: np.ndarray) -> Pieces:
        """Return how far each of these facets lies beyond its place."""
        normals, heights, corners = (part[facets] for part in self.facets)
        values = heights - (normals * places).sum(1)
        feet = places + values[:, None] * normals
        return Pieces(values, corners, _mixtures(self.points[corners], feet), normals)

    @cached_property
    def _simplices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The corners, normals, distances and areas of those that have an area."""
        hull, cones = self.hull, np.abs(np.linalg.det(self.points[self.hull.simplices]))
        solid = cones > 1e-14 * cones.max()
        normals, heights = hull.equations[solid, :-1], -hull.equations[solid, -1]
        areas = cones[solid] / heights / math.factorial(hull.ndim - 1)
        return hull.simplices[solid], normals, heights, areas

    def volume(self, above: bool) -> Pieces:
        corners, normals, heights, areas = self._simplices
        weights = np.full(corners.shape, 1 / self.hull.ndim)
        return Pieces(heights / self.hull.ndim, corners, weights, normals, None, areas)

    def perimeter(self, above: bool) -> Pieces:
        """A simplex grows with the motion of each corner along the slope of its mixing weight."""
        corners, normals, _, areas = self._simplices
        slopes, dim = np.linalg.inv(self.points[corners]).swapaxes(1, 2), self.hull.ndim
        slopes = slopes - (slopes @ normals[:, :, None]) * normals[:, None]
        ones = np.ones((corners.size, 1))
        shares = np.repeat(areas, dim)
        return Pieces(
            ones[:, 0] / dim, corners.reshape(-1, 1), ones, slopes.reshape(-1, dim), None, shares
        )

    surface_area = perimeter

    def area(self, above: bool) -> Pieces:
        return self.volume(above) if self.hull.ndim == 2 else self.perimeter(above)

    def diameter(self, above: bool) -> Pieces:
        pieces = self._chords
        return pieces if above else pieces.only([pieces.values.argmax()])

    @cached_property
    def _chords(self) -> Pieces:
        pairs = far_pairs(self.hull, self.points)
        chords = self.points[pairs[:, 0]] - self.points[pairs[:, 1]]
        lengths = np.linalg.norm(chords, axis=1)
        near = lengths > (1 - _NEAR) * lengths.max()
        weights = np.tile([1.0, -1.0], (near.sum(), 1))
        return Pieces(lengths[near], pairs[near], weights, chords[near] / lengths[near, None])

    def min_width(self, above: bool) -> Pieces:
        """From above it is at most the width in any direction near the best one."""
        pieces = self._widths
        if not above:
            return pieces
        normal = pieces.normals[pieces.values.argmin()]
        order = self.hull.vertices[np.argsort(self.points[self.hull.vertices] @ normal)]
        heights = self.points[order] @ normal
        margin = _NEAR * pieces.values.min()
        ends = order[heights > heights[-1] - margin][::-1], order[heights < heights[0] + margin]
        tops, bottoms = (self._outermost(end, normal) for end in ends)
        pairs = np.stack(np.meshgrid(tops, bottoms), -1).reshape(-1, 2)
        chords = self.points[pairs[:, 0]] - self.points[pairs[:, 1]]
        values, normals = chords @ normal, np.tile(normal, (len(pairs), 1))
        weights = np.tile([1.0, -1.0], (len(pairs), 1))
        return Pieces(
            values, pairs, weights, normals, (chords - values[:, None] * normal) / values.max()
        )

    def _outermost(self, end: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Of the vertices at one end, return those that take over when the direction tilts."""
        if len(end) <= _MOST_ENDS:
            return end
        sign = np.sign(self.points[end[0]] @ normal)
        tilts = np.random.default_rng(0).standard_normal((_MOST_ENDS // 2, len(normal)))
        directions = sign * normal + 1e-4 * np.vstack([0 * tilts[:1], tilts, -tilts])
        return end[np.unique((self.points[end] @ directions.T).argmax(0))]

    @cached_property
    def _widths(self) -> Pieces:
        pairs, normals, values = difference_facets(self.hull, self.points, _NEAR)
        corners = self.points[pairs[..., 0]] - self.points[pairs[..., 1]]
        mixtures = _mixtures(corners, values[:, None] * normals)
        index = np.hstack([pairs[..., 0], pairs[..., 1]])
        return Pieces(values, index, np.hstack([mixtures, -mixtures]), normals)

    def heights(self, direction: np.ndarray, above: bool) -> Pieces:
        """The support function about the origin of the points."""
        index = self.hull.vertices
        values, normals = self.points[index] @ direction, np.tile(direction, (len(index), 1))
        pieces = Pieces(values, index[:, None], np.ones((len(index), 1)), normals)
        return pieces if above else pieces.only([values.argmax()])

    def inradius(self, above: bool) -> Pieces:
        pieces = self._depths
        return pieces._replace(free=None) if above else pieces._replace(shares=None)

    @cached_property
    def _depths(self) -> Pieces:
        normals, heights, _ = self.facets
        center, shares = lowest_peak(normals, -heights)
        pieces = self.clearances(np.arange(len(heights)), np.tile(-center, (len(heights), 1)))
        return pieces._replace(free=-normals, shares=shares)

    def circumradius(self, above: bool) -> Pieces:
        pieces = self._reaches
        return pieces._replace(shares=None) if above else pieces._replace(free=None)

    @cached_property
    def _reaches(self) -> Pieces:
        index = self.hull.vertices
        v = self.points[index]
        center, shares = lowest_peak(2 * v, (v**2).sum(1), 1.0)
        values = np.linalg.norm(v - center, axis=1)
        normals = (v - center) / values[:, None]
        return Pieces(values, index[:, None], np.ones((len(v), 1)), normals, -normals, shares)


def _mixtures(corners: np.ndarray, feet: np.ndarray) -> np.ndarray:
    """Return the weights (m, d) that mix each simplex's corners to a point in its plane."""
    return np.linalg.solve(corners.swapaxes(1, 2), feet[:, :, None])[:, :, 0]
