"""A body on one discretisation, with the work that its functionals share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.surface import Surface
from convexnet.networks.jet import Jet
from convexnet.quadrature.rule import Rule
from convexnet.solvers.solver import Discretization, Field, Spectrum


class Sampling:
    """The network is evaluated once at the nodes of `rule`, and each PDE is solved once.

    `pde` makes the solver's discretisation when one is first needed. A `softness` above 0 smooths
    maxima and minima over that relative width, for training. `needs` says in advance which
    functionals will be asked for, with their highest index, so that no work is done twice.
    """

    def __init__(
        self,
        body: Body,
        rule: Rule,
        pde: Callable[[], Discretization],
        softness: float = 0.0,
        needs: Mapping[str, int] | None = None,
    ) -> None:
        self.body, self.rule, self.softness = body, rule, softness
        self.dim, self.needs, self._pde = body.dim, dict(needs or {}), pde
        self._jet, self._order = Jet(rule.weights), -1
        self._spectra: dict[str, Spectrum] = {}

    def jet(self, order: int) -> Jet:
        if order > self._order:
            self._order = max(order, self.needs.get("order", 1))
            self._jet = self.body.jet(self.rule.nodes, self._order)
        return self._jet

    @cached_property
    def surface(self) -> Surface:
        if self.body.is_polytope:
            return self.body.surface()
        if not (self.softness or self.body.resolved_by(self.rule)):
            return self.body.radial_surface(self.rule)
        return self.body.surface_from(self.rule, self.jet(self.body.surface_order))

    @cached_property
    def gauss_image(self) -> tuple[Tensor, Tensor, Tensor]:
        """For a support body: the support function about the centre, the boundary points, and the
        element of the sphere of normals, all at the nodes. It needs no curvature."""
        transform, jet = self.body.transform, self.jet(1)
        length = (self.rule.nodes @ torch.linalg.inv(transform)).norm(dim=-1)
        element = length**-self.dim / torch.linalg.det(transform).abs()[..., None]
        return jet.value / length, jet.gradient @ transform.mT, element

    @property
    def by_normals(self) -> bool:
        """Whether `gauss_image` describes the body."""
        return self.body.kind == "support" and not self.body.is_polytope

    @cached_property
    def pde(self) -> Discretization:
        return self._pde()

    @cached_property
    def torsion_function(self) -> Field:
        return self.pde.poisson(self.body)

    def spectrum(self, boundary: str, count: int) -> Spectrum:
        if boundary not in self._spectra or len(self._spectra[boundary].values) < count:
            count = max(count, self.needs.get(boundary, 0) + 3 * (self.softness > 0))
            self._spectra[boundary] = self.pde.spectrum(self.body, count, boundary)
        return self._spectra[boundary]
