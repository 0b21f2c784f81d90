"""Boundary elements: Galerkin's method for a single layer that is constant on each panel.

The inner integral over a panel is exact, and the outer one is a Gauss rule. The value is too small
by the square of the density's error, and is extrapolated from two meshes where they allow it.

A curved body, or a polytope of too many facets, is replaced by an inscribed polytope. Hadamard's
formula then adds what the gap between the two contributes, and that term carries the gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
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
from convexnet.quadrature.sphere import spread
from convexnet.solvers.exterior.flow import Outside, Total, unit_length
from convexnet.solvers.exterior.kernels import Kernel
from convexnet.solvers.exterior.panels import Patches, gauss_points, normals_of, patches_of
from convexnet.solvers.solver import Discretization, SizedSolver

_PANELS, _MOST_PANELS = {2: 64, 3: 150}, {2: 1500, 3: 500}
"""The number of panels at level 0, by dimension: on a polytope of few facets, and the most on any
body."""
_CURVED = 4
"""A curved body gets so many times more panels."""
_COARSER = 0.6
"""The second mesh of an extrapolation has this share of the panels."""
_RESOLVED, _DISTINCT = 0.15, 1.2
"""For an extrapolation, the second mesh's expected error must be below the first share of the error
with one panel a patch, and above the second number times that of the first mesh."""
_FLAT, _IRREGULAR = 20.0, 10.0
"""On a body whose `flatness` reaches the first number, the value may be off by the second number
times the expected error."""
_CLOSER = 0.5
"""The share of the usual step between two levels of a ladder, on a polytope of few facets."""
_FEW_FACETS = 80
"""A polytope of no more facets is never replaced by an inscribed one."""
_FACETS = (0.03, 0.08, 0.2, 0.6)
"""The numbers of facets that are tried for an inscribed polytope, as shares of the panels."""
_DAMPING = 0.1
"""The approximate error of the outer rule on neighbouring panels, times the cube of its order."""
_NEXT_ORDER = 0.2
"""The relative error of Hadamard's formula is about this times the power 3/2 of its relative
correction."""
_FINER_RULE_GROWTH = 2.0
"""Above this `growth` of the resolution, the outer integrals take a finer rule."""


@dataclass
class BEM(SizedSolver):
    """The boundary element method, for capacity and drag."""

    name: ClassVar[str] = "bem"
    abilities: ClassVar[tuple[str, ...]] = ("capacity", "drag")
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    measuring_levels: ClassVar[tuple[float, ...]] = (4, 3)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the numbers of panels for a potential and for a flow."""
        method = _Panels(self.growth(level))
        return tuple(method.size(body, components) for components in (1, 3))

    def ladder(
        self, body: Body, level: float, rungs: int = 2, step: float = 1.0
    ) -> list[Callable[[], Discretization]]:
        """On few facets the panels multiply fastest, so that three levels may lie closer."""
        closer = rungs > 2 and _has_few_facets(body)
        return super().ladder(body, level, rungs, _CLOSER * step if closer else step)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Panels(self.growth(level))


def _has_few_facets(body: Body) -> bool:
    return body.faces is not None and len(body.faces.without_twins.facets[0]) <= _FEW_FACETS


class _Panels(Outside):
    """The discretisation of `BEM`, which fixes only the resolution. The mesh is made for each body
    anew, since its facets may have changed."""

    def __init__(self, growth: float) -> None:
        self.growth, self.order = growth, 3 if growth > _FINER_RULE_GROWTH else 2

    def _budget(self, body: Body, components: int) -> float:
        """Return about how many panels a field of so many components gets."""
        wanted = _PANELS[body.dim] * self.growth**2
        if body.faces:
            wanted = max(wanted, len(body.faces.without_twins.facets[0]) * self.growth)
        else:
            wanted *= _CURVED
        most = _MOST_PANELS[body.dim] * self.growth ** ((body.dim - 1) / 2)
        return max(min(wanted, most) / components**0.5, 12)

    def _mesh(self, body: Body, components: int) -> _Mesh:
        """Return the polytope with which the budget is expected to give the least error."""
        budget, options = self._budget(body, components), []
        if body.faces and len(body.faces.without_twins.facets[0]) <= max(budget, _FEW_FACETS):
            options.append(_Mesh(patches_of(body.faces.without_twins), budget))
        if _has_few_facets(body):
            return options[0]
        with torch.no_grad():
            for faces, gap in _inscribed(body, [share * budget for share in _FACETS]):
                options.append(_Mesh(patches_of(faces), budget, gap))
        return min(options, key=lambda mesh: mesh.expected_error)

    @torch.no_grad()
    def size(self, body: Body, components: int) -> int:
        if _has_few_facets(body):
            return self._mesh(body, components).size
        return round(self._budget(body, components))

    def strength(self, body: Body, kernel: Kernel, data: Tensor) -> tuple[Total, Tensor]:
        mesh = self._mesh(body, kernel.components)
        patches, length = mesh.patches, unit_length(mesh.patches.corners)
        layer = _Layer(patches.panels(mesh.counts) / length, kernel, data, self.order)
        value, coarse = layer.strength(), patches.counts(_COARSER * mesh.budget)
        errors = [patches.error(each) for each in (mesh.counts, coarse, np.ones_like(coarse))]
        uncertainty = errors[0]
        if _DISTINCT * errors[0] < errors[1] < _RESOLVED * errors[2]:
            rough = _Layer(patches.panels(coarse) / length, kernel, data, self.order).strength()
            change = (value - rough) * errors[0] / (errors[1] - errors[0])
            value, uncertainty = value + change, 0.0
        # Panels that are wider than a body is thick converge less regularly.
        uncertainty += min(patches.flatness / _FLAT, 1.0) ** 2 * _IRREGULAR * errors[0]
        if mesh.gap is None:
            return Total(value, uncertainty), length
        correction = layer.gain_up_to(body, length)
        left_out = _NEXT_ORDER * (correction / value).detach().abs() ** 1.5
        return Total(value + correction, uncertainty + left_out), length


class _Mesh:
    """The division of a polytope's patches into about `budget` panels. `gap` is the share of the
    body's width that an inscribed polytope leaves out on average."""

    def __init__(self, patches: Patches, budget: float, gap: float | None = None) -> None:
        self.patches, self.budget, self.gap = patches, budget, gap
        self.counts = patches.counts(budget)
        self.size = patches.size(self.counts)

    @property
    def expected_error(self) -> float:
        if self.size > 1.5 * self.budget:
            return 1.0 + self.size
        return self.patches.error(self.counts) + _NEXT_ORDER * (self.gap or 0.0) ** 1.5


class _Layer:
    """A single layer: the `density` (n, k) on the panels (n, c, d) whose field has the data as its
    mean value on each panel."""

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

    def gain_up_to(self, body: Body, length: Tensor) -> Tensor:
        """Return Hadamard's estimate of what the total gains if the panels move out to the body."""
        (nodes, weights), normals = gauss_points(self.panels, 3), normals_of(self.panels)
        heights = (self.panels[:, 0] * normals).sum(1).abs()
        growth = body.gauge(body.center + length * nodes) ** -body.dim - 1
        volumes = heights * (weights * growth).sum(1) / body.dim
        return self.kernel.pull(self.density, normals) @ volumes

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
    """Solve for the density. Some densities have almost no energy: a constant pressure, or opposite
    charges on the two sides of a thin body. The quadrature can make theirs negative. So a share of
    the diagonal is added, and two steps of iterative refinement take its effect on all other
    densities away."""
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


def _inscribed(body: Body, sizes: Sequence[float]) -> Iterator[tuple[Faces, float]]:
    """Yield polytopes with about these rising numbers of facets, and their `_Mesh.gap`. Each new
    vertex lies above one of the facets that leave out the most."""
    if body.faces:
        points = array(body.faces.points)[body.faces.hull.vertices]
    else:
        points = body.sandwich(round(16 * sizes[-1])).inner @ array(body.transform).T
    tensor, whole = body.center.new_tensor, hull(points)
    # Extreme points in many directions surround the centre.
    chosen = {*(points @ array(body.inverse_transform).T @ spread(body.dim, 20).T).argmax(0)}
    for size in sizes:
        most = min(size / (body.dim - 1), len(points))
        while True:
            found = hull(points[sorted(chosen)], around_origin=False)
            count = 1 + len(found.equations) * len(points) // 2**21
            planes = np.array_split(found.equations, count)
            tops = np.concatenate([(part[:, :-1] @ points.T).argmax(1) for part in planes])
            gaps = (found.equations[:, :-1] * points[tops]).sum(1) + found.equations[:, -1]
            wanted = max(math.ceil(min(len(chosen) / 5, most - len(chosen))), 0)
            new = {*tops[np.argsort(-gaps)[:wanted]], *tops[found.equations[:, -1] >= 0]}
            if new <= chosen:
                break
            chosen |= new
        faces = Faces(tensor(points[sorted(chosen)]), tensor(np.eye(body.dim)))
        yield faces, max(1 - found.volume / whole.volume, 0.0) / body.dim
