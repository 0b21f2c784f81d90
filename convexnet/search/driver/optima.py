"""The distinct local optima among the starts, and what was found in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from convexnet.search.driver.state import Record
from convexnet.status import known_range, with_error

_NOTABLE_CORE = 0.02
"""The summary warns if so large a share of a body's radius hardly matters to its volume."""
_POSITIONS = {
    "upright": "the shape is saved with its mirrors and its long axis along the coordinates",
    "isotropic": "the problem ignores linear maps, so the shape is saved in isotropic position",
}


@dataclass
class Optimum:
    record: Record
    starts: int


def same_value(first: float, second: float, floor: float, tolerance: float) -> bool:
    return abs(first - second) <= tolerance * max(abs(first), abs(second), floor)


def distinct(records: Sequence[Record], floor: float, tolerance: float = 1e-5) -> list[Optimum]:
    """Merge records that are in order, the best first. One that is not `settled` is no optimum, and
    one that violates a constraint has not reached the value of one that does not."""
    optima: list[Optimum] = []
    for record in records:
        if optima and record.estimate.violation:
            continue
        for optimum in optima:
            if same_value(record.estimate.value, optimum.record.estimate.value, floor, tolerance):
                optimum.starts += record.starts
                break
        else:
            if record.settled or not optima:
                optima.append(Optimum(record, record.starts))
    return optima


def in_words(metrics: dict[str, Any], value: float = 0.0, error: float = 0.0) -> list[str]:
    """Return the closing summary's lines on the structure, the constraints and the optima. A
    remaining gain is told as a range from the shape's `value`, which has this `error`."""
    lines = []
    if metrics.get("remaining_gain") is not None:
        optimum = known_range(value, error, metrics["nearby_optimum_bound"])
        gain = metrics["remaining_gain"]
        left = f"about {gain:.1e} is left to gain"
        if gain < metrics["nearby_optimum_error"] / 10:
            left = "the test found nothing to gain"
        among = " among bodies of revolution" if "meridian" in metrics.get("structure", ()) else ""
        lines.append(
            f"that is the saved shape's value; the optimum near it{among} is {optimum} ({left})"
        )
    elif "remaining_gain" in metrics:
        lines.append("that is the saved shape's value; how far it is from an optimum is not known")
    if found := metrics.get("structure"):
        lines += _of_revolution(found) if "meridian" in found else [_general(found)]
        if "revolution" in metrics:
            lines.append(_why_revolution(metrics["revolution"], "meridian" in found, value))
    if "position" in metrics:
        lines.append(_POSITIONS[metrics["position"]])
    if "tight" in metrics:
        lines.append(f"tight constraints: {', '.join(metrics['tight']) or 'none'}")
    if metrics.get("optima") and metrics["starts"] > 1:
        lines.append(_starts(metrics["optima"], metrics["starts"]))
    return lines


def _general(found: dict[str, Any]) -> str:
    return f"shape: {_named(found)}{_shape(found)}; symmetry: {found['symmetry']}"


def _named(found: dict[str, Any]) -> str:
    return f"{found['name']}, " if "name" in found else ""


def _of_revolution(found: dict[str, Any]) -> list[str]:
    def listed(numbers: list[float], size: float) -> str:
        return ", ".join(f"{x:.6g}" if abs(x) > 1e-7 * size else "0" for x in numbers)

    axis, sizes = found["axis"], f"length {found['length']:.4g} and radius {found['radius']:.4g}"
    line = (
        f"through ({listed(axis['point'], found['radius'])}) along ({listed(axis['direction'], 1)})"
    )
    central = " and central" if found["central"] and found["symmetry"] != "round" else ""
    parts, tips = _shape({"smooth": False} | found["meridian"]), len(found["tips"])
    if tips and not found["meridian"].get("ambiguous"):
        parts += f"; {'2 corners are tips' if tips > 1 else '1 corner is a tip'} on the axis"
    if found["light_radius"] > _NOTABLE_CORE * found["radius"]:
        parts += (
            f"; within the radius {found['light_radius']:.2g} lies under a millionth of the "
            "volume, so the ends there, and the length, are loose unless a constraint holds them"
        )
    return [
        f"shape: {_named(found)}of {sizes}, about the axis {line}; "
        f"symmetry: {found['symmetry']}{central}",
        f"meridian: {parts}",
    ]


def _why_revolution(known: dict[str, Any], revolved: bool, value: float) -> str:
    """Say whether the symmetry was imposed, was kept or was left, and on what evidence."""
    if known["imposed"]:
        return "the symmetry was imposed, and shapes without it were not tried"
    first = "the problem has an axis, so bodies of revolution were tried first"
    if not revolved:
        if known["value"] is None:
            return f"{first}; this shape is at least as good as those"
        return f"{first}; they reached {known['value']:.7g}, and this shape is at least as good"
    kept = "leaving the symmetry found no better shape"
    if "general_limit" in known:
        limit = with_error(known["general_limit"], known["general_limit_error"])
        return f"{first}; {kept}, and general polytopes tend to {limit}"
    if known["general_value"] is None:
        return f"{first}; whether leaving the symmetry gains is not known"
    short = abs(known["general_value"] - value)
    return (
        f"{first}; {kept}, but the best general one stayed "
        f"{short:.1e} behind, so a smaller gain may have been missed"
    )


def _starts(optima: list[dict[str, Any]], total: int) -> str:
    reached = optima[0]["starts"]
    if reached > 1:
        parts = [f"{reached} of {total} starts reached this value"]
    elif reached:
        parts = [f"only one start, of {total}, reached this value, so there may be a better one"]
    else:
        parts = [
            f"this value was reached by refining one start, of {total}, and by no start alone, "
            "so there may be a better one"
        ]
    stopped = total - sum(optimum["starts"] for optimum in optima)
    if reached and stopped > 0:
        parts.append(f"{stopped} ended elsewhere, or were stopped early")
    if others := ", ".join(f"{o['value']:.7g} ({o['starts'] or 'by moves'})" for o in optima[1:5]):
        parts.append(f"other values at which descents ended, with their starts: {others}")
    return "; ".join(parts)


def _shape(found: dict[str, Any]) -> str:
    if found["smooth"]:
        return "smooth" if "radius" not in found else f"of radius {found['radius']:.7g}"
    if found.get("own_network"):
        return "not smooth at the scale of 0.001 of its size; its parts are not counted"
    if found.get("ambiguous"):
        return f"a polygon of {found['vertices']} vertices, whose corners and curves are not clear"
    if "corners" not in found:
        counts = f"{found['vertices']} vertices, {found['facets']} facets"
        if "curved" not in found:
            return counts + _kinds_of_facets(found.get("facets_by_vertices", {}))
        flat = f" with {found['flat_sides']} flat side(s)" if found["flat_sides"] else ""
        return f"curved{flat}, saved as a polytope of {counts}"
    # An arc's ends can slide at almost no cost, so with arcs fewer digits are known.
    curved = found["arcs"] or found.get("curves")
    spread = 5e-3 if curved else 1e-5
    degrees, digits = ("{:.0f}°", "{:.3g}") if curved else ("{:.3f}°", "{:.6g}")
    corners = _counted("corner", "of", map(degrees.format, _evened(found["angles"], spread)))
    sides = _counted("side", "of length", map(digits.format, _evened(found["lengths"], spread)))
    arcs = _counted("arc", "of radius", map(digits.format, _evened(found["radii"], spread)))
    count = found.get("curves", 0)
    curves = f"{count} curved {'parts' if count > 1 else 'part'} of varying radius" if count else ""
    return ", ".join(part for part in (corners, sides, arcs, curves) if part)


def _kinds_of_facets(counts: dict[str, int]) -> str:
    listing = ", ".join(f"{count} with {vertices}" for vertices, count in counts.items())
    return f" ({listing} vertices)" if counts else ""


def _evened(sizes: list[float], spread: float) -> list[float]:
    """Replace each size by the mean of those that are close to it."""
    return [float(np.mean([b for b in sizes if abs(b - a) <= spread * a])) for a in sizes]


def _counted(noun: str, word: str, texts: Iterable[str]) -> str:
    sizes = list(texts)
    counts, plural = Counter(sizes), f"{noun}s" if len(sizes) > 1 else noun
    if len(counts) == 1:
        equal = "equal " if noun == "side" and len(sizes) > 1 else ""
        return f"{len(sizes)} {equal}{plural} {word} {sizes[0]}"
    listing = ", ".join(f"{n} × {size}" if n > 1 else size for size, n in counts.items())
    detail = f" ({word} {listing})" if len(counts) < 7 else ""
    return f"{len(sizes)} {plural}{detail}" if sizes else ""
