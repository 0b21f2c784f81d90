"""What the engine asks of exact forms: proposals for a problem, and the test of an answer."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.functionals.measurements import Measurements
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.description import Description
from convexnet.search.driver.state import Record
from convexnet.search.method import Goal, Proposal
from convexnet.search.networks.candidates import survivors
from convexnet.search.networks.schedule import Schedule
from convexnet.search.networks.starts import Starts
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.families.family import BringsFamily, Family
from convexnet.search.polytopes.families.grown import GrownPolytopes
from convexnet.search.polytopes.families.limited import LimitedPolytopes
from convexnet.search.polytopes.families.refined import RefinedPolytopes
from convexnet.search.polytopes.roundness import ball, ball_near, best_ball
from convexnet.search.setup import Setup
from convexnet.search.stage import Course, Level

_HIGHEST_DIM = 6
"""The highest dimension for exact forms. Beyond it, even a simplex's widths need huge hulls."""


class ExactForms:
    """The engine's entry to the search among exact forms, which chooses the family to use."""

    descents: ClassVar[type[Descents]] = Descents

    def __init__(self, description: Description, starts: Starts, schedule: Schedule) -> None:
        self.description, self.starts, self.schedule = description, starts, schedule
        self._sample: tuple[object, Body, float] | None = None

    def wanted(self, setup: Setup) -> bool:
        """Tell whether exact forms compete. A user who fixes a network's size wants that
        network."""
        problem = self.description
        free = problem.exact_forms and not setup.parametrization.is_fixed
        return bool(problem.limit) or (free and problem.has_polytopes and setup.dim <= _HIGHEST_DIM)

    def exclusive(self, setup: Setup) -> bool:
        """Tell whether no network is admissible, or can meet the constraints."""
        if not self.wanted(setup):
            return False
        return bool(self.description.limit) or self._family(setup, None).exclusive

    def suffice(self, setup: Setup) -> bool:
        """Tell whether polytopes find every optimum, and more cheaply than networks would."""
        return self.wanted(setup) and self.description.refinable and not self.description.abilities

    def follows_curves(self, setup: Setup) -> bool:
        """Tell whether exact forms come arbitrarily close to a curved body, and so can test one."""
        return self.description.has_polytopes and self._family(setup, None).follows_curves

    def proposals(
        self, setup: Setup, restarts: int, networks: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        problem = self.description
        own_module = any(each.body.has_own_network for each in networks)
        if own_module or not self.wanted(setup):
            return []
        networks = networks[: max(problem.tuning.leaders - 1, survivors(restarts))]
        near = networks[0].body if networks else init
        family = self._family(setup, networks[0].estimate.value if networks else None)
        proposals = family.explored(restarts, networks, near)
        setup.trainer.state.exact_starts = len(family.endings)
        if problem.limit and not proposals:
            raise InputError("the objective is not finite on a polytope; correct it")
        if not problem.limit:
            # The polytopes come first, since a network may still be far from meeting constraints.
            leaders = [each.body for each in proposals] + [network.body for network in networks[:1]]
            round_body = ball_near(setup, leaders)
            if round_body is None and self._ball_leads(proposals, setup):
                round_body = self.sample(setup)[0]
            if round_body is not None:
                proposals.append(Proposal(self._best_ball(round_body, setup), None))
        return [self._with_level(proposal, setup) for proposal in proposals]

    def tested(self, body: Body, setup: Setup, goal: Goal) -> Proposal | None:
        proposal = self._family(setup, goal.value).tested(body, goal)
        return proposal and self._with_level(proposal, setup)

    def restored(self, body: Body, setup: Setup) -> Body | None:
        """Return a feasible polytope near a body, outside the budget and the history."""
        if body.faces is None:
            return None
        aside = dataclasses.replace(setup, trainer=setup.trainer.aside())
        return self._family(aside, None).restored(body)

    def sample(self, setup: Setup) -> tuple[Body, float]:
        """Return a ball of about the right size and place, and the objective's value on it."""
        if self._sample is None or self._sample[0] is not setup.like:
            self._sample = setup.like, *self._placed_ball(setup)
        return self._sample[1:]

    def _placed_ball(self, setup: Setup) -> tuple[Body, float]:
        plan = self.schedule.plan(setup, Level())
        body = self.starts.placed(ball(setup), setup, plan)
        return body, float(self.description.objective(self._measured(body, setup, plan.softness)))

    def _ball_leads(self, proposals: list[Proposal], setup: Setup) -> bool:
        """Tell whether the ball has a better value than all the polytopes. Where it is one of many
        optima, they near another, and slowly."""
        sense, values = self.description.sense, [p.value for p in proposals if p.value is not None]
        ahead = all(sense * self.sample(setup)[1] < sense * value for value in values)
        return bool(values) and ahead and not any(each.finding for each in proposals)

    def _measured(self, body: Body, setup: Setup, softness: float) -> Measurements:
        rule, solver = setup.rule(self.schedule.plan(setup, Level()).nodes), setup.solver.checker()
        return Measurements(body, rule, lambda: solver.discretize(body), softness)

    def _best_ball(self, near: Body, setup: Setup) -> Body:
        """A ball that is taken from a polytope has only about the right size and place."""
        with contextlib.suppress(*BREAKDOWNS):
            return best_ball(self.description, self._measured(near, setup, 0.0))
        return near

    def _with_level(self, proposal: Proposal, setup: Setup) -> Proposal:
        """The check compares a polytope that has degenerated with the ball."""
        course = Course(start=self.sample(setup)[1], finding=proposal.finding)
        return dataclasses.replace(proposal, level=Level(course=course))

    def _family(self, setup: Setup, best: float | None) -> Family:
        """Return the family that a constraint or the problem brings, or else general polytopes."""
        problem, (sample, value) = self.description, self.sample(setup)
        # A value that tends to 0 is measured against the ball's.
        sizes = [abs(x) for x in (value, best or 0.0) if 0 < abs(x) < math.inf]
        size = max(
            min(sizes, default=1.0),
            problem.tuning.least_size * max(sizes, default=0.0),
            problem.floor,
        )
        descents = self.descents(problem, setup, sample, size)
        makers = [c.family for c in problem.constraints if isinstance(c, BringsFamily)]
        for make in (*makers, *problem.families):
            if family := make(descents):
                return family
        if problem.limit and not problem.abilities:
            return LimitedPolytopes(descents)
        return (RefinedPolytopes if problem.refinable else GrownPolytopes)(descents)
