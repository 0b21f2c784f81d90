"""Light curves in DAMIT's layout.

The file has the number of curves. Each has a line with its number of points and a flag, 1 if it is
calibrated and 0 if relative. A point is a Julian date, a brightness, and the ecliptic vectors from
the asteroid to the Sun and to the Earth. Further words may follow the counts.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.catalogue import ALCDEF, opened
from convexnet.settings import FilePath

_LAYOUT = "a date, a brightness, and the three coordinates of the Sun and of the Earth"
_MAGNITUDES, _MOST_AMPLITUDE = (3.0, 26.0), 2.5
"""Asteroids have magnitudes in this range, and no light curve spans more than so many."""
_USUAL_SHARE = 0.1
"""A curve of magnitudes usually spans less than this share of its values."""
_OTHER_SCALE = 40_000
"""A gap of so many days, 110 years, lies between two scales of dates and not between nights."""
_MOST_PHASE = 160.0
"""Beyond this phase angle, in degrees, a body shows next to nothing of its lit side."""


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


def read_light_curves(path: FilePath, brightness: str = "auto") -> LightCurves:
    """Read a file whose `brightness` is in `intensities` or `magnitudes`; `auto` takes intensities,
    unless the numbers look like magnitudes."""
    source = opened(path)
    if ALCDEF.sign(source):
        raise InputError(f"{path} is in a format that is not read ({ALCDEF.name}); {ALCDEF.read}")
    if "".join(source.lines[:5]).lstrip().startswith(("[", "{")):
        raise InputError(
            f"{path} is JSON, whose layout DAMIT does not document; give its plain-text export of "
            "the light curves (lc.txt)"
        )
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
        if not _begins_with_counts(extra[1], 2):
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
    intensities = _intensities(table[:, 1], curves, brightness, path, notes)
    found = LightCurves(table[:, 0], intensities, sun, earth, curves, np.array(flags), notes)
    _refuse_the_impossible(found, path)
    return found


def _intensities(
    values: np.ndarray, curves: np.ndarray, kind: str, path: FilePath, notes: list[str]
) -> np.ndarray:
    if kind == "magnitudes":
        if np.ptp(values) > 2 * _MAGNITUDES[1]:
            raise InputError(
                f"{path} has values from {values.min():g} to {values.max():g}, which are no "
                "magnitudes; use problem.brightness=intensities"
            )
        return 10 ** (-0.4 * values)
    if (values <= 0).any():
        raise InputError(
            f"{path}: a brightness in curve {curves[values.argmin()] + 1} is not positive; correct "
            "it, or use problem.brightness=magnitudes if these are magnitudes"
        )
    amplitudes = [np.ptp(own) for own in np.split(values, np.flatnonzero(np.diff(curves)) + 1)]
    within = _MAGNITUDES[0] < values.min() and values.max() < _MAGNITUDES[1]
    if kind == "auto" and within and np.median(amplitudes) < _MOST_AMPLITUDE:
        doubt = (
            f"{path}: the brightness lies between {values.min():.3g} and {values.max():.3g}, as "
            "magnitudes do, but the layout has intensities; say which these are, by "
            "problem.brightness=magnitudes or problem.brightness=intensities"
        )
        if np.median(amplitudes) < _USUAL_SHARE * np.median(values):
            raise InputError(doubt)
        notes.append(f"{doubt}. They were taken for intensities")
    return values


def _refuse_the_impossible(found: LightCurves, path: FilePath) -> None:
    dates = np.sort(found.dates)
    if (gaps := np.diff(dates)).max(initial=0) > _OTHER_SCALE:
        early = found.dates <= dates[gaps.argmax()]
        fewer = early if early.mean() <= 0.5 else ~early
        raise InputError(
            f"{path}: curve {found.curve[fewer][0] + 1} has the date {found.dates[fewer][0]:.1f} "
            f"where others have {found.dates[~fewer][0]:.1f}, so they are on two scales, such as "
            "MJD and JD; give all as Julian dates (JD = MJD + 2400000.5)"
        )
    angles = np.degrees(np.arccos((found.sun * found.earth).sum(1).clip(-1, 1)))
    if angles.max() > _MOST_PHASE:
        raise InputError(
            f"{path}: the phase angle in curve {found.curve[angles.argmax()] + 1} is "
            f"{angles.max():.0f}°, so the Earth would see the unlit side; both vectors must point "
            "away from the asteroid, one to the Sun and one to the Earth"
        )


def _begins_with_counts(words: list[str], count: int) -> bool:
    """Tell whether a line is a header. Further words may follow, unless it reads as a point."""
    counts = all(word.isdecimal() and len(word) < 10 for word in words[:count])
    return len(words) >= count and counts and len(_numbers(words)) != 8


def _numbers(words: list[str]) -> list[float]:
    try:
        return [float(word.lower().replace("d", "e").replace("_", "?")) for word in words]
    except ValueError:
        return []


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
    if not _begins_with_counts(words, count):
        raise InputError(
            f"{path}: line {number} should hold {what}, as DAMIT's layout of light curves has it; "
            "correct it, or the count of the curve before"
        )
    return [int(word) for word in words[:count]]


def _point(lines: Iterator[tuple[int, list[str]]], what: str, path: FilePath) -> list[float]:
    number, words = _next(lines, what, path)
    row = _numbers(words)
    if len(row) != 8 or not np.isfinite(row).all():
        raise InputError(
            f"{path}: line {number}, in {what}, needs 8 numbers with decimal points: {_LAYOUT}"
        )
    if not (any(row[2:5]) and any(row[5:])):
        raise InputError(f"{path}: line {number} has no direction to the Sun or the Earth; add it")
    return row
