"""Preconditioned iterations for symmetric positive operators on rows (k, size)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible, InputError
from convexnet.quadrature.rule import array

Operator = Callable[[Tensor], Tensor]
NEAR = 0.15
"""A spare eigenvalue must converge too if it is within this share of the highest needed one."""


class Need(NamedTuple):
    """The accuracy that is asked of eigenvalues. `precision` is the relative error that will do. So
    many of the highest are `spare`, and count only if they come `NEAR` the others."""

    precision: float = 0.0
    spare: int = 0


EXACTLY = Need()


def conjugate_gradients(
    matrix: Operator, inverse: Operator, load: Tensor, start: Tensor | None
) -> Tensor:
    """Solve each row to a relative error of about eps^0.6 in the energy norm."""
    tiny = torch.finfo(load.dtype).tiny
    goal = torch.finfo(load.dtype).eps ** 1.2 * torch.linalg.vecdot(load, inverse(load))
    x = torch.zeros_like(load) if start is None else start.clone()
    residual = load if start is None else load - matrix(x)
    direction = inverse(residual)
    size = torch.linalg.vecdot(residual, direction)
    for step in range(3000):
        if step % 3 == 0 and not (size > goal).any():
            return x
        image = matrix(direction)
        length = (size / (torch.linalg.vecdot(direction, image) + tiny))[:, None]
        x, residual = x.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        smoothed = inverse(residual)
        previous, size = size, torch.linalg.vecdot(residual, smoothed)
        direction = smoothed.addcmul((size / (previous + tiny))[:, None], direction)
    raise Inadmissible("the body is too thin for the solver")


def refuse_too_many(count: int, size: int) -> None:
    if 2 * count + 2 > size:
        raise InputError(
            f"a discretisation of {size} unknowns is too coarse for {count} eigenvalues; "
            "raise solver.resolution"
        )


def lowest_modes(
    stiffness: Operator,
    mass: Operator,
    inverse: Operator,
    start: Tensor,
    count: int,
    need: Need = EXACTLY,
) -> Tensor:
    """Knyazev's LOBPCG, which as a block method misses no copy of a repeated eigenvalue.

    `start` holds the rows of an earlier call, or is any one vector. The rows beyond `count` speed
    it up, and guard against a mode that crosses from above. Eigenvalues come out to about
    eps^0.65, relative, or as the `need` is. The small matrices are solved on the host, which
    makes a GPU wait twice a round.
    """
    refuse_too_many(count, start.shape[-1])
    if start.dim() == 1:
        guards = (1 if need.spare else 2) + (count - need.spare) // 4
        noise = np.random.default_rng(0).standard_normal((count + guards, len(start)))
        start = inverse(mass(start.new_tensor(noise)))
        start = inverse(mass(torch.linalg.qr(start.mT)[0].mT.contiguous()))
        start = torch.linalg.qr(start.mT)[0].mT.contiguous()
    info, size = torch.finfo(start.dtype), len(start)
    precision = max(need.precision, info.eps**0.65)

    def with_images(x: Tensor) -> Tensor:
        return torch.stack([x, stiffness(x), mass(x)])

    basis = with_images(start)
    for step in range(600):
        energy, gram = array(basis[1:] @ basis[0].mT)
        scale = gram.diagonal().clip(info.tiny) ** -0.5
        scaled = scale[:, None] * gram * scale
        if not np.isfinite(energy.sum() + scaled.sum()):
            break
        sizes, axes = np.linalg.eigh(scaled)
        kept = sizes > info.eps**0.7 * sizes[-1]
        whitening = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
        if whitening.shape[1] < size:
            break
        values, vectors = np.linalg.eigh(whitening.T @ energy @ whitening)
        mixture = (whitening @ vectors[:, :size]).T
        current = start.new_tensor(mixture) @ basis
        if step % 10 == 9:
            current = with_images(current[0])
        residual = current[1].addcmul(start.new_tensor(values[:size, None]), current[2], value=-1)
        smoothed = inverse(residual)
        errors = array(torch.linalg.vecdot(residual, smoothed)) / abs(values[count - 1])
        top = values[max(count - need.spare, 1) - 1]
        needed = values[:count] <= top + NEAR * abs(top)
        if not (errors[:count][needed] > precision).any() and not (errors > 1e-2).any():
            return current[0]
        unconverged = np.flatnonzero(errors > 0.01 * precision)
        if len(unconverged) < size:
            smoothed = smoothed[torch.as_tensor(unconverged, device=start.device)]
        moves = [start.new_tensor(mixture[unconverged, size:]) @ basis[:, size:]] if step else []
        # Rounding grows in images that are only updated, and in directions that nearly coincide.
        moves = [with_images(move[0]) for move in moves] if step % 10 == 9 else moves
        smoothed = smoothed.addmm(smoothed @ current[2].mT, current[0], alpha=-1)
        basis = torch.cat([current, with_images(smoothed), *moves], 1)
    raise Inadmissible("the body is too thin for the solver")
