"""The loss of a fit: the mean square residual of the data, and a fence where there is none."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.networks.jet import Jet
from convexnet.problems.fit.observations import Observations
from convexnet.problems.least_squares import Pointwise

SHARPEST = 1e5


class Misfit(Pointwise):
    """The first `count` residuals are the data's. The robust loss is Geman and McClure's,
    r²/(1 + r²/c²), with c five times the median residual at `body`, and at least `floor`.

    A symmetric network cannot move, so with it the centre is trained too.
    """

    def __init__(self, data: Observations, body: Body, count: int, loss: str, floor: float) -> None:
        self.data, self.paper, self.count = data, loss == "paper", min(count, len(data.rows))
        self.posts, self.least = data.fence(body)
        self.thickness, self.cutoff = torch.linalg.svdvals(body.transform)[-1], None
        super().__init__(body, self._place(body), self.order, self._residual, SHARPEST)
        if loss == "robust":
            values = self.plain(body.jet(self.nodes[: self.count], self.order), slice(None))
            self.cutoff = (5 * values.abs().median()).clamp_min(floor)
        self.moving = len(body.group) > 1 and not data.fixed_center
        self.coordinates = Coordinates(body, shift=self.moving)

    def _place(self, body: Body) -> Tensor:
        nodes, self.order, self.plain = self.data.residuals(body, self.count, self.paper)
        return torch.cat([nodes, self.posts])

    def _residual(self, jet: Jet, part: slice) -> Tensor:
        start = part.start or 0
        rows = min(max(self.count - start, 0), len(jet.value))
        own = Jet(jet.value[:rows], jet.gradient[:rows] if self.order else None)
        values = self.plain(own, slice(start, start + rows))
        if self.cutoff is not None:
            values = values * (1 + (values / self.cutoff) ** 2).rsqrt()
        first = max(start - self.count, 0)
        short = self.least[first : first + len(jet.value) - rows] - jet.value[rows:]
        return torch.cat([values, self.thickness * short.relu()]) / math.sqrt(self.count)

    def _residuals(self, x: Tensor) -> Tensor:
        if self.moving:
            self.nodes = self._place(self.coordinates(x))
        return super()._residuals(x)

    def _rows(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        if not self.moving:
            yield from super()._rows(x)
            return
        step, dim = torch.finfo(x.dtype).eps ** 0.5, self.posts.shape[1]
        shifts = torch.nn.functional.pad(x.new_full((dim,), step).diag(), (len(x) - dim, 0))
        shifted = torch.stack([self._residuals(x + shift) for shift in shifts], 1)
        by_center, done = (shifted - self._residuals(x)[:, None]) / step, 0
        for values, rows in super()._rows(x):
            yield values, torch.cat([rows, by_center[done : done + len(rows)]], 1)
            done += len(rows)
