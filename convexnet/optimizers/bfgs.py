"""BFGS with a dense inverse Hessian: the choice for ill-conditioned losses and for kinks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from convexnet.errors import InputError
from convexnet.optimizers.driver import Iterate, Optimizer
from convexnet.optimizers.objective import Objective
from convexnet.optimizers.quasi_newton import descend


@dataclass
class BFGS(Optimizer):
    """The BFGS method, with a weak Wolfe line search.

    Args:
        steps: The budget of steps for the whole run; None sets no limit.
        seconds: The budget of time for the whole run; None sets no limit.
        tolerance: The relative decrease at which a stage ends; None lets the problem choose.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> cn.solve(cn.Isoperimetric(), optimizer=cn.BFGS(seconds=60)).value < 1e-6
        True
    """

    name: ClassVar[str] = "bfgs"

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        if len(start.x) > 12_000:
            raise InputError(
                f"{len(start.x)} parameters are too many for bfgs; use optimizer=lbfgs"
            )
        return descend(objective, start.x, _Dense())


class _Dense:
    """The inverse Hessian of BFGS as a full matrix. It begins as `INITIAL_SCALE` times the usual
    multiple of the identity."""

    # BFGS shrinks an inverse Hessian that is too large within a few steps, but needs hundreds to
    # grow one that is too small, and the usual s·y/y·y measures the stiffest direction.
    INITIAL_SCALE = 30.0

    def __init__(self) -> None:
        self.matrix: Tensor | None = None

    def apply(self, gradient: Tensor) -> Tensor | None:
        return None if self.matrix is None else self.matrix @ gradient

    def update(self, step: Tensor, change: Tensor) -> None:
        curvature = step @ change
        if self.matrix is None:
            scale = self.INITIAL_SCALE * curvature / (change @ change)
            self.matrix = torch.diag(scale.expand(len(step)))
        image = self.matrix @ change
        partner = (0.5 * (1 + change @ image / curvature) * step - image) / curvature
        self.matrix.addmm_(torch.stack([step, partner], 1), torch.stack([partner, step]))

    def forget(self) -> None:
        self.matrix = None
