"""Where a polytope's greatest and least widths are, without trying all pairs of its vertices.

`found` is a hull of the `points`, or of a linear image of them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from convexnet.bodies.hull import distinct, hull

_FEW = 24
"""Up to so many vertices, trying all pairs is cheaper than a search."""
_MANY = 5000
"""Above so many vertices, a k-d tree is cheaper than matrix products."""


def _antipodes(found: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both ends of each side of a polygon, and the vertex that is furthest from it."""
    start, end = found.vertices, np.roll(found.vertices, -1)
    sides = found.points[end] - found.points[start]
    angles = np.arctan2(sides[:, 1], sides[:, 0])
    order = np.argsort(angles)
    opposite = np.where(angles > 0, angles - np.pi, angles + np.pi)
    return start, end, start[order[np.searchsorted(angles[order], opposite) % len(order)]]


def _blocks(rows: np.ndarray, width: int) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) * width // 2**18)


def _tree(points: np.ndarray) -> Any:
    """Return a tree for queries far from the points, where SciPy's default is six times slower."""
    from scipy.spatial import KDTree

    return KDTree(points, leafsize=100, balanced_tree=False, compact_nodes=False)


def all_pairs(found: Any) -> np.ndarray:
    index = found.vertices
    return index[np.argwhere(index[:, None] < index)]


def far_pairs(found: Any, points: np.ndarray) -> np.ndarray:
    """Return pairs of vertices (m, 2), among them those that are furthest apart."""
    index = found.vertices
    if len(index) <= 3 * _FEW:
        return all_pairs(found)
    if found.ndim == 2:
        start, end, far = _antipodes(found)
        return np.vstack([np.column_stack([start, far]), np.column_stack([end, far])])
    v = points[index]
    if len(index) > _MANY:
        return index[_far_by_tree(v)]
    lifted = np.vstack([-2 * v.T, (v**2).sum(1)])
    parts = _blocks(np.column_stack([v, np.ones(len(v))]), len(v))
    return np.column_stack([index, index[np.concatenate([(p @ lifted).argmax(1) for p in parts])]])


def _far_by_tree(v: np.ndarray) -> np.ndarray:
    """Return pairs of points, among them the furthest apart.

    |v − w|² = 2|v|² + 2R² − |v + w|² − 2(R² − |w|²): one dimension higher, the furthest point is
    the nearest. One long chord rules most points out, and bounds the search for the rest.
    """
    v, ends = v - (v.max(0) + v.min(0)) / 2, [0]
    for _ in range(6):
        ends.append(int(((v - v[ends[-1]]) ** 2).sum(1).argmax()))
    squares, known = (v**2).sum(1), ((v[ends[-1]] - v[ends[-2]]) ** 2).sum()
    room = 2 * squares + 2 * squares.max() - known * (1 - 1e-12)
    hopeful = np.flatnonzero(room > 0)
    tree = _tree(np.column_stack([-v, np.sqrt(2 * (squares.max() - squares))])[hopeful])
    found = tree.query(
        np.pad(v[hopeful], ((0, 0), (0, 1))), distance_upper_bound=room.max() ** 0.5
    )[1]
    return np.column_stack([hopeful, np.append(hopeful, ends[-1])[found]])


def _extremes(v: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives the highest and the lowest point (m, 2) in unit directions."""

    def by_products(normals: np.ndarray) -> np.ndarray:
        heights = (part @ v.T for part in _blocks(normals, len(v)))
        return np.vstack([np.column_stack([h.argmax(1), h.argmin(1)]) for h in heights])

    if len(v) <= _MANY:
        return by_products
    # Lifted onto a sphere, the highest point is the nearest one.
    x = v - (v.max(0) + v.min(0)) / 2
    squares = (x**2).sum(1)
    tree = _tree(np.column_stack([x, np.sqrt(squares.max() - squares)]))

    def by_tree(normals: np.ndarray) -> np.ndarray:
        ends = squares.max() ** 0.5 * np.pad(normals, ((0, 0), (0, 1)))
        return np.column_stack([tree.query(ends)[1], tree.query(-ends)[1]])

    return by_tree


def difference_facets(
    found: Any, points: np.ndarray, margin: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the facets of K − K that are nearest to the origin; their distances are widths.

    Each comes as d pairs of vertices (m, d, 2) whose differences span it, a normal and a distance.
    Where that is cheap, those within a relative `margin` of the nearest are there too.
    """
    if found.ndim == 2:
        start, end, far = _antipodes(found)
        pairs = np.stack([np.column_stack([start, far]), np.column_stack([end, far])], 1)
        sides = points[end] - points[start]
        normals = sides[:, ::-1] * [1, -1] / np.linalg.norm(sides, axis=1, keepdims=True)
        widths = ((points[start] - points[far]) * normals).sum(1)
        pairs, normals, widths = pairs, normals * np.sign(widths)[:, None], np.abs(widths)
    else:
        pairs, normals, widths = _expanded(found, points, min(margin, 1e-3))
    near = widths <= (1 + margin) * widths.min()
    return pairs[near], normals[near], widths[near]


def _expanded(
    found: Any, points: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build K − K from inside, and only where a facet might be nearer than the least width yet."""
    index, dim = found.vertices, found.ndim
    frame = np.linalg.lstsq(points[index], found.points[index])[0]
    normals = found.equations[:: len(found.equations) // 500 + 1, :-1] @ frame.T
    if len(index) <= _FEW and dim < 5:
        pairs, normals = all_pairs(found), normals[:0]
    else:
        base = found.simplices[np.abs(np.linalg.det(found.points[found.simplices])).argmax()]
        apex = index[(points[index] @ np.linalg.solve(points[base], np.ones(dim))).argmin()]
        pairs = np.column_stack([base, np.full(dim, apex)])
    least, known, extremes = math.inf, 0, _extremes(points[index])
    while True:
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        if len(normals):
            ends = index[extremes(normals)]
            reach = ((points[ends[:, 0]] - points[ends[:, 1]]) * normals).sum(1)
            least, pairs = min(least, reach.min()), np.vstack([pairs, ends])
        codes = np.unique(np.vstack([pairs, pairs[:, ::-1]]) @ [len(points), 1])
        pairs = np.column_stack(np.divmod(codes, len(points)))
        inner = hull(found.points[pairs[:, 0]] - found.points[pairs[:, 1]])
        chosen = distinct(inner)[0]
        planes = inner.equations[chosen, :-1] / -inner.equations[chosen, -1:] @ frame.T
        widths = 1 / np.linalg.norm(planes, axis=1)
        whole = len(pairs) in (known, len(index) * (len(index) - 1))
        if whole or widths.min() > least * (1 - 1e-14):
            return pairs[inner.simplices[chosen]], planes * widths[:, None], widths
        known, order = len(pairs), np.argsort(widths)
        normals = planes[order[widths[order] < least * (1 + margin)][: 50 * dim + 2 * known]]
