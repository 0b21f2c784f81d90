"""Functionals that are a maximum or a minimum over directions.

For training, the maximum over the nodes is softened. Otherwise it is climbed to between the nodes,
and evaluated there again with a graph: by the envelope theorem that gives the exact gradient.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.functionals.sampling import Sampling
from convexnet.quadrature.extrema import peaks, soft_max


def largest(function: Callable[[Tensor], Tensor], nodes: Tensor) -> Tensor:
    """Return the maximum of a function on the sphere, with its graph."""
    return function(peaks(function, nodes)[1][:1])[0]


def diameter(s: Sampling) -> Tensor:
    if s.body.is_polytope:
        vertices = s.vertices
        with torch.no_grad():
            far = torch.stack([(vertices - v).norm(dim=1).max() for v in vertices]).argmax()
        return (vertices - vertices[far]).norm(dim=1).max()
    if s.softness:
        return soft_max(s.far_widths, s.softness * s.far_widths.mean(-1))
    return largest(s.width, s.directions)


def min_width(s: Sampling) -> Tensor:
    if s.softness:
        return -soft_max(-s.widths, s.softness * s.widths.mean(-1))
    return -largest(lambda n: -s.width(n), s.directions)


def inradius(s: Sampling) -> Tensor:
    """The largest r for which some x has x·n + r ≤ h(n) in every direction."""
    return -_minimax(s, -1.0)


def circumradius(s: Sampling) -> Tensor:
    """The least R for which some x has h(n) ≤ x·n + R in every direction."""
    return _minimax(s, 1.0)


def _minimax(s: Sampling, sign: float) -> Tensor:
    """Return min over x of max over n of sign · (h(n) − x·n)."""
    if s.softness:
        normals, heights = s.far_supports if sign > 0 else s.all_supports
        width = s.softness * heights.mean(-1)
        x = soft_centre(normals.detach(), sign * heights.detach(), width.detach())
        return soft_max(sign * heights - (normals @ x[..., None])[..., 0], width)
    from scipy.optimize import linprog

    # Exchange method: solve the linear programme on some directions, and add the worst others.
    nodes = s.directions
    normals = nodes[:: len(nodes) // 1500 + 1]
    with torch.no_grad():
        heights = sign * s.support(normals)
        size = heights.abs().mean()
        for _ in range(12):
            rows = np.column_stack([-normals.cpu().numpy(), -np.ones(len(normals))])
            cost = np.append(np.zeros(s.dim), 1.0)
            tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
            limits = -(heights / size).cpu().numpy()
            found = linprog(cost, rows, limits, bounds=(None, None), options=tight)
            x, level = size * nodes.new_tensor(found.x[:-1]), size * found.x[-1]
            tops, places = peaks(lambda n, x=x: sign * s.support(n) - n @ x, nodes, 12)  # type: ignore[misc]
            if tops[0] - level < 1e-8 * size:
                break
            normals, heights = torch.cat([normals, places]), torch.cat([heights, tops + places @ x])
    shares = nodes.new_tensor(-found.ineqlin.marginals)
    touching = normals[: len(shares)][shares > 0]
    value = shares[shares > 0] @ (sign * s.support(touching) - touching @ x)
    return value + (tops[0] - value).detach()


@torch.no_grad()
def soft_centre(normals: Tensor, heights: Tensor, width: Tensor) -> Tensor:
    """Minimise the soft maximum of heights − n·x by Newton's method, as the width falls."""
    x = normals.new_zeros(*heights.shape[:-1], normals.shape[-1])
    size = heights.abs().mean(-1)
    current = torch.maximum(0.1 * size, width)[..., None]
    lengths = 0.25 ** torch.arange(6, dtype=x.dtype, device=x.device)
    for _ in range(80):
        gaps = (heights - (normals @ x[..., None])[..., 0]) / current
        if gaps.dim() == 1 and len(gaps) > 500 and current < 0.01 * size:
            near = gaps > gaps.max() - 100
            normals, heights, gaps = normals[near], heights[near], gaps[near]
        share = gaps.softmax(-1)
        mean = (share[..., None, :] @ normals)[..., 0, :]
        hessian = (normals * share[..., None]).mT @ normals - mean[..., :, None] * mean[
            ..., None, :
        ]
        hessian.diagonal(dim1=-2, dim2=-1).add_(1e-9)
        step = torch.linalg.solve(hessian, mean)
        decrement = (step * mean).sum(-1, keepdim=True)
        step = step * (30 / step.norm(dim=-1, keepdim=True)).clamp_max(1.0)
        moves = lengths[:, None] * (normals @ step[..., None]).mT
        best = (gaps[..., None, :] - moves).logsumexp(-1).argmin(-1, keepdim=True)
        x = x + current * lengths[best] * step
        if ((current <= width[..., None]) & (decrement < 1e-9)).all():
            break
        current = torch.where(
            decrement < 0.1, torch.maximum(current / 6, width[..., None]), current
        )
    return x
