"""Fixed convex sets that a shape must lie inside, or contain."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.axis import Axis
from convexnet.bodies.body import Body
from convexnet.bodies.reading import read_body
from convexnet.bodies.revolved import Revolved
from convexnet.bodies.storage import moved
from convexnet.errors import InputError
from convexnet.formulas import Formula
from convexnet.io.console import say
from convexnet.quadrature.rule import array

KEY = "problem.subject_to"
_FEW = 100
"""A region with at most this many vertices has each of its planes tested against every vertex."""
_CONTACTS_PER_DIM = 3
"""A plane that rests on d vertices of a region meets about twice as many more as it tilts."""
_MOST_PAIRS = 3e7
"""The most heights of a region's vertices that are computed at once."""


@dataclass
class Region:
    """A fixed convex set. This base class is the ellipsoid center + frame · unit ball; for a
    subclass, that ellipsoid approximates the region."""

    center: Tensor
    frame: Tensor

    @property
    def flat(self) -> bool:
        return False

    def planes(self) -> np.ndarray | None:
        """Return a polytope's planes {x : plane · (x − center) = 1}, if they are few."""
        return None

    def corners(self) -> np.ndarray | None:
        """Return a polytope's vertices, relative to the centre."""
        return None

    def section(self, axis: Axis, around: bool) -> Region | None:
        """Return the plane region that the section of a body of revolution must lie in, if this one
        is `around` the body, or else contain. Return None if the axis is not this region's own."""
        return None

    def _place_on(self, axis: Axis, upright: bool = False) -> Tensor | None:
        """Return the centre in the section, if it lies on the axis, and if need be that is
        `upright`."""
        center = array(self.center)
        if upright and not axis.is_along(np.eye(axis.dim)[-1]):
            return None
        if not axis.passes(center, float(self.frame.abs().max())):
            return None
        return self.center.new_tensor([0, center @ axis.direction])

    def contacts(self, normals: np.ndarray) -> np.ndarray:
        """Return points (n, k, d) of the region, among them those that planes with these normals
        touch, or may touch after a step."""
        corners, most = self.corners(), _CONTACTS_PER_DIM * normals.shape[1]
        if corners is None or len(corners) * len(normals) > _MOST_PAIRS:
            return self.touching(normals)[:, None]
        highest = np.tile(np.arange(len(corners)), (len(normals), 1))
        if len(corners) > max(most, 2 ** normals.shape[1]):
            highest = np.argpartition(normals @ -corners.T, most)[:, :most]
        return array(self.center) + corners[highest]

    def _reference(self, points: Tensor) -> Tensor:
        return (points - self.center.to(points)) / self.frame.diagonal().to(points)

    def gauge(self, points: Tensor) -> Tensor:
        """Return values (n, k) that are all at most 1 for a point inside."""
        return self._reference(points).norm(dim=1, keepdim=True)

    def support(self, normals: Tensor) -> Tensor:
        return normals @ self.center.to(normals) + (normals @ self.frame.to(normals)).norm(dim=1)

    def walls(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return smooth functions (n, k) that are at most 1 inside, with gradients (n, k, d)."""
        planes = self.planes()
        if planes is not None:
            values = (points - array(self.center)) @ planes.T
            return values, np.broadcast_to(planes, (*values.shape, points.shape[1]))
        with torch.enable_grad():
            rows = torch.tensor(points, device="cpu", requires_grad=True)
            gauges = self.gauge(rows)
            gradients = [torch.autograd.grad(g.sum(), rows, retain_graph=True)[0] for g in gauges.T]
        return array(gauges), array(torch.stack(gradients, 1))

    @torch.enable_grad()
    def touching(self, normals: np.ndarray) -> np.ndarray:
        """Return the boundary points that have these normals."""
        rows = torch.tensor(normals, device="cpu", requires_grad=True)
        return array(torch.autograd.grad(self.support(rows).sum(), rows)[0])


class Ball(Region):
    """A ball. Its gradients are written out, as autograd would cost as much as a convex hull."""

    @cached_property
    def _sphere(self) -> tuple[np.ndarray, float]:
        return array(self.center), float(self.frame[0, 0])

    def walls(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        center, radius = self._sphere
        offsets = (points - center)[:, None]
        lengths = np.sqrt((offsets * offsets).sum(2))
        return lengths / radius, offsets / (radius * lengths[:, :, None] + 1e-300)

    def touching(self, normals: np.ndarray) -> np.ndarray:
        center, radius = self._sphere
        return center + radius * normals

    def section(self, axis: Axis, around: bool) -> Region | None:
        place = self._place_on(axis)
        return None if place is None else Ball(place, self.frame[:2, :2])


class Box(Region):
    def planes(self) -> np.ndarray:
        inverse = np.diag(1 / array(self.frame.diagonal()))
        return np.vstack([inverse, -inverse])

    def corners(self) -> np.ndarray:
        return np.array(list(itertools.product((-1, 1), repeat=len(self.center)))) @ array(
            self.frame
        )

    def gauge(self, points: Tensor) -> Tensor:
        return self._reference(points).abs()

    def support(self, normals: Tensor) -> Tensor:
        return normals @ self.center.to(normals) + (normals @ self.frame.to(normals)).abs().sum(1)

    def section(self, axis: Axis, around: bool) -> Region | None:
        """The box stands for the cylinder inside it, or for the one around it."""
        place, halves = self._place_on(axis, upright=True), self.frame.diagonal()
        radius = halves[:-1].min() if around else halves[:-1].norm()
        return None if place is None else Box(place, torch.stack([radius, halves[-1]]).diag())


@dataclass
class Cylinder(Region):
    """A cylinder about the last axis. Of height 0 it is a disc, with the `frame` of a ball."""

    height: float

    @property
    def flat(self) -> bool:
        return not self.height

    def gauge(self, points: Tensor) -> Tensor:
        x = self._reference(points)
        return torch.stack([x[:, :-1].norm(dim=1), x[:, -1].abs()], 1)

    def support(self, normals: Tensor) -> Tensor:
        around = normals[:, :-1].norm(dim=1) * float(self.frame[0, 0])
        return normals @ self.center.to(normals) + around + normals[:, -1].abs() * self.height / 2

    def section(self, axis: Axis, around: bool) -> Region | None:
        place, frame = self._place_on(axis, upright=True), self.frame[-2:, -2:]
        if place is None:
            return None
        return Box(place, frame) if self.height else _Diameter(place, frame, 0.0)


class _Diameter(Cylinder):
    """The section of a disc."""

    def corners(self) -> np.ndarray:
        return float(self.frame[0, 0]) * np.array([[1.0, 0], [-1, 0]])


@dataclass
class Saved(Region):
    body: Body

    def planes(self) -> np.ndarray | None:
        faces = self.body.faces
        if faces is None or len(faces.points) > _FEW:
            return None
        planes = array(faces.facets[0])
        return planes / (1 - planes @ array(self.center - self.body.center))[:, None]

    def corners(self) -> np.ndarray | None:
        return self._corners

    @cached_property
    def _corners(self) -> np.ndarray | None:
        faces = self.body.faces
        return None if faces is None else array(faces.points + self.body.center - self.center)

    def gauge(self, points: Tensor) -> Tensor:
        return moved(self.body, points).gauge(points)[:, None]

    def support(self, normals: Tensor) -> Tensor:
        return moved(self.body, normals).support(normals)

    def section(self, axis: Axis, around: bool) -> Region | None:
        body = self.body
        if not (
            isinstance(body, Revolved) and body.meridian and axis.is_along(array(body.axes[-1]))
        ):
            return None
        return None if self._place_on(axis) is None else Saved.of(axis.section(body))

    @classmethod
    def of(cls, body: Body) -> Saved:
        surface = body.surface()
        frame = torch.linalg.cholesky((body.dim + 2) * surface.covariance)
        return cls(body.center + surface.centroid_offset, frame, body)


def region_of(text: str, dim: int) -> Region:
    """Read `box(sides...)`, `ball(radius)`, `cylinder(radius, height)` or a file that `measure`
    reads, optionally moved by `at (x, y, ...)`."""
    text, _, place = text.partition(" at ")
    like = torch.zeros(dim, dtype=torch.float64, device="cpu")
    center = _numbers(place.strip("() "), like, text) if place else like
    if match := re.fullmatch(r"(box|ball) ?\((.*)\)", text):
        sizes, box = _numbers(match[2], like, text), match[1] == "box"
        if not (sizes > 0).all() or not (box or (sizes == sizes[0]).all()):
            raise InputError(f"{KEY}: {text} needs positive sides, or one positive radius")
        return Box(center, sizes.diag() / 2) if box else Ball(center, sizes.diag())
    if match := re.fullmatch(r"cylinder ?\((.*)\)", text):
        return _cylinder(match[1], center)
    path = Path(re.sub(r"^(?:shape|hull) ?\((.*)\)$", r"\1", text).strip("'\" "))
    if not (path.suffix[1:].isalpha() or path.exists()):
        raise InputError(
            f"{KEY}: {text!r} is no region; use box(2, 1), ball(1), cylinder(1, 2), or a file"
        )
    body, lines = read_body(path)
    for line in lines:
        say(f"{path}: {line}", error=True)
    body = moved(body, like)
    if body.dim != dim:
        raise InputError(f"{KEY}: {path} is a {body.dim}D shape; set problem.dim={body.dim}")
    return Saved.of(body.replace(center=body.center + center))


def _cylinder(text: str, center: Tensor) -> Region:
    refusal = InputError(f"{KEY}: write cylinder(radius, height), with a positive radius")
    if text.count(",") != 1:
        raise refusal
    radius, height = _numbers(text, center.new_zeros(2), "cylinder").tolist()
    if not (0 < radius < math.inf and 0 <= height < math.inf):
        raise refusal
    frame = center.new_tensor([radius] * (len(center) - 1) + [height / 2 or radius]).diag()
    return Box(center, frame) if len(center) == 2 and height else Cylinder(center, frame, height)


def _numbers(text: str, like: Tensor, region: str) -> Tensor:
    numbers = [Formula(part, KEY, ())(lambda *_: like, like) for part in text.split(",")]
    if len(numbers) not in (1, len(like)):
        raise InputError(f"{KEY}: {region} needs 1 or {len(like)} numbers; or change problem.dim")
    return torch.stack(numbers).expand(len(like))
