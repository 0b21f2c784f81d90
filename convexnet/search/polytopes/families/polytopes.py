"""What the families of general polytopes share: their starts, and how a form is simplified."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.search.driver.state import Record
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.descent import Descents, LocalOptimum
from convexnet.search.polytopes.families.family import Family
from convexnet.search.polytopes.moves import Simplifications, Symmetrisations
from convexnet.search.polytopes.starts import PolytopeStarts

TOO_FEW = "no polytope of so few vertices or facets has this symmetry"
_FULL_RESTARTS, _FURTHER_SHARE = 4, 10
"""With a PDE a polytope costs as much as a network. So only this many restarts bring polytopes, and
one in so many of the further ones."""


class PolytopeFamily(Family):
    def __init__(self, descents: Descents) -> None:
        super().__init__(descents)
        self.start = PolytopeStarts(descents)
        self.most = self.start.most

    def starts(self, restarts: int) -> Iterator[Form]:
        if self.description.abilities:
            restarts = min(restarts, _FULL_RESTARTS + restarts // _FURTHER_SHARE)
        for number in range(restarts * self.tuning.polytopes_per_start * (2 if self.most else 1)):
            if form := self.start.random(number):
                yield form
            elif self.most and not number:
                raise InputError(TOO_FEW)
        # The k-th mode has up to k lobes along the boundary, and may want as many sides.
        if restarts and self.description.highest_index > 2:
            yield from self.start.regular(self.description.highest_index + 2)

    def near(self, body: Body) -> Iterator[Form]:
        return self.start.near(body)

    def simplified(self, optimum: LocalOptimum) -> LocalOptimum:
        """Drop the parts that gain nothing, and give it the symmetry that it nearly has."""
        optimum = self.descents.replaced(optimum, Simplifications(), 1)
        return self.descents.replaced(optimum, Symmetrisations(), 2)

    def left_to_networks(self, leader: LocalOptimum, networks: Sequence[Record]) -> bool:
        """Tell whether a trained body without corners is ahead, which training then finishes."""
        if self.most or self.description.constraints or not networks:
            return False
        best = networks[0]
        ahead = self.descents.loss(best.estimate.value) < self.descents.score(leader)
        return ahead and best.body.sharpness < self.tuning.smooth and not best.estimate.finding
