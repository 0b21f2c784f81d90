"""The method of fundamental solutions outside a curved body: charges or Stokeslets inside it.

Their strengths are fitted to the boundary values by least squares. With e the misfit and σ the
density that they give, the true total is Σ strengths + ∮ σ e + the energy of the misfit's field.
That energy is positive and of the second order. It is estimated from ∮ e², and generously in
training, so that an optimiser does not gain from a body that the sources cannot follow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, directions_of
from convexnet.bodies.hull import hull
from convexnet.networks.moments import blocks
from convexnet.quadrature.rule import Rule, array, sphere_area
from convexnet.quadrature.sphere import spread
from convexnet.solvers.exterior.flow import Outside, Total, unit_length
from convexnet.solvers.exterior.kernels import Kernel
from convexnet.solvers.iterative import Need
from convexnet.solvers.solver import Discretization, SizedSolver

_SOURCES, _MOST_SOURCES = {2: 48, 3: 160}, {2: 1200, 3: 2600}
"""The number of sources at level 0, and the most at any level, by dimension."""
_NODES, _CANDIDATES = 3, 4
"""The boundary values are fitted at `_NODES` nodes for each source, chosen among `_CANDIDATES`
points for each node. The value is integrated on all candidates, or an optimiser would hide bulges
between the nodes."""
_DEPTH, _SHARE = 2.5, 0.45
"""A source lies at most `_DEPTH` spacings deep. Continued inwards, a solution is singular at half
the radius of the largest ball that touches a tip, and at the whole radius elsewhere. So the depth
is also at most `_SHARE` of that radius at a tip, and twice that share where the body is thick."""
_SOFT_POWER = 8
"""The power in the smooth minimum of the two limits on a source's depth."""
_BLOCK, _PROBES = 128, 3000
"""Rows of the normal equations that are made at once, and points that tell the thickness."""
_FLATTEST, _SHARPEST = 6.0, 40.0
"""Beyond this ratio of a body's two shortest axes, or this sharpness, boundary elements are more
accurate at the same cost."""
_SAFETY_FACTOR = 2.0
"""Training counts the misfit's energy so many times."""
_BLUR = 0.005
"""No ball touches an edge, so distances are blurred by this share of the spacing."""


@dataclass
class InnerSources(SizedSolver):
    """The method of fundamental solutions for capacity and drag, with sources inside the body."""

    name: ClassVar[str] = "sources"
    abilities: ClassVar[tuple[str, ...]] = ("capacity", "drag")
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    measuring_levels: ClassVar[tuple[float, ...]] = (6, 3.4)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the number of charges. There are half as many Stokeslets."""
        wanted = _SOURCES[body.dim] * self.growth(level) ** (body.dim - 1)
        return (round(min(max(wanted, 16), _MOST_SOURCES[body.dim])),)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Sources(body, self.sizes(body, level)[0], variant)


def follows(body: Body) -> bool:
    """Tell whether the sources can follow a curved body. In space, a thin rim or a sharp edge takes
    too many, since they must lie as close together along it as across it."""
    if body.dim == 2:
        return True
    sizes = torch.linalg.eigvalsh(body.surface().covariance.detach()).sqrt()
    return bool(sizes[1] < _FLATTEST * sizes[0]) and body.sharpness < _SHARPEST


class _Layout(NamedTuple):
    """Where the sources and the collocation points lie. The nodes of `rule` are rays, and the value
    is integrated on all of them. The strengths are fitted at those that were `picked`, of which the
    first have a source beneath. `owners` (2, n) has for each ray the nearest of all these, and the
    nearest with a source."""

    rule: Rule
    picked: Tensor
    owners: Tensor


class _Sources(Outside):
    def __init__(self, body: Body, count: int, variant: int) -> None:
        self.body, self.count, self.variant = body, count, variant
        self.sharpest = 4.0 * count if body.dim == 2 else 2.0 * count**0.5
        self.safety_factor = 1.0
        self.layouts: dict[int, _Layout] = {}

    def relax(self, need: Need) -> None:
        self.safety_factor = _SAFETY_FACTOR if need.precision else 1.0

    def strength(self, body: Body, kernel: Kernel, data: Tensor) -> tuple[Total, Tensor]:
        count = self.count if kernel.components == 1 else self.count // 2
        if count not in self.layouts:
            self.layouts[count] = _layout(self.body, count, self.variant)
        rule, picked, owners = self.layouts[count]
        surface = body.radial_surface(rule)
        length = unit_length(surface.offsets)
        x, normals = surface.offsets / length, surface.normals
        areas = rule.weights * surface.area / length ** (body.dim - 1)
        cells = areas.new_zeros(len(picked)).index_add(0, owners[0], areas)
        spacing, nodes = (_NODES * cells) ** (1 / (body.dim - 1)), x[picked]
        depths = _depths(nodes, normals[picked], spacing[:count])
        y = nodes[:count] - depths[:, None] * normals[picked[:count]]
        strengths = _fitted(kernel, nodes, y, cells / spacing, data)
        # The misfit varies over the spacing, or over the depth where that is less.
        waves = (spacing[:count] ** -2 + (2 * depths) ** -2).sqrt()
        value, weights = strengths.sum(0)[: len(data)] @ data, areas * waves[owners[1]]
        energy = torch.zeros_like(value)
        for part in _parts(x, y):
            misfit = data - kernel.field(x[part], y, strengths)
            density = kernel.density(x[part], normals[part], y, strengths)
            value = value + areas[part] @ (density * misfit).sum(1)
            energy = energy + kernel.roughness * weights[part] @ misfit.square().sum(1)
        return Total(value + self.safety_factor * energy, (energy / value).detach().abs()), length


def _parts(x: Tensor, y: Tensor) -> list[slice]:
    return list(blocks(len(x), len(y), x))


def _ball_curvatures(
    x: Tensor, normals: Tensor, others: Tensor, their_normals: Tensor, blur: Tensor
) -> Tensor:
    """Return the curvatures (m, n) of the balls that touch the boundary at x, and the supporting
    planes at other points. Unlike the points themselves, these cannot miss a flat side."""
    gaps = torch.addmm((others * their_normals).sum(1), x, their_normals.mT, alpha=-1)
    return (1 - normals @ their_normals.mT) / (gaps + blur[:, None])


def _depths(x: Tensor, normals: Tensor, spacing: Tensor) -> Tensor:
    """Return the depths of the sources beneath the first points. They follow the body smoothly."""
    count = len(spacing)
    bends = _ball_curvatures(x[:count], normals[:count], x, normals, _BLUR * spacing)
    powers = bends.square().square().square()
    # The ratio of two power sums is a maximum that does not grow with the number of points.
    bend = (powers * bends).sum(1) / powers.sum(1)
    widest = (bend**-_SOFT_POWER).mean() ** (1 / _SOFT_POWER)
    share = _SHARE * (1 + torch.tanh(1 / (bend * widest)))
    return ((bend / share) ** _SOFT_POWER + (_DEPTH * spacing) ** -_SOFT_POWER) ** (
        -1 / _SOFT_POWER
    )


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
def _layout(body: Body, count: int, seed: int) -> _Layout:
    """Pick nodes one by one, each furthest from the others in units of the local thickness."""
    dim, nodes, tensor = body.dim, _NODES * count, body.center.new_tensor
    cloud = np.vstack([spread(dim, _CANDIDATES * nodes, seed + 17), body.sandwich(nodes).inner])
    rays = directions_of(tensor(cloud))
    surface = body.radial_surface(Rule(rays, rays[:, 0]))
    found = hull(array(rays))
    cones = np.abs(np.linalg.det(found.points[found.simplices]))
    angles = np.bincount(found.simplices.ravel(), np.repeat(cones, dim), len(rays))
    angles *= sphere_area(dim) / angles.sum()
    x, spacing = surface.offsets, (angles @ array(surface.area) / count) ** (1 / (dim - 1))
    blur, normals = x.new_full((1,), 2 * _BLUR * spacing), surface.normals
    stride = max(len(x) // _PROBES, 1)
    planes = x[::stride], normals[::stride]
    bends = [
        _ball_curvatures(x[part], normals[part], *planes, blur).amax(1)
        for part in _parts(x, planes[0])
    ]
    picks, owners = _far_apart(array(x), array(torch.cat(bends)), count)
    index = (torch.as_tensor(each, device=rays.device) for each in (picks, owners))
    return _Layout(Rule(rays, tensor(angles)), *index)


def _far_apart(points: np.ndarray, scales: np.ndarray, count: int) -> tuple[list[int], np.ndarray]:
    """Return the points that are each furthest from the earlier ones, with distances multiplied by
    their `scales`, as many as `count` sources need; and the `owners` of `_Layout`."""
    columns, halves, scales = np.ascontiguousarray(points.T), (points**2).sum(1) / 2, scales**2
    gaps, owners, picks = np.full(len(points), np.inf), np.zeros(len(points), int), [0]
    for number in range(_NODES * count):
        if number == count:
            sources = owners.copy()
        distances = halves - points[picks[-1]] @ columns + halves[picks[-1]]
        nearer = np.flatnonzero(distances < gaps)
        gaps[nearer], owners[nearer] = distances[nearer], number
        picks.append(int((gaps * scales).argmax()))
    return picks[:-1], np.stack([owners, sources])
