"""Grids of functions φ(r) Y(ω), at the points center + r · (the boundary point ω).

The gradient of such a function is φ′ Y a + (φ/r) Σₛ ∂ₛY bₛ, with vectors a and bₛ that depend on ω
alone. So its jet is a matrix at each ω, the *lift*, times the *factors* φ Y, φ′ Y and (φ/r) ∂ₛY.
Where the coefficients of a form do not depend on r, its matrix is a sum of Kronecker products.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from convexnet.solvers.energies.grid import BOUNDARY, INSIDE, Grid, Nodes
from convexnet.solvers.iterative import Operator


class Angular(Protocol):
    """The functions Y. Their matrices are assembled at m nodes, and the body is sampled at n."""

    size: int

    def sampled(self, rows: Tensor, table: int) -> Tensor:
        """Map coefficients (..., size) to Y for the table 0, and to ∂ₛY for s, at the m nodes."""

    def projected(self, values: Tensor, table: int) -> Tensor:
        """The transpose of `sampled`."""

    def prolonged(self, values: Tensor) -> Tensor:
        """Interpolate values (..., m) to (..., n)."""

    def restricted(self, values: Tensor) -> Tensor:
        """The transpose of `prolonged`."""

    def matrix(self, weights: Tensor, left: slice, right: slice) -> Any:
        """Return Σ weight · left table · right table, for weights (l, r, m)."""

    def inverse(self, matrix: Any) -> Operator:
        """Return the inverse of a positive definite `matrix`."""

    def kronecker(self, terms: list[tuple[Tensor, Any]]) -> Operator:
        """Return the sum of the products of matrices in r and those of `matrix`."""


class Rays(NamedTuple):
    """The boundary points `offsets` (n, d) about the `center`, the weights `volume` (n,) of the
    cones over them, and the vectors a and bₛ, (n, 1 + s, d). a is normal to the boundary."""

    center: Tensor
    offsets: Tensor
    volume: Tensor
    duals: Tensor


class Radial(NamedTuple):
    """One function's φ, φ′ and φ/r, (3, size, q) at the Gauss nodes and (3, size, 1) at r = 1."""

    inside: Tensor
    rim: Tensor


_KINDS = (slice(0, 1), slice(1, 2), slice(2, None))
_TABLES = (slice(0, 1), slice(0, 1), slice(1, None))
"""For each of φ, φ′ and φ/r, `_KINDS` selects the factors that contain it, and `_TABLES` the
angular tables of those factors."""


class ProductGrid(Grid):
    """A grid of products of radial and angular functions. `shells` (q,) are the weights r^(d−1) dr
    at the `radii`."""

    def __init__(
        self,
        rays: Rays,
        radii: Tensor,
        shells: Tensor,
        radials: Sequence[Radial],
        angular: Angular,
        key: Hashable,
    ) -> None:
        self.rays, self.radials, self.angular = rays, radials, angular
        self.sizes = [radial.inside.shape[1] * angular.size for radial in radials]
        self.key, self.count = (key, *self.sizes), 1 + rays.duals.shape[1]
        self.shells, self.radii = (shells, shells.new_ones(1)), radii
        slope = rays.duals[:, 0].norm(dim=1)
        points = rays.center + radii[:, None, None] * rays.offsets
        normals = (rays.duals[:, 0] / slope[:, None])[None]
        self._nodes = (
            Nodes(points, shells[:, None] * rays.volume),
            Nodes((rays.center + rays.offsets)[None], (rays.volume * slope)[None], normals),
        )
        self.duals = rays.duals.permute(1, 2, 0)[:, :, None].contiguous()

    def nodes(self, region: int) -> Nodes:
        return self._nodes[region]

    def _factors(self, rows: Tensor, function: int, region: int) -> Tensor:
        """Map one function's rows (k, size) to its factors (c, k, q, m)."""
        along = self.radials[function][region].mT[:, None] @ rows.unflatten(
            1, (-1, self.angular.size)
        )
        value = self.angular.sampled(along[:2], 0)
        others = [self.angular.sampled(along[2:], table) for table in range(1, self.count - 1)]
        return torch.cat([value, *others])

    def _from_factors(self, values: Tensor, function: int, region: int) -> Tensor:
        others = sum(self.angular.projected(values[s + 1], s) for s in range(1, self.count - 1))
        along = torch.cat([self.angular.projected(values[:2], 0), others[None]])  # type: ignore[index]
        return (self.radials[function][region][:, None] @ along).sum(0).flatten(1)

    def jets(self, row: Tensor, region: int) -> Tensor:
        channels = []
        for function, part in enumerate(row[None].split(self.sizes, 1)):
            value, *slopes = self.angular.prolonged(self._factors(part, function, region)[:, 0])
            gradient = slopes[0] * self.duals[0]
            for slope, dual in zip(slopes[1:], self.duals[1:], strict=True):
                gradient = gradient.addcmul(slope, dual)
            channels += [value[None], gradient]
        return torch.cat(channels)

    @torch.no_grad()
    def transposed(self, channels: Tensor, region: int) -> Tensor:
        parts = []
        for function, jet in enumerate(channels.chunk(len(self.sizes))):
            factors = torch.stack([jet[0], *((dual * jet[1:]).sum(0) for dual in self.duals)])
            factors = self.angular.restricted(factors)[:, None]
            parts.append(self._from_factors(factors, function, region)[0])
        return torch.cat(parts)

    @torch.no_grad()
    def inverse_diffusion(self, function: int, stiffness: Tensor) -> Operator:
        """Return roughly the inverse of ∫ a |∇u|². With v = √a u, the form is nearly ∫ |∇v|²
        (Concus and Golub). A product with 1/√a is brought back into the space by a projection in
        L²."""
        angular, table, shells = self.angular, self.radials[function].inside[0], self.shells[INSIDE]
        volume, first = angular.restricted(self.rays.volume[None, None]), _TABLES[0]
        in_r = torch.linalg.pinv(table * shells @ table.mT, hermitian=True)
        in_u, inverse = (
            angular.inverse(angular.matrix(volume, first, first)),
            self.inverse_laplacian(function),
        )
        weights = angular.restricted(self._nodes[INSIDE].weights * stiffness.rsqrt())

        def unprojected(rows: Tensor) -> Tensor:
            return (
                in_r @ in_u(rows.reshape(-1, angular.size)).view(len(rows), -1, angular.size)
            ).flatten(1)

        def multiplied(rows: Tensor) -> Tensor:
            values = angular.sampled(table.mT @ rows.unflatten(1, (-1, angular.size)), 0)
            return (table @ angular.projected(weights * values, 0)).flatten(1)

        return lambda rows: unprojected(multiplied(inverse(multiplied(unprojected(rows)))))

    def _lifted(self, block: Tensor, region: int) -> Tensor:
        """Turn the coefficients (1 + d, 1 + d, q, n) between two jets into weights between their
        factors (c, c, q, m), without the shells."""

        def lifted(channels: Tensor) -> Tensor:
            channels = channels.expand(*channels.shape[:-1], self.duals.shape[-1])
            slopes = [(dual[:, None] * channels[1:]).sum(0) for dual in self.duals]
            return torch.stack([channels[0], *slopes], 1)

        weights = self._nodes[BOUNDARY].weights if region == BOUNDARY else self.rays.volume
        return self.angular.restricted(lifted(lifted(block)) * weights)

    @torch.no_grad()
    def operator(self, coefficients: Mapping[int, Tensor]) -> Operator:
        count = len(self.sizes)
        terms: dict[tuple[int, int], list[tuple[Tensor, Any]]] = {}
        varying: dict[tuple[int, int], Tensor] = {}
        for region, whole in coefficients.items():
            blocks = whole.unflatten(1, (count, -1)).unflatten(0, (count, -1))
            for f, g in itertools.combinations_with_replacement(range(count), 2):
                if not blocks[f, :, g].any():
                    continue
                weights = self._lifted(blocks[f, :, g], region)
                if weights.shape[2] > 1:
                    varying[f, g] = weights * self.shells[region][:, None]
                    varying[g, f] = varying[f, g].transpose(0, 1)
                else:
                    self._add_terms(terms, weights[:, :, 0], f, g, region)
        products = {pair: self.angular.kronecker(own) for pair, own in terms.items()}

        def operator(rows: Tensor) -> Tensor:
            parts = rows.split(self.sizes, 1)
            images = self._pointwise(varying, parts)
            for (f, g), product in products.items():
                images[f] = images[f] + product(parts[g])
            return torch.cat(images, 1)

        return operator

    def _add_terms(self, terms: dict, weights: Tensor, f: int, g: int, region: int) -> None:
        """Add the Kronecker products between two functions, and their transposes."""
        used = weights.any(2).tolist()
        left, right = self.radials[f][region] * self.shells[region], self.radials[g][region]
        for a, b in itertools.product(range(3), repeat=2):
            if (f == g and a > b) or not any(any(row[_KINDS[b]]) for row in used[_KINDS[a]]):
                continue
            radial = left[a] @ right[b].mT
            angular = self.angular.matrix(weights[_KINDS[a], _KINDS[b]], _TABLES[a], _TABLES[b])
            terms.setdefault((f, g), []).append((radial, angular))
            if (f, a) != (g, b):
                terms.setdefault((g, f), []).append((radial.mT, angular.T))

    def _pointwise(self, weights: dict[tuple[int, int], Tensor], parts: Any) -> list[Tensor]:
        """Apply the part whose coefficients depend on r, without assembling it."""
        factors = {g: self._factors(parts[g], g, INSIDE) for g in {g for _, g in weights}}
        fluxes = {g: torch.zeros_like(own) for g, own in factors.items()}
        for (f, g), block in weights.items():
            for channel, factor in enumerate(factors[g]):
                fluxes[f].addcmul_(block[:, channel, None], factor)
        return [
            self._from_factors(fluxes[f], f, INSIDE) if f in fluxes else torch.zeros_like(part)
            for f, part in enumerate(parts)
        ]
