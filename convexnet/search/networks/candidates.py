"""The networks' race: they train stage by stage, and after each only the best third goes on.

Every stage is checked on a finer discretisation, and is run again on a finer one where the two
disagree.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math

import torch

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import detached
from convexnet.errors import Inadmissible
from convexnet.search.checking.judge import SLACK, Judge
from convexnet.search.driver.state import Candidate, Record, State
from convexnet.status import Status

_MOST_SURVIVORS = 4
"""More starts than this are rarely in different local optima and still close in value."""
_OWED = 0.1
"""The likely share of a handicap that a value owes to its violation."""
_STILL_TO_GAIN = 0.02
"""What the later stages of a network may gain, relative to its value."""
_IDLE = 1e-3
"""A whole stage that gains less than this share of the tolerance has converged."""


def survivors(starts: int) -> int:
    return min(max(starts // 3, 1), _MOST_SURVIVORS)


class Race:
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
        self._continue([candidate for candidate in pending if not candidate.finished])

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

    def finish(self) -> None:
        """Run the later stages, until every network has finished or dropped out."""
        state = self.state
        while not self.trainer.observer.interrupted:
            state.candidates.sort(key=lambda candidate: self.judge.score(candidate.latest))
            running = [candidate for candidate in state.candidates if not candidate.finished]
            if not running:
                return
            if due := [candidate for candidate in running if candidate.level.index <= state.round]:
                self._continue(due)
                continue
            kept = 1 if self.trainer.spent else survivors(len(state.candidates))
            state.retired += [c.latest for c in state.candidates[kept:] if c.latest]
            del state.candidates[kept:]
            state.round += 1

    def outclassed(self, record: Record | None) -> bool:
        """Tell whether an exact form is so far ahead that this network need not go on."""
        if record is None:
            return False
        for rival in self.state.rivals:
            if rival.confirmed and not rival.estimate.violation:
                lead = self.judge.sense * (record.estimate.value - rival.estimate.value)
                lead += _OWED * record.estimate.handicap
                lead += rival.outlook.assured if rival.outlook else 0.0
                # An outlook covers all that a sharp network could still find in its basin.
                covered = rival.outlook and self.method.hands_over(record.body, self.setup)
                margin = _STILL_TO_GAIN * abs(rival.estimate.value)
                if lead > (0.0 if rival.settled or covered else margin):
                    return True
        return False

    def _trails(self, record: Record) -> bool:
        """Tell whether a network only follows an exact form, which will be tested in its place."""
        return any(
            rival.confirmed
            and self.judge.score(rival) < self.judge.score(record)
            and not (rival.estimate.violation or record.estimate.violation)
            and self.method.tends_to(record.body, rival.body)
            for rival in self.state.rivals
        )

    def _entered(self, number: int, init: Body | None) -> Candidate:
        self.trainer.candidate = None
        if number == 0 and init is not None:
            body = self.method.adopt(init, self.setup)
        else:
            body = self.method.start(self.setup, 1000 * self.setup.seed + number)
        self.state.started = number + 1
        self.state.candidates.append(Candidate(number, body))
        self.trainer.save()
        return self.state.candidates[-1]

    def _continue(self, due: list[Candidate]) -> None:
        """Take each of these through one more stage."""
        state, tasks = self.state, [functools.partial(self._advanced, c) for c in due]
        for new in self.trainer.each(tasks):
            state.candidates = [new if c.number == new.number else c for c in state.candidates]
            self.trainer.save()
            if self.trainer.observer.interrupted:
                return

    def _advanced(self, candidate: Candidate) -> Candidate:
        """Run one stage and its check, and decide what the candidate does next."""
        if all(c is not candidate for c in self.state.candidates):
            # It runs ahead of its turn, which no checkpoint may show.
            candidate = dataclasses.replace(candidate, level=copy.deepcopy(candidate.level))
        before, previous = candidate.body, candidate.latest
        record = self._trained(candidate)
        if record is None:
            # A finer stage cannot even start from this shape, so what was confirmed stands.
            assert previous is not None
            candidate.latest = dataclasses.replace(previous, confirmed=False)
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
        except (Inadmissible, torch.linalg.LinAlgError):
            if candidate.latest is None:
                raise
            return None
        candidate.body = detached(stage.body(minimum.x))
        value = math.nan
        with contextlib.suppress(Inadmissible, torch.linalg.LinAlgError):
            if minimum.status is not Status.INTERRUPTED:
                stage.close(minimum.x)
            value = stage.value(minimum.x)
        self.trainer.save()
        record = self.judge.checked(candidate.body, level, value, minimum.status)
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
        handed_over = close and level.index > 0 and method.hands_over(record.body, self.setup)
        last = self.trainer.spent or (sound and method.done(estimate, self.setup, level))
        if estimate.finding or (record.confirmed and last) or self.outclassed(record):
            candidate.finished = True
        elif (handed_over or (level.index > 0 and self._trails(record))) and not last:
            record.settled, candidate.finished = False, True
        elif close and not last:
            level.index += 1
        elif level.refinement < method.most_refinements:
            level.refinement += 1
            previous = previous or judge.checked(before, level, math.nan, record.status)
            if judge.score(record) > judge.score(previous) or math.isinf(judge.gap(record)):
                candidate.body, candidate.latest = before, previous
        else:
            candidate.finished = True
