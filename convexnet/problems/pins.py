"""Penalties that hold what an objective does not see, and signs that a shape degenerates.

Every penalty vanishes at a well-resolved optimum.
"""

import math

import torch
from torch import Tensor

from convexnet.functionals.measurements import Measurements
from convexnet.networks.sublinear import SublinearNet

_SIZE = math.log(300)
"""By this factor a shape may grow or shrink before it counts as degenerate."""


def off_centre(shape: Measurements) -> Tensor:
    """Return the squared distance from the centre to the middle, in radii of the body."""
    body = shape.body
    offset = (body.inverse_transform @ shape.middle[..., None])[..., 0]
    size = shape.jet(0).value.mean(-1, keepdim=True)
    return (offset * size ** (1 if body.kind == "gauge" else -1)).square().sum(-1)


def pins(shape: Measurements, sharpest: float, stretch: bool) -> Tensor:
    """The centre stays in the middle, or the nodes would crowd on one side. Edges stay as round as
    the nodes resolve, or the optimiser would hide gains between them. Where the transform can
    `stretch`, K stays round, or the two would stretch against each other."""
    body, offset = shape.body, off_centre(shape)
    # Each is mild at first and then steep, or gains between the nodes would outgrow it. In space
    # the nodes are fewer, so it turns steep sooner.
    most_offset, most_oval, most_excess = (0.05, 0.03, 0.6) if body.dim == 2 else (5e-3, 2e-3, 0.15)
    total = (offset + 1e3 * (offset - most_offset).relu() ** 2).sum()
    if stretch:
        radii = shape.jet(0).value ** (-2 if body.kind == "gauge" else 2)
        moments = shape.rule.integrate_squares(shape.rule.nodes, radii)
        mean = moments.diagonal(dim1=-2, dim2=-1).mean(-1)
        oval = mean.log() - moments.logdet() / body.dim
        total = (
            total + (30 * (oval - 0.01).relu() ** 2 + 1e4 * (oval - most_oval).relu() ** 2).sum()
        )
    if isinstance(body.network, SublinearNet):
        excess = (body.network.weight.norm(dim=-1).amax(-1) / sharpest).log()
        total = total + (excess.relu() ** 3 + 1e3 * (excess - most_excess).relu() ** 3).sum()
    return 0.1 * total


def extent(shape: Measurements) -> Tensor:
    """Return the logarithms of the body's radius, and of its length over its thickness."""
    offsets = shape.body.frame(shape.rule.nodes, shape.jet(1))[0]
    moments = shape.rule.integrate_squares(offsets, torch.ones_like(offsets[..., 0]))
    logarithms = torch.linalg.eigvalsh(moments).log() / 2
    return torch.stack([logarithms[..., -1], logarithms[..., -1] - logarithms[..., 0]])


def walls(change: Tensor, flattest: float) -> Tensor:
    """Stop a change of `extent` a little beyond the point at which it is reported."""
    beyond = torch.stack([change[0].abs() - _SIZE, change[1] - math.log(flattest)]) - 0.3
    return 3 * (beyond.relu() ** 3).sum()


def degeneration(change: Tensor, scale_free: bool, flattest: float) -> str | None:
    size, flatness = change.tolist()
    if abs(size) > _SIZE and not scale_free:
        return "grows without bound" if size > 0 else "shrinks to nothing"
    return "flattens" if flatness > math.log(flattest) else None
