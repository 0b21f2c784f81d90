"""Checks shapes, and compares the records that this gives."""

from __future__ import annotations

import math

from convexnet.bodies.body import Body
from convexnet.bodies.own_networks import require_sublinear
from convexnet.bodies.storage import moved
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.driver.state import Record
from convexnet.search.method import Method, Proposal
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level
from convexnet.status import Status

SLACK = 30
"""Before the last stage, a gap of this many tolerances does not yet call for finer rules."""


class Judge:
    """Checks shapes and ranks their records. `sense` is +1 if smaller values are better, and −1 if
    larger ones are. `axial` is the method for the bodies of revolution that compete, if any do."""

    def __init__(
        self, method: Method, setup: Setup, sense: int, axial: Method | None = None
    ) -> None:
        self.method, self.setup, self.sense, self.axial = method, setup, sense, axial

    def method_for(self, body: Body) -> Method:
        return self.axial if self.axial and body.meridian else self.method

    def checked(
        self, body: Body, level: Level, training_value: float | None, status: Status
    ) -> Record:
        """Finish a body and recompute its value. It is confirmed if that agrees with training."""
        body = moved(body, self.setup.exact)
        if body.has_own_network:
            require_sublinear(body.network, body.center, " after training")
        method = self.method_for(body)
        try:
            body = method.finish(body, self.setup)
            estimate = method.check(body, self.setup, level)
        except BREAKDOWNS:
            estimate = Estimate(math.nan, math.inf)
        training_value = estimate.value if training_value is None else training_value
        record = Record(body, estimate, training_value, status, confirmed=False)
        # To show that there is no optimum, a shape that degenerates needs fewer digits.
        slack = SLACK if estimate.finding else 1
        record.confirmed = self.gap(record) <= slack * self.tolerance(record)
        return record

    def checked_proposal(self, proposal: Proposal) -> Record:
        level = proposal.level or Level()
        record = self.checked(proposal.body, level, proposal.value, proposal.status)
        record.starts, record.settled = proposal.starts, proposal.settled
        record.remaining, record.level = proposal.remaining, level
        return record

    def log(self, record: Record) -> None:
        estimate = record.estimate
        numbers = {"value": record.training_value, "checked": estimate.value}
        self.setup.trainer.log(numbers | {"error": estimate.error})

    def tolerance(self, record: Record) -> float:
        return self.method_for(record.body).tolerance(record.estimate.value, self.setup)

    def gap(self, record: Record) -> float:
        """Return by how much the check differs from training, or its error if that is larger."""
        estimate = record.estimate
        gap = abs(estimate.value - record.training_value) if self.method.trains_on_value else 0.0
        return max(gap, estimate.error) if math.isfinite(gap + estimate.error) else math.inf

    def score(self, record: Record | None) -> tuple[float, float]:
        """Order shapes by feasibility, then by the worst value that their check allows."""
        if record is None or not math.isfinite(record.estimate.value + record.estimate.error):
            return math.inf, math.inf
        estimate = record.estimate
        if estimate.rank is not None:
            return estimate.violation, estimate.rank
        gap = self.gap(record)
        uncertainty = gap if SLACK * self.tolerance(record) < gap < math.inf else estimate.error
        return estimate.violation, self.sense * estimate.value + uncertainty + estimate.handicap

    def rank(self, record: Record) -> tuple[bool, tuple[float, float]]:
        """Order answers: a confirmed one comes before any other."""
        return not record.confirmed, self.score(record)

    def best(self) -> Record | None:
        """Return the answer as it stands."""
        offers = self.setup.trainer.state.offers()
        return min((each for each in offers if each.has_value), key=self.rank, default=None)

    def prospect(self, record: Record) -> float:
        """Return the score that a shape can be relied on to reach if it is taken further."""
        return self.score(record)[1] - (record.remaining.assured if record.remaining else 0.0)
