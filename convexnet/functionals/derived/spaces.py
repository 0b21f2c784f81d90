"""The spaces that a bound variable ranges over: where to look in each, and how to move in it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

_COMPLEX_STEP = 1e-30
_APART = 0.3
"""Starts are sought around several multiples of K's centroid if those are this many radii apart."""
_MULTIPLES = (1, 0, 2, -1, -2)
_SLENDER = 5.0
"""The ratio of the longest to the shortest axis above which a body counts as slender."""


class Frame(NamedTuple):
    """K's ellipsoid of inertia, center + axes · ball, with a symmetric matrix `axes`."""

    center: np.ndarray
    axes: np.ndarray

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.axes, 2))

    @property
    def thickness(self) -> float:
        """The width of a slender body over its length, and 1 for any other."""
        slenderness = float(np.linalg.cond(self.axes))
        return 1 / slenderness if slenderness > _SLENDER else 1.0

    @property
    def multiples(self) -> Sequence[int]:
        """The multiples of the centre around which starts are sought."""
        return _MULTIPLES if np.linalg.norm(self.center) > _APART * self.radius else _MULTIPLES[:1]


@dataclass
class Chart:
    """Local coordinates z, of the order of 1, around the value `base` of a bound variable. Each
    subclass is one space."""

    base: np.ndarray
    scale: Any = 1.0
    anchor: np.ndarray | None = None
    """If this is set, the variable is the chart's value plus anchor · u, for the last direction u
    that is bound."""
    unbounded: ClassVar[bool] = False

    @property
    def size(self) -> int:
        raise NotImplementedError

    def at(self, z: np.ndarray) -> np.ndarray:
        """Return the value at z, which may be complex."""
        raise NotImplementedError

    def slopes(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the value into one in z, by complex-step differentiation of `at`."""
        steps = z + 1j * _COMPLEX_STEP * np.eye(len(z))
        return np.array([(self.at(s).imag * gradient).sum() for s in steps]) / _COMPLEX_STEP

    def around(self, z: np.ndarray) -> Chart:
        return type(self)(self.at(z), self.scale, self.anchor)

    def widened(self, z: np.ndarray) -> Chart:
        """Return a chart around z, for a descent that has left this chart's range."""
        return self.around(z)

    def place(self, like: Chart, direction: np.ndarray | None) -> np.ndarray:
        """Return a vector by whose distances bases can be compared, in the terms of a chart `like`
        it. `direction` is the last one that is bound."""
        return self.base.ravel()

    @classmethod
    def regions(cls, frame: Frame, directed: bool) -> list[Any]:
        """Return the kinds of starts, given whether a direction is bound too."""
        return [None]

    @classmethod
    def draws(cls, dim: int) -> int:
        """Return how many random numbers make a start."""
        return dim

    @classmethod
    def drawn(cls, uniform: np.ndarray, region: Any, frame: Frame) -> Chart:
        """Return a chart around the start in `region` that these uniform numbers in [0, 1) give."""
        raise NotImplementedError


def _normal(uniform: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(uniform.clip(1e-6, 1 - 1e-6))


class Number(Chart):
    """A real variable: a ratio, a length, or the place of K along a direction that is bound too."""

    size = 1
    unbounded = True

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.base + self.scale * z[0]

    def widened(self, z: np.ndarray) -> Chart:
        return Number(self.at(z), self.scale * max(abs(z[0]) / 2, 1), self.anchor)

    def place(self, like: Chart, direction: np.ndarray | None) -> np.ndarray:
        own, other = (0.0 if c.anchor is None else c.anchor @ direction for c in (self, like))
        return (self.base.reshape(1) + own - other) / like.scale

    @classmethod
    def regions(cls, frame: Frame, directed: bool) -> list[Any]:
        far = frame.radius + float(np.linalg.norm(frame.center))
        scales = [frame.radius]
        scales += [s for s in (1.0, 2 * far) if not 1 / 3 < s / frame.radius < 3]
        regions = [(scale, 0) for scale in scales]
        if directed and len(frame.multiples) > 1:
            regions += [(frame.radius, k) for k in frame.multiples if k]
        if directed and frame.thickness < 1:
            regions += [(frame.thickness * frame.radius, k) for k in _MULTIPLES]
        return regions

    @classmethod
    def draws(cls, dim: int) -> int:
        return 1

    @classmethod
    def drawn(cls, uniform: np.ndarray, region: Any, frame: Frame) -> Chart:
        scale, multiple = region
        # Cauchy's distribution keeps most starts near the middle, and takes a few far from it.
        offset = 0.4 * scale * math.tan(3 * (uniform[0] - 0.5))
        return cls(np.array(offset), scale, multiple * frame.center if multiple else None)


class Point(Chart):
    """A point, sought around K, the origin, and the places of K + K and of their opposites."""

    unbounded = True

    @property
    def size(self) -> int:
        return len(self.base)

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.base + self.scale @ z

    def slopes(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self.scale

    def widened(self, z: np.ndarray) -> Chart:
        return Point(self.at(z), self.scale + np.linalg.norm(self.scale @ z) / 2 * np.eye(len(z)))

    def place(self, like: Chart, direction: np.ndarray | None) -> np.ndarray:
        return np.linalg.solve(like.scale, self.base - like.base)

    @classmethod
    def regions(cls, frame: Frame, directed: bool) -> list[Any]:
        return list(frame.multiples)

    @classmethod
    def drawn(cls, uniform: np.ndarray, region: Any, frame: Frame) -> Chart:
        return cls(region * frame.center + 0.6 * frame.axes @ _normal(uniform), frame.axes)


class Direction(Chart):
    """A unit vector. A long body's optimal directions crowd along it and across it, and so do the
    starts."""

    @property
    def size(self) -> int:
        return len(self.base) - 1

    def __init__(self, base: np.ndarray, scale: Any = 1.0, anchor: None = None) -> None:
        super().__init__(base / np.linalg.norm(base), scale)
        dim = len(base)
        mirror = self.base + np.eye(dim)[-1] * (1 if self.base[-1] >= 0 else -1)
        self._tangents = (np.eye(dim) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))[:-1]

    def at(self, z: np.ndarray) -> np.ndarray:
        # The stereographic projection reaches all directions but the opposite one.
        square = z @ z / 4
        return ((1 - square) * self.base + z @ self._tangents) / (1 + square)

    @classmethod
    def regions(cls, frame: Frame, directed: bool) -> list[Any]:
        return [0, 1, -1] if np.linalg.cond(frame.axes) > 2.5 else [0]

    @classmethod
    def draws(cls, dim: int) -> int:
        return dim - 1 if dim <= 3 else dim

    @classmethod
    def drawn(cls, uniform: np.ndarray, region: Any, frame: Frame) -> Chart:
        dim, angle = len(frame.center), 2 * math.pi * uniform[0]
        u = np.array([math.cos(angle), math.sin(angle)])
        if dim == 3:
            height = 2 * uniform[1] - 1
            u = np.append(math.sqrt(1 - height**2) * u, height)
        elif dim > 3:
            u = _normal(uniform)
        u = np.linalg.matrix_power(frame.axes / frame.radius, region) @ u
        return cls(u / np.linalg.norm(u))


class Rotation(Chart):
    """A rotation matrix, which moves by Cayley's transform."""

    @property
    def size(self) -> int:
        return len(self.base) * (len(self.base) - 1) // 2

    def at(self, z: np.ndarray) -> np.ndarray:
        dim = len(self.base)
        skew = np.zeros((dim, dim), z.dtype)
        skew[np.tril_indices(dim, -1)] = z / 2
        skew = skew - skew.T
        return self.base @ np.linalg.solve(np.eye(dim) - skew, np.eye(dim) + skew)

    def place(self, like: Chart, direction: np.ndarray | None) -> np.ndarray:
        return self.base.ravel() / math.sqrt(2)

    @classmethod
    def draws(cls, dim: int) -> int:
        return 1 if dim == 2 else dim * dim

    @classmethod
    def drawn(cls, uniform: np.ndarray, region: Any, frame: Frame) -> Chart:
        dim = len(frame.center)
        if dim == 2:
            cosine, sine = math.cos(2 * math.pi * uniform[0]), math.sin(2 * math.pi * uniform[0])
            return cls(np.array([[cosine, -sine], [sine, cosine]]))
        turn, upper = np.linalg.qr(_normal(uniform).reshape(dim, dim))
        turn = turn * np.sign(upper.diagonal())
        turn[:, 0] *= np.sign(np.linalg.det(turn))
        return cls(turn)


SPACES: dict[str, type[Chart]] = {
    "direction": Direction,
    "rotation": Rotation,
    "point": Point,
    "number": Number,
}
"""The chart of each space. Variables are kept in this order, since a number may be anchored to a
direction."""
