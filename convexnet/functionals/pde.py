"""Functionals of the torsion function (−Δu = 1, u = 0 on the boundary) and of the spectrum."""

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import directions_of
from convexnet.functionals.sampling import Sampling
from convexnet.quadrature.extrema import peaks, soft_max
from convexnet.quadrature.sphere import spread


def torsion(s: Sampling) -> Tensor:
    """The torsional rigidity ∫u."""
    return s.torsion_function.integral


def torsion_max(s: Sampling) -> Tensor:
    """max u. Its root is concave, so a shrinking pattern finds the one peak."""
    field, like = s.torsion_function, s.body.center.detach()

    def at(z: Tensor) -> Tensor:
        return field.values(z.norm(dim=1), directions_of(z)).diagonal()

    rays = spread(s.dim, 4 * s.dim**2)
    pattern = like.new_tensor(np.vstack([0 * rays[:1], 0.4 * rays, -rays]))
    best = torch.zeros_like(like)
    with torch.no_grad():
        for size in 0.3 * 0.5 ** np.arange(11 if s.softness else 16):
            best = best + size * pattern[at(best + size * pattern).argmax()]
    return at(best[None])[0]


def torsion_gradient(s: Sampling) -> Tensor:
    """max |∇u|, which is reached on the boundary."""
    slope = s.torsion_function.slope
    u = s.body.center.new_tensor(spread(s.dim, {2: 256, 3: 800}.get(s.dim, 2000), len(s.rule)))
    if s.body.kind == "support":
        # The slope peaks on flat sides, which few normals see; so take those at even rays.
        u = directions_of(s.body.reference_gauge(u, 1).gradient)
    if s.softness:
        slopes = slope(u)
        return soft_max(slopes, s.softness * slopes.mean())
    return slope(peaks(slope, u, 3, 16 // (s.dim - 1))[1][:1])[0]


def dirichlet(s: Sampling, k: int) -> Tensor:
    return _kth(s.spectrum("dirichlet", k).values, k, s.softness)


def neumann(s: Sampling, k: int) -> Tensor:
    """k = 1 is the first eigenvalue that is not zero."""
    return _kth(s.spectrum("neumann", k).values, k, s.softness)


def _kth(values: Tensor, k: int, softness: float) -> Tensor:
    """The k-th of rising values is Sₖ − Sₖ₋₁, where Sₖ is the least sum of k of them. Softening
    those minima gives a symmetric function, which stays smooth where eigenvalues cross."""
    if not softness:
        return values[k - 1]
    width = softness * values.mean()
    exponents = (values[k - 1].detach() - values) / width
    sums, totals = torch.zeros_like(values), [values.new_zeros(())]
    for chosen in range(k):
        sums = (sums[: len(values) - chosen] + exponents[chosen:]).logcumsumexp(0)
        totals.append(sums[-1])
    return values[k - 1].detach() - width * (totals[-1] - totals[-2])
