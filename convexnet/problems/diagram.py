"""A Blaschke–Santaló diagram: the range of two scale-free functionals over convex bodies.

A batch of bodies spreads over the range by mutual repulsion of its points (Martinet and Ftouhi,
arXiv 2602.14881). Repulsion stops short of corners, so a fifth of the bodies are scouts that each
go as far as they can in one direction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.coordinates import Coordinates
from convexnet.bodies.faces import polar_vertices
from convexnet.errors import Inadmissible, InputError
from convexnet.functionals.estimates import estimated, ladder
from convexnet.functionals.functional import abilities, used_in
from convexnet.functionals.invariance import invariances
from convexnet.functionals.measurements import Measurements, shape_function
from convexnet.functionals.tracing import traced
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS, SublinearNet
from convexnet.optimizers.objective import Objective
from convexnet.problems.declaration import Problem
from convexnet.problems.picture import Panel, plain
from convexnet.problems.simplices import extreme_simplices
from convexnet.quadrature.rule import Rule, array
from convexnet.quadrature.sphere import trapezoid, unseen_rule
from convexnet.search.networks.guards import Guards, extent
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level, Stage
from convexnet.settings import FormulaText, setting
from convexnet.solvers.catalogue import serving

_SCHEDULE = {2: ((96, 150), (192, 250), (512, 250)), 3: ((400, 80), (1200, 120))}
"""The numbers of quadrature nodes and of steps in each stage, by dimension."""


def covered(points: np.ndarray, like: np.ndarray | None = None) -> float:
    """Return the area of the Delaunay triangles (those of `like`) that bridge no gap: with both
    ranges scaled to 1, no side is longer than 2.5 times the median."""
    from scipy.spatial import Delaunay

    like = points if like is None else like
    scaled = (like - like.min(0)) / (np.ptp(like, axis=0) + 1e-300)
    triangles = Delaunay(scaled, qhull_options="QJ").simplices
    sides = np.linalg.norm(scaled[triangles] - scaled[np.roll(triangles, 1, 1)], axis=2)
    corners = points[triangles[sides.max(1) <= 2.5 * np.median(sides)]]
    return float(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2)


@dataclass
class Diagram(Problem):
    """A Blaschke–Santaló diagram: the range of the point (`x`, `y`) over all convex bodies.

    `x` and `y` are formulas that ignore size and position; the defaults put the ball at (1, 1). The
    solution's body is a batch of `shapes` bodies, which `members` splits into single ones.

    Args:
        dim: The dimension.
        x: The formula along the first axis.
        y: The formula along the second axis.
        shapes: The number of bodies that are spread over the diagram.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> problem = cn.Diagram(x="area / diameter^2", y="perimeter / diameter", shapes=20)
    """

    name: ClassVar[str] = "diagram"
    label: ClassVar[str] = "area covered"
    optimizers: ClassVar[tuple[str, ...]] = ("lbfgs", "adam", "bfgs")
    builtin_only = "a diagram trains all its bodies as one batch"
    most_refinements: ClassVar[int] = 1
    trains_on_value: ClassVar[bool] = False
    """Every point is recomputed, so only the check's own error counts."""

    dim: int = setting(2, among=(2, 3))
    x: FormulaText | None = setting(None, of="shape")
    y: FormulaText | None = setting(None, of="shape")
    shapes: int = setting(100, least=5, most=2000)

    def __post_init__(self) -> None:
        super().__post_init__()
        usual = {
            2: ("4*pi*volume/perimeter**2", "volume**2/(2*pi*inertia)"),
            3: ("36*pi*volume**2/perimeter**3", "0.6*(3/(4*pi))**(2/3)*volume**(5/3)/inertia"),
        }[self.dim]
        self.texts = [
            usual[0] if self.x is None else self.x,
            usual[1] if self.y is None else self.y,
        ]
        self.functions = [
            shape_function(t, f"problem.{k}") for t, k in zip(self.texts, "xy", strict=True)
        ]
        for function, key in zip(self.functions, "xy", strict=True):
            ignored = invariances([function], self.dim)
            if not (traced(function, self.dim) and ignored.size and ignored.position):
                raise InputError(
                    f"problem.{key} must depend on the shape but not on its size or place; "
                    "divide it by a power of the volume or the perimeter"
                )
        self.terms = traced(self._point, self.dim)
        self._by_normals = any(each.prefers == "support" for each in used_in(self.terms))
        self._extremes: list[Any] | None = None
        self._scouts = max(self.shapes // 5, 3)

    @property
    def sense(self) -> int:
        return -1

    def choices(self, group: str) -> tuple[str, ...]:
        if group == "solver":
            return serving(self.abilities(), self.dim)
        swapped = group == "parametrization" and self._by_normals
        return super().choices(group)[:: -1 if swapped else 1]

    def abilities(self) -> set[str]:
        return abilities(self.terms)

    def unused(self) -> dict[str, str]:
        reason = "a diagram starts from many random shapes, with tied units"
        return dict.fromkeys(("init", "parametrization.symmetrize"), reason)

    def _point(self, shape: Measurements) -> Tensor:
        return torch.stack([function(shape) for function in self.functions], -1)

    def start(self, setup: Setup, seed: int) -> Body:
        random, bodies = np.random.default_rng(seed), []
        for number in range(self.shapes):
            body = setup.random(
                setup.units(12 * (self.dim - 1) ** 2),
                5000 * seed + number,
                random.uniform(0.3, 1.6),
            )
            stretch = np.exp(
                random.standard_normal(self.dim) * (0.1 if number < self._scouts else 0.5)
            )
            bodies.append(
                body.replace(transform=setup.commuting(setup.like.new_tensor(np.diag(stretch))))
            )
        return _batch(bodies)

    def members(self, body: Body) -> list[Body]:
        network = body.network
        parts = zip(network.weight, network.beta, body.center, body.transform, strict=True)
        return [
            body_of(body.kind, SublinearNet.from_weights(weight, beta, network.group, True), *frame)
            for weight, beta, *frame in parts
        ]

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        nodes, steps = _SCHEDULE[self.dim][level.index]
        nodes *= (
            2**level.refinement
            * (setup.quadrature.nodes or _SCHEDULE[self.dim][0][0])
            / _SCHEDULE[self.dim][0][0]
        )
        rule, coordinates = setup.rule(nodes), Coordinates(body, stretch=setup.exact_rule)
        sharpest, softness = (nodes / 4 if self.dim == 2 else (nodes / 2) ** 0.5), 1 / nodes
        needs = abilities(self.terms)
        pdes = [setup.solver.discretize(member) for member in self.members(body)] if needs else []
        # A gauge body's support function takes a search for each body.
        used = used_in(self.terms)
        batched = all(f.batched for f in used) and (body.by_normals or not self._by_normals)
        hints: list[dict[Any, Any]] = [{} for _ in range(self.shapes)]

        def measured(x: Tensor) -> tuple[Measurements, Tensor]:
            batch = Measurements(coordinates(x), rule, None, softness, self.terms)
            if batched:
                return batch, self._point(batch)
            points = []
            for i, member in enumerate(self.members(batch.body)):
                shape = Measurements(member, rule, lambda i=i: pdes[i], softness, self.terms)  # type: ignore[misc]
                shape.hints = hints[i]
                points.append(self._point(shape))
            return batch, torch.stack(points)

        first = measured(coordinates.start)[1]
        if not first.isfinite().all():
            raise InputError("problem.x or problem.y is not finite on some convex body; correct it")
        spans = 4 * first.std(0) + 1e-9 * first.abs().mean(0)
        aims, repelled = self._roles(first, level)
        recent = {"points": first}

        def loss(x: Tensor) -> Tensor:
            batch, points = measured(x)
            recent["points"] = points.detach()
            scaled = (points / spans)[repelled]
            squares = (scaled[:, None] - scaled).square().sum(2) + 0.02 / self.shapes
            energy = (squares**-2).triu(1).sum().log() / 4
            flat = (extent(batch)[1] - math.log(25)).relu() ** 3
            penalty = 10 * Guards(sharpest, setup.exact_rule).pins(batch) + 10 * flat.sum()
            return 0.1 * self.shapes * energy - (aims * (points - first)).sum() + penalty

        def close(x: Tensor) -> None:
            level.memory["aims"] = aims.tolist()

        return Stage(
            Objective(loss),
            coordinates.start,
            coordinates,
            lambda x: covered(array(measured(x)[1])),
            lambda _: {"value": covered(array(recent["points"]))},
            steps if batched else steps // 4,
            1e-5,
            close=close,
        )

    def _roles(self, points: Tensor, level: Level) -> tuple[Tensor, list[int]]:
        """Return the direction in which each body's point is pushed (zero except for scouts), and
        the indices of the bodies that repel each other.

        At first the scouts take no part in the repulsion. Later they do, and where several have
        reached the same place, only one keeps its direction.
        """
        if "aims" not in level.memory:
            values, axes = torch.linalg.eigh(torch.corrcoef(points.mT).nan_to_num(0.0))
            whitening = axes * (values + 1e-2).rsqrt() @ axes.mT / (points.std(0) + 1e-12)
            aims = torch.zeros_like(points)
            aims[: self._scouts] = points.new_tensor(trapezoid(self._scouts)[0]) @ whitening
            return aims, list(range(self._scouts, self.shapes))
        aims, scaled = points.new_tensor(level.memory["aims"]), points / (points.std(0) + 1e-12)
        for i in range(self._scouts):
            rivals = aims[:i].any(1) & ((scaled[:i] - scaled[i]).norm(dim=1) < 0.15)
            aims[i] *= ~rivals.any()
        return aims, list(range(self.shapes))

    def finish(self, body: Body, setup: Setup) -> Body:
        """Scale each body to volume 1, and put its centroid at the origin.

        If the functionals need neither a PDE nor curvature, a scout is first replaced by its sharp
        limit where that lies further out, and each extreme simplex replaces the nearest member.
        """
        members = self.members(body)
        if not any(each.needs or each.order > 1 for each in used_in(self.terms)):
            points = torch.stack([self._checked(member, setup, 0) for member in members])
            outward = (points - points.mean(0)) @ torch.linalg.pinv(torch.cov(points.mT))
            for i, member in enumerate(members[: self._scouts]):
                sharp = member.replace(
                    member.network.sharpened(POLYTOPE_SHARPNESS / member.sharpness)
                )
                try:
                    change = self._checked(sharp, setup, 0) - points[i]
                except Inadmissible:
                    continue
                if change @ outward[i] > 0 and (change / points.std(0)).norm() < 0.2:
                    members[i] = sharp
            for simplex in self._simplices(setup, members[0]):
                distances = ((points - self._checked(simplex, setup, 0)) / points.std(0)).norm(
                    dim=1
                )
                members[int(distances.argmin())] = simplex
        surfaces = [
            member.surface(None if self.dim == 2 else self._rule(member, 1)) for member in members
        ]
        sizes = [surface.volume ** (-1 / self.dim) for surface in surfaces]
        return _batch(
            [
                m.scaled(k).replace(center=-k * s.centroid_offset)
                for m, k, s in zip(members, sizes, surfaces, strict=True)
            ]
        )

    def _simplices(self, setup: Setup, like: Body) -> list[Body]:
        """Return the simplices at which x or y is extreme, as networks of the members' size.
        Corners of a diagram tend to be there, and no smooth body reaches them."""
        if self._extremes is None:
            self._extremes = extreme_simplices(self.functions, setup)
        bodies = []
        for simplex in self._extremes:
            units = simplex.network.beta * simplex.network.units
            units = units if simplex.kind == like.kind else polar_vertices(units)
            units = units[torch.arange(len(like.network.weight), device=units.device) % len(units)]
            network = SublinearNet.from_weights(
                units * POLYTOPE_SHARPNESS, 1 / POLYTOPE_SHARPNESS, like.group, True
            )
            bodies.append(like.replace(network, simplex.center, simplex.transform))
        return bodies

    def _rule(self, body: Body, variant: int) -> Rule:
        return unseen_rule(
            self.dim, _SCHEDULE[self.dim][-1][0] * (4 + 12 * variant), body.center, variant
        )

    def _checked(self, body: Body, setup: Setup, variant: int) -> Tensor:
        """Return the point (x, y) of one body, on a discretisation that training has not used."""

        def pde() -> Any:
            level = variant + 2 if self.dim == 2 else variant
            return setup.solver.checker().discretize(body, level, variant)

        return self._point(Measurements(body, self._rule(body, variant), pde, 0.0, self.terms))

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        nodes, top = 16 * _SCHEDULE[self.dim][-1][0], 3 if self.dim == 2 else 1
        ladders = [
            ladder(m, nodes, setup.solver.checker(), top, self.terms) for m in self.members(body)
        ]
        found = np.array([[estimated(f, levels) for f in self.functions] for levels in ladders])
        fine, errors = found[..., 0], found[..., 1]
        coarse = array(torch.stack([self._point(levels[0]) for levels in ladders]))
        metrics = {"x": str(self.texts[0]), "y": str(self.texts[1])}
        content: dict[str, Any] = {"points": fine.tolist(), "point_errors": errors.tolist()}
        value = covered(fine)
        # Later stages are better spread even where they cover a little less.
        return Estimate(
            value, abs(value - covered(coarse, fine)), metrics | content, rank=-level.index
        )

    def tolerance(self, value: float, setup: Setup) -> float:
        return 0.02 * value + 1e-12

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        return level.index >= len(_SCHEDULE[self.dim]) - 1

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        return [plain(body, "The first of the shapes")]

    def details(self, metrics: dict[str, Any]) -> list[str]:
        points = np.array(metrics.get("points", []))
        ranges = zip(self.texts, points.T, strict=False)
        return [f"{text} from {values.min():.6g} to {values.max():.6g}" for text, values in ranges]


def _batch(bodies: list[Body]) -> Body:
    """Stack bodies whose networks have the same size into one batched body."""
    weight, beta = (
        torch.stack([getattr(b.network, name) for b in bodies]) for name in ("weight", "beta")
    )
    center, transform = (
        torch.stack([getattr(b, name) for b in bodies]) for name in ("center", "transform")
    )
    return bodies[0].replace(
        SublinearNet.from_weights(weight, beta, bodies[0].group, True), center, transform
    )
