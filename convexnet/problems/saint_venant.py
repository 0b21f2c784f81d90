"""The greatest torsional rigidity for a given volume. The answer is the ball."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements, ShapeFunction
from convexnet.problems.formula import FunctionalProblem
from convexnet.problems.isoperimetric import deficit
from convexnet.problems.picture import Panel, field_panels, solved
from convexnet.quadrature.rule import ball_volume
from convexnet.search.description import Description
from convexnet.search.setup import Setup
from convexnet.search.stage import Reference


@dataclass
class SaintVenant(FunctionalProblem):
    """Maximise the torsional rigidity T for a given volume. The optimum is the ball.

    Args:
        dim: The dimension, from 2 to 4, or up to 12 among bodies of revolution.
        accuracy: The relative error that the check accepts; None chooses it by the dimension.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.SaintVenant(dim=3)
    """

    name: ClassVar[str] = "saint_venant"
    label: ClassVar[str] = "T / Vol^((d+2)/d)"
    maximize: ClassVar[bool] = True
    exact_forms = False
    logged: ClassVar[dict[str, ShapeFunction]] = {"deficit": deficit}

    def objective(self, shape: Measurements) -> Tensor:
        return shape.torsion / shape.volume ** (1 + 2 / self.dim)

    def description(self, **facts: Any) -> Description:
        """The rigidity is maximised, so a solver that gives only a lower bound serves too."""
        return super().description(needs=frozenset({"ritz"}), **facts)

    def restarts(self) -> int:
        return 1

    def reference(self) -> Reference:
        d = self.dim
        return Reference(
            ball_volume(d) ** (-2 / d) / (d * (d + 2)), "the ball; Saint-Venant and Pólya"
        )

    def details(self, metrics: dict[str, Any]) -> list[str]:
        return [f"isoperimetric deficit {metrics['deficit']:.2g}"] if "deficit" in metrics else []

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        field = solved(body, setup.solver).poisson(body)
        return field_panels(body, "Torsion function", field.values)
