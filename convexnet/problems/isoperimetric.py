"""The least perimeter for a given volume. The answer is the ball, so this tests everything else."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from convexnet.functionals.measurements import Measurements
from convexnet.problems.formula import FunctionalProblem
from convexnet.quadrature.rule import ball_volume
from convexnet.search.description import Description
from convexnet.search.stage import Reference


def deficit(shape: Measurements) -> Tensor:
    """Per / (d |B|^(1/d) Vol^((d−1)/d)) − 1: zero for a ball, positive for every other body."""
    d = shape.dim
    return shape.perimeter / (d * ball_volume(d) ** (1 / d) * shape.volume ** (1 - 1 / d)) - 1


@dataclass
class Isoperimetric(FunctionalProblem):
    """Minimise the perimeter for a given volume. The value is the `deficit`, 0 for the ball.

    Args:
        dim: The dimension.
        accuracy: The error that the check accepts.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.Isoperimetric(dim=3)
    """

    name: ClassVar[str] = "isoperimetric"
    label: ClassVar[str] = "isoperimetric deficit"
    exact_forms = False

    def objective(self, shape: Measurements) -> Tensor:
        return deficit(shape)

    def description(self, **facts: Any) -> Description:
        """The deficit tends to 0, so errors are measured against 1."""
        return super().description(floor=1.0, **facts)

    def restarts(self) -> int:
        return 1

    def reference(self) -> Reference:
        return Reference(0.0, "the ball, by the isoperimetric inequality")
