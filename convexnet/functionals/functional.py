"""A functional: one function of a sampled body, with what the search must know of it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack, overload

from torch import Tensor

from convexnet.errors import InputError
from convexnet.formulas import Term

Value = TypeVar("Value")


class Facts(TypedDict, total=False):
    """The optional fields of `Functional`."""

    per_dim: int
    dims: tuple[int, ...]
    needs: str
    order: int
    prefers: str
    errs: Literal[-1, 0, 1]
    thinnest: float
    centred: bool
    batched: bool


@dataclass(frozen=True)
class Functional(Generic[Value]):
    """As an attribute of a shape it gives its value, or a function of the index."""

    function: Callable[..., Tensor]
    power: int
    per_dim: int = 0
    """The value grows like length to the power `power` + `per_dim` · d."""
    dims: tuple[int, ...] = ()
    """The dimensions in which it exists; empty for all."""
    needs: str | None = None
    """What a solver must be able to do."""
    order: int = 1
    """The derivatives of the network that it takes."""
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

    @property
    def name(self) -> str:
        return self.function.__name__

    @functools.cached_property
    def indexed(self) -> bool:
        return len(inspect.signature(self.function).parameters) > 1

    def degree(self, dim: int) -> int:
        return self.power + self.per_dim * dim

    def refuse(self, index: int | None, dim: int) -> None:
        """Refuse an index or a dimension for which it does not exist."""
        if self.indexed and not (isinstance(index, int) and index >= 1):
            raise InputError(f"{self.name} takes a whole number from 1 up, as in {self.name}(1)")
        if self.dims and dim not in self.dims:
            listing = " or ".join(map(str, self.dims))
            where = "the plane" if self.dims == (2,) else f"dimension {listing}"
            raise InputError(f"{self.name} exists in {where} only; use dimension {listing}")

    def __get__(self, shape: Any, owner: type | None = None) -> Value:
        if shape is None:
            return self  # type: ignore[return-value]
        return functools.partial(shape, self.name) if self.indexed else shape(self.name)  # type: ignore[return-value]


FUNCTIONALS: dict[str, Functional[Any]] = {}
"""All that were defined, by name."""


class functional:
    """Decorate a function of a shape, or of a shape and an index, to make it a functional."""

    def __init__(self, power: int, **facts: Unpack[Facts]) -> None:
        self.power, self.facts = power, facts

    @overload
    def __call__(self, function: Callable[[Any], Tensor]) -> Functional[Tensor]: ...

    @overload
    def __call__(
        self, function: Callable[[Any, int], Tensor]
    ) -> Functional[Callable[[int], Tensor]]: ...

    def __call__(self, function: Callable[..., Tensor]) -> Functional[Any]:
        FUNCTIONALS[function.__name__] = Functional(function, self.power, **self.facts)
        return FUNCTIONALS[function.__name__]


def used_in(terms: Iterable[Term]) -> list[Functional[Any]]:
    return [FUNCTIONALS[name] for name, _ in terms]


def abilities(terms: Iterable[Term]) -> set[str]:
    """Return what a solver must be able to do for these terms."""
    return {each.needs for each in used_in(terms) if each.needs}


def label(term: Term) -> str:
    """Return the term as a formula writes it."""
    return term[0] if term[1] is None else f"{term[0]}({term[1]})"
