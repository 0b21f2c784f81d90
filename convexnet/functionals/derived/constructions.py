"""The named ways to make a body from bodies. Each is a function that a user could have written.

Its annotations tell a formula what it takes and gives: `ConvexSet`, `Point`, `Number`, `Rotation`
or `int`. A first argument `Unknown` is K, and is not written in a formula.
"""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.derived import ellipsoids, polygons
from convexnet.bodies.derived.polyhedron import Polyhedron
from convexnet.bodies.surface import tangent_basis
from convexnet.errors import InputError, Undefined
from convexnet.functionals.derived.grammar import Signature
from convexnet.functionals.derived.sets import CONSTRUCTIONS, ConvexSet, ellipsoid_of
from convexnet.functionals.derived.solids import BestPolygon, Solid, as_polyhedron
from convexnet.quadrature.rule import array, unit

Unknown = ConvexSet
Point = Tensor
Number = Tensor
Rotation = Tensor
Function = TypeVar("Function", bound=Callable[..., Any])

_SEARCHED_SIDES = (40, 300)
"""The numbers of candidate sides among which a circumscribed polygon is first sought: for a network
in training, and otherwise."""


def construction(function: Function) -> Function:
    """Decorate a function of convex sets to give it a name in formulas, and as their method.

    An argument without an annotation is a body. Annotate a number as `float`, a whole one as `int`,
    and a point or a direction as `Tensor`. A formula hands numbers over as tensors. A function that
    returns a number or a point must say so in the same way.

    Args:
        function: The function, whose name becomes that in formulas.

    Returns:
        The function, which can still be called.

    Example:
        >>> @cn.construction
        ... def central_part(A):
        ...     return 0.5 * (A - A)
    """

    @functools.wraps(function)
    def named(*arguments: Any, **keys: Any) -> Any:
        made = function(*arguments, **keys)
        if isinstance(made, ConvexSet) and all(made is not given for given in arguments):
            parts = (str(each) for each in arguments if isinstance(each, ConvexSet | int))
            made.named(f"{function.__name__}({', '.join(parts)})")
        return made

    CONSTRUCTIONS[function.__name__] = named
    return cast(Function, named)


def signatures() -> dict[str, Signature]:
    """Return the signatures of all constructions, the user's too, by name."""

    def text(annotation: Any) -> str:
        return annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "")

    found = {}
    for name, function in CONSTRUCTIONS.items():
        own = inspect.signature(function)
        parameters = [
            (
                f"*{each.name}" if each.kind is each.VAR_POSITIONAL else each.name,
                text(each.annotation),
            )
            for each in own.parameters.values()
        ]
        found[name] = Signature.of(name, parameters, text(own.return_annotation))
    return found


@construction
def hull(A: ConvexSet | Point, B: ConvexSet | Point) -> ConvexSet:
    """The convex hull of two bodies, or of a body and a point."""
    if not isinstance(A, ConvexSet):
        if not isinstance(B, ConvexSet):
            raise InputError("the hull of two points is no body; give at least one body")
        return hull(B, A)
    if not isinstance(B, ConvexSet):
        point = A.point(B)
        return A.derived(lambda a: Polyhedron.of_points(torch.cat([a.corners, point[None]])))
    return A.derived(lambda a, b: Polyhedron.of_points(torch.cat([a.corners, b.corners])), B)


@construction
def intersection(A: ConvexSet, B: ConvexSet) -> ConvexSet:
    """The part that two bodies have in common."""

    def common(a: Polyhedron, b: Polyhedron) -> Polyhedron:
        normals, offsets = map(torch.cat, zip(a.planes, b.planes, strict=True))
        name = f"the intersection of {A} and {B}"
        return Polyhedron.of_planes(normals, offsets, (a.inside + b.inside) / 2, name)

    return A.derived(common, B)


@construction
def polar(A: ConvexSet) -> ConvexSet:
    """{y : x · y ≤ 1 for all x in A}, which is bounded if the origin lies inside A."""

    def dual(a: Polyhedron) -> Polyhedron:
        normals, offsets = a.planes
        distances = array(offsets) / np.linalg.norm(array(normals), axis=1)
        if not distances.min() > 1e-9 * distances.max():
            raise Undefined(
                f"the origin is not inside {A}, so its polar is unbounded; move it first, as in "
                "polar(K - centroid(K))"
            )
        return Polyhedron.of_points(normals / offsets[:, None])

    return A.derived(dual)


@construction
def turned(A: ConvexSet, r: Rotation | Number) -> ConvexSet:
    """A turned about the origin; in the plane r may also be an angle in radians."""
    r = A.shape.tensor(r)
    if r.ndim == 0 and A.dim == 2:
        r = torch.stack([r.cos(), -r.sin(), r.sin(), r.cos()]).view(2, 2)
    if r.shape != (A.dim, A.dim):
        raise InputError(
            f"{A} has dimension {A.dim}, and must be turned by a rotation of that space; bind one, "
            "as in max(…, r=rotation)"
        )
    return A.mapped(r)


@construction
def mirrored(A: ConvexSet, u: Point) -> ConvexSet:
    """The mirror image of A in the plane through the origin that is normal to u."""
    u = _unit(A, u)
    return A.mapped(torch.ones_like(u).diag() - 2 * u[:, None] * u)


@construction
def shadow(A: ConvexSet, u: Point) -> ConvexSet:
    """The projection of A on the plane normal to u, as a body of one dimension less."""
    basis = _across(A, u)
    if (ellipsoid := A.as_ellipsoid()) is None:
        return A.derived(lambda a: Polyhedron.of_points(a.corners @ basis.mT), dim=A.dim - 1)

    def make(count: int) -> Solid:
        center, axes = (basis @ part for part in ellipsoid)
        return ellipsoid_of(center, torch.linalg.cholesky(axes @ axes.mT))

    return ConvexSet(A.shape, A.dim - 1, make, "a shadow", [A], curved=A.dim > 2)


@construction
def section(A: ConvexSet, u: Point) -> ConvexSet:
    """The cut of A by the plane through the origin normal to u, of one dimension less."""
    basis = _across(A, u)

    def cut(a: Polyhedron) -> Polyhedron:
        normals, offsets = a.planes
        near, name = array(basis) @ a.inside, f"the section of {A}"
        return Polyhedron.of_planes(normals @ basis.mT, offsets, near, name)

    return A.derived(cut, dim=A.dim - 1)


@construction
def john(A: ConvexSet) -> ConvexSet:
    """The ellipsoid of greatest volume inside A."""
    return A.ellipsoid(ellipsoids.john)


@construction
def loewner(A: ConvexSet) -> ConvexSet:
    """The ellipsoid of least volume around A."""
    return A.ellipsoid(ellipsoids.loewner)


@construction
def inscribed(A: ConvexSet, n: int) -> ConvexSet:
    """The n-gon of greatest area inside A, in the plane."""
    _refuse_polygon("inscribed", A, n)
    return A.derived(lambda a: BestPolygon(polygons.inscribed(a, n), -1))


@construction
def circumscribed(A: ConvexSet, n: int) -> ConvexSet:
    """The n-gon of least area around A, in the plane."""
    _refuse_polygon("circumscribed", A, n)

    def around(a: Polyhedron) -> Polyhedron:
        scope = A.shape.scope
        # On an exact form the near-best polygons are pieces of the model, which must all be known.
        training = (A.shape.training and not scope.kink) or scope.searching
        sides = max(_SEARCHED_SIDES[0 if training else 1], 4 * n)
        found = polygons.circumscribed(a, n, sides)
        scope.relative_error = max(scope.relative_error, found.uncertainty)
        return BestPolygon(found.polygons, 1, found.terms, found.combination)

    return A.derived(around)


class _Ball(ConvexSet):
    """A ball about the origin. Its sample points turn with K, so that a formula's invariance under
    rotations can be detected."""

    def __init__(self, K: ConvexSet, dim: int, radius: Tensor) -> None:
        def make(count: int) -> Any:
            turn = K.shape.orientation() if dim == K.dim else np.eye(dim)
            return ellipsoid_of(radius.new_zeros(dim), _positive(radius) * radius.new_tensor(turn))

        super().__init__(K.shape, dim, make, "ball", curved=dim > 1)
        self.radius = radius

    def __mul__(self, factor: Any) -> ConvexSet:
        return _Ball(self.shape.K, self.dim, self.radius * self.shape.tensor(factor).abs())

    __rmul__ = __mul__

    def in_dimension(self, dim: int) -> ConvexSet:
        return self if dim == self.dim else _Ball(self.shape.K, dim, self.radius).named(self.name)


@construction
def ball(K: Unknown, r: Number) -> ConvexSet:
    """The ball of radius r about the origin, in the dimension of the body beside it."""
    return _Ball(K, K.dim, K.shape.tensor(r))


@construction
def box(K: Unknown, *sides: Number) -> ConvexSet:
    """The box with these sides about the origin; with one side, the cube."""
    sizes = torch.stack([K.shape.tensor(side) for side in sides])
    dim = K.dim if len(sides) == 1 else len(sides)
    corners = sizes.new_tensor(list(itertools.product((-0.5, 0.5), repeat=dim)))
    return ConvexSet(
        K.shape, dim, lambda _: Polyhedron.of_points(corners * _positive(sizes)), "box"
    )


@construction
def cylinder(K: Unknown, r: Number, h: Number) -> ConvexSet:
    """The cylinder of radius r and height h about the origin and the last axis."""
    r, h = K.shape.tensor(r), K.shape.tensor(h)

    def make(count: int) -> Polyhedron:
        disc = ellipsoid_of(r.new_zeros(K.dim - 1), _positive(r).expand(K.dim - 1).diag())
        # With this many corners, the rim has about the error of a ball with `count` corners.
        around = 16 * round(count ** ((K.dim - 2) / (K.dim - 1)) / 2) if K.dim > 2 else 0
        rim = as_polyhedron(disc, around).corners
        ends = [torch.cat([rim, (s * _positive(h)).expand(len(rim), 1)], 1) for s in (-0.5, 0.5)]
        return Polyhedron.of_points(torch.cat(ends))

    return ConvexSet(K.shape, K.dim, make, "cylinder", sampled=K.dim > 2)


@construction
def centroid(A: ConvexSet) -> Point:
    """The centre of mass of A."""
    return A.centroid


@construction
def dot(p: Point, q: Point) -> Number:
    """The inner product of two points."""
    if p.shape != q.shape:
        raise InputError(f"dot takes two points of one dimension, not {len(p)} and {len(q)}")
    return p @ q


@construction
def norm(p: Point) -> Number:
    """The distance of a point from the origin."""
    largest = p.detach().abs().max().clamp_min(torch.finfo(p.dtype).tiny)
    return largest * (p / largest).norm()


def _unit(A: ConvexSet, u: Any) -> Tensor:
    u = A.point(u)
    if not (largest := u.detach().abs().max()) > 0:
        raise Undefined("a direction is 0; give one that is not")
    return unit(u / largest)


def _across(A: ConvexSet, u: Any) -> Tensor:
    """Return an orthonormal basis (d − 1, d) of the plane normal to u."""
    if A.dim == 1:
        raise InputError(f"{A} is a segment, which has no shadow or section")
    return tangent_basis(_unit(A, u))


def _positive(sizes: Tensor) -> Tensor:
    if not (sizes > 0).all():
        raise Undefined("a ball, box or cylinder has a size that is not positive; correct it")
    return sizes


def _refuse_polygon(name: str, A: ConvexSet, n: int) -> None:
    if A.dim != 2:
        raise InputError(f"{name} takes a body in the plane, but {A} has dimension {A.dim}")
    if not (isinstance(n, int | np.integer) and 3 <= n <= 50):
        raise InputError(f"{name} takes a whole number of corners from 3 to 50, not {n}")
