"""Adaptive cubature on simplices, by bisection of the longest edge.

A cell's error is the difference of two Gauss rules, plus what interval arithmetic shows that their
nodes may have missed. Where the integrand is unbounded, the cells around its singularity shrink,
and the rate at which their share falls tells whether the integral exists.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Undefined
from convexnet.quadrature.rule import array, simplex_rule

Chart = Callable[[np.ndarray, np.ndarray], tuple[Tensor, Tensor, Tensor | None]]
"""A map from the numbers (n,) of simplices and barycentric places (n, q, k) in them to the points
(n, q, d), the measures (n, q) that the whole simplices would have at that density, and normals."""
Hidden = Callable[[np.ndarray, np.ndarray], np.ndarray | None]
"""A map from the lower and upper corners (n, d) of boxes to what samples miss in them."""

_ORDERS = {2: (10, 6), 3: (8, 6), 4: (6, 4), 5: (4, 2)}
"""The two Gauss orders, by a cell's number of corners. An even one has no node in a cell's middle,
where a singularity is likely to be."""
MOST_DIMS = 4


class Divergent(Undefined):
    """An integral does not exist, or converges too slowly to be computed."""


class _Cells(NamedTuple):
    """Cells with the barycentric `corners` (n, k, k) in their `owners`, of which they fill these
    `shares`. The other fields are (n,), but for the `edges` (n, 2) that are their longest."""

    owners: np.ndarray
    corners: np.ndarray
    shares: np.ndarray
    edges: np.ndarray
    lengths: np.ndarray
    measures: np.ndarray
    medians: np.ndarray
    """The medians of the integrand's absolute value."""
    absolute: np.ndarray
    differences: np.ndarray
    hidden: np.ndarray

    def only(self, rows: np.ndarray) -> _Cells:
        return _Cells(*(field[rows] for field in self))

    @property
    def unbounded(self) -> np.ndarray:
        return np.isinf(self.hidden)

    @property
    def errors(self) -> np.ndarray:
        """An unbounded cell counts with its whole share of the integral."""
        heights = np.where(self.unbounded, self.medians, self.hidden)
        return self.differences + heights.clip(max=1e200) * self.measures

    @property
    def priorities(self) -> np.ndarray:
        """The errors, where none counts for more than the whole integral. An unbounded cell has at
        least the mean height, as its nodes may all have missed its singularity."""
        total = max(self.absolute.sum(), np.finfo(float).tiny)
        least = self.unbounded * self.measures / self.measures.sum() * total
        return np.maximum(self.errors, least).clip(max=total)


class _Singularity(NamedTuple):
    """The unbounded cells of one round: the logarithms of their mean length and of their share of
    the integral, and the integrand's mean size on them."""

    log_length: float
    log_share: float
    height: float


@dataclass
class Cubature:
    """The integral of a function of points and normals over `count` simplices of `corners` corners,
    which `chart` maps into space."""

    function: Callable[[Tensor, Tensor | None], Tensor]
    hidden: Hidden
    chart: Chart
    count: int
    corners: int
    most_nodes: float = 4e6
    """The most evaluations of the function, beyond those on the given simplices."""
    tolerance: float = 1e-10
    """The error that is aimed for, relative to the integral of the absolute value."""
    marked: float = 0.03
    """A round bisects the cells whose errors are at least this share of the largest."""
    batch: int = 32
    """A round makes at least so many new cells."""
    least_cells: int = 0
    """The simplices are first divided evenly into so many cells."""
    shortest: float = 1e-11
    """A cell that is so short, relative to the coordinates, is left alone, for rounding."""
    margin: float = 1e-3
    """A cell's box is larger by this share, so that it holds a singularity on the cell's side."""
    safety: float = 3.0
    """The error is this multiple of the cells' sum."""
    slowest: float = 0.1
    """A singularity's share must fall at least like this power of its cells' length."""
    growth: float = 4.0
    """An integrand that grows by less over the later half of the rounds counts as bounded."""

    def integral(self) -> tuple[Tensor, float]:
        """Return the integral, which is differentiable in the chart, and its error."""
        with torch.no_grad():
            cells, history = self._refined()
        error = float(cells.errors[~cells.unbounded].sum())
        if cells.unbounded.any():
            error += self._singular_error(cells, history)
        parts = np.array_split(np.arange(len(cells.owners)), 1 + len(cells.owners) // 2000)
        values = (self._terms(*cells.only(rows)[:3], 0)[0].sum() for rows in parts)
        rounding = 1e-12 * float(cells.absolute.sum())
        return torch.stack(list(values)).sum(), self.safety * error + rounding

    def _refined(self) -> tuple[_Cells, list[_Singularity]]:
        whole = np.tile(np.eye(self.corners), (self.count, 1, 1))
        cells = self._measured(np.arange(self.count), whole, np.ones(self.count))
        while len(cells.owners) < self.least_cells:
            cells = self._divided(cells)
        reach = float(self.chart(cells.owners, cells.corners)[0].abs().max())
        room, history = int(self.most_nodes / sum(map(len, self._weights))), []
        while np.isfinite(cells.absolute).all():
            if (singular := cells.only(cells.unbounded)).medians.any():
                shares = singular.medians * singular.measures
                length = np.average(np.log(singular.lengths), weights=shares)
                height = shares.sum() / singular.measures.sum()
                history.append(_Singularity(length, math.log(shares.sum()), height))
            errors = cells.priorities * (cells.lengths > self.shortest * reach)
            if errors.sum() <= self.tolerance * cells.absolute.sum() or not room:
                break
            order = np.argsort(-errors)
            chosen = order[: min((errors >= self.marked * errors.max()).sum(), room // 2 + 1)]
            parts = self._divided(cells.only(chosen))
            rest, room = cells.only(order[len(chosen) :]), max(room - len(parts.owners), 0)
            cells = _Cells(*map(np.concatenate, zip(rest, parts, strict=True)))
        if np.isinf(cells.absolute).any() and cells.unbounded.any():
            raise Divergent
        return cells, history

    @property
    def _weights(self) -> list[np.ndarray]:
        return [simplex_rule(self.corners, order)[1] for order in _ORDERS[self.corners]]

    def _terms(
        self, owners: np.ndarray, corners: np.ndarray, shares: np.ndarray, rule: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the terms (n, q) of one of the two Gauss rules, its weights, and its points."""
        places, weights = simplex_rule(self.corners, _ORDERS[self.corners][rule])
        points, measures, normals = self.chart(owners, places @ corners)
        measures = measures * measures.new_tensor(shares[:, None] * weights / weights.sum())
        return self.function(points, normals) * measures, measures, points

    def _measured(self, owners: np.ndarray, corners: np.ndarray, shares: np.ndarray) -> _Cells:
        terms, weights, points = map(array, self._terms(owners, corners, shares, 0))
        coarse = array(self._terms(owners, corners, shares, 1)[0]).sum(1)
        ends = array(self.chart(owners, corners)[0])
        edges, lengths = _longest_edges(ends)
        points = np.concatenate([points, ends], 1)
        margin = self.margin * lengths[:, None]
        hidden = self.hidden(points.min(1) - margin, points.max(1) + margin)
        with np.errstate(invalid="ignore"):
            medians = np.median(np.abs(terms) / weights.clip(1e-300), axis=1)
            sums = np.abs(terms).sum(1), np.abs(terms.sum(1) - coarse)
        hidden = 0 * shares if hidden is None else hidden
        return _Cells(
            owners, corners, shares, edges, lengths, weights.sum(1), medians, *sums, hidden
        )

    def _divided(self, cells: _Cells) -> _Cells:
        """Bisect the cells. A few cost no more than many, so they are bisected again and again."""
        owners, corners, shares, edges = cells[:4]
        while True:
            rows = np.arange(len(owners))
            middles = corners[rows[:, None], edges].mean(1)
            owners, corners, shares = (
                np.tile(owners, 2),
                np.vstack([corners] * 2),
                np.tile(shares / 2, 2),
            )
            corners[np.arange(len(owners)), edges.T.ravel()] = np.vstack([middles] * 2)
            if len(owners) >= self.batch:
                return self._measured(owners, corners, shares)
            edges = _longest_edges(array(self.chart(owners, corners)[0]))[0]

    def _singular_error(self, cells: _Cells, history: list[_Singularity]) -> float:
        """Return the error on the unbounded cells, as the sum of a geometric series."""
        singular = cells.only(cells.unbounded)
        if (error := float(singular.errors.sum())) <= self.tolerance * cells.absolute.sum():
            return error
        if not history:
            return math.inf
        last, halfway = history[-1], (history[0].log_length + history[-1].log_length) / 2
        middle = min(history, key=lambda each: abs(each.log_length - halfway))
        shrinking = middle.log_length - last.log_length
        power = (middle.log_share - last.log_share) / shrinking if shrinking > 0 else 0.0
        grows = last.height > self.growth * middle.height
        if power < self.slowest and grows:
            raise Divergent
        if power < self.slowest:
            return math.inf
        return (error if grows else float(singular.differences.sum())) / (1 - 2**-power)


def _longest_edges(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longest edges (n, 2) of cells with these corners (n, k, d), and their lengths."""
    pairs = np.array(list(itertools.combinations(range(ends.shape[1]), 2)))
    lengths = np.linalg.norm(ends[:, pairs[:, 0]] - ends[:, pairs[:, 1]], axis=2)
    return pairs[lengths.argmax(1)], lengths.max(1)
