"""Integrals of curvatures on a polytope: the limit of those on its parallel body K + ε · ball.

That body's boundary consists of the facets, of cylinders along the edges, and of pieces of spheres
at the vertices. So ∫ H and ∫ K have their classical values, and ∫ H² is infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.faces import Faces
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.hull import ridges, rows_of
from convexnet.errors import InputError
from convexnet.quadrature.rule import array, simplex_rule, unit

_THIN, _THINNER = 1e-15, 1e-30
"""Values of ε, relative to the size. An integral that still grows between them has no limit."""
_MOST_NODES = 2e6
"""About the most quadrature nodes on the facets, which limits the order."""


def parallel_integral(faces: Faces, center: Tensor, f: Callable[..., Tensor], order: int) -> Tensor:
    """Return the integral of `f` over the boundary, which may be infinite. `f` takes points,
    normals, and the mean and Gauss's curvature in one tensor."""
    if faces.dim > 3:
        raise InputError("curvature integrals on a polytope need dimension 2 or 3")
    order = min(order, max(round((_MOST_NODES / len(faces.corners)) ** (1 / (faces.dim - 1))), 2))
    size, parts = float(faces.points.detach().abs().max()), list(_parts(faces, order))

    def total(thickness: float) -> Tensor:
        sums = []
        for bent, offsets, normals, weights in parts:
            mean = bent / (faces.dim - 1) / thickness
            gauss = mean**bent if bent == faces.dim - 1 else 0.0
            curvatures = center.new_tensor([mean, gauss])
            points, normals = torch.broadcast_tensors(center + offsets, normals)
            sums.append((f(points, normals, curvatures) * weights).sum() * thickness**bent)
        return torch.stack(sums).sum()

    thin, thinner = total(_THIN * size), total(_THINNER * size)
    scale = sum(float(weights.detach().sum()) * size**bent for bent, *_, weights in parts)
    growth = float((thinner - thin).detach())
    grows = abs(growth) > 1e-3 * max(abs(float(thin.detach())), 1e-3 * scale)
    return thinner.new_tensor(math.copysign(math.inf, growth)) if grows else thinner


def _parts(faces: Faces, order: int) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
    """Yield the number of directions in which a part bends, with points, normals and weights."""
    dim, normals, owners = faces.dim, faces.supports()[0], faces.facets[1]
    mixtures, weights = map(normals.new_tensor, simplex_rule(dim, order))
    flat, areas = faces.elements
    yield 0, mixtures @ faces.corners, flat[:, None], areas[:, None] * weights / weights.sum()

    corners, pairs = ridges(faces.hull)
    first, second = rows_of(normals, owners[pairs]).unbind(1)
    turns = 2 * torch.atan2((first - second).norm(dim=1), (first + second).norm(dim=1))
    across = unit(second - (first * second).sum(1, keepdim=True) * first)
    line, shares = map(normals.new_tensor, simplex_rule(2, order))
    angles = (turns[:, None] * line[:, 0])[..., None]
    fan, ends = (
        angles.cos() * first[:, None] + angles.sin() * across[:, None],
        rows_of(faces.points, corners),
    )
    if dim == 2:
        yield 1, ends, fan, turns[:, None] * shares
        return
    sizes = turns * (ends[:, 0] - ends[:, 1]).norm(dim=1)
    yield (
        1,
        (line @ ends)[:, :, None],
        fan[:, None],
        sizes[:, None, None] * shares[:, None] * shares,
    )

    # The facets of the polar belong to the vertices, and their corners are the normals there.
    polar = Geometry.of(array(faces.facets[0] @ faces.transform))
    cones = rows_of(normals, polar.simplices)
    tips = np.argmax(array(cones.sum(1)) @ array(faces.points).T, 1)
    rays = mixtures @ cones
    solid = torch.linalg.det(cones).abs()[:, None] * weights / rays.norm(dim=2) ** 3
    # The rule is poor on a wide cone, so its weights are scaled to the exact solid angle.
    dots = 1 + (cones * cones.roll(1, 1)).sum((1, 2))
    exact = 2 * torch.atan2(torch.linalg.det(cones).abs(), dots)
    solid = solid * (exact / solid.sum(1).clamp_min(1e-300))[:, None]
    yield 2, rows_of(faces.points, tips)[:, None], unit(rays), solid
