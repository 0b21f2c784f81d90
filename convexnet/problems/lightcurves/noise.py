"""The noise of each light curve, from its scatter within nights, and the weights that follow."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from convexnet.problems.lightcurves.photometry import Photometry

_WINDOW, _MOST_TURN = 5, 1 / 4
"""The scatter is that of `_WINDOW` successive points about a cubic, where they span at most this
share of a turn. Over a longer time a cubic does not follow the light curve itself."""
_POOLING = 4
"""A curve's variance is drawn towards the typical one, as if by so many further windows."""
_USUAL_MISFIT = 0.01
"""What a convex model usually leaves beyond the noise. It serves until there is a fit."""
_LEAST_MISFIT = 0.004
"""The rules and the network's size leave about this much even on exact data."""


class Noise:
    """The relative noise of the curves of a body with about this period.

    `levels` holds it for each curve, and is NaN where no night has enough points in a row.
    `bounds` has it for those too whose points lie so far apart that the curve adds to the scatter.
    """

    def __init__(self, photometry: Photometry, period: float) -> None:
        self.photometry, self.curve = photometry, photometry.curves.curve
        self.sizes = np.bincount(self.curve)
        self.levels = self._pooled(*_squared_scatter(photometry, period))
        self.known = np.isfinite(self.levels)
        coarse = self._pooled(*_squared_scatter(photometry, np.inf))
        self.bounds = np.where(self.known, self.levels, coarse)

    def _pooled(self, curves: np.ndarray, squares: np.ndarray) -> np.ndarray:
        counts = np.bincount(curves, minlength=len(self.sizes))
        sums = np.bincount(curves, squares, len(self.sizes))
        typical = np.median(sums[counts > 0] / counts[counts > 0]) if counts.any() else 0.0
        pooled = np.sqrt((sums + _POOLING * typical) / (counts + _POOLING))
        return np.where(counts > 0, pooled, np.nan)

    def _mean_squares(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.curve, values**2) / self.sizes

    def first_deviations(self) -> np.ndarray:
        """Return each point's deviation before any fit. Of a survey's curve, with about one point
        a night, half of the whole variance is taken for noise."""
        typical = np.median(self.levels[self.known]) if self.known.any() else 0.0
        firsts = np.unique(self.photometry.nights, return_index=True)[1]
        sparse = self.sizes < 3 * np.bincount(self.curve[firsts])
        halves = np.sqrt(self._mean_squares(self.photometry.measured - 1) / 2)
        others = np.where(sparse, np.maximum(halves, typical), typical)
        return np.hypot(np.where(self.known, self.levels, others), _USUAL_MISFIT)[self.curve]

    def deviations(self, residuals: np.ndarray) -> np.ndarray:
        """Return each point's deviation, given a fit's residuals. As in a model of random effects,
        all curves have one variance in common beyond their noise. A curve of unknown noise has the
        variance of its own residuals."""
        squares, noise = self._mean_squares(residuals), self.levels**2
        typical = np.median(squares[self.known] if self.known.any() else squares)
        own = (self.sizes * squares + _POOLING * typical) / (self.sizes + _POOLING)
        common = np.median((squares - noise)[self.known]) if self.known.any() else 0.0
        variances = np.where(self.known, noise + max(common, 0.0), np.maximum(own, typical))
        return np.sqrt(variances + _LEAST_MISFIT**2)[self.curve]

    def compared(self, residuals: np.ndarray) -> dict[str, float | None]:
        """Return the RMS `noise`, and the RMS of the residuals in units of their curve's noise.
        Both are over the curves whose noise has a bound, and None if there are none."""
        own = np.isfinite(self.bounds)[self.curve]
        if not own.any():
            return {"noise": None, "residual_over_noise": None}
        levels = self.bounds[self.curve][own]
        ratios = residuals[own] / np.hypot(levels, _LEAST_MISFIT)
        return {
            "noise": float(np.mean(levels**2) ** 0.5),
            "residual_over_noise": float(np.mean(ratios**2) ** 0.5),
        }


def _squared_scatter(photometry: Photometry, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the curve of each usable window, and its squared residual from a cubic. That has one
    degree of freedom, so its mean is the variance of white noise."""
    curves = photometry.curves
    order = np.lexsort([curves.dates, photometry.nights])
    windows = sliding_window_view(order, _WINDOW)
    nights, hours = photometry.nights[windows], 24 * curves.dates[windows]
    usable = (nights[:, 0] == nights[:, -1]) & (np.ptp(hours, axis=1) <= _MOST_TURN * period)
    windows, hours = windows[usable], hours[usable] - hours[usable].mean(1, keepdims=True)
    times = hours / np.abs(hours).max(1, keepdims=True, initial=1e-12)
    contrasts = np.linalg.svd(times[..., None] ** np.arange(_WINDOW - 1))[0][..., -1]
    return curves.curve[windows[:, 0]], (contrasts * photometry.measured[windows]).sum(1) ** 2
