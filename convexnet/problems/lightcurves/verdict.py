"""Whether a fit to light curves has found a spin at all."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_FALSE_ALARM = 0.01
"""A rotation counts as detected if noise alone would mimic it with less than this chance."""
_FAR_ABOVE = 3.0
"""A residual of more than so many times the noise is far above it. Real curves have errors that
last a night, which the scatter within it does not show."""


def no_fit(metrics: Mapping[str, Any]) -> str | None:
    """Return why the spin and the shape mean nothing, if they do."""
    least, greatest = metrics["period_range"]
    scanned = f"from {least:.7g} to {greatest:.7g} h"
    if period := metrics["better_period"]:
        return (
            f"a period of {period:.7g} h fits far better than any {scanned}; run again with "
            f"problem.period={period:.7g}"
        )
    if metrics["false_alarm"] > _FALSE_ALARM:
        return (
            f"no rotation is detected {scanned}: these {metrics['points']} points are too few, or "
            "vary too little, to tell any spin from a body that does not turn. Add data, or scan "
            "other periods with problem.period=[least,greatest]"
        )
    if (ratio := metrics["residual_over_noise"]) is not None and ratio > _FAR_ABOVE:
        return (
            f"the residual is {ratio:.1f} times the noise, so no spin {scanned} explains the "
            "curves. Scan other periods with problem.period=[least,greatest]; or the body "
            "tumbles, is far from convex, or changes its period, which the model does not cover"
        )
    return None


def undecided(metrics: Mapping[str, Any]) -> str | None:
    """Return why the spin is only one of several, if it is. The mirror pole does not count, as no
    data from within the ecliptic can rule it out."""
    if any(not (rival["told_apart"] or rival["mirror"]) for rival in metrics["poles"][1:]):
        return (
            "the data does not decide between this spin and a rival, and the standard errors hold "
            "only near this one; add curves, best from another apparition"
        )
    return None
