"""The shape that a command is given, and the options that say how to read its file."""

from __future__ import annotations

import argparse
import re
from typing import TYPE_CHECKING

from convexnet.errors import InputError
from convexnet.io.console import say

if TYPE_CHECKING:
    from convexnet.bodies.body import Body


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--columns", help="the coordinates in a table, such as 2,3,4")
    parser.add_argument("--decimal", choices=("point", "comma"), help="a table's decimal mark")
    parser.add_argument(
        "--measurement", choices=("points", "radius", "planes"), help="what a table's rows are"
    )
    parser.add_argument("--skip-nan", action="store_true", help="leave out rows with NaN or a gap")


def _in_options(text: str) -> str:
    """The readers' messages name config keys; here those are options."""
    text = re.sub(r"'problem\.columns=\[(.*?)\]'", r"--columns=\1", text)
    text = text.replace("problem.skip_nan=true", "--skip-nan")
    return re.sub(r"problem\.(columns|decimal|measurement)", r"--\1", text)


def body_of_file(options: argparse.Namespace) -> Body:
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
