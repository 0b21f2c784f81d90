"""The user's own problem: a formula in the functionals, under constraints.

Constraints enter by an augmented Lagrangian. Each stage ends by updating the multipliers and
raising the penalty, and stages go on until the check finds the shape feasible.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.formulas import Term
from convexnet.functionals.functional import FUNCTIONALS, label
from convexnet.functionals.measurements import Measurements, ignores, shape_function, traced
from convexnet.networks.sublinear import SublinearNet
from convexnet.optimizers.lm import LevenbergMarquardt
from convexnet.problems import constraints, pins
from convexnet.problems.constant_width import WidthPenalty, opposite_sums
from convexnet.problems.functional import FunctionalProblem, Plan
from convexnet.problems.picture import Panel, array, plain
from convexnet.problems.problem import Estimate, Level, Stage
from convexnet.problems.setup import Setup
from convexnet.quadrature.extrema import soft_max
from convexnet.quadrature.sphere import trapezoid, unseen_rule
from convexnet.settings import FormulaText, setting

_EXTRA_STAGES = 5


@dataclass(kw_only=True)
class Custom(FunctionalProblem):
    """Give `minimize` or `maximize`: a formula, or a function of `Measurements`.

    `feasibility` is the relative violation up to which a constraint counts as met.
    """

    name: ClassVar[str] = "custom"

    minimize: FormulaText | Callable | None = setting(None, of="shape")
    maximize: FormulaText | Callable | None = setting(None, of="shape")  # type: ignore[assignment,misc]
    subject_to: list[Any] | str | None = None
    feasibility: float | None = setting(None, above=0, most=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.minimize is None) == (self.maximize is None):
            raise InputError(
                "give one of problem.minimize and problem.maximize, as in "
                "'problem.maximize=\"volume / diameter**2\"'"
            )
        self._goal = self.maximize if self.minimize is None else self.minimize
        self._function = shape_function(
            self._goal, f"problem.{'min' if self.sense > 0 else 'max'}imize"
        )
        given = [self.subject_to] if isinstance(self.subject_to, str) else self.subject_to or []
        self.constraints = [c for item in given for c in constraints.parse(item, self.dim)]
        self._regions = [c for c in self.constraints if c.region]
        functions = [self.objective, *(c.exact for c in self.constraints if not c.region)]
        self._terms: set[Term] = set().union(*(traced(f, self.dim) for f in functions))
        free = not self._regions
        self.scale_free = free and all(ignores(f, self.dim, size=1.7) for f in functions)
        self.translation_free = free and all(ignores(f, self.dim, shift=0.3) for f in functions)
        if not callable(self._goal) and not traced(self.objective, self.dim):
            raise InputError(
                f"the objective {self.title!r} ignores the shape; use a name such as volume"
            )
        self._constant_width = any(c.equality and c.by_normals for c in self.constraints)
        self.stretch = not self._constant_width
        self.choices("solver")

    @property
    def sense(self) -> int:
        return -1 if self.minimize is None else 1

    @property
    def title(self) -> str:
        return "objective" if callable(self._goal) else str(self._goal)

    def objective(self, shape: Measurements) -> Tensor:
        return self._function(shape)

    def choices(self, group: str) -> tuple[str, ...]:
        if group == "parametrization" and self._constant_width:
            return ("support",)
        if group == "parametrization" and self.abilities():
            return super().choices(group)  # A support body's corners are too sharp for solvers.
        kinds = {FUNCTIONALS[name].prefers for name, _ in self.terms()}
        if group == "parametrization" and (
            "support" in kinds or any(c.by_normals for c in self.constraints)
        ):
            return "support", "gauge"
        return super().choices(group)

    def unused(self) -> dict[str, str]:
        return {} if self.constraints else {"problem.feasibility": "there are no constraints"}

    def restarts(self) -> int:
        return 4 if self.dim == 2 else 3

    def start(self, setup: Setup, seed: int) -> Body:
        """Every other start has more marked corners, since many optima are simplices."""
        roughness = (1.0, 1.55)[seed % 2]
        body = setup.random(self.plan(setup, Level()).units, seed, roughness)
        if self._regions:
            first = min(self._regions, key=lambda c: not c.inside)
            assert first.region is not None
            frame = setup.commuting(first.region.frame.to(setup.like)) * (
                0.8 if first.inside else 1.3
            )
            return body.replace(center=first.region.center.to(setup.like), transform=frame)
        return body if self.scale_free else body.scaled(self._best_size(body, setup))

    def _best_size(self, body: Body, setup: Setup) -> float:
        """Scan sizes through the functionals' known powers: the one nearest to making the
        constraints tight, or without constraints the objective's inner optimum, if it has one."""
        rule = setup.rule(self.plan(setup, Level()).nodes)
        base = Measurements(
            body, rule, lambda: setup.solver.checker().discretize(body), 1e-3, self.terms()
        )
        for term in self.terms():
            base(*term)
        sizes, scores = 10 ** np.linspace(-9, 9, 145), []
        for size in sizes:
            shape = base.scaled(size)
            gaps = [math.log1p(abs(float(c.exact(shape)))) for c in self.constraints]
            scores.append(sum(gaps) if gaps else self.sense * float(self.objective(shape)))
        best = int(
            np.argmin(
                np.nan_to_num(scores, nan=np.inf)
                + 1e-9 * np.abs(np.log(sizes) * np.nan_to_num(scores))
            )
        )
        return float(sizes[best]) if 0 < best < len(sizes) - 1 else 1.0

    def plans(self, setup: Setup) -> list[Plan]:
        if self.dim == 2:
            plans = [
                Plan(24, 256, 60, 0, 1e-2, 1e-3),
                Plan(48, 1024, 200, 1.5, 1e-3, 1e-5),
                Plan(48, 4096 if self.constraints else 8192, 400, 3, 1e-5, 1e-6),
            ]
        else:
            nodes = {3: 1500, 4: 6000}.get(self.dim, 12_000)
            plans = [
                Plan(16 * self.dim, nodes, 60, 0, 1e-2, 1e-3),
                Plan(40 * self.dim, 4 * nodes, 250, 0.7, 1e-3, 1e-5),
                Plan(40 * self.dim, 12 * nodes, 250, 1.3, 1e-4, 1e-5),
            ]
        if self._constant_width:
            fine = (
                Plan(160, 1536, 400, 1.5, 1e-4, 1e-6)
                if self.dim == 2
                else Plan(360, 6000, 300, 0.7, 1e-3, 1e-5)
            )
            return [plans[0], fine._replace(units=fine.units // 2), *[fine] * 3]
        if self.constraints:
            plans.insert(2, plans[1]._replace(softness=2e-4))
        return plans

    def sharpest(self, plan: Plan) -> float:
        return super().sharpest(plan) * (8 if self._constant_width else 1)

    def _penalty(self, level: Level) -> float:
        return (5 if self._constant_width else 60) * 3**level.index

    def prepared(self, body: Body, setup: Setup, plan: Plan, level: Level) -> Body:
        """At constant width, units must leave the corners for the arcs, and cannot slide there."""
        if self._constant_width and 0 < level.index < 3 and isinstance(body.network, SublinearNet):
            return setup.refit(body, plan.units, 0.7, 0.01)
        return super().prepared(body, setup, plan, level)

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        stage = super().stage(body, setup, level)
        closed_form = isinstance(body.network, SublinearNet)
        if self._constant_width and closed_form and level.index and setup.optimizer.name == "bfgs":
            nodes = setup.rule(self.plan(setup, level).nodes).nodes
            width = float(opposite_sums(stage.body(stage.start), nodes).mean())
            stage.objective = WidthPenalty(stage, nodes, self._penalty(level) / 2 / width**2)
            stage.method = LevenbergMarquardt(damping=1e-2, tolerance=setup.optimizer.tolerance)
        return stage

    @staticmethod
    def _trained(constraint: constraints.Constraint, shape: Measurements) -> Tensor:
        """An equality counts at every node; an inequality, by its soft maximum over them."""
        values = constraint.sampled(shape).reshape(-1)
        return values if constraint.equality else soft_max(values, shape.softness)[None]

    def _pulls(self, shape: Measurements, level: Level) -> list[Tensor]:
        """Return λ + ρ c for each constraint, cut off at 0 for an inequality."""
        pulls, count = [], len(self.constraints)
        held = zip(
            level.memory.get("multipliers", [[0.0]] * count),
            level.memory.get("shifts", [0.0] * count),
            strict=True,
        )
        for constraint, (old, shift) in zip(self.constraints, held, strict=True):
            values = self._trained(constraint, shape) + shift
            multipliers = values.new_tensor(old) if len(old) == len(values) else sum(old) / len(old)
            pull = multipliers + self._penalty(level) * values
            pulls.append(pull if constraint.equality else pull.relu())
        return pulls

    def loss(self, shape: Measurements, level: Level, size: float) -> tuple[Tensor, Tensor]:
        total, value = super().loss(shape, level, size)
        for pull in self._pulls(shape, level):
            total = total + pull.square().mean() / (2 * self._penalty(level))
        if ("polar_volume", None) in self.terms():
            total = total + 30 * pins.off_centre(shape)
        return total, value

    def size(self, shape: Measurements, level: Level) -> float:
        """It stays the same from stage to stage, since the multipliers refer to it."""
        size = super().size(shape, level)
        if not math.isfinite(size):
            raise InputError(
                f"the objective {self.title!r} is not finite on a convex body; correct it"
            )
        return level.memory.setdefault("size", size)

    def close(self, shape: Measurements, exact: Measurements, level: Level) -> None:
        """A shift makes up for what smoothing and the nodes hide of a constraint."""
        level.memory["multipliers"] = [pull.tolist() for pull in self._pulls(shape, level)]
        level.memory["shifts"] = [
            0.0
            if level.index < 3 or (c.equality and c.by_normals)
            else float(c.exact(exact) - self._trained(c, shape))
            for c in self.constraints
        ]

    def repaired(self, shape: Measurements) -> Measurements:
        """Dilate by up to 1 %, so that the constraints are met and one of them is tight."""
        simple = [c for c in self.constraints if not (c.equality and c.by_normals)]
        if self.scale_free or not simple or len(simple) < len(self.constraints):
            return shape
        values = np.array([float(c.exact(shape)) for c in simple])
        self.objective(shape)
        larger = shape.scaled(math.exp(1e-5))
        slopes = (np.array([float(c.exact(larger)) for c in simple]) - values) / 1e-5
        gain = self.sense * float(self.objective(larger) - self.objective(shape))

        def merit(step: float) -> tuple[float, float]:
            moved = zip(simple, values + slopes * step, strict=True)
            return round(
                sum(abs(x) if c.equality else max(x, 0) for c, x in moved), 10
            ), gain * step

        steps = [
            0.0,
            *(-v / s for v, s in zip(values, slopes, strict=True) if abs(v) < 0.01 * abs(s)),
        ]
        return shape.scaled(math.exp(min(steps, key=merit)))

    def finish(self, body: Body, setup: Setup) -> Body:
        if self.constraints:
            rule = unseen_rule(self.dim, 2 * self.plans(setup)[-1].nodes, body.center)
            level = self.plans(setup)[-1].level + 0.5
            body = self.repaired(
                Measurements(
                    body,
                    rule,
                    lambda: setup.solver.checker().discretize(body, level),
                    0.0,
                    self.terms(),
                )
            ).body
        return super().finish(body, setup)

    def _allowed(self, constraint: constraints.Constraint) -> float:
        everywhere = constraint.equality and constraint.by_normals
        return self.feasibility or ((2e-5, 1e-4), (5e-4, 2e-3))[self.dim > 2][everywhere]

    def estimate(self, coarse: Measurements, fine: Measurements) -> Estimate:
        violations = {c.text: c.violation(fine) for c in self.constraints}
        estimate = super().estimate(coarse, fine)
        estimate.metrics["functionals"] = [label(term) for term in fine.values]
        if violations:
            estimate.metrics["violations"] = violations
            excess = [violations[c.text] - self._allowed(c) for c in self.constraints]
            estimate.violation = float(np.nan_to_num(np.max([0.0, *excess]), nan=1.0))
        return estimate

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        return level.index >= len(self.plans(setup)) - 1 + _EXTRA_STAGES * (estimate.violation > 0)

    def details(self, metrics: dict[str, Any]) -> list[str]:
        values = ", ".join(
            f"{name} = {metrics[name]:.8g}" for name in metrics.get("functionals", ())
        )
        violations = metrics.get("violations", {}).items()
        return [values] * bool(values) + [
            f"{text}: violated by {gap:.1e}, relative" for text, gap in violations
        ]

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        curves = {}
        for constraint in self._regions if self.dim == 2 else ():
            assert constraint.region is not None
            rays = body.center.new_tensor(trapezoid(720)[0]).requires_grad_()
            with torch.enable_grad():
                (outline,) = torch.autograd.grad(constraint.region.support(rays).sum(), rays)
            curves[constraint.text.replace("$", "")[:40]] = array(outline)[np.arange(-1, 720)]
        return [plain(body, "Optimal shape", curves=curves)]
