"""The one loop that runs every method, keeps the best iterate and decides when to stop."""

from __future__ import annotations

import enum
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from convexnet.errors import Inadmissible
from convexnet.optimizers.objective import Objective
from convexnet.settings import Settings, setting
from convexnet.status import Status


class Iterate(NamedTuple):
    x: Tensor
    loss: float


class Effort(enum.Enum):
    """What one step of a method achieves, as the number of them that match a quasi-Newton step."""

    SECOND_ORDER = 0.1
    QUASI_NEWTON = 1.0
    FIRST_ORDER = 3.0


@dataclass
class Optimizer(Settings):
    """A method with its budget for a whole run, in `steps` and in `seconds` (null: no limit).

    It has converged when the loss falls by less than `tolerance`, relative, over `window` steps;
    null leaves the tolerance to the problem.
    """

    section: ClassVar[str] = "optimizer"
    effort: ClassVar[Effort] = Effort.QUASI_NEWTON
    window: ClassVar[int] = 30
    needs_residuals: ClassVar[bool] = False

    steps: int | None = setting(None, least=0)
    seconds: float | None = setting(None, above=0)
    tolerance: float | None = setting(None, least=0)

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        """Yield one finite iterate a step, and end when no further step can be found."""
        raise NotImplementedError


@dataclass(frozen=True)
class Minimum:
    """The result of `minimize`: the best iterate, the number of steps taken, and why the run
    ended."""

    x: Tensor
    loss: float
    steps: int
    status: Status


def minimize(
    objective: Objective,
    x: Tensor,
    method: Optimizer,
    *,
    steps: int | None = None,
    seconds: float | None = None,
    tolerance: float = 1e-10,
    goal: float = -math.inf,
    window: int | None = None,
    observe: Callable[[Iterate], bool | None] | None = None,
) -> Minimum:
    """Minimise from x and return the best finite iterate; on minibatches, the last.

    `steps`, `seconds` and `window` default to the method's. A loss at or below `goal` is enough.
    `observe` gets the best iterate after each step, and interrupts the run by returning True.
    """
    if steps is None:
        steps = 1000 if method.steps is None else method.steps
    seconds = method.seconds if seconds is None else seconds
    deadline = math.inf if seconds is None else time.monotonic() + seconds
    tolerance = tolerance if method.tolerance is None else method.tolerance
    best = Iterate(x.detach(), objective.value(x))
    if not math.isfinite(best.loss):
        raise Inadmissible("the objective is not finite at the starting point")
    record = [best.loss]

    def settled(window: int) -> bool:
        if objective.by_batches or len(record) <= window:
            return False
        return record[-1 - window] - best.loss <= tolerance * abs(best.loss)

    iterates = method.iterates(objective, best, steps)
    while True:
        if best.loss <= goal or settled(window or method.window):
            status = Status.CONVERGED
        elif len(record) > steps or time.monotonic() >= deadline:
            status = Status.BUDGET
        elif (current := next(iterates, None)) is None:
            status = Status.CONVERGED if settled(1) else Status.STALLED
        else:
            best = current if objective.by_batches or current.loss < best.loss else best
            record.append(best.loss)
            if not (observe and observe(best)):
                continue
            status = Status.INTERRUPTED
        return Minimum(best.x, best.loss, len(record) - 1, status)
