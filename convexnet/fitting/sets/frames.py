"""The coordinates in which samples are round, and the sets that need no training."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.io.samples import standardised
from convexnet.networks.sublinear import round_network

_CONCENTRATIONS, _FLAT = 3, 1e-6
"""The rounds in which a frame drops far points, and the ratio of its axes at which it stops."""
_MOST_ROWS = 100_000
"""So many rows fix a frame well enough."""


class Frame(NamedTuple):
    """The map x = center + matrix · y, from round coordinates y to the user's."""

    center: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> Frame:
        """Return the frame of the mean and the covariance. The columns are standardised first, so
        their units cost no digits."""
        center = points.mean(0)
        scales = np.abs(points - center).max(0) + np.finfo(float).tiny
        standard = (points - center) / scales
        deviations = np.maximum(standard.std(0), _FLAT)
        values, axes = np.linalg.eigh(np.cov((standard / deviations).T))
        root = axes * np.sqrt(values.clip(1e-15)) @ axes.T
        return cls(center, (scales * deviations)[:, None] * root)

    @classmethod
    def of_core(cls, points: np.ndarray, share: float) -> Frame:
        """Return the frame of the innermost share of the points, by the concentration steps of
        Rousseeuw and Van Driessen. Far points, which the set will leave out, then have no say."""
        points = points[:_MOST_ROWS]
        count = round(share * len(points))
        if count <= 4 * points.shape[1]:
            return cls.of(points)
        frame = None
        rounded = standardised(points)
        for _ in range(_CONCENTRATIONS):
            core = points[np.argsort(np.linalg.norm(rounded, axis=1))[:count]]
            if not np.ptp(core, axis=0).all():
                break
            if np.linalg.eigvalsh(np.corrcoef(standardised(core).T))[0] < (10 * _FLAT) ** 2:
                break
            frame = cls.of(core)
            rounded = frame.rounded(points)
        return frame or cls.of(points)

    def rounded(self, points: np.ndarray) -> np.ndarray:
        scales = np.abs(self.matrix).max(1)
        return (points - self.center) / scales @ np.linalg.inv(self.matrix / scales[:, None]).T

    def placed(self, body: Body) -> Body:
        """Return a body of the round coordinates in the user's."""
        center, matrix = map(body.center.new_tensor, self)
        return body.replace(center=center + matrix @ body.center, transform=matrix @ body.transform)

    def ellipsoid(self, like: Tensor) -> Body:
        """Return the image of the unit ball."""
        return GaugeBody(round_network(len(self.center), like), *map(like.new_tensor, self))


def box_of(points: np.ndarray, share: float) -> Frame:
    """Return the frame of a box along the axes, as an image of [−1, 1]ᵈ. Each side is the shortest
    interval that would give the share if the columns were independent."""
    ordered = np.sort(points, axis=0)
    count = max(int(np.ceil(share ** (1 / points.shape[1]) * len(points))), 2)
    first = (ordered[count - 1 :] - ordered[: len(points) - count + 1]).argmin(0)
    low, high = (np.take_along_axis(ordered, (first + k)[None], 0)[0] for k in (0, count - 1))
    low, high = np.where(high > low, (low, high), ordered[[0, -1]])
    return Frame((low + high) / 2, np.diag((high - low) / 2))
