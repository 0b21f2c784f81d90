"""A convex set from points that are labelled inside or outside.

The model is logistic in the gauge: a point is inside with the probability 1 / (1 + gᵏ). A network
has fixed further units, the sides of a box around all the data, as nothing is known beyond that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from convexnet.bodies.body import Body
from convexnet.bodies.layer.cuts import nearest_by_cuts
from convexnet.bodies.layer.rows import Rows
from convexnet.bodies.polytope import polytope
from convexnet.errors import Inadmissible, InputError
from convexnet.fitting.sets import conformal
from convexnet.fitting.sets.frames import Frame
from convexnet.fitting.sets.learner import Batches, Judged, Learner, gauges_of
from convexnet.io.found import listed
from convexnet.io.samples import Samples, refuse_flat
from convexnet.networks.modules import size_of
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import array
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level

_TEST, _VALIDATION, _CALIBRATION = 0.2, 0.15, 0.2
"""The shares of each class that measure the errors and that choose among the candidates, and that
of the points outside which calibrates a bound."""
_FEWEST_OUTSIDE = 5
_BATCH, _FEW = 2048, 4
_SLOPES = (4.0, 400.0)
"""The exponent k starts at the first number. It then follows the likelihood, up to the second."""
_FENCE_MARGIN = 0.1
"""The box reaches beyond the data by this share of its range, on each side."""
_SUSPECTS, _MOST_CORNERS = 200, 5000
"""So many points outside are looked for in the hull of at most so many points inside."""
_NEIGHBOURS, _MOST_NEIGHBOURS, _MOST_QUERIES = 5, 20_000, 2000
_SIGNIFICANT = 3.0
"""The standard errors by which the nearest neighbours must do better, for a note to say so."""


class Separating(Learner):
    """The method of `problem=membership`. `false_inside` bounds the share of the points outside
    that are taken for inside."""

    # A network that is too large costs a classifier little, and its boundary settles slowly.
    evidence: ClassVar[float] = 0.5
    patience: ClassVar[int] = 2

    def __init__(self, samples: Samples, false_inside: float | None) -> None:
        super().__init__()
        assert samples.inside is not None
        self.samples, self.points, self.inside = samples, samples.points, samples.inside
        self.false_inside, dim = false_inside, self.points.shape[1]
        self.calibrating = conformal.fewest_for(1 - false_inside) if false_inside else 0
        for kind, count, fewest in (
            ("inside", self.inside.sum(), 2 * (dim + 2)),
            ("outside", (~self.inside).sum(), _FEWEST_OUTSIDE + self.calibrating),
        ):
            if count < fewest:
                bound = f" with false_inside={false_inside:g}" if false_inside else ""
                raise InputError(
                    f"{samples.path} has {count} row(s) {kind}, too few for a set in "
                    f"{dim}D{bound}; give at least {fewest}"
                )
        refuse_flat(self.points, samples.names, samples.path)
        refuse_flat(self.points[self.inside], samples.names, samples.path, " in the rows inside")

    def prepare(self, setup: Setup) -> None:
        """Each class is parted by itself, so that every part has both."""
        random, parts = np.random.default_rng([setup.seed, 0]), []
        for kind in (True, False):
            rows = random.permutation(np.flatnonzero(self.inside == kind))
            test, judging = (max(round(share * len(rows)), 1) for share in (_TEST, _VALIDATION))
            held = 0
            if self.false_inside and not kind:
                held = max(round(_CALIBRATION * len(rows)), self.calibrating)
                test, judging = (min(n, (len(rows) - held) // 3) for n in (test, judging))
            parts.append(np.split(rows, np.cumsum([test, judging, held])))
        self.test, self.validation, self.calibration, self.training = (
            random.permutation(np.concatenate(pair)) for pair in zip(*parts, strict=True)
        )
        seen = self.points[self.training]
        within = seen[self.inside[self.training]]
        refuse_flat(within, self.samples.names, self.samples.path, " in the rows inside that train")
        self.frame = Frame.of(within)
        self.rounded = self.frame.rounded(self.points)
        low, high = seen.min(0), seen.max(0)
        self.box = np.stack([low, high]) + _FENCE_MARGIN * np.outer([-1, 1], high - low)

    def untrained(self, rows: np.ndarray, setup: Setup) -> Iterator[tuple[str, Body]]:
        """The covariance ellipsoid of the points inside gets the size that makes fewest errors."""
        points, inside = self.rounded[rows], self.inside[rows]
        body = Frame.of(points[inside]).ellipsoid(setup.exact)
        gauges = gauges_of(body, points)
        order = gauges.argsort()
        last = np.where(inside[order], 1, -1).cumsum().argmax()
        yield "covariance ellipsoid", body.scaled(max(gauges[order[last : last + 2]].mean(), 1e-3))

    def moves_frame(self, body: Body) -> bool:
        """A network's units can move the set themselves, and so its fence stays in place."""
        return body.has_own_network or not body.sharpness

    def batches(self, rows: np.ndarray, body: Body, random: np.random.Generator) -> Batches:
        tensor, fence = body.center.new_tensor, None
        if not self.moves_frame(body):
            reaches = self.box - self.frame.center
            sides = np.vstack([self.frame.matrix / reach[:, None] for reach in reaches])
            fence = tensor(sides) @ body.transform
        signs = tensor(np.where(self.inside[rows], 1.0, -1.0))
        return _Logistic(tensor(self.rounded[rows]), signs, fence, random)

    def unfinished(self, body: Body) -> Body:
        if self.moves_frame(body):
            return body
        network = body.network
        return body.replace(
            SublinearNet.from_weights(network.weight[: -2 * body.dim], network.beta)
        )

    def judged(self, name: str, body: Body) -> Judged:
        """The loss is the share of errors, with the few rows nearest to the boundary counted in
        part, which breaks ties."""
        rows = self.judging
        margins = np.log(gauges_of(body, self.rounded[rows]).clip(1e-10)) * body.dim
        wrong = (1 + np.tanh(np.where(self.inside[rows], margins, -margins) * len(rows) / _FEW)) / 2
        resampled = np.array([wrong[each].mean() for each in self.resamplings(len(rows))])
        return Judged(name, body, float(wrong.mean()), resampled)

    def finish(self, body: Body, setup: Setup) -> Body:
        """Shrink the set, if the bound needs that, to just within an order statistic of the points
        outside. A set that is smaller anyway keeps the bound too."""
        if not self.false_inside:
            return body
        scores = -gauges_of(body, self.points[self.calibration])
        scale = -conformal.threshold(scores, 1 - self.false_inside) * (1 - 1e-9)
        return body.scaled(max(scale, 1e-100)) if scale < 1 else body

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        """The error is the reach of the 95 % interval. The rank leaves the test rows out."""
        truth = self.inside[self.test]
        wrong = (gauges_of(body, self.points[self.test]) <= 1) != truth
        metrics: dict[str, Any] = {"columns": self.samples.names, "points": len(self.points)}
        metrics |= size_of(body.network) | self.choice | {"test_points": len(wrong)}
        for name, among in (("false_inside", ~truth), ("false_outside", truth)):
            events, count = int(wrong[among].sum()), int(among.sum())
            metrics |= {name: events / count, f"{name}_counts": [events, count]}
            metrics[f"{name}_range"] = list(conformal.share_interval(events, count))
        if self.false_inside:
            count = len(self.calibration)
            metrics |= {"false_inside_bound": self.false_inside, "calibration_points": count}
            metrics["false_inside_at_most"] = (
                1 - conformal.spread_of(1 - self.false_inside, count)[0]
            )
        value, ends = float(wrong.mean()), conformal.share_interval(int(wrong.sum()), len(wrong))
        notes = [
            *self.samples.notes,
            *self.lost,
            *self._doubts(body, wrong),
            *self._open_sides(body),
        ]
        rank = self.choice["candidates"][self.choice["chosen"]]
        return Estimate(
            value, max(ends[1] - value, value - ends[0]), metrics, notes=notes, rank=rank
        )

    def tolerance(self, value: float, setup: Setup) -> float:
        return 1.0

    def _doubts(self, body: Body, wrong: np.ndarray) -> Iterator[str]:
        """Say what shows that no convex set fits the labels, or that this one does not."""
        enclosed, tried = self._enclosed_outsiders(body)
        if enclosed:
            yield (
                f"no convex set fits all the labels: {enclosed} of the {tried} innermost points "
                "outside lie in the convex hull of points inside, so the region is not convex, or "
                "some labels are wrong"
            )
        rows = self.test[:_MOST_QUERIES]
        own, others = wrong[: len(rows)], self._by_neighbours(rows) != self.inside[rows]
        gains, losses = np.count_nonzero(own & ~others), np.count_nonzero(others & ~own)
        minority = min(self.inside.mean(), 1 - self.inside.mean())
        if gains - losses > _SIGNIFICANT * math.sqrt(gains + losses) and not self.false_inside:
            yield (
                f"the region does not seem to be convex: a vote of the {_NEIGHBOURS} nearest "
                f"points gets {100 * others.mean():.1f} % of the held-out labels wrong, and this "
                f"set {100 * own.mean():.1f} %"
            )
        elif wrong.mean() >= minority and not self.false_inside:
            yield (
                "no convex set was found that predicts the labels better than the commoner label "
                "alone; check that problem.inside names the right one"
            )

    def _enclosed_outsiders(self, body: Body) -> tuple[int, int]:
        """Count the points outside that lie in the hull of points inside, among those of the least
        gauge. Each is a proof, and some may be missed."""
        gauges = gauges_of(body, self.points)
        order = np.argsort(gauges)
        suspects = order[~self.inside[order]][:_SUSPECTS]
        corners = order[self.inside[order]]
        half = _MOST_CORNERS // 2
        corners = np.union1d(corners[-half:], corners[:: len(corners) // half + 1])
        points, corners = (torch.tensor(self.rounded[x], device="cpu") for x in (suspects, corners))
        hull = polytope("support", corners, 0 * corners[0])
        try:
            shifts = nearest_by_cuts(Rows(hull.network, hull.transform), False, points)[0]
        except Inadmissible:
            return 0, 0
        return int((shifts == 0).all(1).sum()), len(suspects)

    def _by_neighbours(self, rows: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree

        known = self.training[:_MOST_NEIGHBOURS]
        count = min(_NEIGHBOURS, len(known))
        nearest = KDTree(self.rounded[known]).query(self.rounded[rows], count)[1]
        return self.inside[known][nearest].mean(1) > 0.5

    def _open_sides(self, body: Body) -> Iterator[str]:
        axes = np.eye(body.dim)
        low, high = array(body.support(np.vstack([-axes, axes]))).reshape(2, -1)
        beyond = (-low < self.points.min(0)) | (high > self.points.max(0))
        if names := [name for name, open_ in zip(self.samples.names, beyond, strict=True) if open_]:
            yield (
                f"the set reaches beyond the range of the data in {listed(names)}; no label "
                "supports that part of it"
            )


class _Logistic(Batches):
    """The negative log-likelihood of labels, whose `signs` are 1 inside. A `fence` holds the planes
    that a network has beside its own units."""

    def __init__(
        self, points: Tensor, signs: Tensor, fence: Tensor | None, random: np.random.Generator
    ) -> None:
        self.points, self.signs, self.fence, self.random = points, signs, fence, random
        self.slope, self.margins = points.new_tensor(_SLOPES[0]), signs[:0]

    def draw(self, body: Body, done: float) -> None:
        self.batch = self.points, self.signs
        if len(self.points) > _BATCH:
            rows = self.random.integers(len(self.points), size=_BATCH)
            index = torch.as_tensor(rows, device=self.points.device)
            self.batch = self.points[index], self.signs[index]
        if len(self.margins):
            # The slope takes a small step towards its own likeliest value.
            trend = (self.margins * (self.slope * self.margins).sigmoid()).sum()
            self.slope = (self.slope * (-0.02 * trend.sign()).exp()).clamp(1.0, _SLOPES[1])

    def loss(self, body: Body) -> tuple[Tensor, Tensor]:
        margins = self.batch[1] * self.finished(body).gauge(self.batch[0]).clamp_min(1e-10).log()
        self.margins = margins.detach()
        return softplus(self.slope * margins).mean(), (self.margins > 0).to(margins.dtype).mean()

    def finished(self, body: Body) -> Body:
        if self.fence is None:
            return body
        network = body.network
        weight = torch.cat([network.weight, self.fence / network.beta])
        return body.replace(SublinearNet.from_weights(weight, network.beta))
