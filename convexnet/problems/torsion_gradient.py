"""The greatest slope max |∇u| of the torsion function, for a given volume or perimeter."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements
from convexnet.networks.groups import symmetry_group
from convexnet.problems.formula import FunctionalProblem
from convexnet.problems.picture import Panel, paintable_mesh, plain, solved
from convexnet.quadrature.rule import array, unit
from convexnet.search.checking.check import Check
from convexnet.search.engine import Engine
from convexnet.search.networks.schedule import Plan, Schedule
from convexnet.search.networks.training import SmoothTraining
from convexnet.search.setup import Setup
from convexnet.search.stage import Reference
from convexnet.settings import setting

_PUBLISHED = {"volume": (0.35809, 0.30918, 0.28397), "perimeter": (0.09886, 0.13842, 0.15532)}
"""The paper's values in 2, 3 and 4 dimensions."""
_ALMOST_ROUND = {2: "mirror_x", 3: "cyclic30", 4: "icosahedral"}


def slope_from_inside(shape: Measurements, ray: Tensor) -> Tensor:
    """Return the slope where a ray (1, d) meets a flat side, from values of u below that side.

    An optimiser would shape the body to the solver's error at one boundary point, but inside that
    error has died away. Optimal bodies are flat where the slope peaks, and there u + h²/2 is odd
    in the depth h, so (u + h²/2)/h extrapolates to h = 0 as a series in h².
    """
    body, depths = shape.body, ray.new_tensor([0.1, 0.2, 0.3])
    conormal = body.reference_gauge(ray, 1).gradient @ body.inverse_transform
    h, u = depths / conormal.norm(), shape.torsion_function.values(1 - depths, ray)[:, 0]
    slope = (u / h + h / 2) @ ray.new_tensor([1.5, -0.6, 0.1])
    # At the tip of a needle the h/2 alone would grow without bound.
    return slope.where(u[0] > h[0] ** 2 / 2, math.nan)


@dataclass
class TorsionGradient(FunctionalProblem):
    """Maximise max |∇u| of the torsion function u, at a fixed volume or perimeter (`constraint`).

    By default the body is almost one of revolution; `symmetry=none` lifts that. The network is
    averaged over the group, which, unlike tied units, gives a sharp rim and round sides at once.

    Args:
        dim: The dimension.
        accuracy: The relative error that the check accepts; None chooses it by the dimension.
        constraint: `volume` or `perimeter`.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.TorsionGradient(constraint="perimeter")
    """

    name: ClassVar[str] = "torsion_gradient"
    maximize: ClassVar[bool] = True
    exact_forms = False
    symmetrize: ClassVar[str] = "average"

    dim: int = setting(2, among=(2, 3, 4))
    constraint: str = setting("volume", among=("volume", "perimeter"))

    @property
    def title(self) -> str:
        return "max|∇u| / " + ("Vol^(1/d)" if self.constraint == "volume" else "Per^(1/(d−1))")

    def length(self, shape: Measurements) -> Tensor:
        """Return the root of the volume or of the perimeter that scales like a length."""
        degree = self.dim - 1 if self.constraint == "perimeter" else self.dim
        return shape(self.constraint) ** (1 / degree)

    def objective(self, shape: Measurements) -> Tensor:
        return shape.torsion_gradient / self.length(shape)

    @functools.cached_property
    def engine(self) -> Engine:
        """The peak of a slope is too rough to train on, so this problem has parts of its own."""
        description, training = (
            self.description(only_networks=True),
            functools.partial(_AtOnePoint, self),
        )
        return Engine(description, self.start, _Schedule, training, _Check)

    def restarts(self) -> int:
        return 1

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        return symmetry_group(_ALMOST_ROUND[self.dim], self.dim) if requested is None else requested

    def start(self, setup: Setup, seed: int) -> Body:
        return self.engine.round_start(setup, seed)

    def reference(self) -> Reference:
        return Reference(_PUBLISHED[self.constraint][self.dim - 2], "Martinet, arXiv 2605.03520")

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        mesh, field = paintable_mesh(body), solved(body, setup.solver).poisson(body)
        slopes = array(
            field.slope(unit((body(mesh.directions) - body.center) @ body.inverse_transform.mT))
        )
        return [plain(body, "Slope on the boundary", mesh, colours=slopes, label="|∇u|")]


class _AtOnePoint(SmoothTraining):
    """Training that raises the slope at one point, which is enough since a body can be turned."""

    def __init__(self, problem: TorsionGradient, *parts: Any) -> None:
        super().__init__(*parts)
        self.problem = problem

    def size(self, shape: Measurements) -> float:
        return 0.3 if self.problem.constraint == "volume" else 0.12

    def gain(self, shape: Measurements) -> tuple[Tensor, Tensor]:
        """Return the loss and the value. No body reaches twice the usual value, so the loss is NaN
        there: the solver has broken down."""
        fixed, size = shape.body.group.mean(0), self.size(shape)
        pole = unit(fixed[-1] + 1e-3 * fixed.sum(0) + 1e-9 * fixed.new_ones(shape.dim).diag()[-1])
        value = slope_from_inside(shape, pole[None]) / self.problem.length(shape)
        return (-value / size).where(value < 2 * size, math.nan), value


class _Schedule(Schedule):
    """Two stages with a finer solver than an integral would need; the symmetry pays for that."""

    polishes = False

    def plans(self, setup: Setup) -> list[Plan]:
        size = len(setup.group)
        rows = max({2: 48, 3: 28, 4: 30}[self.dim], {2: 64, 3: 240, 4: 300}[self.dim] // size)
        units = rows if setup.parametrization.symmetrize == "average" else rows * size
        first, last = {
            2: (Plan(units, 256, 60, 2.5), Plan(units, 2048, 300, 4)),
            3: (Plan(units, 15_000, 70, 1), Plan(units, 40_000, 250, 1.8)),
            4: (Plan(units, 16_000, 70, 0.5), Plan(units, 30_000, 150, 1.1)),
        }[self.dim]
        if self.dim > 2 and size < 8:
            first, last = (p._replace(nodes=p.nodes // 3, level=p.level / 2) for p in (first, last))
        return [first._replace(tolerance=1e-4), last._replace(tolerance=3e-6 * (self.dim - 1) ** 2)]


class _Check(Check):
    def accuracy(self, setup: Setup) -> float:
        """The published values have five digits."""
        return {2: 3e-5, 3: 3e-4, 4: 8e-4}[setup.dim]

    def gain_tolerance(self, setup: Setup) -> float:
        return max(super().gain_tolerance(setup), self.accuracy(setup))
