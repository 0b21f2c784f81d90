"""The brightness of a spinning convex body (Kaasalainen and Torppa 2001), in DAMIT's conventions.

A direction enters the body's frame by R_z(φ) R_y(90° − β) R_z(λ), with φ = 2π (t − t₀)/P. With μ
and μ₀ the cosines to the Earth and the Sun, the brightness is f(α) ∫ μ μ₀ (1/(μ + μ₀) + 0.1) dA
over the part where both are positive. The phase function is f(α) = 1 + a exp(−α/d) + k α.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.io.lightcurves import LightCurves
from convexnet.networks.moments import blocks

LAMBERT = 0.1
"""The weight of Lambert's law beside Lommel and Seeliger's in the scattering law."""
PHASE = {"phase_amplitude": (0.5, 0.5), "phase_width": (0.1, 0.03), "phase_slope": (-0.5, 0.5)}
"""The prior mean and standard deviation of a, d and k in the phase function."""
_SPARSE = math.radians(3)
"""A relative curve whose phase angles span more needs the phase function too."""
_TINY = 1e-12
"""A stand-in for a cosine of 0, which suits single precision. The sums over the surface take most
of the time and are made in that precision, which is far finer than any photometry."""
_NIGHT = 0.5
"""Successive points of a curve that are more days apart than this belong to different nights."""


class _Tensors(NamedTuple):
    hours: Tensor
    directions: Tensor
    angles: Tensor
    factors: Tensor
    scaled_together: Tensor
    totals: Tensor


class Photometry:
    """A set of light curves, with the model of their brightness and its derivatives.

    The `measured` brightness has the mean 1 on each curve. The model is scaled to the same sum: on
    each relative curve, and on all calibrated ones together. `epoch` is t₀.
    """

    def __init__(self, curves: LightCurves) -> None:
        self.curves, index = curves, curves.curve
        self.epoch = float(round(np.mean(curves.dates)))
        self.span = 24 * float(np.ptp(curves.dates))
        self.angles = np.arccos((curves.sun * curves.earth).sum(1).clip(-1, 1))
        self.means = (np.bincount(index, curves.brightness) / np.bincount(index))[index]
        self.measured, self.calibrated = curves.brightness / self.means, curves.calibrated[index]
        self.together = np.unique(np.where(self.calibrated, -1, index), return_inverse=True)[1]
        widest = max(
            np.ptp(part) for part in np.split(self.angles, np.flatnonzero(np.diff(index)) + 1)
        )
        self.has_phase = bool(self.calibrated.any() or widest > _SPARSE)
        order = np.lexsort([curves.dates, index])
        breaks = (np.diff(index[order]) != 0) | (np.diff(curves.dates[order]) > _NIGHT)
        self.nights = np.append(0, breaks.cumsum())[order.argsort()]
        self._kept: dict[tuple[torch.device, torch.dtype], _Tensors] = {}

    def spacing(self, period: float) -> float:
        """Return the spacing of the misfit's local minima in the period: the change of the period
        that adds half a turn over the data's time span."""
        return period**2 / (2 * max(self.span, period))

    def _tensors(self, like: Tensor) -> _Tensors:
        if (key := (like.device, like.dtype)) not in self._kept:
            curves, tensor = self.curves, like.new_tensor
            self._kept[key] = _Tensors(
                tensor(24 * (curves.dates - self.epoch)),
                tensor(np.stack([curves.earth, curves.sun])),
                tensor(self.angles),
                tensor(np.where(self.calibrated, 1 / self.means, 1.0)),
                torch.as_tensor(self.together, device=like.device),
                tensor(np.bincount(self.together, self.measured)),
            )
        return self._kept[key]

    def _frames(self, parameters: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the Earth and the Sun in the body's frame (2, m, 3), the angles φ, and R_y R_z."""
        data = self._tensors(parameters["period"])
        longitude, latitude = (parameters[n].deg2rad() for n in ("pole_longitude", "pole_latitude"))
        cos, sin, zero = longitude.cos(), longitude.sin(), torch.zeros_like(longitude)
        outward, up = torch.stack([cos, sin, zero]), torch.stack([zero, zero, zero + 1])
        rows = latitude.sin() * outward - latitude.cos() * up, torch.stack([-sin, cos, zero])
        tilt = torch.stack([*rows, latitude.cos() * outward + latitude.sin() * up])
        turns = 2 * math.pi * data.hours / parameters["period"]
        return _turned(data.directions @ tilt.mT, turns), turns, tilt

    def _phase(self, parameters: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return each point's factor (m,), and the derivatives (m, 3 or 0) of its logarithm."""
        data = self._tensors(parameters["period"])
        if not self.has_phase:
            return data.factors, data.factors.new_zeros(len(data.factors), 0)
        (a, d, k), angles = (parameters[name] for name in PHASE), data.angles
        surge = (-angles / d).exp()
        phase = 1 + a * surge + k * angles
        slopes = torch.stack([surge, a * surge * angles / d**2, angles], 1)
        return data.factors * phase, slopes / phase[:, None]

    def _sums(self, values: Tensor) -> Tensor:
        """Return for each point the sum over all that are scaled with it."""
        data = self._tensors(values)
        sums = values.new_zeros(len(data.totals), *values.shape[1:])
        return sums.index_add(0, data.scaled_together, values)[data.scaled_together]

    def brightness(self, normals: Tensor, areas: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        """Return the model's brightness (m,) before `scales` is applied. On a calibrated curve it
        is divided by the curve's measured mean."""
        directions, parts = self._frames(parameters)[0].float(), []
        columns, weights = normals.mT.float(), areas.float()
        for part in blocks(directions.shape[1], len(normals), normals):
            seen, lit = (directions[:, part] @ columns).clamp_min(_TINY)
            product = seen * lit
            parts.append(torch.addcdiv(LAMBERT * product, product, seen + lit) @ weights)
        return torch.cat(parts).to(areas) * self._phase(parameters)[0]

    def scales(self, brightness: Tensor) -> Tensor:
        """Return the factors (m,) that give the model the same sums as the measured brightness."""
        data = self._tensors(brightness)
        return data.totals[data.scaled_together] / self._sums(brightness)

    def derivatives(
        self, normals: Tensor, areas: Tensor, slopes: Tensor, parameters: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the scaled brightness and its Jacobian, as `ForwardModel.derivatives` does.

        A small turn ω of the body changes the brightness by ω times the torque Σ
        gradient × direction, over the Earth and the Sun.
        """
        directions, turns, tilt = self._frames(parameters)
        columns = torch.cat([areas[:, None], slopes], 1).float()
        vectors, single, across = (
            (areas[:, None] * normals).float(),
            directions.float(),
            normals.mT.float(),
        )
        values, gradients = [], []
        for part in blocks(directions.shape[1], len(normals), normals):
            seen, lit = (single[:, part] @ across).relu_()
            product, inverse = seen * lit, (seen + lit).add_(_TINY).reciprocal_()
            both = product.sign()
            pulls = ((x * inverse).square_().add_(x, alpha=LAMBERT).mul_(both) for x in (lit, seen))
            gradients.append(torch.stack([pull @ vectors for pull in pulls]))
            values.append(product.mul_(inverse.add_(LAMBERT)) @ columns)
        torque = torch.linalg.cross(torch.cat(gradients, 1).to(areas), directions).sum(0)
        before = _turned(torque, -turns)
        by_spin = [(before @ tilt[:, 2]).deg2rad(), -before[:, 1].deg2rad()]
        by_spin.append(-torque[:, 2] * turns / parameters["period"])
        (factors, by_phase), own = self._phase(parameters), torch.cat(values).to(areas)
        rows = (
            torch.cat([own, torch.stack(by_spin, 1), own[:, :1] * by_phase], 1) * factors[:, None]
        )
        rows = rows * self.scales(rows[:, 0])[:, None]
        sums = self._sums(rows)
        return rows[:, 0], rows[:, 1:] - rows[:, :1] * sums[:, 1:] / sums[:, :1]


def _turned(vectors: Tensor, angles: Tensor) -> Tensor:
    """Apply R_z, which turns the axes by the angles (m,), to vectors (..., m, 3)."""
    (x, y, z), cos, sin = vectors.unbind(-1), angles.cos(), angles.sin()
    return torch.stack([cos * x + sin * y, cos * y - sin * x, z], -1)


def pole_of(longitude: float, latitude: float) -> np.ndarray:
    around, up = np.radians([longitude, latitude])
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
