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
_NUMBERS = ("weight", "beta", "group", "transform", "center")


def write_archive(path: FilePath, arrays: Mapping[str, Any], version: int = FORMAT) -> None:
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, format=version, **arrays)


def read_archive(path: FilePath, what: str, newest: int = FORMAT) -> dict[str, np.ndarray]:
    """Read an archive of this or an earlier format; `what` names it in messages. A body of
    revolution has its own format."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays.pop("format"))
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; give the path of a {what}") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a readable {what}; give one that a run wrote") from None
    if version > (REVOLUTION_FORMAT if str(arrays.get("kind")) == REVOLUTION else newest):
        raise InputError(f"{path} has format {version}, from a newer release; upgrade convexnet")
    return arrays


def validate_shape(arrays: Mapping[str, np.ndarray], source: FilePath) -> dict[str, Any]:
    """Return `kind` as text and the other fields as float64, or say which of them is wrong."""

    def refusal(reason: str) -> InputError:
        return InputError(f"{source} is not a valid shape: {reason}; give a run's shape.npz")

    revolution = str(arrays.get("kind")) == REVOLUTION
    names = ("meridian", "transform", "center") if revolution else _NUMBERS
    for name in ("kind", *names):
        if name not in arrays:
            raise refusal(f"it has no {name!r}")
        numbers = arrays[name].dtype.kind in "fiu" and np.isfinite(arrays[name]).all()
        if name != "kind" and not numbers:
            raise refusal(f"{name!r} must hold finite numbers")
    shape: dict[str, Any] = {name: arrays[name].astype(np.float64) for name in names}
    shape["kind"] = str(arrays["kind"])
    if fault := (_meridian_fault if revolution else _network_fault)(shape):
        raise refusal(fault)
    if np.linalg.matrix_rank(shape["transform"]) < len(shape["center"]):
        raise refusal("'transform' must be invertible")
    return shape if revolution else shape | {"beta": shape["beta"].reshape(())}


def _network_fault(shape: dict[str, Any]) -> str | None:
    weight, group = shape["weight"], shape["group"]
    if shape["kind"] not in ("gauge", "support"):
        return f"'kind' must be gauge or support, or {REVOLUTION}"
    if weight.ndim != 2 or weight.shape[1] < 2 or not len(weight):
        return "'weight' must be (m, d) with d at least 2"
    dim = weight.shape[1]
    sizes = (group.shape[1:], shape["transform"].shape, shape["center"].shape, shape["beta"].size)
    if sizes != ((dim, dim), (dim, dim), (dim,), 1) or not len(group):
        return "the sizes of its arrays do not match"
    if shape["beta"].item() <= 0:
        return "'beta' must be positive"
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
