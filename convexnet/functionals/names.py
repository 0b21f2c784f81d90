"""The names of the built-in functionals, read from their source, so without waiting for PyTorch."""

import ast
import functools
from pathlib import Path
from typing import Any

from convexnet.formulas import Formula
from convexnet.functionals.arguments import formula_in


@functools.cache
def functional_names() -> dict[str, str | None]:
    """Return each name, with the kind of its arguments."""
    trees = (ast.parse(file.read_bytes()) for file in sorted(Path(__file__).parent.glob("*.py")))
    names: dict[str, str | None] = {}
    for node in (n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.FunctionDef)):
        for call in node.decorator_list:
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "functional":
                takes = (ast.literal_eval(k.value) for k in call.keywords if k.arg == "takes")
                names[node.name] = next(takes, "index" if node.args.args[1:] else None)
    return names


def checked_formula(text: Any, key: str) -> Formula:
    """Read a formula in the built-in functionals, to refuse a mistake early."""
    return formula_in(functional_names())(text, key)
