"""Planes with their distances need no fit: they bound one polytope."""

from __future__ import annotations

from convexnet.bodies.body import Body
from convexnet.bodies.reading import bounded_by
from convexnet.bodies.storage import moved
from convexnet.bodies.structure import structure
from convexnet.io.facets import Directed
from convexnet.problems.fit import report
from convexnet.quadrature.rule import array
from convexnet.search.method import Contest, Method, Rival
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level
from convexnet.settings import FilePath

_TOUCHING = 1e-9
"""A plane that is further from the polytope, relative to its size, is cut off by the others."""


class Intersection(Method):
    """The value is the RMS distance of the planes that touch, which is rounding."""

    def __init__(self, planes: Directed, path: FilePath) -> None:
        self.planes, self.body = planes, bounded_by(planes, path)
        self.size = float(self.body.transform.norm() + self.body.center.norm())

    def rivals_suffice(self, setup: Setup) -> bool:
        return True

    def rivals(self, setup: Setup, contest: Contest) -> list[Rival]:
        return [Rival(moved(self.body, setup.exact), None, Level(), 1)]

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        gaps = self.planes.values - array(body.support(self.planes.directions))
        touching = gaps[gaps < _TOUCHING * self.size]
        value, idle = float((touching**2).mean() ** 0.5), len(gaps) - len(touching)
        metrics = report.geometry(body) | {"points": len(gaps), "rms_distance": value}
        metrics |= {"max_distance": float(abs(touching).max()), "structure": structure(body)}
        notes = [f"{idle} of the planes do not touch the polytope that the others bound"]
        notes = self.planes.notes + notes[:idle]
        return Estimate(value, 1e-12 * self.size, metrics, notes=notes)

    def tolerance(self, value: float, setup: Setup) -> float:
        return _TOUCHING * self.size
