"""Networks with fewer or more units, close to a given one at the directions that matter."""

import math

import torch
from torch import Tensor

from convexnet.networks.sublinear import SublinearNet


def _exponents(network: SublinearNet, u: Tensor) -> Tensor:
    """Return w·u as (nodes, group elements, rows of `weight`)."""
    return (u @ network.units.mT).view(len(u), -1, len(network.weight))


def pruned(network: SublinearNet, u: Tensor, size: int) -> SublinearNet:
    """Drop, one by one, the rows of `weight` whose removal changes the values at u least."""
    exponents = _exponents(network, u).logsumexp(1)
    weight = network.weight
    while len(weight) > size:
        top, leader = exponents.topk(2, dim=1)
        share = exponents.softmax(1)
        # Where one unit has nearly all the share, removing it costs the gap to the runner-up.
        change = -torch.log1p(-share.clamp_max(0.999))
        gap = torch.maximum(change.gather(1, leader[:, :1]), top[:, :1] - top[:, 1:])
        worst = int(change.scatter(1, leader[:, :1], gap).square().sum(0).argmin())
        kept = [index for index in range(len(weight)) if index != worst]
        exponents, weight = exponents[:, kept], weight[kept]
    before = network.jet(u, 0).value.mean()
    beta = network.beta * before / (network.beta * exponents.logsumexp(1).mean())
    return SublinearNet.from_weights(weight, beta, network.group, network.tied)


def split(network: SublinearNet, u: Tensor, blame: Tensor, more: int) -> SublinearNet:
    """Split the `more` rows that carry most of `blame` (n,), a weight for each direction u, along
    their cells' long axes."""
    weight, group = network.weight, network.group
    share = _exponents(network, u).flatten(1).softmax(1).view(len(u), -1, len(weight))
    load = (share * blame[:, None, None]).flatten(0, 1)
    chosen = load.sum(0).topk(more).indices
    views = (u @ group[: share.shape[1]].mT).transpose(0, 1).flatten(0, 1)
    cells = share.flatten(0, 1)[:, chosen].mT + 1e-12
    cells = cells / cells.sum(1, keepdim=True)
    middle = cells @ views
    squares = (cells @ (views[:, :, None] * views[:, None, :]).flatten(1)).view(
        more, -1, u.shape[1]
    )
    spreads, axes = torch.linalg.eigh(squares - middle[:, :, None] * middle[:, None, :])
    outward = middle / middle.square().sum(1, keepdim=True).clamp_min(0.25)
    along = axes[:, :, -1] - (axes[:, :, -1] * middle).sum(1, keepdim=True) * outward
    step = 0.7 * along / spreads[:, -1:].clamp_min(1e-4).sqrt()
    lowered = weight[chosen] - (math.log(2) + 0.2) * outward
    weight = torch.cat([weight.index_copy(0, chosen, lowered + step), lowered - step])
    return SublinearNet.from_weights(weight, network.beta, group, network.tied)
