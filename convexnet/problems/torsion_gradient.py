"""The greatest slope max |∇u| of the torsion function, for a given volume or perimeter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements
from convexnet.networks.groups import symmetry_group
from convexnet.problems.functional import FunctionalProblem, Plan
from convexnet.problems.picture import Panel, array, plain, visible_mesh
from convexnet.problems.problem import Level, Reference
from convexnet.problems.setup import Setup
from convexnet.quadrature.rule import unit
from convexnet.settings import setting

_PUBLISHED = {"volume": (0.35809, 0.30918, 0.28397), "perimeter": (0.09886, 0.13842, 0.15532)}
_ALMOST_ROUND = {2: "mirror_x", 3: "dihedral60", 4: "full_icosahedral"}


@dataclass
class TorsionGradient(FunctionalProblem):
    """By default the body is symmetric about its last axis; `symmetry=none` lifts that."""

    name: ClassVar[str] = "torsion_gradient"
    maximize: ClassVar[bool] = True
    may_degenerate = False
    stretch = False

    dim: int = setting(2, among=(2, 3, 4))
    constraint: str = setting("volume", among=("volume", "perimeter"))

    @property
    def title(self) -> str:
        return "max|∇u| / " + ("Vol^(1/d)" if self.constraint == "volume" else "Per^(1/(d−1))")

    def length(self, shape: Measurements) -> Tensor:
        return shape(self.constraint) ** (1 / (self.dim - (self.constraint == "perimeter")))

    def objective(self, shape: Measurements) -> Tensor:
        return shape.torsion_gradient / self.length(shape)

    def loss(self, shape: Measurements, level: Level, size: float) -> tuple[Tensor, Tensor]:
        """A body can be turned, so it is enough to raise the slope at one point. The solver's doubt
        is charged against it, or the optimiser would shape the body to the solver's error."""
        fixed = shape.body.group.mean(0)
        pole = unit(fixed[-1] + 1e-3 * fixed.sum(0) + 1e-9 * fixed.new_ones(self.dim).diag()[-1])
        field, length = shape.sampling.torsion_function, self.length(shape)
        value, doubt = field.slope(pole[None])[0] / length, field.slope_doubt(pole[None]) / length
        return (
            (3 if level.index else 10) * ((doubt / size) ** 2 + 1e-10).sqrt() - value / size
        ), value

    def size(self, shape: Measurements, level: Level) -> float:
        return 0.3 if self.constraint == "volume" else 0.12

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        return symmetry_group(_ALMOST_ROUND[self.dim], self.dim) if requested is None else requested

    def start(self, setup: Setup, seed: int) -> Body:
        return setup.random(self.plan(setup, Level()).units, seed, 0.3)

    def plans(self, setup: Setup) -> list[Plan]:
        share = min(len(setup.group) / {2: 1, 3: 120, 4: 120}[self.dim], 1) ** 0.45
        plans = {
            2: [Plan(24, 256, 50, 2.5, tolerance=1e-4), Plan(64, 2048, 300, 4, tolerance=1e-6)],
            3: [
                Plan(960, 15_000, 50, 1, tolerance=1e-4),
                Plan(3120, 60_000, 350, 2, tolerance=3e-6),
            ],
            4: [
                Plan(1440, 16_000, 50, 0.6, tolerance=1e-4),
                Plan(4200, 30_000, 350, 1.2, tolerance=1e-5),
            ],
        }[self.dim]
        return [
            plan._replace(units=round(plan.units * share), nodes=round(plan.nodes * share))
            for plan in plans
        ]

    def sharpest(self, plan: Plan) -> float:
        """Only the rim of the flat side is sharp, and it bends little."""
        return super().sharpest(plan) * (3 if self.dim == 4 else 1.5)

    def default_accuracy(self, setup: Setup) -> float:
        return {2: 3e-5, 3: 2e-4, 4: 5e-4}[self.dim]

    def reference(self) -> Reference:
        return Reference(_PUBLISHED[self.constraint][self.dim - 2], "Martinet, arXiv 2605.03520")

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        mesh, field = visible_mesh(body), setup.solver.checker().discretize(body, 2).poisson(body)
        slopes = array(field.slope(body.center.new_tensor(mesh.directions)))
        return [plain(body, "Slope on the boundary", mesh, colours=slopes, label="|∇u|")]
