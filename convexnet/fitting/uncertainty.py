"""The standard errors of a fitted body's sizes, and the ranges of those that the data leaves open.

Their variances add: the noise's, that of the choice of the network, that of the noise's bias, and
that of what lies between the observations.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible
from convexnet.fitting import bias
from convexnet.fitting.convexity import between_observations
from convexnet.fitting.ellipsoid import ball_in, is_ellipsoid
from convexnet.fitting.linearised import (
    SHARP,
    Linearised,
    powers_of_length,
    sizes_of,
    trained,
    width_ends,
)
from convexnet.networks.resizing import split
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread

_HALVINGS = 6
"""The number of random splits of the data into halves."""
_ROUNDED_ROWS, _COMPARED_ROWS = 100_000, 30_000
_FEW = 10
"""With more than this many observations for each parameter, luck does not decide on the network."""
_OPEN, _UNKNOWN = 0.05, 0.25
"""A size is open (undetermined) if what lies between the observations gives it a relative standard
error above `_OPEN`, and more than all other sources do; or if those give it more than
`_UNKNOWN`."""
_REFUSALS = (Inadmissible, torch.linalg.LinAlgError)


def standard_errors(fit: Linearised, values: dict[str, Any]) -> dict[str, Any]:
    """Return the standard errors of the sizes, and the ranges of the open ones, as metrics in the
    user's units. `values` holds the body's own sizes."""
    dim, ends = fit.body.dim, width_ends(fit.body)
    variances = _from_noise(fit, ends) * widening(fit) ** 2
    own = sizes_of(fit.body, ends)
    metrics: dict[str, Any] = {}
    with contextlib.suppress(*_REFUSALS):
        variances = variances + _from_the_network(fit, ends)
    with contextlib.suppress(*_REFUSALS):
        variances = variances + _from_the_ellipsoid(fit, own)
    with contextlib.suppress(*_REFUSALS):
        if (shares := bias.noise_bias(fit, ends)) is not None:
            left = bias.variances_after_dilation(fit, shares)
            variances = variances + left * own**2
            metrics["noise_bias"] = bias.added_volume(shares)
    with contextlib.suppress(*_REFUSALS):
        variances[-1] = variances[-1].clamp_min(_from_the_tips(fit, ends, float(own[1])))
    scales = fit.fitter.data.unit ** np.array(powers_of_length(dim), float)
    errors, sizes = array(variances.sqrt()) * scales, _in_order(values)
    try:
        ranges = between_observations(fit)
        reaches = None if ranges is None else np.array(ranges) * scales
    except Inadmissible:  # The observations do not even surround the centre.
        reaches = np.full((2, 2, len(sizes)), math.inf)
    if reaches is not None:
        between = reaches[0].max(0) / 2
        limits = sizes + [[-1], [1]] * reaches[1]
        open_ = (between > np.maximum(errors, _OPEN * sizes)) | (errors > _UNKNOWN * sizes)
        found = [
            pair if o else None for pair, o in zip(limits.clip(0).T.tolist(), open_, strict=True)
        ]
        for name, limit in by_name(found).items():
            if limit and any(end is not None for end in limit):
                metrics[f"{name}_range"] = limit
        errors = np.hypot(errors, between)
    return metrics | {f"{name}_uncertainty": e for name, e in by_name(errors.tolist()).items()}


def _in_order(values: dict[str, Any]) -> np.ndarray:
    """Return the named sizes as an array, in the order of `sizes_of`."""
    measures, widths = ("volume", "perimeter"), ("min_width", "max_width")
    return np.array([*map(values.get, measures), *values["semi_axes"], *map(values.get, widths)])


def by_name(numbers: list[Any]) -> dict[str, Any]:
    """Name numbers that are in the order of `sizes_of`."""
    volume, perimeter, *axes, least, greatest = numbers
    named = {"volume": volume, "perimeter": perimeter}
    named["area"] = volume if len(axes) == 2 else perimeter
    return named | {"min_width": least, "max_width": greatest, "semi_axes": axes}


def widening(fit: Linearised) -> float:
    """Return the factor by which two standard errors come to span Student's interval. It matters
    where the noise is estimated from few residuals."""
    from scipy.special import ndtr, stdtrit

    return 1.0 if fit.fitter.data.stated else float(stdtrit(fit.freedom, ndtr(2))) / 2


def _from_noise(fit: Linearised, ends: Tensor) -> Tensor:
    """Return the variances of the sizes that the data's noise and rounding cause."""
    slopes = fit.sizes(ends)[1]
    variances = fit.share * fit.variances(slopes)
    with contextlib.suppress(*_REFUSALS):
        if (rounding := _from_rounding(fit, slopes)) is not None:
            variances = variances.maximum(rounding)
        if fit.body.sharpness > SHARP and fit.count > 4 * fit.body.network.weight.numel():
            variances = variances.maximum(fit.share * _by_halves(fit, ends))
    return variances


def _from_rounding(fit: Linearised, slopes: Tensor) -> Tensor | None:
    """Return the mean square change of the sizes over other positions of the data's grid."""
    residuals = fit.fitter.data.rounded_otherwise(fit.body, _ROUNDED_ROWS)
    if residuals is None:
        return None
    misfit, done = fit.fitter.misfit(fit.body, _ROUNDED_ROWS), 0
    gradients = slopes.new_zeros(len(residuals), slopes.shape[1])
    weighted = slopes.new_tensor(residuals) * misfit.weights / math.sqrt(misfit.count)
    for _, rows in misfit.jacobian(misfit.coordinates.start):
        own = weighted[:, done : done + len(rows)]
        gradients, done = gradients + own @ rows[: own.shape[1]], done + len(rows)
    return (slopes @ fit.solved(gradients.mT)).square().mean(1)


def _by_halves(fit: Linearised, ends: Tensor) -> Tensor:
    """Return the variances that fits to random halves of the data show."""
    data, random, differences = fit.fitter.data, np.random.default_rng(0), []
    for _ in range(_HALVINGS):
        halves = np.array_split(random.permutation(fit.count), 2)
        first, second = (sizes_of(fit.fitted_to(data.part(half)), ends) for half in halves)
        differences.append(first - second)
    return torch.stack(differences).square().mean(0) / 4


def _from_the_network(fit: Linearised, ends: Tensor) -> Tensor:
    """Return the squared differences to a network of twice the size, fitted to the same data."""
    body, network = fit.body, fit.body.network
    units = len(network.weight)
    wanted = math.ceil(24 * (body.dim - 1) / len(body.group)) if is_ellipsoid(body) else 2 * units
    more = min(wanted, fit.count // (4 * body.dim), units + 100) - units
    if more <= 0 or network.averaged:
        return body.center.new_zeros(())

    rows = min(len(fit.fitter.data.rows), _COMPARED_ROWS)
    own = trained(fit.fitter, body, rows)
    larger = trained(fit.fitter, body.replace(larger_network(fit, more)), fit.count)
    if rows > fit.count:
        larger = trained(fit.fitter, larger, rows)
    squares = (sizes_of(larger, ends) - sizes_of(own, ends)) ** 2
    if rows == len(fit.fitter.data.rows):
        return squares
    # With all the data, the two would differ less by chance than they do on this part.
    fits = fit, Linearised(fit.fitter, larger, fit.count)
    first, second = (each.variances(each.sizes(ends)[1]) for each in fits)
    return (squares - (fit.count / rows - fit.share) * (second - first).abs()).clamp_min(0)


def _from_the_ellipsoid(fit: Linearised, sizes: Tensor) -> Tensor:
    """Return the squared differences to the best ellipsoid, times its Akaike weight with the
    correction for small samples. On few observations a network may owe its choice to luck."""
    body, data = fit.body, fit.fitter.data
    if is_ellipsoid(body) or fit.count > _FEW * fit.parameters:
        return sizes.new_zeros(())
    frame = (body.center.new_tensor(part) for part in (data.center, data.transform))
    start = (
        ball_in(body, *frame)
        if len(body.group) == 1
        else ball_in(body, body.center, body.transform)
    )
    rival = Linearised(fit.fitter, trained(fit.fitter, start, fit.count), fit.count)
    weight = sizes.new_tensor((_akaike(fit) - _akaike(rival)) / 2).sigmoid()
    return weight * (sizes_of(rival.body, width_ends(rival.body)) - sizes) ** 2


def _from_the_tips(fit: Linearised, ends: Tensor, perimeter: float) -> float:
    """A network rounds off a tip that the noise hides. Return the least variance that this leaves
    to the greatest width.

    A tip of height a on a radius of curvature ρ is about √(2ρa) wide. With m points on a unit of
    the boundary, it hides while a² m (2ρa)^((d − 1)/2) is below 4σ².
    """
    body, dim = fit.body, fit.body.dim
    if body.kind != "gauge" or is_ellipsoid(body):
        return 0.0
    hidden = 4 * fit.noise**2 * perimeter / len(fit.fitter.data.rows)
    curvatures = array(body.gauss_curvature(ends[0, 1::2])).clip(0)
    heights = (hidden * np.sqrt(curvatures / 2 ** (dim - 1))) ** (2 / (dim + 3))
    return float(heights.clip(max=hidden ** (1 / (dim + 1))).sum() / 3) ** 2


def _akaike(fit: Linearised) -> float:
    """Return Akaike's information criterion with the correction for small samples (AICc)."""
    count, numbers = fit.count, fit.parameters + 1
    loss = max(fit.misfit.value(fit.misfit.coordinates.start), fit.fitter.accuracy**2)
    return count * math.log(loss) + 2 * numbers * count / max(count - numbers - 1, 1)


def larger_network(own: Linearised, more: int) -> torch.nn.Module:
    """Return the fit's network with `more` units, made by splitting. The units of an ellipsoid all
    coincide, so it gets new ones that are set apart."""
    network = own.body.network
    if is_ellipsoid(own.body):
        count = len(network.weight) + more
        ratio = math.log(count * len(network.group)) / math.log(len(network.units))
        weight = ratio * network.weight[0] + 0.3 * network.weight.new_tensor(
            spread(network.dim, count)
        )
        return SublinearNet.from_weights(weight, network.beta / ratio, network.group, network.tied)
    nodes, squares, _ = own.misfit.loss_shares()
    return split(network, nodes, squares, more)


def agreement(fit: Linearised) -> dict[str, float]:
    """Return χ² per degree of freedom against the stated deviations, and the chance of one that
    is as far from 1. The outliers of a robust fit do not count."""
    from scipy.special import chdtr

    data, misfit = fit.fitter.data, fit.misfit
    trusted = misfit.trust > 0.1
    values = misfit.residuals(misfit.coordinates.start)[: fit.count] / misfit.trust
    squares = fit.count * float(values[trusted].square().sum()) / data.typical_deviation**2
    freedom = max((int(trusted.sum()) - fit.parameters) / data.copies, 1.0)
    below = float(chdtr(freedom, squares / data.copies))
    return {
        "reduced_chi_square": squares / data.copies / freedom,
        "chi_square_probability": 2 * min(below, 1 - below),
    }
