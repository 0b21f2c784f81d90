"""How much a fitted body owes to the noise, and to the choice of its network.

Near the fit the residuals are linear in the network's numbers. So each residual's influence on any
quantity is known, and the sum of their squares is its variance: the sandwich estimate. A network of
twice the size, fitted to the same data, shows what the choice of the smaller one adds.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.networks.resizing import split
from convexnet.optimizers.driver import minimize
from convexnet.optimizers.lm import LevenbergMarquardt
from convexnet.problems.fit.misfit import Misfit
from convexnet.problems.fit.selection import Fitter, shared_part
from convexnet.quadrature.rule import array, ball_volume
from convexnet.quadrature.sphere import spread, unseen_rule

_ROWS, _ROWS_PER_NUMBER = 3000, 20
"""So many observations tell the influence of all."""
_NODES, _STEPS = 3000, 12
"""Of the rule on which two networks are compared, and of each further training."""
_BIAS_ROWS, _MATTERS = 1500, 0.1
"""Observations around which noise is simulated; and the standard errors of bias that matter."""
_DENT = 0.08
"""An RMS misfit, over the least radius, that no want of units explains."""
_SHARP, _HALVINGS = 30.0, 6
"""At the edges of a sharper network the residuals jump, which no derivative shows. It is fitted
again to both halves of the data, so many times, from this sharpness."""


class Linearised:
    """The fit of `body`, in the data's working units, to its first `count` observations."""

    def __init__(self, fitter: Fitter, body: Body, count: int | None = None) -> None:
        count = count or max(_ROWS, _ROWS_PER_NUMBER * body.network.weight.numel())
        self.fitter, self.body, self.misfit = fitter, body, fitter.misfit(body, count)
        self.count, self.share = self.misfit.count, self.misfit.count / len(fitter.data.rows)
        values, rows = _rows(self.misfit)
        gram = rows.mT @ rows
        gram.diagonal().add_(torch.finfo(gram.dtype).eps ** 0.5 * gram.diagonal().mean() + 1e-30)
        self.factor = torch.linalg.cholesky(gram)
        pulls = self._solved(rows[: self.count].mT)
        leverage = (pulls * rows[: self.count].mT).sum(0).clamp_max(0.9)
        self.residuals = values[: self.count] / (1 - leverage).sqrt()
        self.influence = pulls * self.residuals

    @property
    def dented(self) -> bool:
        """Whether the data departs from every convex body by much, and by more than noise."""
        thickness = float(self.misfit.thickness)
        shared = shared_part(self.misfit.nodes[: self.count], self.residuals)
        return shared * float(self.residuals.square().sum()) > (_DENT * thickness) ** 2

    def _solved(self, columns: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, columns, upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)

    @torch.enable_grad()
    def sizes(self, ends: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return volume, perimeter, the semi-axes and two widths, with gradients. `ends` (2, 4, d)
        are the directions u of the widths' ends, and their normals."""
        x = self.misfit.coordinates.start.clone().requires_grad_()
        parts = _sizes(self.misfit.coordinates(x), ends)
        slopes = [torch.autograd.grad(part, x, retain_graph=True)[0] for part in parts]
        return parts.detach(), torch.stack(slopes)

    def variances(self, slopes: Tensor) -> Tensor:
        """Return those of a fit to `count` observations, for quantities with these gradients."""
        return (slopes @ self.influence).square().sum(1)

    def _at(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the residuals and their gradients for other observations."""
        data, loss = dataclasses.replace(self.fitter.data, rows=rows), self.fitter.loss
        misfit = Misfit(data, self.body, len(rows), loss.replace("robust", "distance"), 0.0)
        values, slopes = _rows(misfit)
        return values[: len(rows)], slopes[: len(rows)]

    def on_boundary(self, u: Tensor) -> Tensor:
        """Return the standard error of the boundary along its normal, at the points `body(u)`."""
        points, normals = self.body(u), self.body.normals(u)
        support = torch.cat([normals, (points * normals).sum(1, keepdim=True)], 1)
        slopes = self._at(array(points if self.body.kind == "gauge" else support))[1]
        covariance = self.influence @ self.influence.mT
        return (len(u) * self.share * (slopes @ covariance * slopes).sum(1)).clamp_min(0).sqrt()

    def volume_bias(self) -> float:
        """Return the share of the volume that noise adds, or 0 if that does not matter.

        Noise moves more points off a convex surface than into it. Points are put around the fitted
        surface as noise of the same size would, and one step towards them shows the effect. What
        neighbouring residuals share is no noise. Flat sides have no such bias."""
        if self.body.sharpness > _SHARP:
            return 0.0
        u = self.misfit.nodes[: self.count]
        variance = float(self.residuals.square().sum()) * (1 - shared_part(u, self.residuals))
        steps = np.sqrt(max(variance, 0) * self.body.dim) * np.eye(self.body.dim)
        rows = self.fitter.data.rows[:_BIAS_ROWS][: self.count]
        normals = array(self.body.normals(u[: len(rows)]))
        feet = (
            rows - (normals * (rows - array(self.body(u[: len(rows)])))).sum(1)[:, None] * normals
        )
        feet = array(self.body(_rays(self.body, feet)))
        values, slopes = self._at(
            (feet[:, None] + np.vstack([steps, -steps])).reshape(-1, len(steps))
        )
        sizes, gradients = self.sizes()
        bias = -float(gradients[0] @ self._solved((values @ slopes)[:, None])[:, 0])
        error = float(self.share * self.variances(gradients[:1])) ** 0.5
        return bias / float(sizes[0]) if abs(bias) > _MATTERS * error else 0.0


def _rays(body: Body, points: np.ndarray) -> Tensor:
    x = (body.center.new_tensor(points) - body.center) @ body.inverse_transform.mT
    return torch.nn.functional.normalize(x, dim=1)


def _rows(misfit: Misfit) -> tuple[Tensor, Tensor]:
    values, rows = zip(*misfit.jacobian(misfit.coordinates.start), strict=True)
    return torch.cat(values), torch.cat(rows)


def _sizes(body: Body, ends: Tensor | None) -> Tensor:
    rule = unseen_rule(body.dim, _NODES, body.center)
    surface = body.surface(rule) if body.resolved_by(rule) else body.radial_surface(rule)
    axes = ((body.dim + 2) * torch.linalg.eigvalsh(surface.covariance)).sqrt().flip(0)
    # A width moves as the boundary does at its two ends, and that needs no search.
    widths: Iterable[Tensor] = ()
    if ends is not None:
        widths = (body(ends[0]) * ends[1]).sum(1).view(2, -1).sum(0)
    return torch.stack([surface.volume, surface.perimeter, *axes, *widths])


def _trained(fitter: Fitter, body: Body, count: int) -> Body:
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


def _refitted(fitter: Fitter, body: Body, count: int) -> Linearised:
    return Linearised(fitter, _trained(fitter, body, count), count)


def standard_errors(fit: Linearised) -> dict[str, float | list[float]]:
    """Return them in the user's units, under the keys of the metrics."""
    body, network, unit = fit.body, fit.body.network, fit.fitter.data.unit
    u = body.center.new_tensor(spread(body.dim, 300))
    normals = torch.cat([u, body.normals(u)])
    u = body.center.new_tensor(spread(body.dim, _NODES))
    heights = normals @ body(u).mT
    (tops, above), (bottoms, below) = heights.max(1), heights.min(1)
    chosen = torch.stack([(tops - bottoms).argmin(), (tops - bottoms).argmax()])
    rays, normals = u[torch.cat([above[chosen], below[chosen]])], normals[chosen]
    ends = torch.stack([rays, torch.cat([normals, -normals])])
    variances = fit.share * fit.variances(fit.sizes(ends)[1])
    more = min(len(network.weight), fit.count // (4 * body.dim) - len(network.weight), 100)
    with contextlib.suppress(Inadmissible, torch.linalg.LinAlgError):
        if body.sharpness > _SHARP and fit.count > 4 * network.weight.numel():
            variances = variances.maximum(fit.share * _by_halves(fit, ends))
        if more > 0 and not network.averaged:
            own = fit if fit.share == 1 else _refitted(fit.fitter, body, fit.count)
            nodes = own.misfit.nodes[: own.count]
            larger = _refitted(fit.fitter, body.replace(_larger(own, nodes, more)), fit.count)
            (first, slopes), (second, others) = own.sizes(ends), larger.sizes(ends)
            # With all the data, the two would differ less by chance than they do on this part.
            chance = 2 * (1 - fit.share) * (larger.variances(others) - own.variances(slopes)).abs()
            variances = variances + ((second - first) ** 2 - chance).clamp_min(0)
    powers = np.array([body.dim, body.dim - 1] + [1] * (body.dim + 2))
    # The bias of noise does not fall with more data. Its correction holds on a round body, and is
    # trusted less the longer a body is.
    sizes = fit.sizes(ends)[0]
    radius = (sizes[0] / ball_volume(body.dim)) ** (1 / body.dim)
    bias = (body.dim - 1) / 2 * fit.residuals.square().sum() / radius**2
    bias = bias * (1 - sizes[1 + body.dim] / sizes[2])
    variances = variances + (1 - fit.share) * (bias * sizes * sizes.new_tensor(powers)) ** 2
    volume, perimeter, *axes, least, greatest = (array(variances.sqrt()) * unit**powers).tolist()
    errors = {
        "volume": volume,
        "perimeter": perimeter,
        "area": perimeter if body.dim > 2 else volume,
    }
    errors |= {"min_width": least, "max_width": greatest, "semi_axes": axes}
    return {f"{name}_uncertainty": error for name, error in errors.items()}


def _by_halves(fit: Linearised, ends: Tensor) -> Tensor:
    """Return the variances that fits to random halves of the data show."""
    data, random, differences = fit.fitter.data, np.random.default_rng(0), []
    start = fit.body.replace(fit.body.network.sharpened(_SHARP / fit.body.sharpness))
    for _ in range(_HALVINGS):
        halves = np.array_split(random.permutation(data.rows[: fit.count]), 2)
        fitters = (
            dataclasses.replace(fit.fitter, data=dataclasses.replace(data, rows=h)) for h in halves
        )
        first, second = (_sizes(_trained(each, start, fit.count), ends) for each in fitters)
        differences.append(first - second)
    return torch.stack(differences).square().mean(0) / 4


def _larger(own: Linearised, nodes: Tensor, more: int) -> torch.nn.Module:
    """Split units; those of an ellipsoid's network all coincide, so they are first set apart."""
    network = own.body.network
    if network.sharpness < 0.1:
        apart = 0.3 * network.weight.new_tensor(spread(own.body.dim, len(network.weight)))
        return type(network).from_weights(
            network.weight + apart, network.beta, network.group, network.tied
        )
    return split(network, nodes, own.residuals.square(), more)
