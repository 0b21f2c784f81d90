"""The nearest points of a body, with their first derivatives.

A solver finds them outside autograd. By the implicit function theorem, the derivative is that of
one more Newton step on the optimality conditions, whose matrix counts as a constant.
"""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from convexnet.bodies.layer.cuts import columns_of, displacement_of, nearest_by_cuts
from convexnet.bodies.layer.newton import (
    Local,
    State,
    derivatives,
    iterate,
    onto_gauge_body,
    onto_support_body,
)
from convexnet.bodies.layer.rows import Rows, by_rows, times, units_at
from convexnet.errors import Inadmissible
from convexnet.networks.jet import jet_of
from convexnet.networks.sublinear import SublinearNet
from convexnet.networks.transforms import is_transformed
from convexnet.quadrature.rule import unit


def displacement(network: Any, by_gauge: bool, matrix: Tensor, z: Tensor) -> Tensor:
    """Return the nearest points of a body minus the points z (..., n, d). The body's gauge, or else
    its support function, is network(x matrix)."""
    held = [z, matrix]
    if isinstance(network, torch.nn.Module):
        held += [*network.parameters(), *network.buffers()]
    wanted = not isinstance(network, SublinearNet) or any(each.requires_grad for each in held)
    differentiable = is_transformed() or (wanted and torch.is_grad_enabled())
    if Rows(network, matrix).has_kinks:
        return _with_edges(network, by_gauge, matrix, z, differentiable)
    return _smooth(network, by_gauge, matrix, z, differentiable)


def _change(tensor: Tensor) -> Tensor:
    """Return zeros that have the tensor's derivatives."""
    return tensor - tensor.detach()


def _smooth(
    network: Any, by_gauge: bool, matrix: Tensor, z: Tensor, differentiable: bool
) -> Tensor:
    """The conditions are f(x) = 1, and x + t ∇f = z for a gauge or t x + ∇f = z for a support
    function. On f = 1, the gradient of ½ f² may stand for that of f."""
    solve = functools.partial(_by_newton, by_gauge, differentiable)
    shift, *found = by_rows(solve, network, matrix, z)
    if not differentiable:
        return shift
    x, t, inverse = found
    w = x @ matrix
    jet = jet_of(network, unit(w), 1)
    value = (w.norm(dim=-1) * jet.value)[..., None]
    gradient = value * (jet.gradient @ matrix.mT)
    conditions = torch.cat([(t * gradient if by_gauge else gradient) - z, value], -1)
    step = -(inverse * _change(conditions)[..., None, :]).sum(-1)
    by_x, by_t = step[..., :-1], step[..., -1:]
    return shift + (t > 0) * (by_x - _change(z) if by_gauge else -t * by_x - by_t * x)


def _by_newton(by_gauge: bool, differentiable: bool, f: Rows, z: Tensor) -> tuple[Tensor, ...]:
    """Return the displacements, and if asked x, t and the inverse of the Jacobian of the optimality
    conditions. A point inside has t = 0."""
    count, dim = z.shape
    rows, x, t = (_radial_start if by_gauge else _normal_start)(f, z)
    inverse = z.new_zeros(count * differentiable, dim + 1, dim + 1)
    if len(rows):
        found, local = _solved(by_gauge, f.take(rows), z[rows], State(x[rows], t[rows], t[rows]))
        x[rows], t[rows] = found.x, found.t
        if differentiable:
            inverse[rows] = _inverse_jacobian(by_gauge, found, local)
    shift = (t > 0) * (x - z) if by_gauge else -t * x
    return (shift, x, t, inverse) if differentiable else (shift,)


def _solved(by_gauge: bool, f: Rows, z: Tensor, start: State) -> tuple[State, Local]:
    """Where Newton's method fails, the body is almost a polytope, and so cuts converge fast."""
    found, local, failed = iterate(onto_gauge_body if by_gauge else onto_support_body, f, z, start)
    if len(failed):
        f, z = f.take(failed), z[failed]
        try:
            shift = nearest_by_cuts(f, by_gauge, z)[0]
        except Inadmissible:
            raise Inadmissible(
                f"the nearest points of {len(z)} point(s) were not found, as the body is both very "
                "sharp and very thin; give its coordinates similar scales"
            ) from None
        if by_gauge:
            x, t = z + shift, -(shift * (z + shift)).sum(1, keepdim=True)
        else:
            t = f.value(-shift)[:, None]
            x = torch.where(t > 0, -shift / t, z)
        for whole, part in zip((found.x, found.t, *local), (x, t, *derivatives(f, x)), strict=True):
            whole[failed] = part
    return found, local


def _radial_start(f: Rows, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows that lie outside a gauge body, where their rays meet it, and the multipliers
    that a ball would have."""
    rays = torch.where((z == 0).all(1, keepdim=True), 1.0, z)
    gradient = f.subgradient(rays)[0]
    value = (gradient * z).sum(1, keepdim=True).clamp_min(1)
    t = (value - 1) / gradient.square().sum(1, keepdim=True)
    return (value[:, 0] > 1).nonzero()[:, 0], rays / value, t


def _normal_start(f: Rows, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows but the centre, the normals that an ellipsoid in the same frame has on their
    rays, and zeros."""
    inverse, central = torch.linalg.inv_ex(f.matrix)[0], (z == 0).all(1, keepdim=True)
    normals = times(times(torch.where(central, 1.0, z), inverse.mT), inverse)
    return (~central[:, 0]).nonzero()[:, 0], normals, torch.zeros_like(z[:, :1])


def _inverse_jacobian(by_gauge: bool, found: State, local: Local) -> Tensor:
    t = found.t[:, :, None]
    jacobian = torch.nn.functional.pad(
        t * local.hessian if by_gauge else local.hessian, (0, 1, 0, 1)
    )
    jacobian.diagonal(dim1=1, dim2=2)[:, :-1].add_(1.0 if by_gauge else found.t)
    jacobian[:, :-1, -1] = local.gradient if by_gauge else found.x
    jacobian[:, -1, :-1] = local.gradient
    return torch.where(t > 0, torch.linalg.inv_ex(jacobian)[0], 0.0)


def _with_edges(
    network: Any, by_planes: bool, matrix: Tensor, z: Tensor, differentiable: bool
) -> Tensor:
    def solve(f: Rows, points: Tensor) -> tuple[Tensor, ...]:
        shift, scale, active = nearest_by_cuts(f, by_planes, points)
        if not differentiable:
            return (shift,)
        return shift, scale, active.residuals, *active

    shift, *found = by_rows(solve, network, matrix, z)
    if not differentiable:
        return shift
    scale, residuals, weights, columns, duals, tags = found
    if tags.is_floating_point():
        gradients = jet_of(network, tags.flatten(-3, -2), 1).gradient.view_as(tags)
    else:
        gradients = units_at(network, tags[..., 0])
    gradients = (gradients.flatten(-3, -2) @ matrix.mT).view_as(gradients)
    changes = _change(columns_of(by_planes, gradients, z[..., None, :], scale[..., None, :]))
    # The residual stays orthogonal to the columns as they move.
    moved = weights[..., None, :] @ changes
    moved = moved - (moved @ duals.mT) @ columns + (residuals[..., None, :] @ changes.mT) @ duals
    change = _change(displacement_of(by_planes, residuals - moved[..., 0, :], scale))
    return shift + (shift != 0).any(-1, keepdim=True) * change
