"""The functionals of a derived body once it is made: of a polytope, or of a smooth body."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.derived.polyhedron import Polyhedron, polygon_areas
from convexnet.bodies.geometry import Geometry
from convexnet.bodies.revolved import Revolved, rims
from convexnet.formulas import Term
from convexnet.functionals.derived.scope import Kinked
from convexnet.functionals.functional import BUILT_IN, functional_named
from convexnet.functionals.pieces import LocalPolytope
from convexnet.quadrature.rule import array, ball_volume
from convexnet.quadrature.sphere import default_nodes, spread, unseen_rule
from convexnet.solvers.catalogue import most_accurate
from convexnet.solvers.revolution.mesh import merged_share
from convexnet.solvers.solver import Discretization

LENGTHS = ("volume", "diameter", "min_width", "mean_width")
"""The functionals of a segment, which are all its length."""
_LEVELS_PER_STEP = 1.3
"""The solver's levels in one step of `Scope.coarsening`."""
_MOST_PIECES = 300
_TRAINED_NODES = 150
_ROUNDINGS = 8
"""A functional can lose so many roundings of a coordinate, for each dimension."""


class BestPolygon(Polyhedron):
    """An optimal polygon, which is the first of the candidates `rivals` (m, n, 2): the smallest for
    the `sign` +1, else the largest. Their areas may be given as `combination` @ `terms`."""

    def __init__(
        self,
        rivals: Tensor,
        sign: int,
        terms: Tensor | None = None,
        combination: np.ndarray | None = None,
    ) -> None:
        best = Polyhedron.of_points(rivals[0])
        super().__init__(2, lambda: best.corners)
        if terms is None:
            terms = polygon_areas(rivals - rivals.new_tensor(best.inside))
        self.areas, self.sign = Kinked(terms, None, combination), sign


Solid = Polyhedron | Body


def as_polyhedron(solid: Solid, count: int) -> Polyhedron:
    """Return a polytope as it is, and for a smooth body the hull of `count` boundary points."""
    if isinstance(solid, Polyhedron):
        return solid
    if isinstance(solid, Revolved):
        points = solid.center.new_tensor(rims(array(solid.network.points), count, solid.dim))
        return Polyhedron.of_points(solid.center + points @ solid.transform.mT)
    return Polyhedron.of_points(solid(solid.center.new_tensor(_rays(solid.dim, count))))


@functools.lru_cache(64)
def _rays(dim: int, count: int) -> np.ndarray:
    return spread(dim, count, count)


def rounding_of(solid: Solid) -> float:
    """Return the relative error that a functional owes to the rounding of the coordinates. It grows
    with the distance from the origin, beside the body's thickness."""
    if isinstance(solid, Polyhedron):
        like, points = solid.corners, array(solid.corners)
    elif solid.faces:
        like, points = solid.center, array(solid.faces.points + solid.center)
    else:
        axes = solid.transform.mT
        like, points = solid.center, array(torch.cat([axes, -axes]) + solid.center)
    deviations = np.linalg.svd(points - points.mean(0), compute_uv=False) / len(points) ** 0.5
    step = torch.finfo(like.dtype).eps * np.abs(points).max()
    return float(_ROUNDINGS * solid.dim * step / max(deviations[-1], step))


def merging_of(body: Body) -> float:
    """Return the relative error of a PDE's value from the vertices that its solver merges. No such
    value grows faster than the power d + 2 of the size."""
    if body.meridian:
        return (body.dim + 2) * merged_share(body.meridian)
    return (body.dim + 2) * body.faces.twin_distance if body.faces else 0.0


def value_of(solid: Solid, term: Term, shape: Any) -> Tensor:
    """Return a functional of a derived body. `shape` is the `Measurements` of K, which tell how
    finely to measure."""
    functional = functional_named(term[0])
    own = functional is BUILT_IN.get(functional.name)
    is_volume = own and (functional.name == "volume" or (functional.name, solid.dim) == ("area", 2))
    if isinstance(solid, Body):
        if is_volume and not solid.sharpness:
            return ball_volume(solid.dim) * solid.determinant
        return _measured(solid, term, shape)[0]
    if is_volume and isinstance(solid, BestPolygon):
        return shape.scope.extreme(solid.areas, solid.sign, shape.softness)
    if is_volume or solid.dim == 1:
        return solid.volume()
    if own and (functional.name, solid.dim) == ("perimeter", 2):
        return (solid.corners.roll(1, 0) - solid.corners).norm(dim=1).sum()
    value, measurements = _measured(solid.body(), term, shape)
    if functional.model is None or shape.scope.kink is None or shape.scope.depth:
        return value
    return _with_pieces(solid, term, measurements, shape)


def _measured(body: Body, term: Term, shape: Any) -> tuple[Tensor, Any]:
    """Return a functional's value and the body's `Measurements`; the scope gets its error."""
    scope, functional = shape.scope, functional_named(term[0])
    training = shape.training or scope.searching

    def pde() -> Discretization:
        solver = most_accurate(body, [functional.needs or "torsion"])
        level = (
            0.0
            if training
            else solver.measuring_level(body.dim) - _LEVELS_PER_STEP * scope.coarsening
        )
        return solver.discretize(body, max(level, 0.0) if scope.level is None else scope.level)

    nodes = (
        _TRAINED_NODES * body.dim**2 if training else default_nodes(body.dim) / 2**scope.coarsening
    )
    rule = None if body.faces and training else unseen_rule(body.dim, round(nodes), body.center)
    measurements = shape.of_another(body, rule, pde, [term])
    value = measurements(*term)
    slack = measurements.slack.get(term, 0.0)
    errors = [slack / abs(value.item()) if slack and value else 0.0, *measurements.doubts.values()]
    if functional.needs and not training:
        errors.append(merging_of(body))
    scope.relative_error = max(scope.relative_error, *errors)
    return value, measurements


def _with_pieces(solid: Polyhedron, term: Term, measurements: Any, shape: Any) -> Tensor:
    """Hand the functional's own pieces to the optimiser, through the corners' graph."""
    corners, model = solid.corners, functional_named(term[0]).model
    assert model is not None
    vertices = array(corners)
    geometry = Geometry.of(vertices - solid.inside).with_jacobians(dense=True)
    polytope = LocalPolytope(vertices, solid.inside, geometry, shape.like)
    polytope.points, polytope.shape = corners, measurements
    local, motion = model(polytope, term[1]), (corners - corners.detach()).flatten()

    def pieces(above: bool) -> Kinked:
        found = local.pieces(above)
        order = np.argsort(-found.values if above else found.values)
        found = found.only(order[:_MOST_PIECES])
        values = corners.new_tensor(found.values) + corners.new_tensor(found.slopes) @ motion
        if found.free is None:
            return Kinked(values)
        return Kinked(values, np.pad(found.free, ((0, 0), (0, shape.dim - solid.dim))))

    return shape.scope.kink(float(local.value), pieces)


def optimiser(solid: Solid) -> dict[str, Any] | None:
    """Describe a best polygon or an ellipsoid."""
    if isinstance(solid, BestPolygon):
        return {"corners": array(solid.corners).tolist()}
    if isinstance(solid, Body) and not solid.sharpness:
        axes = np.linalg.svd(array(solid.transform), compute_uv=False)
        return {"centre": array(solid.center).tolist(), "semi-axes": axes.tolist()}
    return None


def centroid_of(solid: Solid) -> Tensor:
    if isinstance(solid, Polyhedron):
        return solid.corners.mean(0) if solid.dim == 1 else solid.body().center
    return solid.centroid() if solid.sharpness else solid.center


def support_of(solid: Solid, direction: Tensor) -> Tensor:
    """Return the heights (m,) whose maximum is the support function."""
    if isinstance(solid, Polyhedron):
        return solid.corners @ direction
    return torch.atleast_1d(solid.support(direction))
