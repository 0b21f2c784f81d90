"""The local search on one exact form: optimise it, make it simpler, and make it richer."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.optimizers.active_set import ActiveSetSQP
from convexnet.optimizers.sqp import SQP, Model
from convexnet.quadrature.rule import array
from convexnet.search.description import Description
from convexnet.search.driver.trainer import Result
from convexnet.search.exact.form import Form
from convexnet.search.exact.training import ExactTraining
from convexnet.search.setup import Setup
from convexnet.search.tuning import Effort

Move = Callable[[Form, np.random.Generator], Form | None]
BREAKDOWNS = (Inadmissible, np.linalg.LinAlgError)
"""What a form raises when its numbers describe no body."""
_MESH_NOISES = 30
"""A solver's mesh can change a value by so many times the usual noise."""
_FINER = 1.3
"""The solver that decides a close comparison is this many levels above that of the last descent."""


@dataclass(frozen=True)
class LocalOptimum:
    """Where a descent ended. It is `stationary` if the solver found no further gain, and
    `saturated` if more parts were tried too and gained nothing."""

    form: Form
    value: float
    violation: float
    flatness: float
    degenerate: str | None = None
    stationary: bool = False
    saturated: bool = False


class LocalSearch:
    """Optimises exact forms by SQP, and tries the moves that make them simpler or richer.

    `sample` is a body of about the right size and place, and `size` the objective's order of
    magnitude. `work` counts the steps so far; one on a large form counts for more.
    """

    def __init__(self, description: Description, setup: Setup, sample: Body, size: float) -> None:
        self.description, self.setup, self.tuning = description, setup, description.tuning
        self.sample, self.size = sample, size
        self.scale = abs(float(np.linalg.det(array(sample.transform)))) ** (1 / setup.dim)
        self.random = np.random.default_rng([setup.seed, 2])
        self.work = 0.0

    @property
    def stopped(self) -> bool:
        return self.setup.trainer.stopped

    def merit(self, value: float, violation: float) -> float:
        """Return the signed value, relative to its size, plus a penalty. Smaller is better."""
        loss = self.description.sense * math.asinh(value / self.size)
        return loss + self.tuning.penalties[0] * violation

    def unit(self, value: float) -> float:
        """Return the change of a value that changes its merit by 1, to first order."""
        return math.hypot(value, self.size)

    def log_step(self, value: float, model: Model) -> None:
        numbers = {"loss": float(model.loss), "value": value}
        # A solver is too coarse for a value to count as reached.
        if not self.description.abilities:
            numbers["violation"] = float(model.violation)
        self.setup.trainer.step(numbers)

    def score(self, optimum: LocalOptimum) -> float:
        """Return the merit, or far more where even a larger penalty left a violation."""
        excess = max(optimum.violation - self.tuning.rough.feasible, 0)
        return self.merit(optimum.value, optimum.violation) + self.tuning.penalties[-1] * excess

    def gain(self, new: LocalOptimum, old: LocalOptimum) -> float:
        """Return by how many times the noise `new` is better."""
        noise = max(self.tuning.noise, min(new.form.noise(), old.form.noise()))
        return (self.score(old) - self.score(new)) / noise

    def _extent(self, vertices: np.ndarray) -> tuple[float, float]:
        """Return the length over the thickness, and the logarithm of the change of size."""
        from scipy.linalg.lapack import dsyev

        offsets = (vertices - vertices.sum(0) / len(vertices)) / self.scale
        squares = dsyev(offsets.T @ offsets / len(vertices), compute_v=False)[0]
        least, most = max(squares[0], 1e-150), max(squares[-1], 1e-150)
        growth = 0.0 if self.description.scale_free else math.log(most) / 2
        return math.sqrt(most / least), growth

    def admit(self, vertices: np.ndarray) -> None:
        """Refuse a polytope that has run into a wall."""
        if np.isfinite(vertices).all():
            flatness, growth = self._extent(vertices)
            if flatness <= self.tuning.thinnest and abs(growth) <= math.log(self.tuning.largest):
                return
        raise Inadmissible("the polytope has degenerated")

    def degeneration(self, vertices: np.ndarray) -> tuple[float, str | None]:
        """Return the flatness, and what has become of a polytope that is half way to a wall."""
        flatness, growth = self._extent(vertices)
        if abs(growth) > math.log(self.tuning.largest / 2):
            return flatness, "grows without bound" if growth > 0 else "shrinks to nothing"
        return flatness, "flattens" if flatness > self.tuning.thinnest / 2 else None

    def solver_level(self, effort: Effort) -> float:
        """Modes above the fourth get a finer solver, where the optimiser gains from its errors."""
        if not self.description.gains_from_errors:
            return effort.level
        return effort.level + float(np.clip(self.description.highest_index / 4 - 1, 0, 1))

    def _training(self, form: Form, effort: Effort) -> ExactTraining:
        level = self.solver_level(effort)
        return ExactTraining(self.description, form, self.size, level, self.admit, self.setup.exact)

    def value_of(self, form: Form, effort: Effort) -> float:
        """Return the objective on a form as it is, by the solver of this effort."""
        training = self._training(form, effort)
        try:
            training.model(form.x)
        except BREAKDOWNS:
            return math.nan
        return training.outcome(form.x)[0]

    def descended(self, form: Form, effort: Effort) -> LocalOptimum | None:
        """Return the optimum near a form, or None if the problem has no value on it."""
        optimum, least_gain = None, max(effort.least_gain, form.noise() / 100)
        if self.description.abilities:
            least_gain = max(least_gain, 1e-5 * self.tuning.noise)
        with contextlib.suppress(*BREAKDOWNS):
            if (reach := form.reach()) and not self.description.abilities:
                steps = round(effort.steps * max(len(form.x) ** 0.5 / 3, 1))
                cheap = ActiveSetSQP(least_gain=least_gain, reach=reach, bar=effort.bar)
                optimum, taken = self._run(form, effort, self.tuning.penalties[0], steps, cheap)
                done = optimum.stationary and optimum.violation <= effort.feasible
                if done or cheap.gave_up or self.stopped:
                    return optimum
                form = optimum.form
            for number, penalty in enumerate(self.tuning.penalties):
                before = optimum if number else None
                safe = SQP(least_gain=least_gain)
                optimum, taken = self._run(form, effort, penalty, effort.steps, safe)
                form = optimum.form
                if optimum.violation <= effort.feasible or self.stopped:
                    break
                if before and optimum.violation > 0.9 * before.violation:
                    break
                # What a run of steps leaves on the way is small, and no sign of a weak penalty.
                on_the_way = optimum.violation < self.tuning.rough.feasible
                if on_the_way and taken >= effort.steps and effort is not self.tuning.final:
                    break
        return optimum

    def _run(
        self, form: Form, effort: Effort, penalty: float, steps: int, method: SQP | ActiveSetSQP
    ) -> tuple[LocalOptimum, int]:
        """Return where one method ends, and after how many steps."""
        training = self._training(form, effort)
        minimum = self.setup.trainer.trial(training.stage(penalty, steps, method))
        self.work += minimum.steps * form.cost()
        x = minimum.x.numpy()
        form = form.at(x)
        shape = self.degeneration(form.motion(form.x)[0])
        optimum = LocalOptimum(form, *training.outcome(x), *shape, training.stationary(minimum))
        return optimum, minimum.steps

    def tried(self, make: Callable[[], Form | None], effort: Effort) -> LocalOptimum | None:
        """As `descended`, for a move that may give no body."""
        with contextlib.suppress(*BREAKDOWNS):
            if not self.stopped and (form := make()) is not None:
                return self.descended(form, effort)
        return None

    def side_by_side(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """As `Trainer.each`. A task must not draw from `random`, but gets a spawn of it."""

        def counted(task: Callable[[], Result]) -> tuple[Result, float]:
            before, self.work = self.work, 0.0
            result, work, self.work = task(), self.work, before
            return result, work

        for result, work in self.setup.trainer.each([partial(counted, task) for task in tasks]):
            self.work += work
            yield result

    def each(
        self, moves: Iterable[Callable[[], Form | None]], effort: Effort
    ) -> Iterator[LocalOptimum | None]:
        return self.side_by_side(partial(self.tried, move, effort) for move in moves)

    def from_each(self, forms: Iterable[Form], effort: Effort) -> Iterator[LocalOptimum]:
        return filter(None, self.each((partial(lambda given: given, f) for f in forms), effort))

    def replaced(
        self, optimum: LocalOptimum, options: Callable[[Form], Iterator[Form]], tries: int
    ) -> LocalOptimum:
        """Go on to one of the present form's first few options, as long as that is no worse."""
        effort = self.tuning.careful._replace(steps=self.tuning.rough.steps)
        while not self.stopped:
            forms: list[Form] = []
            with contextlib.suppress(*BREAKDOWNS):
                forms.extend(itertools.islice(options(optimum.form), tries))
            for other in self.from_each(forms, effort):
                if self._no_worse(other, optimum) and (optimum.degenerate or not other.degenerate):
                    optimum = replace(other, saturated=optimum.saturated)
                    break
            else:
                break
        return optimum

    def _no_worse(self, new: LocalOptimum, old: LocalOptimum) -> bool:
        """A small lead of the `old` form may come from the mesh of a coarse solver, which each of
        its parts changes. Then a finer solver decides."""
        gain = self.gain(new, old)
        if self.description.abilities and -_MESH_NOISES < gain <= -1:
            fine = self.tuning.final._replace(level=self.tuning.final.level + _FINER)
            gain = self.gain(*(replace(o, value=self.value_of(o.form, fine)) for o in (new, old)))
        return gain > -1

    def simplified(self, optimum: LocalOptimum, tries: int = 1) -> LocalOptimum:
        """Drop the parts that gain nothing, and give it the symmetry that it nearly has."""
        optimum = self.replaced(optimum, lambda form: form.simpler(self.tuning), tries)
        return self.replaced(optimum, lambda form: form.more_symmetric(self.tuning), 2)

    def improved(
        self,
        optimum: LocalOptimum,
        move: Move,
        patience: int,
        enough: Callable[[LocalOptimum], bool] = lambda optimum: False,
    ) -> LocalOptimum:
        """Keep the moves that gain, until so many in a row have not. A move that gave no body, or
        whose descent broke down, has shown nothing; after twice as many of those it gives up."""
        failures = breakdowns = 0
        while failures < patience and breakdowns < 2 * patience:
            if enough(optimum) or optimum.degenerate or self.stopped:
                break
            moves = (partial(move, optimum.form, r) for r in self.random.spawn(patience - failures))
            for other in self.each(moves, self.tuning.careful):
                if other is None:
                    breakdowns += 1
                elif self.gain(other, optimum) > 1:
                    optimum, failures, breakdowns = other, 0, 0
                    break
                else:
                    failures += 1
                if enough(optimum) or self.stopped:
                    break
        return replace(optimum, saturated=failures == patience and not self.stopped)

    def polished(self, optimum: LocalOptimum) -> LocalOptimum:
        """Return the optimum to its last digits. A symmetry that was not imposed might hide a gain,
        and fixes the place, so the last descent goes without it."""
        final = self.tried(optimum.form.released, self.tuning.final)
        if final is None:
            return replace(optimum, stationary=False)
        return replace(final, saturated=optimum.saturated)
