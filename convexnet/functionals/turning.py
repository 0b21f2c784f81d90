"""How an integrand changes as a body of revolution turns about its axis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from convexnet.bodies.revolved import Revolved
from convexnet.integrands import Integrand
from convexnet.quadrature.rule import Rule, sphere_area
from convexnet.quadrature.sphere import spread

_SAME = 1e-10
"""Values that differ by less than this share of the largest are the same but for rounding."""
_AZIMUTHS_OF_FORMULA, _AZIMUTHS_OF_FUNCTION = 3, 64
"""The azimuths at which an integrand is compared. A formula's parts are polynomials in the
coordinates, for which any few are decisive; of a Python function nothing is known."""
_SAMPLES, _SHELLS = 60, (1.0, 0.83, 0.57, 0.21)
"""The places along the meridian, and the fractions of their rays, at which it is compared."""
_MOST_NODES, _FEWEST_AZIMUTHS = 2e5, 24
"""The limits on the nodes on the boundary, for an integrand that depends on the azimuth."""
_NODES_PER_AZIMUTH = 8
"""Within those limits it gets one azimuth for so many nodes of the usual rule."""


@dataclass
class Turning:
    """The integrand `f` on a body of revolution, or on its `boundary`."""

    f: Integrand
    body: Revolved
    boundary: bool

    @cached_property
    @torch.no_grad()
    def invariant(self) -> bool:
        """Whether the integrand is the same at all azimuths, so that one of them is enough. A kink
        or a peak may lie between the samples, so each part of a formula must be invariant too."""
        body, count = self.body, _AZIMUTHS_OF_FORMULA if self.f.formula else _AZIMUTHS_OF_FUNCTION
        angles = np.linspace(-1.5, 1.5, _SAMPLES)[:, None, None]
        across = np.cos(angles) * spread(body.dim - 1, count, 1)
        along = np.broadcast_to(np.sin(angles), (_SAMPLES, count, 1))
        rays = body.center.new_tensor(np.concatenate([across, along], 2)).flatten(0, 1)
        offsets, normals = body.frame(rays, body.jet(rays, 1))
        if not self.boundary:
            offsets = torch.cat([share * offsets for share in _SHELLS])
        for part in (self.f, *self.f.parts):
            values = part(body.center + offsets, normals if self.boundary else None).view(-1, count)
            if not (values - values[:, :1]).abs().max() <= _SAME * values.abs().max():
                return False
        return True

    def azimuths(self, nodes: int, along: int, share: float) -> Rule:
        """Return the rule across the axis. The usual rule has so many `nodes`, the meridian has
        `along`, and `share` scales the size."""
        body, f, across = self.body, self.f, self.body.dim - 1
        if self.invariant:
            return Rule.of(np.eye(across)[:1], np.array([sphere_area(across)]), body.center)
        count = max(min(nodes / _NODES_PER_AZIMUTH, _MOST_NODES / along), _FEWEST_AZIMUTHS)
        if f.degree <= 3 and not f.uses_normals:
            return body.azimuths(0)
        if math.isfinite(f.degree) and not f.uses_normals:
            exact = 2 * (f.degree // 2 + 1) ** (across - 1)
            if exact <= count:
                return body.azimuths(max(exact, 2**across))
        # A product rule has few sizes, so the share applies to each of its factors.
        return body.azimuths(max(count, 4 ** min(across, 5)) * share ** min(across - 1, 2))
