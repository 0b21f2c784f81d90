"""Newton's body of least resistance, on the unit disc and of a given height."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from convexnet.functionals.measurements import Measurements
from convexnet.problems.formula import FunctionalProblem
from convexnet.problems.newton.anchored import anchored_family
from convexnet.search.description import Description
from convexnet.search.revolution.method import Revolution
from convexnet.settings import setting


@dataclass
class Newton(FunctionalProblem):
    """Newton's problem of least resistance, for a body of a given `height` over the unit disc.

    Particles fall along the z axis, and each hits the body once. With u the height of its surface,
    the resistance is ∫ 1/(1 + |∇u|²) over the disc.

    Args:
        dim: Always 3.
        accuracy: The relative error that the check accepts; None chooses it by the dimension.
        height: The body's height.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.Newton(height=1.5)
    """

    name: ClassVar[str] = "newton"
    label: ClassVar[str] = "resistance"
    scale_free = translation_free = rotation_free = False

    dim: int = setting(3, among=(3,))
    height: float = setting(1.0, least=0.05, most=20)

    def objective(self, shape: Measurements) -> Tensor:
        return shape.boundary_integral("max(nz, 0)**3")

    def constraints(self) -> Sequence[str]:
        return [
            "contains cylinder(1, 0)",
            f"inside cylinder(1, {self.height}) at (0, 0, {self.height / 2})",
        ]

    def revolution(self, imposed: bool) -> Revolution | None:
        """The optimum is known not to be of revolution, so those bodies are not tried unasked."""
        return super().revolution(True) if imposed else None

    def description(self, **facts: Any) -> Description:
        return super().description(families=(anchored_family,), **facts)
