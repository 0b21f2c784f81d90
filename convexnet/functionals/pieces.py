"""How a functional tells the optimiser of its kinks on a polytope.

A width, a radius or a multiple eigenvalue is a maximum or a minimum of smooth pieces. An optimiser
that knows all the pieces near the extreme reaches the kink to rounding.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies import extremes
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.pieces import LocalModel, Pieces
from convexnet.errors import Inadmissible
from convexnet.formulas import Term
from convexnet.functionals.functional import functional_named
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread

_ONE_BY_ONE = 3
"""Up to this many gradients are computed one by one, as a batch would not pay."""
CLUSTER = 0.1
"""Eigenvalues within this relative distance may meet in one step."""


class LocalPolytope:
    """A polytope whose `points` (n, d) are about to move. `geometry` holds its hull about `center`,
    and `shape` its `Measurements`, which are differentiable in the points.

    Most geometric formulas need the hull alone, so the tensors are only made on demand.
    """

    shape: Any

    def __init__(
        self, vertices: np.ndarray, center: np.ndarray, geometry: Geometry, like: Tensor
    ) -> None:
        self.vertices, self.center, self.geometry, self.like = vertices, center, geometry, like

    @functools.cached_property
    def points(self) -> Tensor:
        return self.like.new_tensor(self.vertices).requires_grad_()

    @property
    def has_tensors(self) -> bool:
        return "points" in vars(self)

    def model(self, term: Term) -> LocalModel | None:
        """Return a functional's local model, if it has one."""
        model = functional_named(term[0]).model
        return None if model is None else model(self, term[1])

    def gradient(self, value: Tensor) -> np.ndarray:
        """Return the derivatives (n · d,) of a number in the coordinates of the points."""
        return array(gradients(value, [self.points])[0]).ravel()


def gradients(value: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
    """Return a number's gradient in each input, which is zero where it does not depend on that."""
    if not math.isfinite(value.item()):
        raise Inadmissible("the formula is not finite on this polytope")
    found: Any = [None] * len(inputs)
    if value.requires_grad:
        found = torch.autograd.grad(value, inputs, retain_graph=True, allow_unused=True)
    pairs = zip(found, inputs, strict=True)
    return [torch.zeros_like(given) if part is None else part for part, given in pairs]


def jacobians(values: Tensor, inputs: list[Tensor]) -> list[np.ndarray]:
    """Return the derivatives (m, ...) of values (m,) in each input."""
    if len(values) <= _ONE_BY_ONE or not values.requires_grad:
        rows = [[array(part) for part in gradients(value, inputs)] for value in values]
        return [np.array(column) for column in zip(*rows, strict=True)]
    rows_ = torch.ones_like(values).diag()
    keys = {"retain_graph": True, "allow_unused": True, "is_grads_batched": True}
    found = torch.autograd.grad(values, inputs, rows_, **keys)
    return [
        np.zeros((len(values), *given.shape)) if part is None else array(part)
        for part, given in zip(found, inputs, strict=True)
    ]


def geometric(
    model: Callable[[Geometry], LocalModel],
) -> Callable[[LocalPolytope, Any], LocalModel]:
    """Return the model of a functional that a function of `bodies/extremes.py` gives."""
    return lambda polytope, argument: model(polytope.geometry)


def support_model(polytope: LocalPolytope, direction: tuple[float, ...]) -> LocalModel:
    model = extremes.support(polytope.geometry, np.array(direction))
    return model._replace(value=model.value + polytope.center @ direction)


def meeting(values: np.ndarray, k: int, above: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where eigenvalues meet the k-th, its pieces are Rayleigh quotients of mixtures of modes.

    Return a few mixtures (m, count), whose quotients tell all the others, and the matrix (p, m)
    that makes the pieces from those.
    """
    side = np.arange(k - 1, -1, -1) if above else np.arange(k - 1, len(values))
    near = side[np.abs(values[side] - values[k - 1]) <= CLUSTER * abs(values[k - 1])][:3]
    count, basis = len(near), np.eye(len(values))[near]
    if count == 1:
        return basis, np.ones((1, 1))
    first, second = np.triu_indices(count, 1)
    directions = np.vstack([np.eye(count), spread(count, 47 if count == 2 else 200)])
    # The quotient of the sum of two modes is the mean of their own, plus their coupling.
    couplings, pairs = 2 * directions[:, first] * directions[:, second], np.eye(count)
    own = directions**2 - couplings @ (pairs[first] + pairs[second]) / 2
    return np.vstack([basis, basis[first] + basis[second]]), np.hstack([own, couplings])


def eigenvalue_model(boundary: str, polytope: LocalPolytope, argument: Any) -> LocalModel:
    k, coefficient = argument if isinstance(argument, tuple) else (argument, None)
    spectrum = polytope.shape.spectrum(boundary, k + polytope.shape.dim, coefficient)
    values = array(spectrum.values)

    def pieces(above: bool) -> Pieces:
        distinct = np.array(spectrum.distinct or range(len(values)))
        mixtures, combination = meeting(values[distinct], int((distinct < k).sum()), above)
        if len(mixtures) == 1:
            return Pieces(values[[k - 1]], polytope.gradient(spectrum.values[k - 1])[None])
        mixtures = mixtures @ np.eye(len(values))[distinct]
        quotients = spectrum.quotients(spectrum.values.new_tensor(mixtures))
        slopes = np.array([polytope.gradient(quotient) for quotient in quotients])
        return Pieces(combination @ (mixtures @ values / mixtures.sum(1)), combination @ slopes)

    return LocalModel(values[k - 1], pieces)


def soft_kth(values: Tensor, k: int, softness: float) -> Tensor:
    """Return a smooth form of the k-th of rising values.

    That value is Sₖ − Sₖ₋₁, where Sₖ is the least sum of k of them. Softening those minima gives a
    symmetric function, which stays smooth where eigenvalues cross.
    """
    if not softness:
        return values[k - 1]
    width = softness * values.abs().mean()
    exponents = (values[k - 1].detach() - values) / width
    sums, totals = torch.zeros_like(values), [values.new_zeros(())]
    for chosen in range(k):
        sums = (sums[: len(values) - chosen] + exponents[chosen:]).logcumsumexp(0)
        totals.append(sums[-1])
    return values[k - 1].detach() - width * (totals[-1] - totals[-2])
