"""The polar function p°(v) = max v·u / p(u): a gauge body's support, a support body's gauge."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from convexnet.networks.jet import Jet, jet_of
from convexnet.networks.moments import blocks
from convexnet.quadrature.rule import unit
from convexnet.quadrature.sphere import spread

Evaluation = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""Maps directions and data to values (n,), Newton steps (n, d), and which rows have converged."""


def best_match(vectors: Tensor, candidates: Tensor) -> Tensor:
    """Return, for each vector, the index of the candidate with the largest inner product."""
    index = torch.empty(len(vectors), dtype=torch.long, device=vectors.device)
    for part in blocks(len(vectors), len(candidates), vectors):
        index[part] = (vectors[part] @ candidates.mT).argmax(1)
    return index


def softer_first(network: Any, start: float = 300.0) -> Iterator[Any]:
    """Yield ever sharper versions of a network, so that Newton's method can follow its edges."""
    sharpness = getattr(network, "sharpness", 0.0)
    while start < sharpness / 2:
        yield network.sharpened(start / sharpness)
        start *= 6
    yield network


@torch.no_grad()
def ascend(u: Tensor, data: Tensor, evaluate: Evaluation, rounds: int = 120) -> Tensor:
    """Maximise a function of each unit vector in u (n, d) and its row of data, by a damped Newton
    method with one evaluation a round. A step that loses is shortened, and a row that has
    converged takes its last step unchecked."""
    shortest, found = 3000 * torch.finfo(u.dtype).eps, u.clone()
    rows, step = torch.arange(len(u), device=u.device), torch.zeros_like(u)
    best = u.new_full((len(u), 1), -torch.inf)
    for _ in range(rounds):
        trial = unit(u + step)
        value, newton, converged = evaluate(trial, data)
        newton = newton * (0.5 / newton.norm(dim=1, keepdim=True)).clamp_max(1.0)
        better = value[:, None] > best
        u, best = torch.where(better, trial, u), torch.where(better, value[:, None], best)
        step = torch.where(better, newton, step / 3)
        done = torch.where(better, converged[:, None], step.norm(dim=1, keepdim=True) < shortest)
        found[rows] = torch.where(done & better, unit(u + step), u)
        active = (~done[:, 0]).nonzero()[:, 0]
        if not len(active):
            break
        if len(active) < len(rows):
            rows, u, data, step, best = (part[active] for part in (rows, u, data, step, best))
    return found


def polar_jet(network: Any, v: Tensor, order: int) -> Jet:
    """Return p° and, for order 1, ∇p° at unit vectors v (n, d), differentiably.

    The maximiser solves p ∇p = v, where ½ p² − v·x is least. The value needs no derivative of it
    (the envelope theorem); the gradient gets one from a last Newton step that keeps its graph.
    """
    u = _maximiser(network, v.detach())
    jet = jet_of(network, u, 2 * order)
    value = (u * v).sum(1) / jet.value
    if order == 0:
        return Jet(value)
    step = _newton_step(u, v, jet)
    moved = u + step - step.detach()
    return Jet(value, moved / (jet.value + (jet.gradient * (moved - u)).sum(1))[:, None])


def _newton_step(u: Tensor, v: Tensor, jet: Jet) -> Tensor:
    p, gradient, hessian = jet.value.detach(), jet.gradient.detach(), jet.hessian.detach()
    matrix = gradient[:, :, None] * gradient[:, None, :] + p[:, None, None] * hessian
    matrix.diagonal(dim1=1, dim2=2).add_(torch.finfo(u.dtype).eps ** 0.6 * p[:, None] ** 2)
    target = v * (jet.value / (u * v).sum(1))[:, None]
    return torch.linalg.solve_ex(matrix, p[:, None] * (target - jet.gradient))[0]


@torch.no_grad()
def _maximiser(network: Any, v: Tensor) -> Tensor:
    """Return the unit vector u that maximises v·u / p(u), for each row v."""
    cloud = v.new_tensor(spread(v.shape[1], 256 if v.shape[1] == 2 else 1024))
    u = cloud[best_match(v, cloud / jet_of(network, cloud, 0).value[:, None])]
    for stage in softer_first(network):
        u = ascend(u, v, functools.partial(_ratio, stage))
    return u


def _ratio(network: Any, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Evaluate v·u / p(u) for `ascend`."""
    jet, height = jet_of(network, u, 2), (u * v).sum(1)
    step = _newton_step(u, v, jet)
    gain = ((v / height[:, None] - jet.gradient / jet.value[:, None]) * step).sum(1)
    return height / jet.value, step, gain < 100 * torch.finfo(v.dtype).eps
