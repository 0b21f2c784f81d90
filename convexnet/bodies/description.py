"""A plane shape as sides, arcs and curves that rebuild it, to a stated distance.

The polygon's edges are grouped into pieces. The pieces' ends and turns are then fitted together, so
that they meet and are tangent wherever there is no corner, and are averaged over the symmetry.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from convexnet.bodies.outline import Outline, Run
from convexnet.bodies.strokes import (
    ARC,
    CURVE,
    SIDE,
    Stroke,
    distance_to_arc,
    hausdorff_bound,
    spline_through,
    wrapped,
)

_FAITHFUL = 2e-3
"""Sides and arcs that miss the polygon by this share of its size are given up for curves."""
_TIGHT = 0.5
"""If no vertex turns by so many radians, what looks like a corner may be a tight curve."""
_SPLINE = 1e-5
"""A spline follows its vertices to this share of the size."""
_ALIKE = 0.03
"""Two ends are images of each other if they are within this share of the size."""
_SAMPLES, _MOST_FITTED = 24, 60
"""The points of each piece in the fit, and the most pieces that are fitted."""
_STIFF, _LOOSE = 30.0, 1e-4
"""The weights of a tangency, and of the tie of an end to where the grouping has put it."""
_LEAST_CORNER = 1e-9


class Description(NamedTuple):
    """The pieces in counter-clockwise order, and their greatest `distance` from the shape."""

    strokes: list[Stroke]
    distance: float

    def of_kind(self, kind: str) -> list[Stroke]:
        return [stroke for stroke in self.strokes if stroke.kind == kind]

    @property
    def corners(self) -> list[Stroke]:
        """The pieces that end in a corner."""
        return [stroke for stroke in self.strokes if stroke.corner]


class Motion(NamedTuple):
    """A symmetry of the plane about a `center`: a turn, after a reflection if it is `mirrored`."""

    center: complex
    turn: complex
    mirrored: bool

    def __call__(self, z: np.ndarray) -> np.ndarray:
        z = z - self.center
        return self.center + self.turn * (z.conj() if self.mirrored else z)


def described(outline: Outline, group: Sequence[Motion] = ()) -> Description:
    """Return the description of a polygon that has these symmetries, up to the search's error."""
    tries = [(outline, False)]
    if outline.curved:
        even = outline
        if len(group) > 1:
            # The hull of all images is exactly symmetric, and so are the groups of its edges.
            even = outline.around(np.concatenate([each(outline.vertices) for each in group]))
            tries.append((even, False))
        tries.append((even, True))
        if even.turns.max() < _TIGHT:
            tries.append((dataclasses.replace(even, smooth=True), True))
    found = []
    for polygon, as_curves in tries:
        runs = polygon.runs(as_curves)
        strokes, symmetric = _Chain(polygon, runs).strokes(group)
        distance = hausdorff_bound(strokes, outline.vertices)
        closed = abs(sum(each.turn + each.corner for each in strokes) - 2 * np.pi) < 1e-6
        if closed and distance < _FAITHFUL * outline.size:
            found.append(Description(strokes, distance))
            if symmetric:
                return found[-1]
    if found:
        return min(found, key=lambda each: each.distance)
    # The polygon's own edges are always a true description.
    literal = dataclasses.replace(outline, literally=True)
    strokes = _Chain(literal, literal.runs()).strokes(())[0]
    return Description(strokes, hausdorff_bound(strokes, outline.vertices))


class _Chain:
    """The pieces of a polygon, by the `starts` and the `turns` that are being fitted. All lengths
    are relative to the polygon's size, about its middle."""

    def __init__(self, outline: Outline, runs: list[Run]) -> None:
        self.outline, self.runs = outline, runs
        self.middle, self.size = complex(outline.vertices.mean()), outline.size
        self.points = [(outline.points_of(run.edges) - self.middle) / self.size for run in runs]
        self.kinds = np.array([run.kind for run in runs])
        self.smooth = np.array([not run.after_corner for run in runs])
        ends = np.roll([points[-1] for points in self.points], 1)
        self.starts = (np.array([points[0] for points in self.points]) + ends) / 2
        self.headings = [_headings(points) for points in self.points]
        self.turns = np.array([each[-1] - each[0] for each in self.headings]) * (self.kinds != SIDE)

    def strokes(self, group: Sequence[Motion]) -> tuple[list[Stroke], bool]:
        """Return the pieces, and whether they have the symmetries."""
        if len(self.runs) == 1 and self.kinds[0] == ARC and self.smooth[0]:
            return [self._circle()], True
        if self.outline.literally:
            return self._finished(), True
        if len(self.runs) <= _MOST_FITTED and len(self.runs) > 1:
            self._fit()
        symmetric = len(self.runs) == 1 and self.smooth[0] or self._symmetrise(group)
        return self._finished(), bool(symmetric)

    def _circle(self) -> Stroke:
        z = self.points[0]
        basis = np.column_stack([2 * z.real, 2 * z.imag, np.ones(len(z))])
        x, y, rest = np.linalg.lstsq(basis, np.abs(z) ** 2, rcond=None)[0]
        radius = float(self.size * np.sqrt(rest + x**2 + y**2))
        start = self.middle + self.size * complex(x, y) + radius
        return Stroke(ARC, start, start, np.pi / 2, 2 * np.pi, radius=radius)

    def _tangents(self, starts: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions in which the pieces begin and end."""
        chords = np.angle(np.roll(starts, -1) - starts)
        own = np.array([each[[0, -1]] for each in self.headings]).T
        return tuple(np.where(self.kinds == CURVE, own, [chords - turns / 2, chords + turns / 2]))

    def _fit(self) -> None:
        from scipy.optimize import least_squares

        count, arcs, curves = len(self.runs), self.kinds == ARC, self.kinds == CURVE
        data = np.array([_inner_samples(points) for points in self.points])
        pinned = curves | np.roll(curves, 1)
        tangent, ties = self.smooth & ~pinned, np.where(pinned, 1.0, _LOOSE)

        def unpacked(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            turns = self.turns.copy()
            turns[arcs] = x[2 * count :]
            return x[:count] + 1j * x[count : 2 * count], turns

        def residuals(x: np.ndarray) -> np.ndarray:
            starts, turns = unpacked(x)
            ends, moves = np.roll(starts, -1), ties * (starts - self.starts)
            misses = distance_to_arc(data.T, starts, ends, turns).T[~curves]
            leaving, arriving = self._tangents(starts, turns)
            kinks = wrapped(leaving - np.roll(arriving, 1))[tangent]
            return np.concatenate([misses.ravel(), _STIFF * kinks, moves.real, moves.imag])

        start = np.concatenate([self.starts.real, self.starts.imag, self.turns[arcs]])
        if np.abs(residuals(start)).max() > 1e-13:
            found = least_squares(residuals, start, method="lm", max_nfev=20 * len(start))
            self.starts, self.turns = unpacked(found.x)

    def _symmetrise(self, group: Sequence[Motion]) -> bool:
        """Average the pieces over the group, if each of its motions maps them onto each other."""
        starts, turns, count = [], [], len(self.runs)
        for motion in group:
            images = (motion(self.middle + self.size * self.starts) - self.middle) / self.size
            step = -1 if motion.mirrored else 1
            orders = (np.arange(count)[:, None] + step * np.arange(count)) % count
            misses = np.abs(self.starts[orders] - images).max(1)
            order = orders[misses.argmin()]
            pieces = (order - motion.mirrored) % count
            same = (self.kinds[pieces] == self.kinds) & (self.smooth[order] == self.smooth)
            if misses.min() > _ALIKE or not same.all():
                return False
            starts.append(images[order.argsort()])
            turns.append(self.turns[pieces])
        if starts:
            self.starts, self.turns = np.mean(starts, 0), np.mean(turns, 0)
        return True

    def _finished(self) -> list[Stroke]:
        """Return the pieces in the polygon's units. Their turns and corners add up to a circle."""
        curves, ends = self.kinds == CURVE, np.roll(self.starts, -1)
        leaving, arriving = self._tangents(self.starts, self.turns)
        # Where there is no corner, a curve takes its neighbour's direction, and an arc a side's.
        rank = np.select([curves, self.kinds == ARC], [0, 1], 2)
        kinks = wrapped(leaving - np.roll(arriving, 1)) * self.smooth
        own = np.where(rank <= np.roll(rank, 1), kinks, 0.0)
        leaving, arriving = leaving - own, arriving + np.roll(kinks - own, -1)
        turns = self.turns + own + np.roll(kinks - own, -1)
        corners = np.roll(wrapped(leaving - np.roll(arriving, 1)), -1)
        strokes = []
        for n, kind in enumerate(self.kinds.tolist()):
            start, end = (complex(self.middle + self.size * z[n]) for z in (self.starts, ends))
            corner = float(corners[n]) if abs(corners[n]) > _LEAST_CORNER else 0.0
            stroke = Stroke(kind, start, end, float(leaving[n]), float(turns[n]), corner)
            if kind == ARC:
                heading = float(np.angle(end - start) - turns[n] / 2)
                radius = float(abs(end - start) / (2 * np.sin(turns[n] / 2)))
                stroke = stroke._replace(heading=heading, radius=radius)
            elif kind == CURVE:
                stroke = stroke._replace(points=self._spline(n, stroke))
            strokes.append(stroke)
        return strokes

    def _spline(self, number: int, stroke: Stroke) -> np.ndarray:
        points = self.middle + self.size * self.points[number]
        # The ends have moved a little, and the points between follow them.
        lengths = np.append(0, np.abs(np.diff(points)).cumsum())
        shares = lengths / lengths[-1]
        points += (1 - shares) * (stroke.start - points[0]) + shares * (stroke.end - points[-1])
        headings = self.headings[number].copy()
        headings[0] += wrapped(stroke.heading - headings[0])
        headings[-1] = headings[0] + stroke.turn
        return spline_through(points, headings, _SPLINE * self.size)


def _headings(points: np.ndarray) -> np.ndarray:
    """Return the direction at each point of a chain: that of the circle through its neighbours."""
    edges = np.diff(points)
    chords, lengths = np.unwrap(np.angle(edges)), np.abs(edges)
    if len(edges) == 1:
        return np.repeat(chords, 2)
    inner = chords[:-1] + np.diff(chords) * lengths[:-1] / (lengths[:-1] + lengths[1:])
    return np.concatenate([[2 * chords[0] - inner[0]], inner, [2 * chords[-1] - inner[-1]]])


def _inner_samples(points: np.ndarray) -> np.ndarray:
    """Return points along a chain, away from its ends, which may belong to its neighbours."""
    lengths = np.append(0, np.abs(np.diff(points)).cumsum())
    places = lengths[-1] * np.linspace(0.1, 0.9, _SAMPLES)
    if len(points) > _SAMPLES:
        # A vertex lies on the curve, and the middle of a chord does not.
        nearest = np.abs(lengths - places[:, None]).argmin(1)
        places = np.where(
            np.abs(lengths[nearest] - places) < 0.02 * lengths[-1], lengths[nearest], places
        )
    return np.interp(places, lengths, points)
