"""What learning a set from samples always takes: candidates that grow, and the choice among them.

The candidates are an ellipsoid and ever larger networks. Each is trained by minibatches, and judged
on rows that it has not seen. A larger one is taken only if it is better by more than chance, and
the winner trains on with those rows too.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates, detached
from convexnet.bodies.gauge import GaugeBody
from convexnet.bodies.storage import moved
from convexnet.errors import InputError
from convexnet.fitting.sets.frames import Frame
from convexnet.networks.sublinear import SublinearNet, round_network
from convexnet.optimizers.objective import BREAKDOWNS, Objective
from convexnet.quadrature.chains import balanced_directions
from convexnet.quadrature.rule import array
from convexnet.search.driver.state import Record
from convexnet.search.method import Method, Proposal
from convexnet.search.setup import Setup
from convexnet.search.stage import Stage
from convexnet.status import Status

_UNITS_PER_DIM = (4, 16, 48)
_MOST_UNITS, _ROWS_PER_NUMBER = 400, 4
"""No network has more units, or fewer training rows than so many for each of its numbers."""
_LEAST_STEPS, _USUAL_STEPS, _MOST_STEPS, _ROWS_PER_STEP = 100, 400, 1500, 100
"""A few rows are learnt in the least steps. Many get a step for so many of them, up to the most."""
_RESAMPLINGS, _MOST_JUDGED = 100, 20_000
"""The bootstrap's samples, and the most rows that judge a candidate."""
_SHARPEST = 300.0
"""Sharper edges change no volume, and slow the body's other methods."""
_PACE_OF_UNITS, _PACE_OF_SOFTNESS, _PACE_OF_FRAME = 4.0, 4.0, 2.0
"""How far one step moves the units, times √d, log β and the frame, in learning rates."""
_BLOCK = 2**16


class Judged(NamedTuple):
    """A candidate with its loss on unseen rows, the same on each bootstrap sample of those, and the
    standard error that the loss has apart from the rows."""

    name: str
    body: Body
    loss: float
    resampled: np.ndarray
    error: float = 0.0

    def beats(self, other: Judged, errors: float, most: float = math.inf) -> bool:
        """Tell whether the loss is below the other's by so many standard errors, or by `most`."""
        chance = math.hypot(np.std(self.resampled - other.resampled), self.error, other.error)
        return self.loss + min(errors * chance, most) < other.loss


class Batches:
    """A loss on minibatches of rows, in round coordinates."""

    def draw(self, body: Body, done: float) -> None:
        """Take the next batch, given the latest body and the share of the steps that is done."""
        raise NotImplementedError

    def loss(self, body: Body) -> tuple[Tensor, Tensor]:
        """Return the loss on this batch, and the problem's value as far as the batch tells it."""
        raise NotImplementedError

    def finished(self, body: Body) -> Body:
        return body


@torch.no_grad()
def gauges_of(body: Body, points: np.ndarray | Tensor) -> np.ndarray:
    """Return the gauge at any number of points, in blocks."""
    parts = range(0, len(points), _BLOCK)
    return np.concatenate([array(body.gauge(points[start : start + _BLOCK])) for start in parts])


class Learner(Method):
    """The method of a problem that learns a set. `training` and `validation` are numbers of rows,
    and the `frame` makes the data round. A subclass says how a body is trained and judged."""

    trains_on_value: ClassVar[bool] = False
    evidence: ClassVar[float] = 1.0
    """By so many standard errors a larger candidate must be better."""
    most_margin: ClassVar[float] = math.inf
    """A candidate whose loss is lower by so much wins, however uncertain that is."""
    patience: ClassVar[int] = 1
    """The factor on the steps."""
    frame: Frame
    training: np.ndarray
    validation: np.ndarray

    def __init__(self) -> None:
        self.choice: dict[str, Any] = {}
        """The metrics on the candidates and the winner."""
        self.lost: list[str] = []
        """A note for each candidate whose training has broken down."""

    def prepare(self, setup: Setup) -> None:
        """Part the rows, by the setup's seed, and set the frame."""
        raise NotImplementedError

    def batches(self, rows: np.ndarray, body: Body, random: np.random.Generator) -> Batches:
        raise NotImplementedError

    def judged(self, name: str, body: Body) -> Judged:
        """Judge a body, in round coordinates, on the validation rows."""
        raise NotImplementedError

    def untrained(self, rows: np.ndarray, setup: Setup) -> Iterator[tuple[str, Body]]:
        """Yield the candidates that these rows give without training, in round coordinates."""
        yield from ()

    def moves_frame(self, body: Body) -> bool:
        return True

    def balances(self, body: Body) -> bool:
        """Tell whether a network's units keep the mean 0, and so the body stays bounded. That loses
        no polytope, if the centre is free: the units have that mean at its analytic centre."""
        return False

    def unfinished(self, body: Body) -> Body:
        """Undo what `Batches.finished` has added, so that a body can train on."""
        return body

    def needs_networks(self, setup: Setup) -> bool:
        return False

    def trains_init(self, setup: Setup) -> bool:
        return False

    def tolerance(self, value: float, setup: Setup) -> float:
        return value

    def proposals(
        self, setup: Setup, restarts: int, networks: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        if init is not None:
            raise InputError("init may have seen the rows that test the set; leave it out")
        self.prepare(setup)
        self.lost = []
        fixed, trainer = setup.parametrization.is_fixed, setup.trainer
        plain = {} if fixed else dict(self.untrained(self.training, setup))
        found = [each for name, body in plain.items() for each in self._if_bounded(name, body)]
        found += self._grown(setup, restarts, found)
        if not found:
            raise InputError("training has left no bounded set; lower optimizer.lr")
        best = found[0]
        for candidate in found[1:]:
            best = candidate if candidate.beats(best, self.evidence, self.most_margin) else best
        rows, body = np.union1d(self.training, self.validation), best.body
        if len(rows) > len(self.training) and best.name in plain:
            body = dict(self.untrained(rows, setup))[best.name]
        elif len(rows) > len(self.training):
            trainer.phase("all rows")
            body = (
                self._trained(self.unfinished(body), rows, setup, len(found), self._steps() // 2)
                or body
            )
        self.choice = {"chosen": best.name, "candidates": {c.name: c.loss for c in found}}
        self.choice["selectable"] = False
        status = Status.BUDGET if trainer.spent else Status.CONVERGED
        placed = self.frame.placed(moved(body, setup.exact))
        return [Proposal(placed, None, status=status, starts=1)]

    def _grown(self, setup: Setup, restarts: int, earlier: list[Judged]) -> Iterator[Judged]:
        """Yield the best start of each size, until a network is worse than the one before it."""
        last: Judged | None = None
        for name, start in self._starts(setup):
            if setup.trainer.stopped and (earlier or last):
                return
            setup.trainer.phase(name)
            tried, steps = [], self._steps() // (2 if name == "ellipsoid" else 1)
            for seed in range(1 if name == "ellipsoid" else restarts):
                first = start(1000 * setup.seed + seed)
                if body := self._trained(first, self.training, setup, seed, steps):
                    tried += self._if_bounded(name, body)
            if not tried:
                self.lost.append(
                    f"training broke down for the candidate '{name}', so a better set may have "
                    "been missed; lower optimizer.lr, or raise restarts"
                )
                continue
            yield (best := min(tried, key=lambda each: each.loss))
            if last and last.name != "ellipsoid" and not best.beats(last, 0.0):
                return
            last = best

    def _if_bounded(self, name: str, body: Body) -> list[Judged]:
        try:
            axes = body.center.new_ones(body.dim).diag()
            body.support(torch.cat([axes, -axes]))
            return [self.judged(name, body)]
        except BREAKDOWNS:
            return []

    def _starts(self, setup: Setup) -> Iterator[tuple[str, Callable[[int], Body]]]:
        """Yield the candidates' names, each with a function from a seed to its start."""
        dim, ball = setup.dim, GaugeBody(round_network(setup.dim, setup.like))
        if architecture := setup.architecture:
            yield "your network", lambda seed: architecture.start(ball.scaled(dim**0.5), seed)
            return
        most = min(len(self.training) // (_ROWS_PER_NUMBER * dim), _MOST_UNITS)
        sizes = [setup.parametrization.units or 0]
        if not setup.parametrization.units:
            if most >= dim:
                yield "ellipsoid", lambda seed: ball.scaled(dim**0.5)
            sizes = sorted({min(each * dim, most) for each in _UNITS_PER_DIM})
            sizes = [n for k, n in enumerate(sizes) if n and n > (1.5 * sizes[k - 1] if k else dim)]
        for units in sizes:
            yield f"{units} units", functools.partial(self.network, setup, units)

    def network(self, setup: Setup, units: int, seed: int) -> Body:
        """Return a soft body of about the size of the round data. Its units have the mean 0, which
        keeps it bounded."""
        dim = setup.dim
        normals = np.random.default_rng(seed).permutation(balanced_directions(dim, units, seed))
        normals = normals[:units] - normals[:units].mean(0)
        network = SublinearNet.from_weights(setup.like.new_tensor(1.5 * dim**0.5 * normals), 1.0)
        size = float(
            network.jet(setup.like.new_tensor(balanced_directions(dim, 100)), 0).value.mean()
        )
        return GaugeBody(SublinearNet.from_weights(network.weight, 1 / size)).scaled(dim**0.5)

    def _steps(self) -> int:
        rows = len(self.training)
        usual = int(np.clip(rows // 4, _LEAST_STEPS, _USUAL_STEPS))
        return int(np.clip(rows // _ROWS_PER_STEP, self.patience * usual, _MOST_STEPS))

    def _trained(
        self, body: Body, rows: np.ndarray, setup: Setup, seed: int, steps: int
    ) -> Body | None:
        """Return the body after so many steps on these rows, or None on a breakdown."""
        try:
            batches = self.batches(rows, body, np.random.default_rng([setup.seed, seed, 2]))
            stage = _stage(batches, body, self.moves_frame(body), self.balances(body), steps)
            return batches.finished(detached(stage.body(setup.trainer.trial(stage).x)))
        except BREAKDOWNS:
            return None

    def resamplings(self, count: int) -> Iterator[np.ndarray]:
        """Yield the same bootstrap samples of the validation rows for every candidate."""
        random = np.random.default_rng(0)
        return (random.integers(count, size=count) for _ in range(_RESAMPLINGS))

    @property
    def judging(self) -> np.ndarray:
        return self.validation[:_MOST_JUDGED]


def _stage(batches: Batches, start: Body, moves_frame: bool, balances: bool, steps: int) -> Stage:
    """Return the minimisation of a loss on minibatches. Adam moves every number by about its
    learning rate, so each kind of number gets its own unit."""
    coordinates = Coordinates(start, stretch=moves_frame, shift=moves_frame)
    paces, own = torch.ones_like(coordinates.start), coordinates.own
    paces[own:] = _PACE_OF_FRAME / start.dim**0.5
    if not start.has_own_network:
        # An ellipsoid keeps its units, which are 0.
        paces[: own - 1] = _PACE_OF_UNITS / start.dim**0.5 * bool(start.sharpness)
        paces[own - 1] = _PACE_OF_SOFTNESS
    latest, values = [start], list[Tensor]()

    def body(x: Tensor) -> Body:
        if balances and not start.has_own_network:
            # The first coordinates are βW, by columns.
            columns = x[: own - 1].view(start.dim, -1)
            x = torch.cat([(columns - columns.mean(1, keepdim=True)).flatten(), x[own - 1 :]])
        return coordinates(coordinates.start + paces * x)

    def loss(x: Tensor) -> Tensor:
        latest[0] = body(x)
        total, value = batches.loss(latest[0])
        values.append(value.detach())
        if start.has_own_network:
            return total
        sharpness = latest[0].network.weight.norm(dim=1).max().clamp_min(_SHARPEST)
        return total + (sharpness / _SHARPEST).log() ** 2

    @torch.no_grad()
    def draw() -> None:
        batches.draw(latest[0], min(len(values) / steps, 1.0))

    draw()
    objective = Objective(loss, draw)
    objective.by_batches = True
    return Stage(
        objective,
        torch.zeros_like(paces),
        body,
        lambda x: float(values[-1]),
        lambda iterate: {"value": float(values[-1])},
        # A stage counts in quasi-Newton steps, of which one is three of Adam's.
        steps // 3,
    )
