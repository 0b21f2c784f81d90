"""Nearest points of a body with edges, from its planes or its vertices.

Both are problems of non-negative least squares with the target (0, …, 0, 1). With planes a·x ≤ 1
the columns are (a, (a·z − 1)/σ), which is Lawson and Hanson's least-distance programme. With
vertices v they are ((v − z)/σ, 1), which is Wolfe's method. The length σ is at least the distance.
A subgradient of the network gives the next column, so any sublinear function will do. The method is
exact for a polytope, and converges linearly on curved parts.
"""

from __future__ import annotations

import torch
from torch import Tensor

from convexnet.bodies.layer.rows import Rows
from convexnet.optimizers.nonnegative import ActiveSet, nearest_in_cone

_SLACK = 500
"""A column must promise more than so many rounding errors."""


def columns_of(by_planes: bool, gradients: Tensor, z: Tensor, scale: Tensor) -> Tensor:
    """Return the columns (..., d + 1) of planes or vertices, for the points z and the lengths σ.
    They are divided by their lengths, which count as constants."""
    if by_planes:
        columns = torch.cat([gradients, ((gradients * z).sum(-1, keepdim=True) - 1) / scale], -1)
    else:
        columns = torch.nn.functional.pad((gradients - z) / scale, (0, 1), value=1.0)
    return columns / columns.detach().norm(dim=-1, keepdim=True)


def displacement_of(by_planes: bool, residuals: Tensor, scale: Tensor) -> Tensor:
    """Return the nearest point minus z, from the residual of the least squares."""
    last = residuals[..., -1:]
    return scale * residuals[..., :-1] / (last if by_planes else last - 1)


def nearest_by_cuts(f: Rows, by_planes: bool, z: Tensor) -> tuple[Tensor, Tensor, ActiveSet]:
    """Return the nearest points minus z, the lengths σ, and the columns that give them. The
    function f is the body's gauge if `by_planes`, and else its support function."""
    slack = _SLACK * torch.finfo(z.dtype).eps
    gradient, tags = f.subgradient(z)
    scale = z.norm(dim=1, keepdim=True)
    if not by_planes:
        scale = scale + gradient.norm(dim=1, keepdim=True)
    scale = torch.where(scale > 0, scale, 1.0)

    def price(rows: Tensor, active: ActiveSet) -> tuple[Tensor, Tensor, Tensor]:
        own, length = z[rows], scale[rows]
        if by_planes:
            x = own + displacement_of(True, active.normals, length)
            plane, tag = f.take(rows).subgradient(x)
            violated = (plane * x).sum(1) - 1 > slack * (plane * own).abs().sum(1).clamp_min(1)
            return columns_of(True, plane, own, length), tag, violated
        # The first residual has no direction, so the first vertex is the one towards z.
        residuals = active.residuals
        normals = residuals[:, :-1]
        vertex, tag = f.take(rows).subgradient(torch.where(residuals[:, -1:] == 1, own, normals))
        column, size = columns_of(False, vertex, own, length), residuals.norm(dim=1)
        return column, tag, ((column * residuals).sum(1) > slack * size) & (size > slack / 10)

    active = nearest_in_cone(price, tags, z.shape[1] + 1, z)
    residuals = active.normals if by_planes else active.residuals
    if not by_planes:
        residuals = residuals * (residuals.norm(dim=1, keepdim=True) > slack / 10)
    return displacement_of(by_planes, residuals, scale), scale, active
