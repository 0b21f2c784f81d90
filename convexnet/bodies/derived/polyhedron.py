"""A polytope by its vertices and by its planes, each found only when it is needed.

Qhull or a sort finds the combinatorics on the host, and the numbers stay differentiable.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.balls import lowest_peak
from convexnet.bodies.body import Body
from convexnet.bodies.faces import Faces, polar_vertices
from convexnet.bodies.hull import hull, rows_of
from convexnet.bodies.polytope import polytope
from convexnet.errors import Inadmissible, Undefined
from convexnet.quadrature.rule import array

Planes = tuple[Tensor, Tensor]
"""Normals (m, d), of any length, and offsets (m,): the set {x : normals · x ≤ offsets}."""

_THINNEST = 1e-9
"""A set whose inradius is a smaller share of its planes' distances has no interior."""
_WELL_INSIDE = 0.02
"""A point serves as the centre if its nearest plane is at this share of the median distance."""
_SAME = 1e-11
"""Points that are closer than this, relative to the body, count as one point."""
_ALL_PAIRS = 3000
"""Up to so many sums of two vertices are handed to Qhull at once."""


class Polyhedron:
    """A convex polytope of any dimension from 1 up. Make one `of_points` or `of_planes`.

    `corners` (n, d) are its vertices, in the plane counter-clockwise, and `planes` its facets.

    Args:
        dim: The dimension.
        corners: The vertices.
        planes: The facets.
        inside: A point inside.

    Example:
        >>> triangle = cn.Polyhedron.of_points(torch.eye(3, 2, dtype=torch.float64))
        >>> len(triangle.corners)
        3
    """

    def __init__(
        self,
        dim: int,
        corners: Callable[[], Tensor],
        planes: Callable[[], Planes] | None = None,
        inside: np.ndarray | None = None,
    ) -> None:
        self.dim, self._corners, self._planes, self._inside = dim, corners, planes, inside

    @classmethod
    def of_points(cls, points: Tensor) -> Polyhedron:
        """Return the convex hull of points (n, d)."""
        x, dim = array(points), points.shape[1]
        if dim == 1:
            ends = np.array([x.argmin(), x.argmax()])
        else:
            ends = hull(x - x.mean(0), around_origin=False).vertices
        corners = rows_of(points, _apart(x, ends) if dim == 2 else ends)
        return cls(dim, lambda: corners)

    @classmethod
    def of_planes(
        cls, normals: Tensor, offsets: Tensor, near: np.ndarray | None = None, name: str = "the set"
    ) -> Polyhedron:
        """Return {x : normals · x ≤ offsets}, which must be bounded. A point that is likely to lie
        well inside saves a linear programme."""
        dim, a, b = normals.shape[1], array(normals), array(offsets)
        inside = _interior_point(a, b, near, name)
        if dim == 1:
            rates = a[:, 0] / (b - a @ inside)
            kept = np.array([rates.argmin(), rates.argmax()])
            ends = rows_of(offsets, kept)[:, None] / rows_of(normals, kept)
            return cls(1, lambda: ends)
        if dim == 2:
            poles = a / (b - a @ inside)[:, None]
            kept = _apart(poles, hull(poles).vertices)
            planes = rows_of(normals, kept), rows_of(offsets, kept)
            return cls(2, lambda: _crossings(*planes), lambda: planes, inside)
        center = normals.new_tensor(inside)
        poles_ = normals / (offsets - normals @ center)[:, None]
        return cls(dim, lambda: center + polar_vertices(poles_), None, inside)

    # A graph is always kept, since a first use without one need not be the last.

    @cached_property
    @torch.enable_grad()
    def corners(self) -> Tensor:
        return self._corners()

    @cached_property
    @torch.enable_grad()
    def planes(self) -> Planes:
        if self._planes:
            return self._planes()
        x = self.corners
        if self.dim == 1:
            normals = x.new_tensor([[-1.0], [1.0]])
            return normals, (normals * x)[:, 0]
        if self.dim == 2:
            sides = x.roll(-1, 0) - x
            normals = torch.stack([sides[:, 1], -sides[:, 0]], 1)
            return normals, (normals * x).sum(1)
        center = x.new_tensor(self.inside)
        normals = self._faces.facets[0]
        return normals, 1 + normals @ center

    @cached_property
    def inside(self) -> np.ndarray:
        """A point of the interior."""
        return array(self.corners).mean(0) if self._inside is None else self._inside

    @cached_property
    @torch.enable_grad()
    def _faces(self) -> Faces:
        offsets = self.corners - self.corners.new_tensor(self.inside)
        return Faces(offsets, offsets.new_ones(self.dim).diag())

    def volume(self) -> Tensor:
        """The corners of a segment or a polygon are in order, so those need no hull."""
        if self.dim > 2:
            return self._faces.volume()
        x = self.corners - self.corners.new_tensor(self.inside)
        return x[1, 0] - x[0, 0] if self.dim == 1 else polygon_areas(x)

    def body(self) -> Body:
        """Return the polytope as a body about its centroid, which has all the functionals."""
        middle = self.corners.mean(0)
        center = polytope("support", self.corners - middle, middle).centroid()
        return polytope("support", self.corners - center, center)

    def moved(self, shift: Tensor) -> Polyhedron:
        def planes() -> Planes:
            normals, offsets = self.planes
            return normals, offsets + normals @ shift

        return Polyhedron(
            self.dim, lambda: self.corners + shift, planes, self.inside + array(shift)
        )

    def mapped(self, matrix: Tensor) -> Polyhedron:
        """Return the image under an invertible matrix."""
        host = array(matrix)
        sign = np.linalg.slogdet(host)[0]

        def corners() -> Tensor:
            images = self.corners @ matrix.mT
            return images.flip(0) if sign < 0 else images

        def planes() -> Planes:
            normals, offsets = self.planes
            return normals @ torch.linalg.inv_ex(matrix)[0], offsets

        return Polyhedron(self.dim, corners, planes, host @ self.inside)

    def plus(self, other: Polyhedron) -> Polyhedron:
        """Return Minkowski's sum."""
        a, b = array(self.corners), array(other.corners)
        first, second = _merged_sides(a, b) if self.dim == 2 else _summed_corners(a, b)
        corners = rows_of(self.corners, first) + rows_of(other.corners, second)
        return Polyhedron(self.dim, lambda: corners, None, self.inside + other.inside)


def polygon_areas(corners: Tensor) -> Tensor:
    """Return the areas of polygons (..., n, 2) whose corners run counter-clockwise."""
    x, y = corners.unbind(-1)
    return (x * y.roll(-1, -1) - y * x.roll(-1, -1)).sum(-1) / 2


def _crossings(normals: Tensor, offsets: Tensor) -> Tensor:
    """Return where each line meets the next. Going there along the line keeps the point on both,
    even if they almost coincide."""
    feet = normals * (offsets / normals.square().sum(1))[:, None]
    along, following = normals.flip(1) * normals.new_tensor([-1.0, 1.0]), normals.roll(-1, 0)
    steps = (offsets.roll(-1) - (following * feet).sum(1)) / (following * along).sum(1)
    return feet + steps[:, None] * along


def _apart(points: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """Leave out the corners of a polygon that rounding alone tells from the next one."""
    corners = points[ring]
    gaps = np.abs(np.diff(corners, axis=0, append=corners[:1])).max(1)
    return ring[gaps > _SAME * gaps.sum()]


def _interior_point(
    normals: np.ndarray, offsets: np.ndarray, near: np.ndarray | None, name: str
) -> np.ndarray:
    """Return a point inside {x : normals · x ≤ offsets}: `near` (or the origin) if that is well
    inside, and else the centre of the largest ball."""
    lengths = np.sqrt((normals * normals).sum(1))
    start = np.zeros(normals.shape[1]) if near is None else near
    # A plane that a section is parallel to is as good as infinitely far away.
    cutting = lengths > _THINNEST * lengths.max()
    empty = Undefined(f"{name} is empty, or flat; move the bodies so that they overlap")
    if not (offsets[~cutting] > 0).all():
        raise empty
    units = normals[cutting] / lengths[cutting, None]
    room = offsets[cutting] / lengths[cutting] - units @ start
    size = np.sort(np.abs(room))[len(room) // 2]
    if room.min() > _WELL_INSIDE * size:
        return start
    try:
        shift = -lowest_peak(units, -room - size, tolerance=1e-10)[0]
    except Inadmissible:
        raise empty from None
    if not (room - units @ shift).min() > _THINNEST * size:
        raise empty
    return start + shift


def _merged_sides(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each corner of the Minkowski sum of two polygons, the indices of the two corners
    that add up to it. The sum's sides are those of both, in the order of their directions."""
    starts, angles = [], []
    for corners in (a, b):
        sides = np.roll(corners, -1, 0) - corners
        turns = np.arctan2(sides[:, 1], sides[:, 0])
        starts.append(int((turns - np.roll(turns, 1)).argmin()))
        angles.append(np.maximum.accumulate(np.roll(turns, -starts[-1])))
    from_a = np.argsort(np.concatenate(angles), kind="stable") < len(a)
    taken: np.ndarray = np.cumsum(from_a) - from_a.astype(int)
    return (starts[0] + taken) % len(a), (starts[1] + np.arange(len(from_a)) - taken) % len(b)


def _summed_corners(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices as `_merged_sides` does, in other dimensions than 2. A large sum is built
    from inside: each facet's normal gives a further corner, until none is new."""
    if a.shape[1] == 1:
        return np.arange(2), np.arange(2)
    a, b = a - a.mean(0), b - b.mean(0)
    if len(a) * len(b) <= _ALL_PAIRS:
        return np.divmod(hull((a[:, None] + b).reshape(-1, a.shape[1])).vertices, len(b))
    normals = np.vstack([hull(a).equations, hull(b).equations])[:, :-1]
    normals, pairs = np.vstack([normals, -normals]), np.empty(0, int)
    seen: set[bytes] = set()
    while len(normals):
        parts = np.array_split(normals, 1 + len(normals) * max(len(a), len(b)) // 2**20)
        found = [(part @ a.T).argmax(1) * len(b) + (part @ b.T).argmax(1) for part in parts]
        pairs = np.union1d(pairs, np.concatenate(found))
        whole = hull(a[pairs // len(b)] + b[pairs % len(b)])
        keys = [row.tobytes() for row in np.sort(pairs[whole.simplices], 1)]
        normals = whole.equations[[key not in seen for key in keys], :-1]
        seen.update(keys)
    return np.divmod(pairs[whole.vertices], len(b))
