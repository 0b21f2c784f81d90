"""What the values of an image mean: two of them, a label for each object, or a blurred mask.

An image may fill the memory, so it is gone through in blocks of rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.labels import label_of
from convexnet.io.memory import claim
from convexnet.settings import FilePath

_BLOCK = 2**18
_WORKING_BYTES = 9
"""The bytes of memory for each pixel: its object's number, the mask of that object alone, and the
numbers of its parts."""
_MOST_LEVELS = 2**16
_MOST_COORDINATES = 12
_SOLID = 0.3
"""A value covers a region if this share of its pixels begin a square of 2 × 2 such pixels."""
_BLURRED = 0.05
"""The share of a blurred mask's pixels that may be far from both black and white."""
_FEW_LABELS = 64
"""Whole numbers below this are too dark for shades of grey."""


class Picture(NamedTuple):
    """One layer of an image. Its levels are the distinct numbers in `values`.

    `values` has the axes [z], y, x. `shade` maps levels to brightness, and `name` to text. The
    levels of a `lossy` format are no labels.
    """

    values: np.ndarray
    shade: Callable[[np.ndarray], np.ndarray] = lambda levels: levels.astype(float)
    name: Callable[[float], str] = label_of
    lossy: bool = False


class Regions(NamedTuple):
    """A segmented image. `numbers` has the index of each pixel's value in `names`."""

    numbers: np.ndarray
    names: list[str]
    notes: list[str]


def claim_pixels(count: int, decoding_bytes: int, path: FilePath) -> None:
    claim(count * (decoding_bytes + _WORKING_BYTES), path, "crop it, or lower its resolution")


def coloured(samples: np.ndarray) -> Picture:
    """Pack samples (..., 2 to 4) of grey or RGB, perhaps with an opacity, into one number a pixel.
    They have 8 or 16 bits."""
    colours, size = [0, 0, 0] if samples.shape[-1] < 3 else [0, 1, 2], samples.itemsize
    bits, full = 8 * size, 256**size - 1
    packed = np.full((*samples.shape[:-1], 4), full, f"<u{size}")
    for place, sample in enumerate(colours):
        packed[..., place] = samples[..., sample]
    values = packed.view(f"<u{4 * size}")[..., 0]
    if samples.shape[-1] in (2, 4):
        packed[..., 3] = samples[..., -1]
        values *= packed[..., 3] > 0

    def shade(levels: np.ndarray) -> np.ndarray:
        *rgb, opacity = (((levels >> bits * place) & full).astype(float) for place in range(4))
        return (np.mean(rgb, 0) + 1) * opacity

    def name(level: float) -> str:
        *rgb, opacity = ((int(level) >> bits * place) & full for place in range(4))
        if not opacity:
            return "transparent"
        if opacity == full and len({*rgb}) == 1:
            return str(rgb[0])
        shown = [*rgb, opacity] if opacity < full else rgb
        return "rgb" + "".join(f"{sample:0{2 * size}x}" for sample in shown)

    return Picture(values, shade, name)


def _blocks(values: np.ndarray) -> Iterator[tuple[tuple[int | slice, ...], np.ndarray]]:
    """Yield the index and the content of blocks of rows, or of whole slices if those are small."""
    plane = values.shape[-2] * values.shape[-1]
    if values.ndim == 3 and plane > _BLOCK:
        for z, each in enumerate(values):
            yield from (((z, *index), block) for index, block in _blocks(each))
        return
    step = max(_BLOCK // (values.size // len(values)), 2)
    for start in range(0, len(values), step):
        yield (slice(start, start + step),), values[start : start + step]


def _levels(values: np.ndarray, most: int) -> np.ndarray | None:
    """Return the different values, unless there are more than `most`."""
    levels = values.flat[:1]
    for _, block in _blocks(values):
        changed = block[..., 1:][block[..., 1:] != block[..., :-1]]
        levels = np.unique(np.concatenate([levels, block[..., 0].ravel(), changed]))
        if len(levels) > most:
            return None
    return levels


def _census(values: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of pixels of each level, and whether it covers a region."""
    counts, squares = np.zeros((2, len(levels)), int)
    for _, block in _blocks(values):
        corner = block[..., :-1, :-1]
        square = (corner == block[..., 1:, :-1]) & (corner == block[..., :-1, 1:])
        square &= corner == block[..., 1:, 1:]
        for total, pixels in ((counts, block), (squares, corner[square])):
            found, number = np.unique(pixels, return_counts=True)
            total[np.searchsorted(levels, found)] += number
    return counts, (squares >= _SOLID * counts) & (squares > 1)


def is_mask(values: np.ndarray) -> bool:
    """Tell an image from a table. The corners of a cube in many dimensions have two values too,
    but no row twice."""
    if values.dtype.kind not in "bfiu" or values.ndim not in (2, 3) or min(values.shape[:2]) < 5:
        return False
    wide = values.ndim == 3 or values.shape[1] > _MOST_COORDINATES
    levels = _levels(values, _MOST_LEVELS if wide else 2)
    if levels is None or len(levels) < 2 or not np.isfinite(levels).all():
        return False
    if len(levels) == 2:
        return wide or len(np.unique(values, axis=0)) < len(values)
    if values.dtype.kind == "f" and (levels % 1).any():
        return False
    counts, solid = _census(values[..., 0] if has_channels(values) else values, levels)
    return bool(counts[solid].sum() > 0.9 * counts.sum())


def has_channels(values: np.ndarray) -> bool:
    """An array's last axis holds colours or channels if it is too short to be one of space."""
    return values.ndim == 3 and values.shape[2] <= 4


def regions(picture: Picture, path: FilePath) -> Regions:
    """Number the values in rising order; a blurred mask is cut halfway between its extremes."""
    values = picture.values
    levels = _levels(values, _MOST_LEVELS)
    refusal = InputError(
        f"{path} is neither a binary mask nor a label image; threshold it to two values"
    )
    if levels is None:
        raise refusal
    if not np.isfinite(levels).all():
        raise InputError(f"{path} has pixels that are NaN or infinite; set the background to 0")
    if len(levels) == 1:
        raise InputError(f"{path} has the same value everywhere; give a mask with a background")
    names = [picture.name(level) for level in levels.tolist()]
    if len(levels) == 2:
        return Regions((values == levels[1]).view(np.uint8), names, [])
    counts, solid = _census(values, levels)
    shades = picture.shade(levels)
    if not picture.lossy and _are_labels(levels, shades, counts, solid):
        places = np.arange(len(levels), dtype=np.min_scalar_type(len(levels)))
        return Regions(_looked_up(values, levels, places), names, [])
    shades = (shades - shades.min()) / (np.ptp(shades) or 1.0)
    between = counts[np.abs(shades - 0.5) < 0.4].sum()
    if between > _BLURRED * values.size or not shades.any():
        raise refusal
    ends = [names[shades.argmin()], names[shades.argmax()]]
    note = (
        f"{path}: took it for a blurred mask, and cut its {len(levels)} values halfway between "
        f"{ends[0]} and {ends[1]}; {between} pixels are far from both"
    )
    return Regions(_looked_up(values, levels, (shades > 0.5).astype(np.uint8)), ends, [note])


def _are_labels(
    levels: np.ndarray, shades: np.ndarray, counts: np.ndarray, solid: np.ndarray
) -> bool:
    """Tell a label image from a blurred mask. Blurring leaves thin seams of many values between the
    two that cover regions."""
    seams = np.count_nonzero(~solid & (counts > 4))
    if seams > max(2, int(solid.sum()) // 4):
        return False
    middle = np.delete(solid, [shades.argmin(), shades.argmax()])
    small = levels.max() < _FEW_LABELS and not (levels % 1).any()
    return bool(middle.any() or small)


def _looked_up(values: np.ndarray, levels: np.ndarray, table: np.ndarray) -> np.ndarray:
    numbers = np.empty(values.shape, table.dtype)
    for index, block in _blocks(values):
        numbers[index] = table[np.searchsorted(levels, block)]
    return numbers
