"""A periodogram over frequencies and poles, by linear least squares.

The brightness is linear in the body's area per normal. Expanded in spherical harmonics and
linearised at the ball, the logarithm of the brightness is Σ c_lm K_lm(t) exp(−i m φ(t)), plus a
constant for each curve. K depends only on the pole, and φ is the angle of rotation. So the best
shape for a given spin costs one small Cholesky factorisation.

A slight change of the frequency turns all points of a night alike. The Gram matrix of each night is
therefore formed once for a whole band of frequencies, and only multiplied by phases.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import null_space
from scipy.special import lpmv

from convexnet.problems.lightcurves.photometry import LAMBERT, PHASE, Photometry
from convexnet.quadrature.sphere import spread

_HARMONICS = [(degree, m) for degree in (2, 3, 4) for m in range(-degree, degree + 1)]
"""The area per normal of a closed surface has no part of degree 1."""
_ORDERS = np.array([m for _, m in _HARMONICS] + [0, 0, 0])
"""The order m of each column. The last three are two of the phase function, and the data."""
TURNING, UNKNOWNS = int(np.count_nonzero(_ORDERS)), len(_ORDERS) - 1
POLES = spread(3, 200)
"""The poles that are tried. They lie about 14° apart."""
_NORMALS = spread(3, 300)
_RIDGE = 0.03
"""The weight of the squared coefficients beside the mean χ². Those of a convex body are below 2."""
_PIECE, _DRIFT = 12.0, 0.1
"""A night is cut into pieces of at most so many hours. Within one, a band's frequencies may
differ from its middle by this angle of rotation, in radians."""
BAND = 2 * _DRIFT / (math.pi * _PIECE)
"""The widest band of frequencies, in turns per hour, for one call of `Periodogram.misfits`."""
_FEW = 5
"""Calibrated curves with fewer points share one constant. Any other curve has its own."""


class Periodogram:
    """The linear model of the `chosen` points (indices), which have these `deviations`."""

    def __init__(self, photometry: Photometry, deviations: np.ndarray, chosen: np.ndarray) -> None:
        curves = photometry.curves
        short = photometry.calibrated & (np.bincount(curves.curve) < _FEW)[curves.curve]
        groups = np.where(short, -1, curves.curve)
        rows = chosen[np.lexsort([curves.dates[chosen], photometry.nights[chosen], groups[chosen]])]
        self.hours = 24 * (curves.dates[rows] - photometry.epoch)
        self.weights = 1 / deviations[rows] / math.sqrt(len(rows))

        _, firsts, night = np.unique(photometry.nights[rows], True, True)
        piece = (self.hours - self.hours[firsts][night]) // _PIECE
        self.starts = np.flatnonzero(np.append(True, (np.diff(night) != 0) | (np.diff(piece) != 0)))
        self.ends = np.append(self.starts[1:], len(rows))
        self.middles = (self.hours[self.starts] + self.hours[self.ends - 1]) / 2
        self.group_starts = np.unique(groups[rows][self.starts], return_index=True)[1]
        self.totals = np.add.reduceat(self.weights**2, self.starts[self.group_starts])
        self.freedom = len(rows) - len(self.totals) - UNKNOWNS

        seen, lit = ((x[rows] @ _NORMALS.T).clip(1e-12) for x in (curves.earth, curves.sun))
        scattered = seen * lit * (1 / (seen + lit) + LAMBERT)
        ball, angles = scattered.sum(1), photometry.angles[rows]
        self.shares = scattered / ball[:, None]
        surge = np.exp(-angles / PHASE["phase_width"][0])
        self.others = np.column_stack([angles, surge, np.log(curves.brightness[rows] / ball)])
        self.others[:, -1] -= self.others[:, -1].mean()

    def _columns(self, pole: np.ndarray) -> np.ndarray:
        """Return the weighted columns (m, p) of a body that has not turned about this pole."""
        first = null_space(pole[None])[:, 0]
        azimuths = np.arctan2(_NORMALS @ np.cross(pole, first), _NORMALS @ first)
        degrees, orders = np.array(_HARMONICS).T
        heights = lpmv(np.abs(orders), degrees, (_NORMALS @ pole).clip(-1, 1)[:, None])
        harmonics = (
            heights / np.mean(heights**2, 0) ** 0.5 * np.exp(1j * np.outer(azimuths, orders))
        )
        kernels = (self.shares @ harmonics.view(float)).view(complex)
        return np.hstack([kernels, self.others]) * self.weights[:, None]

    def misfits(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the least mean χ² (frequencies, poles), for frequencies within one `BAND`."""
        middle = (frequencies.min() + frequencies.max()) / 2
        turned = np.exp(-2j * math.pi * middle * np.outer(self.hours, _ORDERS))
        further = np.exp(-2j * math.pi * np.outer(frequencies - middle, self.middles))
        differences = _ORDERS - _ORDERS[:, None]
        phases = {int(m): further**m for m in np.unique(differences)}
        by_column = np.stack([phases[m] for m in _ORDERS], -1)
        found = np.empty((len(frequencies), len(POLES)))
        places = differences.argsort(None, kind="stable").argsort().reshape(differences.shape)
        for number, pole in enumerate(POLES):
            columns = self._columns(pole) * turned
            pieces = np.split(columns, self.starts[1:])
            own = np.stack([piece.conj().T @ piece for piece in pieces])
            products = np.hstack([phase @ own[:, differences == m] for m, phase in phases.items()])
            grams = products.take(places, 1)
            sums = np.add.reduceat(columns * self.weights[:, None], self.starts) * by_column
            found[:, number] = self._least(grams, sums)
        return found

    def without_rotation(self) -> float:
        """Return the least mean χ² of a body that looks the same however it is turned."""

        def misfit(pole: np.ndarray) -> float:
            columns = self._columns(pole)[:, _ORDERS == 0]
            sums = np.add.reduceat(columns * self.weights[:, None], self.starts)
            return float(self._least((columns.conj().T @ columns)[None], sums[None])[0])

        return min(map(misfit, POLES))

    def _least(self, grams: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Eliminate the curves' constants from the Gram matrices, given each piece's weighted sums
        of the columns. The last pivot is then the least sum of squares. `grams` is overwritten."""
        if len(self.group_starts) < sums.shape[1]:
            sums = np.add.reduceat(sums, self.group_starts, axis=1)
        sums = sums / np.sqrt(self.totals)[:, None]
        grams -= sums.conj().swapaxes(1, 2) @ sums
        np.einsum("fii->fi", grams)[:] += [*[_RIDGE] * (grams.shape[1] - 1), 1e-6]
        return np.linalg.cholesky(grams)[:, -1, -1].real ** 2
