"""Where the search begins: varied random bodies, of a size and in a place that suit the problem."""

from __future__ import annotations

import functools

import numpy as np

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements
from convexnet.search.description import Description
from convexnet.search.networks.placing import Placing
from convexnet.search.networks.schedule import Plan
from convexnet.search.setup import Setup

_COUNT_IN_PLANE, _COUNT_IN_SPACE = 4, 3
"""The usual number of starts."""
_PER_INDEX, _MOST = 3, 27
"""The k-th eigenvalue has about k local optima, and in the plane each gets a few starts."""
ROUNDEST, _ROUGHEST, _CORNERED = 0.3, 1.3, 1.55
"""A start's roughness lies between the first two. Every fourth start has the third, and so marked
corners, since many optima are simplices."""
_STRETCH = (0.03, 0.25)
"""Local optima differ in their length, so every other start is stretched more."""


class Starts:
    def __init__(self, description: Description) -> None:
        self.description, self.placing = description, Placing(description)

    def count(self) -> int:
        highest = self.description.highest_index
        if self.description.dim > 2:
            return _COUNT_IN_SPACE
        if highest < _COUNT_IN_PLANE:
            return _COUNT_IN_PLANE
        return min(_PER_INDEX * (highest - 1), _MOST)

    def __call__(self, setup: Setup, plan: Plan, seed: int) -> Body:
        random = np.random.default_rng([seed, 1])
        roughness = random.uniform(ROUNDEST, _ROUGHEST)
        stretch = np.exp(_STRETCH[seed % 2] * random.standard_normal(setup.dim))
        body = setup.random(plan.units, seed, _CORNERED if seed % 4 == 2 else roughness)
        if setup.exact_rule and all(c.stretches for c in self.description.constraints):
            body = body.replace(transform=setup.commuting(setup.like.new_tensor(np.diag(stretch))))
        return self.placed(body, setup, plan)

    def placed(self, body: Body, setup: Setup, plan: Plan) -> Body:
        """Return a body of about the unit ball's size, moved to where the constraints are."""
        frames = [frame for c in self.description.constraints if (frame := c.frame()) is not None]
        if frames:
            center, transform = (
                part.to(setup.like) for part in max(frames, key=lambda f: f.firm)[:2]
            )
            return body.replace(center=center, transform=setup.commuting(transform))
        problem, solver = self.description, setup.solver.checker()
        if problem.scale_free and not self.placing.moves:
            return body
        rule, pde = setup.rule(plan.nodes), functools.partial(solver.discretize, body)
        return self.placing(Measurements(body, rule, pde, plan.softness, problem.terms))
