"""Refuse most mistakes in a config before PyTorch loads, which takes over a second.

The classes that the config names are read from their source instead of being imported. Whatever
cannot be read that way is left to the classes, which check everything again.
"""

import ast
import contextlib
import functools
from pathlib import Path
from typing import Any

from convexnet.formulas import spatial
from convexnet.functionals.names import checked_formula
from convexnet.runner.config import GROUPS, Config, refuse_unknown, top_level
from convexnet.settings import check_value, refuse_choice

Declarations = dict[str, tuple[str, Any]]
"""For each attribute of a class, its annotation and the expression that it is set to."""


@functools.cache
def declarations(target: str) -> Declarations | None:
    """Read a class's annotated attributes, inherited ones too, from its source. Return None if it
    is not found in the package."""
    module, _, name = target.rpartition(".")
    stem = Path(__file__).parents[2].joinpath(*module.split("."))
    files = [file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]
    if not (target.startswith("convexnet.") and files):
        return None
    body = ast.parse(files[0].read_bytes()).body
    homes = {a.name: n.module for n in body if isinstance(n, ast.ImportFrom) for a in n.names}
    for node in body:
        if isinstance(node, ast.ClassDef) and node.name == name:
            found: Declarations = {}
            for base in map(ast.unparse, node.bases):
                found |= declarations(f"{homes.get(base, module)}.{base}") or {}
            own = (line for line in node.body if isinstance(line, ast.AnnAssign))
            return found | {
                ast.unparse(a.target): (ast.unparse(a.annotation), a.value) for a in own
            }
    return declarations(f"{homes[name]}.{name}") if name in homes else None


def _literal(expression: Any) -> Any:
    with contextlib.suppress(ValueError):
        return ast.literal_eval(expression)
    return None


def precheck(config: Config) -> None:
    top_level(config)
    constants: dict[str, dict[str, Any]] = {}
    for group in GROUPS:
        declared = declarations(str(config[group].get("_target_"))) or {}
        constants[group] = {name: _literal(value) for name, (_, value) in declared.items()}
        if constants[group].get("section") != group:
            return
        fields = {name: d for name, d in declared.items() if not d[0].startswith("ClassVar")}
        values = {key: value for key, value in config[group].items() if key != "_target_"}
        refuse_unknown(group, values, fields)
        for key, value in values.items():
            annotation, default = fields[key]
            if "Callable" in annotation and isinstance(value, dict):
                continue
            limits = {k.arg: _literal(k.value) for k in getattr(default, "keywords", ())}
            limits = {name: limit for name, limit in limits.items() if limit is not None}
            check_value(f"{group}.{key}", value, annotation, limits)
            if "FormulaText" in annotation and value is not None:
                _formula(f"{group}.{key}", value, limits, config["problem"].get("dim") or 3)
    problem, kind = constants["problem"], config["parametrization"].get("kind", "auto")
    refuse_choice(
        problem["name"], "optimizer", constants["optimizer"]["name"], problem["optimizers"]
    )
    refuse_choice(problem["name"], "parametrization", kind, problem["parametrizations"])


def _formula(key: str, text: Any, limits: dict[str, Any], dim: int) -> None:
    if limits.get("of") == "shape":
        checked_formula(text, key)
    elif text not in limits.get("presets", ()):
        spatial(text, key, dim, limits.get("presets", ()))
