"""Where the sources and the collocation points go: evenly, but closer where the boundary bends."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.networks.groups import fold
from convexnet.quadrature.rule import Rule
from convexnet.quadrature.sphere import spread


class Layout(NamedTuple):
    """Rays in one fundamental domain. The first len(`spacing`) of `rays` carry a source, all are
    collocation points with `weights`, and `probes` lie between them. `spacing` is the distance
    between neighbouring sources, relative to the body's radius."""

    rays: Tensor
    weights: Tensor
    spacing: Tensor
    probes: Tensor


@torch.no_grad()
def layout(body: Body, group: Tensor, sources: int, seed: int) -> Layout:
    """Pick points one by one, each furthest from the others in position and normal together."""
    from scipy.spatial import KDTree

    dim, count = body.dim, round(2.3 * sources) + 8
    cloud = spread(dim, (12 if dim == 2 else 4) * count, seed + 17)
    matrices = group.cpu().double().numpy()
    rays = body.center.new_tensor(fold(_with_axes(cloud, matrices), matrices)[0])
    surface = body.radial_surface(Rule(rays, rays[:, 0]))
    points = surface.offsets / surface.offsets.square().sum(1).mean().sqrt()
    lifted = torch.cat([points, 0.35 * surface.normals], 1).cpu().double().numpy()
    columns, halves = np.ascontiguousarray(lifted.T), (lifted**2).sum(1) / 2
    gaps, picks = np.full(len(lifted), np.inf), [0]
    while len(picks) < count:
        np.minimum(gaps, halves + halves[picks[-1]] - lifted[picks[-1]] @ columns, out=gaps)
        picks.append(int(gaps.argmax()))

    chosen = points[picks].cpu().double().numpy()
    spacing = KDTree(chosen[:sources]).query(chosen, dim + 2)[0][:, 1:].mean(1) / 1.3
    spacing = spacing[KDTree(chosen).query(chosen, 3 * dim)[1]].mean(1)
    weights = (spacing / spacing.mean()) ** ((dim - 1) / 2)
    probes = rays[np.argsort(-gaps)[:count].tolist()]
    return Layout(rays[picks], rays.new_tensor(weights), rays.new_tensor(spacing[:sources]), probes)


def _with_axes(cloud: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Add points on and near the group's axes and mirrors. A fundamental domain is thin there, so
    an even cloud would leave them bare."""
    if len(group) == 1:
        return cloud
    random, part = np.random.default_rng(0), cloud[::2]
    _, sizes, rows = np.linalg.svd(group - group[0])
    fixed = rows * (sizes < 1e-5)[:, :, None]
    projectors = (fixed.swapaxes(1, 2) @ fixed)[random.integers(len(group), size=len(part))]
    shares = np.minimum(random.uniform(0.6, 1.05, (len(part), 1)), 1 - 1e-9)
    pulled = part + shares * ((projectors @ part[:, :, None])[:, :, 0] - part)
    return np.vstack([cloud, pulled / np.linalg.norm(pulled, axis=1, keepdims=True)])
