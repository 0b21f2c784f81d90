"""The Jacobian, in the weights, of residuals that each depend on the jet at one node.

A residual is a function of its node's moments Mₙ = Σᵢ Eₙᵢ F(wᵢ), with Eₙᵢ = exp(wᵢ·uₙ). One
backward pass gives every aₙ = ∂rₙ/∂Mₙ, and then

    ∂rₙ/∂wᵢ = Eₙᵢ (uₙ aₙ·F(wᵢ) + ∇F(wᵢ)ᵀ aₙ),

an exponential times a polynomial in wᵢ: one matrix product for all nodes and units. For a user's
module, the jet stands in for the moments, and autodiff gives the gradient of aₙ · jet at each node.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from convexnet.networks.closed_form import jet_from_moments
from convexnet.networks.jet import Jet, autodiff_jet
from convexnet.networks.modules import Bound
from convexnet.networks.moments import exponentials, features
from convexnet.networks.sublinear import SublinearNet


@torch.no_grad()
def residual_jacobian(
    network: SublinearNet, u: Tensor, order: int, residual: Callable[[Jet], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return r (n,), ∂r/∂weightᵀ (n, d, m) and ∂r/∂log β (n,)."""
    count, dim = u.shape
    views, monomials = network.views(u), features(network.units, order)
    terms, shift = exponentials(views @ network.units.mT, 1)
    moments, log_beta = terms @ monomials, network.log_beta.expand(count).clone()
    with torch.enable_grad():
        inputs = moments.requires_grad_(), log_beta.requires_grad_()
        values = residual(network.combine(jet_from_moments(views, moments, shift), log_beta.exp()))
        by_moments, by_log_beta = torch.autograd.grad(values.sum(), inputs)

    polynomial = views[:, :, None] * by_moments[:, None, :]
    if order >= 1:
        polynomial[:, :, 0] += by_moments[:, 1 : 1 + dim]
    if order >= 2:
        quadratic = by_moments[:, 1 + dim :].unflatten(1, (dim, dim))
        polynomial[:, :, 1 : 1 + dim] += quadratic + quadratic.mT
    by_weight = (polynomial.flatten(0, 1) @ monomials.mT).unflatten(0, (-1, dim))
    by_weight.mul_(terms[:, None, :])

    size = len(network.group)
    if network.averaged:
        by_weight = by_weight.unflatten(0, (size, count)).sum(0)
    elif size > 1:
        turn = network.group.permute(1, 2, 0).flatten(1)
        by_weight = turn @ by_weight.view(count, dim * size, -1)
    return values.detach(), by_weight, by_log_beta


@torch.no_grad()
def module_jacobian(
    network: Bound, u: Tensor, order: int, residual: Callable[[Jet], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return r (n,), and its Jacobian (n, k) in the flattened `network.values`."""
    jet = [part.detach() for part in autodiff_jet(network, u, order) if part is not None]
    with torch.enable_grad():
        values = residual(Jet(*(part.requires_grad_() for part in jet)))
        by_jet = torch.autograd.grad(values.sum(), jet, materialize_grads=True)

    def paired(weights: dict[str, Tensor], node: Tensor, factors: tuple[Tensor, ...]) -> Tensor:
        own = autodiff_jet(Bound(network.module, weights), node[None], order)
        pairs = zip(factors, (part for part in own if part is not None), strict=True)
        return torch.stack([(factor * part).sum() for factor, part in pairs]).sum()

    rows = torch.func.vmap(torch.func.grad(paired), (None, 0, 0))(network.values, u, by_jet)
    return values.detach(), torch.cat([part.reshape(len(u), -1) for part in rows.values()], 1)
