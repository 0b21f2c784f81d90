"""The body {p ≤ 1}: the image of the ball under x ↦ |x| x / p(x)."""

from __future__ import annotations

from typing import ClassVar

from torch import Tensor

from convexnet.bodies.body import Body, directions_of
from convexnet.bodies.surface import Surface, tangent_basis
from convexnet.networks.jet import Jet
from convexnet.quadrature.rule import Rule, unit


class GaugeBody(Body):
    """A body whose network is its gauge. Each unit is a facet, so flat sides come naturally.

    Args:
        network: A `SublinearNet`, or any sublinear module from (n, d) to (n,).
        center: The centre (d,); by default the origin.
        transform: An invertible matrix (d, d); by default the identity.
        dim: The dimension, which only a module of your own needs.

    Raises:
        InputError: If the network, the centre and the transform do not fit together.

    Example:
        >>> body = cn.GaugeBody(cn.SublinearNet(3, units=20))
        >>> body.volume().backward()
    """

    kind: ClassVar[str] = "gauge"
    polar_kind: ClassVar[str] = "support"
    surface_order: ClassVar[int] = 1
    by_normals: ClassVar[bool] = False

    def frame(self, u: Tensor, jet: Jet) -> tuple[Tensor, Tensor]:
        offsets = (u / jet.value[..., None]) @ self.transform.mT
        return offsets, unit(jet.gradient @ self.inverse_transform)

    def surface_from(self, rule: Rule, jet: Jet) -> Surface:
        return self.radial_surface(rule, jet)

    def jacobian(self, x: Tensor) -> Tensor:
        """Dφ = (I + u (u − ∇p/p)ᵀ) / p."""
        u = directions_of(self._vectors(x))
        jet = self.jet(u, 1)
        shear = u[:, :, None] * (u - jet.gradient / jet.value[:, None])[:, None, :]
        return (self.transform + self.transform @ shear) / jet.value[:, None, None]

    def inverse(self, points: Tensor) -> Tensor:
        """Map points (..., d) of the body back to the unit ball."""
        points = self._vectors(points)
        x = (points - self.center) @ self.inverse_transform.mT
        return unit(x) * self.gauge(points)[..., None]

    def weingarten(self, u: Tensor, jet: Jet | None = None) -> Tensor:
        """The Hessian of the gauge at the boundary point u/p, which is p ∇²p(u), over |∇p|."""
        jet = jet or self.jet(self._directions(u), 2)
        inverse = self.inverse_transform
        gradient = jet.gradient @ inverse
        basis = tangent_basis(unit(gradient)) @ inverse.mT[..., None, :, :]
        return basis @ jet.hessian @ basis.mT * (jet.value / gradient.norm(dim=-1))[..., None, None]

    def reference_gauge(self, u: Tensor, order: int) -> Jet:
        return self.jet(u, order)

    def reference_support(self, u: Tensor, order: int) -> Jet:
        return self.dual_jet(u, order)
