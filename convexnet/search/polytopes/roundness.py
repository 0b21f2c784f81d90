"""What a polytope stands for: a ball, or a body without corners and flat sides."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.fan import NormalFan
from convexnet.functionals.measurements import Measurements
from convexnet.networks.sublinear import round_network
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.description import Description
from convexnet.search.setup import Setup

_ALMOST_ROUND = 0.05
"""A body whose radius varies less, relative, is tried as a ball."""
_RAYS = 500
_UNEVEN = 3.5
"""On a smooth body no facet is so many times longer than the mean one, and no angle between two
so many times larger. A corner or a flat side exceeds that from some fifty facets in a plane on."""
_FEWEST_FACETS = 20
"""A polygon of fewer sides stands for itself; in space, a polytope of less than ten times more."""


def ball(setup: Setup, radius: float = 1.0) -> Body:
    """Return the network's other limit: with all weights 0 it is exactly round."""
    return body_of(setup.kind, round_network(setup.dim, setup.like)).scaled(radius)


def _radii(body: Body) -> Tensor:
    return torch.linalg.vector_norm(body(spread(body.dim, _RAYS)) - body.centroid(), dim=1)


def is_almost_round(body: Body) -> bool:
    radii = _radii(body)
    return bool(radii.max() - radii.min() < _ALMOST_ROUND * radii.mean())


def ball_near(setup: Setup, bodies: Iterable[Body]) -> Body | None:
    """Return the ball near the first of these bodies that is almost round, if there is one."""
    body = next(filter(is_almost_round, bodies), None)
    if body is None:
        return None
    found = ball(setup, float(_radii(body).mean()))
    return found.replace(center=body.centroid().to(found.center))


def best_ball(problem: Description, shape: Measurements, along: np.ndarray | None = None) -> Body:
    """Return the ball of the best radius and centre near the measured one; it may move only `along`
    given rows. If that would violate a constraint, return the given ball, which the check dilates
    until the constraint is tight."""
    from scipy.optimize import minimize

    start, radius = shape.body, float(shape.body.determinant) ** (1 / shape.dim)
    along = np.eye(shape.dim) if along is None else along
    free = np.array([not problem.scale_free] + [not problem.translation_free] * len(along))
    size = abs(float(problem.objective(shape))) or 1.0

    def changed(variables: np.ndarray) -> Measurements:
        x = np.zeros(len(free))
        x[free] = variables
        shift = start.center.new_tensor(radius * x[1:] @ along)
        return shape.scaled(np.exp(x[0]), start.center + shift)

    def loss(variables: np.ndarray) -> float:
        return problem.sense * float(problem.objective(changed(variables))) / size

    if not free.any() or any(c.equality for c in problem.constraints):
        return start
    bounds, options = [(-_ALMOST_ROUND, _ALMOST_ROUND)] * free.sum(), {"ftol": 1e-15, "gtol": 1e-8}
    best = changed(minimize(loss, np.zeros(free.sum()), bounds=bounds, options=options).x)
    return start if any(c.violation(best) for c in problem.constraints) else best.body


def looks_smooth(body: Body) -> bool:
    """Tell whether a polytope in the plane or in space follows a smooth, strictly convex body. It
    is judged in isotropic position, where an ellipsoid is a ball."""
    if body.faces is None or len(body.faces.facets[0]) < _FEWEST_FACETS * 10 ** (body.dim - 2):
        return False
    values, axes = np.linalg.eigh(array(body.faces.covariance()))
    poles = array(body.faces.facets[0]) @ (axes * np.sqrt(values))
    heights = 1 / np.linalg.norm(poles, axis=1)
    fan = NormalFan.of(poles * heights[:, None], heights)[0]
    return all(x.max() < _UNEVEN * x.mean() for x in (fan.spans, fan.ridges.angles))
