"""Affine arithmetic, which knows that the x in x² − 80 x is one number, where intervals do not."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Affine(NamedTuple):
    """The numbers `center` + `slopes` · ε + r, where ε (d,) is in the cube [−1, 1]ᵈ, and |r| is at
    most `rest`. The slopes are (d, ...), or (1, ...) if they are all 0."""

    center: Tensor
    slopes: Tensor
    rest: Tensor

    @classmethod
    def between(cls, low: Tensor, high: Tensor) -> Affine:
        return cls((low + high) / 2, torch.zeros_like(low)[None], (high - low) / 2)

    @classmethod
    def of_boxes(cls, low: Tensor, high: Tensor) -> Affine:
        """Return the coordinates (n, d) on the boxes between these corners."""
        slopes = ((high - low) / 2).diag_embed().transpose(0, 1)
        return cls((low + high) / 2, slopes, torch.zeros_like(low))

    @property
    def radius(self) -> Tensor:
        return self.slopes.abs().sum(0) + self.rest

    def at(self, index: tuple[Any, ...]) -> Affine:
        return Affine(self.center[index], self.slopes[(slice(None), *index)], self.rest[index])

    def summed(self) -> Affine:
        return Affine(*(part.sum(-1) for part in self))

    def negated(self) -> Affine:
        return Affine(-self.center, -self.slopes, self.rest)

    def plus(self, other: Affine) -> Affine:
        return Affine(*(a + b for a, b in zip(self, other, strict=True)))

    def times(self, other: Affine) -> Affine:
        slopes = self.center * other.slopes + other.center * self.slopes
        rest = self.center.abs() * other.rest + other.center.abs() * self.rest
        return Affine(self.center * other.center, slopes, rest + self.radius * other.radius)

    def squared(self) -> Affine:
        half = self.radius**2 / 2
        rest = 2 * self.center.abs() * self.rest + half
        return Affine(self.center**2 + half, 2 * self.center * self.slopes, rest)
