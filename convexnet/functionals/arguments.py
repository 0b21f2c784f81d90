"""The kinds of arguments that a functional takes, named as the manual writes them."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from convexnet.errors import InputError
from convexnet.formulas import Formula, Reader, index_of, number_of
from convexnet.integrands import Integrand


class Argument:
    """An index k. `read` takes it from a formula's syntax, and `given` from a call in Python."""

    written, example = "k", "1"

    def read(self, nodes: Sequence[ast.expr], formula: Formula, name: str) -> Hashable:
        return index_of(nodes, formula, name)

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        if not (len(values) == 1 and isinstance(values[0], int) and values[0] >= 1):
            raise InputError(f"{name} takes a whole number from 1 up, as in {name}(1)")
        return values[0]


class IndexAndCoefficient(Argument):
    """The coefficient is a number, or a formula or function of the shape."""

    written, example = "k, a", "1, 0.5"

    def read(self, nodes: Sequence[ast.expr], formula: Formula, name: str) -> Hashable:
        if len(nodes) != 2:
            raise formula.refusal(f"{name} takes an index and a coefficient, as in {name}(1, 0.5)")
        return index_of(nodes[:1], formula, name), formula.part(nodes[1])

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        if len(values) != 2 or not (callable(values[1]) or isinstance(values[1], int | float)):
            raise InputError(f"{name} takes an index and a coefficient, as in {name}(1, 0.5)")
        return super().given(values[:1], name, dim), values[1]


class Direction(Argument):
    written, example = "a, b, …", "1, 0"

    def read(self, nodes: Sequence[ast.expr], formula: Formula, name: str) -> Hashable:
        return tuple(number_of(node, formula) for node in nodes)

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        if len(values) != dim or not 0 < math.hypot(*values) < math.inf:
            example = ", ".join(["1"] + ["0"] * (dim - 1))
            raise InputError(f"{name} takes a direction of {dim} numbers, as in {name}({example})")
        return tuple(map(float, values))


class Density(Argument):
    written, example = "f", "x**2"

    def __init__(self, boundary: bool) -> None:
        self.boundary = boundary

    def read(self, nodes: Sequence[ast.expr], formula: Formula, name: str) -> Hashable:
        if len(nodes) != 1:
            raise formula.refusal(f"{name} takes one formula, as in {name}(x**2)")
        return Integrand.of(ast.unparse(nodes[0]), f"{formula.key}: {name}", self.boundary)

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        if len(values) != 1:
            raise InputError(f"{name} takes one formula or function, as in {name}('x**2')")
        integrand = Integrand.of(values[0], name, self.boundary)
        integrand.refuse(dim)
        return integrand


ARGUMENTS = {
    "index": Argument(),
    "index and coefficient": IndexAndCoefficient(),
    "direction": Direction(),
    "density": Density(boundary=False),
    "boundary density": Density(boundary=True),
}


def formula_in(kinds: Mapping[str, str | None]) -> Callable[[Any, str], Formula]:
    """Return a maker of formulas in these functionals, each with the kind of its arguments."""
    plain = [name for name, kind in kinds.items() if not kind]
    readers = {
        name: Reader(ARGUMENTS[kind].read, ARGUMENTS[kind].example)
        for name, kind in kinds.items()
        if kind
    }
    return lambda text, key: Formula(text, key, plain, readers)
