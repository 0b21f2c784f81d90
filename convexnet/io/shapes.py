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
_NUMBERS = ("weight", "beta", "group", "transform", "center")


def write_archive(path: FilePath, arrays: Mapping[str, Any], version: int = FORMAT) -> None:
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, format=version, **arrays)


def read_archive(path: FilePath, what: str, newest: int = FORMAT) -> dict[str, np.ndarray]:
    """Read an archive of this or an earlier format; `what` names it in messages."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays.pop("format"))
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; give the path of a {what}") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a readable {what}; give one that a run wrote") from None
    if version > newest:
        raise InputError(f"{path} has format {version}, from a newer release; upgrade convexnet")
    return arrays


def validate_shape(arrays: Mapping[str, np.ndarray], source: FilePath) -> dict[str, Any]:
    """Return `kind` as text and the other fields as float64, or say which of them is wrong."""

    def refusal(reason: str) -> InputError:
        return InputError(f"{source} is not a valid shape: {reason}; give a run's shape.npz")

    for name in ("kind", *_NUMBERS):
        if name not in arrays:
            raise refusal(f"it has no {name!r}")
        numbers = arrays[name].dtype.kind in "fiu" and np.isfinite(arrays[name]).all()
        if name != "kind" and not numbers:
            raise refusal(f"{name!r} must hold finite numbers")
    shape: dict[str, Any] = {name: arrays[name].astype(np.float64) for name in _NUMBERS}
    shape["kind"] = str(arrays["kind"])
    weight, group = shape["weight"], shape["group"]
    if shape["kind"] not in ("gauge", "support"):
        raise refusal("'kind' must be gauge or support")
    if weight.ndim != 2 or weight.shape[1] < 2 or not len(weight):
        raise refusal("'weight' must be (m, d) with d at least 2")
    dim = weight.shape[1]
    sizes = (group.shape[1:], shape["transform"].shape, shape["center"].shape, shape["beta"].size)
    if sizes != ((dim, dim), (dim, dim), (dim,), 1) or not len(group):
        raise refusal("the sizes of its arrays do not match")
    shape["beta"] = shape["beta"].reshape(())
    if shape["beta"] <= 0 or np.linalg.matrix_rank(shape["transform"]) < dim:
        raise refusal("'beta' must be positive and 'transform' invertible")
    if not np.allclose(group @ group.swapaxes(1, 2), np.eye(dim), atol=1e-5):
        raise refusal("'group' must hold orthogonal matrices")
    return shape
