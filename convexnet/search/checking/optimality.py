"""The one test behind `converged`, through which every formula's run goes.

It rests on four kinds of evidence:

1. the KKT residual of the last descent, and
2. the series of gains of ever finer approximations, which together give the remaining gain
   (`evidence.py`);
3. finite changes of the shape, which must gain no more than that (`probing.py`);
4. the gradients, which must agree with differences (`gradients.py`).

What gains enough on the way becomes the new answer, and is tested in its turn. A body of
revolution that nobody has asked for must also gain nothing by leaving its symmetry (`leaving.py`).
"""

from __future__ import annotations

import copy
import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

from convexnet.search.checking.judge import Judge
from convexnet.search.checking.leaving import Leaving
from convexnet.search.driver.state import DOUBT, Record, RemainingGain, State
from convexnet.search.method import Method, Proposal
from convexnet.search.stage import Level

_WORTHWHILE = 0.7
"""A gain of this share of the tolerance replaces a shape, since its estimate has an error."""
_MOST_TESTS = 5
"""A descent that gains is followed by another, up to so many in all."""
_MOST_ESCAPES = 4
"""So many times the search goes on from a finite change that has gained."""


@dataclass
class Conclusion:
    """What the test has found for one `record`. A `doubt` says why its remaining gain is not
    known, although descents have estimated one. `metrics` count what was tried."""

    record: Record
    remaining: RemainingGain | None = None
    doubt: str | None = None
    metrics: dict[str, Any] = field(default_factory=dict)

    def converged(self, tolerance: float) -> bool:
        return bool(self.remaining and self.remaining.tested and self.remaining.gain < tolerance)


class OptimalityTest:
    """Tests the leading shapes, and keeps its conclusion on the best one."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self.setup, self.trainer = judge, judge.setup, judge.setup.trainer
        self.leaving = Leaving(judge)
        self._conclusion: Conclusion | None = None

    @property
    def state(self) -> State:
        return self.trainer.state

    def conclusion(self, record: Record) -> Conclusion:
        """Return what is known of a shape. One that has not been through the test has no gain."""
        known = self._conclusion
        return known if known and known.record.body is record.body else Conclusion(record)

    def run(self) -> None:
        for escapes in range(_MOST_ESCAPES + 1):
            self._descend()
            best = self.judge.best()
            if best is None or self.trainer.observer.interrupted:
                return
            if self.conclusion(best) is not self._conclusion:
                self._conclusion = self._concluded(best, may_escape=escapes < _MOST_ESCAPES)
            if self.judge.best() is best and not self.leaving.promises(best):
                break
        if (known := self._conclusion) and (doubt := self.leaving.doubt(known.record)):
            self._conclusion = Conclusion(known.record, None, doubt, known.metrics)

    def _method(self, record: Record) -> Method:
        return self.judge.method_for(record.body)

    def _concluded(self, record: Record, may_escape: bool) -> Conclusion:
        """Put the descents' estimate to the checks that do not depend on them."""
        estimate, remaining = record.estimate, record.remaining
        level = self.state.level_of(record) or Level()
        if fault := self._method(record).gradient_fault(record.body, self.setup, estimate.value):
            return Conclusion(record, doubt=fault)
        if estimate.finding or estimate.violation or not record.confirmed:
            return Conclusion(record)
        probed = self._method(record).probed(record.body, self.setup, level)
        if probed is None or self.trainer.observer.interrupted:
            return Conclusion(record)
        metrics = {"changes": {"tried": probed.tried, "feasible": probed.feasible}}
        tolerance, gain = self._tolerance(record), 0.0
        if probed.gain > _WORTHWHILE * tolerance:
            found = self.judge.checked_proposal(
                Proposal(probed.body, None, level=copy.deepcopy(level))
            )
            if found.has_value and self.judge.rank(found) < self.judge.rank(record):
                gain = self.judge.sense * (estimate.value - found.estimate.value)
                gain -= estimate.error + found.estimate.error
            if gain > _WORTHWHILE * tolerance and may_escape and self._replaceable(record):
                self._replace(record, found)
                return Conclusion(record)
        if remaining and not math.isfinite(remaining.resolution):
            remaining = None
        if gain > DOUBT * (remaining.gain if remaining else 0.0) + tolerance:
            doubt = f"a finite change of the shape gains {gain:.1e}, so it is no local optimum"
            return Conclusion(record, None, f"{doubt}; try other seeds, or more restarts", metrics)
        if remaining and gain > remaining.gain:
            remaining = dataclasses.replace(remaining, gain=gain)
        return Conclusion(record, remaining, None, metrics)

    def _tolerance(self, record: Record) -> float:
        """Return the gain that the search still goes after."""
        return self._method(record).goal_for(record.estimate.value, self.setup).tolerance

    def _replaceable(self, record: Record) -> bool:
        return not self.trainer.spent and self._method(record).may_replace(record.body, self.setup)

    def _replace(self, record: Record, found: Record) -> None:
        record.settled = False
        if not found.body.is_exact:
            # A network that has gone further is still the same start.
            found.starts, record.starts = record.starts, 0
        self.state.proposals.append(found)
        self.judge.log(found)

    def _descend(self) -> None:
        """Descend from the most promising shape, and then from the best one, if that is another."""
        tested = list[Record]()
        while not self.trainer.observer.interrupted and len(tested) < _MOST_TESTS:
            offers = [record for record in self.state.offers() if record.has_value]
            best = self.judge.best()
            if best is None or best.estimate.finding:
                return
            wanted = [best]
            if not self.trainer.spent and len(tested) < _MOST_TESTS - 1:
                wanted.insert(0, min(offers, key=self.judge.prospect))
            wanted = [r for r in wanted if self._open(r) and all(r is not t for t in tested)]
            if not wanted:
                return
            tested.append(wanted[0])
            self._descend_from(wanted[0], may_replace=len(tested) < _MOST_TESTS)
            self.trainer.save()

    def _open(self, record: Record) -> bool:
        """Tell whether a descent could still tell something new about a shape."""
        return not (record.estimate.finding or (record.remaining and record.remaining.tested))

    def _descend_from(self, record: Record, may_replace: bool) -> None:
        """Take what the descent finds as a new shape if it is worth it; else note what it could
        gain. A descent that may not change the answer runs outside the budget and the history."""
        judge, estimate = self.judge, record.estimate
        replaces = may_replace and self._replaceable(record)
        setup = self.setup
        if not replaces:
            if estimate.violation or not record.confirmed:
                return
            setup = dataclasses.replace(setup, trainer=self.trainer.aside())
        goal = self._method(record).goal_for(estimate.value, self.setup)
        goal = goal._replace(
            value=estimate.value + judge.sense * estimate.handicap, replaces=replaces
        )
        level = copy.deepcopy(self.state.level_of(record) or Level())
        proposal = self._method(record).tested(record.body, setup, level, goal)
        if setup is not self.setup:
            self.state.evaluations += setup.trainer.state.evaluations
        if proposal is None:
            return
        if self.trainer.observer.interrupted:
            if replaces:
                self.trainer.keep(dataclasses.replace(proposal, evidence=None))
            return
        found = judge.checked_proposal(proposal)
        if not found.has_value:
            return
        gain = judge.sense * (estimate.value - found.estimate.value)
        gain += found.remaining.gain if found.remaining else 0.0
        worthwhile = (
            gain + estimate.handicap >= _WORTHWHILE * goal.tolerance or estimate.violation > 0
        )
        if (
            replaces
            and (worthwhile or not record.confirmed)
            and judge.rank(found) < judge.rank(record)
        ):
            if found.remaining:
                # The old shape needs no further descent, and has no estimate of its own.
                record.remaining = RemainingGain(0.0, math.inf, tested=True)
            self._replace(record, found)
        elif found.remaining and not found.estimate.violation:
            resolution = found.remaining.resolution + found.estimate.error
            # A descent that ends clearly behind the shape has lost its basin, and shows nothing.
            lost = gain + estimate.handicap <= -DOUBT * resolution - goal.tolerance
            # Nor does one that has not caught up with it, and only extrapolates vaguely beyond it.
            vague = found.remaining.gain > gain and DOUBT * goal.accepted < gain < resolution
            if not (lost or vague):
                # With a new budget, a run that is resumed may still take this gain.
                tested = found.remaining.tested and not self.trainer.spent
                record.remaining = RemainingGain(max(gain, -estimate.handicap), resolution, tested)
