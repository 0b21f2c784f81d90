"""Basin hopping among polytopes with a limit on their units, where a descent is cheap.

Such a problem has many local optima, and the best is often symmetric. So starts with many kinds of
symmetry go side by side with hops from the best shapes so far, with and without their symmetry.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.search.driver.state import Record
from convexnet.search.method import Proposal
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.coordinates.units import Units
from convexnet.search.polytopes.descent import Descents, LocalOptimum
from convexnet.search.polytopes.families.grown import GrownPolytopes
from convexnet.search.polytopes.families.polytopes import TOO_FEW
from convexnet.search.polytopes.moves import Hop, Symmetrisations
from convexnet.search.pool import Task
from convexnet.search.tuning import Effort


@dataclass(frozen=True)
class Hopping:
    """The settings of basin hopping."""

    effort: Effort = Effort(steps=60, tolerance=1e-9, feasibility=1e-8, level=0.0)
    """Rival optima can differ in the seventh digit, so every descent must tell the eighth."""
    same: float = 2e-8
    """Descents whose scores are closer have found one optimum."""
    batch: int = 16
    """The descents that run side by side, between two looks at the best shapes."""
    capacity: int = 6
    """The size of both pools: that of the best symmetric shapes, and that of the best of all."""
    preference: float = 0.4
    """The probability that a hop starts from a pool's best member, and so on down."""
    asymmetry: float = 0.01
    """If the best symmetric shape is so far behind, the data have no symmetry. The turns of the
    symmetric starts and hops are then skipped."""
    idle_per_unit: int = 15
    least_idle: int = 64
    """The descents in a row that must gain nothing: for each unit, and at least. With more units
    than the first number it is their square, as the optima then multiply."""
    most_descents: int = 2000
    halving_units: int = 30
    """The most descents on a small polytope, and the size at which there are half as many."""


class LimitedPolytopes(GrownPolytopes):
    def __init__(self, descents: Descents, hopping: Hopping = Hopping()) -> None:  # noqa: B008
        super().__init__(descents)
        assert self.most is not None
        self.count, self.hopping, self._started = self.most, hopping, 0
        self.start_effort, self.same_optimum = hopping.effort, hopping.same
        rules: dict[str, Any] = {
            "same": self._same,
            "beats": self._beats,
            "capacity": hopping.capacity,
        }
        self.pool, self.symmetric = descents.pool(**rules), descents.pool(**rules)

    def _beats(self, new: LocalOptimum, old: LocalOptimum) -> bool:
        return self.descents.score(new) < self.descents.score(old) - self.same_optimum

    def starts(self, restarts: int) -> Iterator[Form]:
        self._started = restarts * self.tuning.polytopes_per_start
        forms = [self.start.patterned(number) for number in range(self._started)]
        if forms and not any(forms):
            raise InputError(TOO_FEW)
        return filter(None, forms)

    def near(self, body: Body) -> Iterator[Form]:
        if body.faces is None or self.start.exactly(body).parts > self.count:
            yield from super().near(body)
        else:
            yield (form := self.start.exactly(body))
            yield from Symmetrisations()(form)

    def developed(self, leaders: list[LocalOptimum], networks: Sequence[Record]) -> list[Proposal]:
        for leader in leaders:
            self.pool.add(leader)
        for ending in [*leaders, *self.endings]:
            self._keep_if_symmetric(ending)
        self.pool.run(self._batches(), self._noted)
        first, *others = self.pool.members[: self.tuning.leaders]
        if not first.degenerate:
            first = self.filled(first)
        tasks = [partial(self.finished, each, each) for each in (first, *others)]
        return list(self.setup.trainer.each(tasks))

    def _noted(self, optimum: LocalOptimum) -> None:
        self._keep_if_symmetric(optimum)
        if optimum.from_start:
            self.endings.append(optimum)

    def _keep_if_symmetric(self, optimum: LocalOptimum) -> None:
        if len(optimum.form.group) > len(self.setup.group):
            self.symmetric.add(optimum)

    def _batches(self) -> Iterator[list[Task[LocalOptimum]]]:
        kept = None
        while not (self.descents.stopped or self._enough()):
            if self.pool.best is not kept:
                kept = self.pool.best
                self.setup.trainer.keep(self.proposal(kept))
            randoms = self.descents.random.spawn(self.hopping.batch)
            yield [self._task(turn % 3, random) for turn, random in enumerate(randoms)]

    def _enough(self) -> bool:
        """Where starts mostly end at the best shape, a problem has few optima. So the patience is
        cut by the chance that two starts both miss that shape."""
        hopping, pool = self.hopping, self.pool
        patience = float(max(hopping.idle_per_unit, self.count) * self.count)
        if len(self.endings) >= self.tuning.polytopes_per_start:
            patience *= float(np.mean([self._beats(pool.best, end) for end in self.endings])) ** 2
        affordable = hopping.most_descents / (1 + self.count / hopping.halving_units)
        tired = pool.idle + pool.broken > max(patience, hopping.least_idle)
        return tired or pool.tried >= affordable or bool(pool.best.degenerate)

    def _task(self, turn: int, random: np.random.Generator) -> Task[LocalOptimum]:
        """Free hops, hops that keep a symmetry, and new starts take turns. A search that only began
        from a given shape makes no starts."""
        make: Callable[[], Form | None]
        is_start, pool, hopping = turn == 2 and self._started > 0, self.symmetric, self.hopping
        useless = (
            pool.members and pool.score(pool.best) > pool.score(self.pool.best) + hopping.asymmetry
        )
        if is_start:
            make = partial(self.start.patterned, self._started, may_be_symmetric=not useless)
            self._started += 1
        elif turn == 1 and useless:
            return lambda: None
        elif turn == 1 and pool.members:
            make = partial(Hop(), pool.drawn(random, hopping.preference).form, random, self.count)
        else:
            pool = self.pool
            make = partial(self._free_hop, pool.drawn(random, hopping.preference).form, random)
        cutoff = (
            max(pool.cutoff, self.pool.cutoff) if pool.members and not useless else self.pool.cutoff
        )
        return partial(self._descent, make, self.hopping.effort._replace(cutoff=cutoff), is_start)

    def _descent(
        self, make: Callable[[], Form | None], effort: Effort, is_start: bool
    ) -> LocalOptimum | None:
        end = self.descents.tried(make, effort)
        return end and replace(end, from_start=is_start)

    def _free_hop(self, form: Units, random: np.random.Generator) -> Units:
        return Hop()(form.freed(), random, self.count)
