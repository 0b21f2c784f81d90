"""Penalties that hold what an objective does not see, and signs that a shape degenerates.

Every penalty vanishes at a well-resolved optimum.
"""

import math

import torch
from torch import Tensor

from convexnet.functionals.integrals import middle
from convexnet.functionals.measurements import Measurements
from convexnet.networks.sublinear import SublinearNet

_SIZE, _FLATNESS = math.log(300), math.log(30)
"""By these factors a shape may grow, shrink or flatten before it counts as degenerate."""


def pins(shape: Measurements, sharpest: float) -> Tensor:
    """The centre stays in the middle and K stays roughly round, or the nodes would crowd on one
    side; edges stay as round as the nodes resolve, or the optimiser would hide gains between them.
    """
    body, values = shape.body, shape.sampling.jet(0).value
    offset = torch.linalg.solve(body.transform, middle(shape.sampling))
    radius = values.mean(-1, keepdim=True) ** (-1 if body.kind == "gauge" else 1)
    excess = [(values.amax(-1) / values.amin(-1) / (body.dim + 0.5)).log()]
    if isinstance(body.network, SublinearNet):
        excess.append((body.network.weight.norm(dim=-1).amax(-1) / sharpest).log())
    return 0.1 * ((offset / radius).square().sum() + (torch.stack(excess).relu() ** 3).sum())


def extent(shape: Measurements) -> Tensor:
    """Return the logarithms of the body's radius, and of its length over its thickness."""
    sampling = shape.sampling
    offsets = shape.body.frame(sampling.rule.nodes, sampling.jet(1))[0]
    moments = sampling.rule.integrate_squares(offsets, torch.ones_like(offsets[:, 0]))
    logarithms = torch.linalg.eigvalsh(moments).log() / 2
    return torch.stack([logarithms[-1], logarithms[-1] - logarithms[0]])


def walls(change: Tensor) -> Tensor:
    """Stop a change of `extent` a little beyond the point at which it is reported."""
    return 3 * (
        (change[0].abs() - _SIZE - 0.3).relu() ** 3 + (change[1] - _FLATNESS - 0.3).relu() ** 3
    )


def degeneration(change: Tensor) -> str | None:
    size, flatness = change.tolist()
    if flatness > _FLATNESS:
        return "flattens" if size < _SIZE / 2 else "stretches without bound"
    if abs(size) > _SIZE:
        return "grows without bound" if size > 0 else "shrinks to nothing"
    return None
