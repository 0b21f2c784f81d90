"""The polar function p°(v) = max v·u / p(u): a gauge body's support, a support body's gauge."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from convexnet.networks.jet import Jet, jet_of
from convexnet.networks.moments import blocks
from convexnet.quadrature.rule import unit
from convexnet.quadrature.sphere import spread

Merit = Callable[[Tensor, Tensor], Tensor]
Proposal = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_MOST_ROUNDS = 120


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
def ascend(u: Tensor, data: Tensor, propose: Proposal, merit: Merit, steps: int = 40) -> Tensor:
    """Raise merit(u, data) row by row, by backtracking along steps that `propose` gives.

    `propose` returns the steps and which rows have converged; those take their step unchecked.
    """
    u = u.clone()
    active = torch.arange(len(u), device=u.device)
    best = merit(u, data)
    for _ in range(steps):
        if not len(active):
            break
        step, done = propose(u[active], data[active])
        u[active[done]] = unit(u[active[done]] + step[done])
        pending, step = active[~done], step[~done]
        step = step * (0.5 / step.norm(dim=1, keepdim=True)).clamp_max(1.0)
        moved = [pending[:0]]
        for _ in range(24):
            if not len(pending):
                break
            trial = unit(u[pending] + step)
            value = merit(trial, data[pending])
            better = value > best[pending]
            moved.append(pending[better])
            u[moved[-1]], best[moved[-1]] = trial[better], value[better]
            pending, step = pending[~better], step[~better] / 3
        active = torch.cat(moved)
    return u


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
    cloud = v.new_tensor(spread(v.shape[1], 256 if v.shape[1] == 2 else 1024))
    u = cloud[best_match(v, cloud / jet_of(network, cloud, 0).value[:, None])]
    for stage in softer_first(network):
        u = _climbed(stage, u, v)
    return u


def _climbed(network: Any, u: Tensor, v: Tensor) -> Tensor:
    """Newton's method, row by row, with one jet a round: a step that loses is shortened."""
    small, found = 100 * torch.finfo(v.dtype).eps, u.clone()
    rows, step = torch.arange(len(u), device=u.device), torch.zeros_like(u)
    best = u.new_full((len(u), 1), -torch.inf)
    for _ in range(_MOST_ROUNDS):
        trial = unit(u + step)
        jet = jet_of(network, trial, 2)
        reach = (trial * v).sum(1, keepdim=True)
        value = reach / jet.value[:, None]
        newton = _newton_step(trial, v, jet)
        gain = ((v / reach - jet.gradient / jet.value[:, None]) * newton).sum(1, keepdim=True)
        newton = newton * (0.5 / newton.norm(dim=1, keepdim=True)).clamp_max(1.0)
        better = value > best
        u, best = torch.where(better, trial, u), torch.maximum(value, best)
        step = torch.where(better, newton, step / 3)
        done = torch.where(better, gain < small, step.norm(dim=1, keepdim=True) < 30 * small)
        found[rows] = torch.where(done & better, unit(u + step), u)
        open_ = (~done[:, 0]).nonzero()[:, 0]
        if not len(open_):
            break
        if len(open_) < len(rows):
            rows, u, v, step, best = (part[open_] for part in (rows, u, v, step, best))
    return found
