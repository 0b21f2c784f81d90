"""What descents observe on their way to an optimum, and the remaining gain that follows from it.

Every descent approaches its optimum by ever finer approximations: more facets, more vertices, more
steps of training. Their gains form about a geometric series, whose tail is what is left.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from convexnet.search.driver.state import RemainingGain

_FASTEST, _SLOWEST = 0.25, 0.75
"""The ratios of successive gains that are believed. The first is the theory's, where a step halves
the spacing of a polytope's facets."""
_DEVELOPABLE = 1 / 3
"""The number of facets explains no larger ratio, since on a cone few of them gain much."""
_LEAST_ORDER = 0.5
"""No lower share of the theory's order is believed."""
_STALLED = 0.5
"""A step has stalled if it gains less than this share of what it should."""
HEAD_START = 1.2
"""Cuts at the largest defects alone gain about so many times what their number suggests."""
_SURE, _UNSURE = 0.1, 2.0
"""The range of a limit's uncertainty, relative to its tail."""


@dataclass(frozen=True)
class Series:
    """The `gains` of successive approximations, and the estimate of the tail before the first and
    after each. `inherited` is the uncertainty of the limit before a step that refined only a
    part, or showed nothing. `order` is the observed order of convergence, as a share of the
    theory's."""

    gains: tuple[float, ...] = ()
    tails: tuple[float, ...] = (math.inf,)
    inherited: float = 0.0
    order: float = 1.0

    @classmethod
    def of_one(cls, gain: float, fall: float) -> Series:
        """Return Richardson's extrapolation of one step, in which the theory lets the distance from
        the limit `fall` by this factor."""
        return cls()._extended(gain, gain / (fall - 1))

    @property
    def tail(self) -> float:
        return self.tails[-1]

    @property
    def uncertainty(self) -> float:
        """The uncertainty of the limit: by how much the last step has moved it."""
        if len(self.gains) < 2:
            return abs(self.tail)
        if math.isinf(self.tail):
            return math.inf
        moved = max(abs(self.gains[-1] + self.tail - self.tails[-2]), self.inherited)
        return float(np.clip(moved, _SURE * abs(self.tail), _UNSURE * abs(self.tail)))

    def _extended(self, gain: float, tail: float, inherited: float = 0.0) -> Series:
        return Series((*self.gains, gain), (*self.tails, tail), inherited, self.order)

    def after(self, gain: float, fall: float = 1 / _FASTEST) -> Series:
        """Return the series after a step that should let the distance `fall` by this factor. The
        observed ratio of the gains counts, as far as it fits the theory. A step that gains less
        than it should may have stalled, so what was expected of it is still left. The first step
        may have gained for other reasons, so only a large shortfall counts against the second."""
        if not self.gains or self.gains[-1] <= 0:
            return self._extended(gain, abs(gain))
        observed, expected = gain / self.gains[-1], float(np.clip(1 / fall, _FASTEST, _DEVELOPABLE))
        ratio = np.clip(observed, expected, _SLOWEST)
        tail = float(gain * ratio / (1 - ratio))
        if observed < (expected if len(self.gains) > 1 else _STALLED * _FASTEST):
            tail = max(tail, float(self.gains[-1] * ratio / (1 - ratio)) - gain)
        if self.order < 1:
            # One good ratio after a poor one may be chance, so it takes two to be believed.
            tail = max(tail, self.tail * expected)
        order = max(math.log(ratio) / math.log(expected), _LEAST_ORDER)
        return replace(self._extended(gain, tail), order=order)

    def after_part(self, gain: float, fall: float) -> Series:
        """Return the series after a step that has refined only a part. Its gain is no term of the
        geometric series, so Richardson's extrapolation corrects the earlier tail, with the observed
        order."""
        fall = fall**self.order
        tail = self.tail if math.isfinite(self.tail) else gain
        if math.isfinite(self.tail) and fall > 1:
            extrapolated = gain / (fall - 1)
            tail = max(min(tail - gain, extrapolated), tail / fall / HEAD_START)
            if gain >= self.tail:
                tail = extrapolated / HEAD_START
            elif extrapolated < _STALLED * tail:
                tail = self.tail - gain
        return self._extended(gain, tail, self.uncertainty)

    def completed(self, gain: float) -> Series:
        """Return the series in which the last step has gained so much more of its tail."""
        if not (self.gains and self.gains[-1] > 0 and gain > 0):
            return self
        return replace(self.plus(-gain), gains=(*self.gains[:-1], self.gains[-1] + gain))

    def idled(self, gain: float = 0.0) -> Series:
        """Return the series after a step that has shown nothing, and so leaves the tail."""
        return self._extended(gain, self.tail, self.uncertainty)

    def saturated(self, gain: float = 0.0) -> Series:
        """Return the series after finer approximations were tried everywhere, and gained no more
        than this."""
        return self._extended(0.0, max(gain, 0.0))

    def plus(self, amount: float) -> Series:
        """Return the series with a known amount added to its tail."""
        return replace(self, tails=(*self.tails[:-1], self.tail + amount))


@dataclass(frozen=True)
class Evidence:
    """What a descent reports of its end. It draws no conclusion itself.

    `residual` is the gain that the KKT residual of its last iterate stands for, and is infinite if
    that is not known. A gain below `noise` could not have been seen. These and the `series` are in
    units of `unit` times the objective's. The evidence is `complete` if general perturbations were
    tried, so that another descent would show no more.
    """

    series: Series
    unit: float = 1.0
    residual: float = 0.0
    noise: float = 0.0
    complete: bool = False

    def plus(self, amount: float) -> Evidence:
        """Return the evidence for a shape that is worse by this amount of the objective."""
        return replace(self, series=self.series.plus(amount / self.unit))

    def remaining(self) -> RemainingGain | None:
        """Return what is left to gain, or None if the evidence does not tell."""
        gain = max(self.series.tail, 0.0) + self.residual
        if not math.isfinite(gain):
            return None
        resolution = max(self.series.uncertainty + self.residual, self.noise)
        return RemainingGain(gain * self.unit, resolution * self.unit, self.complete)
