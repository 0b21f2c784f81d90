"""The search among polytopes with a limit on their units, where a descent is cheap.

Such a problem has many local optima, and the best is often symmetric. So starts with many kinds of
symmetry go side by side with hops from the best shapes so far, with and without their symmetry.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from convexnet.bodies.body import Body
from convexnet.search.driver.state import Record
from convexnet.search.exact.form import Form
from convexnet.search.exact.growth import GrownPolytopes
from convexnet.search.exact.local_search import LocalOptimum, LocalSearch
from convexnet.search.exact.patterns import arranged, attainable, point_groups, spread_out
from convexnet.search.exact.polytopes import Polytopes
from convexnet.search.method import Proposal

_BATCH = 16
"""Descents that run side by side, between two looks at the best shapes."""
_KEPT = 6
"""The size of each pool: of the best distinct shapes with a symmetry, and of the best of all."""
_SAME = 2e-8
"""Descents whose scores are closer have found one optimum."""


@dataclass
class _Pool:
    """The best distinct optima, in order."""

    score: Callable[[LocalOptimum], float]
    members: list[LocalOptimum] = field(default_factory=list)

    def beats(self, first: LocalOptimum, second: LocalOptimum) -> bool:
        return self.score(first) < self.score(second) - _SAME

    def offer(self, optimum: LocalOptimum) -> None:
        if all(abs(self.score(optimum) - self.score(other)) > _SAME for other in self.members):
            self.members = sorted([*self.members, optimum], key=self.score)[:_KEPT]

    @property
    def threshold(self) -> float:
        """The score that a newcomer must beat."""
        return self.score(self.members[-1]) if len(self.members) == _KEPT else np.inf

    def drawn(self, random: np.random.Generator) -> Polytopes:
        """Return the form of a member; the better ones are likelier."""
        rank = (random.geometric(0.4) - 1) % len(self.members)
        return cast(Polytopes, self.members[rank].form)


class Hunt(GrownPolytopes):
    """Basin hopping with many starts, among polytopes with a limit on their vertices or facets."""

    def __init__(self, search: LocalSearch) -> None:
        super().__init__(search)
        assert self.most is not None
        self.count, self.start_effort = self.most, search.tuning.hop
        self.best, self.symmetric = _Pool(search.score), _Pool(search.score)
        self._started = 0

    def starts(self, restarts: int) -> Iterator[Form]:
        self._started = restarts * self.tuning.polytopes_per_start
        forms = [self._start(number) for number in range(self._started)]
        if forms and not any(forms):
            raise self.too_few()
        return filter(None, forms)

    def near(self, body: Body) -> Iterator[Form]:
        if body.faces is None or self.exactly(body).parts > self.count:
            yield from super().near(body)
        else:
            yield (form := self.exactly(body))
            yield from form.more_symmetric(self.tuning)

    def leaders(self, optima: list[LocalOptimum]) -> list[LocalOptimum]:
        return sorted(optima, key=self.search.score)

    def developed(self, leaders: list[LocalOptimum], guides: Sequence[Record]) -> list[Proposal]:
        search, kept, starts = self.search, None, list(leaders)
        for leader in leaders:
            self._offer(leader)
        done = idle = 0
        while not (search.stopped or self._enough(done, idle, starts + self.later_endings)):
            if self.best.members[0] is not kept:
                kept = self.best.members[0]
                self.setup.trainer.keep(self.proposal(kept))
            for optimum, is_start in search.side_by_side(self._batch()):
                done, idle = done + 1, idle + 1
                if optimum is not None:
                    idle = 0 if self.best.beats(optimum, self.best.members[0]) else idle
                    self._offer(optimum)
                if optimum is not None and is_start:
                    self.later_endings.append(optimum)
        return self._proposals()

    def _enough(self, done: int, idle: int, starts: list[LocalOptimum]) -> bool:
        """Tell whether enough descents are done, of which the last were `idle` and gained nothing.
        Where starts mostly end at the best shape, a problem has few optima. So the patience is cut
        by the chance that two starts both miss that shape, down to a few batches."""
        tuning, best = self.tuning, self.best.members[0]
        patience = float(min(tuning.hops_per_unit * self.count, tuning.most_idle_hops))
        if len(starts) >= tuning.polytopes_per_start:
            patience *= float(np.mean([self.best.beats(best, end) for end in starts])) ** 2
        affordable = tuning.most_hops / (1 + self.count / 30)
        return idle > max(patience, 4 * _BATCH) or done >= affordable or bool(best.degenerate)

    def _proposals(self) -> list[Proposal]:
        first, *others = self.best.members[: self.tuning.leaders]
        if not first.degenerate:
            first = self.filled(first)
        tasks = [functools.partial(self.finished, each, each) for each in (first, *others)]
        return list(self.search.side_by_side(tasks))

    def _offer(self, optimum: LocalOptimum) -> None:
        self.best.offer(optimum)
        if len(cast(Polytopes, optimum.form).group) > len(self.setup.group):
            self.symmetric.offer(optimum)

    def _batch(self) -> list[Callable[[], tuple[LocalOptimum | None, bool]]]:
        """Return new starts, hops that keep a symmetry, and free hops, in about equal numbers.
        A hunt that only began from a given shape makes no starts."""
        tasks: list[Callable[[], tuple[LocalOptimum | None, bool]]] = []
        for turn, random in enumerate(self.search.random.spawn(_BATCH)):
            make: Callable[[], Form | None]
            is_start = turn % 3 == 2 and self._started > 0
            if is_start:
                pool, make = self.symmetric, functools.partial(self._start, self._started)
                self._started += 1
            elif turn % 3 == 1 and self.symmetric.members:
                pool = self.symmetric
                make = functools.partial(pool.drawn(random).hopped, random, self.count)
            else:
                pool = self.best
                make = functools.partial(self._free_hop, pool.drawn(random), random)
            bar = max(pool.threshold, self.best.threshold) if pool.members else self.best.threshold
            tasks.append(functools.partial(self._descent, make, bar, is_start))
        return tasks

    def _descent(
        self, make: Callable[[], Form | None], bar: float, is_start: bool
    ) -> tuple[LocalOptimum | None, bool]:
        effort = self.tuning.hop._replace(bar=bar if bar < np.inf else None)
        return self.search.tried(make, effort), is_start

    def _free_hop(self, form: Polytopes, random: np.random.Generator) -> Polytopes:
        return form.released().hopped(random, self.count)

    def _start(self, number: int) -> Polytopes | None:
        """Unless a symmetry is imposed, every third start has none."""
        random = np.random.default_rng([self.setup.seed, number, 1])
        if self.imposed:
            groups, count = [self.setup.group], attainable(self.setup.group, self.count)
        else:
            every = point_groups(self.setup.dim) if number % 3 else []
            groups, count = [g for g in every if len(g) <= 2 * self.count], self.count
        if groups:
            # A small group has more optima, and so needs more starts.
            weights = np.array([len(group) for group in groups]) ** -0.5
            for index in random.choice(len(groups), 10, p=weights / weights.sum()):
                if (seeds := arranged(groups[index], count, random)) is not None:
                    seeds = spread_out(seeds, groups[index], random.choice([2, 15]))
                    if (form := self.from_units(seeds, groups[index])) is not None:
                        return form
        if number % 6 == 0 and not self.imposed:
            # Evenly spread units may all lead to one optimum, so these are left uneven.
            trivial = self.setup.group
            seeds = cast(np.ndarray, arranged(trivial, self.count, random))
            if (form := self.from_units(seeds, trivial)) is not None:
                return form
        return self.random(self.kinds[0], number, may_be_symmetric=False)
