"""Light curves in DAMIT's layout.

The file has the number of curves. Each has a line with its number of points and a flag, 1 if it is
calibrated and 0 if relative. A point is a Julian date, a brightness, and the ecliptic vectors from
the asteroid to the Sun and to the Earth.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.catalogue import ALCDEF, opened
from convexnet.settings import FilePath

_LAYOUT = "a date, a brightness, and the three coordinates of the Sun and of the Earth"


class LightCurves(NamedTuple):
    """The observations of a file: each point's `dates`, `brightness`, unit vectors `sun` and
    `earth` (m, 3) and `curve`; and for each curve whether it is `calibrated`."""

    dates: np.ndarray
    brightness: np.ndarray
    sun: np.ndarray
    earth: np.ndarray
    curve: np.ndarray
    calibrated: np.ndarray
    notes: list[str]


def read_light_curves(path: FilePath) -> LightCurves:
    source = opened(path)
    if ALCDEF.sign(source):
        raise InputError(f"{path} is in a format that is not read ({ALCDEF.name}); {ALCDEF.read}")
    lines = (
        (number, words)
        for number, line in enumerate(source.lines, 1)
        if (words := line.partition("#")[0].split())
    )
    (count,) = _whole_numbers(lines, 1, "the number of curves", path)
    rows: list[list[float]] = []
    sizes, flags = [], []
    for curve in range(1, count + 1):
        size, flag = _whole_numbers(lines, 2, f"curve {curve}'s number of points and 0 or 1", path)
        if flag > 1:
            raise InputError(f"{path}: curve {curve} has the flag {flag}; use 0 (relative) or 1")
        rows += [_point(lines, f"curve {curve} of {size} points", path) for _ in range(size)]
        if size:
            sizes.append(size)
            flags.append(bool(flag))
    notes = []
    if extra := next(lines, None):
        if len(extra[1]) != 2:
            raise InputError(
                f"{path}: line {extra[0]} follows the end of {count} curves; correct the counts"
            )
        notes.append(
            f"the file announces {count} curves, so those from line {extra[0]} on were left out, "
            "as DAMIT's programs do; raise the number in the first line to use them"
        )
    if not rows:
        raise InputError(f"{path} holds no points; give a file of light curves")
    table = np.array(rows)
    sun, earth = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in np.hsplit(table[:, 2:], 2))
    curves = np.repeat(np.arange(len(sizes)), sizes)
    return LightCurves(table[:, 0], table[:, 1], sun, earth, curves, np.array(flags), notes)


def _next(
    lines: Iterator[tuple[int, list[str]]], what: str, path: FilePath
) -> tuple[int, list[str]]:
    if (line := next(lines, None)) is None:
        raise InputError(f"{path} ends before {what} is complete; correct the counts, or the file")
    return line


def _whole_numbers(
    lines: Iterator[tuple[int, list[str]]], count: int, what: str, path: FilePath
) -> list[int]:
    number, words = _next(lines, what, path)
    if len(words) != count or not all(word.isdecimal() and len(word) < 10 for word in words):
        raise InputError(
            f"{path}: line {number} should hold {what}, as DAMIT's layout of light curves has it; "
            "correct it, or the count of the curve before"
        )
    return [int(word) for word in words]


def _point(lines: Iterator[tuple[int, list[str]]], what: str, path: FilePath) -> list[float]:
    number, words = _next(lines, what, path)
    try:
        row = [float(word.lower().replace("d", "e").replace("_", "?")) for word in words]
    except ValueError:
        row = []
    if len(row) != 8 or not np.isfinite(row).all():
        raise InputError(
            f"{path}: line {number}, in {what}, needs 8 numbers with decimal points: {_LAYOUT}"
        )
    if row[1] <= 0:
        raise InputError(
            f"{path}: the brightness in line {number} is not positive; give intensities, which are "
            "10^(-0.4 m) for magnitudes m"
        )
    if not (any(row[2:5]) and any(row[5:])):
        raise InputError(f"{path}: line {number} has no direction to the Sun or the Earth; add it")
    return row
