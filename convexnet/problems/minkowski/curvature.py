"""Find the body whose Gauss curvature at the normal n is g(n).

With R the tangential Hessian of the support function this is the Monge–Ampère equation
g det R = 1. It is solved by least squares on log(g det R).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.surface import tangential_determinant
from convexnet.errors import InputError
from convexnet.formulas import spatial
from convexnet.networks.groups import signed_permutations
from convexnet.networks.jet import Jet
from convexnet.networks.modules import size_of
from convexnet.problems.minkowski import measure
from convexnet.problems.minkowski.problem import Minkowski
from convexnet.problems.picture import Panel, plain, visible_mesh
from convexnet.quadrature.extrema import peaks
from convexnet.quadrature.rule import Rule, array, unit
from convexnet.quadrature.sphere import Fibonacci, Quadrature, Sobol, spread, unseen_rule
from convexnet.search.networks.least_squares import Pointwise
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level, Reference, Stage

PAPER_CURVATURE = "2.25*(sin(6*x)+1)*(cos(6*y)+1) + 2.25*(sin(-6*x)+1)*(cos(-6*y)+1) + 1"
_UNITS = {2: (48, 128, 320, 800), 3: (150, 400, 750, 1200), 4: (250, 550, 1000)}
"""The network's size in each stage, by dimension."""
_SOFTNESS = {2: 1.0, 3: 0.55, 4: 0.5}
_ACCURACY = {2: 1e-5, 3: 5e-4, 4: 9e-4}


@dataclass
class PrescribedCurvature(Minkowski):
    """The Minkowski problem for a Gauss curvature that is given as a function of the normal."""

    solves: ClassVar[str] = "curvature"
    parametrizations: ClassVar[tuple[str, ...]] = ("support",)
    label: ClassVar[str] = "RMS relative curvature error"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.dim = self.dim or 3
        self.goal = self.accuracy or _ACCURACY[self.dim]
        text = PAPER_CURVATURE if self.curvature is None else self.curvature
        self.given = spatial(text, "problem.curvature", self.dim)
        self._cpu = torch.zeros((), dtype=torch.float64, device="cpu")
        rule = unseen_rule(self.dim, {2: 2**14, 3: 2**16, 4: 2**17}[self.dim], self._cpu)
        curvature = self._positive_values(rule.nodes)
        self.typical = float(curvature.log().mean().exp())
        normals, areas = array(rule.nodes), array(rule.weights * (self.typical / curvature))
        self.defect = measure.closing_defect(normals, areas)
        self.tilt = np.zeros(self.dim)
        if self.project:
            self.tilt = measure.closing_tilt(normals, areas)
        else:
            measure.refuse_open(self.defect, 1e-4, "problem.curvature")
        thinned = slice(None, None, 7)
        frame = measure.isotropic_frame(normals[thinned], areas[thinned])
        self.frame = frame / self.typical ** (1 / (self.dim - 1))

    def _positive_values(self, nodes: Tensor) -> Tensor:
        """Return the given curvature at the nodes; refuse one that is not positive and finite."""
        values = self.given(nodes)
        both = (lambda n: -self.given(n), self.given)
        worst = torch.cat([peaks(function, nodes[::5], 4)[1] for function in both])
        places, everywhere = torch.cat([worst, nodes]), torch.cat([self.given(worst), values])
        scale = values.abs().median()
        bad = ~((everywhere > 1e-7 * scale) & (everywhere < 1e9 * scale))
        if bad.any():
            index = int(bad.nonzero()[0])
            place = ", ".join(f"{x + 0.0:g}" for x in array(places[index]).round(3))
            raise InputError(
                f"problem.curvature must be positive and finite, but is {everywhere[index]:.3g} at "
                f"the normal ({place}); change the formula, for instance by adding a constant"
            )
        return values

    def target(self, normals: Tensor) -> Tensor:
        """Return the curvature g to solve for: the given one times exp(t·n), where the tilt t is
        zero unless `project` removes a closing defect."""
        return self.given(normals) * (normals @ normals.new_tensor(self.tilt)).exp()

    def unused(self) -> dict[str, str]:
        return dict.fromkeys(("problem.columns", "problem.decimal"), "it applies to problem.data")

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        """The solution is unique up to translation, so it has every symmetry of g, and no other."""
        group = signed_permutations(self.dimension) if requested is None else requested
        normals = self._cpu.new_tensor(spread(self.dimension, 2000))
        ratios = self.target(normals @ self._cpu.new_tensor(group)) / self.target(normals)
        kept = array((ratios - 1).abs().amax(1)) < 1e-9
        if requested is not None and not kept.all():
            raise InputError(
                "problem.curvature does not have this symmetry, so neither has its body; "
                "use symmetry=auto or symmetry=none"
            )
        return group[kept]

    def _units(self, setup: Setup, index: int) -> int:
        """Symmetry divides the cost of a step, and part of the saving is spent on more units."""
        sizes = _UNITS[self.dimension]
        tied = setup.parametrization.symmetrize == "orbit" and self.dimension > 2
        bonus = len(setup.group) ** (0.1 * self.dimension - 0.05 + 0.05 * index) if tied else 1
        if self.dimension == 3 and not setup.optimizer.needs_residuals:
            index += 1
        return setup.units(round(sizes[min(index, len(sizes) - 1)] * bonus))

    def _worth(self, body: Body, setup: Setup) -> int:
        """Return the number of units for which the nodes are chosen. A user's network counts as one
        of as many parameters, and at least as the first stage's."""
        size = size_of(body.network)
        alike = size["parameters"] * len(setup.group) // body.dim
        return size.get("units") or max(alike, _UNITS[self.dimension][0])

    def start(self, setup: Setup, seed: int) -> Body:
        body = setup.ball(self._units(setup, 0), seed, _SOFTNESS[self.dimension])
        group = setup.group
        frame = (group @ self.frame @ group.swapaxes(1, 2)).mean(0)
        return body.replace(transform=setup.like.new_tensor(frame))

    def _logarithms(self, body: Body, rule: Rule) -> tuple[Tensor, Tensor]:
        """Return log(g det R) − log det ∇²p at the nodes, and their share of the normals."""
        conormal = rule.nodes @ body.inverse_transform
        log_length = conormal.norm(dim=1).log()
        offset = self.target(unit(conormal)).log() + (body.dim + 1) * log_length
        offset = offset + 2 * torch.linalg.slogdet(body.transform)[1]
        return offset, (rule.weights.log() - body.dim * log_length).softmax(0)

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        units, resized = self._units(setup, level.index), level.index and not body.has_own_network
        if resized and len(body.network.units) < 0.8 * units:
            body = setup.refit(body, units, _SOFTNESS[body.dim])
        nodes = setup.quadrature.nodes or (2 * body.dim + 2) * self._worth(body, setup)
        count = nodes * 1.7**level.refinement
        draws, offset, weight = iter(range(10**9)), setup.like, setup.like

        def draw() -> None:
            nonlocal offset, weight
            rule = setup.samples(max(count, 16 * len(setup.group)), next(draws), self._family)
            offset, share = self._logarithms(body, rule)
            # Every part of the body must count, even where few of the normals point.
            weight = (0.9 * share + 0.1 * rule.weights / rule.weights.sum()).sqrt()
            objective.nodes = rule.nodes

        def residual(jet: Jet, part: slice) -> Tensor:
            determinant = tangential_determinant(jet.hessian, objective.nodes[part])
            return weight[part] * (determinant.log() + offset[part])

        objective = Pointwise(body, setup.like, 2, residual)
        draw()
        objective.resample = draw if setup.quadrature.random else None
        if setup.optimizer.needs_residuals:
            steps, tolerance = 600, 0.04 if self._is_last(setup, level) else 0.15
        else:
            steps, tolerance = 1500, 1e-3
        stage = objective.stage(steps, tolerance, 0.85 * self.goal)
        stage.value = lambda x: float((weight * (-objective.residuals(x) / weight).expm1()).norm())
        return stage

    def finish(self, body: Body, setup: Setup) -> Body:
        """Put the centroid at the origin."""
        return body.replace(
            center=-body.surface(unseen_rule(body.dim, 8000, body.center)).centroid_offset
        )

    def _errors(self, body: Body, rule: Rule) -> tuple[Tensor, Tensor]:
        """Return (κ − g)/g at the nodes, and their share of the normals."""
        offset, share = self._logarithms(body, rule)
        determinant = tangential_determinant(body.jet(rule.nodes, 2).hessian, rule.nodes)
        return (-offset).exp() / determinant - 1, share

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        count = min(max(40 * self._worth(body, setup), 4096), 60_000) * 1.5**level.refinement
        count = max(count, 3 * (setup.quadrature.nodes or 0))
        rules = [unseen_rule(body.dim, round(count / i), body.center, i) for i in (2, 1)]
        found = [self._errors(body, rule) for rule in rules]
        coarse, fine = (math.sqrt(share @ errors.square()) for errors, share in found)
        metrics = {
            "largest_relative_error": float(found[1][0].abs().max()),
            "closing_defect": self.defect,
            **size_of(body.network),
        }
        notes = []
        if self.project:
            metrics["closing_tilt"] = self.tilt.tolist()  # type: ignore[assignment]
            notes.append(
                f"removed a closing defect of {self.defect:.3g}; the error is measured against "
                f"the curvature times exp(t·n), t = {self.tilt.round(6).tolist()}"
            )
        return Estimate(fine, abs(fine - coarse), metrics, notes=notes)

    def tolerance(self, value: float, setup: Setup) -> float:
        return 0.25 * max(value, self.goal)

    def _is_last(self, setup: Setup, level: Level) -> bool:
        fixed = setup.parametrization.is_fixed or not setup.optimizer.needs_residuals
        return bool(fixed) or level.index >= len(_UNITS[self.dimension]) - 1

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        attainable = 0.0 if self.project else 2.5 * self.defect
        return estimate.value <= max(self.goal, attainable) or self._is_last(setup, level)

    def shortfall(self, estimate: Estimate) -> str | None:
        if estimate.value <= self.goal:
            return None
        return f"confirmed by the check, but above problem.accuracy={self.goal:g}"

    def resolved(self, setup: Setup) -> dict[str, Any]:
        return {
            "quadrature": self._family.name,
            "problem.accuracy": self.goal,
            "problem.curvature": PAPER_CURVATURE,
        }

    @property
    def _family(self) -> Quadrature:
        return Fibonacci() if self.dimension < 4 else Sobol()

    def remedy(self, setup: Setup) -> str:
        larger = "a larger network" if setup.architecture else "more parametrization.units"
        return (
            f"use {larger}" if setup.optimizer.needs_residuals else f"use optimizer=lm, or {larger}"
        )

    def reference(self) -> Reference | None:
        paper = self.curvature is None and self.dim == 3
        return Reference(1e-2, "Martinet, arXiv 2605.03520 (order of magnitude)") if paper else None

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        mesh = visible_mesh(body)
        u = body.center.new_tensor(mesh.directions)
        errors = self._errors(body, Rule(u, u.new_ones(len(u))))[0].abs().clamp_min(1e-16).log10()
        errors = errors.clamp_min(errors.max() - 2.5)
        curvature = array(self.target(body.normals(u)))
        return [
            plain(body, "Prescribed curvature", mesh, colours=curvature, label="g"),
            plain(body, "Relative error", mesh, colours=array(errors), label="log₁₀ |κ/g − 1|"),
        ]
