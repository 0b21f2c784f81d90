"""Functionals that are a maximum or a minimum over directions.

For training, the maximum over the nodes is softened. Otherwise it is climbed to between the nodes,
and evaluated there again with a graph: by the envelope theorem that gives the exact gradient.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from convexnet.bodies import extremes
from convexnet.bodies.balls import cheeger_constant, lowest_peak, soft_centre
from convexnet.functionals.functional import functional
from convexnet.functionals.pieces import geometric
from convexnet.functionals.sampling import Sampling
from convexnet.quadrature.extrema import largest, peaks, soft_max
from convexnet.quadrature.rule import array, unit


class Extremes(Sampling):
    """The part of `Measurements` that holds the widths, the radii and Cheeger's constant."""

    @functional(1, prefers="support", model=geometric(extremes.diameter))
    def diameter(self) -> Tensor:
        """The greatest distance of two parallel supporting planes."""
        if self.softness:
            return soft_max(self.far_widths, self.softness * self.far_widths.mean(-1))
        return largest(self.width, self.directions)

    @functional(1, prefers="support", model=geometric(extremes.min_width))
    def min_width(self) -> Tensor:
        """The least distance of two parallel supporting planes."""
        if self.softness:
            return -soft_max(-self.widths, self.softness * self.widths.mean(-1))
        return -largest(lambda n: -self.width(n), self.directions)

    @functional(1, prefers="support", model=geometric(extremes.inradius))
    def inradius(self) -> Tensor:
        """The radius of the largest ball inside. Some x has x·n + r ≤ h(n) in every direction."""
        if self.softness:
            return -self._soft_minimax(*self.all_supports, -1)

        def planes(u: Tensor) -> tuple[Tensor, Tensor]:
            offsets, normals = self.body.frame(u, self.body.jet(u, 1))
            return -normals, -(offsets * normals).sum(1)

        value, self.doubts["inradius"] = self._minimax(planes, 0.0)
        return -value

    @functional(1, prefers="support", model=geometric(extremes.circumradius))
    def circumradius(self) -> Tensor:
        """The radius of the smallest ball around. Some x has h(n) ≤ x·n + R in every direction."""
        if self.softness:
            return self._soft_minimax(*self.far_supports, 1)

        def points(u: Tensor) -> tuple[Tensor, Tensor]:
            """|y − x|² is |y|² − 2 y·x + |x|²."""
            offsets = self.body.frame(u, self.body.jet(u, 1))[0]
            return 2 * offsets, offsets.square().sum(1)

        square, self.doubts["circumradius"] = self._minimax(points, 1.0)
        return square.sqrt()

    @functional(-1, dims=(2,), batched=False)
    def cheeger(self) -> Tensor:
        """The least perimeter over area of a subset."""
        return cheeger_constant(*self.all_supports)

    def _soft_minimax(self, normals: Tensor, heights: Tensor, sign: int) -> Tensor:
        """Return min over x of the soft maximum of sign · h(n) − x·n."""
        width = self.softness * heights.mean(-1)
        parts = normals.detach(), sign * heights.detach(), width.detach()
        x = self.hints[sign] = soft_centre(*parts, self.hints.get(sign))
        return soft_max(sign * heights - (normals @ x[..., None])[..., 0], width)

    def _minimax(
        self, rows: Callable[[Tensor], tuple[Tensor, Tensor]], curvature: float
    ) -> tuple[Tensor, float]:
        """Return min over x of max over u of height − slope·x + curvature |x|², and the relative
        amount by which it may be too large.

        `rows` gives the slopes and heights at u. This is an exchange method: the programme is
        solved at some u, which gives a lower bound, the worst others are added, and so on.
        """

        def excess(x: Tensor, u: Tensor) -> Tensor:
            slopes, heights = rows(u)
            return heights - slopes @ x + curvature * x @ x

        with torch.no_grad():
            nodes = unit(self.directions @ self.body.transform)
            if not self.body.by_normals:
                nodes = unit(self.body.reference_support(nodes, 1).gradient)
            u, upper = nodes[:: len(nodes) // 1500 + 1], torch.inf
            for _ in range(6 * self.dim):
                slopes, heights = map(array, rows(u))
                x, shares = map(u.new_tensor, lowest_peak(slopes, heights, curvature))
                touching, shares = u[shares > 1e-12], shares[shares > 1e-12]
                lower = float(shares @ excess(x, touching))
                tops, places = peaks(functools.partial(excess, x), nodes, 12)
                upper, u = min(upper, float(tops[0])), torch.cat([u, places])
                if upper - lower < 1e-9 * abs(lower):
                    break
        value = shares @ excess(x, touching)
        return value + (upper - value).detach(), abs(upper / lower - 1)
