"""`convexnet functionals`: the names that a formula may use.

They are read from the source, as importing them would mean waiting for PyTorch.
"""

import argparse
import ast
import re
from collections.abc import Iterator, Sequence

from omegaconf import OmegaConf

from convexnet.functionals import names
from convexnet.functionals.arguments import ARGUMENTS
from convexnet.io.console import say
from convexnet.runner.config import CONFIG_FOLDER
from convexnet.runner.precheck import declarations
from convexnet.solvers.abilities import ABILITIES


def main(arguments: Sequence[str]) -> None:
    description = "List the names that a formula may use."
    argparse.ArgumentParser("convexnet functionals", description=description).parse_args(arguments)
    solvers = list(_solvers())
    rows = [("name", "dimensions", "meaning")]
    for name, (definition, decorator) in names.functional_definitions().items():
        kind, needed = names.functional_names()[name], names.stated_fact(decorator, "needs")
        served = sorted({dim for abilities, dims in solvers if needed in abilities for dim in dims})
        dimensions = ", ".join(map(str, names.stated_fact(decorator, "dims", served))) or "any"
        written = f"{name}({ARGUMENTS[kind].written})" if kind else name
        rows.append((written, dimensions, _meaning(definition)))
    rows += [("", "", ""), ("construction", "", "meaning")]
    for definition in names.construction_definitions():
        signature = names.construction_signatures()[definition.name]
        rows.append((signature.written, "", _meaning(definition)))
    width = max(len(row[0]) for row in rows)
    for name, dimensions, meaning in rows:
        say(f"{name:{width}}  {dimensions:10}  {meaning}".rstrip())


def _solvers() -> Iterator[tuple[list[str], tuple[int, ...]]]:
    """Yield the abilities and the dimensions of each option of `solver=`."""
    for file in (CONFIG_FOLDER / "solver").glob("*.yaml"):
        declared = declarations(str(OmegaConf.select(OmegaConf.load(file), "_target_", default="")))
        if declared:
            abilities = []
            for entry in declared["abilities"][1].elts:
                if ast.unparse(entry) == "*ABILITIES":
                    abilities += list(ABILITIES)
                else:
                    abilities.append(ast.literal_eval(entry))
            yield abilities, ast.literal_eval(declared["dims"][1])


def _meaning(definition: ast.FunctionDef) -> str:
    """Return the first sentence of a function's docstring."""
    text = " ".join((ast.get_docstring(definition) or "").split())
    return re.split(r"\.(?: |$)", text)[0]
