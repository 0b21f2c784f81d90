"""The n-gon of greatest area inside a polygon, and that of least area around it.

Both areas are sums over neighbouring corners, so dynamic programming finds them exactly. Each
function returns the near-best polygons too, which may become the best in one step of the search.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.derived.polyhedron import Polyhedron
from convexnet.bodies.hull import rows_of
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import array

_NEAR = 0.1
"""A polygon whose area is within this share of the best one's counts as near-best."""
_MOST_CANDIDATES = 60
"""The most near-best circumscribed polygons that are returned. Of the inscribed ones there is at
most one for each corner."""
_PARALLEL = 1e-9
"""Two lines are parallel if the sine of their angle is no larger."""
_BLOCK = 2**20
"""About how many entries a temporary array may have."""


def inscribed(polygon: Polyhedron, count: int) -> Tensor:
    """Return polygons (m, count, 2), the best first. Their corners are among the polygon's own."""
    v = array(polygon.corners) - polygon.inside
    if len(v) <= count:
        return polygon.corners[None]
    paths = _rooted_paths(v, count)[:, :-1] % len(v)
    paths = np.unique(np.sort(paths, 1), axis=0)
    x, y = np.moveaxis(v[paths], 2, 0)
    areas = (x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1)).sum(1)
    order = np.argsort(-areas, kind="stable")
    return rows_of(polygon.corners, paths[order[areas[order] >= (1 - _NEAR) * areas.max()]])


def _rooted_paths(v: np.ndarray, count: int) -> np.ndarray:
    """Return, for each corner r, the best path r = p₀ ≤ p₁ ≤ … ≤ pₙ = r + N, numbered on into the
    second turn. The paths of different roots do not cross, so each lies between two known ones."""
    size = len(v)
    twice = np.vstack([v, v, v[:1]])
    turned = twice[:, ::-1] * [1, -1]

    def best(root: int, lows: np.ndarray, highs: np.ndarray) -> list[int]:
        windows = [
            np.arange(max(low, root), min(high, root + size) + 1)
            for low, high in zip(lows, highs, strict=True)
        ]
        windows[0], windows[-1] = np.array([root]), np.array([root + size])
        totals, choices = np.zeros(1), []
        for before, after in zip(windows, windows[1:], strict=False):
            chosen, reached = [], []
            for part in np.array_split(after, 1 + len(before) * len(after) // _BLOCK):
                sums = turned[part] @ twice[before].T + totals
                sums[part[:, None] < before] = -np.inf
                chosen.append(sums.argmax(1))
                reached.append(sums.max(1))
            totals = np.concatenate(reached)
            choices.append(np.concatenate(chosen))
        path, place = [root + size], 0
        for window, choice in zip(windows[-2::-1], choices[::-1], strict=True):
            place = choice[place]
            path.append(window[place])
        return path[::-1]

    if size**3 * count <= _BLOCK // 8:
        return _all_roots_at_once(twice @ turned.T, size, count)
    paths = np.zeros((size + 1, count + 1), int)
    paths[0] = best(0, np.zeros(count + 1, int), np.full(count + 1, size))
    paths[size], spans = paths[0] + size, [(0, size)]
    while spans:
        low, high = spans.pop()
        if high - low > 1:
            root = (low + high) // 2
            paths[root] = best(root, paths[low], paths[high])
            spans += [(low, root), (root, high)]
    return paths[:size]


def _all_roots_at_once(weights: np.ndarray, size: int, count: int) -> np.ndarray:
    """Return the paths of `_rooted_paths` for a small polygon, where one large array is quicker
    than many small ones."""
    roots, steps = np.arange(size), np.arange(size + 1)
    places = roots[:, None] + steps
    links = np.where(steps[:, None] <= steps, weights[places[:, :, None], places[:, None]], -np.inf)
    totals, choices = links[:, 0], []
    for _ in range(count - 1):
        sums = totals[:, :, None] + links
        totals = sums.max(1)
        choices.append(sums.argmax(1))
    path = [np.full(size, size)]
    for choice in choices[::-1]:
        path.append(choice[roots, path[-1]])
    return roots[:, None] + np.column_stack([np.zeros(size, int), *path[::-1]])


def circumscribed(polygon: Polyhedron, count: int, most: int) -> tuple[Tensor, float]:
    """Return polygons (m, count, 2), the best first, and the relative uncertainty of its area.

    Some best polygon has all its sides but one along sides of the given one. The last touches with
    its midpoint. Of more than `most` sides a selection is searched, and then the sides near the
    best ones; what that gains is the uncertainty.
    """
    v = array(polygon.corners) - polygon.inside
    if len(v) <= count:
        return polygon.corners[None], 0.0
    sides = np.roll(v, -1, 0) - v
    normals = sides[:, ::-1] * [1, -1] / np.linalg.norm(sides, axis=1, keepdims=True)
    selected, stride = _spread_sides(sides, normals, most), len(v) / most
    areas, flush, touched = _best_around(v, normals, selected, count)
    first = areas[0]
    while len(selected) < len(v):
        used = np.unique(np.column_stack([flush, touched])[: max(most // (12 * count), 1)])
        reach = np.unique(np.round(np.linspace(-2, 2, 9) * max(stride, 2)).astype(int))
        selected = np.unique((used[used >= 0, None] + reach) % len(v))
        before, (areas, flush, touched) = areas[0], _best_around(v, normals, selected, count)
        if stride <= 2 and not areas[0] < before:
            break
        stride /= 3
    return _corners_around(polygon, flush, touched), float(first / areas[0] - 1)


def _spread_sides(sides: np.ndarray, normals: np.ndarray, most: int) -> np.ndarray:
    """Choose sides evenly in their length and their direction, with both at each sharp corner."""
    if len(sides) <= most:
        return np.arange(len(sides))
    lengths = np.linalg.norm(sides, axis=1)
    turns = np.linalg.norm(np.roll(normals, -1, 0) - normals, axis=1)
    weights = lengths / lengths.sum() + (turns + np.roll(turns, 1)) / (2 * turns.sum())
    return np.unique(np.searchsorted(weights.cumsum(), (np.arange(most) + 0.5) * 2 / most))


def _best_around(
    v: np.ndarray, normals: np.ndarray, selected: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the near-best areas (m,), their flush sides (m, count) in order, and the corner (m,)
    that the last side touches in place of being flush, or −1."""
    n, size = normals[selected], len(selected)
    heights = (n * v[selected]).sum(1)
    # Sides are numbered on from each first one: entry [i, k] is of the sides i and i + k.
    later = (np.arange(size)[:, None] + np.arange(size + 1)) % size
    links = _kites(n[:, None], heights[:, None], n[later], heights[later])
    links[:, 0], links[:, size] = 0.0, np.inf
    chains, choices = [links], []
    steps = np.arange(size + 1)
    for _ in range(count - 2):
        sums = np.empty((size, size + 1))
        choices.append(np.empty((size, size + 1), int))
        for rows in np.array_split(np.arange(size), 1 + size**3 // _BLOCK):
            options = (
                chains[-1][rows, :, None] + links[later[rows, :, None], steps - steps[:, None]]
            )
            options[:, steps[:, None] > steps] = np.inf
            sums[rows], choices[-1][rows] = options.min(1), options.argmin(1)
        chains.append(sums)
    closing, corners = _balanced(v, normals, selected, later)
    totals = np.stack([chains[-1] + links[later, size - steps], chains[-2] + closing])
    order = np.argsort(totals, axis=None)[: count * _MOST_CANDIDATES]
    if not np.isfinite(totals.flat[order[0]]):
        raise Inadmissible(f"no {count}-gon was found around the body")
    order = order[totals.flat[order] <= (1 + _NEAR) * totals.flat[order[0]]]
    free, first, last = np.unravel_index(order, totals.shape)
    # A polygon with a free side has one flush side fewer, and repeats its last.
    path = [last, np.where(free, last, choices[-1][first, last])]
    for choice in choices[-2::-1]:
        path.append(choice[first, path[-1]])
    flush = selected[later[first[:, None], np.column_stack([0 * first, *path[::-1]])]]
    touched = np.where(free, corners[first, last], -1)
    keys = np.column_stack([np.sort(flush, 1), touched])
    kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])[:_MOST_CANDIDATES]
    return totals.flat[order][kept], flush[kept], touched[kept]


def _kites(a: np.ndarray, g: np.ndarray, b: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return the area between the origin, the feet on two lines and the point where they meet;
    infinity unless the second line is turned by less than π from the first."""
    sine, cosine = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0], (a * b).sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        tangent = np.where(cosine > 0, sine / (1 + cosine), (1 - cosine) / sine)
        areas = (g * g + h * h) * tangent / 2 - (g - h) ** 2 / (2 * sine)
    return np.where(sine > _PARALLEL, areas, np.inf)


def _balanced(
    v: np.ndarray, normals: np.ndarray, selected: np.ndarray, later: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Close the wedge between each first and last side by a free side, which touches the polygon
    with its midpoint. Return what that adds to the area, and the corner that it touches. At that
    corner the product of the distances from both sides is greatest."""
    n, ends = normals[selected], np.unique([selected, (selected + 1) % len(v)])
    heights = (n * v[selected]).sum(1)
    depths = heights[:, None] - n @ v[ends].T
    places = np.array([(depths * row).argmax(1) for row in depths])
    first = np.arange(len(n))[:, None]
    place = places[first, later]
    corner, s, t = ends[place], depths[first, place], depths[later, place]
    free = -(t[..., None] * n[first] + s[..., None] * n[later])
    free /= np.linalg.norm(free, axis=2, keepdims=True).clip(1e-300)
    touching = np.ones(corner.shape, bool)
    for step in (-1, 1):
        touching &= (free * (v[(corner + step) % len(v)] - v[corner])).sum(2) <= 0
    reach = (free * v[corner]).sum(2)
    added = _kites(n[later], heights[later], free, reach)
    added = added + _kites(free, reach, n[first], heights[first])
    return np.where(touching, added, np.inf), corner


def _corners_around(polygon: Polyhedron, flush: np.ndarray, touched: np.ndarray) -> Tensor:
    """Return the corners of these polygons. A side that is repeated gives one of its own ends."""
    center = polygon.corners.new_tensor(polygon.inside)
    x, count = polygon.corners - center, flush.shape[1]
    sides = x.roll(-1, 0) - x
    normals = torch.stack([sides[:, 1], -sides[:, 0]], 1)
    lines = rows_of(torch.cat([normals, -(normals * x).sum(1, keepdim=True)], 1), flush)
    point = torch.cat([rows_of(x, touched), x.new_ones(len(touched), 1)], 1)
    first, last = lines[:, 0], lines[:, -1]
    free = (last * point).sum(1, True) * first[:, :2] + (first * point).sum(1, True) * last[:, :2]
    free = torch.cat([free, -(free * point[:, :2]).sum(1, keepdim=True)], 1)
    lines = torch.cat([lines[:, :-1], _where(touched >= 0, free, last)[:, None]], 1)
    numbers = np.column_stack([flush[:, :-1], np.where(touched >= 0, -1, flush[:, -1])])
    # Each line meets the next different one, so a repeated side repeats a corner.
    following = np.tile((np.arange(count) + 1) % count, (len(flush), 1))
    rows = np.arange(len(flush))[:, None]
    for _ in range(count - 3):
        following = (following + (numbers[rows, following] == numbers)) % count
    points = torch.linalg.cross(lines, rows_of(lines.flatten(0, 1), rows * count + following))
    return center + points[..., :2] / points[..., 2:]


def _where(condition: np.ndarray, rows: Tensor, others: Tensor) -> Tensor:
    return torch.where(torch.as_tensor(condition, device=rows.device)[:, None], rows, others)
