"""A family of exact forms: where its search starts, and how it takes the best optima further."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

from convexnet.bodies.body import Body
from convexnet.search.checking.evidence import Evidence, Series
from convexnet.search.driver.optima import same_value
from convexnet.search.driver.state import Record
from convexnet.search.method import Goal, Proposal
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.descent import Descents, LocalOptimum
from convexnet.status import Status


class Family:
    """A kind of exact form, with the way to search it. Polytopes are one family; a constraint that
    no small polytope can follow may bring another."""

    exclusive: bool = False
    """Whether no other polytope can meet the constraints, so that it also tests the answer."""
    follows_curves: ClassVar[bool] = True
    """Whether its forms come close enough to a curved body to tell what that has left to gain."""

    def __init__(self, descents: Descents) -> None:
        self.descents, self.tuning = descents, descents.tuning
        self.description, self.setup = descents.description, descents.setup
        self.start_effort, self.same_optimum = self.tuning.rough, self.tuning.same_optimum
        self.endings: list[LocalOptimum] = []
        """Where its starts have ended."""

    def starts(self, restarts: int) -> Iterator[Form]:
        """Yield the independent starts for so many of the run's `restarts`."""
        raise NotImplementedError

    def near(self, body: Body) -> Iterator[Form]:
        """Yield forms that are close to a given body."""
        return iter(())

    def developed(self, leaders: list[LocalOptimum], networks: Sequence[Record]) -> list[Proposal]:
        """Take these distinct optima further. They and the trained `networks` come best first."""
        raise NotImplementedError

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        """Return the best form near a body, with the evidence of its descent."""
        return None

    def restored(self, body: Body) -> Body | None:
        """Return a feasible polytope near one that is not, if that can be afforded."""
        return None

    def explored(
        self, restarts: int, networks: Sequence[Record], near: Body | None
    ) -> list[Proposal]:
        """Descend from every start, and return the bodies that come of the best distinct ends. The
        forms that are `near` a given body are tried too, but count as no starts."""
        descents, effort = self.descents, self.start_effort
        self.setup.trainer.phase("polytopes")
        starts, nearby = list(self.starts(restarts)), list(self.near(near)) if near else []
        pool = descents.pool(same=self._same, merged=_simpler)
        # Even a search without a budget tries one form, so that it has a shape to show.
        first = [partial(descents.descended, form, effort) for form in starts[:1]]
        pool.run([first + descents.tasks(starts[1:], effort)], self.endings.append)
        pool.run([descents.tasks(nearby, effort)])
        if not pool.members:
            pool.run([[partial(descents.descended, form, effort) for form in nearby[:1]]])
        if not pool.members:
            return []
        self.setup.trainer.phase("refinement")
        return self._counted(self.developed(pool.members, networks))

    def _same(self, first: LocalOptimum, second: LocalOptimum) -> bool:
        return abs(self.descents.score(first) - self.descents.score(second)) < self.same_optimum

    def _counted(self, proposals: list[Proposal]) -> list[Proposal]:
        """Return the proposals with the number of starts that ended at each one's value. No start
        counts twice."""
        left = [end.value for end in self.endings if end.violation <= self.tuning.rough.feasibility]
        counted, close = [], (self.description.floor, self.tuning.same_value)
        for proposal in proposals:
            value = proposal.rough_value
            others = [x for x in left if value is None or not same_value(x, value, *close)]
            counted.append(replace(proposal, starts=len(left) - len(others)))
            left = others
        return counted

    def evidence(self, optimum: LocalOptimum, series: Series, complete: bool = False) -> Evidence:
        """Return the evidence of a descent that has ended a series, in units of the loss."""
        unit, noise = self.descents.unit(optimum.value), self.tuning.noise
        return Evidence(series, unit, optimum.residual, noise * abs(optimum.value) / unit, complete)

    def proposal(self, optimum: LocalOptimum, evidence: Evidence | None = None) -> Proposal:
        """Return a form as a finished body. One that is saturated has ended its series."""
        if evidence is None and optimum.saturated and optimum.stationary:
            evidence = self.evidence(optimum, Series().saturated(), complete=True)
        rough_value = optimum.value
        if self.description.abilities:
            rough_value = self.descents.value_of(optimum.form, self.tuning.rough)
        return Proposal(
            optimum.form.body(self.setup.exact),
            optimum.value,
            evidence,
            settled=evidence is not None and evidence.complete,
            rough_value=rough_value,
            finding=optimum.degenerate,
            status=Status.CONVERGED if optimum.stationary else Status.STALLED,
        )


def _simpler(first: LocalOptimum, second: LocalOptimum) -> LocalOptimum:
    """Of two ends at one value, the one with fewer parts, or else the less flat one, stays. One
    that was cut short has only about that value."""
    return min(
        first, second, key=lambda x: (bool(x.degenerate), x.cut_short, x.form.parts, x.flatness)
    )


class BringsFamily:
    """A constraint that polytopes can hardly follow, and that has exact forms of its own."""

    def family(self, descents: Descents) -> Family | None:
        """Return the forms that meet it by construction, if they serve this problem."""
        raise NotImplementedError
