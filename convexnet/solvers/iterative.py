"""Preconditioned iterations for symmetric positive operators on rows (k, size)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible, InputError

Operator = Callable[[Tensor], Tensor]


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
    stiffness: Operator, mass: Operator, inverse: Operator, start: Tensor, count: int
) -> Tensor:
    """Knyazev's LOBPCG, which as a block method misses no copy of a repeated eigenvalue.

    `start` holds the rows of an earlier call, or is any one vector. The rows beyond `count` speed
    it up, and guard against a mode that crosses from above. Eigenvalues come out to about
    eps^0.65, relative.
    """
    refuse_too_many(count, start.shape[-1])
    if start.dim() == 1:
        noise = np.random.default_rng(0).standard_normal((count + 2 + count // 4, len(start)))
        start = inverse(mass(start.new_tensor(noise)))
        start = inverse(mass(torch.linalg.qr(start.mT)[0].mT.contiguous()))
        start = torch.linalg.qr(start.mT)[0].mT.contiguous()
    eps, size = torch.finfo(start.dtype).eps, len(start)

    def with_images(x: Tensor) -> Tensor:
        return torch.stack([x, stiffness(x), mass(x)])

    basis = with_images(start)
    for step in range(600):
        gram, energy = (basis[0] @ basis[i].mT for i in (2, 1))
        scale = gram.diagonal().clamp_min(torch.finfo(gram.dtype).tiny).rsqrt()
        sizes, axes = torch.linalg.eigh(scale[:, None] * gram * scale)
        kept = sizes > eps**0.7 * sizes[-1]
        whitening = scale[:, None] * axes[:, kept] * sizes[kept].rsqrt()
        if whitening.shape[1] < size:
            break
        values, vectors = torch.linalg.eigh(whitening.mT @ energy @ whitening)
        mixture, values = (whitening @ vectors[:, :size]).mT, values[:size]
        current = mixture @ basis
        if step % 10 == 9:
            current = with_images(current[0])
        residual = current[1] - values[:, None] * current[2]
        smoothed = inverse(residual)
        errors = torch.linalg.vecdot(residual, smoothed) / values[count - 1].abs()
        open_ = errors > 0.01 * eps**0.65
        if not (errors[:count] > eps**0.65).any() and not (errors > 1e-2).any():
            return current[0]
        moves = [mixture[open_, size:] @ basis[:, size:]] if step else []
        basis = torch.cat([current, with_images(smoothed[open_]), *moves], 1)
    raise Inadmissible("the body is too thin for the solver")
