"""What is known of each functional before it is computed. Reading this needs no PyTorch."""

from collections.abc import Iterable
from typing import NamedTuple

from convexnet.formulas import Term


class Functional(NamedTuple):
    """`module` holds the function of the same name.

    The value grows like length to the power `power` + `per_dim` · d. `ability` is what a solver
    must be able to do, `order` the derivatives of the network that it needs, and `kind` the
    parametrization in which it is cheap and accurate.
    """

    module: str
    power: int
    per_dim: int = 0
    ability: str | None = None
    order: int = 1
    kind: str | None = None
    indexed: bool = False
    smoothed: bool = False

    def degree(self, dim: int) -> int:
        return self.power + self.per_dim * dim


FUNCTIONALS = {
    "volume": Functional("integrals", 0, 1),
    "perimeter": Functional("integrals", -1, 1),
    "diameter": Functional("extremal", 1, kind="support", smoothed=True),
    "min_width": Functional("extremal", 1, kind="support", smoothed=True),
    "inradius": Functional("extremal", 1, kind="support", smoothed=True),
    "circumradius": Functional("extremal", 1, kind="support", smoothed=True),
    "torsion": Functional("pde", 2, 1, "torsion"),
    "torsion_max": Functional("pde", 2, 0, "torsion_max"),
    "torsion_gradient": Functional("pde", 1, 0, "slope", smoothed=True),
    "dirichlet": Functional("pde", -2, 0, "dirichlet", indexed=True, smoothed=True),
    "neumann": Functional("pde", -2, 0, "neumann", indexed=True, smoothed=True),
}
PLAIN = [name for name, functional in FUNCTIONALS.items() if not functional.indexed]
INDEXED = [name for name, functional in FUNCTIONALS.items() if functional.indexed]


def abilities(terms: Iterable[Term]) -> set[str]:
    """Return what a solver must be able to do for these terms."""
    return {ability for name, _ in terms if (ability := FUNCTIONALS[name].ability)}
