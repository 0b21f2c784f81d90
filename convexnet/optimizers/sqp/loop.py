"""The one SQP loop: Fletcher's trust-region method on the exact ℓ∞ penalty function.

Each iteration solves a quadratic programme, evaluates the trial point, and compares the actual with
the predicted reduction. The curvature of the constraints spoils the merit of even a good step (the
Maratos effect). So, as in the watchdog technique, a step that lowers the Lagrangian is taken too,
for as long as the merit keeps setting new lows. The Lagrangian's multipliers are those of the next
subproblem, so this costs no evaluation, where a second-order correction would cost one.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.optimizers.sqp.model import (
    LOSS,
    VIOLATION,
    HessianModel,
    Point,
    QPSolver,
    Step,
    Trial,
)

P = TypeVar("P", bound=Point)


class Stop(enum.Enum):
    """Why a descent has ended."""

    STATIONARY = "the KKT conditions hold"
    INFEASIBLE = "no step reduces the violation"
    COLLAPSED = "the steps have become too short, although the KKT conditions do not hold"
    UNSOLVED = "the subproblems could not be solved"
    STEPS = "the steps have run out"
    HOPELESS = "the cutoff is out of reach"
    CALLER = "the observer has ended it"


class KKT(NamedTuple):
    """The residuals of the Karush–Kuhn–Tucker conditions. `stationarity` is √p times the length of
    the Lagrangian's gradient, which for p variables on a boundary does not depend on p."""

    stationarity: float = math.inf
    complementarity: float = math.inf
    violation: float = math.inf

    @property
    def gain(self) -> float:
        """About what a step would gain, if the Hessian were of the order of 1."""
        return self.stationarity**2 / 2 + self.complementarity


@dataclass(frozen=True)
class Iterate(Generic[P]):
    """A point with the solution of its subproblem, or None if that was not solved."""

    point: P
    step: Step | None
    penalty: float

    @property
    def merit(self) -> float:
        return self.point.model.merit(self.penalty)

    @property
    def lagrangian(self) -> float:
        """The merit that would be left, to first order, if the active rows were met."""
        return self.merit - (self.step.complementarity if self.step else 0.0)

    @property
    def predicted(self) -> float:
        return self.step.predicted(self.penalty) if self.step else math.inf

    @functools.cached_property
    def kkt(self) -> KKT:
        if self.step is None:
            return KKT()
        gradient, auxiliary = self.step.gradient, self.step.multipliers @ self.step.model.auxiliary
        auxiliary[[LOSS, VIOLATION]] += 1, self.penalty
        stationarity = math.sqrt(len(gradient) * (gradient @ gradient) + auxiliary @ auxiliary)
        return KKT(stationarity, self.step.complementarity, self.point.model.violation)


class Result(NamedTuple, Generic[P]):
    """The iterates with the `best` merit and the `last` one, why it ended, and after how many
    trials."""

    best: Iterate[P]
    last: Iterate[P]
    reason: Stop
    steps: int


@dataclass(frozen=True)
class SQP:
    """The settings of a descent. Variables and loss should be of the order of 1."""

    steps: int = 100
    tolerance: float = 1e-12
    """The descent ends when a step predicts a smaller reduction."""
    residual_factor: float = 1e4
    """It has then found a stationary point only if the KKT residual, too, shows less than so many
    tolerances to gain. The factor allows for the condition of the Hessian."""
    feasibility: float = 1e-9
    """A smaller violation counts as none."""
    radius: float = 0.1
    largest_radius: float = 0.4
    """The trust region's first and largest radius, in the maximum norm."""
    penalty: float = 6.0
    largest_penalty: float = 1e4
    """The penalty is exact once it exceeds the sum of the multipliers, and a larger one only
    shortens steps. So it begins low, and is raised while a step would not reduce the violation."""
    memory: int = 3
    """A step that raises the merit must beat the worst Lagrangian of so many iterates."""
    watchdog: float = 8
    """After so many trials without a new low of the merit, every step must lower it."""
    largest_violation: float = 0.1
    """Nor may a step raise both the merit and the violation beyond this, as the Lagrangian is a
    first-order estimate."""
    most_failures: float = math.inf
    forgiven: float = 0.25
    """A rejected step counts 1, and an accepted one `forgiven` less. At this count it ends."""
    cutoff: float = math.inf
    optimism: float = 10.0
    """A descent is given up if so many times its predicted reduction would not reach the cutoff."""

    def minimize(
        self,
        start: P,
        hessian: HessianModel,
        solver: QPSolver,
        observe: Callable[[Iterate[P], Iterate[P]], bool] = lambda best, last: False,
    ) -> Result[P]:
        """Descend from `start`. After each trial, `observe` gets the best and the last iterate, and
        ends the descent by returning True."""
        return _Descent(self, hessian, solver, start).run(observe)


_POOR, _GOOD = 0.2, 0.5
"""The ratios of actual to predicted reduction below which the trust region shrinks, and above which
it grows."""
_SHRINK, _GROW = 1 / 3, 2.0
"""The next radius after a rejected step and after a good one, relative to the step's length."""
_PENALTY_GROWTH, _LENIENT = 10.0, 0.9
"""The penalty grows by the first factor while a step leaves the second share of a violation."""
_MOST_UNSOLVED = 4
"""So many times in a row a subproblem is posed again, more plainly and with a smaller radius."""


class _Descent(Generic[P]):
    """The state of one call of `SQP.minimize`."""

    def __init__(self, method: SQP, hessian: HessianModel, solver: QPSolver, start: P) -> None:
        self.method, self.hessian, self.solver = method, hessian, solver
        self.radius, self.penalty = method.radius, method.penalty
        self.here = self.best = self._persistently_solved(start, None)
        # The Lagrangian of a feasible start counts gains that no step has made yet.
        feasible = start.model.violation <= SQP.feasibility
        self.lagrangians = [self.here.merit if feasible else self.here.lagrangian]
        self.steps, self.since_best, self.failures = 0, 0, 0.0

    def run(self, observe: Callable[[Iterate[P], Iterate[P]], bool]) -> Result[P]:
        while (reason := self._reason_to_stop()) is None:
            self._try_step()
            self.steps, self.since_best = self.steps + 1, self.since_best + 1
            if self.here.point is self.best.point:
                self.best = self.here
            elif self.here.merit < self.best.point.model.merit(self.here.penalty):
                self.best, self.since_best = self.here, 0
            if observe(self.best, self.here):
                reason = Stop.CALLER
                break
        return Result(self.best, self.here, reason, self.steps)

    def _reason_to_stop(self) -> Stop | None:
        here, method = self.here, self.method
        if here.step is None:
            return Stop.UNSOLVED
        # A step that only the first radius keeps short says nothing until a longer one has failed.
        timid = here.step.truncated and method.radius <= self.radius < method.largest_radius
        if here.predicted < method.tolerance and not (timid and here.predicted > 0):
            if here.kkt.gain > method.residual_factor * method.tolerance:
                return Stop.COLLAPSED
            if here.kkt.violation <= method.feasibility:
                return Stop.STATIONARY
            if here.step.violation > -here.kkt.violation / 2 or here.predicted <= 0:
                return Stop.INFEASIBLE
        if self.failures >= method.most_failures:
            return Stop.COLLAPSED
        hope = here.lagrangian - method.optimism * here.predicted
        if hope > method.cutoff and not here.step.truncated:
            return Stop.HOPELESS
        return Stop.STEPS if self.steps >= method.steps else None

    def _try_step(self) -> None:
        """Evaluate the trial point, move there or stay, and solve the next subproblem."""
        here, step = self.here, self.here.step
        assert step is not None
        length, point = min(float(np.abs(step.d).max()), self.radius), here.point.moved(step.d)
        if point is None:
            return self._reject(length, None)
        ratio = (here.merit - point.model.merit(here.penalty)) / here.predicted
        trial = Trial(here.point, step, point, ratio)
        self.hessian.update(trial)
        bound = max(self.method.largest_violation, here.point.model.violation)
        if ratio <= 0 and (
            self.since_best >= self.method.watchdog or point.model.violation > bound
        ):
            self.hessian.rescale(trial, math.inf)
            return self._reject(length, trial)
        self._resize(ratio > _GOOD, length)
        there = self._solved(point, trial)
        if there.step is None and ratio > 0:
            there = self._persistently_solved(point, trial)
        linear = here.merit + step.loss + here.penalty * step.violation
        self.hessian.rescale(trial, 2 * (there.lagrangian - linear))
        if ratio <= 0 and not (there.step and there.lagrangian < max(self.lagrangians)):
            return self._reject(length, trial)
        expected = here.predicted - step.complementarity
        if expected > 0:
            ratio = max(ratio, (here.lagrangian - there.lagrangian) / expected)
        if ratio < _POOR:
            self.radius = min(self.radius, length)
        self._resize(ratio > _GOOD, length)
        self.here, self.failures = there, max(self.failures - self.method.forgiven, 0.0)
        self.lagrangians = [*self.lagrangians, there.lagrangian][-self.method.memory :]

    def _resize(self, grows: bool, length: float) -> None:
        if grows:
            self.radius = min(max(self.radius, _GROW * length), self.method.largest_radius)

    def _reject(self, length: float, trial: Trial | None) -> None:
        self.radius, self.failures = _SHRINK * length, self.failures + 1
        self.here = self._persistently_solved(self.here.point, trial)
        # The Lagrangian depends on the radius, and the next trial's is that of the smaller one.
        self.lagrangians[-1] = max(self.lagrangians[-1], self.here.lagrangian)

    def _persistently_solved(self, point: P, last: Trial | None) -> Iterate[P]:
        for _ in range(_MOST_UNSOLVED):
            if (iterate := self._solved(point, last)).step is not None:
                break
            self.hessian.reset()
            self.radius, last = _SHRINK * self.radius, None
        return iterate

    def _solved(self, point: P, last: Trial | None) -> Iterate[P]:
        """Solve the subproblem at a point, with a penalty that steers towards feasibility."""
        try:
            subproblem = self.hessian.subproblem(point, self.radius)
            step = self.solver(subproblem, self.penalty, last)
            while self.penalty < self.method.largest_penalty and self._too_lenient(step):
                self.penalty = min(_PENALTY_GROWTH * self.penalty, self.method.largest_penalty)
                step = self.solver(subproblem, self.penalty, last)
        except BREAKDOWNS:
            return Iterate(point, None, self.penalty)
        return Iterate(point, step, self.penalty)

    def _too_lenient(self, step: Step) -> bool:
        """Tell whether a step raises the violation, or hardly lowers it although it has room to."""
        now, feasibility = step.model.violation, self.method.feasibility
        enough = now if step.truncated else _LENIENT * now
        return now + step.violation > enough + feasibility / 2
