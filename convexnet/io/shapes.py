"""`shape.npz`, and the pickle-free archives that it and checkpoints are stored in."""

import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.atomic import replacing
from convexnet.settings import FilePath

FORMAT = 1
REVOLUTION, REVOLUTION_FORMAT = "revolution", 2
"""The kind of a body of revolution, and the format that first holds it."""
OWN_NETWORK, OWN_NETWORK_FORMAT, STATE = "network", 3, "state."
"""The array that names a user's network, the format that first holds one, and the prefix of its
tensors."""


def format_of(arrays: Mapping[str, Any]) -> int:
    """Return the oldest format of `shape.npz` that can hold these arrays."""
    if OWN_NETWORK in arrays:
        return OWN_NETWORK_FORMAT
    return REVOLUTION_FORMAT if str(arrays.get("kind")) == REVOLUTION else FORMAT


def write_archive(path: FilePath, arrays: Mapping[str, Any], version: int = FORMAT) -> None:
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, format=version, **arrays)


def read_archive(path: FilePath, what: str, newest: int = FORMAT) -> dict[str, np.ndarray]:
    """Read an archive of this or an earlier format; `what` names it in messages. Each kind of
    shape has its own format."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays.pop("format"))
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; give the path of a {what}") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a readable {what}; give one that a run wrote") from None
    if version > max(format_of(arrays), newest):
        raise InputError(f"{path} has format {version}, from a newer release; upgrade convexnet")
    return arrays


def validate_shape(arrays: Mapping[str, np.ndarray], source: FilePath) -> dict[str, Any]:
    """Return `kind` as text and the other fields as float64, or say which of them is wrong."""

    def refusal(reason: str) -> InputError:
        return InputError(f"{source} is not a valid shape: {reason}; give a run's shape.npz")

    own_names, fault_of = _LAYOUTS[format_of(arrays)]
    names = (*own_names, "transform", "center")
    for name in ("kind", *names):
        if name not in arrays:
            raise refusal(f"it has no {name!r}")
        numbers = arrays[name].dtype.kind in "fiu" and np.isfinite(arrays[name]).all()
        if name != "kind" and not numbers:
            raise refusal(f"{name!r} must hold finite numbers")
    shape: dict[str, Any] = {name: arrays[name].astype(np.float64) for name in names}
    shape["kind"] = str(arrays["kind"])
    if fault := fault_of(shape):
        raise refusal(fault)
    # Each coordinate may have its own unit.
    units = np.abs(shape["transform"]).max(1, keepdims=True).clip(np.finfo(float).tiny)
    if np.linalg.matrix_rank(shape["transform"] / units) < len(shape["center"]):
        raise refusal("'transform' must be invertible")
    if "beta" in shape:
        return shape | {"beta": shape["beta"].reshape(())}
    if OWN_NETWORK in arrays:
        state = {name: x for name, x in arrays.items() if name.startswith(STATE)}
        if arrays["values"].dtype.kind != "f" or any(
            x.dtype.kind not in "biufc" for x in state.values()
        ):
            raise refusal("the network's tensors and 'values' must hold numbers")
        # The dtype of the values tells how closely they can be reproduced.
        return shape | state | {name: arrays[name] for name in (OWN_NETWORK, "values")}
    return shape


def _network_fault(shape: dict[str, Any]) -> str | None:
    if fault := _frame_fault(shape, "weight"):
        return fault
    if shape["beta"].size != 1:
        return "the sizes of its arrays do not match"
    return "'beta' must be positive" if shape["beta"].item() <= 0 else None


def _own_network_fault(shape: dict[str, Any]) -> str | None:
    if shape["values"].shape != shape["directions"].shape[:1]:
        return "the sizes of its arrays do not match"
    return _frame_fault(shape, "directions")


def _frame_fault(shape: dict[str, Any], name: str) -> str | None:
    """Check the kind, the group and the frame. The array `name` has rows of the dimension."""
    rows, group = shape[name], shape["group"]
    if shape["kind"] not in ("gauge", "support"):
        return f"'kind' must be gauge or support, or {REVOLUTION}"
    if rows.ndim != 2 or rows.shape[1] < 2 or not len(rows):
        return f"{name!r} must be (m, d) with d at least 2"
    dim = rows.shape[1]
    sizes = (group.shape[1:], shape["transform"].shape, shape["center"].shape)
    if sizes != ((dim, dim), (dim, dim), (dim,)) or not len(group):
        return "the sizes of its arrays do not match"
    if not np.allclose(group @ group.swapaxes(1, 2), np.eye(dim), atol=1e-5):
        return "'group' must hold orthogonal matrices"
    return None


def _meridian_fault(shape: dict[str, Any]) -> str | None:
    points, center = shape["meridian"], shape["center"]
    if center.ndim != 1 or not 3 <= len(center) <= 12:
        return "'center' must have 3 to 12 coordinates"
    if shape["transform"].shape != 2 * center.shape or points.shape[1:] != (2,) or len(points) < 3:
        return "the sizes of its arrays do not match"
    (radii, heights), (across, along) = points.T, np.diff(points, axis=0).T
    sweeps = radii[:-1] * along - heights[:-1] * across
    turns = across[:-1] * along[1:] - along[:-1] * across[1:]
    lengths, rounding = np.hypot(across, along), 1e-10 * np.abs(points).max()
    closed = not radii[[0, -1]].any() and (radii[1:-1] > 0).all() and (sweeps > 0).all()
    convex = (turns > -rounding * (lengths[:-1] + lengths[1:])).all() and along.min() > -rounding
    if not (closed and convex):
        return "'meridian' must be convex, and run from the axis below the origin to that above it"
    return None


_LAYOUTS = {
    FORMAT: (("weight", "beta", "group"), _network_fault),
    REVOLUTION_FORMAT: (("meridian",), _meridian_fault),
    OWN_NETWORK_FORMAT: (("directions", "values", "group"), _own_network_fault),
}
"""For each format, the arrays that it has beside the frame, and the function that checks them."""
