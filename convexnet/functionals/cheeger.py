"""The Cheeger constant of a convex set in the plane.

It is 1/r, where the set of points further than r from the boundary has the area πr² (Kawohl and
Lachand-Robert).
"""

import math

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies import polytope
from convexnet.functionals.extremal import soft_centre
from convexnet.functionals.sampling import Sampling


def cheeger(s: Sampling) -> Tensor:
    normals, heights = s.all_supports
    with torch.no_grad():
        deep = -soft_centre(normals, -heights, 1e-4 * heights.min())
        n, h = (x.cpu().double().numpy() for x in (normals, heights - normals @ deep))
    # The square root of the inner area is concave in r, so Newton's method converges.
    radius = 0.5 * h.min()
    for _ in range(30):
        found = polytope.hull(n / (h - radius)[:, None])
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
    index, tensor = sides.tolist(), heights.new_tensor
    gain = tensor(lengths) @ (
        heights[index] - (normals[index] * (deep + tensor(ends.mean(1)))).sum(1)
    )
    return 1 / (radius + (gain - gain.detach()) / (lengths.sum() + 2 * math.pi * radius))
