"""How an integrand changes as a body of revolution turns about its axis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.revolved import Revolved
from convexnet.integrands import Integrand
from convexnet.quadrature.rule import Rule, array, sphere_area
from convexnet.quadrature.sphere import spread, trapezoid

_SAME = 1e-10
"""Values that differ by less than this share of the largest are the same but for rounding."""
_AZIMUTHS_OF_FORMULA, _AZIMUTHS_OF_FUNCTION = 3, 64
"""The azimuths at which an integrand is compared. A formula's parts are polynomials in the
coordinates, for which any few are decisive; of a Python function nothing is known."""
_SAMPLES, _SHELLS = 60, (1.0, 0.83, 0.57, 0.21)
"""The places along the meridian, and the fractions of their rays, at which it is compared."""
_MOST_NODES, _FEWEST_AZIMUTHS = 1e5, 16
"""The limits on the nodes on the boundary, for an integrand that depends on the azimuth."""
_NODES_PER_AZIMUTH = 8
"""Within those limits it gets one azimuth for so many nodes of the usual rule."""

_LEAST_ORDER, _HIGHEST_ORDER = 4, 400
"""Below the first order, two product rules are too alike for their difference to be an error, and
random frames take their place."""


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
        used = self._axes_in_use()
        angles = min(len(used), across - 1)
        polynomial = math.isfinite(f.degree) and not f.uses_normals
        if polynomial and f.degree <= 3:
            return body.azimuths(0)
        order = min(int(count ** (1 / angles)), _HIGHEST_ORDER)
        if polynomial and f.degree // 2 < order:
            return _product_rule(across, used, int(f.degree) // 2 + 1, body.center)
        if order < _LEAST_ORDER:
            return body.azimuths(share * count)
        return _product_rule(across, used, max(round(share * order), 1), body.center)

    def _axes_in_use(self) -> list[int]:
        """Return the body's own directions across the axis that the integrand may depend on."""
        frame, f = array(self.body.axes[:-1]), self.f
        named = f.axes if f.formula else range(self.body.dim)
        return np.flatnonzero(frame[:, list(named)].any(1)).tolist() or [0]


def _product_rule(dim: int, used: list[int], order: int, like: Tensor) -> Rule:
    """Return Gauss's rule of the degree 2 · `order` − 1 on the sphere, for functions of the `used`
    coordinates. Those are its latitudes, and one point stands for all the others."""
    from scipy.special import roots_gegenbauer

    rest = max(dim - len(used), 2)
    nodes, weights = np.eye(rest)[:1], np.array([sphere_area(rest)])
    if len(used) > dim - 2:
        nodes, weights = trapezoid(2 * order)
    for sphere in range(rest, dim):
        heights, factors = roots_gegenbauer(order, (sphere - 1) / 2)
        rings = np.kron(np.sqrt(1 - heights**2)[:, None], nodes)
        nodes = np.column_stack([rings, np.repeat(heights, len(nodes))])
        weights = np.kron(factors, weights)
    places = [*(axis for axis in range(dim) if axis not in used), *used]
    return Rule.of(nodes[:, np.argsort(places)], weights, like)
