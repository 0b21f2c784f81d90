"""Sums of fundamental solutions, in blocks, with nothing of size points × sources in the graph."""

from typing import Any

import torch
from torch import Tensor

from convexnet.networks.moments import blocks


def _squares(x: Tensor, y: Tensor) -> Tensor:
    return torch.addmm(y.square().sum(1), x, y.mT, alpha=-2).add_(x.square().sum(1, keepdim=True))


def _profile(s: Tensor, dim: int, order: int) -> Tensor:
    """Return the kernel as a function of the squared distance s, or its derivative; s is
    overwritten."""
    if dim == 2 and order == 0:
        return s.log_()
    power = dim / 2 - 1
    factor = [1.0, -power or 1.0, power * (power + 1) or -1.0][order]
    s = s.rsqrt_() if dim == 3 else s.reciprocal_()
    exponent = round((power + order) * (2 if dim == 3 else 1))
    terms = s.square().square_().mul_(s) if exponent == 5 else s.pow_(exponent)
    return terms if order == 0 else terms.mul_(factor)


def matrix(x: Tensor, images: Tensor) -> Tensor:
    """Return the kernel (n, m), summed over the images (g, m, d) of each source."""
    y, result = images.flatten(0, 1), x.new_empty(len(x), images.shape[1])
    for part in blocks(len(x), len(y), x):
        terms = _profile(_squares(x[part], y), x.shape[1], 0)
        result[part] = terms.unflatten(1, images.shape[:2]).sum(1)
    return result


def pairing_gradients(x: Tensor, y: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradients in x and y of Σ leftᵢₖ ψ(xᵢ − yⱼ) rightⱼₖ."""
    by_x, by_y = torch.empty_like(x), x.new_zeros(x.shape[1] + 1, len(y))
    lifted_x, lifted_y = (torch.nn.functional.pad(z, (0, 1), value=1.0) for z in (x, y))
    for part in blocks(len(x), len(y), x):
        terms = _profile(_squares(x[part], y), x.shape[1], 1).mul_(left[part] @ right.mT)
        sums = terms @ lifted_y
        by_x[part] = 2 * (x[part] * sums[:, -1:] - sums[:, :-1])
        by_y.addmm_(lifted_x[part].mT, terms)
    return by_x, 2 * (y * by_y[-1, :, None] - by_y[:-1].mT)


class Potential(torch.autograd.Function):
    """(x, y, c) ↦ Σⱼ cⱼ ψ(x − yⱼ), (n,)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, charges: Tensor) -> Tensor:
        ctx.save_for_backward(x, y, charges)
        parts = blocks(len(x), len(y), x)
        return torch.cat([_profile(_squares(x[p], y), x.shape[1], 0) @ charges for p in parts])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        x, y, charges = ctx.saved_tensors
        moved = pairing_gradients(x, y, upstream[:, None], charges[:, None])
        return *moved, Potential.apply(y, x, upstream)


class Flux(torch.autograd.Function):
    """(x, v, y, c) ↦ Σⱼ cⱼ v·∇ψ(x − yⱼ), (n,), for one vector v at each point."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, v: Tensor, y: Tensor, charges: Tensor) -> Tensor:
        weighted = torch.nn.functional.pad(y, (0, 1), value=1.0) * charges[:, None]
        parts = blocks(len(x), len(y), x)
        sums = torch.cat([_profile(_squares(x[p], y), x.shape[1], 1) @ weighted for p in parts])
        gradient = 2 * (x * sums[:, -1:] - sums[:, :-1])
        ctx.save_for_backward(x, v, y, charges, gradient)
        return (gradient * v).sum(1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        x, v, y, charges, gradient = ctx.saved_tensors
        v, dim = v * upstream[:, None], x.shape[1]
        by_x, by_y, by_charges = torch.empty_like(x), torch.zeros_like(y), torch.zeros_like(charges)
        for part in blocks(len(x), len(y), x):
            s = _squares(x[part], y)
            first, second = _profile(s.clone(), dim, 1), _profile(s, dim, 2)
            along = (x[part] * v[part]).sum(1, keepdim=True) - v[part] @ y.mT
            by_charges += 2 * (first * along).sum(0)
            first, second = first.mul_(2 * charges), second.mul_(along).mul_(4 * charges)
            by_x[part] = first.sum(1, True) * v[part] + second.sum(1, True) * x[part] - second @ y
            by_y += second.sum(0)[:, None] * y - first.mT @ v[part] - second.mT @ x[part]
        return by_x, gradient * upstream[:, None], by_y, by_charges
