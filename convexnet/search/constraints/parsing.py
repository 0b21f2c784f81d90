"""Constraints from the user's text."""

import ast
import contextlib
import functools
import math
import re
from typing import Any

import torch
from torch import Tensor

from convexnet.errors import InputError
from convexnet.functionals.functional import built_in_name
from convexnet.functionals.invariance import sample
from convexnet.functionals.measurements import Measurements, ShapeFunction, shape_function
from convexnet.functionals.tracing import traced
from convexnet.optimizers.objective import BREAKDOWNS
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
_DECADES = 9
"""A constraint may be tight at any size from 10 to minus this power, to 10 to this power."""
_PROBE = 0.1
"""The decades to either side of that size, over which its change is measured."""


def parse(given: Any, dim: int) -> list[Constraint]:
    """Read `a <= b`, `a >= b`, `a == b`, a chain of these, `inside REGION` or `contains REGION`.
    A function of the shape must be at most 0."""
    if callable(given):
        name = getattr(given, "__name__", "function")
        function = shape_function(given, KEY)
        return [Bounded(f"{name} <= 0", function, _magnitude(function, dim))]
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


def _magnitude(function: ShapeFunction, dim: int) -> float:
    """Return the size of the terms that cancel in a function that must be at most 0: how much it
    changes as a body is dilated through the size at which it is 0. If there is none, it is 1."""
    from scipy.optimize import brentq

    def value(decade: float) -> float:
        return float(function(shape.scaled(10.0**decade)))

    with torch.no_grad(), contextlib.suppress(*BREAKDOWNS, ValueError):
        shape = sample(dim, traced(function, dim))
        for decade in sorted(range(-_DECADES, _DECADES, 3), key=abs):
            if value(decade) * value(decade + 3) < 0:
                root = brentq(value, decade, decade + 3, xtol=_PROBE / 10)
                return (
                    abs(value(root + _PROBE) - value(root - _PROBE)) / (2 * _PROBE * math.log(10))
                    or 1.0
                )
    return 1.0


def _sides(total: str) -> tuple[str, str] | None:
    """Return the terms that a formula adds and those that it subtracts, if it has both."""
    terms: dict[int, list[str]] = {1: [], -1: []}

    def collect(node: ast.expr, sign: int) -> None:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            collect(node.left, sign)
            collect(node.right, sign if isinstance(node.op, ast.Add) else -sign)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            collect(node.operand, -sign)
        else:
            terms[sign].append(ast.unparse(node))

    collect(ast.parse(total.replace("^", "**").replace("\u2212", "-"), mode="eval").body, 1)
    return (" + ".join(terms[1]), " + ".join(terms[-1])) if terms[1] and terms[-1] else None


def _is_zero(text: str) -> bool:
    try:
        return float(text) == 0
    except ValueError:
        return False


def _oriented(left: str, sign: str, right: str) -> tuple[str, str, str]:
    """Put the side that speaks of the shape on the left."""
    if right == "width" or not re.search("[a-z]{4}", left):
        return right, {"<": ">", ">": "<", "=": "="}[sign], left
    return left, sign, right


def _comparison(left: str, sign: str, right: str, dim: int) -> Constraint:
    """A violation is relative to the bound. So a − b <= 0 is read as a <= b, and any other formula
    that is compared with 0 is measured against the size of its terms."""
    left, sign, right = _oriented(left, sign, right)
    text = f"{left} {sign}= {right}"
    magnitude = 1.0
    if _is_zero(right):
        difference = shape_function(left, KEY)
        if sides := _sides(left):
            left, sign, right = _oriented(sides[0], sign, sides[1])
        else:
            magnitude = _magnitude(difference, dim)
    kind, name = _WIDTHS.get((left, sign), (Comparison, left))
    if kind is Comparison or built_in_name(left) != left:
        kind, quantity = Comparison, shape_function(left, KEY)
    else:
        quantity = functools.partial(_built_in, name)
    constraint = kind(text, quantity, sign, shape_function(right, KEY), magnitude)
    if not constraint.terms(dim):
        raise InputError(f"{KEY}: {text!r} says nothing about the shape; use a name such as volume")
    return constraint
