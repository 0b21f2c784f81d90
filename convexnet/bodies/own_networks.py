"""The body of a user's own network: what it must satisfy, and its weights as arrays.

A file holds no code. It holds the network's tensors by name, and its values in some directions, by
which a module that computes anything else from those tensors is recognised.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.bodies.inspection import sublinearity_fault
from convexnet.errors import InputError
from convexnet.io.shapes import OWN_NETWORK, STATE
from convexnet.networks.modules import convert_in_place, copied, tensors_of, unwrapped
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread

_PROBES = 64
"""The number of directions at which a file holds the network's values."""
_AGREEMENT = 1e-9
"""How closely a module must reproduce those values, relative, beyond its rounding."""


def require_sublinear(network: Any, like: Tensor, when: str = "") -> None:
    """Refuse a network that describes no convex body. `like` is a point (d,)."""
    if fault := sublinearity_fault(network, like):
        raise InputError(
            f"the network {name_of(network)} is not sublinear{when}: {fault}; build it so that it "
            "is convex and positively homogeneous for all weights, as docs/networks.md shows"
        )


def name_of(network: Any) -> str:
    module = unwrapped(network)
    return getattr(module, "__name__", type(module).__name__)


@torch.no_grad()
def arrays_of(network: Any, like: Tensor) -> dict[str, np.ndarray]:
    """Return what a file holds of a user's network. `like` is a point (d,)."""
    module = unwrapped(network)
    if not isinstance(module, nn.Module):
        raise InputError("only a network that is an nn.Module can be saved; export body.mesh()")
    directions = like.new_tensor(spread(len(like), _PROBES))
    state = {STATE + name: x.detach().cpu().numpy() for name, x in tensors_of(module).items()}
    return state | {
        OWN_NETWORK: np.array(name_of(module)),
        "directions": array(directions),
        "values": module(directions).reshape(-1).cpu().numpy(),
    }


def restore(module: nn.Module, arrays: Mapping[str, Any], like: Tensor, source: str) -> None:
    """Put the stored tensors into the module, and move it to the device and the dtype of `like`. A
    module that is not the one that was saved is refused, and left as it was."""
    if not isinstance(module, nn.Module):
        raise InputError(f"network must be an nn.Module, not {module!r}; build one first")
    if difference := difference_from(module, arrays):
        raise InputError(
            f"{source} holds a {arrays[OWN_NETWORK]}, and the given {name_of(module)} is another "
            f"network: {difference}; build it with the same class and keys as in the run"
        )
    convert_in_place(module, like)
    _fill(module.eval(), arrays)


@torch.no_grad()
def difference_from(module: nn.Module, arrays: Mapping[str, Any]) -> str | None:
    """Return why the module cannot stand for the stored network, or None if it can."""
    own = {name: tuple(x.shape) for name, x in tensors_of(module).items()}
    stored = {k.removeprefix(STATE): x.shape for k, x in arrays.items() if k.startswith(STATE)}
    for name in sorted(own.keys() | stored.keys()):
        if own.get(name) != stored.get(name):
            shapes = (each.get(name, "missing") for each in (own, stored))
            return "its tensor {!r} is {}, and the saved one is {}".format(name, *shapes)
    directions, values = torch.tensor(arrays["directions"], device="cpu"), arrays["values"]
    trial = copied(module, directions).eval()
    _fill(trial, arrays)
    gap = np.abs(array(trial(directions)).reshape(-1) - values).max() / np.abs(values).max()
    if not gap <= _AGREEMENT + 1e2 * np.finfo(values.dtype).eps:
        return f"with the saved weights its values differ by {gap:.1e}, relative"
    return None


@torch.no_grad()
def _fill(module: nn.Module, arrays: Mapping[str, Any]) -> None:
    for name, tensor in tensors_of(module).items():
        tensor.copy_(torch.tensor(arrays[STATE + name], dtype=tensor.dtype, device="cpu"))
