"""The minimum of an energy, by Newton's method with truncated conjugate gradients.

Two kinds of directions leave an energy unchanged, and are kept out of the steps: a constant that is
added to a free function, and for a quotient the function's own multiples.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Undefined
from convexnet.solvers.energies.energy import Energy, Expansion
from convexnet.solvers.energies.grid import INSIDE
from convexnet.solvers.iterative import Operator

_STEPS, _ITERATIONS, _TRUNCATED = 120, 1500, 120
"""The most steps of Newton's method; and the most iterations of conjugate gradients, on a quadratic
energy and in a step on any other."""
_SETTLED = 1e-7
"""A descent that can go no further is accepted if its squared residual is within this share of the
energy's size. That residual then counts as error."""
_LEAST_GAIN, _STALLED_ERROR = 2e-8, 1e-5
"""A descent also ends if a step that ran out of iterations has gained less than the first share of
the energy's size. Its error is then taken to be the second share."""
_BALANCED = 1e-4
"""Loads that cancel to this share of their size are taken to cancel, but for the quadrature."""
_NEAR = 1e-2
"""From a start whose squared residual is below this share of the energy's size, one step on a
quadratic energy is enough."""
_ADJOINT = 1e-14
"""The share to which the adjoint's squared residual falls."""
_ROUGH = 1e-5
"""The relative tolerance of the descent from a further start, unless it does better than the
first."""
_SAME = 1e-6
"""Starts that end so close, relative, have found one minimum."""


class Unsettled(Undefined):
    """A descent has ended at no minimum."""


class Traits(NamedTuple):
    """What is known of an energy's structure. `constants` are the free functions to which a
    constant may be added without changing it, and `multiples` says whether all may be multiplied by
    a number. It is `quadratic` if it is a polynomial of the second degree, and it `rests` if the
    function 0 is stationary."""

    constants: tuple[int, ...]
    multiples: bool
    quadratic: bool
    rests: bool


class Minimum(NamedTuple):
    """A minimiser's coefficients `row`, with its `value`. `doubt` is the uncertainty of the value:
    what the descent may have left, in the value's units. An energy that was not seen to be convex
    has had several `starts`, of which so many `reached` the value. `ties` are the minimisers that
    those starts have found."""

    row: Tensor
    value: float
    doubt: float
    traits: Traits
    convex: bool
    starts: int = 1
    reached: int = 1
    ties: tuple[Tensor, ...] = ()


def truncated_cg(
    matrix: Operator, inverse: Operator, load: Tensor, reduction: float, most: int = _ITERATIONS
) -> tuple[Tensor, Tensor | None, bool]:
    """Solve until the squared residual has fallen by the `reduction`. Return the solution so far,
    a direction in which the matrix is not positive if one was met, and whether it was solved."""
    x, residual = torch.zeros_like(load), load
    direction = inverse(residual[None])[0]
    size = first = float(residual @ direction)
    for _ in range(most):
        if not size > reduction * first:
            return x, None, True
        image = matrix(direction[None])[0]
        curvature = float(direction @ image)
        if not curvature > 0:
            return x, direction, False
        x, residual = x + size / curvature * direction, residual - size / curvature * image
        smoothed = inverse(residual[None])[0]
        previous, size = size, float(residual @ smoothed)
        direction = smoothed + size / previous * direction
    return x, None, False


class Descent:
    """Newton's method on one energy, with its starting points and its adjoint solve."""

    def __init__(self, energy: Energy) -> None:
        self.energy, self.grid = energy, energy.grid
        info = torch.finfo(energy.like.dtype)
        self.rounding, self.huge = 100 * info.eps, info.max**0.2
        self.tolerance = max(info.eps, 1e-3 * self.grid.need.precision)

    def _unbounded(self) -> Undefined:
        return Undefined(
            f"{self.energy.name} has no optimum, as its energy is unbounded below (above, for max) "
            "or only nears its bound; check its signs, and that free functions have balanced loads"
        )

    # The starts.

    @torch.no_grad()
    def start(self, number: int) -> Tensor:
        """Return smooth functions of the size 1. Those of start number 0 have one sign, but no
        symmetry."""
        energy, random = self.energy, np.random.default_rng(number)
        points = self.grid.nodes(INSIDE).points.detach()
        points = (points - points[-1].mean(0)) / energy.radius
        waves = points.new_tensor(random.standard_normal((energy.count, 1, points.shape[2], 3)))
        sources = (points @ waves * (1 + number / 2) + waves[:, :, :1] * 5).sin().mean(-1)
        sources = sources if number else 1 + sources / 2
        row = energy.inverse_diffusion([points.new_ones(())] * energy.count)(
            energy.moments(sources)[None]
        )[0]
        return row / self._values(row).abs().max()

    @torch.no_grad()
    def _values(self, row: Tensor) -> Tensor:
        return self.grid.jets(row, INSIDE)[:: self.energy.width]

    def _constant(self, function: int) -> Tensor:
        parts = [self.energy.like.new_zeros(size) for size in self.grid.sizes]
        parts[function] = self.grid.constant(function)
        return torch.cat(parts)

    def _is_quadratic(self, row: Tensor, here: Expansion) -> bool:
        """Tell whether the energy's second-order expansion holds far away."""
        energy, step = self.energy, functools.cache(self.energy.rough_jets(2, 30.0))
        there = energy.at_jets(lambda region: self.grid.jets(row, region) + step(region))
        terms = here.value, here.first_derivative(step), here.second_derivative(step) / 2
        return abs(there - sum(terms)) <= 1e3 * self.rounding * (here.size + sum(map(abs, terms)))

    def _ignores_multiples(self, row: Tensor, here: Expansion) -> bool:
        if not here.bends.any():
            return False
        return abs(self.energy.number(2.3 * row) - here.value) <= 1e3 * self.rounding * here.size

    def _ignores_constants(self, function: int, row: Tensor, here: Expansion) -> bool:
        """Tell whether the energy is affine in a function's constant. Its loads must cancel."""
        if self.grid.fixed[function]:
            return False
        height = float(self._values(row).abs().max())
        one = height * self._constant(function)
        low, high = (self.energy.expansion(row + t * one) for t in (-1.0, 2.0))
        slope, noise = (high.value - low.value) / 3, 1e3 * self.rounding * (low.size + high.size)
        if not abs(low.value + slope - here.value) <= noise:
            return False
        if abs(slope) > _BALANCED * here.load(function) * height + noise:
            raise self._unbounded()
        return True

    def _refuse_a_torque(self, here: Expansion) -> None:
        """Free functions may be the components of a displacement. If a rigid rotation then costs
        no energy, the loads' moment must cancel too."""
        energy = self.energy
        free = [n for n in range(min(energy.count, energy.width - 1)) if not self.grid.fixed[n]]
        for first, second in itertools.combinations(free, 2):
            turn = functools.cache(functools.partial(energy.rotation_jets, first, second))
            rigid = (
                abs(here.second_derivative(turn)) * energy.radius**-2 <= self.rounding * here.size
            )
            loads = (here.load(first) + here.load(second)) * energy.radius
            if (
                rigid
                and abs(here.first_derivative(turn)) > _BALANCED * loads + self.rounding * here.size
            ):
                raise self._unbounded()

    def null_space(self, row: Tensor, traits: Traits) -> list[Tensor]:
        return [*map(self._constant, traits.constants), *([row] if traits.multiples else [])]

    def deflated(self, inverse: Operator, null: list[Tensor]) -> Operator:
        """Return a preconditioner whose results are orthogonal to these rows, in L²."""
        if not null:
            return inverse
        rows = torch.stack(null)
        moments = torch.stack([self.energy.moments(self._values(row)) for row in null])
        duals = torch.linalg.solve(moments @ rows.mT, moments)

        def projected(loads: Tensor) -> Tensor:
            x = inverse(loads - loads @ rows.mT @ duals)
            return x - x @ duals.mT @ rows

        return projected

    # The descent.

    def _line_search(self, path: Callable[[float], Tensor], value: float) -> tuple[float, float]:
        """Return about the best factor t > 0 on a path, and its value, where t = 0 has `value`.
        The steps in log t double until the minimum is enclosed, and then halve."""
        known: dict[float, float] = {}

        def at(exponent: float) -> float:
            if exponent not in known:
                found = self.energy.number(row := path(2.0**exponent))
                if found == -math.inf or (found < value and row.abs().max() > self.huge):
                    raise self._unbounded()
                known[exponent] = found if math.isfinite(found) else math.inf
            return known[exponent]

        def gains(new: float, old: float) -> bool:
            return at(new) < at(old) - self.rounding * abs(at(new))

        best, step, limit = 0.0, 1.0, math.log2(self.huge)
        while not at(best) < value and best > -limit:
            best, step = best - min(step, 16), 2 * step
        step, sign = 1.0, 1 if gains(best + 1, best) else -1
        while abs(best) < 2 * limit and gains(best + sign * step, best):
            best, step = best + sign * step, min(2 * step, limit / 2)
        while step > 0.5:
            step /= 2
            best = min((best, best - step, best + step), key=at)
        return 2.0**best, at(best)

    def scaled(self, row: Tensor) -> Tensor:
        """Return the best multiple of a start, of either sign."""
        options = [(self._line_search(lambda t, s=s: s * t * row, math.inf), s) for s in (1, -1)]  # type: ignore[misc]
        (factor, value), sign = min(options, key=lambda option: option[0][1])
        if not math.isfinite(value):
            raise Undefined(
                f"{self.energy.name} has no finite value for any trial function; check its roots, "
                "logarithms and quotients"
            )
        return sign * factor * row

    def descended(
        self, row: Tensor, traits: Traits, here: Expansion | None = None, rough: bool = False
    ) -> Minimum:
        """Run Newton's method from `row`, whose expansion `here` may be known already. A `rough`
        descent has a loose tolerance."""
        tolerance = max(self.tolerance, _ROUGH) if rough else self.tolerance
        here, inverse, convex = here or self.energy.expansion(row), None, True
        left, bend = math.inf, 0.0
        budget = 3 * _ITERATIONS  # The iterations allowed to all steps that run out of them.
        for _ in range(_STEPS):
            if not math.isfinite(here.value + here.size):
                break
            if traits.rests and here.value >= self._at_zero.value:
                if (moved := self._descent_from_zero(traits)) is None:
                    return Minimum(0 * row, self._at_zero.value, 0.0, traits, convex)
                (row, here), convex = moved, False
            # The terms vanish at a minimum of 0, and then the Hessian tells the energy's order.
            gradient, unit = here.gradient, max(here.size, bend)
            # The last preconditioner tells whether the gradient is small, without a new Hessian.
            if (
                inverse
                and (left := float(gradient @ inverse(gradient[None])[0])) <= tolerance * unit
            ):
                return Minimum(row, here.value, left + self.rounding * unit, traits, convex)
            bend = abs(float(row @ here.hessian(row[None])[0]))
            unit, inverse = max(here.size, bend), self._inverse(here, row, traits)
            left = max(float(gradient @ inverse(gradient[None])[0]), torch.finfo(row.dtype).tiny)
            reduction = 0.0 if traits.quadratic else min((left / (unit or left)) ** 2, 1e-3)
            reduction = min(max(reduction, tolerance * unit / left / 30, self.rounding**1.5), 0.1)
            most = _ITERATIONS if traits.quadratic else _TRUNCATED
            step, downhill, solved = truncated_cg(here.hessian, inverse, -gradient, reduction, most)
            convex = convex and downhill is None
            if solved and traits.quadratic and self.grid.need.precision and left < _NEAR * unit:
                # Training may trust this step, and spare the pass that would confirm it.
                return Minimum(
                    row + step, here.value + float(gradient @ step) / 2, 0.0, traits, convex
                )
            if (moved := self._moved(row, here, step, downhill)) is None:
                break
            # The Hessian's form on a start that was far too large says nothing of the minimiser.
            bend *= min(float(moved[0].square().sum() / row.square().sum()), 1.0) if bend else 0.0
            gain, (row, here) = here.value - moved[1].value, moved
            if not solved and downhill is None:
                if gain <= _LEAST_GAIN * unit:
                    return Minimum(row, here.value, _STALLED_ERROR * unit, traits, convex)
                if (budget := budget - most) <= 0:
                    break
        if left <= _SETTLED * (unit := max(here.size, bend)):
            return Minimum(row, here.value, 10 * left + self.rounding * unit, traits, convex)
        raise Unsettled(f"the optimum of {self.energy.name} was not found; {here.difficulty()}")

    def _inverse(self, here: Expansion, row: Tensor, traits: Traits) -> Operator:
        """Return the preconditioner of a Newton step. Where a nonlinear energy is degenerate
        Newton's step is poor, and a preconditioner that does not follow the stiffness damps it."""
        inverse = here.preconditioner(follows=traits.quadratic)
        return self.deflated(inverse, self.null_space(row, traits))

    @functools.cached_property
    def _at_zero(self) -> Expansion:
        return self.energy.expansion(self.energy.like.new_zeros(sum(self.grid.sizes)))

    def _descent_from_zero(self, traits: Traits) -> tuple[Tensor, Expansion] | None:
        """Return a function with less energy than the function 0, if the Hessian at 0 shows one."""
        here, row = self._at_zero, self.start(1)
        load, inverse = self.energy.moments(self._values(row)), self._inverse(here, row, traits)
        downhill = truncated_cg(here.hessian, inverse, load, 1e-10)[1]
        if downhill is None:
            return None
        return self._moved(0 * row, here, 0 * row, downhill / self._values(downhill).abs().max())

    def _moved(
        self, row: Tensor, here: Expansion, step: Tensor, downhill: Tensor | None
    ) -> tuple[Tensor, Expansion] | None:
        """Take Newton's step if it gains about the predicted decrease, and else search along it,
        and along a direction of negative curvature. Return None if nothing gains."""
        predicted, noise = -float(here.gradient @ step) / 2, self.rounding * here.size
        if downhill is None:
            there = self.energy.expansion(row + step)
            gain = here.value - there.value
            if predicted / 2 - noise <= gain <= 1.15 * predicted + noise:
                if (row + step).abs().max() > self.huge:
                    raise self._unbounded()
                return row + step, there
        value, start = here.value, row
        for direction in (step, downhill):
            if direction is not None and direction.any():
                factor, found = self._line_search(lambda t, x=row, p=direction: x + t * p, value)  # type: ignore[misc]
                if found < value:
                    row, value = row + factor * direction, found
        return None if row is start else (row, self.energy.expansion(row))

    def minimum(self, starts: int) -> Minimum:
        """Return the minimum, without a given start. If the energy is not plainly convex, return
        the least of the minima from so many `starts`, and from far along their rays."""
        row = self.start(0)
        here = self.energy.expansion(row)
        quadratic = self._is_quadratic(row, here)
        if not quadratic:
            here = self.energy.expansion(row := self.scaled(row))
        constants = (f for f in range(self.energy.count) if self._ignores_constants(f, row, here))
        rests = math.isfinite(self._at_zero.value) and not self._at_zero.gradient.any()
        traits = Traits(tuple(constants), self._ignores_multiples(row, here), quadratic, rests)
        if quadratic:
            self._refuse_a_torque(here)
        first = self.descended(
            self._centred(row, traits), traits, None if traits.constants else here
        )
        if first.convex and (quadratic or self._looks_convex(first.row)):
            return first
        found = [first, *self._others(first, starts)]
        best = min(found, key=lambda each: each.value)
        close = _SAME * abs(best.value) + best.doubt
        ties = [each.row for each in found if each.value - best.value <= close + 10 * each.doubt]
        reached = len(ties)
        if abs(self.energy.number(-best.row) - best.value) <= 10 * best.doubt:
            ties.append(-best.row)
        return best._replace(convex=False, starts=len(found), reached=reached, ties=tuple(ties))

    def _centred(self, row: Tensor, traits: Traits) -> Tensor:
        """Give the mean 0 to the functions whose constant does not matter."""
        means = (self._values(row) * self.energy.like).sum((1, 2)) / self.energy.like.sum()
        return row - sum(means[number] * self._constant(number) for number in traits.constants)

    def _looks_convex(self, row: Tensor) -> bool:
        size = float(self._values(row).abs().max())
        jets = (self.energy.rough_jets(1, amplitude) for amplitude in (3 * size, 1.0))
        return all(Expansion(self.energy, each).is_positive for each in jets)

    def _others(self, first: Minimum, starts: int) -> Iterator[Minimum]:
        """Yield the minima from the further starts, and from a multiple of the first minimiser or
        the first start if that has less energy."""
        traits = first.traits
        rows = [self._centred(self.start(number), traits) for number in range(starts)]
        for row in rows[1:]:
            row = self.scaled(row)
            try:
                found = self.descended(row, traits, rough=True)
                rival = found.value < first.value - _SAME * abs(first.value)
                yield self.descended(found.row, traits) if rival else found
            except Unsettled:
                continue
        if traits.multiples:
            return
        for row in (first.row, rows[0]):
            for factor in (sign * 10.0**power for power in (0, 1, 2, 4, 8) for sign in (1, -1)):
                value = self.energy.number(factor * row)
                if value == -math.inf:
                    raise self._unbounded()
                if value < first.value - _SAME * abs(first.value) - first.doubt:
                    yield self.descended(factor * row, traits)
                    return

    def adjoint(self, minimum: Minimum, load: Tensor, scale: float) -> Tensor:
        """Solve with the Hessian at the minimum. The load must not see its flat directions, by
        more than a share of `scale`."""
        here, null = (
            self.energy.expansion(minimum.row),
            self.null_space(minimum.row, minimum.traits),
        )
        size = float(self._values(minimum.row).abs().max())
        units = [size] * len(minimum.traits.constants)
        if minimum.traits.multiples:
            units.append(1.0)
        if any(
            abs(float(load @ x)) * u > _BALANCED * scale for x, u in zip(null, units, strict=True)
        ):
            raise Undefined(
                f"the minimiser in {self.energy.name} is not unique, as a constant or a factor "
                "does not change its energy; fix that by a term, or ask for what ignores it"
            )
        inverse = self._inverse(here, minimum.row, minimum.traits)
        adjoint, downhill, solved = truncated_cg(here.hessian, inverse, load, _ADJOINT)
        if not solved and downhill is None:
            raise Unsettled(f"the adjoint of {self.energy.name} was not found; {here.difficulty()}")
        if not solved:
            raise Undefined(
                f"the minimiser in {self.energy.name} is degenerate, so it has no derivative; add "
                "a small multiple of the squared gradient to the energy"
            )
        return adjoint
