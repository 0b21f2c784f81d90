"""The kernel of the network: the moments Σᵢ exp(wᵢ·u) F(wᵢ) for F = (1, w, w wᵀ).

Nodes pass in blocks that stay in cache, and the backward pass recomputes the exponentials, so
nothing of size nodes × units is kept.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


def blocks(count: int, width: int, like: Tensor) -> Iterator[slice]:
    """Split `count` rows of `width` entries into blocks that suit the device of `like`."""
    rows = max((2**17 if like.is_cpu else 2**24) // max(width, 1), 16)
    return (slice(start, start + rows) for start in range(0, count, rows))


def features(weight: Tensor, order: int) -> Tensor:
    """Return the monomials of each unit up to the given degree, (m, 1 + d + d²) at most."""
    columns = [weight.new_ones(len(weight), 1)]
    if order >= 1:
        columns.append(weight)
    if order >= 2:
        columns.append((weight[:, :, None] * weight[:, None, :]).flatten(1))
    return torch.cat(columns, 1)


def lowest_exponent(like: Tensor) -> float:
    """Return a floor for exponents: denormal results would slow `exp` and products tenfold."""
    return -200.0 if like.dtype == torch.float64 else -40.0


def exponentials(u: Tensor, weight: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return exp(wᵢ·u − shift), (n, m), and the shift (n, 1), by default the row's maximum."""
    z = u @ weight.mT
    if shift is None:
        shift = z.amax(1, keepdim=True)
    return z.sub_(shift).clamp_(lowest_exponent(z), 0.0).exp_(), shift


class Moments(torch.autograd.Function):
    """(u, W, F) ↦ (exp(u Wᵀ − shift) F, shift). The shift cancels later, so it is a constant."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, weight: Tensor, monomials: Tensor) -> tuple[Tensor, Tensor]:
        moments, shift = u.new_empty(len(u), monomials.shape[1]), u.new_empty(len(u), 1)
        parts = list(blocks(len(u), len(weight), u))
        ctx.only_block = None
        for part in parts:
            terms, shift[part] = exponentials(u[part], weight)
            torch.mm(terms, monomials, out=moments[part])
            ctx.only_block = terms if len(parts) == 1 else None
        ctx.save_for_backward(u, weight, monomials, shift)
        ctx.mark_non_differentiable(shift)
        return moments, shift

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        u, weight, monomials, shift = ctx.saved_tensors
        by_u = torch.empty_like(u) if ctx.needs_input_grad[0] else None
        by_weight = weight.new_zeros(weight.shape[::-1])
        by_monomials = weight.new_zeros(monomials.shape[::-1])
        for part in blocks(len(u), len(weight), u):
            terms = ctx.only_block
            if terms is None:
                terms = exponentials(u[part], weight, shift[part])[0]
            by_monomials.addmm_(upstream[part].mT, terms)
            by_exponent = (upstream[part] @ monomials.mT).mul_(terms)
            by_weight.addmm_(u[part].mT, by_exponent)
            if by_u is not None:
                by_u[part] = by_exponent @ weight
        return by_u, by_weight.mT, by_monomials.mT
