"""`convexnet certify SHAPE FORMULA`: prove bounds for a polygon or polytope near a shape."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Sequence
from pathlib import Path

from convexnet.errors import Inadmissible, InputError
from convexnet.functionals.names import checked_formula
from convexnet.io.atomic import write_text
from convexnet.io.console import say
from convexnet.io.folder import RunFolder
from convexnet.runner.reading import add_reading_options, body_of_file

_BEGINNING = '{\n"format": 1,\n"formula": '
"""The text that every certificate begins with."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "convexnet certify", description="Prove bounds for a convex polytope near a shape."
    )
    parser.add_argument(
        "file", type=Path, help="a shape.npz, a run's folder, or a point or mesh file"
    )
    parser.add_argument("formula", help="such as 'dirichlet(5) * area'")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="write the certificate")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--subject-to",
        action="append",
        default=[],
        metavar="CONSTRAINT",
        help="prove this too, beside a run's own constraints",
    )
    parser.add_argument("--vertices", type=int, metavar="N", help="use at most so many")
    add_reading_options(parser)
    return parser


def main(arguments: Sequence[str]) -> None:
    options = _parser().parse_intermixed_args(arguments)
    checked_formula(options.formula, "certify")
    if options.output:
        _refuse_output(options.output)
    from convexnet.proofs.certificate import certify
    from convexnet.search.constraints.parsing import parse

    try:
        body = body_of_file(options)
        if options.vertices is not None and options.vertices <= body.dim:
            raise InputError(f"--vertices must be at least {body.dim + 1}, not {options.vertices}")
        given = [c.text for text in options.subject_to for c in parse(text, body.dim)]
        constraints = dict.fromkeys([*_constraints_of_run(options.file), *given])
        content, statement, factor = certify(
            body, options.formula, list(constraints), options.vertices
        )
    except Inadmissible as error:
        raise InputError(f"cannot certify {options.file}: {error}") from None
    except InputError as error:
        raise InputError(str(error).replace("problem.subject_to", "--subject-to")) from None
    if statement and options.output:
        lines = (f'"{k}": {json.dumps(v, separators=(",", ":"))}' for k, v in content.items())
        write_text(options.output, "{\n" + ",\n".join(lines) + "\n}\n")
    if options.json:
        found: dict[str, object] = {
            side: _as_float(content[side], side) for side in ("lower", "upper")
        }
        proved = [*filter(None, [content["dilation"]]), *content["constraints"]]
        found |= {"formula": content["formula"], "statement": statement or None}
        found |= {"constraints": proved, "unproved": content["unproved"]}
        say(
            json.dumps(
                found | {"vertices": len(content["vertices"]), "factor": float(factor)}, indent=2
            )
        )
    elif statement:
        say(statement)
        if abs(factor - 1) > 1e-9:
            say(f"For the constraints, the shape was dilated by {float(factor):.10g}.")
        say(
            f"Check it with: convexnet verify {options.output}"
            if options.output
            else "Add -o FILE to keep the certificate."
        )
    if not statement:
        raise InputError(
            f"neither side of {content['formula']} can be proved, since eigenvalues are bounded "
            "from above only, and the torsion from below; certify its parts one by one"
        )


def _as_float(bound: str | None, side: str) -> float | None:
    """Return a bound for JSON. Its ten digits stay as they are; beyond the range of floats, the
    bound is weakened."""
    if bound is None:
        return None
    if bound == "0" or 1e-300 < abs(float(bound)) < 1e300:
        return float(bound)
    if abs(float(bound)) < 1:
        return 1e-300 if side == "upper" else -1e-300
    return None if (float(bound) > 0) == (side == "upper") else math.copysign(1e300, float(bound))


def _refuse_output(path: Path) -> None:
    """Refuse a path whose folder is missing, or that holds anything but an earlier certificate or
    an empty file."""
    if not path.absolute().parent.is_dir():
        raise InputError(f"there is no folder {path.parent}; make it, or give another -o")
    if path.is_file():
        with open(path, encoding="utf-8", errors="replace") as file:
            if file.read(len(_BEGINNING)) in ("", _BEGINNING):
                return
    if path.exists():
        raise InputError(f"{path} exists and is no certificate; move it away, or give another -o")


def _constraints_of_run(path: Path) -> list[str]:
    """Return the constraints of the run whose folder or shape this is."""
    if not (path.is_dir() or path.name == "shape.npz"):
        return []
    run = RunFolder(path if path.is_dir() else path.parent)
    metrics, problem = (run.result() or {}).get("metrics", {}), (run.config() or {}).get("problem")
    # Rounding may cut a facet of a polytope in space into several.
    facets = problem and problem.get("dim") == 3 and problem.get("facets")
    constraints = list(metrics.get("violations", ()))
    if facets:
        constraints.append(f"at most {facets} facets")
    return constraints
