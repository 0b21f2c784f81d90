"""The simplex method for many small linear programmes at once."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible

_PERTURBATION = 1e-11
"""The right-hand sides differ by this much, so that no vertex is degenerate and none is cycled."""
_LEAST_PIVOT = 1e-9
"""An edge that meets a constraint at a smaller angle counts as parallel to it."""
_OPTIMAL = 1e-13
"""An edge along which the objective has a smaller slope, relative, gains nothing."""
_PIVOTS_PER_REFRESH = 200
"""After so many updates the edges are computed anew from the basis, which ends their drift."""


class Simplex:
    """Maximises z · x over the polytope {x : planes x ≤ 1}, for `count` objectives z side by side.

    `planes` is (m, d), or (count, m, d) for a polytope each. Every programme keeps its vertex, so
    a second call with nearby objectives takes few pivots. `basis` (count, d) holds the planes that
    meet there. Row j of `edges` changes the j-th of them by 1, and keeps the others.
    """

    def __init__(self, planes: Tensor, count: int) -> None:
        self.planes, (size, dim) = planes, planes.shape[-2:]
        self.limits = planes.new_tensor(1 + _PERTURBATION * np.random.default_rng(0).random(size))
        self.lengths = planes.norm(dim=-1)
        # At first the coordinates stand in for planes, with the index −1.
        self.basis = torch.full((count, dim), -1, device=planes.device)
        self.edges = planes.new_ones(dim).diag().repeat(count, 1, 1)
        self.points, self.pivots = planes.new_zeros(count, dim), 0

    def maximise(self, objectives: Tensor) -> Tensor:
        """Move to the optimal vertices, and return them (count, d)."""
        rows = torch.arange(len(objectives), device=objectives.device)
        z = torch.nn.functional.normalize(objectives, dim=1)
        basis, edges, points = self.basis, self.edges, self.points
        for _ in range(50 * sum(self.planes.shape[-2:])):
            multipliers = (edges @ z[:, :, None])[:, :, 0]
            slopes, free = multipliers / edges.norm(dim=2), basis < 0
            # The coordinates leave first, and then the steepest edge is taken.
            gains, leaving = torch.where(free, 2 + slopes.abs(), -slopes).max(1)
            moving = gains > _OPTIMAL
            if not moving.all():
                if edges is not self.edges:
                    done = rows[~moving]
                    self.basis[done], self.edges[done] = basis[~moving], edges[~moving]
                    self.points[done] = points[~moving]
                state = rows, z, basis, edges, points, leaving, multipliers
                rows, z, basis, edges, points, leaving, multipliers = (x[moving] for x in state)
            if not len(rows):
                return self.points.clone()
            self._pivot(rows, basis, edges, points, leaving, multipliers)
        raise Inadmissible("the simplex method did not end")

    def _pivot(
        self,
        rows: Tensor,
        basis: Tensor,
        edges: Tensor,
        points: Tensor,
        leaving: Tensor,
        multipliers: Tensor,
    ) -> None:
        """Follow each row's edge `leaving` to the first plane that it meets, in place."""
        each, shared = torch.arange(len(rows), device=rows.device), self.planes.dim() == 2
        planes = self.planes if shared else self.planes[rows]
        lengths = self.lengths if shared else self.lengths[rows]
        edge = edges[each, leaving]
        direction = torch.where(multipliers[each, leaving, None] < 0, -edge, edge)
        rates, heights = (torch.stack([direction, points], 1) @ planes.mT).unbind(1)
        meets = rates > _LEAST_PIVOT * lengths * direction.norm(dim=1, keepdim=True)
        steps = torch.where(meets, (self.limits - heights).clamp_min(0) / rates, torch.inf)
        step, entering = steps.min(1)
        if not step.isfinite().all():
            raise Inadmissible(
                "the polytope does not surround its centre, so its polar is unbounded"
            )
        plane = planes[entering] if shared else planes[each, entering]
        coefficients = edges @ plane[:, :, None]
        edge = edge / coefficients[each, leaving]
        edges.addcmul_(coefficients, edge[:, None], value=-1)
        edges[each, leaving], basis[each, leaving] = edge, entering
        points += step[:, None] * direction
        self.pivots += 1
        if self.pivots >= _PIVOTS_PER_REFRESH and basis.min() >= 0:
            self.pivots, active = 0, planes[basis] if shared else planes[each[:, None], basis]
            edges.copy_(torch.linalg.inv_ex(active)[0].mT)
            points.copy_((self.limits[basis][:, None] @ edges)[:, 0])
