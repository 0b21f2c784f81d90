"""Constraints from the user's text."""

import functools
import re
from typing import Any

from torch import Tensor

from convexnet.errors import InputError
from convexnet.functionals.functional import built_in_name
from convexnet.functionals.measurements import Measurements, shape_function
from convexnet.search.constraints.constraint import Bounded, Comparison, Constraint, WidthLimit
from convexnet.search.constraints.containment import Contains, Inside
from convexnet.search.constraints.regions import KEY, region_of
from convexnet.search.constraints.width import ConstantWidth

_WIDTHS: dict[tuple[str, str], tuple[type[Comparison], str]] = {
    ("diameter", "<"): (WidthLimit, "diameter"),
    ("min_width", ">"): (WidthLimit, "min_width"),
    ("width", "<"): (WidthLimit, "diameter"),
    ("width", ">"): (WidthLimit, "min_width"),
    ("width", "="): (ConstantWidth, "diameter"),
}
"""Comparisons that speak of the width in every direction."""


def parse(given: Any, dim: int) -> list[Constraint]:
    """Read `a <= b`, `a >= b`, `a == b`, a chain of these, `inside REGION` or `contains REGION`.
    A function of the shape must be at most 0."""
    if callable(given):
        name = getattr(given, "__name__", "function")
        return [Bounded(f"{name} <= 0", shape_function(given, KEY))]
    text = " ".join(str(given).replace("≤", "<=").replace("≥", ">=").split())
    if match := re.fullmatch(r"(inside|contains)(?: ?\((.*)\)| (.*))", text):
        kind = Inside if match[1] == "inside" else Contains
        return [kind(text, region_of(match[2] or match[3], dim))]
    parts = _split(text)
    if len(parts) < 3:
        raise InputError(
            f"{KEY}: cannot read {text!r}; write a comparison such as diameter <= 1, or "
            "inside box(2, 1), or contains ball(1)"
        )
    return [
        _comparison(parts[i], parts[i + 1][0], parts[i + 2], dim)
        for i in range(0, len(parts) - 2, 2)
    ]


def _split(text: str) -> list[str]:
    """Return the formulas and the signs between them. An = within brackets binds a variable."""
    parts, start = [], 0
    for sign in re.finditer(r" ?(<=|>=|==|<|>|=) ?", text):
        before = text[: sign.start()]
        if before.count("(") <= before.count(")"):
            parts += [text[start : sign.start()], sign[1]]
            start = sign.end()
    return [*parts, text[start:]]


def _built_in(name: str, shape: Measurements) -> Tensor:
    return shape.built_in(name)


def _comparison(left: str, sign: str, right: str, dim: int) -> Constraint:
    if right == "width" or not re.search("[a-z]{4}", left):
        left, sign, right = right, {"<": ">", ">": "<", "=": "="}[sign], left
    kind, name = _WIDTHS.get((left, sign), (Comparison, left))
    if kind is Comparison or built_in_name(left) != left:
        kind, quantity = Comparison, shape_function(left, KEY)
    else:
        quantity = functools.partial(_built_in, name)
    text = f"{left} {sign}= {right}"
    constraint = kind(text, quantity, sign, shape_function(right, KEY))
    if not constraint.terms(dim):
        raise InputError(f"{KEY}: {text!r} says nothing about the shape; use a name such as volume")
    return constraint
