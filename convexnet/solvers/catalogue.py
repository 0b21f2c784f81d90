"""The solvers by name, and which of them can serve a need."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.solvers.abilities import ABILITIES
from convexnet.solvers.combined import combined, members_of
from convexnet.solvers.cones.solver import Cones
from convexnet.solvers.exterior.bem import BEM
from convexnet.solvers.exterior.sources import InnerSources, follows
from convexnet.solvers.fem.solver import FEM
from convexnet.solvers.mfs.solver import MFS
from convexnet.solvers.pinn import PINN
from convexnet.solvers.rbf import RBF
from convexnet.solvers.revolution.frusta import Frusta
from convexnet.solvers.revolution.rings import Rings
from convexnet.solvers.revolution.triangles import Triangles
from convexnet.solvers.solver import SizedSolver, Solver
from convexnet.solvers.spectral.solver import Spectral

SOLVERS: dict[str, type[Solver]] = {
    kind.name: kind for kind in (Solver, Spectral, MFS, FEM, RBF, PINN, InnerSources)
}
_FOR_POLYTOPES: list[type[Solver]] = [Cones, BEM]
"""These solvers take the place of the others on a polytope, as far as their abilities go."""
_FOR_REVOLUTION: list[type[Solver]] = [Frusta, Rings]
"""The same on a body of revolution."""
_SECOND_METHODS: dict[type[Solver], tuple[float, float]] = {
    MFS: (3, 1.5),
    FEM: (3, 1.7),
    Spectral: (6.3, 2),
    BEM: (1, 2),
    InnerSources: (5, 2),
}
"""The solvers that may recompute a value as a check, in order of preference, with their levels in
the plane and in space."""
_SECOND_ON_MERIDIAN = 2.0
"""The level at which `Triangles` recompute a value."""
_MOST_SIDES = 2000
"""A polygon of more sides is better solved as the curved body that it stands for."""

Kind = TypeVar("Kind", bound=type[Solver])


@dataclass
class Automatic(SizedSolver):
    """`solver=auto`, which the problem replaces by the best one for its formula."""

    name: ClassVar[str] = "auto"


def register_solver(kind: Kind) -> Kind:
    """Decorate a `Solver` class, to have it chosen for the `abilities` that no earlier one has, and
    as a second method for the others.

    Args:
        kind: A subclass of `Solver`, with a `name`, `abilities` and `dims`.

    Returns:
        The class.

    Raises:
        InputError: If one of those is missing, or the name is that of a built-in solver.

    Example:
        >>> class Finer(cn.Spectral):
        ...     name = "finer"
        >>> cn.register_solver(Finer) is Finer
        True
    """
    if not (kind.abilities and kind.dims) or kind.name in ("none", "auto"):
        raise InputError(
            f"{kind.__name__} cannot be registered; give it a name, abilities and dims"
        )
    if (earlier := SOLVERS.get(kind.name)) and earlier.__module__.startswith("convexnet."):
        raise InputError(f"there is a solver {kind.name!r} already; give yours another name")
    _SECOND_METHODS.pop(earlier or kind, None)
    SOLVERS[kind.name] = kind
    _SECOND_METHODS[kind] = (kind().measuring_level(2) - 1, kind().measuring_level(3) - 1)
    return kind


def _able(
    kinds: Iterable[type[Solver]], abilities: Collection[str], dim: int, checking: bool = False
) -> list[type[Solver]]:
    """Return the solvers that have the most of these abilities, or none if no solver has any. With
    `checking`, their `checks` count too."""

    def share(kind: type[Solver]) -> int:
        own = {*kind.abilities, *(kind.checks if checking else ())}
        return len(own.intersection(abilities)) if dim in kind.dims else 0

    most = max(map(share, kinds), default=0)
    return [kind for kind in kinds if share(kind) == most > 0]


def serving(abilities: Collection[str], dim: int) -> tuple[str, ...]:
    """Return the names of the solvers that have all these abilities, the best first. If none has,
    return those that have the most, and leave the rest to `completed`."""
    if not abilities:
        return ("none",)
    for ability in sorted(abilities):
        if not any(ability in kind.abilities for kind in SOLVERS.values()):
            raise InputError(f"no solver has the ability {ability!r}; add one by register_solver")
    if lacking := [each for each in sorted(abilities) if not _able(SOLVERS.values(), [each], dim)]:
        wanted = " and ".join(
            ABILITIES.get(ability, f"the ability {ability!r}") for ability in lacking
        )
        remedy = "use dimension 2 or 3"
        if only_by_meridian(abilities, dim):
            remedy += ", or symmetry=revolution"
        raise InputError(f"no solver gives {wanted} in dimension {dim}; {remedy}")
    names = [kind.name for kind in _able(SOLVERS.values(), abilities, dim)]
    return tuple(sorted(names, key=lambda name: name != "mfs" or "slope" not in abilities))


def completed(solver: Solver, abilities: Collection[str], dim: int) -> Solver:
    """Return the solver, together with the best ones for what it cannot do."""
    members = list(members_of(solver))
    while lacking := set(abilities).difference(*(member.abilities for member in members)):
        members.append(SOLVERS[serving(lacking, dim)[0]]())
    return combined(members)


def automatic(abilities: Collection[str], dim: int) -> Solver:
    """Return what `solver=auto` stands for."""
    return completed(SOLVERS[serving(abilities, dim)[0]](), abilities, dim)


def second_methods(
    first: Solver, abilities: Collection[str], dim: int
) -> list[tuple[Solver, float]]:
    """Return the other solvers that can recompute a value, the best first, with their levels."""
    taken = {member.name for member in members_of(first)}
    if Frusta.name in taken:
        outside = [BEM()] if Rings.name in taken else []
        return [(combined([Triangles(), *outside]), _SECOND_ON_MERIDIAN)]
    others = [kind for kind in _SECOND_METHODS if kind.name not in taken]
    found = []
    for leader in _able(others, abilities, dim, checking=True):
        kinds, lacking = [leader], set(abilities) - {*leader.abilities, *leader.checks}
        while able := _able(others, lacking, dim, checking=True):
            kinds.append(able[0])
            lacking -= {*able[0].abilities, *able[0].checks}
        if not lacking:
            levels = (_SECOND_METHODS[kind] for kind in kinds)
            level = min(in_space if dim > 2 else in_plane for in_plane, in_space in levels)
            found.append((combined([kind() for kind in kinds]), level))
    return found


def polytope_solver(abilities: Collection[str], dim: int) -> Solver:
    """Return the solver for these abilities on a polytope."""
    members = [kind() for kind in _FOR_POLYTOPES if _able([kind], abilities, dim)]
    if members:
        return completed(combined(members), abilities, dim)
    return automatic(abilities, dim) if abilities else Cones()


def unsolved_by_meridian(abilities: Collection[str], dim: int) -> list[str]:
    """Return those of the abilities that no solver has on the meridian of a body of revolution."""
    return [each for each in sorted(abilities) if not _able(_FOR_REVOLUTION, [each], dim)]


def only_by_meridian(abilities: Collection[str], dim: int) -> bool:
    """Tell whether bodies of revolution have solvers for these abilities, and no other bodies."""
    general = all(_able(SOLVERS.values(), [each], dim) for each in abilities)
    return not (general or unsolved_by_meridian(abilities, dim))


def meridian_solver(abilities: Collection[str], dim: int) -> Solver:
    """Return the solver for these abilities on the meridian of a body of revolution."""
    return combined([k() for k in _FOR_REVOLUTION if _able([k], abilities, dim)] or [Frusta()])


def exact_solver(body: Body, abilities: Collection[str]) -> Solver:
    """Return the solver for these abilities on an exact form."""
    return (meridian_solver if body.meridian else polytope_solver)(abilities, body.dim)


def most_accurate(body: Body, abilities: Collection[str]) -> Solver:
    """Return the solver for single values on this body. In space, spherical harmonics converge
    slowly at edges; and a long body's rays graze its sides, so sources go along its normals."""
    if body.meridian and not unsolved_by_meridian(abilities, body.dim):
        return meridian_solver(abilities, body.dim)
    names = serving(abilities, body.dim)
    if body.faces and (body.dim > 2 or len(body.faces.corners) < _MOST_SIDES):
        return polytope_solver(abilities, body.dim)
    first: Solver = Spectral() if {"spectral", "none"} & {*names} else SOLVERS[names[0]]()
    if body.dim > 2 and "mfs" in names:
        first = MFS(placement="normal" if torch.linalg.cond(body.transform) > 2 else "dilation")
    members = members_of(completed(first, abilities, body.dim))
    return combined(
        [
            BEM() if isinstance(each, InnerSources) and not follows(body) else each
            for each in members
        ]
    )
