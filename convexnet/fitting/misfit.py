"""The loss of a fit: the mean square residual of the data, and a fence where there is none."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.errors import Inadmissible
from convexnet.fitting.ellipsoid import is_ellipsoid
from convexnet.fitting.hulls import hull_gauge
from convexnet.fitting.observations import GROSS, Observations
from convexnet.networks.jet import Jet
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import array
from convexnet.search.networks.least_squares import Pointwise

SHARPEST = 1e5
"""The greatest sharpness that a network may have while it is fitted."""
_CUTOFF = 5
"""The scale of the robust loss, in median residuals. That is 3.4 standard deviations, so normal
noise keeps most of its weight."""
_NEIGHBOURS = 7
"""The rows in a local median: few enough to see a corner, and enough to outvote a chance
outlier."""
_LOCAL_ROWS = 20_000
"""The most rows that get a local median. They show every corner; more would only cost time."""
_POINTED = 10
"""From this sharpness on, a network may end as its sharp limit, so that limit must be bounded."""
_WALL = 2
"""The wall lies at this many times the fence's distance. The fence is a penalty, which yields to
data; the wall is a hard limit."""


def _reach(body: Body, posts: Tensor, enough: float) -> float:
    """Bound how far {p ≤ 1} reaches along the axes, by points of its polar body: the units of a
    pointed network, else gradients. A bound below `enough` is not improved."""
    network = body.network
    if not isinstance(network, SublinearNet):
        return 0.0
    if body.sharpness >= _POINTED and not network.averaged:
        polar = network.beta * network.units
    else:
        # By Jensen's inequality, p is at least this on the sphere.
        least = float(
            network.beta.detach()
            * (math.log(len(network.units)) - network.units.detach().mean(0).norm())
        )
        if least * enough > 1:
            return 1 / least
        polar = network.jet(posts, 1).gradient
    axes = np.vstack([np.eye(body.dim), -np.eye(body.dim)])
    return float(hull_gauge(array(polar), axes).max())


class LossShares(NamedTuple):
    """Directions (n, d), the share (n,) of the loss owed to each, and their `shared_part`."""

    nodes: Tensor
    squares: Tensor
    shared: float


def shared_part(u: Tensor, misfits: Tensor) -> float:
    """Return the share of the mean square that misfits have in common with their neighbours at the
    directions u, which noise has not."""
    from scipy.spatial import KDTree

    r, nearest = array(misfits), KDTree(array(u)).query(array(u), 2)[1][:, 1]
    return float(r @ r[nearest] / (r @ r or 1.0))


def trust_in(sizes: Tensor, typical: Tensor, floor: float) -> Tensor:
    """Return the weights by which least squares minimises the loss of Geman and McClure."""
    return 1 / (1 + (sizes / (_CUTOFF * typical).clamp_min(floor)) ** 2)


class Misfit(Pointwise):
    """The least-squares objective of a fit to direct observations.

    The first `count` residuals are the data's. The others penalise the body for passing the fence:
    the network should be at least `least` in the directions `posts`. A step that takes the body
    beyond a wall behind the fence is inadmissible.

    The robust loss is Geman and McClure's, r²/(1 + r²/c²), with c five times the typical residual
    at `body`, and at least `floor`. It is minimised by reweighting: the `trust` in each row is
    fixed at `body`, so that the outliers add no constant to the loss, which would hide the progress
    on the rest. The `weights` of the residuals are the trust times the weights from the rows' own
    deviations.

    A symmetric network cannot move, so with it the centre is trained too. An ellipsoid has its axes
    in the frame, so with it the stretch is trained.
    """

    def __init__(self, data: Observations, body: Body, count: int, loss: str, floor: float) -> None:
        self.data, self.paper, self.count = data, loss == "paper", min(count, len(data.rows))
        self.posts, self.least = data.fence(body)
        self.thickness = torch.linalg.svdvals(body.transform)[-1]
        super().__init__(body, self._place(body), self.order, self._residual, SHARPEST)
        self.weights = self.posts.new_tensor(data.weights(self.count))
        self.trust = self._trust(body, floor) if loss == "robust" else torch.ones_like(self.weights)
        self.weights = self.weights * self.trust
        wall = _WALL / float(self.least.min())
        reach = _reach(body, self.posts, wall)
        self.wall, self.bounded = max(wall, 1.01 * reach), reach < _WALL * wall
        shift = len(body.group) > 1 and not data.fixed_center
        self.stretch = is_ellipsoid(body) and not data.fixed_center
        own = len(self.coordinates.start)
        self.coordinates = Coordinates(body, shift=shift, stretch=self.stretch)
        self.moving = len(self.coordinates.start) - own
        """How many of the coordinates, the last ones, move the frame and so the nodes."""

    def _trust(self, body: Body, floor: float) -> Tensor:
        """Return the robust weight of each row.

        The typical residual is the median, or that around the row if it is larger: a small misfit
        that neighbours share is the body's fault, like a blunt corner.
        """
        from scipy.spatial import KDTree

        jet = body.jet(self.nodes[: self.count], self.order)
        sizes = self.plain(jet, slice(None)).abs() * self.weights
        part = slice(min(self.count, _LOCAL_ROWS))
        relative = self.data.residuals(body, self.count, True)[2](jet, slice(None)).abs()
        u = array(self.nodes[part])
        near = KDTree(u).query(u, min(_NEIGHBOURS, len(u)))[1]
        inlying = torch.where(relative < GROSS, sizes, 0.0)
        local = inlying[torch.as_tensor(near, device=sizes.device)].quantile(0.5, dim=1)
        typical = torch.nn.functional.pad(local, (0, self.count - len(u))).maximum(sizes.median())
        return trust_in(sizes, typical, floor)

    def loss_shares(self) -> LossShares:
        nodes, misfits = (
            self.nodes[: self.count],
            self.residuals(self.coordinates.start)[: self.count],
        )
        return LossShares(nodes, misfits.square(), shared_part(nodes, misfits))

    def _place(self, body: Body) -> Tensor:
        """Set up the data's residuals in this body's frame; return their nodes and the fence's."""
        nodes, self.order, self.plain = self.data.residuals(body, self.count, self.paper)
        return torch.cat([nodes, self.posts])

    def _residual(self, jet: Jet, part: slice) -> Tensor:
        start = part.start or 0
        rows = min(max(self.count - start, 0), len(jet.value))
        own = Jet(jet.value[:rows], jet.gradient[:rows] if self.order else None)
        part = slice(start, start + rows)
        values = self.plain(own, part) * self.weights[part]
        first = max(start - self.count, 0)
        short = self.least[first : first + len(jet.value) - rows] - jet.value[rows:]
        return torch.cat([values, self.thickness * short.relu()]) / math.sqrt(self.count)

    def _residuals(self, x: Tensor) -> Tensor:
        body = self.coordinates(x)
        if body.sharpness <= self.sharpest and _reach(body, self.posts, self.wall) > self.wall:
            raise Inadmissible("the body reaches far beyond the data")
        if self.stretch:
            self.posts, self.least = self.data.fence(body)
        if self.moving:
            self.nodes = self._place(body)
        return super()._residuals(x)

    def _rows(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        if not self.moving:
            yield from super()._rows(x)
            return
        step, count = torch.finfo(x.dtype).eps ** 0.5, self.moving
        shifts = torch.nn.functional.pad(x.new_full((count,), step).diag(), (len(x) - count, 0))
        shifted = torch.stack([self._residuals(x + shift) for shift in shifts], 1)
        by_frame, done = (shifted - self._residuals(x)[:, None]) / step, 0
        for values, rows in super()._rows(x):
            yield values, torch.cat([rows, by_frame[done : done + len(rows)]], 1)
            done += len(rows)
