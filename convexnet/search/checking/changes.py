"""Finite changes of a body that keep it convex, and keep its symmetry.

Each is a function of a body, a scale and a random generator. The scale is relative to the body's
thickness.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.hull import hull, poles
from convexnet.bodies.polytope import polytope
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.polytopes.coordinates.orbits import orbits

Change = Callable[[float, np.random.Generator], Body]

_WAVES = 3
"""A random displacement is a sum of so many plane waves, whose lengths are about the body's."""
_STEEPEST = 2.0
"""The most by which the cube of a coordinate changes the radii of curvature of a body."""
_LUMP_SHARPNESS = 2.0
"""The weights of a network that stands for a lumpy ball."""


@dataclass
class Changes:
    """The changes that any body allows, here those of its frame. `group` is the symmetry to keep,
    and the body `shifts` if its place matters."""

    body: Body
    group: np.ndarray
    shifts: bool

    def kinds(self) -> list[Change]:
        """Return the changes, first those that no descent makes."""
        return [self.stretched]

    def stretched(self, scale: float, random: np.random.Generator) -> Body:
        """Apply a linear map near the identity, and a shift."""
        body, dim, group = self.body, self.body.dim, self.group
        matrix = (group @ random.standard_normal((dim, dim)) @ group.mT).mean(0) / dim
        transform = body.center.new_tensor(np.eye(dim) + scale * matrix) @ body.transform
        reach = body(body.center.new_tensor(random.standard_normal(dim) / dim)) - body.center
        return body.replace(center=body.center + self.shifts * scale * reach, transform=transform)

    def _displacement(self, units: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return a random smooth field at the points (n, d), which turns with the group."""
        dim, size = units.shape[1], np.linalg.norm(units, axis=1).mean()
        numbers, amplitudes = random.standard_normal((2, _WAVES, dim))
        phases = random.uniform(0, 2 * np.pi, _WAVES)
        fields = (
            np.sin(2 * units @ g @ numbers.T / size + phases) @ amplitudes @ g.T for g in self.group
        )
        return size * sum(fields) / np.sqrt(len(self.group) * _WAVES * dim)


class NetworkChanges(Changes):
    """The changes of a smooth network that keep its size and its kind."""

    def kinds(self) -> list[Change]:
        if not self.body.sharpness:
            return [self.dented, self.stretched]
        return [self.rounded, self.sharpened, self.displaced, self.stretched]

    def rounded(self, scale: float, random: np.random.Generator) -> Body:
        return self.body.replace(self.body.network.sharpened(1 / (1 + scale)))

    def sharpened(self, scale: float, random: np.random.Generator) -> Body:
        return self.body.replace(self.body.network.sharpened(1 + scale))

    def displaced(self, scale: float, random: np.random.Generator) -> Body:
        network = self.body.network
        step = scale * self._displacement(array(network.weight), random)
        weight = network.weight + network.weight.new_tensor(step)
        return self.body.replace(
            SublinearNet.from_weights(weight, network.beta, network.group, network.tied)
        )

    def dented(self, scale: float, random: np.random.Generator) -> Body:
        """Give the exact ball random lumps. A power of the scale makes their height about that."""
        dim = self.body.dim
        count = dim + 1 + int(random.integers(dim + 2))
        rows = _LUMP_SHARPNESS * scale ** (1 / 3) * spread(dim, count, int(random.integers(2**31)))
        weight = self.body.center.new_tensor(rows)
        beta = 1 / np.log(count * len(self.group))
        return self.body.replace(SublinearNet.from_weights(weight, beta, self.group, tied=True))


@dataclass
class PolytopeChanges(Changes):
    """The changes of a polytope. A new curved part gets about `normals` planes all around. With
    none, only a few units are added; under a `limit`, the polytope keeps its number of units of
    that kind, unless a change adds some."""

    normals: int = 0
    limit: str | None = None

    def kinds(self) -> list[Change]:
        if self.limit:
            return [self.displaced, self.stretched]
        curved = [self.rounded, self.blended, self.parallel] if self.normals else []
        return [*curved, self.cut, self.pulled, self.displaced, self.stretched]

    @cached_property
    def _vertices(self) -> np.ndarray:
        assert self.body.faces is not None
        return array(self.body.faces.points)[self.body.faces.hull.vertices]

    @cached_property
    def _planes(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.body.faces is not None
        normals, heights = self.body.faces.supports()
        return array(normals), array(heights)

    @cached_property
    def _directions(self) -> np.ndarray:
        count = max(self.normals // len(self.group), 1)
        return orbits(spread(self.body.dim, count, 1), self.group)

    @cached_property
    def _supports(self) -> tuple[np.ndarray, np.ndarray]:
        """The polytope's own planes, and further ones that only touch it."""
        heights = (self._directions @ self._vertices.T).max(1)
        return np.vstack([self._planes[0], self._directions]), np.append(self._planes[1], heights)

    @property
    def _thickness(self) -> float:
        return float(self._planes[1].min())

    def rounded(self, scale: float, random: np.random.Generator) -> Body:
        """Round the corners and edges: take the parallel body of the inner parallel body."""
        (normals, heights), radius = self._planes, scale * self._thickness
        inner = poles(hull(normals / (heights - radius)[:, None]))
        reach = (self._directions @ inner.T).max(1) + radius
        return self._of_planes(self._supports[0], np.append(heights, reach))

    def parallel(self, scale: float, random: np.random.Generator) -> Body:
        normals, heights = self._supports
        return self._of_planes(normals, heights + scale * self._thickness)

    def blended(self, scale: float, random: np.random.Generator) -> Body:
        """Take a Minkowski mean with a random body."""
        normals, heights = self._supports
        corners = self._thickness * random.standard_normal((self.body.dim + 2, self.body.dim))
        corners -= corners.mean(0)
        other = sum((normals @ g @ corners.T).max(1) for g in self.group) / len(self.group)
        return self._of_planes(normals, (1 - scale) * heights + scale * other)

    def cut(self, scale: float, random: np.random.Generator) -> Body:
        """Cut off the corner that lies farthest in a random direction."""
        new = self._orbit(random)
        reach = (new @ self._vertices.T).max(1) - scale * self._thickness
        return self._of_planes(np.vstack([self._planes[0], new]), np.append(self._planes[1], reach))

    def pulled(self, scale: float, random: np.random.Generator) -> Body:
        """Pull a new corner out, where a random ray leaves the polytope."""
        (normals, heights), rays = self._planes, self._orbit(random)
        reach = 1 / (rays @ normals.T / heights).max(1) + scale * self._thickness
        return self._of_points(np.vstack([self._vertices, reach[:, None] * rays]))

    def displaced(self, scale: float, random: np.random.Generator) -> Body:
        """Move the vertices, or the facets if those are its units, by a smooth field."""
        if (self.limit or self.body.kind) == "support":
            return self._of_points(
                self._vertices + scale * self._displacement(self._vertices, random)
            )
        units = self._planes[0] / self._planes[1][:, None]
        units = units + scale * self._displacement(units, random)
        return self._of_planes(units, np.ones(len(units)))

    def _orbit(self, random: np.random.Generator) -> np.ndarray:
        direction = random.standard_normal((1, self.body.dim))
        return orbits(direction / np.linalg.norm(direction), self.group)

    def _of_points(self, points: np.ndarray) -> Body:
        geometry = Geometry.of(points)
        return self._about(
            "support", points[geometry.vertices] - geometry.centroid, geometry.centroid
        )

    def _of_planes(self, normals: np.ndarray, heights: np.ndarray) -> Body:
        units = normals / heights[:, None]
        found = hull(units)
        units, offset = units[found.vertices], Geometry.of(poles(found)).centroid
        return self._about("gauge", units / (1 - units @ offset)[:, None], offset)

    def _about(self, kind: str, units: np.ndarray, offset: np.ndarray) -> Body:
        """Return the polytope of these units about its centroid, as every saved one is."""
        center, size = self.body.center, self._thickness
        units = units / size if kind == "support" else units * size
        return polytope(kind, center.new_tensor(units), center + center.new_tensor(offset), size)


class ConstantWidthChanges(PolytopeChanges):
    """The changes that keep a width constant: sums with other bodies of constant width."""

    def kinds(self) -> list[Change]:
        return [self.rippled, self.parallel]

    def rippled(self, scale: float, random: np.random.Generator) -> Body:
        """Add the body whose support function is 1 plus an odd cubic. The cubic is as large
        as convexity allows."""
        (normals, heights), axis = self._supports, self._orbit(random)
        ripple = sum((normals @ each) ** 3 for each in axis) / len(axis) / _STEEPEST
        return self._of_planes(normals, heights + scale * self._thickness * (1 + ripple))
