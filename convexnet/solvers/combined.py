"""Several solvers as one, for a formula whose functionals no single method can all compute."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

from convexnet.bodies.body import Body
from convexnet.solvers.conditions import Boundary
from convexnet.solvers.iterative import Need
from convexnet.solvers.solver import Discretization, Field, Solver, Source, Spectrum


class Combined(Solver):
    """A solver that hands each problem to the first of its `members` that can solve it."""

    def __init__(self, members: Sequence[Solver]) -> None:
        self.members = tuple(members)
        facts = {
            "name": " and ".join(member.name for member in members),
            "abilities": tuple(ability for member in members for ability in member.abilities),
            "dims": tuple(sorted(set.intersection(*({*member.dims} for member in members)))),
            "accuracy": max(member.accuracy for member in members),
            "pace": min(member.pace for member in members),
            "patience": max(member.patience for member in members),
            "trains_state": any(member.trains_state for member in members),
        }
        vars(self).update(facts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Combined) and other.members == self.members

    def measuring_level(self, dim: int) -> float:
        return min(member.measuring_level(dim) for member in self.members)

    def sizes(self, body: Body, level: float) -> tuple[float, ...]:
        return tuple(size for member in self.members for size in member.sizes(body, level))

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        parts = [member.discretize(body, level, variant) for member in self.members]
        return _Parts(self.members, parts)

    def checker(self) -> Solver:
        checkers = tuple(member.checker() for member in self.members)
        return self if checkers == self.members else Combined(checkers)

    def ladder(
        self, body: Body, level: float, rungs: int = 2, step: float = 1.0
    ) -> list[Callable[[], Discretization]]:
        def joined(makers: Sequence[Callable[[], Discretization]]) -> Discretization:
            return _Parts(self.members, [make() for make in makers])

        ladders = [member.ladder(body, level, rungs, step) for member in self.members]
        return [functools.partial(joined, makers) for makers in zip(*ladders, strict=True)]


def members_of(solver: Solver) -> tuple[Solver, ...]:
    return solver.members if isinstance(solver, Combined) else (solver,)


def combined(members: Sequence[Solver]) -> Solver:
    return members[0] if len(members) == 1 else Combined(members)


class _Parts(Discretization):
    """The discretisation of a `Combined` solver: one part for each member."""

    def __init__(self, solvers: Sequence[Solver], parts: list[Discretization]) -> None:
        self.solvers, self.parts = solvers, parts
        self.sharpest = min(part.sharpest for part in parts)

    @property
    def state(self) -> Any:
        """The first part's state. Only the solver that the user has chosen can have one, and that
        solver comes first."""
        return self.parts[0].state

    @state.setter
    def state(self, numbers: Any) -> None:
        self.parts[0].state = numbers

    def relax(self, need: Need) -> None:
        for part in self.parts:
            part.relax(need)

    def following(self, body: Body) -> Discretization:
        other = copy.copy(self)
        other.parts = [part.following(body) for part in self.parts]
        return self if other.parts == self.parts else other

    def _able(self, abilities: Collection[str]) -> Discretization:
        """Return the first part whose solver has one of these abilities, or else the first of
        all."""
        for solver, part in zip(self.solvers, self.parts, strict=True):
            if any(ability in abilities for ability in (*solver.abilities, *solver.checks)):
                return part
        return self.parts[0]

    def method(self, ability: str) -> Callable[..., Any]:
        return self._able([ability]).method(ability)

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        able = self._able(["poisson"] if source else ["torsion", "ritz", "torsion_max", "slope"])
        return able.poisson(body, source)

    def spectrum(self, body: Body, count: int, boundary: Boundary = "dirichlet") -> Spectrum:
        name = boundary if isinstance(boundary, str) else boundary.name
        return self._able([name]).spectrum(body, count, boundary)
