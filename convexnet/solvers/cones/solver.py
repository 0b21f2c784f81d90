"""The solver for polytopes. Its space is conforming, and its matrices are exact.

Solutions are singular at corners and edges, and those lie between the elements. The error then
falls like a high power of the degree, and in the plane, where the elements shrink towards the
corners, exponentially.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.hull import rows_of
from convexnet.quadrature.rule import array
from convexnet.solvers.abilities import ABILITIES
from convexnet.solvers.conditions import Boundary, condition_of
from convexnet.solvers.cones import elements
from convexnet.solvers.cones.bases import radial
from convexnet.solvers.cones.grid import ConeGrid
from convexnet.solvers.cones.space import ConeSpace
from convexnet.solvers.energies.grid import Grid
from convexnet.solvers.galerkin import GalerkinField
from convexnet.solvers.iterative import EXACTLY, Need
from convexnet.solvers.solver import Discretization, Field, SizedSolver, Source, Spectrum

_GRADING_RATIO = 0.2
"""The ratio of the sizes of neighbouring elements at a singularity."""
_LEAST_SIMPLICES = {3: 40, 4: 60}
"""By dimension: a boundary of fewer simplices is refined, so that long sides do not spoil the
degree's effect. Training's low degrees go without, since a mesh that changes with the body makes
its values jump."""
_MOST_ENTRIES = (7e4, 2e6)
"""The most entries of the boundary's matrices, in the plane and above. This limits the degree on
many facets."""
_PLANE_DEGREE = 9
"""The degree that a polygon may reach along the radius, however many sides it has."""


@dataclass
class Cones(SizedSolver):
    """High-order finite elements on the cones from a polytope's centre to its boundary."""

    name: ClassVar[str] = "cones"
    abilities: ClassVar[tuple[str, ...]] = (*ABILITIES, "energy")
    dims: ClassVar[tuple[int, ...]] = (2, 3, 4)
    spectra: ClassVar[tuple[str, ...]] = ("dirichlet", "neumann", "steklov", "robin")
    measuring_levels: ClassVar[tuple[float, ...]] = (4, 4, 2)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the degree, and the degree along the boundary. A polygon's many short sides need a
        lower one."""
        assert body.faces is not None
        count = max(len(body.faces.without_twins.corners), _LEAST_SIMPLICES.get(body.dim, 0))
        entries = {p: count * math.comb(p + body.dim - 1, p) ** 2 for p in range(3, 15)}
        in_plane, above = _MOST_ENTRIES
        most_entries = above if body.dim > 2 else in_plane
        most = max([3, *(p for p in entries if entries[p] < most_entries)])
        spared = max(_PLANE_DEGREE - most, 0) if body.dim == 2 else 0
        degree = min(max(round((4 + 1.5 * level) * self.resolution), 1), most + spared)
        return degree, max(degree - spared, min(degree, 2))

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Degree(*self.sizes(body, level))


class _Degree(Discretization):
    """The discretisation of `Cones`, which fixes only the degrees. The mesh is made for each body
    anew, since its facets may have changed."""

    def __init__(self, degree: int, along_sides: int) -> None:
        self.degree, self.along_sides, self.need = degree, along_sides, EXACTLY

    def relax(self, need: Need) -> None:
        self.need = need

    def _space(self, body: Body, dirichlet: bool, pinned: bool = True) -> ConeSpace:
        assert body.faces is not None
        faces, layers = body.faces.without_twins, max(self.degree - 3, 0) // 2
        points, simplices = array(faces.points), np.sort(faces.hull.simplices, 1)
        solid = array(faces.cones) > 1e-13 * float(faces.volume().detach())
        if body.dim == 2:
            longest = float(faces.perimeter().detach()) / 3.9
            longest = min(longest, max(6 * float(faces.supports()[1].detach().min()), longest / 6))
            longest *= (self.along_sides / self.degree) ** 3
            mesh = elements.graded(points, simplices[solid], longest, layers, _GRADING_RATIO)
            breaks = (0, *(1 - 0.4 * _GRADING_RATIO**n for n in range(layers)), 1)
            degree = self.degree + 1
        else:
            least = _LEAST_SIMPLICES[body.dim]
            mesh = elements.bisected(points, simplices[solid], least if self.degree > 5 else 0)
            breaks, degree = (0, 1), 2 * self.degree + (4 if self.degree > 4 else 0)
        corners = rows_of(faces.points, mesh[1])
        mixed = (corners * corners.new_tensor(mesh[2])[:, :, None]).sum(1)
        used, simplices = np.unique(mesh[0], return_inverse=True)
        along = radial(body.dim, breaks, degree, dirichlet, pinned)
        return ConeSpace(
            rows_of(mixed, used), simplices.reshape(-1, body.dim), self.along_sides, along
        )

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        return GalerkinField(self._space(body, True), body, source)

    def energy(self, body: Body, fixed: Sequence[bool]) -> Grid:
        spaces = {each: self._space(body, each, pinned=False) for each in {*fixed}}
        grid = ConeGrid(body, [spaces[each] for each in fixed])
        grid.need = self.need
        return grid

    def spectrum(self, body: Body, count: int, boundary: Boundary = "dirichlet") -> Spectrum:
        condition = condition_of(boundary)
        return self._space(body, condition.fixed).spectrum(body, count, condition, self.need)
