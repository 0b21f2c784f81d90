"""A body's boundary, sampled at the nodes of a rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from convexnet.compat import released_name
from convexnet.quadrature.rule import Rule, radial_rule


@dataclass
class Surface:
    """Boundary points relative to `center` and outward normals, both (..., n, d).

    `area` (..., n) is the area element and `cone` = area · (offset · normal) that of the cone
    from the centre, both per unit weight of `rule`.
    """

    rule: Rule
    center: Tensor
    offsets: Tensor
    normals: Tensor
    area: Tensor
    cone: Tensor

    @property
    def dim(self) -> int:
        return self.offsets.shape[-1]

    @property
    def points(self) -> Tensor:
        return self.center[..., None, :] + self.offsets

    @cached_property
    def volume(self) -> Tensor:
        return self.rule.integrate(self.cone) / self.dim

    @cached_property
    def perimeter(self) -> Tensor:
        return self.rule.integrate(self.area)

    @cached_property
    def centroid_offset(self) -> Tensor:
        """The centroid relative to the centre, (..., d)."""
        moment = self.rule.integrate_vectors(self.cone[..., None] * self.offsets) / (self.dim + 1)
        return moment / self.volume[..., None]

    drift = released_name("centroid_offset")

    @cached_property
    def covariance(self) -> Tensor:
        """The covariance (..., d, d) of a point drawn uniformly from the body."""
        second = self.rule.integrate_squares(self.offsets, self.cone) / (self.dim + 2)
        shift = self.centroid_offset[..., :, None] * self.centroid_offset[..., None, :]
        return second / self.volume[..., None, None] - shift

    def integrate_inside(self, function: Callable[[Tensor], Tensor], radial: int) -> Tensor:
        """Integrate over the body, by a Gauss rule of `radial` nodes along every ray."""
        radii, weights = radial_rule(radial, self.cone)
        shells = torch.stack([function(self.center + r * self.offsets) for r in radii])
        return self.rule.integrate((weights * radii ** (self.dim - 1)) @ shells * self.cone)


def tangent_basis(normals: Tensor) -> Tensor:
    """Return orthonormal rows (..., d − 1, d) that span each tangent plane.

    They are rows of the Householder matrix I − 2vvᵀ, with the sign that avoids cancellation.
    """
    identity = torch.eye(normals.shape[-1], dtype=normals.dtype, device=normals.device)
    v = normals + torch.where(normals[..., -1:] < 0, -identity[-1], identity[-1])
    scale = 2 / v.square().sum(-1)[..., None, None]
    return identity[:-1] - scale * v[..., :-1, None] * v[..., None, :]


def tangential_determinant(matrices: Tensor, normals: Tensor) -> Tensor:
    """Return the determinant on the tangent plane of symmetric matrices that kill the normal."""
    dim = normals.shape[-1]
    if dim > 4:
        return torch.linalg.det(matrices + normals[..., :, None] * normals[..., None, :])
    trace = matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
    if dim == 2:
        return trace
    squares = matrices.square().sum((-2, -1))
    if dim == 3:
        return (trace**2 - squares) / 2
    cubes = (matrices @ matrices * matrices).sum((-2, -1))
    return (trace**3 - 3 * trace * squares + 2 * cubes) / 6
