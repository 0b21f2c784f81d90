"""`convexnet measure FILE [FORMULA...]`: evaluate and export a saved shape, or a file's hull."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from convexnet.errors import OUT_OF_MEMORY, Inadmissible, InputError, is_out_of_memory
from convexnet.functionals.names import checked_formula
from convexnet.io.console import say
from convexnet.io.sheets import as_csv
from convexnet.runner.reading import (
    add_reading_options,
    in_options,
    messages_in_options,
    reading_keys,
)
from convexnet.status import optima_in_words, with_error

if TYPE_CHECKING:
    from convexnet.bodies.body import Body
    from convexnet.bodies.reading import Read, Several
    from convexnet.functionals.functional import Functional

_USUAL = "volume perimeter diameter min_width mean_width inradius circumradius inertia"
_BOUNDED = {"volume", "perimeter", "area", "surface_area", "polar_volume"}
"""The functionals for which `Body.bounds` gives certain lower and upper bounds."""
_UNDEFINED = "not defined on this shape"

Values = dict[str, dict[str, Any]]
"""For each formula its `value` and `error`, and what else is known of it."""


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
        help="write .obj, .stl or .ply in space, .dxf, .svg or .csv in the plane, or .npz; of a "
        "polytope, the vertices as .csv and the half-spaces as a name that ends in halfspaces.csv",
    )
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="print JSON")
    formats.add_argument("--csv", action="store_true", help="print CSV, with a row for each object")
    add_reading_options(parser)
    options = parser.parse_intermixed_args(arguments)
    formulas = options.formulas or _USUAL.split()
    for formula in formulas:
        checked_formula(formula, "measure")
    for path in options.export:
        if path.exists():
            raise InputError(f"{path} exists already; move it away, or export to another name")
    from convexnet.bodies.reading import read_bodies

    with messages_in_options(options):
        found = read_bodies(options.file, partial(_have_pde, formulas), **reading_keys(options))
    try:
        if isinstance(found, dict):
            _report_several(found, formulas, options)
        else:
            _report_one(found, formulas, options)
    except Inadmissible as error:
        raise InputError(f"cannot measure {options.file}: {error}") from None


def _report_one(read: Read, formulas: Sequence[str], options: argparse.Namespace) -> None:
    from convexnet.bodies.export import export, refuse_unfit

    body, lines = read
    for line in lines:
        say(in_options(line), error=True)
    for path in options.export:
        refuse_unfit(body, path)
    for path in options.export:
        say(export(body, path), error=True)
    values = _measured(body, formulas)
    if undefined := _undefined(values):
        raise InputError(f"{undefined[0]} is not defined on this shape; correct it or leave it out")
    if options.json:
        say(json.dumps(_finite(values), indent=2))
    elif options.csv:
        say(_sheet({options.object or options.file.name: values}, {}, formulas))
    else:
        for formula, found in values.items():
            line = f"{formula} = {_written(found)}"
            if "note" in found:
                line += f": it is {found['note']}"
            if "lower" in found:
                line += f", certainly between {found['lower']:.11g} and {found['upper']:.11g}"
            say(line)
            for line in optima_in_words(found.get("inner_optima", {})):
                say(f"  {line}")


def _functionals(formula: str, dim: int) -> Iterable[Functional[Any]]:
    from convexnet.functionals.functional import used_in
    from convexnet.functionals.measurements import shape_function
    from convexnet.functionals.tracing import traced

    return used_in(traced(shape_function(formula, "measure"), dim))


def _have_pde(formulas: Sequence[str], dim: int) -> bool:
    return any(each.needs for formula in formulas for each in _functionals(formula, dim))


def _report_several(objects: Several, formulas: Sequence[str], options: argparse.Namespace) -> None:
    if options.export:
        raise InputError(
            f"{options.file} holds {len(objects)} objects; choose one to export with --object"
        )
    rows, refusals = _rows(objects, formulas, options)
    if options.json:
        listing = {name: _finite(values) for name, values in rows.items()}
        listing |= {name: {"note": reason} for name, reason in refusals.items()}
        say(json.dumps({"objects": listing}, indent=2))
    elif options.csv:
        say(_sheet(rows, refusals, formulas))
    else:
        for name, values in rows.items():
            cells = [f"{formula} = {_written(found)}" for formula, found in values.items()]
            say(f"object {name}: " + (", ".join(cells) or f"no value; {refusals[name]}"))


def _rows(
    objects: Several, formulas: Sequence[str], options: argparse.Namespace
) -> tuple[dict[str, Values], dict[str, Any]]:
    """Measure each object, and print the notes. One that has no values, such as a speck, gets an
    empty row and a reason; if none has any, that is an error."""
    bodies, refusals = {}, {}
    for name, read in objects.items():
        try:
            with messages_in_options(options):
                bodies[name] = read()
        except (InputError, Inadmissible) as error:
            refusals[name] = str(error)
    if not bodies:
        raise InputError(next(iter(refusals.values())))
    dim = max(body.dim for body, _ in bodies.values())
    choice = "--object=all takes them together" if objects.joinable else "--object chooses one"
    say(f"read {len(objects)} objects in {dim}D; {choice}", error=True)
    owners: dict[str, list[str]] = {}
    for name, (_, lines) in bodies.items():
        for line in lines:
            owners.setdefault(in_options(line), []).append(name)
    for line, names in owners.items():
        prefix = "" if len(names) == len(bodies) else f"object {', '.join(names)}: "
        say(prefix + line, error=True)
    rows: dict[str, Values] = {name: {} for name in objects}
    for name, (body, _) in bodies.items():
        if body.dim != dim:
            refusals[name] = "it is flat, unlike the others"
            continue
        rows[name] = _measured_or_not(body, formulas)
        for formula in _undefined(rows[name]):
            rows[name][formula].setdefault("note", _UNDEFINED)
    for formula in formulas:
        measured = [values for values in rows.values() if values]
        if all(formula in _undefined(values) for values in measured):
            if (reason := measured[0][formula]["note"]) != _UNDEFINED:
                raise InputError(f"{formula} is {reason}")
            raise InputError(f"{formula} is not defined on any object; correct it or leave it out")
    return rows, refusals


def _measured_or_not(body: Body, formulas: Sequence[str]) -> Values:
    """Measure one of several objects. A formula that fails on it costs only its own cell."""
    try:
        return _measured(body, formulas)
    except (InputError, Inadmissible, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not is_out_of_memory(error):
            raise
        reason = OUT_OF_MEMORY if is_out_of_memory(error) else str(error)
    if len(formulas) > 1:
        return {formula: _measured_or_not(body, [formula])[formula] for formula in formulas}
    return {formulas[0]: {"value": math.nan, "error": math.nan, "note": f"not measured: {reason}"}}


def _measured(body: Body, formulas: Sequence[str]) -> Values:
    from convexnet.functionals.estimates import measured_with_optima

    limits = body.bounds() if body.dim <= 3 and not _BOUNDED.isdisjoint(formulas) else {}
    if limits:
        limits["surface_area"] = limits["perimeter"]
        limits["area"] = limits["volume" if body.dim == 2 else "perimeter"]
    values: Values = {}
    results = measured_with_optima(body, formulas)
    for formula, (value, error), optima in zip(formulas, *results, strict=True):
        found = values[formula] = {"value": value, "error": error}
        if math.isinf(value):
            found["note"] = _why_infinite(body, formula)
        if optima:
            found["inner_optima"] = optima
        if formula in limits:
            found["lower"], found["upper"] = limits[formula]
    return values


def _why_infinite(body: Body, formula: str) -> str:
    if body.is_polytope and any(each.order > 1 for each in _functionals(formula, body.dim)):
        return "infinite on a polytope, whose curvature lies in its edges and corners"
    return "infinite, as the formula overflows or divides by 0 on this shape"


def _undefined(values: Values) -> list[str]:
    return [formula for formula, found in values.items() if math.isnan(found["value"])]


def _written(found: dict[str, Any]) -> str:
    value = found["value"]
    if math.isnan(value):
        return f"no value, as it is {found['note']}"
    return with_error(value, found["error"]) if math.isfinite(value) else str(value)


def _finite(values: Values) -> dict[str, Any]:
    """Replace a value and its error by None unless both are finite, as JSON has no infinity."""
    unknown = {"value": None, "error": None}
    return {
        formula: found if math.isfinite(found["value"] + found["error"]) else found | unknown
        for formula, found in values.items()
    }


def _sheet(rows: dict[str, Values], refusals: dict[str, str], formulas: Sequence[str]) -> str:
    header = ["object", *(name for f in formulas for name in (f, f"{f} error")), "note"]
    lines = [header]
    for name, values in rows.items():
        known = {f: found for f, found in values.items() if f not in _undefined(values)}
        cells = [
            known[f][key] if f in known else "" for f in formulas for key in ("value", "error")
        ]
        notes = (f"{f} is {values[f]['note']}" for f in _undefined(values))
        lines.append([name, *cells, refusals.get(name, "; ".join(notes))])
    return as_csv(lines).replace("\r\n", "\n").removesuffix("\n")
