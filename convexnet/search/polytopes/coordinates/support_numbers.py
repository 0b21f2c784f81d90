"""A polytope of many facets, which move along their normals. The long ones may tilt as well.

Facets vanish on the way, so the variables are told apart by their `keys`.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.fan import NormalFan
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.pieces import Pieces
from convexnet.bodies.polytope import polytope
from convexnet.errors import Inadmissible
from convexnet.networks.groups import fold
from convexnet.quadrature.rule import sphere_area
from convexnet.search.polytopes.coordinates.base import CoordinateMap
from convexnet.search.polytopes.coordinates.orbits import without_twins
from convexnet.search.tuning import Facets

_GENERIC = np.sqrt(np.arange(2.0, 11)).reshape(3, 3) ** 5 % 1 - 0.5
"""Directions in no special position, which fix the signs and the order of axes."""


class Labels(NamedTuple):
    """For each plane its orbit, and the element of the group that maps the orbit's seed to it."""

    orbits: np.ndarray
    elements: np.ndarray

    def only(self, rows: np.ndarray) -> Labels:
        return Labels(self.orbits[rows], self.elements[rows])


class _Variables(NamedTuple):
    """The `keys` of all variables, and the one that `pushes` each plane. `tilts` (n, d − 1) are
    those that tilt it, and `turns` (n, d − 1, d) the changes of its normal; these are scaled to
    move the ends of the facet by about 1, and are 0 where it does not tilt."""

    keys: np.ndarray
    pushes: np.ndarray
    tilts: np.ndarray
    turns: np.ndarray


@dataclass(frozen=True, kw_only=True)
class SupportNumbers(CoordinateMap):
    """The polytope origin + scale · `fan`, which has the symmetries of `group`. `shifts` (k, d) are
    the directions in which only the origin can move it, because the symmetry forbids its planes
    to."""

    fan: NormalFan
    labels: Labels
    group: np.ndarray
    shifts: np.ndarray
    tuning: Facets

    def with_planes(self, normals: np.ndarray, heights: np.ndarray, labels: Labels) -> Self:
        """Return the polytope of these planes, without the orbits whose facets have vanished."""
        while True:
            fan, kept = NormalFan.of(normals, heights)
            breadths = fan.areas / fan.spans.clip(1e-300) ** (fan.dim - 2)
            lost = np.ones(len(normals), bool)
            lost[kept[breadths > self.tuning.vanished]] = False
            # Rounding must not keep a part of an orbit.
            lost = np.isin(labels.orbits, labels.orbits[lost])
            if not lost[kept].any():
                return replace(self, fan=fan, labels=labels.only(kept))
            normals, heights, labels = normals[~lost], heights[~lost], labels.only(~lost)

    def cut(self, normals: np.ndarray, heights: np.ndarray) -> Self:
        """Return the polytope cut by the orbits of further planes."""
        normals, heights, (orbits, elements) = orbits_of(normals, heights, self.group)
        orbits = np.append(self.orbits, self.orbits.max() + 1 + orbits)
        return self.with_planes(
            np.vstack([self.fan.normals, normals]),
            np.append(self.fan.heights, heights),
            Labels(orbits, np.append(self.labels.elements, elements)),
        )

    def __len__(self) -> int:
        return len(self.orbits)

    @property
    def orbits(self) -> np.ndarray:
        return self.labels.orbits

    @property
    def spacing(self) -> float:
        """The usual size of a facet, and the usual angle between two."""
        return (sphere_area(self.fan.dim) / len(self)) ** (1 / (self.fan.dim - 1))

    @property
    def sagitta(self) -> float:
        """After a cut, the planes move by about so much: the square of the spacing."""
        return min(self.spacing**2, self.tuning.largest_sagitta)

    def _weights_at(
        self, points: np.ndarray, widths: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Return how much the boundary counts in an integral, relative to its mean, within these
        widths of some points of the fan. That is 1, except on the section of a body of
        revolution."""
        fan, tuning, power = self.fan, self.tuning, self.tuning.axial_power
        if not power:
            return np.ones(len(points))
        mean = np.average((np.abs(fan.middles[:, 0]) + self._reaches) ** power, weights=fan.areas)
        weights = (np.abs(points[:, 0]) + widths) ** power / mean
        if tuning.weighs_normals:
            mean = sphere_area(power + 2) / sphere_area(power + 1) / np.pi
            weights = np.maximum(weights, np.abs(normals[:, 0]) ** power / mean)
        return weights.clip(tuning.least_axial_weight)

    @property
    def _reaches(self) -> np.ndarray:
        """How far beyond each facet's middle the weight has about its mean."""
        return self.fan.spans * np.abs(self.fan.normals[:, -1]) / 4

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each facet."""
        return self._weights_at(self.fan.middles, self._reaches, self.fan.normals)

    def weights_near_ridges(self, rows: Any, widths: np.ndarray) -> np.ndarray:
        """Return the weights within these widths of some of the ridges."""
        ridges = self.fan.ridges
        normals = np.abs(self.fan.normals[ridges.facets[rows]]).max(1)
        return self._weights_at(ridges.points[rows], widths, normals)

    @cached_property
    def ridge_weights(self) -> np.ndarray:
        widths = np.minimum(self.fan.ridges.widths.min(1), self.spacing) / 4
        return self.weights_near_ridges(slice(None), widths)

    @property
    def variable_weights(self) -> np.ndarray:
        """For each variable, the weight of the facets that it moves."""
        return np.where(self.keys < 0, 1.0, self.weights[self._facets_moved])

    @cached_property
    def points(self) -> np.ndarray:
        return self.origin + self.scale * self.fan.vertices

    def geometry(self, center: np.ndarray) -> Geometry:
        geometry = self.fan.geometry((center - self.origin) / self.scale, self.scale)
        geometry.dense, geometry.by_half_spaces = False, True
        return geometry

    def pulled_back(self, pieces: Pieces) -> Pieces:
        from scipy import sparse

        if pieces.slopes.shape[1] > self.points.size:
            return pieces._replace(
                slopes=pieces.slopes[:, self.points.size :] @ self._plane_jacobian
            )
        return pieces._replace(slopes=sparse.csr_array(pieces.slopes @ self.jacobian))

    def stacked(self, blocks: list[Any]) -> Any:
        from scipy import sparse

        return sparse.vstack([sparse.csr_array(block) for block in blocks], "csr")

    def body(self, like: Tensor) -> Body:
        fan, offset = self.fan, self._centroid()
        poles = fan.normals / (fan.heights - fan.normals @ offset)[:, None]
        center = like.new_tensor(self.origin + self.scale * offset)
        return polytope("gauge", like.new_tensor(poles), center, self.scale)

    def _centroid(self) -> np.ndarray:
        return self.fan.geometry(0 * self.origin, 1.0).centroid

    def centred(self) -> Self:
        """Return the same polytope about its centroid, with vertices at a mean distance of 1."""
        fan, offset = self.fan, self._centroid() @ self.group.mean(0)
        heights = fan.heights - fan.normals @ offset
        size = float(np.average(np.linalg.norm(fan.vertices - offset, axis=1), 0, fan.solid_angles))
        origin, scale = self.origin + self.scale * offset, self.scale * size
        return replace(self, fan=replace(fan, heights=heights / size), origin=origin, scale=scale)

    def unpinned(self, shifts: np.ndarray | None = None) -> Self:
        """Return the polytope free to move as a whole: in all directions, or in the range of the
        projection `shifts`."""
        identity = np.eye(self.fan.dim)
        held = self.group.mean(0) + (0 if shifts is None else identity - shifts)
        values, axes = np.linalg.eigh(held)
        return replace(self, shifts=axes.T[values < 0.5])

    @cached_property
    def _variables(self) -> _Variables:
        fan, dim, (orbits, elements) = self.fan, self.fan.dim, self.labels
        labels, firsts, pushes = np.unique(orbits, return_index=True, return_inverse=True)
        long = min(self.tuning.flat * (dim - 1), self.tuning.long * self.spacing)
        chosen = np.flatnonzero(fan.spans[firsts] > long)
        turns = np.zeros((len(labels), dim - 1, dim))
        # The turns are mapped back to each orbit's seed, and from there to all its members.
        back = self.group[elements[firsts[chosen]]].mT
        turns[chosen] = self._turns(firsts[chosen], long) @ back
        tilting, slots = np.nonzero(turns.any(2))
        tilts = np.zeros((len(labels), dim - 1), int)
        tilts[tilting, slots] = len(labels) + np.arange(len(tilting))
        shifts = -dim * (1 + np.arange(len(self.shifts)))
        keys = np.concatenate([dim * labels, dim * labels[tilting] + 1 + slots, shifts])
        turns = turns[pushes] if len(self.group) == 1 else turns[pushes] @ self.group[elements]
        return _Variables(keys, pushes, tilts[pushes], turns)

    def _turns(self, facets: np.ndarray, long: float) -> np.ndarray:
        """Return the changes (f, d − 1, d) of these facets' normals that keep the symmetry. A strip
        only tilts along its length, where it follows a generator of a cone or a cylinder."""
        fan, dim, normals = self.fan, self.fan.dim, self.fan.normals[facets]
        stays = np.linalg.norm(normals @ self.group - normals, axis=2) < 1e-9
        allowed = np.einsum("gf,gij->fij", stays / stays.sum(0), self.group)
        allowed -= normals[:, :, None] * normals[:, None]
        axes = np.tile(_GENERIC[: dim - 1, :dim], (len(facets), 1, 1))
        if dim == 3:
            strips = fan.areas[facets] < self.tuning.strip * fan.spans[facets] ** 2
            axes[strips, 0], axes[strips, 1] = self._long_axes(facets[strips]), 0
        axes = axes @ allowed
        for slot in range(dim - 1):
            earlier = axes[:, :slot]
            axes[:, slot] -= (axes[:, slot, None] @ earlier.mT @ earlier)[:, 0]
            lengths = np.linalg.norm(axes[:, slot], axis=1, keepdims=True)
            axes[:, slot] *= (lengths > 1e-6) / lengths.clip(1e-6)
        return 2 / fan.spans[facets, None, None] * axes

    def _long_axes(self, facets: np.ndarray) -> np.ndarray:
        """Return the principal direction of each facet's edges."""
        edges, slots = self.fan.edges, np.full(len(self), -1)
        slots[facets] = np.arange(len(facets))
        rows, sides = np.nonzero(slots[edges.facets] >= 0)
        directions, moments = edges.directions[rows], np.zeros((len(facets), 3, 3))
        squares = edges.lengths[rows, None, None] * directions[:, :, None] * directions[:, None]
        np.add.at(moments, slots[edges.facets[rows, sides]], squares)
        axes = np.linalg.eigh(moments)[1][:, :, -1]
        return axes * np.sign(axes @ _GENERIC[0])[:, None]

    @property
    def keys(self) -> np.ndarray:
        """A label for each variable, which stays the same when others vanish. The shifts come last,
        and have negative labels."""
        return self._variables.keys

    @property
    def pushes(self) -> np.ndarray:
        """For each facet, the variable that moves it along its normal."""
        return self._variables.pushes

    @property
    def tilting(self) -> np.ndarray:
        """Which of the variables tilt a facet."""
        return self.keys % self.fan.dim > 0

    @property
    def normals_moved(self) -> np.ndarray:
        """For each variable, the normal of one of the facets that it moves."""
        return self.fan.normals[self._facets_moved]

    @property
    def _facets_moved(self) -> np.ndarray:
        labels, firsts = np.unique(self.orbits, return_index=True)
        return firsts[np.searchsorted(labels, self.keys // self.fan.dim)]

    @cached_property
    def bounds(self) -> np.ndarray:
        """How far each variable may go in one step, before a normal comes near another."""
        keys, _, tilts, turns = self._variables
        nearest, ridges = np.full(len(self), np.inf), self.fan.ridges
        # It matters little if a facet is lost where the boundary weighs little. But a constraint's
        # curvature counts as much there as anywhere, and allows no tilt beyond about the spacing.
        steepest = min(self.tuning.flat, self.spacing)
        angles = (ridges.angles / np.sqrt(self.ridge_weights)).clip(None, steepest)
        angles = np.maximum(angles, ridges.angles)
        np.minimum.at(nearest, ridges.facets.ravel(), np.repeat(angles, 2))
        facets, slots = np.nonzero(turns.any(2))
        rates, bounds = np.linalg.norm(turns[facets, slots], axis=1), np.full(len(keys), np.inf)
        if self.tuning.axial_power:
            nearest = nearest.clip(None, max(steepest, np.median(ridges.angles)))
        bounds[tilts[facets, slots]] = self.tuning.tilt * nearest[facets] / rates
        return bounds

    def displacements(self, facets: np.ndarray, places: np.ndarray) -> Any:
        """Return the sparse derivatives (m, p) of how far these planes move out at their places."""
        from scipy import sparse

        keys, pushes, tilts, turns = self._variables
        levers = np.einsum("mkd,md->mk", turns[facets], self.fan.middles[facets] - places)
        entries = np.column_stack([np.ones(len(facets)), levers])
        columns, used = np.column_stack([pushes[facets], tilts[facets]]), entries != 0
        starts = np.append(0, used.sum(1).cumsum())
        return sparse.csr_array((entries[used], columns[used], starts), (len(facets), len(keys)))

    @cached_property
    def jacobian(self) -> Any:
        from scipy import sparse

        fan, (count, dim) = self.fan, self.fan.corners.shape
        pushes = self.displacements(fan.corners.ravel(), np.repeat(fan.vertices, dim, axis=0))
        columns = np.repeat(np.arange(count * dim).reshape(count, dim), dim, axis=0).ravel()
        starts = dim * np.arange(count * dim + 1)
        jacobian = sparse.csr_array((self.scale * fan.motions.mT.ravel(), columns, starts)) @ pushes
        return jacobian + self._shifted(np.tile(np.eye(dim), (count, 1)))

    @cached_property
    def _plane_jacobian(self) -> Any:
        """The derivatives of the planes, in the columns that `Geometry.clearances` gives them."""
        from scipy import sparse

        fan, (count, dim), (keys, _, tilts, turns) = (
            self.fan,
            self.fan.normals.shape,
            self._variables,
        )
        heights = self.scale * self.displacements(np.arange(count), fan.vertices.mean(0)[None])
        facets, slots, axes = np.nonzero(turns)
        places = (dim + 1) * facets + axes, tilts[facets, slots]
        normals = sparse.csr_array(
            (turns[facets, slots, axes], places), ((dim + 1) * count, len(keys))
        )
        last = sparse.eye_array((dim + 1) * count, format="csc")[:, dim :: dim + 1]
        return (normals + last @ (heights + self._shifted(fan.normals))).tocsr()

    def _shifted(self, directions: np.ndarray) -> Any:
        """Return the sparse derivatives (m, p) of the origin along these directions."""
        from scipy import sparse

        count, size = len(self.shifts), len(self.keys)
        rates = sparse.csr_array(self.scale * directions @ self.shifts.T)
        return (
            rates @ sparse.eye_array(count, size, k=size - count, format="csr")
            if count
            else sparse.csr_array((len(directions), size))
        )

    def moved(self, d: np.ndarray) -> Self:
        fan, (_, pushes, tilts, rates) = self.fan, self._variables
        turns = np.einsum("nk,nkd->nd", d[tilts], rates)
        normals = fan.normals + turns
        heights = fan.heights + d[pushes] + (turns * fan.middles).sum(1)
        lengths = np.linalg.norm(normals, axis=1)
        origin = self.origin + self.scale * d[len(d) - len(self.shifts) :] @ self.shifts
        shifted = replace(self, origin=origin)
        return shifted.with_planes(normals / lengths[:, None], heights / lengths, self.labels)

    def without_lost(self, d: np.ndarray) -> Self | None:
        """Return the polytope without the facets that this step would lose, if there are any."""
        with contextlib.suppress(Inadmissible):
            kept = np.isin(self.orbits, self.moved(d).orbits)
            if not kept.all():
                planes = self.fan.normals[kept], self.fan.heights[kept], self.labels.only(kept)
                return self.with_planes(*planes)
        return None


def orbits_of(
    normals: np.ndarray, heights: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Labels]:
    """Return all images of the planes, each once, with their labels."""
    seeds = fold(normals, group)[0]
    kept = without_twins(seeds)
    images = (seeds[kept] @ group).swapaxes(0, 1).reshape(-1, normals.shape[1])
    single = without_twins(images) if len(group) > 1 else np.arange(len(images))
    orbits, elements = np.divmod(single, len(group))
    return images[single], heights[kept][orbits], Labels(orbits, elements)
