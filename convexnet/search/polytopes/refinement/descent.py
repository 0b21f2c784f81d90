"""The descent at one level of refinement: the SQP's parts for many facets, and when to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from convexnet.optimizers.sqp.loop import SQP, Iterate
from convexnet.optimizers.sqp.model import VIOLATION
from convexnet.search.polytopes.coordinates.support_numbers import SupportNumbers
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.linearisation import Point
from convexnet.search.polytopes.refinement.hessian import Restoring, SobolevHessian, WarmStart


class End(NamedTuple):
    """Where a level's descent has ended. `loss` and `violation` are those that would be left if the
    linearised constraints were met, and `left` is what further steps may gain. If the trust region
    has `collapsed`, that is only what a model predicts whose steps have failed."""

    point: Point[SupportNumbers]
    loss: float
    violation: float
    left: float
    warm_start: WarmStart
    collapsed: bool


@dataclass(frozen=True)
class LevelDescent:
    """A level need not end feasible, as the next one cuts it anyway. Its loss is the Lagrangian."""

    descents: Descents
    method: SQP = SQP(
        feasibility=math.inf,
        largest_radius=0.3,
        penalty=100,
        largest_penalty=100,
        memory=1,
        watchdog=math.inf,
    )
    """The penalty is above any likely multiplier, so that a step meets the linearised constraints
    if it can."""
    unfinished: float = 0.25
    """While a step predicts more than this share of the level's gain, a descent goes beyond its
    usual steps. And a violation that costs more is removed, before the loss is believed."""
    largest_violation: float = 0.35
    """In sagittas. The constraints' curvature leaves less than this after a useful step."""
    restarts: int = 2
    restarted_planes: int = 5000
    """A descent that has lost ground, or that slivers hold up, begins again up to so many times.
    With more planes that costs more than the next level, which mends it too."""
    cautious: float = 0.25
    """The trust radius, in sagittas, for the second attempt at a level that has lost."""
    unshortened: float = 0.9
    """A step that keeps this share of the length of a rejected one cannot get shorter."""
    collapsed: float = 1e-3
    """A trust region of so few sagittas has collapsed."""
    restoring_steps: int = 12
    """Newton's method removes a violation in about three steps, unless facets vanish on the way."""

    def __call__(
        self, planes: SupportNumbers, tolerance: float, before: float | None, warm: WarmStart | None
    ) -> End:
        """Descend until steps gain less than `tolerance`, or little beside the gain on the loss
        `before` the cuts."""
        levels = self.descents.tuning.levels
        fewest, most = levels.steps
        steps = int(np.clip(most * (levels.first_planes / len(planes)) ** 0.5, fewest, most))
        progress = _Progress(self, steps, tolerance, before)
        method = replace(self.method, steps=2 * steps, tolerance=tolerance, radius=planes.sagitta)
        method = replace(method, largest_violation=self.largest_violation * planes.sagitta)
        last, hessian = self._descended(planes, method, progress, warm)
        left = progress.left(last)
        length = np.abs(last.step.d).max() if last.step and last.step.truncated else math.inf
        if collapsed := length < self.collapsed * planes.sagitta:
            # A collapsed trust region predicts little anywhere, so the first one is asked again.
            again = replace(method, steps=0).minimize(last.point, hessian, levels.solver).last
            left = max(left, _predicted(again))
        point, loss, violation = last.point, last.lagrangian, last.point.model.violation
        if last.step is not None:
            price = _price(last)
            affordable = max(self.unfinished * progress.gained(loss), tolerance) / (price or 1.0)
            if price and violation > affordable and not self.descents.stopped:
                point = self._restored(point, affordable * levels.descent_share)
                loss, violation = (
                    point.model.loss + price * point.model.violation,
                    point.model.violation,
                )
            else:
                violation += last.step.violation
        return End(
            point, loss, violation, left, hessian.warm_start(point.coordinates), bool(collapsed)
        )

    def _descended(
        self, cut: SupportNumbers, method: SQP, progress: _Progress, warm: WarmStart | None
    ) -> tuple[Iterate[Point], SobolevHessian]:
        """Run the SQP, and again if it has gone wrong in a way that another attempt can mend."""
        levels, planes, short = self.descents.tuning.levels, cut, self.cautious * cut.sagitta
        for restarts_left in range(
            self.restarts if len(cut) <= self.restarted_planes else 0, -1, -1
        ):
            hessian = SobolevHessian.after(warm, planes, levels.memory)
            hessian.least_weight = levels.least_weight
            progress.may_restart, progress.pruned = restarts_left > 0, None
            start = self._start(planes)
            best, last = self.descents.minimize(method, start, hessian, levels.solver, progress)[:2]
            if self.descents.stopped:
                break
            if best.merit < last.lagrangian - method.tolerance:
                # The steps that raised the merit have not paid, so from here on none may.
                planes, last, method = best.point.coordinates, best, replace(method, watchdog=0)
            elif progress.pruned is not None:
                planes = progress.pruned
            elif progress.behind(last) and method.largest_radius > short:
                # Long steps have cost facets that no step can bring back, so they are kept short.
                planes, method = cut, replace(method, radius=short, largest_radius=short)
            else:
                break
        return last, hessian

    def restored(self, planes: SupportNumbers, feasibility: float) -> Point[SupportNumbers]:
        """Meet the constraints, by about the shortest steps that the linear models allow. This is
        outside the budget, since an answer must be feasible."""
        return self._restored(self._start(planes), feasibility)

    def _restored(self, point: Point[SupportNumbers], feasibility: float) -> Point[SupportNumbers]:
        if point.model.violation <= feasibility:
            return point
        method = replace(self.method, steps=self.restoring_steps, tolerance=0.0, watchdog=0)
        solver = self.descents.tuning.levels.solver
        return method.minimize(
            point, Restoring(), solver, lambda best, _: best.point.model.violation <= feasibility
        ).best.point

    def _start(self, planes: SupportNumbers) -> Point[SupportNumbers]:
        """A PDE's mesh is finer anyway where there are many facets."""
        tuning = self.descents.tuning
        few = len(planes) <= tuning.levels.few_planes
        effort = tuning.careful._replace(level=(tuning.final if few else tuning.careful).level)
        self.descents.setup.trainer.begin_trial()
        return self.descents.linearisation(effort)(planes)


@dataclass
class _Progress:
    """Watches a level's descent, and ends it when it has done enough.

    It also ends one that slivers hold up. The linear model moves a corner with the slivers that cut
    it off, even after they have vanished. A step that must remove a violation cannot get shorter,
    so it fails again and again. `pruned` is then the polytope without these slivers.
    """

    descent: LevelDescent
    steps: int
    tolerance: float
    before: float | None
    may_restart: bool = True
    pruned: SupportNumbers | None = None
    predicted: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    previous: Iterate[Point] | None = None

    def gained(self, loss: float) -> float:
        first = [*self.losses, loss][0] if self.before is None else self.before
        return max(first - loss, 0.0)

    def left(self, last: Iterate[Point]) -> float:
        """Return what further steps may gain. A single model predicts too much where it misses a
        kink."""
        return max(min([*self.predicted, _predicted(last)][-3:]), 0.0)

    def behind(self, last: Iterate[Point]) -> bool:
        """Tell whether the level has ended worse than the one before."""
        noise = self.tolerance / self.descent.descents.tuning.levels.descent_share
        return self.before is not None and last.lagrangian > self.before + noise

    def __call__(self, last: Iterate[Point]) -> bool:
        descent, losses = self.descent, self.losses
        self.predicted.append(_predicted(last))
        losses.append(last.lagrangian)
        previous, self.previous = self.previous, last
        if previous is None:
            return False
        gain, change = self.gained(losses[-1]), abs(losses[-1] - losses[-2])
        negligible = max(self.tolerance, descent.descents.tuning.levels.negligible_step * gain)
        if max(self.predicted[-1], change / 2) < negligible:
            return True
        if len(losses) >= self.steps and max(self.predicted[-2:]) < descent.unfinished * gain:
            return True
        if self.may_restart and previous.point is last.point and previous.step and last.step:
            before, now = (np.abs(step.d).max() for step in (previous.step, last.step))
            if now > descent.unshortened * before:
                self.pruned = last.point.coordinates.without_lost(last.step.d)
        return self.pruned is not None


def _predicted(iterate: Iterate[Point]) -> float:
    """Return the predicted reduction of the Lagrangian."""
    return iterate.predicted - iterate.step.complementarity if iterate.step else math.inf


def _price(iterate: Iterate[Point]) -> float:
    """Return the sum of the constraints' multipliers. The violation's last row is its floor."""
    assert iterate.step is not None
    return float(iterate.step.multipliers[iterate.step.model.owners == VIOLATION][:-1].sum())
