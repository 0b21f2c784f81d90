"""The test of local optimality: which shapes are perturbed, and what becomes of a gain."""

from __future__ import annotations

import copy
import dataclasses
import math

from convexnet.search.checking.judge import Judge
from convexnet.search.driver.state import Record, RemainingGain, State
from convexnet.search.method import Goal
from convexnet.search.stage import Level

_WORTHWHILE = 0.7
"""A gain of this share of the tolerance replaces a shape, since its estimate has an error."""
_MOST_TESTS = 5
"""A test that gains is followed by another, up to so many in all."""
_DOUBT = 3.0
"""A test may end behind the shape by so many times its own uncertainty."""


class OptimalityTest:
    """Has the method perturb the leading shapes. What gains enough becomes a new proposal, and each
    tested shape keeps its remaining gain."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self.method, self.setup = judge, judge.method, judge.setup
        self.trainer = judge.setup.trainer

    @property
    def state(self) -> State:
        return self.trainer.state

    def run(self) -> None:
        """Test the most promising shape, and then the best one, if that is another."""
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
            self._test(wanted[0], may_replace=len(tested) < _MOST_TESTS)
            self.trainer.save()

    def _open(self, record: Record) -> bool:
        """Tell whether a test could still tell something new about a shape."""
        return not (record.estimate.finding or (record.remaining and record.remaining.tested))

    def _test(self, record: Record, may_replace: bool) -> None:
        """Take what the test finds as a new shape if it is worth it; else note what it could gain.
        A test that may not change the answer runs outside the budget and the history."""
        judge, estimate = self.judge, record.estimate
        tolerance = self.method.gain_tolerance(estimate.value, self.setup)
        assert tolerance is not None
        replaces = may_replace and not self.trainer.spent
        replaces = replaces and self.method.may_replace(record.body, self.setup)
        setup = self.setup
        if not replaces:
            if estimate.violation or not record.confirmed:
                return
            setup = dataclasses.replace(setup, trainer=self.trainer.aside())
        goal = Goal(estimate.value + judge.sense * estimate.handicap, tolerance, replaces)
        level = copy.deepcopy(self.state.level_of(record) or Level())
        proposal = self.method.tested(record.body, setup, level, goal)
        if setup is not self.setup:
            self.state.evaluations += setup.trainer.state.evaluations
        if proposal is None:
            return
        if self.trainer.observer.interrupted:
            if replaces:
                self.trainer.keep(dataclasses.replace(proposal, remaining=None))
            return
        found = judge.checked_proposal(proposal)
        if not found.has_value:
            return
        gain = judge.sense * (estimate.value - found.estimate.value)
        gain += found.remaining.gain if found.remaining else 0.0
        worthwhile = gain + estimate.handicap >= _WORTHWHILE * tolerance or estimate.violation > 0
        if (
            replaces
            and (worthwhile or not record.confirmed)
            and judge.rank(found) < judge.rank(record)
        ):
            record.settled = False
            if found.body.faces is None:
                # Further training is still the same start.
                found.starts, record.starts = record.starts, 0
            if found.remaining:
                record.remaining = RemainingGain(0.0, math.inf, tested=True)
            self.state.proposals.append(found)
            judge.log(found)
        elif found.remaining and not found.estimate.violation:
            resolution = found.remaining.resolution + found.estimate.error
            # A test that ends clearly behind the shape has lost its basin, and shows nothing.
            if gain + estimate.handicap > -_DOUBT * resolution - tolerance:
                # With a new budget, a run that is resumed may still take this gain.
                tested = found.remaining.tested and not self.trainer.spent
                record.remaining = RemainingGain(max(gain, -estimate.handicap), resolution, tested)
