"""Dataclasses whose fields check their own type and range, for the config and for Python alike."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, runtime_checkable

from convexnet.errors import InputError, nearest


@runtime_checkable
class Array(Protocol):
    def __array__(self) -> Any: ...


_KINDS: dict[str, tuple[Any, str]] = {
    "int": (numbers.Integral, "a whole number"),
    "float": (numbers.Real, "a number"),
    "bool": (bool, "true or false"),
    "str": (str, "text"),
    "FilePath": ((str, os.PathLike), "a file name"),
    "FormulaText": ((str, numbers.Real), "a formula in quotes"),
    "Array": (Array, "in Python an array"),
    "list": ((list, tuple), "a list in square brackets"),
    "None": (type(None), "null"),
}
"""For each name in an annotation, the types that it admits, and how messages describe it."""

FilePath = str | os.PathLike[str]
FormulaText = str | float


def setting(default: Any, **limits: Any) -> Any:
    """Declare a field with limits: `least`, `above`, `most` or `among`. A formula is in the
    coordinates or one of its `presets`, unless it is `of` the "shape".

    Args:
        default: The field's default.
        limits: The limits, which are checked when a problem or a solver is made.

    Returns:
        The dataclass field.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass
        ... class Weighted(cn.FunctionalProblem):
        ...     weight: float = cn.setting(1.0, above=0)
    """
    return dataclasses.field(default=default, metadata=limits)


def check_value(key: str, value: Any, annotation: str, limits: Mapping[str, Any]) -> None:
    """Refuse a value that does not suit an annotation such as "int | None", or the limits."""
    names = [name.strip().partition("[")[0] for name in annotation.split("|")]
    kinds = [_KINDS[name] for name in names if name in _KINDS]
    if isinstance(value, bool):
        suits = "bool" in names
    else:
        suits = any(isinstance(value, kind) for kind, _ in kinds)
        suits = suits or ("Callable" in names and callable(value))
    if not suits and all(name in _KINDS or name == "Callable" for name in names):
        raise InputError(f"{key} must be {' or '.join(text for _, text in kinds)}, not {value!r}")
    if value is None:
        return
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be finite, not {value}")
    if "FilePath" in names and isinstance(value, str | os.PathLike) and not os.path.isfile(value):
        if os.path.isdir(value):
            raise InputError(f"{key}: {value} is a folder; give a file in it")
        raise InputError(f"{key}: there is no file {os.path.abspath(value)}; check the path")
    if "among" in limits and value not in limits["among"]:
        choices = nearest(str(value), map(str, limits["among"]))
        raise InputError(f"{key} cannot be {value!r}; {choices}")
    if "least" in limits and value < limits["least"]:
        raise InputError(f"{key} must be at least {limits['least']}, not {value}")
    if "above" in limits and value <= limits["above"]:
        raise InputError(f"{key} must be greater than {limits['above']}, not {value}")
    if "most" in limits and value > limits["most"]:
        raise InputError(f"{key} must be at most {limits['most']}, not {value}")


@dataclasses.dataclass
class Settings:
    """Base of everything that a config group builds. `section` is the group's name."""

    section: ClassVar[str] = ""
    name: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            annotation = field.type.__name__ if isinstance(field.type, type) else str(field.type)
            key = f"{self.section}.{field.name}".lstrip(".")
            check_value(key, getattr(self, field.name), annotation, field.metadata)


def refuse_choice(problem: str, group: str, name: str, choices: Sequence[str]) -> None:
    """Refuse an option of a config group that cannot work with the problem."""
    if name not in ("auto", *choices):
        raise InputError(
            f"{group}={name} cannot work with problem={problem} as it is set; "
            f"use {' or '.join(f'{group}={choice}' for choice in choices)}"
        )
