"""The search for a gain by finite changes of a shape, at several scales.

It uses no derivative, and takes its values from the check. So it cannot share a fault with the
descents, and it finds the gains of second order at a saddle.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements
from convexnet.networks.sublinear import SublinearNet
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.checking.changes import (
    Change,
    Changes,
    ConstantWidthChanges,
    NetworkChanges,
    PolytopeChanges,
)
from convexnet.search.checking.check import LAXITY, Check
from convexnet.search.method import Probed
from convexnet.search.networks.schedule import Plan
from convexnet.search.setup import Setup


class _Trial(NamedTuple):
    """A body with its signed value, its worst violation, and whether that is tolerated."""

    body: Body
    loss: float
    violation: float
    feasible: bool


@dataclass
class Probe:
    """Tries the changes of one `body`. `restored` returns a feasible body near one that a dilation
    could not make feasible, or None."""

    check: Check
    body: Body
    setup: Setup
    plan: Plan
    restored: Callable[[Body], Body | None]

    def __post_init__(self) -> None:
        self.problem, self.tuning = self.check.description, self.check.description.tuning.probing

    @property
    def _facets(self) -> int:
        return len(self.body.faces.facets[0]) if self.body.faces else 0

    def run(self) -> Probed:
        own = self._trial(self.check.rough(self.body, self.setup, self.plan))
        changes = self._scaled_changes()
        randoms = np.random.default_rng([self.setup.seed, 3]).spawn(len(changes))
        tasks = [
            functools.partial(self._changed, *pair, random)
            for pair, random in zip(changes, randoms, strict=True)
        ]
        trials = [trial for trial in self.setup.trainer.each(tasks) if trial]

        def excess(trial: _Trial) -> float:
            return max(trial.violation - own.violation, 0.0)

        def merit(trial: _Trial) -> float:
            """A change may not gain from a violation, not even from one that is tolerated."""
            return trial.loss + LAXITY * abs(own.loss) * excess(trial)

        # A change that loses even with its violation is not worth making feasible.
        hopeful = [each for each in trials if each.loss < own.loss < merit(each)]
        hopeful.sort(key=lambda trial: (trial.loss - own.loss) / excess(trial))
        restorations = self.tuning.restorations
        if self._facets > self.tuning.restored_facets:
            restorations = int(not any(trial.feasible for trial in trials))
        for trial in hopeful[:restorations]:
            trials[[each is trial for each in trials].index(True)] = self._restored(trial)
        feasible = [trial for trial in trials if trial.feasible]
        best = min([own, *feasible], key=merit)
        return Probed(best.body, own.loss - merit(best), len(changes), len(feasible))

    def _changes(self) -> Changes:
        problem, body = self.problem, self.body
        parts = body, self.setup.group, not problem.translation_free
        if body.faces:
            kind, counts = PolytopeChanges, self.tuning.normals
            if not self.check.constraints.stretches:
                kind, counts = ConstantWidthChanges, self.tuning.width_normals
            normals = dict(enumerate(counts, 2)).get(body.dim, 0)
            return kind(*parts, normals, problem.limit.kind if problem.limit else None)
        # Training holds the centre at the centroid where it matters, which only a linear map keeps.
        centred = any(each.centred for each in problem.functionals)
        if isinstance(body.network, SublinearNet) and not centred:
            return NetworkChanges(*parts)
        return Changes(*parts)

    def _scaled_changes(self) -> list[tuple[Change, float]]:
        """Return each kind of change at each scale. A large or costly body gets only the first
        few, among which the scales take turns."""
        kinds, scales = self._changes().kinds(), self.tuning.scales
        pairs = [
            (kind, scales[(turn + number) % len(scales)])
            for turn in range(len(scales))
            for number, kind in enumerate(kinds)
        ]
        affordable = self.tuning.most_facets[self.body.dim > 2] // max(self._facets, 1)
        return pairs[: np.clip(affordable, 1, self.tuning.most_changes)]

    def _changed(self, change: Change, scale: float, random: np.random.Generator) -> _Trial | None:
        """A change of the size alone would hide that of the form, so the volume is put back."""
        if self.setup.trainer.observer.interrupted:
            return None
        with contextlib.suppress(*BREAKDOWNS):
            body = change(scale, random)
            if not self.problem.scale_free and body.network is not self.body.network:
                body = body.scaled(float(self.body.volume() / body.volume()) ** (1 / body.dim))
            return self._dilated(body)
        return None

    def _restored(self, trial: _Trial) -> _Trial:
        with contextlib.suppress(*BREAKDOWNS):
            if (feasible := self.restored(trial.body)) is not None:
                return self._dilated(feasible) or trial
        return trial

    def _dilated(self, body: Body) -> _Trial | None:
        shape = self.check.rough(body, self.setup, self.plan)
        trial = self._trial(self.check.constraints.repaired(shape, self.tuning.most_dilation))
        return trial if math.isfinite(trial.loss + trial.violation) else None

    def _trial(self, shape: Measurements) -> _Trial:
        constraints = self.check.constraints
        loss, violations = (
            self.problem.sense * float(self.problem.objective(shape)),
            constraints.violations(shape),
        )
        worst = float(np.max([0.0, *violations.values()]))
        return _Trial(shape.body, loss, worst, constraints.excess(violations) == 0)
