"""Whether functions of a shape ignore its size, its position or its orientation.

To assume an invariance that does not hold gives a wrong optimum, while to miss one only costs a few
unknowns. So an invariance must be shown: on real bodies, over many orders of size, where the
function is finite, and also for the branches that `min`, `max` or `abs` do not take there.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.bodies.revolved import revolved
from convexnet.errors import Inadmissible
from convexnet.formulas import Term
from convexnet.functionals.derived.grammar import COMPOSITE
from convexnet.functionals.derived.scope import INSIDE_A_DEVICE
from convexnet.functionals.functional import BUILT_IN, abilities, functional_named, integrands
from convexnet.functionals.measurements import Measurements, ShapeFunction
from convexnet.functionals.tracing import traced
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.sphere import rotation, spread, unseen_rule
from convexnet.solvers.catalogue import automatic, meridian_solver, only_by_meridian

_ELONGATIONS = (1.3, 3.0)
"""The factors by which the sample bodies are stretched."""
_MERIDIAN = ((0.5, -0.8), (1.0, -0.3), (0.7, 0.6), (0.0, 1.0))
"""The sample, where only bodies of revolution have a solver."""
_SIZES = (1.7, 0.31, 23.0, 0.013, 1e4, 1e-4, 1e9, 1e-9)
_SOFTNESS = 1e-3
"""Maxima are taken as in training, which is quick, and scales as the exact ones do."""
_CORNERS = {2: 7, 3: 12}
"""By dimension, the corners of the polytope that replaces a sample in derived bodies. It has the
same invariances."""
_SAME = 1e-9
"""The relative tolerance within which two values are the same."""
_BRANCHING = {"abs", "maximum", "minimum", "max", "min", "relu", "clamp", "clamp_min", "clamp_max"}
_BRANCHING |= {"__abs__", "clip", "fmax", "fmin", "amax", "amin", "where"}


class Invariances(NamedTuple):
    size: bool
    position: bool
    rotation: bool


@torch.no_grad()
def invariances(functions: Sequence[ShapeFunction], dim: int) -> Invariances:
    """Return what all of the functions ignore."""
    terms = set().union(*(traced(function, dim) for function in functions))
    if any(integrand.local for integrand in integrands(terms)):
        return Invariances(False, False, False)
    try:
        samples = [sample(dim, terms, elongation) for elongation in _ELONGATIONS]
    except Inadmissible:
        return Invariances(False, False, False)

    def ignored(changes: Callable[[Measurements], Iterator[Measurements]]) -> bool:
        families = [[shape, *changes(shape)] for shape in samples]
        return all(_is_constant(function, families) for function in functions)

    return Invariances(ignored(_resized), ignored(_shifted), ignored(_turned))


@torch.no_grad()
def ignores_shears(functions: Sequence[ShapeFunction], dim: int) -> bool:
    """Tell whether functions that ignore rotations also ignore a shear. The two generate all linear
    maps that keep the volume."""
    terms = set().union(*(traced(function, dim) for function in functions))
    try:
        families = [[shape := sample(dim, terms, x), _sheared(shape)] for x in _ELONGATIONS]
    except Inadmissible:
        return False
    return all(_is_constant(function, families) for function in functions)


def _sheared(shape: Measurements) -> Measurements:
    body = shape.body
    shear = body.center.new_tensor(np.eye(shape.dim) + 0.6 * np.eye(shape.dim, k=1))
    body = body.replace(center=shear @ body.center, transform=shear @ body.transform)
    other = Measurements(body, shape.rule, None, shape.softness, shape.terms)
    other.scope.corners = shape.scope.corners
    return other


@torch.no_grad()
def sample(dim: int, terms: Collection[Term], elongation: float = _ELONGATIONS[0]) -> Measurements:
    """Return a lopsided body in general position, on a coarse discretisation, with these terms."""
    corners = 1.5 * spread(dim, 2 * dim + 1, 1)
    network = SublinearNet.from_weights(torch.tensor(corners, device="cpu"), 0.5)
    tensor = network.weight.new_tensor
    axes = np.diag(np.geomspace(1, elongation, dim))
    center = np.sqrt(np.arange(2.0, dim + 2)) - 1
    body: Body = GaugeBody(network, tensor(center), tensor(rotation(dim, 2) @ axes))
    needs = abilities(terms) or {"torsion"}
    if by_meridian := abilities(terms) and only_by_meridian(needs, dim):
        body = revolved(np.array(_MERIDIAN) * [1, elongation], dim).replace(center=body.center)
        body = body.replace(transform=tensor(rotation(dim, 2)) @ body.transform)
    # An integral is invariant only as far as its rule is accurate.
    rule = unseen_rule(dim, 3000 if integrands(terms) else 100 * dim, body.center)

    def pde() -> Any:
        return (meridian_solver if by_meridian else automatic)(needs, dim).discretize(body)

    def measured() -> Measurements:
        shape = Measurements(body, rule, functools.cache(pde), _SOFTNESS, terms)
        shape.scope.corners = _CORNERS.get(dim, 5 * dim)
        for term in terms:
            shape(*term)
        return shape

    with contextlib.suppress(Inadmissible):
        return measured()
    # A polar, a section or an intersection may need the body near the origin.
    body = body.replace(center=body.center / 10)
    return measured()


def _resized(shape: Measurements) -> Iterator[Measurements]:
    return (shape.scaled(size, size * shape.body.center) for size in _SIZES)


def _shifted(shape: Measurements) -> Iterator[Measurements]:
    center = shape.body.center
    for distance in (0.3, -7.0):
        yield _moved(shape, shape.body.replace(center=center + distance * center.flip(0)))


def _turned(shape: Measurements) -> Iterator[Measurements]:
    body = shape.body
    turn = body.center.new_tensor(rotation(shape.dim, 1))
    yield _moved(shape, body.replace(center=turn @ body.center, transform=turn @ body.transform))


def _moved(shape: Measurements, body: Body) -> Measurements:
    """Return the `Measurements` of a congruent body. The built-in functionals that ignore the place
    are kept, and all others are computed again."""
    other = Measurements(body, shape.rule, lambda: shape.pde, shape.softness, shape.terms)
    other.scope.corners = shape.scope.corners
    for term, value in shape.values.items():
        functional = functional_named(term[0])
        if functional is BUILT_IN.get(functional.name) and not functional.located:
            other.values[term] = value
    return other


def _is_constant(function: ShapeFunction, families: list[list[Measurements]]) -> bool:
    """Tell whether the function is the same throughout each family, and finite on one at least.

    The plain pass computes the functionals, so that the second sees the formula alone.
    """
    for mode in (contextlib.nullcontext, _BothBranches):
        value = functools.cache(functools.partial(_value, function, mode))
        for first, *others in families:
            if not all(_agree(value, first, other) for other in others):
                return False
        if not any(math.isfinite(value(first, first.scope.thorough)) for first, *_ in families):
            return False
    return True


def _agree(
    value: Callable[[Measurements, bool], float], first: Measurements, second: Measurements
) -> bool:
    """Tell whether two shapes give the same value. A quick inner search may have missed its
    optimum, so a difference is checked again with thorough ones."""
    a, b = (value(shape, shape.scope.thorough) for shape in (first, second))
    if not (math.isfinite(a) or math.isfinite(b)) or np.isclose(a, b, rtol=_SAME, atol=0):
        return True
    quick = [shape for shape in (first, second) if shape.scope.calls and not shape.scope.thorough]
    for shape in quick:
        shape.scope.thorough = True
        shape.values = {term: x for term, x in shape.values.items() if term[0] != COMPOSITE}
    return bool(quick) and _agree(value, first, second)


def _value(
    function: ShapeFunction, mode: Callable[[], Any], shape: Measurements, thorough: bool
) -> float:
    """Return the function's value under `mode`, or NaN if it has none. `thorough` only serves as
    part of the caller's cache key."""
    try:
        with mode():
            return float(function(shape))
    except (Inadmissible, torch.linalg.LinAlgError):
        return math.nan


class _BothBranches(TorchFunctionMode):
    """A mode in which `min`, `max`, `abs` and the like add a share of each operand to a scalar
    result, so that the branches that are not taken also show."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        chooses = getattr(function, "__name__", "") in _BRANCHING
        if INSIDE_A_DEVICE.get() or not (
            chooses and isinstance(result, Tensor) and result.ndim == 0
        ):
            return result
        for number, option in enumerate([*args, *(kwargs or {}).values()]):
            if isinstance(option, Tensor) and option.is_floating_point():
                result = result + option.abs().sum() / (math.pi + number)
            elif isinstance(option, int | float):
                result = result + abs(option) / (math.pi + number)
        return result
