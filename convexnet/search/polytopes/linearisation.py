"""The problem near a polytope, as maxima of linear pieces in the variables that move it.

The objective and the constraints are formulas in functionals, and each functional with kinks lies
between a minimum and a maximum of pieces. The chain rule through the formula tells which of the two
matters. The result is a `Point` for the SQP, whatever the coordinate map.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.pieces import LocalModel, Pieces
from convexnet.bodies.polytope import polytope as polytope_body
from convexnet.errors import Inadmissible
from convexnet.formulas import Term
from convexnet.functionals.derived.scope import Kinked
from convexnet.functionals.functional import built_in_name, functional_named
from convexnet.functionals.measurements import DeferredMeasurements
from convexnet.functionals.pieces import LocalPolytope, gradients, jacobians
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.optimizers.sqp.model import LOSS, VIOLATION, Model
from convexnet.quadrature.rule import array
from convexnet.search.description import Description
from convexnet.search.polytopes.coordinates.base import CoordinateMap
from convexnet.solvers.catalogue import polytope_solver
from convexnet.solvers.iterative import Need
from convexnet.solvers.solver import Discretization

M = TypeVar("M", bound=CoordinateMap)

_KINK = "kink of a derived body"
_SIDES = np.array([1.0, -1.0])
_SOLVER_PRECISION = 1e-3
"""The precision of a PDE's iterative solves, as a share of the descent's tolerance."""


@dataclass(frozen=True)
class Point(Generic[M]):
    """An iterate of the SQP: a polytope, with the problem's model and its objective there."""

    coordinates: M
    model: Model
    value: float
    linearisation: Linearisation

    @property
    def x(self) -> np.ndarray:
        return self.coordinates.x  # type: ignore[attr-defined]

    def moved(self, d: np.ndarray) -> Point[M] | None:
        try:
            return self.linearisation(self.coordinates.moved(d))
        except BREAKDOWNS:
            return None


class _Row(NamedTuple):
    """A formula's piece, with its derivative in each functional that has a model."""

    piece: Pieces
    partials: np.ndarray

    def negated(self) -> _Row:
        return _Row(Pieces(-self.piece.values, -self.piece.slopes), -self.partials)


@dataclass
class Linearisation:
    """Gives the points along one descent.

    `size` is the objective's order of magnitude. A PDE is solved at this `level`, precisely enough
    to tell a gain of `tolerance`. `admit` refuses the points of a polytope that has degenerated.
    """

    description: Description
    like: Tensor
    size: float
    level: float
    tolerance: float
    admit: Callable[[np.ndarray], None] = lambda points: None

    def __post_init__(self) -> None:
        self._scales: dict[Term, float] | None = None
        self._hints: dict[Any, Any] = {}

    @torch.enable_grad()
    def __call__(self, coordinates: M) -> Point[M]:
        self.admit(coordinates.points)
        problem, polytope = self.description, self.local_polytope(coordinates)
        scope = polytope.shape.scope
        scope.least_gain, scope.level = max(self.tolerance, 1e-14), self.level
        functionals = _Functionals(polytope, coordinates, self._scales)
        functionals.shape.hints = self._hints
        value = problem.objective(functionals.shape)
        formulas = [c for c in problem.constraints if c.is_formula]
        excesses = [constraint.formula(functionals.shape) for constraint in formulas]
        self._scales = functionals.scales()

        loss = self._loss(functionals.row(value))
        limits = [functionals.row(excess) for excess in excesses]
        limits += [row.negated() for row, c in zip(limits, formulas, strict=True) if c.equality]
        direct = coordinates.conditions() + [
            coordinates.pulled_back(pieces)
            for constraint in problem.constraints
            if constraint.text not in coordinates.meets
            for pieces in constraint.pieces(polytope)
        ]
        direct.append(Pieces(np.zeros(1), np.zeros(loss.piece.slopes.shape)))
        violation = np.max([each.values.max() for each in direct + [row.piece for row in limits]])

        rows = _Rows(len(self._scales), problem.dim * (1 + polytope.geometry.by_half_spaces))
        rows.add(LOSS, loss.piece, loss.piece.values[0], loss.partials)
        for row in limits:
            rows.add(VIOLATION, row.piece, violation, row.partials)
        for pieces in direct:
            rows.add(VIOLATION, pieces, violation)
        partials = np.array([row.partials for row in (loss, *limits)])
        for index, (term, scale) in enumerate(self._scales.items()):
            for side, sign in enumerate((1, -1)):
                if (sign * partials[:, index] > 0).any():
                    pieces, factor = functionals.pieces(term, sign > 0), sign / scale
                    free = None if pieces.free is None else factor * coordinates.scale * pieces.free
                    pieces = Pieces(factor * pieces.values, factor * pieces.slopes, free)
                    rows.add(2 + 2 * index + side, pieces, pieces.values.max())
        if not (model := rows.model(coordinates.stacked)).finite:
            raise Inadmissible("the formula has no finite derivatives on this polytope")
        return Point(coordinates, model, value.item(), self)

    def local_polytope(self, coordinates: CoordinateMap) -> LocalPolytope:
        """Return the polytope with its `Measurements`, which make a body only on demand."""
        problem, points = self.description, coordinates.points
        center = points.sum(0) / len(points)
        first = geometry = coordinates.geometry(center)
        if problem.centred:
            offset = first.centroid
            center, geometry = center + offset, first.about(offset)
        polytope, made = LocalPolytope(points, center, geometry, self.like), list[Body]()

        def about(place: Tensor, hull: Geometry) -> Body:
            body = polytope_body("support", polytope.points - place, place)
            assert body.faces is not None
            body.faces.hull = hull
            return body

        @torch.enable_grad()
        def body() -> Body:
            if not made:
                made.append(about(polytope.points.mean(0), first))
                if problem.centred:
                    made[0] = about(made[0].centroid(), geometry)
            return made[0]

        def discretized() -> Discretization:
            solver = polytope_solver(problem.abilities, problem.dim)
            return self.relaxed(solver.discretize(body(), self.level), problem.dim)

        parts = self.like.new_zeros(problem.dim), discretized, problem.terms
        polytope.shape = DeferredMeasurements(body, *parts, lambda: polytope.points)
        return polytope

    def relaxed(self, pde: Discretization, dim: int) -> Discretization:
        """Return the discretisation, with no more precision than the descent needs."""
        pde.relax(Need(_SOLVER_PRECISION * self.tolerance, dim))
        return pde

    def _loss(self, objective: _Row) -> _Row:
        """The loss is ±asinh(objective / size), which is of the order of 1."""
        sense, value = self.description.sense, objective.piece.values[0]
        derivative = sense / math.hypot(value, self.size)
        loss = np.array([sense * math.asinh(value / self.size)])
        return _Row(
            Pieces(loss, derivative * objective.piece.slopes), derivative * objective.partials
        )


class _Functionals:
    """`shape` answers with an independent variable for each functional that has a model. Those that
    the first point of a descent has used, with their `scales`, stay the same throughout it."""

    def __init__(
        self, polytope: LocalPolytope, coordinates: CoordinateMap, scales: dict[Term, float] | None
    ) -> None:
        self.polytope, self.coordinates, self._scales = polytope, coordinates, scales
        self.known: dict[Term, Pieces] = {
            (built_in_name(name), None): x for name, x in coordinates.known().items()
        }
        self.models: dict[Term, LocalModel] = {}
        self.variables: dict[Term, Tensor] = {}
        self.shape = copy.copy(polytope.shape)
        self.shape.values, self.shape.substitute = {}, self._variable
        self.shape.scope.kink = self._kink

    def _kink(self, value: float, pieces: Callable[[bool], Kinked]) -> Tensor:
        """Return a variable, as `_variable` does, for a derived body's functional or an inner
        optimum. These come in the same order at every point, and are told apart by that."""
        term = _KINK, sum(name == _KINK for name, _ in self.models)
        if self._scales is not None and term not in self._scales:
            return pieces(True).values.max()
        self.models[term] = LocalModel(value, lambda above: self._differentiated(pieces(above)))
        variable = self.polytope.like.new_full((), value).requires_grad_()
        return self.variables.setdefault(term, variable)

    def _differentiated(self, kinked: Kinked) -> Pieces:
        """Pieces may depend on earlier variables too, which then follow their own active piece."""
        terms, values = list(self.variables), array(kinked.values)
        inputs = [*self.variables.values(), self.polytope.points]
        *partials, direct = jacobians(kinked.values, inputs)
        pieces = Pieces(values, direct.reshape(len(values), -1), kinked.free)
        jacobian = pieces.slopes @ self.coordinates.jacobian
        for term, partial in zip(terms, partials, strict=True):
            if partial.any():
                jacobian = jacobian + partial[:, None] * self._gradient(term)
        if kinked.combination is not None:
            return Pieces(kinked.combination @ values, kinked.combination @ jacobian)
        return pieces._replace(slopes=jacobian)

    def _gradient(self, term: Term) -> np.ndarray:
        """Return the gradient of a functional's active piece, from a side with no free unknowns."""
        pieces = self.pieces(term, False)
        active = pieces.values.argmin()
        if pieces.free is not None:
            pieces = self.pieces(term, True)
            active = pieces.values.argmax()
        return np.ones(1) @ pieces.only([active]).slopes

    def _variable(self, term: Term) -> Tensor | None:
        known = self.known.get(term)
        if self._scales is not None and term not in self._scales:
            return None
        if known is not None:
            self.models[term] = LocalModel(known.values[0], lambda above: known)
        elif (model := self.polytope.model(term)) is not None:
            self.models[term] = model
        else:
            return None
        value = self.polytope.like.new_full((), self.models[term].value)
        return self.variables.setdefault(term, value.requires_grad_())

    def pieces(self, term: Term, above: bool) -> Pieces:
        pieces = self.models[term].pieces(above)
        in_variables = term in self.known or term[0] == _KINK
        return pieces if in_variables else self.coordinates.pulled_back(pieces)

    def scales(self) -> dict[Term, float]:
        if self._scales is None:
            self._scales = {term: self._scale(term) for term in self.models}
        return self._scales

    def _scale(self, term: Term) -> float:
        """Return a functional's order of magnitude. One that can change its sign may be next to 0
        by chance, and then its gradient tells."""
        size = abs(self.models[term].value)
        functional = None if term[0] == _KINK else functional_named(term[0])
        if functional is None or functional.located or functional.power is None:
            size = max(size, float(abs(self.pieces(term, True).slopes).sum(1).max()))
        return size or 1.0

    def row(self, value: Tensor) -> _Row:
        polytope, inputs = self.polytope, list(self.variables.values())
        if polytope.has_tensors:
            *partials, direct = gradients(value, [*inputs, polytope.points])
            jacobian = array(direct).reshape(1, -1)
        else:
            partials, jacobian = (
                list(gradients(value, inputs)),
                np.zeros((1, polytope.vertices.size)),
            )
        by_term = dict(zip(self.variables, map(float, partials), strict=True))
        scaled = [by_term.get(term, 0.0) * scale for term, scale in self.scales().items()]
        piece = Pieces(np.array([value.item()]), jacobian)
        return _Row(self.coordinates.pulled_back(piece), np.array(scaled))


class _Rows:
    """Collects a `Model`. After the loss and the violation come, for each functional, its bound
    from above and its bound from below, and then `width` free unknowns of each of those."""

    def __init__(self, functionals: int, width: int) -> None:
        self.maxima, self.width = 2 + 2 * functionals, width
        self.levels = np.array([0.0] * self.maxima + [math.nan] * (2 * functionals * width))
        self.blocks: list[tuple[np.ndarray, np.ndarray, Any, np.ndarray]] = []

    def add(
        self, owner: int, pieces: Pieces, top: float, partials: np.ndarray | None = None
    ) -> None:
        count, self.levels[owner] = len(pieces.values), top
        links = np.zeros((count, len(self.levels)))
        if partials is not None:
            links[:, 2 : self.maxima] = np.maximum(partials[:, None] * _SIDES, 0).ravel()
        if pieces.free is not None:
            links[:, self.maxima + self.width * (owner - 2) :][:, : pieces.free.shape[1]] = (
                pieces.free
            )
        self.blocks.append((np.full(count, owner), pieces.values - top, pieces.slopes, links))

    def model(self, stack: Callable[[list[Any]], Any]) -> Model:
        owners, gaps, jacobian, links = zip(*self.blocks, strict=True)
        rows = (
            np.concatenate(owners),
            np.concatenate(gaps),
            stack(list(jacobian)),
            np.concatenate(links),
        )
        return Model(self.levels, *rows)
