"""Descents on a section, whose values and derivatives are those of the body of revolution."""

from __future__ import annotations

import functools
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies import extremes
from convexnet.bodies.axis import Axis
from convexnet.bodies.body import Body
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.hull import rows_of
from convexnet.bodies.meridian import Meridian, with_poles
from convexnet.bodies.pieces import LocalModel, Pieces
from convexnet.formulas import Term
from convexnet.functionals.functional import BUILT_IN, functional_named
from convexnet.functionals.measurements import DeferredMeasurements, Measurements
from convexnet.functionals.pieces import LocalPolytope
from convexnet.search.polytopes.coordinates.base import CoordinateMap
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.linearisation import Linearisation
from convexnet.search.revolution.section import Section
from convexnet.solvers.catalogue import meridian_solver


class LocalSection(LocalPolytope):
    """A section whose vertices are about to move. Its `shape` is the body of revolution's."""

    def __init__(
        self, vertices: np.ndarray, center: np.ndarray, geometry: Geometry, like: Tensor, axis: Axis
    ) -> None:
        super().__init__(vertices, center, geometry, like)
        self.axis = axis

    @functools.cached_property
    def offsets(self) -> Tensor:
        return rows_of(self.points, self.geometry.vertices) - self.like.new_tensor(self.center)

    @functools.cached_property
    def meridian(self) -> Meridian:
        return Meridian(with_poles(self.offsets), self.axis.dim)

    def model(self, term: Term) -> LocalModel | None:
        """The widths, the radii and the eigenvalues keep their models. A user's own model is for a
        polytope in space, so that functional is differentiated as it is written."""
        functional = functional_named(term[0])
        if functional is not BUILT_IN.get(functional.name):
            return None
        if functional.name in ("volume", "perimeter"):
            value = getattr(self.meridian, functional.name)()
            piece = Pieces(np.array([value.item()]), self.gradient(value)[None])
            return LocalModel(value.item(), lambda above: piece)
        if functional.name == "support":
            vector = np.array(term[1])
            direction = self.axis.split(vector)
            model = extremes.support(self.geometry, direction)
            return model._replace(
                value=model.value + self.center @ direction + self.axis.foot @ vector
            )
        return super().model(term)


class SectionLinearisation(Linearisation):
    description: Section

    def local_polytope(self, coordinates: CoordinateMap) -> LocalPolytope:
        problem, points = self.description, coordinates.points
        center, axis = np.array([0, points[:, 1].mean()]), problem.axis
        section = LocalSection(points, center, coordinates.geometry(center), self.like, axis)

        @functools.cache
        @torch.enable_grad()
        def body() -> Body:
            return axis.revolved(section.offsets, self.like.new_tensor(center[1]), problem.centred)

        def discretized() -> object:
            solver = meridian_solver(problem.abilities, axis.dim)
            return self.relaxed(solver.discretize(body(), self.level), axis.dim)

        parts = self.like.new_zeros(axis.dim), discretized, problem.terms
        section.shape = DeferredMeasurements(body, *parts, lambda: section.points)  # type: ignore[arg-type]
        return section


class SectionDescents(Descents):
    description: Section
    linearises: ClassVar[type[Linearisation]] = SectionLinearisation

    def measured(self, body: Body) -> Measurements:
        return Measurements(self.description.axis.body(body))
