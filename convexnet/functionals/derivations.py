"""A shape's derived bodies and inner searches, and what those need to know of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import InputError
from convexnet.functionals.derived.evaluation import Evaluation
from convexnet.functionals.derived.grammar import COMPOSITE, Composite
from convexnet.functionals.derived.sets import ConvexSet, unknown_of
from convexnet.functionals.functional import FUNCTIONALS, functional
from convexnet.functionals.sampling import Sampling
from convexnet.functionals.variational import Variation, key_of, optimum
from convexnet.integrands import Integrand
from convexnet.quadrature.rule import array
from convexnet.solvers.energies.grid import BOUNDARY, INSIDE

_ENERGY: Any = {"needs": "energy", "errs": 1, "located": True, "batched": False, "seconded": True}

Method = TypeVar("Method", bound=Callable[..., Tensor])


def _unless_taken(method: Method) -> Method:
    """Decorate a method so that a user's functional of the same name takes precedence over it."""

    def chosen(shape: Any) -> Any:
        return FUNCTIONALS.get(method.__name__, method).__get__(shape)

    return cast(Method, property(chosen, doc=method.__doc__))


class Derivations(Sampling):
    """The part of `Measurements` that offers derived bodies, inner searches and energies."""

    @cached_property
    def K(self) -> ConvexSet:
        """The body as a set, from which others are made: `(shape.K - shape.K).volume`."""
        return unknown_of(self)

    def min(self, function: Callable[..., Tensor], **spaces: str) -> Tensor:
        """Return the least value of a function over its variables, as in
        `shape.min(lambda u: shape.K.shadow(u).volume, u="direction")`. A variable ranges over a
        "number", "point", "direction" or "rotation", and is handed over as a tensor; or over "H1"
        or "H10", and is handed over as a `TrialFunction`."""
        return optimum(self, function, spaces, 1)

    def max(self, function: Callable[..., Tensor], **spaces: str) -> Tensor:
        """Return the greatest value, as `min` does the least."""
        return optimum(self, function, spaces, -1)

    @_unless_taken
    def eigenvalue(
        self,
        k: int,
        numerator: Callable[..., Tensor],
        mass: Callable[..., Tensor],
        /,
        **spaces: str,
    ) -> Tensor:
        """Return the k-th stationary value of a quotient of quadratic forms in functions that range
        over "H1" or "H10". It is counted from 1, with any zero."""
        variation = Variation(
            self, spaces, f"eigenvalue {k} over {', '.join(spaces)}", key_of(mass)
        )
        return variation.eigenvalue(k, numerator, mass)

    @_unless_taken
    def at_minimum(
        self, quantity: Callable[..., Tensor], energy: Callable[..., Tensor], /, **spaces: str
    ) -> Tensor:
        """Return a quantity at the functions, in "H1" or "H10", that minimise an energy."""
        variation = Variation(self, spaces, f"at_minimum over {', '.join(spaces)}", key_of(energy))
        return variation.at_minimum(quantity, energy)

    def trial_integral(self, f: Integrand, on_boundary: bool) -> Tensor:
        """Return an integral in an energy, where the integrand may use the bound functions."""
        if self.scope.uses is not None:
            self.values.setdefault(("_fixed_energy", f), self.like.new_zeros(()))
        self.scope.trials.uniform &= f.formula is not None and not f.own_names
        return self.scope.trials.integral(f, BOUNDARY if on_boundary else INSIDE)

    @functional(None, takes="marker", **_ENERGY)
    def _fixed_energy(self, marker: Any) -> Tensor:
        """A placeholder among a problem's terms for an energy over H10. The marker is its index or
        integrand."""
        return self.like.new_zeros(())

    @functional(None, takes="marker", thinnest=5.0, **_ENERGY)
    def _free_energy(self, marker: Any) -> Tensor:
        """A placeholder for an energy over H1, where the solvers lose accuracy sooner on a thin
        body."""
        return self.like.new_zeros(())

    @functional(None, takes="marker", located=True, batched=False)
    def _composite(self, piece: Composite) -> Tensor:
        """The value of a `Composite` piece of a formula. The error that its derived bodies and
        inner searches report is recorded in `slack`."""
        scope = self.scope
        outer = scope.relative_error, scope.absolute_error
        scope.relative_error, scope.absolute_error = 0.0, 0.0
        value = Evaluation(piece, self)(piece.tree, {})
        if scope.relative_error:
            self.slack[COMPOSITE, piece] = (
                scope.relative_error * abs(value.item()) + scope.absolute_error
            )
        scope.relative_error, scope.absolute_error = outer
        return value

    @functional(None, takes="marker", batched=False)
    def _derived(self, use: Any) -> Tensor:
        """A placeholder among a problem's terms for a functional of a derived body."""
        return self.like.new_zeros(())

    def tensor(self, given: Any) -> Tensor:
        """Return numbers on the shape's device, with their graph."""
        if isinstance(given, Tensor):
            return given.to(self.like)
        if isinstance(given, list | tuple) and any(isinstance(x, Tensor) for x in given):
            return torch.stack([self.tensor(x) for x in given])
        try:
            return self.like.new_tensor(given)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{given!r} stands where a number or a point belongs") from None

    @property
    def training(self) -> bool:
        """Whether the values only steer an optimiser, and are not reported."""
        return bool(self.softness or self.scope.least_gain)

    @property
    def given_nodes(self) -> int | None:
        """The size of the rule, with the images of its nodes, if one was given."""
        if self._rule is None:
            return None
        return len(self._rule) * (1 if self._rule.group is None else len(self._rule.group))

    @property
    def is_polytope(self) -> bool:
        return self.faces is not None

    def corners(self) -> Tensor | None:
        """Return points (n, d) that span a polytope, or None for a curved body."""
        return None if self.faces is None else self.faces.points + self.body.center

    def orientation(self) -> np.ndarray:
        """Return the orthogonal part of a curved body's transform."""
        if self.is_polytope:
            return np.eye(self.dim)
        left, _, right = np.linalg.svd(array(self.body.transform))
        return left @ right
