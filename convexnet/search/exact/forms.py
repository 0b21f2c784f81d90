"""What the engine asks of exact forms: proposals for a problem, and the test of an answer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.functionals.measurements import Measurements
from convexnet.networks.sublinear import SublinearNet
from convexnet.search.description import Description
from convexnet.search.driver.state import Record
from convexnet.search.exact.exploration import ball, explored, round_proposals
from convexnet.search.exact.family import BringsFamily, Family
from convexnet.search.exact.growth import GrownPolytopes
from convexnet.search.exact.hunt import Hunt
from convexnet.search.exact.local_search import LocalSearch
from convexnet.search.method import Goal, Proposal
from convexnet.search.networks.candidates import survivors
from convexnet.search.networks.schedule import Schedule
from convexnet.search.networks.starts import Starts
from convexnet.search.refinement.family import RefinedPolytopes
from convexnet.search.setup import Setup
from convexnet.search.stage import Course, Level

_HIGHEST_DIM = 6
"""The highest dimension for exact forms. Beyond it, even a simplex's widths need huge hulls."""


class ExactForms:
    """The engine's entry to the search among exact forms, which chooses the families to use."""

    def __init__(self, description: Description, starts: Starts, schedule: Schedule) -> None:
        self.description, self.starts, self.schedule = description, starts, schedule
        self._sample: tuple[object, Body, float] | None = None

    def wanted(self, setup: Setup) -> bool:
        """Tell whether exact forms compete. A user who fixes a network's size wants that
        network."""
        problem = self.description
        free = problem.exact_forms and not setup.parametrization.units
        return bool(problem.limit) or (free and problem.has_polytopes and setup.dim <= _HIGHEST_DIM)

    def alone(self, setup: Setup) -> bool:
        """Tell whether no network can compete with the exact forms."""
        if not self.wanted(setup):
            return False
        return bool(self.description.limit) or self._families(setup, None)[0].exclusive

    def follows_curves(self, setup: Setup) -> bool:
        """Tell whether exact forms come arbitrarily close to a curved body, and so can test one."""
        return self.description.has_polytopes and self._families(setup, None)[0].follows_curves

    def proposals(
        self, setup: Setup, restarts: int, guides: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        problem = self.description
        own_module = any(not isinstance(g.body.network, SublinearNet) for g in guides)
        if own_module or not self.wanted(setup):
            return []
        guides = guides[: max(problem.tuning.leaders - 1, survivors(restarts))]
        near = guides[0].body if guides else init
        proposals, setup.trainer.state.exact_starts = [], 0
        for family in self._families(setup, guides[0].estimate.value if guides else None):
            found, starts = explored(family, restarts, guides, near)
            proposals += found
            setup.trainer.state.exact_starts += starts
        if problem.limit and not proposals:
            raise InputError("the objective is not finite on a polytope; correct it")
        if not problem.limit:
            # The polytopes come first, since a network may still be far from meeting constraints.
            leaders = [each.body for each in proposals] + [guide.body for guide in guides[:1]]
            proposals += round_proposals(setup, leaders)
        return [self._with_level(proposal, setup) for proposal in proposals]

    def tested(self, body: Body, setup: Setup, goal: Goal) -> Proposal | None:
        proposal = self._families(setup, goal.value)[0].tested(body, goal)
        return proposal and self._with_level(proposal, setup)

    def sample(self, setup: Setup) -> tuple[Body, float]:
        """Return a ball of about the right size and place, and the objective's value on it."""
        if self._sample is None or self._sample[0] is not setup.like:
            plan, solver = self.schedule.plan(setup, Level()), setup.solver.checker()
            body = self.starts.placed(ball(setup), setup, plan)
            rule, softness = setup.rule(plan.nodes), plan.softness
            shape = Measurements(body, rule, lambda: solver.discretize(body), softness)
            self._sample = setup.like, body, float(self.description.objective(shape))
        return self._sample[1:]

    def _with_level(self, proposal: Proposal, setup: Setup) -> Proposal:
        """The check compares a polytope that has degenerated with the ball."""
        course = Course(start=self.sample(setup)[1], finding=proposal.finding)
        return dataclasses.replace(proposal, level=Level(course=course))

    def _families(self, setup: Setup, best: float | None) -> list[Family]:
        """Return polytopes, and the families that constraints bring. The first one tests."""
        problem, (sample, value) = self.description, self.sample(setup)
        # A value that tends to 0 is measured against the ball's.
        sizes = [abs(x) for x in (value, best or 0.0) if 0 < abs(x) < math.inf]
        size = max(min(sizes, default=1.0), 1e-3 * max(sizes, default=0.0), problem.floor)
        search = LocalSearch(problem, setup, sample, size)
        bringers = [c for c in problem.constraints if isinstance(c, BringsFamily)]
        own = [family for constraint in bringers if (family := constraint.family(search))]
        if exclusive := [family for family in own if family.exclusive]:
            return exclusive[:1]
        polytopes: type[Family] = RefinedPolytopes if problem.refinable else GrownPolytopes
        if problem.limit and not problem.abilities:
            polytopes = Hunt
        return [polytopes(search), *own[:1]]
