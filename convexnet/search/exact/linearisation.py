"""The problem near a polytope, as maxima of linear pieces in the numbers that move it.

The objective and the constraints are formulas in functionals, and each functional with kinks lies
between a minimum and a maximum of pieces. The chain rule through the formula tells which of the two
matters. The result is a `Model` for the SQP.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.hull import centroid, shifted, triangulated
from convexnet.bodies.pieces import LocalGeometry, Pieces
from convexnet.formulas import Term
from convexnet.functionals.derived.scope import Kinked
from convexnet.functionals.functional import functional_named
from convexnet.functionals.measurements import DeferredMeasurements
from convexnet.functionals.pieces import LocalModel, LocalPolytope, gradients, jacobians
from convexnet.optimizers.sqp import LOSS, VIOLATION, Model
from convexnet.quadrature.rule import array
from convexnet.search.description import Description
from convexnet.search.exact import form
from convexnet.solvers.catalogue import polytope_solver
from convexnet.solvers.iterative import Need
from convexnet.solvers.solver import Discretization

_MOST_DENSE = 600
"""For so few coordinates, dense slopes are cheaper than the bookkeeping of sparse ones."""
_KINK = "kink of a derived body"
_SIDES = np.array([1.0, -1.0])


class Motion(NamedTuple):
    """How a polytope depends on p numbers, at their present values."""

    chained: Callable[[Pieces], Pieces]
    """Turns slopes in the coordinates of the points into slopes in the numbers."""
    stack: Callable[[list[Any]], Any]
    """Joins rows of such slopes into one matrix."""
    length: float
    """By about how much the points move when a number changes by 1."""
    conditions: Pieces | None = None
    """Functions of the numbers that must be at most 0."""
    known: Mapping[Term, Pieces] = {}
    """The functionals that the polytope has by construction, as functions of the numbers."""
    meets: Collection[str] = ()
    """The constraints that it meets by construction."""


class _Row(NamedTuple):
    """A formula's piece, with its derivative in each functional that has a model."""

    piece: Pieces
    pulls: np.ndarray

    def negated(self) -> _Row:
        return _Row(Pieces(-self.piece.values, -self.piece.slopes), -self.pulls)


def local_polytope(
    description: Description,
    like: Tensor,
    vertices: np.ndarray,
    level: float,
    least_gain: float,
    boundary: Callable[[np.ndarray], Any] | None = None,
) -> LocalPolytope:
    """Return the hull of the vertices, with a solver of this `level` that can tell `least_gain`.

    If the hull is known, `boundary` gives it about any centre.
    """
    middle = vertices.sum(0) / len(vertices)
    first = boundary(middle) if boundary else triangulated(vertices - middle)
    center, found = middle, first
    if description.centred:
        center = middle + centroid(first)
        found = boundary(center) if boundary else shifted(first, center - middle)
    dense = boundary is None and vertices.size <= _MOST_DENSE
    polytope = LocalPolytope(vertices, center, LocalGeometry(found, dense), like)

    def about(place: Tensor, hull: Any) -> Body:
        body = form.polytope("support", polytope.points - place, place)
        assert body.faces is not None
        body.faces.hull = hull
        return body

    made: list[Body] = []

    def body() -> Body:
        if not made:
            with torch.enable_grad():
                about_middle = about(polytope.points.mean(0), first)
                centred = description.centred
                made.append(about(about_middle.centroid(), found) if centred else about_middle)
        return made[0]

    def discretized() -> Discretization:
        pde = polytope_solver(description.abilities, description.dim).discretize(body(), level)
        pde.relax(Need(1e-3 * least_gain, description.dim))
        return pde

    origin = like.new_zeros(description.dim)
    parts = origin, discretized, description.terms, lambda: polytope.points
    polytope.shape = DeferredMeasurements(body, *parts)
    polytope.shape.scope.least_gain, polytope.shape.scope.level = max(least_gain, 1e-14), level
    return polytope


class Linearisation:
    """Gives the models along one descent. `size` is the objective's order of magnitude."""

    def __init__(self, description: Description, size: float) -> None:
        self.description, self.size = description, size
        self._scales: dict[Term, float] | None = None
        self._hints: dict[Any, Any] = {}

    @torch.enable_grad()
    def __call__(self, polytope: LocalPolytope, motion: Motion) -> tuple[Model, float]:
        """Return the model, and the objective."""
        problem, functionals = self.description, _Functionals(polytope, motion, self._scales)
        functionals.shape.hints = self._hints
        value = problem.objective(functionals.shape)
        formulas = [c for c in problem.constraints if c.is_formula]
        excesses = [constraint.formula(functionals.shape) for constraint in formulas]
        self._scales = functionals.scales()

        loss = self._loss(functionals.row(value))
        limits = [functionals.row(excess) for excess in excesses]
        limits += [row.negated() for row, c in zip(limits, formulas, strict=True) if c.equality]
        fences = [
            motion.chained(pieces)
            for constraint in problem.constraints
            if constraint.text not in motion.meets
            for pieces in constraint.pieces(polytope)
        ]
        if motion.conditions is not None:
            fences.append(motion.conditions)
        highest = (pieces.values.max() for pieces in fences + [row.piece for row in limits])
        violation = float(np.array([0.0, *highest]).max())

        rows = _Rows(len(self._scales), problem.dim)
        rows.add(LOSS, loss.piece, loss.piece.values[0], loss.pulls)
        for row in limits:
            rows.add(VIOLATION, row.piece, violation, row.pulls)
        for pieces in fences:
            rows.add(VIOLATION, pieces, violation)
        rows.levels[VIOLATION] = violation
        pulls = np.array([row.pulls for row in (loss, *limits)])
        for index, (term, scale) in enumerate(self._scales.items()):
            for side, sign in enumerate((1, -1)):
                if (sign * pulls[:, index] > 0).any():
                    pieces, factor = functionals.pieces(term, sign > 0), sign / scale
                    free = None if pieces.free is None else factor * motion.length * pieces.free
                    pieces = Pieces(factor * pieces.values, factor * pieces.slopes, free)
                    rows.add(2 + 2 * index + side, pieces, pieces.values.max())
        return rows.model(motion.stack), value.item()

    def _loss(self, objective: _Row) -> _Row:
        """The loss is ±asinh(objective / size), which is of the order of 1."""
        sense, value = self.description.sense, objective.piece.values[0]
        slope = sense / math.hypot(value, self.size)
        loss = np.array([sense * math.asinh(value / self.size)])
        return _Row(Pieces(loss, slope * objective.piece.slopes), slope * objective.pulls)


class _Functionals:
    """`shape` answers with an independent variable for each functional that has a model. Those that
    the first point of a descent has used, with their `scales`, stay the same throughout it."""

    def __init__(
        self, polytope: LocalPolytope, motion: Motion, scales: dict[Term, float] | None
    ) -> None:
        self.polytope, self.motion, self._scales = polytope, motion, scales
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
        """Pieces may depend on earlier variables too, which then follow their own best piece."""
        terms = list(self.variables)
        *pulls, slopes = jacobians(kinked.values, [*self.variables.values(), self.polytope.points])
        slopes = slopes.reshape(len(slopes), -1)
        for term, pull in zip(terms, pulls, strict=True):
            if pull.any() and term not in self.motion.known:
                own = self.models[term].pieces(False)
                best = own.only([own.values.argmin()]).slopes
                slopes = slopes + pull[:, None] * (np.ones(1) @ best)
        if kinked.combination is not None:
            return Pieces(kinked.combination @ array(kinked.values), kinked.combination @ slopes)
        return Pieces(array(kinked.values), slopes, kinked.free)

    def _variable(self, term: Term) -> Tensor | None:
        model, known = functional_named(term[0]).model, self.motion.known.get(term)
        if self._scales is not None and term not in self._scales:
            return None
        if known is not None:
            self.models[term] = LocalModel(known.values[0], lambda above: known)
        elif model is not None:
            self.models[term] = model(self.polytope, term[1])
        else:
            return None
        value = self.polytope.like.new_full((), self.models[term].value)
        return self.variables.setdefault(term, value.requires_grad_())

    def pieces(self, term: Term, above: bool) -> Pieces:
        pieces = self.models[term].pieces(above)
        return pieces if term in self.motion.known else self.motion.chained(pieces)

    def scales(self) -> dict[Term, float]:
        if self._scales is None:
            self._scales = {term: self._scale(term) for term in self.models}
        return self._scales

    def _scale(self, term: Term) -> float:
        """Return a functional's order of magnitude. One that can change its sign may be next to 0
        by chance, and then its slopes tell."""
        size = abs(self.models[term].value)
        functional = None if term[0] == _KINK else functional_named(term[0])
        if functional is None or functional.located or functional.power is None:
            size = max(size, float(abs(self.pieces(term, True).slopes).sum(1).max()))
        return size or 1.0

    def row(self, value: Tensor) -> _Row:
        polytope, inputs = self.polytope, list(self.variables.values())
        if polytope.has_tensors:
            *pulls, direct = gradients(value, [*inputs, polytope.points])
            slopes = array(direct).reshape(1, -1)
        else:
            pulls, slopes = list(gradients(value, inputs)), np.zeros((1, polytope.vertices.size))
        pull = dict(zip(self.variables, map(float, pulls), strict=True))
        scaled = [pull.get(term, 0.0) * scale for term, scale in self.scales().items()]
        piece = Pieces(np.array([value.item()]), slopes)
        return _Row(self.motion.chained(piece), np.array(scaled))


class _Rows:
    """Collects a `Model`. After the loss and the violation come, for each functional, its bound
    from above and its bound from below, and then the free unknowns of each of those."""

    def __init__(self, functionals: int, dim: int) -> None:
        self.maxima, self.dim = 2 + 2 * functionals, dim
        self.levels = np.array([0.0] * self.maxima + [math.nan] * (2 * functionals * dim))
        self.blocks: list[tuple[np.ndarray, np.ndarray, Any, np.ndarray]] = []

    def add(self, owner: int, pieces: Pieces, top: float, pulls: np.ndarray | None = None) -> None:
        count, self.levels[owner] = len(pieces.values), top
        links = np.zeros((count, len(self.levels)))
        if pulls is not None:
            links[:, 2 : self.maxima] = np.maximum(pulls[:, None] * _SIDES, 0).ravel()
        if pieces.free is not None:
            links[:, self.maxima + self.dim * (owner - 2) :][:, : self.dim] = pieces.free
        self.blocks.append((np.full(count, owner), pieces.values - top, pieces.slopes, links))

    def model(self, stack: Callable[[list[Any]], Any]) -> Model:
        owners, gaps, slopes, links = zip(*self.blocks, strict=True)
        rows = (
            np.concatenate(owners),
            np.concatenate(gaps),
            stack(list(slopes)),
            np.concatenate(links),
        )
        return Model(self.levels[LOSS], self.levels[VIOLATION], self.levels, *rows)
