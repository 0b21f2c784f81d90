"""Values with estimates of their error, from ever finer discretisations of one body."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.bodies.own_networks import require_sublinear
from convexnet.errors import InputError, Undefined
from convexnet.formulas import Term
from convexnet.functionals.derived.solids import merging_of, rounding_of
from convexnet.functionals.functional import BUILT_IN, FUNCTIONALS, abilities, functional_named
from convexnet.functionals.measurements import Measurements, ShapeFunction, shape_function
from convexnet.functionals.tracing import traced
from convexnet.functionals.volumes import (
    PRODUCT_RULES,
    is_out_of_reach,
    needs_sampling,
    sampled_volume,
)
from convexnet.integrands import Integrand
from convexnet.networks.sublinear import round_network
from convexnet.quadrature.sphere import unseen_rules
from convexnet.solvers.catalogue import most_accurate
from convexnet.solvers.solver import Discretization, Solver

_SAFETY = 3.0
"""The error estimate is this multiple of the difference from the next coarser discretisation, since
at a corner a solver's error falls only like 1/n."""
_FASTEST, _LUCKIEST = 8.0, 30.0
"""A difference that is over `_FASTEST` times smaller than the one before may be small by chance,
but hardly by more than the factor `_LUCKIEST`."""
_ROUNDING, _ITERATED = 1e-12, 2e-9
"""The relative errors that no refinement shows: that of sums, and that of iterative solvers."""
_VOLUME: Term = ("volume", None)


class Measured(NamedTuple):
    value: float
    error: float


def ladder(
    body: Body,
    nodes: int,
    solver: Solver,
    level: float,
    terms: Collection[Term],
    rungs: int = 2,
    step: float = 1.0,
) -> list[Measurements]:
    """Return the body's `Measurements` on `rungs` ever finer discretisations, up to these nodes and
    this level. No two of them have the same rule or the same size of solver."""
    makers = functools.cache(lambda: solver.ladder(body, level, rungs, step))

    def pde(index: int) -> Discretization:
        return makers()[index]()

    rules = enumerate(unseen_rules(body.dim, nodes, body.center, rungs))
    shapes = [Measurements(body, rule, functools.partial(pde, i), 0.0, terms) for i, rule in rules]
    for coarsening, shape in enumerate(reversed(shapes)):
        shape.scope.coarsening, shape.adapted = coarsening, shapes[0].adapted
    return shapes


def estimated(function: ShapeFunction, rungs: Sequence[Measurements]) -> Measured:
    """Return the value on the finest of the discretisations `rungs`, with its error.

    The errors of a formula's functionals might cancel on one discretisation and not on the next, so
    what each of them contributes counts as well.
    """
    fine = rungs[-1]
    fine.scope.relative_error = 0.0
    values = [float(function(shape)) for shape in rungs]
    parts = fine.scope.relative_error * abs(values[-1])
    placing = rounding_of(fine.body)
    for term in list(fine.values):
        known = [float(shape.values.get(term, fine.values[term])) for shape in rungs]
        floor = _floor(fine, term[0])
        # A support value and a derived body record their own rounding.
        if isinstance(term[1], Integrand) or not functional_named(term[0]).located:
            floor += placing
        uncertainty = _error(known) + floor * abs(known[-1]) + fine.slack.get(term, 0)
        if math.isinf(uncertainty) and math.isfinite(known[-1]):
            parts += math.inf if function(_changed(fine, term, math.nan)).isnan() else 0.0
        elif math.isfinite(uncertainty):
            parts += abs(float(function(_changed(fine, term, uncertainty))) - values[-1])
    rounding = max(_ROUNDING, 10 * torch.finfo(fine.body.center.dtype).eps) * abs(values[-1])
    return Measured(values[-1], max(_error(values), parts) + rounding)


def _changed(shape: Measurements, term: Term, change: float) -> Measurements:
    """Return a copy in which one term is changed. A function that integrates a lambda makes that
    anew in each call, so its term is then known by the lambda's code."""
    other, code = shape.changed(term, change), _code_of(term)

    def substitute(new: Term) -> torch.Tensor | None:
        return other.computed(new) + change if _code_of(new) is code else None

    if code is not None:
        other.substitute = substitute
    return other


def _code_of(term: Term) -> Any:
    source = term[1].source if isinstance(term[1], Integrand) else None
    return getattr(getattr(source, "func", source), "__code__", None)


def _error(values: Sequence[float]) -> float:
    """Estimate the error of the last of several values from ever finer discretisations."""
    last, *earlier = (abs(a - b) for a, b in zip(values[::-1], values[-2::-1], strict=False))
    return _SAFETY * max([last, *(min(step / _FASTEST, last * _LUCKIEST) for step in earlier)])


def _floor(shape: Measurements, name: str) -> float:
    """Return the relative error of a functional that no refinement shows."""
    if not functional_named(name).needs:
        return shape.doubts.get(name, 0.0) + _ROUNDING
    return shape.doubts.get(name, 0.0) + _ITERATED + merging_of(shape.body)


def _of_sampled_volume(function: ShapeFunction, body: Body) -> Measured:
    """Evaluate a function of the volume alone, on a stand-in that has the body's."""
    volume, error = sampled_volume(body)
    shape = Measurements(GaugeBody(round_network(body.dim, body.center)))
    shape.values[_VOLUME] = torch.tensor(volume, dtype=torch.float64, device="cpu")
    value = float(function(shape))
    return Measured(value, abs(float(function(shape.changed(_VOLUME, error))) - value))


def measure(body: Body, *formulas: str | Callable[[Measurements], torch.Tensor]) -> list[Measured]:
    """Evaluate formulas such as "volume" or "dirichlet(1) * volume" on three discretisations.

    The value is that of the finest one, and the error is estimated from their differences. In many
    dimensions the volume is sampled, and an error that cannot be known is infinite.

    Args:
        body: One body.
        formulas: Formulas, or functions of `Measurements`.

    Returns:
        A pair of `value` and `error` for each formula.

    Raises:
        InputError: If a formula cannot be read, or has no value on this body.

    Example:
        >>> square = cn.hull_of([(0, 0), (2, 0), (2, 2), (0, 2)])
        >>> (ratio,) = cn.measure(square, "perimeter^2 / area")
        >>> round(ratio.value, 6), ratio.error < 1e-6
        (16.0, True)
    """
    try:
        return measured_with_optima(body, formulas)[0]
    except Undefined as error:
        raise InputError(f"measure: {error}") from None


@torch.no_grad()
def measured_with_optima(
    body: Body, formulas: Sequence[str | Callable[[Measurements], torch.Tensor]]
) -> tuple[list[Measured], list[dict[str, Any]]]:
    """Return the results of `measure`, and each formula's inner optimisers."""
    if not isinstance(body, Body):
        raise InputError(f"measure takes a body, not {type(body).__name__}; use load or hull_of")
    body.require_single("measure")
    if body.has_own_network:
        require_sublinear(body.network, body.center)
    functions = [shape_function(formula, "measure") for formula in formulas]
    used = [traced(function, body.dim) for function in functions]
    ladders: dict[str, list[Measurements]] = {}
    results, optima = list[Measured](), list[dict[str, Any]]()
    for function, terms in zip(functions, used, strict=True):
        if (
            terms == {_VOLUME}
            and FUNCTIONALS["volume"] is BUILT_IN["volume"]
            and needs_sampling(body)
        ):
            results.append(_of_sampled_volume(function, body))
            optima.append({})
            continue
        doubtful = is_out_of_reach(body)
        if doubtful and body.is_polytope:
            raise InputError(
                f"the hull of this {body.dim}D polytope is too large; only its volume can be "
                "measured"
            )
        solver = most_accurate(body, abilities(terms))
        if solver.name not in ladders:
            level, every = solver.measuring_level(body.dim), set().union(*used)
            ladders[solver.name] = ladder(body, body.fine_nodes(), solver, level, every, 3)
        fine = ladders[solver.name][-1]
        known = set(fine.scope.optima)
        value, error = estimated(function, ladders[solver.name])
        results.append(
            Measured(value, math.inf if doubtful and body.dim > PRODUCT_RULES else error)
        )
        optima.append({name: at for name, at in fine.scope.optima.items() if name not in known})
    return results, optima
