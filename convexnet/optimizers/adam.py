"""Adam with a schedule. With a random quadrature it sees new nodes at every step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch

from convexnet.errors import InputError
from convexnet.optimizers.driver import Effort, Iterate, Optimizer
from convexnet.optimizers.objective import Objective
from convexnet.settings import check_value, setting

_SCHEDULES: dict[str, Callable[[float, float], float]] = {
    "cosine": lambda done, last: last + (1 - last) * (1 + math.cos(math.pi * done)) / 2,
    "linear": lambda done, last: 1 - (1 - last) * done,
    "exponential": lambda done, last: last**done,
    "constant": lambda done, last: 1.0,
}
"""The factor on the rate, from the share of a stage that is done and the factor at its end."""
_EXPONENTIAL_END = 0.01
"""The last factor of an exponential schedule, which cannot reach 0, if none is given."""
_RELATIVE_EPS = 1e-4
_HALVINGS, _RECOVERY = 30, 1.05
"""A step to a loss that is not finite is halved, and the rate then recovers by this factor."""


@dataclass
class Adam(Optimizer):
    """Adam's method, with the `betas` and the decoupled `weight_decay` of `torch.optim.AdamW`.

    In each stage the rate rises to `lr` over `warmup` steps, and falls by the `schedule` to
    `final_lr`; null is 0, or lr/100 for an exponential one. A null `eps` is relative to the largest
    gradient, since the usual 1e-8 would freeze a loss of small scale. `clip` limits the gradient's
    norm.

    Args:
        steps: The budget of steps for the whole run; None sets no limit.
        seconds: The budget of time for the whole run; None sets no limit.
        tolerance: The relative decrease at which a stage ends; None lets the problem choose.
        lr: The highest learning rate.
        schedule: `cosine`, `linear`, `exponential` or `constant`.
        warmup: The steps over which the rate rises.
        final_lr: The rate at the end of a stage.
        betas: The decay rates of the two moments.
        eps: What is added to the root of the second moment.
        weight_decay: The decoupled decay of the weights.
        clip: The largest norm of a gradient.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> optimizer = cn.Adam(lr=0.003, schedule="linear", steps=500)
    """

    name: ClassVar[str] = "adam"
    effort: ClassVar[Effort] = Effort.FIRST_ORDER
    window: ClassVar[int] = 2000

    lr: float = setting(0.01, above=0)
    schedule: str = setting("cosine", among=("cosine", "linear", "exponential", "constant"))
    warmup: int = setting(20, least=0)
    final_lr: float | None = setting(None, least=0)
    betas: Sequence[float] = (0.9, 0.99)
    eps: float | None = setting(None, least=0)
    weight_decay: float = setting(0.0, least=0)
    clip: float | None = setting(None, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value("optimizer.betas", self.betas, "list", {})
        if len(self.betas) != 2 or not all(
            isinstance(beta, int | float) and 0 <= beta < 1 for beta in self.betas
        ):
            raise InputError(
                f"optimizer.betas must be two numbers from 0 to below 1, not {list(self.betas)}"
            )
        self.betas = tuple(self.betas)
        if self.final_lr is not None and self.schedule == "constant":
            raise InputError(
                "optimizer.final_lr has no effect on a constant schedule; leave it out"
            )
        if self.final_lr == 0 and self.schedule == "exponential":
            raise InputError("an exponential schedule never reaches 0; raise optimizer.final_lr")

    def factor(self, step: int, steps: int) -> float:
        """Return the factor on `lr` at a step, which counts from 1."""
        default = _EXPONENTIAL_END if self.schedule == "exponential" else 0.0
        last = default if self.final_lr is None else self.final_lr / self.lr
        warm = min(step / max(self.warmup, 1), 1)
        return warm * _SCHEDULES[self.schedule]((step - 1) / steps, last)

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        x, rate, (first, second) = start.x, self.lr, self.betas
        _, gradient = objective.value_and_gradient(x)
        mean, square = torch.zeros_like(x), torch.zeros_like(x)
        for step in range(1, steps + 1):
            if self.clip:
                gradient = gradient * (self.clip / gradient.norm()).clamp_max(1.0)
            mean = mean.lerp(gradient, 1 - first)
            square = square.lerp(gradient.square(), 1 - second)
            size = (square / (1 - second**step)).sqrt()
            size += _RELATIVE_EPS * size.max() if self.eps is None else self.eps
            direction = mean / (1 - first**step) / (size + torch.finfo(x.dtype).tiny)
            direction = self.factor(step, steps) * direction.add_(x, alpha=self.weight_decay)
            if objective.resample:
                objective.resample()
            for _ in range(_HALVINGS):
                loss, gradient = objective.value_and_gradient(x - rate * direction)
                if math.isfinite(loss):
                    break
                rate /= 2
            else:
                return
            x, rate = x - rate * direction, min(_RECOVERY * rate, self.lr)
            yield Iterate(x, loss)
