"""What a user integrates over a body or its boundary."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from convexnet.errors import InputError
from convexnet.formulas import Formula, coordinate_names

if TYPE_CHECKING:
    from torch import Tensor

_MOST_DIMS = 12
_COORDINATES = coordinate_names(_MOST_DIMS)
_NORMALS = {"n" + (name[1:] if len(name) > 1 else name): i for name, i in _COORDINATES.items()}
"""The axis of each component of the normal: nx, ny, nz, nw, and n1, n2, ..."""
CURVATURES = ("mean_curvature", "gauss_curvature")
AXES = "xyz"
"""The suffixes that name a bound function's derivatives, as ux does for u."""
SPATIAL_NAMES = {*_COORDINATES, *_NORMALS, *CURVATURES} - {"w", "nw"}
"""The names that a bound function may not take. It lives in the plane or in space, so w is free."""
_HOMOGENEOUS = ("sqrt", "abs")


@dataclass(frozen=True)
class Integrand:
    """A formula, or a function of the points (..., d) and on a boundary also of the normals."""

    source: str | Callable[..., Tensor]
    formula: Formula | None = field(default=None, compare=False)
    numbers: tuple[tuple[str, Any], ...] = ()
    """The values of the formula's further names: tensors, and bound functions."""
    functions: frozenset[str] = frozenset()
    """The names in use of bound functions and of their derivatives."""

    @classmethod
    def of(
        cls,
        given: object,
        key: str,
        boundary: bool,
        numbers: Sequence[str] = (),
        functions: Sequence[str] = (),
    ) -> Integrand:
        if isinstance(given, Integrand):
            return given
        if callable(given):
            return cls(given)
        names = [*_COORDINATES, *([*_NORMALS, *CURVATURES] if boundary else []), *numbers]
        formula = Formula(str(given), key, [*names, *functions])
        used = frozenset(name for name, _ in formula.terms if name in functions)
        return cls(formula.text, formula, functions=used)

    def at(self, variables: Mapping[str, Any]) -> Integrand:
        """Return the integrand with its further names set to these bound variables."""

        def meaning(name: str) -> Any:
            if name in variables:
                return variables[name]
            return partial(variables[name[:-1]].derivative, axis=AXES.index(name[-1]))

        names = sorted(self.names - self.own_names)
        return replace(self, numbers=tuple((name, meaning(name)) for name in names))

    @property
    def varies(self) -> bool:
        """Whether the integrand may use a bound function."""
        return self.formula is None or bool(self.functions)

    def __repr__(self) -> str:
        return self.source if isinstance(self.source, str) else "f"

    def __call__(
        self, points: Tensor, normals: Tensor | None = None, curvatures: Tensor | None = None
    ) -> Tensor:
        """Evaluate at points (..., d). `curvatures` (..., 2) are the mean and the Gauss
        curvature."""
        if self.formula is None:
            assert callable(self.source)
            return self.source(points) if normals is None else self.source(points, normals)

        def lookup(name: str, _: object) -> Tensor:
            if name in self.functions:
                return dict(self.numbers)[name](points)
            if name in _COORDINATES:
                return points[..., _COORDINATES[name]]
            if name in dict(self.numbers):
                return dict(self.numbers)[name]
            source = normals if name in _NORMALS else curvatures
            assert source is not None
            return source[..., _NORMALS[name] if name in _NORMALS else CURVATURES.index(name)]

        return self.formula(lookup, points).expand(points.shape[:-1])

    @property
    def names(self) -> set[str]:
        return {name for name, _ in self.formula.terms} if self.formula else set()

    @property
    def own_names(self) -> set[str]:
        """The names in use that are coordinates, components of the normal or curvatures."""
        return (self.names & {*_COORDINATES, *_NORMALS, *CURVATURES}) - self.functions

    @property
    def curved(self) -> bool:
        """Whether the formula uses a curvature."""
        return not self.names.isdisjoint(CURVATURES)

    @property
    def axes(self) -> set[int]:
        """The axes of the coordinates, and of the components of the normal, that are in use."""
        known = {**_COORDINATES, **_NORMALS}
        return {known[name] for name in self.own_names if name in known}

    @property
    def uses_normals(self) -> bool:
        return not self.own_names.isdisjoint(_NORMALS)

    @cached_property
    def parts(self) -> list[Integrand]:
        """What the formula's functions are applied to, what it divides by, and what it raises to
        other than whole powers. It is a polynomial in the coordinates and in functions of these."""
        if self.formula is None:
            return []
        nodes: list[ast.expr] = []
        for node in ast.walk(self.formula.tree):
            if isinstance(node, ast.Call):
                nodes += node.args
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
                nodes.append(node.right)
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
                whole = getattr(node.right, "value", 0.5) % 1 == 0
                nodes += [] if whole else [node.left, node.right]
        formulas = map(self.formula.part, nodes)
        return [replace(self, source=part.text, formula=part) for part in formulas if part.terms]

    def refuse(self, dim: int) -> None:
        """Refuse a coordinate, component or derivative that does not exist in this dimension."""
        axes = {name: {**_COORDINATES, **_NORMALS}.get(name, 0) for name in self.own_names}
        axes |= {name: x.keywords["axis"] for name, x in self.numbers if isinstance(x, partial)}
        for name in sorted(axes):
            if axes[name] >= dim:
                raise InputError(
                    f"{self!r} uses {name}, which does not exist in dimension {dim}; "
                    "leave it out, or raise problem.dim"
                )

    @property
    def degree(self) -> float:
        """The integrand's degree as a polynomial in the coordinates; else infinite."""
        return _degree(self.formula.tree) if self.formula else math.inf

    @property
    def landmarks(self) -> list[float]:
        """The constants in the formula. Its features, such as a peak, often lie at one of them."""
        nodes = ast.walk(self.formula.tree) if self.formula else ()
        return sorted({float(ast.literal_eval(n)) for n in nodes if isinstance(n, ast.Constant)})

    @property
    def local(self) -> bool:
        """Whether the integrand may have features in one place that are invisible in another."""
        calls = (
            (n for n in ast.walk(self.formula.tree) if isinstance(n, ast.Call))
            if self.formula
            else ()
        )
        return any(ast.unparse(call.func) not in _HOMOGENEOUS and _degree(call) for call in calls)


def _degree(node: ast.AST) -> float:
    if isinstance(node, ast.Name):
        return 1 if node.id in _COORDINATES else 0
    if isinstance(node, ast.UnaryOp):
        return _degree(node.operand)
    if isinstance(node, ast.BinOp):
        left, right, power = (
            _degree(node.left),
            _degree(node.right),
            getattr(node.right, "value", -1),
        )
        if isinstance(node.op, ast.Add | ast.Sub):
            return max(left, right)
        if isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and not right):
            return left + right
        if isinstance(node.op, ast.Pow) and power > 0 and power % 1 == 0:
            return left * power
    return math.inf if any(map(_degree, ast.iter_child_nodes(node))) else 0
