"""Refinement level by level: cut the ridges off, descend, and extrapolate the gains.

A level halves the facets of the curved parts, and the distance from the optimum falls about
fourfold. So the gains form a geometric series, whose tail is what is left to gain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.polytopes.coordinates.support_numbers import SupportNumbers
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.refinement.descent import End, LevelDescent, WarmStart
from convexnet.search.polytopes.refinement.insertion import defects, subdivided
from convexnet.search.tuning import Levels

_SURE, _UNSURE = 0.1, 2.0
"""The range of a limit's uncertainty, relative to its tail."""


@dataclass(frozen=True)
class Refinement:
    """The finest polytope so far. `losses` and `tails` hold, for each level, the loss and the
    estimate of what is left of it. Ridges whose defect is above `threshold` were cut last."""

    planes: SupportNumbers
    value: float
    violation: float
    losses: tuple[float, ...]
    tails: tuple[float, ...]
    threshold: float | None = None
    warm_start: WarmStart | None = None
    inherited: float = 0.0
    """The uncertainty of the limit before a level that has cut only some ridges."""
    saturated: bool = False
    """Whether cuts at all ridges have gained nothing, so that the polytope is the optimum."""
    exhausted: bool = False
    """Whether no further level is possible."""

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
        return float(np.clip(max(moved, self.inherited), _SURE * self.tail, _UNSURE * self.tail))


class Refiner:
    """Takes a `Refinement` from one level to the next."""

    def __init__(self, descents: Descents) -> None:
        self.descents, self.tuning, self.descent = (
            descents,
            descents.tuning.levels,
            LevelDescent(descents),
        )
        self.negligible_gain = (
            max(descents.tuning.tolerance, descents.tuning.noise) * self.tuning.negligible_level
        )
        """A level that gains less has gained nothing."""

    def begun(self, planes: SupportNumbers) -> Refinement:
        """Return the first level. This raises if the problem has no value on these planes."""
        if not self.descents.description.translation_free:
            planes = planes.unpinned()
        return _first_level(self._descended(planes, None))

    def advanced(self, old: Refinement, goal: float = 0.0) -> Refinement:
        """Return the next level, with no more facets than it takes to leave the tail `goal`."""
        planes, gains = old.planes.centred(), -np.diff(old.losses)
        probing = (
            gains[-1] < self.negligible_gain
            if len(gains)
            else len(planes) <= self.tuning.first_planes
        )
        marked, threshold = self._marked(planes, old.threshold, probing)
        room, order = self.tuning.most_planes - len(planes), 2 / (planes.fan.dim - 1)
        if room < self.tuning.least_growth * len(planes):
            return replace(old, exhausted=True)
        if goal and len(gains) > 1 and not probing and math.isfinite(old.tail):
            needed = len(planes) * ((old.tail / goal) ** (1 / order) - 1) / self.tuning.head_start
            room = min(room, round(max(needed, self.tuning.least_growth * len(planes))))
        if partial := marked.sum() > room:
            sizes = defects(planes.fan)
            marked = sizes > np.sort(sizes)[-room]
        try:
            end = self._descended(subdivided(planes, marked, self.tuning), old)
        except BREAKDOWNS:
            return replace(old, exhausted=True)
        finer, gain = end.point.coordinates, old.losses[-1] - end.loss
        if self.descents.stopped and gain <= 0:
            return old
        if end.violation > self.tuning.infeasible and math.isfinite(old.tail):
            return replace(old, exhausted=True)
        if max(old.violation, end.violation) > self.tuning.infeasible:
            slow = (
                end.violation > old.violation / 2
                or len(finer) > self.tuning.comparable_planes + self.tuning.few_planes
            )
            return replace(
                _first_level(end), exhausted=slow and end.violation > self.tuning.infeasible
            )
        idle = gain <= 0 if partial else gain < self.negligible_gain
        if idle and math.isfinite(end.left) and not self.descents.stopped:
            losses, tails = (*old.losses, old.losses[-1]), (*old.tails, max(gain, 0.0))
            # On many facets a descent may fail to win back what the cuts have cost.
            clean = gain > -self.negligible_gain or len(planes) <= self.tuning.few_planes
            if probing and clean and not partial:
                return replace(old, losses=losses, tails=tails, saturated=True)
            idled = replace(old, losses=losses, tails=(*old.tails, old.tail), exhausted=probing)
            if probing or partial or len(finer) < (1 + self.tuning.least_growth) * len(planes):
                return idled
            # The new facets have stayed, so they are cut next, and not the old ones again.
            return replace(_first_level(end), losses=(*old.losses, end.loss), tails=idled.tails)
        fall = (len(finer) / len(planes)) ** order
        if partial:
            tail = _tail_after_part(old.tail, gain, fall, self.tuning)
        else:
            tail = _tail(np.append(gains, gain), fall, self.tuning)
        return replace(
            _first_level(end),
            losses=(*old.losses, end.loss),
            tails=(*old.tails, tail + end.left),
            inherited=old.uncertainty if partial else 0.0,
            threshold=old.threshold if partial else threshold,
        )

    def feasible(self, refinement: Refinement) -> Refinement:
        """Return the refinement with the constraints met as well as an answer must meet them."""
        if not self.descents.description.constraints:
            return refinement
        point = self.descent.restored(refinement.planes, self.descents.tuning.final.feasibility)
        return replace(
            refinement, planes=point.coordinates, value=point.value, violation=point.model.violation
        )

    def _marked(
        self, planes: SupportNumbers, threshold: float | None, everywhere: bool
    ) -> tuple[np.ndarray, float]:
        """Return the ridges to cut, and the new threshold. Halving a facet divides the defects of
        its ridges by 2^(d + 1), so the threshold falls by as much."""
        sizes, weights = defects(planes.fan), planes.fan.ridges.sizes
        order = np.argsort(sizes)
        low = (
            sizes[
                order[
                    np.searchsorted(
                        weights[order].cumsum(), self.tuning.cuts.marked * weights.sum()
                    )
                ]
            ]
            / 3
        )
        threshold = low if threshold is None else threshold / 2 ** (planes.fan.dim + 1)
        if weights[sizes > threshold].sum() < self.tuning.cuts.marked * weights.sum():
            threshold = low
        return sizes > (0.0 if everywhere else threshold), threshold

    def _descended(self, planes: SupportNumbers, old: Refinement | None) -> End:
        before, warm = (old.losses[-1], old.warm_start) if old else (None, None)
        return self.descent(planes, self.tuning.descent_share * self.negligible_gain, before, warm)


def _first_level(end: End) -> Refinement:
    parts = end.point.coordinates, end.point.value, end.violation, (end.loss,), (math.inf,)
    return Refinement(*parts, warm_start=end.warm_start)


def _tail_after_part(tail: float, gain: float, fall: float, tuning: Levels) -> float:
    """Return what is left after a level that has cut only some ridges. By the number of facets the
    gap should `fall` by this factor, so Richardson's extrapolation corrects the earlier `tail`."""
    if not (math.isfinite(tail) and fall > 1):
        return tail if math.isfinite(tail) else gain
    extrapolated = gain / (fall - 1)
    if gain >= tail:
        return extrapolated / tuning.head_start
    return max(min(tail - gain, extrapolated), tail / fall / tuning.head_start)


def _tail(gains: np.ndarray, fall: float, tuning: Levels) -> float:
    """Return the sum of the gains that are still to come. Their ratio is the observed one, unless
    the number of facets lets the gap `fall` by less."""
    if len(gains) < 2 or gains[-2] <= 0:
        return abs(float(gains[-1]))
    fastest, slowest = tuning.ratios
    # A gain that falls much faster than the theory says has more likely been missed in part.
    gain = max(gains[-1], gains[-2] * fastest / 2)
    ratio = np.clip(gain / gains[-2], np.clip(1 / fall, fastest, tuning.developable_ratio), slowest)
    return float(gain * ratio / (1 - ratio))
