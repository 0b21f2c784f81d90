"""The kinds of arguments that a functional takes, named as the manual writes them."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from convexnet.errors import InputError
from convexnet.formulas import Formula, index_of, number_of
from convexnet.integrands import Integrand

FUNCTION = "function"
"""The kind of a variable that ranges over H1 or H10, and of its derivatives."""
Arguments = Callable[[Callable[[ast.expr], Any], Mapping[str, Any]], tuple[Any, ...]]
"""A function that returns a functional's arguments, given an evaluator of subexpressions and the
values of the bound variables."""


class Argument:
    """A kind of argument; this base class is an index k. `read` takes it from a formula's syntax,
    and `given` from a call in Python."""

    written, example = "k", "1"

    def read(self, nodes: Sequence[ast.expr], formula: Formula, name: str) -> Hashable:
        return index_of(nodes, formula, name)

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        if not (len(values) == 1 and isinstance(values[0], int) and values[0] >= 1):
            raise InputError(f"{name} takes a whole number from 1 up, as in {name}(1)")
        return values[0]

    def symbolic(
        self, nodes: Sequence[ast.expr], formula: Any, name: str, bound: Mapping[str, str]
    ) -> Arguments:
        """Read arguments that may use derived bodies and the `bound` variables, and return a
        function that evaluates them."""
        fixed = self.read(nodes, formula, name)
        return lambda evaluate, variables: (fixed,)


class Marker(Argument):
    """The argument of an internal functional, which is passed on unchecked."""

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        return values[0]


class IndexAndCoefficient(Argument):
    """An index k and a coefficient, which is a number, or a formula or function of the shape."""

    written, example = "k, a", "1, 0.5"

    def read(self, nodes: Sequence[ast.expr], formula: Formula, name: str) -> Hashable:
        if len(nodes) != 2:
            raise formula.refusal(f"{name} takes an index and a coefficient, as in {name}(1, 0.5)")
        return index_of(nodes[:1], formula, name), formula.part(nodes[1])

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        if len(values) != 2 or not (callable(values[1]) or isinstance(values[1], int | float)):
            raise InputError(f"{name} takes an index and a coefficient, as in {name}(1, 0.5)")
        return super().given(values[:1], name, dim), values[1]

    def symbolic(
        self, nodes: Sequence[ast.expr], formula: Any, name: str, bound: Mapping[str, str]
    ) -> Arguments:
        if len(nodes) != 2:
            return super().symbolic(nodes, formula, name, bound)
        index = index_of(nodes[:1], formula, name)
        formula.expect(nodes[1], bound, "number")

        def arguments(evaluate: Callable[[ast.expr], Any], variables: Any) -> tuple[Any, ...]:
            coefficient = evaluate(nodes[1])
            return index, lambda shape: coefficient

        return arguments


class Direction(Argument):
    """A nonzero vector, given by its coordinates."""

    written, example = "a, b, …", "1, 0, 0"

    def read(self, nodes: Sequence[ast.expr], formula: Formula, name: str) -> Hashable:
        return tuple(number_of(node, formula) for node in nodes)

    def given(self, values: Sequence[Any], name: str, dim: int) -> Hashable:
        if len(values) != dim or not 0 < math.hypot(*values) < math.inf:
            example = ", ".join(["1"] + ["0"] * (dim - 1))
            raise InputError(
                f"{name} takes a direction of {dim} numbers, as in {name}({example}), not all 0"
            )
        return tuple(map(float, values))

    def symbolic(
        self, nodes: Sequence[ast.expr], formula: Any, name: str, bound: Mapping[str, str]
    ) -> Arguments:
        point = nodes[0] if len(nodes) == 1 else ast.Tuple(list(nodes), ast.Load())
        formula.expect(point, bound, "point")
        return lambda evaluate, variables: (evaluate(point),)


class Density(Argument):
    """An integrand over the body, or over its `boundary`."""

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

    def symbolic(
        self, nodes: Sequence[ast.expr], formula: Any, name: str, bound: Mapping[str, str]
    ) -> Arguments:
        if len(nodes) != 1:
            return super().symbolic(nodes, formula, name, bound)
        numbers = [variable for variable, kind in bound.items() if kind == "number"]
        key = f"{formula.key}: {name}"
        functions = [variable for variable, kind in bound.items() if kind == FUNCTION]
        integrand = Integrand.of(ast.unparse(nodes[0]), key, self.boundary, numbers, functions)
        if integrand.functions and integrand.curved:
            raise formula.refusal("an integrand cannot have both a bound function and a curvature")
        if taken := sorted(integrand.own_names & {*bound}):
            raise formula.refusal(
                f"{taken[0]} has a meaning of its own inside {name}; bind another name, such as t"
            )
        return lambda evaluate, variables: (integrand.at(variables),)


ARGUMENTS = {
    "index": Argument(),
    "index and coefficient": IndexAndCoefficient(),
    "direction": Direction(),
    "density": Density(boundary=False),
    "boundary density": Density(boundary=True),
    "marker": Marker(),
}
