"""An energy on a grid, with its first and second derivatives in the coefficients.

The energy is G(I₁, …, Iₘ), a function of integrals Iⱼ = ∫ fⱼ(x, jet). Its Hessian is the form with
the coefficients Σ Gⱼ fⱼ″ at each node, plus the matrix Σ Gⱼₖ ∇Iⱼ ∇Iₖᵀ of low rank.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import InputError
from convexnet.solvers.energies.grid import INSIDE, Grid, Nodes
from convexnet.solvers.energies.trials import Trials
from convexnet.solvers.iterative import Operator

_UNEVEN, _EXTREME = 300.0, 1e8
"""A preconditioner follows a stiffness that varies by more than the first factor. The stiffness is
clamped to within the second factor of its mean."""

_HARD = 1e4
"""A ratio of coefficients that slows the iterations badly."""

Jets = Callable[[int], Tensor]
"""A function from a region to the channels (S, q, n) at its nodes."""
Rules = Callable[[int], Nodes]
"""A function from a region to its quadrature rule."""


def _slopes(value: Any, inputs: Sequence[Tensor], twice: bool = False) -> Sequence[Tensor | None]:
    """Return the gradients of the value's sum in the inputs, with None for those that it does not
    depend on. With `twice` they can be differentiated again."""
    if not (isinstance(value, Tensor) and value.requires_grad and inputs):
        return [None] * len(inputs)
    return torch.autograd.grad(
        value.sum(), inputs, retain_graph=True, create_graph=twice, allow_unused=True
    )


class Energy:
    """An energy as a function of the coefficients on a grid. `name` stands for it in messages. It
    is `uniform` if no integrand depends on the place."""

    def __init__(
        self, grid: Grid, function: Callable[[Trials], Tensor], name: str, uniform: bool = False
    ) -> None:
        self.grid, self.function, self.name, self.uniform = grid, function, name, uniform
        self.count, self.like = len(grid.sizes), grid.nodes(INSIDE).weights.detach()
        self.width = 1 + grid.nodes(INSIDE).points.shape[-1]

    def jets_of(self, row: Tensor) -> Jets:
        return lambda region: self.grid.jets(row, region)

    def __call__(self, row: Tensor) -> Tensor:
        """Return the energy's value, with the graph to the body at fixed coefficients."""
        return self.function(Trials(self.grid.nodes, self.jets_of(row), self.count))

    def number(self, row: Tensor) -> float:
        return self.at_jets(self.jets_of(row))

    @torch.no_grad()
    def at_jets(self, jets: Jets, nodes: Rules | None = None) -> float:
        return float(self.function(Trials(nodes or self.grid.nodes, jets, self.count)))

    def few_nodes(self, region: int) -> Nodes:
        """Return a few of the grid's nodes, enough to tell the coefficients of a uniform quadratic
        form."""
        return Nodes(*(x if x is None else x[:2, :8] for x in self.grid.nodes(region)))  # type: ignore[arg-type]

    def expansion(self, row: Tensor) -> Expansion:
        return Expansion(self, self.jets_of(row))

    def along(self, row: Tensor, direction: Tensor) -> Tensor:
        """Return the energy's derivative in a direction, with the graph to the body."""
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            step = row.new_zeros(()).requires_grad_()

            def jets(region: int) -> Tensor:
                with torch.set_grad_enabled(keeps_graph):
                    here, there = (self.grid.jets(each, region) for each in (row, direction))
                return here + step * there

            value = self.function(Trials(self.grid.nodes, jets, self.count))
            (slope,) = _slopes(value, [step], twice=keeps_graph)
        return row.new_zeros(()) if slope is None else slope

    @cached_property
    def radius(self) -> float:
        points = self.grid.nodes(INSIDE).points.detach()[-1]
        return float((points - points.mean(0)).norm(dim=1).mean())

    def rough_jets(self, seed: int, amplitude: float = 1.0, nodes: Rules | None = None) -> Jets:
        """Return random channels, which need not be the jets of any function."""

        def jets(region: int) -> Tensor:
            random, (q, n) = (
                np.random.default_rng(seed),
                (nodes or self.grid.nodes)(region).weights.shape,
            )
            units = np.tile([1.0] + [1 / self.radius] * (self.width - 1), self.count)[:, None, None]
            rows, columns = (random.uniform(-1, 1, (len(units), *s)) for s in ((q, 1), (1, n)))
            return sum(self.like.new_tensor(amplitude * units * x) for x in (rows, columns))  # type: ignore[return-value]

        return jets

    @torch.no_grad()
    def rotation_jets(self, first: int, second: int, region: int) -> Tensor:
        """Return the channels of the rotation in the plane of two axes, as a displacement."""
        points = self.grid.nodes(region).points - self.grid.nodes(INSIDE).points[-1].mean(0)
        jets = points.new_zeros(self.count, self.width, *points.shape[:2])
        jets[first, 0], jets[first, 1 + second] = -points[..., second], -1.0
        jets[second, 0], jets[second, 1 + first] = points[..., first], 1.0
        return jets.flatten(0, 1)

    @torch.no_grad()
    def moments(self, values: Tensor) -> Tensor:
        """Return the row that gives Σ ∫ function · its values (F, q, n)."""
        channels = values.new_zeros(self.count, self.width, *self.like.shape)
        channels[:, 0] = values * self.like
        return self.grid.transposed(channels.flatten(0, 1), INSIDE)

    def inverse_diffusion(self, stiffnesses: Sequence[Tensor], follows: bool = False) -> Operator:
        """Return roughly the inverse of Σ ∫ a |∇u|², for each function's a (q, n) or a number."""

        def of_one(function: int, stiffness: Tensor) -> Operator:
            mean = float((stiffness * self.like).sum() / self.like.sum())
            stiffness = stiffness.clamp(mean / _EXTREME, mean * _EXTREME)
            if follows and stiffness.max() > _UNEVEN * stiffness.min():
                return self.grid.inverse_diffusion(function, stiffness)
            solve = self.grid.inverse_laplacian(function)
            return lambda rows: solve(rows) / mean

        inverses = [of_one(*pair) for pair in enumerate(stiffnesses)]

        def inverse(rows: Tensor) -> Tensor:
            parts = zip(inverses, rows.split(self.grid.sizes, 1), strict=True)
            return torch.cat([solve(part) for solve, part in parts], 1)

        return inverse


class Expansion:
    """The Taylor expansion of an energy to second order. `size` is the sum of its terms' absolute
    values, `pulls` (m,) are the Gⱼ, and `bends` (m, m) are the Gⱼₖ. On other `nodes` than the
    grid's, only the `coefficients` have a meaning."""

    @torch.enable_grad()
    def __init__(self, energy: Energy, jets: Jets, nodes: Rules | None = None) -> None:
        self.energy, self.grid, self.nodes = energy, energy.grid, nodes or energy.grid.nodes
        self.trials = Trials(self.nodes, jets, energy.count, leaves=True)
        value = energy.function(self.trials)
        self.value, self.integrals = value.item(), self.trials.integrals
        totals = [integral.value for integral in self.integrals]
        pulls = _slopes(value, totals, twice=True)
        rows = [[_number(each) for each in _slopes(pull, totals)] for pull in pulls]
        self.pulls, self.bends = [_number(pull) for pull in pulls], np.nan_to_num(rows)
        self.first = self._first(self.pulls, twice=True)

    def _first(self, pulls: Sequence[float], twice: bool) -> dict[int, Sequence[Tensor | None]]:
        """Return the derivatives of Σ pull · density in each channel, in each region."""
        found, totals = {}, [integral.value for integral in self.integrals]
        for region, channels in self.trials.channels.items():
            pairs = zip(pulls, self.integrals, strict=True)
            total = sum(
                pull * own.density.sum() for pull, own in pairs if own.region == region and pull
            )
            slopes = _slopes(total, [*channels, *totals], twice)
            if any(slope is not None for slope in slopes[len(channels) :]):
                raise InputError(
                    f"in {self.energy.name}, an integrand uses an integral of a bound function; "
                    "expand it, as ∫ (u − m)² is ∫ u² − 2 m ∫ u + m² ∫ 1"
                )
            found[region] = slopes[: len(channels)]
        return found

    def _weighted(self, first: Mapping[int, Sequence[Tensor | None]]) -> dict[int, Tensor]:
        """Return the derivatives in each region times the quadrature weights. Where a power of |∇u|
        has no derivative, at 0, it counts as 0."""
        found = {}
        for region, slopes in first.items():
            weights = self.nodes(region).weights.detach()
            channels = [torch.zeros_like(weights) if x is None else x.detach() for x in slopes]
            found[region] = torch.stack(channels).nan_to_num_(0.0).mul_(weights)
        return found

    def _row(self, weighted: Mapping[int, Tensor]) -> Tensor:
        zero = self.energy.like.new_zeros(sum(self.grid.sizes))
        return sum((self.grid.transposed(own, region) for region, own in weighted.items()), zero)

    @cached_property
    def gradient(self) -> Tensor:
        return self._row(self._weighted(self.first))

    def load(self, function: int) -> float:
        """Return the integral of the absolute derivative in one function's values."""
        weighted = self._weighted(self.first).values()
        return sum(float(own[function * self.energy.width].abs().sum()) for own in weighted)

    @cached_property
    @torch.no_grad()
    def size(self) -> float:
        return sum(
            abs(pull) * float((own.density.abs() * self.nodes(own.region).weights).sum())
            for pull, own in zip(self.pulls, self.integrals, strict=True)
        )

    @cached_property
    @torch.enable_grad()
    def coefficients(self) -> dict[int, Tensor]:
        """The Σ Gⱼ fⱼ″ of each region, as `Grid.operator` takes them."""
        found = {}
        for region, slopes in self.first.items():
            channels, entries = self.trials.channels[region], {}
            for a, slope in enumerate(slopes):
                for b, second in enumerate(_slopes(slope, channels[a:]), a):
                    if second is not None:
                        entries[a, b] = _without_repeats(second.nan_to_num(0.0, 0.0, 0.0))
            if entries:
                shape = torch.broadcast_shapes(*(entry.shape for entry in entries.values()))
                found[region] = self.energy.like.new_zeros(len(slopes), len(slopes), *shape)
                for (a, b), entry in entries.items():
                    found[region][a, b] = found[region][b, a] = entry
        return found

    @cached_property
    @torch.enable_grad()
    def _coupled(self) -> tuple[Tensor, list[dict[int, Tensor]]]:
        """The Gⱼₖ that are not 0, and the weighted derivatives of their integrals."""
        used = np.flatnonzero(self.bends.any(0)) if self.integrals else np.zeros(0, int)
        slopes = [self._weighted(self._first(np.eye(len(self.pulls))[j], False)) for j in used]
        bends = self.bends[np.ix_(used, used)] if slopes else np.zeros((0, 0))
        return self.energy.like.new_tensor(bends), slopes

    @cached_property
    def hessian(self) -> Operator:
        form, (bends, slopes) = self.grid.operator(self.coefficients), self._coupled
        if not slopes:
            return form
        gradients = torch.stack([self._row(each) for each in slopes])
        return lambda rows: form(rows) + rows @ gradients.mT @ bends @ gradients

    @torch.no_grad()
    def first_derivative(self, jets: Jets) -> float:
        weighted = self._weighted(self.first).items()
        return sum(float((slopes * jets(region)).sum()) for region, slopes in weighted)

    @torch.no_grad()
    def second_derivative(self, jets: Jets) -> float:
        """Return the Hessian's value at any channels."""
        channels = {region: jets(region) for region in self.first}
        total, (bends, slopes) = 0.0, self._coupled
        for region, matrix in self.coefficients.items():
            own, weights = channels[region], self.nodes(region).weights
            pairs = matrix.flatten(2).any(2).nonzero().tolist()
            total += sum(float((matrix[a, b] * own[a] * own[b] * weights).sum()) for a, b in pairs)
        changes = [sum(float((x * channels[r]).sum()) for r, x in each.items()) for each in slopes]
        return total + float(bends.new_tensor(changes) @ bends @ bends.new_tensor(changes))

    @cached_property
    def is_positive_at_nodes(self) -> bool:
        """Whether the coefficients are positive semi-definite everywhere."""
        for matrix in self.coefficients.values():
            matrices, info = matrix.flatten(2).permute(2, 0, 1), torch.finfo(matrix.dtype)
            slack = info.eps**0.5 * matrices.diagonal(dim1=1, dim2=2).abs() + info.tiny**0.5
            if torch.linalg.cholesky_ex(matrices + slack.diag_embed())[1].any():
                return False
        return True

    @property
    def is_positive(self) -> bool:
        """Whether the Hessian is positive semi-definite for a plain reason."""
        least = np.linalg.eigvalsh(self.bends).min() if self.bends.any() else 0.0
        return self.is_positive_at_nodes and least >= -1e-9 * np.abs(self.bends).max(initial=0)

    def difficulty(self) -> str:
        """Return the likely reason why an iteration on this Hessian has failed, with the remedy."""
        energy, inside = self.energy, self.coefficients.get(INSIDE)
        jets = (
            [] if inside is None else inside.diagonal().permute(2, 0, 1).abs().chunk(energy.count)
        )
        if not jets or not all(jet[1:].flatten(1).any(1).all() for jet in jets):
            return "the energy must grow with every first derivative of its functions, so add those"
        if (ratio := max(float(jet[1:].max() / jet[1:].sum(0).min()) for jet in jets)) > _HARD:
            return (
                f"its stiffness varies by the factor {min(ratio, 1e99):.0e} over the body, which "
                "is more than the iteration can take; choose milder coefficients or powers"
            )
        if max(float(jet[0].max() * energy.radius**2 / jet[1:].mean()) for jet in jets) > _HARD:
            return (
                "its terms without derivatives outweigh the others by more than the iteration can "
                "take; choose a smaller body, or a milder potential"
            )
        return "the body may be too thin, or the energy not smooth; round off any abs or max"

    def preconditioner(self, follows: bool) -> Operator:
        """Return a preconditioner for the Hessian. It takes each function's stiffness to be the
        same in all directions, and unless it `follows` the stiffness, also in all places."""
        energy = self.energy
        diagonal = energy.like.new_zeros(energy.count * energy.width, 1, 1)
        if INSIDE in self.coefficients:
            diagonal = self.coefficients[INSIDE].diagonal().permute(2, 0, 1).abs()
        stiffnesses = []
        for jet in diagonal.chunk(energy.count):
            options = jet[1:].mean(0), jet[0] * energy.radius**2, torch.ones_like(jet[0])
            stiffnesses.append(next(option for option in options if option.any()))
        return energy.inverse_diffusion(stiffnesses, follows)


def _number(value: Tensor | None) -> float:
    return 0.0 if value is None else value.item()


def _without_repeats(values: Tensor) -> Tensor:
    """Cut each axis along which the values are constant to the length 1."""
    slack = 100 * torch.finfo(values.dtype).eps
    for axis in range(2):
        first = values.narrow(axis, 0, 1)
        if ((values - first).abs() > slack * first.abs()).any():
            break
        values = first
    return values
