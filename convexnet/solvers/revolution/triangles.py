"""The second method inside a body of revolution: Lagrange elements from scikit-fem, on a Delaunay
mesh of the half-section. It shares neither mesh, basis nor eigensolver with `Frusta`, and has no
gradient."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.meridian import Meridian
from convexnet.bodies.revolved import DIMS
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import array
from convexnet.solvers.conditions import Condition, Robin, Steklov
from convexnet.solvers.revolution.frusta import INSIDE
from convexnet.solvers.revolution.harmonics import ByHarmonics
from convexnet.solvers.revolution.mesh import graded, meridian_of
from convexnet.solvers.solver import Discretization, Field, SizedSolver, Source, Spectrum
from convexnet.solvers.sparse import factored

_ELEMENTS, _MOST_ELEMENTS = 8, 200
"""The elements along the meridian at level 0, and the most that a thin body gets."""
_LAYERS_PER_DOUBLING = 3
"""At a corner the elements halve so many times for each doubling of the resolution."""
_MANY_SIDES = 600
"""On more sides the elements are quadratic, and else quartic."""
_DEPTH = 1e-4
"""The relative depth from which the slope at the boundary is extrapolated."""


@dataclass
class Triangles(SizedSolver):
    name: ClassVar[str] = "triangles"
    checks: ClassVar[tuple[str, ...]] = INSIDE
    dims: ClassVar[tuple[int, ...]] = DIMS

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        return _Elements(meridian_of(body), self.growth(level))


def _nodes(meridian: Meridian, spacing: float, layers: int) -> np.ndarray:
    """Return points on the meridian, and inside on grids that halve towards its short sides."""
    from scipy.spatial import KDTree

    rim = array(graded(meridian, spacing, layers, 0.5).points)
    lengths = np.linalg.norm(np.diff(rim, axis=0), axis=1)
    finest = np.minimum(np.append(lengths, np.inf), np.append(np.inf, lengths))
    low, high = np.floor(rim.min(0) / spacing), np.ceil(rim.max(0) / spacing)
    cells = np.mgrid[0 : high[0] + 1, low[1] : high[1] + 1].reshape(2, -1).T
    around, tree, found = np.mgrid[-2:3, -2:3].reshape(2, -1).T, KDTree(rim), []
    poles, tensor = array(meridian.poles), meridian.points.new_tensor
    while len(cells):
        points = spacing * cells[cells[:, 0] >= 0]
        nearest = poles[meridian.side_along(*tensor(points).T)]
        depths = (1 - (nearest * points).sum(1)) / np.linalg.norm(nearest, axis=1)
        found.append(points[(depths > 0.4 * spacing) & (tree.query(points)[0] > 0.6 * spacing)])
        spacing /= 2
        near = np.round(rim[finest < 1.5 * spacing] / spacing)
        cells = np.unique((near[:, None] + around).reshape(-1, 2), axis=0)
    return np.vstack([rim, np.unique(np.vstack(found) + 0.0, axis=0)])


def _mesh(points: np.ndarray) -> Any:
    """Return the Delaunay mesh, without the flat triangles along a straight side."""
    from scipy.spatial import Delaunay
    from skfem import MeshTri

    triangles = Delaunay(points).simplices
    edges = points[triangles[:, 1:]] - points[triangles[:, :1]]
    solid = np.abs(np.linalg.det(edges)) > 1e-9 * np.square(edges).sum((1, 2))
    used, triangles = np.unique(triangles[solid], return_inverse=True)
    return MeshTri(*(np.ascontiguousarray(x.T) for x in (points[used], triangles.reshape(-1, 3))))


class _Elements(ByHarmonics):
    """The matrices on one meridian. Lengths are in units of its `size`."""

    def __init__(self, meridian: Meridian, growth: float) -> None:
        import skfem
        from skfem.helpers import dot

        self.size, self.dim = float(meridian.points.abs().max()), meridian.dim
        self.meridian = meridian = Meridian(meridian.points.detach() / self.size, meridian.dim)
        length, thickness = (
            float(meridian.lengths.sum()),
            1 / float(meridian.poles.norm(dim=1).max()),
        )
        spacing = max(min(length / _ELEMENTS, thickness), length / _MOST_ELEMENTS) / growth
        many = len(meridian.lengths) > _MANY_SIDES
        layers = round(_LAYERS_PER_DOUBLING * np.log2(2 * growth))
        mesh = _mesh(_nodes(meridian, spacing / (4 if many else 1), layers))
        element = skfem.ElementTriP2() if many else skfem.ElementTriP4()
        order = min(2 * element.maxdeg + self.dim - 2, 19)
        self.basis = skfem.Basis(mesh, element, intorder=order)
        outer = mesh.boundary_facets()
        on_axis = ~mesh.p[0, mesh.facets[:, outer]].any(0)
        self.on_axis, self.on_rim = (
            self.basis.get_dofs(outer[x]).all() for x in (on_axis, ~on_axis)
        )
        rim = skfem.FacetBasis(mesh, element, facets=outer[~on_axis], intorder=order)

        def matrix(basis: Any, product: Any, power: int = self.dim - 2) -> Any:
            return skfem.BilinearForm(lambda u, v, w: product(u, v) * w.x[0] ** power).assemble(
                basis
            )

        self.stiffness = matrix(self.basis, lambda u, v: dot(u.grad, v.grad))
        self.mass, self.trace = (matrix(each, lambda u, v: u * v) for each in (self.basis, rim))
        self.centrifugal = matrix(self.basis, lambda u, v: u * v, self.dim - 4)

    def _free(self, fixed: bool, degree: int = 0) -> np.ndarray:
        held = [*(self.on_rim if fixed else ()), *(self.on_axis if degree else ())]
        return np.delete(np.arange(self.basis.N), np.array(held, int))

    def at(self, body: Body, vector: np.ndarray, radii: Tensor, rays: Tensor) -> Tensor:
        """Return a function at the fractions `radii` of the `rays`, as `Field.values` does."""
        ends, reach = (
            rays / body.reference_gauge(rays, 0).value[:, None],
            body.transform.norm(dim=0),
        )
        ends = torch.stack([reach[0] * ends[:, :-1].norm(dim=1), reach[-1] * ends[:, -1]])
        points = array(ends[:, None] * radii[:, None].clamp_max(1 - 1e-9) / self.size).reshape(
            2, -1
        )
        points[0] = points[0].clip(1e-12)
        parts = np.array_split(points, 1 + points.shape[1] // 200, axis=1)
        try:
            values = np.concatenate([self.basis.probes(part) @ vector for part in parts])
        except ValueError:
            raise Inadmissible("a point lies outside the mesh") from None
        return rays.new_tensor(values).view(len(radii), -1)

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        free, load = self._free(True), self.mass @ np.ones(self.basis.N)
        solution = np.zeros(self.basis.N)
        solution[free] = factored(self.stiffness[free][:, free])(load[free])
        field = _Torsion(self, body, self.size**2 * solution)
        total = self.meridian.turn * self.size ** (self.dim + 2) * load @ solution
        field.integral = body.center.new_tensor(total)
        return field

    def modes(self, body: Body, degree: int, count: int, condition: Condition) -> Spectrum:
        """Lanczos's method for the greatest eigenvalues of the inverse, shifted below all modes."""
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

        energy = self.stiffness + degree * (degree + self.dim - 3) * self.centrifugal
        mass, power = (self.trace, 1) if isinstance(condition, Steklov) else (self.mass, 2)
        shift = 1.0
        if isinstance(condition, Robin):
            a = condition.number * self.size
            energy = energy + a * self.trace
            ratio = float(self.meridian.perimeter() / self.meridian.volume())
            shift += 10 * max(-a, 0) * (ratio - a)
        free, skip = self._free(condition.fixed, degree), 0 if degree else condition.skip
        shifted, mass = (energy + shift * mass)[free][:, free], mass[free][:, free]
        inverse = LinearOperator(shifted.shape, factored(shifted), dtype=float)
        start = np.random.default_rng(0).standard_normal(len(free))
        try:
            found, vectors = eigsh(mass, count + skip, shifted, which="LA", v0=start, Minv=inverse)
        except ArpackError:
            raise Inadmissible("the eigenvalues of the second method did not converge") from None
        order, full = np.argsort(-found)[skip:], np.zeros((self.basis.N, count))
        full[free] = vectors[:, order]
        values = body.center.new_tensor((1 / found[order] - shift) / self.size**power)
        return Spectrum(
            values, lambda index, radii, rays: self.at(body, full[:, index], radii, rays)
        )


class _Torsion(Field):
    def __init__(self, elements: _Elements, body: Body, vector: np.ndarray) -> None:
        self.elements, self.body, self.vector = elements, body, vector

    def values(self, radii: Tensor, u: Tensor) -> Tensor:
        return self.elements.at(self.body, self.vector, radii, u)

    def slope(self, rays: Tensor) -> Tensor:
        near, far = self.values(1 - rays.new_tensor([_DEPTH, 2 * _DEPTH]), rays)
        conormals = self.body.reference_gauge(rays, 1).gradient @ self.body.inverse_transform
        return (4 * near - far) / (2 * _DEPTH) * conormals.norm(dim=1)
