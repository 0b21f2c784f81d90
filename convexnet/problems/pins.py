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


def off_centre(shape: Measurements) -> Tensor:
    """Return the squared distance from the centre to the middle, in radii of the body."""
    body = shape.body
    offset = (body.inverse_transform @ middle(shape.sampling)[..., None])[..., 0]
    size = shape.sampling.jet(0).value.mean(-1, keepdim=True)
    return (offset * size ** (1 if body.kind == "gauge" else -1)).square().sum(-1)


def pins(shape: Measurements, sharpest: float, stretch: bool) -> Tensor:
    """The centre stays in the middle, or the nodes would crowd on one side. Edges stay as round as
    the nodes resolve, or the optimiser would hide gains between them. Where the transform can
    `stretch`, K stays round, or the two would stretch against each other."""
    body, sampling, offset = shape.body, shape.sampling, off_centre(shape)
    # In space the nodes are few, and gains between them would outgrow a mild penalty.
    steep = 1000.0 * (body.dim > 2)
    total = (offset + steep * (offset - 0.005).relu() ** 2).sum()
    if stretch:
        radii = sampling.jet(0).value ** (-2 if body.kind == "gauge" else 2)
        moments = sampling.rule.integrate_squares(sampling.rule.nodes, radii)
        mean = moments.diagonal(dim1=-2, dim2=-1).mean(-1)
        oval = mean.log() - moments.logdet() / body.dim
        total = (
            total + (30 * (oval - 0.01).relu() ** 2 + 10 * steep * (oval - 0.002).relu() ** 2).sum()
        )
    if isinstance(body.network, SublinearNet):
        excess = (body.network.weight.norm(dim=-1).amax(-1) / sharpest).log()
        total = total + (excess.relu() ** 3 + steep * (excess - 0.15).relu() ** 3).sum()
    return 0.1 * total


def extent(shape: Measurements) -> Tensor:
    """Return the logarithms of the body's radius, and of its length over its thickness."""
    sampling = shape.sampling
    offsets = shape.body.frame(sampling.rule.nodes, sampling.jet(1))[0]
    moments = sampling.rule.integrate_squares(offsets, torch.ones_like(offsets[..., 0]))
    logarithms = torch.linalg.eigvalsh(moments).log() / 2
    return torch.stack([logarithms[..., -1], logarithms[..., -1] - logarithms[..., 0]])


def walls(change: Tensor) -> Tensor:
    """Stop a change of `extent` a little beyond the point at which it is reported."""
    return 3 * (
        (change[0].abs() - _SIZE - 0.3).relu() ** 3 + (change[1] - _FLATNESS - 0.3).relu() ** 3
    )


def degeneration(change: Tensor, scale_free: bool) -> str | None:
    size, flatness = change.tolist()
    if abs(size) > _SIZE and not scale_free:
        return "grows without bound" if size > 0 else "shrinks to nothing"
    return "flattens" if flatness > _FLATNESS else None
