"""Users' formulas, read by a whitelisting parser. Nothing is ever passed to `eval`."""

from __future__ import annotations

import ast
import math
import operator
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

from convexnet.errors import InputError, nearest

if TYPE_CHECKING:
    from torch import Tensor

Term = tuple[str, int | None]
"""A name in a formula, with its index if it has one: ("volume", None), ("dirichlet", 2)."""

_LONGEST = 2000
_DEEPEST = 200
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs erf"
# name -> (tensor method, number of arguments)
_FUNCTIONS = {name: (name, 1) for name in _UNARY.split()} | {
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "atan2": ("atan2", 2),
}


class Formula:
    """Arithmetic in the given `names`, and in `indexed` names that take a whole number.

    `key` is the setting that holds the text, for messages. `terms` is the set of names in use.
    """

    def __init__(
        self, text: str | float, key: str, names: Collection[str], indexed: Collection[str] = ()
    ) -> None:
        self.text, self._key, self._names, self._indexed = str(text).strip(), key, names, indexed
        self.terms: set[Term] = set()
        if len(self.text) > _LONGEST:
            raise self._refusal(f"it is longer than {_LONGEST} characters; shorten it")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                source = " ".join(self.text.replace("^", "**").replace("\u2212", "-").split())
                self._tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("check its brackets, and write products with *") from None
        self._admit(self._tree, 0)

    def __call__(self, lookup: Callable[[str, int | None], Tensor], like: Tensor) -> Tensor:
        """Evaluate with `lookup(name, index)` for the terms; numbers take the type of `like`."""

        def visit(node: Any) -> Tensor:
            if isinstance(node, ast.Constant):
                return like.new_full((), float(node.value))  # type: ignore[arg-type]
            if isinstance(node, ast.Name):
                known = node.id in self._names
                return lookup(node.id, None) if known else like.new_full((), _CONSTANTS[node.id])
            if isinstance(node, ast.UnaryOp):
                return _OPERATORS[type(node.op)](visit(node.operand))
            if isinstance(node, ast.BinOp):
                return _OPERATORS[type(node.op)](visit(node.left), visit(node.right))
            if node.func.id in self._indexed:
                return lookup(node.func.id, node.args[0].value)
            first, *others = map(visit, node.args)
            return getattr(first, _FUNCTIONS[node.func.id][0])(*others)

        return visit(self._tree)

    def _refusal(self, reason: str) -> InputError:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        return InputError(f"{self._key}: cannot read the formula {shown!r}: {reason}")

    def _admit(self, node: ast.expr, depth: int) -> None:
        children: list[ast.expr] = []
        if depth > _DEEPEST:
            raise self._refusal("it is nested too deeply; simplify it")
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            if abs(node.value) > 1e308:  # type: ignore[arg-type]
                raise self._refusal("a number in it is too large; rescale the problem")
        elif isinstance(node, ast.Name):
            self._admit_name(node.id)
        elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            children = [node.operand]
        elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            children = [node.left, node.right]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            children = self._admit_call(node.func.id, node.args)
        else:
            raise self._refusal("use only numbers, names, + - * / ** and functions such as sqrt")
        for child in children:
            self._admit(child, depth + 1)

    def _admit_name(self, name: str) -> None:
        if name in self._names:
            self.terms.add((name, None))
        elif name in self._indexed:
            raise self._refusal(f"{name} needs an index, as in {name}(1)")
        elif name not in _CONSTANTS:
            known = [*self._names, *self._indexed, *_CONSTANTS]
            raise self._refusal(f"unknown name {name!r}; {nearest(name, known)}")

    def _admit_call(self, name: str, arguments: list[ast.expr]) -> list[ast.expr]:
        if name in self._indexed:
            index = getattr(arguments[0], "value", None) if len(arguments) == 1 else None
            if type(index) is not int or not 1 <= index <= 50:
                raise self._refusal(f"{name} takes one whole number from 1 to 50, as in {name}(1)")
            self.terms.add((name, index))
            return []
        if name in self._names:
            raise self._refusal(f"{name} takes no argument; write it without brackets")
        if name not in _FUNCTIONS:
            known = [*_FUNCTIONS, *self._indexed]
            raise self._refusal(f"unknown function {name!r}; {nearest(name, known)}")
        if len(arguments) != _FUNCTIONS[name][1]:
            raise self._refusal(f"{name} takes {_FUNCTIONS[name][1]} argument(s)")
        return arguments


def coordinate_names(dim: int) -> Mapping[str, int]:
    """Return the column of each coordinate: x, y, z, w, and x1, x2, ... in any dimension."""
    return dict(zip("xyzw", range(dim), strict=False)) | {f"x{i + 1}": i for i in range(dim)}


def spatial(
    text: str | float, key: str, dim: int, presets: Collection[str] = ()
) -> Callable[[Tensor], Tensor]:
    """Turn a formula in the coordinates into a function from points (..., d) to values (...)."""
    columns = coordinate_names(dim)
    if presets and str(text).isalpha() and len(str(text)) > 2:
        raise InputError(f"{key} cannot be {text!r}; {nearest(str(text), presets)}, or a formula")
    formula = Formula(text, key, columns)

    def function(points: Tensor) -> Tensor:
        values = formula(lambda name, _: points[..., columns[name]], points)
        return values.expand(points.shape[:-1])

    return function
