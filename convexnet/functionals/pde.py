"""Functionals of the torsion function (−Δu = 1, u = 0 on the boundary) and of the spectrum."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import directions_of
from convexnet.functionals import axial
from convexnet.functionals.functional import functional
from convexnet.functionals.pieces import eigenvalue_model, soft_kth
from convexnet.functionals.sampling import Sampling
from convexnet.quadrature.extrema import peaks, soft_max
from convexnet.quadrature.rule import radial_rule
from convexnet.quadrature.sphere import Gauss, spread
from convexnet.solvers import polar

_RAYS = {2: 256, 3: 800, 4: 2000}
"""By dimension, the number of rays from which the search for the greatest slope starts."""


def _eigenvalue(boundary: str, thinnest: float = 5.0) -> dict[str, Any]:
    """Return the facts that all eigenvalue functionals have in common."""
    model = functools.partial(eigenvalue_model, boundary)
    return {"errs": 1, "thinnest": thinnest, "batched": False, "model": model}


class Solutions(Sampling):
    """The part of `Measurements` that solves PDEs inside the body."""

    @functional(2, per_dim=1, needs="torsion", errs=-1, batched=False)
    def torsion(self) -> Tensor:
        """The torsional rigidity ∫u, where −Δu = 1 and u = 0 on the boundary."""
        return self.torsion_function.integral

    @functional(2, needs="torsion_max", batched=False)
    def torsion_max(self) -> Tensor:
        """The maximum of that u. Its root is concave, so a shrinking pattern finds the one peak."""
        field, like = self.torsion_function, self.body.center.detach()
        if self.meridian:
            return axial.greatest_value(self.body, field)

        def at(z: Tensor) -> Tensor:
            return field.values(z.norm(dim=1), directions_of(z)).diagonal()

        rays = spread(self.dim, 4 * self.dim**2)
        pattern = like.new_tensor(np.vstack([0 * rays[:1], 0.4 * rays, -rays]))
        best = torch.zeros_like(like)
        with torch.no_grad():
            for size in 0.3 * 0.5 ** np.arange(11 if self.softness else 16):
                best = best + size * pattern[at(best + size * pattern).argmax(0, True)][0]
        value = at(best[None])[0]
        if self.faces is None or self.dim != 3:
            return value
        return value + (self._mean_value(best) - value).detach()

    @torch.no_grad()
    def _mean_value(self, z: Tensor) -> Tensor:
        """Return the torsion function u at the reference point z, by the mean value property.

        Along the flat ridge of a long polytope, the greatest value is a ripple of the elements. But
        u + r²/6 is harmonic, so a mean over a ball gives u at its middle, without ripples.
        """
        assert self.faces is not None
        body, (normals, heights) = self.body, self.faces.supports()
        offset = z.norm() * polar.boundary(body, directions_of(z))[0]
        sphere, (radii, weights) = Gauss().rule(3, 200, z), radial_rule(5, z)
        weights, radii = (
            weights * (radii - radii**3) ** 2,
            radii * (heights - normals @ offset).min(),
        )
        means = []
        for radius in radii:
            points = offset + radius * sphere.nodes
            rays = directions_of(points @ body.inverse_transform.mT)
            values = self.torsion_function.values(body.gauge(body.center + points), rays).diagonal()
            means.append(sphere.integrate(values) / sphere.weights.sum() + radius**2 / 6)
        return torch.stack(means) @ weights / weights.sum()

    @functional(1, needs="slope", batched=False)
    def torsion_gradient(self) -> Tensor:
        """Its greatest slope |∇u|, which is reached on the boundary."""
        if self.meridian:
            training = bool(self.softness or self.scope.least_gain)
            return axial.greatest_slope(self.body, self.torsion_function, training)
        slope = self.torsion_function.slope
        u = self.body.center.new_tensor(spread(self.dim, _RAYS[self.dim], len(self.rule)))
        if self.softness:
            slopes = slope(u)
            return soft_max(slopes, self.softness * slopes.mean())
        return slope(peaks(slope, u, 3, 16 // (self.dim - 1))[1][:1])[0]

    @functional(-2, needs="dirichlet", **_eigenvalue("dirichlet", thinnest=30.0))
    def dirichlet(self, k: int) -> Tensor:
        """The k-th eigenvalue of −Δ with u = 0 on the boundary."""
        return soft_kth(self.spectrum("dirichlet", k).values, k, self.softness)

    @functional(-2, needs="neumann", **_eigenvalue("neumann"))
    def neumann(self, k: int) -> Tensor:
        """The k-th eigenvalue above zero with ∂ₙu = 0. On a thin body the solvers
        overestimate it, by the length squared."""
        return soft_kth(self.spectrum("neumann", k).values, k, self.softness)

    @functional(-1, needs="steklov", **_eigenvalue("steklov"))
    def steklov(self, k: int) -> Tensor:
        """The k-th σ above zero with Δu = 0 and ∂ₙu = σu."""
        return soft_kth(self.spectrum("steklov", k).values, k, self.softness)

    @functional(None, takes="index and coefficient", needs="robin", **_eigenvalue("robin"))
    def robin(self, arguments: tuple[int, Any]) -> Tensor:
        """The k-th eigenvalue of −Δ with ∂ₙu + a u = 0, where a may be a formula too."""
        k, a = arguments
        values = self.spectrum("robin", k, a).values
        if not torch.is_grad_enabled():  # It may be near 0, and is no more accurate for that.
            scale = self.surface.perimeter / self.surface.volume + 3 * (-self.coefficient(a)).relu()
            self.slack["robin", arguments] = 1e-9 * float(scale) ** 2
        return soft_kth(values, k, self.softness)
