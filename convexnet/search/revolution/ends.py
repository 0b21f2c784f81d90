"""The finite change that only a body of revolution needs: cutting off its ends.

Near the axis the boundary weighs so little that no derivative tells of a needless tip. What a cut
gains grows like the power d of its radius, so ever wider cuts are tried, by their values alone.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from convexnet.bodies.body import Body
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.quadrature.rule import array
from convexnet.search.checking.check import LAXITY
from convexnet.search.method import Probed
from convexnet.search.networks.schedule import Plan
from convexnet.search.revolution.checks import MeridianCheck
from convexnet.search.setup import Setup


@dataclass
class Truncations:
    """Cuts the ends of a body off, each by itself, or both alike if it is `mirrored`."""

    check: MeridianCheck
    setup: Setup
    plan: Plan
    mirrored: bool
    shares: tuple[float, ...] = tuple(np.geomspace(1e-7, 0.1, 16))
    """The cuts' radii are the roots of the order d of these shares, times the body's."""

    def __post_init__(self) -> None:
        self.problem, self.tried, self.feasible = self.check.description, 0, 0

    def run(self, body: Body) -> Probed:
        own, violation = self._measured(body)
        best, least = body, own
        for ends in [(-1, 1)] if self.mirrored else [(-1,), (1,)]:
            start, before = best, least
            for share in self.shares:
                with contextlib.suppress(*BREAKDOWNS):
                    if (cut := self._truncated(start, share, ends)) is None:
                        continue
                    loss, worst = self._measured(cut)
                    merit = loss + LAXITY * abs(own) * max(worst - violation, 0.0)
                    self.tried, self.feasible = self.tried + 1, self.feasible + (worst <= violation)
                    if merit < least:
                        best, least = cut, merit
                    if not merit <= before + self.problem.tuning.tolerance * abs(own):
                        break
        return Probed(best, own - least, self.tried, self.feasible)

    def _measured(self, body: Body) -> tuple[float, float]:
        """Return the signed value, and the worst violation."""
        shape = self.check.rough(body, self.setup, self.plan)
        worst = np.max([0.0, *self.check.constraints.violations(shape).values()])
        return self.problem.sense * float(self.problem.objective(shape)), float(worst)

    def _truncated(self, body: Body, share: float, ends: tuple[int, ...]) -> Body | None:
        """Return the body with flat ends of this share's radius, or None if they are wider."""
        assert body.meridian is not None
        points, axis = array(body.meridian.points), self.problem.axis
        widest, radius = points[:, 0].argmax(), points[:, 0].max() * share ** (1 / body.dim)
        halves = {-1: points[: widest + 1], 1: points[widest:][::-1]}
        rims = {end: np.interp(radius, *halves[end].T) for end in ends}
        low, high = rims.get(-1, points[0, 1]), rims.get(1, points[-1, 1])
        if np.isclose(high - low, np.ptp(points[:, 1]), rtol=1e-12, atol=0):
            return None
        kept = points[(points[:, 1] >= low) & (points[:, 1] <= high)]
        rows = np.vstack([kept, *([radius, height] for height in rims.values())])
        height = array(body.center) @ axis.direction
        return axis.revolved(body.center.new_tensor(rows), body.center.new_tensor(height))
