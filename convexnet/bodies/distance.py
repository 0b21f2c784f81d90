"""Euclidean distance from points to the boundary of a gauge body."""

import math

import torch
from torch import Tensor

from convexnet.bodies.ascent import ascend
from convexnet.bodies.body import Body, directions_of
from convexnet.bodies.layer.rows import Rows, best_match
from convexnet.bodies.surface import tangent_basis
from convexnet.quadrature.sphere import spread


@torch.no_grad()
def signed_distance(body: Body, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distances (n,), negative inside, and by how much each may be too large.

    Each is the distance to a point on the boundary. For an outer point the tangent plane there is
    a lower bound, so the gap between the two certifies the result.
    """
    cloud = points.new_tensor(spread(body.dim, 512))
    offsets, normals = body.frame(cloud, body.jet(cloud, 1))
    planes = torch.cat([normals, -(offsets * normals).sum(1, keepdim=True)], 1)
    parts = [_block(body, x, planes) for x in (points - body.center).split(2**16)]
    distances, gaps = zip(*parts, strict=True)
    return torch.cat(distances), torch.cat(gaps)


def _block(body: Body, x: Tensor, planes: Tensor) -> tuple[Tensor, Tensor]:
    """Return `signed_distance` for points x about the centre. The tangent `planes` give starting
    points."""
    inverse = body.inverse_transform
    u = directions_of(x @ inverse.mT)
    height = _measure(body, u, x)[1]
    # Near an edge, an inner point's nearest facet need not be the one that its ray meets.
    lifted = torch.cat([x, x.new_ones(len(x), 1)], 1)
    plane = planes[best_match(lifted, planes)]
    depth = (plane * lifted).sum(1, keepdim=True)
    aimed = directions_of((x - depth * plane[:, :-1]) @ inverse.mT)
    u = _project(body, torch.where(depth > height[:, None], aimed, u), x, 12)
    distance, height = _measure(body, u, x)
    again = distance - height.abs() > 1e-9 * distance + 1e-13 * x.norm(dim=1)
    if again.any():
        retry = u[again]
        for stage in Rows(body.network, inverse).softer_first(100.0, math.inf):
            retry = _project(body.replace(stage.network), retry, x[again], 120)
        closer = _measure(body, retry, x[again])[0] < distance[again]
        u[again] = torch.where(closer[:, None], retry, u[again])
        distance, height = _measure(body, u, x)
    return distance.copysign(height), distance - height.abs()


def _measure(body: Body, u: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distance of each x from the boundary point of u, and its height above the tangent
    plane there."""
    offsets, normals = body.frame(u, body.jet(u, 1))
    return (x - offsets).norm(dim=1), ((x - offsets) * normals).sum(1)


def _project(body: Body, u: Tensor, x: Tensor, rounds: int) -> Tensor:
    """Newton's method along the boundary: the step is (I + height · Weingarten)⁻¹ (x − y)."""
    inverse = body.inverse_transform

    def evaluate(u: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        jet = body.jet(u, 2)
        offsets, normals = body.frame(u, jet)
        basis, height = tangent_basis(normals), ((x - offsets) * normals).sum(1)
        matrix = body.weingarten(u, jet)
        least = -0.9 / matrix.diagonal(dim1=1, dim2=2).sum(1).clamp_min(1e-300)
        matrix = matrix * torch.maximum(height, least)[:, None, None]
        matrix.diagonal(dim1=1, dim2=2).add_(1.0)
        sideways = basis @ (x - offsets)[:, :, None]
        step = (basis.mT @ torch.linalg.solve(matrix, sideways))[:, :, 0]
        done = sideways[:, :, 0].norm(dim=1) < 1e-4 * height.abs() + 1e-14 * x.norm(dim=1)
        return -(x - offsets).norm(dim=1), step @ inverse.mT * jet.value[:, None], done

    return ascend(u, x, evaluate, rounds)
