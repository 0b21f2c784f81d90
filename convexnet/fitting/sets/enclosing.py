"""The convex set of least volume that holds a given share of the samples.

For a gauge g whose quantile on the data is q, the set {g ≤ q} has the volume qᵈ Vol{g ≤ 1}. Its
logarithm is the loss, with the mean of log g over a window of ranks in place of log q. Rows that
took no part in training or choosing then set q, by split conformal prediction.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.faces import polar_vertices
from convexnet.bodies.polytope import polytope
from convexnet.bodies.storage import moved
from convexnet.errors import InputError
from convexnet.fitting.sets import conformal
from convexnet.fitting.sets.frames import Frame, box_of
from convexnet.fitting.sets.learner import Batches, Judged, Learner, gauges_of
from convexnet.functionals.estimates import measure
from convexnet.functionals.volumes import STANDARD_ERRORS, sampled_volume
from convexnet.io.samples import Samples, refuse_atoms, refuse_flat
from convexnet.networks.modules import size_of
from convexnet.quadrature.chains import Chains
from convexnet.quadrature.rule import array, ball_volume, unit
from convexnet.quadrature.sphere import rotation, spread
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level

_CALIBRATION, _VALIDATION = 0.3, 0.2
"""The shares of the rows that calibrate the set, and that choose among the candidates."""
_BATCH, _POOL = 2560, 8
"""The rows in a batch, and how many times those outside count as the outermost."""
_WINDOW = 0.5
"""The window of ranks reaches to both sides by this share of the rows outside."""
_FEW_OUTSIDE, _SOFT_MAXIMUM = 10, (0.05, 0.002)
"""With fewer rows outside, the loss is a soft maximum of log g, whose width falls so."""
_RAYS, _HIGHEST_FOR_RAYS = 2000, 4
_CHAINS, _LEAPS, _ANCHOR_STEPS = 512, 2, 10
_HIGHEST_FOR_HULLS, _HIGHEST_FOR_RULES = 4, 3
_ROUGH, _ROUGH_WORK = 0.04, 200_000
"""The error bar of the volumes by which candidates are compared, and the work for one."""
_FEW_ROWS_PER_DIM = 8
_MARGIN = 1 + 1e-12
"""The set is larger by this factor, so that rounding leaves the calibrating point inside."""


def fewest_rows(coverage: float, dim: int) -> int:
    """Return the least number of rows: those that calibrate, and twice those that span a volume."""
    return dim + 1 if coverage == 1 else conformal.fewest_for(coverage) + 2 * (dim + 1)


class Enclosing(Learner):
    """The method of `problem=enclosure`. `accuracy` is the error bar to aim for in the volume."""

    most_margin: ClassVar[float] = math.log(1.5)

    def __init__(self, samples: Samples, coverage: float, accuracy: float) -> None:
        super().__init__()
        self.samples, self.points = samples, samples.points
        self.coverage, self.accuracy = coverage, accuracy
        count, dim = self.points.shape
        if count < (fewest := fewest_rows(coverage, dim)):
            lower = ", or lower problem.coverage" if 2 * dim + 3 <= count and coverage < 1 else ""
            raise InputError(
                f"{samples.path} has {count} rows, too few for a coverage of {coverage:g} in "
                f"{dim}D; give at least {fewest}{lower}"
            )
        refuse_flat(self.points, samples.names, samples.path)
        refuse_atoms(samples, coverage)

    def prepare(self, setup: Setup) -> None:
        """A coverage of 1 promises nothing of other points, so all rows serve every purpose."""
        count, self.seed, self.exact = len(self.points), setup.seed, setup.exact
        rows = np.random.default_rng([setup.seed, 0]).permutation(count)
        self.calibration = self.training = self.validation = rows
        if self.coverage < 1:
            spare = count - fewest_rows(self.coverage, setup.dim)
            least = conformal.fewest_for(self.coverage)
            held = int(np.clip(_CALIBRATION * count, least, least + spare))
            judging = max(round(_VALIDATION / (1 - _CALIBRATION) * (count - held)), 1)
            self.calibration, self.validation, self.training = np.split(
                rows, [held, held + judging]
            )
            which = " in the rows that train the set"
            refuse_flat(self.points[self.training], self.samples.names, self.samples.path, which)
        self.frame = Frame.of_core(self.points[self.training], max(self.coverage, 0.5))
        self.rounded = self.frame.rounded(self.points)

    def untrained(self, rows: np.ndarray, setup: Setup) -> Iterator[tuple[str, Body]]:
        points = self.rounded[rows]
        yield "covariance ellipsoid", Frame.of(points).ellipsoid(setup.exact)
        if self.coverage == 1 and setup.dim <= _HIGHEST_FOR_HULLS:
            center = setup.exact.new_tensor(points.mean(0))
            planes = polar_vertices(setup.exact.new_tensor(points) - center)
            yield "convex hull", polytope("gauge", planes, center)

    def _starts(self, setup: Setup) -> Iterator[Any]:
        """Nothing that holds all the points is smaller than their hull."""
        hull = self.coverage == 1 and setup.dim <= _HIGHEST_FOR_HULLS
        if setup.parametrization.is_fixed or not hull:
            yield from super()._starts(setup)

    def balances(self, body: Body) -> bool:
        """In many dimensions no ray notices where a body is about to open."""
        return body.dim > _HIGHEST_FOR_RAYS

    def batches(self, rows: np.ndarray, body: Body, random: np.random.Generator) -> Batches:
        points = body.center.new_tensor(self.rounded[rows])
        unit_of_volume = np.linalg.slogdet(self.frame.matrix)[1]
        return _Shrinking(points, self.coverage, _volume_for(body, random), unit_of_volume, random)

    def judged(self, name: str, body: Body) -> Judged:
        """The loss is the logarithm of the volume that holds the share of the validation rows."""
        volume, error = _volume_of(moved(body, self.exact), _ROUGH, _ROUGH_WORK, self.seed + 1)
        size = math.log(volume) + np.linalg.slogdet(self.frame.matrix)[1]
        rows = self.validation if self.coverage == 1 else self.judging
        logarithms = np.log(gauges_of(body, self.rounded[rows]).clip(np.finfo(float).tiny))

        def loss(values: np.ndarray) -> float:
            first, last = _window(len(values), (1 - self.coverage) * len(values), _WINDOW / 2)
            return float(size + body.dim * np.sort(values)[::-1][first:last].mean())

        samples = () if self.coverage == 1 else self.resamplings(len(rows))
        resampled = np.array([loss(logarithms[each]) for each in samples] or [0.0])
        return Judged(name, body, loss(logarithms), resampled, error / volume / STANDARD_ERRORS)

    def _threshold(self, scores: np.ndarray) -> float:
        return (
            float(scores.max())
            if self.coverage == 1
            else conformal.threshold(scores, self.coverage)
        )

    def finish(self, body: Body, setup: Setup) -> Body:
        """Dilate the set to the order statistic of the calibration rows."""
        scale = self._threshold(gauges_of(body, self.points[self.calibration]))
        return body.scaled(max(scale, 1e-100) * _MARGIN)

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        """The rank leaves the calibration out, which must have no part in any choice."""
        volume, error = _volume_of(body, self.accuracy, 2_000_000, self.seed)
        metrics = {"volume": volume, "columns": self.samples.names, "points": len(self.points)}
        metrics |= size_of(body.network) | self.choice | self._guarantee() | self._usual_sets()
        metrics["candidates"] = {k: math.exp(x) for k, x in self.choice["candidates"].items()}
        rank = self.choice["candidates"][self.choice["chosen"]]
        notes = [*self.samples.notes, *self.lost]
        if self.coverage < 1 and len(self.training) < _FEW_ROWS_PER_DIM * body.dim:
            notes.append(
                f"the calibration has left only {len(self.training)} rows to train on, so the set "
                "may be far larger than it need be; give more rows, or lower problem.coverage"
            )
        return Estimate(volume, error, metrics, notes=notes, rank=rank)

    def _guarantee(self) -> dict[str, Any]:
        if self.coverage == 1:
            return {"coverage": 1.0}
        count = len(self.calibration)
        return {
            "coverage": self.coverage,
            "calibration_points": count,
            "coverage_range": list(conformal.spread_of(self.coverage, count)),
        }

    def _usual_sets(self) -> dict[str, float]:
        """Return the volumes of the covariance ellipsoid and of a box, which are made from the same
        rows, and calibrated on the same others."""
        seen, held = (
            self.points[np.union1d(self.training, self.validation)],
            self.points[self.calibration],
        )
        dim, volumes = seen.shape[1], {}
        for name, frame, norm, unit_volume in (
            ("ellipsoid_volume", Frame.of(seen), 2, ball_volume(dim)),
            ("box_volume", box_of(seen, self.coverage), np.inf, 2.0**dim),
        ):
            scale = self._threshold(np.linalg.norm(frame.rounded(held), norm, axis=1))
            volumes[name] = float(unit_volume * abs(np.linalg.det(scale * frame.matrix)))
        return volumes


def _volume_of(body: Body, accuracy: float, work: int, seed: int) -> tuple[float, float]:
    if body.is_polytope or (body.dim <= _HIGHEST_FOR_RULES and body.sharpness):
        # The frame's very different units would only cost digits.
        own = body.replace(center=0 * body.center, transform=body.center.new_ones(body.dim).diag())
        (volume, error), factor = measure(own, "volume")[0], float(body.determinant)
        return factor * volume, factor * error
    return sampled_volume(body, accuracy, work, seed)


def _window(count: int, outside: float, width: float) -> tuple[int, int]:
    """Return the ranks, from the top, around that of the last row outside."""
    reach = width * min(outside, count - outside)
    first = min(int(outside - reach), count - 1)
    return first, max(math.ceil(outside + reach), first + 1)


class _Shrinking(Batches):
    """The logarithm of the volume that holds the share `coverage` of the points."""

    def __init__(
        self,
        points: Tensor,
        coverage: float,
        volume: _Volume,
        log_unit: float,
        random: np.random.Generator,
    ) -> None:
        self.points, self.volume, self.log_unit, self.random = points, volume, log_unit, random
        self.outside, self.draws = (1 - coverage) * len(points), 0
        self.strata = [np.arange(len(points))]

    def draw(self, body: Body, done: float) -> None:
        """Only the rows in the window need a gradient, so the latest body picks those out."""
        batch, counts = self._batch(body)
        order = body.gauge(batch).argsort(descending=True)
        counts = counts[array(order).astype(int)]
        self.width = None
        if self.outside < _FEW_OUTSIDE:
            self.width = _SOFT_MAXIMUM[0] ** (1 - done) * _SOFT_MAXIMUM[1] ** done
            first = min(int(self.outside), len(batch) - 1)
            weights = np.arange(len(batch)) >= first
            weights[first + max(len(batch) // _POOL, 10 * body.dim) :] = False
        else:
            first, last = _window(len(self.points), self.outside, _WINDOW)
            weights = np.diff(counts.cumsum().clip(first, last), prepend=first) / (last - first)
        self.rows = batch[order[self._index(np.flatnonzero(weights))]]
        self.weights = batch.new_tensor(weights[weights > 0])
        self.volume.draw(body)

    def _batch(self, body: Body) -> tuple[Tensor, np.ndarray]:
        """Return rows, and for how many each stands. If few rows lie outside, half of the batch
        comes from the outermost ones, which are found anew about once an epoch."""
        total, size = len(self.points), max(round(_POOL * self.outside), _BATCH // 2)
        if total <= _BATCH:
            return self.points, np.ones(total)
        if 2 * size < total and not self.draws % math.ceil(total / (2 * _BATCH)):
            self.strata = np.split(np.argsort(-gauges_of(body, self.points)), [size])
        self.draws, count = self.draws + 1, _BATCH // len(self.strata)
        parts = [x if len(x) <= count else self.random.choice(x, count) for x in self.strata]
        counts = [np.full(len(p), len(x) / len(p)) for p, x in zip(parts, self.strata, strict=True)]
        return self.points[self._index(np.concatenate(parts))], np.concatenate(counts)

    def _index(self, rows: np.ndarray) -> Tensor:
        return torch.as_tensor(rows, device=self.points.device)

    def loss(self, body: Body) -> tuple[Tensor, Tensor]:
        logarithms = body.gauge(self.rows).clamp_min(1e-10).log()
        radius = logarithms @ self.weights
        if self.width:
            radius = self.width * (logarithms / self.width).logsumexp(0)
        total = body.dim * radius + self.volume.logarithm(body) + body.determinant.log()
        return total, (total.detach().cpu().double() + self.log_unit).exp()


class _Volume:
    """A random estimate of log Vol K for training, from a new set of even rays at each step."""

    def __init__(self, body: Body, random: np.random.Generator) -> None:
        self.random, self.offset = random, math.log(ball_volume(body.dim))
        self.rays = body.center.new_tensor(spread(body.dim, _RAYS if body.dim > 2 else _RAYS // 4))

    def draw(self, body: Body) -> None:
        turn = rotation(body.dim, int(self.random.integers(2**62)))
        self.rays = unit(self.rays @ self.rays.new_tensor(turn))

    def logarithm(self, body: Body) -> Tensor:
        terms = -body.dim * body.jet(self.rays, 0).value.log()
        return (terms + self.offset).logsumexp(0) - math.log(len(terms))


class _RoundVolume(_Volume):
    """An ellipsoid's K is a ball, for which one ray is enough."""

    def draw(self, body: Body) -> None:
        self.rays = self.rays[:1]


class _FollowedVolume(_Volume):
    """In many dimensions even rays miss the corners, which training would then let grow. So Markov
    chains follow the body, and each step is compared with the last at their rays. The gradient is
    right. The value, which is only shown, would drift, and now and then comes from even rays."""

    def __init__(self, body: Body, random: np.random.Generator) -> None:
        super().__init__(body, random)
        self.even, self.draws = _Volume(body, random), 0
        identity = body.center.new_ones(body.dim).diag()
        self.chains = Chains(self._gauge_of(body), identity, _CHAINS, random)
        self.chains.forget(tuning=True)

    @staticmethod
    def _gauge_of(body: Body) -> Any:
        def gauge(x: Tensor) -> tuple[Tensor, Tensor]:
            length = x.norm(dim=1)
            jet = body.jet(x / length[:, None], 1)
            return length * jet.value, jet.gradient

        return gauge

    def draw(self, body: Body) -> None:
        if not self.draws % _ANCHOR_STEPS:
            self.even.draw(body)
            self.last = self.even.logarithm(body)
        chains, self.draws = self.chains, self.draws + 1
        chains.gauge = self._gauge_of(body)
        chains.values, chains.gradients = chains.gauge(chains.x)
        chains.tune(chains.move(_LEAPS))
        self.rays = unit(chains.x)
        self.offset = self.last + body.dim * (chains.values / chains.x.norm(dim=1)).log()

    def logarithm(self, body: Body) -> Tensor:
        found = super().logarithm(body)
        self.last = found.detach()
        return found


def _volume_for(body: Body, random: np.random.Generator) -> _Volume:
    if not (body.has_own_network or body.sharpness):
        return _RoundVolume(body, random)
    return (_Volume if body.dim <= _HIGHEST_FOR_RAYS else _FollowedVolume)(body, random)
