"""The functionals of one body, by name."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.errors import InputError, nearest
from convexnet.formulas import Formula, Term
from convexnet.functionals.catalogue import FUNCTIONALS, INDEXED, PLAIN, refuse_undefined
from convexnet.functionals.sampling import Sampling
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import Rule
from convexnet.quadrature.sphere import unseen_rule
from convexnet.solvers.catalogue import default_solver
from convexnet.solvers.solver import Discretization


class Measurements:
    """`Measurements(body).volume`, `.diameter`, `.dirichlet(2)`, ...: differentiable tensors.

    Each is computed once, and they share their work. `rule` and `pde` fix the discretisation;
    by default it is fine. `terms` lists what will be asked for; `softness` is that of `Sampling`.
    """

    def __init__(
        self,
        body: Body,
        rule: Rule | None = None,
        pde: Callable[[], Discretization] | None = None,
        softness: float = 0.0,
        terms: Iterable[Term] = (),
    ) -> None:
        needs = {"order": 2 if body.kind == "support" and body.dim > 2 else 1}
        for name, index in terms:
            needs["order"] = max(needs["order"], FUNCTIONALS[name].order)
            needs[name] = max(needs.get(name, 0), index or 0)
        pde = pde or (lambda: default_solver(body.dim).discretize(body, 4 if body.dim == 2 else 2))
        self.body, self.dim = body, body.dim
        self.sampling = Sampling(body, rule or body.fine_rule(), pde, softness, needs)
        self.values: dict[Term, Tensor] = {}

    def __call__(self, name: str, index: int | None = None) -> Tensor:
        if (name, index) not in self.values:
            functional = FUNCTIONALS[name]
            _refuse_index(name, index)
            refuse_undefined([(name, index)], self.dim)
            module = importlib.import_module(f"convexnet.functionals.{functional.module}")
            arguments = (index,) if functional.indexed else ()
            self.values[name, index] = getattr(module, name)(self.sampling, *arguments)
        return self.values[name, index]

    def scaled(self, factor: float) -> Measurements:
        """Return those of the dilated body. What is known already only changes by a power."""
        sampling = self.sampling
        other = Measurements(
            self.body.scaled(factor),
            sampling.rule,
            lambda: sampling.pde,
            sampling.softness,
            self.values,
        )
        for term, value in self.values.items():
            other.values[term] = value * factor ** FUNCTIONALS[term[0]].degree(self.dim)
        return other

    def __getattr__(self, name: str) -> Any:
        if name not in FUNCTIONALS:
            raise AttributeError(f"there is no functional {name!r}; {nearest(name, FUNCTIONALS)}")
        return functools.partial(self, name) if FUNCTIONALS[name].indexed else self(name)


def label(term: Term) -> str:
    """Return the term as a formula writes it."""
    return term[0] if term[1] is None else f"{term[0]}({term[1]})"


class Imagined(Measurements):
    """Answers with made-up numbers that scale as the true ones do, and keeps them in `values`.

    That tells which functionals a function uses, and whether it ignores size and position.
    """

    def __init__(self, dim: int, size: float = 1.0, shift: float = 0.0) -> None:
        ball = GaugeBody(SublinearNet(dim, 4 * dim, sharpness=0.5))
        body = ball.scaled(size).replace(center=ball.center + shift)
        super().__init__(body, unseen_rule(dim, 64, ball.center))
        self.size = size

    def __call__(self, name: str, index: int | None = None) -> Tensor:
        _refuse_index(name, index)
        refuse_undefined([(name, index)], self.dim)
        number = (1.3 + len(self.values) / 7) * self.size ** FUNCTIONALS[name].degree(self.dim)
        return self.values.setdefault((name, index), self.body.center.new_full((), number))


@torch.no_grad()
def traced(function: Callable[[Measurements], Any], dim: int) -> set[Term]:
    """Return the functionals that a function of a shape uses, without computing any."""
    shape = Imagined(dim)
    function(shape)
    return set(shape.values)


@torch.no_grad()
def ignores(function: Callable[[Measurements], Tensor], dim: int, **change: float) -> bool:
    """Tell whether a function stays the same under a change of `size` or a `shift`."""
    before, after = function(Imagined(dim)), function(Imagined(dim, **change))
    return torch.allclose(before, after, rtol=1e-9, atol=1e-13, equal_nan=True)


def shape_function(given: Any, key: str) -> Callable[[Measurements], Tensor]:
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
    formula = Formula(given, key, PLAIN, INDEXED)
    return lambda shape: formula(shape, shape.body.center)


def _refuse_index(name: str, index: int | None) -> None:
    if FUNCTIONALS[name].indexed and not (isinstance(index, int) and index >= 1):
        raise InputError(f"{name} takes a whole number from 1 up, as in {name}(1)")
