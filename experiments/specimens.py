"""Bodies of known size, and simulated measurements of them, for `make coverage`."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import ConvexHull

from convexnet.quadrature.sphere import spread

Gauge = Callable[[np.ndarray], np.ndarray]
_SIZES = np.array([3.0, 2.0, 1.0])
_BUMPS = np.array(
    [[0.9, 0.2, 0.1], [-0.5, 1.3, 0.0], [-0.6, -0.9, 0.7], [0.1, -0.2, -1.6], [0.3, 0.3, 1.0]]
)
_PENTAGON = np.array([[1.5, 0.1], [0.6, 1.0], [-0.9, 0.8], [-1.3, -0.5], [0.4, -1.0]])


@dataclass(frozen=True)
class Specimen:
    """Rays are drawn from a normal distribution with the deviations `stretch`. A polytope has its
    `corners`."""

    gauge: Gauge
    stretch: tuple[float, ...]
    corners: Callable[[], np.ndarray] | None = None

    @property
    def dim(self) -> int:
        return len(self.stretch)

    @functools.cached_property
    def truth(self) -> dict[str, float]:
        """Those of the corners' hull, or of that of so many boundary points that six digits hold
        in the plane, and four in space."""
        rays = spread(self.dim, 10_000 if self.dim == 2 else 200_000) * self.stretch
        points = self.corners() if self.corners else rays / self.gauge(rays)[:, None]

        def width(normal: np.ndarray, sign: float) -> float:
            return sign * float(np.ptp(points @ normal) / np.linalg.norm(normal))

        def extreme(sign: float) -> float:
            start = min(spread(self.dim, 200), key=lambda normal: width(normal, sign))
            return sign * minimize(width, start, (sign,), "Nelder-Mead", tol=1e-7).fun

        volume = ConvexHull(points).volume
        return {"volume": volume, "min_width": extreme(1), "max_width": extreme(-1)}

    @property
    def radius(self) -> float:
        """That of the ball of the same volume."""
        ball = np.pi if self.dim == 2 else 4 * np.pi / 3
        return float((self.truth["volume"] / ball) ** (1 / self.dim))

    def points(self, count: int, random: np.random.Generator, seen: float = 1.0) -> np.ndarray:
        """Return points on the boundary, from the share `seen` of the rays."""
        rays = random.standard_normal((round(count / seen), self.dim))
        heights = rays @ random.standard_normal(self.dim) / np.linalg.norm(rays, axis=1)
        rays = rays[np.argsort(heights)[:count]] * self.stretch
        return rays / self.gauge(rays)[:, None]


def _polygon(x: np.ndarray) -> np.ndarray:
    planes = ConvexHull(_PENTAGON).equations
    return (x @ planes[:, :2].T / -planes[:, 2]).max(1)


def _uneven(x: np.ndarray) -> np.ndarray:
    return 0.25 * np.linalg.norm(x, axis=1) + 0.5 * ((x @ _BUMPS.T).clip(0) ** 3).sum(1) ** (1 / 3)


def _egg(x: np.ndarray) -> np.ndarray:
    return np.hypot(x[:, 0] / np.where(x[:, 0] > 0, 1.7, 1.1), x[:, 1])


SPECIMENS = {
    "ellipse": Specimen(lambda x: np.linalg.norm(x / [2, 1], axis=1), (2, 1)),
    "egg": Specimen(_egg, (1, 1)),
    "rounded rectangle": Specimen(lambda x: np.linalg.norm(x / [1.5, 1], 5, axis=1), (1.5, 1)),
    "pentagon": Specimen(_polygon, (1, 1), lambda: _PENTAGON),
    "ellipsoid": Specimen(lambda x: np.linalg.norm(x / _SIZES, axis=1), (3, 2, 1)),
    "box": Specimen(
        lambda x: np.abs(2 * x / _SIZES).max(1),
        (3, 2, 1),
        lambda: np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * _SIZES,
    ),
    "uneven": Specimen(_uneven, (1, 1, 1)),
}

Measurement = Callable[[Specimen, np.random.Generator], dict[str, Any]]
"""Gives the keys of a `Fit`."""


@dataclass(frozen=True)
class Cloud:
    """Points with normal noise, whose deviation is relative to the body's radius."""

    count: int
    noise: float = 0.02
    seen: float = 1.0

    def __call__(self, body: Specimen, random: np.random.Generator) -> dict[str, Any]:
        points = body.points(self.count, random, self.seen)
        noise = self.noise * body.radius * random.standard_normal(points.shape)
        return {"data": points + noise, "measurement": "points", "dim": body.dim}


@dataclass(frozen=True)
class UnequalCloud:
    """Points whose deviations lie between 0.3 % and 10 % of the radius, with a column of them."""

    count: int

    def __call__(self, body: Specimen, random: np.random.Generator) -> dict[str, Any]:
        sigma = body.radius * np.exp(random.uniform(np.log(0.003), np.log(0.1), self.count))
        points = body.points(self.count, random)
        points += sigma[:, None] * random.standard_normal(points.shape)
        columns = [(name, float) for name in (*"xyz"[: body.dim], "sigma")]
        return {"data": np.rec.fromarrays([*points.T, sigma], dtype=columns)}


@dataclass(frozen=True)
class Mask:
    """The body, turned and moved at random, with `pixels` to its radius. Slices are `depth` times
    as far apart."""

    pixels: float
    depth: float = 1.0

    def __call__(self, body: Specimen, random: np.random.Generator) -> dict[str, Any]:
        sizes = body.radius / self.pixels * np.array([1, 1, self.depth])[: body.dim]
        reach = 0.8 * body.truth["max_width"]
        axes = [np.arange(-reach - random.random() * size, reach, size) for size in sizes[::-1]]
        centres = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        turn = np.linalg.qr(random.standard_normal((body.dim, body.dim)))[0]
        inside = body.gauge(centres.reshape(-1, body.dim) @ turn) <= 1
        return {"data": inside.reshape(centres.shape[:-1]), "spacing": sizes.tolist()}
