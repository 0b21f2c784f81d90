"""The greatest torsional rigidity for a given volume. The answer is the ball."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements
from convexnet.problems.functional import FunctionalProblem, Plan
from convexnet.problems.isoperimetric import deficit
from convexnet.problems.picture import Panel, field_panel, plain
from convexnet.problems.problem import Reference
from convexnet.problems.setup import Setup
from convexnet.quadrature.rule import ball_volume
from convexnet.settings import setting


@dataclass
class SaintVenant(FunctionalProblem):
    name: ClassVar[str] = "saint_venant"
    label: ClassVar[str] = "T / Vol^((d+2)/d)"
    maximize: ClassVar[bool] = True
    may_degenerate = False
    columns_logged: ClassVar[tuple[str, ...]] = ("deficit",)

    dim: int = setting(2, among=(2, 3))

    def objective(self, shape: Measurements) -> Tensor:
        return shape.torsion / shape.volume ** (1 + 2 / self.dim)

    def abilities(self) -> set[str]:
        return {"ritz"}

    def logged(self, shape: Measurements) -> dict[str, Tensor]:
        return {"deficit": deficit(shape)}

    def plans(self, setup: Setup) -> list[Plan]:
        tolerance = max(1e-11, 1e-6 * setup.solver.accuracy)
        steps = 1500 if setup.solver.name == "pinn" else 400
        level = 1 if setup.solver.name == "fem" and self.dim == 3 else 0
        return [Plan(8 * self.dim, {2: 128, 3: 600}[self.dim], steps, level, tolerance=tolerance)]

    def reference(self) -> Reference:
        d = self.dim
        return Reference(
            ball_volume(d) ** (-2 / d) / (d * (d + 2)), "the ball; Saint-Venant and Pólya"
        )

    def details(self, metrics: dict[str, Any]) -> list[str]:
        return [f"isoperimetric deficit {metrics['deficit']:.2g}"] if "deficit" in metrics else []

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        field = setup.solver.checker().discretize(body, 1).poisson(body)
        solid = [plain(body)] if self.dim > 2 else []
        return [*solid, field_panel(body, "Torsion function", "u", field.values)]
