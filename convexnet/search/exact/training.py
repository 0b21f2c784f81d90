"""One stage on an exact form: the problem as maxima of smooth pieces, for the SQP."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.faces import Faces
from convexnet.bodies.pieces import LocalGeometry, Pieces
from convexnet.errors import Inadmissible
from convexnet.formulas import Term
from convexnet.functionals.functional import FUNCTIONALS
from convexnet.functionals.measurements import Measurements
from convexnet.optimizers.sqp import LOSS, SQP, VIOLATION, Model, Piecewise
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.description import Description
from convexnet.search.exact.form import Form, polytope
from convexnet.search.stage import Stage
from convexnet.solvers.cones.solver import Cones
from convexnet.solvers.iterative import Need
from convexnet.solvers.solver import Discretization

_MOST_ROWS = 1200
"""Of one maximum. Beyond, the highest quarter of that is kept, and the others are thinned out."""
_PRECISION = 1e-3
"""Of eigenvalues, relative to the least gain that a step is taken for."""
_CLUSTER = 0.1
"""Eigenvalues that are this close, relative, may meet in one step."""


class Rows(NamedTuple):
    """Linear pieces: their values, slopes in the form's numbers, and slopes in free unknowns."""

    values: np.ndarray
    slopes: np.ndarray
    free: np.ndarray | None = None


class ExactTraining:
    """`size` is the objective's order of magnitude, and `level` that of the solver. `admit` refuses
    the vertices of a polytope that has degenerated."""

    def __init__(
        self,
        description: Description,
        form: Form,
        size: float,
        level: float,
        admit: Callable[[np.ndarray], None],
        like: Tensor,
    ) -> None:
        self.description, self.form, self.size = description, form, size
        self.level, self.admit, self.like = level, admit, like
        self.terms = sorted(description.terms, key=str)
        self.centred = any(each.centred for each in description.functionals)
        self.centred |= not (
            description.translation_free or any(c.frame() for c in description.constraints)
        )
        self._precision = 0.0
        self._units: list[float] = []
        self._outcomes: dict[bytes, tuple[float, float]] = {}

    def stage(self, penalty: float, steps: int, least_gain: float) -> Stage:
        self._precision = _PRECISION * least_gain
        return Stage(
            Piecewise(self.model, penalty, self.form.lower()),
            torch.as_tensor(self.form.x, device="cpu"),
            lambda x: self.form.at(x.numpy()).body(self.like),
            lambda x: self.outcome(x)[0],
            lambda best: {"value": self.outcome(best.x)[0]},
            steps,
            tolerance=least_gain,
            method=SQP(least_gain=least_gain),
        )

    def discretized(self, body: Body) -> Discretization:
        pde = Cones().discretize(body, self.level)
        pde.relax(Need(self._precision, body.dim))
        return pde

    def outcome(self, x: Tensor) -> tuple[float, float]:
        """Return the objective and the worst violation at a point that was visited."""
        return self._outcomes[x.numpy().tobytes()]

    @torch.enable_grad()
    def model(self, x: np.ndarray) -> Model:
        problem, point = self.description, _Point(self, x)
        shape, dim = point.shape, problem.dim
        sources = {term: point.functional(term) for term in self.terms}
        leaves = [self.like.new_tensor(value).requires_grad_() for value, _ in sources.values()]
        shape.values = dict(zip(self.terms, leaves, strict=True))
        self._units = self._units or [_unit(term, *source) for term, source in sources.items()]
        units = np.array(self._units)
        # After the loss and the violation come, for each functional, its model from above and its
        # model from below, and then the free unknowns of each of those.
        count = 2 + 2 * len(self.terms)
        levels, blocks = np.full(count + dim * (count - 2), np.nan), []

        def add(owner: int, rows: Rows, top: float, links: np.ndarray | None = None) -> None:
            kept = _thinned(rows.values)
            links = np.zeros((len(kept), len(levels))) if links is None else links[None]
            if rows.free is not None:
                links[:, count + dim * (owner - 2) :][:, :dim] = rows.free[kept]
            blocks.append(([owner] * len(kept), rows.values[kept] - top, rows.slopes[kept], links))

        def linear(value: Tensor) -> tuple[Rows, np.ndarray]:
            """Return a formula as a row, with its pulls on the functionals."""
            *pulls, direct = _gradients(value, [*leaves, point.points])
            weighted, links = np.array(pulls) * units, np.zeros(len(levels))
            links[2:count] = np.column_stack([weighted, -weighted]).clip(0).ravel()
            return Rows(array(value)[None], point.chained(direct)[None]), links

        value = problem.objective(shape)
        loss = linear(problem.sense * (value / self.size).asinh())
        limits = []
        for constraint in (c for c in problem.constraints if c.is_formula):
            rows, links = linear(constraint.formula(shape))
            limits.append((rows, links))
            if constraint.equality:
                swapped = links.copy()
                swapped[2:count] = links[2:count].reshape(-1, 2)[:, ::-1].ravel()
                limits.append((Rows(-rows.values, -rows.slopes), swapped))
        fences = [
            point.rows(p)
            for c in problem.constraints
            if c.text not in self.form.meets
            for p in c.pieces(point.geometry, point.center)
        ]
        conditions = self.form.conditions(self.form.around(x))
        fences += [Rows(conditions[0], self.form.slopes(conditions))] if conditions.size else []
        violation = float(
            np.max([0.0, *(rows.values.max() for rows in fences + [r for r, _ in limits])])
        )
        levels[:2] = loss[0].values[0], violation
        add(LOSS, loss[0], levels[LOSS], loss[1])
        for rows, pulls in [*limits, *((rows, None) for rows in fences)]:
            add(VIOLATION, rows, violation, pulls)
        pulled = loss[1] + sum(links for _, links in limits)
        levels[2:count] = 0.0
        for owner in np.flatnonzero(pulled).tolist():
            index, below = divmod(owner - 2, 2)
            rows, factor = sources[self.terms[index]][1](not below), (1 - 2 * below) / units[index]
            free = None if rows.free is None else factor * self.form.scale * rows.free
            levels[owner] = (factor * rows.values).max()
            add(owner, Rows(factor * rows.values, factor * rows.slopes, free), levels[owner])
        self._outcomes[x.tobytes()] = float(value.detach()), violation
        return Model(
            levels[LOSS], violation, levels, *map(np.concatenate, zip(*blocks, strict=True))
        )


class _Point:
    """The polytope at some numbers of a form, with the derivatives of its functionals."""

    def __init__(self, training: ExactTraining, x: np.ndarray) -> None:
        self.form, self.x = training.form, x
        vertices, self.motions = training.form.vertices(x)
        training.admit(vertices)
        self._moves = np.asarray(self.motions.any((1, 2)))
        self.points = training.like.new_tensor(vertices).requires_grad_()
        center = self.points.mean(0)
        if training.centred:
            center = (
                center + Faces(self.points - center, center.new_ones(len(center)).diag()).centroid()
            )
        body, self.center = polytope("support", self.points - center, center), array(center)
        self.shape = Measurements(
            body, None, lambda: training.discretized(body), 0.0, training.terms
        )
        assert body.faces is not None
        self.geometry = LocalGeometry(body.faces.hull)

    def chained(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the vertices into one in the form's numbers."""
        if not gradient.ndim:
            return np.zeros(len(self.x))
        return gradient.ravel() @ self.motions.reshape(gradient.size, -1)

    def rows(self, pieces: Pieces) -> Rows:
        from scipy import sparse

        if pieces.shares is None:
            # Of the pieces that cannot move, only the extreme ones matter.
            moving = self._moves[pieces.corners].any(1) | (pieces.free is not None)
            moving[[pieces.values.argmin(), pieces.values.argmax()]] = True
            pieces = pieces.only(moving)
            pieces = pieces.only(_near_either_end(pieces.values))
        (count, width), dim = pieces.corners.shape, self.motions.shape[1]
        columns = (dim * pieces.corners[:, :, None] + np.arange(dim)).ravel()
        entries = (pieces.weights[:, :, None] * pieces.normals[:, None]).ravel()
        motions = self.motions.reshape(-1, self.motions.shape[2])
        if pieces.shares is not None:
            gradient = np.bincount(
                columns, entries * np.repeat(pieces.shares, width * dim), len(motions)
            )
            return Rows(pieces.shares[None] @ pieces.values, gradient[None] @ motions)
        starts = np.arange(count + 1) * width * dim
        matrix = sparse.csr_array((entries, columns, starts), (count, len(motions)))
        return Rows(pieces.values, matrix @ motions, pieces.free)

    def functional(self, term: Term) -> tuple[float, Callable[[bool], Rows]]:
        """Return a functional's value, and a function that gives its model from above or below."""
        name, index = term
        if name in self.form.known(self.x[None]):
            values = self.form.scale * self.form.known(self.form.around(self.x))[name]
            return values[0], lambda above: Rows(values[:1], self.form.slopes(values)[None])
        if FUNCTIONALS[name].takes == "direction":
            ends = functools.partial(self.geometry.heights, np.array(index))
            return ends(False).values[0] + self.center @ index, lambda above: self.rows(ends(above))
        if pieces := getattr(self.geometry, name, None):
            below = pieces(False)
            value = below.values.min() if below.shares is None else below.shares @ below.values
            return value, lambda above: self.rows(pieces(above))
        if index and (boundary := FUNCTIONALS[name].needs) in Cones.spectra:
            return self._eigenvalue(
                str(boundary), *(index if isinstance(index, tuple) else [index])
            )
        tensor = self.shape(name, index)
        return float(tensor.detach()), lambda above: Rows(
            array(tensor)[None], self._slope(tensor)[None]
        )

    def _slope(self, value: Tensor) -> np.ndarray:
        return self.chained(_gradients(value, [self.points])[0])

    def _eigenvalue(
        self, boundary: str, k: int, coefficient: Any = None
    ) -> tuple[float, Callable[[bool], Rows]]:
        """Where eigenvalues meet, the pieces are Rayleigh quotients of mixtures of their modes."""
        spectrum = self.shape.spectrum(boundary, k + self.shape.dim, coefficient)
        values = array(spectrum.values)

        def model(above: bool) -> Rows:
            side = np.arange(k - 1, -1, -1) if above else np.arange(k - 1, len(values))
            near = side[np.abs(values[side] - values[k - 1]) <= _CLUSTER * abs(values[k - 1])][:3]
            if len(near) == 1:
                return Rows(values[near], self._slope(spectrum.values[k - 1])[None])
            assert spectrum.quotients is not None
            first, second = np.triu_indices(len(near))
            basis = np.eye(len(values))[near]
            quotients = spectrum.quotients(spectrum.values.new_tensor(basis[first] + basis[second]))
            matrix = np.zeros((len(near), len(near), len(self.x)))
            matrix[first, second] = matrix[second, first] = [self._slope(q) for q in quotients]
            own = matrix.diagonal().T
            matrix = matrix - (1 - np.eye(len(near)))[..., None] * (own[:, None] + own) / 2
            mixtures = np.vstack(
                [np.eye(len(near)), spread(len(near), 47 if len(near) == 2 else 200)]
            )
            return Rows(
                mixtures**2 @ values[near], np.einsum("ma,mb,abp->mp", mixtures, mixtures, matrix)
            )

        return values[k - 1], model


def _unit(term: Term, value: float, model: Callable[[bool], Rows]) -> float:
    """Return a functional's order of magnitude. One that can change its sign may be next to 0 by
    chance, and then its slopes tell."""
    functional = FUNCTIONALS[term[0]]
    signed = functional.located or functional.power is None
    return max(abs(value), np.abs(model(True).slopes).max() if signed else 0.0) or 1.0


def _gradients(value: Tensor, inputs: list[Tensor]) -> list[np.ndarray]:
    if not math.isfinite(float(value.detach())):
        raise Inadmissible("the formula is not finite on this polytope")
    if not value.requires_grad:
        return [np.zeros(()) for _ in inputs]
    found = torch.autograd.grad(value, inputs, retain_graph=True, allow_unused=True)
    return [np.zeros(()) if part is None else array(part) for part in found]


def _near_either_end(values: np.ndarray) -> np.ndarray:
    return np.union1d(_thinned(values), _thinned(-values))


def _thinned(values: np.ndarray) -> np.ndarray:
    if len(values) <= _MOST_ROWS:
        return np.arange(len(values))
    order, top = np.argsort(-values), _MOST_ROWS // 4
    return np.append(
        order[:top], np.random.default_rng(0).choice(order[top:], _MOST_ROWS - top, False)
    )
