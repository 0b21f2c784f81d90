"""Functionals of the potential and of the slow flow outside the body."""

import math
from typing import Any

import torch
from torch import Tensor

from convexnet.functionals.functional import functional
from convexnet.functionals.sampling import Sampling


class Exterior(Sampling):
    @functional(1, dims=(2, 3), needs="capacity", seconded=True, batched=False)
    def capacity(self) -> Tensor:
        """Newtonian in space and logarithmic in the plane; 1 for the unit ball."""
        return self._total("capacity")

    @functional(1, dims=(3,), needs="drag", takes="direction", seconded=True, batched=False)
    def drag(self, motion: tuple[float, ...]) -> Tensor:
        """Stokes drag along the motion (a, b, c), over that of the unit ball. The body does not
        turn, and the length of (a, b, c) does not matter."""
        length = math.hypot(*motion)
        return self._total("drag", tuple(x / length for x in motion))

    def _total(self, name: str, *arguments: Any) -> Tensor:
        value, uncertainty = self.solved(name, *arguments)
        if not (self.softness or torch.is_grad_enabled()):
            self.doubts[name] = max(self.doubts.get(name, 0.0), float(uncertainty))
        return value
