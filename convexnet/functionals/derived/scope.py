"""What the derived bodies and the inner searches of one shape have in common."""

from __future__ import annotations

import contextlib
import contextvars
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

INSIDE_A_DEVICE = contextvars.ContextVar("inside a device", default=False)
"""True while a derived body, an inner search or an energy is being computed. The maxima that are
taken there are no branches of the user's formula."""


class Kinked(NamedTuple):
    """The smooth pieces of a maximum or minimum.

    `values` (m,) are differentiable, and `free` holds their slopes in any further unknowns. With a
    `combination` (p, m), the pieces are those linear combinations of the values.
    """

    values: Tensor
    free: np.ndarray | None = None
    combination: np.ndarray | None = None


Kink = Callable[[float, Callable[[bool], Kinked]], Tensor]
"""The hook by which the linearisation of an exact form learns of a nonsmooth value. It takes the
value, and a function that gives the pieces whose maximum models it from above or whose minimum
models it from below. It returns what stands for the value in the formula."""


@dataclass(frozen=True)
class Use:
    """A functional that is taken of a derived body; None for an inner search."""

    name: str | None
    argument: Any = None


@dataclass
class Scope:
    """The state that a shape's derived bodies, inner searches and energies share.

    Training sets the first fields; the others collect what an evaluation has met.
    """

    least_gain: float = 0.0
    """The relative change below which a gain does not matter. With 0, inner searches are
    thorough."""
    level: float | None = None
    """The level of the PDE solver on derived bodies, if it is not the one for measuring."""
    coarsening: int = 0
    """How many steps below the finest discretisation of an error estimate this shape is. Derived
    bodies get a solver and a rule that are as many steps coarser."""
    corners: int | None = None
    """If this is set, a curved body is replaced by one polytope with this many corners, and no
    value is extrapolated."""
    thorough: bool = False
    """Whether inner searches are thorough even in training."""
    ritz_error: float = 0.0
    """A relative error that is added to the minima of energies, to see whether a formula gains."""
    kink: Kink | None = None
    uses: set[Use] | None = None
    """While a formula is only traced, the uses that it has made so far; otherwise None."""

    relative_error: float = 0.0
    """The largest relative error that no finer rule would show."""
    absolute_error: float = 0.0
    """The sum of the absolute errors that no finer rule would show."""
    rounding: float | None = None
    """If this is set, it collects the largest relative error from the rounding of coordinates."""
    solutions: dict[str, Any] = field(default_factory=dict)
    """The minimisers and the modes of the user's energies, by the energies' names."""
    trials: Any = None
    """The `Trials` of the energy that is being evaluated."""
    optima: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The inner optimisers, by the names of their searches."""
    measured: dict[str, Any] = field(default_factory=dict)
    """The derived sets whose functionals were taken for a reported value, by their names."""
    depth: int = 0
    """How many inner searches are under way."""
    direction: Tensor | None = None
    """The last direction that the searches under way have bound."""
    searching: bool = False
    """Whether an inner search is only trying a place, and not measuring its result."""
    sampled: bool = False
    """Whether a curved body has been replaced by a polytope."""
    calls: Counter[Any] = field(default_factory=Counter)
    """How often each search has run, which tells apart those that share a function."""

    def extreme(self, given: Tensor | Kinked, sign: int, softness: float = 0.0) -> Tensor:
        """Return the least of some smooth values for the sign +1, and the greatest for −1."""
        pieces = given if isinstance(given, Kinked) else Kinked(given)
        values = pieces.values
        if pieces.combination is not None:
            values = values.new_tensor(pieces.combination) @ values
        best = values[int((sign * values).argmin())] if len(values) > 1 else values[0]
        if self.kink and not self.depth:
            # On its smooth side, the best piece bounds the extreme.
            return self.kink(
                best.item(), lambda above: Kinked(best[None]) if above == (sign > 0) else pieces
            )
        if not softness or len(values) == 1 or self.depth or self.corners or not best.item():
            return best
        width = softness * best.detach().abs()
        return -sign * width * (-sign * values / width).logsumexp(0)


@contextlib.contextmanager
def inside_a_device(inside: bool = True) -> Iterator[None]:
    token = INSIDE_A_DEVICE.set(inside)
    try:
        yield
    finally:
        INSIDE_A_DEVICE.reset(token)
