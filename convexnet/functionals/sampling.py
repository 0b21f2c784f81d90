"""A body on one discretisation, with the work that its functionals share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.revolved import Revolved
from convexnet.bodies.surface import Surface
from convexnet.compat import released_name
from convexnet.errors import InputError
from convexnet.formulas import Formula, Term
from convexnet.functionals.derived.scope import Scope
from convexnet.functionals.functional import index_in, used_in
from convexnet.networks.jet import Jet
from convexnet.quadrature.rule import Rule, sphere_area, unit
from convexnet.quadrature.sphere import spread
from convexnet.solvers.abilities import ABILITIES
from convexnet.solvers.catalogue import most_accurate
from convexnet.solvers.conditions import Robin
from convexnet.solvers.solver import Discretization, Field, Spectrum

SPARE_MODES = 2
"""How many modes are computed above the highest eigenvalue in use, for its softened form."""


class Sampling:
    """A body on one discretisation, with the intermediate results that its functionals share.

    The network is evaluated once at the nodes of `rule`, and each PDE is solved once.

    `pde` makes the solver's discretisation when one is first needed; by default both are fine. A
    `softness` above 0 smooths maxima and minima over that relative width, for training. `terms`
    says in advance which functionals will be asked for, so that no work is done twice.
    """

    def __init__(
        self,
        body: Body,
        rule: Rule | None = None,
        pde: Callable[[], Discretization] | None = None,
        softness: float = 0.0,
        terms: Iterable[Term] = (),
    ) -> None:
        self.body, self.faces, self.meridian = body, body.faces, body.meridian
        self._begin(body.center, rule, pde, softness, terms)

    def _begin(
        self,
        like: Tensor,
        rule: Rule | None,
        pde: Callable[[], Discretization] | None,
        softness: float,
        terms: Iterable[Term],
    ) -> None:
        """Set up all but the body. `like` is a point with the results' device and dtype."""
        self.like, self.dim, self.softness = like, like.shape[-1], softness
        self.terms, self._rule, self._pde = set(terms), rule, pde
        self.values: dict[Term, Tensor] = {}
        self.doubts: dict[str, float] = {}
        """Each functional's own estimate of a relative error that no finer rule would show."""
        self.slack: dict[Term, float] = {}
        """Each term's own estimate of an absolute error that no finer rule would show."""
        self.adapts = True
        """Whether an integrand is searched for narrow features, which a first look may skip."""
        self.adapted: dict[Term, tuple[Tensor, float]] = {}
        """The adaptive integrals with their errors, which a body's discretisations may share."""
        self.hints: dict[Any, Tensor] = {}
        """Warm starts, such as where maxima were found, which training hands to the next body."""
        self._jet, self._order = Jet(like), -1
        self.spectra: dict[tuple[str, Any], Spectrum] = {}
        self.scope = Scope()

    @cached_property
    def rule(self) -> Rule:
        return self._rule or self.body.fine_rule()

    @cached_property
    def pde(self) -> Discretization:
        if self._pde:
            return self._pde()
        needed = ABILITIES if self.dim < 4 and not self.meridian else ["torsion"]
        solver = most_accurate(self.body, needed)
        return solver.discretize(self.body, solver.measuring_level(self.dim) - 1)

    def solved(self, ability: str, *arguments: Any) -> Any:
        """Return what the solver's method of this name gives for the body and these arguments."""
        if self._pde:
            return self.pde.method(ability)(self.body, *arguments)
        solver = most_accurate(self.body, [ability])
        pde = solver.discretize(self.body, solver.measuring_level(self.dim) - 1)
        return pde.method(ability)(self.body, *arguments)

    def jet(self, order: int) -> Jet:
        """Return the network's derivatives at the nodes, up to this order at least."""
        if order > self._order:
            # A support body's area element in space takes the Hessian.
            least = 2 if self.body.by_normals and self.dim > 2 else 1
            self._order = max(order, least, *(each.order for each in used_in(self.terms)))
            self._jet = self.body.jet(self.rule.nodes, self._order)
        return self._jet

    @cached_property
    def surface(self) -> Surface:
        if self.meridian:
            return self.body.surface(self.rule)
        if not (self.softness or self.body.resolved_by(self.rule)):
            return self.body.radial_surface(self.rule)
        return self.body.surface_from(self.rule, self.jet(self.body.surface_order))

    @property
    def elements(self) -> tuple[Tensor, Tensor]:
        """The outward unit normals (n, d) and the areas (n,) of small pieces of the boundary."""
        return self.surface.normals, self.surface.rule.weights * self.surface.area

    @cached_property
    def gauss_image(self) -> tuple[Tensor, Tensor, Tensor]:
        """For a support body: the support function about the centre, the boundary points, and the
        element of the sphere of normals, all at the nodes. It needs no curvature."""
        transform, jet = self.body.transform, self.jet(1)
        length = (self.rule.nodes @ self.body.inverse_transform).norm(dim=-1)
        element = length**-self.dim / self.body.determinant[..., None]
        return jet.value / length, jet.gradient @ transform.mT, element

    @property
    def centroid_offset(self) -> Tensor:
        """The centroid relative to the centre."""
        if isinstance(self.body, Revolved):
            return self.body.centroid_offset
        return self.faces.centroid() if self.faces else self.surface.centroid_offset

    drift = released_name("centroid_offset")

    @cached_property
    def middle(self) -> Tensor:
        """A point deep inside, relative to the centre: the centroid, or for a support body the
        Steiner point."""
        if self.body.by_normals:
            _, points, element = self.gauss_image
            return self.rule.integrate_vectors(points * element[..., None]) / sphere_area(self.dim)
        return self.centroid_offset

    def heights(self, normals: Tensor) -> Tensor:
        """Return the support function about the centre, at unit vectors (n, d)."""
        turned = normals @ self.body.transform
        return turned.norm(dim=-1) * self.body.reference_support(unit(turned), 0).value

    def width(self, normals: Tensor) -> Tensor:
        return self.heights(torch.cat([normals, -normals])).unflatten(-1, (2, -1)).sum(-2)

    @cached_property
    def directions(self) -> Tensor:
        """Unit vectors from which a maximum over directions is sought: evenly spread ones, and
        normals, which crowd at flat sides."""
        body = self.body
        u = body.center.new_tensor(spread(self.dim, 256 if self.dim == 2 else 700, len(self.rule)))
        normals = body.radial_surface(Rule(u, u[:, 0])).normals.detach()
        return torch.cat([u, normals, unit(u @ body.inverse_transform.detach())])

    @cached_property
    def supports(self) -> tuple[Tensor, Tensor]:
        """The normals at the nodes, and the support function about the centre in them."""
        offsets, normals = self.body.frame(self.rule.nodes, self.jet(1))
        return normals, (offsets * normals).sum(-1)

    @cached_property
    def even_supports(self) -> tuple[Tensor, Tensor]:
        """Normals that miss neither a corner nor a flat side, with their support values.

        A gauge body's own normals have gaps at corners. A support body's miss flat sides, which
        matters only for exact values.
        """
        body = self.body
        if body.kind == "gauge":
            more = unit(self.rule.nodes @ body.inverse_transform)
        elif self.softness:
            return self.supports
        else:
            more = body.radial_surface(self.rule).normals.detach()
        normals, heights = self.supports
        return torch.cat([normals, more]), torch.cat([heights, self.heights(more)])

    def _with_images(self, normals: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
        if self.rule.group is None:
            return normals, heights
        images = normals[..., None, :, :] @ self.rule.group.mT
        return images.flatten(-3, -2), heights.tile(len(self.rule.group))

    @cached_property
    def all_supports(self) -> tuple[Tensor, Tensor]:
        """`even_supports`, with the images of the nodes under the rule's group."""
        return self._with_images(*self.even_supports)

    @cached_property
    def far_supports(self) -> tuple[Tensor, Tensor]:
        """The normals and support values over which maxima are taken. A support body gets the
        rule's nodes in place of `all_supports`, as a thin one's own normals crowd on its flat
        sides."""
        if not self.body.by_normals:
            return self.all_supports
        heights = self.heights(self.rule.nodes)
        return self._with_images(self.rule.nodes.expand(*heights.shape, -1), heights)

    @cached_property
    def far_widths(self) -> Tensor:
        """The widths over which a maximum is taken; see `far_supports` for their directions."""
        return self.width(self.rule.nodes) if self.body.by_normals else self.widths

    @cached_property
    def widths(self) -> Tensor:
        """The widths along the normals of `even_supports`."""
        normals, heights = self.even_supports
        if not (self.body.by_normals and self.softness):
            return heights + self.heights(-normals)
        return heights * (1 + self.body.jet(-self.rule.nodes, 0).value / self.jet(0).value)

    @cached_property
    def torsion_function(self) -> Field:
        return self.pde.poisson(self.body)

    def coefficient(self, given: Any) -> Tensor:
        """Return the value of a number, or of a formula or function of the shape."""
        if isinstance(given, Formula):
            return given(self, self.body.center)  # type: ignore[arg-type]
        return given(self) if callable(given) else self.body.center.new_full((), given)

    def spectrum(self, boundary: str, count: int, coefficient: Any = None) -> Spectrum:
        key = boundary, coefficient
        if key not in self.spectra or len(self.spectra[key].values) < count:
            indices = [index_in(term) for term in self.terms if term[0] == boundary]
            highest = max([count, *indices])
            count = highest + (SPARE_MODES if self.softness > 0 else 0)
            condition = boundary if coefficient is None else Robin(self.coefficient(coefficient))
            found = self.pde.spectrum(self.body, count, condition)
            if len(found.values) < highest:
                raise InputError(
                    f"the solver gave {len(found.values)} of {count} eigenvalues; "
                    "let its `spectrum` return as many as its argument `count` says"
                )
            self.spectra[key] = found
        return self.spectra[key]
