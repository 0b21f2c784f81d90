"""The keys of the Minkowski problem, which tell which of its two forms is meant."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

from convexnet.errors import InputError
from convexnet.problems.declaration import Problem
from convexnet.settings import FilePath, FormulaText, setting


@dataclass
class Minkowski(Problem):
    """Find the convex body with a given Gauss curvature, or with given facet normals and areas.

    Give `curvature`, a formula in the normal (x, y, z, w), or `data`, a file of facets.

    Data must satisfy the closing condition; `project` removes a defect of any size. `accuracy` is
    the error at which the search stops. The class that is built depends on the kind of input.

    Args:
        dim: The dimension, 2 to 4; by default that of the data, or 3.
        curvature: The Gauss curvature, as a formula in the normal; by default the paper's.
        data: A file of facet normals and areas, in its place.
        project: Whether to solve the nearest problem that meets the closing condition.
        accuracy: The error at which to stop.
        columns: The columns to use, by name or counted from 1.
        decimal: `point` or `comma`, where the file leaves its decimal mark open.

    Raises:
        InputError: If the formula or the data cannot be read, or misses the closing condition.

    Example:
        >>> problem = cn.Minkowski(dim=2, curvature="1 + x^2")
    """

    name: ClassVar[str] = "minkowski"
    optimizers: ClassVar[tuple[str, ...]] = ("lm", "lbfgs", "bfgs", "adam")
    solves: ClassVar[str] = ""
    """The key that holds the input of this form."""

    dim: int | None = setting(None, among=(2, 3, 4))
    curvature: FormulaText | None = None
    data: FilePath | None = None
    project: bool = False
    accuracy: float | None = setting(None, above=0, most=1)
    columns: list[Any] | None = None
    decimal: str | None = setting(None, among=("point", "comma"))

    def __new__(cls, *values: Any, **keys: Any) -> Minkowski:
        steps = ("start", "stage", "check")
        if cls.solves or all(getattr(cls, name) is not getattr(Problem, name) for name in steps):
            return super().__new__(cls)
        given = dict(zip(("dim", "curvature", "data"), values, strict=False)) | keys
        if given.get("data") is not None and given.get("curvature") is not None:
            raise InputError("problem.curvature and problem.data exclude each other; give one")
        wanted = "curvature" if given.get("data") is None else "data"
        form = next(each for each in Minkowski.__subclasses__() if each.solves == wanted)
        return super().__new__(form if cls is Minkowski else _joined(cls, form))


@functools.cache
def _joined(own: type[Minkowski], form: type[Minkowski]) -> Any:
    """Return the class that has a user's changes to `Minkowski` ahead of one form's methods."""
    return type(own.__name__, (own, form), {"__module__": own.__module__})
