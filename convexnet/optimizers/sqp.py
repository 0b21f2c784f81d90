"""Sequential quadratic programming for losses that are built from maxima of smooth pieces.

The merit is the loss plus a multiple of the worst violation. A step minimises a model of it, in
which every piece is linear and BFGS gives the curvature, within a trust region. The pieces may
change from point to point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible
from convexnet.optimizers.driver import Iterate, Optimizer
from convexnet.optimizers.objective import Objective
from convexnet.optimizers.programmes import programme

LOSS, VIOLATION = 0, 1
"""The indices of the first two maxima of every model: the loss, and the worst violation."""

_WIDEST, _NARROWEST = 0.4, 1e-11
"""The largest and the smallest radius of the trust region, for unknowns of about 1."""
_KINK = 10.0
"""A slope that changes by more than this, relative, over the step's length, has crossed a kink."""
_STIFFEST = 20.0
"""In the BFGS update, a slope may change by so many times more than `_KINK` allows, and the change
still counts as curvature."""
_CUTS = 3
"""For each unknown, so many slopes from across kinks are remembered."""
_FAR = 1e3
"""A piece that is more than so many trust radii below its maximum cannot matter."""


class Model(NamedTuple):
    """The linearisation of all pieces at one point. For a step d, with t the changes of some maxima
    and of some free unknowns, row i says

        t[owners[i]] ≥ gaps[i] + slopes[i] · d + links[i] · t.

    `levels` holds the maxima themselves, and NaN for a free unknown.
    """

    loss: float
    violation: float
    levels: np.ndarray
    owners: np.ndarray
    gaps: np.ndarray
    slopes: np.ndarray
    links: np.ndarray


class Piecewise(Objective):
    """The merit of `model(x)`, for x at or above `lower`. It is `stationary` once the SQP has found
    that no step gains, as opposed to running out of steps or failing to solve its model."""

    stationary = False

    def __init__(
        self, model: Callable[[np.ndarray], Model], penalty: float, lower: np.ndarray
    ) -> None:
        super().__init__(self._merit)
        self.model, self.penalty, self.lower = model, penalty, lower
        self._latest: tuple[bytes, Model | None] = b"", None

    def at(self, x: np.ndarray) -> Model | None:
        """Return the model at x, or None where it is undefined or not finite. The last one is
        cached."""
        if self._latest[0] != x.tobytes():
            self.evaluations += 1
            try:
                model = self.model(x)
                sound = math.isfinite(self.merit(model) + model.slopes.sum() + model.links.sum())
            except (Inadmissible, torch.linalg.LinAlgError, np.linalg.LinAlgError):
                sound = False
            self._latest = x.tobytes(), model if sound else None
        return self._latest[1]

    def merit(self, model: Model | None) -> float:
        return math.inf if model is None else float(model.loss + self.penalty * model.violation)

    def _merit(self, x: Tensor) -> Tensor:
        self.evaluations -= 1
        return x.new_tensor(self.merit(self.at(x.numpy())))


class _Cut(NamedTuple):
    """A cutting plane: a piece that was seen at `place`, with its `value` there."""

    place: np.ndarray
    owner: int
    value: float
    slope: np.ndarray
    links: np.ndarray


class _Step(NamedTuple):
    """A step `d`, the decrease of the merit that the model predicts for it (NaN if the programme
    was not solved), and the multiplier of each row."""

    d: np.ndarray
    promise: float
    multipliers: np.ndarray


@dataclass
class SQP(Optimizer):
    """The trust-region SQP method. It ends when a step's predicted decrease is less than
    `least_gain`."""

    name: ClassVar[str] = "sqp"
    window: ClassVar[int] = 15

    least_gain: float = 1e-12

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        assert isinstance(objective, Piecewise)
        x, radius = start.x.numpy(), _WIDEST / 4
        here, curvature = objective.at(x), np.eye(len(x))
        cuts: list[_Cut] = []
        while here is not None and radius > _NARROWEST:
            merit = objective.merit(here)
            step = _step(objective, x, _with_cuts(here, x, cuts), curvature, radius)
            if math.isnan(step.promise):
                if not cuts and radius < 1e-6:
                    return
                # The programme was not solved, so it is posed again in its plainest form.
                cuts, curvature, radius = [], np.eye(len(x)), radius / 10
                continue
            if step.promise < self.least_gain:
                break
            length, y = float(np.abs(step.d).max()), x + step.d
            there = objective.at(y)
            if there is not None:
                curvature = _updated(curvature, step, _with_cuts(here, x, cuts), here, there)
                if merit - objective.merit(there) < 0.3 * step.promise:
                    cuts = [*cuts, *_cuts(here, x, there, length), *_cuts(there, y, here, length)]
                    cuts = cuts[-_CUTS * len(x) :]
                    # The step may only have left a curved ridge, and a short one lead back to it.
                    back = _step(objective, y, _with_cuts(there, y, cuts), curvature, length / 2)
                    if objective.merit(there) - back.promise < merit - 0.2 * step.promise:
                        again = objective.at(y + back.d)
                        if objective.merit(again) < objective.merit(there):
                            y, there = y + back.d, again
            share = (merit - objective.merit(there)) / step.promise
            if share > 0.01:
                x, here = y, there
            if share < 0.2:
                radius = length * (0.6 if share > 0.01 else 0.35)
            elif share > 0.5:
                radius = min(max(radius, 2 * length), _WIDEST)
            yield Iterate(torch.as_tensor(x, device="cpu"), objective.merit(here))
        objective.stationary = here is not None


def _step(
    objective: Piecewise, x: np.ndarray, model: Model, curvature: np.ndarray, radius: float
) -> _Step:
    """Solve the model in units of the radius, where its numbers are near 1."""
    size, rows = len(x), np.flatnonzero(model.gaps > -_FAR * radius)
    links = model.links[rows].copy()
    links[np.arange(len(rows)), model.owners[rows]] -= 1
    used = np.flatnonzero(links.any(0) | (np.arange(links.shape[1]) <= VIOLATION))
    reach = np.where(np.isnan(model.levels[used]), 3.0, _FAR)
    low = np.concatenate([np.maximum((objective.lower - x) / radius, -1).clip(None, 0), -reach])
    low[size + VIOLATION] = -min(model.violation / radius, _FAR)
    cost, bending = np.zeros(len(low)), np.zeros((len(low), len(low)))
    cost[size + LOSS], cost[size + VIOLATION] = 1, objective.penalty
    bending[:size, :size] = radius * curvature
    matrix, bounds = (
        np.hstack([model.slopes[rows], links[:, used]]),
        np.append(np.ones(size), reach),
    )
    multipliers = np.zeros(len(model.gaps))
    try:
        z, multipliers[rows] = programme(
            bending, cost, -matrix, model.gaps[rows] / radius, (low, bounds), 1e-11
        )
    except Inadmissible:
        return _Step(0 * x, math.nan, multipliers)
    promise = -radius * (cost @ z + z @ bending @ z / 2)
    return _Step(np.maximum(radius * z[:size], objective.lower - x), promise, multipliers)


def _matching_rows(
    model: Model, rows: np.ndarray, other: Model, length: float
) -> tuple[np.ndarray, ...]:
    """Return the piece of the same maximum in the other model that is most like each of these, and
    whether it is like enough to be the same smooth piece."""
    old, new = (np.hstack([each.slopes, each.links]) for each in (model, other))
    distances = (new**2).sum(1) - 2 * old[rows] @ new.T
    distances[model.owners[rows, None] != other.owners] = np.inf
    matches = distances.argmin(1)
    jumps = np.linalg.norm(model.slopes[rows] - other.slopes[matches], axis=1)
    smooth = jumps <= _KINK * length * np.linalg.norm(old[rows], axis=1)
    return matches, smooth & (model.owners[rows] == other.owners[matches])


def _updated(
    curvature: np.ndarray, step: _Step, solved: Model, here: Model, there: Model
) -> np.ndarray:
    """Powell's damped BFGS update with the Lagrangian's gradient, as far as it is smooth. `solved`
    is `here` with its cuts, whose multipliers go to the pieces that are most like them."""
    length, rows = float(np.abs(step.d).max()), np.flatnonzero(step.multipliers > 1e-7)
    active = _matching_rows(solved, rows, here, length)[0]
    matches, smooth = _matching_rows(here, active, there, _STIFFEST * length)
    shares = step.multipliers[rows]
    # The pull on a maximum changes too, where the formula that uses it is curved.
    before, after = shares @ here.links[active], shares @ there.links[matches]
    growth = np.divide(after, before, out=np.ones(len(after)), where=before > 1e-9)
    ahead = np.where(smooth[:, None], there.slopes[matches], here.slopes[active])
    change = shares * growth[here.owners[active]] @ ahead - shares @ here.slopes[active]
    image = curvature @ step.d
    known, found = step.d @ image, step.d @ change
    if not known > 0 or shares @ smooth < shares.sum() / 2:
        return curvature
    change, found = damped(change, image, known, found)
    return curvature + np.outer(change, change / found) - np.outer(image, image / known)


def damped(
    change: np.ndarray, image: np.ndarray, known: float, found: float
) -> tuple[np.ndarray, float]:
    """Powell's damping. `found` is the curvature that a gradient's `change` shows along a step, and
    `known` that of the step's `image` under the BFGS matrix. Return `change` and `found`, mixed
    with `image` and `known` so that the update stays positive definite."""
    if found < 0.2 * known:
        mix = 0.8 * known / (known - found)
        return mix * change + (1 - mix) * image, 0.2 * known
    return change, found


def _cuts(model: Model, place: np.ndarray, other: Model, length: float) -> list[_Cut]:
    """A function may have kinks that are not among its pieces. Return the pieces near the top that
    the other model, a step away, knows nothing of."""
    reach = length * np.abs(model.slopes).max(1)
    rows = np.flatnonzero((model.gaps >= -reach) & np.isin(model.owners, other.owners))
    rows = rows[np.argsort(-model.gaps[rows])[: 4 * len(place)]]
    values = model.levels[model.owners] + model.gaps
    return [
        _Cut(place, model.owners[row], values[row], model.slopes[row], model.links[row])
        for row in rows[~_matching_rows(model, rows, other, length)[1]]
    ]


def _with_cuts(model: Model, x: np.ndarray, cuts: list[_Cut]) -> Model:
    """Return the model at x with the cuts as further rows. A cut is taken to bend down away from
    its place, and never to exceed its maximum."""
    cuts = [cut for cut in cuts if cut.owner in model.owners]
    if not cuts:
        return model
    places, owners, values, slopes, links = map(np.array, zip(*cuts, strict=True))
    gaps = values + ((x - places) * slopes).sum(1) - model.levels[owners]
    gaps = -np.abs(gaps) - ((x - places) ** 2).sum(1) / 2
    columns = zip(model[3:], (owners, gaps, slopes, links), strict=True)
    return Model(*model[:3], *map(np.concatenate, columns))
