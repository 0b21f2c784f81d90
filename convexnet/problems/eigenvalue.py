"""The least k-th Dirichlet eigenvalue, or the greatest k-th Neumann one, at a given volume."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements
from convexnet.problems.functional import FunctionalProblem, Plan
from convexnet.problems.picture import Panel, field_panel, plain
from convexnet.problems.problem import Estimate, Level, Reference
from convexnet.problems.setup import Setup
from convexnet.settings import setting

_NUMERICAL = {2: 37.987, 4: 65.28, 5: 79.70, 6: 88.54, 7: 109.44, 8: 120.58, 9: 137.38, 10: 143.15}
_BALLS = {
    (2, "dirichlet", 1): math.pi * 2.404825557695773**2,
    (2, "dirichlet", 3): math.pi * 3.831705970207512**2,
    (2, "neumann", 1): math.pi * 1.841183781340659**2,
    (3, "dirichlet", 1): (4 * math.pi / 3) ** (2 / 3) * math.pi**2,
    (3, "neumann", 1): (4 * math.pi / 3) ** (2 / 3) * 2.081575977818101**2,
}


@dataclass
class Eigenvalue(FunctionalProblem):
    """Neumann's k = 1 is the first eigenvalue that is not zero."""

    name: ClassVar[str] = "eigenvalue"
    may_degenerate = False

    dim: int = setting(2, among=(2, 3))
    k: int = setting(2, least=1, most=30)
    boundary: str = setting("dirichlet", among=("dirichlet", "neumann"))

    @property
    def title(self) -> str:
        return f"{'λ' if self.sense > 0 else 'μ'}{self.k} × Vol^(2/d)"

    @property
    def sense(self) -> int:
        return 1 if self.boundary == "dirichlet" else -1

    def objective(self, shape: Measurements) -> Tensor:
        return shape(self.boundary, self.k) * shape.volume ** (2 / self.dim)

    def restarts(self) -> int:
        return 1 if self.k == 1 else 3 if self.k < 4 or self.dim == 3 else 3 * min(self.k - 1, 9)

    def start(self, setup: Setup, seed: int) -> Body:
        """Local optima differ in their number of corners and in their length, so vary both."""
        random = np.random.default_rng([seed, 1])
        body = setup.random(self.plan(setup, Level()).units, seed, random.uniform(0.3, 1.3))
        stretch = np.exp((0.03, 0.25)[seed % 2] * random.standard_normal(self.dim))
        return body.replace(transform=setup.commuting(setup.like.new_tensor(np.diag(stretch))))

    def plans(self, setup: Setup) -> list[Plan]:
        """Optimal eigenvalues are multiple; the softness that rounds those kinks falls."""
        if self.dim == 3:
            first, last = Plan(48, 1000, 50, 0, 3e-3, 1e-4), Plan(120, 5000, 300, 1.2, 3e-4, 1e-5)
            # The solver overestimates at edges, so a maximiser gets fewer of them to work with.
            return [first, last if self.sense > 0 else Plan(48, 5000, 150, 1.8, 3e-4, 1e-4)]
        return [
            Plan(20, 128, 22, 0, 5e-3, 1e-3),
            Plan(32, 512, 60, 1, 5e-4, 1e-5),
            Plan(72, 2048, 400, 2.7, 3e-5, 1e-6),
        ]

    def sharpest(self, plan: Plan) -> float:
        return 20.0 if self.dim == 3 and self.sense < 0 else super().sharpest(plan)

    def estimate(self, coarse: Measurements, fine: Measurements) -> Estimate:
        estimate = super().estimate(coarse, fine)
        values = fine.spectrum(self.boundary, self.k).values
        estimate.metrics["eigenvalues"] = values.tolist()
        return estimate

    def reference(self) -> Reference | None:
        if ball := _BALLS.get((self.dim, self.boundary, self.k)):
            return Reference(ball, "the ball")
        if self.dim == 2 and self.sense > 0 and self.k in _NUMERICAL:
            return Reference(_NUMERICAL[self.k], "Antunes and Henrot; Antunes and Bogosel")
        return None

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        pde = setup.solver.checker().discretize(body, 3 if self.dim == 2 else 1)
        mode = functools.partial(pde.spectrum(body, self.k, self.boundary).mode, self.k - 1)
        solid = [plain(body)] if self.dim > 2 else []
        return [*solid, field_panel(body, f"Eigenfunction {self.k}", "u", mode, signed=True)]
