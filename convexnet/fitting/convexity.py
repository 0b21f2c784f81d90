"""What convexity leaves open between the observations.

Each observation fixes the network p at one direction u, and so the point u/p(u) of the convex set
{p ≤ 1}. That set contains the hull of these points, which bounds p from above. And it contains no
point that would put one of them inside, which bounds p from below. This holds for gauge and support
functions alike.

The bounds are reached only by a body that has all its corners, or all its facets, just where the
observations happen to be. So for the standard error, a small hole between them gets only a share of
the way to the bounds, which grows with its size. A gap in the data gets all of it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import hull
from convexnet.fitting.linearised import Linearised
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread

_PROBES = {2: 1440, 3: 3000}
_MOST_NODES, _MOST_APEXES = 3000, 300
"""The most observations that are used for the upper bound on p, and for the lower one."""
_SHARES = {2: ((1.0, 1.0), (0.4, 1.25)), 3: ((1.5, 2.0), (1.25, 1.5))}
"""A hole of angular radius ρ gets the share (ρ/a)ᵇ. These are (a, b) in each dimension: for the
integrals, in which the holes' errors partly cancel, and for the widths. They were chosen on 640
fits to random bodies, and the plane's widths also on the bodies of `make coverage`."""
_LEAST_GAP = 0.12
"""The least angular radius of a gap; a smaller hole is only a hollow between noisy points."""
_SLACK = 1.0
"""An observation may be off by this many standard deviations, beyond its own residual."""
_FAR = 1e3
"""A body that reaches this many radii from its centre is treated as unbounded."""


class Ranges(NamedTuple):
    """By how much each of the body's k sizes may be smaller and greater, as arrays (2, k). `likely`
    is comparable to two standard errors, and `possible` is all that convexity allows."""

    likely: np.ndarray
    possible: np.ndarray


def between_observations(fit: Linearised) -> Ranges | None:
    """Return the ranges that convexity allows for the sizes, or None above three dimensions."""
    body, data, dim = fit.body, fit.fitter.data, fit.body.dim
    if dim not in _PROBES:
        return None
    nodes, slacks = _observed(fit)
    thinning = (min(_MOST_NODES / len(nodes), 1) * fit.share) ** (1 / (dim - 1))
    nodes, slacks, u = nodes[:_MOST_NODES], slacks[:_MOST_NODES], spread(dim, _PROBES[dim])
    own, corners = _values(body, u), nodes / _values(body, nodes)[:, None]
    highest = _gauge(corners / (1 + slacks[:, None]), u)[0].clip(own)
    apexes = _thinned(nodes)
    lowest = _lower_bound(corners[apexes], slacks[apexes], u).clip(max=own)
    offsets = _gauge(nodes, u)[1]
    angles = np.arccos(offsets.clip(max=1))
    holes, gaps = thinning * angles, data.in_gaps(body, u) & (angles > _LEAST_GAP)
    sizes = _sizes(body, u, own)

    def reach(share: np.ndarray | float) -> np.ndarray:
        extremes = [_sizes(body, u, own + share * (bound - own)) for bound in (lowest, highest)]
        return np.array([sizes - np.minimum(*extremes), np.maximum(*extremes) - sizes]).clip(0)

    likely = {
        (a, b): reach(np.where(gaps, 1, (holes / a).clip(max=1) ** b)) for a, b in {*_SHARES[dim]}
    }
    integrals, widths = (likely[law] for law in _SHARES[dim])
    return Ranges(np.hstack([integrals[:, :-2], widths[:, -2:]]), reach(1.0))


def _observed(fit: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions of the trusted observations and their images under the symmetry, and
    for each the share of p by which the true boundary may lie off the fitted one."""
    body, misfit = fit.body, fit.misfit
    nodes = misfit.nodes[: fit.count]
    offsets, normals = body.frame(nodes, body.jet(nodes, 1))
    misfits = fit.residuals.abs() * math.sqrt(fit.count)
    distances = (misfits + _SLACK * fit.noise) / misfit.weights
    slacks = array(distances / (offsets * normals).sum(1)).clip(1e-6, 1)
    trusted = array(misfit.trust) > 0.5
    images = array(nodes)[trusted] @ array(body.group).mT
    return images.swapaxes(0, 1).reshape(-1, body.dim), slacks[trusted].repeat(len(body.group))


def _values(body: Body, u: np.ndarray) -> np.ndarray:
    return array(body.jet(body.center.new_tensor(u), 0).value)


def _gauge(corners: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gauge of the corners' hull, and the distance of the facet in each direction."""
    equations = hull(corners).equations
    planes = equations[:, :-1] / -equations[:, -1:]
    facets = np.concatenate([(part @ planes.T).argmax(1) for part in np.array_split(u, 30)])
    return (u * planes[facets]).sum(1), -equations[facets, -1]


def _thinned(nodes: np.ndarray) -> np.ndarray:
    """Choose the observations nearest to evenly spread directions, which include a gap's rim."""
    if len(nodes) <= _MOST_APEXES:
        return np.arange(len(nodes))
    return np.unique((spread(nodes.shape[1], _MOST_APEXES) @ nodes.T).argmax(1))


def _lower_bound(corners: np.ndarray, slacks: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the least gauge that leaves each corner v, moved out by its slack, outside.

    A point x leaves v outside if some plane a · y = 1 through v has the corners and x behind it.
    Those planes form a polytope, whose vertices are where the polar of the hull has an edge that
    crosses a · v = 1. So the bound is the greatest over v of the least a · u over those vertices.
    """
    found = hull(corners)
    planes = found.equations[:, :-1] / -found.equations[:, -1:]
    bound = np.full(len(u), -math.inf)
    for corner, slack in zip(corners, slacks, strict=True):
        excess = planes @ corner * (1 + slack) - 1
        seen = np.flatnonzero(excess > 0)
        row, place = np.nonzero(excess[found.neighbors[seen]] <= 0)
        if len(row):
            near, far = seen[row], found.neighbors[seen[row], place]
            share = (excess[near] / (excess[near] - excess[far]))[:, None]
            tangents = (1 - share) * planes[near] + share * planes[far]
            bound = np.maximum(bound, (tangents @ u.T).min(0))
    return bound


def _sizes(body: Body, u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sizes of the polytope on which p has these values at the directions u. A size that
    grows with the cut-off `_FAR` is infinite."""
    sizes = _polytope_sizes(body, u / values.clip(1 / _FAR)[:, None])
    if values.min() < 1 / _FAR and body.kind == "gauge":
        nearer = _polytope_sizes(body, u / values.clip(2 / _FAR)[:, None])
        sizes[sizes > 1.1 * nearer] = math.inf
    return sizes


def _polytope_sizes(body: Body, points: np.ndarray) -> np.ndarray:
    """Return the volume, perimeter, semi-axes, and least and greatest width of a polytope. The hull
    of `points` is {p ≤ 1}, which for a support function is the polar body."""
    found = hull(points)
    if body.kind == "support":
        found = hull(found.equations[:, :-1] / -found.equations[:, -1:])
    transform, corners = array(body.transform), found.points[found.vertices]
    faces = Faces(*(torch.as_tensor(x, device="cpu") for x in (corners, transform)))
    axes = np.sqrt((body.dim + 2) * np.linalg.eigvalsh(faces.covariance().numpy()).clip(0))
    normals = found.equations[:: len(found.equations) // 300 + 1, :-1] @ np.linalg.inv(transform)
    normals = np.vstack([spread(body.dim, 500), normals / np.linalg.norm(normals, axis=1)[:, None]])
    widths = np.ptp(normals @ transform @ corners.T, axis=1)
    measures = [float(faces.volume()), float(faces.perimeter())]
    return np.array([*measures, *axes[::-1], widths.min(), widths.max()])
