"""A body in the coordinates (r, u): the point center + r · transform · u / g(u), g the gauge of K.

The map is smooth in r and u, and its derivative depends on u alone. With ξ = (∂v/∂r, ∇ᵤv / r),

    ∫ |∇v|² = ∫∫ ξ · metric(u) ξ  r^(d−1) dr du,        ∫ v = ∫∫ v volume(u) r^(d−1) dr du.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.surface import tangent_basis
from convexnet.quadrature.rule import Rule


class Geometry(NamedTuple):
    """`metric` (n, d, d), `volume` (n,) and the boundary's `area` (n,) include the rule's weights;
    `offsets` (n, d) are the boundary points relative to the centre."""

    metric: Tensor
    volume: Tensor
    area: Tensor
    offsets: Tensor


def frames(u: Tensor) -> Tensor:
    """Return orthonormal rows (n, d, d): u, and then the tangents in which ∇ᵤ is taken."""
    if u.shape[1] == 2:
        return torch.stack([u, torch.stack([-u[:, 1], u[:, 0]], 1)], 1)
    return torch.cat([u[:, None], tangent_basis(u)], 1)


def geometry(body: Body, rule: Rule, frame: Tensor) -> Geometry:
    gauge, inverse = body.reference_gauge(rule.nodes, 1), body.inverse_transform
    rows = torch.cat([gauge.gradient[:, None], gauge.value[:, None, None] * frame[:, 1:]], 1)
    rows = rows @ inverse
    volume = rule.weights * body.determinant * gauge.value**-body.dim
    metric = volume[:, None, None] * (rows[:, :, None] * rows[:, None]).sum(3)
    area = volume * rows[:, 0].norm(dim=1)
    return Geometry(metric, volume, area, (rule.nodes / gauge.value[:, None]) @ body.transform.mT)


def boundary(body: Body, rays: Tensor) -> Tensor:
    """Return the boundary points, relative to the centre, on the rays (n, d)."""
    return (rays / body.reference_gauge(rays, 0).value[:, None]) @ body.transform.mT


def isometries(body: Body) -> Tensor:
    """Return the network's symmetries, if the transform leaves them rigid; else the identity."""
    transform, group = body.transform.detach(), body.group
    gram = transform.mT @ transform
    slack = torch.finfo(gram.dtype).eps ** 0.6 * gram.trace()
    return group if (group.mT @ gram @ group - gram).abs().max() < slack else group[:1]
