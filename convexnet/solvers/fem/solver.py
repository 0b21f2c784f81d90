"""Curved quadratic finite elements from scikit-fem, with Hadamard's formula for the gradient.

A value's derivative is ∮ density · V·n, where V is the boundary's velocity. The density is
∂ₙu ∂ₙp for ∫u (p is the torsion function), −|∇u|² for a Dirichlet eigenvalue, and |∇u|² − λu² for
a Neumann one. That is the derivative of the exact value, so it differs from that of the discrete
one by the discretisation error.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, directions_of
from convexnet.errors import Inadmissible, InputError
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import rotation, trapezoid
from convexnet.settings import setting
from convexnet.solvers import polar
from convexnet.solvers.conditions import Boundary, condition_of
from convexnet.solvers.energies.grid import Grid
from convexnet.solvers.fem import meshing
from convexnet.solvers.fem.boundary import boundary_basis
from convexnet.solvers.fem.grid import ElementGrid
from convexnet.solvers.iterative import lowest_modes
from convexnet.solvers.solver import Discretization, Field, SizedSolver, Solver, Source, Spectrum
from convexnet.solvers.sparse import factored, on_rows
from convexnet.solvers.spectral.solver import Spectral


@dataclass
class FEM(SizedSolver):
    """The finite element method. `mesh` is the mapped `ball`, or in the plane one that `gmsh`
    makes. Either is made once a stage, and then moves with the boundary.

    Args:
        resolution: The factor on the size of every discretisation.
        mesh: `ball` or `gmsh`.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> solver = cn.FEM(resolution=2)
    """

    name: ClassVar[str] = "fem"
    abilities: ClassVar[tuple[str, ...]] = ("torsion", "ritz", "poisson", "dirichlet", "neumann")
    checks: ClassVar[tuple[str, ...]] = ("steklov", "robin", "energy")
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    accuracy: ClassVar[float] = 3e-3
    measuring_levels: ClassVar[tuple[float, ...]] = (4, 2.7)

    mesh: str = setting("ball", among=("ball", "gmsh"))

    def require(self, dim: int) -> None:
        super().require(dim)
        if self.mesh == "gmsh" and dim != 2:
            raise InputError("solver.mesh=gmsh is for the plane; in 3D use solver.mesh=ball")

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the number of elements along a radius. A polytope's own mesh is refined by
        halving."""
        first, most = ((8, 150), (3, 14))[body.dim - 2]
        divisions = min(max(round(first * self.growth(level)), 2), most)
        if not _has_few_facets(body):
            return (divisions,)
        assert body.faces is not None
        cones = len(body.faces.corners) ** (1 / body.dim)
        return (2 ** max(round(math.log2(2 * divisions / cones)), 1),)

    @torch.no_grad()
    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        tensor, (divisions,) = body.center.new_tensor, self.sizes(body, level)
        if _has_few_facets(body):
            facets = body.mesh()
            offsets = facets.vertices - array(body.center)
            offsets, simplices = meshing.cones(offsets, facets.faces, divisions)
        elif self.mesh == "gmsh":
            outline = polar.boundary(body, tensor(trapezoid(6 * divisions + variant)[0]))
            offsets, simplices = meshing.with_gmsh(array(outline))
        else:
            points, simplices = meshing.ball(body.dim, divisions)
            return _Mesh(
                tensor(points @ rotation(body.dim, variant) if variant else points), simplices
            )
        x = tensor(offsets) @ body.inverse_transform.mT
        return _Mesh(x * body.reference_gauge(directions_of(x), 0).value[:, None], simplices)

    def checker(self) -> Solver:
        return Spectral(max(self.resolution, 1.0))


def _has_few_facets(body: Body) -> bool:
    return body.faces is not None and len(body.faces.corners) < 100


class _Hadamard(torch.autograd.Function):
    """Values (k,) as a function of boundary points (n, d), given their `derivatives` (k, n, d) in
    those points."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, values: Tensor, derivatives: Tensor) -> Tensor:
        ctx.save_for_backward(derivatives)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return torch.einsum("k,knd->nd", upstream, ctx.saved_tensors[0]), None, None


class _Mesh(Discretization):
    """The discretisation of `FEM`: a mesh of the unit ball, which is mapped onto each body. `rim`
    holds the unknowns on the boundary."""

    def __init__(self, points: Tensor, simplices: np.ndarray) -> None:
        import skfem

        plane = points.shape[1] == 2
        linear = (skfem.MeshTri if plane else skfem.MeshTet)(
            array(points).T.copy(), simplices.T.copy()
        )
        self.mesh = (skfem.MeshTri2 if plane else skfem.MeshTet2).from_mesh(linear)
        self.radii, self.rays = points.norm(dim=1, keepdim=True), directions_of(points)
        self.sharpest = 4 * len(simplices) ** (1 / points.shape[1])
        self.edges = linear.facets if plane else linear.edges
        self.rim = self.mesh.dofs.get_facet_dofs(self.mesh.boundary_facets()).flatten()

    @torch.no_grad()
    def _assemble(self, body: Body) -> tuple[Any, Any, Any]:
        """Move the vertices; inner edges stay straight, and the middles of outer ones go to the
        boundary. Return the basis and the stiffness matrix, about the body's centre."""
        import skfem
        from skfem.models.poisson import laplace

        vertices = array(self.radii * polar.boundary(body, self.rays))
        nodes = np.vstack([vertices, vertices[self.edges].mean(0)])
        nodes[self.rim] = array(polar.boundary(body, self._rays(body, nodes[self.rim])))
        mesh = dataclasses.replace(self.mesh, doflocs=nodes.T.copy())
        basis = skfem.Basis(mesh, mesh.elem(), intorder=5 if body.dim == 2 else 4)
        turns = np.sign(basis.mapping.detDF(basis.X))
        if (turns != turns[:, :1]).any():
            raise Inadmissible("the boundary bends too sharply for this mesh")
        return mesh, basis, laplace.assemble(basis)

    @staticmethod
    def _rays(body: Body, offsets: np.ndarray) -> Tensor:
        return directions_of(body.center.new_tensor(offsets) @ body.inverse_transform.detach().mT)

    def _with_gradient(self, body: Body, mesh: Any, values: np.ndarray, density: Any) -> Tensor:
        """Return the values as a tensor whose gradient is Hadamard's formula. `density` maps the
        basis on the boundary to arrays (k, facets, points)."""
        tensor = body.center.new_tensor
        if not torch.is_grad_enabled():
            return tensor(values)
        rim = boundary_basis(mesh, 6 if body.dim == 2 else 4)
        places = np.asarray(rim.global_coordinates()).reshape(body.dim, -1).T
        derivatives = (density(rim) * rim.dx)[:, None] * np.asarray(rim.normals)
        points = body.center + polar.boundary(body, self._rays(body, places))
        return _Hadamard.apply(points, tensor(values), tensor(derivatives).flatten(2).mT)

    def _slopes(self, rim: Any, residuals: np.ndarray) -> np.ndarray:
        """Return ∂ₙu from the residuals at the boundary's nodes, which are its moments. That is
        far more accurate than the gradient of the elements."""
        from skfem.models.poisson import mass

        slopes = np.zeros_like(residuals)
        slopes[self.rim] = factored(mass.assemble(rim)[self.rim][:, self.rim])(residuals[self.rim])
        return np.array([rim.interpolate(slope) for slope in slopes.T])

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        import skfem
        from skfem.models.poisson import unit_load

        mesh, basis, stiffness = self._assemble(body)
        loads = [unit_load.assemble(basis)]
        if source is not None:
            offsets = body.center.new_tensor(
                np.moveaxis(np.asarray(basis.global_coordinates()), 0, -1)
            )
            given = array(source(body.center.detach() + offsets))
            loads.append(skfem.LinearForm(lambda v, _: given * v).assemble(basis))
        inner = basis.complement_dofs(self.rim)
        solved = np.zeros((len(loads), basis.N))
        solved[:, inner] = factored(stiffness[inner][:, inner])(np.array(loads).T[inner]).T

        def density(rim: Any) -> np.ndarray:
            slopes = self._slopes(rim, stiffness @ solved.T - np.array(loads).T)
            return slopes[:1] * slopes[-1:]

        field = Field()
        field.integral = self._with_gradient(body, mesh, solved[-1:] @ loads[0], density)[0]
        return field

    def energy(self, body: Body, fixed: Sequence[bool]) -> Grid:
        mesh, basis, _ = self._assemble(body)
        return ElementGrid(mesh, basis, self.rim, body.center, fixed)

    def spectrum(self, body: Body, count: int, boundary: Boundary = "dirichlet") -> Spectrum:
        from skfem.models.poisson import mass as mass_form

        condition, (mesh, basis, stiffness) = condition_of(boundary), self._assemble(body)
        free = basis.complement_dofs(self.rim) if condition.fixed else np.arange(basis.N)
        whole = [stiffness, mass_form.assemble(basis), 0 * stiffness]
        if condition.traced:
            whole[2] = mass_form.assemble(boundary_basis(mesh, 6))
        forms, length = [m[free][:, free] for m in whole], float(basis.dx.sum()) ** (1 / body.dim)
        stiffness, mass, trace = (on_rows(form.dot) for form in forms)
        pencil, skip = condition.pencil(stiffness, mass, trace, length), condition.skip
        inverse = on_rows(factored(forms[0] + forms[1] / length**2))
        like = torch.zeros(len(free), dtype=torch.float64, device="cpu")
        vectors = lowest_modes(*pencil, inverse, like, count + skip)[skip:][:count].numpy()
        values = condition.quotient(*((vectors @ form * vectors).sum(1) for form in forms))
        modes = np.zeros((count, basis.N))
        modes[:, free] = vectors

        def density(rim: Any) -> np.ndarray:
            if condition.fixed:
                return -(self._slopes(rim, whole[0] @ modes.T - whole[1] @ modes.T * values) ** 2)
            traces = [rim.interpolate(mode) for mode in modes]
            slopes = np.array([(trace.grad**2).sum(0) for trace in traces])
            return slopes - values[:, None, None] * np.array(traces) ** 2

        found = body.center.new_tensor(values)
        found = found if condition.traced else self._with_gradient(body, mesh, values, density)
        return Spectrum(found, lambda _, r, u: Field().values(r, u))
