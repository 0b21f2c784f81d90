"""The extremes of the torsion function u on a body of revolution.

They lie on the axis, or often do. A Galerkin solution is least accurate there, since the weight
r^(d−2) vanishes. So they are taken from means over balls, in which that error averages out.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.extrema import peaks
from convexnet.quadrature.rule import array, simplex_rule, unit
from convexnet.quadrature.sphere import trapezoid
from convexnet.solvers.solver import Field

_ANGLES, _SHELLS = 24, 5
"""The nodes of a mean: in the angle from the axis, and in the radius."""
_FILLING = 0.8
"""The share of the greatest possible radius that a ball takes, which keeps it from the corners."""
_PRECISION = 1e-6
"""The place of the maximum is found to this share of the length, and its value to the square."""
_FLAT, _WIDE = 1e-9, 0.1
"""An end counts as flat if its slope is below the first number, and if it has at least the second
share of the body's radius."""
_NEAR_THE_AXIS = 0.5
"""Within this share of the radius, a coarse solution's slope can be off by several percent."""
_RAYS = 256


def _embedded(rows: Tensor, dim: int) -> Tensor:
    """Return points (n, d) for rows (n, 2) of radius and height."""
    return torch.cat([rows[:, :1], rows.new_zeros(len(rows), dim - 2), rows[:, 1:]], 1)


def _at(body: Body, field: Field, rows: Tensor) -> Tensor:
    """Return u at rows (k, n, 2) of radius and height about the centre."""
    values = []
    for part in rows:
        reference = _embedded(part, body.dim) / body.transform.norm(dim=0)
        rays = unit(reference)
        radii = reference.norm(dim=1) * body.reference_gauge(rays, 0).value
        values.append(field.values(radii, rays).diagonal())
    return torch.stack(values)


def _ball(body: Body, widest: float) -> tuple[Tensor, Tensor]:
    """Return nodes (k, n, 2) in the unit ball, up to this angle from the axis, and the weights
    (k, n) of a mean that fades towards the sphere."""
    (angles, across), (radii, outward) = (simplex_rule(2, n) for n in (_ANGLES, _SHELLS))
    angles, radii = widest * angles[:, 0], radii[:, 0]
    weights = np.outer(outward * radii**3 * (1 - radii), across * np.sin(angles) ** (body.dim - 2))
    nodes = radii[:, None, None] * np.column_stack([np.sin(angles), np.cos(angles)])
    return body.center.new_tensor(nodes), body.center.new_tensor(weights / weights.sum())


def greatest_value(body: Body, field: Field) -> Tensor:
    """Return the maximum of u, which lies on the axis. As u + |x − c|² / 2d is harmonic, its mean
    over a ball about c is u(c)."""
    from scipy.optimize import minimize_scalar

    assert body.meridian is not None
    poles, (low, high) = array(body.meridian.poles), array(body.meridian.points)[[0, -1], 1]
    nodes, weights = _ball(body, np.pi)

    def value(height: float) -> Tensor:
        room = ((1 - poles[:, 1] * height) / np.linalg.norm(poles, axis=1)).min()
        offsets = _FILLING * room * nodes
        u = _at(body, field, offsets + nodes.new_tensor([0, height]))
        return (weights * (u + offsets.square().sum(2) / (2 * body.dim))).sum()

    with torch.no_grad():
        options = {"xatol": _PRECISION * (high - low)}
        best = minimize_scalar(lambda z: -float(value(z)), bounds=(low, high), options=options)
    return value(best.x)


def greatest_slope(body: Body, field: Field, training: bool) -> Tensor:
    """Return the maximum of |∇u| along the meridian. On a flat end it lies on the axis. In
    `training`, other ends do not count, as an optimiser would shape them to the solver's error."""
    assert body.meridian is not None
    meridian, candidates, beside = body.meridian, [], []
    for end in (0, -1):
        if (slope := _slope_at_end(body, field, end)) is not None:
            candidates.append(slope)
            beside.append(end % len(meridian.lengths))
    reach = body.transform.detach().norm(dim=0)
    nearest = _NEAR_THE_AXIS * array(meridian.points)[:, 0].max() if training else 0.0

    corners = meridian.points.detach()
    places = torch.cat([corners.new_zeros(1), meridian.lengths.detach().cumsum(0)])

    def slope_elsewhere(circle: Tensor) -> Tensor:
        """The circle's angle from the lower pole stands for the length along the meridian."""
        lengths = places[-1] / np.pi * torch.atan2(circle[:, 0].abs(), -circle[:, 1])
        rows = np.column_stack(
            [np.interp(array(lengths), array(places), x) for x in array(corners).T]
        )
        points = corners.new_tensor(rows)
        counted = ~np.isin(meridian.side_along(*points.T), beside) & (rows[:, 0] >= nearest)
        return field.slope(unit(_embedded(points, body.dim) / reach)) * points.new_tensor(counted)

    # A short side gets its own start, at its middle.
    middles = (
        array((places[:-1] + places[1:]) / places[-1])[:: len(places) // _RAYS + 1] * np.pi / 2
    )
    starts = np.vstack([trapezoid(_RAYS)[0], np.column_stack([np.sin(middles), -np.cos(middles)])])
    best = peaks(slope_elsewhere, corners.new_tensor(starts), 3, 16)[1][:1]
    candidates.append(slope_elsewhere(best)[0])
    return torch.stack(candidates).max()


def _slope_at_end(body: Body, field: Field, end: int) -> Tensor | None:
    """Return the slope in the middle of a flat end, or None if that end is not flat. With h the
    depth, u + h²/2 is harmonic and odd in h, so its first moment on half a ball gives the slope."""
    assert body.meridian is not None
    meridian = body.meridian
    (across, along), pole = array(meridian.edges[end]), meridian.points[end]
    if abs(along) > _FLAT * abs(across) or abs(across) < _WIDE * array(meridian.points)[:, 0].max():
        return None
    starts, edges = (np.delete(array(x), end, 0) for x in (meridian.starts - pole, meridian.edges))
    feet = (-(starts * edges).sum(1) / (edges * edges).sum(1)).clip(0, 1)
    room = np.linalg.norm(starts + feet[:, None] * edges, axis=1).min()
    nodes, weights = _ball(body, np.pi / 2)
    offsets = _FILLING * room * nodes
    depths = offsets[..., 1]
    u = _at(body, field, pole + offsets * offsets.new_tensor([1, -1 if end else 1]))
    return (weights * depths * (u + depths**2 / 2)).sum() / (weights * depths**2).sum()
