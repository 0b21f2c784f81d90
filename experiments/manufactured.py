"""Manufactured problems: any number of unseen cases whose optima are known.

The data are drawn at random, off the centre and without any symmetry. The optimal values come from
SciPy and Shapely alone, and are right to about 1e-9 in the plane and 1e-6 in space.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import shapely
from scipy.optimize import brentq
from scipy.spatial import ConvexHull

from experiments.known_optima import CURVED, Known, greatest, least

Generator = np.random.Generator

_DIRECTIONS = {2: 400_000, 3: 600_000}
"""The number of nodes for an integral over the sphere, by dimension."""
_HULL_POINTS = {2: 100_000, 3: 60_000}
"""The number of boundary points whose hull stands for a curved body."""
_REFERENCE_ERROR = {2: 1e-7, 3: 5e-6}
"""How far a value may lie beyond a computed optimum, for that one's own error."""


def _sphere(dim: int, count: int) -> np.ndarray:
    """Return unit vectors of equal weights: evenly spaced ones, or Fibonacci's lattice."""
    k = np.arange(count) + 0.5
    if dim == 2:
        return np.column_stack([np.cos(2 * np.pi * k / count), np.sin(2 * np.pi * k / count)])
    z, angles = 1 - 2 * k / count, np.pi * (1 + math.sqrt(5)) * k
    return np.column_stack([np.sqrt(1 - z**2) * f(angles) for f in (np.cos, np.sin)] + [z])


def _ball_volume(dim: int) -> float:
    return math.pi if dim == 2 else 4 * math.pi / 3


def _drawn(random: Generator, low: float, high: float, *shape: int) -> np.ndarray:
    """Return numbers of three decimals, so that a formula's text holds them exactly."""
    return random.uniform(low, high, shape).round(3)


def _listed(numbers: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.3f}" for x in numbers) + ")"


def _linear_form(row: np.ndarray, names: list[str]) -> str:
    return "(" + " + ".join(f"{a:.3f}*{x}" for a, x in zip(row, names, strict=True)) + ")"


def _quadratic_form(matrix: np.ndarray, names: list[str]) -> str:
    """Return the text of |matrix · names|²."""
    return " + ".join(f"{_linear_form(row, names)}^2" for row in matrix)


def _stretch(random: Generator, dim: int, size: float) -> np.ndarray:
    return (size * (np.eye(dim) + random.uniform(-0.3, 0.3, (dim, dim)))).round(3)


def _known(keys: dict, value: float, optimum: str) -> Known:
    dim = keys["dim"]
    return Known(keys, float(value), optimum, CURVED[dim], _REFERENCE_ERROR[dim])


def _exit_from_box(start: np.ndarray, u: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the distances along the rays from a point in a box about the origin to its walls."""
    return ((np.sign(u) * sides / 2 - start) / u).min(1)


def wulff(random: Generator, dim: int, folder: Path) -> Known:
    """The tension is the support function of W = Z + E, for a zonotope Z and an ellipsoid E. A
    linear map makes E the unit ball, and Steiner's formula then gives the volume of W."""
    matrix = _stretch(random, dim, random.uniform(0.3, 0.8))
    segments = _drawn(random, -0.7, 0.7, int(random.integers(1, dim + 1)), dim)
    names = ["nx", "ny", "nz"][:dim]
    terms = [f"abs{_linear_form(row, names)}" for row in segments]
    tension = " + ".join([*terms, f"sqrt({_quadratic_form(matrix, names)})"])
    sides, volume = 2 * segments @ np.linalg.inv(matrix), _ball_volume(dim)
    for count in range(1, len(sides) + 1):
        for face in map(np.array, itertools.combinations(sides, count)):
            section = (1.0, 2.0, math.pi)[dim - count]
            volume += section * math.sqrt(np.linalg.det(face @ face.T))
    keys = least(f"boundary_integral({tension})^{dim} / volume^{dim - 1}", dim=dim)
    return _known(keys, dim**dim * volume * abs(np.linalg.det(matrix)), "zonotope plus ellipsoid")


def hull(random: Generator, dim: int, folder: Path) -> Known:
    """The least volume, perimeter or mean width around a few balls is that of their hull."""
    count = int(random.integers(dim, dim + 2))
    centers = (_drawn(random, -1, 1, count, dim) + _drawn(random, -2, 2, dim)).round(3)
    radii = _drawn(random, 0.3, 1, count)
    name = str(random.choice(["volume", "perimeter", "mean_width"]))
    balls = (f"contains ball({r:.3f}) at {_listed(c)}" for r, c in zip(radii, centers, strict=True))
    keys = least(name, *balls, dim=dim)
    if name == "mean_width":
        heights = _sphere(dim, _DIRECTIONS[dim]) @ centers.T + radii
        return _known(keys, 2 * heights.max(1).mean(), "hull of balls")
    return _known(keys, _hull_of_balls(name, centers, radii), "hull of balls")


def _hull_of_balls(name: str, centers: np.ndarray, radii: np.ndarray) -> float:
    """Return the volume or perimeter of the hull of balls, by Richardson's extrapolation from two
    inscribed polytopes. Their errors fall like the square of the spacing."""
    dim, values = centers.shape[1], []
    for count in (_HULL_POINTS[dim] // 2 ** (dim - 1), _HULL_POINTS[dim]):
        u = _sphere(dim, count)
        heights = u @ centers.T + radii
        # Each ball gives its own cap, and a margin of a few spacings.
        near = heights > heights.max(1, keepdims=True) - 20 / count ** (1 / (dim - 1))
        directions, balls = np.nonzero(near)
        found = ConvexHull(centers[balls] + radii[balls, None] * u[directions])
        values.append(found.volume if name == "volume" else found.area)
    return (4 * values[1] - values[0]) / 3


def intersection(random: Generator, dim: int, folder: Path) -> Known:
    """The greatest volume inside two balls and a box is that of their intersection."""
    inside, sides = _drawn(random, -2, 2, dim), _drawn(random, 1.5, 2.4, dim)
    offsets, radii = _drawn(random, -0.35, 0.35, 3, dim), _drawn(random, 0.9, 1.3, 2)
    u = _sphere(dim, _DIRECTIONS[dim])
    reach = _exit_from_box(-offsets[2], u, sides)
    regions = [f"inside box{_listed(sides)} at {_listed(inside + offsets[2])}"]
    for offset, radius in zip(offsets, radii, strict=False):
        along = u @ offset
        reach = np.minimum(reach, along + np.sqrt(along**2 + radius**2 - offset @ offset))
        regions.append(f"inside ball({radius:.3f}) at {_listed(inside + offset)}")
    volume = _ball_volume(dim) * (reach**dim).mean()
    return _known(greatest("volume", *regions, dim=dim), volume, "two balls and a box")


def sublevel_set(random: Generator, dim: int, folder: Path) -> Known:
    """The least ∫ f inside a box, for f = |A (x − c)|² − 1, is over the part where f ≤ 0."""
    matrix, center = _stretch(random, dim, 1.0), _drawn(random, -2, 2, dim)
    offset, sides = _drawn(random, -0.35, 0.35, dim), _drawn(random, 1.4, 2.2, dim)
    names = [f"({x} - {c:.3f})" for x, c in zip("xyz", center, strict=False)]
    u = _sphere(dim, _DIRECTIONS[dim])
    squares = ((u @ matrix.T) ** 2).sum(1)
    reach = np.minimum(squares**-0.5, _exit_from_box(-offset, u, sides))
    along_rays = squares * reach ** (dim + 2) / (dim + 2) - reach**dim / dim
    box = f"inside box{_listed(sides)} at {_listed(center + offset)}"
    keys = least(f"integral({_quadratic_form(matrix, names)} - 1)", box, dim=dim)
    return _known(keys, dim * _ball_volume(dim) * along_rays.mean(), "ellipsoid in a box")


def cheeger_set(random: Generator, dim: int, folder: Path) -> Known:
    """The least perimeter over area inside a polygon is 1/r, where the inner parallel body at the
    distance r has the area π r² (Kawohl and Lachand-Robert)."""
    angles = 2 * np.pi * (np.arange(count := random.integers(3, 8)) + random.uniform(0, 0.6, count))
    ring = np.column_stack([np.cos(angles / count), np.sin(angles / count)])
    points = (ring @ _stretch(random, 2, 1.0) + _drawn(random, -2, 2, 2)).round(3)
    file = folder / f"polygon-{random.integers(10**9)}.csv"
    np.savetxt(file, points, "%.3f", ",", header="x,y", comments="")
    polygon = shapely.Polygon(points)
    radius = brentq(
        lambda r: polygon.buffer(-r, join_style="mitre").area - math.pi * r**2, 0, 2, xtol=1e-14
    )
    return _known(least("perimeter / volume", f"inside {file}", dim=2), 1 / radius, "Cheeger set")


KINDS: dict[int, tuple[Callable[[Generator, int, Path], Known], ...]] = {
    2: (wulff, hull, intersection, sublevel_set, cheeger_set),
    3: (wulff, hull, intersection, sublevel_set),
}


def manufactured(dim: int, number: int, folder: Path) -> tuple[str, Known]:
    """Return the name and the statement of a problem. Its `number` is the seed, and the kinds take
    turns. A region that needs a file is written to the `folder`."""
    kind = KINDS[dim][number % len(KINDS[dim])]
    name = f"{kind.__name__.replace('_', '-')}-{dim}d-{number}"
    return name, kind(np.random.default_rng([dim, number]), dim, folder)
