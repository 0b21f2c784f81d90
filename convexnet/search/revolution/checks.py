"""The check of a body of revolution, and that of the gradients near one."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.revolved import meridian_of
from convexnet.functionals.measurements import Measurements
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import trapezoid
from convexnet.search.checking.check import Check
from convexnet.search.checking.gradients import GradientCheck, Path
from convexnet.search.networks.schedule import Plan
from convexnet.search.revolution.section import Section
from convexnet.search.setup import Setup
from convexnet.solvers.catalogue import meridian_solver


class MeridianCheck(Check):
    description: Section

    def rough(self, body: Body, setup: Setup, plan: Plan) -> Measurements:
        """The finite changes are made to the section, and measured on its body."""
        problem, tuning = self.description, self.description.tuning
        body = problem.axis.body(body) if body.dim == 2 else body
        assert body.meridian is not None
        few = 2 * len(body.meridian.lengths) <= tuning.levels.own_planes
        solver = meridian_solver(problem.abilities, body.dim)
        pde = functools.partial(solver.discretize, body, tuning.final.level if few else 0.0)
        return Measurements(body, self.rungs(body, setup, plan)[0].rule, pde, 0.0, problem.terms)


@dataclass(frozen=True)
class MeridianGradients(GradientCheck):
    description: Section

    def path(self, body: Body, random: np.random.Generator) -> Path:
        """Return a random line of meridians. A vertex on the axis stays on it."""
        assert body.meridian is not None
        points, axis = array(body.meridian.points), self.description.axis
        sizes = np.abs(points).max(0)
        kept = np.unique((trapezoid(2 * self.vertices)[0] @ (points / sizes).T).argmax(1))
        rows = points[kept] * (1 + self.distance * random.standard_normal((len(kept), 2)))
        start, height = meridian_of(np.vstack([rows, points[points[:, 0].argmax()]]))
        # The poles of a flat end follow their rims.
        start = start[(start[:, 0] > 0) | ~np.isin(start[:, 1], start[start[:, 0] > 0, 1])]
        direction = sizes * random.standard_normal(start.shape) * np.where(start == 0, [0, 1], 1)
        tensor, height = body.center.new_tensor, height + array(body.center) @ axis.direction

        def path(t: Tensor) -> Body:
            return axis.revolved(tensor(start) + t * tensor(direction), tensor(height))

        return path
