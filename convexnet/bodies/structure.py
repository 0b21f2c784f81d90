"""What a body is made of: corners, sides and arcs, or vertices and facets; and its symmetry."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.inspection import UNRESOLVED
from convexnet.bodies.outline import SHORT_ON_A_MERIDIAN, STRAIGHT, Arc, Outline
from convexnet.bodies.revolved import Revolved
from convexnet.bodies.symmetry import plane_symmetry, polygon_symmetry, polyhedral_order, symmetries
from convexnet.quadrature.rule import array, ball_volume
from convexnet.quadrature.sphere import spread, trapezoid

_MANY = 200
"""A polytope of more vertices stands for a curved body."""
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
    points = None
    if body.faces is not None:
        points = array(body.center + body.faces.points)[body.faces.hull.vertices]
        found |= _polygon(points, literally) if body.dim == 2 else _polytope(body.faces.geometry)
    elif body.dim == 2:
        found |= {"corners": 0, "sides": 0, "arcs": 0}
    found["symmetry"] = _symmetry(body, points, literally)
    if points is not None and body.dim == 2 and not literally and _ambiguous(found, points):
        found |= {"ambiguous": True, "vertices": len(points)}
    if found["symmetry"] == "round" and body.faces is None:
        found["radius"] = float((body(spread(body.dim, 64)) - body.centroid()).norm(dim=1).mean())
    return found


def corners_and_sides(points: np.ndarray, **reading: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners (n, 2) of the hull of points in the plane, and its sides (n, 2, 2). A
    polygon of so many corners that it may follow a curve gets neither. `reading` is for the
    `Outline`."""
    outline = Outline.of(points, **reading)
    corners, sides = outline.corners()[0], outline.sides()
    if len(corners) > _MOST_CORNERS:
        corners, sides = corners[:0], sides[:0]
    return np.stack([corners.real, corners.imag], -1), np.stack([sides.real, sides.imag], -1)


def _of_revolution(body: Revolved) -> dict[str, Any]:
    """Describe the axis and the meridian. An angle on the axis is that of the whole tip."""
    assert body.meridian is not None
    points, direction = array(body.meridian.section.points), array(body.axes[-1])
    outline = Outline.of(points, shortest=SHORT_ON_A_MERIDIAN)
    radius, length = np.ptp(array(body.meridian.points), axis=0)
    (corners, angles), sides, near = outline.corners(), outline.sides(), _ON_THE_AXIS * radius
    sides = sides[sides.real.max(1) > near]
    sides = np.maximum(sides.real, 0) + 1j * sides.imag
    arcs = [arc for arc in outline.arcs() if arc.right > near]
    upwards = [i for i in np.argsort(np.angle(corners + near)) if corners[i].real > -near]
    meridian = _parts(angles[upwards], sides, arcs)
    if _ambiguous(meridian | {"symmetry": "none"}, points):
        meridian |= {"ambiguous": True, "vertices": len(body.meridian.points)}
    core = _NEGLIGIBLE * float(body.volume()) / (length * ball_volume(body.dim - 1))
    u, light = trapezoid(1440)[0], core ** (1 / (body.dim - 1))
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
        "tips": np.degrees([angles[i] for i in upwards if corners[i].real < near]).tolist(),
        "light_radius": float(min(light, radius)),
        "meridian": meridian,
    }


def _polygon(points: np.ndarray, literally: bool) -> dict[str, Any]:
    outline = Outline.of(points, literally)
    curved = outline.arcs()
    counts = {} if curved else dict.fromkeys(("vertices", "facets"), len(outline.vertices))
    return _parts(outline.corners()[1], outline.sides(), curved) | counts


def _parts(angles: np.ndarray, sides: np.ndarray, curved: list[Arc]) -> dict[str, Any]:
    arcs = [arc for arc in curved if arc.radius is not None]
    found: dict[str, Any] = {"corners": len(angles), "sides": len(sides), "arcs": len(arcs)}
    if len(curved) > len(arcs):
        found["curves"] = len(curved) - len(arcs)
    return found | {
        "angles": np.degrees(angles).tolist(),
        "lengths": np.abs(sides[:, 1] - sides[:, 0]).tolist(),
        "radii": [arc.radius for arc in arcs],
        "arc_angles": [float(np.degrees(arc.angle)) for arc in arcs],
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


def _polytope(found: Geometry) -> dict[str, Any]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    own, normals = np.repeat(np.arange(len(found.simplices)), found.ndim), found.equations[:, :-1]
    flat = np.linalg.norm(normals[own] - normals[found.neighbors.ravel()], axis=1) < STRAIGHT
    links = coo_array((flat, (own, found.neighbors.ravel())), (len(normals),) * 2).tocsr()
    links.eliminate_zeros()
    labels = connected_components(links, directed=False)[1]
    cones = np.bincount(labels, found.cones)
    facets = int(np.count_nonzero(cones > 1e-10 * cones.sum()))
    counts = {"vertices": len(found.vertices), "facets": facets}
    if len(found.vertices) <= _MANY:
        return counts
    # Beside the many small facets of a curved part, a flat side is large.
    return counts | {"curved": True, "flat_sides": int((cones > 0.01 * cones.sum()).sum())}


def _symmetry(body: Body, points: np.ndarray | None, literally: bool) -> str:
    if body.dim == 2:
        if points is not None and literally:
            order, mirror = polygon_symmetry(Outline.of(points).vertices, _SYMMETRIC)
        else:
            order, mirror = plane_symmetry(array(body.support(trapezoid(1440)[0])), _SYMMETRIC)
        if order < 2:
            return ("round", "mirror" if mirror else "none")[order]
        return f"{'dihedral' if mirror else 'cyclic'}{order}"
    if points is not None and len(points) <= _MANY:
        count = len(symmetries(points, _SYMMETRIC)[0])
        return f"group of order {count}" if count > 1 else "none"
    return _symmetry_of_axes(body)


def _symmetry_of_axes(body: Body) -> str:
    """Try the symmetries that the principal axes allow."""
    covariance = body.faces.covariance() if body.faces else body.surface().covariance
    (moments, axes), middle = np.linalg.eigh(array(covariance)), array(body.centroid())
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
