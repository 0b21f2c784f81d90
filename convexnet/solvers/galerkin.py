"""What Galerkin methods on the grid of radii × rays share: the solves and their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import Rule
from convexnet.solvers import polar
from convexnet.solvers.conditions import Condition
from convexnet.solvers.iterative import EXACTLY, Need
from convexnet.solvers.solver import Field, Source, Spectrum


class System(Protocol):
    """The matrices of one body. Vectors are rows (k, size), and nothing here has a graph."""

    def solve(self, load: Tensor) -> Tensor: ...

    def eigenvectors(self, count: int, condition: Condition, need: Need) -> Tensor: ...


class Space:
    """Trial functions, known at `radii` (q,) × the nodes of `rule`; `shells` (q,) is r^(d−1) dr."""

    def __init__(self, rule: Rule, radii: Tensor, shells: Tensor) -> None:
        self.rule, self.radii, self.shells = rule, radii, shells
        self.frame = polar.frames(rule.nodes)

    def geometry(self, body: Body) -> polar.Geometry:
        return polar.geometry(body, self.rule, self.frame)

    def values(self, vectors: Tensor) -> Tensor:
        """Return the functions (k, q, n) on the grid."""
        raise NotImplementedError

    def trace(self, vectors: Tensor) -> Tensor:
        """Return the functions (k, n) on the boundary."""
        raise NotImplementedError

    def gradients(self, vectors: Tensor) -> Tensor:
        """Return ξ (d, k, q, n) on the grid."""
        raise NotImplementedError

    def project(self, weights: Tensor) -> Tensor:
        """The transpose of `values`."""
        raise NotImplementedError

    def at(self, body: Body, vector: Tensor, radii: Tensor, rays: Tensor) -> Tensor:
        """Return one function at any radii × rays."""
        raise NotImplementedError

    def slope(self, field: GalerkinField) -> Callable[[Tensor], Tensor]:
        """Return `Field.slope` of a solution in this space."""
        raise NotImplementedError

    def system(self, geometry: polar.Geometry) -> System:
        raise NotImplementedError

    def constant_modes(self, condition: Condition) -> int:
        """Return how many of the lowest modes are constant, and so are left out."""
        return condition.skip

    def energy(self, metric: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Return ∫ ∇v·∇w (k,) for fixed vectors, with a graph in the metric alone."""
        first = self.gradients(left)
        second = (first if right is left else self.gradients(right)) * self.shells[:, None]
        density = torch.stack([(a * b).sum(1) for a in first for b in second], 2)
        return density.flatten(1) @ metric.flatten()

    def spectrum(
        self, body: Body, count: int, condition: Condition, need: Need = EXACTLY
    ) -> Spectrum:
        """Return the lowest eigenvalues. The Rayleigh quotient of a fixed eigenvector has the
        eigenvalue's gradient."""
        geometry, skip = self.geometry(body), self.constant_modes(condition)
        with torch.no_grad():
            vectors = self.system(geometry).eigenvectors(count + skip, condition, need)[skip:]

        def quotients(modes: Tensor) -> Tensor:
            mass = self.shells @ self.values(modes).square() @ geometry.volume
            trace = self.trace(modes).square() @ geometry.area if condition.traced else None
            return condition.quotient(self.energy(geometry.metric, modes, modes), mass, trace)

        return Spectrum(
            quotients(vectors),
            lambda index, radii, u: self.at(body, vectors[index], radii, u),
            lambda mixtures: quotients(mixtures @ vectors),
        )


class GalerkinField(Field):
    """The Galerkin solution of a Poisson problem. `solved` holds the coefficients of the state and,
    unless the problem is that of torsion, of the adjoint."""

    def __init__(self, space: Space, body: Body, source: Source | None) -> None:
        self.space, self.body, self.torsion = space, body, source is None
        self.geometry = geometry = space.geometry(body)
        self.measure = self.load = space.shells[:, None] * geometry.volume
        if source is not None:
            points = body.center + space.radii[:, None, None] * geometry.offsets
            self.load = self.measure * source(points)
        with torch.no_grad():
            self.system = space.system(geometry)
            loads = self.load[None] if self.torsion else torch.stack([self.load, self.measure])
            self.solved = self.system.solve(space.project(loads))

    @cached_property
    def integral(self) -> Tensor:  # type: ignore[override]
        """The Lagrangian ∫u + ∫ f p − ∫ ∇u·∇p, where the adjoint p is the torsion function."""
        state = self.solved[:1]
        adjoint = state if self.torsion else self.solved[1:]
        values = self.space.values(self.solved)
        work = (values[0] * self.measure + values[-1] * self.load).sum()
        return work - self.space.energy(self.geometry.metric, state, adjoint)[0]

    @cached_property
    @torch.enable_grad()
    def vector(self) -> Tensor:
        """The solution's coefficients (1, size). They are cached, so they must keep their graph
        even if a search for a peak asks first."""
        return _State.apply(
            self.geometry.metric, self.load, self.solved[:1], self.space, self.system.solve
        )

    def values(self, radii: Tensor, u: Tensor) -> Tensor:
        return self.space.at(self.body, self.vector[0], radii, u)

    def slope(self, rays: Tensor) -> Tensor:
        return self._slope(rays)

    @cached_property
    @torch.enable_grad()
    def _slope(self) -> Callable[[Tensor], Tensor]:
        return self.space.slope(self)


class _State(torch.autograd.Function):
    """The solution as a function of metric and load. Its backward pass is one adjoint solve."""

    @staticmethod
    def forward(
        ctx: Any, metric: Tensor, load: Tensor, state: Tensor, space: Space, solve: Callable
    ) -> Tensor:
        ctx.save_for_backward(metric, state)
        ctx.space, ctx.solve = space, solve
        return state.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (metric, state), adjoint = ctx.saved_tensors, ctx.solve(upstream)
        with torch.enable_grad():
            metric = metric.detach().requires_grad_()
            (by_metric,) = torch.autograd.grad(ctx.space.energy(metric, state, adjoint)[0], metric)
        return -by_metric, ctx.space.values(adjoint)[0], None, None, None
