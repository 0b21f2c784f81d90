"""Rules on the circle that take their coefficients from many more nodes than they have.

A product of two basis functions sees only the low modes of a coefficient. So the body is sampled
finely, and those modes are handed to the few nodes at which the matrices are assembled. The result
is that of the fine rule, and a corner cannot hide between the nodes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import Rule


class Nested(NamedTuple):
    """A coarse rule for assembly, and a fine one at which the body is sampled. `restrict` maps
    weighted values (fine, k) to weighted values (coarse, k). It is the transpose of `prolong`,
    which interpolates."""

    coarse: Rule
    fine: Rule
    restrict: Callable[[Tensor], Tensor]
    prolong: Callable[[Tensor], Tensor]


def _rule(angles: np.ndarray, weights: np.ndarray, like: Tensor) -> Rule:
    return Rule.of(
        np.column_stack([np.cos(angles.ravel()), np.sin(angles.ravel())]), weights.ravel(), like
    )


def equispaced(modes: int, fine: int, shift: float, like: Tensor) -> Nested:
    """Return nested trapezoid rules for a Fourier basis of so many `modes`."""
    sizes = 4 * modes + 2, fine
    rules = [
        _rule(shift + 2 * np.pi * np.arange(n) / n, np.full(n, 2 * np.pi / n), like) for n in sizes
    ]

    def restrict(values: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(values, dim=0)[: 2 * modes + 1], sizes[0], dim=0)

    def prolong(values: Tensor) -> Tensor:
        series = torch.fft.rfft(values, dim=0, norm="forward")[: 2 * modes + 1]
        return torch.fft.irfft(series, fine, dim=0, norm="forward")

    return Nested(rules[0], rules[1], restrict, prolong)


def piecewise(breaks: np.ndarray, degree: int, fine: int, like: Tensor) -> Nested:
    """Return nested Gauss rules on the sectors between the `breaks`."""
    widths = np.diff(breaks, append=breaks[0] + 2 * np.pi)[:, None]
    gauss = [legendre.leggauss(n) for n in (2 * degree + 1, min(max(fine // len(breaks), 16), 200))]
    rules = [_rule(breaks[:, None] + widths * (t + 1) / 2, widths * w / 2, like) for t, w in gauss]
    coarse, dense = (legendre.legvander(t, 2 * degree).T for t, _ in gauss)
    matrix = like.new_tensor(np.linalg.solve(coarse, dense))
    return Nested(
        rules[0],
        rules[1],
        lambda values: (matrix @ values.unflatten(0, (len(breaks), -1))).flatten(0, 1),
        lambda values: (matrix.mT @ values.unflatten(0, (len(breaks), -1))).flatten(0, 1),
    )


def edge_sharpness(body: Body) -> float:
    """Return the inverse angle of a corner's rounding. A support body's is exponentially small."""
    if body.kind == "gauge":
        return body.sharpness
    return max(body.sharpness, math.exp(min(body.sharpness / 2, 7)))


@torch.no_grad()
def _turning(body: Body) -> tuple[np.ndarray, np.ndarray]:
    """Return angles, and the rate at which the normal turns between them."""
    count = 2 ** math.ceil(math.log2(min(max(12 * edge_sharpness(body), 1024), 8192)))
    angle = np.linspace(0, 2 * np.pi, count + 1)
    rays = body.center.new_tensor(np.column_stack([np.cos(angle), np.sin(angle)]))
    normal = body.reference_gauge(rays, 1).gradient.cpu().double().numpy()
    turn = np.diff(np.unwrap(np.arctan2(normal[:, 1], normal[:, 0])))
    return angle, np.maximum(turn, 0) / angle[1]


def sector_breaks(body: Body, modes: int, if_needed: bool = False) -> np.ndarray | None:
    """Return sectors over which the normal turns about equally; a polygon's sectors end at its
    corners. With `if_needed`, return None for a body that Fourier modes resolve."""
    if if_needed and edge_sharpness(body) < modes / 3:
        return None
    if body.faces and len(corners := body.mesh().directions) <= modes:
        angles = np.sort(np.arctan2(corners[:, 1], corners[:, 0]))
        gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
        counts = np.ceil(gaps * modes / (4 * np.pi)).astype(int)
        shares = [(1 - np.cos(np.pi * np.arange(n) / n)) / 2 for n in counts]
        return np.concatenate([a + g * s for a, g, s in zip(angles, gaps, shares, strict=True)])
    angle, turning = _turning(body)
    # The solution's n-th Fourier mode follows that of the turning, and costs energy over n².
    spectrum = np.abs(np.fft.rfft(turning) / len(turning))[modes:]
    if if_needed and (spectrum**2 / (modes + np.arange(len(spectrum))) ** 2).sum() < 1e-3 / modes:
        return None
    length = np.append(0, np.cumsum(0.6 + turning**0.8))
    return np.interp(np.linspace(0, length[-1], modes // 2 + 6, endpoint=False), length, angle)
