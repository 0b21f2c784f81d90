"""Descents on one exact form, and the ways to go on from their ends by moves."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.functionals.measurements import Measurements
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.optimizers.sqp.hessians import BundleBFGS, InverseBFGS
from convexnet.optimizers.sqp.loop import SQP, Iterate, Result, Stop
from convexnet.optimizers.sqp.model import HessianModel, QPSolver
from convexnet.optimizers.sqp.solvers import ActiveSet, InteriorPoint
from convexnet.quadrature.rule import array
from convexnet.search.description import Description
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.linearisation import Linearisation, Point
from convexnet.search.pool import Pool, Task, climbing
from convexnet.search.setup import Setup
from convexnet.search.tuning import Effort

Move = Callable[[Any, np.random.Generator], Form | None]
"""A random change to a form."""
Options = Callable[[Any], Iterator[Form]]
"""The forms that may replace a form, the most promising first."""


@dataclass(frozen=True)
class LocalOptimum:
    """Where a descent ended. It is `stationary` if the gain that its KKT `residual` stands for is
    below the noise, and `saturated` if more parts were tried too and gained nothing. `work` counts
    the descent's steps; one on a large form counts for more. It is `cut_short` if the budget has
    ended it."""

    form: Any
    value: float
    violation: float
    flatness: float
    degenerate: str | None = None
    stationary: bool = False
    saturated: bool = False
    work: float = 0.0
    from_start: bool = False
    residual: float = math.inf
    cut_short: bool = False


class Descents:
    """Runs the SQP on one problem's polytopes, within the run's budget, and compares their ends.

    `sample` is a body of about the right size and place, and `size` the objective's order of
    magnitude.
    """

    linearises: ClassVar[type[Linearisation]] = Linearisation

    def __init__(self, description: Description, setup: Setup, sample: Body, size: float) -> None:
        self.description, self.setup, self.tuning = description, setup, description.tuning
        self.sample, self.size = sample, size
        self.scale = abs(float(np.linalg.det(array(sample.transform)))) ** (1 / setup.dim)
        self.random = np.random.default_rng([setup.seed, 2])
        """A task must not draw from this generator, but gets a spawn of it."""

    @property
    def stopped(self) -> bool:
        return self.setup.trainer.stopped

    def measured(self, body: Body) -> Measurements:
        """Return the shape that the problem's functions take, for the body of a form."""
        return Measurements(body)

    # Comparisons.

    def loss(self, value: float) -> float:
        """Return the signed value, relative to its size. Smaller is better."""
        return self.description.sense * math.asinh(value / self.size)

    def unit(self, value: float) -> float:
        """Return the change of a value that changes its loss by 1, to first order."""
        return math.hypot(value, self.size)

    def score(self, optimum: LocalOptimum) -> float:
        """Return the merit, or far more where even the largest penalty left a violation."""
        excess = max(optimum.violation - self.tuning.rough.feasibility, 0)
        merit = self.loss(optimum.value) + SQP.penalty * optimum.violation
        return merit + SQP.largest_penalty * excess

    def gain(self, new: LocalOptimum, old: LocalOptimum) -> float:
        """Return by how many times the noise `new` is better."""
        noise = max(self.tuning.noise, min(new.form.noise(), old.form.noise()))
        return (self.score(old) - self.score(new)) / noise

    def pool(self, members: Iterable[LocalOptimum] = (), **rules: Any) -> Pool[LocalOptimum]:
        pool = Pool(self.setup.trainer, self.score, **rules)
        for member in members:
            pool.add(member)
        return pool

    # Degeneration.

    def _extent(self, points: np.ndarray) -> tuple[float, float]:
        """Return the length over the thickness, and the logarithm of the change of size."""
        from scipy.linalg.lapack import dsyev

        offsets = (points - points.sum(0) / len(points)) / self.scale
        squares = dsyev(offsets.T @ offsets / len(points), compute_v=False)[0]
        least, most = max(squares[0], 1e-150), max(squares[-1], 1e-150)
        growth = 0.0 if self.description.scale_free else math.log(most) / 2
        return math.sqrt(most / least), growth

    def _admit(self, points: np.ndarray) -> None:
        if np.isfinite(points).all():
            flatness, growth = self._extent(points)
            if flatness <= self.tuning.thinnest and abs(growth) <= math.log(self.tuning.largest):
                return
        raise Inadmissible("the polytope has degenerated")

    def degeneration(self, points: np.ndarray) -> tuple[float, str | None]:
        """Return the flatness, and what has become of a polytope that is half way to a limit."""
        flatness, growth = self._extent(points)
        if abs(growth) > math.log(self.tuning.largest / 2):
            return flatness, "grows without bound" if growth > 0 else "shrinks to nothing"
        return flatness, "flattens" if flatness > self.tuning.thinnest / 2 else None

    # One descent.

    def linearisation(self, effort: Effort) -> Linearisation:
        problem, level = self.description, effort.level
        if problem.gains_from_errors:
            level += float(np.clip(problem.highest_index / self.tuning.resolved_modes - 1, 0, 1))
        parts = self.size, level, effort.tolerance, self._admit
        return self.linearises(problem, self.setup.exact, *parts)

    def minimize(
        self,
        method: SQP,
        start: Point,
        hessian: HessianModel,
        solver: QPSolver,
        enough: Callable[[Iterate[Point]], bool] = lambda last: False,
    ) -> Result[Point]:
        """Run the SQP, with each step counted and logged, until it ends or has done `enough`."""

        def observe(best: Iterate[Point], last: Iterate[Point]) -> bool:
            numbers = {"loss": best.merit, "value": best.point.value}
            if not self.description.abilities:  # A solver is too coarse for a value to count.
                numbers["violation"] = best.point.model.violation
            self.setup.trainer.step(numbers)
            return self.stopped or enough(last)

        method = replace(method, steps=0) if self.stopped else method
        return method.minimize(start, hessian, solver, observe)

    def value_of(self, form: Form, effort: Effort) -> float:
        """Return the objective on a form as it is, by the solver of this effort."""
        try:
            return self.linearisation(effort)(form).value
        except BREAKDOWNS:
            return math.nan

    def descended(self, form: Form, effort: Effort) -> LocalOptimum | None:
        """Return the optimum near a form, or None if the problem has no value on it. Each attempt
        goes on from the last one, unless that has settled the matter."""
        tolerance = max(effort.tolerance, self.tuning.share_of_noise * form.noise())
        effort = effort._replace(tolerance=max(tolerance, self.tuning.least_tolerance))
        optimum, work = None, 0.0
        self.setup.trainer.begin_trial()
        with contextlib.suppress(*BREAKDOWNS):
            for method, hessian, solver in self._attempts(form, effort):
                if (
                    optimum
                    and method.penalty > SQP.penalty
                    and optimum.violation <= effort.feasibility
                ):
                    break
                result = self.minimize(method, self.linearisation(effort)(form), hessian, solver)
                end = result.last if result.reason is Stop.STATIONARY else result.best
                form, work = end.point.coordinates.pruned(), work + result.steps * form.cost()
                outcome = (
                    end.point.value,
                    end.point.model.violation,
                    *self.degeneration(form.points),
                )
                residual = end.kkt.gain
                optimum = LocalOptimum(
                    form,
                    *outcome,
                    residual < self.tuning.noise,
                    work=work,
                    residual=residual,
                    cut_short=self.stopped,
                )
                if result.reason in (Stop.STATIONARY, Stop.HOPELESS, Stop.CALLER) or self.stopped:
                    break
                if result.reason is Stop.INFEASIBLE and end.penalty >= SQP.largest_penalty:
                    break
        return optimum

    def _attempts(self, form: Form, effort: Effort) -> Iterator[tuple[SQP, HessianModel, QPSolver]]:
        """Yield the parts of the SQP, from the cheapest to the safest. Beside a PDE's solve, the
        cost of a quadratic programme does not count."""
        tuning, method = (
            self.tuning,
            SQP(effort.steps, effort.tolerance, feasibility=effort.feasibility),
        )
        if (radius := form.largest_step()) and not self.description.abilities:
            cheap = replace(
                method,
                steps=round(effort.steps * max(len(form.x) / tuning.few_variables, 1) ** 0.5),
                radius=radius,
                largest_radius=radius,
                largest_penalty=tuning.firm_penalty,
                most_failures=tuning.most_failures,
                cutoff=effort.cutoff,
            )
            yield cheap, InverseBFGS(), ActiveSet()
        yield method, BundleBFGS(), InteriorPoint()
        yield replace(method, penalty=tuning.firm_penalty), BundleBFGS(), InteriorPoint()

    def tried(self, make: Callable[[], Form | None], effort: Effort) -> LocalOptimum | None:
        """As `descended`, for a move that may give no body."""
        with contextlib.suppress(*BREAKDOWNS):
            if not self.stopped and (form := make()) is not None:
                return self.descended(form, effort)
        return None

    def tasks(self, forms: Iterable[Form], effort: Effort) -> list[Task[LocalOptimum]]:
        return [partial(self.tried, partial(_given, form), effort) for form in forms]

    def polished(self, optimum: LocalOptimum) -> LocalOptimum:
        """Return the optimum to its last digits. A symmetry that was not imposed might hide a gain,
        and fixes the place, so the last descent goes without it."""
        final = self.tried(optimum.form.freed, self.tuning.final)
        if final is None:
            return replace(optimum, stationary=False, residual=math.inf)
        return replace(final, saturated=optimum.saturated)

    # Going on by moves.

    def replaced(self, optimum: LocalOptimum, options: Options, tries: int) -> LocalOptimum:
        """Go on to one of the present form's first few options, as long as that is no worse."""
        effort = self.tuning.careful._replace(steps=self.tuning.rough.steps)
        while not self.stopped:
            forms: list[Form] = []
            with contextlib.suppress(*BREAKDOWNS):
                forms.extend(itertools.islice(options(optimum.form), tries))
            for other in filter(None, self.setup.trainer.each(self.tasks(forms, effort))):
                if self._no_worse(other, optimum) and (optimum.degenerate or not other.degenerate):
                    optimum = replace(other, saturated=optimum.saturated)
                    break
            else:
                break
        return optimum

    def _no_worse(self, new: LocalOptimum, old: LocalOptimum) -> bool:
        """A small lead of the `old` form may come from the mesh of a coarse solver, which each of
        its parts changes. Then a finer solver decides."""
        gain, tuning = self.gain(new, old), self.tuning
        if self.description.abilities and -tuning.mesh_noises < gain <= -1:
            fine = tuning.final._replace(level=tuning.final.level + tuning.deciding_levels)
            gain = self.gain(*(replace(o, value=self.value_of(o.form, fine)) for o in (new, old)))
        return gain > -1

    def improved(
        self,
        optimum: LocalOptimum,
        move: Move,
        patience: int,
        most_work: float = math.inf,
        most_parts: float = math.inf,
    ) -> LocalOptimum:
        """Keep the moves that gain, until `patience` of them in a row have not. The result is then
        saturated, unless a limit on the work or the parts has ended it first."""

        def beats(new: LocalOptimum, best: LocalOptimum) -> bool:
            return self.gain(new, best) > 1

        def descent(best: LocalOptimum, random: np.random.Generator) -> LocalOptimum | None:
            return self.tried(partial(move, best.form, random), self.tuning.careful)

        def enough() -> bool:
            exceeded = sum(works) > most_work or pool.best.form.parts >= most_parts
            return exceeded or bool(pool.best.degenerate) or self.stopped

        works: list[float] = []
        pool = self.pool(
            [optimum], same=lambda best, new: not beats(new, best), beats=beats, capacity=1
        )
        moves = climbing(pool, descent, self.random, patience, enough)
        pool.run(
            moves,
            lambda new: works.append(new.work),
            lambda: not (pool.idle or pool.broken) or enough(),
        )
        return replace(pool.best, saturated=pool.idle >= patience and not self.stopped)


def _given(form: Form) -> Form:
    return form
