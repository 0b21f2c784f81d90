"""Binary masks, from images or arrays. The points are the centres of the pixels on the boundary."""

from __future__ import annotations

import io

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import Cloud, Source
from convexnet.io.text import refuse_large
from convexnet.settings import FilePath

_MOST_COORDINATES = 12


def is_mask(values: np.ndarray) -> bool:
    """The corners of a cube in many dimensions have two values too, but no row twice."""
    if values.ndim not in (2, 3) or min(values.shape[:2]) < 5 or len(np.unique(values[:50])) > 2:
        return False
    wide = values.ndim == 3 or values.shape[1] > _MOST_COORDINATES
    return len(np.unique(values)) == 2 and (wide or len(np.unique(values, axis=0)) < len(values))


def mask_cloud(values: np.ndarray, path: FilePath) -> Cloud:
    """The background is the value that most of the border has. Rows run downwards."""
    from scipy import ndimage

    border = np.ones(values.shape, bool)
    border[(slice(1, -1),) * values.ndim] = False
    inside = values == values.max()
    inside = ~inside if inside[border].mean() > 0.5 else inside
    places = np.argwhere(inside & ~ndimage.binary_erosion(ndimage.binary_fill_holes(inside)))
    points = places[:, ::-1].astype(float)
    points[:, 1] = values.shape[-2] - 1 - points[:, 1]
    parts = ndimage.label(inside, np.ones((3,) * values.ndim))[1]
    notes = [f"{path}: took the mask's {parts} separate parts together"] * (parts > 1)
    notes += [f"{path}: the shape touches the mask's border"] * bool(inside[border].any())
    size = " × ".join(map(str, values.shape[::-1]))
    return Cloud(points, None, notes, f"the centres of {len(points)} boundary pixels, {size} mask")


def read_image(source: Source) -> Cloud:
    """Several pages are the slices of a mask in space."""
    from PIL import Image, ImageSequence

    with Image.open(io.BytesIO(source.content)) as image:
        refuse_large(image.width * image.height * getattr(image, "n_frames", 1), source.path)
        pages = [
            np.asarray(
                page if page.mode in ("1", "L", "I", "I;16", "F") else page.convert("LA"), float
            )
            for page in ImageSequence.Iterator(image)
        ]
    values = np.stack([(p[..., 0] + 1) * p[..., 1] if p.ndim == 3 else p for p in pages])
    shades = (values - values.min()) / (np.ptp(values) or np.inf)
    if not shades.any() or np.mean(np.abs(shades - 0.5) < 0.4) > 0.05:
        raise InputError(f"{source.path} is no binary mask; threshold it to two values")
    return mask_cloud(shades[0] > 0.5 if len(pages) == 1 else shades > 0.5, source.path)
