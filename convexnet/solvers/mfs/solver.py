"""The method of fundamental solutions, for the torsion problem.

u = Σ cⱼ ψ(x − yⱼ) + c₀ − |x|²/2d solves −Δu = 1 for any sources yⱼ outside the body, and the
charges make it vanish on the boundary in the sense of least squares. By the maximum principle, the
error inside is at most the largest |u| on the boundary. A symmetric body gets symmetric sources.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.networks.groups import fold
from convexnet.quadrature.rule import Rule
from convexnet.quadrature.sphere import Gauss, period_of
from convexnet.settings import setting
from convexnet.solvers import polar
from convexnet.solvers.mfs import kernel
from convexnet.solvers.mfs.placement import layout
from convexnet.solvers.solver import Discretization, Field, SizedSolver, Source

_SOURCES = {2: 48, 3: 220, 4: 500}
"""The number of sources at level 0 on a body without symmetry, by dimension."""
_MOST_SOURCES, _MOST_PAIRS = 3000, 6e8
"""The limits on the sources in one fundamental domain, and on the pairs of a collocation point and
a source's image."""


@dataclass
class MFS(SizedSolver):
    """The method of fundamental solutions. Sources lie along the `normal`s or, by `dilation`, along
    the rays.

    `offset` is their distance in units of their spacing; null takes the one with the least error.
    With a `tolerance`, sources are added until the error bound, relative to max u, meets it.

    Args:
        resolution: The factor on the size of every discretisation.
        placement: `dilation` or `normal`.
        offset: The sources' distance from the boundary.
        tolerance: The relative error bound to reach.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> solver = cn.MFS(placement="normal", tolerance=1e-8)
    """

    name: ClassVar[str] = "mfs"
    abilities: ClassVar[tuple[str, ...]] = ("torsion", "ritz", "torsion_max", "slope")
    dims: ClassVar[tuple[int, ...]] = (2, 3, 4)
    measuring_levels: ClassVar[tuple[float, ...]] = (5.5, 2.5, 1.5)

    placement: str = setting("dilation", among=("normal", "dilation"))
    offset: float | None = setting(None, least=0.5, most=20)
    tolerance: float | None = setting(None, above=0)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the number of sources in one fundamental domain."""
        copies = len(polar.isometries(body))
        most = min(_MOST_SOURCES, math.sqrt(_MOST_PAIRS / 2.3 / copies))
        wanted = _SOURCES[body.dim] * self.growth(level) ** (body.dim - 1) / copies**0.5
        return (max(round(min(wanted, most)), 8),)

    def ladder(
        self, body: Body, level: float, rungs: int = 2, step: float = 1.0
    ) -> list[Callable[[], Discretization]]:
        """A `tolerance` would raise every level to the same size, so it sets the finest only."""
        if not self.tolerance:
            return super().ladder(body, level, rungs, step)
        top = self.discretize(body, level).level
        return dataclasses.replace(self, tolerance=None).ladder(body, top, rungs, step)

    @torch.no_grad()
    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> _Sources:
        self.require(body.dim)
        (count,) = self.sizes(body, level)
        sources = _Sources(body, polar.isometries(body), count, variant, self.placement)
        sources.level = level
        best = (math.inf, 0.0)
        for sources.offset in [self.offset] if self.offset else (3.0, 4.5, 6.5):
            field = _Torsion(sources, body)
            error = field.bound / float(field.scale) ** 2 * 2 * body.dim
            if error > 0.7 * best[0]:
                break
            best = error, sources.offset
        sources.offset = best[1] or sources.offset
        if self.tolerance and best[0] > self.tolerance and (count,) < self.sizes(body, math.inf):
            return self.discretize(body, level + 1, variant)
        return sources


class _Sources(Discretization):
    """The discretisation of `MFS`: the rays of the sources and the collocation points, and the
    sources' `offset`."""

    offset, level = 3.0, 0.0

    def __init__(self, body: Body, group: Tensor, count: int, seed: int, placement: str) -> None:
        self.group, self.placement, self.layout = group, placement, layout(body, group, count, seed)

    @cached_property
    def rule(self) -> Rule:
        rays, group = self.layout.rays, self.group.cpu().double().numpy()
        count = (2 if rays.shape[1] == 2 else 1.5) * len(rays) * min(len(group), 16)
        nodes, weights = Gauss().arrays(rays.shape[1], round(count), 0, period_of(group))
        rule = Rule.of(nodes, weights, rays)
        return rule.merged(fold(nodes, group)[0], self.group) if len(group) > 1 else rule

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        if source is not None:
            raise InputError("solver=mfs solves only the torsion problem; use solver=spectral")
        return _Torsion(self, body)


class _Torsion(Field):
    """The torsion function as a sum of fundamental solutions. Lengths are in units of `scale`, the
    body's radius, from its centre."""

    def __init__(self, sources: _Sources, body: Body) -> None:
        self.sources, self.body = sources, body
        rays, weights, spacing, _ = sources.layout
        surface = body.radial_surface(Rule(rays, weights))
        self.scale = surface.offsets.square().sum(1).mean().sqrt()
        x, count = surface.offsets / self.scale, len(spacing)
        distance = (sources.offset * spacing).clamp_max(1.5)[:, None]
        if sources.placement == "normal":
            y = x[:count] + distance * surface.normals[:count]
        else:
            y = x[:count] * (1 + distance / x[:count].norm(dim=1, keepdim=True))
        images = y @ (body.transform @ sources.group @ body.inverse_transform).mT
        solved = _LeastSquares.apply(x, images, weights)
        self.y, self.constant = images.flatten(0, 1), solved[-1]
        self.charges = solved[:-1].repeat(len(images))

    def _at(self, offsets: Tensor) -> Tensor:
        x = offsets / self.scale
        harmonic = kernel.Potential.apply(x, self.y, self.charges) + self.constant
        return self.scale**2 * (harmonic - x.square().sum(1) / (2 * x.shape[1]))

    def _flux(self, offsets: Tensor, normals: Tensor) -> Tensor:
        x = offsets / self.scale
        harmonic = kernel.Flux.apply(x, normals, self.y, self.charges)
        return self.scale * (harmonic - (x * normals).sum(1) / x.shape[1])

    @cached_property
    def bound(self) -> float:  # type: ignore[override]
        """The largest |u| at boundary points that took no part in the fit."""
        with torch.no_grad():
            return float(
                self._at(polar.boundary(self.body, self.sources.layout.probes)).abs().max()
            )

    @cached_property
    def integral(self) -> Tensor:  # type: ignore[override]
        """With q = |x|²/2d, Green's formula gives ∫u = −∫q − ∮ q ∂ₙu + ∮ u ∂ₙq. Adding ∮ u ∂ₙu
        removes the first-order effect of u's error on the boundary."""
        body = self.body
        surface = body.surface() if body.faces else body.radial_surface(self.sources.rule)
        q = surface.offsets.square().sum(1) / (2 * body.dim)
        u, flux = self._at(surface.offsets), self._flux(surface.offsets, surface.normals)
        inside = surface.cone * (u / body.dim - q / (body.dim + 2))
        return surface.rule.integrate(inside + surface.area * (u - q) * flux)

    def values(self, radii: Tensor, u: Tensor) -> Tensor:
        offsets = radii[:, None, None] * polar.boundary(self.body, u)
        return self._at(offsets.flatten(0, 1)).view(len(radii), -1)

    def slope(self, rays: Tensor) -> Tensor:
        surface = self.body.radial_surface(Rule(rays, rays[:, 0]))
        return -self._flux(surface.offsets, surface.normals)


class _LeastSquares(torch.autograd.Function):
    """The charges, by regularised QR. With r the residual and z the adjoint (AᵀA)⁻¹ g, the
    backward pass is the gradient of (A z)·(b − A c) + r·A z at fixed c, z, A z and r."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, images: Tensor, weights: Tensor) -> Tensor:
        target = x.square().sum(1, keepdim=True) / (2 * x.shape[1])
        columns = [kernel.matrix(x, images), torch.full_like(target, len(images)), target]
        system = weights[:, None] * torch.cat(columns, 1)
        size = system.shape[1] - 1
        ridge = torch.finfo(x.dtype).eps ** 0.66 * system[:, :-1].norm()
        padded = torch.cat(
            [system, ridge * torch.eye(size, size + 1, dtype=x.dtype, device=x.device)]
        )
        upper = torch.linalg.qr(padded, mode="r")[1][:size]
        solved = torch.linalg.solve_triangular(upper[:, :-1], upper[:, -1:], upper=True)[:, 0]
        ctx.save_for_backward(x, images, weights, system, upper[:, :-1], solved)
        return torch.cat([solved[:-1], solved[-1:] * len(images)])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, images, weights, system, upper, solved = ctx.saved_tensors
        upstream = torch.cat([upstream[:-1], upstream[-1:] * len(images)])
        half = torch.linalg.solve_triangular(upper.mT, upstream[:, None], upper=False)
        adjoint = torch.linalg.solve_triangular(upper, half, upper=True)[:, 0]
        image = weights * (system[:, :-1] @ adjoint)
        residual = weights * (system[:, -1] - system[:, :-1] @ solved)
        right = torch.stack([solved[:-1], adjoint[:-1]], 1).repeat(len(images), 1)
        left = torch.stack([-image, residual], 1)
        by_x, by_y = kernel.pairing_gradients(x, images.flatten(0, 1), left, right)
        return by_x + image[:, None] * x / x.shape[1], by_y.view_as(images), None
