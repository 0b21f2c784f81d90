"""Gaps: the parts of the data's hull that no point is near. There a body stays near that hull."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.hull import hull
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import ball_volume
from convexnet.quadrature.sphere import spread

_MOST_POINTS, _PROBES = 5000, {2: 720, 3: 3000}
_EMPTY, _SMALLEST = {2: 7.0, 3: 2.0}, 0.15
"""A hole is a gap if its radius exceeds both `_EMPTY` mean spacings, which random points hardly
ever leave, and `_SMALLEST` times the body's radius."""
_BULGE, _WIDE, _LEAST_BULGE = 1.0, 0.6, 0.01
"""Over a small gap, a corner may rise above the hull by `_BULGE` times the gap's radius. That would
be a guess over a wide gap, so the factor falls to `_LEAST_BULGE` at the radius `_WIDE`."""
_NEIGHBOURS = 6
"""The number of nearest points from which the local spacing is estimated."""
_CORNER = 2.0
"""Outside gaps, a corner that no point has hit may stand out by this many mean spacings."""
_MOST_CUTS = 30
_BEYOND_FENCE, _BEYOND_HULL = 0.1, 0.02
"""The share of its radius by which a body may pass the fence, or the hull, without being cut."""


class Gaps(NamedTuple):
    """The gaps in a point cloud, and a fence of points beyond which the body should not reach.

    `fence` has such points all around, each with the plane {x : plane · (x − center) = 1} of the
    hull below it. `empty` marks those over a gap, and `limits` is a sample of them. `share` is the
    gaps' part of the surface.
    """

    limits: np.ndarray
    share: float
    fence: np.ndarray
    planes: np.ndarray
    center: np.ndarray
    empty: np.ndarray

    def cut(self, body: Body, tight: bool) -> Body:
        """Cut off what passes the fence, or if `tight` the hull itself, by the hull's planes.
        Training cannot do this: an open end is as near to the data as ever, however long it
        grows."""
        fence, planes, center = map(body.center.new_tensor, (self.fence, self.planes, self.center))
        if tight:
            fence = center + (fence - center) / ((fence - center) * planes).sum(1, keepdim=True)
        for _ in range(_MOST_CUTS):
            inside, worst = body.gauge(fence).min(0)
            if inside > 1 - (_BEYOND_HULL if tight else _BEYOND_FENCE):
                break
            plane, network = planes[int(worst)], body.network
            unit = plane @ body.transform / (1 - plane @ (body.center - center))
            weight = torch.cat([network.weight, unit[None] / network.beta])
            body = body.replace(SublinearNet.from_weights(weight, network.beta))
        return body


def gaps_of(points: np.ndarray, center: np.ndarray, transform: np.ndarray) -> Gaps | None:
    """Return the gaps in a point cloud, or None above three dimensions. The frame of `center` and
    `transform` must make the points about as round as the unit ball."""
    from scipy.spatial import KDTree

    dim, inverse = points.shape[1], np.linalg.inv(transform)
    if dim not in _PROBES:
        return None
    x = (points[:_MOST_POINTS] - center) @ inverse.T
    found, u = hull(x), spread(dim, _PROBES[dim])
    planes = found.equations[:, :-1] / -found.equations[:, -1:]
    facets = np.concatenate([(part @ planes.T).argmax(1) for part in np.array_split(u, 30)])
    probes = u / (u * planes[facets]).sum(1, keepdims=True)
    areas = np.linalg.norm(probes, axis=1) ** dim * np.linalg.norm(planes[facets] @ inverse, axis=1)
    tree, spacing = KDTree(x), (found.area / len(x)) ** (1 / (dim - 1))
    distances, near = tree.query(probes, min(_NEIGHBOURS, len(x) - 1))
    # Where the points thin out, as they may towards a corner, a hole is no gap.
    reaches = tree.query(x, near.shape[1] + 1)[0][:, -1]
    local = np.median(reaches[near], 1) * (ball_volume(dim - 1) / _NEIGHBOURS) ** (1 / (dim - 1))
    clearance = distances[:, 0]
    empty = clearance > np.maximum(_EMPTY[dim] * np.maximum(spacing, local / 1.2), _SMALLEST)
    within = (
        np.linalg.norm(probes[:, None] - probes[empty], axis=2) < clearance[empty] - spacing / 4
    )
    radii = (within * clearance[empty]).max(1, initial=0)
    bulge = radii * (_LEAST_BULGE + _BULGE * (1 - radii / _WIDE).clip(0))
    bulge = np.where(radii > 0, bulge, _CORNER * spacing) * np.linalg.norm(planes[facets], axis=1)
    fence = center + (1 + bulge[:, None]) * probes @ transform.T
    count = max(np.count_nonzero(radii) * len(x) // len(u), 60)
    limits = np.random.default_rng(0).permutation(fence[radii > 0])[:count]
    share = float(areas[radii > 0].sum() / areas.sum())
    return Gaps(limits, share, fence, planes[facets] @ inverse, center, radii > 0)
