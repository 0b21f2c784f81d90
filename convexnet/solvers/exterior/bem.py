"""Boundary elements: Galerkin's method for a single layer that is constant on each panel.

The inner integral over a panel is exact, and the outer one is a Gauss rule. The value is too small
by the square of the density's error, and is extrapolated from two meshes where they allow it.

A curved body, or a polytope of too many facets, is replaced by an inscribed polytope. Hadamard's
formula then adds what the gap between the two contributes, and that term carries the gradient.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import hull
from convexnet.errors import Inadmissible
from convexnet.networks.moments import blocks
from convexnet.quadrature.rule import array
from convexnet.solvers.exterior.flow import Outside, Total, unit_length
from convexnet.solvers.exterior.kernels import Kernel
from convexnet.solvers.exterior.panels import Patches, gauss_points, normals_of, patches_of
from convexnet.solvers.solver import Discretization, SizedSolver

_PANELS, _MOST_PANELS = {2: 64, 3: 150}, {2: 1500, 3: 500}
"""At level 0: on a polytope of few facets, and on any."""
_CURVED = 4
"""A curved body gets so many times more."""
_COARSER = 0.6
"""The second mesh of an extrapolation has this share of the panels."""
_RESOLVED, _DISTINCT = 0.15, 1.2
"""Its expected error must be below this share of that with one panel a patch, and so many times
that of the first mesh."""
_FACETS = 0.7
"""The share of the panels that are an inscribed polytope's facets. Its sharp edges get the rest."""
_DAMPING = 0.1
"""About what the outer rule errs by on neighbouring panels, times the cube of its order."""
_NEXT_ORDER = 0.2
"""What Hadamard's formula leaves out, over the power 3/2 of what it adds."""
_REPORTED = 2.0
"""From this growth on, the outer integrals take a finer rule."""


@dataclass
class BEM(SizedSolver):
    name: ClassVar[str] = "bem"
    abilities: ClassVar[tuple[str, ...]] = ("capacity", "drag")
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    measuring_levels: ClassVar[tuple[float, ...]] = (4, 3)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """The panels for a potential, and those for a flow."""
        method = _Panels(self.growth(level))
        return tuple(method.size(body, components) for components in (1, 3))

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Panels(self.growth(level))


class _Panels(Outside):
    """The mesh is made for each body anew, since its facets may have changed."""

    def __init__(self, growth: float) -> None:
        self.growth = growth

    def _budget(self, body: Body, components: int) -> float:
        wanted = _PANELS[body.dim] * self.growth**2
        if body.faces:
            wanted = max(wanted, len(body.faces.facets[0]) * self.growth)
        else:
            wanted *= _CURVED
        most = _MOST_PANELS[body.dim] * self.growth ** ((body.dim - 1) / 2)
        return max(min(wanted, most) / components**0.5, 12)

    def _own_patches(self, body: Body, budget: float) -> Patches | None:
        if body.faces is None or len(body.faces.facets[0]) > budget:
            return None
        patches = patches_of(body.faces)
        return patches if patches.size(patches.counts(budget)) <= 2 * budget else None

    @torch.no_grad()
    def size(self, body: Body, components: int) -> int:
        budget = self._budget(body, components)
        patches = self._own_patches(body, budget)
        return round(budget) if patches is None else patches.size(patches.counts(budget))

    def strength(self, body: Body, kernel: Kernel, data: Tensor) -> tuple[Total, Tensor]:
        budget = self._budget(body, kernel.components)
        patches = self._own_patches(body, budget)
        if patches is None:
            return self._by_an_inscribed_polytope(body, kernel, data, budget)
        length, order = unit_length(patches.corners), 3 if self.growth > _REPORTED else 2
        fine, coarse = (patches.counts(share * budget) for share in (1, _COARSER))
        value = _Layer(patches.panels(fine) / length, kernel, data, order).strength()
        errors = [patches.error(counts) for counts in (fine, coarse, np.ones_like(fine))]
        if _DISTINCT * errors[0] < errors[1] < _RESOLVED * errors[2]:
            rough = _Layer(patches.panels(coarse) / length, kernel, data, order).strength()
            value = value + (value - rough) * errors[0] / (errors[1] - errors[0])
        return Total(value), length

    def _by_an_inscribed_polytope(
        self, body: Body, kernel: Kernel, data: Tensor, budget: float
    ) -> tuple[Total, Tensor]:
        with torch.no_grad():
            patches = patches_of(_inscribed(body, budget))
            length = unit_length(patches.corners)
            panels = patches.panels(patches.counts(budget)) / length
        layer, (nodes, weights) = _Layer(panels, kernel, data, 2), gauss_points(panels, 3)
        normals = normals_of(panels)
        heights = (panels[:, 0] * normals).sum(1).abs()
        gaps = 1 / body.gauge(body.center + length * nodes) - 1
        # The volume of the gap within the cone over each panel.
        volumes = heights * (weights * ((1 + gaps) ** body.dim - 1)).sum(1) / body.dim
        value, correction = layer.strength(), kernel.pull(layer.density, normals) @ volumes
        # The correction falls like the square of the facets' width, and its error like the cube.
        doubt = _NEXT_ORDER * (correction / value).detach().abs() ** 1.5
        return Total(value + correction, doubt), length


class _Layer:
    """The `density` (n, k) on the panels (n, c, d) whose mean value on each is the data."""

    def __init__(self, panels: Tensor, kernel: Kernel, data: Tensor, order: int) -> None:
        self.panels, self.kernel, self.data, self.order = panels, kernel, data, order
        with torch.no_grad():
            nodes, weights = gauss_points(panels, order)
            count, areas = len(panels), weights.sum(1)
            matrix = panels.new_empty(len(data), count, len(data), count)
            for part in self._parts():
                values = kernel.layer(nodes[part].flatten(0, 1), panels)
                values = values.unflatten(2, (-1, nodes.shape[1])) * weights[part, :, None]
                matrix[:, part] = values.sum(3).transpose(1, 2)
            matrix = matrix.view(len(data) * count, -1)
            load = (data[:, None] * areas).flatten()
            density = _damped_solution((matrix + matrix.mT) / 2, load, _DAMPING / order**3)
            self.density, self.energy = density.view(len(data), -1).mT, density @ matrix @ density

    def _parts(self) -> list[slice]:
        count, dim = len(self.panels), self.panels.shape[2]
        return list(blocks(count, count * (2 * self.order) ** (dim - 1), self.panels, 1))

    def strength(self) -> Tensor:
        """Return twice the total less the energy, which is stationary in the density. The energy's
        gradient is taken block by block."""
        panels = self.panels
        total = gauss_points(panels, self.order)[1].sum(1) @ self.density @ self.data
        if not (panels.requires_grad and torch.is_grad_enabled()):
            return 2 * total - self.energy
        leaf, slope = panels.detach().requires_grad_(), torch.zeros_like(panels)
        for part in self._parts():
            nodes, weights = gauss_points(leaf[part], self.order)
            charges = (weights[..., None] * self.density[part, None]).flatten(0, 1)
            values = self.kernel.layer_field(nodes.flatten(0, 1), leaf, self.density)
            slope += torch.autograd.grad((charges * values).sum(), leaf)[0]
        return 2 * total - self.energy - (slope * (panels - panels.detach())).sum()


def _damped_solution(matrix: Tensor, load: Tensor, damping: float) -> Tensor:
    """Some densities have almost no energy: a constant pressure, or opposite charges on the two
    sides of a thin body. The quadrature can make theirs negative. So a share of the diagonal is
    added, and two steps of iterative refinement take its effect on all other densities away."""
    diagonal = matrix.diagonal().clone()
    for share in damping * 4.0 ** np.arange(5):
        matrix.diagonal().copy_((1 + share) * diagonal)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            continue
        steps, residual = [], load
        for _ in range(3):
            half = torch.linalg.solve_triangular(factor, residual[:, None], upper=False)
            steps.append(torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0])
            residual = share * diagonal * steps[-1]
        if diagonal @ steps[2] ** 2 < 2 * diagonal @ steps[1] ** 2:
            return torch.stack(steps).sum(0)
    raise Inadmissible("the body is too thin for the solver")


def _inscribed(body: Body, budget: float) -> Faces:
    """Return a polytope whose facets take most of the budget. Each new vertex lies above
    one of the facets that leave out the most."""
    if body.faces:
        points = array(body.faces.points)[body.faces.hull.vertices]
    else:
        points = body.sandwich(round(12 * budget)).inner @ array(body.transform).T
    extremes = points @ np.linalg.inv(array(body.transform)).T
    chosen = {*extremes.argmax(0), *extremes.argmin(0), *hull(points, False).simplices[0]}
    most = budget * _FACETS / (body.dim - 1)
    while len(chosen) < min(most, len(points)):
        found = hull(points[sorted(chosen)], around_origin=False)
        planes = np.array_split(found.equations, 1 + len(found.equations) * len(points) // 2**21)
        tops = np.concatenate([(part[:, :-1] @ points.T).argmax(1) for part in planes])
        gaps = (found.equations[:, :-1] * points[tops]).sum(1) + found.equations[:, -1]
        order = np.argsort(-gaps)[: math.ceil(min(len(chosen) / 5, most - len(chosen)))]
        if chosen >= {*tops[order]}:
            break
        chosen |= {*tops[order]}
    tensor = body.center.new_tensor
    return Faces(tensor(points[sorted(chosen)]), tensor(np.eye(body.dim)))
