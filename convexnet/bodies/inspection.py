"""What sampling can tell of a user's network: whether it is sublinear, and how sharp it is.

Along a great circle, p + p″ is the curvature measure of the plane section of p. It is positive if p
is convex, and its Fourier coefficients fall the more slowly the sharper the edges of p are.
"""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.networks.jet import autodiff_jet
from convexnet.networks.modules import Bound
from convexnet.quadrature.rule import array, unit
from convexnet.quadrature.sphere import rotation, spread

Network = Callable[[Tensor], Tensor]

UNRESOLVED, EDGED = 1024.0, 1e6
"""The sharpness of a network that no sampling shows to be smooth, and of one that has kinks."""
_SAMPLES = 2048
"""The number of directions at which sublinearity is tested."""
_SEPARATIONS = (3.0, 0.3, 3e-2, 3e-3)
"""The distances between the pairs of directions at which convexity is tested."""
_DILATIONS = (0.01, 0.5, 3.0, 100.0)
_HOMOGENEITY = 1e-5
"""The relative defect that is allowed, since networks often divide by |x| + 1e-8."""
_JUMP = 1e-7
"""A relative jump of p that counts as rounding. PyTorch's softplus has one of 2e-9."""
_CIRCLES = 12
"""The number of great circles above two dimensions."""
_NODES_PER_SHARPNESS = 8
"""The coefficients of a `SublinearNet` with square edges fall below `_NEGLIGIBLE` at the frequency
of so many times its largest weight, which makes the two measures comparable."""
_NEGLIGIBLE, _KINK = 1e-6, 1e-3
"""The coefficients, relative to the mean of p, that count as 0, and that only a kink leaves at the
highest frequencies."""

_MEASURED: weakref.WeakKeyDictionary[Any, tuple[list[int], float]] = weakref.WeakKeyDictionary()
"""Each network's sharpness, with the versions of the parameters that it had then."""


@torch.no_grad()
def sublinearity_fault(network: Network, like: Tensor) -> str | None:
    """Return how a network fails to be positively homogeneous and convex, or None if no sample
    shows that. `like` is a point (d,). A dent between the samples can be missed."""
    u = like.new_tensor(spread(len(like), _SAMPLES))
    output = network(u)
    if not isinstance(output, Tensor) or output.shape not in ((len(u),), (len(u), 1)):
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        return f"it must map points (n, d) to values (n,), but for n = {len(u)} it gives {found}"
    values, eps = output.reshape(-1), torch.finfo(u.dtype).eps
    if not values.isfinite().all():
        return "some of its values are not finite"
    size = values.abs().max()

    def p(x: Tensor) -> Tensor:
        return network(x).reshape(-1)

    if (p(u[:7]) - values[:7]).abs().max() > 1e3 * eps * size:
        return "its value at a point is random, or depends on the other points of the batch"
    for factor in _DILATIONS:
        defect = float((p(factor * u) / factor - values).abs().max() / size)
        if not defect <= _HOMOGENEITY + 1e2 * eps:
            return f"p({factor:g} x) differs from {factor:g} p(x) by {defect:.1e}, relative"
    noise = like.new_tensor(np.random.default_rng(0).standard_normal(u.shape))
    for separation in _SEPARATIONS:
        v = unit(u + separation * unit(noise))
        excess = float(((u + v).norm(dim=1) * p(unit(u + v)) - values - p(v)).max() / size)
        if not excess <= _JUMP + 1e3 * eps:
            return f"p(x + y) exceeds p(x) + p(y) by {excess:.1e}, relative, so it is not convex"
    return _curvature_fault(network, u[: _SAMPLES // len(like)])


def _curvature_fault(network: Network, u: Tensor) -> str | None:
    """In many dimensions, random pairs miss a dent that is curved inwards along few directions."""
    jet = autodiff_jet(network, u, 2)
    if not jet.hessian.isfinite().all():
        return "its second derivatives are not finite"
    curvatures = np.linalg.eigvalsh(array(jet.hessian))
    size = np.abs(curvatures).max() + float(jet.value.abs().max())
    if curvatures.min() < -(_HOMOGENEITY + 1e3 * torch.finfo(u.dtype).eps) * size:
        return f"its Hessian has the eigenvalue {curvatures.min():.1e}, so it is not convex"
    return None


@functools.cache
def _planes(dim: int) -> np.ndarray:
    """Return orthonormal pairs (k, 2, d) that span the great circles."""
    return np.stack([rotation(dim, seed)[:2] for seed in range(_CIRCLES if dim > 2 else 1)])


def curvature_spectrum(network: Network, like: Tensor, count: int) -> Tensor:
    """Return the squared Fourier coefficients (circles, count/2 + 1) of p + p″, relative to the
    mean of p, from `count` values on each circle. They are differentiable."""
    angles = 2 * math.pi / count * torch.arange(count, dtype=like.dtype, device=like.device)
    nodes = torch.stack([angles.cos(), angles.sin()], 1) @ like.new_tensor(_planes(len(like)))
    values = network(nodes.flatten(0, 1)).reshape(-1, count)
    parts = torch.view_as_real(torch.fft.rfft(values / values.abs().sum(1, keepdim=True)))
    frequencies = torch.arange(parts.shape[1], dtype=like.dtype, device=like.device)
    return parts.square().sum(-1) * (frequencies**2 - 1) ** 2


def measured_sharpness(network: Network, like: Tensor) -> float:
    """Return the |W| of a `SublinearNet` whose edges are about as sharp; at least 1. A network in
    training has the sharpness that it had at the start."""
    network = network.module if isinstance(network, Bound) else network
    held = network.parameters() if isinstance(network, nn.Module) else ()
    versions = [0 if each.is_inference() else each._version for each in held]
    if network not in _MEASURED or _MEASURED[network][0] != versions:
        _MEASURED[network] = versions, _sharpness(network, like.detach())
    return _MEASURED[network][1]


@torch.no_grad()
def _sharpness(network: Network, like: Tensor) -> float:
    for count in (256, 2048, round(2 * _NODES_PER_SHARPNESS * UNRESOLVED)):
        sizes = np.sqrt(array(curvature_spectrum(network, like, count)).max(0))
        frequencies = np.arange(len(sizes))
        rounding = 10 * torch.finfo(like.dtype).eps * frequencies**2 / count**0.5
        rounding += _JUMP * frequencies / (2 * math.pi)
        highest = np.flatnonzero(sizes > _NEGLIGIBLE + rounding).max(initial=0)
        if highest < 0.4 * count:
            return max(float(highest) / _NODES_PER_SHARPNESS, 1.0)
    return EDGED if (sizes > _KINK + rounding)[count // 4 :].any() else UNRESOLVED
