"""The least or the greatest k-th eigenvalue of the Laplacian, at volume 1."""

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
from convexnet.solvers.conditions import Robin

_NUMERICAL = {2: 37.987, 4: 65.28, 5: 79.70, 6: 88.54, 7: 109.44, 8: 120.58, 9: 137.38, 10: 143.15}
"""The least published λₖ × area of a convex body in the plane (Dirichlet), by k."""
_BALLS = {
    (2, "dirichlet", 1): math.pi * 2.404825557695773**2,
    (2, "dirichlet", 3): math.pi * 3.831705970207512**2,
    (2, "neumann", 1): math.pi * 1.841183781340659**2,
    (2, "steklov", 1): math.sqrt(math.pi),
    (3, "steklov", 1): (4 * math.pi / 3) ** (1 / 3),
    (3, "dirichlet", 1): (4 * math.pi / 3) ** (2 / 3) * math.pi**2,
    (3, "neumann", 1): (4 * math.pi / 3) ** (2 / 3) * 2.081575977818101**2,
}
"""The ball's value where it is optimal, by dimension, boundary condition and k."""


@dataclass
class Eigenvalue(FunctionalProblem):
    """Optimise the `k`-th eigenvalue of the Laplacian among convex bodies of volume 1.

    The Dirichlet eigenvalue is minimised, and so is the Robin one if its coefficient `a` is
    positive; the others are maximised. With `vertices` or `facets`, only polytopes with at most
    that many are admissible.

    Args:
        dim: The dimension.
        accuracy: The relative error that the check accepts; None chooses it by the dimension.
        k: The eigenvalue's index, from 1.
        boundary: `dirichlet`, `neumann`, `steklov` or `robin`.
        vertices: Admit only polytopes with at most so many vertices.
        facets: Admit only polytopes with at most so many facets.
        a: Robin's coefficient.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.Eigenvalue(k=3, boundary="neumann")
    """

    name: ClassVar[str] = "eigenvalue"

    dim: int = setting(2, least=2, most=12)
    k: int = setting(2, least=1, most=30)
    boundary: str = setting("dirichlet", among=("dirichlet", "neumann", "steklov", "robin"))
    vertices: int | None = setting(None, least=3, most=200)
    facets: int | None = setting(None, least=3, most=200)
    a: float = 1.0

    @property
    def title(self) -> str:
        symbol = {"neumann": "μ", "steklov": "σ"}.get(self.boundary, "λ")
        return f"{symbol}{self.k} × Vol^({self._power}/d)"

    @property
    def sense(self) -> int:
        return (
            1 if self.boundary == "dirichlet" or (self.boundary == "robin" and self.a > 0) else -1
        )

    @property
    def _power(self) -> int:
        return 1 if self.boundary == "steklov" else 2

    def _coefficient(self, shape: Measurements) -> Tensor:
        return self.a / shape.volume ** (1 / self.dim)

    def objective(self, shape: Measurements) -> Tensor:
        given = [self.k, self._coefficient] if self.boundary == "robin" else [self.k]
        return shape(self.boundary, *given) * shape.volume ** (self._power / self.dim)

    def description(self, **facts: Any) -> Description:
        """A body of least Dirichlet eigenvalue has no corner, so that case needs no exact forms."""
        facts |= {"exact_forms": self.boundary != "dirichlet", "seconded": not self.reference()}
        return super().description(limit=limit_of(self.dim, self.vertices, self.facets), **facts)

    def unused(self) -> dict[str, str]:
        return {} if self.boundary == "robin" else {"problem.a": "it is Robin's coefficient"}

    def restarts(self) -> int:
        """Where the ball is known to be best for the first eigenvalue, one start finds it."""
        return 1 if self.k == 1 and self.reference() else super().restarts()

    def reference(self) -> Reference | None:
        if self.vertices or self.facets:
            return None
        if ball := _BALLS.get((self.dim, self.boundary, self.k)):
            return Reference(ball, "the ball")
        if self.dim == 2 and self.boundary == "dirichlet" and self.k in _NUMERICAL:
            return Reference(_NUMERICAL[self.k], "Antunes and Henrot; Antunes and Bogosel")
        return None

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        boundary = (
            Robin(body.center.new_tensor(self.a)) if self.boundary == "robin" else self.boundary
        )
        spectrum = solved(body, setup.solver).spectrum(body, self.k, boundary)
        mode = functools.partial(spectrum.mode, self.k - 1)
        return field_panels(body, f"Eigenfunction {self.k}", mode, signed=True)
