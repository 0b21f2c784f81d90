"""What a body is made of: corners, sides and arcs, or vertices and facets; and its symmetry."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import torch

from convexnet.bodies import naming
from convexnet.bodies.body import Body
from convexnet.bodies.description import Description, Motion, described
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.inspection import UNRESOLVED
from convexnet.bodies.outline import SHORT_ON_A_MERIDIAN, STRAIGHT, Outline
from convexnet.bodies.revolved import Revolved
from convexnet.bodies.strokes import ARC, CURVE, SIDE, Stroke
from convexnet.bodies.symmetry import (
    group_order,
    plane_group,
    plane_symmetry,
    polygon_symmetry,
    polyhedral_order,
)
from convexnet.quadrature.rule import array, ball_volume
from convexnet.quadrature.sphere import spread, trapezoid

MANY_VERTICES = 200
"""A polytope of more vertices stands for a curved body."""
_MOST_NAMED, _ANGLES = 512, 1440
"""The most vertices of a polytope with a name, and the directions that show a plane symmetry."""
_MOST_CORNERS = 48
"""A polygon of more corners may follow a curve, so its structure is ambiguous."""
_BLUNT_ANGLE, _TINY_RADIUS = 170.0, 0.02
"""Beside curves, the structure is ambiguous if a corner's angle in degrees exceeds the first
number, or an arc's radius, relative to the size, is below the second."""
_NEGLIGIBLE = 1e-6
"""Within its `light_radius`, a body of revolution has less than this share of its volume."""
_ON_THE_AXIS = 5e-3
"""A part of a section that reaches less far from the axis, relative to the radius, is on it."""
_SYMMETRIC, _NEARLY = 1e-4, 4e-3
"""The departure from a symmetry, relative to the size, that counts as none. The second is for a
curved body in space, which is known to fewer digits."""


@torch.no_grad()
def structure(body: Body, literally: bool = False) -> dict[str, Any]:
    """Return counts, and lists of the angles in degrees, the lengths and the radii. A polygon of
    many vertices stands for a curved body, unless it is meant `literally`."""
    if isinstance(body, Revolved) and body.meridian:
        return _of_revolution(body)
    found: dict[str, Any] = {"smooth": body.faces is None}
    if body.has_own_network and body.sharpness >= UNRESOLVED:
        return {"smooth": False, "own_network": True, "symmetry": _symmetry(body, None, False)}
    points, name = None, None
    if body.faces is not None:
        points = vertices_of(body)
    found["symmetry"] = _symmetry(body, points, literally)
    if body.dim == 2:
        pieces = description_of(body, literally)
        found |= _parts(pieces.strokes)
        found |= {"pieces": [x.described() for x in pieces.strokes], "distance": pieces.distance}
        if found["sides"] == len(pieces.strokes):
            found |= dict.fromkeys(("vertices", "facets"), found["sides"])
        if points is not None and not literally and _ambiguous(found, points):
            found |= {"ambiguous": True, "vertices": len(points)}
        else:
            name = naming.name_of_outline(pieces)
    elif body.faces is not None:
        found |= _polytope(body.faces.geometry)
        if points is not None and len(points) <= _MOST_NAMED:
            name = naming.name_of_polytope(_without_twins(points))
    if name is None and not literally and (points is None or len(points) > _MOST_CORNERS):
        name = _quadric(body)
    if found["symmetry"] == "round" and body.faces is None:
        found["radius"] = float((body(spread(body.dim, 64)) - body.centroid()).norm(dim=1).mean())
    return found | ({"name": name} if name else {})


@torch.no_grad()
def description_of(body: Body, literally: bool = False) -> Description:
    """Return the pieces of a plane body, with the symmetry that `structure` reports."""
    outline = Outline.of(body.mesh().vertices, literally, smooth=body.faces is None)
    return described(outline) if literally else _symmetric_description(outline)


def _quadric(body: Body) -> str | None:
    u = spread(body.dim, 100 * body.dim**2)
    return naming.name_of_quadric(u, array(body.support(u)) - u @ array(body.centroid()))


def corners_and_sides(points: np.ndarray, **reading: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners (n, 2) of the hull of points in the plane, and its sides (n, 2, 2). A
    polygon of so many corners that it may follow a curve gets neither. `reading` is for the
    `Outline`."""
    found = _symmetric_description(Outline.of(points, **reading))
    corners = np.array([stroke.end for stroke in found.corners], complex)
    sides = np.reshape([(x.start, x.end) for x in found.of_kind(SIDE)], (-1, 2)).astype(complex)
    if len(corners) > _MOST_CORNERS:
        corners, sides = corners[:0], sides[:0]
    return np.stack([corners.real, corners.imag], -1), np.stack([sides.real, sides.imag], -1)


def _symmetric_description(outline: Outline) -> Description:
    z = outline.vertices - outline.vertices.mean()
    areas = (z.conj() * np.roll(z, -1)).imag
    middle = complex(outline.vertices.mean() + areas @ (z + np.roll(z, -1)) / (3 * areas.sum()))
    order, axis = plane_group(outline.heights(_ANGLES), _SYMMETRIC)
    turns = np.exp(2j * np.pi * np.arange(order) / max(order, 1)).tolist()
    mirrors = [] if axis is None else [turn * np.exp(2j * axis) for turn in turns]
    group = [Motion(middle, x, False) for x in turns] + [Motion(middle, x, True) for x in mirrors]
    return described(outline, group)


def _of_revolution(body: Revolved) -> dict[str, Any]:
    """Describe the axis and the meridian. An angle on the axis is that of the whole tip."""
    assert body.meridian is not None
    points, direction = array(body.meridian.section.points), array(body.axes[-1])
    section = _symmetric_description(Outline.of(points, shortest=SHORT_ON_A_MERIDIAN))
    radius, length = np.ptp(array(body.meridian.points), axis=0)
    near = _ON_THE_AXIS * radius
    corners = [x for x in section.corners if x.end.real > -near]
    corners.sort(key=lambda stroke: np.angle(stroke.end + near))
    halves = [
        x._replace(start=_on_the_right(x.start), end=_on_the_right(x.end)) if x.kind == SIDE else x
        for x in section.strokes
        if max(x.samples().real.max(), x.end.real) > near
    ]
    meridian = _parts(halves, corners)
    name = naming.name_of_revolution(section) or _quadric(body)
    if _ambiguous(meridian | {"symmetry": "none"}, points):
        meridian |= {"ambiguous": True, "vertices": len(body.meridian.points)}
    core = _NEGLIGIBLE * float(body.volume()) / (length * ball_volume(body.dim - 1))
    u, light = trapezoid(_ANGLES)[0], core ** (1 / (body.dim - 1))
    order = plane_symmetry(
        array(body.meridian.section.support(body.center.new_tensor(u))), _SYMMETRIC
    )[0]
    return {
        "smooth": False,
        "symmetry": "revolution" if order else "round",
        "central": order % 2 == 0,
        "axis": {"point": array(body.centroid()).tolist(), "direction": direction.tolist()},
        "length": float(length),
        "radius": float(radius),
        "tips": [180 - float(np.degrees(x.corner)) for x in corners if x.end.real < near],
        "light_radius": float(min(light, radius)),
        "meridian": meridian,
    } | ({"name": name} if name else {})


def _on_the_right(z: complex) -> complex:
    return complex(max(z.real, 0), z.imag)


def _parts(strokes: list[Stroke], corners: list[Stroke] | None = None) -> dict[str, Any]:
    """Count the pieces. `corners` are those that end in one, if not all such count."""
    corners = [x for x in strokes if x.corner] if corners is None else corners
    sides, arcs, curves = ([x for x in strokes if x.kind == kind] for kind in (SIDE, ARC, CURVE))
    found: dict[str, Any] = {"corners": len(corners), "sides": len(sides), "arcs": len(arcs)}
    if curves:
        found["curves"] = len(curves)
    return found | {
        "angles": [180 - float(np.degrees(x.corner)) for x in corners],
        "lengths": [side.length for side in sides],
        "radii": [arc.radius for arc in arcs],
        "arc_angles": [float(np.degrees(arc.turn)) for arc in arcs],
    }


def _ambiguous(found: dict[str, Any], points: np.ndarray) -> bool:
    """Tell whether a polygon's parts may have been misread: their numbers contradict its symmetry,
    the corners are so many that they may follow a curve, or beside curves there is a corner that is
    almost straight or an arc that is almost a corner."""
    order = int("".join(filter(str.isdigit, found["symmetry"])) or 1)
    if any(found.get(part, 0) % order for part in ("corners", "sides")):
        return True
    if not (found["arcs"] or found.get("curves")):
        return found["corners"] > _MOST_CORNERS
    blunt = max(found["angles"], default=0.0) > _BLUNT_ANGLE
    return blunt or min(found["radii"], default=np.inf) < _TINY_RADIUS * Outline.of(points).size


def _without_twins(points: np.ndarray) -> np.ndarray:
    """Return the points with those merged that a name could not tell apart."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    firsts = (distances < naming.POLYTOPE * distances.max()).argmax(1)
    return points[np.unique(firsts)]


def covariance_of(body: Body) -> np.ndarray:
    return array(body.faces.covariance() if body.faces else body.surface().covariance)


def vertices_of(body: Body) -> np.ndarray:
    assert body.faces is not None
    return array(body.center + body.faces.points)[body.faces.hull.vertices]


def facets_of(body: Body) -> np.ndarray:
    """Return the rows (a, b) of a polytope's half-spaces a·x ≤ b, with unit normals."""
    assert body.faces is not None
    normals, heights = map(array, body.faces.supports())
    rows = np.column_stack([normals, heights])
    scales = np.append(np.ones(body.dim), heights.max())
    rows = rows[np.sort(np.unique((rows / scales).round(9) + 0.0, axis=0, return_index=True)[1])]
    rows[:, -1] += rows[:, :-1] @ array(body.center)
    return rows


def _polytope(found: Geometry) -> dict[str, Any]:
    labels = found.flat_parts(STRAIGHT)
    cones = np.bincount(labels, found.cones)
    facets = np.flatnonzero(cones > 1e-10 * cones.sum())
    counts: dict[str, Any] = {"vertices": len(found.vertices), "facets": len(facets)}
    if len(found.vertices) <= MANY_VERTICES:
        sizes = Counter(len(np.unique(found.simplices[labels == facet])) for facet in facets)
        return counts | {"facets_by_vertices": {str(n): sizes[n] for n in sorted(sizes)}}
    # Beside the many small facets of a curved part, a flat side is large.
    return counts | {"curved": True, "flat_sides": int((cones > 0.01 * cones.sum()).sum())}


def _symmetry(body: Body, points: np.ndarray | None, literally: bool) -> str:
    if body.dim == 2:
        if points is not None and literally:
            order, mirror = polygon_symmetry(Outline.of(points).vertices, _SYMMETRIC)
        elif points is not None:
            order, mirror = plane_symmetry(Outline.of(points).heights(_ANGLES), _SYMMETRIC)
        else:
            order, mirror = plane_symmetry(array(body.support(trapezoid(_ANGLES)[0])), _SYMMETRIC)
        if order < 2:
            return ("round", "mirror" if mirror else "none")[order]
        return f"{'dihedral' if mirror else 'cyclic'}{order}"
    if points is not None and len(points) <= MANY_VERTICES:
        count, complete = group_order(points, _SYMMETRIC)
        if not complete:
            known = naming.group_order(naming.name_of_polytope(_without_twins(points)), body.dim)
            return f"group of order {known}" if known else f"group of order {count} or more"
        return f"group of order {count}" if count > 1 else "none"
    return _symmetry_of_axes(body)


def _symmetry_of_axes(body: Body) -> str:
    """Try the symmetries that the principal axes allow."""
    (moments, axes), middle = np.linalg.eigh(covariance_of(body)), array(body.centroid())
    u, dim = spread(body.dim, 200), body.dim

    def heights(directions: np.ndarray) -> np.ndarray:
        return array(body.support(directions @ axes.T)) - directions @ axes.T @ middle

    def alike(directions: np.ndarray) -> bool:
        return bool(np.abs(heights(directions) - own).max() < _NEARLY * own.mean())

    own = heights(u)
    if alike(np.tile(u[0], (len(u), 1))):
        return "round"
    isotropic = np.ptp(moments) < 10 * _NEARLY * moments.mean()
    if dim == 3 and isotropic and (order := polyhedral_order(heights, _NEARLY)):
        return f"group of order {order}"
    for axis in (0, dim - 1):
        turned = np.zeros_like(u)
        turned[:, axis], turned[:, 1] = u[:, axis], np.sqrt(1 - u[:, axis] ** 2)
        if alike(turned):
            return "revolution"
    for axis in range(3 if dim == 3 else 0):
        ring = np.insert(trapezoid(720)[0], axis, 0, 1)
        rings = [heights(ring + slope * np.eye(3)[axis]) for slope in (-3, -1, 0, 1, 3)]
        order, mirror = plane_symmetry(max(rings, key=np.ptp), _SYMMETRIC)
        plane, turned = np.arange(3) != axis, u.copy()
        z = u[:, plane] @ [1, 1j] * np.exp(2j * np.pi / max(order, 1))
        turned[:, plane] = np.column_stack([z.real, z.imag])
        if order > 1 and alike(turned):
            return f"{'dihedral' if mirror else 'cyclic'}{order} about an axis"
    mirrors = sum(alike(u * (1 - 2 * row)) for row in np.eye(dim))
    return (
        f"{mirrors} mirror(s) or more"
        if mirrors
        else "central or more"
        if alike(-u)
        else "none found"
    )
