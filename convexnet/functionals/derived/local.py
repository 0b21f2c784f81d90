"""One descent of an inner search, in the coordinates of its charts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.functionals.derived.spaces import Chart
from convexnet.optimizers.bundle import Descent, Probe, descend
from convexnet.quadrature.rule import array

_STEPS = 80


class Local:
    """One descent, in the joint coordinates z of the variables' charts.

    `function` takes the charts' values as tensors, and the charts. The loss is its value times
    `sign`, divided by `unit`, which is the scale of the value at the start.
    """

    def __init__(
        self,
        charts: list[Chart],
        function: Callable[[list[Tensor], list[Chart]], Tensor | None],
        tensor: Callable[[np.ndarray], Tensor],
        sign: int,
        keeps_graph: bool,
    ) -> None:
        self.charts, self.function, self.tensor = charts, function, tensor
        self.sign, self.keeps_graph, self.unit = sign, keeps_graph, 0.0
        self.ends = np.cumsum([chart.size for chart in charts])

    def descended(
        self, curvature: np.ndarray | None, enough: Callable[[Probe, float], bool]
    ) -> Descent | None:
        """Run the bundle method from z = 0. Return None if the function has no value there."""
        start = self._probe(np.zeros(self.ends[-1]))
        return None if start is None else descend(self._probe, start, enough, _STEPS, curvature)

    def moved(self, z: np.ndarray, widened: bool = False) -> list[Chart]:
        """Return new charts that are centred at z."""
        return [
            chart.widened(part) if widened else chart.around(part) for chart, part in self._split(z)
        ]

    @staticmethod
    def value(descent: Descent) -> Tensor:
        """Return the best value, with the derivative in the body of the stationary mixture."""
        mixed: Any = sum(share * probe.result for share, probe in descent.mixture)
        return descent.best.result.detach() + (mixed - mixed.detach())

    def _split(self, z: np.ndarray) -> list[tuple[Chart, np.ndarray]]:
        return list(zip(self.charts, np.split(z, self.ends[:-1]), strict=True))

    def _probe(self, z: np.ndarray) -> Probe[Tensor] | None:
        pairs = self._split(z)
        leaves = [self.tensor(chart.at(part)).requires_grad_() for chart, part in pairs]
        value = self.function(leaves, self.charts)
        if value is None:
            return None
        found: Any = [None] * len(leaves)
        if value.requires_grad:
            found = torch.autograd.grad(value, leaves, retain_graph=True, allow_unused=True)
        slopes = [
            np.zeros(len(part)) if gradient is None else chart.slopes(part, array(gradient))
            for (chart, part), gradient in zip(pairs, found, strict=True)
        ]
        slope = np.nan_to_num(np.concatenate(slopes))
        # A value may be next to 0 by chance, and then its slope tells its order.
        self.unit = self.unit or max(abs(value.item()), float(np.abs(slope).max()) / 3) or 1.0
        factor, result = self.sign / self.unit, value if self.keeps_graph else value.detach()
        return Probe(z, factor * value.item(), factor * slope, result)
