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
    """Differentiate any function from (n, d) to (n,) or (n, 1) by nested autodiff."""

    def single(x: Tensor) -> Tensor:
        return function(x[None]).reshape(())

    gradient = torch.func.grad(single)
    return Jet(
        function(u).reshape(len(u)),
        torch.func.vmap(gradient)(u) if order >= 1 else None,
        torch.func.vmap(torch.func.jacrev(gradient))(u) if order >= 2 else None,
    )


def jet_of(function: Callable[[Tensor], Tensor], u: Tensor, order: int) -> Jet:
    """Use the function's own closed form `jet(u, order)` if it has one, else autodiff."""
    closed_form = getattr(function, "jet", None)
    return closed_form(u, order) if closed_form else autodiff_jet(function, u, order)
