"""What passes between a method and the search: levels, stages and estimates."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.optimizers.driver import Iterate, Optimizer
from convexnet.optimizers.objective import Objective


@dataclass
class Course:
    """What a candidate carries from one stage of the engine to the next."""

    size: float | None = None
    """The objective's order of magnitude, to which the multipliers refer."""
    start: float = math.nan
    extent: list[float] | None = None
    """The objective, and the body's `extent`, before the first stage."""
    finding: str | None = None
    """How the body has degenerated since."""
    multipliers: list[list[float]] = field(default_factory=list)
    shifts: list[float] = field(default_factory=list)
    """The `multipliers` and the shift of each constraint. A shift makes up for what smoothing and
    the nodes hide of the constraint."""
    resolved_by: int | None = None
    """The stage whose sizes already resolve the body."""
    kinked: bool = False
    """Whether smoothing changes the objective, as where eigenvalues meet."""
    last_change: float = 0.0
    """By how much the latest stage has changed the checked value."""


@dataclass
class Level:
    """How far a candidate has come. `index` counts the stages that it has passed, and `refinement`
    the checks that it has failed. `memory` is for a method of the user's own, as JSON.

    Args:
        index: The number of stages that have been passed.
        refinement: The number of checks that have failed.
        course: What the built-in engine carries from stage to stage.
        memory: What a method of your own carries.

    Example:
        >>> nodes = 100 * 2 ** cn.Level(index=2).index
    """

    index: int = 0
    refinement: int = 0
    course: Course = field(default_factory=Course)
    memory: dict[str, Any] = field(default_factory=dict)


@dataclass
class Stage:
    """One minimisation at a fixed discretisation.

    `body` and `value` give the shape and its training value at a point. `describe` gives the
    numbers to log at an iterate, at no cost. `steps` is counted in quasi-Newton steps. `method`
    replaces the user's optimizer, and `close` runs at the end, with the best point.

    Args:
        objective: The loss.
        start: The first point.
        body: The function from a point to its shape.
        value: The function from a point to its training value.
        describe: The function from an iterate to the numbers to log.
        steps: The most steps.
        tolerance: The relative decrease at which to end.
        goal: The loss at which to end.
        method: An optimizer in place of the user's.
        close: What to call with the best point.
        window: The steps over which the tolerance counts.

    Example:
        >>> shapes = cn.Coordinates(cn.GaugeBody(cn.SublinearNet(2)))
        >>> loss = cn.Objective(lambda x: (shapes(x).volume() - 1) ** 2)
        >>> stage = cn.Stage(loss, shapes.start, shapes, loss.value, lambda best: {}, steps=50)
    """

    objective: Objective
    start: Tensor
    body: Callable[[Tensor], Body]
    value: Callable[[Tensor], float]
    describe: Callable[[Iterate], dict[str, float]]
    steps: int
    tolerance: float = 1e-9
    goal: float = -math.inf
    method: Optimizer | None = None
    close: Callable[[Tensor], None] = lambda x: None
    window: int | None = None
    """The steps over which `tolerance` counts, in place of the optimizer's own number."""


@dataclass
class Estimate:
    """The checked value of a shape, with an estimate of its discretisation error.

    `violation` is by how much constraints fail, beyond their tolerance. A `finding` ends the
    search with that message; `notes` are passed on to the user. Shapes are compared by their
    value, or by `rank` (smaller is better) where the value must not take part in the choice.

    Args:
        value: The shape's value.
        error: The estimate of that value's error.
        metrics: Further numbers for the result, as JSON.
        violation: By how much the constraints fail.
        finding: Why the search should end.
        notes: Warnings for the user.
        rank: What shapes are compared by, in place of the value.
        handicap: What the value may owe to a tolerated violation.

    Example:
        >>> estimate = cn.Estimate(3.14159, 1e-5, notes=["the mesh is coarse"])
    """

    value: float
    error: float
    metrics: dict[str, Any] = field(default_factory=dict)
    violation: float = 0.0
    finding: str | None = None
    notes: list[str] = field(default_factory=list)
    rank: float | None = None
    handicap: float = 0.0
    """What the value may owe to a violation that is tolerated; it counts against it."""


@dataclass(frozen=True)
class Reference:
    """A published value.

    Args:
        value: The number.
        source: Where it was published.

    Example:
        >>> reference = cn.Reference(8.0, "the square; Mahler")
    """

    value: float
    source: str
