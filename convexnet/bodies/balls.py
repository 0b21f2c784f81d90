"""Balls inside half-spaces and around points, and the Cheeger set that inner balls sweep out."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.hull import hull, rows_of
from convexnet.errors import Inadmissible
from convexnet.optimizers.programmes import programme
from convexnet.quadrature.rule import array

_SAMPLE = 1000
"""The rows that enter a large programme at a time."""


def lowest_peak(
    slopes: np.ndarray, heights: np.ndarray, curvature: float = 0.0, tolerance: float = 1e-14
) -> tuple[np.ndarray, np.ndarray]:
    """Return the x at which max(heights − slopes · x) + curvature |x|² is least, and the rows'
    multipliers, which add up to 1. Of many rows only a sample enters, with those that the
    solutions violate."""
    if len(heights) <= 2 * _SAMPLE:
        return _solved_peak(slopes, heights, curvature, tolerance)
    rows = np.linspace(0, len(heights) - 1, _SAMPLE).astype(int)
    # With the extreme rows along each axis, the sample is likely to bound the problem.
    rows = np.unique(np.concatenate([rows, slopes.argmin(0), slopes.argmax(0)]))
    with contextlib.suppress(Inadmissible):
        while 2 * len(rows) < len(heights):
            x, own = _solved_peak(slopes[rows], heights[rows], curvature, tolerance)
            values = heights - slopes @ x
            worst = np.argpartition(-values, _SAMPLE)[:_SAMPLE]
            worst = worst[values[worst] > values[rows].max() + 1e-15 * np.abs(heights).max()]
            if not len(worst):
                return x, np.bincount(rows, own, len(heights))
            rows = np.union1d(rows, worst)
    return _solved_peak(slopes, heights, curvature, tolerance)


def _solved_peak(
    slopes: np.ndarray, heights: np.ndarray, curvature: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    dim, size = slopes.shape[1], float(np.median(np.abs(heights))) or 1.0
    length = size / np.abs(slopes).max()
    rows, cost = (
        np.column_stack([slopes * length / size, np.ones(len(slopes))]),
        np.eye(dim + 1)[-1],
    )
    hessian = np.diag(2 * curvature * length**2 / size * (1 - cost))
    x, shares = programme(hessian, cost, rows, heights / size, tolerance=tolerance)
    return length * x[:-1], shares / shares.sum()


@torch.no_grad()
def soft_centre(normals: Tensor, heights: Tensor, width: Tensor, near: Tensor | None) -> Tensor:
    """Minimise the soft maximum of heights − n·x by Newton's method, as the width falls; from a
    point `near` the answer, the width need not begin large."""
    if heights.dim() == 1 and not heights.is_cpu:  # Its many small steps would keep a GPU waiting.
        given = [normals, heights, width] + ([] if near is None else [near])
        flat = torch.cat([part.flatten() for part in given]).cpu().split([x.numel() for x in given])
        host = [part.view(own.shape) for part, own in zip(flat, given, strict=True)]
        start = None if near is None else host[3]
        return soft_centre(host[0], host[1], host[2], start).to(heights.device)
    if near is not None and not near.abs().max() < heights.abs().max():
        near = None
    x = normals.new_zeros(*heights.shape[:-1], normals.shape[-1]) if near is None else near
    width = width[..., None]
    widest = torch.maximum(0.1 * heights.abs().mean(-1, keepdim=True), width)
    current, lengths = widest if near is None else width, 0.25 ** torch.arange(6).to(x)
    for attempt in range(80):
        gaps = (heights - (normals @ x[..., None])[..., 0]) / current
        share = gaps.softmax(-1)
        mean = share[..., None, :] @ normals
        hessian = (normals * share[..., None]).mT @ normals - mean.mT * mean
        hessian.diagonal(dim1=-2, dim2=-1).add_(1e-9)
        step = torch.linalg.solve_ex(hessian, mean.mT)[0][..., 0]
        decrement, size = (step * mean[..., 0, :]).sum(-1, True), step.norm(dim=-1, keepdim=True)
        if size.max() > 0.5:  # A shorter step cannot overshoot.
            step = step * (30 / size).clamp_max(1.0)
            moves = lengths[:, None] * (normals @ step[..., None]).mT
            step = step * lengths[(gaps[..., None, :] - moves).logsumexp(-1).argmin(-1, True)]
        x = x + current * step
        if ((current <= width) & (decrement < 1e-9)).all():
            break
        if gaps.dim() == 1 and len(gaps) > 500 and decrement < 0.1 and current < 0.1 * widest:
            close = gaps > gaps.max() - 100
            normals, heights = normals[close], heights[close]
        lost = (decrement > 30) & (near is not None and attempt < 3)
        wider = torch.where(lost, torch.minimum(6 * current, widest), current)
        current = torch.where(decrement < 0.1, torch.maximum(current / 6, width), wider)
    return x


def cheeger_constant(normals: Tensor, heights: Tensor) -> Tensor:
    """Return the Cheeger constant of the polygon {x : normals · x ≤ heights}. It is 1/r, where the
    points further than r from the boundary have the area πr² (Kawohl and Lachand-Robert)."""
    n, h = array(normals), array(heights)
    deep = -lowest_peak(n, -h, tolerance=1e-8)[0]
    h = h - n @ deep
    # The square root of the inner area is concave in r, so Newton's method converges.
    radius = 0.5 * h.min()
    for _ in range(30):
        found = hull(n / (h - radius)[:, None])
        corners = found.equations[:, :2] / -found.equations[:, 2:]
        sides, ends = found.simplices.ravel(), np.repeat(corners, 2, axis=0)
        ends = ends[np.argsort(sides, kind="stable")].reshape(-1, 2, 2)
        sides, lengths = np.unique(sides), np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        area = lengths @ (h[sides] - radius) / 2
        step = (area**0.5 - math.pi**0.5 * radius) / (
            lengths.sum() / (2 * area**0.5) + math.pi**0.5
        )
        radius = min(radius + step, (1 - 1e-9) * h.min())
        if abs(step) < 1e-13 * radius:
            break
    # Each side pushes the area by its length times the motion of its line at its middle.
    middles, tensor = heights.new_tensor(deep + ends.mean(1)), heights.new_tensor
    gain = tensor(lengths) @ (rows_of(heights, sides) - (rows_of(normals, sides) * middles).sum(1))
    return 1 / (radius + (gain - gain.detach()) / (lengths.sum() + 2 * math.pi * radius))
