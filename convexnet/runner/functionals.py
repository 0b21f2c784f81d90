"""`convexnet functionals`: the names that a formula may use."""

import argparse
import inspect
import re
from collections.abc import Sequence
from typing import Any

from convexnet.io.console import say


def main(arguments: Sequence[str]) -> None:
    argparse.ArgumentParser("convexnet functionals", description=__doc__).parse_args(arguments)
    from convexnet.functionals.derived.constructions import CONSTRUCTIONS, signatures
    from convexnet.functionals.measurements import FUNCTIONALS

    listed = [each for name, each in FUNCTIONALS.items() if not name.startswith("_")]
    rows = [("name", "dimensions", "meaning")]
    rows += [(each.written, _dims(each), _meaning(each.function)) for each in listed]
    rows += [("", "", ""), ("construction", "", "meaning")]
    rows += [(own.written, "", _meaning(CONSTRUCTIONS[name])) for name, own in signatures().items()]
    width = max(len(row[0]) for row in rows)
    for name, dims, meaning in rows:
        say(f"{name:{width}}  {dims:10}  {meaning}".rstrip())


def _dims(functional: Any) -> str:
    from convexnet.solvers.catalogue import SOLVERS

    able = (kind for kind in SOLVERS.values() if functional.needs in kind.abilities)
    dims = functional.dims or sorted({dim for kind in able for dim in kind.dims})
    return ", ".join(map(str, dims)) or "any"


def _meaning(function: Any) -> str:
    """Return the first sentence of its description."""
    text = " ".join((inspect.getdoc(function) or "").split())
    return re.split(r"\.(?: |$)", text)[0]
