"""The body with support function p: the image of the ball under x ↦ |x| ∇p(x)."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from convexnet.bodies.body import Body, directions_of
from convexnet.bodies.surface import Surface, tangent_basis, tangential_determinant
from convexnet.networks.jet import Jet
from convexnet.quadrature.rule import Rule, sphere_area, unit


class SupportBody(Body):
    """A body whose network is its support function. Each unit is a vertex, and widths are cheap.

    Args:
        network: A `SublinearNet`, or any sublinear module from (n, d) to (n,).
        center: The centre (d,); by default the origin.
        transform: An invertible matrix (d, d); by default the identity.
        dim: The dimension, which only a module of your own needs.

    Raises:
        InputError: If the network, the centre and the transform do not fit together.

    Example:
        >>> body = cn.SupportBody(cn.SublinearNet(2, units=12))
        >>> body.support([[1.0, 0.0], [0.0, 1.0]]).shape
        torch.Size([2])
    """

    kind: ClassVar[str] = "support"
    polar_kind: ClassVar[str] = "gauge"
    surface_order: ClassVar[int] = 2
    by_normals: ClassVar[bool] = True

    def frame(self, u: Tensor, jet: Jet) -> tuple[Tensor, Tensor]:
        return jet.gradient @ self.transform.mT, unit(u @ self.inverse_transform)

    def surface_from(self, rule: Rule, jet: Jet) -> Surface:
        """With R the tangential block of ∇²p, the area element is det R, the cone's p det R."""
        conormal = rule.nodes @ self.inverse_transform
        length = conormal.norm(dim=-1)
        element = tangential_determinant(jet.hessian, rule.nodes)
        element = self.determinant[..., None] * element
        offsets, normals = jet.gradient @ self.transform.mT, conormal / length[..., None]
        return Surface(rule, self.center, offsets, normals, element * length, element * jet.value)

    def resolved_by(self, rule: Rule) -> bool:
        """A flat side is a spike of det R, about 1/|W| wide, that may fall between the nodes."""
        count = len(rule) * (1 if rule.group is None else len(rule.group))
        return self.sharpness * (sphere_area(self.dim) / count) ** (1 / (self.dim - 1)) < 1.5

    def jacobian(self, x: Tensor) -> Tensor:
        """Dφ = ∇p uᵀ + ∇²p."""
        u = directions_of(self._vectors(x))
        jet = self.jet(u, 2)
        return self.transform @ (jet.gradient[:, :, None] * u[:, None, :] + jet.hessian)

    def radii(self, u: Tensor, jet: Jet | None = None) -> Tensor:
        """Return the inverse Weingarten map, whose eigenvalues are the radii of curvature."""
        if jet is None:
            u = self._directions(u)
            jet = self.jet(u, 2)
        conormal = u @ self.inverse_transform
        basis = tangent_basis(unit(conormal)) @ self.transform[..., None, :, :]
        return basis @ jet.hessian @ basis.mT * conormal.norm(dim=-1)[..., None, None]

    def weingarten(self, u: Tensor, jet: Jet | None = None) -> Tensor:
        return torch.linalg.inv(self.radii(u, jet))

    def reference_gauge(self, u: Tensor, order: int) -> Jet:
        return self.dual_jet(u, order)

    def reference_support(self, u: Tensor, order: int) -> Jet:
        return self.jet(u, order)
