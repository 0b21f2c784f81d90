"""What every problem declares."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.problems.picture import Chart, Panel, plain
from convexnet.search.driver.solution import Solution
from convexnet.search.method import Method
from convexnet.search.revolution.method import Revolution
from convexnet.search.setup import Setup
from convexnet.search.stage import Reference
from convexnet.settings import Settings
from convexnet.solvers.solver import Solver


class _RemembersKeys(abc.ABCMeta):
    """Notes a problem's keys when its construction has ended, subclasses' steps included."""

    def __call__(cls, *values: Any, **keys: Any) -> Any:
        problem = super().__call__(*values, **keys)
        problem._built_with = problem._keys()
        return problem


@dataclass
class Declaration(Settings, metaclass=_RemembersKeys):
    """A shape problem. Its dataclass fields are the `problem.*` keys."""

    section: ClassVar[str] = "problem"
    parametrizations: ClassVar[tuple[str, ...]] = ("gauge", "support")
    optimizers: ClassVar[tuple[str, ...]] = ("bfgs", "lbfgs", "adam")
    solvers: ClassVar[tuple[str, ...]] = ("none",)
    """These three tuples name the choices that can work, each with the default first."""

    symmetrize: ClassVar[str] = "orbit"
    label: ClassVar[str] = "value"
    training_label: ClassVar[str] = "training"

    def _keys(self) -> list[list[Any]]:
        values = (getattr(self, field.name, None) for field in dataclasses.fields(self))
        return [list(value) if isinstance(value, list) else [value] for value in values]

    def refresh(self) -> None:
        """If a key has been changed, check the keys, and drop what was derived from them."""
        now = self._keys()
        before = getattr(self, "_built_with", now)
        if [list(map(id, each)) for each in now] == [list(map(id, each)) for each in before]:
            return
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)
        self.__post_init__()
        self._built_with = self._keys()

    def method(self) -> Method:
        """Return the `Method` that supplies the search with its starts, stages and checks."""
        raise NotImplementedError

    @property
    def dimension(self) -> int:
        return self.dim  # type: ignore[attr-defined]

    @property
    def title(self) -> str:
        """The name of the value, as it is shown to the user."""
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
        """Return the solver abilities that the problem needs. Further solvers supply any that the
        chosen one lacks."""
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

    def revolution(self, imposed: bool) -> Revolution | None:
        """Return the method among bodies of revolution: for `symmetry=revolution` if that is
        `imposed`, and else if the problem has an axis, and a run should try it first."""
        if imposed:
            raise InputError(
                f"symmetry=revolution is for problems that optimise a formula, and not for "
                f"problem={self.name}; use a finite symmetry such as cyclic24"
            )
        return None

    def restarts(self) -> int:
        """Return the default number of starts."""
        return 1

    def reference(self) -> Reference | None:
        """Return the published value to compare with, if there is one."""
        return None

    def details(self, metrics: dict[str, Any]) -> list[str]:
        """Return lines for the closing summary, with the metrics that matter most."""
        return []

    def members(self, body: Body) -> list[Body]:
        """Return the single bodies, where the problem trains a batch of them."""
        return [body]

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        """Return the panels of the figure that shows a body."""
        return [plain(body)]

    def charts(self, solution: Solution) -> dict[str, list[Chart]]:
        """Return further figures for the run's folder, by name."""
        return {}

    def files(self, solution: Solution) -> dict[str, str]:
        """Return further text files for the run's folder, by name."""
        return {}


@dataclass
class Problem(Declaration, Method):
    """The base class of problems that are not a formula in the functionals.

    Such a problem is its own `Method`: a subclass writes `start`, `stage`, `check` and `tolerance`.

    Example:
        >>> all(hasattr(cn.Problem, name) for name in ("start", "stage", "check", "tolerance"))
        True
    """

    def method(self) -> Method:
        return self
