"""What a fit needs to know of a forward model."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.errors import InputError
from convexnet.functionals.measurements import Measurements

Values = dict[str, float]
"""The values of a model's parameters, by name."""


@dataclass(frozen=True)
class Parameter:
    """An unknown parameter of a forward model, which is fitted together with the shape.

    It starts at `value`, and further starts lie within `spread` of that. With a `deviation`, the
    value is also a measurement with that standard deviation.

    Args:
        value: The first start.
        spread: How far the other starts may lie from it.
        deviation: Its standard deviation, if it has been measured.

    Example:
        >>> tilt = cn.Parameter(0.0, spread=0.5)
    """

    value: float
    spread: float = 0.0
    deviation: float | None = None


@dataclass
class Observed:
    """The data to which a forward model is fitted.

    `values` (m,) are the measurements. `deviations` are their standard deviations, one for all or
    one each. Values with the same label in `groups` may have errors in common, as in one night.

    Args:
        values: The measurements.
        deviations: Their standard deviations.
        groups: A label for each value.

    Raises:
        InputError: If there are fewer than four finite values, or the sizes differ.

    Example:
        >>> observed = cn.Observed([1.0, 1.2, 0.9, 1.1], deviations=0.05)
    """

    values: np.ndarray
    deviations: np.ndarray | float | None = None
    groups: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.values = _numbers(self.values, "values")
        count = len(self.values)
        if count < 4 or not self.values.any():
            raise InputError("a fit needs at least 4 measured values, and not all of them 0")
        if self.deviations is not None:
            given = _numbers(self.deviations, "deviations")
            if len(given) not in (1, count) or not (given > 0).all():
                raise InputError(f"give one positive deviation, or one for each of {count} values")
            self.deviations = np.broadcast_to(given, count).copy()
        if self.groups is not None:
            if np.shape(self.groups) != (count,):
                raise InputError(f"give a group for each of the {count} values, or none")
            self.groups = np.unique(self.groups, return_inverse=True)[1]


def _numbers(given: object, name: str) -> np.ndarray:
    try:
        row = np.atleast_1d(np.array(given.tolist() if isinstance(given, Tensor) else given, float))
    except (TypeError, ValueError):
        raise InputError(f"the measured {name} must be numbers; give an array") from None
    if row.ndim != 1 or not np.isfinite(row).all():
        raise InputError(
            f"the measured {name} must be one row of finite numbers; leave out the rest"
        )
    return row


class ForwardModel:
    """A map from a shape, and any further parameters, to the values that would be measured.

    Write `observed` and `predicted`, and `unknowns` if there are parameters.
    """

    by_areas: ClassVar[bool] = False
    """Whether the model sees only `shape.elements`, and has `derivatives` in their areas."""

    about_z: ClassVar[bool] = False
    """Whether the last of the axes in `axis_ratios` is the z-axis, rather than the shortest."""

    widening: ClassVar[float] = 1.0
    """The factor by which simulations have shown the standard errors to be too small."""

    def observed(self) -> Observed:
        """Return the measured data."""
        raise NotImplementedError

    def unknowns(self) -> Mapping[str, Parameter | float]:
        """Return the parameters to fit, by name, each as a `Parameter` or a starting value."""
        return {}

    def predicted(self, shape: Measurements, **parameters: Tensor) -> Tensor:
        """Return what would be measured (m,) on this shape."""
        raise NotImplementedError

    def derivatives(
        self, normals: Tensor, areas: Tensor, slopes: Tensor, **parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the prediction (m,), and its derivatives (m, p + k): in p numbers that move the
        areas (n,) with these `slopes` (n, p), and then in the k parameters."""
        raise NotImplementedError

    def expectations(self, normals: Tensor, areas: Tensor) -> Tensor:
        """Return the residuals (e,) of priors on the surface, in standard deviations. It is called
        only if the model sets `by_areas`."""
        return areas[:0]

    def same(self, first: Values, second: Values) -> bool:
        """Tell whether two fits have found the same parameters."""
        return all(
            abs(first[name] - second[name]) <= 0.05 * (each.spread or abs(second[name]))
            for name, each in parameters_of(self).items()
        )


def parameters_of(model: ForwardModel) -> dict[str, Parameter]:
    """Return the model's unknowns, each as a validated `Parameter`."""

    def finite(number: object) -> bool:
        return isinstance(number, numbers.Real) and bool(np.isfinite(float(number)))

    found = {}
    for name, given in model.unknowns().items():
        given = given if isinstance(given, Parameter) else Parameter(given)
        if not (finite(given.value) and finite(given.spread) and str(name).isidentifier()):
            raise InputError(
                f"the parameter {name!r} needs a name, a finite number to start from, and a "
                "finite spread"
            )
        if given.deviation is not None and not (finite(given.deviation) and given.deviation > 0):
            raise InputError(f"the deviation of the parameter {name!r} must be positive, or None")
        found[name] = Parameter(float(given.value), abs(float(given.spread)), given.deviation)
    return found
