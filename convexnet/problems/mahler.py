"""The least Mahler volume Vol(K) Vol(K°), with the polar taken about the centre.

It is the formula `volume * polar_volume`, with a check of its own. Minimisers are polytopes, and
near them curvature hides between the nodes of any rule. So the value is an upper bound.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.functionals.measurements import Measurements
from convexnet.networks.groups import symmetry_group
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS
from convexnet.problems.formula import FunctionalProblem
from convexnet.problems.picture import Panel, plain
from convexnet.search.checking.check import Check
from convexnet.search.engine import Engine
from convexnet.search.networks.schedule import Plan
from convexnet.search.setup import Setup
from convexnet.search.stage import Course, Estimate, Reference
from convexnet.settings import setting

_DIRECTIONS = 12_000
"""The number of directions for the polytopes that bound a smooth body from inside and outside."""


@dataclass
class Mahler(FunctionalProblem):
    """Minimise the Mahler volume Vol(K) Vol(K°), with the polar body K° taken about the centre.

    `folds` imposes n-fold rotational symmetry in the plane; elsewhere use `symmetry`.

    Args:
        dim: The dimension, 2 or 3.
        folds: The order of the rotational symmetry.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.Mahler(folds=5)
    """

    name: ClassVar[str] = "mahler"
    label: ClassVar[str] = "Vol(K) Vol(K°)"
    accuracy: ClassVar[None] = None  # type: ignore[misc]
    """`accuracy` is not a config key here, since the bounds tell how accurate a value is."""

    dim: int = setting(2, among=(2, 3))
    folds: int | None = setting(None, least=2, most=600)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.folds and self.dim != 2:
            raise InputError("problem.folds is for the plane; in 3D set symmetry, such as central")
        self.symmetry(None)

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        """Return the group to impose, and keep it, since the published value depends on it."""
        if requested is None:
            requested = symmetry_group(f"cyclic{self.folds or 1}", self.dim)
        elif self.folds and _rotation_count(requested) != self.folds:
            raise InputError("problem.folds and symmetry contradict each other; give one")
        self._group = requested
        return requested

    def objective(self, shape: Measurements) -> Tensor:
        return shape.volume * shape.polar_volume

    @functools.cached_property
    def engine(self) -> Engine:
        return Engine(self.description(trains_networks=True), self.start, check=_Bounds)

    def reference(self) -> Reference | None:
        group = self._group
        if self.dim == 2 and (n := _rotation_count(group)) > 2:
            return Reference(
                (n * math.sin(math.pi / n)) ** 2, "the regular polygon; Böröczky et al."
            )
        central = np.isclose(group.trace(axis1=1, axis2=2), -self.dim).any()
        if central and (self.dim == 2 or np.allclose(group, group.round())):
            source = "the square; Mahler" if self.dim == 2 else "the cube; Iriyeh and Shibata"
            return Reference(4**self.dim / math.factorial(self.dim), source)
        if self.dim == 2 or len(group) == 1:
            source = (
                "the triangle; Mahler" if self.dim == 2 else "the tetrahedron; Mahler's conjecture"
            )
            return Reference(
                (self.dim + 1) ** (self.dim + 1) / math.factorial(self.dim) ** 2, source
            )
        return None

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        return [plain(body, "The body K"), plain(body.polar(), "Its polar K°")]


class _Bounds(Check):
    """A check that encloses the Mahler volume between a lower and an upper bound."""

    def finished(self, body: Body, setup: Setup, plan: Plan) -> Body:
        """The product ignores linear maps, so choose the one that makes the body isotropic."""
        body = body.replace(center=torch.zeros_like(body.center))
        if body.is_polytope:
            body = body.replace(body.network.sharpened(POLYTOPE_SHARPNESS / body.sharpness))
        surface = body.surface()
        values, axes = torch.linalg.eigh(surface.covariance)
        stretch = axes * values.rsqrt() @ axes.mT
        size = (surface.volume * torch.linalg.det(stretch)) ** (1 / body.dim)
        return body.replace(transform=stretch @ body.transform / size)

    def estimate(self, rungs: list[Measurements], course: Course) -> Estimate:
        """Report the upper bound, of circumscribed polytopes; inscribed ones give the lower."""
        estimate, found = super().estimate(rungs, course), rungs[-1].body.bounds(_DIRECTIONS)
        low, high = (found["volume"][i] * found["polar_volume"][i] for i in (0, 1))
        estimate.value, estimate.error = high, high - low
        estimate.metrics |= {"lower_bound": low, "upper_bound": high}
        return estimate

    def accuracy(self, setup: Setup) -> float:
        """The bounds of a smooth body are further apart than a rule's errors."""
        return 1e-3 if setup.dim == 2 else 1e-2


def _rotation_count(group: np.ndarray) -> int:
    return int((np.linalg.det(group) > 0).sum())
