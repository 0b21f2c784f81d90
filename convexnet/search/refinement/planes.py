"""A polytope of many facets, which move along their normals. The long ones may tilt as well."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.fan import Fan
from convexnet.bodies.hull import centroid
from convexnet.networks.groups import fold
from convexnet.quadrature.rule import sphere_area
from convexnet.search.exact.form import polytope

_VANISHED = 1e-7
"""A facet that is narrower, relative to the body, is left out."""
_TILT = 0.3
"""In one step a facet tilts by at most this share of the angle to its nearest neighbour."""
_LONG = 20.0
"""Among n facets, one is long whatever its size if it spans more than this times n^(−1/(d − 1))."""


class _Numbers(NamedTuple):
    """Which number pushes each plane; and for each tilt its facet, its number, and the change of
    the normal, which is scaled to move the ends of the facet by about 1."""

    keys: np.ndarray
    pushes: np.ndarray
    facets: np.ndarray
    tilts: np.ndarray
    turns: np.ndarray


@dataclass(frozen=True)
class Planes:
    """The polytope origin + scale · `fan`, which has the symmetries of `group`. Planes with the
    same number in `orbits` are images of each other. Facets of a width above `wide` may tilt.
    `shifts` (k, d) are the directions in which only the origin can move the polytope, because the
    symmetry forbids its planes to."""

    fan: Fan
    orbits: np.ndarray
    origin: np.ndarray
    scale: float
    group: np.ndarray
    wide: float
    shifts: np.ndarray

    def with_planes(self, normals: np.ndarray, heights: np.ndarray, orbits: np.ndarray) -> Planes:
        """Return the polytope of these planes, without the orbits whose facets have vanished."""
        while True:
            fan, kept = Fan.of(normals, heights)
            breadths = fan.areas / fan.spans.clip(1e-300) ** (fan.dim - 2)
            lost = np.ones(len(normals), bool)
            lost[kept[breadths > _VANISHED]] = False
            # Rounding must not keep a part of an orbit.
            lost = np.isin(orbits, orbits[lost])
            if not lost[kept].any():
                return replace(self, fan=fan, orbits=orbits[kept])
            normals, heights, orbits = normals[~lost], heights[~lost], orbits[~lost]

    def cut(self, normals: np.ndarray, heights: np.ndarray) -> Planes:
        """Return the polytope cut by the orbits of further planes."""
        normals, heights, orbits = orbits_of(normals, heights, self.group)
        return self.with_planes(
            np.vstack([self.fan.normals, normals]),
            np.append(self.fan.heights, heights),
            np.append(self.orbits, self.orbits.max() + 1 + orbits),
        )

    def __len__(self) -> int:
        return len(self.orbits)

    @property
    def stride(self) -> float:
        """The square of a facet's usual size. After a cut, the planes move by about so much."""
        return min((sphere_area(self.fan.dim) / len(self)) ** (2 / (self.fan.dim - 1)), 0.1)

    @property
    def points(self) -> np.ndarray:
        return self.origin + self.scale * self.fan.vertices

    def boundary(self, center: np.ndarray) -> Any:
        """Return the hull of the points about this centre."""
        return self.fan.boundary((center - self.origin) / self.scale, self.scale)

    def body(self, like: Tensor) -> Body:
        """Return the polytope about its centroid."""
        fan, offset = self.fan, self._centroid()
        poles = fan.normals / (fan.heights - fan.normals @ offset)[:, None]
        center = like.new_tensor(self.origin + self.scale * offset)
        return polytope("gauge", like.new_tensor(poles), center, self.scale)

    def _centroid(self) -> np.ndarray:
        return centroid(self.fan.boundary(0 * self.origin, 1.0))

    def centred(self) -> Planes:
        """Return the same polytope about its centroid, with vertices at a mean distance of 1."""
        fan, offset = self.fan, self._centroid() @ self.group.mean(0)
        heights = fan.heights - fan.normals @ offset
        size = float(np.average(np.linalg.norm(fan.vertices - offset, axis=1), 0, fan.solid_angles))
        origin, scale = self.origin + self.scale * offset, self.scale * size
        return replace(self, fan=replace(fan, heights=heights / size), origin=origin, scale=scale)

    @cached_property
    def _numbers(self) -> _Numbers:
        fan = self.fan
        labels, firsts, heights = np.unique(self.orbits, return_index=True, return_inverse=True)
        keys, tilts = list(fan.dim * labels), [(np.zeros(0, int),) * 2 + (fan.normals[:0],)]
        long = min(self.wide * (fan.dim - 1), _LONG / len(self) ** (1 / (fan.dim - 1)))
        for first in firsts[fan.spans[firsts] > long]:
            normal, members = fan.normals[first], np.flatnonzero(self.orbits == self.orbits[first])
            images = normal @ self.group
            maps = self.group[_nearest(fan.normals[members], images)]
            stabiliser = self.group[np.linalg.norm(images - normal, axis=1) < 1e-9]
            for slot, axis in enumerate(_axes(stabiliser.mean(0) - np.outer(normal, normal)), 1):
                turn = 2 / fan.spans[first] * axis @ maps
                tilts.append((members, np.full(len(members), len(keys)), turn))
                keys.append(fan.dim * self.orbits[first] + slot)
        keys += [-fan.dim * (1 + count) for count in range(len(self.shifts))]
        return _Numbers(np.array(keys), heights, *map(np.concatenate, zip(*tilts, strict=True)))

    @property
    def keys(self) -> np.ndarray:
        """A label for each number that moves the planes. It stays the same when others vanish. The
        shifts come last, and have negative labels."""
        return self._numbers.keys

    @property
    def tilting(self) -> np.ndarray:
        """Which of the numbers tilt a facet."""
        return self.keys % self.fan.dim > 0

    @property
    def normals_moved(self) -> np.ndarray:
        """For each number, the normal of one of the facets that it moves."""
        labels, firsts = np.unique(self.orbits, return_index=True)
        return self.fan.normals[firsts[np.searchsorted(labels, self.keys // self.fan.dim)]]

    @cached_property
    def reach(self) -> np.ndarray:
        """How far each number may go in one step."""
        keys, _, facets, numbers, changes = self._numbers
        nearest, ridges = np.full(len(self), np.inf), self.fan.ridges
        np.minimum.at(nearest, ridges.facets.ravel(), np.repeat(ridges.angles, 2))
        reach = np.full(len(keys), np.inf)
        reach[numbers] = _TILT * nearest[facets] / np.linalg.norm(changes, axis=1)
        return reach

    @cached_property
    def jacobian(self) -> Any:
        """The derivatives (m · d, p) of the fan's vertices in the numbers, as a sparse matrix."""
        from scipy import sparse

        fan, (_, pushed, facets, numbers, changes) = self.fan, self._numbers
        (count, dim), size = fan.corners.shape, len(self.reach)
        # A row for each plane at each vertex says how far that plane moves there.
        planes = fan.corners.ravel()
        rows = np.arange(count * dim)
        pushes = sparse.csr_array((np.ones(len(rows)), (rows, pushed[planes])), (len(rows), size))
        levers = np.repeat(fan.vertices, dim, axis=0) - fan.middles[planes]
        for axis in range(dim):
            turns = sparse.csr_array((changes[:, axis], (facets, numbers)), (len(self), size))
            pushes = pushes - sparse.diags_array(levers[:, axis]) @ turns[planes]
        blocks = sparse.bsr_array((fan.inverses, np.arange(count), np.arange(count + 1)))
        motions = np.tile(self.shifts.T, (count, 1))
        shifted = sparse.hstack([sparse.csr_array((len(rows), size - len(self.shifts))), motions])
        return blocks.tocsr() @ pushes + shifted.tocsr()

    def moved(self, step: np.ndarray) -> Planes:
        fan, (_, pushed, facets, numbers, changes) = self.fan, self._numbers
        turns = np.zeros_like(fan.normals)
        np.add.at(turns, facets, step[numbers, None] * changes)
        normals = fan.normals + turns
        heights = fan.heights + step[pushed] + (turns * fan.middles).sum(1)
        lengths = np.linalg.norm(normals, axis=1)
        origin = self.origin + self.scale * step[len(step) - len(self.shifts) :] @ self.shifts
        shifted = replace(self, origin=origin)
        return shifted.with_planes(normals / lengths[:, None], heights / lengths, self.orbits)

    def unpinned(self) -> Planes:
        """Return the polytope free to move as a whole, for a problem in which the place matters."""
        return replace(self, shifts=_axes(np.eye(self.fan.dim) - self.group.mean(0)))


def orbits_of(
    normals: np.ndarray, heights: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all images of the planes, each once, and the number of each one's orbit."""
    seeds = fold(normals, group)[0]
    kept = _without_twins(seeds)
    images = (seeds[kept] @ group).swapaxes(0, 1).reshape(-1, normals.shape[1])
    orbits = np.repeat(np.arange(len(kept)), len(group))
    single = _without_twins(images)
    return images[single], heights[kept][orbits[single]], orbits[single]


def _without_twins(points: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    twins = KDTree(points).query_pairs(1e-7, output_type="ndarray")
    return np.delete(np.arange(len(points)), twins[:, 1])


def _nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - others, axis=2).argmin(1)


def _axes(projection: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of a projection's range, which varies smoothly with it."""
    generic = np.sqrt(np.arange(2.0, 11)).reshape(3, 3) ** 5 % 1 - 0.5
    basis, triangle = np.linalg.qr(projection @ generic[: len(projection), : len(projection)])
    return (basis * np.sign(triangle.diagonal())).T[: round(np.trace(projection))]
