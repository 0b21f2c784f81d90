"""What is known of each functional before it is computed. Reading this needs no PyTorch."""

from collections.abc import Iterable
from typing import NamedTuple

from convexnet.errors import InputError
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

    def degree(self, dim: int) -> int:
        return self.power + self.per_dim * dim


FUNCTIONALS = {
    "volume": Functional("integrals", 0, 1),
    "perimeter": Functional("integrals", -1, 1),
    "inertia": Functional("integrals", 2, 1),
    "mean_width": Functional("integrals", 1, kind="support"),
    "polar_volume": Functional("integrals", 0, -1, kind="support"),
    "willmore": Functional("integrals", -3, 1, order=2),
    "mean_curvature_integral": Functional("integrals", -2, 1),
    "cheeger": Functional("cheeger", -1),
    "diameter": Functional("extremal", 1, kind="support"),
    "min_width": Functional("extremal", 1, kind="support"),
    "inradius": Functional("extremal", 1, kind="support"),
    "circumradius": Functional("extremal", 1, kind="support"),
    "torsion": Functional("pde", 2, 1, "torsion"),
    "torsion_max": Functional("pde", 2, 0, "torsion_max"),
    "torsion_gradient": Functional("pde", 1, 0, "slope"),
    "dirichlet": Functional("pde", -2, 0, "dirichlet", indexed=True),
    "neumann": Functional("pde", -2, 0, "neumann", indexed=True),
}
PLAIN = [name for name, functional in FUNCTIONALS.items() if not functional.indexed]
INDEXED = [name for name, functional in FUNCTIONALS.items() if functional.indexed]


def abilities(terms: Iterable[Term]) -> set[str]:
    """Return what a solver must be able to do for these terms."""
    return {ability for name, _ in terms if (ability := FUNCTIONALS[name].ability)}


def refuse_undefined(terms: Iterable[Term], dim: int) -> None:
    if dim != 2 and any(name == "cheeger" for name, _ in terms):
        raise InputError("cheeger exists in the plane only; use dimension 2")
