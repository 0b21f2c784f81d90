"""Formulas with bodies, points and bound variables: their kinds are checked without PyTorch.

Each largest piece that is a number and needs one of these becomes one term, a `Composite`.
"""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from convexnet.errors import nearest
from convexnet.formulas import CONSTANTS, FUNCTIONS, Formula, Reader
from convexnet.functionals.arguments import ARGUMENTS, FUNCTION, Arguments
from convexnet.integrands import AXES, SPATIAL_NAMES

NUMBER, POINT, ROTATION, BODY, COUNT = "number", "point", "rotation", "body", "whole number"
COMPOSITE = "_composite"
SPACES = {"number": NUMBER, "point": POINT, "direction": POINT, "rotation": ROTATION}
"""The kind of a variable that ranges over each finite-dimensional space."""
FUNCTION_SPACES = {"H1": False, "H10": True}
"""For each function space, whether its functions vanish on the boundary."""
_BINDINGS: dict[str, tuple[int, Collection[str], str]] = {
    "min": (1, [*SPACES, *FUNCTION_SPACES], "min(F, p=point)"),
    "max": (1, [*SPACES, *FUNCTION_SPACES], "max(F, p=point)"),
    "eigenvalue": (3, FUNCTION_SPACES, "eigenvalue(k, A, M, u=H10)"),
    "at_minimum": (2, FUNCTION_SPACES, "at_minimum(F, E, u=H10)"),
}
"""For each call that binds variables: the number of its arguments, its spaces, and an example."""
MOST_BINDINGS, _MOST_LAYERS = 2, 8
"""The deepest nesting of inner searches, and that of constructions."""
_DEEPEST = 60
_ANNOTATIONS = {"ConvexSet": BODY, "Point": POINT, "Tensor": POINT, "Rotation": ROTATION}
_ANNOTATIONS |= {"Number": NUMBER, "float": NUMBER, "int": COUNT}
_ARITHMETIC = {
    (ast.Add, ast.Sub): {
        (POINT, POINT): POINT,
        (BODY, BODY): BODY,
        (BODY, POINT): BODY,
        (POINT, BODY): BODY,
    },
    (ast.Mult,): {
        (NUMBER, POINT): POINT,
        (POINT, NUMBER): POINT,
        (NUMBER, BODY): BODY,
        (BODY, NUMBER): BODY,
    },
    (ast.Div,): {(POINT, NUMBER): POINT, (BODY, NUMBER): BODY},
}
"""For each operator, the kind of its result by the kinds of its operands, unless both are
numbers."""
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}

Bound = Mapping[str, str]
"""The kind of each variable that is bound."""


class Signature(NamedTuple):
    """The kinds of a construction's arguments and result.

    `takes` has the kinds that each argument may have; with `variadic` the last one repeats. With
    `unknown`, K comes first without being written.
    """

    takes: list[tuple[str, ...]]
    gives: str
    variadic: bool
    unknown: bool
    written: str

    @classmethod
    def of(cls, name: str, parameters: Sequence[tuple[str, str]], gives: str) -> Signature:
        """Read names and annotations as text; a name that begins with * repeats."""

        def kinds(annotation: str) -> tuple[str, ...]:
            words = (word.strip(" '\"").rpartition(".")[2] for word in annotation.split("|"))
            return tuple(_ANNOTATIONS.get(word, BODY) for word in words)

        unknown = bool(parameters) and parameters[0][1] == "Unknown"
        parameters = parameters[1:] if unknown else parameters
        variadic = bool(parameters) and parameters[-1][0].startswith("*")
        names = ", ".join(f"{p[1:]}…" if p.startswith("*") else p for p, _ in parameters)
        takes = [kinds(annotation) for _, annotation in parameters]
        return cls(takes, kinds(gives)[0], variadic, unknown, f"{name}({names})")


@dataclass(frozen=True)
class Composite:
    """A number that is computed from derived bodies or by an inner search."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)
    formula: ShapeFormula = field(compare=False, repr=False)

    def __str__(self) -> str:
        return self.text


def written(node: ast.AST) -> str:
    return ast.unparse(node).replace(" ** ", "^")


def _names_in(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


class ShapeFormula(Formula):
    """A formula in the functionals, of K or of bodies that the `constructions` make from it.
    `kinds` has the kind of each functional's arguments."""

    def __init__(
        self,
        text: str | float,
        key: str,
        kinds: Mapping[str, str | None],
        constructions: Mapping[str, Signature],
    ) -> None:
        self.kinds = {name: kind for name, kind in kinds.items() if not name.startswith("_")}
        self.constructions = constructions
        self.given = {n: kind for n, kind in (("K", BODY), ("centroid", POINT)) if n not in kinds}
        """The kinds of the predefined names, except one that a user's functional has taken."""
        self.functionals: dict[ast.AST, tuple[ast.expr | None, Arguments]] = {}
        """For each call of a functional its body, if that is written, and its other arguments."""
        self.texts: dict[ast.AST, str] = {}
        self.varying: set[ast.AST] = set()
        """The pieces that depend on a bound variable."""
        self.counts: set[ast.AST] = set()
        """The literals that a construction takes as integers, and not as tensors."""
        plain = [name for name, kind in self.kinds.items() if not kind]
        readers = {
            name: Reader(ARGUMENTS[kind].read, ARGUMENTS[kind].example)
            for name, kind in self.kinds.items()
            if kind
        }
        super().__init__(text, key, plain, readers)

    def part(self, node: ast.expr) -> Formula:
        return ShapeFormula(ast.unparse(node), self.key, self.kinds, self.constructions)

    def _admit(self, node: ast.expr, depth: int) -> None:
        if depth == 0 and self._is_derived(node):
            self._refuse_nesting(node)
            self.expect(node, {}, NUMBER)
        name = getattr(getattr(node, "func", None), "id", None)
        plain_function = name in FUNCTIONS and not getattr(node, "keywords", None)
        if name is None or plain_function or not self._is_derived(node):
            return super()._admit(node, depth)
        assert isinstance(node, ast.Call)
        self._calls[node] = COMPOSITE, Composite(self.texts[node], node, self)
        if name in self.kinds and written(node.args[-1]) == "K":
            # A functional of K itself is the plain term.
            own = node.args[:-1]
            if not any(map(self._is_derived, own)):
                argument = self._indexed[name].read(own, self, name) if own else None
                self._calls[node] = name, argument
        self.terms.add(self._calls[node])

    def _is_derived(self, node: ast.expr) -> bool:
        """Tell whether a piece involves a body, a point or a bound variable."""
        for part in ast.walk(node):
            name = getattr(part, "id", None)
            if isinstance(part, ast.Tuple | ast.keyword) or name in (
                *self.given,
                *self.constructions,
            ):
                return True
            if isinstance(part, ast.Call) and len(part.args) == 1:
                takes_no_number = written(part.func) in (*self._names, "support")
                if takes_no_number and not isinstance(part.args[0], ast.Constant):
                    return True
        return False

    def _refuse_nesting(self, node: ast.expr) -> None:
        def deepest(counts: Callable[[Any], object]) -> int:
            depths, pending = [], [(node, 0)]
            while pending:
                part, depth = pending.pop()
                depths.append(depth + 1 if counts(part) else depth)
                pending += [(child, depths[-1]) for child in ast.iter_child_nodes(part)]  # type: ignore[misc]
            return max(depths)

        if deepest(lambda part: True) > _DEEPEST:
            raise self.refusal("it is nested too deeply; simplify it")
        if deepest(lambda part: getattr(part, "keywords", None)) > MOST_BINDINGS:
            raise self.refusal(
                f"more than {MOST_BINDINGS} searches stand inside each other; bind several "
                "variables in one, as in max(F, p=point, u=direction)"
            )
        if (
            deepest(lambda p: isinstance(p, ast.Call) and written(p.func) in self.constructions)
            > _MOST_LAYERS
        ):
            raise self.refusal(
                f"more than {_MOST_LAYERS} constructions stand inside each other; simplify it"
            )

    def _unknown(self, word: str, kind: str) -> str:
        message = super()._unknown(word, kind)
        if kind == "function" and (close := difflib.get_close_matches(word, self.constructions)):
            return f"unknown function {word!r}; did you mean {close[0]}?"
        return message

    def _admit_call(self, node: ast.AST, name: str, arguments: list[ast.expr]) -> list[ast.expr]:
        if name in _BINDINGS and name not in (*FUNCTIONS, *self.kinds) and len(arguments) > 1:
            raise self.refusal(f"{name} must bind a function, as in {_BINDINGS[name][2]}")
        return super()._admit_call(node, name, arguments)

    # The kinds.

    def expect(self, node: ast.expr, bound: Bound, *wanted: str) -> str:
        """Return a piece's kind, and refuse one that is not wanted."""
        if COUNT in wanted and type(getattr(node, "value", None)) is int:
            self.counts.add(node)
            return COUNT
        kind, text = self._kind(node, bound), written(node)
        if kind in wanted:
            return kind
        remedies = {
            (BODY, NUMBER): f"take a functional of it, such as volume({text})",
            (POINT, NUMBER): f"take norm({text}), or its dot with another point",
            (NUMBER, POINT): "write a point as (1, 0), or bind one with u=direction",
            (NUMBER, BODY): "write K, or a body such as ball(1)",
        }
        remedy = remedies.get((kind, wanted[0]), "correct it")
        raise self.refusal(f"{text} is a {kind} where a {wanted[0]} belongs; {remedy}")

    def _kind(self, node: ast.expr, bound: Bound) -> str:
        self.texts[node] = written(node)
        if any(getattr(part, "id", None) in bound for part in ast.walk(node)):
            self.varying.add(node)
        if isinstance(node, ast.Name):
            return self._kind_of_name(node.id, bound)
        if isinstance(node, ast.Tuple) and len(node.elts) > 1:
            for coordinate in node.elts:
                self.expect(coordinate, bound, NUMBER)
            return POINT
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return self.expect(node.operand, bound, NUMBER, POINT, BODY)
        if isinstance(node, ast.BinOp) and type(node.op) in _SIGNS:
            return self._kind_of_arithmetic(node, bound)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return self._kind_of_call(node, node.func.id, bound)
        super()._admit(node, 1)
        return NUMBER

    def _kind_of_name(self, name: str, bound: Bound) -> str:
        if bound.get(name) == FUNCTION:
            raise self.refusal(
                f"{name} is a function, and has values only inside integral or boundary_integral"
            )
        if name in bound or name in self.given:
            return {**self.given, **bound}[name]
        if name in self.constructions:
            raise self.refusal(f"{name} needs arguments, as in {self.constructions[name].written}")
        if name not in self._names and name not in CONSTANTS:
            if len(name) == 1:
                raise self.refusal(
                    f"{name} is not bound; bind it as in max(…, {name}=point), or write K"
                )
            self._admit_name(name)
        return NUMBER

    def _kind_of_arithmetic(self, node: ast.BinOp, bound: Bound) -> str:
        kinds = self._kind(node.left, bound), self._kind(node.right, bound)
        if kinds == (NUMBER, NUMBER):
            return NUMBER
        for operators, results in _ARITHMETIC.items():
            if isinstance(node.op, operators) and kinds in results:
                return results[kinds]
        if set(kinds) == {NUMBER, BODY} and isinstance(node.op, ast.Add | ast.Sub):
            raise self.refusal(
                f"{written(node)} has a body where a number belongs, or the reverse; add numbers "
                "such as volume(K), or to a body add ball(1) or a point (1, 0)"
            )
        if NUMBER in kinds and isinstance(node.op, ast.Add | ast.Sub | ast.Div | ast.Pow):
            self.expect(node.right if kinds[0] == NUMBER else node.left, bound, NUMBER)
        operation = f"a {kinds[0]} {_SIGNS[type(node.op)]} a {kinds[1]}"
        raise self.refusal(f"{written(node)} is {operation}, which has no meaning")

    def _kind_of_call(self, node: ast.Call, name: str, bound: Bound) -> str:
        if node.keywords:
            self._check_binding(node, name, bound)
        elif name in self.constructions:
            return self._kind_of_construction(node, self.constructions[name], bound)
        elif name in self.kinds:
            self._check_functional(node, name, bound)
        else:
            for argument in self._admit_call(node, name, node.args):
                self.expect(argument, bound, NUMBER)
        return NUMBER

    def _check_binding(self, node: ast.Call, name: str, bound: Bound) -> None:
        if name not in _BINDINGS:
            raise self.refusal(
                "only min, max, eigenvalue and at_minimum bind variables, as in max(F, p=point)"
            )
        count, spaces, example = _BINDINGS[name]
        if len(node.args) != count:
            raise self.refusal(f"with bound variables, {name} is written as {example}")
        if outer := sorted(_names_in(node) & {n for n, kind in bound.items() if kind == FUNCTION}):
            raise self.refusal(
                f"{outer[0]} belongs to an outer function, which an inner {name} cannot use; bind "
                "all functions in one place, or take the other search outside"
            )
        inner = dict(bound)
        for keyword in node.keywords:
            inner |= self._bound_by(keyword, spaces, inner, _names_in(node))
        if name == "eigenvalue" and type(getattr(node.args[0], "value", None)) is not int:
            raise self.refusal(f"k is a whole number in {example}")
        for argument in node.args[-2:]:
            self.expect(argument, inner, NUMBER)

    def _bound_by(
        self, keyword: ast.keyword, spaces: Collection[str], bound: Bound, used: set[str]
    ) -> Bound:
        """Return the names that a keyword binds: for a function, also those of its derivatives."""
        variable = keyword.arg or ""
        space = self.texts[keyword.value] = written(keyword.value)
        if space not in spaces:
            raise self.refusal(f"{variable} cannot range over {space}; {nearest(space, spaces)}")
        taken = {*bound, "K", *CONSTANTS, *FUNCTIONS, *self.constructions, *self.kinds}
        names = {variable: SPACES.get(space, FUNCTION)}
        if space in FUNCTION_SPACES:
            names |= dict.fromkeys((variable + axis for axis in AXES), FUNCTION)
            taken |= SPATIAL_NAMES
        if clash := sorted(taken & {*names}):
            raise self.refusal(f"{clash[0]} has a meaning already; bind another name")
        if space in FUNCTION_SPACES and any(
            re.fullmatch(f"{variable}[{AXES}]{{2,}}", name) for name in used - taken
        ):
            raise self.refusal(f"an energy has only first derivatives, such as {variable}x")
        if used.isdisjoint(names):
            raise self.refusal(f"{variable} is bound but not used; use it, or leave it out")
        return names

    def _kind_of_construction(self, node: ast.Call, signature: Signature, bound: Bound) -> str:
        takes, extra = signature.takes, len(node.args) - len(signature.takes)
        if extra < 0 or (extra and not signature.variadic):
            raise self.refusal(f"{written(node.func)} is written as {signature.written}")
        for argument, kinds in zip(node.args, takes + takes[-1:] * extra, strict=True):
            self.expect(argument, bound, *kinds)
        return signature.gives

    def _check_functional(self, node: ast.Call, name: str, bound: Bound) -> None:
        """Check and record a call of a functional: its own arguments, and then perhaps a body."""
        own, kind = list(node.args), self.kinds[name]
        if kind is None:
            if len(own) != 1:
                raise self.refusal(f"{name} takes no argument, or one body as in {name}(K - K)")
            self.expect(own[0], bound, BODY)
            self.functionals[node] = own[0], lambda evaluate, variables: ()
            return
        # A first argument is never the body, and may be in other names, as an integrand is.
        if (
            own
            and any(getattr(part, "id", None) == "K" for part in ast.walk(own[0]))
            and kind != "direction"
        ):
            example = f"{name}({self._indexed[name].example}, K - K)"
            raise self.refusal(f"{name} takes its own arguments first and the body last: {example}")
        body = own.pop() if len(own) > 1 and self._kind(own[-1], bound) == BODY else None
        if (
            body is not None
            and written(body) != "K"
            and FUNCTION in map(bound.get, _names_in(node))
        ):
            raise self.refusal("a bound function lives on K alone; leave out the other body")
        self.functionals[node] = body, ARGUMENTS[kind].symbolic(own, self, name, bound)


def formula_in(
    kinds: Mapping[str, str | None], constructions: Mapping[str, Signature]
) -> Callable[[Any, str], Formula]:
    """Return a maker of formulas in these functionals and constructions."""
    return lambda text, key: ShapeFormula(text, key, kinds, constructions)
