"""`convexnet measure FILE [FORMULA...]`: evaluate and export a saved shape, or a file's hull."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from convexnet.errors import Inadmissible, InputError
from convexnet.functionals.names import checked_formula
from convexnet.io.console import say
from convexnet.runner.reading import add_reading_options, body_of_file
from convexnet.status import with_error

if TYPE_CHECKING:
    from convexnet.bodies.body import Body

_USUAL = "volume perimeter diameter min_width mean_width inradius circumradius inertia"
_BOUNDED = {"volume", "perimeter", "area", "surface_area", "polar_volume"}


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "convexnet measure", description="Measure and export a convex shape."
    )
    parser.add_argument(
        "file", type=Path, help="a shape.npz, a run's folder, or a point or mesh file"
    )
    parser.add_argument(
        "formulas", nargs="*", help="formulas in the names of convexnet functionals"
    )
    parser.add_argument(
        "--export",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="write .obj, .stl or .ply in space, .svg or .csv in the plane, or .npz",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_reading_options(parser)
    options = parser.parse_intermixed_args(arguments)
    formulas = options.formulas or _USUAL.split()
    for formula in formulas:
        checked_formula(formula, "measure")
    for path in options.export:
        if path.exists():
            raise InputError(f"{path} exists already; move it away, or export to another name")
    try:
        _report(body_of_file(options), formulas, options.export, options.json)
    except Inadmissible as error:
        raise InputError(f"cannot measure {options.file}: {error}") from None


def _report(body: Body, formulas: Sequence[str], exports: Sequence[Path], as_json: bool) -> None:
    from convexnet.functionals.estimates import measure

    for path in exports:
        (body if path.suffix.lower() == ".npz" else body.mesh()).save(path)
    limits = body.bounds() if body.dim <= 3 and not _BOUNDED.isdisjoint(formulas) else {}
    if limits:
        limits["surface_area"] = limits["perimeter"]
        limits["area"] = limits["volume" if body.dim == 2 else "perimeter"]
    found: dict[str, Any] = {}
    for formula, (value, error) in zip(formulas, measure(body, *formulas), strict=True):
        if math.isnan(value):
            raise InputError(f"{formula} is not defined on this shape; correct it or leave it out")
        finite = math.isfinite(value + error)
        found[formula] = (
            {"value": value, "error": error} if finite else {"value": None, "error": None}
        )
        line = f"{formula} = {with_error(value, error) if math.isfinite(value) else value}"
        if math.isinf(value) and body.is_polytope:
            reason = "infinite on a polytope, whose curvature lies in its edges and corners"
            line, found[formula]["note"] = f"{line}: it is {reason}", reason
        if formula in limits:
            low, high = limits[formula]
            found[formula] |= {"lower": low, "upper": high}
            line += f", certainly between {low:.11g} and {high:.11g}"
        if not as_json:
            say(line)
    if as_json:
        say(json.dumps(found, indent=2))
