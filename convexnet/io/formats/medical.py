"""Masks in NRRD and NIfTI, through pynrrd and nibabel, in the space that their headers define."""

from __future__ import annotations

import importlib
import io
import logging
import math
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import Source
from convexnet.io.masks.levels import Picture, claim_pixels
from convexnet.io.masks.objects import Calibration, Mask

_SPACE = ("domain", "space", "???", "none")
"""The kinds of an NRRD's axes that may be directions in space."""
_NIFTI_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}


def _library(name: str, source: Source) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading {source.path} needs the extra `medical`; run pip install '.[medical]'"
        ) from None


def read_nrrd(source: Source) -> Mask:
    nrrd, stream = _library("nrrd", source), io.BytesIO(source.content)
    header = nrrd.read_header(stream)
    if {"data file", "datafile"} & header.keys():
        raise source.unread("its voxels in another file", "save it as one .nrrd file")
    claim_pixels(math.prod(map(int, header["sizes"])), 16, source.path)
    values, count = nrrd.read_data(header, stream), header["dimension"]
    steps: np.ndarray | None
    if "space directions" in header:
        given = dict(enumerate(header["space directions"]))
        spatial = [n for n, step in given.items() if step is not None and np.isfinite(step).all()]
        steps = np.array([given[axis] for axis in spatial], float)
    else:
        kinds = header.get("kinds", ["domain"] * count)
        spatial = [axis for axis, kind in enumerate(kinds) if kind.lower() in _SPACE]
        steps = np.diag(header["spacings"][spatial]) if "spacings" in header else None
    by_axis = [unit for axis, unit in enumerate(header.get("units", [])) if axis in spatial]
    units = set(header.get("space units", by_axis)) - {""}
    if len(units) > 1:
        raise source.unread(f"the units {', '.join(sorted(units))}", "resample it to one unit")
    unit = units.pop() if len(units) == 1 else ""
    return _mask(values, spatial, steps, header.get("space origin"), unit, "NRRD", source)


def read_nifti(source: Source) -> Mask:
    nibabel = _library("nibabel", source)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    kind = nibabel.Nifti2Image if source.content[4:7] == b"n+2" else nibabel.Nifti1Image
    image = kind.from_bytes(source.content)
    claim_pixels(math.prod(map(int, image.shape)), 16, source.path)
    values, affine = np.asanyarray(image.dataobj), image.affine
    if not (image.header["sform_code"] or image.header["qform_code"]):
        # Without an orientation the standard only scales the indices, where nibabel mirrors them.
        affine = np.diag([*image.header["pixdim"][1:4], 1.0])
    spatial, unit = list(range(min(values.ndim, 3))), image.header.get_xyzt_units()[0]
    steps = affine[:3, spatial].T
    return _mask(values, spatial, steps, affine[:3, 3], _NIFTI_UNITS.get(unit, ""), "NIfTI", source)


def _mask(
    values: np.ndarray,
    spatial: list[int],
    steps: np.ndarray | None,
    corner: np.ndarray | None,
    unit: str,
    name: str,
    source: Source,
) -> Mask:
    """Return the mask of an array whose `spatial` axes have these `steps` (rows) in space. Any
    other axis holds frames or segments. A single slice is a mask in its own plane."""
    kept = [place for place, axis in enumerate(spatial) if values.shape[axis] > 1]
    if len(kept) not in (2, 3) or values.dtype.kind not in "bfiu":
        feature = f"{values.dtype} voxels along {len(kept)} axes of space"
        raise source.unread(feature, "save one mask of numbers, in the plane or in space")
    inner = [spatial[place] for place in reversed(kept)]
    values = np.moveaxis(values, inner, range(-len(inner), 0))
    frames = values.reshape(-1, *values.shape[-len(inner) :])
    layers = {f"frame{n}" if len(frames) > 1 else "": Picture(x) for n, x in enumerate(frames, 1)}
    if steps is None:
        return Mask(source.path, layers, Calibration(doubt=f"{source.path} gives no voxel size"))
    steps = steps[kept]
    sizes = np.linalg.norm(steps, axis=1)
    if not (sizes > 0).all():
        return Mask(source.path, layers, Calibration(sizes.tolist(), unit, name))
    axes = steps / sizes[:, None]
    if axes.shape[1] > len(axes):
        axes, corner = np.linalg.cholesky(axes @ axes.T), None
    corner = np.zeros(len(axes)) if corner is None else np.nan_to_num(corner)
    calibration = Calibration(sizes.tolist(), unit, name, axes=axes, corner=corner)
    return Mask(source.path, layers, calibration)
