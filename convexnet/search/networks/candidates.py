"""The networks train stage by stage, and after each only the best third goes on.

Every stage is checked on a finer discretisation, and is run again on a finer one where the two
disagree.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Iterable

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import detached
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.checking.judge import SLACK, Judge
from convexnet.search.driver.state import Candidate, Record, State
from convexnet.search.pool import Pool, Task, advancing
from convexnet.status import Status

_MOST_SURVIVORS = 4
"""More starts than this are rarely in different local optima and still close in value."""
_IDLE = 1e-3
"""A whole stage that gains less than this share of the tolerance has converged."""


def survivors(starts: int) -> int:
    return min(max(starts // 3, 1), _MOST_SURVIVORS)


class Networks:
    """Takes the networks through their stages, and drops those that fall behind."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self.method, self.setup = judge, judge.method, judge.setup
        self.trainer = judge.setup.trainer

    @property
    def state(self) -> State:
        return self.trainer.state

    def start(self, restarts: int, init: Body | None) -> None:
        """Take the starts through their first stage. A stage that was interrupted comes first."""
        state = self.state
        pending = [c for c in state.candidates if c.latest is None or c.steps_in_stage]
        self._continue([[functools.partial(self._advanced, c) for c in pending if not c.finished]])

        def begun(number: int) -> Candidate | None:
            if number and self.trainer.spent:
                return None
            return self._advanced(self._entered(number, init))

        if self.trainer.observer.interrupted and state.started:
            return
        tasks = [functools.partial(begun, number) for number in range(state.started, restarts)]
        for candidate in self.trainer.each(tasks):
            if candidate and candidate.number == state.started:
                state.started += 1
                state.candidates.append(candidate)
            self.trainer.save()
            if candidate is None or self.trainer.observer.interrupted:
                return

    def enter(self, body: Body) -> None:
        """Add a network that goes on from another start, and so counts as none."""
        state = self.state
        self.trainer.begin_trial()
        state.candidates.append(Candidate(state.started + state.trials, body))

    def finish(self) -> None:
        """Run the later stages, until every network has finished or dropped out."""
        self._continue(advancing(self._pool(), self._advanced, self._due))

    def _pool(self) -> Pool[Candidate]:
        """A candidate stays in the state while it trains, so that a checkpoint holds it."""
        return Pool(
            self.trainer,
            lambda candidate: self.judge.score(candidate.latest),
            same=lambda member, new: member.number == new.number,
            merged=lambda member, new: new,
            members=self.state.candidates,
        )

    def _due(self, pool: Pool[Candidate]) -> list[Candidate]:
        """Return those that have not passed this round's stage. When all have, the best go on."""
        state = self.state
        pool.members.sort(key=pool.score)
        while not self.trainer.observer.interrupted:
            running = [candidate for candidate in pool.members if not candidate.finished]
            due = [candidate for candidate in running if candidate.level.index <= state.round]
            if due or not running:
                return due
            kept = 1 if self.trainer.spent else survivors(len(pool.members))
            state.retired += [c.latest for c in pool.members[kept:] if c.latest]
            del pool.members[kept:]
            state.round += 1
        return []

    def _entered(self, number: int, init: Body | None) -> Candidate:
        self.trainer.candidate = None
        if number == 0 and init is not None:
            body = self.method.adopt(init, self.setup)
        else:
            start = self.method.own_network_start if self.setup.architecture else self.method.start
            body = start(self.setup, 1000 * self.setup.seed + number)
        self.state.started = number + 1
        self.state.candidates.append(Candidate(number, body))
        self.trainer.save()
        return self.state.candidates[-1]

    def _continue(self, batches: Iterable[list[Task[Candidate]]]) -> None:
        trainer = self.trainer
        self._pool().run(batches, lambda _: trainer.save(), lambda: trainer.observer.interrupted)

    def _advanced(self, candidate: Candidate) -> Candidate:
        """Run one stage and its check, and decide what the candidate does next."""
        if all(c is not candidate for c in self.state.candidates):
            # It runs ahead of its turn, which no checkpoint may show.
            candidate = dataclasses.replace(candidate, level=copy.deepcopy(candidate.level))
        before, previous = candidate.body, candidate.latest
        record = self._trained(candidate)
        if record is None:
            # A finer stage cannot even start from this shape, so what was confirmed stands.
            candidate.latest = previous and dataclasses.replace(previous, confirmed=False)
            candidate.finished = True
            return candidate
        candidate.latest = record
        if record.confirmed and self.judge.score(record) <= self.judge.score(candidate.best):
            candidate.best = record
        if record.status is not Status.INTERRUPTED:
            candidate.steps_in_stage = 0
            self._decide(candidate, record, before, previous)
        return candidate

    def _trained(self, candidate: Candidate) -> Record | None:
        level, self.trainer.candidate = candidate.level, candidate
        try:
            stage = self.method.stage(candidate.body, self.setup, level)
            minimum = self.trainer.train(stage)
        except BREAKDOWNS:
            if candidate.latest is None and candidate.number < self.state.started:
                raise
            return None
        candidate.body = detached(stage.body(minimum.x))
        value = math.nan
        with contextlib.suppress(*BREAKDOWNS):
            if minimum.status is not Status.INTERRUPTED:
                stage.close(minimum.x)
            value = stage.value(minimum.x)
        self.trainer.save()
        record = self.judge.checked(candidate.body, level, value, minimum.status)
        record.starts = int(candidate.number < self.state.started)
        record.settled = level.index > 0 and record.confirmed and not record.estimate.violation
        self.judge.log(record)
        return record

    def _decide(
        self, candidate: Candidate, record: Record, before: Body, previous: Record | None
    ) -> None:
        """A candidate ends, goes to its next stage, or repeats this one on finer rules."""
        judge, method, level, estimate = self.judge, self.method, candidate.level, record.estimate
        change = abs(previous.estimate.value - estimate.value) if previous else math.inf
        level.course.last_change = change if math.isfinite(change) else 0.0
        if self.trainer.spent:
            record.status = Status.BUDGET
        elif change < _IDLE * judge.tolerance(record):
            record.status = Status.CONVERGED
        worse = previous is not None and judge.score(record) > judge.score(previous)
        sound = math.isfinite(estimate.value) and (record.confirmed or not worse)
        close = sound and judge.gap(record) <= SLACK * judge.tolerance(record)
        last = self.trainer.spent or (sound and method.done(estimate, self.setup, level))
        if estimate.finding or (record.confirmed and last):
            candidate.finished = True
        elif close and not last:
            level.index += 1
        elif level.refinement < method.most_refinements:
            level.refinement += 1
            previous = previous or judge.checked(before, level, math.nan, record.status)
            if judge.score(record) > judge.score(previous) or math.isinf(judge.gap(record)):
                candidate.body, candidate.latest = before, previous
        else:
            candidate.finished = True
