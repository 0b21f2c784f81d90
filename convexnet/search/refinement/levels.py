"""Refinement level by level: cut the ridges off, descend, and extrapolate the gains.

A level halves the facets of the curved parts, and the distance from the optimum falls about
fourfold. So the gains form a geometric series, whose tail is what is left to gain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from convexnet.optimizers.sqp import Model
from convexnet.search.exact.local_search import BREAKDOWNS, LocalSearch
from convexnet.search.refinement.descent import Descent, WarmStart
from convexnet.search.refinement.insertion import defects, subdivided
from convexnet.search.refinement.planes import Planes

_FASTEST, _SLOWEST = 0.25, 0.6
"""The ratios of successive gains that are believed."""


@dataclass(frozen=True)
class Refinement:
    """The finest polytope so far. `losses` and `tails` hold, for each level, the loss and the
    estimate of what is left of it. Ridges whose defect is above `threshold` were cut last."""

    planes: Planes
    value: float
    violation: float
    losses: tuple[float, ...]
    tails: tuple[float, ...]
    threshold: float | None = None
    warm_start: WarmStart | None = None
    saturated: bool = False
    """Whether cuts at all ridges have gained nothing, so that the polytope is the optimum."""
    exhausted: bool = False
    """Whether no further level is possible."""
    expensive: bool = False
    """Whether steps cost so much that only a third of the usual facets can be afforded."""

    @property
    def ended(self) -> bool:
        return self.saturated or self.exhausted

    @property
    def tail(self) -> float:
        return self.tails[-1]

    @property
    def limit(self) -> float:
        """The estimate of the optimum's loss."""
        return self.losses[-1] - self.tail if math.isfinite(self.tail) else self.losses[-1]

    @property
    def uncertainty(self) -> float:
        """The uncertainty of the limit: by how much the last level has moved it."""
        if self.saturated or len(self.losses) < 3:
            return self.tail
        moved = abs(self.losses[-2] - self.tails[-2] - self.limit)
        return float(np.clip(moved, self.tail / 10, 2 * self.tail))


class Refiner:
    """Takes a `Refinement` from one level to the next."""

    def __init__(self, search: LocalSearch) -> None:
        self.search, self.tuning = search, search.tuning
        self.negligible_gain = max(self.tuning.tolerance, self.tuning.noise) / 30
        """A level that gains less has gained nothing."""

    def begun(self, planes: Planes) -> Refinement | None:
        """Return the first level, or None if the problem has no value on these planes."""
        if not self.search.description.translation_free:
            planes = planes.unpinned()
        try:
            descent = self._descent(planes, None)
        except BREAKDOWNS:
            return None
        planes, model, value = descent.here
        return Refinement(
            planes, value, model.violation, (descent.loss,), (math.inf,), None, descent.warm_start
        )

    def advanced(self, old: Refinement) -> Refinement:
        """Return the next level."""
        planes, gains = old.planes.centred(), -np.diff(old.losses)
        probing = (
            gains[-1] < self.negligible_gain
            if len(gains)
            else len(planes) <= self.tuning.first_planes
        )
        marked, threshold = self._marked(planes, old.threshold, probing)
        room = self.tuning.most_planes // (3 if old.expensive else 1) - len(planes)
        if partial := marked.sum() > room:
            if room < len(planes) / 3:
                return replace(old, exhausted=True)
            sizes = defects(planes.fan)
            marked = sizes > np.sort(sizes)[-room]
        try:
            descent = self._descent(subdivided(planes, marked, self.tuning), old)
        except BREAKDOWNS:
            return replace(old, exhausted=True)
        (finer, model, value), gain = descent.here, old.losses[-1] - descent.loss
        if self.search.stopped and gain <= 0:
            return old
        if model.violation > 10 * self.tuning.rough.feasible and math.isfinite(old.tail):
            return replace(old, exhausted=True)
        if max(old.violation, model.violation) > 10 * self.tuning.rough.feasible:
            # Losses can only be compared where the constraints are about met.
            hopeless = (
                model.violation > old.violation / 2 or len(finer) > 1.5 * self.tuning.race_planes
            )
            hopeless = hopeless and model.violation > 10 * self.tuning.rough.feasible
            anew = (descent.loss,), (math.inf,)
            return Refinement(finer, value, model.violation, *anew, exhausted=hopeless)
        if gain < self.negligible_gain and math.isfinite(descent.left) and not self.search.stopped:
            losses, tails = (*old.losses, old.losses[-1]), (*old.tails, max(gain, 0.0))
            # On many facets a descent may fail to win back what the cuts have cost.
            clean = gain > -self.negligible_gain or len(planes) <= 2 * self.tuning.first_planes
            if probing and clean and not partial:
                return replace(old, losses=losses, tails=tails, saturated=True)
            return replace(old, losses=losses, tails=(*old.tails, old.tail), exhausted=probing)
        slowest = (len(planes) / len(finer)) ** (2 / (planes.fan.dim - 1)) if partial else 0.0
        tail = _tail(np.append(gains, gain), slowest) + descent.left
        losses, tails = (*old.losses, descent.loss), (*old.tails, tail)
        return Refinement(
            finer,
            value,
            model.violation,
            losses,
            tails,
            threshold,
            descent.warm_start,
            exhausted=partial,
            expensive=_fills_in(finer, model),
        )

    def feasible(self, refinement: Refinement) -> Refinement:
        """Return the refinement with the constraints met as well as an answer must meet them."""
        aim = self.tuning.final.feasible
        if refinement.violation <= aim:
            return refinement
        descent = Descent(self.search, refinement.planes, self._level(refinement.planes))
        descent.restore(aim, self.tuning.level_steps[0])
        planes, model, value = descent.here
        return replace(refinement, planes=planes, value=value, violation=model.violation)

    def _marked(
        self, planes: Planes, threshold: float | None, everywhere: bool
    ) -> tuple[np.ndarray, float]:
        """Return the ridges to cut, and the new threshold. Halving a facet divides the defects of
        its ridges by 2^(d + 1), so the threshold falls by as much."""
        sizes, weights = defects(planes.fan), planes.fan.ridges.sizes
        order = np.argsort(sizes)
        low = sizes[order[np.searchsorted(weights[order].cumsum(), 0.3 * weights.sum())]] / 3
        threshold = low if threshold is None else threshold / 2 ** (planes.fan.dim + 1)
        if weights[sizes > threshold].sum() < 0.3 * weights.sum():
            threshold = low
        return sizes > (0.0 if everywhere else threshold), threshold

    def _level(self, planes: Planes) -> float:
        """Return the PDE solver's level. Its mesh is finer anyway where there are many facets."""
        few = len(planes) <= 3 * self.tuning.first_planes
        return self.search.solver_level(self.tuning.final if few else self.tuning.careful)

    def _descent(self, planes: Planes, old: Refinement | None) -> Descent:
        fewest, most = self.tuning.level_steps
        warm_start = old.warm_start if old else None
        descent = Descent(self.search, planes, self._level(planes), warm_start)
        steps = int(np.clip(most * (self.tuning.first_planes / len(planes)) ** 0.5, fewest, most))
        descent.run(steps, self.negligible_gain / 10, old.losses[-1] if old else descent.loss)
        return descent


def _fills_in(planes: Planes, model: Model) -> bool:
    """Tell whether many pieces depend on more than one vertex, as widths do. In space they fill
    the factors of a step's sparse programme, unless a symmetry leaves few planes free."""
    dim, free = planes.fan.dim, len(planes.keys)
    coupling = ((model.slopes != 0).sum(1) > dim + len(planes.shifts)).sum()
    return bool(dim > 2 and coupling > free / 4 and free > len(planes) / 3)


def _tail(gains: np.ndarray, least_ratio: float) -> float:
    """Return the sum of the gains that are still to come."""
    if len(gains) < 2 or gains[-2] <= 0:
        return abs(float(gains[-1]))
    # A gain that falls much faster than the theory says has more likely been missed in part.
    gain = max(gains[-1], gains[-2] * _FASTEST / 2)
    ratio = max(np.clip(gain / gains[-2], _FASTEST, _SLOWEST), min(least_ratio, 0.8))
    return float(gain * ratio / (1 - ratio))
