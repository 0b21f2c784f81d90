"""A convex set that is made from the unknown body, and has all its functionals.

On polytopes everything is exact. A curved body stays what it is under an affine map. For anything
else it is replaced by inscribed polytopes. Two sizes give an extrapolated value, and a third its
error.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.derived.polyhedron import Polyhedron
from convexnet.errors import InputError, Undefined, nearest
from convexnet.functionals.derived import solids
from convexnet.functionals.derived.scope import Use, inside_a_device
from convexnet.functionals.derived.solids import Solid
from convexnet.functionals.functional import FUNCTIONALS, used_in
from convexnet.networks.sublinear import round_network
from convexnet.quadrature.rule import array

CONSTRUCTIONS: dict[str, Callable[..., Any]] = {}
"""All constructions, the user's too, by name."""

_CORNERS = {2: (6.0, 24.0), 3: (4.0, 12.0)}
"""By dimension, the number of corners that replace a curved body, over the square root of the
number of nodes: in training or a search, and for a reported value."""
_TRAINED_NODES = {2: 1000, 3: 2500}
"""By dimension, the number of nodes that is assumed for a polytope that is trained without a
rule."""
_ERROR_RATIO = 6.0
"""The least factor by which the error of an extrapolated value falls from one size to the next."""
_PDE_SHARE = 0.4
"""Where a PDE is solved, a polytope gets this share of the corners that training uses."""


class ConvexSet:
    """`shape.K`, or a set made from it.

    `A + B`, `-A`, `A - B`, `t * A` and `A + p` are Minkowski's, with a number t and a point p.
    Functionals and constructions are its attributes: `A.volume`, `A.dirichlet(1)`, `A.polar()`.

    Args:
        shape: The `Measurements` of the unknown body. Formulas make these sets; take `shape.K`.
        dim: The dimension of the set.
        make: The function that builds it.
        name: How it is written in messages.
        operands: What it is made from.
        curved: Whether it may have curved parts.
        sampled: Whether it is known only at sampled directions.

    Example:
        >>> square = cn.hull_of([(0, 0), (2, 0), (2, 2), (0, 2)])
        >>> K = cn.Measurements(square).K
        >>> round((K - K).volume.item(), 6)
        16.0
    """

    __array_ufunc__ = None

    def __init__(
        self,
        shape: Any,
        dim: int,
        make: Callable[[int], Solid],
        name: str,
        operands: Sequence[ConvexSet] = (),
        curved: bool = False,
        sampled: bool = False,
    ) -> None:
        """`make` takes the number of corners for curved bodies. The set is `curved` if it gives
        such a body itself, and `sampled` if it depends on that number."""
        self.shape, self.dim, self.name, self.operands = shape, dim, name, tuple(operands)
        self.curved, self.sampled, self._make = curved, sampled, make
        self._solids: dict[int, Solid] = {}
        self._polyhedra: dict[int, Polyhedron] = {}

    def __repr__(self) -> str:
        return self.name

    def solid(self, count: int) -> Solid:
        """Return the set as a polytope or a smooth body. Any curved body that must be replaced on
        the way gets `count` corners."""
        count = count if self.sampled else 0
        if count not in self._solids:
            # A first use without a graph need not be the last.
            with torch.enable_grad():
                self._solids[count] = self._make(count)
        return self._solids[count]

    def polyhedron(self, count: int) -> Polyhedron:
        """Return the set as a polytope, which has `count` corners if the set is curved."""
        count = count if self.sampled or self.curved else 0
        if count not in self._polyhedra:
            with torch.enable_grad():
                self._polyhedra[count] = solids.as_polyhedron(self.solid(count), count)
        return self._polyhedra[count]

    def as_ellipsoid(self) -> tuple[Tensor, Tensor] | None:
        """Return c and A if the set is exactly c + A · ball."""
        if self.sampled or not self.curved or self.shape.scope.uses is not None:
            return None
        solid = self.solid(0)
        if not isinstance(solid, Body) or solid.sharpness:
            return None
        radius = solid.reference_support(solid.center.new_ones(self.dim).diag()[:1], 0).value
        return solid.center, radius * solid.transform

    # New sets.

    def derived(
        self, function: Callable[..., Polyhedron], *others: ConvexSet, dim: int | None = None
    ) -> ConvexSet:
        """Return the set that a function makes of this one and the others, each as a `Polyhedron`.
        Give its `dim` if that is another."""
        operands = _alike([self, *others])
        sampled = any(each.sampled or each.curved for each in operands)

        def make(count: int) -> Solid:
            made = function(*(each.polyhedron(count) for each in operands))
            if not isinstance(made, Polyhedron):
                raise InputError(
                    "derived takes a function that returns a Polyhedron; use of_points"
                )
            return made

        dim = dim or operands[0].dim
        return ConvexSet(self.shape, dim, make, "a derived body", operands, sampled=sampled)

    def ellipsoid(self, function: Callable[[Polyhedron], tuple[Tensor, Tensor]]) -> ConvexSet:
        """Return c + A · ball, for the centre c and the matrix A that `function` computes from this
        set's `Polyhedron`."""

        def make(count: int) -> Solid:
            return ellipsoid_of(*function(self.polyhedron(count)))

        sampled = self.sampled or self.curved
        return ConvexSet(self.shape, self.dim, make, "an ellipsoid", [self], self.dim > 1, sampled)

    def mapped(self, matrix: Tensor | None = None, shift: Any = None) -> ConvexSet:
        """Return {matrix · x + shift}, for an invertible matrix."""
        shift = None if shift is None else self.point(shift)

        def make(count: int) -> Solid:
            solid = self.solid(count)
            numbers = [array(part) for part in (matrix, shift) if part is not None]
            if not all(np.isfinite(part).all() for part in numbers):
                raise Undefined(f"{self.name} is moved or scaled by a number that is not finite")
            if matrix is not None and not np.linalg.slogdet(numbers[0])[0]:
                raise Undefined(f"{self.name} is scaled by 0, which leaves no body")
            if isinstance(solid, Polyhedron):
                solid = solid if matrix is None else solid.mapped(matrix)
                return solid if shift is None else solid.moved(shift)
            center, transform = solid.center, solid.transform
            if matrix is not None:
                center, transform = matrix @ center, matrix @ transform
            return solid.replace(None, center if shift is None else center + shift, transform)

        name = f"an image of {self.name}"
        return ConvexSet(self.shape, self.dim, make, name, self.operands, self.curved, self.sampled)

    def in_dimension(self, dim: int) -> ConvexSet:
        """Return this set, or its analogue in `dim` if it exists in all dimensions, as a ball
        does."""
        return self

    def point(self, given: Any) -> Tensor:
        """Return `given` as a point or a direction in the set's space, on the shape's device."""
        point = self.shape.tensor(given)
        if point.shape != (self.dim,):
            raise InputError(
                f"{self.name} is a body of dimension {self.dim}, and goes with points and "
                f"directions of {self.dim} numbers; correct the one beside it"
            )
        return point

    def __add__(self, other: Any) -> ConvexSet:
        if not isinstance(other, ConvexSet):
            return self.mapped(shift=other)
        return self.derived(Polyhedron.plus, other).named(f"{self.name} + {other.name}")

    def __sub__(self, other: Any) -> ConvexSet:
        if not isinstance(other, ConvexSet):
            return self.mapped(shift=-self.point(other))
        return (self + -other).named(f"{self.name} - {other.name}")

    def __rsub__(self, point: Any) -> ConvexSet:
        return -self + point

    @functools.cached_property
    def _opposite(self) -> ConvexSet:
        return (-1.0 * self).named(f"-{self.name}")

    def __neg__(self) -> ConvexSet:
        return self._opposite

    def __mul__(self, factor: Any) -> ConvexSet:
        factor = self.shape.tensor(factor)
        if factor.ndim:
            raise InputError(f"{self.name} can be multiplied by a number only")
        return self.mapped(factor.expand(self.dim).diag())

    def __truediv__(self, divisor: Any) -> ConvexSet:
        return self * (1 / self.shape.tensor(divisor))

    __radd__, __rmul__ = __add__, __mul__

    def named(self, name: str) -> ConvexSet:
        """Give the set the name under which figures show it, and return it."""
        if self is not self.shape.K:
            self.name = name
        return self

    # Numbers.

    def __call__(self, name: str, *arguments: Any) -> Tensor:
        """Return the functional of this name."""
        if self.dim == 1 and name not in solids.LENGTHS:
            raise InputError(
                f"{self.name} is a segment, which has no {name}; its length is its volume"
            )
        if name == "support" and len(arguments) == 1 and isinstance(arguments[0], Tensor):
            return self._support(self.point(arguments[0]))
        if self is self.shape.K:
            return self.shape(name, *arguments)
        term = (name, None) if self.dim == 1 else self.shape.term(name, arguments, self.dim)
        (functional,) = used_in([term])
        if self.shape.scope.uses is not None:
            return self._traced(Use(*term))
        if functional.order > 1 and self.sampled:
            raise InputError(
                f"{name} needs the curvature of {self.name}, which is made from polytopes and has "
                "none; take it of K, or of an image of K"
            )
        count = self.corner_count(solved=bool(functional.needs))
        return self._extrapolated(lambda solid: solids.value_of(solid, term, self.shape), count)

    @property
    def centroid(self) -> Tensor:
        if self.shape.scope.uses is not None:
            return self._traced(Use("volume")).expand(self.dim)
        if self is self.shape.K:
            return self.shape.body.center + self.shape.centroid_offset
        return self._extrapolated(solids.centroid_of, self.corner_count(), shown=False)

    def _support(self, direction: Tensor) -> Tensor:
        scope = self.shape.scope
        if scope.uses is not None:
            return self._traced(Use("volume"))

        def height(solid: Solid) -> Tensor:
            return scope.extreme(solids.support_of(solid, direction), -1)

        return self._extrapolated(height, self.corner_count())

    def _traced(self, use: Use) -> Tensor:
        """Record a use while a formula is only traced, and return a placeholder for its value."""
        uses = self.shape.scope.uses
        uses.add(use)
        return self.shape.like.new_full((), 1.7 + len(uses) / 7)

    def corner_count(self, solved: bool = False) -> int:
        """Return how many corners replace a curved body. `solved` is whether a PDE is solved."""
        shape, dim = self.shape, min(self.shape.dim, 3)
        if shape.scope.corners:
            return shape.scope.corners
        nodes = shape.given_nodes or _TRAINED_NODES[dim]
        if not (shape.given_nodes or shape.training):
            nodes = len(shape.rule)
        factor, fine = _CORNERS[dim]
        if solved:
            factor *= _PDE_SHARE
        elif not shape.training:
            # A search for a reported value only has to find the place.
            factor = factor / 2 if shape.scope.searching else fine
        return 16 * math.ceil(factor * nodes**0.5 / 16)

    def _rounding(self, count: int) -> float:
        """Return the relative error from the rounding of coordinates, here or in an operand."""
        own = solids.rounding_of(self.solid(count))
        return max([own, *(each._rounding(count) for each in self.operands)])

    def _extrapolated(
        self, function: Callable[[Solid], Tensor], count: int, shown: bool = True
    ) -> Tensor:
        """Return `function` of the set, by Richardson extrapolation if it depends on `count`.

        An inscribed polytope errs by about count^(−2/(d − 1)). For a reported value, a third size
        tells how regularly it does so.
        """
        scope, dim = self.shape.scope, max(self.shape.dim, 2)
        reported = shown and not (scope.searching or self.shape.training)
        if reported and self is not self.shape.K:
            scope.measured[self.name] = self
        with inside_a_device():
            fine = function(self.solid(count))
            if reported and self.operands and (found := solids.optimiser(self.solid(count))):
                scope.optima[self.name] = {"at": found}
            if not (scope.searching or self.shape.training):
                scope.relative_error = max(scope.relative_error, self._rounding(count))
            if scope.rounding is not None:
                scope.rounding = max(scope.rounding, self._rounding(count))
            scope.sampled |= self.sampled
            if not self.sampled or scope.corners or (scope.searching and not self.shape.training):
                return fine
            step = 2 if dim == 2 else 4
            factor = 1 / (step ** (2 / (dim - 1)) - 1)
            coarse = function(self.solid(count // step))
            value = fine + factor * (fine - coarse)
            if not (self.shape.training or value.ndim):
                rough = coarse + factor * (
                    coarse - function(self.solid(max(count // step**2, 4 * dim)))
                )
                scope.relative_error = max(
                    scope.relative_error, ((value - rough) / value).abs().item() / _ERROR_RATIO
                )
            return value

    if not TYPE_CHECKING:  # A type checker should refuse a name that is misspelt.

        def __getattr__(self, name):
            if name in CONSTRUCTIONS:
                return functools.partial(CONSTRUCTIONS[name], self)
            if name.startswith("_") or name not in FUNCTIONALS:
                hint = "" if name.startswith("_") else nearest(name, [*FUNCTIONALS, *CONSTRUCTIONS])
                raise AttributeError(f"there is no functional or construction {name!r}; {hint}")
            return FUNCTIONALS[name].__get__(self)


def _alike(sets: list[ConvexSet]) -> list[ConvexSet]:
    """Return the sets in one dimension, or refuse them."""
    for each in sets:
        if not isinstance(each, ConvexSet):
            raise InputError(f"{each!r} stands where a body belongs; give a set made from shape.K")
    dim = min(each.dim for each in sets)
    sets = [each.in_dimension(dim) for each in sets]
    if any(each.dim != dim for each in sets):
        listing = " and ".join(f"{each.name} has dimension {each.dim}" for each in sets)
        raise InputError(f"bodies of different dimensions cannot be combined: {listing}")
    return sets


def ellipsoid_of(center: Tensor, matrix: Tensor) -> Solid:
    """Return center + matrix · ball."""
    if len(center) == 1:
        return Polyhedron.of_points(center + matrix * matrix.new_tensor([[-1.0], [1.0]]))
    return body_of("gauge", round_network(len(center), center), center, matrix)


def unknown_of(shape: Any) -> ConvexSet:
    """Return K, the body of these `Measurements`."""

    def make(count: int) -> Polyhedron | Body:
        corners = shape.corners()
        return shape.body if corners is None else Polyhedron.of_points(corners)

    return ConvexSet(shape, shape.dim, make, "K", curved=not shape.is_polytope)
