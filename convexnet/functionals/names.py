"""The names of the built-in functionals, read from their source, so without waiting for PyTorch."""

import ast
import functools
from pathlib import Path


@functools.cache
def functional_names() -> tuple[list[str], list[str]]:
    """Return the plain names, and those that take an index."""
    trees = (ast.parse(file.read_bytes()) for file in sorted(Path(__file__).parent.glob("*.py")))
    functions = [node for tree in trees for node in ast.walk(tree) if _is_functional(node)]
    indexed = [f.name for f in functions if isinstance(f, ast.FunctionDef) and f.args.args[1:]]
    plain = [f.name for f in functions if isinstance(f, ast.FunctionDef) and f.name not in indexed]
    return plain, indexed


def _is_functional(node: ast.AST) -> bool:
    decorators = getattr(node, "decorator_list", ())
    return any(ast.unparse(decorator).startswith("functional(") for decorator in decorators)
