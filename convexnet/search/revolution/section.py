"""A problem among bodies of revolution, as the plane engine sees it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.axis import Axis
from convexnet.bodies.pieces import Pieces
from convexnet.errors import InputError
from convexnet.formulas import Term
from convexnet.functionals.functional import functional_named, label, used_in
from convexnet.functionals.measurements import Measurements
from convexnet.functionals.pieces import LocalPolytope
from convexnet.integrands import Integrand
from convexnet.quadrature.sphere import spread
from convexnet.search.constraints.constraint import Constraint, Frame
from convexnet.search.constraints.containment import Containment, Inside
from convexnet.search.description import Description
from convexnet.search.revolution.axes import Axes
from convexnet.search.tuning import Tuning, tuning_for_meridian
from convexnet.solvers.catalogue import unsolved_by_meridian

_OVER_NORMALS = ("mean_width", "polar_volume")
"""The functionals that are integrals of the support function."""
_TOLERANCE_OF_SLOPE = 3e-5
"""The greatest slope lies on a flat end, whose radius the descents fix less well than a curve."""
_MIRRORED = 1e-10
"""An integrand is even if it changes by less than this share of its largest value."""


@dataclass
class OnSection(Constraint):
    """A containment of a body of revolution, which holds exactly if the `plane` one does for its
    section."""

    whole: Containment
    plane: Containment
    axis: Axis

    is_formula: ClassVar[bool] = False

    def exact(self, shape: Measurements) -> Tensor:
        assert shape.meridian is not None
        height = shape.body.center @ shape.like.new_tensor(self.axis.direction)
        center = torch.stack([torch.zeros_like(height), height])
        meridian = shape.meridian
        distances = meridian.spans / meridian.lengths
        return self.plane.on_polytope(center, meridian.points, meridian.normals, distances)

    def pieces(self, polytope: LocalPolytope) -> list[Pieces]:
        return self.plane.pieces(polytope)

    def terms(self, dim: int) -> set[Term]:
        return set()

    def frame(self) -> Frame | None:
        return self.plane.frame()


@dataclass(kw_only=True)
class Section(Description):
    """The `whole` problem among the bodies of revolution about an `axis`. Its dimension is that of
    the section, 2, but its functions take the `Measurements` of the whole body."""

    whole: Description
    axis: Axis

    @classmethod
    def of(cls, whole: Description, axis: Axis) -> Section:
        """The caller has made sure that nothing stands against this axis."""
        fields = {f.name: getattr(whole, f.name) for f in dataclasses.fields(Description)}
        constraints = [_on_section(each, axis) for each in whole.constraints]
        fields |= {"dim": 2, "constraints": constraints, "families": (), "seconded": True}
        fields |= {"exact_forms": True, "only_networks": False, "trains_networks": False}
        return cls(**fields, whole=whole, axis=axis)

    @cached_property
    def terms(self) -> set[Term]:
        return self.whole.terms

    @cached_property
    def gains_from_errors(self) -> bool:
        return self.whole.gains_from_errors

    @cached_property
    def tuning(self) -> Tuning:
        over_normals = any(each.name in _OVER_NORMALS for each in self.functionals)
        tuning = tuning_for_meridian(self.axis.dim, bool(self.abilities), over_normals)
        if "slope" in self.abilities:
            return dataclasses.replace(tuning, tolerance=_TOLERANCE_OF_SLOPE)
        return tuning

    @property
    def shifts(self) -> np.ndarray:
        return np.diag([0.0, not self.translation_free])


def _on_section(constraint: Constraint, axis: Axis) -> Constraint | None:
    if not isinstance(constraint, Containment):
        return constraint
    region = constraint.region.section(axis, isinstance(constraint, Inside))
    if region is None:
        return None
    return OnSection(constraint.text, constraint, type(constraint)(constraint.text, region), axis)


def unsupported(problem: Description) -> Iterator[str]:
    """Yield what has no meaning on a meridian, or no method there, each with its remedy."""
    if problem.limit:
        yield "a limit on the vertices or facets; leave out one of the two"
    if "energy" in problem.abilities:
        yield "an energy of your own; use torsion or a built-in eigenvalue, or a finite symmetry"
    if problem.derived:
        yield "derived bodies and bound variables; use a finite symmetry such as cyclic24"
    for term in sorted(problem.terms, key=label):
        for functional in used_in([term]):
            if functional.order > 1:
                yield f"{label(term)}, as a meridian's curvature lies in its corners; leave it out"
            elif functional.needs and unsolved_by_meridian([functional.needs], problem.dim):
                yield f"{label(term)}, which no solver has on a meridian; use a finite symmetry"
    for ability in unsolved_by_meridian(problem.needs, problem.dim):
        yield f"the ability {ability!r}, which no solver has on a meridian; use a finite symmetry"


def off_the_axis(problem: Description, axis: Axis) -> Iterator[str]:
    """Yield what would push a body of revolution off this axis."""
    place = ", ".join(f"{x:.6g}" for x in axis.foot[:-1])
    lopsided = f"is not symmetric about the one at ({place})"
    for constraint in problem.constraints:
        if _on_section(constraint, axis) is None:
            yield f"{constraint.text} {lopsided}"
    for term in sorted(problem.terms, key=label):
        functional = functional_named(term[0])
        if functional.takes == "direction" and not axis.is_along(np.array(term[1])):
            if functional.needs or not problem.translation_free:
                yield f"{label(term)} has another direction"
        elif isinstance(term[1], Integrand) and not problem.translation_free:
            boundary = term[0].endswith("boundary_integral")
            if not _is_even(term[1], boundary, axis, Axes(problem)):
                yield f"{label(term)} {lopsided}"


def _is_even(f: Integrand, boundary: bool, axis: Axis, axes: Axes) -> bool:
    """Tell whether an integrand stays the same under a half turn about the axis, so that its
    integral is stationary under shifts across the axis."""
    turn = 2 * np.outer(axis.direction, axis.direction) - np.eye(axis.dim)
    height = (axes.origin @ axis.direction) * axis.direction
    distances = np.geomspace(1e-3, 10, 200)[:, None]
    offsets = height + axes.size * distances * spread(axis.dim, len(distances), 1)
    u = spread(axis.dim, len(distances), 2)
    points = torch.tensor(axis.foot + np.stack([offsets, offsets @ turn]), device="cpu")
    normals = points.new_tensor(np.stack([u, u @ turn])) if boundary else None
    # The parts of a formula show a peak from anywhere. They may be odd, as in cos(x).
    samples = [f(points, normals), *(part(points, normals).abs() for part in f.parts if f.local)]
    finite = (values[:, values.isfinite().all(0)] for values in samples)
    return all(((x[0] - x[1]).abs() <= _MIRRORED * x.abs().mean()).all() for x in finite)


def imposed_section(problem: Description) -> Section:
    """Return the problem among the bodies of revolution about an axis that is parallel to the last
    coordinate's, or refuse it."""
    if reason := next(unsupported(problem), None):
        raise InputError(f"symmetry=revolution cannot be used with {reason}")
    options = []
    for axis in Axes(problem).upright():
        if not (obstacles := list(off_the_axis(problem, axis))):
            return Section.of(problem, axis)
        options.append(obstacles)
    raise InputError(
        f"symmetry=revolution needs an axis along the last coordinate, but "
        f"{min(options, key=len)[0]}; change that, or leave the symmetry out, which finds an axis "
        "wherever it lies"
    )


def natural_section(problem: Description) -> Section | None:
    """Return the problem among the bodies of revolution about its own axis, if it has one."""
    if problem.dim < 3 or any(unsupported(problem)):
        return None
    axis = Axes(problem).anywhere()
    return None if axis is None or any(off_the_axis(problem, axis)) else Section.of(problem, axis)
