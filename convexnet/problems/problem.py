"""What a problem tells the search."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.optimizers.driver import Iterate, Optimizer
from convexnet.optimizers.objective import Objective
from convexnet.problems.picture import Panel, plain
from convexnet.settings import Settings
from convexnet.solvers.solver import Solver

if TYPE_CHECKING:
    from convexnet.problems.setup import Setup


@dataclass
class Level:
    """How far a candidate has come. `index` counts the stages of the problem's schedule that it
    has passed, `refinement` the checks that it has failed. `memory` is the problem's own, as JSON.
    """

    index: int = 0
    refinement: int = 0
    memory: dict[str, Any] = field(default_factory=dict)


@dataclass
class Stage:
    """One minimisation at a fixed discretisation.

    `body` and `value` give the shape and its training value at a point. `describe` gives the
    numbers to log at an iterate, at no cost. `steps` is counted in quasi-Newton steps. `method`
    replaces the user's optimizer, and `close` runs at the end, with the best point.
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


@dataclass
class Estimate:
    """The checked value of a shape, with an estimate of its discretisation error.

    `violation` is by how much constraints fail, beyond their tolerance. A `finding` ends the
    search with that message; `notes` are passed on to the user. Shapes are compared by their
    value, or by `rank` (smaller is better) where the value must not take part in the choice.
    """

    value: float
    error: float
    metrics: dict[str, Any] = field(default_factory=dict)
    violation: float = 0.0
    finding: str | None = None
    notes: list[str] = field(default_factory=list)
    rank: float | None = None


@dataclass(frozen=True)
class Reference:
    value: float
    source: str


@dataclass
class Problem(Settings):
    """A shape problem. Its dataclass fields are the `problem.*` keys.

    A subclass supplies `start`, `stage` and `check`; `FunctionalProblem` does so from a formula.
    """

    section: ClassVar[str] = "problem"
    parametrizations: ClassVar[tuple[str, ...]] = ("gauge", "support")
    optimizers: ClassVar[tuple[str, ...]] = ("bfgs", "lbfgs", "adam")
    solvers: ClassVar[tuple[str, ...]] = ("none",)
    """The choices that can work, with the default first."""

    symmetrize: ClassVar[str] = "orbit"
    label: ClassVar[str] = "value"
    training_label: ClassVar[str] = "training"
    columns_logged: ClassVar[tuple[str, ...]] = ()
    """Columns of the history beyond those that every problem has."""

    most_refinements: ClassVar[int] = 4

    @property
    def dimension(self) -> int:
        return self.dim  # type: ignore[attr-defined]

    @property
    def title(self) -> str:
        """What the value is, in words."""
        return self.label

    @property
    def sense(self) -> int:
        """+1 if smaller values are better, −1 if larger ones are."""
        return 1

    def choices(self, group: str) -> tuple[str, ...]:
        """Return the parametrizations, optimizers or solvers that work with these settings."""
        return getattr(self, group + "s")

    def require(self, solver: Solver) -> None:
        """Refuse a solver of the user's own that cannot serve this problem."""
        raise InputError(f"problem={self.name} solves no PDE; use solver=none")

    def unused(self) -> dict[str, str]:
        """Return the config keys that have no effect with these settings, each with the reason."""
        return {}

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        """Return the group to impose; `requested` is None when the choice is the problem's."""
        return np.eye(self.dimension)[None] if requested is None else requested

    def restarts(self) -> int:
        return 1

    def start(self, setup: Setup, seed: int) -> Body:
        raise NotImplementedError

    def adopt(self, body: Body, setup: Setup) -> Body:
        """Turn the user's shape into a starting shape."""
        return setup.adopt(body)

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        raise NotImplementedError

    def finish(self, body: Body, setup: Setup) -> Body:
        """Return the body as it is checked and saved."""
        return body

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        """Recompute the value on a finer discretisation that differs from the stage's."""
        raise NotImplementedError

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        """Add what is worth computing for the final shape only, such as a second method."""
        return estimate

    def gap(self, estimate: Estimate, training_value: float) -> float:
        """Return by how much the check differs from training, or its error if that is larger."""
        return max(abs(estimate.value - training_value), estimate.error)

    def tolerance(self, value: float, setup: Setup) -> float:
        """Return the largest `gap` that confirms a value."""
        raise NotImplementedError

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        """Tell whether the stage that gave this estimate is the last."""
        return True

    def shortfall(self, estimate: Estimate) -> str | None:
        """Say so if the search ended short of an accuracy that it aimed for."""
        return None

    def reference(self) -> Reference | None:
        return None

    def details(self, metrics: dict[str, Any]) -> list[str]:
        """Return lines for the closing summary, with the metrics that matter most."""
        return []

    def members(self, body: Body) -> list[Body]:
        """Return the single bodies, where the problem trains a batch of them."""
        return [body]

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        return [plain(body)]
