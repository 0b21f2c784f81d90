"""Functionals of one body, each with an estimate of its error."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.catalogue import abilities
from convexnet.functionals.measurements import Measurements, shape_function, traced
from convexnet.quadrature.sphere import unseen_rule
from convexnet.solvers.catalogue import SOLVERS, serving
from convexnet.solvers.solver import Solver


class Measured(NamedTuple):
    value: float
    error: float


def _solver(body: Body, needs: set[str]) -> tuple[Solver, float]:
    """Return a solver and its level. In space, spherical harmonics converge slowly at edges."""
    names = serving(needs, body.dim)
    few_facets = body.is_polytope and body.dim == 3 and len(body.mesh().faces) < 100
    preferred = ["fem"] * few_facets + ["mfs"] * (body.dim > 2)
    name = next(name for name in [*preferred, *names] if name in names)
    levels = {"spectral": (4, 1.6, 0), "mfs": (4.5, 1.5, 0.5), "fem": (3, 1.8, 0)}
    return SOLVERS[name](), levels[name][body.dim - 2]


@torch.no_grad()
def measure(body: Body, *formulas: str | Callable[[Measurements], Tensor]) -> list[Measured]:
    """Evaluate formulas such as "volume" or "dirichlet(1) * volume" on two discretisations.

    The value is that of the finer one, and the error is estimated from their difference.
    """
    functions = [shape_function(formula, "measure") for formula in formulas]
    used = [traced(function, body.dim) for function in functions]
    terms = set().union(*used)
    solver, level = _solver(body, abilities(terms)) if abilities(terms) else (Solver(), 0.0)
    fine_rule = body.fine_rule()
    coarse, fine = (
        Measurements(body, rule, functools.partial(solver.discretize, body, level + i, i), 0, terms)
        for i, rule in enumerate(
            (unseen_rule(body.dim, len(fine_rule) // 3, body.center, 1), fine_rule)
        )
    )
    results = []
    for function, own in zip(functions, used, strict=True):
        value = float(function(fine))
        gap = abs(value - float(function(coarse))) * (2 if abilities(own) else 1)
        results.append(Measured(value, gap + 1e-11 * abs(value) if math.isfinite(value) else 0.0))
    return results
