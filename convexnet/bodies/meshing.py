"""Polytopes inside and around a body, refined where they are furthest apart.

A direction u gives the point u/p on the gauge body and ∇p on the support body, which are polar to
each other. So the hull of one set lies inside one body, and its polar contains the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from convexnet.bodies.hull import hull
from convexnet.io.meshes import write_mesh
from convexnet.quadrature.sphere import spread
from convexnet.settings import FilePath


@dataclass(frozen=True)
class Mesh:
    """Vertices (n, d), outward simplices (f, d), and each vertex's direction on the reference
    sphere. In the plane the vertices run counter-clockwise."""

    vertices: np.ndarray
    faces: np.ndarray
    directions: np.ndarray

    def save(self, path: FilePath) -> None:
        """Write OBJ, STL or PLY in space, CSV or SVG in the plane."""
        write_mesh(path, self.vertices, self.faces)


class Sandwich(NamedTuple):
    """Points `inner` on K with their `directions`, and points `dual` on its polar. They give a
    polytope inside K and one around it. A mesh merges points that are nearer to each other than
    `closest`, relative to the size of K."""

    directions: np.ndarray
    inner: np.ndarray
    dual: np.ndarray
    closest: float = 1e-7

    def mesh(self, center: np.ndarray, transform: np.ndarray) -> Mesh:
        keep = _distinct(self.inner, self.closest)
        own = hull_mesh(self.inner[keep], self.directions[keep], np.linalg.det(transform) < 0)
        return Mesh(own.vertices @ transform.T + center, own.faces, own.directions)

    def bounds(self, transform: np.ndarray) -> dict[str, tuple[float, float]]:
        """Return the values of the inscribed and the circumscribed polytope, widened by 1e-10 for
        rounding."""
        hulls = [hull(points) for points in (self.inner, self.dual)]
        outer_dual, outer = (h.equations[:, :-1] / -h.equations[:, -1:] for h in hulls)
        scale = abs(np.linalg.det(transform))
        low, high = (hull(points @ transform.T) for points in (self.inner, outer))
        pairs = {
            "volume": (low.volume, high.volume),
            "perimeter": (low.area, high.area),
            "polar_volume": (hulls[1].volume / scale, hull(outer_dual).volume / scale),
        }
        return {name: (a * (1 - 1e-10), b * (1 + 1e-10)) for name, (a, b) in pairs.items()}


def refined(
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], dim: int, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return about `count` directions u with u/p and ∇p, from a function that gives p and ∇p."""

    def sample(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = function(directions)
        return directions / value[:, None], gradient

    directions = spread(dim, max(count // 4, 64 * (dim - 1)))
    radial, tangent = sample(directions)
    for _ in range(14):
        if len(directions) >= count:
            break
        # Each facet of hull(∇p) falls short of p in its normal; fill the largest cones first.
        found = hull(tangent)
        normals, offsets = found.equations[:, :-1], -found.equations[:, -1]
        new_radial, new_tangent = sample(normals)
        gap = 1 / (np.linalg.norm(new_radial, axis=1) * offsets) - 1
        order = np.argsort(-gap)[: min(len(directions) // 2, count - len(directions))]
        order = order[gap[order] > max(gap[order[0]] / 30, 1e-11)]
        if not len(order):
            break
        directions = np.concatenate([directions, normals[order]])
        radial = np.concatenate([radial, new_radial[order]])
        tangent = np.concatenate([tangent, new_tangent[order]])
    return directions, radial, tangent


def _distinct(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the indices that remain when points closer than `tolerance`, relative, merge."""
    from scipy.spatial import KDTree

    radius = tolerance * np.abs(points).max()
    cells = np.unique((points / radius).round() + 0.0, axis=0, return_index=True)[1]
    pairs = KDTree(points[cells]).query_pairs(radius, output_type="ndarray")
    return np.delete(cells, pairs[:, 1])


def hull_mesh(points: np.ndarray, directions: np.ndarray, mirrored: bool = False) -> Mesh:
    """Return the hull of the points, oriented outwards, or inwards if it will be `mirrored`."""
    found = hull(points, around_origin=False)
    used = found.vertices
    if points.shape[1] == 2:
        used = used[::-1] if mirrored else used
        index = np.arange(len(used))
        return Mesh(points[used], np.column_stack([index, np.roll(index, -1)]), directions[used])
    faces = found.simplices
    flip = _needs_flip(found) != mirrored
    faces = np.where(flip[:, None], faces[:, ::-1], faces)
    return Mesh(points[used], np.searchsorted(used, faces), directions[used])


def _needs_flip(found: Any) -> np.ndarray:
    """Orient triangles by their own normal; a sliver has none, and follows its neighbours."""
    faces, neighbours = found.simplices, found.neighbors
    a, b, c = found.points[faces].swapaxes(0, 1)
    signed = (np.cross(b - a, c - a) * found.equations[:, :3]).sum(1)
    flip, known = signed < 0, np.abs(signed) > 1e-9 * np.abs(signed).max()
    while not known.all():
        for face in np.flatnonzero(~known):
            for corner, other in enumerate(neighbours[face]):
                if known[other]:
                    start, end = faces[face, (corner + 1) % 3], faces[face, (corner + 2) % 3]
                    alike = faces[other, (list(faces[other]).index(start) + 1) % 3] == end
                    flip[face], known[face] = flip[other] != alike, True
    return flip
