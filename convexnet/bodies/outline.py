"""A convex polygon's corners and sides, and the arcs and other curves that its chords follow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from convexnet.bodies.hull import hull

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


class Arc(NamedTuple):
    """A curved part that turns by `angle`. Its `radius` is None unless it is circular. It reaches
    up to the first coordinate `right`."""

    radius: float | None
    angle: float
    right: float


@dataclass(frozen=True)
class Outline:
    """A convex polygon, by its vertices in order, as complex numbers. Edge i leaves vertex i. A
    polygon that is meant `literally` follows no curve. Within a curve, an edge is no side if it is
    not longer than the share `shortest` of the size."""

    vertices: np.ndarray
    literally: bool = False
    shortest: float = _SHORT

    @classmethod
    def of(cls, points: np.ndarray, literally: bool = False, shortest: float = _SHORT) -> Outline:
        z = points[hull(points, around_origin=False).vertices] @ [1, 1j]
        z = z[np.abs(z - np.roll(z, 1)) > 1e-7 * np.abs(z - z.mean()).max()]
        return cls(z[cls(z).turns > STRAIGHT], literally, shortest)

    @cached_property
    def edges(self) -> np.ndarray:
        return np.roll(self.vertices, -1) - self.vertices

    @cached_property
    def turns(self) -> np.ndarray:
        """The exterior angle at each vertex."""
        return np.angle(self.edges / np.roll(self.edges, 1))

    @cached_property
    def size(self) -> float:
        """The radius of the circle of the same perimeter."""
        return float(np.abs(self.edges).sum() / (2 * np.pi))

    @cached_property
    def curved(self) -> bool:
        fine = (self.turns < _FINE) & (not self.literally)
        return bool(np.all([np.roll(fine, shift) for shift in range(4)], axis=0).any())

    @cached_property
    def _sharp(self) -> np.ndarray:
        """Which vertices are corners, or parts of one that has been cut off a little."""
        if not self.curved:
            return self.turns > 0
        sharp, short = self.turns > _GENTLE, np.abs(self.edges) < _SHORT * self.size
        beside = np.roll(sharp & short, 1) | (np.roll(sharp, -1) & short)
        return sharp | (beside & (self.turns > _FINE))

    @cached_property
    def _straight(self) -> np.ndarray:
        """Which edges are sides, or parts of one."""
        lengths, between_corners = np.abs(self.edges), self._sharp & np.roll(self._sharp, -1)
        if not self.curved:
            return between_corners
        around = np.median([np.roll(lengths, shift) for shift in range(-5, 6) if shift], axis=0)
        # The chords of an arc are short for their turn, unless the arc is almost straight.
        turns = np.where(self._sharp, 0.0, self.turns)
        flat = lengths > _LONG * self.size * (turns + np.roll(turns, -1)) / 2
        standing_out = lengths > np.maximum(_LONG * around, self.shortest * self.size)
        long = between_corners | (flat & standing_out)
        return long & (lengths > _SHORT * self.size)

    def sides(self) -> np.ndarray:
        """Return the ends (n, 2) of the straight sides."""
        runs = _runs(self._straight, self._sharp)
        firsts, lasts = ([run[end] for run in runs] for end in (0, -1))
        return np.column_stack([self.vertices[firsts], np.roll(self.vertices, -1)[lasts]])

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners, and the angles between the tangents there."""
        apart = np.abs(np.roll(self.edges, 1)) > (_SHORT * self.size if self.curved else 0.0)
        places, angles = [], []
        for run in _runs(self._sharp, apart):
            before, after = run[0] - 1, (run[-1] + 1) % len(self.vertices)
            turn = self.turns[run].sum()
            # A chord between points of a curve hides half of its own turn from the corner, and a
            # tangent hides none; the tangent next to a corner is half as long as its neighbour.
            for edge, vertex, inner in ((before, before, before - 1), (run[-1], after, after)):
                if not (self._straight[edge] or self._sharp[vertex]):
                    share = min(abs(self.edges[edge] / self.edges[inner]), 1.0)
                    turn -= max(share - 0.5, 0.0) * self.turns[vertex]
            places.append(self.vertices[run].mean())
            angles.append(np.pi - turn)
        return np.array(places, complex), np.array(angles)

    def arcs(self) -> list[Arc]:
        """Return the curved parts between the corners and the sides."""
        arcs: list[Arc] = []
        for run in _runs(~self._straight, self._sharp):
            if self._angle(run) > _GENTLE / 2:
                arcs += self._divided(run)
        return arcs

    def _angle(self, run: np.ndarray) -> float:
        """Return the angle by which a run of edges turns."""
        return float(self.turns[run[1:]].sum() * len(run) / max(len(run) - 1, 1))

    def _right(self, run: np.ndarray) -> float:
        return float(self.vertices[run].real.max())

    def _radius(self, run: np.ndarray) -> float | None:
        """Return the radius of a run of edges, or None if it is not circular. The fit is that of a
        circle's support function, and allows for the chords' distance from their arcs."""
        normals = -1j * self.edges[run] / np.abs(self.edges[run])
        heights = ((self.vertices[run] - self.vertices[run[0]]) * normals.conj()).real
        basis = np.column_stack([np.ones(len(run)), normals.real, normals.imag])
        circle = np.linalg.lstsq(basis, heights, rcond=None)[0]
        radius, chords = abs(circle[0]), self.turns[run[1:]].max(initial=0.0) ** 2 / 4
        # A radius that changes by ρ′ a radian leaves a residual of about ρ′ · angle³ / 192.
        variation = min(_RADIUS_VARIATION * self._angle(run) ** 3 / 192, 1e-3)
        allowed = radius * (chords + variation) + 2e-6 * self.size
        return float(circle[0]) if np.abs(basis @ circle - heights).max() < allowed else None

    def _divided(self, run: np.ndarray) -> list[Arc]:
        """Divide a run into arcs, by taking off the longest circular piece again and again. If the
        pieces are short or many, the run is one curve that is not circular."""
        if (radius := self._radius(run)) is not None:
            return [Arc(radius, self._angle(run), self._right(run))]
        arcs, right = list[Arc](), self._right(run)
        while len(run):
            fits, fails = min(3, len(run)), len(run) + 1
            while fails - fits > 1:
                middle = (fits + fails) // 2
                if self._radius(run[:middle]) is None:
                    fails = middle
                else:
                    fits = middle
            piece, run = run[:fits], run[fits:]
            radius = self._radius(piece[fits // 8 : fits - fits // 8])
            arcs.append(Arc(radius, self._angle(piece), self._right(piece)))
        arcs = [arc for arc in arcs if arc.angle > _GENTLE / 2]
        if 0 < len(arcs) <= 4 and all(arc.angle > _SHORTEST_ARC for arc in arcs):
            return arcs
        return [Arc(None, sum(arc.angle for arc in arcs), right)]


def _runs(members: np.ndarray, breaks: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each run of members around a cycle. A break also begins a new run."""
    begins = members & (breaks | ~np.roll(members, 1))
    order = np.roll(np.arange(len(members)), -begins.argmax())
    runs = np.split(order, np.flatnonzero(begins[order])[1:])
    return [run[members[run]] for run in runs if members[run].any()]
