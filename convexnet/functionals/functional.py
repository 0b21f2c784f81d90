"""A functional: one function of a sampled body, with what the search must know of it."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack, overload

from torch import Tensor

from convexnet.errors import InputError
from convexnet.formulas import Term
from convexnet.functionals.arguments import ARGUMENTS
from convexnet.functionals.derived.grammar import COMPOSITE
from convexnet.functionals.derived.scope import Use
from convexnet.integrands import Integrand

Value = TypeVar("Value")


class Facts(TypedDict, total=False):
    """The optional fields of `Functional`."""

    per_dim: int
    dims: tuple[int, ...]
    needs: str
    order: int
    prefers: str
    errs: Literal[-1, 0, 1]
    seconded: bool
    thinnest: float
    centred: bool
    batched: bool
    located: bool
    takes: str
    model: Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Functional(Generic[Value]):
    """A function of a sampled body, with the facts that the search must know of it.

    As an attribute of a shape it gives its value, or a function of its arguments.
    """

    function: Callable[..., Tensor]
    power: int | None
    per_dim: int = 0
    """The value grows like length to the power `power` + `per_dim` · d. `power` is None if the
    value is not homogeneous."""
    dims: tuple[int, ...] = ()
    """The dimensions in which it exists; empty for all."""
    needs: str | None = None
    """What a solver must be able to do."""
    order: int = 1
    """The order of the network's derivatives that it takes."""
    prefers: str | None = None
    """The parametrization in which it is cheap and accurate."""
    errs: int = 0
    """+1 if a discretisation overestimates it, −1 if it underestimates it."""
    thinnest: float = 30.0
    """How many times flatter than at the start a body may get, and the value still be trusted."""
    centred: bool = False
    """Whether it depends on where in the body the centre is."""
    batched: bool = True
    """Whether it can be computed for a batch of bodies at once."""
    located: bool = False
    """Whether it depends on where the body is, and on how it is turned."""
    takes: str | None = None
    """The kind of its arguments, if they are more than an index."""
    model: Callable[[Any, Any], Any] | None = None
    """A function from a `LocalPolytope` and the arguments to a `LocalModel`. Without one, the
    functional is differentiated as it is written, and those that it calls bring their own
    models."""
    seconded: bool = False
    """Whether a second method recomputes it in space too, where that is slow."""

    @property
    def name(self) -> str:
        return self.function.__name__

    @functools.cached_property
    def kind(self) -> str | None:
        indexed = len(inspect.signature(self.function).parameters) > 1
        return self.takes or ("index" if indexed else None)

    @property
    def written(self) -> str:
        return f"{self.name}({ARGUMENTS[self.kind].written})" if self.kind else self.name

    def degree(self, dim: int) -> int:
        assert self.power is not None
        return self.power + self.per_dim * dim

    def term(self, given: Sequence[Any], dim: int) -> Term:
        """Return the term for these arguments, or refuse them or the dimension."""
        if self.dims and dim not in self.dims:
            listing = " or ".join(map(str, self.dims))
            where = "the plane" if self.dims == (2,) else f"dimension {listing}"
            raise InputError(f"{self.name} exists in {where} only; use dimension {listing}")
        if not self.kind:
            return self.name, None
        given = given[0] if len(given) == 1 and isinstance(given[0], tuple) else given
        return self.name, ARGUMENTS[self.kind].given(given, self.name, dim)

    def __get__(self, shape: Any, owner: type | None = None) -> Value:
        if shape is None:
            return self  # type: ignore[return-value]
        return functools.partial(shape, self.name) if self.kind else shape(self.name)  # type: ignore[return-value]


FUNCTIONALS: dict[str, Functional[Any]] = {}
"""All functionals, by name. One of the user's takes the place of a built-in one."""
BUILT_IN: dict[str, Functional[Any]] = {}
_HIDDEN = "built-in "
"""The prefix under which a built-in functional goes once its name is taken."""


def functional_named(name: str) -> Functional[Any]:
    return BUILT_IN[name.removeprefix(_HIDDEN)] if name.startswith(_HIDDEN) else FUNCTIONALS[name]


def built_in_name(name: str) -> str:
    """Return the name that stands for the built-in functional, even if a user has taken its own."""
    return _HIDDEN + name if name in BUILT_IN and FUNCTIONALS[name] is not BUILT_IN[name] else name


class functional:
    """Decorate a function of a shape, or of a shape and an index, to make it a functional.

    Args:
        power: The power of length with which the value grows, or None if there is none.
        facts: Further fields of `Functional`, such as `per_dim`, `dims` and `needs`.

    Returns:
        The decorator, which gives the function its name in formulas.

    Example:
        >>> @cn.functional(0)
        ... def elongation(shape):
        ...     return shape.diameter / shape.min_width
    """

    def __init__(self, power: int | None, **facts: Unpack[Facts]) -> None:
        self.power, self.facts = power, facts

    @overload
    def __call__(self, function: Callable[[Any], Tensor]) -> Functional[Tensor]: ...

    @overload
    def __call__(
        self, function: Callable[[Any, int], Tensor]
    ) -> Functional[Callable[[int], Tensor]]: ...

    @overload
    def __call__(
        self, function: Callable[[Any, Any], Tensor]
    ) -> Functional[Callable[..., Tensor]]: ...

    def __call__(self, function: Callable[..., Tensor]) -> Functional[Any]:
        # A direction or an integrand is given in fixed coordinates.
        located = self.facts.get("takes") in ("direction", "density", "boundary density")
        facts: Any = {"located": located, **self.facts}
        made = FUNCTIONALS[function.__name__] = Functional(function, self.power, **facts)
        if str(function.__module__).startswith("convexnet.functionals."):
            BUILT_IN[made.name] = made
        return made


def used_in(terms: Iterable[Term]) -> list[Functional[Any]]:
    """Return the functionals of these terms. An integral of a curvature is of the second order.
    One that is taken of a derived body says nothing of K's centre or place."""
    used = []
    for name, argument in terms:
        if isinstance(argument, Use):
            inner = used_in([(argument.name or name, argument.argument)])[0]
            facts: Any = {"centred": False, "located": False, "batched": False, "prefers": None}
            used.append(dataclasses.replace(inner, **facts))
        elif isinstance(argument, Integrand) and argument.curved:
            used.append(dataclasses.replace(functional_named(name), order=2))
        elif name != COMPOSITE:
            used.append(functional_named(name))
    return used


def uses_in(terms: Iterable[Term]) -> list[Use]:
    """Return what these terms ask of derived bodies and inner searches."""
    return [argument for _, argument in terms if isinstance(argument, Use)]


def integrands(terms: Iterable[Term]) -> list[Integrand]:
    return [argument for _, argument in terms if isinstance(argument, Integrand)]


def index_in(term: Term) -> int:
    """Return the k of an eigenvalue, and else 0."""
    first = term[1][0] if isinstance(term[1], tuple) else term[1]
    return first if isinstance(first, int) else 0


def abilities(terms: Iterable[Term]) -> set[str]:
    """Return what a solver must be able to do for these terms."""
    return {each.needs for each in used_in(terms) if each.needs}


def label(term: Term) -> str:
    """Return the term as a formula writes it."""
    name, argument = term
    if name == COMPOSITE:
        return str(argument)
    parts = argument if isinstance(argument, tuple) else [argument]
    texts = (
        f"{part:g}" if isinstance(part, float) else getattr(part, "__name__", part)
        for part in parts
    )
    return name if argument is None else f"{name}({', '.join(map(str, texts))})"
