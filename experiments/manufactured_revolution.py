"""Manufactured problems of revolution, in 3 to 12 dimensions, whose optima are known.

The axis is parallel to the last coordinate's, away from the origin. The optimal values come from
Shapely's polygons, on which the integrals are exact, and are right to about 1e-9.
"""

from __future__ import annotations

import math

import numpy as np
import shapely

from experiments.known_optima import ARCS, Known, greatest, least

Generator = np.random.Generator

_SIDES = 400_000
"""The sides of the polygon that stands for a circle."""
_REFERENCE_ERROR = 1e-7
"""How far a value may lie beyond a computed optimum: what a tolerated violation can gain."""
_ANGLES = 2 * np.pi * np.arange(_SIDES) / _SIDES
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def _sphere_area(dim: int) -> float:
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


def _drawn(random: Generator, low: float, high: float, count: int) -> np.ndarray:
    """Return numbers of three decimals, so that a formula's text holds them exactly."""
    return random.uniform(low, high, count).round(3)


def _at(foot: np.ndarray, height: float) -> str:
    return "at (" + ", ".join(f"{x:.3f}" for x in (*foot, height)) + ")"


def _boundary(section: shapely.Geometry, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return nodes (n, q, 2) on a section's sides, the sides' outward normals times their lengths,
    and the weights with which they integrate over the boundary of the body of revolution."""
    half = section.intersection(shapely.box(0, -1e3, 1e3, 1e3))
    ring = np.array(shapely.geometry.polygon.orient(half).exterior.coords)
    nodes, weights = np.polynomial.legendre.leggauss(dim // 2 + 2)
    edges = np.diff(ring, axis=0)
    points = ring[:-1, None] + (nodes[:, None] + 1) / 2 * edges[:, None]
    circles = _sphere_area(dim - 1) * points[..., 0] ** (dim - 2)
    return points, edges[:, ::-1] * [1, -1], circles * weights / 2


def _volume(section: shapely.Geometry, dim: int) -> float:
    points, normals, weights = _boundary(section, dim)
    return float(((points * normals[:, None]).sum(2) * weights).sum() / dim)


def _perimeter(section: shapely.Geometry, dim: int) -> float:
    _, normals, weights = _boundary(section, dim)
    return float(np.linalg.norm(normals, axis=1) @ weights.sum(1))


def _hull(points: np.ndarray) -> shapely.Geometry:
    return shapely.LineString(points).convex_hull


def _known(keys: dict, value: float, optimum: str) -> Known:
    return Known(keys, float(value), optimum, ARCS, _REFERENCE_ERROR, "revolution")


def wulff(random: Generator, dim: int) -> Known:
    """The tension is the support function of W, the sum of a spheroid and a frustum."""
    across, along = _drawn(random, 0.3, 0.9, 2)
    lower, upper, height = _drawn(random, 0.05, 0.7, 3)
    radial, axial = " + ".join(f"n{i}^2" for i in range(1, dim)), f"n{dim}"
    rims = (f"{r}*sqrt({radial}) + {z}*{axial}" for r, z in ((lower, -height), (upper, height)))
    tension = f"max({', '.join(rims)}) + sqrt({across}^2*({radial}) + {along}^2*{axial}^2)"
    corners = np.array([[lower, -height], [upper, height], [-upper, height], [-lower, -height]])
    spheroid = _CIRCLE * [across, along]
    section = _hull((corners[:, None] + spheroid).reshape(-1, 2))
    keys = least(f"boundary_integral({tension})^{dim} / volume^{dim - 1}", dim=dim)
    return _known(keys, dim**dim * _volume(section, dim), "frustum plus spheroid")


def hull(random: Generator, dim: int) -> Known:
    """The least volume, perimeter or mean width around two balls and a cylinder is their hull's."""
    foot, heights = (
        _drawn(random, -2, 2, dim - 1),
        _drawn(random, -1, 1, 3) + random.integers(-2, 3),
    )
    radii, (radius, length) = _drawn(random, 0.4, 1, 2), _drawn(random, 0.2, 1.3, 2)
    name = str(random.choice(["volume", "perimeter", "mean_width"]))
    regions = [f"contains ball({r}) {_at(foot, z)}" for r, z in zip(radii, heights, strict=False)]
    regions.append(f"contains cylinder({radius}, {length}) {_at(foot, heights[2])}")
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * [radius, length / 2] + [
        0,
        heights[2],
    ]
    circles = [r * _CIRCLE + [0, z] for r, z in zip(radii, heights, strict=False)]
    section = _hull(np.vstack([corners, *circles]))
    if name == "mean_width":
        balls = (radii + _CIRCLE[:, 1:] * heights[:2]).max(1)
        support = np.maximum((_CIRCLE @ corners.T).max(1), balls)
        value = 2 * np.average(support, weights=np.abs(_CIRCLE[:, 0]) ** (dim - 2))
    else:
        value = (_volume if name == "volume" else _perimeter)(section, dim)
    return _known(least(name, *regions, dim=dim), value, "hull of balls and a cylinder")


def spindle(random: Generator, dim: int) -> Known:
    """The least volume or perimeter around a ball, a thin rod and a tip is their hull's. Much of
    its boundary lies near the axis, where it weighs little."""
    foot, (radius, below, above) = _drawn(random, -2, 2, dim - 1), _drawn(random, 0.6, 1.2, 3)
    thickness, depth, tip = round(0.3 ** random.uniform(1, 3), 3), 2 * below, 2.5 * above
    name = str(random.choice(["volume", "perimeter"]))
    regions = [f"contains ball({radius}) {_at(foot, 0)}"]
    regions.append(f"contains cylinder({thickness}, {depth}) {_at(foot, -below)}")
    regions.append(f"support({'0, ' * (dim - 1)}1) >= {tip}")
    ends = [[thickness, -depth], [-thickness, -depth], [0, tip]]
    section = _hull(np.vstack([ends, radius * _CIRCLE]))
    value = (_volume if name == "volume" else _perimeter)(section, dim)
    return _known(least(name, *regions, dim=dim), value, "hull of a ball, a rod and a tip")


def intersection(random: Generator, dim: int) -> Known:
    """The greatest volume inside two balls and a cylinder is that of their intersection."""
    foot, heights = (
        _drawn(random, -2, 2, dim - 1),
        _drawn(random, -0.4, 0.4, 3) + random.integers(3),
    )
    radii, (radius, half) = _drawn(random, 0.9, 1.3, 2), _drawn(random, 0.6, 1.1, 2)
    regions = [f"inside ball({r}) {_at(foot, z)}" for r, z in zip(radii, heights, strict=False)]
    regions.append(f"inside cylinder({radius}, {2 * half}) {_at(foot, heights[2])}")
    section = shapely.box(-radius, heights[2] - half, radius, heights[2] + half)
    for r, z in zip(radii, heights, strict=False):
        section = section.intersection(shapely.Polygon(r * _CIRCLE + [0, z]))
    keys = greatest("volume", *regions, dim=dim)
    return _known(keys, _volume(section, dim), "two balls and a cylinder")


def sublevel_set(random: Generator, dim: int) -> Known:
    """The least ∫ f inside a cylinder, for f = a r² + b (z − c)² − 1, is over its part where
    f ≤ 0."""
    foot, (middle, offset) = _drawn(random, -2, 2, dim - 1), _drawn(random, -1, 1, 2) * [2, 0.3]
    (a, b), (radius, half) = _drawn(random, 0.6, 1.6, 2), _drawn(random, 0.65, 1.1, 2)
    middle, offset = round(middle, 3), round(offset, 3)
    radial = " + ".join(f"(x{i} - {x})^2" for i, x in enumerate(foot, 1))
    formula = f"integral({a}*({radial}) + {b}*(x{dim} - {middle})^2 - 1)"
    region = f"inside cylinder({radius}, {2 * half}) {_at(foot, middle + offset)}"
    section = shapely.Polygon(_CIRCLE / np.sqrt([a, b]))
    section = section.intersection(shapely.box(-radius, offset - half, radius, offset + half))
    points, normals, weights = _boundary(section, dim)
    along_rays = (points**2 @ [a, b]) / (dim + 2) - 1 / dim
    value = (along_rays * (points * normals[:, None]).sum(2) * weights).sum()
    return _known(least(formula, region, dim=dim), value, "spheroid in a cylinder")


KINDS = (wulff, hull, intersection, sublevel_set, spindle)


def of_revolution(number: int) -> tuple[str, Known]:
    """Return the name and the statement of a problem. Its `number` is the seed; the kinds take
    turns, and the dimension is drawn."""
    kind, random = KINDS[number % len(KINDS)], np.random.default_rng([0, number])
    dim = int(random.integers(3, 13))
    return f"{kind.__name__.replace('_', '-')}-revolved-{dim}d-{number}", kind(random, dim)
