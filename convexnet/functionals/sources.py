"""Whether the nodes of a grid see the data of an energy, such as a narrow source."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import Undefined
from convexnet.functionals.narrow import Features
from convexnet.solvers.energies.grid import BOUNDARY, Grid
from convexnet.solvers.energies.trials import Trials

_UNRESOLVED = 0.1
"""A grid that misses this share of an energy's data has no value."""


class _Frozen(Trials):
    """Trial functions whose values and derivatives are constants, so that an integrand becomes a
    function of the place alone. `missed` is the largest share of such a function that the grid may
    have missed so far, and `surely` what it has missed for certain."""

    def __init__(self, grid: Grid, body: Body, name: str) -> None:
        super().__init__(grid.nodes, lambda region: body.center, len(grid.sizes))
        self.body, self.name, self.width, self.missed = body, name, 1 + body.dim, 0.0
        self.surely = 0.0
        self.generic = np.linspace(0.3, 0.7, self.count * self.width)
        self.constants = self.generic

    def jet(self, function: int, points: Tensor) -> Sequence[Tensor]:
        return points.new_tensor(self.constants[function * self.width :][: self.width]).unbind()

    def integral(self, integrand: Callable[..., Tensor], region: int) -> Tensor:
        """The terms of an energy differ in size by any factor. So each channel is changed on its
        own, and the change of the integrand is what the grid must integrate."""
        points, weights, normals = self.nodes(region)
        offsets = self.nodes(BOUNDARY).points[0] - self.body.center

        def features(constants: np.ndarray, less: np.ndarray | None) -> Features:
            def function(points: Any, normals: Any, curvatures: Any = None) -> Any:
                self.constants = constants
                value = integrand(points, normals)
                if less is not None:
                    self.constants = less
                    value = value - integrand(points, normals)
                return value.expand(points.shape[:-1])

            return Features(function, self.body, offsets, region == BOUNDARY)

        whole = features(self.generic, None)
        if whole.height:
            zero = np.zeros(len(self.generic))
            for part in (features(zero, None), *(features(x, zero) for x in np.diag(self.generic))):
                terms = part.function(points, normals) * weights
                if terms.isfinite().all():
                    self._compare(terms, *part.integral(f"an integral in {self.name}"))
        return (whole.function(points, normals) * weights).sum()

    def _compare(self, terms: Tensor, value: Tensor, error: float) -> None:
        size = max(float(terms.abs().sum()), abs(float(value)))
        if size and math.isfinite(size):
            difference = abs(float(terms.sum() - value))
            self.missed = max(self.missed, (difference + error) / size)
            self.surely = max(self.surely, (difference - error) / size)


@torch.no_grad()
def missed_share(energy: Callable[[Trials], Tensor], grid: Grid, body: Body, name: str) -> float:
    """Return the relative error with which the grid integrates the narrow features of an energy's
    sources and coefficients; 0 if they have none. Refuse an energy whose data it hardly sees."""
    trials = _Frozen(grid, body, name)
    energy(trials)
    if trials.surely > _UNRESOLVED or trials.missed > 1 / _UNRESOLVED:
        raise Undefined(
            f"{name} has a source or a coefficient that is too narrow for this shape, so it is not "
            "resolved; widen it, or use a smaller shape"
        )
    return trials.missed
