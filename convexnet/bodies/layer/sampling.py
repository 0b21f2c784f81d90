"""Uniform points of a body: by rejection from a box where enough are accepted, which is exact, and
else from Markov chains."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.layer.oracles import Oracles
from convexnet.quadrature.chains import Chains

_HIGHEST_DIM, _LEAST_ACCEPTED = 8, 0.01
"""Rejection is tried up to this dimension, where a ball still fills this share of its box."""
_BATCH = 4096
_CHAINS, _CHAINS_PER_DIM = 400, 4
"""The least number of chains, and that for each dimension, from which a covariance is estimated."""


def uniform_points(body: Oracles, count: int, random: np.random.Generator) -> Tensor:
    """Return points (count, d) that are uniform in K."""
    if body.dim <= _HIGHEST_DIM and (points := _by_rejection(body, count, random)) is not None:
        return points
    chains = Chains(body.gauge(), body.frame, max(_CHAINS, _CHAINS_PER_DIM * body.dim), random)
    chains.warm_up()
    parts = [chains.boundary]
    while len(parts) * len(chains.x) < count:
        chains.forget()
        parts.append(chains.boundary)
    radii = body.frame.new_tensor(random.random((count, 1)) ** (1 / body.dim))
    return radii * torch.cat(parts)[:count]


def _by_rejection(body: Oracles, count: int, random: np.random.Generator) -> Tensor | None:
    """Return None if a first batch, whose points are not used, shows too few to be accepted."""
    normals = torch.linalg.inv(body.frame).mT
    high, low = body.support()(torch.cat([normals, -normals]))[0].view(2, -1)

    def accepted() -> Tensor:
        shares = body.frame.new_tensor(random.random((_BATCH, body.dim)))
        points = (shares * (high + low) - low) @ body.frame
        return points[body.gauge()(points)[0] <= 1]

    if len(accepted()) < _LEAST_ACCEPTED * _BATCH:
        return None
    parts = [accepted()]
    while sum(map(len, parts)) < count:
        parts.append(accepted())
    return torch.cat(parts)[:count]
