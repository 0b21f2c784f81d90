"""Which functionals a function of a shape uses, found by calling it without computing them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.formulas import Term
from convexnet.functionals.derived.grammar import COMPOSITE
from convexnet.functionals.measurements import Measurements
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.sphere import unseen_rule
from convexnet.solvers.solver import Discretization, Field, Source


class _Unsolved(Discretization):
    """A discretisation that solves nothing, and returns a placeholder for the torsion."""

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        field = Field()
        field.integral = body.transform.det()
        return field


class _TracingShape(Measurements):
    """A shape that records which terms are asked for. Its values are placeholders, from which
    nothing may be concluded."""

    def __init__(self, dim: int) -> None:
        body = GaugeBody(SublinearNet(dim, 4 * dim, sharpness=1.0))
        super().__init__(body, unseen_rule(dim, 64, body.center), _Unsolved)
        self.scope.uses = set()

    def computed(self, term: Term) -> Tensor:
        if term[0] == COMPOSITE:
            super().computed(term)
        # An argument may be a formula in further functionals, as Robin's coefficient is.
        for part in term[1] if isinstance(term[1], tuple) else ():
            if callable(part):
                self.coefficient(part)
        return self.body.center.new_full((), 1.3 + len(self.values) / 7)


@torch.no_grad()
def traced(function: Callable[[Measurements], Any], dim: int) -> set[Term]:
    """Return the functionals that a function of a shape uses."""
    shape = _TracingShape(dim)
    function(shape)
    return {*shape.values, *(("_derived", use) for use in shape.scope.uses or ())}
