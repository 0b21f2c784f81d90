"""The distinct local optima among the starts, and what was found in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.state import Record

_SAME_VALUE = 1e-5
"""Optima whose values are this close, relative, are one, as in a family of equal bodies."""
_SAME_SHAPE, _NEAR_VALUE = 0.02, (0.03, 5e-3)
"""A start counts for an optimum that it is this close to in both; closer, if it had settled."""


@dataclass
class Optimum:
    record: Record
    starts: int
    profile: np.ndarray


def _profile(body: Body) -> np.ndarray:
    """Return the quantiles of the support function, which ignore size, position and rotation."""
    u = spread(body.dim, 200 * body.dim)
    heights = array(body.support(u))
    heights = heights - u @ np.linalg.lstsq(u, heights - heights.mean())[0]
    return np.quantile(heights / heights.mean(), np.linspace(0.02, 0.98, 13))


def distinct(records: Sequence[Record]) -> list[Optimum]:
    """Merge records that are in order, the best first. One that is not `settled` is no optimum."""
    optima: list[Optimum] = []
    for record in records:
        profile, value = _profile(record.body), record.estimate.value
        for optimum in optima:
            best = optimum.record.estimate
            gap = max(abs(value - best.value) - record.estimate.error - best.error, 0)
            gap /= max(abs(value), abs(best.value), 1e-3)
            alike = np.abs(profile - optimum.profile).max() < _SAME_SHAPE
            near = _NEAR_VALUE[bool(record.settled)] * (not (record.settled and record.body.faces))
            if gap < _SAME_VALUE or (alike and gap < near):
                optimum.starts += record.starts
                break
        else:
            optima += [Optimum(record, record.starts, profile)] * (record.settled or not optima)
    return optima


def in_words(metrics: dict[str, Any]) -> list[str]:
    """Return the closing summary's lines on the structure, the constraints and the optima."""
    lines = []
    if found := metrics.get("structure"):
        lines.append(f"shape: {_shape(found)}; symmetry: {found['symmetry']}")
    if "tight" in metrics:
        lines.append(f"tight constraints: {', '.join(metrics['tight']) or 'none'}")
    if optima := metrics.get("optima"):
        reached, total = optima[0]["starts"], metrics["starts"]
        others = ", ".join(f"{o['value']:.7g} ({o['starts']})" for o in optima[1:5])
        count = f"{reached} of {total} starts reached this value"
        if reached < 2:
            count = f"only one start, of {total}, reached this value, so there may be a better one"
        if stopped := total - sum(optimum["starts"] for optimum in optima):
            count += f"; {stopped} ended short of an optimum"
        if total > 1:
            lines.append(
                count + f"; other local optima, with their starts: {others}" * bool(others)
            )
    return lines


def _shape(found: dict[str, Any]) -> str:
    if found["smooth"]:
        return "smooth" if "radius" not in found else f"a ball of radius {found['radius']:.7g}"
    if "corners" not in found:
        counts = f"{found['vertices']} vertices, {found['facets']} facets"
        if "curved" not in found:
            return counts
        flat = f" with {found['flat_sides']} flat side(s)" * bool(found["flat_sides"])
        return f"curved{flat}, saved as a polytope of {counts}"
    # An arc's ends can slide at almost no cost, so with arcs fewer digits are known.
    spread = 1e-3 if found["arcs"] else 1e-5
    degrees, digits = ("{:.1f}°", "{:.4g}") if found["arcs"] else ("{:.3f}°", "{:.6g}")
    corners = _counted("corner", "of", map(degrees.format, _evened(found["angles"], spread)))
    sides = _counted("side", "of length", map(digits.format, _evened(found["lengths"], spread)))
    arcs = _counted("arc", "of radius", map(digits.format, _evened(found["radii"], spread)))
    return ", ".join(part for part in (corners, sides, arcs) if part)


def _evened(sizes: list[float], spread: float) -> list[float]:
    """Replace each size by the mean of those that are close to it."""
    return [float(np.mean([b for b in sizes if abs(b - a) <= spread * a])) for a in sizes]


def _counted(noun: str, word: str, texts: Iterable[str]) -> str:
    sizes = list(texts)
    counts, plural = Counter(sizes), f"{noun}{'s' * (len(sizes) > 1)}"
    if len(counts) == 1:
        equal = "equal " * (noun == "side" and len(sizes) > 1)
        return f"{len(sizes)} {equal}{plural} {word} {sizes[0]}"
    listing = ", ".join(f"{n} × {size}" if n > 1 else size for size, n in counts.items())
    return f"{len(sizes)} {plural}" + f" ({word} {listing})" * (len(counts) < 7) if sizes else ""
