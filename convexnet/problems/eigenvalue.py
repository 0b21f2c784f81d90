"""The least k-th Dirichlet eigenvalue, or the greatest k-th Neumann one, at a given volume."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements
from convexnet.problems.formula import FunctionalProblem, limit_of
from convexnet.problems.picture import Panel, field_panels, solved
from convexnet.search.description import Description
from convexnet.search.setup import Setup
from convexnet.search.stage import Reference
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
    """Neumann's k = 1 is the first eigenvalue that is not zero. With `vertices` or `facets`,
    only polytopes with at most so many count."""

    name: ClassVar[str] = "eigenvalue"

    dim: int = setting(2, among=(2, 3))
    k: int = setting(2, least=1, most=30)
    boundary: str = setting("dirichlet", among=("dirichlet", "neumann"))
    vertices: int | None = setting(None, least=3, most=200)
    facets: int | None = setting(None, least=3, most=200)

    @property
    def title(self) -> str:
        return f"{'λ' if self.sense > 0 else 'μ'}{self.k} × Vol^(2/d)"

    @property
    def sense(self) -> int:
        return 1 if self.boundary == "dirichlet" else -1

    def objective(self, shape: Measurements) -> Tensor:
        return shape(self.boundary, self.k) * shape.volume ** (2 / self.dim)

    def description(self, **facts: Any) -> Description:
        """A body of least Dirichlet eigenvalue has no corner."""
        limit = limit_of(self.dim, self.vertices, self.facets)
        return super().description(limit=limit, exact_forms=self.sense < 0, **facts)

    def restarts(self) -> int:
        """The first eigenvalue has no local optimum but the ball."""
        return 1 if self.k == 1 and not (self.vertices or self.facets) else super().restarts()

    def reference(self) -> Reference | None:
        if self.vertices or self.facets:
            return None
        if ball := _BALLS.get((self.dim, self.boundary, self.k)):
            return Reference(ball, "the ball")
        if self.dim == 2 and self.sense > 0 and self.k in _NUMERICAL:
            return Reference(_NUMERICAL[self.k], "Antunes and Henrot; Antunes and Bogosel")
        return None

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        spectrum = solved(body, setup.solver).spectrum(body, self.k, self.boundary)
        mode = functools.partial(spectrum.mode, self.k - 1)
        return field_panels(body, f"Eigenfunction {self.k}", mode, signed=True)
