"""A body's gauge and support function for loops that ask many times, without a graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from convexnet.bodies.duality import has_small_hull, maximiser
from convexnet.bodies.hull import hull, poles
from convexnet.bodies.layer.rows import Rows, best_match
from convexnet.networks.jet import Jet
from convexnet.optimizers.simplex import Simplex
from convexnet.quadrature.chains import Gauge, rounding_frame
from convexnet.quadrature.rule import unit


@dataclass
class Oracles:
    """The body K, before its frame, of which `f` is the gauge if `by_gauge`, and else the support
    function. `polar_jet` is the other one of the two, if that has a closed form."""

    f: Rows
    by_gauge: bool
    polar_jet: Callable[[Tensor, int], Jet] | None = None

    @property
    def dim(self) -> int:
        return len(self.f.matrix)

    @cached_property
    def frame(self) -> Tensor:
        """A matrix F such that K is about the unit ball times F."""
        frame = rounding_frame(lambda x: self._direct(x)[0], self.f.matrix[0])
        return frame if self.by_gauge else torch.linalg.inv(frame).mT

    @cached_property
    def dual_units(self) -> Tensor | None:
        """A polytope's facets if its units are vertices, or the reverse, if they are affordable."""
        if self.f.is_polyhedral and has_small_hull(*self.f.units.shape):
            return self.f.units.new_tensor(poles(hull(self.f.units)))
        return None

    def gauge(self) -> Gauge:
        """Return a new function that gives values and gradients. It may keep its last solutions as
        starts, so each row should change little from call to call."""
        return self._direct if self.by_gauge else self._dual()

    def support(self) -> Gauge:
        """As `gauge`, for the support function."""
        return self._dual() if self.by_gauge else self._direct

    def _direct(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.f.is_polyhedral:
            return _paired(x, self.f.units[best_match(x, self.f.units)])
        return _paired(x, self.f.network_jet(unit(x), 1).gradient)

    def _dual(self) -> Gauge:
        simplex: Simplex | None = None
        near: Tensor | None = None

        def by_hull(x: Tensor) -> tuple[Tensor, Tensor]:
            assert self.dual_units is not None
            return _paired(x, self.dual_units[best_match(x, self.dual_units)])

        def by_programmes(x: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal simplex
            simplex = simplex or Simplex(self.f.units, len(x))
            return _paired(x, simplex.maximise(x))

        def by_newton(x: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal near
            near = maximiser(self.f, unit(x), near)
            return _paired(x, near / self.f.value(near)[:, None])

        if closed_form := self.polar_jet:
            return lambda x: _paired(x, closed_form(unit(x), 1).gradient)
        if self.f.is_polyhedral:
            return by_programmes if self.dual_units is None else by_hull
        return by_newton


def _paired(x: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """By Euler's theorem, a sublinear function is x times its gradient."""
    return (x * gradients).sum(1), gradients
