"""An inner search along rays to infinity, which tells whether its optimum is attained."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from convexnet.functionals.derived.optima import Optimum
from convexnet.functionals.derived.spaces import Chart
from convexnet.optimizers.objective import BREAKDOWNS

_DISTANCES = np.append(3.0 ** np.arange(10), 10.0 ** np.array([5, 6, 8, 10, 12, 16, 24, 40]))
"""The places on a ray, in the coordinates of the charts."""
_BEYOND_REACH = 1e12
"""Beyond this distance a variable cannot be told from its neighbours."""
_ROUNDING = 1e-13
"""The relative error of a value, for each unit of that distance, as far bodies lose digits."""


@dataclass
class Ray:
    """The `losses` at the `places` on a ray from an optimiser; NaN where there is none."""

    start: Optimum
    places: list[list[Chart]]
    losses: np.ndarray

    @property
    def _noise(self) -> np.ndarray:
        return _ROUNDING * _DISTANCES * self.start.unit

    @property
    def gains(self) -> np.ndarray:
        """Which places are clearly better than the start."""
        return self.losses < self.start.loss - self._noise

    @property
    def lowest(self) -> list[Chart]:
        return self.places[int(np.where(self.gains, self.losses, math.inf).argmin())]

    @property
    def runs_away(self) -> bool:
        """Whether the loss falls again and again, and does not turn up before the ray's end, or is
        least where no descent could settle."""
        if not self.gains.any():
            return False
        if _DISTANCES[np.nanargmin(self.losses)] > _BEYOND_REACH and self.gains[-3:].any():
            return True
        first = int(self.gains.argmax())
        changes = np.diff(self.losses[first:])
        return bool((changes <= 0).all() and (changes < 0).sum() >= min(2, len(changes)))


def rays_from(start: Optimum, loss: Callable[[list[Chart]], float | None]) -> Iterator[Ray]:
    """Yield the rays along each unbounded coordinate, and along two diagonals of them."""
    charts = start.charts
    free = np.repeat([chart.unbounded for chart in charts], [chart.size for chart in charts])
    axes, ends = np.eye(len(free))[free], np.cumsum([chart.size for chart in charts])[:-1]
    if len(axes) > 1:
        axes = np.vstack([axes, axes.sum(0), (-1.0) ** np.arange(len(axes)) @ axes])

    def tried(place: list[Chart]) -> float | None:
        try:
            return loss(place)
        except BREAKDOWNS:
            return None

    for axis in (*axes, *-axes):
        steps = (
            zip(charts, np.split(distance * axis, ends), strict=True) for distance in _DISTANCES
        )
        places = [[chart.widened(z) for chart, z in step] for step in steps]
        with np.errstate(all="ignore"):
            losses = np.array([tried(place) for place in places], float)
        yield Ray(start, places, losses)
