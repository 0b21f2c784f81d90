"""Choose the network's size by how well it predicts observations that it was not fitted to.

Each observation is held out in turn. For least squares that needs no refit: to first order its
residual becomes r/(1 − h), with h its leverage. The smallest network within one standard error of
the best one is taken.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.fitting.misfit import Misfit
from convexnet.fitting.observations import Observations
from convexnet.networks.modules import size_of
from convexnet.networks.resizing import pruned, split
from convexnet.optimizers.lm import LevenbergMarquardt
from convexnet.search.setup import Setup
from convexnet.search.stage import Stage

_REWEIGHTINGS = 3
"""The rounds of a robust fit. Each shrinks the outliers' pull by about the cube of the last
gain."""
_WARM_DAMPING = 1e-7
"""The damping of a warm start. Near a minimum, steps with more damping gain so little that they
pass for convergence."""
_BLUNT = 30
"""A network that is sharper than this has spread its units over facets."""
_PART = 25_000
"""A fit to this many rows lies within a few of its standard errors of the fit to all rows."""


@dataclass
class _EarlyStopping(LevenbergMarquardt):
    """The Levenberg–Marquardt method, ended at the first step that gains little."""

    window: ClassVar[int] = 1


class Model(NamedTuple):
    """A fitted body, with the squares of its held-out residuals and its degrees of freedom."""

    body: Body
    squares: Tensor
    size: float

    def beats(self, other: Model, errors: float = 1.0) -> bool:
        """Tell whether the held-out loss is below the other's by `errors` standard errors."""
        count = min(len(self.squares), len(other.squares))
        gain = other.squares[:count] - self.squares[:count]
        # Where few observations differ, their spread understates what further numbers gain by luck.
        luck = 2 * math.sqrt(max(self.size - other.size, 1)) * self.squares.mean() / count
        return bool(gain.mean() > errors * (gain.std() / math.sqrt(count)).maximum(luck))


@dataclass
class Fitter:
    """Trains networks on the `data`, and chooses their size by cross-validation.

    `accuracy` is the RMS residual, relative to the data's size, that needs no improving.
    """

    data: Observations
    setup: Setup
    loss: str
    accuracy: float

    def misfit(self, body: Body, count: int | None = None, loss: str | None = None) -> Misfit:
        """Return the objective on the first `count` rows. By default their number grows with the
        network's size and the data's."""
        share = min(len(self.data.rows) // 100, _PART // 2)
        count = count or max(2000, share, 12 * (size_of(body.network)["parameters"] - 1))
        return Misfit(self.data, body, count, loss or self.loss, self.accuracy)

    def stage(self, misfit: Misfit, steps: int) -> Stage:
        """Return a stage that minimises the misfit. It ends once the gain is small beside what the
        parameters would gain by fitting noise."""
        share = max(0.1 * len(misfit.coordinates.start), 3) / misfit.count
        tolerance = max(min(share, 0.02), 1e-3) / (1 if self.setup.optimizer.needs_residuals else 3)
        stage = misfit.stage(steps, tolerance, self.accuracy)
        stage.describe = lambda best: {"value": self.data.unit * math.sqrt(best.loss)}
        stage.value = lambda x: self.data.unit * math.sqrt(misfit.value(x))
        return stage

    def last_stage(self, body: Body, steps: int) -> Stage:
        """Fit all the data. If there is much, a part comes first; from its fit, one Gauss–Newton
        step gains what the rest has to give."""
        count, method = len(self.data.rows), self.setup.optimizer
        if self.setup.parametrization.is_fixed or not isinstance(method, LevenbergMarquardt):
            return self.stage(self.misfit(body, count), steps)
        part = self.stage(self.misfit(body, count if count <= 2 * _PART else _PART), 2 * steps)
        part.method = replace(method, damping=min(method.damping, 1e-3))
        if count <= 2 * _PART:
            return part
        stage = self.stage(self.misfit(part.body(self.setup.trainer.trial(part).x), count), steps)
        stage.method = _EarlyStopping(damping=min(method.damping, 10 * _WARM_DAMPING))
        stage.tolerance = max(stage.tolerance, 3 * len(stage.start) / _PART)
        return stage

    def train(self, body: Body, steps: int, loss: str | None = None) -> Body:
        """Return the trained body. A robust loss takes several rounds of reweighting."""
        rounds = _REWEIGHTINGS if (loss or self.loss) == "robust" else 1
        for index in range(rounds):
            stage = self.stage(self.misfit(body, loss=loss), steps // min(rounds, 2))
            if index and isinstance(method := self.setup.optimizer, LevenbergMarquardt):
                stage.method = replace(method, damping=min(method.damping, _WARM_DAMPING))
            body = stage.body(self.setup.train(stage).x)
        return body

    def judge(self, body: Body) -> Model:
        """Return the body with its leave-one-out residuals, estimated from the leverages."""
        objective = self.misfit(body)
        count = objective.count
        blocks = zip(*objective.jacobian(objective.coordinates.start), strict=True)
        values, rows = (torch.cat(column) for column in blocks)
        gram = rows.mT @ rows
        ridge = torch.finfo(gram.dtype).eps ** 0.5 * gram.diagonal().mean() + 1e-30
        gram.diagonal().add_(ridge)
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), rows.mT, upper=False)
        leverage = (
            whitened.square().sum(0)[:count].clamp_max(0.9 if count > 3 * len(gram) else 0.999)
        )
        # A larger network is judged on more rows. Trained on all, each would owe less to noise.
        eased = 1 - leverage.mean() * (1 - count / len(self.data.rows))
        squares = eased * count * (values[:count] / (1 - leverage)) ** 2 / objective.trust
        size = float(leverage.sum()) + 0.05 * len(gram)
        return Model(body, squares + values[count:].square().sum(), size)

    def _fitted(self, body: Body, steps: int) -> Model | None:
        """Train and judge a body; return None if it breaks down or is unbounded."""
        try:
            body = self.train(body, steps)
            return self.judge(body) if self.misfit(body).bounded else None
        except (Inadmissible, torch.linalg.LinAlgError):
            return None

    def better(self, usual: Body, other: Body) -> Body:
        """Return `other` only if it predicts the data clearly better."""
        return other if self.judge(other).beats(self.judge(usual)) else usual

    def _exact(self, model: Model) -> bool:
        """Tell whether a model needs no improving. If a grid's rounding explains its residuals, a
        larger one would only follow the steps."""
        square, count = float(model.squares.mean()), len(model.squares)
        if square < (3 * self.accuracy) ** 2:
            return True
        rounded = self.data.rounded_otherwise(model.body, count)
        if rounded is None:
            return False
        return square <= ((rounded * self.data.weights(count)) ** 2).mean(1).max()

    def prunes(self, body: Body) -> bool:
        """Tell whether a smaller network is worth trying."""
        return len(body.network.weight) <= 48

    def select(self, first: Body, others: list[Body], most_units: int) -> Body:
        """Grow `first` while that helps, then prune it; `others` compete as they are."""
        rows = len(self.data.rows)
        models = [self.judge(other) for other in others]
        best = self._fitted(first, 200)
        if best is None:
            return (
                min(models, key=lambda model: float(model.squares.mean())).body if models else first
            )
        models.append(best)
        while not self._exact(best):
            network = best.body.network
            room = min(most_units // len(network.group), rows // (2 * first.dim))
            more = min(len(network.weight), room - len(network.weight))
            if more < max(1, len(network.weight) // 4):
                break
            nodes, loss_shares, shared = self.misfit(best.body).loss_shares()
            grown = self._fitted(best.body.replace(split(network, nodes, loss_shares, more)), 150)
            models += [grown] if grown else []
            if not (grown and grown.beats(best)) and shared > 0.2 and best.body.sharpness < _BLUNT:
                # Units that have gathered in a few places stay there when they are split.
                units = (len(network.weight) + more) * len(network.group)
                grown = self._fitted(self.setup.refit(best.body, units, 0.35), 250)
                models += [grown] if grown else []
            if grown is None or not grown.beats(best):
                break
            best = grown
        current, misses = best, 0
        while misses < 2 and self.prunes(current.body):
            network = current.body.network
            size = len(network.weight)
            size = size - 1 if size <= 9 else 3 * size // 4 if size <= 16 else 2 * size // 3
            if size < 1 or size * len(network.group) <= first.dim:
                break
            nodes = self.misfit(current.body, 2000).nodes
            smaller = self._fitted(current.body.replace(pruned(network, nodes, size)), 80)
            if smaller is None:
                break
            models.append(current := smaller)
            lead = min(models, key=lambda model: float(model.squares.mean()))
            if lead.beats(current, 2.0) and not self._exact(current):
                misses += 2 if current.squares.mean() > 1.5 * lead.squares.mean() else 1
        models = [model for model in models if model.size + 1 <= rows] or models[:1]
        lead = min(models, key=lambda model: float(model.squares.mean()))
        fair = [model for model in models if self._exact(model) or not lead.beats(model)]
        return min(fair, key=lambda model: model.size).body
