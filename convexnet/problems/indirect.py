"""A body from indirect measurements: the user gives the forward model."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.fitting.indirect.inversion import Inversion
from convexnet.fitting.indirect.model import ForwardModel, Observed, Parameter
from convexnet.functionals.measurements import Measurements
from convexnet.problems.declaration import Declaration
from convexnet.problems.fit import report
from convexnet.problems.picture import Panel, plain
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level
from convexnet.settings import setting
from convexnet.status import with_uncertainty


class InversionWithSizes(Inversion):
    """An `Inversion` that adds the body's volume, perimeter, axes and widths to the result."""

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        metrics = estimate.metrics | report.geometry(body)
        return dataclasses.replace(
            estimate, metrics=metrics, notes=estimate.notes + report.misstated(metrics)
        )


@dataclass(kw_only=True)
class IndirectProblem(Declaration, ForwardModel):
    """The base class of problems that recover a body from data through a forward model.

    Write `observed` and `predicted`, and `unknowns` if there are parameters.

    `loss` is the squared `distance` from the data, or `robust`; `auto` is `robust` if there are
    gross outliers. The fit stops improving at the RMS residual `accuracy`, relative to the data.

    Args:
        dim: The dimension, 2 or 3.
        loss: `auto`, `distance` or `robust`.
        accuracy: The relative residual at which to stop.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> issubclass(cn.Lightcurves, cn.IndirectProblem)
        True
    """

    name: ClassVar[str] = "indirect"
    label: ClassVar[str] = "RMS residual"
    training_label: ClassVar[str] = "training residual"
    parametrizations: ClassVar[tuple[str, ...]] = ("support", "gauge")
    optimizers: ClassVar[tuple[str, ...]] = ("lm", "bfgs", "lbfgs")

    dim: int = setting(3, among=(2, 3))
    loss: str = setting("auto", among=("auto", "distance", "robust"))
    accuracy: float = setting(1e-5, above=0, most=1)

    @cached_property
    def inversion(self) -> Inversion:
        return InversionWithSizes(self, self.dim, self.loss, self.accuracy)

    def method(self) -> Inversion:
        return self.inversion

    def restarts(self) -> int:
        return 12 if any(each.spread for each in self.inversion.parameters.values()) else 3

    def details(self, metrics: dict[str, Any]) -> list[str]:
        if "centroid" not in metrics:
            return []
        errors = metrics.get("parameters_uncertainty", {})
        lines = [
            f"{name} = {with_uncertainty(value, errors.get(name, 0.0))}"
            for name, value in metrics["parameters"].items()
        ]
        if "size" in metrics.get("ignores", ()):
            lines.append("the model ignores the size, so the body is saved at volume 1")
        for rival in metrics.get("solutions", [])[1:]:
            values = ", ".join(f"{name} = {x:.6g}" for name, x in rival["parameters"].items())
            lines.append(f"a rival has {values}: RMS {rival['rms_residual']:.4g}, {verdict(rival)}")
        return lines + report.lines(metrics)

    def solution_of(self, body: Body, setup: Setup) -> dict[str, Any]:
        """Return the metrics of a body that the search has offered."""
        return next(r for r in setup.trainer.state.offers() if r.body is body).estimate.metrics

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        (misfits,) = self.inversion.residuals(body, self.solution_of(body, setup)["parameters"])
        return [
            plain(body, "Fitted body"),
            Panel("Residuals", None, "prediction − data", histogram=misfits),
        ]


def verdict(rival: Mapping[str, Any]) -> str:
    """Say in words how a rival solution compares with the best one, by their weighted residuals."""
    told = (
        "the data tells them apart" if rival["told_apart"] else "the data does not tell them apart"
    )
    lead = "about as good"
    if rival["behind"] >= 1:
        lead = f"worse by {rival['behind']:.1f} standard errors"
    return f"{lead}; {told}"


@dataclass(kw_only=True)
class Indirect(IndirectProblem):
    """Recover a body by fitting a forward `model` to measured `values`.

    The model is a function of a shape and of the named `parameters`. As in `Observed`, `deviations`
    are the values' standard deviations, and values with the same label in `groups` may have errors
    in common.

    Args:
        model: A function of a shape and of the parameters, which returns a tensor (m,).
        values: The measured values (m,).
        deviations: Their standard deviations, one for all or one each.
        groups: A label for each value.
        parameters: The further unknowns by name, each a `Parameter` or a starting value.
        dim: The dimension, 2 or 3.
        loss: `auto`, `distance` or `robust`.
        accuracy: The relative residual at which to stop.

    Raises:
        InputError: If the model does not take the parameters, or the values are not finite.

    Example:
        >>> def sizes(shape):
        ...     return torch.stack([shape.area, shape.perimeter, shape.diameter, shape.min_width])
        >>> problem = cn.Indirect(model=sizes, values=[6.28, 9.69, 4, 2], dim=2)
    """

    model: Callable[..., Tensor] | None = None
    values: Any = None
    deviations: Any = None
    groups: Any = None
    parameters: Mapping[str, Parameter | float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model is None or self.values is None:
            raise InputError("Indirect needs a model and values, as in Indirect(model=f, values=y)")
        try:
            inspect.signature(self.model).bind(None, **self.unknowns())
        except TypeError as error:
            raise InputError(
                f"the model must take a shape, and then the parameters by their names: {error}"
            ) from None
        self.method()

    def observed(self) -> Observed:
        return Observed(self.values, self.deviations, self.groups)

    def unknowns(self) -> Mapping[str, Parameter | float]:
        return self.parameters or {}

    def predicted(self, shape: Measurements, **parameters: Tensor) -> Tensor:
        assert self.model is not None
        return self.model(shape, **parameters)
