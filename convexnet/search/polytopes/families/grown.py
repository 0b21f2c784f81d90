"""Polytopes that gain and lose units by random moves.

This serves where refinement cannot: above the third dimension, and with a PDE in space or under a
limit on the vertices or facets.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from convexnet.bodies.body import Body
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.checking.evidence import Evidence, Series
from convexnet.search.driver.state import Record
from convexnet.search.method import Goal, Proposal
from convexnet.search.polytopes.coordinates.units import Units
from convexnet.search.polytopes.descent import LocalOptimum
from convexnet.search.polytopes.families.polytopes import PolytopeFamily
from convexnet.search.polytopes.moves import Enrichment, Relocation, Simplifications

_DEAR = 10.0
"""A form whose steps cost so many times those of the simplest is not restored."""
_DUAL_MOVES = 0.25
"""The share of a small polytope's moves that go to its other kind of units. That frees vertices
that lie in one plane, or facets that meet in one point."""


class GrownPolytopes(PolytopeFamily):
    follows_curves: ClassVar[bool] = False

    def developed(self, leaders: list[LocalOptimum], networks: Sequence[Record]) -> list[Proposal]:
        """Grow the leaders. A polytope that still gains stands for a curved body, and so does any
        other of its kind, which is therefore skipped."""
        if self.left_to_networks(leaders[0], networks):
            return []
        grown: list[tuple[LocalOptimum, LocalOptimum]] = []
        for leader in leaders:
            curved = {end.form.kind for _, end in grown if not end.saturated}
            if leader.form.kind not in curved and len(grown) < self.tuning.leaders:
                grown.append((leader, self._grown(leader, leaves_basin=True)))
            # With a PDE more would be dear, and the networks look for what this one misses.
            if self.description.abilities and grown[-1][1].saturated:
                break
        (start, best), *others = sorted(grown, key=lambda pair: self.descents.score(pair[1]))
        return [self.finished(start, best), *(self.proposal(end) for _, end in others)]

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        descents, effort = self.descents, self.tuning.careful
        try:
            form = self.start.exactly(body)
        except BREAKDOWNS:
            return None
        affordable = max(round(self.tuning.move_steps / form.cost()), 1)
        if goal.replaces or affordable >= effort.steps:
            start = descents.tried(lambda: form, effort)
            return self.finished(start, self.filled(start)) if start else None
        # A mere estimate takes a few steps on a large polytope, and expects as much again.
        end = descents.tried(lambda: form, effort._replace(steps=affordable))
        if end is None:
            return None
        return self.proposal(end, Evidence(Series.of_one(abs(end.value - goal.value), 2.0)))

    def restored(self, body: Body) -> Body | None:
        """On so few variables a short descent costs no more than Newton's method would."""
        effort = self.tuning.final._replace(steps=self.tuning.rough.steps, level=0.0)
        form = self.start.exactly(body)
        end = self.descents.descended(form, effort) if form.cost() < _DEAR else None
        return end.form.body(self.setup.exact) if end else None

    def filled(self, optimum: LocalOptimum) -> LocalOptimum:
        """Return the optimum with the further units that gain, within its basin."""
        return self._grown(optimum, leaves_basin=False)

    def _grown(self, optimum: LocalOptimum, leaves_basin: bool) -> LocalOptimum:
        """A polytope at the limit can only move a unit elsewhere, which leaves its basin."""
        descents, tuning = self.descents, self.tuning
        optimum = descents.tried(optimum.form.freed, tuning.careful) or optimum
        optimum = descents.replaced(optimum, Simplifications(), 1)
        most: float = self.most or max(3 * self.setup.dim + 2, optimum.form.parts + 1)
        if leaves_basin and self.most:
            most = math.inf
        limits = tuning.patience, tuning.move_steps, most
        return self.simplified(descents.improved(optimum, self._move, *limits))

    def finished(self, start: LocalOptimum, grown: LocalOptimum) -> Proposal:
        end = self.descents.polished(grown)
        if end.stationary and end.form.parts == self.most:
            # No unit can be added, so a stationary point is the best polytope near it.
            return self.proposal(end, self.evidence(end, Series().saturated(), complete=True))
        if end.saturated or self.most or end.form.parts <= start.form.parts:
            return self.proposal(end)
        # The distance from a curved optimum falls like units^(−2/(d − 1)).
        fall = (end.form.parts / start.form.parts) ** (2 / (self.setup.dim - 1))
        return self.proposal(end, Evidence(Series.of_one(abs(end.value - start.value), fall)))

    def _move(self, form: Units, random: np.random.Generator) -> Units | None:
        """Give a polytope more units; at the limit, move one."""
        form = form.freed()
        if self.most is None:
            small = form.parts <= 2 * self.setup.dim + 2
            dual = small and random.random() < _DUAL_MOVES
            return form.dual() if dual else Enrichment()(form, random)
        full = form.parts >= self.most
        moved = Relocation()(form, random) if full else Enrichment()(form, random, self.most)
        return moved if moved.parts <= self.most else None
