"""Functionals that are integrals over the body or its boundary.

A support body's area element is a curvature, which hides between the nodes near a flat side.
Where an integration by parts removes it, that form is used.
"""

import math

from torch import Tensor

from convexnet.bodies import extremes
from convexnet.functionals.functional import functional
from convexnet.functionals.pieces import geometric
from convexnet.functionals.sampling import Sampling
from convexnet.quadrature.rule import sphere_area


class Integrals(Sampling):
    @functional(0, per_dim=1, model=geometric(extremes.volume))
    def volume(self) -> Tensor:
        """The volume; in the plane, the area. For a support body there it is ½ ∫ h² − h′²."""
        if self.body.by_normals and self.dim == 2:
            jet = self.jet(1)
            area = self.rule.integrate(jet.value**2 - jet.gradient.square().sum(-1) / 2)
            return area * self.body.determinant
        return self.surface.volume

    @functional(-1, per_dim=1, model=geometric(extremes.perimeter))
    def perimeter(self) -> Tensor:
        """The measure of the boundary; in space, its area. A support body has ∫ h, and in
        space ∫ h² − ½ |∇h|²."""
        if self.body.by_normals and self.dim <= 3:
            h, points, element = self.gauss_image
            integrand = h if self.dim == 2 else (3 * h**2 - points.square().sum(-1)) / 2
            return self.rule.integrate(integrand * element)
        return self.surface.perimeter

    @functional(2, dims=(2, 3))
    def area(self) -> Tensor:
        """The volume in the plane, and the perimeter in space."""
        return self.volume if self.dim == 2 else self.perimeter

    @functional(-1, per_dim=1)
    def surface_area(self) -> Tensor:
        """Another name of the perimeter."""
        return self.perimeter

    @functional(2, per_dim=1)
    def inertia(self) -> Tensor:
        """The polar moment ∫ |x − centroid|²."""
        return self.surface.volume * self.surface.covariance.diagonal(dim1=-2, dim2=-1).sum(-1)

    def _second_moments(self) -> Tensor:
        """Return the matrix ∫ (x − centroid)(x − centroid)ᵀ."""
        if self.faces:
            return self.faces.volume() * self.faces.covariance()
        return self.surface.volume * self.surface.covariance

    def _moment_about(self, axis: int) -> Tensor:
        diagonal = self._second_moments().diagonal(dim1=-2, dim2=-1)
        return diagonal.sum(-1) - diagonal[..., axis]

    @functional(2, per_dim=1, dims=(2, 3), located=True)
    def inertia_x(self) -> Tensor:
        """The second moment about the centroid's x-axis: ∫ y² in the plane, ∫ y² + z² in space."""
        return self._moment_about(0)

    @functional(2, per_dim=1, dims=(2, 3), located=True)
    def inertia_y(self) -> Tensor:
        """The second moment about the centroid's y-axis."""
        return self._moment_about(1)

    @functional(2, per_dim=1, dims=(3,), located=True)
    def inertia_z(self) -> Tensor:
        """The second moment about the centroid's z-axis."""
        return self._moment_about(2)

    @functional(2, per_dim=1, dims=(2, 3), located=True)
    def inertia_xy(self) -> Tensor:
        """The product moment ∫ x y about the centroid."""
        moments = self._second_moments()
        if not self.softness and moments.ndim == 2:
            # The terms cancel on a symmetric body, so the rounding is that of the whole moment.
            whole, own = float(moments.detach().trace()), abs(float(moments.detach()[0, 1]))
            self.doubts["inertia_xy"] = 1e-14 * whole / own if own else 0.0
        return moments[..., 0, 1]

    @functional(1, prefers="support")
    def mean_width(self) -> Tensor:
        """The mean distance of two parallel supporting planes."""
        if self.dim == 2:
            return self.perimeter / math.pi
        if self.body.by_normals and self.softness:
            h, _, element = self.gauss_image
            return 2 * self.rule.integrate(h * element) / sphere_area(self.dim)
        # Even normals also serve a long body, whose own crowd around its waist.
        return 2 * self.rule.integrate(self.heights(self.rule.nodes)) / sphere_area(self.dim)

    @functional(0, per_dim=-1, prefers="support", centred=True)
    def polar_volume(self) -> Tensor:
        """The volume of the polar body about the centre. It is (1/d) ∫ h⁻ᵈ."""
        body = self.body
        reach = self.jet(1) if body.by_normals else body.reference_support(self.rule.nodes, 0)
        size = body.determinant
        return self.rule.integrate(reach.value**-self.dim) / self.dim / size

    @functional(-3, per_dim=1, order=2, batched=False)
    def willmore(self) -> Tensor:
        """∫ H², with H the mean of the principal curvatures. It is 4π for a ball in space."""
        return self._mean_curvature_power(2)

    @functional(-2, per_dim=1, batched=False)
    def mean_curvature_integral(self) -> Tensor:
        """∫ H over the boundary. That is 2π in the plane and 2π times the mean width in space,
        also with edges."""
        if self.dim > 3:
            return self._mean_curvature_power(1)
        return 2 * math.pi * self.mean_width ** (self.dim - 2)

    def _mean_curvature_power(self, power: int) -> Tensor:
        body, jet = self.body, self.jet(2)
        curvature = body.weingarten(self.rule.nodes, jet).diagonal(dim1=-2, dim2=-1).mean(-1)
        return self.rule.integrate(curvature**power * body.surface_from(self.rule, jet).area)
