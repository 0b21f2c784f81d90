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
from convexnet.bodies.widths import all_pairs, difference_facets, far_pairs
from convexnet.quadrature.sphere import spread

_NEAR = 0.2
"""A piece within this share of the extreme may become the extreme in one step."""
_LEAST_MULTIPLIER = 0.1
"""A facet with less than this share of the largest multiplier hardly holds the ball in place."""
_MOST_ENDS = 12
"""Of more vertices than this at one end of a least width, only a selection gives pieces."""


class Pieces(NamedTuple):
    """Smooth functions of a polytope's n points: their `values` (m,), and their `slopes` (m, n · d)
    in the coordinates, dense or sparse. `free` (m, d) holds their slopes in a centre or a direction
    that the optimiser may move too."""

    values: np.ndarray
    slopes: Any
    free: np.ndarray | None = None

    def only(self, rows: Any) -> Pieces:
        free = None if self.free is None else self.free[rows]
        return Pieces(self.values[rows], self.slopes[rows], free)

    def mixed(self, shares: np.ndarray) -> Pieces:
        """Return the one piece that is the combination of all pieces with the weights `shares`."""
        return Pieces(shares[None] @ self.values, (shares @ self.slopes)[None])


class LocalGeometry:
    """The `Pieces` of one polytope's functionals. `hull` is the hull of its points as they are,
    about the origin. Slopes are sparse matrices, unless they are asked to be `dense`."""

    def __init__(self, hull: Any, dense: bool = False) -> None:
        self.hull, self.points, self.dense = hull, hull.points, dense

    def distances(
        self, values: np.ndarray, corners: np.ndarray, weights: np.ndarray, normals: np.ndarray
    ) -> Pieces:
        """Piece i changes by normals[i] · Σₖ weights[i, k] · (the motion of corners[i, k])."""
        (count, width), dim, size = corners.shape, self.hull.ndim, self.points.size
        columns = dim * corners[:, :, None] + np.arange(dim)
        entries = (weights[:, :, None] * normals[:, None]).ravel()
        if self.dense:
            places = (columns + size * np.arange(count)[:, None, None]).ravel()
            return Pieces(values, np.bincount(places, entries, count * size).reshape(count, size))
        from scipy import sparse

        starts = np.arange(count + 1) * width * dim
        return Pieces(values, sparse.csr_array((entries, columns.ravel(), starts), (count, size)))

    def at_points(self, values: np.ndarray, index: np.ndarray, slopes: np.ndarray) -> Pieces:
        """Return pieces that each depend on one point."""
        return self.distances(values, index[:, None], np.ones((len(index), 1)), slopes)

    def _summed(self, value: float, corners: np.ndarray, slopes: np.ndarray) -> Pieces:
        """Return one piece, whose `slopes` (f, d, d) in the corners of simplices add up."""
        columns = (self.hull.ndim * corners[:, :, None] + np.arange(self.hull.ndim)).ravel()
        return Pieces(
            np.array([value]), np.bincount(columns, slopes.ravel(), self.points.size)[None]
        )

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
        return self.distances(values, corners, _barycentric(self.points[corners], feet), normals)

    @cached_property
    def _simplices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The corners, normals, distances and areas of the simplices that are not degenerate."""
        hull, cones = self.hull, np.abs(np.linalg.det(self.points[self.hull.simplices]))
        solid = cones > 1e-14 * cones.max()
        normals, heights = hull.equations[solid, :-1], -hull.equations[solid, -1]
        areas = cones[solid] / heights / math.factorial(hull.ndim - 1)
        return hull.simplices[solid], normals, heights, areas

    def volume(self, above: bool) -> Pieces:
        return self._volume

    @cached_property
    def _volume(self) -> Pieces:
        corners, normals, heights, areas = self._simplices
        dim = self.hull.ndim
        slopes = np.repeat((areas[:, None] * normals / dim)[:, None], dim, 1)
        return self._summed(areas @ heights / dim, corners, slopes)

    def perimeter(self, above: bool) -> Pieces:
        return self._perimeter

    @cached_property
    def _perimeter(self) -> Pieces:
        """A simplex grows with the motion of each corner along the slope of its mixing weight."""
        corners, normals, _, areas = self._simplices
        slopes = np.linalg.inv(self.points[corners]).swapaxes(1, 2)
        slopes = slopes - (slopes @ normals[:, :, None]) * normals[:, None]
        return self._summed(areas.sum(), corners, areas[:, None, None] * slopes)

    def diameter(self, above: bool) -> Pieces:
        pieces = self._chords
        return pieces if above else pieces.only([pieces.values.argmax()])

    @cached_property
    def _chords(self) -> Pieces:
        pairs = all_pairs(self.hull) if self.dense else far_pairs(self.hull, self.points)
        chords = self.points[pairs[:, 0]] - self.points[pairs[:, 1]]
        lengths = np.linalg.norm(chords, axis=1)
        near = lengths > (1 - _NEAR) * lengths.max()
        weights = np.array([[1.0, -1.0]])
        normals = chords[near] / lengths[near, None]
        return self.distances(lengths[near], pairs[near], weights, normals)

    def min_width(self, above: bool) -> Pieces:
        """From above, the least width is at most the width in any direction near the best one."""
        pieces = self._widths
        if not above:
            return pieces
        normal = self._narrow_facets[1][pieces.values.argmin()]
        order = self.hull.vertices[np.argsort(self.points[self.hull.vertices] @ normal)]
        heights = self.points[order] @ normal
        margin = _NEAR * pieces.values.min()
        ends = order[heights > heights[-1] - margin][::-1], order[heights < heights[0] + margin]
        tops, bottoms = (self._outermost(end, normal) for end in ends)
        pairs = np.stack(np.meshgrid(tops, bottoms), -1).reshape(-1, 2)
        chords = self.points[pairs[:, 0]] - self.points[pairs[:, 1]]
        values, normals = chords @ normal, np.tile(normal, (len(pairs), 1))
        weights = np.tile([1.0, -1.0], (len(pairs), 1))
        tilts = (chords - values[:, None] * normal) / values.max()
        return self.distances(values, pairs, weights, normals)._replace(free=tilts)

    def _outermost(self, end: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Of the vertices at one end, return those that take over when the direction tilts."""
        if len(end) <= _MOST_ENDS:
            return end
        sign = np.sign(self.points[end[0]] @ normal)
        tilts = np.random.default_rng(0).standard_normal((_MOST_ENDS // 2, len(normal)))
        directions = sign * normal + 1e-4 * np.vstack([0 * tilts[:1], tilts, -tilts])
        return end[np.unique((self.points[end] @ directions.T).argmax(0))]

    @cached_property
    def _narrow_facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return difference_facets(self.hull, self.points, _NEAR)

    @cached_property
    def _widths(self) -> Pieces:
        pairs, normals, values = self._narrow_facets
        corners = self.points[pairs[..., 0]] - self.points[pairs[..., 1]]
        mixtures = _barycentric(corners, values[:, None] * normals)
        index = np.hstack([pairs[..., 0], pairs[..., 1]])
        return self.distances(values, index, np.hstack([mixtures, -mixtures]), normals)

    def heights(self, direction: np.ndarray, above: bool) -> Pieces:
        """Return the pieces of the support function in a direction, about the origin of the
        points."""
        index = self.hull.vertices
        if not above:
            index = index[[(self.points[index] @ direction).argmax()]]
        values = self.points[index] @ direction
        return self.at_points(values, index, np.tile(direction, (len(index), 1)))

    def inradius(self, above: bool) -> Pieces:
        """From above, the inradius is a mean of the distances to the facets that touch the ball.
        Between parallel facets the ball can slide, and then each place that it can reach gives a
        piece."""
        pieces, shares, center = self._depths
        if not above:
            return pieces
        normals, heights, _ = self.facets
        mean = pieces.mixed(shares)
        holding = np.flatnonzero(shares > _LEAST_MULTIPLIER * shares.max())
        _, sizes, axes = np.linalg.svd(normals[holding])
        slides = axes[np.count_nonzero(sizes > _NEAR) :]
        if not len(slides):
            return mean
        middle = center - center @ slides.T @ slides
        directions = slides if len(slides) == 1 else spread(len(slides), 4 * len(slides)) @ slides
        directions = np.vstack([directions, -directions])
        room = (heights - normals @ middle - mean.values).clip(0)
        rates = directions @ normals.T
        reach = np.where(rates > _NEAR, room / rates.clip(_NEAR), np.inf).min(1)
        places = middle + np.nan_to_num(reach, posinf=0)[:, None] * directions
        each = self.clearances(np.tile(holding, len(places)), np.repeat(places, len(holding), 0))
        means = np.kron(np.eye(len(places)), shares[holding] / shares[holding].sum())
        values = np.append(mean.values, (means @ each.values).clip(None, mean.values))
        return Pieces(values, np.vstack([mean.slopes, means @ each.slopes]))

    @cached_property
    def _depths(self) -> tuple[Pieces, np.ndarray, np.ndarray]:
        """The facets' distances from the incentre, their multipliers, and the incentre."""
        normals, heights, _ = self.facets
        center, shares = lowest_peak(normals, -heights)
        pieces = self.clearances(np.arange(len(heights)), np.tile(-center, (len(heights), 1)))
        return pieces._replace(free=-normals), shares, -center

    def circumradius(self, above: bool) -> Pieces:
        pieces, shares = self._reaches
        return pieces if above else pieces.mixed(shares)

    @cached_property
    def _reaches(self) -> tuple[Pieces, np.ndarray]:
        """The vertices' distances from the circumcentre, and their multipliers."""
        index = self.hull.vertices
        v = self.points[index]
        center, shares = lowest_peak(2 * v, (v**2).sum(1), 1.0)
        values = np.linalg.norm(v - center, axis=1)
        normals = (v - center) / values[:, None]
        return self.at_points(values, index, normals)._replace(free=-normals), shares


def _barycentric(corners: np.ndarray, feet: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates (m, d) of a point in the plane of each simplex."""
    return np.linalg.solve(corners.swapaxes(1, 2), feet[:, :, None])[:, :, 0]
