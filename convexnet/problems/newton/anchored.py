"""The hull of a disc or a cylinder and of free vertices, which contains it by construction.

The vertices have the symmetry of a regular polygon about the axis. Which polygon is found by
successive halving: all start, and after each round of growing the better ones go on.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from convexnet.bodies.hull import hull, ridges
from convexnet.errors import Inadmissible
from convexnet.networks.groups import symmetry_group
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.checking.evidence import Evidence, Series
from convexnet.search.constraints.containment import Contains, Inside
from convexnet.search.constraints.regions import Cylinder
from convexnet.search.driver.state import Record
from convexnet.search.method import Proposal
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.coordinates.orbits import coefficients, orbits, symmetric_basis
from convexnet.search.polytopes.descent import Descents, LocalOptimum
from convexnet.search.polytopes.families.family import Family

_RIM = (240, 720, 2400, 7200)
"""The approximate number of rim points at each resolution. The last polygon circumscribes the
circle, within 1e-7."""
_LIFT = 1e-9
"""Rim points leave their plane by up to so much, or Qhull would take quadratic time on them."""
_ROUNDS = ((9, 0, 2), (3, 1, 2), (2, 1, 2), (1, 1, 8))
"""For each round: how many symmetries go on, at which resolution, and how many moves each gets."""
_STRIDE = 0.15
"""A unit step of the variables, in radii. A vertex that a longer one takes inside is lost."""
_ROOM = 1e-3
"""With less room around a cylinder, relative to its radius, no small polytope fits in."""
_MOST_PARTS = 70
"""Beyond so many free orbits, a dense step costs more than further vertices gain."""
_SHORT = 0.3
"""An edge in a mirror gets no new vertex if it is shorter, relative to the usual one."""
_PLACE, _BULGE = (0.1, 0.5), (0.03, 0.15)
"""The ranges of how far along an edge to the rim a new vertex goes, and of its height over that
distance squared. A higher one would swallow its neighbours."""


@functools.cache
def _rim(count: int, half: float, around: bool) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    radius = 1 / math.cos(np.pi / count) if around else 1.0
    lifts = half + _LIFT * np.random.default_rng(0).random(count)
    circle = np.column_stack([radius * np.cos(angles), radius * np.sin(angles), lifts])
    return np.vstack([circle, circle * [1, 1, -1]]) if half else circle


@dataclass(frozen=True, kw_only=True)
class Anchored(Form):
    """The cylinder has radius 1 and reaches from −half to half. The free vertices are `basis`
    (n, 3, p) times the variables."""

    basis: np.ndarray
    group: np.ndarray
    half: float

    @property
    def rim(self) -> np.ndarray:
        count = len(self.group) * math.ceil(_RIM[self.resolution] / len(self.group))
        return _rim(count, self.half, self.resolution == len(_RIM) - 1)

    def with_vertices(self, points: np.ndarray) -> Self:
        """Return the form of the orbits of those points that stand out."""
        points, rim = orbits(points, self.group), self.rim
        used = hull(np.vstack([rim, points]), around_origin=False).vertices - len(rim)
        if not (used >= 0).any():
            raise Inadmissible("no vertex stands out")
        points = orbits(points[used[used >= 0]], self.group)
        basis = _STRIDE * symmetric_basis(points, self.group)
        return replace(self, x=coefficients(points, basis), basis=basis)

    @cached_property
    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        motions = np.concatenate([np.zeros((len(self.rim), 3, len(self.x))), self.basis])
        return np.vstack([self.rim, self.basis @ self.x]), motions

    @property
    def parts(self) -> int:
        return len(self.x) // 2

    def pruned(self) -> Self:
        return self.with_vertices(self.basis @ self.x)

    def richer(self, random: np.random.Generator, mirrored: bool = False) -> Self | None:
        """Raise new vertices from edges: from all those in a mirror, or from some long ones."""
        if self.parts >= _MOST_PARTS:
            return None
        found = hull(self.vertices[0], around_origin=False)
        corners, pairs = ridges(found)
        corners, normals = np.sort(corners, 1), found.equations[pairs, :3]
        ends, free = found.points[corners], (corners >= len(self.rim)).sum(1)
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        if mirrored:
            mirrors = self.group[np.linalg.det(self.group) < 0, None]
            fixed = (np.abs(ends @ mirrors - ends).max((2, 3)) < 1e-8).any(0)
            usual = lengths[free == 2].mean() if (free == 2).any() else np.inf
            chosen = np.flatnonzero(fixed & (free > 0) & (lengths > _SHORT * usual))
        else:
            weights = np.linalg.norm(normals[:, 0] - normals[:, 1], axis=1) * lengths**2 * free
            chosen = np.unique(
                random.choice(len(ends), self.parts // 3 + 2, p=weights / weights.sum())
            )
        shares = np.where(free[chosen] == 2, 0.5, random.uniform(*_PLACE))
        new = ends[chosen, 1] + shares[:, None] * (ends[chosen, 0] - ends[chosen, 1])
        new += (
            random.uniform(*_BULGE)
            * (shares * lengths[chosen])[:, None] ** 2
            * normals[chosen].mean(1)
        )
        return self.with_vertices(np.vstack([self.basis @ self.x, new]))


class AnchoredFamily(Family):
    """For bodies that contain a cylinder, as the constraint `contains` demands, while another one
    leaves no room around its rim."""

    exclusive = True
    follows_curves: ClassVar[bool] = False

    def __init__(self, descents: Descents, contains: Contains, cylinder: Cylinder) -> None:
        super().__init__(descents)
        self.same_optimum = 0.0  # Each start has another symmetry.
        radius = float(cylinder.frame[0, 0])
        self.half = cylinder.height / 2 / radius
        self.frame: dict[str, Any] = {"origin": array(cylinder.center), "scale": radius}
        self.frame["meets"] = (contains.text,)

    def starts(self, restarts: int) -> Iterator[Form]:
        """Yield a dome for each dihedral group. They are as tall as the search's sample."""
        ends, half = np.array([[0, 0, 1.0], [0, 0, -1]]), self.half
        tops = array(self.descents.sample.support(ends)) - ends @ self.frame["origin"]
        for folds in range(2, 2 + _ROUNDS[0][0]) if restarts else ():
            random = self.descents.random.spawn(1)[0]
            angles = np.pi / 10 * (np.arange(4) + random.uniform(0.3, 0.7, 4))
            domes = [
                np.column_stack([np.sin(angles), 0 * angles, sign * (half + rise * np.cos(angles))])
                for sign, rise in zip((1, -1), tops / self.frame["scale"] - half, strict=True)
                if rise > 0
            ]
            group, none = symmetry_group(f"dihedral{folds}", 3), np.zeros(0)
            empty = Anchored(x=none, basis=none, group=group, half=half, **self.frame)
            with contextlib.suppress(Inadmissible):
                if domes:
                    yield empty.with_vertices(np.vstack(domes))

    def developed(self, leaders: list[LocalOptimum], networks: Sequence[Record]) -> list[Proposal]:
        descents = self.descents
        pool = descents.pool(leaders)
        for count, resolution, moves in _ROUNDS:
            before, grow = pool.best, functools.partial(self._grown, resolution, moves)
            pairs = zip(pool.take(lambda _: True), descents.random.spawn(count), strict=False)
            pool.run([[functools.partial(grow, *pair) for pair in pairs]])
        effort = self.tuning.careful._replace(feasibility=self.tuning.final.feasibility)
        best = descents.tried(pool.best.form.finer, effort) or pool.best
        # The last round has about doubled the vertices, and the rounds gain less and less.
        series = Series.of_one(abs(best.value - before.value), 2.0)
        finest = replace(best, form=replace(best.form, resolution=len(_RIM) - 1))
        evidence = None if descents.stopped else Evidence(series, complete=True)
        return [replace(self.proposal(finest, evidence), settled=False)]

    def _grown(
        self, resolution: int, moves: int, optimum: LocalOptimum, random: np.random.Generator
    ) -> LocalOptimum:
        descents, effort = self.descents, self.tuning.careful
        if resolution > optimum.form.resolution:
            optimum = descents.tried(optimum.form.finer, effort) or optimum
        for move in range(moves):
            mirrored = move % 2 == 0 or not resolution
            richer = optimum.form.richer
            other = descents.tried(functools.partial(richer, random, mirrored), effort)
            if other and descents.gain(other, optimum) > 0:
                optimum = other
        return optimum


def anchored_family(descents: Descents) -> Family | None:
    """Return the family, if the constraints hold the body between a cylinder and a wall at its rim.
    With more room, general polytopes serve."""
    problem = descents.description
    if not (problem.dim == 3 and problem.refinable) or len(descents.setup.group) > 1:
        return None
    walls = [c.region for c in problem.constraints if isinstance(c, Inside)]
    for contains in problem.constraints:
        if isinstance(contains, Contains) and isinstance(cylinder := contains.region, Cylinder):
            circle = np.insert(spread(2, 60), 2, 0.0, axis=1) * float(cylinder.frame[0, 0])
            around = cylinder.center + cylinder.center.new_tensor((1 + _ROOM) * circle)
            if any(bool((wall.gauge(around).amax(1) > 1).all()) for wall in walls):
                return AnchoredFamily(descents, contains, cylinder)
    return None
