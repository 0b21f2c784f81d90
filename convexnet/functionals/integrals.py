"""Functionals that are integrals over the body or its boundary.

A support body's area element is a curvature, which hides between the nodes near a flat side.
Where an integration by parts removes it, that form is used.
"""

import torch
from torch import Tensor

from convexnet.functionals.sampling import Sampling
from convexnet.quadrature.rule import sphere_area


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
