"""A convex polygon's corners and sides, and the arcs and other curves that its chords follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from convexnet.bodies.hull import hull
from convexnet.bodies.strokes import ARC, CURVE, SIDE

STRAIGHT = 1e-5
"""Two sides or facets that turn by a smaller angle count as one."""
_FINE, _GENTLE = 0.02, 0.08
"""Two turning angles. A polygon with several turns in a row below the first follows a curve. Its
turns below the second are then no corners."""
_SHORT = 4e-3
"""On a polygon that follows a curve, corners that are closer than this share of the size count as
one."""
SHORT_ON_A_MERIDIAN = 0.04
"""A meridian is refined unevenly, by its weight, so only a longer edge counts as a side."""
_LONG = 6.0
"""A straight side is at least so many times longer than the edges around it."""
_RADIUS_VARIATION = 0.05
"""An arc's radius may change by this share a radian, as a shape is less exact than its value."""
_SHORTEST_ARC = 0.25
"""Over a smaller turn, a part of any smooth curve fits a circle."""
_FLAT = 1e-4
"""Edges that stay within this share of the size of one line are one side."""
_SLIVER = 0.03
"""A part that hardly turns, and is below this share of the size, belongs to its neighbours."""
_MOST_ARCS = 6
"""A smooth part that takes more arcs is one curve."""


class Run(NamedTuple):
    """The `edges` (indices, in order) of one piece, and whether it begins `after_corner`."""

    kind: str
    edges: np.ndarray
    after_corner: bool


@dataclass(frozen=True)
class Outline:
    """A convex polygon, by its vertices in order, as complex numbers. Edge i leaves vertex i. A
    polygon that is meant `literally` follows no curve. Within a curve, an edge is no side if it is
    not longer than the share `shortest` of the size. The polygon of a `smooth` body has neither
    corners nor sides."""

    vertices: np.ndarray
    literally: bool = False
    shortest: float = _SHORT
    smooth: bool = False

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        literally: bool = False,
        shortest: float = _SHORT,
        smooth: bool = False,
    ) -> Outline:
        z = points[hull(points, around_origin=False).vertices] @ [1, 1j]
        z = z[np.abs(z - np.roll(z, 1)) > 1e-7 * np.abs(z - z.mean()).max()]
        turns = cls(z).turns
        # Of many slight turns in a row, some stay, as together they make a curve.
        slight = np.where(turns > STRAIGHT, 0.0, turns).cumsum()
        since = slight - np.maximum.accumulate(slight * (turns > STRAIGHT))
        kept = (turns > STRAIGHT) | (np.diff(since // (3 * STRAIGHT), prepend=0) > 0)
        return cls(z[kept], literally, shortest, smooth)

    @cached_property
    def edges(self) -> np.ndarray:
        return np.roll(self.vertices, -1) - self.vertices

    @cached_property
    def turns(self) -> np.ndarray:
        """The exterior angle at each vertex."""
        return np.angle(self.edges / np.roll(self.edges, 1))

    @cached_property
    def size(self) -> float:
        """The radius of the circle of the same perimeter, or of a thin polygon twice its width."""
        perimeter = np.abs(self.edges).sum()
        area = ((self.vertices - self.vertices[0]).conj() * self.edges).imag.sum() / 2
        return float(min(perimeter / (2 * np.pi), 4 * area / perimeter))

    @cached_property
    def curved(self) -> bool:
        fine = (self.turns < _FINE) & (not self.literally)
        return self.smooth or bool(
            np.all([np.roll(fine, shift) for shift in range(4)], axis=0).any()
        )

    @cached_property
    def _sharp(self) -> np.ndarray:
        """Which vertices are corners, or parts of one that has been cut off a little."""
        if self.smooth or not self.curved:
            return np.full(len(self.vertices), not self.smooth)
        lengths = np.abs(self.edges) / self.size
        # A corner may be spread over vertices that almost coincide.
        places = np.append(0, np.tile(lengths, 3).cumsum())
        own, totals = places[len(lengths) : 2 * len(lengths)], np.tile(self.turns, 3).cumsum()
        first, last = (places.searchsorted(own + x) for x in (-_SHORT / 8, _SHORT / 8))
        sharp = (totals[last - 1] - totals[first - 1] > _GENTLE) & (self.turns > _FINE / 2)
        short = lengths < _SHORT
        beside = np.roll(sharp & short, 1) | (np.roll(sharp, -1) & short)
        sharp |= beside & (self.turns > _FINE)
        # Many such vertices in a row follow a tight curve.
        for run in _runs(sharp, ~np.roll(short, 1)):
            if lengths[run[:-1]].sum() > 3 * _SHORT:
                sharp[run] = self.turns[run] > 3 * np.median(self.turns[run])
        return sharp

    @cached_property
    def _straight(self) -> np.ndarray:
        """Which edges are sides, or parts of one."""
        lengths, between_corners = np.abs(self.edges), self._sharp & np.roll(self._sharp, -1)
        if self.smooth or not self.curved:
            return between_corners
        before, after = ([np.roll(lengths, sign * n) for n in range(1, 6)] for sign in (1, -1))
        # An edge that ends in a corner is compared with its smooth neighbours alone.
        around = np.select(
            [self._sharp, np.roll(self._sharp, -1)],
            [np.median(after, 0), np.median(before, 0)],
            np.median(before + after, 0),
        )
        # The chords of an arc are short for their turn, unless the arc is almost straight.
        turns = np.where(self._sharp, 0.0, self.turns)
        flat = lengths > _LONG * self.size * (turns + np.roll(turns, -1)) / 2
        standing_out = lengths > np.maximum(_LONG * around, self.shortest * self.size)
        long = between_corners | (flat & standing_out)
        return long & (lengths > _SHORT * self.size)

    def around(self, vertices: np.ndarray) -> Outline:
        """Return the hull of other points, read in the same way."""
        points = np.column_stack([vertices.real, vertices.imag])
        return Outline.of(points, self.literally, self.shortest, self.smooth)

    def heights(self, count: int) -> np.ndarray:
        """Return the support function at so many even angles from 0, about the vertices' mean."""
        angles, normals = 2 * np.pi * np.arange(count) / count, np.angle(-1j * self.edges)
        order = (normals % (2 * np.pi)).argsort()
        farthest = order[(normals[order] % (2 * np.pi)).searchsorted(angles) % len(order)]
        return ((self.vertices[farthest] - self.vertices.mean()) * np.exp(-1j * angles)).real

    def points_of(self, run: np.ndarray) -> np.ndarray:
        return self.vertices[np.append(run, run[-1] + 1) % len(self.vertices)]

    def runs(self, as_curves: bool = False) -> list[Run]:
        """Group the edges into pieces. Those that only cut a corner off belong to none. With
        `as_curves`, all between two corners is one piece."""
        if self.literally:
            return [Run(SIDE, np.array([edge]), True) for edge in range(len(self.vertices))]
        runs: list[Run] = []
        for stretch, after_corner in self._stretches():
            if self._is_flat(stretch):
                parts = [(SIDE, stretch)]
            else:
                parts = [(CURVE, stretch)] if as_curves else self._parts(stretch, not after_corner)
            runs += [Run(*part, after_corner and not n) for n, part in enumerate(parts)]
        # Two sides always meet in a corner, however blunt.
        return [
            run._replace(after_corner=True) if run.kind == runs[n - 1].kind == SIDE else run
            for n, run in enumerate(runs)
        ]

    def _stretches(self) -> list[tuple[np.ndarray, bool]]:
        """Return the runs of edges between the corners, each with whether there is any corner."""
        everything, lengths = np.ones(len(self.vertices), bool), np.abs(self.edges)
        stretches = _runs(everything, self._sharp)
        if not self._sharp.any():
            return [(stretches[0], False)]
        least = (_SHORT if self.curved else 3 * _FLAT) * self.size
        long = [run for run in stretches if lengths[run].sum() > least]
        kept = long if len(long) > 2 or (long and self.curved) else stretches
        return [(run, True) for run in _joined(kept, self._one_side)]

    def _one_side(self, first: np.ndarray, second: np.ndarray) -> bool:
        gentle = abs(np.angle(self.edges[second[0]] / self.edges[first[-1]])) < _GENTLE
        return bool(gentle) and self._is_flat(np.append(first, second))

    def _is_flat(self, run: np.ndarray) -> bool:
        points = self.points_of(run) - self.vertices[run[0]]
        depth = np.abs((points * points[-1].conj()).imag).max()
        return bool(depth < _FLAT * self.size * abs(points[-1]))

    def _parts(self, stretch: np.ndarray, closed: bool) -> list[tuple[str, np.ndarray]]:
        """Divide a smooth stretch, which may be the `closed` outline, into sides and the rest."""
        straight = self._straight[stretch]
        changes = np.flatnonzero(straight != np.roll(straight, 1))
        if closed and len(changes):
            stretch, straight = np.roll(stretch, -changes[0]), np.roll(straight, -changes[0])
        breaks = np.flatnonzero(straight[1:] | straight[:-1]) + 1
        groups = np.split(stretch, breaks)

        def is_sliver(run: np.ndarray) -> bool:
            short = np.abs(self.edges[run]).sum() < _SLIVER * self.size
            return short and not self._straight[run[0]] and self._angle(run) < _GENTLE / 2

        def is_side(run: np.ndarray) -> bool:
            return bool(self._straight[run].any() or self._angle(run) < _GENTLE / 2) and (
                self._is_flat(run)
            )

        groups = [run for run in groups if not is_sliver(run)] or groups
        groups = _joined(
            groups, lambda a, b: is_side(a) and is_side(b) and self._one_side(a, b), closed
        )
        parts = []
        for run in groups:
            parts += (
                [(SIDE, run)] if is_side(run) else self._divided(run, closed and len(groups) == 1)
            )
        return parts

    def _angle(self, run: np.ndarray) -> float:
        """Return the angle by which a run of edges turns."""
        return float(self.turns[run[1:]].sum() * len(run) / max(len(run) - 1, 1))

    def _radius(self, run: np.ndarray, rate: float = _RADIUS_VARIATION) -> float | None:
        """Return the radius of a run of edges, or None if it is not circular. The fit is that of a
        circle's support function, and allows for the chords' distance from their arcs."""
        normals = -1j * self.edges[run] / np.abs(self.edges[run])
        heights = ((self.vertices[run] - self.vertices[run[0]]) * normals.conj()).real
        basis = np.column_stack([np.ones(len(run)), normals.real, normals.imag])
        circle = np.linalg.lstsq(basis, heights, rcond=None)[0]
        radius, chords = abs(circle[0]), self.turns[run[1:]].max(initial=0.0) ** 2 / 4
        # A radius that changes by ρ′ a radian leaves a residual of about ρ′ · angle³ / 192.
        variation = min(rate * self._angle(run) ** 3 / 192, 1e-3)
        allowed = radius * (chords + variation) + 2e-6 * self.size
        return float(circle[0]) if np.abs(basis @ circle - heights).max() < allowed else None

    def _circular_start(self, run: np.ndarray) -> int:
        """Return how many of the first edges lie on one circle."""
        fits, fails = min(3, len(run)), len(run) + 1
        while fails - fits > 1:
            middle = (fits + fails) // 2
            if self._radius(run[:middle]) is None:
                fails = middle
            else:
                fits = middle
        return fits

    def _divided(self, run: np.ndarray, closed: bool) -> list[tuple[str, np.ndarray]]:
        """Divide a run into arcs, by taking off the longest circular piece again and again. If the
        pieces are short or many, the run is one curve that is not circular."""
        if self._radius(run) is not None:
            return [(ARC, run)]
        rest = np.roll(run, -self._circular_start(run)) if closed else run
        arcs: list[np.ndarray] = []
        while len(rest) and len(arcs) <= _MOST_ARCS + 2:
            arc, rest = np.split(rest, [self._circular_start(rest)])
            arcs.append(arc)
        arcs = [arc for arc in arcs if self._angle(arc) > _GENTLE / 2]
        long = all(self._angle(arc) > _SHORTEST_ARC for arc in arcs)
        # Short parts of any curve are nearly circular, but a true arc is so away from its ends too.
        middles = (arc[len(arc) // 8 : len(arc) - len(arc) // 8] for arc in arcs)
        long = long and all(self._radius(arc, _RADIUS_VARIATION / 5) for arc in middles)
        if not len(rest) and 0 < len(arcs) <= _MOST_ARCS and long:
            return [(ARC, arc) for arc in arcs]
        return [(CURVE, run)]


def _joined(
    runs: list[np.ndarray], belong: Callable[[np.ndarray, np.ndarray], bool], closed: bool = True
) -> list[np.ndarray]:
    """Join the successive runs that belong together, if they are `closed` also around the end."""
    kept = runs[:1]
    for run in runs[1:]:
        if belong(kept[-1], run):
            kept[-1] = np.append(kept[-1], run)
        else:
            kept.append(run)
    if closed and len(kept) > 1 and belong(kept[-1], kept[0]):
        kept[0] = np.append(kept.pop(), kept[0])
    return kept


def _runs(members: np.ndarray, breaks: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each run of members around a cycle. A break also begins a new run."""
    begins = members & (breaks | ~np.roll(members, 1))
    order = np.roll(np.arange(len(members)), -begins.argmax())
    runs = np.split(order, np.flatnonzero(begins[order])[1:])
    return [run[members[run]] for run in runs if members[run].any()]
