"""Bodies of constant width by construction, from a few points.

Let B be the intersection of the balls of radius w about the points. It is a summand of that ball,
so with h its support function, (h(u) + w − h(−u))/2 is the support function of a body of width w.
A triangle gives Reuleaux's triangle, and a tetrahedron the mean of Meissner's two bodies.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from convexnet.errors import Inadmissible
from convexnet.quadrature.sphere import spread, trapezoid
from convexnet.search.exact.form import Form
from convexnet.search.exact.rounded import geodesic

_ANGLES = (0.06, 5e-3, 2e-4)
"""Between directions in the plane, for each grain. At the last, the widths differ by 5e-9."""
_FREQUENCIES = (5, 12, 44)
"""In space, for each grain. At the last, the widths differ by 1.5e-4."""
_MOST_POINTS = 9


@dataclass(frozen=True, kw_only=True)
class Completed(Form):
    """The numbers are w and the points, which should be at most w apart."""

    grains: ClassVar[int] = 3

    def _points(self, x: np.ndarray) -> np.ndarray:
        return x[..., 1:].reshape(*x.shape[:-1], -1, len(self.origin))

    def units(self, x: np.ndarray) -> np.ndarray:
        if len(self.origin) == 2:
            u = trapezoid(round(2 * np.pi / _ANGLES[self.grain]), 2)[0]
        else:
            u = geodesic(_FREQUENCIES[self.grain])
        points, width = self._points(x), x[:, :1, None]
        ends = _furthest(points, width, np.vstack([u, -u]))
        return (ends[:, : len(u)] + width * u + ends[:, len(u) :]) / 2

    def conditions(self, x: np.ndarray) -> np.ndarray:
        points = self._points(x)
        first, second = np.triu_indices(points.shape[1], 1)
        return np.linalg.norm(points[:, first] - points[:, second], axis=2) / x[:, :1] - 1

    def known(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(("diameter", "min_width", "mean_width"), x[:, 0])

    @property
    def parts(self) -> int:
        return len(self._points(self.x))

    def bias(self) -> float:
        plane = len(self.origin) == 2
        return _ANGLES[self.grain] ** 2 / 2 if plane else 1.5 / _FREQUENCIES[self.grain] ** 2

    def simpler(self) -> Iterator[Form]:
        points = self._points(self.x)
        gaps = np.sort(np.linalg.norm(points[:, None] - points, axis=2), 1)
        for index in np.argsort(gaps[:, -1] + gaps[:, 1]) if len(points) > 1 else ():
            yield replace(self, x=np.append(self.x[0], np.delete(points, index, 0)))

    def richer(self, random: np.random.Generator) -> Form | None:
        new = random.choice(self.units(self.x[None])[0])
        return replace(self, x=np.append(self.x, new)) if self.parts < _MOST_POINTS else None


def random_completed(origin: np.ndarray, width: float, seed: int, number: int) -> Completed:
    """Return one of a simplex's number of points, or of a few more."""
    dim, seed = len(origin), 1000 * seed + number
    points = spread(dim, dim + 1 + number % 4, seed)
    points += 0.15 * np.random.default_rng(seed).standard_normal(points.shape)
    points *= 0.97 * 2 / np.linalg.norm(points[:, None] - points, axis=2).max()
    return Completed(x=np.append(2.0, points), origin=origin, scale=width / 2)


def _furthest(points: np.ndarray, width: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the point (b, n, d) of B that is furthest in each direction. It lies on up to d of the
    spheres, and on the same ones for the whole batch."""
    dim, best = u.shape[1], np.full(len(u), -np.inf)
    subsets = [s for k in range(dim) for s in itertools.combinations(range(points.shape[1]), k + 1)]
    choice = np.full(len(u), -1)
    for number, subset in enumerate(subsets):
        (place,) = _on_spheres(points[:1, subset], width[:1], u)
        reach = (place**2).sum(1) + ((points[0] ** 2).sum(1) - 2 * place @ points[0].T).max(1)
        heights = np.where(reach < width[0, 0] ** 2 * (1 + 1e-11), (place * u).sum(1), -np.inf)
        choice[heights > best + 1e-13], best = number, np.maximum(best, heights)
    if (choice < 0).any():
        raise Inadmissible("the balls have no point in common")
    ends = np.empty((len(points), *u.shape))
    for number in np.unique(choice):
        ends[:, choice == number] = _on_spheres(
            points[:, subsets[number]], width, u[choice == number]
        )
    return ends


def _on_spheres(centers: np.ndarray, width: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the furthest point in each direction that is `width` away from all the centres."""
    edges = centers[:, 1:] - centers[:, :1]
    duals = np.linalg.solve(edges @ edges.mT, edges)
    middle = (edges**2).sum(2)[:, None] @ duals / 2
    across = u - u @ edges.mT @ duals
    with np.errstate(invalid="ignore", divide="ignore"):
        radius = np.sqrt(width**2 - (middle**2).sum(2, keepdims=True))
        return centers[:, :1] + middle + radius * across / np.linalg.norm(across, axis=2)[..., None]
