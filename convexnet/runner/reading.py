"""The shape that a command is given, and the options that say how to read its file."""

from __future__ import annotations

import argparse
import contextlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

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
    parser.add_argument("--spacing", help="a mask's pixel sizes along x, y and z, such as 1,1,2.5")
    parser.add_argument(
        "--object", metavar="NAME", help="one of a file's objects; or all together, or each"
    )


def in_options(text: str) -> str:
    """Rewrite the config keys that a reader's message names as this command's options."""
    text = re.sub(r"'problem\.(columns|spacing)=\[(.*?)\]'", r"--\1=\2", text)
    text = text.replace("problem.skip_nan=true", "--skip-nan")
    text = text.replace("`convexnet measure --object=each`", "--object=each")
    return re.sub(r"problem\.(columns|decimal|measurement|spacing|object)", r"--\1", text)


def reading_keys(options: argparse.Namespace) -> dict[str, Any]:
    columns = [int(c) if c.isdigit() else c for c in (options.columns or "").split(",") if c]
    return {
        "measurement": options.measurement or ("points" if columns else None),
        "columns": columns,
        "decimal": options.decimal,
        "skip_nan": options.skip_nan,
        "spacing": None if options.spacing is None else _sizes(options.spacing),
        "object": options.object,
    }


def _sizes(text: str) -> list[float]:
    try:
        return [float(size) for size in text.strip("[]").split(",")]
    except ValueError:
        raise InputError(f"--spacing takes numbers such as 0.5,0.5,2, not {text!r}") from None


@contextlib.contextmanager
def messages_in_options(options: argparse.Namespace) -> Iterator[None]:
    from convexnet.io.layouts import NotPoints

    try:
        yield
    except NotPoints:
        raise NotPoints(
            f"{options.file} seems to hold directions, not points; solve problem=fit or "
            "problem=minkowski and measure that run, or set --measurement=planes or points"
        ) from None
    except InputError as error:
        raise InputError(in_options(str(error))) from None


def body_of_file(options: argparse.Namespace) -> Body:
    from convexnet.bodies.reading import read_body

    with messages_in_options(options):
        body, lines = read_body(options.file, lambda dim: True, **reading_keys(options))
    for line in lines:
        say(in_options(line), error=True)
    return body
