"""Constant width, imposed through curvature.

A width that is off by δ lets the volume fall by about √δ, so a penalty on the width itself gives
false records. But the width is w exactly if the mean radii of curvature at opposite normals add up
to w, and an error of δ in that changes the volume by about δ only.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.functionals.measurements import Measurements
from convexnet.networks.jet import Jet
from convexnet.networks.sublinear import SublinearNet
from convexnet.optimizers.catalogue import for_stiff_penalty
from convexnet.optimizers.objective import LeastSquares
from convexnet.search.constraints.constraint import Comparison
from convexnet.search.constraints.lagrangian import Lagrangian
from convexnet.search.networks.schedule import REGROWN_SOFTNESS, Plan, Schedule
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.families.constant_width import ConstantWidthFamily
from convexnet.search.polytopes.families.family import BringsFamily, Family
from convexnet.search.setup import Setup
from convexnet.search.stage import Level, Stage

# The radius of curvature is piecewise constant at the optimum, which takes many units to follow.
_FIRST = Plan(units=24, nodes=256, steps=60, softness=1e-2, tolerance=1e-3)
_FIRST_IN_SPACE = _FIRST._replace(units=48, nodes=1500)
_FINE = Plan(units=160, nodes=1536, steps=400, level=1.5, softness=1e-4, tolerance=1e-6)
_FINE_IN_SPACE = Plan(units=360, nodes=6000, steps=300, level=0.7, softness=1e-3, tolerance=1e-5)
_SHARPER = 8
"""No flat side can hide between the nodes, so they resolve so many times sharper networks."""
_ROUNDNESS = 0.01
"""The roundness of a refit, with which the new units go to the arcs, and hardly to the corners."""
_DAMPING = 1e-2
"""The initial damping is small, since a stage starts near its minimum."""


class ConstantWidth(Comparison, BringsFamily):
    prefers: ClassVar[str | None] = "support"
    handling: ClassVar[str] = "width"
    stretches: ClassVar[bool] = False
    feasibility: ClassVar[tuple[float, float]] = (1e-4, 2e-3)
    strictness: ClassVar[tuple[float, float]] = (1e-7, 2e-4)

    def exact(self, shape: Measurements) -> Tensor:
        widths = torch.stack([shape.built_in.diameter, shape.built_in.min_width])
        return self.relative(widths, shape).abs().max()

    def formula(self, shape: Measurements) -> Tensor:
        """Its exact forms have constant width by construction."""
        return self.relative(shape.built_in.diameter, shape)

    def family(self, descents: Descents) -> Family | None:
        return ConstantWidthFamily(descents) if descents.description.refinable else None

    def sampled(self, shape: Measurements) -> Tensor:
        return self.relative(opposite_sums(shape.body, shape.rule.nodes), shape)


class WidthSchedule(Schedule):
    def plans(self, setup: Setup) -> list[Plan]:
        first, fine = (_FIRST, _FINE) if self.dim == 2 else (_FIRST_IN_SPACE, _FINE_IN_SPACE)
        first = first if self.dim < 4 else super().plans(setup)[0]
        return [first, fine._replace(units=fine.units // 2), fine, fine, fine]

    def regrown(self, body: Body, setup: Setup, level: Level, plan: Plan, small: bool) -> Body:
        """Units must leave the corners for the arcs, and cannot slide there."""
        if level.index < 3:
            return setup.refit(body, plan.units, REGROWN_SOFTNESS, _ROUNDNESS)
        return super().regrown(body, setup, level, plan, small)

    def sharpest(self, plan: Plan) -> float:
        return _SHARPER * super().sharpest(plan)


class WidthLagrangian(Lagrangian):
    schedule: ClassVar[type[Schedule]] = WidthSchedule
    name: ClassVar[str] = "width"
    kinds: ClassVar[tuple[str, ...]] = ("support",)
    first_penalty: ClassVar[float] = 5.0

    def adapted(self, stage: Stage, setup: Setup, level: Level, plan: Plan) -> Stage:
        body = stage.body(stage.start)
        method = for_stiff_penalty(setup.optimizer, _DAMPING)
        if level.index and isinstance(body.network, SublinearNet) and method:
            nodes = setup.rule(plan.nodes).nodes
            width = float(opposite_sums(body, nodes).mean())
            stage.objective = WidthPenalty(stage, nodes, self.penalty(level) / 2 / width**2)
            stage.method = method
        return stage

    def repaired(self, shape: Measurements, most: float | None = None) -> Measurements:
        """No dilation makes a width constant. But a polytope's least width can be made the given
        one, where the objective would gain from its being too small, or if `most` allows for
        a large dilation."""
        width = next(c for c in self.constraints if isinstance(c, ConstantWidth))
        if not shape.body.is_exact or len(self.constraints) > 1 or self.description.scale_free:
            return shape
        value = self.description.objective
        value(shape)  # What is known of it only changes by a power.
        larger = shape.scaled(1 / (1 + float(width.relative(shape.built_in.min_width, shape))))
        if most is not None:
            return larger
        return max(shape, larger, key=lambda each: self.description.sense * float(value(each)))


def _both_ways(nodes: Tensor) -> Tensor:
    half = nodes[nodes @ nodes.new_tensor([math.e**-i for i in range(nodes.shape[1])]) > 0]
    return torch.cat([half, -half])


def _local(jet: Jet) -> Tensor:
    """Mix p into the mean radius of curvature, so that a flat side between the nodes shows.

    On even spherical harmonics the mixture has no zero, so it still determines the width.
    """
    radius = jet.hessian.diagonal(dim1=-2, dim2=-1).mean(-1) / (1 - 1 / jet.hessian.shape[-1])
    return radius - 3 * jet.value


def opposite_sums(body: Body, nodes: Tensor) -> Tensor:
    """Return values that all equal w for a support body of constant width w, and only then."""
    size = torch.linalg.det(body.transform).abs() ** (1 / body.dim)
    return size * _local(body.jet(_both_ways(nodes), 2)).view(2, -1).sum(0) / -2


class WidthPenalty(LeastSquares):
    """A stage's loss and gradient as they are, with the Gauss–Newton matrix of the penalty, which
    is too stiff for quasi-Newton steps. `weight` is ρ/2, over the squared width."""

    def __init__(self, stage: Stage, nodes: Tensor, weight: float) -> None:
        self.stage, self.nodes = stage, nodes
        self.factor = (2 * weight / len(_both_ways(nodes))) ** 0.5
        super().__init__(lambda x: self.factor * opposite_sums(stage.body(x), nodes), self._rows)
        self.loss = stage.objective.loss

    def _rows(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        body = self.stage.body(x)
        values, rows = Coordinates(body).jacobian(body.network, _both_ways(self.nodes), 2, _local)
        rows = torch.cat([rows, values[:, None]], 1).unflatten(0, (2, -1)).sum(0)
        rows = torch.nn.functional.pad(rows, (0, len(x) - rows.shape[1]))
        size = torch.linalg.det(body.transform).abs() ** (1 / body.dim)
        return [(rows[:, 0], rows * (self.factor * size / -2))]

    def normal_equations(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return super().normal_equations(x)[0], self.value_and_gradient(x)[1] / 2
