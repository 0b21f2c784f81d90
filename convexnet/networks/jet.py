"""A sublinear function with its derivatives on the unit sphere."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Jet(NamedTuple):
    """p (..., n), ∇p (..., n, d) and ∇²p (..., n, d, d); None beyond the order asked for."""

    value: Tensor
    maybe_gradient: Tensor | None = None
    maybe_hessian: Tensor | None = None

    @property
    def gradient(self) -> Tensor:
        assert self.maybe_gradient is not None, "this needs a jet of order 1"
        return self.maybe_gradient

    @property
    def hessian(self) -> Tensor:
        assert self.maybe_hessian is not None, "this needs a jet of order 2"
        return self.maybe_hessian


def autodiff_jet(function: Callable[[Tensor], Tensor], u: Tensor, order: int) -> Jet:
    """Differentiate any function from (n, d) to (n,) or (n, 1) by nested autodiff. Each value
    depends on its own row alone, so the derivatives of sums over the rows hold those of all."""

    def total(x: Tensor) -> tuple[Tensor, Tensor]:
        values = function(x).reshape(len(x))
        return values.sum(), values

    def total_gradient(x: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        gradients, values = torch.func.grad(total, has_aux=True)(x)
        return gradients.sum(0), (values, gradients)

    if order == 0:
        return Jet(total(u)[1])
    if order == 1:
        return Jet(*total_gradient(u)[1])
    hessians, (values, gradients) = torch.func.jacrev(total_gradient, has_aux=True)(u)
    return Jet(values, gradients, hessians.movedim(0, 1))


def jet_of(function: Callable[[Tensor], Tensor], u: Tensor, order: int) -> Jet:
    """Use the function's own closed form `jet(u, order)` if it has one, else autodiff."""
    closed_form = getattr(function, "jet", None)
    if closed_form:
        return closed_form(u, order)
    if u.dim() == 2:
        return autodiff_jet(function, u, order)
    jet = autodiff_jet(function, u.flatten(0, -2), order)
    return Jet(*(part.unflatten(0, u.shape[:-1]) for part in jet if part is not None))
