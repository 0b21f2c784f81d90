"""A network at its sharp limit, where the maximum stands in place of LSE."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies import meshing
from convexnet.bodies.body import Body, body_of
from convexnet.bodies.duality import has_small_hull, polar_vertex
from convexnet.bodies.faces import Faces, polar_vertices
from convexnet.bodies.gauge import GaugeBody
from convexnet.bodies.hull import rows_of
from convexnet.bodies.layer.rows import best_match
from convexnet.bodies.support import SupportBody
from convexnet.bodies.surface import Surface
from convexnet.errors import Inadmissible
from convexnet.networks.jet import Jet
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS, SublinearNet
from convexnet.networks.transforms import is_transformed
from convexnet.quadrature.rule import Rule, array, simplex_rule


class Polytope(Body):
    """A body whose network is at its sharp limit. Its geometry comes from its `faces`, and needs no
    rule on the sphere.

    Args:
        network: A `SublinearNet`, or any sublinear module from (n, d) to (n,).
        center: The centre (d,); by default the origin.
        transform: An invertible matrix (d, d); by default the identity.
        dim: The dimension, which only a module of your own needs.

    Example:
        >>> square = cn.hull_of([(0, 0), (2, 0), (2, 2), (0, 2)])
        >>> isinstance(square, cn.Polytope)
        True
    """

    is_polytope: ClassVar[bool] = True
    by_normals: ClassVar[bool] = False
    surface_order: ClassVar[int] = 0

    @property
    def units(self) -> Tensor:
        """The rows of βW: K's vertices if it is a support body, and its planes if a gauge body."""
        return self.network.beta[..., None, None] * self.network.units

    def reference_vertices(self) -> Tensor:
        """Return points of K that include its vertices."""
        raise NotImplementedError

    @property
    def faces(self) -> Faces:
        """The exact geometry. It is cached, unless the body's numbers may be trained in place."""
        return self._faces() if next(self.parameters(), None) is not None else self._cached_faces

    @torch.enable_grad()
    def _faces(self) -> Faces:
        return Faces(self.reference_vertices(), self.transform)

    _cached_faces = cached_property(_faces)

    def replace(
        self, network: Any = None, center: Tensor | None = None, transform: Tensor | None = None
    ) -> Body:
        """A copy with the same units keeps their hull, which is dear for many of them."""
        other, known = super().replace(network, center, transform), vars(self).get("_cached_faces")
        if network is None and known is not None and not known.rounded.requires_grad:
            with torch.enable_grad():
                faces = Faces(known.rounded, other.transform)
            if "hull" in vars(known):
                faces.hull = known.hull
            vars(other)["_cached_faces"] = faces
        return other

    @cached_property
    def _fixed_dual(self) -> Tensor:
        return polar_vertices(self.units)

    def dual_jet(self, u: Tensor, order: int) -> Jet:
        single = self.units.dim() == u.dim() == 2 and not is_transformed()
        if not (single and has_small_hull(*self.units.shape)):
            point = polar_vertex(self.network, u)
            return Jet((point * u).sum(-1), point)
        trainable = self.units.requires_grad or next(self.parameters(), None) is not None
        vertices = polar_vertices(self.units) if trainable else self._fixed_dual
        point = vertices[best_match(u.detach(), vertices.detach())]
        return Jet((point * u).sum(1), point)

    def resolved_by(self, rule: Rule) -> bool:
        return True

    def resolving_nodes(self) -> int:
        return 0

    def surface_from(self, rule: Rule, jet: Jet) -> Surface:
        return self.surface()

    def surface(self, rule: Rule | None = None) -> Surface:
        """Sample the facets by Gauss rules on their simplices, exact for second moments."""
        count, dim = len(self.faces.corners), self.dim
        return self.gauss_surface(
            int(np.clip((20_000 / count) ** (1 / (dim - 1)), dim // 2 + 1, 100))
        )

    def gauss_surface(self, order: int) -> Surface:
        faces, dim = self.faces, self.dim
        solid = np.flatnonzero(faces.hull.signs)
        if len(solid) * order ** (dim - 1) > 2e7:
            raise Inadmissible(f"a {dim}D polytope of {len(solid)} simplices is too large")
        mixtures, weights = map(self.center.new_tensor, simplex_rule(dim, order))
        each = np.repeat(solid, len(weights))
        normals, areas = (rows_of(part, each) for part in faces.elements)
        cone = dim * rows_of(faces.cones, each) / weights.sum()
        offsets = (mixtures @ rows_of(faces.corners, solid)).flatten(0, 1)
        rays = torch.nn.functional.normalize(offsets @ self.inverse_transform.mT, dim=1)
        rule = Rule(rays, weights.repeat(len(solid)))
        return Surface(rule, self.center, offsets, normals, areas / weights.sum(), cone)

    def volume(self, rule: Rule | None = None) -> Tensor:
        return self.faces.volume()

    def perimeter(self, rule: Rule | None = None) -> Tensor:
        return self.faces.perimeter()

    def centroid(self, rule: Rule | None = None) -> Tensor:
        return self.center + self.faces.centroid()

    @torch.no_grad()
    def bounds(self, count: int = 0) -> dict[str, tuple[float, float]]:
        """Return the exact values, widened by 1e-10 for rounding."""
        faces = self.faces
        exact = {
            "volume": faces.volume(),
            "perimeter": faces.perimeter(),
            "polar_volume": faces.polar_volume(),
        }
        return {name: (float(x) * (1 - 1e-10), float(x) * (1 + 1e-10)) for name, x in exact.items()}

    @torch.no_grad()
    def sandwich(self, count: int) -> meshing.Sandwich:
        inner = array(self.reference_vertices())
        rays = inner / np.linalg.norm(inner, axis=1, keepdims=True)
        dual = polar_vertices(torch.as_tensor(inner, device="cpu")).numpy()
        return meshing.Sandwich(rays, inner, dual, closest=1e-11)


class GaugePolytope(Polytope, GaugeBody):
    """A polytope whose units are its facets."""

    def reference_vertices(self) -> Tensor:
        return polar_vertices(self.units)


class SupportPolytope(Polytope, SupportBody):
    """A polytope whose units are its vertices."""

    def reference_vertices(self) -> Tensor:
        return self.units


def polytope(kind: str, units: Tensor, center: Tensor, scale: float = 1.0) -> Body:
    """Return center + scale · K, from K's vertices or planes."""
    sharpness = POLYTOPE_SHARPNESS / 2.0 ** round(np.log2(float(units.detach().abs().max())))
    network = SublinearNet.from_weights(units * sharpness, 1 / sharpness)
    return body_of(kind, network, center, center.new_full(center.shape, scale).diag())
