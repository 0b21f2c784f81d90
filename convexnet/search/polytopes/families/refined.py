"""Polytopes that are refined: the choice among the best starts, and the test of an answer."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from convexnet.bodies.body import Body
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.optimizers.sqp.loop import SQP
from convexnet.search.checking.evidence import Evidence
from convexnet.search.driver.state import Record
from convexnet.search.method import Goal, Proposal
from convexnet.search.polytopes.coordinates.support_numbers import SupportNumbers
from convexnet.search.polytopes.coordinates.units import Vertices
from convexnet.search.polytopes.descent import Descents, LocalOptimum
from convexnet.search.polytopes.families.polytopes import PolytopeFamily
from convexnet.search.polytopes.moves import Enrichment, Idealisation
from convexnet.search.polytopes.refinement.insertion import (
    circumscribed,
    facet_symmetries,
    own_planes,
)
from convexnet.search.polytopes.refinement.levels import Refinement, Refiner
from convexnet.search.pool import Pool, advancing

_AIM = 0.75
"""The last level is sized for this share of its goal, so that it seldom just misses it."""


class RefinedPolytopes(PolytopeFamily):
    def __init__(self, descents: Descents) -> None:
        super().__init__(descents)
        self.refiner, self.levels = Refiner(descents), self.tuning.levels

    def developed(self, leaders: list[LocalOptimum], networks: Sequence[Record]) -> list[Proposal]:
        """Refine the leaders and the trained bodies side by side, until the best one shows."""
        descents, tuning = self.descents, self.tuning
        if self.left_to_networks(leaders[0], networks):
            return []
        if leaders[0].degenerate or descents.stopped:
            return [self.proposal(descents.polished(leaders[0]))]
        tasks = [
            functools.partial(self._from_form, leader)
            for leader in leaders[: tuning.leaders]
            if not leader.degenerate
        ]
        tasks += [
            functools.partial(self._around, g.body, self.levels.first_planes) for g in networks
        ]
        pool = Pool(self.setup.trainer, self._rank).run([tasks])
        field = pool.run(advancing(pool, self.refiner.advanced, self._unsettled)).members
        if self.setup.dim > 2 and (lopsided := [each for each in field if not each.saturated]):
            bodies = [each.planes.body(self.setup.exact) for each in lopsided[:2]]
            pool.run([[functools.partial(self._symmetric, body) for body in bodies]])
            pool.run(advancing(pool, self.refiner.advanced, self._unsettled))
        if not field:
            return [self.proposal(descents.polished(leaders[0]))]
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
        if self.setup.dim > 2 and len(field[0].planes) <= self.levels.first_planes:
            finishing.append(functools.partial(self._with_new_vertices, field[0]))
        return [
            self._or_leader(each, leaders[0]) for each in list(self.setup.trainer.each(finishing))
        ]

    def _or_leader(self, found: Proposal, leader: LocalOptimum) -> Proposal:
        """Return `found`, or the leader if `found` has degenerated for no gain: it has then only
        drifted along a family of equal optima."""
        descents = self.descents
        if not found.finding or found.value is None:
            return found
        gain = descents.score(leader) - descents.loss(found.value)
        return self.proposal(descents.polished(leader)) if abs(gain) < self.tuning.noise else found

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        """A coarse polytope is quick to refine. But if it ends clearly behind the body, it has left
        the body's basin, and the test begins again with more planes."""
        loss = self.descents.loss(goal.value)
        facets = math.inf if body.faces is None else len(body.faces.facets[0])
        attempts = [functools.partial(self._around, body, self.levels.first_planes)]
        if facets <= self.levels.own_planes:
            attempts = [functools.partial(self._own, body)]
        elif facets <= self.levels.most_planes / 2:
            attempts = [functools.partial(each, body) for each in (self._coarse, self._own)]
        else:
            attempts.append(functools.partial(self._around, body, self.levels.own_planes))
        tolerance = goal.tolerance / self.descents.unit(goal.value)
        for attempt in attempts:
            if (found := attempt()) is None:
                continue
            while not (
                found.ended or self.descents.stopped or self._known(found, loss, tolerance, goal)
            ):
                found = self.refiner.advanced(found, _AIM * self.levels.margin * tolerance)
                if self._too_expensive(found, tolerance, goal):
                    break
            if math.isinf(found.tail):
                return self._proposal(found) if self.descents.stopped else None
            if (
                found.limit - loss < self.levels.doubt * found.uncertainty + tolerance
                or attempt is attempts[-1]
            ):
                return self._proposal(found, tested=not self.descents.stopped)
        return None

    def restored(self, body: Body) -> Body | None:
        planes = own_planes(body, self.setup.group, self.levels)
        point = self.refiner.descent.restored(planes, self.tuning.final.feasibility)
        return point.coordinates.body(self.setup.exact)

    def _known(self, found: Refinement, loss: float, tolerance: float, goal: Goal) -> bool:
        """Tell whether the refinement has shown enough about a body of this loss."""
        if len(found.losses) < 3:
            return False
        gain = loss - found.limit
        if (
            found.tail < self.levels.margin * tolerance
            or found.uncertainty + max(gain, 0) < self.levels.margin * tolerance
        ):
            return True
        return not goal.replaces and found.uncertainty < gain / self.levels.doubt

    def _too_expensive(self, found: Refinement, tolerance: float, goal: Goal) -> bool:
        """Tell whether the costliest levels are next, for a mere estimate in space or although they
        would clearly not be enough."""
        share = len(found.planes) / self.levels.most_planes
        if self.setup.dim > 2 and not goal.replaces and len(found.losses) > 2:
            return len(found.planes) > self.levels.own_planes / 2
        least = found.tail * share ** (2 / (self.setup.dim - 1))
        dear = share > self.levels.dearest_share and len(found.losses) > 2
        return dear and least > self.levels.hopeless * tolerance

    def _begun(self, planes: Callable[[], SupportNumbers]) -> Refinement | None:
        with contextlib.suppress(*BREAKDOWNS):
            return self.refiner.begun(planes())
        return None

    def _own(self, body: Body) -> Refinement | None:
        """A symmetry that the body has by itself makes the finer levels much cheaper. It is kept
        if a descent without it gains next to nothing."""
        free = self._begun(lambda: own_planes(body, self.setup.group, self.levels))
        if free is None or self.setup.dim == 2 or len(free.planes) <= self.levels.few_planes:
            return free
        group = facet_symmetries(body)
        if len(group) > len(self.setup.group):
            symmetric = self._begun(lambda: own_planes(body, group, self.levels))
            if symmetric and symmetric.losses[0] < free.losses[0] + self.tuning.tolerance:
                return symmetric
        return free

    def _coarse(self, body: Body) -> Refinement | None:
        """Return a coarse polytope around a fine one, with the symmetry that `_own` would keep."""
        group = self.setup.group
        if self.setup.dim > 2 and len(facet_symmetries(body)) > len(group):
            group = own.planes.group if (own := self._own(body)) else group
        count = (
            self._first_planes(group)
            if len(group) > len(self.setup.group)
            else self.levels.first_planes
        )
        return self._begun(lambda: circumscribed(body, count, group, self.levels))

    def _first_planes(self, group: np.ndarray) -> int:
        """Orbits are large, so it takes more planes for the shape to have any freedom."""
        return round(self.levels.first_planes * len(group) ** 0.5)

    def _around(self, body: Body, count: int) -> Refinement | None:
        return self._begun(lambda: circumscribed(body, count, self.setup.group, self.levels))

    def _from_form(self, optimum: LocalOptimum) -> Refinement | None:
        optimum = self.descents.tried(optimum.form.freed, self.tuning.careful) or optimum
        return self._own(optimum.form.body(self.setup.exact))

    def _symmetric(self, body: Body) -> Refinement | None:
        """In space a small polytope's optimum is lopsided, and refining it keeps a trace of that.
        So the symmetry that it suggests is refined too."""
        with contextlib.suppress(*BREAKDOWNS):
            if ideal := Idealisation()(self.start.exactly(body)):
                count = self._first_planes(ideal.group)
                around = ideal.body(self.setup.exact), count, ideal.group, self.levels
                return self.refiner.begun(circumscribed(*around))
        return None

    def _with_new_vertices(self, found: Refinement) -> Proposal:
        """In space a cut cannot break a facet across, as a new vertex does. A small polytope has so
        few variables that it can try many of them."""
        descents, planes, tuning = self.descents, found.planes, self.tuning
        parts = planes.fan.vertices, planes.origin, planes.scale, planes.group
        start = descents.tried(lambda: Vertices.of(*parts, self.start.imposed), tuning.careful)
        if start is None:
            return self._proposal(found)
        limits = tuning.patience, tuning.vertex_steps, self.levels.few_planes
        grown = descents.improved(start, Enrichment(), *limits)
        # A polytope that still gains stands for a curved body, whose last digits it cannot have.
        end = descents.polished(grown) if grown.saturated else grown
        return replace(self.proposal(end), evidence=None, settled=False)

    def _rank(self, each: Refinement) -> tuple[bool, float]:
        """A saturated polytope wins a tie, and one that violates the constraints comes last."""
        if math.isinf(each.tail):
            return (
                each.violation > self.tuning.rough.feasibility,
                each.limit + SQP.penalty * each.violation,
            )
        reliable = each.losses[-1] - max(each.tail - each.uncertainty, 0.0)
        return False, (reliable - self.refiner.negligible_gain if each.saturated else reliable)

    def _unsettled(self, pool: Pool[Refinement]) -> list[Refinement]:
        """Drop those that can no longer be the best, unless they are saturated. Take and return
        those that cannot be compared yet."""
        if self.descents.stopped:
            return []
        known = (each.losses[-1] for each in pool.members if math.isfinite(each.tail))
        reached = min(known, default=math.inf)
        pool.take(
            lambda each: (
                not each.saturated and each.losses[-1] - self.levels.doubt * each.tail > reached
            )
        )
        return pool.take(lambda each: not (each.ended or self._comparable(each)))

    def _comparable(self, found: Refinement) -> bool:
        """It takes two gains to extrapolate, and so to compare."""
        precise = found.tail < self.levels.comparable_gain
        large = len(found.planes) > self.levels.comparable_planes
        return len(found.losses) > 2 and (precise or large)

    def _proposal(self, found: Refinement, tested: bool = False) -> Proposal:
        """A polytope that has kept few facets is finished as an exact form, to the last digits."""
        descents, unit = self.descents, self.descents.unit(found.value)
        evidence = None
        if found.saturated:
            # A symmetry that was only suggested has kept most perturbations from being tried.
            tested = tested or len(found.planes.group) == len(self.setup.group)
        if math.isfinite(found.tail):
            noise = self.refiner.negligible_gain if found.saturated else 0.0
            evidence = Evidence(found.series, unit, noise=noise, complete=tested)
        few = self.levels.few_planes if found.saturated else self.levels.first_planes / 2
        if len(found.planes) <= few and (exact := self._as_exact_form(found)):
            gain = found.losses[-1] - descents.score(exact)
            if (
                gain > found.tail + found.uncertainty + self.tuning.tolerance
                and not exact.degenerate
            ):
                # It has gone beyond what the levels foresaw, so they say nothing of it.
                return self.proposal(exact)
            if found.saturated and gain > -self.tuning.noise:
                return self.proposal(exact, evidence and evidence.plus(-max(gain, 0.0) * unit))
            if evidence and gain > 0 and not exact.degenerate:
                return self.proposal(exact, evidence.plus(-gain * unit))
        with contextlib.suppress(*BREAKDOWNS):
            found = self.refiner.feasible(found)
        # What the last corrections have cost is left to gain too.
        left = max(descents.loss(found.value) - found.losses[-1], 0.0)
        if found.saturated:
            # So is a gain that levels neglect, as no exact form has shown that there is none.
            left += self.refiner.least_gain
        evidence = evidence and evidence.plus(left * unit)
        finding = descents.degeneration(found.planes.points)[1]
        body = found.planes.body(self.setup.exact)
        return Proposal(body, found.value, evidence, found.saturated, finding=finding)

    def _as_exact_form(self, found: Refinement) -> LocalOptimum | None:
        """A polytope that is an optimum gets its last digits in a few steps. A large one that does
        not only stands for a curved body, and is left as it is."""
        descents, effort = self.descents, self.tuning.careful
        try:
            form = self.start.exactly(found.planes.body(self.setup.exact))
        except BREAKDOWNS:
            return None
        if large := form.parts > self.levels.first_planes / 2:
            effort = effort._replace(steps=math.ceil(effort.steps / form.cost()))
        exact = descents.tried(lambda: form, effort)
        if exact is None or (large and not exact.stationary):
            return exact
        return descents.polished(self.simplified(exact))


def _overlap(first: Refinement, second: Refinement) -> bool:
    """Tell whether two limits are known, and agree within their uncertainties."""
    return abs(first.limit - second.limit) <= first.uncertainty + second.uncertainty < math.inf
