"""A cheap SQP for a `Piecewise` objective whose kinks are all among its pieces.

It keeps the inverse of the BFGS matrix, and solves each step's programme in the multipliers,
beginning with the pieces that were active in the last one. That mostly takes one small Cholesky
factorisation. It has no defence against kinks that it is not told of: there it ends early, and
`sqp.py` can go on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from convexnet.errors import Inadmissible
from convexnet.optimizers.driver import Iterate, Optimizer
from convexnet.optimizers.objective import Objective
from convexnet.optimizers.programmes import pivoted
from convexnet.optimizers.sqp import LOSS, VIOLATION, Model, Piecewise, damped

_INVERSE_CURVATURE = 1e3
"""The inverse curvature that the variables of the maxima get, so that the programme is strictly
convex. Its effect on the multipliers vanishes with the step."""
_MEMORY = 3
"""The descent is non-monotone: a step that does not lower the merit must improve on the worst
Lagrangian of so many points before it."""
_MOST_FAILURES = 5
"""A failed step counts 1 and a good one −1/4; at this count the model is no longer believed."""
_MOST_GAIN_RATIO = 10.0
"""A descent is assumed to gain at most so many times the decrease that its model predicts."""
_MOST_DENSE = 200
"""With more unknowns than this, sparse products pay."""
_STATIONARY_FACTOR = 1e3
"""A point counts as stationary only if the initial scaled identity, too, predicts a decrease of
less than so many times `least_gain`."""


class _Rows(NamedTuple):
    """A model as `matrix` · (d, t) ≤ `room`, with a last row that keeps the violation at or above
    0. `links` are the matrix's columns for t, and `squares` its rows' squared lengths."""

    matrix: Any
    room: np.ndarray
    owners: np.ndarray
    links: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, model: Model) -> _Rows:
        (count, size), maxima = model.slopes.shape, model.links.shape[1]
        matrix = np.zeros((count + 1, size + maxima))
        matrix[:count, :size], matrix[:count, size:] = model.slopes, model.links
        owners, room = np.full(count + 1, VIOLATION), np.full(count + 1, model.violation)
        owners[:count], room[:count] = model.owners, -model.gaps
        matrix[np.arange(count + 1), size + owners] -= 1
        rest = room, owners, matrix[:, size:], np.einsum("ij,ij->i", matrix, matrix)
        return cls(_compressed(matrix) if size > _MOST_DENSE else matrix, *rest)


def _compressed(matrix: np.ndarray) -> Any:
    """Return the matrix in sparse form, unless more than a tenth of its entries are nonzero."""
    from scipy import sparse

    places, width = np.flatnonzero(matrix != 0), matrix.shape[1]
    if len(places) > matrix.size / 10:
        return matrix
    starts = np.searchsorted(places, width * np.arange(len(matrix) + 1))
    return sparse.csr_array((matrix.ravel()[places], places % width, starts), matrix.shape)


class _Step(NamedTuple):
    """The solution of one quadratic programme: the `active` `rows` with their `multipliers`, the
    Lagrangian's `gradient`, and the step `d`, which is about this `share` of the model's whole
    step. Of the `predicted` decrease, `slack` comes from merely meeting the rows; the merit less
    that is the Lagrangian."""

    active: np.ndarray
    rows: Any
    multipliers: np.ndarray
    gradient: np.ndarray
    d: np.ndarray
    share: float
    predicted: float
    slack: float


@dataclass
class ActiveSetSQP(Optimizer):
    """The active-set SQP method. It ends when a step's predicted decrease is less than
    `least_gain`. No unknown moves by much over `reach` in one step, and bounds on the unknowns are
    not supported. `gave_up` is set if the method saw that it cannot reach the merit `bar`."""

    name: ClassVar[str] = "active set"
    window: ClassVar[int] = 30

    least_gain: float = 1e-12
    reach: float = 0.2
    bar: float | None = None
    gave_up: bool = False

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        assert isinstance(objective, Piecewise)
        try:
            yield from self._iterates(objective, start.x.numpy())
        except Inadmissible:
            return

    def _iterates(self, objective: Piecewise, x: np.ndarray) -> Iterator[Iterate]:
        model = objective.at(x)
        assert model is not None
        rows, merit = _Rows.of(model), objective.merit(model)
        metric = _InverseHessian(len(x), model.levels)
        cost = np.zeros(len(metric.matrix))
        cost[len(x) + LOSS], cost[len(x) + VIOLATION] = 1, objective.penalty
        step = _step(rows, cost, metric, np.flatnonzero(rows.room < 1e-2))
        # A constraint's curvature spoils the merit of even a good step, but not the Lagrangian.
        recent, radius, failures = [merit - step.slack], self.reach, 0.0
        while failures < _MOST_FAILURES:
            if step.predicted < self.least_gain:
                slope = metric.scale * step.gradient @ step.gradient
                objective.stationary = bool(slope < _STATIONARY_FACTOR * self.least_gain)
                return
            if (
                self.bar is not None
                and merit - step.slack - _MOST_GAIN_RATIO * step.predicted > self.bar
            ):
                self.gave_up = True
                return
            short = _shortened(step, rows, cost, metric, radius)
            y = x + short.d
            if (there := objective.at(y)) is not None:
                new_rows, new_merit = _Rows.of(there), objective.merit(there)
                matches = _matching_rows(short, new_rows)
                metric.update(short, _gradient(rows, short, new_rows, matches) - short.gradient)
                ahead = _step(new_rows, cost, metric, np.flatnonzero(np.bincount(matches)))
            if there is not None and (new_merit < merit or new_merit - ahead.slack < max(recent)):
                x, rows, merit, step = y, new_rows, new_merit, ahead
                recent = [*recent[1 - _MEMORY :], merit - step.slack]
                radius, failures = min(2 * radius, self.reach), max(failures - 0.25, 0.0)
            else:
                step = _step(rows, cost, metric, step.active)
                radius, failures = np.abs(short.d).max() / 3, failures + 1
            yield Iterate(torch.from_numpy(x), merit)


class _InverseHessian:
    """The inverse BFGS matrix in the `size` unknowns, beside a constant block for a model's
    `levels`. It begins as `scale` times the identity, which the first step corrects."""

    def __init__(self, size: int, levels: np.ndarray) -> None:
        self.size, self.scale, self._fresh = size, size / 6, True
        self.matrix = np.diag(
            np.append([self.scale] * size, np.where(np.isnan(levels), 1, _INVERSE_CURVATURE))
        )

    def update(self, step: _Step, change: np.ndarray) -> None:
        """Take in the change of the Lagrangian's gradient, with Powell's damping."""
        from scipy.linalg.blas import dgemm

        size, s, image = self.size, step.d, -step.share * step.gradient
        known, found = s @ image, s @ change
        if not known > 0:
            return
        change, found = damped(change, image, known, found)
        if self._fresh:
            factor = min(max(known / found, 0.1), 3.0)
            self.matrix[:size, :size] *= factor
            self.scale, self._fresh = factor * self.scale, False
        pulled, pair = self.matrix[:size, :size] @ change, np.zeros((2, len(self.matrix)))
        pair[:, :size] = s, (0.5 * (1 + change @ pulled / found) * s - pulled) / found
        self.matrix = dgemm(1.0, pair.T, pair[::-1], 1.0, self.matrix.T, overwrite_c=True).T


def _step(
    rows: _Rows, cost: np.ndarray, metric: _InverseHessian, guess: np.ndarray, share: float = 1.0
) -> _Step:
    """Solve the model with the curvature divided by `share`."""
    free = -share * _INVERSE_CURVATURE * cost
    active, chosen, multipliers, z = pivoted(metric.matrix, free, rows.matrix, rows.room, guess)
    d, multipliers = z[: metric.size], multipliers / share
    gradient, slack = (multipliers @ chosen)[: metric.size], multipliers @ rows.room[active]
    predicted = slack - gradient @ d / 2
    if not math.isfinite(predicted):
        raise Inadmissible("a quadratic programme was not solved")
    return _Step(active, chosen, multipliers, gradient, d, share, predicted, slack)


def _shortened(
    step: _Step, rows: _Rows, cost: np.ndarray, metric: _InverseHessian, radius: float
) -> _Step:
    """Return a step of about the `radius` at most. More curvature shortens a step and still meets
    the constraints. If the constraints alone need too long a step, it is cut."""
    length = np.abs(step.d).max()
    if length <= radius:
        return step
    step = _step(rows, cost, metric, step.active, radius / length)
    cut = min(1.5 * radius / (np.abs(step.d).max() + 1e-300), 1.0)
    return step._replace(d=cut * step.d, share=cut * step.share)


def _matching_rows(step: _Step, other: _Rows) -> np.ndarray:
    """Return the row of another model that is most like each active one. Their links tell the
    maxima apart."""
    products = step.rows @ other.matrix.T
    products = products if isinstance(products, np.ndarray) else products.toarray()
    return (other.squares - 2 * products).argmin(1)


def _gradient(rows: _Rows, step: _Step, other: _Rows, matches: np.ndarray) -> np.ndarray:
    """Return the Lagrangian's gradient in the other model. The pull on a maximum changes too, where
    the formula that uses it is curved."""
    shares = step.multipliers
    before = shares @ np.maximum(rows.links[step.active], 0)
    after = shares @ np.maximum(other.links[matches], 0)
    growth = (after + 1e-9) / (before + 1e-9)
    weights = np.bincount(matches, shares * growth[rows.owners[step.active]], len(other.room))
    return (weights @ other.matrix)[: len(step.d)]
