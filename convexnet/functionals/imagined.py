"""What a function of a shape uses and ignores, found by calling it on a shape that is imagined."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.formulas import Term
from convexnet.functionals.functional import FUNCTIONALS, integrands, used_in
from convexnet.functionals.measurements import Measurements, ShapeFunction
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.sphere import rotation, unseen_rule
from convexnet.solvers.solver import Discretization, Field, Source

_MEASURES = ("volume", "perimeter", "area", "surface_area")
"""They are true beside a user's integrals, which may be divided by them to give a centroid."""


class _Unsolved(Discretization):
    def poisson(self, body: Body, source: Source | None = None) -> Field:
        field = Field()
        field.integral = body.transform.det() + body.center.sum()
        return field


class Imagined(Measurements):
    """Answers with made-up numbers that scale as the true ones do, and keeps them in `values`.
    What depends on the place is computed, on a lopsided body; accurately if it is `careful`."""

    def __init__(
        self, dim: int, careful: bool = False, size: float = 1, shift: float = 0, turn: bool = False
    ) -> None:
        body: Body = GaugeBody(SublinearNet(dim, 4 * dim, sharpness=1.0))
        frame = size * body.center.new_tensor(rotation(dim, 1) if turn else np.eye(dim))
        generic = body.center.new_tensor(np.sqrt(np.arange(2.0, dim + 2)) - 1)
        body = body.replace(center=frame @ generic + shift * generic.flip(0), transform=frame)
        super().__init__(body, unseen_rule(dim, 3000 if careful else 64, body.center), _Unsolved)
        self.size, self.careful = size, careful

    def computed(self, term: Term) -> Tensor:
        functional, made_up = FUNCTIONALS[term[0]], 1.3 + len(self.values) / 7
        if functional.located or (self.careful and term[0] in _MEASURES):
            return super().computed(term)
        if (
            functional.power is None
        ):  # An eigenvalue with a coefficient, which is one over a length.
            return made_up * (2 + (self.size * self.coefficient(term[1][1])).tanh()) / self.size**2
        return self.body.center.new_full((), made_up * self.size ** functional.degree(self.dim))


@torch.no_grad()
def traced(function: Callable[[Measurements], Any], dim: int) -> set[Term]:
    """Return the functionals that a function of a shape uses."""
    shape = Imagined(dim)
    function(shape)
    return set(shape.values)


@torch.no_grad()
def ignores(function: ShapeFunction, dim: int, **change: Any) -> bool:
    """Tell whether a function stays the same under a change of `size`, a `shift` or a `turn`."""
    terms = traced(function, dim)
    if any(integrand.local for integrand in integrands(terms)):
        return False
    located = any(each.located for each in used_in(terms))
    before, after = function(Imagined(dim, located)), function(Imagined(dim, located, **change))
    return torch.allclose(before, after, rtol=1e-9, atol=1e-13, equal_nan=not located)
