"""Problems that optimise a formula in a body's functionals."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.compat import ReleasedHooks
from convexnet.errors import InputError
from convexnet.functionals.measurements import Measurements, ShapeFunction
from convexnet.problems.declaration import Declaration
from convexnet.search.constraints.parsing import parse
from convexnet.search.description import Description, Limit
from convexnet.search.engine import Engine
from convexnet.search.revolution.method import Revolution
from convexnet.search.revolution.section import imposed_section, natural_section
from convexnet.search.setup import Setup
from convexnet.settings import setting
from convexnet.solvers.catalogue import serving
from convexnet.solvers.solver import Solver


def limit_of(dim: int, vertices: int | None, facets: int | None) -> Limit | None:
    """Return the limit that the keys `vertices` and `facets` set."""
    if vertices and facets:
        raise InputError("problem.vertices and problem.facets exclude each other; give one")
    key, count = ("vertices", vertices) if vertices else ("facets", facets)
    if count and count <= dim:
        raise InputError(
            f"problem.{key} must be at least {dim + 1} in dimension {dim}, not {count}"
        )
    return Limit("support" if vertices else "gauge", count) if count else None


@dataclass
class FunctionalProblem(Declaration, ReleasedHooks):
    """The base class of problems that optimise a formula in a body's functionals.

    Write `objective`, and set `maximize` if larger is better. The rest has defaults.

    By default the objective is taken to ignore size and position, so the result is saved at volume
    1 and about its centroid. `accuracy` is the relative error that the check accepts.

    Args:
        dim: The dimension.
        accuracy: The relative error that the check accepts; None chooses it by the dimension.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> class Thin(cn.FunctionalProblem):
        ...     def objective(self, shape):
        ...         return shape.area / shape.min_width**2
        >>> problem = Thin(dim=2)
    """

    maximize: ClassVar[bool] = False
    scale_free = True
    translation_free = True
    rotation_free = True
    exact_forms = True
    """False if the optimum is known to be smooth, which saves the search among polytopes."""
    logged: ClassVar[Mapping[str, ShapeFunction]] = {}
    """Further numbers for the history and the metrics."""

    dim: int = setting(2, least=2, most=12)
    accuracy: float | None = setting(None, above=0, most=1)

    def objective(self, shape: Measurements) -> Tensor:
        """Return the value to optimise, as a differentiable function of the shape's functionals."""
        raise NotImplementedError

    def constraints(self) -> Sequence[str | ShapeFunction]:
        """Return the constraints, in the form that `problem.subject_to` takes."""
        return ()

    def description(self, **facts: Any) -> Description:
        """Describe the problem to the engine; `facts` are further fields of `Description`."""
        constraints = [c for given in self.constraints() for c in parse(given, self.dim)]
        described = Description(
            self.dim,
            self.objective,
            self.sense,
            constraints,
            self.scale_free,
            self.translation_free,
            self.accuracy,
            rotation_free=self.rotation_free and self.translation_free,
            logged=self.logged,
            exact_forms=self.exact_forms,
            reference=self.reference(),
        )
        return dataclasses.replace(described, **facts)

    @cached_property
    def engine(self) -> Engine:
        return self.with_released_hooks(Engine(self.description(), self.start))

    def method(self) -> Engine:
        return self.engine

    def revolution(self, imposed: bool) -> Revolution | None:
        description = self.engine.description
        if imposed:
            return Revolution(imposed_section(description), True)
        competes = description.exact_forms and description.has_polytopes
        section = natural_section(description) if competes else None
        return None if section is None else Revolution(section, False)

    def start(self, setup: Setup, seed: int) -> Body:
        return self.engine.random_start(setup, seed)

    def restarts(self) -> int:
        return self.engine.starts.count()

    @property
    def sense(self) -> int:
        return -1 if self.maximize else 1

    @property
    def columns_logged(self) -> tuple[str, ...]:
        return tuple(self.logged)

    def choices(self, group: str) -> tuple[str, ...]:
        if group == "solver":
            return serving(self.engine.description.abilities, self.dim)
        return self.engine.kinds() if group == "parametrization" else super().choices(group)

    def abilities(self) -> Collection[str]:
        return self.engine.description.abilities

    def require(self, solver: Solver) -> None:
        solver.require(self.dim)
        if lacking := sorted(self.engine.description.abilities - set(solver.abilities)):
            raise InputError(
                f"solver={solver.name} cannot serve this problem, as its abilities lack "
                f"{', '.join(lacking)}; use solver=auto"
            )
