"""The local optima of an inner search, and what training remembers of them from body to body."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from convexnet.functionals.derived.spaces import Chart

_RESCAN, _MOVED = 8, 0.04
"""Training repeats the scan every `_RESCAN` bodies. If there are several basins, it also does once
the body has moved by the share `_MOVED` of its width, since a new basin may have opened."""

Start = tuple[list[Chart], np.ndarray | None]
"""The start of a descent: a chart for each variable, and the metric of an earlier descent there."""


class Optimum(NamedTuple):
    """The end of one descent, with `charts` around it.

    `place` is a vector by which optima are compared. `value` is differentiable in the body, `unit`
    is the scale of the loss, and `predicted` the decrease that the descent still predicted.
    `curvature` is its last metric. A `flaw` says why the point is no optimum.
    """

    charts: list[Chart]
    place: np.ndarray
    loss: float
    unit: float
    value: Tensor
    predicted: float
    curvature: np.ndarray | None
    flaw: str | None = None


@dataclass
class Memory:
    """What training hands on from body to body: the charts and metrics of the optimisers."""

    followed: list[Start] = field(default_factory=list)
    bodies: int = 0
    scanned: np.ndarray | None = None
    """The support values (2, m) of the body of the last scan, in opposite directions."""
    multimodal: bool = False
    """Whether a scan has found several basins."""

    def wants_a_scan(self, supports: np.ndarray) -> bool:
        """Tell whether a new scan is due for the body with these support values."""
        if self.scanned is None or self.bodies % _RESCAN == 0:
            return True
        moved = np.abs(supports - self.scanned) / supports.sum(0)
        return self.multimodal and bool(moved.max() > _MOVED)
