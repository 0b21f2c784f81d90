"""The boundary conditions of eigenvalue problems.

With A = ∫ ∇u·∇v, M = ∫ u v and B = ∮ u v, each is a quotient of these three forms.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from convexnet.solvers.iterative import Operator


class Condition:
    """A boundary condition; this base class is Neumann's. `fixed` says whether the functions vanish
    on the boundary, and `skip` is the number of constant modes that are left out."""

    name: ClassVar[str] = "neumann"
    fixed: ClassVar[bool] = False
    skip: ClassVar[int] = 1
    traced: ClassVar[bool] = False
    """Whether the boundary form B is needed."""

    def quotient(self, energy: Any, mass: Any, trace: Any) -> Any:
        """Return the Rayleigh quotient from the values of A, M and B."""
        return energy / mass

    def pencil(
        self, stiffness: Operator, mass: Operator, trace: Operator, length: float
    ) -> tuple[Operator, Operator]:
        """Return two operators, the second one definite, with the same modes in the same order.
        `length` is about the body's radius."""
        return stiffness, mass


class Dirichlet(Condition):
    name, fixed, skip = "dirichlet", True, 0


class Steklov(Condition):
    name, traced = "steklov", True

    def quotient(self, energy: Any, mass: Any, trace: Any) -> Any:
        return energy / trace

    def pencil(
        self, stiffness: Operator, mass: Operator, trace: Operator, length: float
    ) -> tuple[Operator, Operator]:
        """B misses what vanishes on the boundary. A little of A makes it definite."""
        return stiffness, lambda x: trace(x) + 1e-3 * length * stiffness(x)


@dataclass
class Robin(Condition):
    """∂ₙu + a u = 0. The coefficient may have a graph."""

    a: Tensor

    name, skip, traced = "robin", 0, True

    def quotient(self, energy: Any, mass: Any, trace: Any) -> Any:
        return (energy + (self.a if isinstance(trace, Tensor) else self.number) * trace) / mass

    @property
    def number(self) -> float:
        return float(self.a.detach())

    def pencil(
        self, stiffness: Operator, mass: Operator, trace: Operator, length: float
    ) -> tuple[Operator, Operator]:
        """The eigensolver measures errors against the eigenvalues, so they are shifted above 0."""
        a = self.number
        shift = (1 / length - 3 * min(a, 0)) ** 2
        return lambda x: stiffness(x) + a * trace(x) + shift * mass(x), mass


Boundary = str | Condition
NAMED = {kind.name: kind() for kind in (Dirichlet, Condition, Steklov)}


def condition_of(boundary: Boundary) -> Condition:
    return NAMED[boundary] if isinstance(boundary, str) else boundary
