"""The user's own integrals, and the support function. They depend on where a body is."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.parallel import parallel_integral
from convexnet.bodies.revolved import Revolved
from convexnet.bodies.surface import Surface
from convexnet.errors import InputError
from convexnet.functionals.functional import functional
from convexnet.functionals.narrow import Features
from convexnet.functionals.pieces import support_model
from convexnet.functionals.sampling import Sampling
from convexnet.functionals.turning import Turning
from convexnet.integrands import Integrand
from convexnet.quadrature.adaptive import MOST_DIMS

Function = Callable[..., Tensor]

_TRAINED_NODES = 300
"""A polytope that is trained without a rule gets this many nodes, times the dimension squared."""
_MOST_RADII = 40
"""About the most nodes on a ray of a body of revolution."""
_COARSER = 0.6
"""The factor on the Gauss orders when an integral on a polytope is repeated to estimate its
error."""
_COARSER_AZIMUTHS = (_COARSER, 0.45, 0.3)
"""About an axis a rule's error is erratic, so that one difference may be small by chance."""
_HIGHEST_DEGREE = 100
"""A polynomial of a lower degree is integrated exactly."""
_TRAINED_EFFORT = 0.1
"""The share of an adaptive rule's nodes that training may take."""
_SHARE_OF_GAIN = 0.01
"""Training needs an integral to its softness, or to this share of the least gain that matters."""
_UNRESOLVED = 1e-2
"""If the two differ by this share of ∫ |f|, the rule does not resolve f."""


class Weighted(Sampling):
    @functional(None, takes="density", batched=False)
    def integral(self, f: Integrand) -> Tensor:
        """∫ f over the body, for a formula f in the coordinates."""

        def total(g: Function, share: float) -> Tensor:
            wanted = self._nodes ** (1 / self.dim)
            if self.meridian:
                wanted = min(self._nodes**0.4, _MOST_RADII) + self.dim
            radial = self._order_for(f, self.dim - 1, 0.7 * share * wanted)
            return self._sampled(f, share, False).integrate_inside(
                lambda x: self._over_images(g, x - self.body.center), radial
            )

        return self._with_error_estimate(("integral", f), total)

    @functional(None, takes="boundary density", batched=False)
    def boundary_integral(self, f: Integrand) -> Tensor:
        """∫ f over the boundary, where f may also use the normal and the curvatures."""

        if self.meridian and f.curved:
            raise InputError(
                f"boundary_integral({f!r}) uses a curvature, which a body of revolution has in its "
                "rims; use mean_curvature_integral, or leave the curvature out"
            )

        def total(g: Function, share: float) -> Tensor:
            if self.faces and f.curved:
                order = math.ceil(share * min(self._nodes**0.5 / 3, 40))
                return parallel_integral(self.faces, self.body.center, g, order)
            surface, curvatures = self._sampled(f, share, True), None
            if f.curved:
                surface = self.body.surface_from(self.rule, self.jet(2))
                bending = self.body.weingarten(self.rule.nodes, self.jet(2))
                mean = bending.diagonal(dim1=-2, dim2=-1).mean(-1)
                curvatures = torch.stack([mean, torch.linalg.det(bending)], -1).clamp_min(0)
            values = self._over_images(g, surface.offsets, surface.normals, curvatures)
            return surface.rule.integrate(values * surface.area)

        return self._with_error_estimate(("boundary_integral", f), total)

    @functional(None, takes="direction", prefers="support", batched=False, model=support_model)
    def support(self, direction: tuple[float, ...]) -> Tensor:
        """The largest x · (a, b, …) over the body."""
        length = math.hypot(*direction)
        self.slack["support", direction] = 1e-12 * length * self._reach
        return length * self.body.support(self.like.new_tensor([x / length for x in direction]))

    @property
    def _reach(self) -> float:
        return float(self.body.transform.detach().norm() + self.body.center.detach().norm())

    @property
    def _nodes(self) -> int:
        trained = self.body.is_exact and self._rule is None and torch.is_grad_enabled()
        return _TRAINED_NODES * self.dim**2 if trained else len(self.rule)

    def _order_for(self, f: Integrand, power: int, wanted: float) -> int:
        """Return a Gauss order: the one that is exact for a polynomial times a Jacobian of the
        degree `power`, else about the `wanted` one."""
        if f.degree < _HIGHEST_DEGREE:
            return math.ceil((f.degree + power + 1) / 2)
        return max(math.ceil(wanted), 2)

    def _turning(self, f: Integrand, boundary: bool) -> Turning | None:
        """Return how f changes about the axis, if the body is one of revolution. A descent keeps
        its axis, so it finds out once whether f is invariant."""
        if not (self.meridian and isinstance(self.body, Revolved)):
            return None
        turning, key = Turning(f, self.body, boundary), ("invariant", f, boundary)
        if key in self.hints:
            turning.invariant = bool(self.hints[key])
        elif f.formula and not f.numbers:
            self.hints[key] = torch.tensor(turning.invariant, device="cpu")
        return turning

    def _sampled(self, f: Integrand, share: float, boundary: bool) -> Surface:
        """Return the boundary's quadrature for f. On an exact form, `share` scales its Gauss
        order."""
        if self.meridian and (turning := self._turning(f, boundary)):
            sides = len(self.meridian.lengths)
            along = self._nodes ** (0.6 if turning.invariant else 0.4)
            wanted = np.clip(along / sides, 4, 200) + self.dim / 2
            order = self._order_for(f, self.dim - 2, share * wanted)
            azimuths = turning.azimuths(self._nodes, sides * order, share)
            return turning.body.gauss_surface(order, azimuths)
        if not self.faces:
            return self.surface
        along = (self._nodes / len(self.faces.corners)) ** (1 / (self.dim - 1))
        order = self._order_for(f, self.dim - 2, share * np.clip(along, 5, 200))
        return self.body.gauss_surface(order)  # type: ignore[operator]

    def _over_images(
        self,
        f: Function,
        offsets: Tensor,
        normals: Tensor | None = None,
        curvatures: Tensor | None = None,
    ) -> Tensor:
        """Return the mean of f over each node's orbit. A node of a symmetric rule stands for its
        orbit, on which f need not be constant."""
        group = None if self.body.is_exact else self.rule.group
        if group is None:
            return f(self.body.center + offsets, normals, curvatures)
        turned = None if normals is None else normals @ group.mT
        return f(self.body.center + offsets @ group.mT, turned, curvatures).mean(0)

    def _with_error_estimate(
        self, term: tuple[str, Integrand], total: Callable[[Function, float], Tensor]
    ) -> Tensor:
        """Return the integral, and for a reported value record its error in `slack`.

        Rounding is relative to ∫ |f|. Two discretisations may share a polytope's own rule, or both
        miss a narrow feature, so these errors are estimated here.
        """
        name, f = term
        reported = not (torch.is_grad_enabled() or self.softness)
        if f.degree < _HIGHEST_DEGREE or not self.adapts:
            return self._by_the_rule(term, total)[0] if reported else total(f, 1.0)
        boundary = name == "boundary_integral"
        turning = self._turning(f, boundary)
        invariant = bool(turning and turning.invariant)
        features = Features(f, self.body, self._outline(), boundary, invariant)
        adapts = (self.dim <= MOST_DIMS or invariant) and not f.curved
        if not (adapts and features.height):
            if not reported:
                return total(f, 1.0)
            value, resolved = self._by_the_rule(term, total)
            if features.height:
                measure = total(lambda x, *_: x.new_ones(x.shape[:-1]), _COARSER)
                self.slack[term] += features.height * float(measure)
            if resolved or not adapts:
                return value
        if reported and term in self.adapted:
            value, self.slack[term] = self.adapted[term]
            return value
        tolerance = max(self.softness, _SHARE_OF_GAIN * self.scope.least_gain)
        effort = 1.0 if reported and not self.scope.searching else _TRAINED_EFFORT
        value, error = features.integral(f"{name}({f!r})", effort, tolerance)
        if reported:
            self.slack[term] = error
            if f.formula and not (f.numbers or self.scope.searching):
                self.adapted[term] = value, error
        return value

    def _by_the_rule(
        self, term: tuple[str, Integrand], total: Callable[[Function, float], Tensor]
    ) -> tuple[Tensor, bool]:
        """Return the integral by the body's usual rule, and whether that resolves it."""
        f = term[1]
        value, size = total(f, 1.0), float(total(lambda *at: f(*at).abs(), _COARSER / 4))
        varies = f.degree or f.curved or self.meridian
        turning = self._turning(f, term[0] == "boundary_integral")
        shares = _COARSER_AZIMUTHS if turning and not turning.invariant else (_COARSER,)
        difference = max(abs(float(value - total(f, x))) for x in shares) if varies else 0.0
        self.slack[term] = 1e-12 * size + (3 * difference if self.body.is_exact else 0.0)
        return value, not difference > _UNRESOLVED * size

    def _outline(self) -> Tensor:
        """Return offsets from the centre that span about all of the body."""
        if self.faces:
            return self.faces.points
        if self.meridian:
            axes = torch.ones_like(self.like).diag()
            return torch.cat([self.heights(axes).diag(), -self.heights(-axes).diag()])
        offsets, group = self.surface.offsets, self.rule.group
        return offsets if group is None else (offsets @ group.mT).flatten(0, 1)
