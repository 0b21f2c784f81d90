"""Bodies from and to arrays: those of `shape.npz`, or points."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.coordinates import detached
from convexnet.bodies.device import placed
from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import hull
from convexnet.bodies.revolved import MeridianGauge, Revolved
from convexnet.errors import Inadmissible, InputError
from convexnet.io.points import refuse_degenerate
from convexnet.io.shapes import read_archive, validate_shape
from convexnet.io.tables import table_of
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS, SublinearNet
from convexnet.quadrature.sphere import spread
from convexnet.settings import FilePath


def from_arrays(arrays: Mapping[str, Any], like: Tensor) -> Body:
    """Return the body of the arrays of a `shape.npz`, on the device and in the dtype of `like`.
    Units that are the orbits of the group are tied again."""
    tensor = like.new_tensor
    frame = tensor(arrays["center"]), tensor(arrays["transform"])
    if str(arrays["kind"]) == Revolved.kind:
        return Revolved(MeridianGauge(tensor(arrays["meridian"]), len(frame[0])), *frame)
    weight, group = arrays["weight"], arrays["group"]
    seeds = weight[..., : weight.shape[-2] // len(group), :]
    tied = weight.shape[-2] % len(group) == 0 and np.allclose(
        (seeds[..., None, :, :] @ group).reshape(weight.shape),
        weight,
        rtol=0,
        atol=1e-14 * np.abs(weight).max(),
    )
    tied = tied and _is_closed(group)
    network = SublinearNet.from_weights(
        tensor(seeds if tied else weight), tensor(arrays["beta"]), tensor(group), tied
    )
    return body_of(str(arrays["kind"]), network, *frame)


def _is_closed(group: np.ndarray) -> bool:
    """Tell whether the products with the first eight matrices stay in the set."""
    flat = group.reshape(len(group), -1)
    matches = ((element @ group).reshape(flat.shape) @ flat.T for element in group[:8])
    return all(np.allclose(match.max(1), group.shape[1], rtol=0, atol=1e-9) for match in matches)


def moved(body: Body, like: Tensor) -> Body:
    """Return a copy without a graph, on the device and in the dtype of `like`."""
    network = detached(body).network

    def move(tensor: Tensor) -> Tensor:
        # MPS can hold no float64, not even on the way.
        tensor = tensor.detach().cpu() if tensor.is_mps else tensor.detach()
        return (tensor.to(like.dtype) if tensor.is_floating_point() else tensor).to(like.device)

    if isinstance(network, SublinearNet):
        group = move(network.group)
        network = SublinearNet.from_weights(
            move(network.weight), move(network.beta), group, network.tied
        )
    elif isinstance(network, torch.nn.Module):
        network = _copied(network, move)
    center, transform = (move(part).to(like.dtype) for part in (body.center, body.transform))
    return body.replace(network, center, transform)


def _copied(module: torch.nn.Module, move: Callable[[Tensor], Tensor]) -> torch.nn.Module:
    """Copy a user's module with its tensors moved. `Module.to` would change the user's own, and
    miss the tensors that it holds as plain attributes."""
    copies: dict[int, Any] = {}

    def visit(held: Any) -> None:
        if isinstance(held, torch.nn.Parameter):
            copies[id(held)] = torch.nn.Parameter(move(held).clone(), held.requires_grad)
        elif isinstance(held, Tensor):
            copies[id(held)] = move(held).clone()
        elif isinstance(held, list | tuple | dict):
            for item in held.values() if isinstance(held, dict) else held:
                visit(item)

    for part in module.modules():
        visit(vars(part))
    return copy.deepcopy(module, copies)


def load(
    path: FilePath, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float64
) -> Body:
    """Read a `shape.npz`. A network's weights come back as parameters, ready to be trained."""
    like = placed(device, dtype)
    body = from_arrays(validate_shape(read_archive(path, "shape file"), path), like)
    try:
        body.jet(body.center.new_tensor(spread(body.dim, 4096)), 0)
    except Inadmissible as error:
        raise InputError(f"{path}: {error}") from None
    for name in ("weight", "log_beta") if isinstance(body.network, SublinearNet) else ():
        setattr(body.network, name, torch.nn.Parameter(getattr(body.network, name)))
    return body


def hull_of(points: Any) -> Body:
    """Return the convex hull of points (n, d), as a support body about its centroid."""
    table = table_of(points, "the input")
    count, dim = table.values.shape
    refuse_degenerate(table.take(range(dim)), table.path, dim + 1)
    points = torch.as_tensor(table.values, device="cpu")
    if dim > 5 and math.comb(count, dim // 2) > 5e7:
        raise InputError(f"the hull of {count} points in {dim}D may be too large; keep fewer")
    mean = points.mean(0)
    values, axes = torch.linalg.eigh(torch.cov(points.mT))
    frame = axes * values.sqrt()
    round_ = (points - mean) @ torch.linalg.inv(frame).mT
    corners = round_[hull(round_).vertices.tolist()]
    offset = Faces(corners, mean.new_ones(dim).diag()).centroid()
    network = SublinearNet.from_weights(
        (corners - offset) * POLYTOPE_SHARPNESS, 1 / POLYTOPE_SHARPNESS
    )
    return body_of("support", network, mean + frame @ offset, frame)
