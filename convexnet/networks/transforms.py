"""Iterations and decisions inside `torch.func.grad` and `vmap`, which cannot trace them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_NOTHING = torch.zeros((), device="cpu")


class _Untransformable(torch.autograd.Function):
    """A function without `setup_context`, which PyTorch refuses to call inside a transform."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x


def is_transformed() -> bool:
    """Tell whether the caller runs inside a transform of `torch.func`."""
    try:
        _Untransformable.apply(_NOTHING)
    except RuntimeError:
        return True
    return False


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: Any, function: Any, *tensors: Tensor) -> Any:
        pairs = zip(tensors, axes[1:], strict=True)
        leading = [x[None] if axis is None else x.movedim(axis, 0) for x, axis in pairs]
        outputs = _Eager.apply(function, *leading)
        return outputs, (0,) * len(outputs)


def eagerly(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Call a function on ordinary tensors, and treat its results as constants.

    Each `vmap` around the call puts one more axis in front of every tensor, of the length 1 if it
    does not map that tensor. The function must broadcast these axes, and keep them in its results.
    """
    if is_transformed():
        return _Eager.apply(function, *(tensor.detach() for tensor in tensors))
    with torch.no_grad():
        return function(*(tensor.detach() for tensor in tensors))


def extreme(tensor: Tensor, reduce: Callable[[Tensor], Tensor]) -> float:
    """Return a reduction such as `torch.max` over all entries, also over those that `vmap` maps."""
    found: list[float] = []

    def read(plain: Tensor) -> tuple[Tensor, ...]:
        found.append(float(reduce(plain)))
        return (plain.clone(),)

    try:
        return float(reduce(tensor.detach()))
    except RuntimeError:
        eagerly(read, tensor)
        return found[0]
