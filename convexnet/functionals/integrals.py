"""Functionals that are integrals over the body or its boundary.

A support body's area element is a curvature, which hides between the nodes near a flat side.
Where an integration by parts removes it, that form is used.
"""

import math

import torch
from torch import Tensor

from convexnet.bodies import polytope
from convexnet.functionals.sampling import Sampling
from convexnet.quadrature.rule import sphere_area, unit


def volume(s: Sampling) -> Tensor:
    """For a support body in the plane, ½ ∫ h² − h′²."""
    if s.by_normals and s.dim == 2:
        jet = s.jet(1)
        area = s.rule.integrate(jet.value**2 - jet.gradient.square().sum(-1) / 2)
        return area * torch.linalg.det(s.body.transform).abs()
    return s.surface.volume


def perimeter(s: Sampling) -> Tensor:
    """For a support body, ∫ h in the plane and ∫ h² − ½ |∇h|² in space."""
    if s.by_normals and s.dim <= 3:
        h, points, element = s.gauss_image
        integrand = h if s.dim == 2 else (3 * h**2 - points.square().sum(-1)) / 2
        return s.rule.integrate(integrand * element)
    return s.surface.perimeter


def middle(s: Sampling) -> Tensor:
    """Return a point deep inside, relative to the centre: the centroid, or for a support body
    the Steiner point."""
    if s.by_normals:
        _, points, element = s.gauss_image
        return s.rule.integrate_vectors(points * element[..., None]) / sphere_area(s.dim)
    return s.surface.drift


def inertia(s: Sampling) -> Tensor:
    """The polar moment ∫ |x − centroid|²."""
    return s.surface.volume * s.surface.covariance.diagonal(dim1=-2, dim2=-1).sum(-1)


def mean_width(s: Sampling) -> Tensor:
    """Twice the mean of the support function; in the plane, the perimeter over π."""
    if s.dim == 2:
        return perimeter(s) / math.pi
    body, nodes = s.body, s.rule.nodes
    if body.is_polytope and s.dim == 3:
        return polytope.mean_width(s.vertices)
    if s.by_normals and s.softness:
        h, _, element = s.gauss_image
        return 2 * s.rule.integrate(h * element) / sphere_area(s.dim)
    # Even normals also serve a long body, whose own crowd around its waist.
    turned = nodes @ body.transform
    h = turned.norm(dim=-1) * body.reference_support(unit(turned), 0).value
    return 2 * s.rule.integrate(h) / sphere_area(s.dim)


def polar_volume(s: Sampling) -> Tensor:
    """The volume of the polar body about the centre: (1/d) ∫ h⁻ᵈ."""
    body = s.body
    if body.is_polytope:
        return body.polar().volume()
    reach = s.jet(1) if s.by_normals else body.reference_support(s.rule.nodes, 0)
    return s.rule.integrate(reach.value**-s.dim) / s.dim / torch.linalg.det(body.transform).abs()


def _mean_curvature_power(s: Sampling, power: int) -> Tensor:
    body = s.body
    if body.is_polytope:
        return body.center.new_full((), math.inf if power > 1 else math.nan)
    jet = s.jet(2)
    curvature = body.weingarten(s.rule.nodes, jet).diagonal(dim1=-2, dim2=-1).mean(-1)
    return s.rule.integrate(curvature**power * body.surface_from(s.rule, jet).area)


def willmore(s: Sampling) -> Tensor:
    """∫ H², with H the mean of the principal curvatures: 4π for a ball in space."""
    return _mean_curvature_power(s, 2)


def mean_curvature_integral(s: Sampling) -> Tensor:
    """∫ H. That is 2π in the plane and 2π times the mean width in space, also with edges."""
    if s.dim > 3:
        return _mean_curvature_power(s, 1)
    return 2 * math.pi * mean_width(s) ** (s.dim - 2)
