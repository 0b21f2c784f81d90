"""The hull of a disc or a cylinder and of free vertices, which contains it by construction.

The vertices have the symmetry of a regular polygon about the axis. Which polygon is found by a
race: all start, and after each round of growing the better half goes on.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from convexnet.bodies.hull import hull, ridges
from convexnet.errors import Inadmissible
from convexnet.networks.groups import symmetry_group
from convexnet.quadrature.rule import array
from convexnet.search.driver.state import Outlook, Record
from convexnet.search.exact.family import Family
from convexnet.search.exact.form import Form
from convexnet.search.exact.local_search import LocalOptimum, LocalSearch
from convexnet.search.exact.polytopes import orbits, symmetric_motions
from convexnet.search.method import Proposal

_RIM = (240, 720, 2400, 7200)
"""The approximate number of rim points at each resolution. The last polygon circumscribes the
circle, within 1e-7."""
_LIFT = 1e-9
"""Rim points leave their plane by up to so much, or Qhull would take quadratic time on them."""
_RACE = ((9, 0, 2), (3, 1, 2), (2, 1, 2), (1, 1, 8))
"""For each round: how many symmetries go on, at which resolution, and how many moves each gets."""
_STRIDE = 0.15
"""A unit step of the numbers, in radii. A vertex that a longer one takes inside is lost."""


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
    (n, 3, p) times the numbers."""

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
        basis = _STRIDE * symmetric_motions(points, self.group)
        return replace(self, x=np.tensordot(points, basis, 2) / (basis**2).sum((0, 1)), basis=basis)

    def units_and_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.concatenate([np.zeros((len(self.rim), 3, len(x))), self.basis])
        return np.vstack([self.rim, self.basis @ x]), slopes

    @property
    def parts(self) -> int:
        return len(self.x) // 2

    def at(self, x: np.ndarray) -> Self:
        return self.with_vertices(self.basis @ x)

    def richer(self, random: np.random.Generator, mirrored: bool = False) -> Self | None:
        """Raise new vertices from edges: from all those in a mirror, or from some long ones."""
        if self.parts >= 70:
            return None
        found = hull(self.units_and_slopes(self.x)[0], around_origin=False)
        corners, pairs = ridges(found)
        corners, normals = np.sort(corners, 1), found.equations[pairs, :3]
        ends, free = found.points[corners], (corners >= len(self.rim)).sum(1)
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        if mirrored:
            mirrors = self.group[np.linalg.det(self.group) < 0, None]
            fixed = (np.abs(ends @ mirrors - ends).max((2, 3)) < 1e-8).any(0)
            usual = lengths[free == 2].mean() if (free == 2).any() else np.inf
            chosen = np.flatnonzero(fixed & (free > 0) & (lengths > 0.3 * usual))
        else:
            weights = np.linalg.norm(normals[:, 0] - normals[:, 1], axis=1) * lengths**2 * free
            chosen = np.unique(
                random.choice(len(ends), self.parts // 3 + 2, p=weights / weights.sum())
            )
        shares = np.where(free[chosen] == 2, 0.5, random.uniform(0.1, 0.5))
        new = ends[chosen, 1] + shares[:, None] * (ends[chosen, 0] - ends[chosen, 1])
        new += (
            random.uniform(0.03, 0.15)
            * (shares * lengths[chosen])[:, None] ** 2
            * normals[chosen].mean(1)
        )
        return self.with_vertices(np.vstack([self.basis @ self.x, new]))


class AnchoredFamily(Family):
    """For bodies that contain the cylinder of this centre, radius and height, as the constraint
    `text` demands. It is `exclusive` if other constraints leave no room around the rim."""

    follows_curves: ClassVar[bool] = False

    def __init__(
        self,
        text: str,
        origin: np.ndarray,
        radius: float,
        height: float,
        search: LocalSearch,
        exclusive: bool,
    ) -> None:
        super().__init__(search)
        self.exclusive = exclusive
        self.half = height / 2 / radius
        self.frame: dict[str, Any] = {"origin": origin, "scale": radius, "meets": (text,)}

    def starts(self, restarts: int) -> Iterator[Form]:
        """Yield a dome for each dihedral group. They are as tall as the search's sample."""
        ends, half = np.array([[0, 0, 1.0], [0, 0, -1]]), self.half
        tops = array(self.search.sample.support(ends)) - ends @ self.frame["origin"]
        for folds in range(2, 2 + _RACE[0][0]) if restarts else ():
            random = self.search.random.spawn(1)[0]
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

    def leaders(self, optima: list[LocalOptimum]) -> list[LocalOptimum]:
        """Each has another symmetry, so two of about the same value are still different."""
        return sorted(optima, key=self.search.score)

    def developed(self, leaders: list[LocalOptimum], guides: Sequence[Record]) -> list[Proposal]:
        search = self.search
        for count, resolution, moves in _RACE:
            before = leaders[0]
            grow = functools.partial(self._grown, resolution, moves)
            pairs = zip(leaders[:count], search.random.spawn(count), strict=False)
            tasks = [functools.partial(grow, *pair) for pair in pairs]
            leaders = sorted(search.side_by_side(tasks), key=search.score)
        effort = self.tuning.careful._replace(feasible=self.tuning.final.feasible)
        best = search.tried(leaders[0].form.finer, effort) or leaders[0]
        # The last round has about doubled the vertices, and the rounds gain less and less.
        left = abs(best.value - before.value)
        finest = replace(best, form=replace(best.form, resolution=len(_RIM) - 1))
        # Where general polytopes are feasible, it takes them to test a body of this symmetry.
        outlook = None if search.stopped else Outlook(left, left, tested=self.exclusive)
        return [replace(self.proposal(finest, outlook), settled=False)]

    def _grown(
        self, resolution: int, moves: int, optimum: LocalOptimum, random: np.random.Generator
    ) -> LocalOptimum:
        search, effort = self.search, self.tuning.careful
        if resolution > optimum.form.resolution:
            optimum = search.tried(optimum.form.finer, effort) or optimum
        for move in range(moves):
            mirrored = move % 2 == 0 or not resolution
            richer = cast(Anchored, optimum.form).richer
            other = search.tried(functools.partial(richer, random, mirrored), effort)
            if other and search.gain(other, optimum) > 0:
                optimum = other
        return optimum
