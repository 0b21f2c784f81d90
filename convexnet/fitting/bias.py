"""The bias that noise gives to a fit, which more data does not reduce.

Noise along a curved surface moves points out of it: with the deviation σ in every direction, by
σ² (κ₁ + κ₂ + …)/2 on average. Edges have a bias of the same order. To find it for any body and any
loss, the network is fitted again to observations that are simulated around the fitted body. These
come in pairs with opposite errors, so that the part that is linear in the noise cancels.
"""

from __future__ import annotations

import torch
from torch import Tensor

from convexnet.fitting.linearised import Linearised, powers_of_length, sizes_of
from convexnet.quadrature.rule import array

_PAIRS = 2500
"""The number of pairs of simulated observations."""
_MATTERS = 0.2
"""A bias of less than this many standard errors is neither computed nor corrected."""
_MOST = 0.1
"""The largest bias that is corrected, as a share of the volume. Beyond it the σ² expansion
fails."""
_UNCERTAIN_SHARE = (0.05, 0.5)
"""The least and the greatest share of the bias that counts as uncertain: the sampling error of the
simulation, and what a sharp edge leaves. `make coverage` tests them on large clouds."""


def noise_bias(fit: Linearised, ends: Tensor | None = None) -> Tensor | None:
    """Return the relative bias of each of the body's sizes, unless it is too small to matter."""
    dim, data = fit.body.dim, fit.fitter.data
    sizes, slopes = fit.sizes(ends)
    error = float(fit.share * fit.variances(slopes[:1])) ** 0.5 / float(sizes[0])
    of_a_ball = dim * (dim - 1) / 2 * (fit.noise / float(fit.misfit.thickness)) ** 2
    if of_a_ball < _MATTERS * error:
        return None
    simulated = data.simulated(fit.body, fit.noise, _PAIRS)
    if simulated is None:
        return None
    again = fit.fitted_to(simulated)
    bias = sizes_of(again, ends) / sizes - 1
    surface = fit.body.surface()
    unseen = data.in_gaps(fit.body, array(surface.rule.nodes))
    if 0 < unseen.sum() < len(unseen):
        # Over a gap the second fit drifts, which is no bias, so only the other cones count.
        cones = surface.cone * surface.cone.new_tensor(~unseen)
        growth = again.gauge(surface.points) ** -dim - 1
        bias[0] = surface.rule.integrate(cones * growth) / surface.rule.integrate(cones)
    return bias


def added_volume(bias: Tensor | None) -> float:
    """Return the share of the volume that a dilation takes away."""
    return 0.0 if bias is None else float(bias[0].clamp(-_MOST, _MOST))


def variances_after_dilation(fit: Linearised, bias: Tensor) -> Tensor:
    """Return the relative variances of the sizes that the bias leaves after its correction.

    A dilation corrects the volume alone. And the simulation starts from the fitted body, which
    noise has rounded: that errs by the next order in σκ, with κ the largest curvature.
    """
    body = fit.body
    powers = bias.new_tensor(powers_of_length(body.dim))
    removed = added_volume(bias) * powers / body.dim
    axes = torch.linalg.svdvals(body.transform)
    curvature = (1 + body.sharpness) * float(axes[0] / axes[-1] ** 2)
    uncertainty = min(max(fit.noise * curvature, _UNCERTAIN_SHARE[0]), _UNCERTAIN_SHARE[1])
    # Parts of opposite signs may cancel in the simulation, so a ball's bias counts at least.
    of_a_ball = (body.dim - 1) / 2 * fit.noise**2 * (axes**-2).mean() * powers
    return (bias - removed) ** 2 + (uncertainty * bias.abs().maximum(of_a_ball)) ** 2
