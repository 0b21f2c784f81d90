"""The search for the body and the parameters that a forward model's data calls for.

1. Many starts train a small network for a few steps, on few nodes.
2. The best distinct ones train a larger one to its end.
3. The leader's size is chosen from the data, and it is trained on a finer rule.
4. Its rivals are trained at that size, so that the comparison is fair.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.storage import moved
from convexnet.errors import Inadmissible, InputError
from convexnet.fitting.indirect import errors
from convexnet.fitting.indirect.misfit import IndirectObservations, ModelFitter, Scatter, prediction
from convexnet.fitting.indirect.model import ForwardModel, Values, parameters_of
from convexnet.functionals.measurements import Measurements
from convexnet.networks.resizing import split
from convexnet.optimizers.driver import minimize
from convexnet.optimizers.lm import LevenbergMarquardt
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import unseen_rules
from convexnet.search.driver.state import Record
from convexnet.search.method import Method, Proposal
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level
from convexnet.status import Status

_NODES = {2: (100, 300, 700), 3: (200, 600, 2400)}
"""The numbers of nodes by dimension: for the starts, for the choice of the network's size, and for
the last training."""
_UNITS = {2: (8, 16), 3: (10, 32)}
"""The numbers of units by dimension: for the starts, and for the fits that go on if data is
ample."""
_START_STEPS, _STEPS = 8, 170
_LAST_GAIN = 1e-3
"""The last training goes on while three steps gain this share of the loss."""
_MOST_RIVALS, _NEAR = 4, 1.3
"""Up to `_MOST_RIVALS` distinct fits go on, if their residual is within `_NEAR` times the best."""
_GROSS = 12.0
"""A residual of this many medians, or 8 deviations of normal noise, is an outlier."""
_LEAST_OUTLIER = 0.1
"""A misfit below this share of the data's RMS is never a gross outlier."""
_SIZES = 10 ** np.linspace(-9, 9, 73)
"""The factors by which a starting body is scaled, to find the size that suits the data."""
_BREAKDOWNS = (Inadmissible, torch.linalg.LinAlgError)


class Solved(NamedTuple):
    """A body with its parameters, and the root of its loss in the data's working unit. The fits
    that began as a solution and as its `images` are `twins`."""

    body: Body
    values: Values
    residual: float
    twins: bool = False


class Inversion(Method):
    """The method that fits a body and a forward model's parameters to the model's data. `loss` and
    `accuracy` have the meaning that they have in `Fit`."""

    independent: ClassVar[bool] = True
    trains_on_value: ClassVar[bool] = False
    builtin_only = "its search and its errors move, add and remove single units"

    def __init__(self, model: ForwardModel, dim: int, loss: str, accuracy: float) -> None:
        self.model, self.dim, self.loss, self.accuracy = model, dim, loss, accuracy
        self.observed, self.parameters = model.observed(), parameters_of(model)
        self.data = IndirectObservations.of(self.observed, dim)
        self.scatter = Scatter()

    def needs_networks(self, setup: Setup) -> bool:
        return False

    def usual_nodes(self) -> tuple[int, int, int]:
        return _NODES[self.dim]

    def fitter(self, setup: Setup, stage: int, loss: str = "distance") -> ModelFitter:
        """Return the fitter for the starts (stage 0), the choice of size (1) or the end (2)."""
        usual = self.usual_nodes()
        nodes = usual[stage] * (setup.quadrature.nodes or usual[0]) / usual[0]
        accuracy = max(self.accuracy, 10 * torch.finfo(setup.like.dtype).eps)
        gain = _LAST_GAIN if stage == 2 else math.inf
        return ModelFitter(
            self.data, setup, loss, accuracy, self.model, round(nodes), gain, self.scatter
        )

    # The starts.

    def first_body(self, setup: Setup, seed: int) -> Body:
        return setup.random(_UNITS[self.dim][0], seed, 0.5)

    def started(self, fitter: ModelFitter, body: Body, values: Values) -> Solved | None:
        """Train a start for a few steps, which count as one in the history; None on a breakdown."""
        with contextlib.suppress(*_BREAKDOWNS):
            stage = fitter.stage(fitter.misfit(fitter.with_values(body, values)), _START_STEPS)
            keys = {"steps": _START_STEPS, "tolerance": stage.tolerance, "goal": stage.goal}
            best = minimize(stage.objective, stage.start, LevenbergMarquardt(), **keys)  # type: ignore[arg-type]
            body, residual = stage.body(best.x), math.sqrt(best.loss)
            fitter.setup.trainer.begin_trial()
            fitter.setup.trainer.step({"loss": best.loss, "value": self.data.unit * residual})
            return Solved(body, fitter.values_of(body), residual)
        return None

    def each(self, setup: Setup, tasks: Sequence[Callable[[], Solved | None]]) -> Iterator[Solved]:
        """Run the tasks side by side. The first one runs even if the budget is spent."""

        def unless_stopped(number: int) -> Solved | None:
            return None if number and setup.trainer.stopped else tasks[number]()

        guarded = [functools.partial(unless_stopped, number) for number in range(len(tasks))]
        return filter(None, setup.trainer.each(guarded))

    def survey(self, setup: Setup, restarts: int, init: Body | None) -> list[Solved]:
        """Return the fits that the starts reach. The first starts from the given parameters."""

        def start(number: int) -> Solved | None:
            random, fitter = np.random.default_rng([setup.seed, number]), self.fitter(setup, 0)
            values = {
                name: each.value + (each.spread * random.uniform(-1, 1) if number else 0.0)
                for name, each in self.parameters.items()
            }
            if init is not None and not number:
                return self.started(self.fitter(setup, 1), setup.adopt(init), values)
            body = self.first_body(setup, 1000 * setup.seed + number)
            return self.started(fitter, self._sized(fitter, body, values), values)

        return list(self.each(setup, [functools.partial(start, n) for n in range(restarts)]))

    def _sized(self, fitter: ModelFitter, body: Body, values: Values) -> Body:
        """Return the body at the size that suits the data best, in any unit of length."""

        def misfit(size: float) -> float:
            with contextlib.suppress(*_BREAKDOWNS):
                misfits = array(fitter.predicted(body.scaled(size), values)) - self.data.rows
                middle = float(np.median(np.abs(misfits)))
                # Of sizes that fit alike, the one nearest to 1 wins.
                return np.nan_to_num(middle * (1 + 1e-7 * abs(math.log(size))), nan=math.inf)
            return math.inf

        return body.scaled(float(min(_SIZES, key=misfit)))

    # The descent.

    def _distinct(self, solved: Sequence[Solved]) -> list[Solved]:
        """Return the best fit for each set of parameters, in the order of their residuals."""
        kept: list[Solved] = []
        for each in sorted(solved, key=lambda each: each.residual):
            if not any(self.model.same(each.values, other.values) for other in kept):
                kept.append(each)
        return kept

    def _leaders(self, solved: Sequence[Solved]) -> list[Solved]:
        """Return the distinct fits that are not far behind."""
        kept = self._distinct(solved)
        return [each for each in kept if each.residual <= _NEAR * kept[0].residual][:_MOST_RIVALS]

    def trained(
        self, fitter: ModelFitter, start: Solved, units: int | None = None
    ) -> Solved | None:
        """Train a fit to convergence, after splitting its units until it has `units`, if given."""
        with contextlib.suppress(*_BREAKDOWNS):
            body, setup = start.body, fitter.setup
            while units and (more := units // len(body.group) - len(body.network.weight)) > 0:
                rule, most = fitter.rule, len(body.network.weight)
                body = body.replace(split(body.network, rule.nodes, rule.weights, min(more, most)))
            setup.trainer.begin_trial()
            body = fitter.train(fitter.with_values(body, start.values), _STEPS)
            found = [self._solved(fitter, body)]
            if setup.trainer.stopped:
                # Splitting units spoils a fit until they have been trained.
                found.append(self._solved(fitter, fitter.with_values(start.body, start.values)))
            return min(found, key=lambda each: each.residual)._replace(twins=start.twins)
        return None

    def _solved(self, fitter: ModelFitter, body: Body) -> Solved:
        values, misfit = fitter.values_of(body), fitter.misfit(body)
        return Solved(body, values, math.sqrt(misfit.value(misfit.coordinates.start)))

    def _all_trained(
        self, setup: Setup, stage: int, loss: str, starts: Sequence[Solved], units: int | None
    ) -> list[Solved]:
        def task(start: Solved) -> Solved | None:
            return self.trained(self.fitter(setup, stage, loss), start, units)

        return list(self.each(setup, [functools.partial(task, start) for start in starts]))

    def _learn_scatter(self, setup: Setup, stage: int, loss: str, best: Solved) -> None:
        fitter = self.fitter(setup, stage, loss)
        self.scatter = fitter.misfit(fitter.with_values(best.body, best.values)).scatter

    def _loss_for(self, setup: Setup, best: Solved) -> str:
        """Return the loss to use: `auto` becomes `robust` if the best fit has a gross outlier."""
        if self.loss != "auto":
            return self.loss
        misfits = array(self.fitter(setup, 1).predicted(best.body, best.values)) - self.data.rows
        sizes = np.abs(misfits * self.data.weights(len(misfits)))
        if sizes.max() > max(_GROSS * np.median(sizes), _LEAST_OUTLIER):
            return "robust"
        return "distance"

    def reweigh(self, setup: Setup, best: Solved) -> None:
        """Revise the data's weights by the residuals of a first good fit, if they are estimates."""

    def ranked(self, setup: Setup, loss: str, solved: list[Solved]) -> list[Solved]:
        """Return the finished fits with the best first. They come in the order of their loss."""
        return solved

    def images(self, solved: Solved) -> list[Solved]:
        """Return the solutions that are known to fit about as well as this one."""
        return []

    def _descended(self, setup: Setup, starts: list[Solved]) -> tuple[list[Solved], str]:
        """Return the distinct solutions with the best first, and the loss."""
        units = setup.units(min(_UNITS[self.dim][1], len(self.data.rows) // (4 * self.dim)))
        leaders = self._leaders(starts)
        setup.trainer.phase("descent")
        leaders = self._leaders(self._all_trained(setup, 1, "distance", leaders, units) or leaders)
        self.reweigh(setup, leaders[0])
        loss = self._loss_for(setup, leaders[0])
        best, *others = leaders
        self._learn_scatter(setup, 1, loss, best)
        fitter = self.fitter(setup, 1, loss)
        if not setup.parametrization.units:
            setup.trainer.phase("size")
            setup.trainer.begin_trial()
            chosen = fitter.select(fitter.with_values(best.body, best.values), [], 100)
            best = self._solved(fitter, chosen)
        setup.trainer.phase("rivals")
        self._learn_scatter(setup, 1, loss, best)
        images = [image._replace(twins=True) for image in self.images(best)]
        best = best._replace(twins=bool(images))
        others = [o for o in others if not any(self.model.same(o.values, i.values) for i in images)]
        last = self._all_trained(
            setup, 2, loss, [best, *images, *others], len(best.body.network.units)
        )
        return self.ranked(setup, loss, self._distinct(last or [best])), loss

    def proposals(
        self, setup: Setup, restarts: int, networks: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        setup.trainer.phase("starts")
        self.scatter = Scatter()
        starts = self.survey(setup, max(restarts, 1), init)
        if not starts:
            raise InputError(
                "the model's prediction is not finite for any start; check it on a ball, with the "
                "parameters' first values"
            )
        solved, loss = self._descended(setup, starts)
        self._learn_scatter(setup, 2, loss, solved[0])
        fitter = self.fitter(setup, 2, loss)
        ignored = errors.ignored_by(fitter, self.first_body(setup, 1), solved[0].values)
        found = [self.normalised(each, ignored) for each in solved]
        assessed = errors.Assessment({}, [])
        if not setup.trainer.observer.interrupted:
            residuals = [self.residuals(each.body, each.values)[0] for each in found]
            assessed = errors.assessed(fitter, solved[0].body, solved[0].values, residuals, ignored)
        best, metrics = found[0], assessed.metrics
        if "solutions" in metrics:
            kept = [
                (own, verdict)
                for own, verdict in zip(found, metrics["solutions"], strict=True)
                if own is best or own.twins or _differs(own, best, metrics)
            ]
            found = [own for own, _ in kept]
            metrics["solutions"] = [verdict | self.described(own, best) for own, verdict in kept]
        metrics |= {"parameters": best.values, "starts": len(starts), "loss": loss}
        level = Level(memory=self.remembered(found, metrics, assessed.notes))
        status = Status.BUDGET if setup.trainer.spent else Status.CONVERGED
        return [Proposal(best.body, None, status=status, starts=1, level=level)]

    def described(self, solved: Solved, best: Solved) -> dict[str, Any]:
        """Return a solution's entry in `metrics.solutions`."""
        (residuals,) = self.residuals(solved.body, solved.values)
        return {
            "parameters": solved.values,
            "rms_residual": float(np.mean(residuals**2) ** 0.5),
            "image": solved is not best and solved.twins and best.twins,
        }

    def remembered(
        self, found: Sequence[Solved], metrics: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        """Return what the checkpoint keeps beside the best body, which is the first found."""
        return {"metrics": metrics, "notes": notes}

    def normalised(self, solved: Solved, ignored: Sequence[str]) -> Solved:
        """Give the body the volume 1 if the model ignores size, and put its centroid at the origin
        if the model ignores position."""
        body = moved(
            solved.body, solved.body.center.new_zeros((), dtype=torch.float64, device="cpu")
        )
        if "size" in ignored:
            body = body.scaled(float(body.volume()) ** (-1 / self.dim))
        if "position" in ignored:
            body = body.replace(center=body.center - body.centroid())
        return solved._replace(body=body)

    # The check.

    def residuals(self, body: Body, values: Values, rungs: int = 1) -> list[np.ndarray]:
        """Return the prediction less the data, on ever finer rules that training has not seen."""
        count, found = len(self.observed.values), []
        for rule in unseen_rules(self.dim, min(body.fine_nodes(), 12_000), body.center, 2)[-rungs:]:
            predicted = prediction(self.model, Measurements(body, rule), values, count)
            found.append(array(predicted) - self.observed.values)
        return found

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        metrics = dict(level.memory["metrics"])
        coarse, fine = self.residuals(body, metrics["parameters"], 2)
        value, rough = (float(np.mean(each**2) ** 0.5) for each in (fine, coarse))
        # The two values may agree by chance, but the rules' own errors add in squares.
        error = (
            3 * abs(value - rough) + math.hypot(value, np.mean((fine - coarse) ** 2) ** 0.5) - value
        )
        metrics |= {"points": len(fine), "rms_residual": value, "units": len(body.network.units)}
        notes = list(level.memory["notes"])
        return Estimate(value, error + 1e-14 * self.data.unit, metrics, notes=notes)

    def tolerance(self, value: float, setup: Setup) -> float:
        """The rules resolve a prediction with kinks to about four digits."""
        return 0.03 * value + max(10 * self.accuracy, 3e-4) * self.data.unit


def _differs(rival: Solved, best: Solved, metrics: dict[str, Any]) -> bool:
    """Tell whether one of a rival's parameters lies outside two standard errors of the best."""
    errors = metrics["parameters_uncertainty"]
    return any(abs(rival.values[name] - x) > 2 * errors[name] for name, x in best.values.items())
