"""A polytope of few facets around a body, each of which touches it.

A plane a·x ≤ 1 supports K if h(a) = 1. The polytope P of some planes has the gauge max a·x, and its
volume is proportional to the mean of that to the power −d over the sphere. Planes are added
greedily where P is farthest from K, and then turned by L-BFGS to lower that volume.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.layer.oracles import Oracles
from convexnet.bodies.layer.rows import best_match
from convexnet.optimizers.driver import minimize
from convexnet.optimizers.lbfgs import LBFGS
from convexnet.optimizers.objective import Objective
from convexnet.quadrature.chains import balanced_directions
from convexnet.quadrature.rule import array, unit
from convexnet.quadrature.sphere import spread

_TOUCHING = 1e-10
"""A plane that is nearer to the body, relative, touches it."""
_CANDIDATES, _LEAST_CANDIDATES = 10, 2000
"""The number of planes to choose from, for each that is wanted and at least."""
_RAYS, _LEAST_RAYS, _MOST_PRODUCTS = 200, 20_000, 3e7
"""The rays that measure a polytope, for each plane and at least, and the most of both together."""
_HIGHEST_DIM = 8
"""In more dimensions no number of rays sees the polytope's far corners, and so its volume."""
_STEPS = 80


def enclosing_planes(body: Oracles, count: int) -> Tensor:
    """Return at most `count` planes a·x ≤ 1 that support K, and bound a polytope around it."""
    facets = _facets(body)
    if facets is not None and len(facets) <= count:
        return facets
    points, planes = _tangents(body, max(_CANDIDATES * count, _LEAST_CANDIDATES))
    frame = _supporting(body, _box_or_simplex(body, count))
    starts = [_greedy(first, points, planes, count) for first in (planes[:0], frame)]
    rays = int(min(max(_RAYS * count, _LEAST_RAYS), _MOST_PRODUCTS // count))
    if body.dim <= _HIGHEST_DIM and rays > _CANDIDATES * count:
        starts += [_turned(body, each, _rays(body, rays, 1)) for each in starts if _bounds(each)]
    unseen = _rays(body, max(rays, _CANDIDATES * count), 2)
    return min(filter(_bounds, starts), key=lambda each: float(_log_volume(each, unseen)))


def _facets(body: Oracles) -> Tensor | None:
    """Return all facets of a polytope, and perhaps planes that touch it in a smaller face."""
    if not body.f.is_polyhedral:
        return None
    planes = body.f.units if body.by_gauge else body.dual_units
    if planes is None:
        return None
    digits = np.round(array(planes @ body.frame.mT) / _TOUCHING) + 0.0
    distinct = np.sort(np.unique(digits, axis=0, return_index=True)[1])
    planes = planes[torch.as_tensor(distinct, device=planes.device)]
    return planes[body.support()(planes)[0] > 1 - _TOUCHING]


def _rays(body: Oracles, count: int, seed: int) -> Tensor:
    return body.frame.new_tensor(spread(body.dim, count, seed)) @ body.frame


def _supporting(body: Oracles, normals: Tensor) -> Tensor:
    return normals / body.support()(normals)[0][:, None]


def _tangents(body: Oracles, count: int) -> tuple[Tensor, Tensor]:
    """Return boundary points with their planes. Rays meet every flat side, and evenly spread
    normals every corner. Only in few dimensions are both affordable."""
    u, pairs = body.frame.new_tensor(balanced_directions(body.dim, count)), []
    if body.by_gauge or body.dim <= _HIGHEST_DIM:
        values, planes = body.gauge()(u @ body.frame)
        pairs.append((u @ body.frame / values[:, None], planes))
    if not body.by_gauge or body.dim <= _HIGHEST_DIM:
        normals = u @ torch.linalg.inv(body.frame).mT
        heights, points = body.support()(normals)
        pairs.append((points, normals / heights[:, None]))
    points, planes = (torch.cat(each) for each in zip(*pairs, strict=True))
    return points, planes


def _box_or_simplex(body: Oracles, count: int) -> Tensor:
    """Return normals that surely bound a polytope: a cube's or a simplex's, in K's frame."""
    axes = np.eye(body.dim)
    last = np.full((1, body.dim), (1 - np.sqrt(body.dim + 1)) / body.dim)
    simplex = np.vstack([axes, last]) - (1 + last) / (body.dim + 1)
    normals = np.vstack([axes, -axes]) if count >= 2 * body.dim else simplex
    return body.frame.new_tensor(normals) @ torch.linalg.inv(body.frame).mT


def _greedy(first: Tensor, points: Tensor, planes: Tensor, count: int) -> Tensor:
    """Add the plane of the boundary point that lies deepest in the polytope, again and again."""
    gauges = (points @ first.mT).amax(1) if len(first) else points.new_full((len(points),), -np.inf)
    chosen = [first]
    for _ in range(count - len(first)):
        least, index = gauges.min(0)
        if least > 1 - _TOUCHING:
            break
        chosen.append(planes[index][None])
        gauges = gauges.maximum(points @ planes[index])
    return torch.cat(chosen)


def _bounds(planes: Tensor) -> bool:
    """Tell whether the planes bound a polytope: they span, and a positive combination is 0."""
    from scipy.optimize import nnls

    normals = array(planes)
    if np.linalg.matrix_rank(normals) < normals.shape[1]:
        return False
    normals = np.linalg.qr(normals)[0]
    return bool(nnls(normals.T, -normals.sum(0), maxiter=100 * len(normals))[1] < 1e-9)


def _log_volume(planes: Tensor, rays: Tensor) -> Tensor:
    """Return the logarithm of the volume, up to a constant; in many dimensions, of a lower power of
    the radius."""
    gauges = (planes[best_match(rays, planes.detach())] * rays).sum(1)
    return (-min(rays.shape[1], _HIGHEST_DIM) * gauges.log()).logsumexp(0)


def _turned(body: Oracles, planes: Tensor, rays: Tensor) -> Tensor:
    """Return supporting planes of a smaller volume. The gradient of h is the touching point."""
    inverse = torch.linalg.inv(body.frame).mT

    def loss(x: Tensor) -> Tensor:
        normals = x.view_as(planes) @ inverse
        with torch.no_grad():
            touching = body.support()(normals.detach())[1]
        return _log_volume(normals / (normals * touching).sum(1, keepdim=True), rays)

    start = unit(planes @ body.frame.mT).flatten()
    best = minimize(Objective(loss), start, LBFGS(), steps=_STEPS, tolerance=1e-6, window=10)
    return _supporting(body, best.x.view_as(planes) @ inverse)
