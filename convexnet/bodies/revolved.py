"""A body of revolution, given by its meridian."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.bodies import meshing
from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.bodies.hull import hull, rows_of
from convexnet.bodies.layer import conic
from convexnet.bodies.layer.oracles import Oracles
from convexnet.bodies.layer.projection import displacement
from convexnet.bodies.layer.rows import Rows
from convexnet.bodies.meridian import Meridian, with_poles
from convexnet.bodies.surface import Surface
from convexnet.errors import Inadmissible, InputError
from convexnet.io.shapes import REVOLUTION
from convexnet.io.tables import table_of
from convexnet.networks.jet import Jet
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS, SublinearNet
from convexnet.networks.transforms import extreme
from convexnet.quadrature.rule import Rule, array, sphere_area, unit
from convexnet.quadrature.sphere import rotation, spread, trapezoid, unseen_rule
from convexnet.settings import check_value

DIMS = tuple(range(3, 13))
"""The dimensions in which there are bodies of revolution."""
_CONFORMAL = 100
"""A transform keeps the axis a rotation axis if it does so to this many rounding errors."""
_HIGHEST_PRODUCT = 4
"""With more directions across the axis, a product rule would have too few nodes in each."""


class MeridianGauge(nn.Module):
    """The gauge function of a `Meridian` with these `points`, turned about the last axis."""

    points: Tensor

    def __init__(self, points: Tensor, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.register_buffer("points", points)

    def forward(self, x: Tensor) -> Tensor:
        return self.jet(x, 0).value

    def jet(self, u: Tensor, order: int) -> Jet:
        meridian, radii = Meridian(self.points, self.dim), u[:, :-1].norm(dim=1)
        return _revolved_jet(
            rows_of(meridian.poles, meridian.side_along(radii, u[:, -1])), u, order
        )

    def support_jet(self, u: Tensor, order: int) -> Jet:
        meridian, radii = Meridian(self.points, self.dim), u[:, :-1].norm(dim=1)
        return _revolved_jet(
            rows_of(self.points, meridian.vertex_towards(radii, u[:, -1])), u, order
        )


def _revolved_jet(rows: Tensor, u: Tensor, order: int) -> Jet:
    """Return the jet of a · radius + b · height, with one of the `rows` (a, b) for each point."""
    radii, outward = u[:, :-1].norm(dim=1), unit(u[:, :-1])
    gradient, hessian = torch.cat([rows[:, :1] * outward, rows[:, 1:]], 1), None
    if order > 1:
        across = u.new_ones(u.shape[1] - 1).diag() - outward[:, :, None] * outward[:, None]
        curvature = rows[:, 0] / radii.clamp_min(torch.finfo(u.dtype).eps)
        hessian = nn.functional.pad(curvature[:, None, None] * across, (0, 1, 0, 1))
    return Jet(rows[:, 0] * radii + rows[:, 1] * u[:, -1], gradient, hessian)


class Revolved(GaugeBody):
    """A body of revolution, whose network is a `MeridianGauge`. The axis passes through `center`
    along the last column of `transform`. Its geometry comes from its `meridian`, and is exact."""

    kind: ClassVar[str] = REVOLUTION
    has_own_network = False
    sharpness = 1.0

    @classmethod
    def of(cls, points: Tensor, center: Tensor, frame: Tensor) -> Revolved:
        """Return the body of a meridian (n, 2) about `center`. The last column of the orthogonal
        `frame` is its axis."""
        size = points.detach().abs().max()
        return cls(MeridianGauge(points / size, len(center)), center, size * frame)

    @cached_property
    @torch.enable_grad()
    def _stretches(self) -> Tensor | None:
        """The factors on the radius and on the height, or None if the transform makes the circles
        about the axis ellipses, or tilts them."""
        gram = self.transform.mT @ self.transform
        lengths = gram.diagonal()
        squares = torch.stack([lengths[:-1].mean(), lengths[-1]])
        scales = rows_of(squares.detach(), np.arange(self.dim) == self.dim - 1).rsqrt()
        defect = scales[:, None] * gram.detach() * scales - torch.ones_like(scales).diag()
        conformal = defect.abs().max() < _CONFORMAL * torch.finfo(gram.dtype).eps
        return squares.sqrt() if conformal else None

    @cached_property
    @torch.enable_grad()
    def meridian(self) -> Meridian | None:
        if self._stretches is None:
            return None
        return Meridian(self.network.points * self._stretches, self.dim)

    @property
    def axes(self) -> Tensor:
        """Unit rows (d, d): those across the axis, and then the axis."""
        return unit(self.transform.mT)

    def rows(self) -> np.ndarray:
        """Return the meridian's rows (radius, height), where the height is x · axis."""
        assert self.meridian is not None
        return array(self.meridian.points) + np.array([0, float(self.center @ self.axes[-1])])

    def dual_jet(self, u: Tensor, order: int) -> Jet:
        return self.network.support_jet(u, order)

    def _displacement(self, rows: Tensor) -> Tensor:
        """The nearest point lies in the plane through the axis and the given one."""
        if self.meridian is None or not extreme(rows.isfinite(), torch.all):
            return super()._displacement(rows)
        x, corners = (rows - self.center) @ self.axes.mT, self.meridian.section.points
        size = corners.detach().abs().max()
        section = SublinearNet.from_weights(
            corners * (POLYTOPE_SHARPNESS / size), 1 / POLYTOPE_SHARPNESS
        )
        plane = torch.stack([x[:, :-1].norm(dim=1), x[:, -1]], 1)
        shift = displacement(section, False, (size * corners.new_ones(2)).diag(), plane)
        return torch.cat([shift[:, :1] * unit(x[:, :-1]), shift[:, 1:]], 1) @ self.axes

    def _conic_form(self, w: Any) -> list[Any]:
        return conic.in_revolved_body(array(Meridian(self.network.points, self.dim).poles), w)

    def oracles(self, purpose: str) -> Oracles:
        identity = self.center.new_ones(self.dim).diag()
        return Oracles(Rows(self.network, identity), True, self.network.support_jet)

    def polar(self) -> Body:
        points = Meridian(self.network.points, self.dim).polar().points
        return Revolved(MeridianGauge(points, self.dim), self.center, self.inverse_transform.mT)

    def resolving_nodes(self) -> int:
        return 0

    def surface_from(self, rule: Rule, jet: Jet) -> Surface:
        return self.surface(rule)

    def surface(self, rule: Rule | None = None) -> Surface:
        """Sample the frusta by a product rule of about the size of `rule`, exact for second
        moments."""
        count, sides = len(rule or self.fine_rule()), len(self.network.points) - 1
        order = int(np.clip(count**0.5 / sides, self.dim // 2 + 1, 100))
        return self.gauss_surface(order, self.azimuths(count / (order * sides)))

    def azimuths(self, count: float) -> Rule:
        """Return a rule of about so many directions across the axis, of at least the degree 3. Each
        count has it turned its own way, so that two rules do not share their error."""
        across, count = self.dim - 1, round(count)
        if count >= 2**across and across <= _HIGHEST_PRODUCT:
            return unseen_rule(across, count, self.center, count)
        frames = [rotation(across, count + k) for k in range(count // (2 * across) + 1)]
        nodes = np.vstack([*frames, *np.negative(frames)])
        return Rule.of(nodes, np.full(len(nodes), sphere_area(across) / len(nodes)), self.center)

    def gauss_surface(self, order: int, azimuths: Rule) -> Surface:
        """Sample each side at `order` Gauss nodes, and turn these to all the `azimuths`."""
        meridian = Meridian(self.network.points, self.dim)
        places, weights = meridian.nodes(order)
        points = turned(places.flatten(0, 1), azimuths.nodes)
        poles = meridian.normals * (meridian.lengths / meridian.spans)[:, None]
        poles = turned(poles.repeat_interleave(order, 0), azimuths.nodes)
        conormals = poles @ self.inverse_transform
        steepness = torch.linalg.vector_norm(conormals, dim=1)
        cones = self.determinant * (meridian.spans[:, None] * weights).flatten() / meridian.turn
        cones = cones.repeat_interleave(len(azimuths))
        rule = Rule(unit(points), azimuths.weights.repeat(weights.numel()))
        offsets, normals = points @ self.transform.mT, conormals / steepness[:, None]
        return Surface(rule, self.center, offsets, normals, cones * steepness, cones)

    def volume(self, rule: Rule | None = None) -> Tensor:
        return self.determinant * Meridian(self.network.points, self.dim).volume()

    def perimeter(self, rule: Rule | None = None) -> Tensor:
        return self.meridian.perimeter() if self.meridian else super().perimeter(rule)

    @property
    def centroid_offset(self) -> Tensor:
        return Meridian(self.network.points, self.dim).centroid_height() * self.transform[:, -1]

    def centroid(self, rule: Rule | None = None) -> Tensor:
        return self.center + self.centroid_offset

    @torch.no_grad()
    def bounds(self, count: int = 20_000) -> dict[str, tuple[float, float]]:
        """Return the exact values, widened by 1e-10 for rounding."""
        if self.meridian is None:
            return super().bounds(count)
        names = "volume", "perimeter", "polar_volume"
        exact = {name: float(getattr(self.meridian, name)()) for name in names}
        return {name: (x * (1 - 1e-10), x * (1 + 1e-10)) for name, x in exact.items()}

    @torch.no_grad()
    def sandwich(self, count: int) -> meshing.Sandwich:
        meridian = Meridian(self.network.points, self.dim)
        inner, dual = (rims(array(each.points), count) for each in (meridian, meridian.polar()))
        return meshing.Sandwich(inner / np.linalg.norm(inner, axis=1, keepdims=True), inner, dual)

    def arrays(self) -> dict[str, Any]:
        tensors = {"meridian": self.network.points, "transform": self.transform}
        tensors["center"] = self.center
        return {"kind": np.array(self.kind)} | {name: array(x) for name, x in tensors.items()}


def turned(rows: Tensor, azimuths: Tensor) -> Tensor:
    """Return the points (n · k, d) of rows (n, 2) of radius and height, at azimuths (k, d − 1)."""
    heights = rows[:, None, 1:].expand(-1, len(azimuths), 1)
    return torch.cat([rows[:, None, :1] * azimuths, heights], 2).flatten(0, 1)


def rims(points: np.ndarray, count: int, dim: int = 3) -> np.ndarray:
    """Return about `count` points on the circles that a meridian's vertices sweep. Of a
    finer meridian, those vertices are kept that lie farthest in evenly spread directions."""
    most = max(round((count / 2) ** (1 / (dim - 1))), 4)
    if len(points) > most:
        angles = np.linspace(-np.pi / 2, np.pi / 2, most)
        # A flat side is kept whole by the two directions beside its normal.
        radial, axial = np.diff(points, axis=0).T
        long = np.hypot(radial, axial) > 2 * np.hypot(radial, axial).sum() / most
        farthest = (np.column_stack([np.cos(angles), np.sin(angles)]) @ points.T).argmax(1)
        ends = np.append(long, True) | np.append(True, long)
        ends[points[:, 0].argmax()] = True
        ends = np.flatnonzero(ends)
        points = points[np.union1d(farthest, ends)]
    each = max(count // (len(points) - 2), 2 * dim)
    circle = trapezoid(each, 4)[0] if dim == 3 else spread(dim - 1, each)
    between = turned(*(torch.tensor(x, device="cpu") for x in (points[1:-1], circle))).numpy()
    return np.vstack([np.pad(points[[0, -1]], ((0, 0), (dim - 2, 0))), between])


def about_its_centroid(points: Tensor, center: Tensor, frame: Tensor) -> Revolved:
    """As `Revolved.of`, with the centre moved along the axis to the centroid."""
    height = Meridian(points, len(center)).centroid_height()
    shift = torch.stack([torch.zeros_like(height), height])
    return Revolved.of(points - shift, center + height * frame[:, -1], frame)


def meridian_of(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the meridian of the hull of rows (radius, height) and their mirror images, about a
    point on the axis, with that point's height."""
    if not (rows[:, 0].max() > 0 and np.ptp(rows[:, 1]) > 0):
        raise Inadmissible("the meridian needs a positive radius, and two different heights")
    middle = (rows[:, 1].max() + rows[:, 1].min()) / 2
    rows = rows - [0, middle]
    section = np.vstack([rows, rows * [-1, 1]])
    corners = section[hull(section / np.abs(section).max(0)).vertices]
    return with_poles(torch.tensor(corners, device="cpu")).numpy(), float(middle)


def revolved(meridian: Any, dim: int = 3) -> Body:
    """Return the body of revolution about the last axis whose half-section is the hull of the rows
    (radius, height) of `meridian`, and of their feet on the axis. `dim` may be 3 to 12.

    `revolved([(1, 0), (1, 2)])` is a cylinder, and `revolved([(1, 0), (0, 2)], dim=5)` a cone.

    Args:
        meridian: The rows (radius, height).
        dim: The dimension.

    Returns:
        The `Body`.

    Raises:
        InputError: If the rows span no body, or the dimension is outside that range.

    Example:
        >>> round(cn.revolved([(1, 0), (1, 2)]).volume().item(), 6)
        6.283185
    """
    check_value("dim", dim, "int", {"least": DIMS[0], "most": DIMS[-1]})
    rows = table_of(meridian, "the meridian").values
    if rows.shape[1] != 2 or not np.isfinite(rows).all():
        raise InputError("the meridian must have two finite numbers in each row: radius, height")
    if (rows[:, 0] < -1e-12 * np.abs(rows[:, 0]).max()).any():
        raise InputError(
            "the meridian has a negative radius; give the half on one side of the axis, as rows "
            "(radius, height)"
        )
    try:
        points, height = meridian_of(rows)
    except Inadmissible as error:
        raise InputError(f"{error}; give its rows as (radius, height)") from None
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    if isinstance(meridian, Tensor):
        like = like.to(meridian.device, meridian.dtype if meridian.is_floating_point() else None)
    frame = like.new_ones(dim).diag()
    return about_its_centroid(like.new_tensor(points), height * frame[-1], frame)
