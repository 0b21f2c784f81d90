"""Solvers for the SQP's subproblems: by active sets, and by interior points, dense or sparse."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from convexnet.errors import Inadmissible
from convexnet.optimizers.programmes import pivoted, programme, sparse_programme
from convexnet.optimizers.sqp.model import LOSS, VIOLATION, Model, Step, Subproblem, Trial

_FREE_RANGE = 3.0
"""A free unknown, such as the centre of a ball, may move by so many radii."""
_AT_BOUND = 0.99
"""An interior-point solution counts as on the trust region's boundary from this share on."""


@dataclass(frozen=True)
class ActiveSet:
    """Solves a subproblem in its multipliers, from the rows that were active in the last one. That
    mostly takes one small Cholesky factorisation. It takes the inverse of a dense Hessian.

    The trust region is met by a multiple of the Hessian, and so only roughly.
    """

    inverse_curvature: float = 1e3
    """The maxima get this inverse curvature, so that the programme is strictly convex. Its effect
    on the multipliers vanishes with the step."""
    overshoot: float = 1.5
    """A step may be so many radii long, which lets it meet constraints that need about one."""
    near: float = 1e-2
    """Without a warm start, the rows that are so near their maxima are guessed to be active."""
    most_dense: int = 200
    """With more variables than this, sparse products pay."""

    def __call__(self, subproblem: Subproblem, penalty: float, last: Trial | None) -> Step:
        model, radius, size = subproblem.model, subproblem.radius, len(subproblem.hessian)
        inverse = np.zeros((size + len(model.levels),) * 2)
        inverse[:size, :size] = subproblem.hessian
        auxiliary = np.where(np.isnan(model.levels), 1.0, self.inverse_curvature)
        inverse.flat[size * (len(inverse) + 1) :: len(inverse) + 1] = auxiliary
        free = np.zeros(len(inverse))
        free[size + LOSS], free[size + VIOLATION] = 1, penalty
        free *= -self.inverse_curvature
        rows = _compressed(model.matrix) if size > self.most_dense else model.matrix

        share, room = 1.0, -model.gaps
        active, chosen, weights, z = pivoted(inverse, free, rows, room, self._guess(model, last))
        if (length := np.abs(z[:size]).max()) > radius:
            # More curvature shortens a step and still meets the constraints.
            share = radius / length
            active, chosen, weights, z = pivoted(inverse, share * free, rows, room, active)
        # If the constraints alone need too long a step, it is cut.
        cut = min(self.overshoot * radius / (np.abs(z[:size]).max() + 1e-300), 1.0)
        curvature = -(cut**2) * float((weights @ chosen)[:size] @ z[:size])
        if not math.isfinite(curvature):
            raise Inadmissible("a quadratic programme was not solved")
        multipliers, z = np.zeros(len(room)), cut * z
        multipliers[active] = weights / share
        changes = z[size + LOSS], z[size + VIOLATION]
        return Step(model, z[:size], multipliers, *changes, curvature, bool(share < 1))

    def _guess(self, model: Model, last: Trial | None) -> np.ndarray:
        if last is None:
            return np.flatnonzero(model.gaps > -self.near)
        return last.active if model is last.step.model else np.unique(last.matches)


def _compressed(matrix: np.ndarray) -> Any:
    """Return the matrix in sparse form, unless more than a tenth of its entries are nonzero."""
    from scipy import sparse

    places, width = np.flatnonzero(matrix != 0), matrix.shape[1]
    if len(places) > matrix.size / 10:
        return matrix
    starts = np.searchsorted(places, width * np.arange(len(matrix) + 1))
    return sparse.csr_array((matrix.ravel()[places], places % width, starts), matrix.shape)


def _used(auxiliary: np.ndarray) -> np.ndarray:
    """Return the auxiliary unknowns that some row needs."""
    return np.flatnonzero(auxiliary.any(0) | (np.arange(auxiliary.shape[1]) <= VIOLATION))


@dataclass(frozen=True)
class InteriorPoint:
    """Solves a subproblem with a dense Hessian by PIQP, in units of the radius."""

    tolerance: float = 1e-11
    far: float = 1e3
    """A piece that is more than so many radii below its maximum cannot matter."""

    def __call__(self, subproblem: Subproblem, penalty: float, last: Trial | None) -> Step:
        model, hessian, radius = subproblem[:3]
        size, rows = len(hessian), np.flatnonzero(model.gaps > -self.far * radius)
        used = _used(model.auxiliary[rows])
        high = np.append(
            np.ones(size), np.where(np.isnan(model.levels[used]), _FREE_RANGE, self.far)
        )
        cost, quadratic = np.zeros(len(high)), np.zeros((len(high), len(high)))
        cost[size + LOSS], cost[size + VIOLATION] = 1, penalty
        quadratic[:size, :size] = radius * hessian
        matrix = np.hstack([model.jacobian[rows], model.auxiliary[rows][:, used]])
        multipliers = np.zeros(len(model.gaps))
        z, multipliers[rows] = programme(
            quadratic, cost, -matrix, model.gaps[rows] / radius, (-high, high), self.tolerance
        )
        d, changes = radius * z[:size], (radius * z[size + LOSS], radius * z[size + VIOLATION])
        truncated = bool(np.abs(z[:size]).max() > _AT_BOUND)
        return Step(model, d, multipliers, *changes, float(d @ hessian @ d), truncated)


class LiftedHessian(NamedTuple):
    """A dense Hessian that is kept sparse by further unknowns a: d · H d is (d, a) · `matrix`
    (d, a), where `equations` (d, a) = 0."""

    matrix: Any
    equations: np.ndarray | None = None


@dataclass(frozen=True)
class SparseInteriorPoint:
    """Solves a large subproblem with a `LiftedHessian` by PIQP, in units of the radius."""

    tolerance: float = 1e-8
    gap: float = 1e-6
    """The tolerance on the residuals, and the duality gap in radii. A step is tried and compared
    anyway, so its reduction need be right to a few digits only."""
    far: float = 4.0
    """A piece that is more than so many radii below its maximum is left out."""

    def __call__(self, subproblem: Subproblem, penalty: float, last: Trial | None) -> Step:
        from scipy import sparse

        model, (hessian, equations), radius, bounds = subproblem
        size, lifted = model.jacobian.shape[1], hessian.shape[0]
        near = np.flatnonzero(model.gaps >= -self.far * radius - model.violation)
        used = _used(model.auxiliary[near])
        total = lifted + len(used)
        padding = sparse.csr_array((len(near), lifted - size))
        auxiliary = sparse.csr_array(model.auxiliary[near][:, used])
        rows = sparse.hstack([model.jacobian[near], padding, auxiliary], "csr")
        most = -model.gaps[near]

        high, cost = np.full(total, np.inf), np.zeros(total)
        high[:size] = 1.0 if bounds is None else bounds / radius
        high[lifted:][np.isnan(model.levels[used])] = _FREE_RANGE * max(high[:size].max(), 1)
        cost[lifted + LOSS], cost[lifted + VIOLATION] = 1, penalty
        quadratic = sparse.csr_array(hessian, copy=True)
        quadratic.resize((total, total))
        if equations is not None:
            equations = np.pad(equations, ((0, 0), (0, len(used))))
        # Each derivative is about 1/size, so this factor brings the programme's numbers near 1.
        scaled = size * radius * quadratic, size * cost, equations, rows, most / radius
        z, weights = sparse_programme(*scaled, (-high, high), self.tolerance, size * self.gap)
        if not np.isfinite(z).all():
            raise Inadmissible("a quadratic programme was not solved")
        multipliers, truncated = np.zeros(len(model.gaps)), bool(np.abs(z[:size]).max() > _AT_BOUND)
        multipliers[near], z = weights[: len(near)] / size, radius * z
        changes = z[lifted + LOSS], z[lifted + VIOLATION]
        return Step(model, z[:size], multipliers, *changes, float(z @ quadratic @ z), truncated)
