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

from convexnet.bodies.fan import NormalFan
from convexnet.errors import Inadmissible
from convexnet.optimizers.driver import Effort, Iterate, Optimizer
from convexnet.optimizers.objective import Objective


class Areas(NamedTuple):
    """Facet areas (n,), their sparse Jacobian in h, and a point well inside."""

    areas: np.ndarray
    jacobian: Any
    middle: np.ndarray


def areas_of(normals: np.ndarray, heights: np.ndarray) -> Areas:
    """Return the areas of {x : uᵢ·x ≤ hᵢ}. A plane that does not touch it has the area 0."""
    from scipy import sparse

    fan, kept = NormalFan.of(normals, heights)
    spread = sparse.eye_array(len(normals), format="csr")[kept]
    middle = fan.areas @ fan.middles / fan.areas.sum()
    return Areas(fan.areas @ spread, spread.T @ fan.area_jacobian() @ spread, middle)


class FacetAreas(Objective):
    """The L1 relative error of the facet areas, each weighted by `weights`."""

    def __init__(self, normals: np.ndarray, areas: np.ndarray, weights: np.ndarray) -> None:
        self.normals, self.areas, self.weights = normals, areas, weights / (weights @ areas)
        super().__init__(lambda h: h.new_tensor(self.error(self.at(h))))

    def at(self, heights: Tensor) -> Areas:
        return areas_of(self.normals, heights.cpu().numpy())

    def error(self, polytope: Areas) -> float:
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
        current, length = areas_of(normals, heights), 1.0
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
                    trial = areas_of(normals, heights + length * step)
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
