"""The functionals of one body, by name."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.errors import InputError, nearest
from convexnet.formulas import Formula, Term
from convexnet.functionals.extremal import Extremes
from convexnet.functionals.functional import FUNCTIONALS
from convexnet.functionals.integrals import Integrals
from convexnet.functionals.pde import Solutions
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.sphere import unseen_rule
from convexnet.solvers.solver import Discretization, Field, Source


class Measurements(Integrals, Extremes, Solutions):
    """`Measurements(body).volume`, `.diameter`, `.dirichlet(2)`, ...: differentiable tensors.

    Each is computed once, and they share their work. The other arguments are those of `Sampling`.
    """

    def __call__(self, name: str, index: int | None = None) -> Tensor:
        """Return a functional: the body's own closed form if it has one, else the sampled one."""
        if (name, index) not in self.values:
            functional = FUNCTIONALS[name]
            functional.refuse(index, self.dim)
            value = self.faces.closed_form(name) if self.faces else None
            if value is None:
                value = functional.function(self, *[index] * functional.indexed)
            self.values[name, index] = value
        return self.values[name, index]

    def scaled(self, factor: float) -> Measurements:
        """Return those of the dilated body. What is known already only changes by a power."""
        body = self.body.scaled(factor)
        other = Measurements(body, self.rule, lambda: self.pde, self.softness, self.values)
        for term, value in self.values.items():
            other.values[term] = value * factor ** FUNCTIONALS[term[0]].degree(self.dim)
        return other

    @property
    def sampling(self) -> Measurements:
        return self

    def changed(self, term: Term, change: float | Tensor) -> Measurements:
        """Return a copy in which one functional is off by so much."""
        other = copy.copy(self)
        other.values = self.values | {term: self.values[term] + change}
        return other

    if not TYPE_CHECKING:  # A type checker should refuse a name that is misspelt.

        def __getattr__(self, name):
            if name not in FUNCTIONALS:
                hint = nearest(name, FUNCTIONALS)
                raise AttributeError(f"there is no functional {name!r}; {hint}")
            return FUNCTIONALS[name].__get__(self)


ShapeFunction = Callable[[Measurements], Tensor]


class _Unsolved(Discretization):
    def poisson(self, body: Body, source: Source | None = None) -> Field:
        field = Field()
        field.integral = body.transform.det() + body.center.sum()
        return field


class Imagined(Measurements):
    """Answers with made-up numbers that scale as the true ones do, and keeps them in `values`.

    That tells which functionals a function uses, and whether it ignores size and position.
    """

    def __init__(self, dim: int, size: float = 1.0, shift: float = 0.0) -> None:
        ball = GaugeBody(SublinearNet(dim, 4 * dim, sharpness=0.5))
        body = ball.scaled(size).replace(center=ball.center + shift)
        super().__init__(body, unseen_rule(dim, 64, ball.center), _Unsolved)
        self.size = size

    def __call__(self, name: str, index: int | None = None) -> Tensor:
        FUNCTIONALS[name].refuse(index, self.dim)
        number = (1.3 + len(self.values) / 7) * self.size ** FUNCTIONALS[name].degree(self.dim)
        return self.values.setdefault((name, index), self.body.center.new_full((), number))


@torch.no_grad()
def traced(function: Callable[[Measurements], Any], dim: int) -> set[Term]:
    """Return the functionals that a function of a shape uses, without computing any."""
    shape = Imagined(dim)
    function(shape)
    return set(shape.values)


@torch.no_grad()
def ignores(function: ShapeFunction, dim: int, **change: float) -> bool:
    """Tell whether a function stays the same under a change of `size` or a `shift`."""
    before, after = function(Imagined(dim)), function(Imagined(dim, **change))
    return torch.allclose(before, after, rtol=1e-9, atol=1e-13, equal_nan=True)


def shape_function(given: Any, key: str) -> ShapeFunction:
    """Return a function of a shape, from a user's own or from a formula in the functionals."""

    def checked(shape: Measurements) -> Tensor:
        value = given(shape)
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            raise InputError(
                f"{key}: the function must return a number computed from the shape's tensors, not "
                "a float or a truth value; write a <= b as a - b"
            )
        return value

    if callable(given):
        return checked
    indexed = [name for name, functional in FUNCTIONALS.items() if functional.indexed]
    formula = Formula(given, key, FUNCTIONALS.keys() - indexed, indexed)
    return lambda shape: formula(shape, shape.body.center)
