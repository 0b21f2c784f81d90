"""The paper's mesh-free Galerkin method: radial basis functions and polynomials on the unit ball,
with a penalty for the Dirichlet condition."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import radial_rule
from convexnet.quadrature.sphere import Gauss, spread
from convexnet.settings import setting
from convexnet.solvers import polar
from convexnet.solvers.conditions import Boundary, Condition, condition_of
from convexnet.solvers.galerkin import GalerkinField, Space
from convexnet.solvers.iterative import Need, refuse_too_many
from convexnet.solvers.solver import (
    Discretization,
    Field,
    SizedSolver,
    Solver,
    Source,
    Spectrum,
)
from convexnet.solvers.spectral.solver import Spectral

# Each takes the distance in units of the centres' spacing, and gives ψ and ψ′/r.
KERNELS: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "gaussian": lambda r: ((-(r**2) / 6).exp(), (-(r**2) / 6).exp() / -3),
    "multiquadric": lambda r: ((9 + r**2).sqrt(), (9 + r**2).rsqrt()),
    "polyharmonic": lambda r: (r**3, 3 * r),
    "wendland": lambda r: (
        (1 - r / 10).relu() ** 4 * (0.4 * r + 1),
        -0.2 * (1 - r / 10).relu() ** 3,
    ),
}


@dataclass
class RBF(SizedSolver):
    """The Galerkin method with radial basis functions. `degree` is that of the added polynomials.
    `penalty` is relative to the stiffness, and grows with the resolution, so that its own error
    falls too.

    Args:
        resolution: The factor on the size of every discretisation.
        kernel: `multiquadric`, `gaussian`, `polyharmonic` or `wendland`.
        degree: The degree of the added polynomials.
        penalty: The weight of the boundary condition.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> solver = cn.RBF(kernel="wendland")
    """

    name: ClassVar[str] = "rbf"
    abilities: ClassVar[tuple[str, ...]] = (
        "torsion",
        "ritz",
        "torsion_max",
        "slope",
        "poisson",
        "dirichlet",
        "neumann",
    )
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    accuracy: ClassVar[float] = 1e-2
    pace: ClassVar[float] = 0.6

    kernel: str = setting("multiquadric", among=tuple(KERNELS))
    degree: int = setting(2, least=0, most=6)
    penalty: float = setting(1e5, above=0)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the number of rings of centres."""
        first, most = ((4, 20), (3, 6))[body.dim - 2]
        return (min(max(round(first * self.growth(level)), 2), most),)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        (rings,) = self.sizes(body, level)
        spaces = _Spaces(
            functools.cache(
                functools.partial(_RadialSpace, self, body.center.detach(), rings, variant)
            )
        )
        spaces.sharpest = 6.0 * rings
        return spaces

    def checker(self) -> Solver:
        return Spectral(max(self.resolution, 1.0))


class _Spaces(Discretization):
    def __init__(self, space: Callable[[bool], Space]) -> None:
        self.space = space

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        return GalerkinField(self.space(True), body, source)

    def spectrum(self, body: Body, count: int, boundary: Boundary = "dirichlet") -> Spectrum:
        condition = condition_of(boundary)
        return self.space(condition.fixed).spectrum(body, count, condition)


class _RadialSpace(Space):
    """The span of the radial basis functions and the polynomials. The basis is made orthonormal in
    H¹ of the ball, so that it is well conditioned."""

    def __init__(self, solver: RBF, like: Tensor, rings: int, seed: int, dirichlet: bool) -> None:
        dim = len(like)
        radii, weights = radial_rule(2 * rings + 3, like)
        rule = Gauss().rule(dim, 20 * rings if dim == 2 else 2 * (3 * rings + 4) ** 2, like)
        super().__init__(rule, radii, weights * radii ** (dim - 1))
        shells = [
            k / rings * spread(dim, 6 * k if dim == 2 else 9 * k * k, seed + k)
            for k in range(1, rings + 1)
        ]
        self.centres = like.new_tensor(np.vstack([np.zeros((1, dim)), *shells]))
        powers = itertools.product(range(solver.degree + 1), repeat=dim)
        self.powers = like.new_tensor([p for p in powers if sum(p) <= solver.degree])
        self.kernel, self.rings = KERNELS[solver.kernel], rings

        values, gradients = self._raw(radii[:, None, None] * rule.nodes)
        tables = torch.cat([values[None], torch.einsum("nsd,qnad->sqna", self.frame, gradients)])
        rows = (tables * (self.shells[:, None] * rule.weights).sqrt()[..., None]).flatten(0, 2)
        _, sizes, axes = torch.linalg.svd(torch.linalg.qr(rows, mode="r")[1], full_matrices=False)
        kept = sizes > torch.finfo(like.dtype).eps ** 0.6 * sizes[0]
        self.mixture = axes[kept].mT / sizes[kept]
        self.tables = tables @ self.mixture
        trace = self._raw(rule.nodes)[0] @ self.mixture
        penalty = solver.penalty * (rings / (6 - dim)) ** 4 if dirichlet else 0.0
        share = penalty / rule.weights.sum()
        self.rim = trace * (share * rule.weights).sqrt()[:, None]

    def _raw(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return all functions (..., a) and their gradients (..., a, d) at points of the ball."""
        gaps = self.rings * (z[..., None, :] - self.centres)
        values, ratios = self.kernel(gaps.norm(dim=-1))
        factors = z[..., None, :] ** self.powers
        lowered = self.powers * z[..., None, :] ** (self.powers - 1).clamp_min(0)
        slopes = [
            torch.cat([factors[..., :i], lowered[..., i : i + 1], factors[..., i + 1 :]], -1).prod(
                -1
            )
            for i in range(z.shape[-1])
        ]
        gradients = torch.cat([self.rings * ratios[..., None] * gaps, torch.stack(slopes, -1)], -2)
        return torch.cat([values, factors.prod(-1)], -1), gradients

    def values(self, vectors: Tensor) -> Tensor:
        return (self.tables[0] @ vectors.mT).permute(2, 0, 1)

    def gradients(self, vectors: Tensor) -> Tensor:
        return (self.tables[1:] @ vectors.mT).permute(0, 3, 1, 2)

    def project(self, weights: Tensor) -> Tensor:
        return weights.flatten(1) @ self.tables[0].flatten(0, 1)

    def at(self, body: Body, vector: Tensor, radii: Tensor, rays: Tensor) -> Tensor:
        return torch.stack([self._raw(r * rays)[0] @ (self.mixture @ vector) for r in radii])

    def slope(self, field: GalerkinField) -> Callable[[Tensor], Tensor]:
        def slope(rays: Tensor) -> Tensor:
            body = field.body
            steepness = (body.reference_gauge(rays, 1).gradient @ body.inverse_transform).norm(
                dim=1
            )
            outward = (self._raw(rays)[1] * rays[:, None]).sum(2)
            return (outward @ (self.mixture @ field.vector[0])).abs() * steepness

        return slope

    def energy(self, metric: Tensor, left: Tensor, right: Tensor) -> Tensor:
        penalty = (left @ self.rim.mT * (right @ self.rim.mT)).sum(1)
        return super().energy(metric, left, right) + metric[:, 0, 0].sum() * penalty

    def system(self, geometry: polar.Geometry) -> _Dense:
        return _Dense(self, geometry)


class _Dense:
    """The `System` of a `_RadialSpace`, with dense matrices."""

    def __init__(self, space: _RadialSpace, geometry: polar.Geometry) -> None:
        self.space, self.volume = space, geometry.volume
        self.stiffness = geometry.metric[:, 0, 0].sum() * space.rim.mT @ space.rim
        roots, tables = torch.linalg.cholesky(geometry.metric), space.tables[1:]
        for s in range(len(tables)):
            rows = sum(roots[:, t, s, None] * tables[t] for t in range(s, len(tables)))
            rows = (rows * space.shells.sqrt()[:, None, None]).flatten(0, 1)
            self.stiffness.addmm_(rows.mT, rows)

    def solve(self, load: Tensor) -> Tensor:
        return torch.cholesky_solve(load.mT, torch.linalg.cholesky(self.stiffness)).mT

    def eigenvectors(self, count: int, condition: Condition, need: Need) -> Tensor:
        """The mass matrix is nearly singular, so take the largest modes of (K + σM)⁻¹ M."""
        space = self.space
        refuse_too_many(count, len(self.stiffness))
        rows = space.tables[0] * (space.shells[:, None] * self.volume).sqrt()[..., None]
        mass = rows.flatten(0, 1).mT @ rows.flatten(0, 1)
        factor = torch.linalg.cholesky(
            self.stiffness + self.volume.sum() ** (-2 / len(space.tables[1:])) * mass
        )
        root = torch.linalg.solve_triangular(factor, mass.new_ones(len(mass)).diag(), upper=False)
        return torch.linalg.eigh(root @ mass @ root.mT)[1].mT.flip(0)[:count] @ root
