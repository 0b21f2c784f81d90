"""One stage of training a smooth network, at a fixed rule and a fixed solver."""

from __future__ import annotations

import functools
import itertools
import math

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.errors import Inadmissible, InputError
from convexnet.functionals.functional import Functional
from convexnet.functionals.measurements import Measurements
from convexnet.functionals.sampling import SPARE_MODES
from convexnet.optimizers.driver import Iterate
from convexnet.optimizers.objective import Objective
from convexnet.search.constraints.lagrangian import Lagrangian
from convexnet.search.description import Description
from convexnet.search.networks.guards import Guards, extent
from convexnet.search.networks.schedule import Plan
from convexnet.search.setup import Setup
from convexnet.search.stage import Level, Stage
from convexnet.solvers.iterative import EXACTLY, Need
from convexnet.solvers.solver import Discretization

_KEPT_SHARPNESS = 0.8
"""A body that is too sharp for a stage keeps this share, or the pin would wreck it at once."""
_HOPELESS = 100
"""So many times too sharp, a body's values mean nothing, and a step to it is refused."""
_ROUNDER = 2.2
"""No solver follows edges in space, so each refinement there also rounds them by this factor."""
_PRECISION = 1e-4
"""The precision of eigenvalues and line searches, as a share of the stage's tolerance."""
_JITTER = 5e-7
"""What the loss changes by when a solver's sectors move with the corners."""


class SmoothTraining:
    """Builds one stage for a network, whose loss is the objective, constraints and guards."""

    def __init__(
        self,
        description: Description,
        constraints: Lagrangian,
        body: Body,
        setup: Setup,
        level: Level,
        plan: Plan,
        sharpest: float,
    ) -> None:
        self.description, self.constraints = description, constraints
        self.setup, self.level, self.plan = setup, level, plan
        # A stretch that the network undoes would move the nodes, and so pick the errors of a rule
        # of low order.
        stretch = constraints.stretches and setup.exact_rule
        self.coordinates = Coordinates(
            body,
            stretch=stretch,
            scale=not description.scale_free,
            shift=not description.translation_free,
        )
        self.rule, self.pde = setup.rule(plan.nodes), Discretization()
        if description.abilities:
            self.pde = setup.solver.discretize(body, setup.solver.pace * plan.level)
            self.pde.relax(Need(_PRECISION * plan.tolerance, SPARE_MODES))
        limit = max(min(sharpest, self.pde.sharpest), _KEPT_SHARPNESS * body.sharpness)
        if body.dim > 2 and level.refinement:
            limit = min(limit, self.pde.sharpest / _ROUNDER**level.refinement)
        used = description.functionals
        thinnest = min((each.thinnest for each in used), default=Functional.thinnest)
        self.guards = Guards(limit, stretch, any(each.centred for each in used), thinnest)
        self._draws = itertools.count(1)
        self._closed: tuple[Tensor, Measurements] | None = None
        self._recent: list[Tensor] = []
        self._hints: dict[object, Tensor] = {}

    def stage(self) -> Stage:
        start, course, pde = self.coordinates.start, self.level.course, self.pde
        start = start if pde.state is None else torch.cat([start, pde.state])
        first = self.measured(start, self.plan.softness)
        if course.size is None:
            course.size = self.size(first)
        if course.extent is None:
            course.extent, course.start = extent(first).tolist(), float(self.gain(first)[1])
        self._origin = start.new_tensor(course.extent)
        objective = Objective(self.loss, self._resample if self.setup.quadrature.random else None)
        objective.noise = _PRECISION * self.plan.tolerance
        if self.level.refinement and pde.following(first.body) is not pde:
            objective.noise = 0.1 * self.plan.tolerance + _JITTER
        steps, tolerance = self.plan.steps, self.plan.tolerance
        parts = self.body, self.value, self._describe
        return Stage(objective, start, *parts, steps, tolerance, close=self._close)

    def size(self, shape: Measurements) -> float:
        """Return the objective's order of magnitude."""
        size = abs(float(self.description.objective(shape)))
        if not math.isfinite(size):
            raise InputError("the objective is not finite on a convex body; correct it")
        return max(size, self.description.floor) or 1.0

    def gain(self, shape: Measurements) -> tuple[Tensor, Tensor]:
        """Return the objective as a loss of the order of 1, and as it is."""
        problem, size = self.description, self.level.course.size or 1.0
        value = problem.objective(shape)
        return problem.sense * (value / size).asinh() + problem.floor / size, value

    def body(self, x: Tensor) -> Body:
        return self.coordinates(x[: len(self.coordinates.start)])

    def measured(self, x: Tensor, softness: float) -> Measurements:
        body, pde = self.body(x), self.pde
        if pde.state is not None:
            pde.state = x[len(self.coordinates.start) :]
        if body.sharpness > _HOPELESS * self.guards.sharpest:
            raise Inadmissible("the network is too sharp for these nodes")
        # A failed check suggests that the optimiser profits from where the corners lie.
        make = functools.partial(pde.following, body) if self.level.refinement else lambda: pde
        shape = Measurements(body, self.rule, make, softness, self.description.terms)
        shape.hints = self._hints
        return shape

    def loss(self, x: Tensor) -> Tensor:
        shape = self.measured(x, self.plan.softness)
        total, value = self.gain(shape)
        total = total + self.constraints.loss(shape, self.level) + self.guards.pins(shape)
        with torch.no_grad():  # The walls are mostly far, and then need no gradient.
            now = extent(shape, on_host=True)
            near = self.guards.walls(now - now.new_tensor(self.level.course.extent))
        total = total + self.guards.walls(extent(shape) - self._origin) if near else total
        with torch.no_grad():
            logged = [function(shape) for function in self.description.logged.values()]
            self._recent.append(torch.stack([total, value, *logged]))
        return total

    def value(self, x: Tensor) -> float:
        exact = self._closed[1] if self._closed and self._closed[0] is x else self.measured(x, 0.0)
        return float(self.description.objective(self.constraints.repaired(exact)))

    def _describe(self, best: Iterate) -> dict[str, float]:
        rows = torch.stack(self._recent).tolist()
        index = next(i for i, row in enumerate(rows) if row[0] == best.loss)
        self._recent = [self._recent[index]]
        return dict(zip(("value", *self.description.logged), rows[index][1:], strict=True))

    def _resample(self) -> None:
        self.rule = self.setup.rule(self.plan.nodes, next(self._draws))

    def _close(self, x: Tensor) -> None:
        self.pde.relax(EXACTLY)
        problem, course = self.description, self.level.course
        shape, exact = self.measured(x, self.plan.softness), self.measured(x, 0.0)
        course.finding = self.guards.degeneration(extent(shape) - self._origin, problem.scale_free)
        course.kinked = not torch.isclose(problem.objective(shape), problem.objective(exact), 1e-9)
        self.constraints.close(shape, exact, self.level)
        self._closed = x, exact
