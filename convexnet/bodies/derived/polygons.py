"""The n-gon of greatest area inside a polygon, and that of least area around it.

Both areas are sums over neighbouring corners, so dynamic programming finds them exactly. Each
function returns the near-best polygons too, which may become the best in one step of the search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.derived.polyhedron import Polyhedron, polygon_areas
from convexnet.bodies.hull import rows_of
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import array

_NEAR = 0.1
"""A polygon whose area is within this share of the best one's counts as near-best."""
_PER_SIDE, _TIES_PER_SIDE = 2, 12
"""For each side of the given polygon, the circumscribed ones that are returned: the best few along
that side, and so many more of the best of all. Of the inscribed ones there is at most one for each
corner."""
_PARALLEL = 1e-9
"""Two lines are parallel if the sine of their angle is no larger."""
_BLOCK = 2**20
"""About how many entries a temporary array may have."""


class Around(NamedTuple):
    """Polygons (m, count, 2), the best first, and the relative uncertainty of the least area. Their
    areas are `combination` @ `terms`, if that is given; the terms are far fewer than the areas."""

    polygons: Tensor
    uncertainty: float = 0.0
    terms: Tensor | None = None
    combination: np.ndarray | None = None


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


def circumscribed(polygon: Polyhedron, count: int, most: int) -> Around:
    """Return the best polygons around a polygon.

    Some best polygon has all its sides but one along sides of the given one. The last touches with
    its midpoint. Of more than `most` sides a selection is searched, and then the sides near the
    best ones; what that gains is the uncertainty.
    """
    v = array(polygon.corners) - polygon.inside
    if len(v) <= count:
        return Around(polygon.corners[None])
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
    return _polygons_around(polygon, flush, touched)._replace(
        uncertainty=float(first / areas[0] - 1)
    )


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
    # A body can have a whole family of best polygons, so every side brings its own best ones.
    ranked = totals.swapaxes(0, 1).reshape(size, -1).argsort(1)[:, :_PER_SIDE]
    own = np.ravel_multi_index(
        (ranked // (size + 1), later[:, :1], ranked % (size + 1)), totals.shape
    )
    order = own.ravel()
    order = order[np.argsort(totals.flat[order], kind="stable")]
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
    areas, sides = _least_cycles(chains, _TIES_PER_SIDE * size)
    near = areas <= (1 + _NEAR) * totals.flat[order[0]]
    areas, flush = (
        np.append(totals.flat[order], areas[near]),
        np.vstack([flush, selected[sides[near]]]),
    )
    touched = np.append(touched, np.full(near.sum(), -1))
    kept = np.unique(np.column_stack([np.sort(flush, 1), touched]), axis=0, return_index=True)[1]
    kept = kept[np.argsort(areas[kept], kind="stable")]
    return areas[kept], flush[kept], touched[kept]


def _least_cycles(chains: list[np.ndarray], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the areas (m,) and the sides (m, count) of the least polygons whose sides are all
    flush. `chains[k][i, j]` is the least sum of k + 1 links from the side i to the side i + j. As
    it tells how well a path can end, a beam of `most` paths loses none of the best."""
    size = len(chains[0])
    paths, sums, following = np.arange(size)[:, None], np.zeros(size), np.arange(size)
    for rest in chains[::-1]:
        steps = following - paths[:, -1:]
        longer = sums[:, None] + np.where(steps > 0, chains[0][paths[:, -1:], steps], np.inf)
        totals = longer + rest[following, (size + paths[:, :1] - following) % (size + 1)]
        best = np.argpartition(totals, min(most, totals.size - 1), axis=None)[:most]
        rows, sides = np.divmod(best[np.isfinite(totals.flat[best])], size)
        paths, sums = np.column_stack([paths[rows], sides]), longer[rows, sides]
    return totals[rows, sides], paths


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


def _polygons_around(polygon: Polyhedron, flush: np.ndarray, touched: np.ndarray) -> Around:
    """Return these polygons, with their areas.

    Each depends on a few of the given corners. With a copy of those for each, one backward pass
    gives the gradients of all the areas, where the search would need a pass for each.
    """
    center = polygon.corners.new_tensor(polygon.inside)
    x = polygon.corners - center
    used = np.column_stack([flush, flush + 1, touched]) % len(x)
    corners = _corners_around(rows_of(x, used), flush, touched)
    if not (x.requires_grad and torch.is_grad_enabled()):
        return Around(center + corners)
    copies = rows_of(x, used).detach().requires_grad_()
    areas = polygon_areas(_corners_around(copies, flush, touched))
    jacobian = np.zeros((len(used), *x.shape))
    gradients = array(torch.autograd.grad(areas.sum(), copies)[0])
    np.add.at(jacobian, (np.arange(len(used))[:, None], used), gradients)
    terms = torch.cat([x.new_ones(1), (x - x.detach()).flatten()])
    combination = np.column_stack([array(areas), jacobian.reshape(len(used), -1)])
    return Around(center + corners, 0.0, terms, combination)


def _corners_around(used: Tensor, flush: np.ndarray, touched: np.ndarray) -> Tensor:
    """Return the polygons' corners from the points that are `used` (m, 2 count + 1, 2): the starts
    of the flush sides, their ends, and the touched corner. A side that is repeated gives one of its
    own ends."""
    count = flush.shape[1]
    starts, sides = used[:, :count], used[:, count:-1] - used[:, :count]
    normals = torch.stack([sides[..., 1], -sides[..., 0]], 2)
    lines = torch.cat([normals, -(normals * starts).sum(2, keepdim=True)], 2)
    point = torch.cat([used[:, -1], used.new_ones(len(touched), 1)], 1)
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
    return points[..., :2] / points[..., 2:]


def _where(condition: np.ndarray, rows: Tensor, others: Tensor) -> Tensor:
    return torch.where(torch.as_tensor(condition, device=rows.device)[:, None], rows, others)
