"""The body that minimises ∫u, where −Δu = f inside and u = 0 on the boundary."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.formulas import spatial
from convexnet.functionals.measurements import Measurements
from convexnet.problems.formula import FunctionalProblem
from convexnet.problems.picture import Panel, field_panel, paintable_mesh, plain, solved
from convexnet.quadrature.rule import array
from convexnet.search.description import Description
from convexnet.search.setup import Setup
from convexnet.settings import FormulaText, setting
from convexnet.solvers.spectral.solver import Spectral


def parabola(points: Tensor) -> Tensor:
    """20 (x + 0.4 − y²)² + x² + y² − 1; in space, y² + z² stands for y²."""
    x, across = points[..., 0], points[..., 1:].square().sum(-1)
    return 20 * (x + 0.4 - across) ** 2 + x**2 + across - 1


_ANGLES = 2 * np.pi * np.concatenate([np.arange(5) + 0.5, np.arange(5)]) / 5
_BUMPS = np.repeat([1, 1.2], 5) * np.stack([np.sin(_ANGLES), np.cos(_ANGLES), 0 * _ANGLES])


def pentagon(points: Tensor) -> Tensor:
    """−0.5 + 0.8 |x|², with five Gaussian hills at radius 1 and five wells at 1.2, in z = 0."""
    bumps, square = points.new_tensor(_BUMPS[: points.shape[-1]]), points.square().sum(-1)
    heights = points.new_tensor(np.repeat([2.0, -1.0], 5))
    exponents = 16 * points @ bumps - 8 * (square[..., None] + bumps.square().sum(0))
    return -0.5 + 0.8 * square + exponents.exp() @ heights


@dataclass
class Poisson(FunctionalProblem):
    """Minimise ∫u over convex bodies, where −Δu = f inside and u = 0 on the boundary.

    The `source` f is parabola, pentagon, or a formula in x, y, z. The body's size and position are
    optimised too.

    Args:
        dim: The dimension, 2 or 3.
        accuracy: The relative error that the check accepts; None chooses it by the dimension.
        source: The right-hand side f.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.Poisson(source="x^2 + 2*y^2 - 1")
    """

    name: ClassVar[str] = "poisson"
    label: ClassVar[str] = "∫u"
    exact_forms = False
    scale_free = False
    translation_free = False

    dim: int = setting(2, among=(2, 3))
    source: FormulaText = setting("parabola", presets=("parabola", "pentagon"))

    def __post_init__(self) -> None:
        super().__post_init__()
        named = {"parabola": parabola, "pentagon": pentagon}
        self.f = named.get(str(self.source)) or spatial(
            self.source, "problem.source", self.dim, named
        )
        self._sinks = self._negative_points()

    def _negative_points(self) -> np.ndarray:
        """Return a sample of the region where f < 0, by zooming in from boxes of all sizes."""
        random, cpu = np.random.default_rng(0), torch.zeros((), dtype=torch.float64, device="cpu")
        best, lowest = np.zeros(self.dim), math.inf
        for size in (2, 0.2, 20, 0.02, 200, 2e-3, 2e3, 2e-4, 2e4, *(2e4 * 0.3 ** np.arange(20))):
            middle = best if size not in (2, 0.2, 20, 0.02, 200, 2e-3, 2e3, 2e-4) else 0
            points = middle + size * random.uniform(-1, 1, (4000, self.dim))
            values = array(self.f(cpu.new_tensor(points)))
            if size == 2 and not np.isfinite(values).all():
                place = ", ".join(f"{x:.3g}" for x in points[~np.isfinite(values)][0])
                raise InputError(f"problem.source is not finite at ({place}); define it everywhere")
            if np.nanmin(values, initial=math.inf) < lowest:
                best, lowest = points[np.nanargmin(values)], np.nanmin(values)
            if lowest < 0:
                break
        else:
            raise InputError(
                "problem.source is nowhere negative, so ∫u is positive and the body shrinks to "
                "nothing; choose a source that is negative somewhere"
            )
        found = points[values < 0]
        for _ in range(8):
            middle, reach = (found.max(0) + found.min(0)) / 2, np.ptp(found, axis=0)
            size = np.where(reach > 0, 0.7 * reach, size / 10) if len(found) > 5 else size / 3
            points = (middle if len(found) > 5 else found[0]) + size * random.uniform(
                -1, 1, (4000, self.dim)
            )
            inside = points[array(self.f(cpu.new_tensor(points))) < 0]
            found = inside if len(inside) > len(found) / 4 else found
        return found

    def objective(self, shape: Measurements) -> Tensor:
        return shape.pde.poisson(shape.body, self.f).integral

    def description(self, **facts: Any) -> Description:
        remedy = "choose a problem.source that is negative on a bounded region only"
        return super().description(needs=frozenset({"poisson"}), remedy=remedy, **facts)

    def restarts(self) -> int:
        return 1 if self.source in ("parabola", "pentagon") else 3

    def start(self, setup: Setup, seed: int) -> Body:
        """Start with a negative ∫u, or shrinking would be the way down. The region where f < 0
        may be bent or in parts, so try ever smaller pieces of it: for the first start around
        its deepest point, and for the others around a random one."""
        points, tensor = self._sinks, setup.like.new_tensor
        depths = array(self.f(tensor(points)))
        anchor = (
            np.random.default_rng(seed).integers(len(points)) if seed % 1000 else depths.argmin()
        )
        points = points[np.argsort(np.linalg.norm(points - points[anchor], axis=1))]
        round_ = self.engine.round_start(setup, seed)
        pde = Spectral().discretize(round_)

        def piece(share: float) -> Body:
            near = points[: max(round(share * len(points)), 8)]
            values, axes = np.linalg.eigh(np.cov(near.T))
            transform = setup.commuting(tensor(1.4 * axes * np.sqrt(values) @ axes.T))
            center = tensor(near.mean(0) @ setup.group.mean(0))
            return round_.replace(center=center, transform=transform)

        pieces = [piece(3.0**-i) for i in range(1 if seed % 1000 else 0, 6)]
        return min(pieces, key=lambda body: float(pde.poisson(body, self.f).integral))

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        group = super().symmetry(requested)
        points = torch.as_tensor(self._sinks[:200], device="cpu")
        values = self.f(points @ points.new_tensor(group))
        if not torch.allclose(values, values[:1], rtol=1e-7, atol=1e-9 * float(values.abs().max())):
            raise InputError("problem.source does not have this symmetry; use symmetry=none")
        return group

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        field = solved(body, setup.solver).poisson(body, self.f)
        state = field_panel(body, "Solution", "u", field.values)
        if self.dim == 3:
            mesh = paintable_mesh(body)
            source = array(self.f(body.center.new_tensor(mesh.vertices)))
            return [plain(body, "Source on the boundary", mesh, colours=source, label="f"), state]
        assert state.mesh is not None
        low, high = state.mesh.vertices.min(0), state.mesh.vertices.max(0)
        margin = 0.3 * (high - low).max()
        grid = np.stack(np.meshgrid(*np.linspace(low - margin, high + margin, 160).T), -1)
        source = array(self.f(body.center.new_tensor(grid)))
        around = {"field_points": grid, "field_values": source, "reach": 2 * abs(np.nanmin(source))}
        return [
            dataclasses.replace(
                state, title="Source and its zero line", label="f", signed=True, **around
            ),
            state,
        ]
