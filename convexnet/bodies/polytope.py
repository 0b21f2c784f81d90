"""Exact geometry of polytopes. Qhull finds the combinatorics; the numbers stay differentiable."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.surface import Surface
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import Rule


def hull(points: Tensor | np.ndarray, around_origin: bool = True, joggle: bool = False) -> Any:
    """Return SciPy's hull of the points, which by default must have the origin inside.

    Points that almost coincide can defeat Qhull's merging of facets, and forcing it on can crash
    the process. Then, or with `joggle`, they are moved by about 1e-11 to find the simplices.
    """
    from scipy.spatial import ConvexHull, QhullError

    array = points.detach().cpu().double().numpy() if isinstance(points, Tensor) else points
    flat = Inadmissible("the points are flat or not finite, so they span no body")
    if not np.abs(array).max() < 1e100 or len(array) <= array.shape[1]:
        raise flat
    try:
        options = "QJ" if joggle else "Qt Qx" if array.shape[1] > 4 else "Qt"
        result = ConvexHull(array, qhull_options=options)
    except QhullError:
        if joggle or np.linalg.matrix_rank(array - array[0], rtol=1e-11) < array.shape[1]:
            raise flat from None
        return hull(array, around_origin, True)
    if around_origin and not (result.equations[:, -1] < 0).all():
        raise Inadmissible("the polytope does not surround its centre, so its polar is unbounded")
    return result


def simplices(points: Tensor, found: Any) -> Tensor:
    """Return the corners (f, d, d) of the boundary simplices of a hull of `points`."""
    return points[torch.as_tensor(found.simplices, dtype=torch.long, device=points.device)]


def volume(points: Tensor) -> Tensor:
    """Return the volume of the hull of points that surround the origin."""
    cones = torch.linalg.det(simplices(points, hull(points, joggle=points.shape[1] > 2)))
    return cones.abs().sum() / math.factorial(points.shape[1])


def mean_width(points: Tensor) -> Tensor:
    """Return that of a hull in space: Σ edge length × exterior angle / 4π."""
    found = hull(points)
    own, corner = np.nonzero(found.neighbors > np.arange(len(found.simplices))[:, None])
    normals = found.equations[own, :3], found.equations[found.neighbors[own, corner], :3]
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(normals[0] - normals[1], axis=1) / 2, 1))
    # By Schläfli's formula the changes of the angles cancel, so they need no graph.
    first, second = (points[found.simplices[own, (corner + i) % 3].tolist()] for i in (1, 2))
    return points.new_tensor(angles) @ (first - second).norm(dim=1) / (4 * math.pi)


def polar_vertices(points: Tensor) -> Tensor:
    """Return the vertices of {x : points · x ≤ 1}, one for each facet of the points' hull."""
    found = hull(points)
    planes = found.equations[:, :-1] / -found.equations[:, -1:]
    # Qhull triangulates a facet of many corners, sometimes with flat pieces: keep the largest.
    sizes = np.abs(np.linalg.det(found.points[found.simplices]))
    order = np.argsort(-sizes)
    keep = order[np.unique(planes[order], axis=0, return_index=True)[1]]
    vertices = points.new_tensor(planes[keep])
    if not points.requires_grad:
        return vertices
    corners = simplices(points, found)[torch.as_tensor(keep, device=points.device)]
    change = (corners - corners.detach()) @ vertices[:, :, None]
    return vertices - torch.linalg.solve(corners.detach(), change)[:, :, 0]


def surface(vertices: Tensor, center: Tensor, transform: Tensor) -> Surface:
    """Sample the facets of center + transform · hull(vertices) by Gauss rules on simplices."""
    dim = vertices.shape[1]
    found = hull(vertices)
    corners = simplices(vertices, found)
    sizes = torch.linalg.det(corners).abs()
    solid = sizes > 1e-14 * sizes.max()
    corners, sizes = corners[solid], sizes[solid]
    planes = vertices.new_tensor(found.equations[:, :-1] / -found.equations[:, -1:])[solid]
    if vertices.requires_grad:
        change = (corners - corners.detach()) @ planes[:, :, None]
        planes = planes - torch.linalg.solve(corners.detach(), change)[:, :, 0]
    planes = planes @ torch.linalg.inv(transform)

    order = int(np.clip((20_000 / len(corners)) ** (1 / (dim - 1)), dim // 2 + 1, 100))
    if len(corners) * order ** (dim - 1) > 2e7:
        raise Inadmissible(f"a {dim}D polytope of {len(corners)} simplices is too large; use fewer")
    mixtures, weights = map(vertices.new_tensor, _simplex_rule(dim, order))
    cone = (sizes * torch.linalg.det(transform).abs()).repeat_interleave(len(weights))
    planes = planes.repeat_interleave(len(weights), 0)
    slope = planes.norm(dim=1)
    reference = (mixtures @ corners).flatten(0, 1)
    rule = Rule(reference / reference.norm(dim=1, keepdim=True), weights.repeat(len(corners)))
    offsets = reference @ transform.mT
    return Surface(rule, center, offsets, planes / slope[:, None], cone * slope, cone)


def _simplex_rule(corners: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric nodes and weights: Gauss on the cube, collapsed onto the simplex."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    index = np.array(list(itertools.product(range(order), repeat=corners - 1)))
    cube = (nodes[index] + 1) / 2
    remaining = np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube]), axis=1)
    mixtures = np.column_stack([remaining[:, :-1] * cube, remaining[:, -1]])
    return mixtures, (weights[index] / 2 * remaining[:, :-1]).prod(1)
