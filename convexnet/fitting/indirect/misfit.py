"""The residuals of a forward model, and the fitter that carries its parameters along."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.bodies.surface import tangential_determinant
from convexnet.errors import Inadmissible, InputError
from convexnet.fitting.indirect.model import ForwardModel, Observed, Values, parameters_of
from convexnet.fitting.misfit import LossShares, trust_in
from convexnet.fitting.observations import Observations
from convexnet.fitting.selection import Fitter
from convexnet.functionals.measurements import Measurements
from convexnet.optimizers.lm import LevenbergMarquardt
from convexnet.optimizers.objective import LeastSquares
from convexnet.quadrature.rule import Rule, array, sphere_area
from convexnet.quadrature.sphere import spread
from convexnet.search.stage import Stage

_RESOLVED = 1.5
"""The largest product of the sharpness and the nodes' spacing. A sharper network would hide flat
sides between the nodes."""
_WALL, _STEEPNESS = 0.015, 7
"""A smooth barrier keeps the units below that sharpness: a unit that reaches it has a residual of
`_WALL` times the RMS residual, which grows with the power `_STEEPNESS`. A barrier with a kink would
stall the Gauss–Newton method."""
_MOST_LAGS = 30
_AMPLE = 8
"""Data is ample if it has this many values for each of the network's weights."""
_SENSITIVITY = 0.1
"""About the relative change of a prediction when one of the network's coordinates changes by 1."""
_SOFTNESS, _DAMPING = 1e-4, 1e-2


@dataclass
class IndirectObservations(Observations):
    """The data of a forward model, which gives no frame for the body. `unit` is its RMS."""

    kind: ClassVar[str] = "support"

    @classmethod
    def of(cls, observed: Observed, dim: int) -> IndirectObservations:
        unit, zero = float(np.mean(observed.values**2) ** 0.5), np.zeros(dim)
        data = cls(observed.values / unit, zero, unit, zero, np.eye(dim), groups=observed.groups)
        data.state(observed.deviations)  # type: ignore[arg-type]
        return data


def prediction(
    model: ForwardModel, shape: Measurements, values: dict[str, Any], count: int
) -> Tensor:
    """Return the model's prediction at these parameters; refuse a wrong shape or dtype."""
    tensors = {
        name: torch.as_tensor(x, dtype=shape.like.dtype, device=shape.like.device)
        for name, x in values.items()
    }
    found = model.predicted(shape, **tensors)
    if not (isinstance(found, Tensor) and found.shape == (count,)):
        what = f"the shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found)
        raise InputError(
            f"the model must return a tensor of {count} numbers, one a value; it gave {what}"
        )
    if found.dtype != shape.like.dtype:
        raise InputError(
            f"the model returns {found.dtype}, and its derivatives are found by differences in "
            f"{shape.like.dtype}; compute in that"
        )
    return found


class Scatter(NamedTuple):
    """The RMS residual, and how many values are worth one independent value (`repeats`). The two
    weigh the data against the priors."""

    noise: float = math.inf
    repeats: float = 1.0


def correlation_length(misfits: np.ndarray, groups: np.ndarray | None) -> float:
    """Return how many values are worth one independent value: the integrated autocorrelation
    within the groups, summed up to the first lag at which it is not positive."""
    if groups is None:
        return 1.0
    order = groups.argsort(kind="stable")
    ordered, labels, total = misfits[order], groups[order], 1.0
    for lag in range(1, min(_MOST_LAGS, len(order))):
        pairs = labels[lag:] == labels[:-lag]
        if (product := (ordered[lag:] * ordered[:-lag])[pairs].sum()) <= 0:
            break
        total += 2 * product / (ordered @ ordered)
    return float(total)


class _Joint:
    """The coordinates of a body, followed by the changes of the parameters in their `steps`."""

    def __init__(self, own: Coordinates, values: Values, steps: Tensor) -> None:
        self.own, self.names, self.steps = own, list(values), steps
        self.origin, self.size = steps.new_tensor(list(values.values())), len(own.start)
        self.start = torch.cat([own.start, torch.zeros_like(steps)])

    def __call__(self, x: Tensor) -> Body:
        return self.own(x[: self.size])

    def parameters(self, x: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.names, self.origin + self.steps * x[self.size :], strict=True))


class ModelMisfit(LeastSquares):
    """The least-squares objective of a forward model, which serves a `Fitter` as `Misfit` does.

    The data's `count` residuals come first. The next `assumptions` residuals are priors: those on
    the parameters, and the model's expectations. Last is a barrier for each unit's sharpness.
    """

    bounded = True

    def __init__(self, fitter: ModelFitter, body: Body, values: Values, robust: bool) -> None:
        self.fitter, self.model, self.rule, data = fitter, fitter.model, fitter.rule, fitter.data
        tensor, self.count, self.nodes = body.center.new_tensor, len(data.rows), fitter.rule.nodes
        self.measured, self.sharpest = tensor(data.rows), fitter.sharpest
        self.weights = tensor(data.weights(self.count))
        misfits = self._misfits(body, values) * self.weights
        sizes = misfits.abs()
        if not sizes.isfinite().all():
            raise Inadmissible("the model's prediction is not finite")
        self.trust = torch.ones_like(sizes)
        if robust and fitter.trust is not None:
            self.trust = fitter.trust
        elif robust:
            self.trust = trust_in(sizes, sizes.median(), fitter.accuracy)
        self.weights = self.weights * self.trust / math.sqrt(self.count)
        noise = max(float((sizes * self.trust).square().mean().sqrt()), fitter.accuracy)
        self.scatter = min(
            Scatter(noise, correlation_length(array(misfits * self.trust), data.groups)),
            fitter.scatter,
        )
        self.noise = self.scatter.noise
        known = parameters_of(self.model).values()
        self.means = tensor([each.value for each in known])
        inverses = [1 / each.deviation if each.deviation else 0.0 for each in known]
        # Correlated values say less than their number, so what was assumed counts for more.
        self.prior_weight = self.noise * math.sqrt(self.scatter.repeats / self.count)
        self.priors = tensor(inverses) * self.prior_weight
        self.assumptions = len(self.priors) + len(self._expected(body))
        free = not self.model.by_areas
        own = Coordinates(body, stretch=free, shift=free)
        self.coordinates = _Joint(own, values, fitter.steps(body, values))
        super().__init__(
            self._residuals, self._by_areas if self.model.by_areas else self._differences
        )

    def _misfits(self, body: Body, values: dict[str, Any]) -> Tensor:
        return self.fitter.predicted(body, values) - self.measured

    def _expected(self, body: Body) -> Tensor:
        if not self.model.by_areas:
            return self.priors[:0]
        return self.prior_weight * self.model.expectations(*self.fitter.shape_of(body).elements)

    def _others(self, x: Tensor, body: Body) -> Tensor:
        """Return the residuals that follow the data's: the priors, and the barriers."""
        values = self.coordinates.origin + self.coordinates.steps * x[self.coordinates.size :]
        excess = (body.network.weight.norm(dim=1) / self.sharpest) ** _STEEPNESS
        return torch.cat(
            [self.priors * (values - self.means), self._expected(body), _WALL * self.noise * excess]
        )

    def _residuals(self, x: Tensor) -> Tensor:
        body = self.coordinates(x)
        misfits = self._misfits(body, self.coordinates.parameters(x))
        return torch.cat([self.weights * misfits, self._others(x, body)])

    @torch.no_grad()
    def _differences(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the residuals and their Jacobian. There are more residuals than coordinates, so
        forward differences cost least."""
        step, here = torch.finfo(x.dtype).eps ** 0.5, self._residuals(x)
        moved = [self._residuals(x + shift) for shift in x.new_full(x.shape, step).diag()]
        yield here, ((torch.stack(moved, 1) - here[:, None]) / step).nan_to_num(0.0, 0.0, 0.0)

    @torch.no_grad()
    def _by_areas(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield blocks of the residuals and their Jacobian, from the model's own `derivatives`."""
        joint, nodes, weights = self.coordinates, self.nodes, self.rule.weights
        body = joint(x)
        areas, slopes = joint.own.jacobian(
            body.network, nodes, 2, lambda jet: weights * tangential_determinant(jet.hessian, nodes)
        )
        found, rows = self.model.derivatives(nodes, areas, slopes, **joint.parameters(x))
        rows[:, joint.size :] *= joint.steps
        factors = self.weights / self.fitter.data.unit
        yield factors * found - self.weights * self.measured, rows.mul_(factors[:, None])

        # The network's coordinates are βW, by columns, and log β.
        weight, others, count = body.network.weight, self._others(x, body), len(joint.steps)
        pull = _STEEPNESS * others[self.assumptions :] / weight.norm(dim=1).clamp_min(1e-30)
        by_weight = (
            pull * torch.nn.functional.normalize(weight).mT / body.network.beta
        ).diag_embed()
        walls = torch.cat([*by_weight, -(pull * weight.norm(dim=1))[:, None]], 1)
        rows = x.new_zeros(len(others), len(x))
        rows[:count, joint.size :] = (self.priors * joint.steps).diag()
        if self.assumptions > count:
            with torch.enable_grad():
                by_area = torch.autograd.functional.jacobian(
                    lambda a: self.model.expectations(nodes, a), areas
                )
            rows[count : self.assumptions, : joint.size] = self.prior_weight * by_area @ slopes
        rows[self.assumptions :, : joint.size] = walls
        yield others, rows

    def loss_shares(self) -> LossShares:
        """No residual belongs to one direction, so the units with the widest cells are split."""
        return LossShares(self.nodes, self.rule.weights, 0.0)

    def stage(self, steps: int, tolerance: float, goal: float = 0.0) -> Stage:
        def body(x: Tensor) -> Body:
            values = {name: float(value) for name, value in self.coordinates.parameters(x).items()}
            return self.fitter.with_values(self.coordinates(x), values)

        def value(x: Tensor) -> float:
            return math.sqrt(self.value(x))

        start = self.coordinates.start
        return Stage(self, start, body, value, lambda best: {}, steps, tolerance, goal**2)


@dataclass
class ModelFitter(Fitter):
    """A `Fitter` for a forward model, which keeps track of the model's parameters.

    The model sees a body at `nodes` directions, and a stage's tolerance is at most `least_gain`.
    The fitter remembers the parameters of each body that it has trained, and gives any other body
    the `latest` ones.
    """

    model: ForwardModel
    nodes: int
    least_gain: float = math.inf
    scatter: Scatter = Scatter()
    """The scatter of the best fit so far, which a poorer start must not inflate."""
    trust: Tensor | None = None
    """The weights of a robust loss, if they are to stay as they are."""
    latest: Values = field(default_factory=dict)

    def __post_init__(self) -> None:
        dim = self.setup.dim
        # Even nodes resolve the sharpest network, and a model's kinks spoil any rule of high order.
        weights = np.full(self.nodes, sphere_area(dim) / self.nodes)
        self.rule = Rule.of(spread(dim, self.nodes), weights, self.setup.like)
        self.sharpest = _RESOLVED * (len(self.rule) / sphere_area(dim)) ** (1 / (dim - 1))
        self._values: weakref.WeakKeyDictionary[Body, Values] = weakref.WeakKeyDictionary()
        self._steps: Tensor | None = None
        self._shape: Measurements | None = None

    def with_values(self, body: Body, values: Values) -> Body:
        """Record these parameters as the body's, and return the body."""
        self.latest = self._values[body] = values
        return body

    def values_of(self, body: Body) -> Values:
        return self._values.get(body, self.latest)

    def shape_of(self, body: Body) -> Measurements:
        """Return the body's `Measurements`. The last are cached, since the prediction and the
        expectations share them."""
        if self._shape is None or self._shape.body is not body:
            self._shape = Measurements(body, self.rule, None, _SOFTNESS)
        return self._shape

    def predicted(self, body: Body, values: dict[str, Any]) -> Tensor:
        """Return the prediction in the data's working unit."""
        return (
            prediction(self.model, self.shape_of(body), values, len(self.data.rows))
            / self.data.unit
        )

    def steps(self, body: Body, values: Values) -> Tensor:
        """Return the change of each parameter that moves the prediction about as a unit of the
        network does. The damping of Levenberg and Marquardt needs such units."""
        if self._steps is None:
            sizes = self._slopes(body, values).square().mean(0).sqrt()
            most = 10 * sizes.new_tensor(list(values.values())).abs().clamp_min(1)
            self._steps = torch.minimum(_SENSITIVITY / sizes, most).nan_to_num(1.0)
        return self._steps

    def _slopes(self, body: Body, values: Values) -> Tensor:
        """Return the derivatives (m, k) of the prediction in the parameters."""
        if self.model.by_areas:
            normals, areas = self.shape_of(body).elements
            tensors = {name: areas.new_tensor(value) for name, value in values.items()}
            return (
                self.model.derivatives(normals, areas, normals[:, :0], **tensors)[1]
                / self.data.unit
            )
        here = self.predicted(body, values)
        slopes = here.new_zeros(len(here), len(values))
        for column, (name, value) in enumerate(values.items()):
            change = torch.finfo(here.dtype).eps ** 0.5 * (abs(value) or 1.0)
            slopes[:, column] = (
                self.predicted(body, values | {name: value + change}) - here
            ) / change
        return slopes

    def stage(self, misfit: Any, steps: int) -> Stage:
        """Every stage begins near a fit, where little damping is needed."""
        stage, method = super().stage(misfit, steps), self.setup.optimizer
        stage.tolerance = min(stage.tolerance, self.least_gain)
        if isinstance(method, LevenbergMarquardt):
            stage.method = replace(method, damping=min(method.damping, _DAMPING))
        return stage

    def prunes(self, body: Body) -> bool:
        """With ample data a smaller network gains no accuracy, and would hide what is left open."""
        return super().prunes(body) and len(self.data.rows) < _AMPLE * body.network.weight.numel()

    def misfit(self, body: Body, count: int | None = None, loss: str | None = None) -> Any:
        return ModelMisfit(self, body, self.values_of(body), (loss or self.loss) == "robust")
