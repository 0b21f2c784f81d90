"""Interval arithmetic beside sampling, which finds the features that samples of a function miss.

Two quadrature rules can both miss a narrow peak, and then agree. So the function is called once
more, on an `Enclosure` in place of its points. Each operation then compares the bounds of its
result on a box with the values that it takes at samples in that box.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.quadrature.affine import Affine
from convexnet.quadrature.rule import array

_OUTLIERS = 2
"""So many of a box's highest and lowest samples are left out, as one may hit a peak by chance."""
_ROUNDING = 1e-13
"""A bound that exceeds the samples by less, relative, shows nothing."""
_DENSER = 30
"""Without a floor, the boxes are an adaptive rule's cells. Its nodes are denser than the samples,
so a feature must be so many times steeper to escape them."""
_HUGE = 1e150
_LOW_POWERS = (2, 3, 4)
"""The powers that keep an affine form."""
_KINK = 0.02
"""The share of a cell that lies beyond the outermost nodes of its rule."""
_MONOTONE: dict[str, tuple[Callable[[Tensor], Tensor], float, float]] = {
    **{
        name: (getattr(torch, name), -math.inf, math.inf)
        for name in ("exp", "atan", "sinh", "tanh", "erf", "sigmoid", "relu")
    },
    **{name: (getattr(torch, name), 0.0, math.inf) for name in ("log", "log10", "sqrt")},
    **{name: (getattr(torch, name), -1.0, 1.0) for name in ("asin", "acos")},
}
"""The monotone functions, each with its domain."""


@dataclass(frozen=True)
class Enclosure:
    """A function on n boxes: its bounds `low` and `high` (n, ...), and its `samples` (s, n, ...).

    `hidden` (n, ...) is by about how much it can leave the range of its samples, where that is far
    more than `doubt` times this range, and more than the share `floor` of its range on all boxes.
    Elsewhere `hidden` is 0. Bounds that are NaN are not known. The `affine` form sharpens the
    bounds of polynomials. A function is `arbitrary` if it uses numbers that only stand in for
    others, such as a normal; what its own bounds show then means nothing.
    """

    low: Tensor
    high: Tensor
    samples: Tensor
    hidden: Tensor
    affine: Affine
    doubt: float
    floor: float
    arbitrary: bool = False

    @classmethod
    def of_boxes(cls, low: np.ndarray, high: np.ndarray, floor: float) -> Enclosure:
        """Return the coordinates on the boxes between these corners (n, d). A smooth function's
        range is missed by more in a higher dimension, where a box is mostly corners."""
        dim = low.shape[1]
        samples = low + _places(dim)[:, None] * (high - low)
        a, b, inside = (torch.as_tensor(x, device="cpu") for x in (low, high, samples))
        doubt = 2.0 ** (dim + 1) * (1 if floor else _DENSER)
        return cls(a, b, inside, torch.zeros_like(a), Affine.of_boxes(a, b), doubt, floor)

    @property
    def shape(self) -> torch.Size:
        return self.low.shape

    def new_full(self, shape: Any, value: float) -> Tensor:
        return self.low.new_full(shape, value)

    def new_tensor(self, numbers: Any) -> Tensor:
        return self.low.new_tensor(numbers)

    def expand(self, shape: Any) -> Enclosure:
        return self

    def __getitem__(self, index: Any) -> Enclosure:
        index = index if isinstance(index, tuple) else (index,)
        parts = self.low[index], self.high[index], self.samples[(slice(None), *index)]
        return self._with(*parts, self.hidden[index], self.affine.at(index))

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        own = next(each for each in args if isinstance(each, Enclosure))
        name = function.__name__.strip("_").removeprefix("linalg_").removeprefix("vector_")
        return getattr(own._like(args[0]), name)(*args[1:], **(kwargs or {}))

    def _with(
        self,
        low: Tensor,
        high: Tensor,
        samples: Tensor,
        hidden: Tensor,
        affine: Affine | None = None,
        *others: Enclosure,
    ) -> Enclosure:
        """Return the result of an operation on this function and perhaps on `others`."""
        if affine is None:
            affine = Affine.between(low, high)
        else:
            # Where the affine form has overflowed, these comparisons fail and leave the bounds.
            least, most = affine.center - affine.radius, affine.center + affine.radius
            low, high = torch.where(least > low, least, low), torch.where(most < high, most, high)
        arbitrary = any(each.arbitrary for each in (self, *others))
        parts = low, high, samples, hidden.expand_as(low), affine
        return Enclosure(*parts, self.doubt, self.floor, arbitrary)

    def standing_in(self, numbers: np.ndarray) -> Enclosure:
        """Return numbers (d,) that stand in for a vector at each point."""
        return replace(self._like(numbers), arbitrary=True)

    def _like(self, other: Any) -> Enclosure:
        """Return a constant as an enclosure on the same boxes."""
        if isinstance(other, Enclosure):
            return other
        value = self.new_tensor(array(other) if isinstance(other, Tensor) else other)
        value = value.expand(torch.broadcast_shapes(value.shape, self.shape))
        return replace(self._with(value, value, value[None], value.new_zeros(())), arbitrary=False)

    @property
    def _size(self) -> Tensor:
        return torch.maximum(self.low.abs(), self.high.abs())

    def _examined(
        self, low: Tensor, high: Tensor, samples: Tensor, *others: Enclosure
    ) -> Enclosure:
        """Return the result of a nonlinear operation. What is hidden in an operand carries over, in
        proportion to the widths."""
        shares = [
            (x.hidden / (x.high - x.low)).nan_to_num(1.0) * (x.hidden > 0) for x in (self, *others)
        ]
        inherited = _product(functools.reduce(torch.maximum, shares).clamp_max(1), high - low)
        if len(samples) == 1 or any(each.arbitrary for each in (self, *others)):
            return self._with(low, high, samples, inherited, None, *others)
        # A sample where the function has no value is replaced by the box's median.
        ordered = torch.where(samples.isnan(), samples.nanmedian(0)[0], samples).sort(0)[0]
        least, most = ordered[_OUTLIERS], ordered[-1 - _OUTLIERS]
        excess, finite = torch.maximum(high - most, least - low), (most - least).isfinite()
        whole = float(most[finite].max() - least[finite].min()) if finite.any() else 0.0
        noise = _ROUNDING * most.abs() + self.floor * whole
        missed = excess > self.doubt * (most - least) + noise
        return self._with(low, high, samples, torch.where(missed, excess + inherited, inherited))

    # Arithmetic.

    def add(self, other: Any) -> Enclosure:
        other = self._like(other)
        parts = self.low + other.low, self.high + other.high, self.samples + other.samples
        return self._with(*parts, self.hidden + other.hidden, self.affine.plus(other.affine), other)

    def neg(self) -> Enclosure:
        return self._with(-self.high, -self.low, -self.samples, self.hidden, self.affine.negated())

    def sub(self, other: Any) -> Enclosure:
        return self + -self._like(other)

    def mul(self, other: Any) -> Enclosure:
        if other is self:
            return self**2
        other = self._like(other)
        ends = [_product(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        low, high = (functools.reduce(each, ends) for each in (torch.minimum, torch.maximum))
        hidden = _product(self.hidden, other._size) + _product(other.hidden, self._size)
        return self._with(
            low, high, self.samples * other.samples, hidden, self.affine.times(other.affine), other
        )

    def reciprocal(self) -> Enclosure:
        low = torch.where((self.low < 0) & (self.high >= 0), -math.inf, 1 / self.high)
        high = torch.where((self.low <= 0) & (self.high > 0), math.inf, 1 / self.low)
        return self._examined(low, high, 1 / self.samples)

    def div(self, other: Any) -> Enclosure:
        return self * self._like(other).reciprocal()

    def pow(self, exponent: Any) -> Enclosure:
        if isinstance(exponent, Enclosure):
            return (exponent * self.log()).exp()
        power = float(exponent)
        if power < 0:
            return self.pow(-power).reciprocal()
        base = self if power % 2 else self._absolute()
        found = base._monotone(lambda x: x**power, 0.0 if power % 1 else -math.inf, math.inf)
        if power not in _LOW_POWERS:
            return found
        affine = self.affine.squared()
        for _ in range(int(power) - 2):
            affine = affine.times(self.affine)
        return replace(found, affine=affine)

    def sum(self, dim: int) -> Enclosure:
        if dim != -1:
            raise TypeError("only the coordinates can be summed")
        low, high, samples, hidden = (
            x.sum(-1) for x in (self.low, self.high, self.samples, self.hidden)
        )
        return self._with(low, high, samples, hidden, self.affine.summed())

    __add__ = __radd__ = add
    __mul__ = __rmul__ = mul
    __neg__, __sub__, __truediv__, __pow__ = neg, sub, div, pow

    def __pos__(self) -> Enclosure:
        return self

    def __rsub__(self, other: Any) -> Enclosure:
        return -self + other

    def __rtruediv__(self, other: Any) -> Enclosure:
        return self.reciprocal() * other

    def __rpow__(self, base: Any) -> Enclosure:
        return self._like(base).pow(self)

    # Functions.

    def __getattr__(self, name: str) -> Callable[[], Enclosure]:
        if name not in _MONOTONE:
            raise AttributeError(name)
        return functools.partial(self._monotone, *_MONOTONE[name])

    def _monotone(
        self, function: Callable[[Tensor], Tensor], least: float, most: float
    ) -> Enclosure:
        # A bound that only overflows is no pole.
        a, b = (
            torch.where(value.isinf() & end.isfinite() & (end > least), value.sign() * _HUGE, value)
            for end in (self.low, self.high)
            for value in [function(end.clamp(least, most))]
        )
        return self._examined(torch.minimum(a, b), torch.maximum(a, b), function(self.samples))

    def _absolute(self) -> Enclosure:
        low = torch.maximum(self.low, -self.high).clamp_min(0)
        return self._with(low, self._size, self.samples.abs(), self.hidden)

    def _kinked(self, difference: Enclosure) -> Enclosure:
        """Note a kink where the `difference` of two branches changes its sign. One that cuts a
        corner off a cell is missed by both Gauss rules. A `floor` is above any kink."""
        depth = torch.minimum(difference.high, -difference.low).clamp_min(0)
        return self if self.floor else replace(self, hidden=self.hidden + _KINK * depth)

    def abs(self) -> Enclosure:
        return self._absolute()._kinked(self)

    __abs__ = abs

    def square(self) -> Enclosure:
        return self**2

    def norm(self, p: Any = 2, dim: int = 0, ord: Any = 2, **others: Any) -> Enclosure:
        if p not in (2, "fro", None) or ord not in (2, None) or any(others.values()):
            raise TypeError("only the Euclidean norm is known")
        return self.square().sum(dim).sqrt()

    def cosh(self) -> Enclosure:
        return self._absolute()._monotone(torch.cosh, 0.0, math.inf)

    def _passes(self, phase: float, period: float) -> Tensor:
        """Tell where the bounds enclose the phase, up to multiples of the period."""
        return ((self.high - phase) / period).floor() >= ((self.low - phase) / period).ceil()

    def cos(self) -> Enclosure:
        a, b = self.low.cos(), self.high.cos()
        low = torch.where(self._passes(math.pi, 2 * math.pi), -1.0, torch.minimum(a, b))
        high = torch.where(self._passes(0.0, 2 * math.pi), 1.0, torch.maximum(a, b))
        return self._examined(low, high, self.samples.cos())

    def sin(self) -> Enclosure:
        return (self - math.pi / 2).cos()

    def tan(self) -> Enclosure:
        return self.sin() / self.cos()

    def maximum(self, other: Any) -> Enclosure:
        other = self._like(other)
        pairs = (self.low, other.low), (self.high, other.high), (self.samples, other.samples)
        low, high, samples = (torch.maximum(*pair) for pair in pairs)
        return self._examined(low, high, samples, other)._kinked(self - other)

    def minimum(self, other: Any) -> Enclosure:
        return -(-self).maximum(-self._like(other))

    max = clamp_min = maximum
    min = clamp_max = minimum

    def clamp(self, min: Any = -math.inf, max: Any = math.inf) -> Enclosure:
        return self.maximum(min).minimum(max)

    def atan2(self, x: Any) -> Enclosure:
        """Across its jump the angle gets no bounds, as they would overrate a periodic function."""
        x = self._like(x)
        ends = torch.stack([a.atan2(b) for a in (self.low, self.high) for b in (x.low, x.high)])
        jumps = (self.low <= 0) & (self.high >= 0) & (x.low <= 0)
        low, high = (torch.where(jumps, math.nan, end) for end in ends.aminmax(dim=0))
        return self._examined(low, high, self.samples.atan2(x.samples), x)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply, where 0 times anything is 0."""
    return torch.where((a == 0) | (b == 0), 0.0, a * b)


@functools.cache
def _places(dim: int) -> np.ndarray:
    """Return evenly spread points of the unit cube, in no special position."""
    steps = np.sqrt([2.0, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37])[:dim]
    return np.arange(1, 12 * dim + 1)[:, None] * steps % 1


def hidden_in(
    function: Callable[[Any], Any], low: np.ndarray, high: np.ndarray, floor: float = 0.0
) -> np.ndarray | None:
    """Return `Enclosure.hidden` (n,) for a function of points, on the boxes between these corners
    (n, d). Return None if the function uses an operation that enclosures do not have."""
    try:
        with torch.no_grad():
            found = function(Enclosure.of_boxes(low, high, floor))
    except Exception:  # A user's function may fail in any way on what is no tensor.
        return None
    if not isinstance(found, Enclosure):
        return np.zeros(len(low))
    return np.nan_to_num(found.hidden.numpy(), nan=0.0, posinf=math.inf)
