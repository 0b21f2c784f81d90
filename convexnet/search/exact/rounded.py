"""Bodies that are curved and sharp at once: a ball with points, planes or a polytope."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from convexnet.bodies.balls import lowest_peak
from convexnet.bodies.hull import distinct, hull
from convexnet.search.exact.form import Form

_MOST_PARTS = 12
_EXPLAINED = 0.3
"""Parts are added until what the form misses of a body is this share of what the ball missed."""


@functools.cache
def geodesic(frequency: int) -> np.ndarray:
    """Return 10 f² + 2 evenly spread directions in space, each with its opposite."""
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    found, grid = hull(np.array(corners)), itertools.product(range(frequency + 1), repeat=2)
    mixtures = np.array([(a, b, frequency - a - b) for a, b in grid if a + b <= frequency])
    points = (mixtures @ found.points[found.simplices]).reshape(-1, 3)
    points = points[np.unique(points.round(6) + 0.0, axis=0, return_index=True)[1]]
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class WithBall(Form):
    """The numbers are a ball's radius and centre, and then further units. A support form is the
    hull of the ball and these points, and a gauge form is the ball cut by these planes."""

    frequencies: ClassVar[tuple[int, ...]] = (4, 10, 32)
    grains: ClassVar[int] = 3

    @property
    def directions(self) -> np.ndarray:
        return geodesic(self.frequencies[self.grain])

    def units(self, x: np.ndarray) -> np.ndarray:
        u, radius, center = self.directions, x[:, :1, None], x[:, None, 1:4]
        ball = center + radius * u if self.kind == "support" else u / (radius + u @ center.mT)
        return np.concatenate([ball, x[:, 4:].reshape(len(x), -1, 3)], 1)

    @property
    def parts(self) -> int:
        return len(self.x) // 3

    def lower(self) -> np.ndarray:
        return np.append(0.02, super().lower()[1:])

    def bias(self) -> float:
        return 1.5 / self.frequencies[self.grain] ** 2

    def at(self, x: np.ndarray) -> Self:
        used = hull(self.units(x[None])[0], around_origin=False).vertices - len(self.directions)
        return replace(self, x=np.append(x[:4], x[4:].reshape(-1, 3)[np.sort(used[used >= 0])]))

    def simpler(self) -> Iterator[Form]:
        others = self.x[4:].reshape(-1, 3)
        for index in np.argsort(np.linalg.norm(others, axis=1)):
            yield replace(self, x=np.append(self.x[:4], np.delete(others, index, 0)))

    def richer(self, random: np.random.Generator) -> Form | None:
        """Add a unit that just stands out of the ball."""
        unit = 1.1 * random.choice(self.units(self.x[None])[0, : len(self.directions)])
        return replace(self, x=np.append(self.x, unit)) if self.parts < _MOST_PARTS else None


@dataclass(frozen=True, kw_only=True)
class Thickened(WithBall):
    """The numbers are a radius and the vertices of a polytope, to which that ball is added."""

    def units(self, x: np.ndarray) -> np.ndarray:
        vertices = x[:, 1:].reshape(len(x), -1, 3)
        u, core = self.directions, vertices[0]
        heights = u @ core.T
        # Where two vertices almost tie both count, or the edge between them would be cut off.
        slack = np.linalg.norm(core[heights.argmax(1), None] - core, axis=2)
        rows, chosen = np.nonzero(
            heights >= heights.max(1)[:, None] - slack / self.frequencies[self.grain]
        )
        return vertices[:, chosen] + x[:, :1, None] * u[rows]

    def at(self, x: np.ndarray) -> Self:
        return replace(self, x=x)

    def simpler(self) -> Iterator[Form]:
        core = self.x[1:].reshape(-1, 3)
        gaps = np.sort(np.linalg.norm(core[:, None] - core, axis=2), 1)
        for index in np.argsort(gaps[:, 1]) if len(core) > 1 else ():
            yield replace(self, x=np.append(self.x[0], np.delete(core, index, 0)))

    def richer(self, random: np.random.Generator) -> Form | None:
        return None


def furthest(points: np.ndarray, floor: np.ndarray, directions: np.ndarray) -> Iterator[int]:
    """Yield points one by one, each that which stands out most from the support function `floor`
    and from those before it, until they stand out little."""
    heights = points @ directions.T
    first = (heights - floor).max()
    for _ in range(_MOST_PARTS):
        excess = (heights - floor).max(1)
        if excess.max() < _EXPLAINED * first:
            return
        yield (index := int(excess.argmax()))
        floor = np.maximum(floor, heights[index])


def fitted_balls(points: np.ndarray) -> Iterator[Form]:
    """Yield a form of each kind that is close to the hull of the points."""
    u = geodesic(6)
    for kind in ("support", "gauge"):
        found = hull(points, around_origin=False)
        planes = found.equations[distinct(found)[0]]
        if kind == "support":
            origin = -lowest_peak(planes[:, :-1], planes[:, -1])[0]
            scale = -float((planes[:, -1] + planes[:, :-1] @ origin).max())
            units = (points - origin) / scale
        else:
            origin = points.mean(0)
            scale = float(np.linalg.norm(points - origin, axis=1).max())
            units = scale * planes[:, :-1] / -(planes[:, -1] + planes[:, :-1] @ origin)[:, None]
        others = units[list(furthest(units, np.ones(len(u)), u))]
        yield WithBall(x=np.append([1.0, 0, 0, 0], others), origin=origin, scale=scale, kind=kind)
        if kind == "support":
            core = others * (1 - 0.7 / np.linalg.norm(others, axis=1, keepdims=True))
            yield Thickened(x=np.append(0.7, core), origin=origin, scale=scale)
