"""One step of the planes, from a sparse quadratic programme.

The linear part is the problem's `Model`. The quadratic part is a multiple of the H¹ norm of the
change of the support function, in which a step does not depend on the number of facets. In the
plane, limited-memory BFGS corrects that norm.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from convexnet.errors import Inadmissible
from convexnet.optimizers.programmes import sparse_programme
from convexnet.optimizers.sqp import LOSS, VIOLATION, Model
from convexnet.search.refinement.planes import Planes

PENALTY = 100.0
"""The penalty on the violation. It is above any likely multiplier, so that a step meets the
linearised constraints if it can."""
_SHARP = 2.5
"""An edge is sharp if its angle is this many times the usual one between neighbouring facets."""
_LEAST_CURVATURE = 1e-3
"""The least curvature along a remembered step, relative to the norm. It keeps the model convex."""


class Step(NamedTuple):
    """The change `d` of the numbers; those of the loss and of the violation that the model expects;
    d · H d; and the multiplier of each of the model's rows."""

    d: np.ndarray
    loss: float
    violation: float
    bending: float
    multipliers: np.ndarray


class Limits(NamedTuple):
    """How far any number may go, and each one; and whether no edge may shrink beyond a point."""

    radius: float
    reach: np.ndarray
    keeps_edges: bool


def step(
    planes: Planes,
    model: Model,
    limits: Limits,
    stiffness: float,
    secants: Sequence[tuple[np.ndarray, np.ndarray]],
) -> Step:
    """Return the step of the planes that solves the quadratic programme.

    `secants` are earlier steps, with the changes of the Lagrangian's gradient along them. The
    programme is posed in units of the radius.
    """
    from scipy import sparse

    size, radius = len(limits.reach), limits.radius
    near = np.flatnonzero(model.gaps > -4 * radius - model.violation)
    links = model.links[near].copy()
    links[np.arange(len(near)), model.owners[near]] -= 1
    used = np.flatnonzero(links.any(0) | (np.arange(links.shape[1]) <= VIOLATION))
    rows = sparse.hstack([model.slopes[near], sparse.csr_array(links[:, used])], "csr")
    bounds = -model.gaps[near] / radius
    shrinking, lengths = _edge_rows(planes, limits)
    shrinking.resize((len(lengths), rows.shape[1]))
    rows, bounds = sparse.vstack([rows, shrinking], "csr"), np.append(bounds, lengths / radius)

    free = np.where(np.isnan(model.levels[used]), 3.0, np.inf)
    unbounded = np.full(2 * len(secants), np.inf)
    high = np.concatenate([np.minimum(limits.reach / radius, 1), free, unbounded])
    low, cost = -high, np.zeros(len(high))
    low[size + VIOLATION] = -model.violation / radius
    cost[size + LOSS], cost[size + VIOLATION] = 1, PENALTY
    curvature, equations = _curvature(planes, stiffness, secants, len(high))
    rows.resize((len(bounds), len(high)))
    # Each number's slope is about 1/size, so this factor brings the programme's numbers near 1.
    z, multipliers = sparse_programme(
        size * radius * curvature,
        size * cost,
        equations,
        rows,
        bounds,
        (low, high),
        1e-9 if planes.fan.dim == 2 else 1e-7,
    )
    if not np.isfinite(z).all():
        raise Inadmissible("a quadratic programme was not solved")
    pulls = np.zeros(len(model.gaps))
    pulls[near] = multipliers[: len(near)] / size
    z = radius * z
    return Step(z[:size], z[size + LOSS], z[size + VIOLATION], z @ curvature @ z, pulls)


def _edge_rows(planes: Planes, limits: Limits) -> tuple[Any, np.ndarray]:
    """Return how the edges shrink that a step could turn round, and their lengths.

    Within a curved patch an edge may turn round, at almost no cost. But at a sharp edge or a tip
    that would change the body to first order, and the model would not know.
    """
    from scipy import sparse

    edges, dim = planes.fan.edges, planes.fan.dim
    columns = (dim * edges.ends[:, :, None] + np.arange(dim)).ravel()
    entries = (np.array([1.0, -1.0])[:, None] * edges.directions[:, None]).ravel()
    starts = 2 * dim * np.arange(len(edges.lengths) + 1)
    shape = len(edges.lengths), planes.jacobian.shape[0]
    rows = sparse.csr_array((entries, columns, starts), shape) @ planes.jacobian
    norms = abs(rows).sum(1)
    short = (edges.lengths < norms * limits.radius) & (norms > 1e-5)
    if not limits.keeps_edges:
        short &= planes.fan.ridges.angles > _SHARP * planes.stride**0.5
    rows = sparse.diags_array(1 / norms[short]) @ rows[short]
    return rows, edges.lengths[short].clip(0) / norms[short]


def _curvature(
    planes: Planes, stiffness: float, secants: Sequence[tuple[np.ndarray, np.ndarray]], total: int
) -> tuple[Any, Any]:
    """Return the matrix of the quadratic part, and equations that define its last unknowns.

    The BFGS matrix of m secants (s, y) is dense. Its quadratic form is kept sparse as
    |d − S a|² + |b|², in the norm, with 2m further unknowns that the equations tie to d.
    """
    from scipy import sparse

    fan, motions, count = planes.fan, planes.jacobian, len(secants)
    weights = np.repeat(fan.solid_angles / fan.solid_angles.sum(), fan.dim)
    norm = motions.T @ sparse.diags_array(weights) @ motions
    size = norm.shape[0]
    residual = sparse.eye_array(size, total - 2 * count)
    if not count:
        return stiffness * (residual.T @ norm @ residual), None
    steps, changes = (np.column_stack(part) for part in zip(*secants, strict=True))
    lengths = np.sqrt((steps * (norm @ steps)).sum(0)) + 1e-300
    steps, changes = steps / lengths, changes / lengths
    changes = changes + (norm @ steps) * (_LEAST_CURVATURE - (steps * changes).sum(0)).clip(0)
    products = changes.T @ steps
    if (products.diagonal() < -1e-12).any():
        # The damping makes these positive, unless a step is so short that rounding decides.
        raise Inadmissible("a secant has lost its curvature to rounding")
    residual = sparse.hstack([residual, -steps, sparse.csr_array((size, count))]).tocsr()
    between = np.zeros((count, total - 2 * count - size))
    roots = np.diag(np.sqrt(products.diagonal() + 1e-12))
    equations = np.hstack([changes.T, between, -np.triu(products, 1), -roots])
    squares = sparse.diags_array((np.arange(total) >= total - count).astype(float))
    return stiffness * (residual.T @ norm @ residual) + squares, equations
