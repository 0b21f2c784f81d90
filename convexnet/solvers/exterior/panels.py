"""Flat panels on a polytope's boundary, which shrink towards its edges.

A facet is cut into patches, one at each corner, and a patch into a grid of panels. The charge is
singular at an edge, and more so at a sharp one. On a grid with the steps (i/n)³ the error still
falls like n⁻³, and each patch gets the n that its area and its edges' angles call for.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import rows_of
from convexnet.quadrature.rule import array

_GRADING = 3
"""The power in the grid's steps (i/n)³."""
_RIGHT_ANGLE = 0.017
"""The factor of the expected error, chosen so that the estimate is right for a cube."""
_SMOOTH = 0.1
"""What a flat edge counts for, on a patch as wide as the body; a right angle counts for 1."""
_WHOLE = 0.5
"""A facet of at most four corners is one panel, if no patch of it wants more than so many panels
along a side."""
_FOLD = 1e-6
"""Facets that meet at a smaller angle are meshed as one. Coordinates in single precision fold a
facet by less, and panels that shrink towards such a fold would be wasted."""


class Patches(NamedTuple):
    """The patches of a polytope's boundary. `corners` (p, c, d) begin with the polytope's vertex.
    `demand` (p, d − 1) is the relative error with one panel along each of a patch's sides, and
    `facet` (p,) its owner. `whole` (f, c, d) are the facets as single panels, where they are
    `simple` (f,) enough for that."""

    corners: Tensor
    demand: np.ndarray
    facet: np.ndarray
    whole: Tensor
    simple: np.ndarray

    def counts(self, budget: float) -> np.ndarray:
        """Return the panels (p, d − 1) along the sides, for about this many in all; 0 stands for
        a facet that stays whole."""
        wishes = self.demand ** (1 / (3 + self.demand.shape[1]))
        keenest = np.zeros(len(self.simple))
        np.maximum.at(keenest, self.facet, wishes.max(1))

        def at(factor: float) -> np.ndarray:
            kept = self.simple & (factor * keenest <= _WHOLE)
            return np.where(kept[self.facet, None], 0, np.ceil(factor * wishes)).astype(int)

        low, high = _WHOLE / 2 / wishes.max(), budget / wishes.max()
        for _ in range(16):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self.size(at(middle)) <= budget else (low, middle)
        return at(low)

    def size(self, counts: np.ndarray) -> int:
        return int(counts.prod(1).sum()) + len(self._kept(counts))

    def error(self, counts: np.ndarray) -> float:
        """Return the relative error that the method is expected to have."""
        return float((self.demand / np.maximum(counts, _WHOLE) ** 3).sum())

    @property
    def flatness(self) -> float:
        """The second shortest axis of the vertices over the shortest."""
        axes = np.linalg.svd(array(self.corners[:, 0]), compute_uv=False)
        return float(axes[-2] / axes[-1])

    def _kept(self, counts: np.ndarray) -> np.ndarray:
        """Return the facets that stay single panels."""
        return np.unique(self.facet[counts[:, 0] == 0])

    def panels(self, counts: np.ndarray) -> Tensor:
        """Return the panels' corners (n, c, d), which run counter-clockwise."""
        sizes = counts.prod(1)
        patch = np.repeat(np.arange(len(counts)), sizes)
        number = np.arange(len(patch)) - (sizes.cumsum() - sizes)[patch]
        steps = counts[patch]
        cells = np.column_stack([number % steps[:, 0], number // steps[:, 0]])[:, : steps.shape[1]]
        places = ((cells[:, None] + _CELL[steps.shape[1]]) / steps[:, None]) ** _GRADING
        split = self.corners.new_tensor(shares(places)) @ rows_of(self.corners, patch)
        return torch.cat([split, rows_of(self.whole, self._kept(counts))])


_CELL = {1: np.array([[0], [1]]), 2: np.array([[0, 0], [1, 0], [1, 1], [0, 1]])}


def shares(places: np.ndarray) -> np.ndarray:
    """Return the weights (..., c) of a cell's corners at places (..., d − 1) in it."""
    corners = _CELL[places.shape[-1]]
    return np.where(corners, places[..., None, :], 1 - places[..., None, :]).prod(-1)


def gauss_points(panels: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Return the nodes (n, q, d) of a product rule on each panel, and its weights (n, q)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    index = np.indices([order] * (panels.shape[2] - 1)).reshape(panels.shape[2] - 1, -1).T
    mixtures = panels.new_tensor(shares((nodes[index] + 1) / 2))
    ahead, behind = panels.roll(-1, 1) - panels, panels.roll(1, 1) - panels
    if panels.shape[2] == 2:
        elements = ahead.norm(dim=2)
    else:
        elements = (torch.linalg.cross(ahead, behind) * normals_of(panels)[:, None]).sum(2)
    return mixtures @ panels, elements @ mixtures.mT * panels.new_tensor(weights[index] / 2).prod(1)


def normals_of(panels: Tensor) -> Tensor:
    """Return unit normals (n, d); in the plane, of either sign."""
    if panels.shape[2] == 2:
        vectors = (panels[:, 1] - panels[:, 0]).flip(1) * panels.new_tensor([1.0, -1.0])
    else:
        vectors = torch.linalg.cross(panels[:, 2] - panels[:, 0], panels[:, 3] - panels[:, 1])
    return vectors / vectors.norm(dim=1, keepdim=True)


def patches_of(faces: Faces) -> Patches:
    return _of_polygon(faces) if faces.dim == 2 else _of_polyhedron(faces)


def _demand(areas: np.ndarray, widths: np.ndarray, turns: np.ndarray, radius: float) -> np.ndarray:
    """Return the `demand` of `Patches`. Across a patch the density varies by about the angle of its
    edge. The energy of such a ripple grows with the patch's area and with its width."""
    shares, widths = areas[:, None] / areas.sum(), widths / radius
    return _RIGHT_ANGLE * shares * widths * ((turns / (np.pi / 2)) ** 2 + _SMOOTH * widths**2)


def _turns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2(*(np.linalg.norm(first + s * second, axis=-1) for s in (-1, 1)))


def _of_polygon(faces: Faces) -> Patches:
    found, points = faces.hull, array(faces.points)
    normals = array(faces.supports()[0])[faces.facets[1]]
    lengths = np.linalg.norm(np.diff(points[found.simplices], axis=1)[:, 0], axis=1)
    radius = np.linalg.norm(points, axis=1).max()
    solid = np.flatnonzero(lengths > 1e-10 * radius)
    sides = rows_of(faces.corners, solid)
    corners = torch.stack([sides, sides.mean(1, keepdim=True).expand_as(sides)], 2).flatten(0, 1)
    # A simplex's first neighbour lies opposite its first vertex.
    turns = _turns(normals[solid, None], normals[found.neighbors[solid, ::-1]]).reshape(-1, 1)
    halves = np.repeat(lengths[solid] / 2, 2)
    demand = _demand(halves, halves[:, None], turns, radius)
    owners = np.repeat(np.arange(len(solid)), 2)
    return Patches(corners, demand, owners, sides, np.ones(len(solid), bool))


def _loops(faces: Faces, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the vertices of each facet, counter-clockwise, as pairs of a facet and a vertex, and
    the facets' normals. `owners` gives each simplex a facet, and those in use are numbered anew."""
    used, labels = np.unique(owners, return_inverse=True)
    points, normals = array(faces.points), array(faces.supports()[0])[used]
    pairs = np.column_stack([np.repeat(labels, 3), faces.hull.simplices.ravel()])
    facet, vertex = np.unique(pairs, axis=0).T
    sums = np.column_stack([np.bincount(facet, column) for column in points[vertex].T])
    spokes = points[vertex] - (sums / np.bincount(facet)[:, None])[facet]
    first = spokes[np.searchsorted(facet, facet)]
    sines = (np.cross(first, spokes) * normals[facet]).sum(1)
    order = np.lexsort([np.arctan2(sines, (first * spokes).sum(1)), facet])
    return facet[order], vertex[order], normals


def _along(facet: np.ndarray, step: int) -> np.ndarray:
    """Return the places in the loops that lie so many steps ahead."""
    sizes = np.bincount(facet)
    starts = (sizes.cumsum() - sizes)[facet]
    return starts + (np.arange(len(facet)) - starts + step) % sizes[facet]


def _unfolded(faces: Faces) -> np.ndarray:
    """Return a facet for each simplex. Facets that are almost flat together count as the first of
    them, if their vertices are the corners of a convex polygon, since patches need that."""
    owners, parts = faces.facets[1], faces.geometry.flat_parts(_FOLD)
    first = np.full(parts.max() + 1, owners.max())
    np.minimum.at(first, parts, owners)
    facet, vertex, normals = _loops(faces, first[parts])
    points = array(faces.points)[vertex]
    turns = np.cross(points - points[_along(facet, -1)], points[_along(facet, 1)] - points)
    dented = np.unique(first)[facet[(turns * normals[facet]).sum(1) <= 0]]
    return np.where(np.isin(first[parts], dented), owners, first[parts])


def _of_polyhedron(faces: Faces) -> Patches:
    facet, vertex, normals = _loops(faces, _unfolded(faces))
    sizes, ahead, behind = np.bincount(facet), _along(facet, 1), _along(facet, -1)
    starts = sizes.cumsum() - sizes
    points = rows_of(faces.points, vertex)
    index = torch.as_tensor(facet, device=points.device)
    middles = points.new_zeros(len(sizes), 3).index_add(0, index, points)
    middles = (middles / points.new_tensor(sizes)[:, None])[index]
    halfway = (points + rows_of(points, ahead)) / 2
    corners = torch.stack([points, halfway, middles, rows_of(halfway, behind)], 1)

    edges = list(zip(vertex.tolist(), vertex[ahead].tolist(), strict=True))
    owner = dict(zip(edges, facet.tolist(), strict=True))
    across = [owner.get(edge[::-1], owner[edge]) for edge in edges]
    turns = _turns(normals[facet], normals[across])
    a, b, c, d = array(corners).swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(c - a, d - b), axis=1) / 2
    widths = np.linalg.norm([b - a + c - d, d - a + c - b], axis=2).T / 2
    radius = np.linalg.norm(a, axis=1).max()
    demand = _demand(areas, widths, np.column_stack([turns[behind], turns]), radius)

    # A triangle gets a fourth corner on its last side.
    loop = rows_of(points, starts[:, None] + np.minimum(np.arange(4), sizes[:, None] - 1))
    triangles = torch.as_tensor(sizes == 3, device=points.device)[:, None]
    last = torch.where(triangles, (loop[:, 2] + loop[:, 0]) / 2, loop[:, 3])
    whole = torch.cat([loop[:, :3], last[:, None]], 1)
    solid = np.flatnonzero(areas > 1e-11 * radius**2)
    return Patches(rows_of(corners, solid), demand[solid], facet[solid], whole, sizes <= 4)
