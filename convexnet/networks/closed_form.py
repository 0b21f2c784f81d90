"""Value, gradient and Hessian of q(x) = |x| LSE(W x/|x|) at unit vectors u.

With s = softmax(W u), μ = Wᵀs, S the entropy of s, C the covariance of the units under s, and
P = I − u uᵀ:

    q = LSE(W u)        ∇q = μ + S u        ∇²q = P (C + S I) P
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from convexnet.networks.jet import Jet
from convexnet.networks.moments import Moments, blocks, lowest_exponent


def lse_jet(u: Tensor, weight: Tensor, order: int, sharpness: float) -> Jet:
    """Evaluate at u (n, d) for weights (m, d), or for a batch of networks (b, m, d)."""
    # The raw second moment loses eps·|W| of the Hessian, relative to the size of the body.
    limit = 1e4 if u.dtype == torch.float64 else 1e2
    if order < 2 or not u.numel() or sharpness < limit:
        if torch.is_grad_enabled() and (u.requires_grad or weight.requires_grad):
            return Jet(*_Fused.apply(u, weight, order, sharpness))
        return Jet(*_Pass(u, weight, order, sharpness).jet)
    if weight.dim() > 2:
        return centred_jet(u, weight, order)
    parts = [
        checkpoint(centred_jet, u[part], weight, order, use_reentrant=False)
        if torch.is_grad_enabled()
        else centred_jet(u[part], weight, order)
        for part in blocks(len(u), weight.numel() // 2, u)
    ]
    return Jet(*(torch.cat(column) for column in zip(*parts, strict=True)))


class _Statistics(NamedTuple):
    """What the jet is made of; None beyond its order. Here and below the nodes are the last axis:
    u is (..., d, n), numbers are (..., 1, n), and matrices are (..., d, d, n)."""

    value: Tensor
    means: Tensor | None = None
    """μ in the first d rows, which the means of the products wᵢwᵢᵀ may follow."""
    entropy: Tensor | None = None
    inner: Tensor | None = None
    """C + S I."""


def _statistics(u: Tensor, sums: Tensor, shift: Tensor | None) -> _Statistics:
    """Return the statistics from the moments Σ exp(wᵢ·u − shift) (1, wᵢ, wᵢwᵢᵀ), whose number tells
    the order."""
    dim, total = u.shape[-2], sums[..., :1, :]
    value = total.log() if shift is None else total.log() + shift
    if sums.shape[-2] == 1:
        return _Statistics(value)
    means = sums[..., 1:, :] / total
    mean = means[..., :dim, :]
    entropy = value - _dot(mean, u)
    if means.shape[-2] == dim:
        return _Statistics(value, means, entropy)
    second = means[..., dim:, :].unflatten(-2, (dim, dim))
    inner = second.addcmul(mean.unsqueeze(-2), mean.unsqueeze(-3), value=-1)
    inner.diagonal(0, -3, -2).add_(entropy.mT)
    return _Statistics(value, means, entropy, inner)


def _assembled(u: Tensor, statistics: _Statistics) -> list[Tensor]:
    """Return q, ∇q and ∇²q as far as the statistics go, in the layout of a `Jet`."""
    value, means, entropy, inner = statistics
    jet = [value[..., 0, :]]
    if means is not None and entropy is not None:
        jet.append(means[..., : u.shape[-2], :].addcmul(entropy, u).mT.contiguous())
    if inner is not None:
        jet.append(_projected(inner, u).movedim(-1, -3).contiguous())
    return jet


class _Pass:
    """One forward and backward pass of the jet, without autograd, whose many small steps would cost
    more than the kernel. In the backward pass, `by_x` is the gradient with respect to x."""

    def __init__(self, u: Tensor, weight: Tensor, order: int, sharpness: float) -> None:
        self.order = order
        self.u = u.mT.contiguous().expand(*weight.shape[:-2], -1, -1)
        self.moments = Moments(self.u, weight, order, sharpness)
        self.statistics = _statistics(self.u, self.moments.sums, self.moments.shift)
        self.jet = _assembled(self.u, self.statistics)

    def backward(self, upstream: tuple[Tensor, ...], moving: bool) -> tuple[Tensor | None, Tensor]:
        """Return the gradients in the nodes, if they are `moving`, and in the weights."""
        u, by_value = self.u, upstream[0].unsqueeze(-2)
        _, means, entropy, inner = self.statistics
        by_u = torch.zeros_like(u) if moving else None
        by_sums = [by_value]
        if means is not None and entropy is not None:
            mean, by_gradient = means[..., : u.shape[-2], :], upstream[1].mT.contiguous()
            by_entropy, by_means = _dot(by_gradient, u), by_gradient
            if inner is not None:
                outer = upstream[2].movedim(-3, -1).contiguous()
                outer = (outer + outer.transpose(-3, -2)).mul_(0.5)
                by_inner = _projected(outer, u)
                by_entropy += by_inner.flatten(-3, -2)[..., :: u.shape[-2] + 1, :].sum(-2, True)
                by_means = by_means.add(_image(by_inner, mean), alpha=-2)
            by_means = by_means.addcmul(by_entropy, u, value=-1)
            if inner is not None:
                by_means = torch.cat([by_means, by_inner.flatten(-3, -2)], -2)
            by_sums = [by_value + by_entropy - _dot(by_means, means), by_means]
            if by_u is not None:
                by_u += entropy * by_gradient - by_entropy * mean
            if by_u is not None and inner is not None:
                for left, right in ((outer, inner), (inner, outer)):
                    image = _image(right, u)
                    by_u -= 2 * _image(left, image - _dot(image, u) * u)
        total = self.moments.sums[..., :1, :]
        by_weight = self.moments.backward(torch.cat(by_sums, -2).div_(total), by_u)
        return None if by_u is None else by_u.mT, by_weight


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-2, True)


def _image(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-3)).sum(-2)


def _projected(matrix: Tensor, u: Tensor) -> Tensor:
    """P A P = A − u aᵀ − a uᵀ for a symmetric A, with a = A u − ½ (u·A u) u."""
    along = _image(matrix, u)
    cross = u.unsqueeze(-2) * along.addcmul(_dot(along, u), u, value=-0.5).unsqueeze(-3)
    return (matrix - cross).sub_(cross.transpose(-3, -2))


class _Fused(torch.autograd.Function):
    """A `_Pass` as one operation of autograd."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, weight: Tensor, order: int, sharpness: float) -> Any:
        ctx.work, ctx.nodes = _Pass(u, weight, order, sharpness), u.shape
        ctx.save_for_backward(weight)
        jet, ctx.work.jet = ctx.work.jet, []  # This avoids a reference cycle.
        return tuple(jet)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # This refuses weights that have changed since.
        by_u, by_weight = ctx.work.backward(upstream, ctx.needs_input_grad[0])
        return None if by_u is None else by_u.sum_to_size(ctx.nodes), by_weight, None, None


def jet_from_moments(u: Tensor, moments: Tensor, shift: Tensor) -> Jet:
    """Assemble the jet under autograd, from moments (n, k) whose number tells the order."""
    return Jet(*_assembled(u.mT, _statistics(u.mT, moments.mT, shift.mT)))


def centred_jet(u: Tensor, weight: Tensor, order: int) -> Jet:
    """Compute the jet with S and C in centred form, free of cancellation for any |W|."""
    z = u @ weight.mT
    shift = z.detach().amax(-1, keepdim=True)
    z = (z - shift).clamp_min(lowest_exponent(z))
    terms = z.exp()
    total = terms.sum(-1, keepdim=True)
    value = total.log() + shift
    if order == 0:
        return Jet(value[..., 0])
    softmax = terms / total
    mean = softmax @ weight
    entropy = total.log() - (softmax * z).sum(-1, keepdim=True)
    inner = None
    if order == 2:
        spread = weight[..., None, :, :] - mean[..., None, :]
        covariance = (spread * softmax[..., None]).mT @ spread
        inner = (covariance + entropy.expand_as(mean).diag_embed()).movedim(-3, -1)
    return Jet(*_assembled(u.expand_as(mean).mT, _Statistics(value.mT, mean.mT, entropy.mT, inner)))
