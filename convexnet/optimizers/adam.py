"""Adam with a cosine schedule. With a random quadrature it sees new nodes at every step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch

from convexnet.optimizers.driver import Effort, Iterate, Optimizer
from convexnet.optimizers.objective import Objective
from convexnet.settings import setting


@dataclass
class Adam(Optimizer):
    """Adam's method. `lr` is the learning rate, which a short warm-up and a cosine schedule
    multiply."""

    name: ClassVar[str] = "adam"
    effort: ClassVar[Effort] = Effort.FIRST_ORDER
    window: ClassVar[int] = 2000

    lr: float = setting(0.01, above=0)

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        x, rate = start.x, self.lr
        _, gradient = objective.value_and_gradient(x)
        mean, square = torch.zeros_like(x), torch.zeros_like(x)
        for step in range(1, steps + 1):
            mean, square = mean.lerp(gradient, 0.1), square.lerp(gradient.square(), 0.01)
            size = (square / (1 - 0.99**step)).sqrt()
            # A relative floor, where the usual 1e-8 would freeze a loss of small scale.
            size += 1e-4 * size.max() + torch.finfo(x.dtype).tiny
            schedule = min(step / 20, 1) * (1 + math.cos(math.pi * (step - 1) / steps)) / 2
            direction = schedule * mean / (1 - 0.9**step) / size
            if objective.resample:
                objective.resample()
            for _ in range(30):
                loss, gradient = objective.value_and_gradient(x - rate * direction)
                if math.isfinite(loss):
                    break
                rate /= 2
            else:
                return
            x, rate = x - rate * direction, min(1.05 * rate, self.lr)
            yield Iterate(x, loss)
