"""Polytopes that are refined: a race between the best starts, and the test of an answer."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

from convexnet.bodies.body import Body
from convexnet.search.driver.state import Outlook, Record
from convexnet.search.exact.local_search import BREAKDOWNS, LocalOptimum, LocalSearch
from convexnet.search.exact.polytopes import Polytopes
from convexnet.search.exact.seeds import PolytopeFamily
from convexnet.search.method import Goal, Proposal
from convexnet.search.refinement.insertion import circumscribed, facet_symmetries, own_planes
from convexnet.search.refinement.levels import Refinement, Refiner
from convexnet.search.refinement.planes import Planes

_MARGIN = 0.7
"""Refinement goes on to this share of the tolerance, since its own estimate has an error."""


class RefinedPolytopes(PolytopeFamily):
    def __init__(self, search: LocalSearch) -> None:
        super().__init__(search)
        self.refiner = Refiner(search)

    def developed(self, leaders: list[LocalOptimum], guides: Sequence[Record]) -> list[Proposal]:
        """Refine the leaders and the trained bodies side by side, until the best one shows."""
        search, tuning = self.search, self.tuning
        if self.outclassed(leaders[0], guides):
            return []
        if leaders[0].degenerate or search.stopped:
            return [self.proposal(search.polished(leaders[0]))]
        tasks = [
            functools.partial(self._from_form, leader)
            for leader in leaders[: tuning.leaders]
            if not leader.degenerate
        ]
        tasks += [functools.partial(self._around, g.body, tuning.first_planes) for g in guides]
        field = self._raced(tasks, [])
        if self.setup.dim > 2 and (lopsided := [each for each in field if not each.saturated]):
            bodies = [each.planes.body(self.setup.exact) for each in lopsided[:2]]
            field = self._raced([functools.partial(self._symmetric, b) for b in bodies], field)
        if not field:
            return [self.proposal(search.polished(leaders[0]))]
        # Of those that still gain only the best is of use, but a saturated one is a local optimum.
        optima, curved = list[Refinement](), [each for each in field if not each.saturated]
        for each in (each for each in field if each.saturated):
            if all(
                abs(each.limit - other.limit) > self.refiner.negligible_gain for other in optima
            ):
                optima.append(each)
        if curved:
            # Of those that may have the same limit, the most symmetric is the cheapest.
            alike = [each for each in curved if each is curved[0] or _overlap(each, curved[0])]
            optima.append(max(alike, key=lambda each: (len(each.planes.group), -each.losses[-1])))
        finishing = [functools.partial(self._proposal, each) for each in optima]
        if self.setup.dim > 2 and len(field[0].planes) <= tuning.first_planes:
            finishing.append(functools.partial(self._with_new_vertices, field[0]))
        return [self._or_leader(each, leaders[0]) for each in list(search.side_by_side(finishing))]

    def _or_leader(self, found: Proposal, leader: LocalOptimum) -> Proposal:
        """Return `found`, or the leader if `found` has degenerated for no gain: it has then only
        drifted along a family of equal optima."""
        search = self.search
        if not found.finding or found.value is None:
            return found
        gain = search.score(leader) - search.merit(found.value, 0.0)
        return self.proposal(search.polished(leader)) if abs(gain) < self.tuning.noise else found

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        """A coarse polytope is quick to refine. But if it ends clearly behind the body, it has left
        the body's basin, and the test begins again with more planes."""
        tuning, loss = self.tuning, self.search.merit(goal.value, 0.0)
        facets = math.inf if body.faces is None else len(body.faces.facets[0])
        attempts = [functools.partial(self._around, body, tuning.first_planes)]
        if facets <= tuning.own_planes:
            attempts = [functools.partial(self._own, body)]
        elif facets <= tuning.most_planes / 2:
            attempts.append(functools.partial(self._own, body))
        else:
            attempts.append(functools.partial(self._around, body, tuning.own_planes))
        tolerance = goal.tolerance / self.search.unit(goal.value)
        for attempt in attempts:
            if (found := attempt()) is None:
                continue
            while not (found.ended or self.search.stopped or _known(found, loss, tolerance, goal)):
                found = self.refiner.advanced(found)
                if self._too_expensive(found, tolerance, goal):
                    break
            if math.isinf(found.tail):
                return self._proposal(found) if self.search.stopped else None
            if found.limit - loss < 3 * found.uncertainty + tolerance or attempt is attempts[-1]:
                return self._proposal(found, tested=not self.search.stopped)
        return None

    def _too_expensive(self, found: Refinement, tolerance: float, goal: Goal) -> bool:
        """Tell whether the costliest levels are next, for a mere estimate in space or although they
        would clearly not be enough."""
        share = len(found.planes) / self.tuning.most_planes
        if self.setup.dim > 2 and not goal.replaces and len(found.losses) > 2:
            return len(found.planes) > 3 * self.tuning.race_planes
        least = found.tail * share ** (2 / (self.setup.dim - 1))
        return share > 1 / 8 and len(found.losses) > 2 and least > 1.5 * tolerance

    def _begun(self, planes: Callable[[], Planes]) -> Refinement | None:
        with contextlib.suppress(*BREAKDOWNS):
            return self.refiner.begun(planes())
        return None

    def _own(self, body: Body) -> Refinement | None:
        """A symmetry that the body has by itself makes the finer levels much cheaper. It is kept
        if a descent without it gains next to nothing."""
        free = self._begun(lambda: own_planes(body, self.setup.group, self.tuning))
        if free is None or self.setup.dim == 2 or len(free.planes) <= 2 * self.tuning.first_planes:
            return free
        group = facet_symmetries(body)
        if len(group) > len(self.setup.group):
            symmetric = self._begun(lambda: own_planes(body, group, self.tuning))
            if symmetric and symmetric.losses[0] < free.losses[0] + self.tuning.tolerance:
                return symmetric
        return free

    def _around(self, body: Body, count: int) -> Refinement | None:
        return self._begun(lambda: circumscribed(body, count, self.setup.group, self.tuning))

    def _from_form(self, optimum: LocalOptimum) -> Refinement | None:
        optimum = self.search.tried(optimum.form.released, self.tuning.careful) or optimum
        return self._own(optimum.form.body(self.setup.exact))

    def _symmetric(self, body: Body) -> Refinement | None:
        """In space a small polytope's optimum is lopsided, and refining it keeps a trace of that.
        So the symmetry that it suggests is refined too."""
        with contextlib.suppress(*BREAKDOWNS):
            if ideal := self.exactly(body).idealised(self.tuning.suggested_symmetry):
                # Orbits are large, so it takes more planes for the shape to have any freedom.
                count = round(self.tuning.first_planes * len(ideal.group) ** 0.5)
                around = ideal.body(self.setup.exact), count, ideal.group, self.tuning
                return self.refiner.begun(circumscribed(*around))
        return None

    def _with_new_vertices(self, found: Refinement) -> Proposal:
        """In space a cut cannot break a facet across, as a new vertex does. A small polytope has so
        few numbers that it can try many of them."""
        search, planes, tuning = self.search, found.planes, self.tuning
        parts = "support", planes.fan.vertices, planes.origin, planes.scale, planes.group
        start = search.tried(lambda: Polytopes.of(*parts, self.imposed), tuning.careful)
        if start is None:
            return self._proposal(found)
        last_step = search.work + 3 * tuning.move_steps
        grown = search.improved(
            start,
            lambda form, random: cast(Polytopes, form).richer(random),
            tuning.patience,
            lambda optimum: search.work > last_step or optimum.form.parts > 2 * tuning.first_planes,
        )
        return replace(self.proposal(search.polished(grown)), outlook=None, settled=False)

    def _rank(self, each: Refinement) -> tuple[bool, float]:
        """A saturated polytope wins a tie, and one that violates the constraints comes last."""
        if math.isinf(each.tail):
            return each.violation > self.tuning.rough.feasible, each.limit + 10 * each.violation
        reliable = each.losses[-1] - max(each.tail - each.uncertainty, 0.0)
        return False, (reliable - self.refiner.negligible_gain if each.saturated else reliable)

    def _raced(
        self, entrants: Sequence[Callable[[], Refinement | None]], field: list[Refinement]
    ) -> list[Refinement]:
        """Return those that may still be the best when the race ends, and all saturated ones. The
        best comes first."""
        field = [*field, *filter(None, self.search.side_by_side(entrants))]
        while not self.search.stopped:
            reached = min((f.losses[-1] for f in field if math.isfinite(f.tail)), default=math.inf)
            field = [f for f in field if f.saturated or not f.losses[-1] - 3 * f.tail > reached]
            waiting, running = list[Refinement](), list[Refinement]()
            for each in field:
                precise = each.tail < self.tuning.race_precision
                large = len(each.planes) > self.tuning.race_planes
                # It takes two gains to extrapolate, and so to compare.
                comparable = len(each.losses) > 2 and (precise or large)
                (waiting if each.ended or comparable else running).append(each)
            if not running:
                break
            levels = [functools.partial(self.refiner.advanced, each) for each in running]
            field = waiting + list(self.search.side_by_side(levels))
        return sorted(field, key=self._rank)

    def _proposal(self, found: Refinement, tested: bool = False) -> Proposal:
        """A polytope that has kept few facets is finished as an exact form, to the last digits."""
        search, unit = self.search, self.search.unit(found.value)
        outlook = None
        if found.saturated:
            # A symmetry that was only suggested has kept most perturbations from being tried.
            tested = tested or len(found.planes.group) == len(self.setup.group)
            outlook = Outlook(found.tail * unit, self.refiner.negligible_gain * unit, tested)
        elif math.isfinite(found.tail):
            outlook = Outlook(found.tail * unit, found.uncertainty * unit, tested)
        if len(found.planes) <= self.tuning.first_planes * (2 if found.saturated else 0.5):
            body = found.planes.body(self.setup.exact)
            if exact := search.tried(lambda: self.exactly(body), self.tuning.careful):
                exact = search.polished(search.simplified(exact))
                gain = found.losses[-1] - search.score(exact)
                if found.saturated and gain > -self.tuning.noise:
                    return self.proposal(exact, outlook)
                if outlook and gain > 0 and not exact.degenerate:
                    left = max(outlook.gain - gain * unit, 0.0)
                    return self.proposal(exact, replace(outlook, gain=left))
        with contextlib.suppress(*BREAKDOWNS):
            found = self.refiner.feasible(found)
        # What the last corrections have cost is left to gain too.
        cost = max(search.merit(found.value, 0.0) - found.losses[-1], 0.0) * unit
        outlook = outlook and replace(outlook, gain=outlook.gain + cost)
        finding = search.degeneration(found.planes.points)[1]
        body = found.planes.body(self.setup.exact)
        return Proposal(body, found.value, outlook, found.saturated, finding=finding)


def _overlap(first: Refinement, second: Refinement) -> bool:
    """Tell whether two limits are known, and agree within their uncertainties."""
    return abs(first.limit - second.limit) <= first.uncertainty + second.uncertainty < math.inf


def _known(found: Refinement, loss: float, tolerance: float, goal: Goal) -> bool:
    """Tell whether the refinement has shown enough about a body of this loss."""
    if len(found.losses) < 3:
        return False
    gain = loss - found.limit
    if found.tail < _MARGIN * tolerance or found.uncertainty + max(gain, 0) < _MARGIN * tolerance:
        return True
    return not goal.replaces and found.uncertainty < gain / 3
