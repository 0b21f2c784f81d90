"""Non-negative least squares for many small problems at once, by the active-set method of Lawson
and Hanson. The columns are asked for one at a time, so there may be infinitely many."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.errors import Inadmissible

Pricing = Callable[[Tensor, "ActiveSet"], tuple[Tensor, Tensor, Tensor]]
"""Maps the numbers (n,) of some problems and their active sets to the best further column
(n, D) of each, of length 1, a tag (n, t) by which it can be found again, and whether it is worth
adding (n,)."""

_DEPENDENT = 1e-14
"""A column that is nearer to the span of the others, relative, adds nothing."""
_FRAGILE = 1e3
"""An update loses the square of the condition number, so it is not trusted beyond this one."""
_ROUNDS = 200
"""The most columns that may enter, for each dimension."""


class ActiveSet(NamedTuple):
    """The `weights` (N, k) of each problem's `columns` (N, k, D), which are stored as rows with
    their `tags`. A free place has the weight 0. `duals` are the rows of the pseudoinverse."""

    weights: Tensor
    columns: Tensor
    duals: Tensor
    tags: Tensor

    def take(self, rows: Tensor) -> ActiveSet:
        return ActiveSet(*(part.index_select(0, rows) for part in self))

    def first(self, places: int) -> ActiveSet:
        return ActiveSet(*(part[:, :places] for part in self))

    def widened(self) -> ActiveSet:
        """Return a copy with one more free place."""
        blank = [*(0 * part[:, :1] for part in self[:-1]), self.tags[:, :1]]
        return ActiveSet(*(torch.cat(pair, 1) for pair in zip(self, blank, strict=True)))

    def put(self, rows: Tensor, other: ActiveSet) -> None:
        for part, values in zip(self, other, strict=True):
            part.index_copy_(0, rows, values)

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients of vectors in the columns, and what is orthogonal to these."""
        coefficients = (vectors[:, None] @ self.duals.mT)[:, 0]
        return coefficients, vectors - (coefficients[:, None] @ self.columns)[:, 0]

    @property
    def residuals(self) -> Tensor:
        """The target minus the combination, after one step of iterative refinement."""
        residuals = -(self.weights[:, None] @ self.columns)[:, 0]
        residuals[:, -1] += 1
        return self.split(residuals)[1]

    @property
    def normals(self) -> Tensor:
        """The residuals, made orthogonal to the columns to their own last digit."""
        residuals = self.residuals[:, None]
        return (residuals - residuals @ self.columns.mT @ self.duals)[:, 0]


def nearest_in_cone(price: Pricing, blank_tags: Tensor, size: int, like: Tensor) -> ActiveSet:
    """Return the non-negative combinations of columns that come nearest to (0, …, 0, 1), in `size`
    dimensions. `blank_tags` (N, t) are those of the free places."""
    count, rows = len(blank_tags), torch.arange(len(blank_tags), device=like.device)
    found = ActiveSet(
        like.new_zeros(count, size),
        like.new_zeros(count, size, size),
        like.new_zeros(count, size, size),
        blank_tags[:, None].repeat(1, size, 1),
    )
    # The work is done on as few places as may be in use.
    active, widest = found.first(1).take(rows), 1
    for turn in range(_ROUNDS * size):
        column, tag, wanted = price(rows, active)
        coefficients, rest = active.split(column)
        correction, rest = active.split(rest)
        square = rest.square().sum(1)
        wanted &= (rest[:, -1] > 0) & (square > _DEPENDENT**2)
        if widest == size:
            wanted &= active.weights.amin(1) == 0
        new = [rows, column, tag, coefficients + correction, rest / square[:, None]]
        if len(ended := (~wanted).nonzero()[:, 0]):
            found.first(widest).put(rows[ended], active.take(ended))
            going = wanted.nonzero()[:, 0]
            active, new = active.take(going), [each.index_select(0, going) for each in new]
        rows, column, tag, coefficients, dual = new
        if not len(rows):
            return found.first(widest)
        active.duals.addcmul_(coefficients[:, :, None], dual[:, None], value=-1)
        if turn and widest < size and active.weights.amin(1).max() > 0:
            active, widest = active.widened(), widest + 1
        _enter(active, column, tag, dual)
    raise Inadmissible("the active-set method did not end")


def _enter(active: ActiveSet, column: Tensor, tag: Tensor, dual: Tensor) -> None:
    """Put a column into a free place, which ends Greville's update of the pseudoinverse, and solve
    on the larger set."""
    each, place = torch.arange(len(column), device=column.device), active.weights.argmin(1)
    active.duals[each, place], active.columns[each, place] = dual, column
    active.tags[each, place] = tag
    _refresh(active, _fragile(active))
    _solve(active)


def _fragile(active: ActiveSet) -> Tensor:
    """Return the problems whose columns are so nearly dependent that an update loses digits."""
    return (active.duals.flatten(1).norm(dim=1) > _FRAGILE).nonzero()[:, 0]


def _refresh(active: ActiveSet, rows: Tensor) -> None:
    """Compute these problems' pseudoinverses anew, from a singular value decomposition."""
    if len(rows):
        columns = active.columns[rows]
        active.duals[rows] = torch.linalg.pinv(columns).mT * (columns != 0).any(2, keepdim=True)


def _solve(active: ActiveSet) -> None:
    """Move the weights to the least-squares solution. Where one would turn negative on the way, its
    column leaves there, and the others go on."""
    weights, target = active.weights, active.duals[:, :, -1]
    blocked = (target < 0).any(1).nonzero()[:, 0]
    part = active.take(blocked)
    weights.copy_(target)
    if not len(blocked):
        return
    weights, target = part.weights, part.duals[:, :, -1]
    share, place = torch.where(target < 0, weights / (weights - target), 2.0).min(1)
    each = torch.arange(len(blocked), device=blocked.device)
    weights.copy_(weights.lerp(target, share[:, None]).clamp_min(0))
    dual, fragile = part.duals[each, place], _fragile(part)
    overlaps = (part.duals * dual[:, None]).sum(2) / dual.square().sum(1, keepdim=True)
    part.duals.addcmul_(overlaps[:, :, None], dual[:, None], value=-1)
    weights[each, place], part.duals[each, place], part.columns[each, place] = 0, 0, 0
    _refresh(part, fragile)
    _solve(part)
    active.put(blocked, part)
