"""Split conformal prediction, and the intervals of shares.

A new score that is exchangeable with n others is at most the k-th smallest of them with the
probability k/(n + 1), or more if scores can be equal. Given those n, the probability follows the
distribution Beta(k, n + 1 − k).
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

_TAILS = (0.025, 0.975)
"""All intervals hold with 95 % probability."""


def _exact(share: float) -> Fraction:
    """Return the decimal fraction that the user has written, which rounding may have raised."""
    return Fraction(share).limit_denominator(10**12)


def rank_for(share: float, count: int) -> int:
    """Return the least k that guarantees this share; it exceeds `count` if that is too small."""
    return math.ceil(_exact(share) * (count + 1))


def fewest_for(share: float) -> int:
    """Return the least number of scores that can guarantee a share below 1."""
    return max(math.ceil(_exact(share) / (1 - _exact(share))), 1)


def threshold(scores: np.ndarray, share: float) -> float:
    """Return the value that a new score stays at or below with at least this probability."""
    index = rank_for(share, len(scores)) - 1
    return float(np.partition(scores, index)[index])


def spread_of(share: float, count: int) -> tuple[float, float]:
    """Return the interval of the share that one calibration with so many scores achieves."""
    from scipy.special import betaincinv

    rank = rank_for(share, count)
    low, high = betaincinv(rank, count + 1 - rank, _TAILS)
    return float(low), float(high)


def share_interval(events: int, count: int) -> tuple[float, float]:
    """Return Clopper and Pearson's interval for the probability of an event."""
    from scipy.special import betaincinv

    low = betaincinv(events, count - events + 1, _TAILS[0]) if events else 0.0
    high = betaincinv(events + 1, count - events, _TAILS[1]) if events < count else 1.0
    return float(low), float(high)
