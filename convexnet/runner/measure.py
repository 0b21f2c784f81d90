"""`convexnet measure FILE [FORMULA...]`: evaluate and export a saved shape, or a file's hull."""

from __future__ import annotations

import argparse
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from convexnet.errors import Inadmissible, InputError
from convexnet.functionals.names import checked_formula
from convexnet.io.console import say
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
    parser.add_argument("--columns", help="the coordinates in a table, such as 2,3,4")
    parser.add_argument("--decimal", choices=("point", "comma"), help="a table's decimal mark")
    parser.add_argument(
        "--measurement", choices=("points", "radius", "planes"), help="what a table's rows are"
    )
    parser.add_argument("--skip-nan", action="store_true", help="leave out rows with NaN or a gap")
    options = parser.parse_intermixed_args(arguments)
    formulas = options.formulas or _USUAL.split()
    for formula in formulas:
        checked_formula(formula, "measure")
    for path in options.export:
        if path.exists():
            raise InputError(f"{path} exists already; move it away, or export to another name")
    try:
        _report(_body(options), formulas, options.export, options.json)
    except Inadmissible as error:
        raise InputError(f"cannot measure {options.file}: {error}") from None


def _in_options(text: str) -> str:
    """The readers' messages name config keys; here those are options."""
    text = re.sub(r"'problem\.columns=\[(.*?)\]'", r"--columns=\1", text)
    text = text.replace("problem.skip_nan=true", "--skip-nan")
    return re.sub(r"problem\.(columns|decimal|measurement)", r"--\1", text)


def _body(options: argparse.Namespace) -> Body:
    from convexnet.bodies.reading import read_body
    from convexnet.io.points import NotPoints

    path = options.file
    columns = [int(c) if c.isdigit() else c for c in (options.columns or "").split(",") if c]
    try:
        keys = {
            "measurement": options.measurement or ("points" if columns else None),
            "skip_nan": options.skip_nan,
        }
        body, lines = read_body(path, columns=columns, decimal=options.decimal, **keys)
    except NotPoints:
        raise InputError(
            f"{path} seems to hold directions, not points; solve problem=fit or "
            "problem=minkowski and measure that run, or set --measurement=planes or points"
        ) from None
    except InputError as error:
        raise InputError(_in_options(str(error))) from None
    for line in lines:
        say(_in_options(line), error=True)
    return body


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
