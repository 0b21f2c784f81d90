"""The paper's generic pull-back: all geometry from the map φ alone, by nested autodiff.

It is slow, and independent of every closed form: the tests' oracle and the benchmark's baseline.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

from convexnet.bodies.surface import tangent_basis

Map = Callable[[Tensor], Tensor]


def ball_map(function: Map, kind: str) -> Map:
    """Return φ for a single point (d,), from a gauge or a support function."""
    if kind == "gauge":
        return lambda x: x.norm() / function(x) * x
    return lambda x: x.norm() * grad(function)(x)


def jacobian(phi: Map, x: Tensor) -> Tensor:
    return vmap(jacrev(phi))(x)


def _conormal(phi: Map, x: Tensor) -> Tensor:
    return torch.linalg.inv(jacrev(phi)(x)).mT @ x


def area_element(phi: Map, u: Tensor) -> Tensor:
    """Return |det Dφ| |Dφ⁻ᵀ u|."""
    derivative = jacobian(phi, u)
    conormal = torch.linalg.solve(derivative.mT, u)
    return torch.linalg.det(derivative).abs() * conormal.norm(dim=-1)


def normals(phi: Map, u: Tensor) -> Tensor:
    conormal = vmap(lambda x: _conormal(phi, x))(u)
    return conormal / conormal.norm(dim=-1, keepdim=True)


def weingarten(phi: Map, u: Tensor) -> Tensor:
    """Return the derivative of the normal field, D(n∘φ) Dφ⁻¹, on the tangent plane."""

    def normal(x: Tensor) -> Tensor:
        conormal = _conormal(phi, x)
        return conormal / conormal.norm()

    basis = tangent_basis(vmap(normal)(u))
    return basis @ vmap(jacrev(normal))(u) @ torch.linalg.inv(jacobian(phi, u)) @ basis.mT
