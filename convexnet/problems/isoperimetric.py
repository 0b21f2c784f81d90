"""The least perimeter for a given volume. The answer is the ball, so this tests everything else."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from convexnet.functionals.measurements import Measurements
from convexnet.problems.functional import FunctionalProblem, Plan
from convexnet.problems.problem import Level, Reference
from convexnet.problems.setup import Setup
from convexnet.quadrature.rule import ball_volume


def deficit(shape: Measurements) -> Tensor:
    """Per / (d |B|^(1/d) Vol^((d−1)/d)) − 1: zero for a ball, positive for every other body."""
    d = shape.dim
    return shape.perimeter / (d * ball_volume(d) ** (1 / d) * shape.volume ** (1 - 1 / d)) - 1


@dataclass
class Isoperimetric(FunctionalProblem):
    name: ClassVar[str] = "isoperimetric"
    label: ClassVar[str] = "isoperimetric deficit"
    may_degenerate = False
    floor: ClassVar[float] = 1.0

    def objective(self, shape: Measurements) -> Tensor:
        return deficit(shape)

    def size(self, shape: Measurements, level: Level) -> float:
        return 1.0

    def plans(self, setup: Setup) -> list[Plan]:
        nodes = {2: 256, 3: 1200, 4: 4000}.get(self.dim, 8000)
        return [Plan(12 * self.dim, nodes, 600 if self.dim < 5 else 200, tolerance=0.2)]

    def default_accuracy(self, setup: Setup) -> float:
        return {2: 1e-9, 3: 1e-7, 4: 1e-6}.get(self.dim, 1e-4)

    def reference(self) -> Reference:
        return Reference(0.0, "the ball, by the isoperimetric inequality")
