"""The two kinds of data, each as residuals of the network at one direction an observation."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, directions_of
from convexnet.bodies.distance import signed_distance
from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import hull, rows_of
from convexnet.errors import Inadmissible, InputError
from convexnet.networks.jet import Jet
from convexnet.problems.fit.gaps import Gaps, gaps_of
from convexnet.problems.fit.outliers import screen_points, screen_supports
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.least_squares import Residual

_MOST_PROJECTED = 50_000
"""Of more points, not every one is projected onto the body."""


@dataclass
class Observations:
    """`rows` are in random order, so that any first few are a fair sample.

    They refer to `origin` and `unit`, so that single precision suffices at any offset and scale.
    `center` and `transform`, in those terms, make the data about as round as the unit ball.
    Gross `outliers` take no part in these, whatever the loss: they could put the centre outside.
    """

    kind: ClassVar[str]

    rows: np.ndarray
    origin: np.ndarray
    unit: float
    center: np.ndarray
    transform: np.ndarray
    fixed_center: bool = False
    outliers: bool = False
    gaps: Gaps | None = None

    def overlaid(self, body: Body) -> Body:
        """Return the body if it lies about where the data does. Else map its inertia ellipsoid
        onto the data's, since a fit cannot find data that it does not surround."""
        surface, tensor = body.surface(), body.center.new_tensor
        own = _root((body.dim + 2) * array(surface.covariance))
        offset = np.linalg.solve(self.transform, array(body.center + surface.drift) - self.center)
        ratios = np.linalg.svd(np.linalg.solve(self.transform, own), compute_uv=False)
        if np.linalg.norm(offset) < 0.3 and 0.6 < ratios[-1] <= ratios[0] < 1.6:
            return body
        stretch = tensor(self.transform @ np.linalg.inv(own))
        return body.replace(
            None, tensor(self.center) - stretch @ surface.drift, stretch @ body.transform
        )

    def residuals(self, body: Body, count: int, paper: bool) -> tuple[Tensor, int, Residual]:
        """Return the nodes of the first `count` rows, the order of the jet, and the residual."""
        raise NotImplementedError

    def misfits(self, body: Body, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return how far outside the body each row lies, and by how much that may be too large."""
        raise NotImplementedError

    def fence(self, body: Body) -> tuple[Tensor, Tensor]:
        """Return directions, and the least value that the network should have in each."""
        raise NotImplementedError


class Points(Observations):
    """Points y on the boundary. The residual is (p(y) − 1)/|∇p(y)|, their distance to first
    order, or the paper's p(y) − 1."""

    kind: ClassVar[str] = "gauge"

    @classmethod
    def normalised(cls, points: np.ndarray, robust: bool, mesh: bool = False) -> Points:
        """The points of a `mesh` are known to lie on one surface."""
        origin = np.median(points[:5000], axis=0)
        unit = float(np.median(np.abs(points[:5000] - origin).max(1)) or np.ptp(points))
        rows = (points - origin) / unit
        core, outliers = screen_points(rows) if robust or not mesh else (rows, False)
        core = core if robust or outliers else rows[:5000]
        try:
            frame = _frame(core)
        except Inadmissible:
            frame = _frame(core := rows)  # Most of the points lie on one flat side.
        gaps = None
        # Screening for outliers takes corners off too, and would leave gaps there.
        with contextlib.suppress(Inadmissible):
            gaps = None if outliers else gaps_of(rows, *frame)
        return cls(rows, origin, unit, *frame, outliers=outliers, gaps=gaps)

    def _reference(self, body: Body, count: int) -> Tensor:
        points = body.center.new_tensor(self.rows[:count])
        return (points - body.center) @ body.inverse_transform.mT

    def residuals(self, body: Body, count: int, paper: bool) -> tuple[Tensor, int, Residual]:
        x, inverse = self._reference(body, count), body.inverse_transform
        length = x.norm(dim=1)

        def residual(jet: Jet, part: slice) -> Tensor:
            excess = length[part] * jet.value - 1
            return excess if paper else excess / (jet.gradient @ inverse).norm(dim=1)

        return directions_of(x), 0 if paper else 1, residual

    def misfits(self, body: Body, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        points = body.center.new_tensor(rows)
        if len(rows) > _MOST_PROJECTED:
            return self._many_misfits(body, rows)
        distances, gaps = signed_distance(body, points)
        # Far from a corner the tangent plane is a poor bound, and the plane facing the point good.
        far = (distances > torch.linalg.matrix_norm(body.transform, 2)) & (gaps > 0)
        if far.any():
            facing = directions_of(points[far] - body.center)
            beyond = (facing * points[far]).sum(1) - body.support(facing)
            gaps[far] = gaps[far].minimum((distances[far] - beyond).clamp_min(0))
        return distances, gaps

    def _many_misfits(self, body: Body, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Project the furthest points, and a sample of the others. For the rest the distance from
        the tangent plane serves, with the factor and the doubt that the sample shows."""
        x = (body.center.new_tensor(rows) - body.center) @ body.inverse_transform.mT
        jets = (body.jet(directions_of(part), 1) for part in x.split(2**16))
        values, slopes = zip(
            *((j.value, (j.gradient @ body.inverse_transform).norm(dim=1)) for j in jets),
            strict=True,
        )
        distances = (x.norm(dim=1) * torch.cat(values) - 1) / torch.cat(slopes)
        order, count = (
            array(distances.abs().argsort(descending=True)).astype(int),
            _MOST_PROJECTED // 10,
        )
        far, sample = (
            order[:count],
            np.random.default_rng(0).choice(order[count:], 3 * count, False),
        )
        exact, doubts = self.misfits(body, rows[sample])
        rough = rows_of(distances, sample).square()
        mean, ratio = (
            rough.mean().clamp_min(1e-300),
            exact.square().sum() / rough.sum().clamp_min(1e-300),
        )
        doubt = (
            2 * (exact.square() - ratio * rough).std() / len(sample) ** 0.5
            + (exact.abs() * doubts).mean()
        )
        distances, gaps = distances * ratio.sqrt(), distances.abs() * (doubt / mean).clamp_max(1)
        index = torch.as_tensor(far, device=x.device)
        distances[index], gaps[index] = self.misfits(body, rows[far])
        return distances, gaps

    def fence(self, body: Body) -> tuple[Tensor, Tensor]:
        """Where there is no data, the body stays within a dilated copy of the data's hull, and
        over a gap close to that hull. A symmetry fills gaps with images of the data."""
        x = self._reference(body, 5000)
        x = x[x.norm(dim=1) < 4 * x.norm(dim=1).median()]
        u = x.new_tensor(spread(body.dim, 24 if body.dim == 2 else 40 * body.dim))
        heights = torch.stack([(u @ g @ x.mT).amax(1) for g in body.group]).amax(0).clamp_min(0.05)
        margin = 1.1 + 6 * (body.dim - 1) / len(x) ** (1 / (body.dim - 1))
        least = (u @ u.mT / heights).amax(1) / min(margin, 1.0 + body.dim)
        if self.gaps is None or len(body.group) > 1:
            return u, least
        limits = (x.new_tensor(self.gaps.limits) - body.center) @ body.inverse_transform.mT
        return torch.cat([u, directions_of(limits)]), torch.cat([least, 1 / limits.norm(dim=1)])


class Supports(Observations):
    """Rows (n, h): the body reaches as far as h in the unit direction n."""

    kind: ClassVar[str] = "support"

    @classmethod
    def normalised(cls, rows: np.ndarray, robust: bool) -> Supports:
        from scipy.optimize import linprog

        core, outliers = screen_supports(rows)
        sample = core if outliers else rows[:3000]
        normals, values = sample[:, :-1], sample[:, -1]
        design = np.column_stack([normals, np.ones(len(values))])
        solution = np.linalg.lstsq(design, values, rcond=None)[0]
        origin, unit = solution[:-1], float(np.median(np.abs(values - normals @ solution[:-1])))
        heights = (values - normals @ origin) / (unit or 1.0)
        if robust and not outliers:
            heights = _neighbourhood_median(normals, heights)
        cost = np.append(np.zeros(len(origin)), -1.0)
        ball = linprog(cost, design, heights, bounds=(None, None))
        try:
            hull(normals)
        except Inadmissible:
            raise InputError(
                "problem.data: the directions lie within a half-space, so the body is unbounded; "
                "measure from all sides, or set problem.measurement=width for caliper widths"
            ) from None
        if not (unit and ball.success and ball.x[-1] > 1e-9):
            raise InputError(
                "problem.data: no point lies behind all the measured planes; check the signs of "
                "the values, or set problem.loss=robust if some are outliers"
            )
        poles = normals / (heights - normals @ ball.x[:-1])[:, None]
        planes = hull(poles[: 3000 if len(origin) < 5 else 100]).equations
        frame = _frame(ball.x[:-1] - planes[:, :-1] / planes[:, -1:])
        frame = _nearest_ellipsoid(normals, heights, *frame)
        scaled = np.column_stack([rows[:, :-1], (rows[:, -1] - rows[:, :-1] @ origin) / unit])
        return cls(scaled, origin, unit, *frame, outliers=outliers)

    def residuals(self, body: Body, count: int, paper: bool) -> tuple[Tensor, int, Residual]:
        rows = body.center.new_tensor(self.rows[:count])
        turned, heights = rows[:, :-1] @ body.transform, rows[:, -1] - rows[:, :-1] @ body.center
        length = turned.norm(dim=1)

        def residual(jet: Jet, part: slice) -> Tensor:
            excess = heights[part] - length[part] * jet.value
            return excess / length[part] if paper else excess

        return directions_of(turned), 0, residual

    def misfits(self, body: Body, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        data = body.center.new_tensor(rows)
        return data[:, -1] - body.support(data[:, :-1]), torch.zeros_like(data[:, -1])

    def fence(self, body: Body) -> tuple[Tensor, Tensor]:
        u = body.center.new_tensor(spread(body.dim, 20 * body.dim))
        return u, torch.full_like(u[:, 0], 0.05)


def _nearest_ellipsoid(
    normals: np.ndarray, heights: np.ndarray, center: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Few of the planes see a thin body's thickness, so their polytope is too thick. Improve its
    frame by fitting an ellipsoid's support function, with the old frame as a weak prior."""
    from scipy.optimize import least_squares

    dim = len(center)

    def frame(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return center + root @ x[:dim], root @ (np.eye(dim) + x[dim:].reshape(dim, dim))

    def misfit(x: np.ndarray) -> np.ndarray:
        middle, matrix = frame(x)
        ratios = (heights - normals @ middle) / np.linalg.norm(normals @ matrix, axis=1)
        return np.concatenate([ratios - 1, 1e-4 * x, np.linalg.norm(ratios - 1) * x])

    middle, matrix = frame(least_squares(misfit, np.zeros(dim + dim * dim), max_nfev=40).x)
    return middle, _root(matrix @ matrix.T)


def _neighbourhood_median(normals: np.ndarray, heights: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    return np.median(heights[KDTree(normals).query(normals, min(7, len(heights)))[1]], axis=1)


def _frame(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroid of the hull, and the matrix that maps the unit ball onto the ellipsoid
    of the hull's covariance. Unlike the points' own moments, these ignore how dense they are."""
    dim, mean = points.shape[1], points.mean(0)
    root = _root(dim * np.cov(points.T))
    if dim > 4:
        return mean, root
    round_ = torch.as_tensor((points - mean) @ np.linalg.inv(root), device="cpu")
    faces = Faces(round_, round_.new_ones(dim).diag())
    covariance = root @ faces.covariance().numpy() @ root
    return mean + faces.centroid().numpy() @ root, _root((dim + 2) * covariance)


def _root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(np.maximum(values, 1e-15 * values[-1])) @ axes.T


def surface_samples(points: np.ndarray, faces: np.ndarray, count: int) -> np.ndarray:
    """Return points spread over a mesh's triangles in proportion to their areas."""
    a, b, c = (points - points.mean(0))[faces].swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1).cumsum()
    if not 0 < areas[-1] < math.inf:
        return points[:0]
    picks = np.searchsorted(areas, (np.arange(count) + 0.5) / count * areas[-1])
    mixtures = np.random.default_rng(0).dirichlet(np.ones(3), count)
    return (mixtures[:, :, None] * points[faces[picks]]).sum(1)
