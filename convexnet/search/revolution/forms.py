"""The exact forms of the plane, as sections of bodies of revolution."""

from __future__ import annotations

import contextlib
import functools
from typing import ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.revolved import Revolved
from convexnet.functionals.measurements import Measurements
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import unseen_rule
from convexnet.search.networks.placing import Placing
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.exact_forms import ExactForms
from convexnet.search.polytopes.roundness import ball, best_ball
from convexnet.search.revolution.descents import SectionDescents
from convexnet.search.revolution.section import Section
from convexnet.search.setup import Setup
from convexnet.solvers.catalogue import meridian_solver

_SIDES_OF_SAMPLE, _SIDES_OF_TRIAL = 24, 512
"""The sides of the meridian that stands for a ball: to find a problem's size, and the best
radius."""
_NODES = 1000
"""The size of the rule by which these are measured."""


class Sections(ExactForms):
    """Its bodies are sections, and a disc among them stands for a ball."""

    description: Section
    descents: ClassVar[type[Descents]] = SectionDescents

    def _placed_ball(self, setup: Setup) -> tuple[Body, float]:
        problem, disc = self.description, ball(setup)
        if any(constraint.frame() for constraint in problem.constraints):
            disc = self.starts.placed(disc, setup, self.schedule.plans(setup)[0])
        else:
            placing = Placing(problem, problem.axis.foot, problem.axis.direction[None])
            disc = self._disc(placing(self._ball(disc, _SIDES_OF_SAMPLE)), setup)
        return disc, float(problem.objective(self._ball(disc, _SIDES_OF_SAMPLE)))

    def restored(self, body: Body, setup: Setup) -> Body | None:
        return super().restored(self.description.axis.section(body), setup)

    def _ball(self, disc: Body, sides: int) -> Measurements:
        """Return the `Measurements` of the ball, or ellipsoid, that a section stands for."""
        problem, (across, along) = self.description, disc.transform.diagonal()
        body: Body = problem.axis.ball(1.0, disc.center[1], sides)
        stretches = across.expand(body.dim).where(
            body.center.new_ones(body.dim).diag()[-1] == 0, along
        )
        body = body.replace(transform=body.transform * stretches.abs())
        solver = meridian_solver(problem.abilities, body.dim)
        rule, pde = (
            unseen_rule(body.dim, _NODES, body.center),
            functools.partial(solver.discretize, body),
        )
        return Measurements(body, rule, functools.cache(pde), 0.0, problem.terms)

    def _disc(self, body: Body, setup: Setup) -> Body:
        assert isinstance(body, Revolved) and body.meridian
        radius, height = float(body.meridian.points.norm(dim=1).max()), array(body.center)
        center = np.array([0, height @ self.description.axis.direction])
        return ball(setup, radius).replace(center=setup.like.new_tensor(center))

    def _best_ball(self, near: Body, setup: Setup) -> Body:
        problem = self.description
        with contextlib.suppress(*BREAKDOWNS):
            shape = self._ball(near, _SIDES_OF_TRIAL)
            return self._disc(best_ball(problem, shape, problem.axis.direction[None]), setup)
        return near
