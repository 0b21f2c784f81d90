"""An axis in space, and the passage between a body of revolution and its plane section."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.hull import hull, poles, rows_of
from convexnet.bodies.meridian import with_poles
from convexnet.bodies.polytope import polytope
from convexnet.bodies.revolved import Revolved, about_its_centroid, turned
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread, trapezoid

_ALIGNED = 1e-9
"""Two axes are one if they differ by less, in angle and relative to the size."""
_LATITUDES, _AZIMUTHS = 256, 32
"""The directions in which a general body's support function is averaged about an axis."""


@dataclass(frozen=True)
class Axis:
    """The line along the unit vector `direction`, whose point nearest to the origin is `foot`.

    A section through it has the coordinates (radius, height), where the height of x is
    x · direction, and the radius is negative on one side.
    """

    foot: np.ndarray
    direction: np.ndarray

    @classmethod
    def through(cls, point: np.ndarray, direction: np.ndarray) -> Axis:
        return cls(point - (point @ direction) * direction, direction)

    @classmethod
    def of(cls, body: Revolved) -> Axis:
        return cls.through(array(body.center), array(body.axes[-1]))

    @property
    def dim(self) -> int:
        return len(self.foot)

    @cached_property
    def frame(self) -> np.ndarray:
        """An orthogonal matrix whose last column is the direction: Householder's reflection, with
        the sign that avoids cancellation."""
        identity, sign = np.eye(self.dim), np.copysign(1, self.direction[-1])
        v = self.direction + sign * identity[-1]
        frame = identity - np.outer(v, v) / abs(v[-1])
        return np.column_stack([frame[:, :-1], self.direction])

    def split(self, vector: np.ndarray) -> np.ndarray:
        """Return the lengths of a vector's parts across the axis and along it."""
        along = vector @ self.direction
        return np.array([np.linalg.norm(vector - along * self.direction), along])

    def passes(self, point: np.ndarray, size: float) -> bool:
        """Tell whether a point of something of this size lies on the axis."""
        rounding = 1e-14 * np.linalg.norm(point)
        return bool(self.split(point - self.foot)[0] <= _ALIGNED * size + rounding)

    def is_along(self, vector: np.ndarray) -> bool:
        return bool(self.split(vector)[0] <= _ALIGNED * np.linalg.norm(vector))

    def revolved(self, offsets: Tensor, height: Tensor, centred: bool = True) -> Revolved:
        """Return the body of a section with the vertices `offsets` (n, 2), relative to a point on
        the axis at this height. If it is `centred`, its centre is its centroid."""
        frame = offsets.new_tensor(self.frame)
        center = offsets.new_tensor(self.foot) + height * frame[:, -1]
        return (about_its_centroid if centred else Revolved.of)(with_poles(offsets), center, frame)

    def body(self, section: Body) -> Revolved:
        """Return the body of a polygon that is symmetric about the vertical through its centre."""
        assert section.faces is not None
        corners = rows_of(section.faces.points, section.faces.hull.vertices)
        return self.revolved(corners, section.center[1])

    def ball(self, radius: float, height: Tensor, sides: int) -> Revolved:
        """Return a ball, with a meridian of so many sides, about the point at this height."""
        circle = trapezoid(2 * sides, 4)[0]
        return self.revolved(height.new_tensor(radius * circle), height)

    def section(self, body: Body) -> Body:
        """Return the section of a body of revolution, as if it had this axis. Any other body is
        replaced by the Minkowski mean of its rotations about the axis."""
        like, height = body.center, body.center @ body.center.new_tensor(self.direction)
        center = torch.stack([torch.zeros_like(height), height])
        if isinstance(body, Revolved) and body.meridian:
            upright = float(array(body.axes[-1]) @ self.direction) >= 0
            points = body.meridian.section.points * like.new_tensor([1, 1 if upright else -1])
        else:
            normals = trapezoid(2 * _LATITUDES, 4)[0]
            half = spread(self.dim - 1, _AZIMUTHS)
            azimuths = like.new_tensor(np.vstack([half, -half]))
            u = turned(like.new_tensor(normals), azimuths) @ like.new_tensor(self.frame).mT
            heights = array((body.support(u) - u @ body.center).view(len(normals), -1).mean(1))
            points = like.new_tensor(poles(hull(normals / heights[:, None])))
        size = float(points.abs().max())
        return polytope("support", points.detach() / size, center.detach(), size)
