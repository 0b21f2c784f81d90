"""The last step of the search: choose the answer, and say how far it can be trusted."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import Any

import torch

from convexnet.bodies.body import Body
from convexnet.bodies.storage import moved
from convexnet.bodies.structure import structure
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.checking.judge import SLACK
from convexnet.search.checking.optimality import OptimalityTest
from convexnet.search.driver.optima import distinct
from convexnet.search.driver.solution import Solution
from convexnet.search.driver.state import Record
from convexnet.search.stage import Level, Reference
from convexnet.status import Status

_CONTRADICTION = 1e-2
"""A violation that the whole search leaves is hardly one of accuracy, if it is larger."""
_UNSEEN = 1 / 30
"""No test looks for a gain below this share of the tolerance."""
_UNDERRATED = 3.0
"""The calibration allows the true gap to be so many times the remaining gain."""
_OUT_OF_BUDGET = "the budget ran out; raise optimizer.steps or optimizer.seconds"


class Report:
    """Builds the `Solution` of a search, with its status and message. `takes_init` tells whether
    the user can go on from a saved shape."""

    def __init__(self, test: OptimalityTest, reference: Reference | None, takes_init: bool) -> None:
        self.test, self.judge, self.setup = test, test.judge, test.setup
        self.method = test.judge.method
        self.trainer, self.state = self.setup.trainer, self.setup.trainer.state
        self.reference, self.interrupted = reference, self.trainer.observer.interrupted
        self.onward = "; go on with init=<this run's shape.npz>" if takes_init else ""

    def solution(self) -> Solution:
        record, *others = sorted(self.state.offers(), key=self.judge.rank)
        self.method, owner = self.judge.method_for(record.body), self.state.owner_of(record)
        latest = owner.latest if owner and owner.latest else record
        level = self.state.level_of(record) or Level()
        if self.interrupted:
            record = min(record, latest, key=self.judge.score)
        elif math.isfinite(record.estimate.value):
            record = self._confirmed(record, level)
        status, message = self._verdict(record, latest)
        estimate, runners_up = record.estimate, list[Body]()
        metrics = estimate.metrics | self._remaining(record) | self.test.leaving.metrics(record)
        if status.ok and not estimate.finding:
            record, placed = self._placed(record, level)
            metrics |= placed
        if self.method.surveys and math.isfinite(estimate.value):
            survey, runners_up = self._survey(record, [*others, *self.state.retired])
            metrics |= survey
        return Solution(
            record.body,
            estimate.value,
            estimate.error,
            record.training_value,
            status,
            message,
            self.reference,
            self.state.evaluations,
            self.trainer.seconds,
            metrics,
            estimate.notes + self.trainer.workers.notes,
            runners_up,
        )

    def _placed(self, record: Record, level: Level) -> tuple[Record, dict[str, Any]]:
        """Return the answer in its standard position, and the metrics that it has there. It stays
        as it is unless the check finds the same value."""
        old = record.estimate
        with contextlib.suppress(*BREAKDOWNS):
            if found := self.method.placed(record.body, self.setup):
                new = self.method.check(found[0], self.setup, level)
                if abs(new.value - old.value) <= old.error + new.error and not new.violation:
                    metrics = new.metrics | {"position": found[1]}
                    return dataclasses.replace(record, body=found[0]), metrics
        return record, {}

    def _confirmed(self, record: Record, level: Level) -> Record:
        estimate = self.method.confirm(record.body, self.setup, level, record.estimate)
        record = dataclasses.replace(record, estimate=estimate)
        record.confirmed = record.confirmed and estimate.error <= self.judge.tolerance(record)
        return record

    def _remaining(self, record: Record) -> dict[str, Any]:
        """Return the metrics on what is left to gain. They are null where that is not known."""
        estimate, conclusion = record.estimate, self.test.conclusion(record)
        tolerance = self.method.gain_tolerance(estimate.value, self.setup)
        if tolerance is None:
            return {}
        names = "remaining_gain", "nearby_optimum", "nearby_optimum_error", "nearby_optimum_bound"
        metrics: dict[str, Any] = dict.fromkeys(names) | conclusion.metrics
        if (remaining := conclusion.remaining) and record.confirmed and not self.interrupted:
            gain, sense = max(remaining.gain, 0.0), self.judge.sense
            unseen = _UNSEEN * self.method.goal_for(estimate.value, self.setup).tolerance
            error = max(remaining.resolution, abs(remaining.gain) / 2, estimate.error, unseen)
            metrics["remaining_gain"] = gain
            metrics["nearby_optimum"] = estimate.value - sense * remaining.gain
            metrics["nearby_optimum_error"] = error
            reach = max(_UNDERRATED * gain, gain + 2 * error)
            metrics["nearby_optimum_bound"] = estimate.value - sense * reach
        return metrics | {"gain_tolerance": tolerance}

    def _survey(self, best: Record, others: list[Record]) -> tuple[dict[str, Any], list[Body]]:
        """Return the metrics on the structure and the local optima, and the other optima."""
        host = torch.zeros((), dtype=torch.float64, device="cpu")
        best, *others = [
            dataclasses.replace(
                record, body=record.body if record.body.center.is_cpu else moved(record.body, host)
            )
            for record in [best, *sorted(others, key=self.judge.score)]
            if math.isfinite(record.estimate.value)
        ]
        for record in others:
            # A network that a polytope has left behind was only on its way there.
            on_its_way = best.body.is_exact and not record.body.is_exact
            behind = self.judge.sense * (record.estimate.value - best.estimate.value) >= 0
            record.settled = record.settled and behind and not on_its_way
        optima = distinct([best, *others], self.method.floor, self.method.same_value)
        metrics = {
            "structure": structure(best.body, self.method.limited),
            "optima": [{"value": o.record.estimate.value, "starts": o.starts} for o in optima],
            "starts": max(
                self.state.started + self.state.exact_starts + self.state.later_starts, 1
            ),
        }
        if best.estimate.violation or best.estimate.finding:
            return metrics | {"optima": []}, []
        return metrics, [moved(optimum.record.body, self.setup.exact) for optimum in optima[1:]]

    def _verdict(self, record: Record, latest: Record) -> tuple[Status, str]:
        """`latest` is the last shape of the start that gave the answer."""
        if self.interrupted:
            return Status.INTERRUPTED, "interrupted; continue with resume=<this run's folder>"
        objection, doubt = self._objection(record), self.test.conclusion(record).doubt
        if objection:
            # A wrong gradient is the cause of whatever else has gone wrong.
            return objection[0], f"{doubt}. So far, {objection[1]}" if doubt else objection[1]
        tolerance = self.method.gain_tolerance(record.estimate.value, self.setup)
        if doubt and not self.trainer.spent:
            return Status.STALLED, f"confirmed by the check, but {doubt}"
        if self.trainer.spent and (tolerance is not None or latest.status is Status.BUDGET):
            return Status.BUDGET, _OUT_OF_BUDGET
        if tolerance is not None:
            return self._by_the_test(record, latest, tolerance)
        if not latest.confirmed:
            return self._unconfirmed()
        if shortfall := self.method.shortfall(record.estimate):
            message = "; ".join(filter(None, [shortfall, self.method.remedy(self.setup)]))
            return Status.BUDGET if latest.status is Status.BUDGET else Status.STALLED, message
        if latest.status is Status.BUDGET:
            message = "confirmed by the check, and still improving slowly when the last stage ended"
            return Status.BUDGET, message + self.onward
        return Status.CONVERGED, "confirmed by the check"

    def _objection(self, record: Record) -> tuple[Status, str] | None:
        """Return why the shape is no answer, if it is none."""
        estimate, own = record.estimate, record.body.has_own_network or self.setup.architecture
        if estimate.finding:
            sound = (
                estimate.error <= SLACK * self.judge.tolerance(record) and not estimate.violation
            )
            return Status.STALLED if sound else Status.UNRESOLVED, estimate.finding
        if not record.confirmed:
            return Status.UNRESOLVED, (
                f"the check gives {estimate.value:.8g} ± {estimate.error:.2g} where training gave "
                f"{record.training_value:.8g}, and refining did not settle it; use more "
                "quadrature.nodes or solver.resolution, or "
                + ("a smoother network" if own else "fewer parametrization.units")
            )
        if not estimate.violation:
            return None
        advice = "allow more optimizer.steps or restarts, or a larger problem.feasibility"
        if self.trainer.spent:
            advice = _OUT_OF_BUDGET
        elif self.state.started + self.state.exact_starts <= 1:
            advice = "there was only one start, so raise restarts, or begin nearer with init"
        elif self.state.explored and estimate.violation > _CONTRADICTION:
            advice = "no start came near, so they probably contradict each other"
        return Status.UNRESOLVED, f"no shape was found that meets the constraints; {advice}"

    def _by_the_test(self, record: Record, latest: Record, tolerance: float) -> tuple[Status, str]:
        conclusion = self.test.conclusion(record)
        remaining = conclusion.remaining
        if conclusion.converged(tolerance):
            below = f"the estimated gain is below the tolerance {tolerance:.0e}"
            return Status.CONVERGED, f"confirmed by the check; {below}"
        if not latest.confirmed:
            return self._unconfirmed()
        if remaining is None or remaining.gain < tolerance:
            message = "confirmed by the check, but the test of the answer came to no end"
            return Status.STALLED, f"{message}; try another seed, and compare the values"
        message = f"confirmed by the check, but more than the tolerance {tolerance:.0e} is left"
        if not self.method.may_replace(record.body, self.setup):
            if record.body.has_own_network or self.setup.architecture:
                return Status.STALLED, (
                    f"{message}; that is what your network has not reached, so take a larger one, "
                    "or train on with init=<this run's shape.npz>"
                )
            if not self.setup.parametrization.units:
                return Status.STALLED, (
                    f"{message}; this problem keeps to networks, so use the digits that are known, "
                    "or state it as problem=custom, where polytopes compete"
                )
            return Status.STALLED, (
                f"{message}; your settings keep this network, so take a larger one, or let "
                "polytopes compete by parametrization.units=null"
            )
        if not record.body.is_exact and record.status is Status.BUDGET:
            return Status.BUDGET, f"{message}, and training still gains slowly{self.onward}"
        remedy = "use the digits that are known"
        if not record.body.is_exact:
            return Status.STALLED, f"{message}, and no finer shape was better; {remedy}"
        if len(self.setup.group) == 1 and not record.body.meridian:
            remedy += ", or impose the shape's symmetry to go further"
        return Status.STALLED, f"{message}, and no finer shape could be afforded; {remedy}"

    def _unconfirmed(self) -> tuple[Status, str]:
        return Status.STALLED, (
            "later shapes could not be confirmed, so this is the best one that was; "
            "more quadrature.nodes or solver.resolution may take it further"
        )
