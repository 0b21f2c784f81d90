"""The usual handling of constraints: an augmented Lagrangian.

Each stage ends by updating the multipliers and raising the penalty, and stages go on until the
check finds the shape feasible.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.functionals.measurements import Measurements
from convexnet.search.constraints.constraint import Constraint
from convexnet.search.description import Description
from convexnet.search.networks.schedule import Plan, Schedule
from convexnet.search.setup import Setup
from convexnet.search.stage import Level, Stage

_GROWTH = 3
"""The factor on the penalty from stage to stage. With more, the multipliers could not keep up."""
_FIRST_SHIFT = 3
"""The stage from which the softness is so low that what it hides no longer changes much."""
_NEWTON_STEPS = 3
"""This many Newton steps on the dilation take a violation of a percent to rounding."""
_SETTLED = 1e-8
"""After a step of this size, the next would be rounding."""
_MOST_DILATION = 0.03
"""The largest relative dilation of a repair. A larger one would hide that training has failed."""
_BALL_DILATION = 0.3
"""The same limit for the exact ball, which is not trained, and takes its size from a network that
has barely begun."""
_PROBE = 1e-5
"""The logarithm of the dilation by which the constraints are differentiated."""
_SMOOTH_SLACK = 10
"""A network stays so many times further from a tight constraint than a polytope does."""


class Lagrangian:
    """Handles a problem's constraints: their loss term, multipliers, violations and repair."""

    name: ClassVar[str] = "lagrangian"
    schedule: ClassVar[type[Schedule]] = Schedule
    kinds: ClassVar[tuple[str, ...]] = ()
    """The only parametrizations that it can work with; empty for all."""
    first_penalty: ClassVar[float] = 60.0
    """The first stage's penalty. Against a loss of order 1, it leaves a violation of about 1%."""

    def __init__(self, description: Description) -> None:
        self.description, self.constraints = description, description.constraints
        self.stretches = all(constraint.stretches for constraint in self.constraints)

    def penalty(self, level: Level) -> float:
        return self.first_penalty * _GROWTH**level.index

    def _updated_multipliers(self, shape: Measurements, level: Level) -> list[Tensor]:
        """Return λ + ρ c for each constraint, cut off at 0 for an inequality."""
        updated, course, count = [], level.course, len(self.constraints)
        held = zip(
            course.multipliers or [[0.0]] * count, course.shifts or [0.0] * count, strict=True
        )
        for constraint, (old, shift) in zip(self.constraints, held, strict=True):
            values = constraint.trained(shape) + shift
            multipliers = values.new_tensor(old) if len(old) == len(values) else sum(old) / len(old)
            multiplier = multipliers + self.penalty(level) * values
            updated.append(multiplier if constraint.equality else multiplier.relu())
        return updated

    def loss(self, shape: Measurements, level: Level) -> Tensor | float:
        squares = sum(
            multiplier.square().mean() for multiplier in self._updated_multipliers(shape, level)
        )
        return squares / (2 * self.penalty(level))

    def adapted(self, stage: Stage, setup: Setup, level: Level, plan: Plan) -> Stage:
        """Return the stage as this handling wants it trained."""
        return stage

    def close(self, shape: Measurements, exact: Measurements, level: Level) -> None:
        """Take note of the shape at which a stage ends, as training sees it and exactly."""
        level.course.multipliers = [
            multiplier.tolist() for multiplier in self._updated_multipliers(shape, level)
        ]
        level.course.shifts = [
            self.hidden(constraint, shape, exact) if level.index >= _FIRST_SHIFT else 0.0
            for constraint in self.constraints
        ]

    def hidden(self, constraint: Constraint, shape: Measurements, exact: Measurements) -> float:
        """Return what smoothing and the nodes hide of a constraint that is one number."""
        trained = constraint.trained(shape)
        return float(constraint.exact(exact) - trained) if len(trained) == 1 else 0.0

    def repaired(self, shape: Measurements, most: float | None = None) -> Measurements:
        """Dilate, so that the constraints are met and one of them is tight: a little, or by steps
        of at `most` this share."""
        steps = _NEWTON_STEPS if most is None else 2 * _NEWTON_STEPS
        most = most or (_MOST_DILATION if shape.body.sharpness else _BALL_DILATION)
        for _ in range(steps):
            step = self._dilation(shape, most)
            if step:
                shape = shape.scaled(math.exp(step))
            if abs(step) < _SETTLED:
                break
        return shape

    def _dilation(self, shape: Measurements, most: float) -> float:
        """Return the logarithm of the factor, by one step of Newton's method."""
        problem, probe = self.description, _PROBE
        if problem.scale_free or not self.constraints:
            return 0.0
        values = np.array([float(c.exact(shape)) for c in self.constraints])
        before = problem.objective(shape)
        larger = shape.scaled(math.exp(probe))
        derivatives = (
            np.array([float(c.exact(larger)) for c in self.constraints]) - values
        ) / probe
        gain = problem.sense * float(problem.objective(larger) - before)

        def merit(step: float) -> tuple[float, float]:
            moved = zip(self.constraints, values + derivatives * step, strict=True)
            return round(
                sum(abs(x) if c.equality else max(x, 0) for c, x in moved), 10
            ), gain * step

        pairs = zip(values, derivatives, strict=True)
        steps = [
            -value / derivative
            for value, derivative in pairs
            if abs(value) < most * abs(derivative)
        ]
        return min([0.0, *steps], key=merit)

    def violations(self, shape: Measurements) -> dict[str, float]:
        return {constraint.text: constraint.violation(shape) for constraint in self.constraints}

    def _for_dim(self, limits: tuple[float, float]) -> float:
        in_plane, in_space = limits
        return in_space if self.description.dim > 2 else in_plane

    def tight(self, shape: Measurements) -> list[str]:
        """Return the constraints that have no slack to speak of, and are not clearly violated."""
        factor = 1 if shape.body.is_exact else _SMOOTH_SLACK
        tight = []
        for constraint in self.constraints:
            slack = factor * self._for_dim(constraint.feasibility)
            excess = float(constraint.exact(shape))
            met = abs(excess) <= max(slack, self.description.feasibility or 0.0)
            if met and (constraint.equality or excess > -slack):
                tight.append(constraint.text)
        return tight

    def laxity(self, violations: dict[str, float]) -> float:
        """Return by how much the worst violation exceeds what is aimed for."""
        given = self.description.feasibility
        gaps = (
            violations[c.text] - (given or self._for_dim(c.strictness)) for c in self.constraints
        )
        return float(np.max([0.0, *gaps]))

    def excess(self, violations: dict[str, float]) -> float:
        """Return by how much the worst violation exceeds what is allowed."""
        given = self.description.feasibility
        gaps = (
            violations[c.text] - (given or self._for_dim(c.feasibility)) for c in self.constraints
        )
        return float(np.max([0.0, *gaps]))
