"""The kernel of the network: the moments Σᵢ exp(wᵢ·u) F(wᵢ) for F = (1, w, w wᵀ).

Nodes are the last axis, and pass in blocks that stay in cache. The backward pass recomputes the
exponentials, so nothing of size units × nodes is kept beyond one block.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from convexnet import threads

_THREADED = 8e6
"""Above this product of units and nodes, several threads are worth having."""


def blocks(count: int, width: int, like: Tensor, least: int = 16) -> Iterator[slice]:
    """Split `count` rows of `width` entries into blocks that suit the device of `like`."""
    rows = max((2**17 if like.is_cpu else 2**24) // max(width, 1), least)
    return (slice(start, start + rows) for start in range(0, count, rows))


def features(weight: Tensor, order: int) -> Tensor:
    """Return the monomials of each unit up to the given degree, (..., m, 1 + d + d²) at most."""
    columns = [weight.new_ones(*weight.shape[:-1], 1)]
    if order >= 1:
        columns.append(weight)
    if order >= 2:
        columns.append((weight[..., :, None] * weight[..., None, :]).flatten(-2))
    return torch.cat(columns, -1)


def lowest_exponent(like: Tensor) -> float:
    """Return a floor for exponents: denormal results would slow `exp` and products tenfold."""
    return -200.0 if like.dtype == torch.float64 else -40.0


def exponentials(z: Tensor, axis: int, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Turn z into exp(z − shift), and return it with the shift, by default the maximum."""
    shift = z.amax(axis, keepdim=True) if shift is None else shift
    return z.sub_(shift).clamp_(lowest_exponent(z), 0.0).exp_(), shift


class Moments:
    """The moments at all nodes, with their backward pass.

    `sums` (..., k, n) is Fᵀ exp(W u − `shift`), for nodes u (..., d, n) and W (..., m, d).

    Weights of a small `sharpness` need no shift, which saves three of the four passes.
    """

    def __init__(self, u: Tensor, weight: Tensor, order: int, sharpness: float) -> None:
        self.u, self.weight, self.order = u, weight, order
        self.monomials, (units, count) = features(weight, order), (weight.shape[-2], u.shape[-1])
        self.large = weight[..., 0].numel() * count > _THREADED
        batch, mild = weight.shape[:-2], 2 * sharpness < -lowest_exponent(u)
        self.shift = None if mild else u.new_empty(*batch, 1, count)
        self.sums = u.new_empty(*batch, self.monomials.shape[-1], count)
        # Each block's nodes, and its weights.
        self.parts: list[tuple[Any, Any]] = [((..., s), ...) for s in blocks(count, units, u)]
        if batch:
            self.parts = [(s, s) for s in blocks(len(weight), units * count, u, 1)]
        terms = None
        with threads.all_if(self.large):
            for nodes, own in self.parts:
                terms = self._terms(nodes, own, True)
                self.sums[nodes] = self.monomials[own].mT @ terms
        self.only_block = terms if len(self.parts) == 1 else None

    def _terms(self, nodes: Any, own: Any, first: bool) -> Tensor:
        z = self.weight[own] @ self.u[nodes]
        if self.shift is None:
            return z.exp_()
        if not first:
            return exponentials(z, -2, self.shift[nodes])[0]
        terms, self.shift[nodes] = exponentials(z, -2)
        return terms

    def backward(self, upstream: Tensor, by_u: Tensor | None) -> Tensor:
        """Return the gradient in W from that in `sums`, and add the one in u to `by_u`."""
        by_weight, by_monomials = torch.zeros_like(self.weight), torch.zeros_like(self.monomials)
        with threads.all_if(self.large):
            for nodes, own in self.parts:
                terms = self.only_block
                terms = self._terms(nodes, own, False) if terms is None else terms
                by_exponent = (self.monomials[own] @ upstream[nodes]).mul_(terms)
                by_weight[own] += (self.u[nodes] @ by_exponent.mT).mT
                if self.order:
                    by_monomials[own] += (upstream[nodes] @ terms.mT).mT
                if by_u is not None:
                    by_u[nodes] += self.weight[own].mT @ by_exponent
        dim = self.weight.shape[-1]
        if self.order >= 1:
            by_weight += by_monomials[..., 1 : 1 + dim]
        if self.order >= 2:  # The upstream gradient of the second moments is symmetric.
            squares = by_monomials[..., 1 + dim :].unflatten(-1, (dim, dim))
            by_weight.add_((squares * self.weight[..., None, :]).sum(-1), alpha=2)
        return by_weight
