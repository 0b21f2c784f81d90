"""A convex set from points that are labelled inside or outside."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.fitting.sets.separating import Separating
from convexnet.problems.sets.declaration import SetProblem, percent
from convexnet.settings import Array, setting


@dataclass
class Membership(SetProblem):
    """Learn a convex set from the rows of `data`, which are labelled inside or outside.

    `labels` is a column's name or number, or has a label for each row. 1, true, yes, inside and
    feasible mean inside; `inside` names any other such label. `false_inside` bounds the share of
    future points outside that are taken for inside, if they are exchangeable with those in the
    data. The value is the share of held-out points that the set gets wrong.

    Args:
        data: A table, an array (n, d) or a data frame, with a point in each row.
        labels: The column of the labels, or a label for each row.
        inside: The label of the points inside.
        false_inside: The bound on the share of points outside that are taken for inside.
        columns: The columns to use, by name or counted from 1.
        decimal: `point` or `comma`, where the file leaves its decimal mark open.
        skip_nan: Whether to leave out rows with a gap, rather than refuse them.

    Raises:
        InputError: If the data cannot be read or used, or an argument is outside its range.

    Example:
        >>> points = np.random.default_rng(0).normal(size=(500, 2))
        >>> problem = cn.Membership(points, np.abs(points).sum(1) < 1)
    """

    name: ClassVar[str] = "membership"
    label: ClassVar[str] = "share of held-out errors"

    labels: str | int | Array | list[Any] | None = None
    inside: str | float | bool | None = None
    false_inside: float | None = setting(None, above=0, most=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.labels is None and self.data is not None:
            raise InputError("problem=membership needs labels; name their column in problem.labels")
        samples = self.read(labels=self.labels, inside=self.inside)
        self._method = Separating(samples, self.false_inside)

    def method(self) -> Separating:
        return self._method

    def details(self, metrics: dict[str, Any]) -> list[str]:
        if "test_points" not in metrics:
            return []
        tried = ", ".join(
            f"{name} {percent(round(x, 5))}" for name, x in metrics["candidates"].items()
        )
        return [
            self.what_was_read(metrics),
            f"on {metrics['test_points']} held-out points, with 95 % intervals, as the ± above is:",
            _errors(metrics, "false_inside", "outside are taken for inside"),
            _errors(metrics, "false_outside", "inside are taken for outside"),
            *_guarantee(metrics),
            f"chosen: {metrics['chosen']}, by the errors on other held-out rows: {tried}",
        ]

    def dots(self, body: Body, rows: np.ndarray) -> dict[str, np.ndarray]:
        inside = self._method.inside[rows]
        return {"labelled inside": rows[inside], "labelled outside": rows[~inside]}


def _errors(metrics: dict[str, Any], name: str, words: str) -> str:
    (events, count), (low, high) = metrics[f"{name}_counts"], map(percent, metrics[f"{name}_range"])
    return f"  {events} of {count} {words}: {percent(metrics[name])} ({low} to {high})"


def _guarantee(metrics: dict[str, Any]) -> list[str]:
    if "false_inside_bound" not in metrics:
        return []
    return [
        "guarantee: a new point outside is taken for inside with a probability of at most "
        f"{100 * metrics['false_inside_bound']:.12g} %, if it is exchangeable with the rows "
        "outside: from the same distribution, independently and without drift",
        f"that is a mean over calibrations; with {metrics['calibration_points']} calibration "
        f"points, 39 of 40 sets stay below {percent(metrics['false_inside_at_most'])}",
    ]
