"""Bodies of constant width by construction, from a few points.

Let B be the intersection of the balls of radius w about the points. It is a summand of that ball,
so with h its support function, (h(u) + w − h(−u))/2 is the support function of a body of width w.
A triangle gives Reuleaux's triangle. In space B is too wide between pairs of opposite edges. The
mean shaves both edges of a pair by half, and Meissner's construction shaves one of them in full.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from convexnet.bodies.pieces import Pieces
from convexnet.errors import Inadmissible
from convexnet.networks.groups import fold
from convexnet.quadrature.sphere import geodesic, trapezoid
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.coordinates.orbits import coefficients, orbits, symmetric_basis

_SPACINGS = {2: (0.06, 5e-3, 2e-4), 3: (0.22, 0.09, 0.02)}
"""The spacing of the directions at each resolution, by dimension. At the last, widths differ by
5e-9 in the plane and by 1e-4 in space."""
MOST_POINTS = 24
"""Every pair and triple of the points gives a patch, so more would be slow."""
_NEWTON_STEPS = 5
"""So many steps of Newton's method take a gap of a few percent to rounding."""
_STEP = 1e-6
"""The step of the central differences, which makes the derivatives right to about 1e-10."""
_NOISE = 1 / 30
"""The gain from where the sides happen to lie, relative to the squared spacing."""
_GEODESIC_SPACING = 1.1
"""The spacing of a geodesic grid, times its frequency."""


@dataclass(frozen=True, kw_only=True)
class ConstantWidthBodies(Form):
    """The variables are w, and those that `basis` (n, d, p) turns into the points. These should be
    at most w apart, and have the symmetries of `group`."""

    basis: np.ndarray
    group: np.ndarray
    meissner: bool = False

    @classmethod
    def of(cls, points: np.ndarray, origin: np.ndarray, width: float, group: np.ndarray) -> Self:
        """Return the body of the orbits of these points, which are scaled to fit the width."""
        points, none = orbits(points, group), np.zeros(0)
        points = points * 2 / np.linalg.norm(points[:, None] - points, axis=2).max().clip(1e-9)
        return cls(x=none, basis=none, group=group, origin=origin, scale=width / 2)._with(2, points)

    def _with(self, width: float, points: np.ndarray) -> Self:
        basis = symmetric_basis(points, self.group)
        x = np.append(width, coefficients(points, basis))
        return replace(self, x=x, basis=basis)

    def _points(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("ndp,...p->...nd", self.basis, x[..., 1:])

    @property
    def spacing(self) -> float:
        return _SPACINGS[len(self.origin)][self.resolution]

    @cached_property
    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        return _differenced(self._boundary(_stencil(self.x)))

    def _boundary(self, x: np.ndarray) -> np.ndarray:
        """Return boundary points (b, n, d) for a batch (b, p) of variables near each other."""
        u = _directions(len(self.origin), self.spacing, self.group.tobytes())
        points, width = self._points(x), x[:, :1, None]
        ends, spheres = _furthest(points, width, np.vstack([u, -u]))
        share = np.full(len(u), 0.5)
        if self.meissner:
            # Where B is too wide, at least one of the two furthest points is on an edge.
            ahead, behind = np.split(self._kept_edges(points[0], x[0, 0])[spheres], 2)
            share += np.sign(ahead - behind) / 2
        own, opposite = ends[:, : len(u)], width * u + ends[:, len(u) :]
        return share[:, None] * own + (1 - share[:, None]) * opposite

    def _kept_edges(self, points: np.ndarray, width: float) -> np.ndarray:
        """Return 1 for each subset of spheres whose edge stays, and −1 where it is shaved.

        The edge on the spheres about two points ends at two others, on whose spheres the opposite
        edge lies. Edges that are images of each other are treated alike.
        """
        images = np.linalg.norm((points @ self.group)[:, :, None] - points, axis=3).argmin(2)
        touching = np.linalg.norm(points[:, None] - points, axis=2) > width * (1 - 1e-6)

        def rank(pair: Sequence[int]) -> int:
            return int((np.sort(images[:, pair], 1) @ [len(points), 1]).min())

        def choice(subset: tuple[int, ...]) -> int:
            ends = np.flatnonzero(touching[list(subset)].all(0)).tolist()
            return int(np.sign(rank(ends) - rank(subset))) if len(subset) == len(ends) == 2 else 0

        return np.array([choice(subset) for subset in _subsets(*points.shape)])

    def conditions(self) -> list[Pieces]:
        excess = self._excess(_stencil(self.x))
        return [Pieces(*_differenced(excess))] if excess.size else []

    def _excess(self, x: np.ndarray) -> np.ndarray:
        """Return by how much each pair of points is more than w apart."""
        points = self._points(x)
        first, second = np.triu_indices(points.shape[1], 1)
        return np.linalg.norm(points[:, first] - points[:, second], axis=2) / x[:, :1] - 1

    def tightened(self) -> Self:
        """Return the form with the pairs that are almost w apart exactly so, as Meissner's
        construction needs. A descent stops short of that, since the mean body gains almost
        nothing."""
        x = self.x
        close = self._excess(x[None])[0] > -self.spacing / 3
        for _ in range(_NEWTON_STEPS):
            gaps, jacobian = _differenced(self._excess(_stencil(x))[:, close])
            x = x - np.append(0, np.linalg.lstsq(jacobian[:, 1:], gaps, 1e-6)[0])
        return replace(self, x=x)

    def known(self) -> dict[str, Pieces]:
        width = Pieces(self.scale * self.x[:1], self.scale * np.eye(1, len(self.x)))
        return dict.fromkeys(("diameter", "min_width", "mean_width"), width)

    @property
    def parts(self) -> int:
        return len(self.basis)

    def noise(self) -> float:
        return _NOISE * self.spacing**2

    def simpler(self) -> Iterator[Form]:
        """Leave out the orbit of a point, first of one that is near the others."""
        points = self._points(self.x)
        distances = np.sort(np.linalg.norm(points[:, None] - points, axis=2), 1)
        for index in np.argsort(distances[:, -1] + distances[:, min(1, self.parts - 1)]):
            apart = np.linalg.norm(points[:, None] - points[index] @ self.group, axis=2).min(1)
            if (kept := apart > 1e-9).any():
                yield self._with(self.x[0], points[kept])

    def richer(self, random: np.random.Generator) -> Form | None:
        """Add the orbit of a point on the boundary."""
        new = random.choice(self._boundary(self.x[None])[0])
        points = orbits(np.vstack([self._points(self.x), new]), self.group)
        return self._with(self.x[0], points) if len(points) <= MOST_POINTS else None


def _stencil(x: np.ndarray) -> np.ndarray:
    return x + _STEP * np.vstack([0 * x, np.eye(len(x)), -np.eye(len(x))])


def _differenced(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values at the middle of a stencil, and their derivatives (..., p)."""
    ahead, behind = np.split(values[1:], 2)
    return values[0], np.moveaxis((ahead - behind) / (2 * _STEP), 0, -1)


@functools.lru_cache(8)
def _directions(dim: int, spacing: float, group_bytes: bytes) -> np.ndarray:
    """Return evenly spread directions, with their opposites and their images under a group."""
    group = np.frombuffer(group_bytes).reshape(-1, dim, dim)
    u = (
        trapezoid(2 * round(np.pi / spacing), 2)[0]
        if dim == 2
        else geodesic(round(_GEODESIC_SPACING / spacing))
    )
    if len(group) == 1:
        return u
    group = np.concatenate([group, -group])
    return orbits(u[np.linalg.norm(fold(u, group)[0] - u, axis=1) < 1.5 * spacing], group)


def _subsets(count: int, dim: int) -> list[tuple[int, ...]]:
    return [subset for k in range(dim) for subset in itertools.combinations(range(count), k + 1)]


def _furthest(
    points: np.ndarray, width: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the point (b, n, d) of B that is furthest in each direction, and the number of the
    subset of spheres on which it lies, which is the same for the whole batch."""
    subsets, best = _subsets(*points.shape[1:]), np.full(len(u), -np.inf)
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
    return ends, choice


def _on_spheres(centers: np.ndarray, width: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the furthest point in each direction that is `width` away from all the centres."""
    edges = centers[:, 1:] - centers[:, :1]
    duals = np.linalg.solve(edges @ edges.mT, edges)
    middle = (edges**2).sum(2)[:, None] @ duals / 2
    across = u - u @ edges.mT @ duals
    with np.errstate(invalid="ignore", divide="ignore"):
        radius = np.sqrt(width**2 - (middle**2).sum(2, keepdims=True))
        return centers[:, :1] + middle + radius * across / np.linalg.norm(across, axis=2)[..., None]
