"""Functionals of one body, each with an estimate of its error."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.formulas import Term
from convexnet.functionals.catalogue import abilities
from convexnet.functionals.measurements import Measurements, shape_function, traced
from convexnet.quadrature.sphere import unseen_rule
from convexnet.solvers.catalogue import SOLVERS, serving
from convexnet.solvers.mfs import MFS

_LEVELS = {"spectral": (4, 1.6), "mfs": (4.5, 1.5, 0.5), "fem": (3, 1.8)}
"""The coarser level of each solver, by dimension."""


class Measured(NamedTuple):
    value: float
    error: float


def _solver_name(body: Body, needs: set[str]) -> str:
    """In space, spherical harmonics converge slowly at edges."""
    names = serving(needs, body.dim)
    if len(names) == 1:
        return names[0]
    few_facets = body.is_polytope and body.dim == 3 and len(body.mesh().faces) < 100
    preferred = ["spectral"] if body.dim == 2 else ["fem"] * few_facets + ["mfs"]
    return next(name for name in [*preferred, *names] if name in names)


def _pair(body: Body, name: str, terms: set[Term]) -> list[Measurements]:
    """Return a coarse and a fine discretisation. A long body's rays graze its sides, so there the
    sources of `mfs` go along the normals."""
    long = name == "mfs" and torch.linalg.cond(body.transform) > 2
    solver = MFS(placement="normal") if long else SOLVERS[name]()
    level, fine = _LEVELS[name][body.dim - 2] if name in _LEVELS else 0, body.fine_rule()
    rules = unseen_rule(body.dim, len(fine) // 3, body.center, 1), fine
    return [
        Measurements(body, rule, functools.partial(solver.discretize, body, level + i, i), 0, terms)
        for i, rule in enumerate(rules)
    ]


@torch.no_grad()
def measure(body: Body, *formulas: str | Callable[[Measurements], Tensor]) -> list[Measured]:
    """Evaluate formulas such as "volume" or "dirichlet(1) * volume" on two discretisations.

    The value is that of the finer one, and the error is estimated from their difference.
    """
    if not isinstance(body, Body):
        raise InputError(f"measure takes a body, not {type(body).__name__}; use load or hull_of")
    functions = [shape_function(formula, "measure") for formula in formulas]
    used = [traced(function, body.dim) for function in functions]
    pair = functools.cache(lambda name: _pair(body, name, set().union(*used)))
    rounding, results = max(1e-11, 10 * torch.finfo(body.center.dtype).eps), []
    for function, terms in zip(functions, used, strict=True):
        needs = abilities(terms)
        coarse, fine = (float(function(shape)) for shape in pair(_solver_name(body, needs)))
        results.append(
            Measured(fine, abs(fine - coarse) * (3 if needs else 1) + rounding * abs(fine))
        )
    return results
