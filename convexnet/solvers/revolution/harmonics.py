"""The spectrum of a body of revolution, from plane problems on its half-section.

A mode is v(r, z) Y(ω), where Y is a spherical harmonic of the degree m on the sphere S^(d−2) about
the axis. Then v is a mode for the weight r^(d−2) and the further term m (m + d − 3) v² / r² in the
energy. Its eigenvalue counts once for each harmonic of that degree, and rises with m.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import array, unit
from convexnet.solvers.conditions import Boundary, Condition, condition_of
from convexnet.solvers.iterative import EXACTLY, NEAR
from convexnet.solvers.solver import Discretization, Spectrum


def multiplicity(degree: int, dim: int) -> int:
    """Return the number of independent harmonics of this degree about an axis in ℝᵈ."""
    lower = math.comb(degree + dim - 4, dim - 2) if degree > 1 else 0
    return math.comb(degree + dim - 2, dim - 2) - lower


class _Mode(NamedTuple):
    value: float
    degree: int
    number: int


class ByHarmonics(Discretization):
    """A discretisation of the half-section. A subclass gives the `modes` of one degree."""

    need = EXACTLY

    def modes(self, body: Body, degree: int, count: int, condition: Condition) -> Spectrum:
        """Return the lowest modes of one degree, as functions on the half-section."""
        raise NotImplementedError

    def spectrum(self, body: Body, count: int, boundary: Boundary = "dirichlet") -> Spectrum:
        """Return the eigenvalues with their multiplicities. Training gets all that are near the
        highest needed one, which may be more than `count`."""
        parts, modes, highest = self._solved(body, count, condition_of(boundary))
        if self.need.spare:
            count = max(count, sum(mode.value <= highest for mode in modes))
        modes = modes[:count]

        def mode(index: int, radii: Tensor, rays: Tensor) -> Tensor:
            _, degree, number = modes[index]
            azimuths = unit(rays[:, :-1])
            harmonic = torch.cos(degree * torch.atan2(azimuths[:, 1], azimuths[:, 0]))
            harmonic = harmonic * azimuths[:, :2].norm(dim=1) ** degree
            return parts[degree].mode(number, radii, rays) * harmonic

        def quotients(mixtures: Tensor) -> Tensor:
            """Modes of different degrees are orthogonal in every form."""
            total = torch.zeros_like(mixtures[:, 0])
            for degree, part in enumerate(parts):
                own = np.zeros((len(modes), len(part.values)))
                for row, each in enumerate(modes):
                    if each.degree == degree:
                        own[row, each.number] = 1
                shares = mixtures @ mixtures.new_tensor(own)
                if part.quotients and (used := shares.any(1)).any():
                    safe = shares.where(used[:, None], 1.0)
                    total = total + shares.square().sum(1) * part.quotients(safe)
            return total / mixtures.square().sum(1)

        values = torch.stack([parts[each.degree].values[each.number] for each in modes])
        distinct = [row for row, each in enumerate(modes) if not row or each != modes[row - 1]]
        return Spectrum(values, mode, quotients, distinct)

    def _solved(
        self, body: Body, count: int, condition: Condition
    ) -> tuple[list[Spectrum], list[_Mode], float]:
        """Return the spectrum of each degree, all their modes in order and with their copies, and
        the value up to which none is missing."""
        needed = max(count - self.need.spare, 1)
        parts: list[Spectrum] = []
        degree, wanted = 0, min(needed, math.isqrt(needed) + 2) + bool(self.need.spare)
        while True:
            parts[degree : degree + 1] = [self.modes(body, degree, wanted, condition)]
            values = [array(part.values) for part in parts]
            modes = sorted(
                _Mode(value, degree, number)
                for degree, own in enumerate(values)
                for number, value in enumerate(own)
                for _ in range(min(multiplicity(degree, body.dim), count))
            )
            highest = modes[needed - 1].value if len(modes) >= count else math.inf
            highest += NEAR * abs(highest) if self.need.spare else 0.0
            # A degree's lowest value bounds those of the next, unless a constant mode was lower.
            left_out = len(parts) == 1 and condition.skip > 0
            if values[-1][0] < highest or left_out:
                degree = len(parts)
                wanted = math.ceil(needed / multiplicity(degree, body.dim)) + bool(self.need.spare)
            elif short := [degree for degree, own in enumerate(values) if own[-1] < highest]:
                degree, wanted = short[0], 2 * len(values[short[0]])
            else:
                return parts, modes, highest
