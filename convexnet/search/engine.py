"""The method for every formula: it hands each part of the work to the object that does it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from convexnet.bodies.body import Body
from convexnet.bodies.storage import moved
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.quadrature.sphere import best_quadrature
from convexnet.search.checking.check import Check
from convexnet.search.checking.further_training import NetworkTest
from convexnet.search.checking.gradients import GradientCheck
from convexnet.search.checking.probing import Probe
from convexnet.search.constraints.handling import handling_of
from convexnet.search.description import Description
from convexnet.search.driver.state import Record
from convexnet.search.method import Goal, Method, Probed, Proposal
from convexnet.search.networks.schedule import Plan, Schedule
from convexnet.search.networks.starts import ROUNDEST, Starts
from convexnet.search.networks.training import SmoothTraining
from convexnet.search.polytopes.exact_forms import ExactForms
from convexnet.search.polytopes.roundness import is_almost_round, looks_smooth
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level, Stage

_OUTGROWN = 0.8
"""A network with less than this share of a stage's units is replaced by a larger one."""
_STILL_TO_GAIN = 0.02
"""What the later stages of a network may gain, relative to its value."""


class Engine(Method):
    """The `Method` for problems that are formulas in the functionals. A problem may give its own
    way to `start`, and its own kind of `schedule`, `training` and `check`."""

    surveys: ClassVar[bool] = True
    independent: ClassVar[bool] = True

    def __init__(
        self,
        description: Description,
        start: Callable[[Setup, int], Body] | None = None,
        schedule: Callable[[Description], Schedule] | None = None,
        training: Callable[..., SmoothTraining] = SmoothTraining,
        check: type[Check] = Check,
        exact_forms: type[ExactForms] = ExactForms,
    ) -> None:
        self.description, self.floor = description, description.floor
        self.same_value, self.limited = description.tuning.same_value, bool(description.limit)
        if self.limited:
            self.builtin_only = "only polytopes have a number of vertices or facets"
        self.constraints = handling_of(description)
        self.schedule = (schedule or self.constraints.schedule)(description)
        self.starts, self.own_start = Starts(description), start
        self.training = training
        self.checks = check(description, self.constraints)
        self.exact_forms = exact_forms(description, self.starts, self.schedule)

    def kinds(self) -> tuple[str, ...]:
        """Return the parametrizations that can work, the best first. A support body's corners are
        too sharp for the solvers."""
        problem = self.description
        wishes = [f.prefers for f in problem.functionals] + [c.prefers for c in problem.constraints]
        by_normals = "support" in wishes and not problem.abilities
        return self.constraints.kinds or (
            ("support", "gauge") if by_normals else ("gauge", "support")
        )

    def start(self, setup: Setup, seed: int) -> Body:
        return (self.own_start or self.random_start)(setup, seed)

    def random_start(self, setup: Setup, seed: int) -> Body:
        return self.starts(setup, self.schedule.plan(setup, Level()), seed)

    def round_start(self, setup: Setup, seed: int) -> Body:
        """Return a start near the unit ball, for a problem that places its starts itself."""
        return setup.random(self.schedule.plan(setup, Level()).units, seed, ROUNDEST)

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        plan, network = self.schedule.plan(setup, level), body.network
        if level.index and not (body.has_own_network or setup.architecture):
            orbit = len(body.group) if network.tied else 0
            enough = min(_OUTGROWN * plan.units, plan.units - orbit)
            body = self.schedule.regrown(body, setup, level, plan, len(network.units) < enough)
        return self._stage(body, setup, level, plan)

    def _stage(self, body: Body, setup: Setup, level: Level, plan: Plan) -> Stage:
        sharpest = self.schedule.sharpest(plan)
        parts = self.description, self.constraints, body, setup, level, plan, sharpest
        return self.constraints.adapted(self.training(*parts).stage(), setup, level, plan)

    def proposals(
        self, setup: Setup, restarts: int, networks: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        return self.exact_forms.proposals(setup, restarts, networks, init)

    def needs_networks(self, setup: Setup) -> bool:
        forms, asked = self.exact_forms, self.description.trains_networks or setup.names_training
        return not forms.exclusive(setup) and (asked or not forms.suffice(setup))

    def trains_init(self, setup: Setup) -> bool:
        return not self.exact_forms.exclusive(setup)

    def supersedes(self, proposal: Record, network: Record, setup: Setup) -> bool:
        """Refinement has taken the networks' shapes further already, and leaves them only a smooth
        optimum. Small polytopes say nothing of a curved one, nor degenerate ones of a thin one,
        nor a body of revolution of one without that symmetry."""
        lead = self.description.sense * (network.estimate.value - proposal.estimate.value)
        out_of_reach = lead > _STILL_TO_GAIN * abs(proposal.estimate.value)
        if proposal.estimate.finding or proposal.body.meridian:
            return out_of_reach
        if self.exact_forms.follows_curves(setup):
            return not looks_smooth(proposal.body)
        if proposal.body.faces is None and is_almost_round(network.body):
            return True
        return proposal.settled or out_of_reach

    def finishing_start(self, body: Body, setup: Setup) -> Body | None:
        if not (self.exact_forms.suffice(setup) and self.trains_init(setup) and looks_smooth(body)):
            return None
        with contextlib.suppress(*BREAKDOWNS):
            return setup.refit(moved(body, setup.like), self.schedule.plan(setup, Level()).units)
        return None

    def admits(self, body: Body, setup: Setup) -> bool:
        if body.faces is None or not self.exact_forms.wanted(setup) or len(setup.group) > 1:
            return False
        limit = self.description.limit
        if limit is None:
            return True
        units = body.faces.points if limit.kind == "support" else body.faces.facets[0]
        return len(units) <= limit.most

    def size(self, value: float, setup: Setup) -> float:
        """Return what a gain is relative to. A value that tends to 0 is measured against the
        ball's."""
        size = max(abs(value), self.floor)
        if self.description.has_polytopes:
            of_ball = abs(self.exact_forms.sample(setup)[1])
            if math.isfinite(of_ball):
                return max(size, self.description.tuning.least_size * of_ball)
        return size

    def gain_tolerance(self, value: float, setup: Setup) -> float:
        return self.goal_for(value, setup).accepted

    def goal_for(self, value: float, setup: Setup) -> Goal:
        """A network rounds corners and flat sides. So a run that keeps to networks has converged
        when no more is left than the check's own accuracy."""
        size, accepted = self.size(value, setup), self.checks.gain_tolerance(setup)
        tolerance = accepted * size
        if not self.exact_forms.wanted(setup):
            accepted = max(accepted, self.checks.accuracy(setup))
        return Goal(value, tolerance, accepted * size)

    def probed(self, body: Body, setup: Setup, level: Level) -> Probed | None:
        restored = functools.partial(self.exact_forms.restored, setup=setup)
        with contextlib.suppress(*BREAKDOWNS):
            return Probe(self.checks, body, setup, self.schedule.plan(setup, level), restored).run()
        return None

    def gradient_fault(self, body: Body, setup: Setup, value: float) -> str | None:
        return GradientCheck(self.description, setup).fault(body, self.size(value, setup))

    def may_replace(self, body: Body, setup: Setup) -> bool:
        """A network of the user's own size or kind stays, unless the test only trains it on."""
        if body.faces is not None or not self.exact_forms.follows_curves(setup):
            return True
        return self.exact_forms.wanted(setup) and not body.has_own_network

    def tested(self, body: Body, setup: Setup, level: Level, goal: Goal) -> Proposal | None:
        if body.faces is not None:
            return self.exact_forms.tested(body, setup, goal)
        parts = self.exact_forms, self.schedule, self.checks, self._stage
        return NetworkTest(self, *parts).tested(body, setup, level, goal)

    def around(self, body: Body, setup: Setup, goal: Goal) -> Proposal | None:
        return self.exact_forms.tested(body, setup, goal) if self.description.refinable else None

    def finish(self, body: Body, setup: Setup) -> Body:
        return self.checks.finished(body, setup, self.schedule.plans(setup)[-1])

    def placed(self, body: Body, setup: Setup) -> tuple[Body, str] | None:
        return self.checks.placed(body, setup)

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        rungs = self.checks.rungs(body, setup, self.schedule.plan(setup, level))
        return self.checks.estimate(rungs, level.course)

    def tolerance(self, value: float, setup: Setup) -> float:
        return self.checks.tolerance(value, setup)

    def resolved(self, setup: Setup) -> dict[str, Any]:
        return {
            "quadrature": best_quadrature(setup.dim).name,
            "quadrature.nodes": self.schedule.plans(setup)[0].nodes,
            "problem.accuracy": max(self.checks.accuracy(setup), setup.attainable),
        }

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        return self.schedule.done(estimate, setup, level)

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        return self.checks.seconded(body, setup, self.schedule.plan(setup, level), estimate)
