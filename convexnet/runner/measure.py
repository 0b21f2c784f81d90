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
from convexnet.formulas import Formula
from convexnet.functionals.names import functional_names
from convexnet.io.console import say
from convexnet.status import with_error

if TYPE_CHECKING:
    from convexnet.bodies.body import Body

_USUAL = "volume perimeter diameter min_width mean_width inradius circumradius inertia"


def main(arguments: Sequence[str]) -> None:
    plain, indexed = functional_names()
    names = ", ".join([*plain, *(f"{name}(k)" for name in indexed)])
    parser = argparse.ArgumentParser(
        "convexnet measure", description="Measure and export a convex shape."
    )
    parser.add_argument(
        "file", type=Path, help="a shape.npz, a run's folder, or a point or mesh file"
    )
    parser.add_argument("formulas", nargs="*", help=f"formulas in {names}")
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
    options = parser.parse_intermixed_args(arguments)
    formulas = options.formulas or _USUAL.split()
    for formula in formulas:
        Formula(formula, "measure", plain, indexed)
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
    return re.sub(r"problem\.(columns|decimal)", r"--\1", text)


def _body(options: argparse.Namespace) -> Body:
    from convexnet.bodies.storage import hull_of, load
    from convexnet.io.points import Cloud, NotPoints, read_measurements, refuse_degenerate

    path = options.file / "shape.npz" if options.file.is_dir() else options.file
    if path.suffix.lower() == ".npz":
        return load(path).requires_grad_(False)
    columns = [int(c) if c.isdigit() else c for c in (options.columns or "").split(",") if c]
    try:
        cloud = read_measurements(
            path, "points" if columns else None, None, columns, options.decimal
        )
        if not isinstance(cloud, Cloud):
            raise NotPoints
        refuse_degenerate(cloud[0], path, cloud[0].shape[1] + 1)
    except NotPoints:
        raise InputError(
            f"{path} seems to hold directions, not points; solve problem=fit or "
            "problem=minkowski and measure that run, or name the coordinates with --columns"
        ) from None
    except InputError as error:
        raise InputError(_in_options(str(error))) from None
    for note in cloud.notes:
        say(f"note: {_in_options(note)}", error=True)
    return hull_of(cloud[0])


def _report(body: Body, formulas: Sequence[str], exports: Sequence[Path], as_json: bool) -> None:
    from convexnet.functionals.estimates import measure

    for path in exports:
        (body if path.suffix.lower() == ".npz" else body.mesh()).save(path)
    limits = body.bounds() if body.dim <= 3 else {}
    found: dict[str, Any] = {}
    for formula, (value, error) in zip(formulas, measure(body, *formulas), strict=True):
        if math.isnan(value):
            raise InputError(f"{formula} is not defined on this shape; correct it or leave it out")
        finite = math.isfinite(value + error)
        found[formula] = (
            {"value": value, "error": error} if finite else {"value": None, "error": None}
        )
        line = f"{formula} = {with_error(value, error) if math.isfinite(value) else value}"
        if formula in limits:
            low, high = limits[formula]
            found[formula] |= {"lower": low, "upper": high}
            line += f", certainly between {low:.11g} and {high:.11g}"
        if not as_json:
            say(line)
    if as_json:
        say(json.dumps(found, indent=2))
