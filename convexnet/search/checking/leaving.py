"""Whether a body of revolution gains by leaving its symmetry, which the user has not imposed."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from convexnet.search.checking.judge import Judge
from convexnet.search.driver.state import Record


@dataclass
class Leaving:
    """Refines general polytopes around a body of revolution, where the problem allows that. `found`
    is the finest one that has come of the `record`."""

    judge: Judge
    record: Record | None = None
    found: Record | None = None

    def promises(self, record: Record) -> bool:
        """Tell whether general polytopes tend to a better value. They then join the proposals."""
        judge, trainer, estimate = self.judge, self.judge.setup.trainer, record.estimate
        known = self.record is not None and self.record.body is record.body
        if judge.method_for(record.body) is judge.method or known or trainer.stopped:
            return False
        self.record, self.found = record, None
        if estimate.finding or estimate.violation:
            return False
        trainer.phase("leaving the symmetry")
        goal = judge.method.goal_for(estimate.value, judge.setup)
        proposal = judge.method.around(record.body, judge.setup, goal)
        trainer.phase("test")
        if proposal is None:
            return False
        found = judge.checked_proposal(proposal)
        if not (found.has_value and found.confirmed) or found.estimate.violation:
            return False
        if found.remaining:
            found.remaining = dataclasses.replace(found.remaining, tested=False)
        self.found = found
        if judge.prospect(found) >= judge.score(record)[1]:
            return False
        trainer.state.proposals.append(found)
        return True

    def doubt(self, record: Record) -> str | None:
        """Say so if a general shape promises more than this one, but could not be taken so far."""
        judge, value = self.judge, record.estimate.value
        general = self._sound(of_revolution=False)
        if judge.method_for(record.body) is judge.method or not general:
            return None
        gain = judge.score(record)[1] - min(map(self._shown, general))
        if gain < judge.method.goal_for(value, judge.setup).tolerance:
            return None
        return f"leaving the symmetry promises to gain {gain:.1e}; try symmetry=none"

    def _shown(self, record: Record) -> float:
        """Return the score that a shape is shown to tend to. A vague extrapolation is a reason to
        go on with it, but no evidence against another shape."""
        shown = record.remaining and record.remaining.significant
        return self.judge.prospect(record) if shown else self.judge.score(record)[1]

    def _sound(self, of_revolution: bool) -> list[Record]:
        state = self.judge.setup.trainer.state
        return [
            each
            for each in (*state.offers(), *state.retired)
            if each.has_value and not each.estimate.violation
            if (each.body.meridian is not None) == of_revolution
        ]

    def metrics(self, answer: Record) -> dict[str, Any]:
        """Return the best values with and without the symmetry, and the limit of the general
        polytopes around the answer, as far as there are such."""
        judge = self.judge
        if judge.axial is None:
            return {} if answer.body.meridian is None else {"revolution": {"imposed": True}}
        metrics: dict[str, Any] = {"imposed": False}
        for name, of_revolution in (("value", True), ("general_value", False)):
            leader = min(self._sound(of_revolution), key=judge.score, default=None)
            metrics[name] = leader and leader.estimate.value
        if self.found and self.record and self.record.body is answer.body:
            limits = [
                (
                    each.estimate.value - judge.sense * left.gain,
                    left.resolution + each.estimate.error,
                )
                for each in (self.found, min([self.found, *self._sound(False)], key=judge.score))
                if (left := each.remaining) and math.isfinite(left.resolution)
            ]
            if limits:
                best = min(limits, key=lambda limit: judge.sense * limit[0])
                metrics["general_limit"], metrics["general_limit_error"] = best
        return {"revolution": metrics}
