"""Value, gradient and Hessian of q(x) = |x| LSE(W x/|x|) at unit vectors u.

With s = softmax(W u), μ = Wᵀs, S the entropy of s, C the covariance of the units under s, and
P = I − u uᵀ:

    q = LSE(W u)        ∇q = μ + S u        ∇²q = P (C + S I) P
"""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from convexnet.networks.jet import Jet
from convexnet.networks.moments import Moments, blocks, features, lowest_exponent


def lse_jet(u: Tensor, weight: Tensor, order: int, sharpness: float) -> Jet:
    """Evaluate at u (n, d) for weights (m, d), or for a batch of networks (b, m, d)."""
    if weight.dim() > 2:
        return centred_jet(u, weight, order)
    # The raw second moment loses eps·|W| of the Hessian, relative to the size of the body.
    limit = 1e4 if u.dtype == torch.float64 else 1e2
    if order < 2 or not len(u) or sharpness < limit:
        return jet_from_moments(u, *Moments.apply(u, weight, features(weight, order)))
    parts = [
        checkpoint(centred_jet, u[part], weight, order, use_reentrant=False)
        if torch.is_grad_enabled()
        else centred_jet(u[part], weight, order)
        for part in blocks(len(u), weight.numel() // 2, u)
    ]
    return Jet(*(torch.cat(column) for column in zip(*parts, strict=True)))


def jet_from_moments(u: Tensor, moments: Tensor, shift: Tensor) -> Jet:
    """Assemble the jet from the output of `Moments`, whose width tells the order."""
    dim = u.shape[-1]
    if moments.shape[1] == 1:
        return Jet((moments.log() + shift)[:, 0])
    total, first, second = moments.split([1, dim, moments.shape[1] - 1 - dim], 1)
    value, mean = total.log() + shift, first / total
    entropy = value - (mean * u).sum(1, keepdim=True)
    covariance = None
    if second.shape[1]:
        covariance = (second / total).unflatten(1, (dim, dim)) - mean[:, :, None] * mean[:, None]
    return _assemble(u, value[:, 0], mean, entropy, covariance)


def centred_jet(u: Tensor, weight: Tensor, order: int) -> Jet:
    """Compute the jet with S and C in centred form, free of cancellation for any |W|."""
    z = u @ weight.mT
    shift = z.detach().amax(-1, keepdim=True)
    z = (z - shift).clamp_min(lowest_exponent(z))
    terms = z.exp()
    total = terms.sum(-1, keepdim=True)
    value = (total.log() + shift)[..., 0]
    if order == 0:
        return Jet(value)
    softmax = terms / total
    mean = softmax @ weight
    entropy = total.log() - (softmax * z).sum(-1, keepdim=True)
    covariance = None
    if order == 2:
        spread = weight[..., None, :, :] - mean[..., None, :]
        covariance = (spread * softmax[..., None]).mT @ spread
    return _assemble(u, value, mean, entropy, covariance)


def _assemble(
    u: Tensor, value: Tensor, mean: Tensor, entropy: Tensor, covariance: Tensor | None
) -> Jet:
    gradient = mean + entropy * u
    if covariance is None:
        return Jet(value, gradient)
    # P C P + S P = C + S I − u aᵀ − a uᵀ, with a = C u − ½ (u·C u − S) u.
    along = (covariance * u[..., None, :]).sum(-1)
    along = along - 0.5 * ((along * u).sum(-1, keepdim=True) - entropy) * u
    cross = u[..., :, None] * along[..., None, :]
    identity = torch.eye(u.shape[-1], dtype=u.dtype, device=u.device)
    return Jet(value, gradient, covariance + entropy[..., None] * identity - cross - cross.mT)
