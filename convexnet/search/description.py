"""All that the engine is told of a problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from convexnet.errors import Inadmissible
from convexnet.formulas import Term
from convexnet.functionals.functional import (
    Functional,
    abilities,
    functional_named,
    index_in,
    used_in,
    uses_in,
)
from convexnet.functionals.invariance import ignores_shears, sample
from convexnet.functionals.measurements import ShapeFunction
from convexnet.functionals.tracing import traced
from convexnet.search.constraints.constraint import Constraint
from convexnet.search.stage import Reference
from convexnet.search.tuning import Tuning, tuning_for

_ERROR = 1e-3
"""The relative error by which a value is changed, to see whether the objective gains."""


class Limit(NamedTuple):
    """A limit to polytopes of at most `most` vertices (kind `support`) or facets (`gauge`)."""

    kind: str
    most: int


@dataclass
class Description:
    """A problem as the engine sees it: an objective, constraints, and facts about them."""

    dim: int
    objective: ShapeFunction
    sense: int
    """+1 if smaller values are better, −1 if larger ones are."""
    constraints: Sequence[Constraint] = ()
    scale_free: bool = True
    translation_free: bool = True
    accuracy: float | None = None
    feasibility: float | None = None
    """The user's limits on the relative error and on the relative violation."""
    floor: float = 0.0
    """Errors are relative to the value, or to this if it is larger."""
    needs: frozenset[str] = frozenset()
    """What the solver must be able to do, where the functionals in use do not tell."""
    rotation_free: bool = True
    logged: Mapping[str, ShapeFunction] = field(default_factory=dict)
    reference: Reference | None = None
    exact_forms: bool = True
    """Whether polytopes may be better than a smooth network."""
    only_networks: bool = False
    """Whether the objective has no accurate value on a polytope, so that none can test it."""
    trains_networks: bool = False
    """Whether networks start even where polytopes alone would find the optimum."""
    families: Sequence[Callable[[Any], Any]] = ()
    """Functions from the `Descents` to a `Family` that replaces general polytopes, or to None."""
    limit: Limit | None = None
    seconded: bool = False
    """Whether a second method is wanted in space too, where it is slow."""
    remedy: str = "add a constraint or a term that prevents this"
    """What the user can do if there is no optimum."""

    @cached_property
    def terms(self) -> set[Term]:
        """The functionals in use."""
        own = traced(self.objective, self.dim)
        return own.union(*(constraint.terms(self.dim) for constraint in self.constraints))

    @property
    def functions(self) -> list[ShapeFunction]:
        """The objective and the constraints."""
        return [self.objective, *(constraint.exact for constraint in self.constraints)]

    @cached_property
    def functionals(self) -> list[Functional]:
        return used_in(self.terms)

    @cached_property
    def highest_index(self) -> int:
        return max(map(index_in, self.terms), default=0)

    @cached_property
    def abilities(self) -> frozenset[str]:
        return self.needs or frozenset(abilities(self.terms))

    @cached_property
    def tuning(self) -> Tuning:
        return tuning_for(self.dim, bool(self.abilities), bool(self.limit), self.derived)

    @property
    def derived(self) -> bool:
        """Whether bodies are made from the unknown one, or a variable is bound."""
        return bool(uses_in(self.terms))

    @cached_property
    def linear_free(self) -> bool:
        """Whether the problem ignores the linear maps that keep the volume. No PDE does."""
        candidate = self.rotation_free and not self.abilities
        return candidate and ignores_shears(self.functions, self.dim)

    @property
    def has_polytopes(self) -> bool:
        """Whether the objective on polytopes tends to that on the curved body which they near."""
        return not (self.only_networks or any(each.order > 1 for each in self.functionals))

    @property
    def refinable(self) -> bool:
        """Whether polytopes of thousands of facets are allowed, and can be afforded."""
        affordable = self.dim == 2 or (self.dim == 3 and not self.abilities)
        return affordable and self.has_polytopes and self.limit is None

    @property
    def shifts(self) -> np.ndarray:
        """The projection onto the directions in which moving the body as a whole may gain."""
        return np.eye(self.dim) * (not self.translation_free)

    @cached_property
    def centred(self) -> bool:
        """Whether the objective may refer to the body's centre, which must then stay put."""
        framed = any(constraint.frame() is not None for constraint in self.constraints)
        return any(each.centred for each in self.functionals) or not (
            self.translation_free or framed
        )

    @cached_property
    @torch.no_grad()
    def gains_from_errors(self) -> bool:
        """Whether the objective improves in the direction in which a discretisation errs."""
        if not any(each.errs for each in self.functionals):
            return False
        try:
            shape = sample(self.dim, self.terms)
            value = self.objective(shape)
        except Inadmissible:
            return True
        if self.sense * (self.objective(shape.with_ritz_error(_ERROR)) - value) < 0:
            return True
        for term, number in list(shape.values.items()):
            error = _ERROR * functional_named(term[0]).errs * number.abs()
            if not self.sense * (self.objective(shape.changed(term, error)) - value) >= 0:
                return True
        return False
