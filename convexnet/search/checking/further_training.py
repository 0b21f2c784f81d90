"""The test of a network: train it on and extrapolate its loss, and refine polytopes around it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import detached
from convexnet.bodies.storage import moved
from convexnet.optimizers.catalogue import quasi_newton
from convexnet.optimizers.driver import Iterate
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.checking.check import Check
from convexnet.search.checking.evidence import Evidence, Series
from convexnet.search.description import Description
from convexnet.search.driver.state import RemainingGain
from convexnet.search.method import Goal, Method, Proposal
from convexnet.search.networks.schedule import Plan, Schedule
from convexnet.search.polytopes.exact_forms import ExactForms
from convexnet.search.setup import Setup
from convexnet.search.stage import Level, Stage

_SHARPENING = 4.0
"""The factor by which a stage that sharpens a network's edges lets its error fall."""
_LOST = 0.02
"""A network that ends so far behind the ball, relative, has left it and shows nothing."""
_IDLE, _LEAST_LOSS = 0.01, 1e-3
"""Training ends when a quarter of its steps gains less than the first share of the tolerance. The
optimizer's tolerance is relative to the loss, which counts as at least the second number."""


@dataclasses.dataclass
class NetworkTest:
    """`stage` makes a stage of a given plan, and the other parts are those of the `method`."""

    method: Method
    exact_forms: ExactForms
    schedule: Schedule
    checks: Check
    stage: Callable[[Body, Setup, Level, Plan], Stage]

    @property
    def description(self) -> Description:
        return self.exact_forms.description

    def tested(self, body: Body, setup: Setup, level: Level, goal: Goal) -> Proposal | None:
        """Polytopes test what they can follow. But a smooth optimum would need very many facets, so
        they only look for a clear gain there, and further training gives the last digits."""
        forms, tuning = self.exact_forms, self.description.tuning
        if not forms.follows_curves(setup):
            return self._trained_further(body, setup, level, goal)
        trained = None
        if body.sharpness <= tuning.smooth:
            trained = self._trained_further(body, setup, level, goal)
        if (
            not (trained and trained.remaining and trained.remaining.gain < goal.tolerance)
            or setup.trainer.stopped
        ):
            found = forms.tested(body, setup, goal)
            return found or trained or self._trained_further(body, setup, level, goal)
        if setup.parametrization.is_fixed or body.has_own_network:
            # Training may have ended at what this network can express, so polytopes look closely.
            found = forms.tested(body, setup, goal)
            return found if found and self._lead(found, trained, goal, 1) > 0 else trained
        coarser = max(tuning.levels.comparable_gain / self.checks.gain_tolerance(setup), 1)
        probe = forms.tested(body, setup, goal._replace(tolerance=coarser * goal.tolerance))
        if probe and self._lead(probe, trained, goal, tuning.levels.doubt) > 0:
            return forms.tested(body, setup, goal) or probe
        return trained

    def _lead(self, found: Proposal, trained: Proposal, goal: Goal, margin: float) -> float:
        """Return what polytopes gain on a network beyond the tolerance, after `margin` times their
        resolution is taken off the extrapolated gain."""
        assert found.value is not None and trained.value is not None
        remaining = found.remaining or RemainingGain(0.0, 0.0)
        lead = min(self.description.sense * (x - found.value) for x in (trained.value, goal.value))
        return lead + max(remaining.gain - margin * remaining.resolution, 0.0) - goal.tolerance

    def _trained_further(
        self, body: Body, setup: Setup, level: Level, goal: Goal
    ) -> Proposal | None:
        with contextlib.suppress(*BREAKDOWNS):
            if not body.sharpness:
                return self._ball_challenged(body, setup, level, goal)
            found = self._trained(body, setup, level, goal)
            if body.sharpness <= self.description.tuning.smooth:
                return found
            # Edges stay rounded at any number of steps, and only further stages sharpen them.
            assert found.evidence is not None
            edges = Series.of_one(level.course.last_change, _SHARPENING).tail
            return dataclasses.replace(found, evidence=found.evidence.plus(edges))
        return None

    def _trained(self, body: Body, setup: Setup, level: Level, goal: Goal) -> Proposal:
        stage = self.stage(moved(body, setup.like), setup, level, self.schedule.plan(setup, level))
        return _extrapolated(stage, setup, level, goal, self.description.tuning.network_steps)

    def _ball_challenged(
        self, ball: Body, setup: Setup, level: Level, goal: Goal
    ) -> Proposal | None:
        """The ball has no units to move, so a network that imitates it is trained instead, for as
        many stages as it needs to meet the constraints."""
        body = setup.refit(moved(ball, setup.like), self.schedule.plan(setup, level).units)
        for index in range(len(self.schedule.plans(setup))):
            level.index = index
            found = self._trained(body, setup, level, goal)
            body = self.method.finish(moved(found.body, setup.exact), setup)
            estimate = self.method.check(body, setup, level)
            if not estimate.violation or setup.trainer.stopped:
                break
        evidence, behind = found.evidence, self.description.sense * (estimate.value - goal.value)
        assert evidence is not None
        left = evidence.unit * evidence.series.tail
        if behind > _LOST * max(
            abs(goal.value), goal.tolerance / self.checks.gain_tolerance(setup)
        ):
            return None
        if behind > left - goal.tolerance:
            # A network that cannot catch up with the ball shows that nothing is to be gained, but
            # only to the digits that it has reached itself.
            series = Series().saturated(min(left, behind))
            evidence = Evidence(series, noise=abs(behind) / 2, complete=not setup.trainer.stopped)
        return dataclasses.replace(found, body=body, value=estimate.value, evidence=evidence)


def _extrapolated(stage: Stage, setup: Setup, level: Level, goal: Goal, steps: int) -> Proposal:
    """Run a stage for so many steps, or until a quarter of them gains next to nothing."""
    # The loss is asinh(value / size), so this turns a change of it into one of the value.
    unit = math.hypot(goal.value, level.course.size or 1.0)
    losses, describe = [stage.objective.value(stage.start)], stage.describe

    def recorded(best: Iterate) -> dict[str, float]:
        losses.append(best.loss)
        return describe(best)

    stage = dataclasses.replace(
        stage,
        describe=recorded,
        steps=steps,
        window=steps // 4,
        tolerance=_IDLE * goal.tolerance / unit / max(abs(losses[0]), _LEAST_LOSS),
        method=stage.method or quasi_newton(setup.optimizer),
    )
    minimum = setup.trainer.trial(stage)
    stage.close(minimum.x)
    # A loss that falls like a power of the steps gains a fixed share less with each doubling.
    quarter, half, whole = (losses[(len(losses) - 1) // parts] for parts in (4, 2, 1))
    series = Series().after(quarter - half).after(half - whole)
    enough = goal.tolerance if goal.replaces else goal.accepted
    complete = not setup.trainer.stopped and unit * series.tail < enough
    evidence = Evidence(series, unit, noise=series.tail, complete=complete)
    body = detached(stage.body(minimum.x))
    return Proposal(body, stage.value(minimum.x), evidence, status=minimum.status, level=level)
