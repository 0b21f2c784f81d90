"""Weights that make a network imitate a given sublinear function: starting shapes and growth."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.networks.groups import fold
from convexnet.networks.jet import Jet
from convexnet.networks.moments import blocks
from convexnet.networks.sublinear import SublinearNet


@torch.no_grad()
def imitation(
    target: Callable[[Tensor], Jet],
    cloud: Tensor,
    units: int,
    group: np.ndarray,
    softness: float,
    roundness: float = 0.02,
) -> SublinearNet:
    """Return a network of about `units` tied units that is close to `target` on the sphere.

    The units are tangent planes of the target at directions of `cloud`, spread so that the gaps
    between them are equal; `roundness` is the share of a ball that is mixed in for this choice.
    β is `softness` times their squared spacing: ripples in the curvature fall like
    exp(−2π² softness), while the smallest radius of curvature grows with β.
    """
    if len(group) > 1:
        cloud = cloud.new_tensor(fold(cloud.cpu().double().numpy(), group)[0])
    matrices, jet = cloud.new_tensor(group), target(cloud)
    ball = roundness * jet.value.mean()
    heights, planes = jet.value + ball, jet.gradient + ball * cloud
    seeds = _farthest(cloud, heights, planes, max(units // len(group), 1), matrices)
    u, tangents = cloud[seeds], planes[seeds]
    for _ in range(8):
        cell, _ = _cells(cloud, tangents, matrices)
        turned = (matrices[cell // len(u)] @ cloud[:, :, None])[:, :, 0]
        u = torch.nn.functional.normalize((1e-9 * u).index_add_(0, cell % len(u), turned), dim=1)
        facets = target(u).gradient
        tangents = facets + ball * u
    cell, reach = _cells(cloud, tangents, matrices)
    beta = softness * (heights - reach).mean() / (0.04 * (cloud.shape[1] - 1))
    # With all weights 0 the network is β log m. It can go no lower, so that must fit the target.
    beta = beta.minimum(jet.value.mean() / math.log(max(len(u) * len(group), 2)))

    # LSE exceeds the maximum by β times the entropy: draw each plane in until that is made up.
    wanted = target(u).value
    for _ in range(6):
        network = SublinearNet.from_weights(facets / beta, beta, matrices, tied=True)
        facets = facets - (network.jet(u, 0).value - wanted)[:, None] * u
    return SublinearNet.from_weights(facets / beta, beta, matrices, tied=True)


def _farthest(cloud: Tensor, heights: Tensor, planes: Tensor, count: int, group: Tensor) -> Tensor:
    """Return the indices of `count` planes, each chosen where the orbits of the earlier ones fall
    furthest below the `heights`."""
    gap, picks = torch.full_like(heights, torch.inf), []
    columns = cloud.mT.contiguous()
    for _ in range(count):
        picks.append(gap.argmax())
        gap = torch.minimum(gap, heights - (planes[picks[-1]] @ group @ columns).amax(0))
    return torch.stack(picks)


def _cells(cloud: Tensor, planes: Tensor, group: Tensor) -> tuple[Tensor, Tensor]:
    """Return which plane of the orbits is highest in each direction, and its height."""
    orbit = (planes @ group).flatten(0, 1)
    parts = [(cloud[part] @ orbit.mT).max(1) for part in blocks(len(cloud), len(orbit), cloud)]
    return torch.cat([part.indices for part in parts]), torch.cat([part.values for part in parts])
