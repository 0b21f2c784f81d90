"""The value of a formula's `Composite` piece, by the same calls that a user would write."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from convexnet.formulas import CONSTANTS, FUNCTIONS, OPERATORS
from convexnet.functionals.derived.constructions import CONSTRUCTIONS
from convexnet.functionals.derived.grammar import BODY, Composite
from convexnet.functionals.derived.sets import ConvexSet
from convexnet.functionals.variational import Variation, optimum

Variables = Mapping[str, Tensor]


class Evaluation:
    """An interpreter of a `Composite`'s syntax tree on one shape."""

    def __init__(self, composite: Composite, shape: Any) -> None:
        self.formula, self.shape = composite.formula, shape
        self._fixed: dict[ast.AST, Any] = {}

    def __call__(self, node: ast.expr, variables: Variables) -> Any:
        """Return the value of a subexpression. Inside a search or an energy, one that has no bound
        variable is computed only once."""
        repeated = self.shape.scope.searching or self.shape.scope.trials is not None
        if not repeated or node in self.formula.varying:
            return self._computed(node, variables)
        if node not in self._fixed:
            self._fixed[node] = self._computed(node, variables)
        return self._fixed[node]

    def _computed(self, node: Any, variables: Variables) -> Any:
        if isinstance(node, ast.Constant):
            return self.shape.like.new_full((), node.value)
        if isinstance(node, ast.Name):
            return self._named(node.id, variables)
        if isinstance(node, ast.Tuple):
            return torch.stack([self(coordinate, variables) for coordinate in node.elts])
        if isinstance(node, ast.UnaryOp):
            operand = self(node.operand, variables)
            value = -operand if isinstance(node.op, ast.USub) else operand
        elif isinstance(node, ast.BinOp):
            value = self._combined(node, self(node.left, variables), self(node.right, variables))
        else:
            value = self._called(node, node.func.id, variables)
        return value.named(self.formula.texts[node]) if isinstance(value, ConvexSet) else value

    def _named(self, name: str, variables: Variables) -> Any:
        if name in variables:
            return variables[name]
        if name in self.formula.given:
            return self.shape.K if name == "K" else self.shape.K.centroid
        if name in CONSTANTS:
            return self.shape.like.new_full((), CONSTANTS[name])
        return self.shape(name)

    def _combined(self, node: ast.BinOp, left: Any, right: Any) -> Any:
        points = [x for x in (left, right) if isinstance(x, Tensor) and x.ndim]
        if len(points) == 2 and len(left) != len(right):
            raise self.formula.refusal(
                f"{self.formula.texts[node]} has points of {len(left)} and {len(right)} numbers"
            )
        return OPERATORS[type(node.op)](left, right)

    def _binding(self, node: ast.Call, name: str, variables: Variables) -> Tensor:
        """Evaluate a call that binds variables: `min`, `max`, `eigenvalue` or `at_minimum`."""

        def function(piece: ast.expr) -> Callable[..., Tensor]:
            return lambda **bound: self(piece, {**variables, **bound})

        text = self.formula.texts[node]
        spaces = {str(each.arg): self.formula.texts[each.value] for each in node.keywords}
        if name in ("min", "max"):
            return optimum(
                self.shape, function(node.args[0]), spaces, 1 if name == "min" else -1, text
            )
        variation, functions = (
            Variation(self.shape, spaces, text, text),
            map(function, node.args[-2:]),
        )
        if name == "eigenvalue":
            return variation.eigenvalue(ast.literal_eval(node.args[0]), *functions)
        return variation.at_minimum(*functions)

    def _called(self, node: ast.Call, name: str, variables: Variables) -> Any:
        formula = self.formula
        if node.keywords:
            return self._binding(node, name, variables)
        if name in formula.constructions:
            arguments = [
                each.value if each in formula.counts else self(each, variables)  # type: ignore[attr-defined]
                for each in node.args
            ]
            unknown = [self.shape.K] if formula.constructions[name].unknown else []
            made = CONSTRUCTIONS[name](*unknown, *arguments)
            if isinstance(made, ConvexSet) != (formula.constructions[name].gives == BODY):
                raise formula.refusal(
                    f"{name} returns something else than it says; annotate a number as -> float, "
                    "and a point as -> Tensor"
                )
            return made
        if node not in formula.functionals:
            first, *others = (self(each, variables) for each in node.args)
            return getattr(first, FUNCTIONS[name][0])(*others)
        body, arguments_of = formula.functionals[node]
        subject = self.shape.K if body is None else self(body, variables)
        return subject(name, *arguments_of(lambda piece: self(piece, variables), variables))
