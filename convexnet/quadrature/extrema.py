"""The largest value of a function on the sphere, to the digits that a grid cannot give."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.quadrature.rule import sphere_area, unit


@torch.no_grad()
def peaks(
    function: Callable[[Tensor], Tensor], nodes: Tensor, starts: int = 8, rounds: int = 24
) -> tuple[Tensor, Tensor]:
    """Climb from the best well-separated nodes; return values and directions, largest first.

    The search needs no derivative, so it also finds a peak that lies on a kink.
    """
    count, dim = nodes.shape
    spacing = (sphere_area(dim) / count) ** (1 / (dim - 1))
    values = function(nodes)
    free, picks = values.clone(), []
    for _ in range(min(starts, count)):
        picks.append(free.argmax())
        free[(nodes - nodes[picks[-1]]).norm(dim=1) < max(2 * spacing, 0.2)] = -torch.inf
    index = torch.stack(picks)
    u, best = nodes[index], values[index]
    radius = torch.full_like(best, spacing)
    random, rows = np.random.default_rng(0), torch.arange(len(u), device=u.device)
    eps = torch.finfo(nodes.dtype).eps
    for _ in range(rounds * (dim - 1)):
        steps = random.standard_normal((8 * dim, dim)) * random.uniform(0, 0.7, (8 * dim, 1))
        steps = np.concatenate([steps, -steps])
        trials = unit(u[:, None] + radius[:, None, None] * nodes.new_tensor(steps))
        around = function(trials.flatten(0, 1)).view(len(u), -1)
        top, where = around.max(1)
        level = (best - around.amin(1)).maximum(top - best) <= 100 * eps * best.abs()
        better = top > best
        moved = (trials[rows, where] - u).norm(dim=1) * better
        u, best = torch.where(better[:, None], trials[rows, where], u), torch.maximum(top, best)
        radius = torch.maximum(radius * 0.2 ** (1 / (dim - 1)), 2 * moved).clamp_max(spacing)
        if level.all():
            break
    order = best.argsort(descending=True)
    return best[order], u[order]


def largest(function: Callable[[Tensor], Tensor], nodes: Tensor) -> Tensor:
    """Return the maximum of a function on the sphere, with its graph."""
    return function(peaks(function, nodes)[1][:1])[0]


def soft_max(values: Tensor, width: Tensor | float) -> Tensor:
    """Return width · log mean exp(values/width) over the last axis. It is exact for a constant,
    and at most width · log n below the maximum."""
    scale = width[..., None] if isinstance(width, Tensor) else width
    return width * ((values / scale).logsumexp(-1) - math.log(values.shape[-1]))
