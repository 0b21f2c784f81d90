"""The names of the built-in functionals, read from their source, so without waiting for PyTorch."""

import ast
import functools
from pathlib import Path
from typing import Any

from convexnet.formulas import Formula
from convexnet.functionals.derived.grammar import Signature, formula_in


@functools.cache
def functional_definitions() -> dict[str, tuple[ast.FunctionDef, ast.Call]]:
    """Return the definition of each public functional, and the call that decorates it."""
    trees = (ast.parse(file.read_bytes()) for file in sorted(Path(__file__).parent.glob("*.py")))
    definitions = {}
    for node in (n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.FunctionDef)):
        for call in node.decorator_list:
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "functional":
                definitions[node.name] = node, call
    return {name: found for name, found in definitions.items() if not name.startswith("_")}


def stated_fact(decorator: ast.Call, name: str, default: Any = None) -> Any:
    """Return the value of one of the decorator's keywords."""
    return next((ast.literal_eval(k.value) for k in decorator.keywords if k.arg == name), default)


@functools.cache
def functional_names() -> dict[str, str | None]:
    """Return each name, with the kind of its arguments."""
    return {
        name: stated_fact(decorator, "takes", "index" if node.args.args[1:] else None)
        for name, (node, decorator) in functional_definitions().items()
    }


@functools.cache
def construction_definitions() -> list[ast.FunctionDef]:
    tree = ast.parse((Path(__file__).parent / "derived" / "constructions.py").read_bytes())
    functions = (node for node in tree.body if isinstance(node, ast.FunctionDef))
    return [node for node in functions if "construction" in map(ast.unparse, node.decorator_list)]


@functools.cache
def construction_signatures() -> dict[str, Signature]:
    signatures = {}
    for node in construction_definitions():
        parameters = [(each.arg, each.annotation) for each in node.args.args]
        if node.args.vararg:
            parameters.append((f"*{node.args.vararg.arg}", node.args.vararg.annotation))
        texts = [(name, ast.unparse(annotation)) for name, annotation in parameters if annotation]
        signatures[node.name] = Signature.of(node.name, texts, ast.unparse(node.returns or node))
    return signatures


def checked_formula(text: Any, key: str) -> Formula:
    """Read a formula in the built-in functionals, to refuse a mistake early."""
    return formula_in(functional_names(), construction_signatures())(text, key)
