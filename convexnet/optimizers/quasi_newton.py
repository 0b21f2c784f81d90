"""The loop that BFGS and L-BFGS share, with a weak Wolfe search that also copes with kinks."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from convexnet.optimizers.driver import Iterate
from convexnet.optimizers.objective import Objective


class InverseHessian(Protocol):
    """An approximation H of the inverse Hessian, learnt from steps and the changes of the gradient
    along them."""

    def apply(self, gradient: Tensor) -> Tensor | None:
        """Return H g, or None while nothing is known."""

    def update(self, step: Tensor, change: Tensor) -> None: ...

    def forget(self) -> None: ...


def descend(
    objective: Objective, x: Tensor, memory: InverseHessian, first: float = 0.01
) -> Iterator[Iterate]:
    """Yield quasi-Newton iterates. Nothing here depends on the scale of the loss."""
    loss, gradient = objective.value_and_gradient(x)
    while True:
        direction = memory.apply(gradient)
        fresh = direction is None
        if direction is None:
            direction = gradient * (first * x.norm().clamp_min(1.0) / gradient.norm())
        found = weak_wolfe(objective, x, loss, gradient, -direction)
        if found is None:
            if fresh:
                return
            memory.forget()
            continue
        step, change = found[0] - x, found[2] - gradient
        if step @ change > torch.finfo(x.dtype).eps * step.norm() * change.norm():
            memory.update(step, change)
        x, loss, gradient = found
        yield Iterate(x, loss)


def weak_wolfe(
    objective: Objective, x: Tensor, loss: float, gradient: Tensor, direction: Tensor
) -> tuple[Tensor, float, Tensor] | None:
    """Find a step with sufficient decrease and a flatter slope (Lewis and Overton's bracketing).

    An infinite trial counts as too long. If the bracket closes first, the last step with
    sufficient decrease is returned, and None if there was none. No step is larger than x itself
    (or 1): far away, a discretised loss can be low and meaningless.
    """
    longest = x.abs().max().clamp_min(1.0) / direction.abs().max()
    slope, longest = torch.stack([gradient @ direction, longest]).tolist()
    if not slope < 0:
        return None
    noise = max(objective.noise, 4 * torch.finfo(x.dtype).eps * abs(loss))
    low, high, length, found = 0.0, math.inf, min(1.0, longest), None
    for attempt in range(40):
        trial = x + length * direction
        value, trial_gradient = objective.value_and_gradient(trial)
        if value < loss and value <= loss + 1e-4 * length * slope:
            low, found = length, (trial, value, trial_gradient)
            if length >= longest or float(trial_gradient @ direction) >= 0.9 * slope:
                break
        else:
            high = length
        if -slope * high < noise or (found and attempt >= 12):
            break
        if math.isinf(high):
            length = min(3 * length, longest)
        elif low > 0:
            length = (low + high) / 2
        else:
            parabola = -slope * length / (2 * (value - loss - slope * length))
            length *= min(max(parabola, 0.1), 0.5)
    return found


def damped(
    change: np.ndarray, image: np.ndarray, known: float, found: float
) -> tuple[np.ndarray, float]:
    """Powell's damping. `found` is the curvature that a gradient's `change` shows along a step, and
    `known` that of the step's `image` under the BFGS matrix. Return `change` and `found`, mixed
    with `image` and `known` so that the update stays positive definite."""
    if found < 0.2 * known:
        mix = 0.8 * known / (known - found)
        return mix * change + (1 - mix) * image, 0.2 * known
    return change, found
