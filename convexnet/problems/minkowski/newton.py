"""Facet areas of the polytope {x : uᵢ·x ≤ hᵢ} as a function of h, and Newton's method on them.

Steps are damped so that no facet vanishes, which makes the method converge from any polytope
that has all of them (Kitagawa, Mérigot and Thibert's rule for semi-discrete transport).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from convexnet.bodies.hull import hull
from convexnet.errors import Inadmissible
from convexnet.optimizers.driver import Effort, Iterate, Optimizer
from convexnet.optimizers.objective import Objective


class Polytope(NamedTuple):
    """Facet areas (n,), their sparse Jacobian in h, and a point well inside."""

    areas: np.ndarray
    jacobian: Any
    middle: np.ndarray


def polytope_of(normals: np.ndarray, heights: np.ndarray) -> Polytope:
    """Return the facet areas of {x : uᵢ·x ≤ hᵢ}, with their Jacobian in the heights h.

    Facets that meet along a ridge of size ℓ at an angle θ have ∂aᵢ/∂hⱼ = ℓ / sin θ.
    """
    from scipy import sparse

    count, dim = normals.shape
    if not (heights > 0).all():
        raise Inadmissible("the origin has left the polytope")
    dual = hull(normals / heights[:, None])
    vertices = dual.equations[:, :-1] / -dual.equations[:, -1:]
    if dim == 2:
        first, second = dual.simplices.T
        ends, sizes = vertices, np.ones(len(first))
    else:
        own, corner = np.nonzero(dual.neighbors > np.arange(len(vertices))[:, None])
        other = dual.neighbors[own, corner]
        first, second = (dual.simplices[own, (corner + i) % 3] for i in (1, 2))
        ends, sizes = vertices[own], np.linalg.norm(vertices[own] - vertices[other], axis=1)
    rows, columns = np.concatenate([first, second]), np.concatenate([second, first])
    ends, sizes = np.tile(ends, (2, 1)), np.tile(sizes, 2)
    # The unit vector in facet i that points out across the ridge; differences keep it accurate.
    across = normals[columns] - normals[rows]
    across -= (across * normals[rows]).sum(1, keepdims=True) * normals[rows]
    sine = np.maximum(np.linalg.norm(across, axis=1), 1e-300)
    anchors = np.zeros_like(normals)
    anchors[rows] = ends
    reach = ((ends - anchors[rows]) * across).sum(1) / sine
    areas = np.bincount(rows, sizes * reach, count) / (dim - 1)
    cosine = (normals[rows] * normals[columns]).sum(1)
    diagonal = -np.bincount(rows, sizes * cosine / sine, count)
    jacobian = sparse.coo_array((sizes / sine, (rows, columns)), (count, count))
    middle = (vertices.max(0) + vertices.min(0)) / 2
    if areas.sum() > 0:
        middle = areas @ anchors / areas.sum()
    return Polytope(areas, jacobian + sparse.diags_array(diagonal), middle)


class FacetAreas(Objective):
    """The L1 relative error of the facet areas, each weighted by `weights`."""

    def __init__(self, normals: np.ndarray, areas: np.ndarray, weights: np.ndarray) -> None:
        self.normals, self.areas, self.weights = normals, areas, weights / (weights @ areas)
        super().__init__(lambda h: h.new_tensor(self.error(self.at(h))))

    def at(self, heights: Tensor) -> Polytope:
        return polytope_of(self.normals, heights.cpu().numpy())

    def error(self, polytope: Polytope) -> float:
        return float(self.weights @ np.abs(polytope.areas - self.areas))


@dataclass
class DampedNewton(Optimizer):
    """Newton's method on `FacetAreas`. A step is halved until the error falls enough, and no facet
    shrinks below a tenth of the lesser of its present and its wanted area."""

    name: ClassVar[str] = "newton"
    effort: ClassVar[Effort] = Effort.QUASI_NEWTON
    window: ClassVar[int] = 50

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        assert isinstance(objective, FacetAreas)
        normals, wanted = objective.normals, objective.areas
        heights = start.x.cpu().numpy()
        current, length = polytope_of(normals, heights), 1.0
        while True:
            heights = heights - normals @ current.middle
            step = _solve(current.jacobian, wanted - current.areas, normals, heights)
            distance = np.abs(current.areas - wanted).sum()
            floor = 0.1 * np.minimum(current.areas, wanted)
            for length in (min(4 * length, 1.0) / 2**i for i in itertools.count()):  # noqa: B020
                if length < 1e-12 or (length < 0.1 and distance < 1e-11 * wanted.sum()):
                    return
                objective.evaluations += 1
                try:
                    trial = polytope_of(normals, heights + length * step)
                except Inadmissible:
                    continue
                closer = np.abs(trial.areas - wanted).sum() <= (1 - length / 4) * distance
                if closer and (trial.areas > floor - 1e-16 * math.fsum(wanted)).all():
                    break
            heights, current = heights + length * step, trial
            yield Iterate(start.x.new_tensor(heights), objective.error(current))


def _solve(
    jacobian: Any, change: np.ndarray, normals: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Return the Newton step that changes the areas by `change`. Translations span the Jacobian's
    kernel, so hold d facets still, and then remove the translation."""
    from scipy.linalg import qr
    from scipy.sparse.linalg import splu

    dim = normals.shape[1]
    held = qr(normals.T * np.abs(jacobian.diagonal()).clip(1e-3, 1), mode="r", pivoting=True)[1][
        :dim
    ]
    free = np.setdiff1d(np.flatnonzero(abs(jacobian).sum(1)), held)
    step = np.zeros(len(heights))
    step[free] = splu(jacobian.tocsr()[free][:, free].tocsc()).solve(change[free])
    return step - normals @ np.linalg.lstsq(normals, step)[0]
