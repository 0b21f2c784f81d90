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
from convexnet.formulas import Term
from convexnet.functionals.catalogue import FUNCTIONALS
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
            module = importlib.import_module(f"convexnet.functionals.{functional.module}")
            arguments = (index,) if functional.indexed else ()
            self.values[name, index] = getattr(module, name)(self.sampling, *arguments)
        return self.values[name, index]

    def __getattr__(self, name: str) -> Any:
        if name not in FUNCTIONALS:
            raise AttributeError(f"there is no functional {name!r}; {nearest(name, FUNCTIONALS)}")
        return functools.partial(self, name) if FUNCTIONALS[name].indexed else self(name)


def label(term: Term) -> str:
    """Return the term as a formula writes it."""
    return term[0] if term[1] is None else f"{term[0]}({term[1]})"


class _Trace(Measurements):
    """Answers every question with a plausible number, and remembers what was asked."""

    def __call__(self, name: str, index: int | None = None) -> Tensor:
        _refuse_index(name, index)
        answer = self.body.center.new_full((), 1.0 + len(self.values) / 7)
        return self.values.setdefault((name, index), answer)


def traced(function: Callable[[Measurements], Any], dim: int) -> set[Term]:
    """Return the functionals that a function of a shape uses, without computing any."""
    ball = GaugeBody(SublinearNet(dim, 4 * dim, sharpness=0.5))
    trace = _Trace(ball, unseen_rule(dim, 64, ball.center))
    with torch.no_grad():
        function(trace)
    return set(trace.values)


def _refuse_index(name: str, index: int | None) -> None:
    if FUNCTIONALS[name].indexed and not (isinstance(index, int) and index >= 1):
        raise InputError(f"{name} takes a whole number from 1 up, as in {name}(1)")
