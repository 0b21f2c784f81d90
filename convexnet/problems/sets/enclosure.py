"""The least convex set that holds a share of future points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.fitting.sets.enclosing import Enclosing
from convexnet.fitting.sets.learner import gauges_of
from convexnet.problems.sets.declaration import SetProblem, percent
from convexnet.settings import setting


@dataclass
class Enclosure(SetProblem):
    """Find a convex set of least volume that holds the share `coverage` of future points.

    The rows of `data` are samples. Some of them only calibrate the set's size, which guarantees the
    coverage if new points are exchangeable with them. With `coverage=1` the set holds all given
    points, and nothing is promised of others. The value is the volume, and `accuracy` is the
    relative error bar to aim for where that is sampled.

    Args:
        data: A table, an array (n, d) or a data frame, with a sample in each row.
        coverage: The share of future points to hold.
        accuracy: The relative error bar to aim for in a sampled volume.
        columns: The columns to use, by name or counted from 1.
        decimal: `point` or `comma`, where the file leaves its decimal mark open.
        skip_nan: Whether to leave out rows with a gap, rather than refuse them.

    Raises:
        InputError: If the data cannot be read or used, or an argument is outside its range.

    Example:
        >>> points = np.random.default_rng(0).exponential(size=(500, 2))
        >>> problem = cn.Enclosure(points, coverage=0.8)
    """

    name: ClassVar[str] = "enclosure"
    label: ClassVar[str] = "volume"

    coverage: float = setting(0.9, above=0, most=1)
    accuracy: float = setting(0.01, above=0, most=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._method = Enclosing(self.read(), self.coverage, self.accuracy)

    def method(self) -> Enclosing:
        return self._method

    def details(self, metrics: dict[str, Any]) -> list[str]:
        if "volume" not in metrics:
            return []
        volume, ellipsoid, box = (metrics[k] for k in ("volume", "ellipsoid_volume", "box_volume"))
        where = "all rows" if metrics["coverage"] == 1 else "held-out rows"
        tried = ", ".join(f"{name} {x:.3g}" for name, x in metrics["candidates"].items())
        return [
            self.what_was_read(metrics),
            *_guarantee(metrics),
            f"that is {volume / ellipsoid:.3g} of the covariance ellipsoid's volume "
            f"({ellipsoid:.4g}) and {volume / box:.3g} of the box's ({box:.4g}), at the same "
            "coverage",
            f"chosen: {metrics['chosen']}, by the volumes on {where}: {tried}",
        ]

    def dots(self, body: Body, rows: np.ndarray) -> dict[str, np.ndarray]:
        inside = gauges_of(body, self.samples.points[rows]) <= 1
        return {"in the set": rows[inside], "not in it": rows[~inside]}


def _guarantee(metrics: dict[str, Any]) -> list[str]:
    if metrics["coverage"] == 1:
        return ["the set holds all the given points; nothing is promised of future ones"]
    low, high = map(percent, metrics["coverage_range"])
    return [
        f"guarantee: a new point lies in the set with a probability of at least "
        f"{100 * metrics['coverage']:.12g} %, if it is exchangeable with the rows: from the same "
        "distribution, independently and without drift",
        f"that is a mean over calibrations; with {metrics['calibration_points']} calibration "
        f"points, 19 of 20 sets cover between {low} and {high}, or more if rows repeat",
    ]
