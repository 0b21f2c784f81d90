"""The user's own problem: a formula in the functionals, under constraints."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.functionals.invariance import Invariances, invariances
from convexnet.functionals.measurements import Measurements, shape_function
from convexnet.functionals.tracing import traced
from convexnet.problems.derived import with_derived_bodies
from convexnet.problems.energies import solution_panels
from convexnet.problems.formula import FunctionalProblem, limit_of
from convexnet.problems.newton.anchored import anchored_family
from convexnet.problems.picture import BEST, Panel, outline, plain
from convexnet.search.constraints.containment import Containment
from convexnet.search.description import Description
from convexnet.search.setup import Setup
from convexnet.settings import FormulaText, setting
from convexnet.solvers.catalogue import only_by_meridian
from convexnet.status import optima_in_words

_ROUNDING = 1e-12
"""A smaller relative violation is that of floating-point arithmetic."""


@dataclass(kw_only=True)
class Custom(FunctionalProblem):
    """The user's own problem: optimise a formula in a body's functionals, under constraints.

    Give `minimize` or `maximize`: a formula, or a function of `Measurements`. `subject_to` holds
    the constraints, and `feasibility` is the relative violation up to which one counts as met. With
    `vertices` or `facets`, only polytopes with at most that many are admissible.

    Args:
        minimize: The formula or function to make least.
        maximize: The one to make greatest, in its place.
        subject_to: A constraint such as `diameter <= 1`, a function that must be at most 0, or a
            list of those.
        dim: The dimension.
        accuracy: The relative error that the check accepts; None chooses it by the dimension.
        feasibility: The relative violation that is tolerated.
        vertices: Admit only polytopes with at most so many vertices.
        facets: Admit only polytopes with at most so many facets.

    Raises:
        InputError: If a formula cannot be read, or the arguments contradict each other.

    Example:
        >>> problem = cn.Custom(maximize="area", subject_to="diameter <= 1", vertices=4)
        >>> round(cn.solve(problem).value, 6)
        0.5
    """

    name: ClassVar[str] = "custom"

    minimize: FormulaText | Callable[[Measurements], Tensor] | None = setting(None, of="shape")
    maximize: FormulaText | Callable[[Measurements], Tensor] | None = setting(None, of="shape")  # type: ignore[assignment,misc]
    subject_to: list[Any] | str | None = None
    feasibility: float | None = setting(None, above=0, most=1)
    vertices: int | None = setting(None, least=3, most=200)
    facets: int | None = setting(None, least=3, most=200)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.minimize is None) == (self.maximize is None):
            raise InputError(
                "give one of problem.minimize and problem.maximize, as in "
                "problem.maximize='area / diameter^2'"
            )
        self._goal = self.maximize if self.minimize is None else self.minimize
        key = "problem.minimize" if self.sense > 0 else "problem.maximize"
        self._function = shape_function(self._goal, key)
        if not callable(self._goal) and not traced(self.objective, self.dim):
            raise InputError(
                f"the objective {self.title!r} ignores the shape; use a name such as volume"
            )
        if not only_by_meridian(self.abilities(), self.dim):
            self.choices("solver")

    @property
    def sense(self) -> int:
        return -1 if self.minimize is None else 1

    @property
    def title(self) -> str:
        return "objective" if callable(self._goal) else str(self._goal)

    def objective(self, shape: Measurements) -> Tensor:
        return self._function(shape)

    def constraints(self) -> Sequence[Any]:
        return [self.subject_to] if isinstance(self.subject_to, str) else self.subject_to or []

    def description(self, **facts: Any) -> Description:
        """Describe the problem to the engine. Whether size, position and rotation matter is found
        numerically, unless a constraint fixes the frame."""
        limit = limit_of(self.dim, self.vertices, self.facets)
        facts.setdefault(
            "families", (anchored_family,)
        )  # Users state variants of Newton's problem.
        described = super().description(feasibility=self.feasibility, limit=limit, **facts)
        if limit and not all(constraint.stretches for constraint in described.constraints):
            raise InputError("no polytope has constant width; leave out problem.vertices or facets")
        ignored = Invariances(False, False, False)
        if not any(constraint.frame() for constraint in described.constraints):
            ignored = invariances(described.functions, self.dim)
        described.scale_free, described.translation_free, described.rotation_free = ignored
        return described

    def unused(self) -> dict[str, str]:
        return {} if self.constraints() else {"problem.feasibility": "there are no constraints"}

    def details(self, metrics: dict[str, Any]) -> list[str]:
        values = [f"{name} = {metrics[name]:.8g}" for name in metrics.get("functionals", ())]
        violations = metrics.get("violations", {}).items()
        lines = [", ".join(values)] if values else []
        lines += optima_in_words(metrics.get("inner_optima", {}))
        for text, gap in violations:
            verdict = "met to" if gap < _ROUNDING else "violated by"
            lines.append(f"{text}: met" if gap == 0 else f"{text}: {verdict} {gap:.1e}, relative")
        return lines

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        curves = {
            constraint.text.replace("$", "")[:40]: outline(constraint.region.support, body.center)
            for constraint in self.engine.description.constraints
            if isinstance(constraint, Containment) and self.dim == 2
        }
        description = self.engine.description
        panels = [plain(body, BEST, curves=curves)]
        if description.derived:
            panels = with_derived_bodies(body, description.functions, curves)
        return panels + solution_panels(body, description, setup.solver)
