"""Image files as masks: TIFF through tifffile, with a microscope's calibration, and the others
through Pillow."""

from __future__ import annotations

import io
import logging
import math
import re
import warnings
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import Source
from convexnet.io.masks.levels import Picture, claim_pixels, coloured
from convexnet.io.masks.objects import Calibration, Mask

_METRES = {"pm": 1e-12, "å": 1e-10, "angstrom": 1e-10, "nm": 1e-9, "nanometer": 1e-9}
_METRES |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer"), 1e-6)
_METRES |= {"mm": 1e-3, "millimeter": 1e-3, "cm": 1e-2, "m": 1.0, "meter": 1.0, "km": 1e3}
_UNCALIBRATED = ("", "pixel", "inch", "in")
"""The units that mean no calibration. ImageJ takes a printer's resolution for a calibration in
inches."""
_LAYERS = {"C": "channel", "S": "sample", "T": "frame"}
_CENTIMETRE, _FINEST_PRINT = 3, 2400
"""TIFF's code for the centimetre, and the dots per inch that printers hardly exceed."""
_GEOTIFF = (33550, 34264)
"""The TIFF tags that hold the scale of a map."""
_JPEG = (6, 7)
"""TIFF's codes for the compression of JPEG."""
_AS_STACK = "save one stack of slices alone"


def read_image(source: Source) -> Mask:
    """Read an image through Pillow. Several pages are the slices of a mask in space."""
    from PIL import Image, ImageSequence

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            image = Image.open(io.BytesIO(source.content))
        except Image.DecompressionBombError:
            raise InputError(
                f"{source.path} has more pixels than the limit for its format; save it as TIFF"
            ) from None
    with image:
        pages, lossy = getattr(image, "n_frames", 1), image.format in ("JPEG", "MPO")
        narrow = pages == 1 and image.mode in ("1", "L", "P")
        claim_pixels(image.width * image.height * pages, 3 if narrow else 16, source.path)
        # Pillow would keep only the high byte of a colour of 16 bits.
        if image.format == "PNG" and source.content[24] == 16 and source.content[25] and pages == 1:
            from imagecodecs import png_decode

            picture = coloured(png_decode(source.content))
        elif lossy:
            picture = Picture(np.asarray(image.convert("L")), lossy=True)
        elif pages > 1:
            slices = [np.asarray(page.convert("RGBA")) for page in ImageSequence.Iterator(image)]
            picture = coloured(np.stack(slices))
        else:
            picture = _picture(image)
        across, down = image.info.get("dpi", (1, 1))
    notes = []
    if pages > 1:
        notes.append(f"{source.path}: took its {pages} pages for slices")
    return Mask(source.path, {"": picture}, _by_resolution(across, down, source), notes)


def _picture(image: Any) -> Picture:
    if image.mode == "P" and "transparency" not in image.info:
        palette = np.reshape(image.getpalette(), (-1, 3)).mean(1)
        return Picture(np.asarray(image), shade=lambda levels: palette[levels])
    if image.mode in ("1", "L", "F") or image.mode.startswith("I"):
        return Picture(np.asarray(image.convert("L") if image.mode == "1" else image))
    return coloured(np.asarray(image.convert("RGBA")))


def _by_resolution(across: float, down: float, source: Source) -> Calibration:
    """Return a calibration without sizes, which warns if the pixels are not square.

    A resolution in dots per inch is a printer's, and says nothing of the object's size.
    """
    if not math.isclose(across, down, rel_tol=1e-3):
        return Calibration(doubt=f"{source.path} says that its pixels are not square")
    return Calibration()


def read_tiff(source: Source) -> Mask:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(io.BytesIO(source.content)) as file:
        series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
        first, axes = series[0], series[0].axes
        alike = all((each.shape, each.dtype) == (first.shape, first.dtype) for each in series)
        if len(series) > 1 and (file.is_ome or not alike or axes not in ("YX", "YXS")):
            raise source.unread(f"{len(series)} different images", _AS_STACK)
        if any(page is None for page in first.pages):
            raise source.unread("planes in other files, or missing ones", _AS_STACK)
        _refuse_cut(file, series, source)
        claim_pixels(first.size * len(series), 2 * first.dtype.itemsize, source.path)
        values = first.asarray(maxworkers=1)
        if len(series) > 1:
            values = np.stack([values, *(each.asarray(maxworkers=1) for each in series[1:])])
            axes = "I" + axes
        rgb = first.keyframe.photometric == tifffile.PHOTOMETRIC.RGB
        lossy = first.keyframe.compression in _JPEG
        luma = first.keyframe.photometric == tifffile.PHOTOMETRIC.YCBCR
        if "S" in axes and (luma or (lossy and rgb)):
            # The decoder of JPEG gives RGB; otherwise the first sample is the brightness.
            values = values.max(axes.index("S")) if lossy else values.take(0, axes.index("S"))
            axes = axes.replace("S", "")
        alpha = bool(first.keyframe.extrasamples) and first.keyframe.extrasamples[0] > 0
        layers = _layers(values, axes, rgb or alpha, source)
        layers = {name: picture._replace(lossy=lossy) for name, picture in layers.items()}
        notes = []
        if unnamed := [axis for axis in axes if axis in "IQ"]:
            pages = values.shape[axes.index(unnamed[0])]
            notes.append(f"{source.path}: took its {pages} pages for slices")
        return Mask(source.path, layers, _calibration(file, source), notes)


def _refuse_cut(file: Any, series: list[Any], source: Source) -> None:
    """Refuse a stack that is cut short, of which tifffile would read what there is."""
    announced = (file.imagej_metadata or {}).get("images", 0)
    planes = sum(each.size // each.keyframe.size for each in series)
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    if planes < announced or any(handle.read(layout.offsetsize)):
        raise source.damaged("TIFF")


def _layers(values: np.ndarray, axes: str, colour: bool, source: Source) -> dict[str, Picture]:
    """Split the array into its channels and frames, each with the axes [z], y, x."""
    slices = [axis for axis in axes if axis not in ("Y", "X", *_LAYERS)]
    if not {"X", "Y"} <= set(axes) or len(slices) > 1 or not set(slices) <= set("ZIQ"):
        raise source.unread(f"the axes {axes}", _AS_STACK)
    colour = colour and "S" in axes and values.dtype in (np.uint8, np.uint16)
    inner = [*slices, "Y", "X", "S"] if colour else [*slices, "Y", "X"]
    outer = [axis for axis in axes if axis not in inner]
    values = values.transpose([axes.index(axis) for axis in outer + inner])
    layers = {}
    for index in np.ndindex(values.shape[: len(outer)]):
        name = ":".join(f"{_LAYERS[axis]}{n + 1}" for axis, n in zip(outer, index, strict=True))
        layers[name] = coloured(values[index]) if colour else Picture(values[index])
    return layers


def _calibration(file: Any, source: Source) -> Calibration:
    from xml.etree import ElementTree

    page, imagej = file.pages.first, file.imagej_metadata or {}
    across, down = page.resolution
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")[0].attrib
        if "PhysicalSizeX" in pixels:
            sizes = [float(pixels.get(f"PhysicalSize{axis}", "nan")) for axis in "XYZ"]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
            return _in_one_unit(sizes, units, "OME")
    unit = str(imagej.get("unit", ""))
    if _unit(unit) not in _UNCALIBRATED:
        # ImageJ writes no spacing where it is 1.
        sizes = [1 / across, 1 / down, abs(float(imagej.get("spacing", 1)))]
        units = [unit, str(imagej.get("yunit", unit)), str(imagej.get("zunit", unit))]
        return _in_one_unit(sizes, units, "ImageJ")
    if any(code in page.tags for code in _GEOTIFF):
        return Calibration(doubt=f"{source.path} has the scale of a map, which is not read")
    if imagej.get("spacing", 1) != 1:
        return Calibration(doubt=f"{source.path} gives the slices' spacing, but no unit of length")
    described = re.search("spacing|pixel_?size|voxel_?size", page.description, re.IGNORECASE)
    per_inch = across * (2.54 if page.resolutionunit == _CENTIMETRE else 1)
    if (described and not imagej) or per_inch > _FINEST_PRINT:
        return Calibration(doubt=f"{source.path} seems to have a scale that is not ImageJ's or OME")
    return _by_resolution(across, down, source)


def _unit(name: str) -> str:
    return re.sub(r"(?<=...)s$", "", name.strip().lower()).replace("metre", "meter")


def _in_one_unit(sizes: list[float], units: list[str], origin: str) -> Calibration:
    """Convert a pixel's sizes to the unit of x. A size that cannot be converted becomes NaN."""
    names = list(map(_unit, units))
    own = _METRES.get(names[0], math.nan)
    factors = [1 if name == names[0] else _METRES.get(name, math.nan) / own for name in names]
    unit = "µm" if own == 1e-6 else units[0]
    return Calibration([s * f for s, f in zip(sizes, factors, strict=True)], unit, origin)
