"""Capacity and axial drag of a body of revolution in space, by boundary elements on its meridian.

The single layer is constant on each frustum, and Galerkin's method gives a value that is too small
by the square of the density's error. Around the axis the kernels are integrated exactly, by the
complete elliptic integrals. So tips and flat bodies need nothing but finer panels.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.meridian import Meridian
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import array, simplex_rule, unit
from convexnet.solvers.exterior.bem import BEM
from convexnet.solvers.exterior.flow import Total
from convexnet.solvers.revolution.mesh import divided, exterior_angles, meridian_of
from convexnet.solvers.solver import Discretization, SizedSolver

Kernel = Callable[[Tensor, Tensor], Tensor]
"""The field (..., k, k) at points (..., 2) of a ring through others, per unit of its strength."""

_PANELS, _PANELS_PER_LEVEL = 24, 2.0
"""The number of panels at level 0, and its factor for each level."""
_GRADING = 3.0
"""Towards a right angle, the panels' ends lie at this power of even steps."""
_NEAR = 3.0
"""Two panels take the singular rule if they are closer than so many lengths of the longer."""
_CLUSTERING = 3
"""The singular rule's nodes lie at this power of Gauss's, from the nearest point."""
_BATCH = 200_000
"""The most values of a kernel that are computed at once."""
_AXIAL = 1e-12
"""A motion is along the axis if the sine of its angle is smaller."""


@dataclass
class Rings(SizedSolver):
    """The boundary element method for a body of revolution."""

    name: ClassVar[str] = "rings"
    abilities: ClassVar[tuple[str, ...]] = ("capacity", "drag")
    dims: ClassVar[tuple[int, ...]] = (3,)
    measuring_levels: ClassVar[tuple[float, ...]] = (4.5,)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Panels(level, self.resolution)


class _Elliptic(torch.autograd.Function):
    """The complete elliptic integrals K and E, of the complementary parameter p = 1 − k²."""

    @staticmethod
    def forward(ctx: Any, p: Tensor) -> tuple[Tensor, Tensor]:
        from scipy.special import ellipe, ellipkm1

        host = array(p)
        first, second = p.new_tensor(ellipkm1(host)), p.new_tensor(ellipe(1 - host))
        ctx.save_for_backward(p, first, second)
        return first, second

    @staticmethod
    def backward(ctx: Any, by_first: Tensor, by_second: Tensor) -> Tensor:
        p, first, second = ctx.saved_tensors
        total = by_first * (first - second / p) + by_second * (first - second)
        return total / (2 * (1 - p).clamp_min(1e-15))


def _ring(at: Tensor, source: Tensor) -> tuple[Tensor, ...]:
    """Return the differences of radius and height, the squares of the least and of the greatest
    distance to the ring, and the elliptic integrals."""
    across, along = (source - at).unbind(-1)
    nearest = (across**2 + along**2).clamp_min(1e-36)
    farthest = nearest + 4 * at[..., 0] * source[..., 0]
    return across, along, nearest, farthest, *_Elliptic.apply(nearest / farthest)


def _laplace(at: Tensor, source: Tensor) -> Tensor:
    """The mean of 1 / distance around the ring."""
    *_, farthest, first, _ = _ring(at, source)
    return (2 / math.pi * first * farthest.rsqrt())[..., None, None]


def _stokes(at: Tensor, source: Tensor) -> Tensor:
    """The mean of the Stokeslet, in units in which the unit ball has the drag 1. With D the
    distance and w = 1 − cos φ, it is written in the means of 1/D, 1/D³, w/D, w/D³ and w²/D³, whose
    differences do not cancel near the ring."""
    across, along, nearest, farthest, first, second = _ring(at, source)
    own, other, scale = at[..., 0], source[..., 0], 1.5 / math.pi * farthest.rsqrt()
    product = 2 * own * other
    inverse, cubed = first, second / nearest
    w_inverse, w_cubed = (farthest * second - nearest * first) / product, (first - second) / product
    radial = inverse - 1.5 * w_inverse + across**2 * (cubed - w_cubed) + nearest * w_cubed / 2
    entries = [
        radial,
        along * (across * cubed - other * w_cubed),
        along * (across * cubed + own * w_cubed),
        inverse + along**2 * cubed,
    ]
    return (scale[..., None] * torch.stack(entries, -1)).unflatten(-1, (2, 2))


class _Panels(Discretization):
    """The discretisation of `Rings`. The mesh is made for each body anew."""

    def __init__(self, level: float, resolution: float) -> None:
        self.level, self.count = level, _PANELS * resolution * _PANELS_PER_LEVEL**level
        self.far_order, self.near_order = 2 + (level > 3), round(6 + 1.5 * max(level, 0))

    def capacity(self, body: Body) -> Total:
        mesh, size = self._mesh(body)
        return Total(size * self._strength(mesh, _laplace, (1.0,)))

    def drag(self, body: Body, motion: Sequence[float]) -> Total:
        """A motion across the axis is left to the panels in space."""
        direction, axis = unit(body.center.new_tensor(motion)), unit(body.transform[:, -1])
        if torch.linalg.cross(direction, axis).norm() > _AXIAL:
            level = self.level - Rings().measuring_level(3) + BEM().measuring_level(3)
            return BEM().discretize(body, level).method("drag")(body, motion)
        mesh, size = self._mesh(body)
        return Total(size * self._strength(mesh, _stokes, (0.0, 1.0)))

    def _mesh(self, body: Body) -> tuple[Meridian, float]:
        """Return the panels at the size 1, and the body's size. A side's share of them grows with
        its length and with the angles at its ends, where the density is singular."""
        meridian = meridian_of(body)
        size = float(meridian.points.detach().abs().max())
        lengths, angles = array(meridian.lengths), exterior_angles(meridian) / (np.pi / 2)
        angles = angles.clip(0, 1.5)
        shares = lengths / lengths.sum() + (angles[:-1] + angles[1:]) / 4
        counts = np.ceil(self.count * shares / shares.sum() - 1e-6).clip(1).astype(int)
        powers, cuts = 1 + (_GRADING - 1) * np.sqrt(angles), []
        for count, first, last in zip(counts, powers, powers[1:], strict=False):
            steps = np.arange(count) / count
            cuts.append(steps**first / (steps**first + (1 - steps) ** last))
        return divided(Meridian(meridian.points / size, 3), cuts), size

    def _blocks(
        self, points: Tensor, kernel: Kernel
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Tensor]]:
        """Yield pairs of panels, each once, with their entries (n, k, k) of Galerkin's matrix."""
        ends = array(points)
        middles, lengths = (ends[1:] + ends[:-1]) / 2, np.linalg.norm(np.diff(ends, axis=0), axis=1)
        rows, columns = np.triu_indices(len(lengths))
        # The outer integral is over the shorter panel, on which the other's field is smoother.
        rows, columns = np.where(lengths[rows] > lengths[columns], [columns, rows], [rows, columns])
        distances = np.linalg.norm(middles[rows] - middles[columns], axis=1)
        near = distances < (_NEAR + 0.4) * lengths[columns]
        rules = (
            (
                near,
                2 * self.near_order**2,
                functools.partial(_singular_rule, ends, self.near_order),
            ),
            (~near, self.far_order**2, functools.partial(_regular_rule, self.far_order)),
        )
        for chosen, nodes, rule in rules:
            pairs = np.flatnonzero(chosen)
            for part in np.array_split(pairs, 1 + len(pairs) * nodes // _BATCH):
                outer, inner, weights = map(points.new_tensor, rule(rows[part], columns[part]))
                at, areas = _on_panels(points, rows[part], outer)
                sources, other_areas = _on_panels(points, columns[part], inner)
                weights = (weights * areas * other_areas)[..., None, None]
                yield rows[part], columns[part], (weights * kernel(at, sources)).sum((1, 2))

    def _strength(self, mesh: Meridian, kernel: Kernel, data: tuple[float, ...]) -> Tensor:
        """Return twice the total less the energy, which is stationary in the density."""
        points, count, size = mesh.points, len(mesh.lengths), len(data)
        areas = mesh.lengths * (points[1:, 0] + points[:-1, 0]) / 2
        load = areas[:, None] * points.new_tensor(data)
        with torch.no_grad():
            matrix = np.zeros((count, size, count, size))
            for rows, columns, entries in self._blocks(points, kernel):
                matrix[rows, :, columns], matrix[columns, :, rows] = (
                    array(entries),
                    array(entries.mT),
                )
            density = _solved(matrix.reshape(count * size, -1), array(load), array(mesh.normals))
        energy = float(density.ravel() @ matrix.reshape(count * size, -1) @ density.ravel())
        value = 2 * (load * load.new_tensor(density)).sum() - energy
        if not (points.requires_grad and torch.is_grad_enabled()):
            return value
        leaf, slope = points.detach().requires_grad_(), torch.zeros_like(points)
        for rows, columns, entries in self._blocks(leaf, kernel):
            twice = np.where(rows == columns, 1.0, 2.0)[:, None, None]
            weights = leaf.new_tensor(twice * density[rows, :, None] * density[columns, None])
            slope += torch.autograd.grad((weights * entries).sum(), leaf)[0]
        return value - (slope * (points - points.detach())).sum()


def _on_panels(points: Tensor, panels: np.ndarray, t: Tensor) -> tuple[Tensor, Tensor]:
    """Return the points (n, a, b, 2) at the shares t of these panels, and the area elements over
    2π."""
    index = torch.as_tensor(panels, device=points.device)
    starts, edges = points[index, None, None], points.diff(dim=0)[index, None, None]
    places = starts + t[..., None] * edges
    return places, places[..., 0] * torch.linalg.vector_norm(edges, dim=-1)


def _regular_rule(order: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the outer and the inner nodes, and the weights, of Gauss's product rule."""
    mixtures, weights = simplex_rule(2, order)
    return mixtures[None, :, :1], mixtures[None, None, :, 0], np.outer(weights, weights)[None]


def _singular_rule(
    ends: np.ndarray, order: int, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, ...]:
    """As `_regular_rule`, for a logarithmic singularity. The outer nodes crowd at the ends of their
    panel, and the inner ones on both sides of the point that is nearest to the outer node."""
    mixtures, weights = simplex_rule(2, order)
    s, edges = mixtures[:, 0], np.diff(ends, axis=0)
    outer, outer_weights = s**2 * (3 - 2 * s), 6 * s * (1 - s) * weights
    offsets = (ends[rows] - ends[columns])[:, None] + outer[:, None] * edges[rows, None]
    feet = (offsets * edges[columns, None]).sum(2) / np.square(edges[columns]).sum(1)[:, None]
    feet = feet.clip(0, 1)[:, :, None]
    steps, shares = s**_CLUSTERING, _CLUSTERING * s ** (_CLUSTERING - 1) * weights
    inner = np.concatenate([feet * (1 - steps), feet + (1 - feet) * steps], 2)
    inner_weights = np.concatenate([feet * shares, (1 - feet) * shares], 2)
    # A node without weight may lie on the axis, where a kernel has no value.
    inner = np.where(inner_weights > 0, inner, 0.5)
    return outer[None, :, None], inner, outer_weights[:, None] * inner_weights


def _solved(matrix: np.ndarray, load: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the density (n, k). A constant pressure moves no fluid, so that density is given some
    energy. It takes no load, and so changes no force."""
    scales = matrix.diagonal() ** -0.5
    scaled = scales[:, None] * matrix * scales
    if load.shape[1] > 1:
        pressure = normals.ravel() / scales
        scaled += np.outer(pressure, pressure) / (pressure @ pressure)
    if not np.isfinite(scaled).all():
        raise Inadmissible("the body is too thin for the solver")
    return (scales * np.linalg.solve(scaled, scales * load.ravel())).reshape(load.shape)
