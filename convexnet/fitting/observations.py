"""What a fit needs to know of its data, whatever was measured."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.search.networks.least_squares import Residual

GROSS = 0.2
"""A misfit that exceeds the noise by this share of the body's radius is a gross error."""
_MOST_PRECISE = 2e-3
"""The least standard deviation that a row may have, as a share of the median one."""


@dataclass
class Observations:
    """The data of a fit, one observation a row, in working units.

    `rows` are in random order, so that any first few are a fair sample. They refer to `origin` and
    `unit`, so that single precision suffices at any offset and scale. `center` and `transform`, in
    those terms, make the data about as round as the unit ball. Gross `outliers` take no part in
    these, whatever the loss: they could put the centre outside.
    """

    kind: ClassVar[str]

    rows: np.ndarray
    origin: np.ndarray
    unit: float
    center: np.ndarray
    transform: np.ndarray
    fixed_center: bool = False
    outliers: bool = False
    _: KW_ONLY
    deviations: np.ndarray | None = None
    """Each row's standard deviation, by which it is weighted; None if they are alike."""
    stated: bool = False
    """Whether the user has stated the deviations, so that their size counts too."""
    copies: int = 1
    """How many rows have one error in common."""
    groups: np.ndarray | None = None
    """Each row's group, numbered from 0. The errors within a group may be correlated in any way."""

    def part(self, index: np.ndarray) -> Self:
        deviations = None if self.deviations is None else self.deviations[index]
        return replace(self, rows=self.rows[index], deviations=deviations)

    @property
    def typical_deviation(self) -> float:
        """The standard deviation of a row of weight 1. The squared weights have the mean 1."""
        return 1.0 if self.deviations is None else float(np.mean(self.deviations**-2.0) ** -0.5)

    def state(self, deviations: np.ndarray | None) -> None:
        """Take the user's deviations, in their units. One row of far more weight than all others
        would leave those to rounding, so none counts as more precise than a share of the median."""
        if deviations is not None:
            least = _MOST_PRECISE * np.median(deviations)
            self.deviations, self.stated = deviations.clip(least) / self.unit, True

    def weights(self, count: int) -> np.ndarray:
        """Return the factors of the first `count` residuals."""
        if self.deviations is None:
            return np.ones(min(count, len(self.rows)))
        return self.typical_deviation / self.deviations[:count]

    def residuals(self, body: Body, count: int, paper: bool) -> tuple[Tensor, int, Residual]:
        """Return the nodes of the first `count` rows, the order of the jet, and the residual."""
        raise NotImplementedError

    def fence(self, body: Body) -> tuple[Tensor, Tensor]:
        """Return directions, and the least value that the network should have in each."""
        raise NotImplementedError

    def exact_at(self, body: Body, u: Tensor) -> Self:
        """Return observations of the body at the points `body(u)`, without error."""
        raise NotImplementedError

    def in_gaps(self, body: Body, u: np.ndarray) -> np.ndarray:
        """Mark the directions in which the fence, and not the data, has shaped the body."""
        return np.zeros(len(u), bool)

    def simulated(self, body: Body, deviation: float, pairs: int) -> Self | None:
        """Return observations of the body like these, in pairs with opposite errors, whose rows of
        weight 1 have this deviation. None if errors of mean 0 cannot bias the fit."""
        return None

    def rounded_otherwise(self, body: Body, count: int) -> np.ndarray | None:
        """For data whose errors are those of a grid, return the residuals (k, count) that other
        positions of the grid would give. Such errors are not independent."""
        return None
