"""What every problem declares."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.problems.picture import Chart, Panel, plain
from convexnet.search.method import Method
from convexnet.search.setup import Setup
from convexnet.search.solution import Solution
from convexnet.search.stage import Reference
from convexnet.settings import Settings
from convexnet.solvers.solver import Solver


@dataclass
class Declaration(Settings):
    """A shape problem. Its dataclass fields are the `problem.*` keys."""

    section: ClassVar[str] = "problem"
    parametrizations: ClassVar[tuple[str, ...]] = ("gauge", "support")
    optimizers: ClassVar[tuple[str, ...]] = ("bfgs", "lbfgs", "adam")
    solvers: ClassVar[tuple[str, ...]] = ("none",)
    """The choices that can work, with the default first."""

    symmetrize: ClassVar[str] = "orbit"
    label: ClassVar[str] = "value"
    training_label: ClassVar[str] = "training"

    def method(self) -> Method:
        """Return what supplies the stages."""
        raise NotImplementedError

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

    @property
    def columns_logged(self) -> tuple[str, ...]:
        """Columns of the history beyond those that every problem has."""
        return ()

    def choices(self, group: str) -> tuple[str, ...]:
        """Return the parametrizations, optimizers or solvers that work with these settings."""
        return getattr(self, group + "s")

    def abilities(self) -> Collection[str]:
        """Return those that further solvers must supply, where the chosen one lacks them."""
        return ()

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

    def charts(self, solution: Solution) -> dict[str, list[Chart]]:
        """Return further figures for the run's folder, by name."""
        return {}

    def files(self, solution: Solution) -> dict[str, str]:
        """Return further text files for the run's folder, by name."""
        return {}


@dataclass
class Problem(Declaration, Method):
    """A problem that is no formula, and so is its own `Method`."""

    def method(self) -> Method:
        return self
