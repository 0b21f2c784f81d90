"""Levenberg–Marquardt for least squares, with geodesic acceleration (Transtrum and Sethna)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from convexnet import threads
from convexnet.errors import Inadmissible, InputError
from convexnet.optimizers.driver import Effort, Iterate, Optimizer
from convexnet.optimizers.objective import LeastSquares, Objective
from convexnet.settings import setting

_THREADED = 600
"""Above this number of parameters, several threads are worth having."""


@dataclass
class LevenbergMarquardt(Optimizer):
    """The Levenberg–Marquardt method. `damping` is the first multiple of the mean diagonal of JᵀJ
    that is added to it.

    Args:
        steps: The budget of steps for the whole run; None sets no limit.
        seconds: The budget of time for the whole run; None sets no limit.
        tolerance: The relative decrease at which a stage ends; None lets the problem choose.
        damping: The first damping.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> optimizer = cn.LevenbergMarquardt(steps=100)
    """

    name: ClassVar[str] = "lm"
    effort: ClassVar[Effort] = Effort.SECOND_ORDER
    window: ClassVar[int] = 3
    needs_residuals: ClassVar[bool] = True

    damping: float = setting(0.1, above=0)

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        if not isinstance(objective, LeastSquares):
            raise InputError("optimizer=lm needs a sum of squares; use bfgs, lbfgs or adam")
        (x, loss), damping = start, self.damping
        while True:
            with threads.all_if(len(x) > _THREADED):
                gram, gradient = objective.normal_equations(x)
            diagonal = gram.diagonal().clone()
            for attempt in range(12):
                gram.diagonal().copy_(diagonal + damping * diagonal.mean())
                factor, failed = torch.linalg.cholesky_ex(gram)
                trial = None if failed else _step(objective, Iterate(x, loss), gradient, factor)
                if trial is not None:
                    break
                damping *= 3 * 2**attempt
            else:
                return
            x, loss = trial
            damping = max(damping / (2 if attempt else 4), 10 * torch.finfo(x.dtype).eps)
            yield trial


def _step(objective: LeastSquares, at: Iterate, gradient: Tensor, factor: Tensor) -> Iterate | None:
    """Take the damped Gauss–Newton step v, bent back towards the valley that it leaves.

    The residuals' second derivative along v gives the acceleration a = −(JᵀJ + λ)⁻¹ Jᵀ r_vv, and
    x + v + a/2 follows a curved valley much further than x + v.
    """

    def solve(vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]

    step = -solve(gradient)
    if len(step) > 150:
        objective.evaluations += 3
        try:
            with torch.enable_grad():
                x = at.x.detach().requires_grad_()
                here = objective.residuals(x)
            with torch.no_grad():
                ahead, behind = (objective.residuals(at.x + h * step) for h in (0.1, -0.1))
            second_difference = (ahead + behind - 2 * here.detach()) / 0.01
            with torch.enable_grad():  # Given to `grad` as a vector, it would load SymPy.
                (projected,) = torch.autograd.grad(here @ second_difference, x)
        except Inadmissible:
            return None
        acceleration = -0.5 * solve(projected)
        if not acceleration.norm() < step.norm():
            return None
        step = step + acceleration
    loss = objective.value(at.x + step)
    return Iterate(at.x + step, loss) if loss < at.loss else None
