"""Fundamental solutions, of a point and integrated over flat panels.

Each is scaled so that a total strength of 1 holds the unit ball in space at the value 1. Points
are x (n, d), sources y (m, d), and strengths (m, s); a field has k components, 1 or 3.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.quadrature.rule import sphere_area, unit


class Kernel:
    """The fundamental solution of one equation, for point sources and for layers on panels."""

    components: int
    """The number k of the field's components."""
    strengths: int
    """The number s of strengths of one source. The first k are its charge or its force."""
    roughness: float
    """A ripple of wavelength h and unit mean square has about this energy, over h, per area."""

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the values (k n, s m) of unit sources, ordered by component first."""
        raise NotImplementedError

    def field(self, x: Tensor, y: Tensor, strengths: Tensor) -> Tensor:
        """Return the sum (n, k) of the sources."""
        raise NotImplementedError

    def transposed(self, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
        """The transpose of `field`: from values (n, k) to strengths (m, s)."""
        raise NotImplementedError

    def density(self, x: Tensor, normals: Tensor, y: Tensor, strengths: Tensor) -> Tensor:
        """Return the charge or the force (n, k) that the sources put on a unit of area around
        them."""
        raise NotImplementedError

    def layer(self, x: Tensor, panels: Tensor) -> Tensor:
        """Return the values (k, k, n, m) of unit densities on panels (m, corners, d)."""
        raise NotImplementedError

    def layer_field(self, x: Tensor, panels: Tensor, density: Tensor) -> Tensor:
        """Return the sum (n, k) of the panels with these densities (m, k)."""
        raise NotImplementedError

    def pull(self, density: Tensor, normals: Tensor) -> Tensor:
        """Return Hadamard's formula: what the total gains (n,) from a unit of volume added."""
        raise NotImplementedError


def _squares(x: Tensor, y: Tensor) -> Tensor:
    squares = torch.addmm(y.square().sum(1), x, y.mT, alpha=-2) + x.square().sum(1, keepdim=True)
    return squares.clamp_min(torch.finfo(x.dtype).eps)


def _along(x: Tensor, y: Tensor, vectors: Tensor) -> Tensor:
    """Return (x − y) · v, (n, m), for a vector v at each y."""
    return torch.addmm(-(y * vectors).sum(1), x, vectors.mT)


def _towards(x: Tensor, y: Tensor, factors: Tensor) -> Tensor:
    """Return Σ factor · (x − y) over the sources, (n, d)."""
    return x * factors.sum(1, keepdim=True) - factors @ y


class Laplace(Kernel):
    """1/r in space, and −log r in the plane, where the body must be smaller than the unit disc."""

    components, strengths, roughness = 1, 1, 0.26

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        squares = _squares(x, y)
        return -0.5 * squares.log() if x.shape[1] == 2 else squares.rsqrt()

    def field(self, x: Tensor, y: Tensor, strengths: Tensor) -> Tensor:
        return self.matrix(x, y) @ strengths

    def transposed(self, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
        return self.matrix(x, y).mT @ values

    def density(self, x: Tensor, normals: Tensor, y: Tensor, strengths: Tensor) -> Tensor:
        dim = x.shape[1]
        pull = _towards(x, y, _squares(x, y).rsqrt() ** dim * strengths[:, 0])
        return (pull * normals).sum(1, keepdim=True) / sphere_area(dim)

    def layer(self, x: Tensor, panels: Tensor) -> Tensor:
        if x.shape[1] == 2:
            return _logarithmic_layer(x, panels)[None, None]
        return _Edges.seen_from(x, panels).potential[None, None]

    def layer_field(self, x: Tensor, panels: Tensor, density: Tensor) -> Tensor:
        return self.layer(x, panels)[0, 0] @ density

    def pull(self, density: Tensor, normals: Tensor) -> Tensor:
        return sphere_area(normals.shape[1]) * density[:, 0].square()


class Stokes(Kernel):
    """The Stokeslet ¾ (I/r + r rᵀ/r³), and as a fourth strength the source r/r³. Without sources,
    a flow across a layer of Stokeslets would need very large forces."""

    components, strengths, roughness = 3, 4, 0.32

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        offsets = x.mT.contiguous()[:, :, None] - y.mT.contiguous()[:, None]
        inverse = offsets.square().sum(0).rsqrt()
        factors = torch.cat([0.75 * offsets, torch.ones_like(offsets[:1])]).transpose(0, 1)
        blocks = (inverse**3 * offsets)[:, :, None] * factors.contiguous()
        for axis in range(3):
            blocks[axis, :, axis] += 0.75 * inverse
        return blocks.reshape(3 * len(x), -1)

    def field(self, x: Tensor, y: Tensor, strengths: Tensor) -> Tensor:
        inverse, forces = _squares(x, y).rsqrt(), 0.75 * strengths[:, :3]
        outward = (_along(x, y, forces) + strengths[:, 3]) * inverse**3
        return inverse @ forces + _towards(x, y, outward)

    def transposed(self, x: Tensor, y: Tensor, values: Tensor) -> Tensor:
        inverse = _squares(y, x).rsqrt()
        inward = _along(y, x, values) * inverse**3
        forces = 0.75 * (inverse @ values + _towards(y, x, inward))
        return torch.cat([forces, -inward.sum(1, keepdim=True)], 1)

    def density(self, x: Tensor, normals: Tensor, y: Tensor, strengths: Tensor) -> Tensor:
        inverse = _squares(x, y).rsqrt()
        depths = torch.addmm((x * normals).sum(1, keepdim=True), normals, y.mT, alpha=-1)
        outward, cubes = _along(x, y, 0.75 * strengths[:, :3]) + strengths[:, 3], inverse**3
        pull = _towards(x, y, outward * depths * cubes * inverse**2)
        return (pull - normals * (cubes @ strengths[:, 3:]) / 3) / math.pi

    def layer(self, x: Tensor, panels: Tensor) -> Tensor:
        return torch.einsum("enm,emab->abnm", *self._layer_terms(x, panels))

    def layer_field(self, x: Tensor, panels: Tensor, density: Tensor) -> Tensor:
        factors, tensors = self._layer_terms(x, panels)
        return (factors @ (tensors * density[:, None]).sum(3)).sum(0)

    def pull(self, density: Tensor, normals: Tensor) -> Tensor:
        """Only the shear counts, and not the pressure."""
        return 6 * math.pi * (density.square().sum(1) - (density * normals).sum(1).square())

    def _layer_terms(self, x: Tensor, panels: Tensor) -> tuple[Tensor, Tensor]:
        """Return factors (t, n, m) and matrices (t, m, 3, 3) whose products add up to the layer.

        With r = ρ + h n, Gauss's theorem in the panel's plane turns the parts of r rᵀ/r³ that have
        a ρ into integrals along the edges.
        """
        seen = _Edges.seen_from(x, panels)
        normal, identity = seen.normal[None], x.new_ones(3).diag()

        def outer(a: Tensor, b: Tensor) -> Tensor:
            return a[..., :, None] * b[..., None, :]

        across = outer(seen.outward, normal)
        parts = [
            (seen.potential[None], 2 * identity - outer(normal, normal)),
            (seen.height[None] * seen.angle, outer(normal, normal)),
            (seen.height * seen.logarithm, across + across.mT),
            (seen.distance * seen.logarithm, -outer(seen.outward, seen.outward)),
            (seen.growth, -outer(seen.outward, seen.tangent)),
        ]
        factors, tensors = (torch.cat(column) for column in zip(*parts, strict=True))
        return factors, 0.75 * tensors


def _logarithmic_layer(x: Tensor, segments: Tensor) -> Tensor:
    """Return −∫ log r (n, m). It is written so that a short, far segment loses no digits."""
    start, side = segments[:, 0], segments[:, 1] - segments[:, 0]
    length = side.norm(dim=1)
    tangent = side / length[:, None]
    before = -_along(x, start, tangent)
    height = _along(x, start, torch.stack([tangent[:, 1], -tangent[:, 0]], 1))
    after, square = before + length, before.square() + height.square()
    angle = torch.atan2(height * length, height.square() + before * after)
    growth = torch.log1p(length * (before + after) / square)
    return length - (after * growth + length * square.log()) / 2 - height * angle


class _Edges(NamedTuple):
    """What points see of flat polygons in space, each with e edges that run counter-clockwise.

    `normal` is (m, 3), `tangent` and `outward` (e, m, 3). Of the sizes (n, m) are the point's
    `height` above the plane, the solid `angle`, with the height's sign, and the `potential` ∫ 1/r.
    Of the sizes (e, n, m) are the `distance` from the point's foot to the edge's line, the
    `logarithm` ∫ 1/r along the edge, and the `growth` of r from its start to its end.
    """

    normal: Tensor
    tangent: Tensor
    outward: Tensor
    height: Tensor
    angle: Tensor
    potential: Tensor
    distance: Tensor
    logarithm: Tensor
    growth: Tensor

    @classmethod
    def seen_from(cls, x: Tensor, panels: Tensor) -> _Edges:
        corners = panels.transpose(0, 1)
        sides = corners.roll(-1, 0) - corners
        normal = unit(torch.linalg.cross(corners - corners[0], sides).sum(0))
        length = sides.norm(dim=2)[:, None]
        tangent = sides / length.mT
        outward = torch.linalg.cross(tangent, normal[None])

        def ahead(vectors: Tensor) -> Tensor:
            return (corners * vectors).sum(2)[:, None] - x @ vectors.mT

        height, distance, before = _along(x, corners[0], normal), ahead(outward), ahead(tangent)
        first = (before.square() + distance.square() + height.square()).sqrt()
        second = first.roll(-1, 0)
        total = first + second
        tiny = torch.finfo(x.dtype).eps * total
        logarithm = torch.log1p(2 * length / torch.maximum(total - length, tiny))
        # Each edge spans a triangle with the point's foot, and that has this solid angle.
        side = torch.ones_like(height).copysign(height.detach())
        spread = (total - length) * (total + length) / 2 + side * height * total
        angle = 2 * side * torch.atan2(distance * length, spread).sum(0)
        potential = (distance * logarithm).sum(0) - height * angle
        parts = height, angle, potential, distance, logarithm, second - first
        return cls(normal, tangent, outward, *parts)
