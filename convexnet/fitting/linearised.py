"""A fit near its optimum, where the residuals are linear in the network's numbers.

There each residual's influence on any quantity is known, and the sum of their squares is its
variance: the sandwich estimate.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.surface import Surface
from convexnet.fitting.misfit import Misfit, shared_part
from convexnet.fitting.observations import Observations
from convexnet.fitting.selection import Fitter
from convexnet.optimizers.driver import minimize
from convexnet.optimizers.lm import LevenbergMarquardt
from convexnet.quadrature.sphere import spread, unseen_rule

_ROWS, _ROWS_PER_NUMBER = 3000, 20
"""The fit is linearised on `_ROWS` observations, or `_ROWS_PER_NUMBER` for each weight if that is
more. Such a sample tells the influence of all."""
_NODES, _STEPS = 3000, 12
"""The nodes of the rule on which two networks are compared, and the steps of each refit."""
_DENT = 0.08
"""An RMS misfit of this share of the least radius is more than a lack of units explains."""
SHARP = 30.0
"""At the edges of a network that is sharper than this, the residuals jump, which no derivative
shows. Such a network is softened to this sharpness before it is fitted again."""


class Linearised:
    """The linearised fit of `body`, in working units, to the first `count` observations.

    `residuals` are weighted, divided by √count, and corrected for their leverage. `share` is the
    part of the data that is used, and `parameters` the effective number of parameters. With J the
    Jacobian, `pulls` holds the columns of (JᵀJ)⁻¹Jᵀ that belong to the data.
    """

    def __init__(self, fitter: Fitter, body: Body, count: int | None = None) -> None:
        count = count or max(_ROWS, _ROWS_PER_NUMBER * body.network.weight.numel())
        self.fitter, self.body, self.misfit = fitter, body, fitter.misfit(body, count)
        self.count, self.share = self.misfit.count, self.misfit.count / len(fitter.data.rows)
        values, rows = _rows(self.misfit)
        gram = rows.mT @ rows
        self.ridge = torch.finfo(gram.dtype).eps ** 0.5 * gram.diagonal().mean() + 1e-30
        gram.diagonal().add_(self.ridge)
        self.factor = torch.linalg.cholesky(gram)
        self.pulls = self.solved(rows[: self.count].mT)
        leverage = (self.pulls * rows[: self.count].mT).sum(0)
        self.other_rows = rows[self.count :]
        self.shifts = self._without_each_group(rows[: self.count], values[: self.count])
        self.parameters = float(leverage.sum())
        self.residuals = values[: self.count] / (1 - leverage.clamp_max(0.9)).sqrt()

    def _without_each_group(self, rows: Tensor, values: Tensor) -> Tensor | None:
        """Return how the numbers move (p, g) when a group of data is left out: the jackknife."""
        groups = self.fitter.data.groups
        if groups is None:
            return None
        shifts, order = [], torch.as_tensor(groups.argsort(kind="stable"), device=rows.device)
        for own in order.split(np.bincount(groups).tolist()):
            pulls = self.pulls[:, own]
            leverages, axes = torch.linalg.eigh(rows[own] @ pulls)
            shifts.append(pulls @ (axes @ (values[own] @ axes / (1 - leverages.clamp(0, 0.9)))))
        return torch.stack(shifts, 1)

    @property
    def freedom(self) -> float:
        """The residual degrees of freedom, from which the noise is estimated."""
        if self.shifts is not None:
            return max(min(self.count - self.parameters, self.shifts.shape[1] - 1), 1.0)
        return max((self.count - self.parameters) / self.fitter.data.copies, 1.0)

    @property
    def shared(self) -> float:
        """The share of the residuals' mean square that is misfit of the body, and no noise."""
        return shared_part(self.misfit.nodes[: self.count], self.residuals)

    @property
    def noise(self) -> float:
        """The standard deviation of an observation of weight 1."""
        unshared = 1 - min(max(self.shared, 0), 1)
        return (float(self.residuals.square().sum()) * unshared) ** 0.5

    @property
    def dented(self) -> bool:
        """Whether the data departs from every convex body by much, and by more than noise."""
        thickness = float(self.misfit.thickness)
        return self.shared * float(self.residuals.square().sum()) > (_DENT * thickness) ** 2

    def solved(self, columns: Tensor) -> Tensor:
        """Apply the inverse of JᵀJ."""
        half = torch.linalg.solve_triangular(self.factor, columns, upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)

    def unseen(self, slopes: Tensor) -> Tensor:
        """Return the share of each gradient's length that lies in the null space of J: where JᵀJ
        is smaller than the ridge that was added to it."""
        values, axes = torch.linalg.eigh(self.factor @ self.factor.mT)
        return (slopes @ axes[:, values < 2 * self.ridge]).norm(dim=1) / slopes.norm(dim=1)

    @torch.enable_grad()
    def sizes(self, ends: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return `sizes_of` the body, and their gradients."""
        x = self.misfit.coordinates.start.clone().requires_grad_()
        parts = sizes_of(self.misfit.coordinates(x), ends)
        slopes = [torch.autograd.grad(part, x, retain_graph=True)[0] for part in parts]
        return parts.detach(), torch.stack(slopes)

    def variances(self, slopes: Tensor) -> Tensor:
        """Return the variances of quantities with these gradients, in a fit to `count` rows.

        A quantity may rest on a few residuals that are small by chance. So its variance is at least
        what it would be if each residual had their RMS size, or the deviation that the user stated.
        """
        data, influences = self.fitter.data, (slopes @ self.pulls).square()
        variance = self.residuals.square().sum()
        if data.stated:
            variance = variance.clamp_min(data.typical_deviation**2)
        sandwich = influences @ self.residuals.square()
        if self.shifts is not None:
            sandwich = sandwich.maximum((slopes @ self.shifts).square().sum(1))
        return data.copies * sandwich.maximum(influences.sum(1) * variance / self.count)

    def on_boundary(self, u: Tensor) -> Tensor:
        """Return the standard error of the boundary along its normal, at the points `body(u)`."""
        exact = self.fitter.data.exact_at(self.body, u)
        loss = self.fitter.loss.replace("robust", "distance")
        slopes = _rows(Misfit(exact, self.body, len(u), loss, 0.0))[1][: len(u)]
        parts = [self.variances(part) for part in slopes.split(512)]
        return (len(u) * self.share * torch.cat(parts)).sqrt()

    def fitted_to(self, data: Observations) -> Body:
        """Fit the same network to other observations."""
        softer = self.body.network.sharpened(SHARP / max(self.body.sharpness, SHARP))
        fitter = dataclasses.replace(self.fitter, data=data)
        return trained(fitter, self.body.replace(softer), len(data.rows))


def _rows(misfit: Misfit) -> tuple[Tensor, Tensor]:
    """Return the residuals and their Jacobian at the misfit's starting point."""
    values, rows = zip(*misfit.jacobian(misfit.coordinates.start), strict=True)
    return torch.cat(values), torch.cat(rows)


def width_ends(body: Body) -> Tensor:
    """Return the directions u (4, d) of the ends of the least and the greatest width, stacked on
    their normals."""
    u = body.center.new_tensor(spread(body.dim, 300))
    normals = torch.cat([u, body.normals(u)])
    u = body.center.new_tensor(spread(body.dim, _NODES))
    heights = normals @ body(u).mT
    (tops, above), (bottoms, below) = heights.max(1), heights.min(1)
    chosen = torch.stack([(tops - bottoms).argmin(), (tops - bottoms).argmax()])
    rays, normals = u[torch.cat([above[chosen], below[chosen]])], normals[chosen]
    return torch.stack([rays, torch.cat([normals, -normals])])


def fine_surface(body: Body) -> Surface:
    """Return the body's surface on the quadrature rule on which sizes are compared."""
    rule = unseen_rule(body.dim, _NODES, body.center)
    return body.surface(rule) if body.resolved_by(rule) else body.radial_surface(rule)


def sizes_of(body: Body, ends: Tensor | None) -> Tensor:
    """Return volume, perimeter, the semi-axes, and the two widths that have these `width_ends`."""
    surface = fine_surface(body)
    axes = ((body.dim + 2) * torch.linalg.eigvalsh(surface.covariance)).sqrt().flip(0)
    # A width moves as the boundary does at its two ends, and that needs no search.
    widths: Iterable[Tensor] = ()
    if ends is not None:
        widths = (body(ends[0]) * ends[1]).sum(1).view(2, -1).sum(0)
    return torch.stack([surface.volume, surface.perimeter, *axes, *widths])


def powers_of_length(dim: int) -> list[int]:
    """Return the power of length with which each entry of `sizes_of` scales."""
    return [dim, dim - 1] + [1] * (dim + 2)


def trained(fitter: Fitter, body: Body, count: int) -> Body:
    """Take a few steps from a body that nearly fits."""
    stage = fitter.stage(fitter.misfit(body, count), _STEPS)
    method = LevenbergMarquardt(damping=1e-3)
    best = minimize(
        stage.objective,
        stage.start,
        method,
        steps=_STEPS,
        tolerance=stage.tolerance,
        goal=stage.goal,
    )
    return stage.body(best.x)
