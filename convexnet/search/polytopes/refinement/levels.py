"""Refinement level by level: cut the ridges off, descend, and extrapolate the gains.

A level halves the facets of the curved parts, and the distance from the optimum falls about
fourfold. So the gains form a geometric series, whose tail is what is left to gain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.checking.evidence import HEAD_START, Series
from convexnet.search.polytopes.coordinates.support_numbers import SupportNumbers
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.refinement.descent import End, LevelDescent, WarmStart
from convexnet.search.polytopes.refinement.insertion import defects, subdivided


@dataclass(frozen=True)
class Refinement:
    """The finest polytope so far. `losses` holds the least loss up to each level, and `series`
    their gains with the estimate of what is left. Ridges whose defect is above `threshold` were cut
    last."""

    planes: SupportNumbers
    value: float
    violation: float
    losses: tuple[float, ...]
    series: Series
    threshold: float | None = None
    warm_start: WarmStart | None = None
    left: float = 0.0
    """What the last level's descent may have left, which is part of the tail."""
    saturated: bool = False
    """Whether cuts at all ridges have gained nothing, so that the polytope is the optimum."""
    exhausted: bool = False
    """Whether no further level is possible."""

    @property
    def ended(self) -> bool:
        return self.saturated or self.exhausted

    @property
    def tail(self) -> float:
        return self.series.tail

    @property
    def limit(self) -> float:
        """The estimate of the optimum's loss."""
        return self.losses[-1] - self.tail if math.isfinite(self.tail) else self.losses[-1]

    @property
    def uncertainty(self) -> float:
        return self.tail if self.saturated else self.series.uncertainty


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
        self.least_gain = descents.tuning.tolerance * self.tuning.negligible_level
        """The same without a solver's noise, so that no level looks for a smaller gain."""

    def begun(self, planes: SupportNumbers) -> Refinement:
        """Return the first level. This raises if the problem has no value on these planes."""
        planes = planes.unpinned(self.descents.description.shifts)
        return _first_level(self._descended(planes, None))

    def advanced(self, old: Refinement, goal: float = 0.0) -> Refinement:
        """Return the next level, with no more facets than it takes to leave the tail `goal`."""
        planes, gains = old.planes.centred(), -np.diff(old.losses)
        negligible = self._negligible(planes)
        probing = gains[-1] < negligible if len(gains) else len(planes) <= self.tuning.first_planes
        marked, threshold = self._marked(planes, old.threshold, probing)
        room, order = self.tuning.most_planes - len(planes), 2 / (planes.fan.dim - 1)
        if room < self.tuning.least_growth * len(planes):
            return replace(old, exhausted=True)
        if goal and len(gains) > 1 and not probing and math.isfinite(old.tail):
            needed = (
                len(planes) * ((old.tail / goal) ** (1 / order / old.series.order) - 1) / HEAD_START
            )
            room = min(room, round(max(needed, self.tuning.least_growth * len(planes))))
        if partial := marked.sum() > room:
            sizes = defects(planes)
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
        if end.collapsed and end.left > old.tail - gain > 0:
            # Steps that failed have shown nothing, so the earlier estimate of the limit stands.
            losses = (*old.losses, min(end.loss, old.losses[-1]))
            series = old.series.idled(max(gain, 0.0)).plus(-max(gain, 0.0))
            return replace(
                _first_level(end) if gain > 0 else old, losses=losses, series=series, exhausted=True
            )
        idle = gain <= 0 if partial else gain < negligible
        if idle and math.isfinite(end.left) and not self.descents.stopped:
            same = replace(old, losses=(*old.losses, old.losses[-1]))
            # On many facets a descent may fail to win back what the cuts have cost.
            clean = gain > -negligible or len(planes) <= self.tuning.few_planes
            if probing and clean and not partial:
                # A descent ends while it still predicts about a negligible gain, which is noise.
                left = end.left if end.left > self.tuning.doubt * negligible else 0.0
                return replace(same, series=old.series.saturated(gain).plus(left), saturated=True)
            if probing or partial or len(finer) < (1 + self.tuning.least_growth) * len(planes):
                return replace(same, series=old.series.idled(), exhausted=probing)
            # The new facets have stayed, so they are cut next, and not the old ones again.
            losses = (*old.losses, min(end.loss, old.losses[-1]))
            series = old.series.idled(max(gain, 0.0))
            return replace(_first_level(end), losses=losses, series=series)
        fall = (len(finer) / len(planes)) ** order
        # What the last level's descent had left belongs to that level's gain.
        recovered = min(gain, old.left)
        series = old.series.completed(recovered)
        series = (series.after_part if partial else series.after)(gain - recovered, fall)
        return replace(
            _first_level(end),
            losses=(*old.losses, end.loss),
            series=series.plus(end.left),
            left=end.left,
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
        sizes, weights = defects(planes), planes.fan.ridges.sizes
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
        tolerance = self.tuning.descent_share * self._negligible(old.planes if old else planes)
        return self.descent(planes, tolerance, before, warm)

    def _negligible(self, planes: SupportNumbers) -> float:
        """Many facets make a PDE's mesh fine, so that its noise no longer counts."""
        if len(planes) <= self.tuning.own_planes:
            return self.negligible_gain
        return self.least_gain


def _first_level(end: End) -> Refinement:
    parts = end.point.coordinates, end.point.value, end.violation, (end.loss,), Series()
    return Refinement(*parts, warm_start=end.warm_start)
