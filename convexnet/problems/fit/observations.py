"""The two kinds of direct data: points on the boundary, and values of the support function.

Each observation gives one residual, which needs the network at a single direction.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, directions_of
from convexnet.bodies.distance import signed_distance
from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import hull, rows_of
from convexnet.errors import Inadmissible, InputError
from convexnet.fitting.observations import Observations
from convexnet.io.found import Cloud, Directed
from convexnet.networks.jet import Jet
from convexnet.problems.fit.gaps import Gaps, gaps_of
from convexnet.problems.fit.outliers import screen_points, screen_supports
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.networks.least_squares import Residual

_MOST_PROJECTED = 50_000
"""The largest number of points that are all projected onto the body; of more, only some are."""


_PRECISE = 2
"""Only rows whose standard deviation is at most this many times the median one define the frame,
and are screened for outliers."""
_PLACEMENTS = 32
"""The number of positions of a grid for which its rounding errors are simulated."""


@dataclass
class Direct(Observations):
    """Observations of the boundary itself, each at some distance from the body."""

    gaps: Gaps | None = None

    @property
    def isotropic(self) -> bool:
        """Whether the noise is assumed to be the same in all directions, as nothing else is
        known."""
        return False

    def overlaid(self, body: Body) -> Body:
        """Return the body if it lies about where the data does. Else map its inertia ellipsoid
        onto the data's, since a fit cannot find data that it does not surround."""
        surface, tensor = body.surface(), body.center.new_tensor
        own = _matrix_sqrt((body.dim + 2) * array(surface.covariance))
        offset = np.linalg.solve(
            self.transform, array(body.center + surface.centroid_offset) - self.center
        )
        ratios = np.linalg.svd(np.linalg.solve(self.transform, own), compute_uv=False)
        if np.linalg.norm(offset) < 0.3 and 0.6 < ratios[-1] <= ratios[0] < 1.6:
            return body
        stretch = tensor(self.transform @ np.linalg.inv(own))
        return body.replace(
            None, tensor(self.center) - stretch @ surface.centroid_offset, stretch @ body.transform
        )

    def misfits(self, body: Body, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return how far outside the body each row lies, and by how much that may be too large."""
        raise NotImplementedError


@dataclass
class Points(Direct):
    """Points y on the boundary. The residual is (p(y) − 1)/|∇p(y)|, their distance to first order,
    or the paper's p(y) − 1.

    As in `Cloud`, `along` is the direction of each point's error, and `steps` the step of the grid
    to which it was rounded.
    """

    kind: ClassVar[str] = "gauge"

    along: np.ndarray | None = None
    steps: np.ndarray | None = None

    @classmethod
    def of(cls, cloud: Cloud, robust: bool) -> Points:
        """Return a cloud's observations. A mesh gives its vertices, and points on its faces."""
        points = cloud.points
        if cloud.faces is not None:
            count = max(len(points), 3000)
            points = np.vstack([points, surface_samples(points, cloud.faces, count)])
        order = np.random.default_rng(0).permutation(len(points))
        stated = None if cloud.deviations is None else cloud.deviations[order]
        whole = cloud.faces is not None or cloud.steps is not None
        data = cls.normalised(points[order], robust, whole, stated)
        data.along = None if cloud.along is None else cloud.along[order]
        if cloud.steps is not None:
            data.steps = cloud.steps[order] / data.unit
            data.deviations = data.steps / math.sqrt(12)
            data.gaps = None  # A mask shows the whole surface, however few its slices are.
        return data

    @classmethod
    def normalised(
        cls,
        points: np.ndarray,
        robust: bool,
        mesh: bool = False,
        deviations: np.ndarray | None = None,
    ) -> Points:
        """Return the points in working units, with their frame and their gaps. The points of a
        `mesh` are known to lie on one surface, and are screened for outliers only if `robust`."""
        origin = np.median(points[:5000], axis=0)
        unit = float(np.median(np.abs(points[:5000] - origin).max(1)) or np.ptp(points))
        rows = (points - origin) / unit
        precise = _precise(rows, deviations)
        core, outliers = screen_points(precise) if robust or not mesh else (rows, False)
        core = core if robust or outliers else precise[:5000]
        try:
            frame = _frame(core)
        except Inadmissible:
            frame = _frame(core := rows)  # Most of the points lie on one flat side.
        data = cls(rows, origin, unit, *frame, outliers=outliers)
        # Screening for outliers takes corners off too, and would leave gaps there.
        with contextlib.suppress(Inadmissible):
            data.gaps = None if outliers else gaps_of(rows, *frame)
        data.state(deviations)
        return data

    @property
    def isotropic(self) -> bool:
        return self.along is None

    def part(self, index: np.ndarray) -> Self:
        along, steps = (None if x is None else x[index] for x in (self.along, self.steps))
        return replace(super().part(index), along=along, steps=steps)

    def exact_at(self, body: Body, u: Tensor) -> Self:
        return replace(self, rows=array(body(u)), deviations=None, along=None, steps=None)

    def in_gaps(self, body: Body, u: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree

        if self.gaps is None or len(body.group) > 1:
            return super().in_gaps(body, u)
        fence = body.center.new_tensor(self.gaps.fence) - body.center
        directions = array(directions_of(fence @ body.inverse_transform.mT))
        return self.gaps.empty[KDTree(directions).query(u)[1]]

    def _projections(self, body: Body, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the approximate projections of the first `count` rows onto the boundary, and the
        normals there."""
        u, rows = directions_of(self._reference(body, count)), self.rows[:count]
        normals = array(body.normals(u))
        feet = rows - (normals * (rows - array(body(u)))).sum(1)[:, None] * normals
        u = directions_of((body.center.new_tensor(feet) - body.center) @ body.inverse_transform.mT)
        return array(body(u)), array(body.normals(u))

    def simulated(self, body: Body, deviation: float, pairs: int) -> Self | None:
        """Return noisy points around the body, in pairs with opposite errors.

        The noise is the same in all directions, unless it is known to lie `along` one. The errors
        of a grid are too small a part of a resolved radius to give a bias.
        """
        if self.steps is not None:
            return None
        index = np.arange(pairs) % len(self.rows)
        feet, normals = (part[index] for part in self._projections(body, pairs))
        errors = np.random.default_rng(0).standard_normal(feet.shape)
        if self.along is not None:
            along = self.along[index]
            errors = errors[:, :1] * along / np.sqrt(np.mean((along * normals).sum(1) ** 2))
        errors *= deviation / self.weights(pairs)[index, None]
        rows = np.vstack([feet + errors, feet - errors])
        return replace(self.part(np.tile(index, 2)), rows=rows)

    def rounded_otherwise(self, body: Body, count: int) -> np.ndarray | None:
        """Return the residuals (k, count) that other positions of the grid would give.

        A point is the boundary's crossing with a line of the grid, rounded to the middle of a step.
        So as the grid moves, its distance from the boundary is a sawtooth. The boundary is moved
        outwards too, since a fitted width may be a whole number of steps only by rounding.
        """
        if self.steps is None or self.along is None:
            return None
        feet, normals = self._projections(body, count)
        periods = np.abs((normals * self.along[:count]).sum(1)) * self.steps[:count] + 1e-300
        cell = (self.along * self.steps[:, None]).max(0)
        shifts, growths = cell * np.random.default_rng(0).random((2, _PLACEMENTS, body.dim))
        moves = shifts @ normals.T + growths @ (normals**2).T
        distances = (normals * (self.rows[:count] - feet)).sum(1) + moves
        return distances - periods * np.round(distances / periods)

    def _reference(self, body: Body, count: int) -> Tensor:
        """Return the first `count` points in the body's reference frame."""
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
        """Project the furthest points, and a sample of the others. For the rest, use the distance
        from the tangent plane, with the correction factor and the uncertainty that the sample
        shows."""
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
        exact, error_bounds = self.misfits(body, rows[sample])
        rough = rows_of(distances, sample).square()
        mean, ratio = (
            rough.mean().clamp_min(1e-300),
            exact.square().sum() / rough.sum().clamp_min(1e-300),
        )
        uncertainty = (
            2 * (exact.square() - ratio * rough).std() / len(sample) ** 0.5
            + (exact.abs() * error_bounds).mean()
        )
        distances, gaps = (
            distances * ratio.sqrt(),
            distances.abs() * (uncertainty / mean).clamp_max(1),
        )
        index = torch.as_tensor(far, device=x.device)
        distances[index], gaps[index] = self.misfits(body, rows[far])
        return distances, gaps

    def fence(self, body: Body) -> tuple[Tensor, Tensor]:
        """Return directions, and a lower bound for the gauge in each.

        Where there is no data, the body stays within a dilated copy of the data's hull, and over a
        gap close to that hull. A symmetry fills gaps with images of the data.
        """
        x = self._reference(body, 5000)
        x = x[x.norm(dim=1) < 4 * x.norm(dim=1).median()]
        if len(x) == 0:
            raise Inadmissible("the body is stretched beyond the range of floating point")
        u = x.new_tensor(spread(body.dim, 24 if body.dim == 2 else 40 * body.dim))
        heights = torch.stack([(u @ g @ x.mT).amax(1) for g in body.group]).amax(0).clamp_min(0.05)
        margin = 1.1 + 6 * (body.dim - 1) / len(x) ** (1 / (body.dim - 1))
        least = (u @ u.mT / heights).amax(1) / min(margin, 1.0 + body.dim)
        if self.gaps is None or len(body.group) > 1:
            return u, least
        limits = (x.new_tensor(self.gaps.limits) - body.center) @ body.inverse_transform.mT
        return torch.cat([u, directions_of(limits)]), torch.cat([least, 1 / limits.norm(dim=1)])


class Supports(Direct):
    """Values of the support function, as rows (n, h): the body reaches as far as h in the unit
    direction n."""

    kind: ClassVar[str] = "support"

    @classmethod
    def of(cls, found: Directed, robust: bool) -> Supports:
        order = np.random.default_rng(0).permutation(len(found.values))
        rows = np.column_stack([found.directions, found.values])[order]
        deviations = None if found.deviations is None else found.deviations[order]
        data = cls.normalised(rows, robust, deviations)
        data.copies = found.copies
        return data

    @classmethod
    def normalised(
        cls, rows: np.ndarray, robust: bool, deviations: np.ndarray | None = None
    ) -> Supports:
        """Return the rows in working units, with the frame of the body that their planes bound."""
        from scipy.optimize import linprog

        core, outliers = screen_supports(_precise(rows, deviations))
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
        data = cls(scaled, origin, unit, *frame, outliers=outliers)
        data.state(deviations)
        return data

    def exact_at(self, body: Body, u: Tensor) -> Self:
        points, normals = body(u), body.normals(u)
        rows = torch.cat([normals, (points * normals).sum(1, keepdim=True)], 1)
        return replace(self, rows=array(rows), deviations=None)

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


def _precise(rows: np.ndarray, deviations: np.ndarray | None) -> np.ndarray:
    """Return the rows that are not known to be imprecise. An imprecise row is no outlier, however
    far it lies."""
    if deviations is None:
        return rows
    return rows[deviations <= _PRECISE * np.median(deviations)]


def _nearest_ellipsoid(
    normals: np.ndarray, heights: np.ndarray, center: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Improve a frame by fitting an ellipsoid's support function, with the old frame as a weak
    prior. Few of the planes see a thin body's thickness, so their polytope is too thick."""
    from scipy.optimize import least_squares

    dim = len(center)

    def frame(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return center + root @ x[:dim], root @ (np.eye(dim) + x[dim:].reshape(dim, dim))

    def misfit(x: np.ndarray) -> np.ndarray:
        middle, matrix = frame(x)
        ratios = (heights - normals @ middle) / np.linalg.norm(normals @ matrix, axis=1)
        return np.concatenate([ratios - 1, 1e-4 * x, np.linalg.norm(ratios - 1) * x])

    middle, matrix = frame(least_squares(misfit, np.zeros(dim + dim * dim), max_nfev=40).x)
    return middle, _matrix_sqrt(matrix @ matrix.T)


def _neighbourhood_median(normals: np.ndarray, heights: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    return np.median(heights[KDTree(normals).query(normals, min(7, len(heights)))[1]], axis=1)


def _frame(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroid of the hull, and the matrix that maps the unit ball onto the ellipsoid
    of the hull's covariance. Unlike the points' own moments, these ignore how dense they are."""
    dim, mean = points.shape[1], points.mean(0)
    root = _matrix_sqrt(dim * np.cov(points.T))
    if dim > 4:
        return mean, root
    round_ = torch.as_tensor((points - mean) @ np.linalg.inv(root), device="cpu")
    faces = Faces(round_, round_.new_ones(dim).diag())
    covariance = root @ faces.covariance().numpy() @ root
    return mean + faces.centroid().numpy() @ root, _matrix_sqrt((dim + 2) * covariance)


def _matrix_sqrt(matrix: np.ndarray) -> np.ndarray:
    """Return the square root of a symmetric matrix, with its eigenvalues kept positive."""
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
