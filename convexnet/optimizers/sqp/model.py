"""What the parts of the SQP exchange: linear models, subproblems, steps and trials."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

LOSS, VIOLATION = 0, 1
"""The indices of the first two maxima of every model: the loss, and the worst violation."""
_ZERO = 1e-9
"""A smaller multiplier is rounding."""


@dataclass(frozen=True)
class Model:
    """The linearisation of all pieces at one point. For a step d, with t the changes of some maxima
    and of some free unknowns, row i says

        t[owners[i]] ≥ gaps[i] + jacobian[i] · d + links[i] · t.

    `levels` holds the maxima themselves, and NaN for a free unknown. The violation is the maximum
    of the constraints and of 0, so the last of its rows is constant. The Jacobian may be sparse.
    """

    levels: np.ndarray
    owners: np.ndarray
    gaps: np.ndarray
    jacobian: Any
    links: np.ndarray

    @classmethod
    def of(cls, objective: tuple[Any, Any], constraints: tuple[Any, Any]) -> Model:
        """Return the model for the least maximum of the objective's pieces, where the constraints
        are at most 0. Each is given by its values (m,) and its Jacobian (m, p)."""
        values = np.concatenate([objective[0], constraints[0], [0.0]])
        owners = np.repeat([LOSS, VIOLATION], [len(objective[0]), len(constraints[0]) + 1])
        levels = np.array([values[owners == owner].max() for owner in (LOSS, VIOLATION)])
        jacobian = np.vstack([objective[1], constraints[1], 0 * objective[1][:1]])
        return cls(levels, owners, values - levels[owners], jacobian, np.zeros((len(values), 2)))

    @property
    def loss(self) -> float:
        return float(self.levels[LOSS])

    @property
    def violation(self) -> float:
        return float(self.levels[VIOLATION])

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss + self.violation + self.jacobian.sum() + self.links.sum())

    def merit(self, penalty: float) -> float:
        """Return the exact penalty function."""
        return self.loss + penalty * self.violation

    @cached_property
    def auxiliary(self) -> np.ndarray:
        """The columns for t, with all terms of a row on one side."""
        columns = self.links.copy()
        columns[np.arange(len(columns)), self.owners] -= 1
        return columns

    @cached_property
    def matrix(self) -> np.ndarray:
        """For a dense Jacobian, the rows as `matrix` · (d, t) ≤ −gaps."""
        return np.hstack([self.jacobian, self.auxiliary])


class Point(Protocol):
    """An iterate. It may change its variables, and its pieces, from one to the next."""

    @property
    def model(self) -> Model: ...

    def moved(self, d: np.ndarray) -> Self | None:
        """Return the point after a step, or None where the problem has no value."""


class Subproblem(NamedTuple):
    """Minimise the `model`'s merit plus ½ d · H d, where no variable moves by more than `radius`.

    `hessian` is H in the form that the solver takes. `bounds` (p,) replace the radius
    by one for each variable.
    """

    model: Model
    hessian: Any
    radius: float
    bounds: np.ndarray | None = None


class Step(NamedTuple):
    """The solution `d` of a subproblem with the rows of `model`, and their `multipliers`.

    The linear model expects the changes `loss` and `violation`, and `curvature` is d · H d. The
    step is `truncated` if the trust region has shortened it.
    """

    model: Model
    d: np.ndarray
    multipliers: np.ndarray
    loss: float
    violation: float
    curvature: float
    truncated: bool

    def predicted(self, penalty: float) -> float:
        """Return the predicted reduction of the merit."""
        return -(self.loss + penalty * self.violation + self.curvature / 2)

    @property
    def complementarity(self) -> float:
        """By how much the merit exceeds the Lagrangian."""
        return -float(self.multipliers @ self.model.gaps)

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of the Lagrangian."""
        return self.multipliers @ self.model.jacobian


@dataclass
class Trial:
    """A `step` from `here`, and the point `there` that it leads to. `ratio` is the actual reduction
    of the merit over the predicted one."""

    here: Any
    step: Step
    there: Any
    ratio: float

    @cached_property
    def active(self) -> np.ndarray:
        return np.flatnonzero(self.step.multipliers > _ZERO)

    @cached_property
    def matches(self) -> np.ndarray:
        """For each active row, the most similar one of the dense model `there`."""
        return nearest_rows(self.step.model.matrix[self.active], self.there.model.matrix)


def nearest_rows(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the nearest of the other rows to each. The columns for t tell the maxima apart."""
    return (np.einsum("ij,ij->i", others, others) - 2 * rows @ others.T).argmin(1)


def carried_multipliers(
    multipliers: np.ndarray, old: Model, rows: np.ndarray, new: Model, matches: np.ndarray
) -> np.ndarray:
    """Return the multipliers of some `rows` for their `matches` in another model. Those of a
    maximum follow the derivative of the formula that uses it."""
    before, after = multipliers @ old.links[rows], multipliers @ new.links[matches]
    growth = np.divide(after, before, out=np.ones(len(after)), where=before > _ZERO)
    return multipliers * growth[old.owners[rows]]


class HessianModel:
    """What a descent knows beyond the linear model, and learns from its trials."""

    def subproblem(self, point: Any, radius: float) -> Subproblem:
        raise NotImplementedError

    def update(self, trial: Trial) -> None:
        """Learn from a trial point, before any subproblem is posed there."""

    def rescale(self, trial: Trial, curvature: float) -> None:
        """Take note of the Lagrangian's second derivative along the step of a trial."""

    def reset(self) -> None:
        """Forget what was learnt, as a subproblem could not be solved."""


class QPSolver(Protocol):
    def __call__(self, subproblem: Subproblem, penalty: float, last: Trial | None) -> Step:
        """Solve a subproblem, perhaps warm from the last trial, or raise `Inadmissible`."""
