"""Problems that are solved point by point, for one network or for a batch of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from convexnet.bodies.inspection import EDGED, measured_sharpness
from convexnet.networks.jet import Jet, jet_of
from convexnet.networks.moments import blocks
from convexnet.networks.sublinear import SublinearNet
from convexnet.networks.transforms import eagerly
from convexnet.quadrature.rule import unit

_ROWS_AT_ONCE = 16
"""A block of rows may hold so many times the entries that fit into the cache."""
_SHARPENING = 5.0
"""The factor between two networks of a continuation."""


def times(x: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (n, k) by one matrix (k, l), or each by its own (n, k, l)."""
    return x @ matrices if matrices.dim() == 2 else (x[:, None] @ matrices)[:, 0]


@dataclass
class Rows:
    """The sublinear function f(x) = p(x B) at rows x (n, d). The `network` p and the `matrix` B are
    each shared by all rows, or a batch with a member for each row."""

    network: Any
    matrix: Tensor

    @property
    def is_batch(self) -> bool:
        return isinstance(self.network, SublinearNet) and self.network.weight.dim() > 2

    def take(self, rows: Tensor) -> Rows:
        network = self.network
        if self.is_batch:
            parts = network.weight[rows], network.beta[rows], network.group, network.tied
            network = SublinearNet.from_weights(*parts)
        elif self.matrix.dim() == 2:
            return self
        return Rows(network, self.matrix if self.matrix.dim() == 2 else self.matrix[rows])

    @cached_property
    def is_polyhedral(self) -> bool:
        return isinstance(self.network, SublinearNet) and self.network.is_polytope

    @cached_property
    def has_kinks(self) -> bool:
        if isinstance(self.network, SublinearNet):
            return self.is_polyhedral
        return measured_sharpness(self.network, self.matrix.flatten(0, -2)[0]) >= EDGED

    @cached_property
    def units(self) -> Tensor:
        """The rows of βW."""
        return self.network.beta[..., None, None] * self.network.units

    def reference(self, x: Tensor) -> Tensor:
        return times(x, self.matrix)

    def network_jet(self, u: Tensor, order: int) -> Jet:
        """Return the jet of p at unit vectors."""
        if not self.is_batch:
            return jet_of(self.network, u, order)
        jet = self.network.plain_jet(u[:, None], order)
        return Jet(*(part[:, 0] for part in jet if part is not None))

    def value(self, x: Tensor) -> Tensor:
        w = self.reference(x)
        return w.norm(dim=1) * self.network_jet(unit(w), 0).value

    def subgradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return a gradient of f at each row, and the tag (n, t) from which `gradients_at` makes
        it again: a polytope's unit, or else the direction."""
        w = self.reference(x)
        if not self.is_polyhedral:
            tags = unit(torch.where((w == 0).all(1, keepdim=True), 1.0, w))
            return times(self.network_jet(tags, 1).gradient, self.matrix.mT), tags
        if self.is_batch:
            tags = times(w, self.units.mT).max(1).indices
            best = self.units[torch.arange(len(w), device=w.device), tags]
        else:
            best = self.units[tags := best_match(w, self.units)]
        return times(best, self.matrix.mT), tags[:, None]

    def softer_first(self, start: float, most: float) -> Iterator[Rows]:
        """Yield ever sharper versions, so that Newton's method can follow the edges. The last is
        the function itself, or else has the sharpness `most`."""
        network = self.network
        if not isinstance(network, SublinearNet):
            yield self
            return
        own = network.weight.norm(dim=-1).amax(-1)

        def limited(sharpness: float) -> Rows:
            factor = (sharpness / own).clamp_max(1.0)
            parts = network.weight * factor[..., None, None], network.beta / factor
            return Rows(SublinearNet.from_weights(*parts, network.group, network.tied), self.matrix)

        while start < min(network.sharpness, most) / 2:
            yield limited(start)
            start *= _SHARPENING
        yield self if network.sharpness <= most else limited(most)


def best_match(vectors: Tensor, candidates: Tensor) -> Tensor:
    """Return, for each vector, the index of the candidate with the largest inner product."""
    index = torch.empty(len(vectors), dtype=torch.long, device=vectors.device)
    for part in blocks(len(vectors), len(candidates), vectors):
        index[part] = (vectors[part] @ candidates.mT).max(1).indices
    return index


def units_at(network: SublinearNet, index: Tensor) -> Tensor:
    """Return the rows of βW (..., n, k, d) with the indices (..., n, k), differentiably."""
    units = network.beta[..., None, None] * network.units
    if units.dim() == 2:
        return units[index]
    flat = index.flatten(-2)[..., None].expand(*index.shape[:-2], -1, network.dim)
    chosen = units.expand(*index.shape[:-2], -1, -1).gather(-2, flat)
    return chosen.unflatten(-2, index.shape[-2:])


def by_rows(
    solve: Callable[[Rows, Tensor], tuple[Tensor, ...]], network: Any, matrix: Tensor, x: Tensor
) -> tuple[Tensor, ...]:
    """Solve a problem for each point of x (..., n, d), and return the results (..., n, *) as
    constants. The leading axes of the points, the matrix and the network broadcast.

    The built-in network is solved in float64, as a sharp one needs that.
    """
    cores = [(x, 2), (matrix, 2)]
    if isinstance(network, SublinearNet):
        cores += [(network.weight, 2), (network.beta, 0)]
    axes = max(tensor.dim() - core for tensor, core in cores)

    def run(*tensors: Tensor) -> tuple[Tensor, ...]:
        like, leading = tensors[0], tensors[0].dim() - 2
        if len(tensors) > 2:
            tensors = tuple((t.cpu() if t.is_mps else t).double() for t in tensors)
        shape = (*torch.broadcast_shapes(*(t.shape[:leading] for t in tensors)), like.shape[-2])
        points = tensors[0].expand(*shape, -1).reshape(-1, like.shape[-1])
        parts = [solve(rows, points[part]) for part, rows in _blocks(network, tensors[1:], shape)]
        joined = (
            torch.cat(each) if len(each) > 1 else each[0] for each in zip(*parts, strict=True)
        )
        results = (each.to(like.dtype) if each.is_floating_point() else each for each in joined)
        return tuple(each.to(like.device).reshape(*shape, *each.shape[1:]) for each in results)

    return eagerly(run, *(tensor[(None,) * (axes + core - tensor.dim())] for tensor, core in cores))


def _blocks(
    network: Any, tensors: tuple[Tensor, ...], shape: tuple[int, ...]
) -> Iterator[tuple[slice, Rows]]:
    """Yield blocks of the flattened rows, each with its function. The `tensors` are the matrix,
    and for the built-in network its weights and β."""
    leading, count, matrix = len(shape) - 1, math.prod(shape), tensors[0]

    def is_shared(*given: Tensor) -> bool:
        return all(tensor.shape[:leading].numel() == 1 for tensor in given)

    def chosen(tensor: Tensor, part: slice, shared: bool) -> Tensor:
        members = tensor.reshape(-1, *tensor.shape[leading:])
        if shared:
            return members[0]
        owners = torch.arange(len(members), device=tensor.device).view(*tensor.shape[:leading], 1)
        return members[owners.expand(shape).flatten()[part]]

    one_network, width = is_shared(*tensors[1:]), matrix.shape[-1] ** 2
    if not one_network:
        width += tensors[1].shape[-2:].numel() * len(network.group)
    for part in blocks(max(count, 1), max(width // _ROWS_AT_ONCE, 1), matrix):
        own = network
        if len(tensors) > 1:
            weight, beta = (chosen(tensor, part, one_network) for tensor in tensors[1:])
            own = SublinearNet.from_weights(weight, beta, network.group.to(weight), network.tied)
        yield part, Rows(own, chosen(matrix, part, is_shared(matrix)))
