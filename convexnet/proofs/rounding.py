"""From a body to a polytope near it, whose vertices are short decimals and exactly convex."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.meshing import refined
from convexnet.proofs.verifier import Point, dot, minus, normal
from convexnet.quadrature.rule import array

Exact = tuple[Fraction, ...]

_DIGITS = 12
"""Coordinates are rounded to this many digits of the body's thickness, so that a file's shorter
decimals come back exactly."""
_FLOAT_DIGITS, _FEWEST = 14, 9
"""Far from the origin, a float has only `_FLOAT_DIGITS` digits of the largest coordinate right; but
`_FEWEST` digits of the thickness are always kept."""
_FINE = 20_000
"""The number of points on a curved body from which the vertices are chosen."""


class Rounded(NamedTuple):
    """A polytope with the vertices `points` / 10^`places`. Those of a polygon run
    counter-clockwise, and it has no `faces`."""

    points: list[Point]
    places: int
    faces: list[tuple[int, ...]] | None

    def exact(self) -> list[Exact]:
        return [tuple(x / Fraction(10) ** self.places for x in point) for point in self.points]


def decimal(x: Fraction) -> str:
    """Write out a number that has finitely many decimals."""
    return format(Context(prec=999).divide(x.numerator, x.denominator), "f")


def outwards(x: Fraction, digits: int, up: bool) -> str:
    """Round up or down to this many significant digits."""
    context = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    found = context.divide(x.numerator, x.denominator).normalize(context)
    return format(found, "f" if -5 < found.adjusted() < digits else "e")


def rounded(body: Body, most: int) -> Rounded:
    """Return a polytope of at most `most` vertices, which lie on the body but for rounding."""
    faces = body.faces
    if faces is None:
        cloud = body.mesh(_FINE).vertices
    else:
        cloud = array(body.center + faces.points)[faces.hull.vertices]
    spans = np.linalg.svd(cloud - cloud.mean(0), compute_uv=False) / len(cloud) ** 0.5
    thickness, largest = (math.ceil(math.log10(x)) for x in (spans[-1], np.abs(cloud).max()))
    places = min(_DIGITS - thickness, max(_FLOAT_DIGITS - largest, _FEWEST - thickness))
    cloud = cloud if len(cloud) <= most else _thinned(cloud, most)
    shift = Fraction(10) ** places
    points = sorted({tuple(round(Fraction(x) * shift) for x in row) for row in cloud.tolist()})
    if body.dim == 2:
        return Rounded(_chain(points) + _chain(points[::-1]), places, None)
    triangles = _triangles(points)
    used = {old: new for new, old in enumerate(sorted({i for t in triangles for i in t}))}
    renumbered = [tuple(used[i] for i in triangle) for triangle in triangles]
    return Rounded([points[i] for i in used], places, renumbered)


def _thinned(cloud: np.ndarray, most: int) -> np.ndarray:
    """Keep the points that the hull of the others would miss most."""
    if cloud.shape[1] == 2:
        while len(cloud) > most:
            (a, b), (c, d) = ((np.roll(cloud, step, 0) - cloud).T for step in (1, -1))
            cloud = np.delete(cloud, np.abs(a * d - b * c).argmin(), 0)
        return cloud
    round_ = np.linalg.svd(cloud - cloud.mean(0), full_matrices=False)[0]
    chosen: dict[bytes, int] = {row.tobytes(): n for n, row in enumerate(round_)}

    def farthest(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = round_[[(round_ @ direction).argmax() for direction in directions]]
        return (points * directions).sum(1), points

    numbers = dict.fromkeys(chosen[row.tobytes()] for row in refined(farthest, 3, most)[2])
    return cloud[list(numbers)[:most]]


def _chain(points: list[Point]) -> list[Point]:
    """Return the half of the hull that runs from the first of the sorted points to the last."""
    chain: list[Point] = []
    for point in points:
        while len(chain) > 1 and dot(normal(*chain[-2:]), minus(point, chain[-1])) >= 0:
            chain.pop()
        chain.append(point)
    return chain[:-1]


def _triangles(points: list[Point]) -> list[tuple[int, ...]]:
    """Return the hull's faces, in integer arithmetic: each point replaces the faces that it sees.
    Qhull cannot tell on which side of a facet a point lies that rounding has moved off it."""

    def plane(face: tuple[int, ...]) -> tuple[int, ...]:
        n = normal(*(points[i] for i in face))
        return *n, dot(n, points[face[0]])

    last, everyone = len(points) - 1, range(len(points))
    third = max(everyone, key=lambda i: max(map(abs, plane((0, last, i))[:3])))
    planes = {face: plane(face) for face in ((0, last, third), (last, 0, third))}
    *n, height = planes[0, last, third]
    for i in sorted(everyone, key=lambda i: -abs(dot(n, points[i]) - height)):
        x, y, z = points[i]
        seen = [face for face, (a, b, c, d) in planes.items() if a * x + b * y + c * z > d]
        edges = {(face[k - 1], face[k]) for face in seen for k in range(3)}
        for face in seen:
            del planes[face]
        planes |= {(a, b, i): plane((a, b, i)) for a, b in sorted(edges) if (b, a) not in edges}
    return list(planes)
