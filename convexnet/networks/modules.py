"""A user's own `nn.Module` as a network: its symmetric mean, its numbers, and copies of it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from convexnet.networks.sublinear import SublinearNet, converted


class Averaged(nn.Module):
    """The mean of module(G x) over the matrices G of a `group` (g, d, d), which is invariant."""

    group: Tensor

    def __init__(self, module: nn.Module, group: Tensor) -> None:
        super().__init__()
        self.module = module
        self.register_buffer("group", group)

    def forward(self, x: Tensor) -> Tensor:
        values = self.module((x @ self.group.mT).flatten(0, 1))
        return values.reshape(len(self.group), len(x)).mean(0)


class Bound(nn.Module):
    """A module with other `values` in place of its parameters."""

    def __init__(self, module: nn.Module, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.module, self.values = module, values

    def forward(self, x: Tensor) -> Tensor:
        return torch.func.functional_call(self.module, self.values, (x,))

    def plain(self) -> nn.Module:
        """Return a copy of the module that holds these values."""
        module = copy.deepcopy(self.module)
        module.load_state_dict(self.values, strict=False)
        return module


def invariant(module: nn.Module, group: Tensor) -> nn.Module:
    """Return a network that has the group's symmetry. A subclass of `SublinearNet` is always
    wrapped, since the closed forms of that class need not hold for it."""
    if type(module) is SublinearNet and not module.averaged:
        return SublinearNet.from_weights(module.units, module.beta, group)
    if len(group) > 1 or isinstance(module, SublinearNet):
        return Averaged(module, group)
    return module


def unwrapped(network: Any) -> Any:
    """Return the user's module inside a network."""
    network = network.plain() if isinstance(network, Bound) else network
    return network.module if isinstance(network, Averaged) else network


def group_of(network: Any) -> Tensor | None:
    """Return the symmetries that a network has by construction, if it states any."""
    network = network.module if isinstance(network, Bound) else network
    return network.group if isinstance(network, SublinearNet | Averaged) else None


def trained_parameters(module: nn.Module) -> dict[str, Tensor]:
    """Return the parameters that are not frozen. A module that is frozen as a whole was only meant
    to keep no graph, so all of its parameters count."""
    named: dict[str, Tensor] = dict(module.named_parameters())
    return {name: tensor for name, tensor in named.items() if tensor.requires_grad} or named


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and the buffers by name, also those that a `state_dict` leaves out."""
    return dict(module.named_parameters()) | dict(module.named_buffers())


def size_of(network: Any) -> dict[str, int]:
    """Return the number of trained `parameters`, and of `units` if the network is the paper's."""
    if isinstance(network, SublinearNet):
        return {"units": network.units.shape[-2], "parameters": network.weight.numel() + 1}
    return {"parameters": sum(each.numel() for each in trained_parameters(network).values())}


def copied(module: nn.Module, like: Tensor) -> nn.Module:
    """Copy a module to the device and the dtype of `like`. `Module.to` would change the user's own,
    and miss the tensors that it holds as plain attributes."""
    copies: dict[int, Any] = {}

    def add(tensor: Tensor) -> None:
        other = converted(tensor, like).clone()
        trained = isinstance(tensor, nn.Parameter)
        copies[id(tensor)] = nn.Parameter(other, tensor.requires_grad) if trained else other

    _visit_tensors(module, add)
    return copy.deepcopy(module, copies)


def convert_in_place(module: nn.Module, like: Tensor) -> None:
    """Move all of a module's tensors to the device and the dtype of `like`."""
    module.to(like.device, like.dtype)

    def convert(tensor: Tensor) -> None:
        tensor.data = converted(tensor, like)

    _visit_tensors(module, convert)


def _visit_tensors(module: nn.Module, action: Callable[[Tensor], None]) -> None:
    def visit(held: Any) -> None:
        if isinstance(held, Tensor):
            action(held)
        elif isinstance(held, list | tuple | dict):
            for item in held.values() if isinstance(held, dict) else held:
                visit(item)

    for part in module.modules():
        visit(vars(part))
