"""Constraints on a shape, read from text. Each is c ≤ 0 or c = 0, in relative terms."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.storage import load, moved
from convexnet.errors import InputError
from convexnet.formulas import Formula
from convexnet.functionals.measurements import Measurements, shape_function, traced
from convexnet.problems.constant_width import opposite_sums
from convexnet.quadrature.extrema import largest
from convexnet.quadrature.sphere import spread

KEY = "problem.subject_to"
Function = Callable[[Measurements], Tensor]


@dataclass
class Constraint:
    """`exact` gives c, or its worst value over all directions; `sampled` gives it at the nodes."""

    text: str
    exact: Function
    sampled: Function
    equality: bool = False
    by_normals: bool = False
    region: Region | None = None
    inside: bool = False

    def violation(self, shape: Measurements) -> float:
        value = float(self.exact(shape))
        return abs(value) if self.equality else max(value, 0.0)


def parse(given: Any, dim: int) -> list[Constraint]:
    """Read `a <= b`, `a >= b`, `a == b`, a chain of these, `inside REGION` or `contains REGION`.
    A function of the shape must be at most 0."""
    if callable(given):
        name = getattr(given, "__name__", "function")
        function = shape_function(given, KEY)
        return [Constraint(f"{name} <= 0", function, function)]
    text = " ".join(str(given).replace("≤", "<=").replace("≥", ">=").split())
    if match := re.fullmatch(r"(inside|contains)(?: ?\((.*)\)| (.*))", text):
        return [_containment(text, Region(match[2] or match[3], dim), match[1] == "inside")]
    parts = re.split(r" ?(<=|>=|==|<|>|=) ?", text)
    if len(parts) < 3:
        raise InputError(
            f"{KEY}: cannot read {text!r}; write a comparison such as diameter <= 1, or "
            "inside box(2, 1), or contains ball(1)"
        )
    return [
        _comparison(parts[i], parts[i + 1][0], parts[i + 2], dim)
        for i in range(0, len(parts) - 2, 2)
    ]


def _comparison(left: str, sign: str, right: str, dim: int) -> Constraint:
    if right == "width" or not re.search("[a-z]{4}", left):
        left, sign, right = right, {"<": ">", ">": "<", "=": "="}[sign], left
    text, direction = f"{left} {sign}= {right}", -1 if sign == ">" else 1
    bound = shape_function(right, KEY)

    def relative(value: Tensor, shape: Measurements) -> Tensor:
        limit = bound(shape)
        return direction * (value - limit) / torch.where(limit == 0, 1.0, limit.abs())

    if (left, sign) in (("diameter", "<"), ("min_width", ">")) or left == "width":
        extremes = {"<": ["diameter"], ">": ["min_width"], "=": ["diameter", "min_width"]}[sign]

        def worst(shape: Measurements) -> Tensor:
            values = torch.stack([relative(shape(name), shape) for name in extremes])
            return values.abs().max() if sign == "=" else values[0]

        def everywhere(shape: Measurements) -> Tensor:
            if sign == "=":
                return relative(opposite_sums(shape.body, shape.rule.nodes), shape)
            return relative(shape.far_widths if sign == "<" else shape.widths, shape)

        return Constraint(text, worst, everywhere, sign == "=", True)
    quantity = shape_function(left, KEY)

    def value(shape: Measurements) -> Tensor:
        return relative(quantity(shape), shape)

    if not traced(value, dim):
        raise InputError(f"{KEY}: {text!r} says nothing about the shape; use a name such as volume")
    return Constraint(text, value, value, sign == "=")


class Region:
    """`box(sides...)`, `ball(radius)` or a shape.npz, optionally moved by `at (x, y, ...)`.

    It is about the ellipsoid center + frame · ball.
    """

    def __init__(self, text: str, dim: int) -> None:
        text, _, place = text.partition(" at ")
        like = torch.zeros(dim, dtype=torch.float64, device="cpu")
        self.center = _numbers(place.strip("() "), like, text) if place else like
        self.body: Body | None = None
        match = re.fullmatch(r"(box|ball) ?\((.*)\)", text)
        self.box = bool(match and match[1] == "box")
        if match:
            sizes = _numbers(match[2], like, text)
            if not (sizes > 0).all() or not (self.box or (sizes == sizes[0]).all()):
                raise InputError(f"{KEY}: {text} needs positive sides, or one positive radius")
            self.frame = (sizes / 2 if self.box else sizes).diag()
            return
        path = re.sub(r"^shape ?\((.*)\)$", r"\1", text).strip("'\" ")
        if not path.endswith(".npz"):
            raise InputError(f"{KEY}: {text!r} is no region; use box(2, 1), ball(1) or a shape.npz")
        body = moved(load(path), like)
        if body.dim != dim:
            raise InputError(f"{KEY}: {path} is a {body.dim}D shape; set problem.dim={body.dim}")
        self.body = body.replace(center=body.center + self.center)
        surface = self.body.surface()
        self.center = self.body.center + surface.drift
        self.frame = torch.linalg.cholesky((dim + 2) * surface.covariance)

    def gauge(self, points: Tensor) -> Tensor:
        """Return values (n, k) that are all at most 1 for a point inside."""
        if self.body is not None:
            return moved(self.body, points).gauge(points)[:, None]
        x = (points - self.center.to(points)) / self.frame.diagonal().to(points)
        return x.abs() if self.box else x.norm(dim=1, keepdim=True)

    def support(self, normals: Tensor) -> Tensor:
        if self.body is not None:
            return moved(self.body, normals).support(normals)
        reach = (normals @ self.frame.to(normals)).norm(1 if self.box else 2, dim=1)
        return normals @ self.center.to(normals) + reach


def _numbers(text: str, like: Tensor, region: str) -> Tensor:
    numbers = [Formula(part, KEY, ())(lambda *_: like, like) for part in text.split(",")]
    if len(numbers) not in (1, len(like)):
        raise InputError(f"{KEY}: {region} needs 1 or {len(like)} numbers; or change problem.dim")
    return torch.stack(numbers).expand(len(like))


def _containment(text: str, region: Region, inside: bool) -> Constraint:
    def beyond(points: Tensor) -> Tensor:
        return region.gauge(points) - 1

    def short(shape: Measurements, normals: Tensor, heights: Tensor) -> Tensor:
        missing = region.support(normals) - heights - normals @ shape.body.center
        return missing / (normals @ region.frame.to(normals)).norm(dim=1)

    def sampled(shape: Measurements) -> Tensor:
        body = shape.body
        if not inside:
            return short(shape, *shape.all_supports)
        offsets = body.frame(shape.rule.nodes, shape.jet(1))[0]
        return beyond(body.center + (offsets @ body.group.mT).flatten(0, 1)).flatten()

    def exact(shape: Measurements) -> Tensor:
        body = shape.body
        if inside:
            u = body.center.new_tensor(spread(body.dim, 4000))
            return largest(lambda u: beyond(body(u)).amax(1), u)
        return largest(lambda n: short(shape, n, shape.support(n)), shape.directions)

    return Constraint(text, exact, sampled, False, not inside, region, inside)
