"""An exact form: a family of polytopes, as a function of a few numbers.

A curved form is a polytope too, whose sides are as fine as its `resolution` says. So its value is
that of a body that can be saved and measured exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.hull import centroid, distinct, hull
from convexnet.bodies.polytope import polytope
from convexnet.search.tuning import Tuning

_STEP = 1e-6
"""The step of the central differences for a form's derivatives, which are right to about 1e-10."""


@dataclass(frozen=True, kw_only=True)
class Form:
    """A polytope as a function of a few numbers `x`.

    The polytope is origin + scale · K. `units` gives K's vertices, or its planes for `gauge`.
    """

    x: np.ndarray
    origin: np.ndarray
    scale: float
    kind: str = "support"
    resolution: int = 0
    meets: tuple[str, ...] = ()
    """The constraints that it meets by construction."""
    implicit: ClassVar[bool] = False
    """Whether it has `conditions` or `known` functionals."""

    def units(self, x: np.ndarray) -> np.ndarray:
        """Return (b, n, d) for a batch (b, p) of numbers near each other."""
        raise NotImplementedError

    @property
    def parts(self) -> int:
        """The form's complexity, such as its number of vertices or facets."""
        raise NotImplementedError

    def lower(self) -> np.ndarray:
        return np.full(len(self.x), -np.inf)

    def conditions(self, x: np.ndarray) -> np.ndarray:
        """Return values (b, c) that should be at most 0."""
        return x[:, :0]

    def known(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the functionals (b,) of K that the form has by construction; all are lengths."""
        return {}

    def noise(self) -> float:
        """Return about how much, relative, a value can gain from where the sides happen to lie."""
        return 0.0

    def reach(self) -> float | None:
        """Return how far a number may move in one cheap step, or None if only safe ones serve."""
        return None

    def cost(self) -> float:
        """Return the cost of a step, relative to one on the simplest form."""
        return 1 + (self.parts / 25) ** 2

    def at(self, x: np.ndarray) -> Self:
        """Return the form at these numbers, without the parts that have vanished."""
        return replace(self, x=x)

    def released(self) -> Self:
        """Return the form without any symmetry that the user has not imposed."""
        return self

    def simpler(self, tuning: Tuning) -> Iterator[Form]:
        """Yield forms that are near this one and simpler, the most promising first."""
        return iter(())

    def more_symmetric(self, tuning: Tuning) -> Iterator[Form]:
        """Yield copies of the form with the further symmetries that it almost has."""
        return iter(())

    def richer(self, random: np.random.Generator) -> Form | None:
        """Return a form that is near this one and has more parts."""
        return None

    def finer(self) -> Self:
        return replace(self, resolution=self.resolution + 1)

    def around(self, x: np.ndarray) -> np.ndarray:
        """Return the batch from which `slopes` takes derivatives."""
        return x + _STEP * np.vstack([0 * x, np.eye(len(x)), -np.eye(len(x))])

    @staticmethod
    def slopes(values: np.ndarray) -> np.ndarray:
        """Return the derivatives (..., p) of values at the batch `around` a point."""
        ahead, behind = np.split(values[1:], 2)
        return np.moveaxis((ahead - behind) / (2 * _STEP), 0, -1)

    def units_and_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch = self.units(self.around(x))
        return batch[0], self.slopes(batch)

    def vertices(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points (n, d) that span the polytope, and their derivatives (n, d, p)."""
        units, slopes = self.units_and_slopes(x)
        if self.kind == "gauge":
            polar = hull(units)
            corners = polar.simplices[distinct(polar)[0]]
            inverses = np.linalg.inv(units[corners])
            units = inverses.sum(2)
            slopes = -inverses @ np.einsum("nd,nkdp->nkp", units, slopes[corners])
        return self.origin + self.scale * units, self.scale * slopes

    def motion(self, x: np.ndarray) -> tuple[np.ndarray, Callable[[Any], np.ndarray]]:
        """Return those points, and the map from slopes in their coordinates to slopes in x."""
        points, motions = self.vertices(x)
        jacobian = motions.reshape(-1, len(x))
        return points, lambda slopes: slopes @ jacobian

    def body(self, like: Tensor) -> Body:
        """Return the polytope about its centroid, with no unit that it does not need."""
        points = self.vertices(self.x)[0]
        middle = points.mean(0)
        found = hull(points - middle)
        offset = centroid(found)
        center, units = middle + offset, (found.points[found.vertices] - offset) / self.scale
        if self.kind == "gauge":
            units = self.units(self.x[None])[0]
            units = units[hull(units).vertices]
            units = units / (1 - units @ (center - self.origin) / self.scale)[:, None]
        return polytope(self.kind, like.new_tensor(units), like.new_tensor(center), self.scale)
