"""Polytopes that gain and lose units by random moves.

This serves where refinement cannot: above the third dimension, and with a PDE in space or under a
limit on the vertices or facets.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from convexnet.bodies.body import Body
from convexnet.search.driver.state import Outlook, Record
from convexnet.search.exact.form import Form
from convexnet.search.exact.local_search import BREAKDOWNS, LocalOptimum
from convexnet.search.exact.polytopes import Polytopes
from convexnet.search.exact.seeds import PolytopeFamily
from convexnet.search.method import Goal, Proposal


class GrownPolytopes(PolytopeFamily):
    follows_curves: ClassVar[bool] = False

    def developed(self, leaders: list[LocalOptimum], guides: Sequence[Record]) -> list[Proposal]:
        """Grow the leaders. A polytope that still gains stands for a curved body, and so does any
        other of its kind, which is therefore skipped."""
        if self.outclassed(leaders[0], guides):
            return []
        grown: list[tuple[LocalOptimum, LocalOptimum]] = []
        for leader in leaders:
            curved = {end.form.kind for _, end in grown if not end.saturated}
            if leader.form.kind not in curved and len(grown) < self.tuning.leaders:
                grown.append((leader, self._grown(leader)))
            # With a PDE more would be dear, and the networks look for what this one misses.
            if self.description.abilities and grown[-1][1].saturated:
                break
        (start, best), *others = sorted(grown, key=lambda pair: self.search.score(pair[1]))
        return [self.finished(start, best), *(self.proposal(end) for _, end in others)]

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        search, effort = self.search, self.tuning.careful
        try:
            form = self.exactly(body)
        except BREAKDOWNS:
            return None
        affordable = max(round(self.tuning.move_steps / form.cost()), 1)
        if goal.replaces or affordable >= effort.steps:
            start = search.tried(lambda: form, effort)
            return self.finished(start, self.filled(start)) if start else None
        # A mere estimate takes a few steps on a large polytope, and expects as much again.
        end = search.tried(lambda: form, effort._replace(steps=affordable))
        if end is None:
            return None
        left = abs(end.value - goal.value)
        return replace(self.proposal(end, Outlook(left, 2 * left)), settled=False)

    def filled(self, optimum: LocalOptimum) -> LocalOptimum:
        """Return the optimum with the further units that gain, within its basin."""
        return self._grown(optimum, jumps=False)

    def _grown(self, optimum: LocalOptimum, jumps: bool = True) -> LocalOptimum:
        """Without `jumps` it stays in its basin, so a polytope at the limit is left as it is."""
        search, tuning = self.search, self.tuning
        optimum = search.tried(optimum.form.released, tuning.careful) or optimum
        optimum = search.replaced(optimum, lambda form: form.simpler(tuning), 1)
        patience, steps = tuning.patience, tuning.move_steps
        most = self.most or max(3 * self.setup.dim + 2, optimum.form.parts + 1)
        last_step = search.work + steps

        def enough(optimum: LocalOptimum) -> bool:
            return search.work > last_step or (optimum.form.parts >= most and not jumps_at_limit)

        jumps_at_limit = jumps and self.most is not None
        return search.simplified(search.improved(optimum, self._move, patience, enough))

    def finished(self, start: LocalOptimum, grown: LocalOptimum) -> Proposal:
        end = self.search.polished(grown)
        if end.stationary and end.form.parts == self.most:
            # No unit can be added, so a stationary point is the best polytope near it.
            return self.proposal(end, Outlook(0.0, self.tuning.noise * abs(end.value), True))
        if end.saturated or self.most or end.form.parts <= start.form.parts:
            return self.proposal(end)
        # The distance from a curved optimum falls like units^(−2/(d − 1)).
        fall = (end.form.parts / start.form.parts) ** (2 / (self.setup.dim - 1))
        left = abs(end.value - start.value) / (fall - 1)
        return self.proposal(end, Outlook(left, left))

    def _move(self, form: Form, random: np.random.Generator) -> Form | None:
        """Give a polytope more units; at the limit, move one. Going by the other kind of unit frees
        vertices that lie in one plane, or facets that meet in one point."""
        polytope = cast(Polytopes, form).released()
        if self.most is None:
            small = polytope.parts <= 2 * self.setup.dim + 2
            return polytope.dual() if small and not random.integers(4) else polytope.richer(random)
        full = polytope.parts >= self.most
        moved = polytope.shaken(random) if full else polytope.richer(random, self.most)
        return moved if moved.parts <= self.most else None
