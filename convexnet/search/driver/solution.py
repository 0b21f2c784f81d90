"""What a search returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from convexnet.bodies.body import Body
from convexnet.io.progress import summary
from convexnet.search.stage import Reference
from convexnet.status import Status


@dataclass(frozen=True)
class Solution:
    """The outcome of a search. `value` and `error` are those of `body`, from the check.

    Args:
        body: The best shape.
        value: Its checked value.
        error: The estimate of that value's error.
        training_value: The value on the optimiser's own discretisation.
        status: How the run ended; use the value only if `status.ok`.
        message: The same in words, with a remedy.
        reference: The published value, if there is one.
        evaluations: How often the objective was computed.
        seconds: The time of the search.
        metrics: Further numbers, as in `result.json`.
        notes: Warnings.
        runners_up: The bodies of the other local optima.
        problem: The problem's name.
        label: What the value is.
        details: The further lines of the summary.
        panels: The function that gives what `plot` draws.

    Example:
        >>> solution = cn.solve(cn.Custom(maximize="area / diameter^2", vertices=3))
        >>> solution.status.ok, solution.metrics["structure"]["name"]
        (True, 'equilateral triangle')
    """

    body: Body
    value: float
    error: float
    training_value: float
    status: Status
    message: str
    reference: Reference | None
    evaluations: int
    seconds: float
    metrics: dict[str, Any]
    notes: list[str]
    runners_up: list[Body] = field(default_factory=list)
    """The bodies of the other local optima, as `metrics["optima"]` lists them."""
    problem: str = "problem"
    label: str = "value"
    details: list[str] = field(default_factory=list)
    """The problem's name, what its value is, and the further lines of the summary."""
    panels: Callable[[], list[Any]] | None = field(default=None, repr=False)
    """Gives what `plot` draws. It holds the problem, and is left out of a copy or a pickle."""

    def __str__(self) -> str:
        return summary(vars(self) | {"reference": self.reference and vars(self.reference)})

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"panels": None}
