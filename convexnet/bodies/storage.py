"""Bodies from and to arrays: those of `shape.npz`, or points."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.coordinates import detached
from convexnet.bodies.device import placed
from convexnet.bodies.faces import Faces
from convexnet.bodies.hull import hull
from convexnet.bodies.own_networks import restore
from convexnet.bodies.revolved import MeridianGauge, Revolved
from convexnet.errors import Inadmissible, InputError
from convexnet.io.points import refuse_degenerate
from convexnet.io.shapes import OWN_NETWORK, read_archive, validate_shape
from convexnet.io.tables import table_of
from convexnet.networks.modules import copied, invariant
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS, SublinearNet, converted
from convexnet.quadrature.sphere import spread
from convexnet.settings import FilePath


def from_arrays(
    arrays: Mapping[str, Any], like: Tensor, module: nn.Module | None = None, source: str = "it"
) -> Body:
    """Return the body of the arrays of a `shape.npz`, on the device and in the dtype of `like`.
    Units that are the orbits of the group are tied again. The weights of a user's network go into
    `module`, and `source` names the arrays in messages."""
    tensor = like.new_tensor
    frame = tensor(arrays["center"]), tensor(arrays["transform"])
    if str(arrays["kind"]) == Revolved.kind:
        return Revolved(MeridianGauge(tensor(arrays["meridian"]), len(frame[0])), *frame)
    if OWN_NETWORK in arrays:
        if module is None:
            raise InputError(
                f"{source} holds the weights of a network of your own ({arrays[OWN_NETWORK]}), and "
                "not its code; in Python use load(path, network=module), for init choose its "
                "parametrization, or else give the run's mesh, shape.obj or shape.csv"
            )
        restore(module, arrays, like, source)
        return body_of(str(arrays["kind"]), invariant(module, tensor(arrays["group"])), *frame)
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
    if isinstance(network, SublinearNet):
        network = network.like(like)
    elif isinstance(network, nn.Module):
        network = copied(network, like)
    frame = (converted(part, like).to(like.dtype) for part in (body.center, body.transform))
    return body.replace(network, *frame)


def load(
    path: FilePath,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float64,
    *,
    network: nn.Module | None = None,
) -> Body:
    """Read a `shape.npz`. A network's weights come back as parameters, ready to be trained.

    The shape of a user's own network needs a module of that architecture as `network`. That module
    gets the saved weights, the `device` and the `dtype`, and becomes part of the body.

    Args:
        path: The file.
        device: Where the body goes.
        dtype: Its type of numbers.
        network: A module for the weights of a network of your own.

    Returns:
        The `Body`.

    Raises:
        InputError: If the file is no saved shape, or the module does not fit its weights.

    Example:
        >>> cn.revolved([(1, 0), (0, 2)]).save(folder / "cone.npz")
        >>> cn.load(folder / "cone.npz").dim
        3
    """
    like, arrays = placed(device, dtype), read_shape(path)
    if network is not None and OWN_NETWORK not in arrays:
        raise InputError(f"{path} holds no network of your own; load it without network=...")
    body = from_arrays(arrays, like, network, str(path))
    try:
        body.jet(body.center.new_tensor(spread(body.dim, 4096)), 0)
    except Inadmissible as error:
        raise InputError(f"{path}: {error}") from None
    for name in ("weight", "log_beta") if isinstance(body.network, SublinearNet) else ():
        setattr(body.network, name, torch.nn.Parameter(getattr(body.network, name)))
    return body


def read_shape(path: FilePath) -> dict[str, Any]:
    """Return the arrays of a `shape.npz`, once they are found valid."""
    return validate_shape(read_archive(path, "shape file"), path)


def hull_of(points: Any) -> Body:
    """Return the convex hull of points (n, d), as a support body about its centroid.

    Args:
        points: An array, a tensor or a list of rows.

    Returns:
        A `Polytope`.

    Raises:
        InputError: If the points are not finite, span no volume, or have too large a hull.

    Example:
        >>> round(cn.hull_of([(0, 0), (2, 0), (0, 1)]).volume().item(), 6)
        1.0
    """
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
