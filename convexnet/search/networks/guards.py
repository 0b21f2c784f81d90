"""Penalties that hold what an objective does not see, and signs that a shape degenerates.

Every penalty vanishes at a well-resolved optimum.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.inspection import UNRESOLVED, curvature_spectrum
from convexnet.functionals.measurements import Measurements

_SIZE = math.log(300)
"""By this factor a shape may grow or shrink before it counts as degenerate."""
_WALL = 0.3
"""Beyond that point, in the logarithm, a wall stops it."""
_PIN = 0.1
"""The weight of the pins: enough to hold, and too little to slow the first steps."""
_CENTRING = 30.0
"""The weight that holds the centre where the objective could gain from moving it."""
_STEEP, _STEEP_OVAL = 1e3, 1e4
"""The weights beyond the thresholds. An oval's measure is of second order, and so needs more."""
_OVAL, _FREE_OVAL = 30, 0.01
"""The mild weight on an oval, and how oval K may be at no cost."""
_ALIASED, _UNSEEN = 4, 1e-4
"""The nodes miss the frequencies from the first number times the limit on the sharpness. A user's
network may have Fourier coefficients of the second size there, which is the check's accuracy."""
_DECAY = -math.log(_UNSEEN)
"""The derivative of the logarithm of those coefficients in that of the sharpness, at the limit."""
_SPECTRUM_FLOOR = 1e-6
"""It keeps the logarithm finite for a network that is round."""


class _Thresholds(NamedTuple):
    """Where each pin turns from mild to steep, before gains between the nodes can outgrow it."""

    offset: float
    oval: float
    excess: float


_KNEES_IN_PLANE = _Thresholds(0.05, 0.03, 0.6)
_KNEES_IN_SPACE = _Thresholds(5e-3, 2e-3, 0.15)
"""The thresholds are tighter in space, where the nodes are sparser."""


@dataclass
class Guards:
    """The penalties of a stage: `pins` hold what the objective does not see, and `walls` stop a
    shape that degenerates."""

    sharpest: float
    """The |W| up to which the discretisation resolves an edge."""
    stretch: bool
    """Whether the transform is trained too."""
    centred: bool = False
    thinnest: float = math.inf

    def pins(self, shape: Measurements) -> Tensor:
        """The centre stays in the middle, or the nodes would crowd on one side. Edges stay as round
        as the nodes resolve, or the optimiser would hide gains between them. Where the transform
        can stretch, K stays round, or the two would stretch against each other."""
        body, offset = shape.body, _off_centre(shape)
        knees = _KNEES_IN_SPACE if shape.dim > 2 else _KNEES_IN_PLANE
        total = (offset + _STEEP * (offset - knees.offset).relu() ** 2).sum()
        if self.stretch:
            radii = shape.jet(0).value ** (2 if body.by_normals else -2)
            moments = shape.rule.integrate_squares(shape.rule.nodes, radii)
            oval = moments.diagonal(dim1=-2, dim2=-1).mean(-1).log() - moments.logdet() / body.dim
            steep = _STEEP_OVAL * (oval - knees.oval).relu() ** 2
            total = total + (_OVAL * (oval - _FREE_OVAL).relu() ** 2 + steep).sum()
        if (excess := self._excess_sharpness(body)) is not None:
            total = (
                total + (excess.relu() ** 3 + _STEEP * (excess - knees.excess).relu() ** 3).sum()
            )
        return _PIN * total + (_CENTRING * offset.sum() if self.centred else 0.0)

    def _excess_sharpness(self, body: Body) -> Tensor | None:
        """Return about the logarithm of the sharpness over its limit. For a user's network it comes
        from the curvature at frequencies that the nodes cannot follow. One that has kinks by
        construction cannot be held."""
        if not body.has_own_network:
            return (body.network.weight.norm(dim=-1).amax(-1) / self.sharpest).log()
        if body.sharpness >= UNRESOLVED:
            return None
        lowest = math.ceil(_ALIASED * min(self.sharpest, UNRESOLVED))
        unseen = curvature_spectrum(body.network, body.center, 3 * lowest)[:, lowest:].mean()
        return (unseen / _UNSEEN**2 + _SPECTRUM_FLOOR).log() / (2 * _DECAY)

    def walls(self, change: Tensor) -> Tensor:
        """Stop a change of `extent` a little beyond the point at which it is reported."""
        beyond = torch.stack([change[0].abs() - _SIZE, change[1] - math.log(self.thinnest)])
        return 3 * ((beyond - _WALL).relu() ** 3).sum()

    def degeneration(self, change: Tensor, scale_free: bool) -> str | None:
        size, flatness = change.tolist()
        if abs(size) > _SIZE and not scale_free:
            return "grows without bound" if size > 0 else "shrinks to nothing"
        return "flattens" if flatness > math.log(self.thinnest) else None


def _off_centre(shape: Measurements) -> Tensor:
    """Return the squared distance from the centre to the middle, in radii of the body."""
    body = shape.body
    offset = (body.inverse_transform @ shape.middle[..., None])[..., 0]
    size = shape.jet(0).value.mean(-1, keepdim=True)
    return (offset * size ** (-1 if body.by_normals else 1)).square().sum(-1)


def extent(shape: Measurements, on_host: bool = False) -> Tensor:
    """Return the logarithms of the body's radius, and of its length over its thickness."""
    offsets = shape.body.frame(shape.rule.nodes, shape.jet(1))[0]
    moments = shape.rule.integrate_squares(offsets, torch.ones_like(offsets[..., 0]))
    logarithms = torch.linalg.eigvalsh(moments.cpu() if on_host else moments).log() / 2
    return torch.stack([logarithms[..., -1], logarithms[..., -1] - logarithms[..., 0]])
