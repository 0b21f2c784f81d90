"""Users' formulas, read by a whitelisting parser. Nothing is ever passed to `eval`."""

from __future__ import annotations

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from convexnet.errors import InputError, nearest

if TYPE_CHECKING:
    from torch import Tensor

Term = tuple[str, Any]
"""A name in a formula, with its arguments if it has any: ("volume", None), ("dirichlet", 2)."""

_LONGEST = 2000
"""The most characters in a formula."""
_DEEPEST = 200
"""The greatest depth of a formula's syntax tree."""
_TOO_LARGE = "a number in it is too large; rescale the problem"
CONSTANTS = {"pi": math.pi, "e": math.e}
OPERATORS: dict[type, Callable[..., Any]] = {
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
FUNCTIONS = {name: (name, 1) for name in _UNARY.split()} | {
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "atan2": ("atan2", 2),
}


_MEANT = {
    r"(?:lambda|λ|eig[a-z]*)[_(]?(\d*)\)?": ["dirichlet(k)"],
    r"(?:mu|μ)[_(]?(\d*)\)?": ["neumann(k)"],
    r"(?:sigma|σ)[_(]?(\d*)\)?": ["steklov(k)"],
    r"(?:width|thickness|w)()": ["min_width", "mean_width", "diameter"],
    r"(?:radius|r|R)()": ["inradius", "circumradius"],
    r"(?:length|circumference|P)()": ["perimeter", "diameter"],
}
"""Patterns of common names for quantities, each with the functionals to suggest for it."""


class Reader(NamedTuple):
    """How a name takes arguments: `read` turns their syntax into the argument of its term, and
    `example` shows valid ones in messages."""

    read: Callable[[Sequence[ast.expr], Formula, str], Hashable]
    example: str


class Formula:
    """Arithmetic in the given `names`, and in `indexed` names, which take arguments.

    `key` is the setting that holds the text, for messages. `terms` is the set of names in use.
    """

    def __init__(
        self,
        text: str | float,
        key: str,
        names: Collection[str],
        indexed: Mapping[str, Reader] | None = None,
    ) -> None:
        self.text, self.key, self._names, self._indexed = (
            str(text).strip(),
            key,
            names,
            indexed or {},
        )
        self._calls: dict[ast.AST, Term] = {}
        self.terms: set[Term] = set()
        if len(self.text) > _LONGEST:
            raise self.refusal(f"it is longer than {_LONGEST} characters; shorten it")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                source = " ".join(self.text.replace("^", "**").replace("\u2212", "-").split())
                self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            word = re.search(r"\blambda\b(\(\d+\))?", self.text)
            reason = "check its brackets, and write products with *"
            raise self.refusal(self._unknown(word[0], "name") if word else reason) from None
        self._admit(self.tree, 0)
        try:
            _constant(self.tree)
        except OverflowError:
            raise self.refusal(_TOO_LARGE) from None

    def __repr__(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and other.text == self.text

    def __hash__(self) -> int:
        return hash(self.text)

    def part(self, node: ast.expr) -> Formula:
        """Return a subexpression as a formula of its own, in the same names."""
        return Formula(ast.unparse(node), self.key, self._names, self._indexed)

    def __call__(self, lookup: Callable[[str, Any], Tensor], like: Tensor) -> Tensor:
        """Evaluate with `lookup(name, index)` for the terms; numbers take the type of `like`."""
        return self._value(self.tree, lookup, like)

    def _value(self, node: Any, lookup: Callable[[str, Any], Tensor], like: Tensor) -> Tensor:
        def visit(child: ast.expr) -> Tensor:
            return self._value(child, lookup, like)

        if isinstance(node, ast.Constant):
            return like.new_full((), float(node.value))  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            known = node.id in self._names
            return lookup(node.id, None) if known else like.new_full((), CONSTANTS[node.id])
        if isinstance(node, ast.UnaryOp):
            return OPERATORS[type(node.op)](visit(node.operand))
        if isinstance(node, ast.BinOp):
            if isinstance(node.op, ast.Pow) and isinstance(node.right, ast.Constant):
                return visit(node.left) ** float(node.right.value)  # type: ignore[arg-type]
            return OPERATORS[type(node.op)](visit(node.left), visit(node.right))
        if node in self._calls:
            return lookup(*self._calls[node])
        first, *others = map(visit, node.args)
        return getattr(first, FUNCTIONS[node.func.id][0])(*others)

    def refusal(self, reason: str) -> InputError:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        return InputError(f"{self.key}: cannot read the formula {shown!r}: {reason}")

    def _admit(self, node: ast.expr, depth: int) -> None:
        """Refuse any syntax under `node` that is not on the whitelist, and collect its terms."""
        children: list[ast.expr] = []
        if depth > _DEEPEST:
            raise self.refusal("it is nested too deeply; simplify it")
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            if abs(node.value) > 1e308:  # type: ignore[arg-type]
                raise self.refusal(_TOO_LARGE)
        elif isinstance(node, ast.Name):
            self._admit_name(node.id)
        elif isinstance(node, ast.UnaryOp) and type(node.op) in OPERATORS:
            children = [node.operand]
        elif isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            children = [node.left, node.right]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            children = self._admit_call(node, node.func.id, node.args)
        else:
            raise self.refusal("use only numbers, names, + - * / ** and functions such as sqrt")
        for child in children:
            self._admit(child, depth + 1)

    def _admit_name(self, name: str) -> None:
        if name in self._names:
            self.terms.add((name, None))
        elif name in self._indexed:
            example = self._indexed[name].example
            what = "an index" if example.isdigit() else "arguments"
            raise self.refusal(f"{name} needs {what}, as in {name}({example})")
        elif name not in CONSTANTS:
            raise self.refusal(self._unknown(name, "name"))

    def _unknown(self, word: str, kind: str) -> str:
        for pattern, meant in _MEANT.items():
            match = re.fullmatch(pattern, word)
            if match and meant[0].partition("(")[0] in (*self._names, *self._indexed):
                listing = " or ".join(meant).replace("(k)", f"({match[1] or 1})")
                return f"unknown {kind} {word!r}; did you mean {listing}?"
        known = FUNCTIONS if kind == "function" else [*self._names, *CONSTANTS]
        return f"unknown {kind} {word!r}; {nearest(word, [*known, *self._indexed])}"

    def _admit_call(self, node: ast.AST, name: str, arguments: list[ast.expr]) -> list[ast.expr]:
        """Check a call, and return the arguments that are still to be checked."""
        if name in self._indexed:
            self._calls[node] = name, self._indexed[name].read(arguments, self, name)
            self.terms.add(self._calls[node])
            return []
        if name in self._names:
            raise self.refusal(f"{name} takes no argument; write it without brackets")
        if name not in FUNCTIONS:
            raise self.refusal(self._unknown(name, "function"))
        if len(arguments) != FUNCTIONS[name][1]:
            raise self.refusal(f"{name} takes {FUNCTIONS[name][1]} argument(s)")
        return arguments


def _constant(node: ast.AST) -> float | None:
    """Return the value of a part that has only numbers, and else None. Raise `OverflowError` if
    such a part is beyond the range of floats, and meets a name."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return CONSTANTS.get(node.id)
    function, parts = None, list(ast.iter_child_nodes(node))
    if isinstance(node, ast.UnaryOp | ast.BinOp):
        function, parts = OPERATORS.get(type(node.op)), [x for x in parts if x is not node.op]
    elif isinstance(node, ast.Call):
        function, parts = getattr(math, getattr(node.func, "id", ""), None), parts[1:]
    numbers = [_constant(part) for part in parts]
    if function is None or None in numbers:
        if any(number and math.isinf(number) for number in numbers):
            raise OverflowError
        return None
    try:
        return float(function(*numbers))
    except OverflowError:
        return math.inf
    except (ZeroDivisionError, ValueError, TypeError):
        return None


def index_of(nodes: Sequence[ast.expr], formula: Formula, name: str) -> int:
    index = getattr(nodes[0], "value", None) if len(nodes) == 1 else None
    if type(index) is not int or not 1 <= index <= 50:
        raise formula.refusal(f"{name} takes one whole number from 1 to 50, as in {name}(1)")
    return index


def number_of(node: ast.expr, formula: Formula) -> float:
    """Return the value of an argument that must be a constant, such as -1 or cos(pi/3)."""
    constant = Formula(ast.unparse(node), formula.key, ())
    import torch

    like = torch.zeros((), dtype=torch.float64, device="cpu")
    return float(constant(lambda *_: like, like))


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
