"""The functionals of a polytope's `Geometry` as local models: values, with the pieces near them.

To first order each piece of a width or a radius is a distance along a fixed normal, between fixed
convex combinations of vertices.
"""

from __future__ import annotations

import numpy as np

from convexnet.bodies.balls import lowest_peak
from convexnet.bodies.geometry import Geometry, barycentric
from convexnet.bodies.pieces import LocalModel, Pieces
from convexnet.bodies.widths import all_pairs, difference_facets, far_pairs
from convexnet.quadrature.sphere import spread

_NEAR = 0.2
"""A piece within this share of the extreme may become the extreme in one step."""
_LEAST_MULTIPLIER = 0.1
"""A facet with less than this share of the largest multiplier hardly holds the ball in place."""
_MOST_ENDS = 12
"""Of more vertices than this at one end of a least width, only a selection gives pieces."""
_DIFFERENCE = np.array([[1.0, -1.0]])


def _smooth(piece: Pieces) -> LocalModel:
    return LocalModel(piece.values[0], lambda above: piece)


def volume(geometry: Geometry) -> LocalModel:
    return _smooth(geometry.volume_piece())


def perimeter(geometry: Geometry) -> LocalModel:
    return _smooth(geometry.perimeter_piece())


def support(geometry: Geometry, direction: np.ndarray) -> LocalModel:
    """The support function about the origin is the greatest height of a vertex."""
    index = geometry.vertices
    heights = geometry.points[index] @ direction

    def pieces(above: bool) -> Pieces:
        if not above and geometry.by_half_spaces:
            return _by_inner_points(geometry, index[[heights.argmax()]], direction[None])
        rows = np.arange(len(index)) if above else heights.argmax(keepdims=True)
        return geometry.at_points(heights[rows], index[rows], np.tile(direction, (len(rows), 1)))

    return LocalModel(heights.max(), pieces)


def diameter(geometry: Geometry) -> LocalModel:
    points = geometry.points
    pairs = all_pairs(geometry) if geometry.dense else far_pairs(geometry.preimage, points)
    chords = points[pairs[:, 0]] - points[pairs[:, 1]]
    lengths = np.linalg.norm(chords, axis=1)

    def pieces(above: bool) -> Pieces:
        if not above and geometry.by_half_spaces:
            longest = lengths.argmax()
            directions = _DIFFERENCE.T * chords[longest] / lengths[longest]
            return _by_inner_points(geometry, pairs[longest], directions)
        rows = lengths > (1 - _NEAR) * lengths.max() if above else lengths.argmax(keepdims=True)
        normals = chords[rows] / lengths[rows, None]
        return geometry.distances(lengths[rows], pairs[rows], _DIFFERENCE, normals)

    return LocalModel(lengths.max(), pieces)


def _by_inner_points(geometry: Geometry, tips: np.ndarray, directions: np.ndarray) -> Pieces:
    """Model the sum of the support function in some directions from below, where planes move.

    Many planes may meet in a tip, and no three of them tell how it moves. But the height is the
    greatest u · p of a point p within all half-spaces. So p is free, and an exact penalty keeps it
    inside; its factor exceeds the multipliers' sum, which is at most h(u) over the least height.
    """
    from scipy import sparse

    normals, heights = geometry.facets[:2]
    places = geometry.points[tips]
    total = float((places * directions).sum())
    ends, facets = np.nonzero(heights - places @ normals.T < _NEAR * heights)
    room, penalty = geometry.clearances(facets, places[ends]), 1.5 * total / heights.min()
    free = np.tile(directions, (len(facets) + 1, 1, 1))
    free[np.arange(len(facets)), ends] -= penalty * normals[facets]
    jacobian = sparse.vstack([penalty * room.slopes, sparse.csr_array((1, room.slopes.shape[1]))])
    values = total + penalty * np.append(room.values.clip(0), 0)
    return Pieces(values, jacobian.tocsr(), free.reshape(len(free), -1))


def min_width(geometry: Geometry, margin: float = _NEAR) -> LocalModel:
    """The least width is the least distance of a facet of K − K from the origin. Those within a
    relative `margin` give pieces."""
    points = geometry.points
    pairs, normals, widths = difference_facets(geometry.preimage, points, margin)

    def pieces(above: bool) -> Pieces:
        if above:
            return _widths_near(geometry, normals[widths.argmin()], widths.min())
        corners = points[pairs[..., 0]] - points[pairs[..., 1]]
        weights = barycentric(corners, widths[:, None] * normals)
        index = np.hstack([pairs[..., 0], pairs[..., 1]])
        return geometry.distances(widths, index, np.hstack([weights, -weights]), normals)

    return LocalModel(widths.min(), pieces)


def _widths_near(geometry: Geometry, normal: np.ndarray, width: float) -> Pieces:
    """The least width is at most the width in any direction near the best one."""
    points = geometry.points
    order = geometry.vertices[np.argsort(points[geometry.vertices] @ normal)]
    heights, margin = points[order] @ normal, _NEAR * width
    ends = order[heights > heights[-1] - margin][::-1], order[heights < heights[0] + margin]
    tops, bottoms = (_outermost(points, end, normal) for end in ends)
    pairs = np.stack(np.meshgrid(tops, bottoms), -1).reshape(-1, 2)
    chords = points[pairs[:, 0]] - points[pairs[:, 1]]
    values, normals = chords @ normal, np.tile(normal, (len(pairs), 1))
    tilts = (chords - values[:, None] * normal) / values.max()
    return geometry.distances(values, pairs, _DIFFERENCE, normals)._replace(free=tilts)


def _outermost(points: np.ndarray, end: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Of the vertices at one end, return those that take over when the direction tilts."""
    if len(end) <= _MOST_ENDS:
        return end
    sign = np.sign(points[end[0]] @ normal)
    tilts = np.random.default_rng(0).standard_normal((_MOST_ENDS // 2, len(normal)))
    directions = sign * normal + 1e-4 * np.vstack([0 * tilts[:1], tilts, -tilts])
    return end[np.unique((points[end] @ directions.T).argmax(0))]


def inradius(geometry: Geometry) -> LocalModel:
    """From below, the inradius is the least distance of a facet from a free centre. From above, it
    is the mean of those distances, with the multipliers of the incentre as weights."""
    normals, heights = geometry.facets[:2]
    shift, multipliers = lowest_peak(normals, -heights)
    center = -shift

    def pieces(above: bool) -> Pieces:
        depths = geometry.clearances(np.arange(len(heights)), np.tile(center, (len(heights), 1)))
        if above:
            return _with_slides(geometry, depths.mixed(multipliers), multipliers, center)
        return depths._replace(free=-normals)

    return LocalModel((heights - normals @ center).min(), pieces)


def _with_slides(
    geometry: Geometry, mean: Pieces, multipliers: np.ndarray, center: np.ndarray
) -> Pieces:
    """Between parallel facets the ball can slide, and each place that it reaches gives a piece."""
    normals, heights = geometry.facets[:2]
    holding = np.flatnonzero(multipliers > _LEAST_MULTIPLIER * multipliers.max())
    _, sizes, axes = np.linalg.svd(normals[holding], len(holding) < geometry.ndim)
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
    each = geometry.clearances(np.tile(holding, len(places)), np.repeat(places, len(holding), 0))
    means = np.kron(np.eye(len(places)), multipliers[holding] / multipliers[holding].sum())
    values = np.append(mean.values, (means @ each.values).clip(None, mean.values))
    return Pieces(values, np.vstack([mean.slopes, means @ each.slopes]))


def circumradius(geometry: Geometry) -> LocalModel:
    """The least max |v − c|², which is max(|v|² − 2 v·c) + |c|². From below, the multipliers weigh
    the distances."""
    index = geometry.vertices
    v = geometry.points[index]
    center, multipliers = lowest_peak(2 * v, (v**2).sum(1), 1.0)
    radii = np.linalg.norm(v - center, axis=1)
    normals = (v - center) / radii[:, None]

    def pieces(above: bool) -> Pieces:
        each = geometry.at_points(radii, index, normals)
        return each._replace(free=-normals) if above else each.mixed(multipliers)

    offsets = v - multipliers @ v
    return LocalModel(np.sqrt(multipliers @ (offsets * offsets).sum(1)), pieces)
