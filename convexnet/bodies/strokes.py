"""The pieces of a plane outline: sides, arcs and other curves. Points are complex numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

SIDE, ARC, CURVE = "side", "arc", "curve"
_STEP = 1e-3
"""The angle between the samples of a curved piece. Their chords are within 2e-7 of its radius."""


class Stroke(NamedTuple):
    """A piece that runs counter-clockwise from `start` to `end`. It leaves in the direction
    `heading` and turns by `turn`, both in radians. At its end the outline turns by a further
    `corner`. A curve has the control `points` (3 k + 1,) of a chain of cubic Bézier segments."""

    kind: str
    start: complex
    end: complex
    heading: float
    turn: float
    corner: float = 0.0
    radius: float = 0.0
    points: np.ndarray | None = None

    @property
    def center(self) -> complex:
        return complex(self.start + 1j * self.radius * np.exp(1j * self.heading))

    @property
    def length(self) -> float:
        if self.kind == ARC:
            return self.radius * self.turn
        return float(np.abs(np.diff(np.append(self.samples(), self.end))).sum())

    def samples(self) -> np.ndarray:
        """Return points along the piece, without its end."""
        if self.points is not None:
            controls = np.append(self.points[:-1].reshape(-1, 3), self.points[3::3, None], 1)
            count = int(self.turn / _STEP / len(controls)) + 16
            return bezier(controls, np.arange(count) / count).ravel()
        if self.kind == SIDE:
            return np.array([self.start])
        count = int(self.turn / _STEP) + 2
        angles = self.turn * np.arange(count) / count
        return self.center + (self.start - self.center) * np.exp(1j * angles)

    def described(self) -> dict[str, Any]:
        """Return the entry of `metrics.structure.pieces`, with angles in degrees."""
        found = {"kind": self.kind, "start": _pair(self.start), "end": _pair(self.end)}
        found |= {"length": self.length, "turn": float(np.degrees(self.turn))}
        found |= {"corner": float(np.degrees(self.corner))}
        if self.kind == ARC:
            return found | {"center": _pair(self.center), "radius": self.radius}
        if self.points is not None:
            return found | {"control_points": list(map(_pair, self.points))}
        return found


def _pair(z: complex) -> Any:
    return [float(z.real), float(z.imag)]


def bezier(controls: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the points (..., m) of cubic segments (..., 4) at the parameters t (m,)."""
    return controls @ np.stack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])


def wrapped(angles: Any) -> Any:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def distance_to_arc(points: np.ndarray, start: Any, end: Any, turn: Any) -> np.ndarray:
    """Return how far the points lie outside the circle through the ends that turns so far between
    them. The formula holds for a straight line too."""
    chord = end - start
    curvature = 2 * np.sin(turn / 2) / np.abs(chord)
    middle = (start + end) / 2 - 0.5j * chord * np.tan(turn / 4)
    local = (points - middle) * np.abs(chord) / chord
    power = curvature * np.abs(local) ** 2 - 2 * local.imag
    return power / (1 + np.sqrt(np.abs(1 + curvature * power)))


def hausdorff_bound(strokes: Sequence[Stroke], vertices: np.ndarray) -> float:
    """Return about the greatest distance between the pieces and a convex polygon, in order."""
    drawn = np.concatenate([stroke.samples() for stroke in strokes])
    middle = vertices.mean()
    return max(
        _beyond(drawn - middle, vertices - middle), _beyond(vertices - middle, drawn - middle)
    )


def _beyond(polygon: np.ndarray, other: np.ndarray) -> float:
    """Return the greatest distance of a polygon's vertices and midpoints from another polygon. Both
    surround the origin, and each point is compared with the edges near its own ray."""
    points = np.append(polygon, (polygon + np.roll(polygon, 1)) / 2)[:, None]
    other = np.roll(other, -np.angle(other).argmin())
    near = np.angle(other).searchsorted(np.angle(points)) + np.arange(-3, 2)
    starts, edges = other[near % len(other)], (np.roll(other, -1) - other)[near % len(other)]
    shares = ((points - starts) * edges.conj()).real / np.maximum(np.abs(edges) ** 2, 1e-300)
    return float(np.abs(points - starts - shares.clip(0, 1) * edges).min(1).max())


def spline_through(points: np.ndarray, headings: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the control points of cubic Bézier segments that follow a chain of points with these
    directions. A segment is halved until it passes all its points within the tolerance."""
    first, last, chord = points[0], points[-1], abs(points[-1] - points[0])
    turn = headings[-1] - headings[0]
    arms = np.full(2, chord / (3 * np.cos(turn / 4) ** 2))
    # Arms that reach beyond the tangents' crossing would give the segment an inflection.
    leans = np.abs(wrapped(headings[[-1, 0]] - np.angle(last - first)))
    if 1e-12 < leans.sum() < np.pi:
        arms = np.minimum(arms, chord * np.sin(leans) / np.sin(leans.sum()))
    inner = np.array([first, last]) + [1, -1] * arms * np.exp(1j * headings[[0, -1]])
    controls = np.array([first, *inner, last])
    if len(points) == 2:
        return controls
    if turn < np.pi / 2:
        drawn, given = (
            (z - first) * chord / (last - first) for z in (bezier(controls, _T), points)
        )
        if np.abs(np.interp(given.real, drawn.real, drawn.imag) - given.imag).max() < tolerance:
            return controls
    middle = int(np.clip(headings.searchsorted(headings[0] + turn / 2), 1, len(points) - 2))
    before = spline_through(points[: middle + 1], headings[: middle + 1], tolerance)
    return np.append(before[:-1], spline_through(points[middle:], headings[middle:], tolerance))


_T = np.linspace(0, 1, 400)
