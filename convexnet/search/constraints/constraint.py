"""The interface of every constraint, and comparisons of two formulas."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.pieces import Pieces
from convexnet.formulas import Term
from convexnet.functionals.measurements import Measurements, ShapeFunction
from convexnet.functionals.pieces import LocalPolytope
from convexnet.functionals.tracing import traced
from convexnet.quadrature.extrema import soft_max


class Frame(NamedTuple):
    """The ellipsoid center + transform · ball, which is `firm` if the body must stay inside."""

    center: Tensor
    transform: Tensor
    firm: bool


@dataclass
class Constraint:
    """A condition c ≤ 0, or c = 0 for an `equality`, with c in relative terms. `text` names it."""

    text: str

    equality = False
    is_formula: ClassVar[bool] = True
    prefers: ClassVar[str | None] = None
    """The parametrization in which the constraint is cheap and accurate."""
    handling: ClassVar[str] = "lagrangian"
    stretches: ClassVar[bool] = True
    """Whether a body that is stretched can still be trained to meet it."""
    feasibility: ClassVar[tuple[float, float]] = (2e-5, 5e-4)
    """The violation that training on nodes can reach, in the plane and in space."""
    strictness: ClassVar[tuple[float, float]] = (1e-7, 1e-7)
    """The violation that is aimed for, which exact forms and a repair can reach."""

    def exact(self, shape: Measurements) -> Tensor:
        """Return c, or its worst value over all directions."""
        raise NotImplementedError

    def sampled(self, shape: Measurements) -> Tensor:
        """Return c, or its values at the nodes."""
        return self.exact(shape)

    def formula(self, shape: Measurements) -> Tensor:
        """Return c on an exact form, if it `is_formula` in the functionals."""
        return self.exact(shape)

    def pieces(self, polytope: LocalPolytope) -> list[Pieces]:
        """Return the pieces that must be at most 0 on an exact form, unless it `is_formula`."""
        return []

    def trained(self, shape: Measurements) -> Tensor:
        """Return c as training sees it: an equality at every node, and an inequality by its soft
        maximum over them."""
        values = self.sampled(shape).reshape(-1)
        return values if self.equality else soft_max(values, shape.softness)[None]

    def violation(self, shape: Measurements) -> float:
        value = float(self.exact(shape))
        return abs(value) if self.equality else max(0.0, value)

    def terms(self, dim: int) -> set[Term]:
        return traced(self.exact, dim)

    def frame(self) -> Frame | None:
        """Return where a start should be, if the constraint tells."""
        return None


@dataclass
class Bounded(Constraint):
    """A function of the shape that must be at most 0. Its violation is relative to `magnitude`."""

    function: ShapeFunction
    magnitude: float = 1.0

    def exact(self, shape: Measurements) -> Tensor:
        return self.function(shape) / self.magnitude


@dataclass
class Comparison(Constraint):
    """A comparison of two formulas. `sign` is <, > or =, between the `quantity` and its `bound`.
    A violation is relative to the bound, or to `magnitude` where that is 0."""

    quantity: ShapeFunction
    sign: str
    bound: ShapeFunction
    magnitude: float = 1.0

    def __post_init__(self) -> None:
        self.equality = self.sign == "="

    def relative(self, value: Tensor, shape: Measurements) -> Tensor:
        limit = self.bound(shape)
        excess = (value - limit) / torch.where(limit == 0, self.magnitude, limit.abs())
        return -excess if self.sign == ">" else excess

    def exact(self, shape: Measurements) -> Tensor:
        return self.relative(self.quantity(shape), shape)


class WidthLimit(Comparison):
    """A limit on all widths: on the diameter from above, or on the least width from below."""

    prefers: ClassVar[str | None] = "support"

    def sampled(self, shape: Measurements) -> Tensor:
        return self.relative(shape.far_widths if self.sign == "<" else shape.widths, shape)
