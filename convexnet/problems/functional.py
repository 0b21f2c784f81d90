"""Problems that optimise a formula in a body's functionals."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.errors import Inadmissible, InputError
from convexnet.formulas import Term
from convexnet.functionals.estimates import estimated, ladder
from convexnet.functionals.functional import abilities, label
from convexnet.functionals.measurements import Measurements, traced
from convexnet.networks.sublinear import SublinearNet
from convexnet.optimizers.driver import Iterate
from convexnet.optimizers.objective import Objective
from convexnet.problems import pins
from convexnet.problems.problem import Estimate, Level, Problem, Stage
from convexnet.problems.second_method import seconded
from convexnet.problems.setup import Setup
from convexnet.settings import setting
from convexnet.solvers.catalogue import serving
from convexnet.solvers.solver import Discretization, Solver


class Plan(NamedTuple):
    """The sizes of one stage: the network's, the sphere rule's, and the solver's `level`.

    Maxima and minima are smoothed over the relative width `softness`. The stage ends after
    `steps`, or when the loss falls by less than `tolerance`.
    """

    units: int
    nodes: int
    steps: int
    level: float = 0
    softness: float = 1e-3
    tolerance: float = 1e-9


@dataclass
class FunctionalProblem(Problem):
    """Write `objective`, and set `maximize` if larger is better. The rest has defaults.

    By default the objective is taken to ignore size and position, so the centroid is held at the
    origin and the result is saved at volume 1. `accuracy` is the relative error that the check
    accepts.
    """

    maximize: ClassVar[bool] = False
    scale_free = True
    translation_free = True
    stretch = True
    may_degenerate = True
    """Whether to watch for shapes that flatten, shrink or blow up, and end with that finding."""

    dim: int = setting(2, least=2, most=12)
    accuracy: float | None = setting(None, above=0, most=1)

    def objective(self, shape: Measurements) -> Tensor:
        raise NotImplementedError

    @property
    def sense(self) -> int:
        return -1 if self.maximize else 1

    def terms(self) -> set[Term]:
        """Return the functionals in use. They are found by evaluating the objective on a ball."""
        if "_terms" not in vars(self):
            self._terms = traced(self.objective, self.dim)
        return self._terms

    def abilities(self) -> set[str]:
        """Return what the solver must be able to do."""
        return abilities(self.terms())

    def choices(self, group: str) -> tuple[str, ...]:
        return serving(self.abilities(), self.dim) if group == "solver" else super().choices(group)

    def require(self, solver: Solver) -> None:
        solver.require(self.dim)
        if not self.abilities() <= set(solver.abilities):
            raise InputError(f"solver={solver.name} cannot serve this problem; use solver=auto")

    def plans(self, setup: Setup) -> list[Plan]:
        if self.dim == 2:
            return [Plan(24, 256, 150, 0, 1e-2), Plan(48, 1024, 400, 1, 1e-3)]
        nodes = {3: 2000, 4: 6000}.get(self.dim, 16_000)
        units = 32 * self.dim
        return [Plan(units, nodes, 150, 0, 1e-2), Plan(units, 2 * nodes, 400, 1, 1e-3)]

    def plan(self, setup: Setup, level: Level) -> Plan:
        """Return this level's plan, with the user's sizes and the refinements so far."""
        plans = self.plans(setup)
        plan = plans[min(level.index, len(plans) - 1)]
        nodes = plan.nodes * (setup.quadrature.nodes or plans[0].nodes) / plans[0].nodes
        nodes *= 4 if setup.quadrature.name == "monte_carlo" else 1
        return plan._replace(
            units=setup.units(plan.units),
            nodes=round(nodes * 2**level.refinement),
            level=plan.level + level.refinement * (1 if self.dim == 2 else 0.5),
        )

    def start(self, setup: Setup, seed: int) -> Body:
        return setup.random(self.plan(setup, Level()).units, seed)

    def prepared(self, body: Body, setup: Setup, plan: Plan, level: Level) -> Body:
        """Return the body that a stage starts from: with more units, if the plan has more."""
        own = isinstance(body.network, SublinearNet) and level.index > 0
        small = own and len(body.network.units) < min(
            0.8 * plan.units, plan.units - len(body.group) * body.network.tied
        )
        return setup.refit(body, plan.units, 0.7) if small else body

    def coordinates(self, body: Body, setup: Setup) -> Coordinates:
        """A stretch that the network undoes would move the nodes, and so pick the errors of a
        rule of low order."""
        return Coordinates(
            body,
            stretch=self.stretch and setup.exact_rule,
            scale=not self.scale_free,
            shift=not self.translation_free,
        )

    def loss(self, shape: Measurements, level: Level, size: float) -> tuple[Tensor, Tensor]:
        """Return what is minimised, of the order of 1, and the objective, of about `size`."""
        value = self.objective(shape)
        return self.sense * (value / size).asinh(), value

    def logged(self, shape: Measurements) -> dict[str, Tensor]:
        """Return the history's `columns_logged`, in their order."""
        return {}

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        plan = self.plan(setup, level)
        body = self.prepared(body, setup, plan, level)
        coordinates, terms = self.coordinates(body, setup), self.terms()
        solver, pde = setup.solver, Discretization()
        if self.abilities():
            pde = solver.discretize(body, solver.pace * plan.level)
        start, own = coordinates.start, len(coordinates.start)
        start = start if pde.state is None else torch.cat([start, pde.state])
        rule, draws = setup.rule(plan.nodes), itertools.count(1)
        limit = max(min(self.sharpest(plan), pde.sharpest), 0.8 * body.sharpness)
        if self.dim > 2 and level.refinement:
            # No solver follows edges in space, so a finer one alone would only let them sharpen.
            limit = min(limit, pde.sharpest / 2.2**level.refinement)
        # On a thin body the solvers overestimate Neumann eigenvalues, by its length squared.
        neumann = "neumann" in self.abilities()
        flattest = 5.0 if neumann else 30.0
        recent: list[Tensor] = []
        names = ("value", *self.columns_logged)

        def measured(x: Tensor, softness: float) -> Measurements:
            if pde.state is not None:
                pde.state = x[own:]
            moved = coordinates(x[:own])
            if moved.sharpness > 100 * limit:
                raise Inadmissible("the network is too sharp for these nodes")
            # A failed check suggests that the optimiser profits from where the corners lie.
            make = functools.partial(pde.following, moved) if level.refinement else lambda: pde
            return Measurements(moved, rule, make, softness, terms)

        def loss(x: Tensor) -> Tensor:
            shape = measured(x, plan.softness)
            total, value = self.loss(shape, level, size)
            total = total + pins.pins(shape, limit, self.stretch and setup.exact_rule)
            if self.may_degenerate or neumann:
                total = total + pins.walls(pins.extent(shape) - origin, flattest)
            with torch.no_grad():
                recent.append(torch.stack([total, value, *self.logged(shape).values()]))
            return total

        def describe(best: Iterate) -> dict[str, float]:
            rows = torch.stack(recent).tolist()
            index = next(i for i, row in enumerate(rows) if row[0] == best.loss)
            recent[:] = [recent[index]]
            return dict(zip(names, rows[index][1:], strict=True))

        def resample() -> None:
            nonlocal rule
            rule = setup.rule(plan.nodes, next(draws))

        first = measured(start, plan.softness)
        size = self.size(first, level)
        if "extent" not in level.memory:
            level.memory |= {
                "extent": pins.extent(first).tolist(),
                "start": float(self.loss(first, level, size)[1]),
            }
        origin = start.new_tensor(level.memory["extent"])

        def close(x: Tensor) -> None:
            shape = measured(x, plan.softness)
            if self.may_degenerate:
                level.memory["finding"] = pins.degeneration(
                    pins.extent(shape) - origin, self.scale_free, flattest
                )
            self.close(shape, measured(x, 0.0), level)

        objective = Objective(loss, resample if setup.quadrature.random else None)
        if level.refinement and pde.following(body) is not pde:
            objective.noise = 0.1 * plan.tolerance + 5e-7
        return Stage(
            objective,
            start,
            lambda x: coordinates(x[:own]),
            lambda x: float(self.objective(self.repaired(measured(x, 0.0)))),
            describe,
            plan.steps,
            plan.tolerance,
            close=close,
        )

    def repaired(self, shape: Measurements) -> Measurements:
        """Return the shape without what is left of a constraint's violation, if that is easy."""
        return shape

    def close(self, shape: Measurements, exact: Measurements, level: Level) -> None:
        """Take note of the shape at which a stage ends, as training sees it and exactly."""

    def size(self, shape: Measurements, level: Level) -> float:
        """Return the objective's order of magnitude."""
        return abs(float(self.objective(shape))) or 1.0

    def sharpest(self, plan: Plan) -> float:
        """Return the |W| up to which the plan's nodes resolve an edge."""
        return max(
            0.25
            * (plan.nodes * min(self.dim - 1, 2)) ** (1 / (self.dim - 1))
            * min(self.dim - 1, 3),
            8,
        )

    def finish(self, body: Body, setup: Setup) -> Body:
        if not (self.scale_free or self.translation_free):
            return body
        shape = Measurements(body)
        factor = shape.volume ** (-1 / body.dim) if self.scale_free else 1.0
        center = -factor * shape.surface.drift if self.translation_free else body.center
        return body.scaled(factor).replace(center=center)

    def rungs(self, body: Body, setup: Setup, level: Level) -> list[Measurements]:
        """Return exact measurements on two discretisations that are finer than training's."""
        plan, checker, step = (
            self.plan(setup, level),
            setup.solver.checker(),
            1 if self.dim == 2 else 0.6,
        )
        top = plan.level + (checker is not setup.solver) + 2 * step
        return ladder(body, 5 * plan.nodes, checker, top, self.terms(), 2, step)

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        estimate = self.estimate(*self.rungs(body, setup, level))
        # A shape that degenerates without a true gain has only found the solver's weak spot.
        gain = self.sense * (level.memory.get("start", math.nan) - estimate.value)
        if gain > 30 * estimate.error and (finding := level.memory.get("finding")):
            estimate.finding = (
                f"there seems to be no optimum: the shape {finding}, and the value "
                f"{'rises' if self.sense < 0 else 'falls'} from {level.memory['start']:.6g} to "
                f"{estimate.value:.6g} on the way; {self.remedy}"
            )
        return estimate

    remedy: ClassVar[str] = "add a constraint or a term that prevents this"

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        if estimate.finding or not self.abilities():
            return estimate
        rule = body.fine_rule() if body.dim == 2 else self.rungs(body, setup, level)[-1].rule

        def quantity(pde: Discretization) -> Tensor:
            return self.objective(Measurements(body, rule, lambda: pde, 0.0, self.terms()))

        return seconded(self, body, estimate, setup.solver.checker(), self.abilities(), quantity)

    def estimate(self, coarse: Measurements, fine: Measurements) -> Estimate:
        value, error = estimated(self.objective, [coarse, fine])
        error += 1e-13 * self.floor
        metrics = {name: float(number) for name, number in self.logged(fine).items()}
        metrics |= {label(term): float(number) for term, number in fine.values.items()}
        return Estimate(value, error, metrics | {"sharpness": fine.body.sharpness})

    floor: ClassVar[float] = 0.0
    """Errors are relative to the value, or to this if it is larger."""

    def default_accuracy(self, setup: Setup) -> float:
        return {2: 1e-4, 3: 1e-3}.get(self.dim, 2e-3)

    def tolerance(self, value: float, setup: Setup) -> float:
        accuracy = self.accuracy or max(self.default_accuracy(setup), setup.attainable)
        return accuracy * max(abs(value), self.floor)

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        return level.index >= len(self.plans(setup)) - 1
