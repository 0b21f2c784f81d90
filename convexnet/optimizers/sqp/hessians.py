"""Dense models of the Lagrangian's Hessian, by Powell's damped BFGS update."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from convexnet.optimizers.quasi_newton import damped
from convexnet.optimizers.sqp.model import (
    HessianModel,
    Model,
    Point,
    Subproblem,
    Trial,
    carried_multipliers,
    nearest_rows,
)


@dataclass
class InverseBFGS(HessianModel):
    """The inverse BFGS matrix, for `ActiveSet`. It takes every kink to be among the pieces."""

    first_scale: float = 1 / 6
    """The matrix begins as this multiple of p times the identity, since each of p variables on a
    boundary has about 1/p of the Hessian."""
    first_correction: tuple[float, float] = (0.1, 3.0)
    """The range of the factor by which the first step corrects that guess."""
    _inverse: np.ndarray | None = field(default=None, init=False)
    _fresh: bool = field(default=True, init=False)

    def subproblem(self, point: Point, radius: float) -> Subproblem:
        if self._inverse is None:
            size = point.model.jacobian.shape[1]
            self._inverse, self._fresh = self.first_scale * size * np.eye(size), True
        return Subproblem(point.model, self._inverse, radius)

    def reset(self) -> None:
        self._inverse = None

    def update(self, trial: Trial) -> None:
        from scipy.linalg.blas import dgemm

        step, new, s, inverse = trial.step, trial.there.model, trial.step.d, self._inverse
        multipliers = step.multipliers[trial.active]
        gradient = multipliers @ step.model.jacobian[trial.active]
        if inverse is None or not (descent := -float(gradient @ s)) > 0 or not step.curvature > 0:
            return
        carried = carried_multipliers(multipliers, step.model, trial.active, new, trial.matches)
        change = carried @ new.jacobian[trial.matches] - gradient
        # The step is a multiple of the Newton step, so the Hessian maps it to one of the gradient.
        image = -step.curvature / descent * gradient
        change, found = damped(change, image, step.curvature, s @ change)
        if self._fresh:
            inverse *= np.clip(step.curvature / found, *self.first_correction)
            self._fresh = False
        pulled = inverse @ change
        pair = np.array([s, (0.5 * (1 + change @ pulled / found) * s - pulled) / found])
        self._inverse = dgemm(1.0, pair.T, pair[::-1], 1.0, inverse.T, overwrite_c=True).T


class _Cut(NamedTuple):
    """A cutting plane: a piece that was seen at the point `x`, with its `value` there."""

    x: np.ndarray
    owner: int
    value: float
    gradient: np.ndarray
    links: np.ndarray


@dataclass
class BundleBFGS(HessianModel):
    """The BFGS matrix, for `InteriorPoint`, with a bundle of cutting planes for the kinks that lie
    within single pieces. Its points need their variables as `x`."""

    kink: float = 10.0
    """A gradient that changes by more than this, relative, per unit step, has crossed a kink."""
    stiffest: float = 200.0
    """Up to this rate, the update still takes the change for curvature."""
    cuts_per_variable: int = 3
    """A kink where p + 1 pieces meet needs as many cuts, and some of them are out of date."""
    poor_ratio: float = 0.3
    """A step with less of its predicted reduction is searched for kinks."""
    _matrix: np.ndarray | None = field(default=None, init=False)
    _cuts: list[_Cut] = field(default_factory=list, init=False)

    def subproblem(self, point: Point, radius: float) -> Subproblem:
        if self._matrix is None:
            self._matrix = np.eye(point.model.jacobian.shape[1])
        x = point.x  # type: ignore[attr-defined]
        return Subproblem(_with_cuts(point.model, x, self._cuts), self._matrix, radius)

    def reset(self) -> None:
        self._matrix, self._cuts = None, []

    def update(self, trial: Trial) -> None:
        here, there, length = trial.here, trial.there, float(np.abs(trial.step.d).max())
        self._update_matrix(trial, length)
        if trial.ratio < self.poor_ratio:
            self._cuts += self._unknown_pieces(here.model, here.x, there.model, length)
            self._cuts += self._unknown_pieces(there.model, there.x, here.model, length)
            self._cuts = self._cuts[-self.cuts_per_variable * len(here.x) :]

    def _update_matrix(self, trial: Trial, length: float) -> None:
        """The multiplier of a cut goes to the piece that is most like it."""
        step, old, new, matrix = trial.step, trial.here.model, trial.there.model, self._matrix
        multipliers = step.multipliers[trial.active]
        rows = nearest_rows(step.model.matrix[trial.active], old.matrix)
        matches, smooth = _followed(old, rows, new, self.stiffest * length)
        if matrix is None or not step.curvature > 0 or multipliers @ smooth < multipliers.sum() / 2:
            return
        ahead = np.where(smooth[:, None], new.jacobian[matches], old.jacobian[rows])
        carried = carried_multipliers(multipliers, old, rows, new, matches)
        change, image = carried @ ahead - multipliers @ old.jacobian[rows], matrix @ step.d
        if not (known := step.d @ image) > 0:
            return
        change, found = damped(change, image, known, step.d @ change)
        self._matrix = matrix + np.outer(change, change / found) - np.outer(image, image / known)

    def _unknown_pieces(
        self, model: Model, x: np.ndarray, other: Model, length: float
    ) -> list[_Cut]:
        """Return the pieces near the top that the other model, a step away, knows nothing of."""
        reach = length * np.abs(model.jacobian).max(1)
        rows = np.flatnonzero((model.gaps >= -reach) & np.isin(model.owners, other.owners))
        rows = rows[np.argsort(-model.gaps[rows])[: self.cuts_per_variable * len(x)]]
        values = model.levels[model.owners] + model.gaps
        return [
            _Cut(x, model.owners[row], values[row], model.jacobian[row], model.links[row])
            for row in rows[~_followed(model, rows, other, self.kink * length)[1]]
        ]


def _followed(
    model: Model, rows: np.ndarray, other: Model, most_change: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of the other model that is most like each of these, and whether it is like
    enough to be the same smooth piece."""
    matches = nearest_rows(model.matrix[rows], other.matrix)
    jumps = np.linalg.norm(model.jacobian[rows] - other.jacobian[matches], axis=1)
    sizes = np.linalg.norm(np.hstack([model.jacobian[rows], model.links[rows]]), axis=1)
    return matches, (jumps <= most_change * sizes) & (model.owners[rows] == other.owners[matches])


def _with_cuts(model: Model, x: np.ndarray, cuts: list[_Cut]) -> Model:
    """Return the model at x with the cuts as further rows. As the loss need not be convex, a cut is
    lowered with the distance from its point, and never exceeds its maximum."""
    cuts = [cut for cut in cuts if cut.owner in model.owners]
    if not cuts:
        return model
    places, owners, values, gradients, links = map(np.array, zip(*cuts, strict=True))
    gaps = values + ((x - places) * gradients).sum(1) - model.levels[owners]
    gaps = -np.abs(gaps) - ((x - places) ** 2).sum(1) / 2
    own = model.owners, model.gaps, model.jacobian, model.links
    columns = zip(own, (owners, gaps, gradients, links), strict=True)
    return Model(model.levels, *map(np.concatenate, columns))
