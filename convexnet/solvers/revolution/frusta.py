"""The solver inside a body of revolution: that of a polygon's cones, with the axis's weight."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from convexnet.bodies.body import Body
from convexnet.bodies.revolved import DIMS
from convexnet.errors import InputError
from convexnet.solvers.conditions import Condition
from convexnet.solvers.cones.bases import radial
from convexnet.solvers.galerkin import GalerkinField
from convexnet.solvers.iterative import Need
from convexnet.solvers.revolution.harmonics import ByHarmonics
from convexnet.solvers.revolution.mesh import exterior_angles, graded, meridian_of
from convexnet.solvers.revolution.space import MeridianSpace
from convexnet.solvers.solver import Discretization, Field, SizedSolver, Source, Spectrum

INSIDE = ("torsion", "ritz", "torsion_max", "slope", "dirichlet", "neumann", "steklov", "robin")
"""What can be solved for inside a body of revolution."""
_GRADING_RATIO, _OUTERMOST = 0.2, 0.4
"""The ratio of the sizes of neighbouring elements at a singularity, and the thickness of the layer
at the boundary that is graded."""
_GENTLE = 5e-3
"""A corner that turns by less changes a value by under 1e-9, if it is not resolved."""
_MOST_ENTRIES = 5e3
"""The most entries of the meridian's matrices. This limits the degree along many sides."""
_DEGREE_AT_LEVEL_0, _DEGREES_PER_LEVEL = 4, 1.5
_ELEMENTS, _LONGEST_IN_THICKNESSES = 3, 4
"""A meridian has at least so many elements, and on a thin body they are about so long."""


@dataclass
class Frusta(SizedSolver):
    """High-order finite elements on the triangles from the centre to the sides of the meridian."""

    name: ClassVar[str] = "frusta"
    abilities: ClassVar[tuple[str, ...]] = INSIDE
    dims: ClassVar[tuple[int, ...]] = DIMS
    measuring_levels: ClassVar[tuple[float, ...]] = (4,)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the degree. Many short sides get a lower one along the meridian."""
        return (max(round((_DEGREE_AT_LEVEL_0 + _DEGREES_PER_LEVEL * level) * self.resolution), 1),)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Degree(*self.sizes(body, level))


class _Degree(ByHarmonics):
    """The discretisation of `Frusta`. The mesh is made for each body anew."""

    def __init__(self, degree: int) -> None:
        self.degree = degree

    def relax(self, need: Need) -> None:
        self.need = need

    def _space(self, body: Body, dirichlet: bool, harmonic: int = 0) -> MeridianSpace:
        meridian, degree = meridian_of(body), self.degree
        length = float(meridian.lengths.detach().sum())
        thickness = float((meridian.spans / meridian.lengths).detach().min())
        # Along short sides the degree keeps its distance below that of the finest level.
        affordable = math.sqrt(_MOST_ENTRIES / len(meridian.lengths)) - 1
        along_sides = min(degree, max(round(affordable * min(degree / 10, 1)), 2))
        longest = min(length / _ELEMENTS, max(_LONGEST_IN_THICKNESSES * thickness, length / 20))
        longest *= (along_sides / degree) ** 3
        layers = max(degree - 3, 0) // 2 if exterior_angles(meridian).max() > _GENTLE else 0
        breaks = (0, *(1 - _OUTERMOST * _GRADING_RATIO**n for n in range(layers)), 1)
        mesh = graded(meridian, longest, layers, _GRADING_RATIO)
        along = radial(body.dim, breaks, degree + 1 if layers else 2 * degree, dirichlet)
        return MeridianSpace(mesh, along_sides, along, harmonic)

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        if source is not None:
            raise InputError("on a body of revolution, the only source is 1; use torsion")
        return GalerkinField(self._space(body, True), body, None)

    def modes(self, body: Body, degree: int, count: int, condition: Condition) -> Spectrum:
        space = self._space(body, condition.fixed, degree)
        return space.spectrum(body, count, condition, Need(self.need.precision))
