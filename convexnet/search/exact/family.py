"""A family of exact forms: where its search starts, and how it takes the best optima further."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import ClassVar

from convexnet.bodies.body import Body
from convexnet.search.driver.state import Outlook, Record
from convexnet.search.exact.form import Form
from convexnet.search.exact.local_search import LocalOptimum, LocalSearch
from convexnet.search.method import Goal, Proposal
from convexnet.status import Status


class Family:
    """A kind of exact form, with the way to search it. Polytopes are one family; a constraint that
    no small polytope can follow may bring another."""

    exclusive: bool = False
    """Whether no other polytope can meet the constraints, so that it also tests the answer."""
    follows_curves: ClassVar[bool] = True
    """Whether its forms come close enough to a curved body to tell what that has left to gain."""

    def __init__(self, search: LocalSearch) -> None:
        self.search, self.tuning = search, search.tuning
        self.description, self.setup = search.description, search.setup
        self.start_effort = search.tuning.rough
        self.later_endings: list[LocalOptimum] = []
        """Where the starts ended that it has made while it developed the leaders."""

    def starts(self, restarts: int) -> Iterator[Form]:
        """Yield the independent starts for so many of the run's `restarts`."""
        raise NotImplementedError

    def near(self, body: Body) -> Iterator[Form]:
        """Yield forms that are close to a given body."""
        return iter(())

    def leaders(self, optima: list[LocalOptimum]) -> list[LocalOptimum]:
        """Return the simplest and least flat optimum for each value, the best first."""
        search = self.search
        groups: list[list[LocalOptimum]] = []
        for optimum in sorted(optima, key=search.score):
            if (
                not groups
                or search.score(optimum) - search.score(groups[-1][0]) > search.tuning.same_optimum
            ):
                groups.append([])
            groups[-1].append(optimum)
        return [
            min(group, key=lambda each: (bool(each.degenerate), each.form.parts, each.flatness))
            for group in groups
        ]

    def developed(self, leaders: list[LocalOptimum], guides: Sequence[Record]) -> list[Proposal]:
        """Take these distinct optima further. They and the trained `guides` come best first."""
        raise NotImplementedError

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        """Return the best form near a body, with what is left to gain from there."""
        return None

    def proposal(self, optimum: LocalOptimum, outlook: Outlook | None = None) -> Proposal:
        """Return a form as a finished body. One that is saturated has nothing left to gain."""
        if outlook is None and optimum.saturated and optimum.stationary:
            outlook = Outlook(0.0, self.tuning.noise * abs(optimum.value), tested=True)
        rough_value = optimum.value
        if self.description.abilities:
            rough_value = self.search.value_of(optimum.form, self.tuning.rough)
        return Proposal(
            optimum.form.body(self.setup.exact),
            optimum.value,
            outlook,
            settled=outlook is not None and outlook.tested,
            rough_value=rough_value,
            finding=optimum.degenerate,
            status=Status.CONVERGED if optimum.stationary else Status.STALLED,
        )


class BringsFamily:
    """A constraint that polytopes can hardly follow, and that has exact forms of its own."""

    def family(self, search: LocalSearch) -> Family | None:
        """Return the forms that meet it by construction, if they serve this problem."""
        raise NotImplementedError
