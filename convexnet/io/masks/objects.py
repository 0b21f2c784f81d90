"""The objects of a mask, in the units of its calibration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.found import Cloud, Objects, Pixels, Reading, taken_together
from convexnet.io.masks import pixels
from convexnet.io.masks.levels import Picture, claim_pixels, coloured, has_channels, regions
from convexnet.settings import FilePath

Box = tuple[slice, ...]
Spacing = float | Sequence[float] | None
_EXTREME_SIZE, _MOST_RATIO = 1e20, 1e4


class Calibration(NamedTuple):
    """A pixel's `sizes` along x, y and z, NaN where they are not known, and the `origin` of that
    knowledge. Without sizes, `doubt` may hold a warning why lengths in pixels may mislead.
    A format that places its pixels in space gives the unit vectors of their `axes`, as rows, and
    the centre of the first pixel as the `corner`."""

    sizes: Sequence[float] | None = None
    unit: str = ""
    origin: str = ""
    doubt: str | None = None
    axes: np.ndarray | None = None
    corner: np.ndarray | None = None


@dataclass
class Mask:
    """An image as it was read. `layers` are its channels and frames, by name."""

    path: FilePath
    layers: dict[str, Picture]
    calibration: Calibration = field(default_factory=Calibration)
    notes: list[str] = field(default_factory=list)

    def objects(self, spacing: Spacing) -> Objects:
        """Return the mask's objects. Layers that show different things are objects of their own."""
        filled = {n: p for n, p in self.layers.items() if p.values.min() < p.values.max()}
        (name, first), *others = (filled or self.layers).items()
        if all(np.array_equal(first.values, other.values) for _, other in others):
            notes = list(self.notes)
            if len(self.layers) > 1:
                notes.append(f"{self.path}: took {name}; the others are the same, or empty")
            return self._of_layer(first, spacing, notes)

        def members() -> dict[str, Reading]:
            found: dict[str, Reading] = {}
            for layer, picture in filled.items():
                try:
                    own = self._of_layer(picture, spacing, self.notes)
                except InputError as error:
                    found[layer] = partial(_refuse, str(error))
                    continue
                labels = own.each(None) or {"": own.whole}
                found |= {f"{layer}:{label}".rstrip(":"): each for label, each in labels.items()}
            return found

        apart = f"{self.path}: channels and frames cannot be taken together; choose one of them"
        return Objects(partial(_refuse, apart), members, "layers", joinable=False)

    def _of_layer(self, picture: Picture, spacing: Spacing, notes: list[str]) -> Objects:
        from scipy import ndimage

        numbers, names, remarks = regions(picture, self.path)
        grid = self._grid(numbers.shape, spacing, notes + remarks)
        everywhere = tuple(slice(0, size) for size in numbers.shape)
        if len(names) == 2:
            chosen = pixels.object_number(numbers, self.path)
            by_value: dict[str, Reading] = {
                name: partial(grid.cloud, numbers, everywhere, number, f"of value {name}")
                for number, name in enumerate(names)
            }
            said = f"of value {names[chosen]} (not {names[1 - chosen]})"
            whole = partial(grid.cloud, numbers, everywhere, chosen, said)
            return Objects(whole, partial(grid.parts, numbers, chosen), None, by_value)
        border = np.bincount(np.concatenate([side.ravel() for side in pixels.sides(numbers)]))
        background = int(border.argmax())
        # The background is 0, unless another value has all of the border.
        if "0" in names and border[background] < border.sum():
            background = names.index("0")
        grid.notes.append(f"{self.path}: took the value {names[background]} for the background")
        boxes = [everywhere, *ndimage.find_objects(numbers)]
        labels: dict[str, Reading] = {
            name: partial(grid.cloud, numbers, boxes[number], number, f"of label {name}")
            for number, name in enumerate(names)
        }
        ground = {names[background]: labels.pop(names[background])}

        def together() -> Cloud:
            return grid.cloud(numbers != background, everywhere, 1, "of all labels")

        return Objects(together, lambda: labels, "labels", ground)

    def _grid(self, shape: tuple[int, ...], spacing: Spacing, notes: list[str]) -> _Grid:
        dim, (sizes, unit, origin, doubt, axes, corner) = len(shape), self.calibration
        example = f"problem.spacing={[0.5, 0.5, 2][:dim]}".replace(" ", "")
        if spacing is not None:
            sizes, unit, origin = _checked(spacing, dim, example), "", "as given"
        elif sizes is None:
            if doubt:
                notes = [*notes, f"{doubt}; lengths are in pixels, unless you set '{example}'"]
            return _Grid(self.path, shape, np.ones(dim), "in pixels", list(notes))
        elif not all(0 < size < math.inf for size in sizes[:dim]):
            raise InputError(
                f"{self.path}: its {origin} calibration lacks a usable size along one axis; "
                f"give those along x, y and z, as in '{example}'"
            )
        listing = " × ".join(f"{size:.6g}" for size in sizes[:dim])
        least, most = min(sizes[:dim]), max(sizes[:dim])
        if least < 1 / _EXTREME_SIZE or most > min(_EXTREME_SIZE, _MOST_RATIO * least):
            raise InputError(
                f"{self.path}: pixels of {listing} ({origin}) are not plausible; give sizes from "
                f"{1 / _EXTREME_SIZE:g} to {_EXTREME_SIZE:g} that differ by at most a factor of "
                f"{_MOST_RATIO:g}, as in '{example}'"
            )
        scale = f"with pixels of {listing} {unit}".strip() + f" ({origin})"
        return _Grid(
            self.path, shape, np.array(sizes[:dim], float), scale, list(notes), axes, corner
        )


def of_array(values: np.ndarray, path: FilePath) -> Mask:
    claim_pixels(values.size, 0, path)
    if not has_channels(values):
        return Mask(path, {"": Picture(values)})
    if values.dtype == np.uint8 and values.shape[2] > 2:
        return Mask(path, {"": coloured(values)})
    channels = np.moveaxis(values, 2, 0)
    return Mask(path, {f"channel{n}": Picture(each) for n, each in enumerate(channels, 1)})


def _checked(spacing: float | Sequence[float], dim: int, example: str) -> list[float]:
    sizes = list(spacing) if isinstance(spacing, Sequence) else [spacing]
    numbers = all(isinstance(s, int | float) and 0 < s < math.inf for s in sizes)
    if not numbers or len(sizes) not in (1, dim):
        raise InputError(
            f"problem.spacing must be one positive number, or {dim} for this mask, in the order "
            f"x, y, z; write for example '{example}'"
        )
    return sizes * dim if len(sizes) == 1 else sizes


def _refuse(message: str) -> Cloud:
    raise InputError(message)


@dataclass
class _Grid:
    """The pixel grid of a mask. `sizes` are a pixel's along x, y and z, and `scale` gives them in
    words."""

    path: FilePath
    shape: tuple[int, ...]
    sizes: np.ndarray
    scale: str
    notes: list[str]
    axes: np.ndarray | None = None
    corner: np.ndarray | None = None

    def _points(self, indices: np.ndarray, box: Box) -> np.ndarray:
        points = (indices + [part.start for part in box])[:, ::-1].astype(float)
        if self.axes is not None:
            return points * self.sizes @ self.axes + self.corner
        # A picture is turned as it is seen, with y upwards. In space that would mirror the body.
        if len(self.shape) == 2:
            points[:, 1] = self.shape[0] - 1 - points[:, 1]
        return points * self.sizes

    def cloud(self, numbers: np.ndarray, box: Box, number: int, which: str) -> Cloud:
        """Return the centres that span the hull of the pixels in `box` that have this number."""
        inside, box = _cropped(numbers[box] == number, box)
        count, notes = int(np.count_nonzero(inside)), list(self.notes)
        if (parts := pixels.components(inside, True)[1]) > 1:
            notes.append(taken_together(self.path, f"the {parts} separate parts {which}"))
        if any(b.start == 0 or b.stop == size for b, size in zip(box, self.shape, strict=True)):
            notes.append(f"{self.path}: the object {which} touches the mask's border")
        size = " × ".join(map(str, self.shape[::-1]))
        what = f"{count} pixels {which}, {size} mask {self.scale}"

        frame = np.eye(inside.ndim) if self.axes is None else self.axes

        def outline() -> Cloud:
            places, axes = pixels.crossings(inside, self.path)
            axes = inside.ndim - 1 - axes
            said = f"{len(places)} points on the outline of {what}"
            along, steps = frame[axes], self.sizes[axes]
            return Cloud(self._points(places, box), None, notes, said, along=along, steps=steps)

        centres = self._points(pixels.row_ends(inside, self.path), box)
        volume = count * float(self.sizes.prod() * abs(np.linalg.det(frame)))
        covered = Pixels(volume, outline, partial(pixels.has_holes, inside))
        return Cloud(centres, None, notes, what, pixels=covered)

    def parts(self, numbers: np.ndarray, number: int) -> dict[str, Reading]:
        from scipy import ndimage

        parts = pixels.components(numbers == number, True)[0]
        return {
            f"part{n}": partial(self.cloud, parts, box, n, f"of part {n}")
            for n, box in enumerate(ndimage.find_objects(parts), 1)
        }


def _cropped(inside: np.ndarray, box: Box) -> tuple[np.ndarray, Box]:
    """Return the least part of `inside` that holds its pixels, and its place in the whole mask."""
    from scipy import ndimage

    own = ndimage.find_objects(inside.view(np.uint8))[0]
    pairs = zip(box, own, strict=True)
    return inside[own], tuple(slice(b.start + o.start, b.start + o.stop) for b, o in pairs)
