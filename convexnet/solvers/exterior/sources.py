"""The method of fundamental solutions outside a curved body: charges or Stokeslets inside it.

Their strengths are fitted to the boundary values by least squares. With e the misfit and σ the
density that they give, the true total is Σ strengths + ∮ σ e + the energy of the misfit's own field.
That energy is positive and of the second order. It is estimated from ∮ e², so that an optimiser does
not gain from a body that the sources cannot follow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, directions_of
from convexnet.bodies.hull import hull
from convexnet.networks.moments import blocks
from convexnet.quadrature.rule import Rule, array, sphere_area
from convexnet.quadrature.sphere import spread
from convexnet.solvers.exterior.flow import Outside, unit_length
from convexnet.solvers.exterior.kernels import Kernel
from convexnet.solvers.solver import Discretization, SizedSolver

_SOURCES, _MOST_SOURCES = {2: 48, 3: 160}, {2: 1200, 3: 2600}
_NODES, _CANDIDATES = 3, 3
"""The boundary values are fitted at so many nodes for each source, chosen among so many each."""
_DEPTH, _SHARE = 2.5, 0.45
"""A source lies at most so many spacings deep. Continued inwards, a solution is singular at half
the radius of the largest ball that touches a tip, and at the whole radius elsewhere. So the depth is
also at most this share of that radius at a tip, and up to twice the share where the body is thick."""
_SOFT = 8
"""The power in the smooth minimum of those depths."""
_BLOCK, _PROBES = 128, 3000
"""Rows of the normal equations that are made at once, and points that tell the thickness."""
_BLUR = 0.02
"""No ball touches an edge, so distances are blurred by this share of the spacing."""


@dataclass
class InnerSources(SizedSolver):
    name: ClassVar[str] = "sources"
    abilities: ClassVar[tuple[str, ...]] = ("capacity", "drag")
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    measuring_levels: ClassVar[tuple[float, ...]] = (6, 3.4)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """The charges. There are half as many Stokeslets."""
        wanted = _SOURCES[body.dim] * self.growth(level) ** (body.dim - 1)
        return (round(min(max(wanted, 16), _MOST_SOURCES[body.dim])),)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Sources(body, *self.sizes(body, level), variant)


class _Sources(Outside):
    def __init__(self, body: Body, count: int, variant: int) -> None:
        self.body, self.count, self.variant = body, count, variant
        self.sharpest = 4.0 * count if body.dim == 2 else 2.0 * count**0.5
        self.layouts: dict[int, Rule] = {}
        """For a number of sources the rays of the nodes; the first have a source beneath."""

    def strength(self, body: Body, kernel: Kernel, data: Tensor) -> tuple[Tensor, Tensor]:
        count = self.count if kernel.components == 1 else self.count // 2
        if count not in self.layouts:
            self.layouts[count] = _layout(self.body, count, self.variant)
        rule = self.layouts[count]
        surface = body.radial_surface(rule)
        length = unit_length(surface.offsets)
        x, normals = surface.offsets / length, surface.normals
        areas = rule.weights * surface.area / length ** (body.dim - 1)
        spacing = (_NODES * areas) ** (1 / (body.dim - 1))
        y = x[:count] - _depths(x, normals, spacing[:count])[:, None] * normals[:count]
        weights = kernel.roughness * areas / spacing
        strengths = _fitted(kernel, x, y, weights, data)
        value = strengths.sum(0)[: len(data)] @ data
        for part in _parts(x, y):
            misfit = data - kernel.field(x[part], y, strengths)
            density = kernel.density(x[part], normals[part], y, strengths)
            value = value + areas[part] @ (density * misfit).sum(1)
            value = value + weights[part] @ misfit.square().sum(1)
        return value, length


def _parts(x: Tensor, y: Tensor) -> list[slice]:
    return list(blocks(len(x), len(y), x))


def _bends(x: Tensor, normals: Tensor, others: Tensor, blur: Tensor) -> Tensor:
    """Return the curvatures (m, n) of the balls that touch at x and go through other points."""
    below = torch.addmm((x * normals).sum(1, keepdim=True), normals, others.mT, alpha=-1)
    squares = torch.addmm(others.square().sum(1), x, others.mT, alpha=-2)
    return 2 * below / (squares + (x.square().sum(1) + blur**2)[:, None])


def _depths(x: Tensor, normals: Tensor, spacing: Tensor) -> Tensor:
    """Return those of the sources beneath the first points. They follow the body smoothly."""
    count = len(spacing)
    bends = _bends(x[:count], normals[:count], x, _BLUR * spacing)
    powers = bends.square().square().square()  # The power is _SOFT.
    # The ratio of two power sums is a maximum that does not grow with the number of points.
    bend = (powers * bends).sum(1) / powers.sum(1)
    widest = (bend**-_SOFT).mean() ** (1 / _SOFT)
    share = _SHARE * (1 + torch.tanh(1 / (bend * widest)))
    return ((bend / share) ** _SOFT + (_DEPTH * spacing) ** -_SOFT) ** (-1 / _SOFT)


def _fitted(kernel: Kernel, x: Tensor, y: Tensor, weights: Tensor, data: Tensor) -> Tensor:
    """Return the strengths (m, s). The last of two steps on the normal equations has a graph,
    which gives them their first derivatives without one through the matrix."""
    with torch.no_grad():
        size = kernel.strengths * len(y)
        gram = x.new_zeros(size, size)
        for part in blocks(len(x), len(y), x, _BLOCK):
            rows = kernel.matrix(x[part], y) * weights[part].sqrt().repeat(len(data))[:, None]
            for start in range(0, size, _BLOCK):  # The lower triangle suffices.
                stop = start + _BLOCK
                gram[start:stop, :stop].addmm_(rows[:, start:stop].mT, rows[:, :stop])
        ridge = 3 * size * torch.finfo(x.dtype).eps * gram.diagonal()
        gram.diagonal().add_(ridge)
        factor = torch.linalg.cholesky(gram)

    def improved(strengths: Tensor) -> Tensor:
        slope = -ridge.view(-1, len(y)).mT * strengths
        for part in _parts(x, y):
            misfit = data - kernel.field(x[part], y, strengths)
            slope = slope + kernel.transposed(x[part], y, weights[part, None] * misfit)
        half = torch.linalg.solve_triangular(factor, slope.mT.reshape(-1, 1), upper=False)
        step = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        return strengths + step.view(-1, len(y)).mT

    with torch.no_grad():
        first = improved(x.new_zeros(len(y), kernel.strengths))
    return improved(first)


@torch.no_grad()
def _layout(body: Body, count: int, seed: int) -> Rule:
    """Pick nodes one by one, each furthest from the others in units of the local thickness. A
    node's weight is the solid angle of the candidates that are nearest to it."""
    dim, nodes, tensor = body.dim, _NODES * count, body.center.new_tensor
    rays = np.vstack([spread(dim, _CANDIDATES * nodes, seed + 17), body.sandwich(nodes).inner])
    rays = directions_of(tensor(rays))
    surface = body.radial_surface(Rule(rays, rays[:, 0]))
    found = hull(array(rays))
    cones = np.abs(np.linalg.det(found.points[found.simplices]))
    angles = np.bincount(found.simplices.ravel(), np.repeat(cones, dim), len(rays))
    angles *= sphere_area(dim) / angles.sum()
    x, spacing = surface.offsets, (angles @ array(surface.area) / count) ** (1 / (dim - 1))
    blur, probes = x.new_full((1,), 2 * _BLUR * spacing), x[:: max(len(x) // _PROBES, 1)]
    bends = [_bends(x[p], surface.normals[p], probes, blur).amax(1) for p in _parts(x, probes)]
    picks, owners = _far_apart(array(x), array(torch.cat(bends)), nodes)
    return Rule(rays[picks], tensor(np.bincount(owners, angles, nodes)))


def _far_apart(points: np.ndarray, scales: np.ndarray, count: int) -> tuple[list[int], np.ndarray]:
    """Return the points that are each furthest from the earlier ones, with distances multiplied by
    their `scales`, and the number of the nearest of them for every point."""
    columns, halves, scales = np.ascontiguousarray(points.T), (points**2).sum(1) / 2, scales**2
    gaps, owners, picks = np.full(len(points), np.inf), np.zeros(len(points), int), [0]
    for number in range(count):
        distances = halves - points[picks[-1]] @ columns + halves[picks[-1]]
        nearer = np.flatnonzero(distances < gaps)
        gaps[nearer], owners[nearer] = distances[nearer], number
        picks.append(int((gaps * scales).argmax()))
    return picks[:-1], owners
