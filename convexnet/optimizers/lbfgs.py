"""Limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from convexnet.optimizers.driver import Iterate, Optimizer
from convexnet.optimizers.objective import Objective
from convexnet.optimizers.quasi_newton import descend
from convexnet.settings import setting


@dataclass
class LBFGS(Optimizer):
    """L-BFGS with a memory of `history` steps. The line search chooses every step; `lr` is only its
    first trial, relative to |x|.

    Args:
        steps: The budget of steps for the whole run; None sets no limit.
        seconds: The budget of time for the whole run; None sets no limit.
        tolerance: The relative decrease at which a stage ends; None lets the problem choose.
        lr: The first trial step.
        history: The number of steps that are remembered.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> optimizer = cn.LBFGS(history=20)
    """

    name: ClassVar[str] = "lbfgs"

    lr: float = setting(0.01, above=0)
    history: int = setting(100, least=1, most=10_000)

    def iterates(self, objective: Objective, start: Iterate, steps: int) -> Iterator[Iterate]:
        return descend(objective, start.x, _Pairs(self.history, start.x), self.lr)


class _Pairs:
    """The last steps S and gradient changes Y, as rows, with the upper triangle of S Yᵀ."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.size = size
        self.steps = self.changes = like.new_empty(0, len(like))
        self.upper = like.new_empty(0, 0)

    def apply(self, gradient: Tensor) -> Tensor | None:
        if not len(self.steps):
            return None
        solve = torch.linalg.solve_triangular
        scale = self.upper[-1, -1] / self.changes[-1].square().sum()
        first = solve(self.upper, (self.steps @ gradient)[:, None], upper=True)[:, 0]
        rest = scale * (gradient - first @ self.changes)
        right = self.upper.diagonal() * first - self.changes @ rest
        return rest + solve(self.upper.mT, right[:, None], upper=False)[:, 0] @ self.steps

    def update(self, step: Tensor, change: Tensor) -> None:
        drop = int(len(self.steps) == self.size)
        self.steps = torch.cat([self.steps[drop:], step[None]])
        self.changes = torch.cat([self.changes[drop:], change[None]])
        self.upper = torch.nn.functional.pad(self.upper[drop:, drop:], (0, 1, 0, 1))
        self.upper[:, -1] = self.steps @ change

    def forget(self) -> None:
        self.steps, self.changes, self.upper = self.steps[:0], self.changes[:0], self.upper[:0, :0]
