"""The volume of {g ≤ 1} in many dimensions, with a standard error that holds.

The volume is the unit ball's times the mean of g⁻ᵈ over the sphere. Unless the body is almost an
ellipsoid, rare rays carry most of that mean, so a plain average is too low and its error false.
Markov chains find those rays, and tell whether they are too rare. If so, Neal's annealed importance
sampling leads from an ellipsoid to the body, through the gauges q² = (1 − τ) |x|² + τ g².
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.quadrature.chains import Chains, Gauge
from convexnet.quadrature.rule import ball_volume, unit
from convexnet.quadrature.sphere import Sobol

_SCOUTS, _CHAINS, _RAYS = 400, 1024, 4096
"""The number of chains that explore the body, of those in one annealing, and of rays in a batch."""
_TAME = 60
"""Plain rays serve while the weights' mean square is below so many times their squared mean."""
_LEAST_BATCHES = 16
"""The batches of rays from whose spread the error is taken."""
_INCREMENT, _LONGEST_STRIDE = 0.1, 0.1
"""The standard deviation of the log-weights that a step of annealing adds, and the longest step."""
_LEAPS = 12
"""The most leapfrog steps between two temperatures."""
_LEAST_EFFECTIVE = 200
"""Annealing goes on until its weights are worth so many independent ones, as a spread that is
estimated from fewer is too small."""


def log_volume(
    gauges: Callable[[], Gauge], frame: Tensor, precision: float, work: int, seed: int
) -> tuple[float, float]:
    """Return the logarithm of the volume and its standard error, which should be `precision` unless
    that takes more than `work` evaluations of the gauge.

    `gauges` makes a new gauge for each set of rows, and the body is about the ball times `frame`.
    """
    random, dim = np.random.default_rng(seed), len(frame)
    scouts = Chains(gauges(), frame, _SCOUTS, random)
    scouts.warm_up()
    frame = scouts.frame

    def rays() -> Tensor:
        """Return the logarithms of the weights g⁻ᵈ of a new scrambled Sobol set."""
        u = frame.new_tensor(Sobol().arrays(dim, _RAYS, int(random.integers(2**62)), 1)[0])
        return -dim * gauges()(u @ frame)[0].log()

    # Under the chains' law, the mean weight is the mean square over the mean under the uniform one.
    reach = (scouts.boundary @ torch.linalg.inv(frame)).norm(dim=1)
    first = rays()
    if _log_mean(dim * reach.log()) - _log_mean(first) < math.log(_TAME):
        found = [_log_mean(rays()) for _ in range(_LEAST_BATCHES)]
        while _mean_and_error(found)[1] > precision and len(found) * _RAYS < work:
            found += [_log_mean(rays()) for _ in range(len(found) // 2)]
    else:
        found, spent = [], 0
        frame = frame * math.exp(float(first.mean()) / dim)
        while (
            not found
            or _effective(found) < _LEAST_EFFECTIVE
            or (_mean_and_error(found)[1] > precision and spent < work)
        ):
            weights, evaluations = _annealed(gauges(), frame, random)
            found, spent = found + weights, spent + evaluations
    mean, error = _mean_and_error(found)
    return mean + math.log(ball_volume(dim)) + float(torch.linalg.slogdet(frame)[1]), error


def _log_mean(logarithms: Tensor) -> float:
    return float(logarithms.logsumexp(0)) - math.log(len(logarithms))


def _mean_and_error(logarithms: list[float]) -> tuple[float, float]:
    """Return the logarithm of the mean of independent estimates, and its standard error."""
    values = np.exp(np.subtract(logarithms, max(logarithms)))
    error = values.std(ddof=1) / values.mean() / math.sqrt(len(values))
    return max(logarithms) + math.log(values.mean()), float(error)


def _effective(logarithms: list[float]) -> float:
    values = np.exp(np.subtract(logarithms, max(logarithms)))
    return float(values.sum() ** 2 / (values @ values))


def _annealed(gauge: Gauge, frame: Tensor, random: np.random.Generator) -> tuple[list[float], int]:
    """Return the log-weights of independent chains, whose mean is the body's volume over that of
    the ellipsoid of the `frame`; and the number of evaluations."""
    dim, share, evaluations = len(frame), 0.0, 0

    def own(x: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal evaluations
        evaluations += len(x)
        values, gradients = gauge(x @ frame)
        return values, gradients @ frame.mT

    def mixed(x: Tensor, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        q = ((1 - share) * x.square().sum(1) + share * values**2).sqrt()
        return q, ((1 - share) * x + share * values[:, None] * gradients) / q[:, None]

    chains = Chains(lambda x: (x.norm(dim=1), unit(x)), frame.new_ones(dim).diag(), _CHAINS, random)
    chains.gauge, weights = lambda x: mixed(x, *own(x)), torch.zeros_like(chains.values)
    while share < 1:
        before, body = chains.values, own(chains.x)
        rates = dim / 2 * (body[0] ** 2 - chains.x.square().sum(1)) / before**2
        share = min(share + min(_INCREMENT / float(rates.std()), _LONGEST_STRIDE), 1.0)
        chains.values, chains.gradients = mixed(chains.x, *body)
        weights -= dim * (chains.values / before).log()
        chains.tune(chains.move(_LEAPS))
    return weights.tolist(), evaluations
