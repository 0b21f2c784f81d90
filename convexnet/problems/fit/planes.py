"""Planes with their distances need no fit: they bound one polytope."""

from __future__ import annotations

from collections.abc import Sequence

from convexnet.bodies.body import Body
from convexnet.bodies.reading import bounded_by
from convexnet.bodies.storage import moved
from convexnet.bodies.structure import structure
from convexnet.io.found import Directed
from convexnet.problems.fit import report
from convexnet.quadrature.rule import array
from convexnet.search.driver.state import Record
from convexnet.search.method import Method, Proposal
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level
from convexnet.settings import FilePath

_TOUCHING = 1e-9
"""A plane touches the polytope if it lies within this distance, relative to the polytope's size.
Any other plane is redundant."""


class Intersection(Method):
    """The method that intersects the given half-spaces, with no training. Its value is the RMS
    distance of the planes that touch the polytope, which is only rounding error."""

    builtin_only = "planes bound a polytope"

    def __init__(self, planes: Directed, path: FilePath) -> None:
        self.planes, self.body = planes, bounded_by(planes, path)
        self.size = float(self.body.transform.norm() + self.body.center.norm())

    def needs_networks(self, setup: Setup) -> bool:
        return False

    def proposals(
        self, setup: Setup, restarts: int, networks: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        return [Proposal(moved(self.body, setup.exact), None, starts=1)]

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        gaps = self.planes.values - array(body.support(self.planes.directions))
        touching = gaps[gaps < _TOUCHING * self.size]
        value, redundant = float((touching**2).mean() ** 0.5), len(gaps) - len(touching)
        metrics = report.geometry(body) | {"points": len(gaps), "rms_distance": value}
        metrics |= {"max_distance": float(abs(touching).max()), "structure": structure(body, True)}
        notes = [f"{redundant} of the planes do not touch the polytope that the others bound"]
        notes = self.planes.notes + (notes if redundant else [])
        return Estimate(value, 1e-12 * self.size, metrics, notes=notes)

    def tolerance(self, value: float, setup: Setup) -> float:
        return _TOUCHING * self.size
