"""The polar function p°(v) = max v·u / p(u): a gauge body's support, a support body's gauge."""

import math
from typing import Any

import torch
from torch import Tensor

from convexnet.bodies.layer.cuts import nearest_by_cuts
from convexnet.bodies.layer.newton import SOFTEST, State, iterate, towards_polar
from convexnet.bodies.layer.rows import Rows, best_match, by_rows, units_at
from convexnet.networks.jet import Jet, jet_of
from convexnet.networks.sublinear import SublinearNet
from convexnet.optimizers.simplex import Simplex
from convexnet.quadrature.rule import unit
from convexnet.quadrature.sphere import spread

_CLOUDS = {2: (256, 300.0), 3: (1024, 300.0), 4: (1024, 100.0)}
"""In few dimensions, the best of so many directions is a start up to this sharpness."""
_DINKELBACH_ROUNDS = 30
_MOST_FACETS, _FEW_DIMENSIONS = 2e5, 4
"""A hull is affordable in few dimensions, and else if it cannot have more facets than this."""


def polar_jet(network: Any, v: Tensor, order: int) -> Jet:
    """Return p° and, for order 1, ∇p° at unit vectors v (..., n, d), differentiably.

    The maximiser solves p ∇p = v, where ½ p² − v·x is least. The value needs no derivative of it
    (the envelope theorem); the gradient gets one from a last Newton step that keeps its graph.
    """
    (u,) = by_rows(lambda f, rows: (maximiser(f, rows),), network, _identity(v), v)
    jet = jet_of(network, u, 2 * order)
    value = (u * v).sum(-1) / jet.value
    if order == 0:
        return Jet(value)
    step = _newton_step(u, v, jet)
    moved = u + step - step.detach()
    return Jet(value, moved / (jet.value + (jet.gradient * (moved - u)).sum(-1))[..., None])


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _newton_step(u: Tensor, v: Tensor, jet: Jet) -> Tensor:
    p, gradient, hessian = jet.value.detach(), jet.gradient.detach(), jet.hessian.detach()
    ridge = torch.finfo(u.dtype).eps ** 0.6 * p[..., None, None] * _identity(u)
    matrix = gradient[..., None] * gradient[..., None, :] + p[..., None, None] * (hessian + ridge)
    target = v * (jet.value / (u * v).sum(-1))[..., None]
    return torch.linalg.solve_ex(matrix, (p[..., None] * (target - jet.gradient))[..., None])[0][
        ..., 0
    ]


def maximiser(f: Rows, v: Tensor, near: Tensor | None = None) -> Tensor:
    """Return the unit vector u that maximises v·u / f(u), for each unit row v. The maximisers of
    rows that are `near` these save the softer networks."""
    if not len(v):
        return v
    u, softest = (v, SOFTEST) if near is None else (near, math.inf)
    if near is None and v.shape[1] in _CLOUDS and not f.is_batch:
        count, softest = _CLOUDS[v.shape[1]]
        cloud = v.new_tensor(spread(v.shape[1], count))
        u = cloud[best_match(v, cloud / f.network_jet(cloud, 0).value[:, None])]
    u = torch.where((u * v).sum(1, keepdim=True) > 0, u, v)
    if f.has_kinks:
        return _by_projections(f, v, u)
    zeros = torch.zeros_like(u[:, :1])
    found, _, failed = iterate(towards_polar, f, v, State(u, zeros, zeros), softest)
    u = unit(found.x)
    if len(failed):
        u[failed] = _by_projections(f.take(failed), v[failed], u[failed])
    return u


def _by_projections(f: Rows, v: Tensor, u: Tensor) -> Tensor:
    """Dinkelbach's method for a function with kinks. The point v/p° lies on the body of which f is
    the support function. With a smaller ratio it lies outside, and its normal has a larger one."""
    rows, u, ratios = torch.arange(len(v), device=v.device), u.clone(), (u * v).sum(1) / f.value(u)
    for _ in range(_DINKELBACH_ROUNDS):
        own = f.take(rows)
        shift = nearest_by_cuts(own, False, v[rows] / ratios[rows, None])[0]
        normals = torch.where((shift == 0).all(1, keepdim=True), u[rows], -unit(shift))
        found = (normals * v[rows]).sum(1) / own.value(normals)
        better = found > ratios[rows] * (1 + 1e3 * torch.finfo(v.dtype).eps)
        rows = rows[better]
        u[rows], ratios[rows] = normals[better], found[better]
        if not len(rows):
            break
    return u


def has_small_hull(count: int, dim: int) -> bool:
    """Tell whether the hull of so many points is affordable, by McMullen's upper bound theorem."""
    most = 2 * math.comb(max(count - (dim + 1) // 2, 0), dim // 2)
    return dim <= _FEW_DIMENSIONS or most * (dim / _FEW_DIMENSIONS) <= _MOST_FACETS


def polar_vertex(network: SublinearNet, v: Tensor) -> Tensor:
    """Return the vertex of {p ≤ 1} that lies farthest along each row of v (..., n, d), for a
    network at its sharp limit. A linear programme finds its planes, so no hull is needed."""

    def solve(f: Rows, rows: Tensor) -> tuple[Tensor]:
        simplex = Simplex(f.units, len(rows))
        simplex.maximise(rows)
        return (simplex.basis,)

    planes = units_at(network, *by_rows(solve, network, _identity(v), v))
    return torch.linalg.solve_ex(planes, torch.ones_like(planes[..., :1]))[0][..., 0]
