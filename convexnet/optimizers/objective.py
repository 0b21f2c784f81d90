"""What a minimiser may ask of a function of one flat vector."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible

BREAKDOWNS = (Inadmissible, np.linalg.LinAlgError, torch.linalg.LinAlgError)
"""What an evaluation raises where its variables describe no body, or none that can be measured."""


class Objective:
    """A differentiable loss. It is infinite wherever it is undefined or inadmissible.

    `resample`, if given, draws new random nodes; only stochastic methods call it. `noise` is a
    change of the loss too small for the gradient to predict; line searches give up there.

    Args:
        loss: A function from a flat vector to a scalar tensor.
        resample: A function that draws new random nodes.

    Example:
        >>> objective = cn.Objective(lambda x: x.square().sum())
    """

    noise = 0.0
    by_batches = False
    """Whether each value is that of another minibatch, so that the least one means nothing."""

    def __init__(
        self, loss: Callable[[Tensor], Tensor], resample: Callable[[], None] | None = None
    ) -> None:
        self.loss, self.resample = loss, resample
        self.evaluations = 0

    def value(self, x: Tensor) -> float:
        self.evaluations += 1
        try:
            with torch.no_grad():
                value = float(self.loss(x))
        except BREAKDOWNS:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        self.evaluations += 1
        x = x.detach().requires_grad_()
        try:
            with torch.enable_grad():
                loss = self.loss(x)
                (gradient,) = torch.autograd.grad(loss, x)
        except BREAKDOWNS:
            return math.inf, torch.zeros_like(x)
        # One transfer from the device tells whether the loss and the gradient are both finite.
        value = float(loss.detach() + 0 * gradient.sum())
        return (value, gradient) if math.isfinite(value) else (math.inf, torch.zeros_like(x))


class LeastSquares(Objective):
    """The loss Σ rᵢ². `jacobian(x)` yields blocks of rows (r, ∂r/∂x); autodiff is the default."""

    def __init__(
        self,
        residuals: Callable[[Tensor], Tensor],
        jacobian: Callable[[Tensor], Iterable[tuple[Tensor, Tensor]]] | None = None,
        resample: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(lambda x: residuals(x).square().sum(), resample)
        self.residuals = residuals
        self.jacobian = jacobian or (
            lambda x: [(residuals(x), torch.autograd.functional.jacobian(residuals, x))]
        )

    def normal_equations(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return JᵀJ and Jᵀr, without ever holding all of J."""
        self.evaluations += 1
        size = len(x)
        gram, gradient = x.new_zeros(size, size), x.new_zeros(size)
        # PyTorch has no symmetric product; panels of the lower triangle save almost half.
        panel = size if size < 256 or not x.is_cpu else 192
        for residuals, rows in self.jacobian(x):
            gradient += residuals @ rows
            for start in range(0, size, panel):
                stop = start + panel
                gram[start:stop, :stop].addmm_(rows[:, start:stop].mT, rows[:, :stop])
        return gram.tril() + gram.tril(-1).mT, gradient


def check_gradient(loss: Callable[[Tensor], Tensor], x: Tensor, step: float = 1e-5) -> float:
    """Return the relative gap between autograd and a central difference along the gradient and
    along a random direction. A right gradient of a smooth loss gives about 1e-6 or less.

    Args:
        loss: A function from a flat vector to a scalar tensor.
        x: The point.
        step: The step of the differences.

    Returns:
        The larger of the two relative gaps.

    Example:
        >>> cn.check_gradient(lambda x: x.sin().sum(), torch.ones(3, dtype=torch.float64)) < 1e-6
        True
    """
    objective = Objective(loss)
    value, gradient = objective.value_and_gradient(x)
    if not math.isfinite(value):
        raise Inadmissible("the loss is not finite at this point")
    if not gradient.any():
        return math.inf if objective.value(x + step) != value else 0.0
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device="cpu").to(x.device)
    gaps = []
    for direction in (gradient / gradient.norm(), noise / noise.norm()):
        rise = objective.value(x + step * direction) - objective.value(x - step * direction)
        gaps.append(abs(rise / (2 * step) - float((gradient * direction).sum())))
    return max(gaps) / float(gradient.norm())
