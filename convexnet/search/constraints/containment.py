"""The shape lies inside a region, or contains one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from convexnet.formulas import Term
from convexnet.functionals.measurements import Measurements
from convexnet.quadrature.extrema import largest
from convexnet.quadrature.sphere import spread
from convexnet.search.constraints.constraint import Constraint, Frame
from convexnet.search.constraints.regions import Region

_MARGIN = 1.25
"""By this factor a start is smaller or larger than its region, so that it is about feasible."""


@dataclass
class Containment(Constraint):
    region: Region

    def terms(self, dim: int) -> set[Term]:
        return set()


class Inside(Containment):
    def frame(self) -> Frame:
        return Frame(self.region.center, self.region.frame / _MARGIN, True)

    def sampled(self, shape: Measurements) -> Tensor:
        body = shape.body
        offsets = body.frame(shape.rule.nodes, shape.jet(1))[0]
        return self.region.gauge(body.center + (offsets @ body.group.mT).flatten(0, 1)) - 1

    def exact(self, shape: Measurements) -> Tensor:
        u = shape.body.center.new_tensor(spread(shape.dim, 4000))
        return largest(lambda u: self.region.gauge(shape.body(u)).amax(1) - 1, u)


class Contains(Containment):
    prefers: ClassVar[str | None] = "support"

    def frame(self) -> Frame:
        return Frame(self.region.center, self.region.frame * _MARGIN, False)

    def _short(self, shape: Measurements, normals: Tensor, heights: Tensor) -> Tensor:
        missing = self.region.support(normals) - heights - normals @ shape.body.center
        return missing / (normals @ self.region.frame.to(normals)).norm(dim=1)

    def sampled(self, shape: Measurements) -> Tensor:
        return self._short(shape, *shape.all_supports)

    def exact(self, shape: Measurements) -> Tensor:
        return largest(lambda n: self._short(shape, n, shape.support(n)), shape.directions)
