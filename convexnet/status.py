"""How a run, or one minimisation in it, ended, and how its value is written."""

import enum
import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any


class Status(enum.StrEnum):
    """How a run ended. `ok` tells whether its value is confirmed.

    Example:
        >>> cn.Status("stalled").ok, cn.Status("unresolved").ok
        (True, False)
    """

    CONVERGED = "converged"
    BUDGET = "budget"
    STALLED = "stalled"
    UNRESOLVED = "unresolved"
    INTERRUPTED = "interrupted"
    FAILED = "failed"

    @property
    def ok(self) -> bool:
        """Whether the value is confirmed, so that the command exits with 0."""
        return self in (Status.CONVERGED, Status.BUDGET, Status.STALLED)

    @property
    def finished(self) -> bool:
        """Whether the run came to its own end, so that its folder is never written again."""
        return self.ok or self is Status.UNRESOLVED


def with_uncertainty(value: float, error: float) -> str:
    """Write a standard error with two digits, and the value to the same place."""
    error = max(error, 1e-11 * abs(value))
    if not 0 < error < math.inf:
        return f"{value:.6g} ± {error:g}"
    place = math.floor(math.log10(error)) - 1
    if -10 < place <= 0:
        return f"{value:.{-place}f} ± {error:.{-place}f}"
    digits = math.floor(math.log10(max(abs(value), error))) - place
    return f"{value:.{digits}e} ± {error:.1e}"


def with_error(value: float | None, error: float | None) -> str:
    """Write a value to the digits that its error leaves meaningful, and one more."""
    if value is None or not math.isfinite(value):
        return "no value"
    if error is None or not math.isfinite(error):
        return f"{value:.6g} ± unknown"
    digits = math.log10(abs(value) / error) + 2 if value and error else 12
    return f"{value:.{min(max(int(digits), 3), 12)}g} ± {error:.1e}"


def known_digits(value: float, error: float) -> str:
    """Write a value so that the error is at most one unit of its last digit."""
    error = max(error, 1e-11 * abs(value))
    if error >= abs(value) / 10:
        return f"{value:.2g} ± {error:.1g}" if error else "0"
    place = math.ceil(math.log10(error))
    if -10 < place <= 0:
        return f"{value:.{-place}f}"
    return f"{value:.{math.floor(math.log10(abs(value))) - place}e}"


def known_range(value: float, error: float, bound: float) -> str:
    """Write the range from a shape's value, as `with_error` writes it, to a bound that is rounded
    away from it. Digits alone could lie on the wrong side of the value."""
    width = max(abs(bound - value), 1e-11 * abs(value))
    near = with_error(value, error).partition(" ±")[0]
    if not 0 < width < math.inf:
        return near
    step = Decimal(1).scaleb(math.floor(math.log10(width)) - 1)
    far = Decimal(bound).quantize(step, ROUND_FLOOR if bound < value else ROUND_CEILING)
    return f"{float(far):.14g} to {near}" if bound < value else f"{near} to {float(far):.14g}"


def optima_in_words(optima: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Write a line for each inner optimum: `at` holds its variables by name, and `places` how many
    equally good optima were found. A minimum over functions reports its `starts` instead."""

    def largest(numbers: Any) -> float:
        return max(map(largest, numbers)) if isinstance(numbers, list) else abs(numbers)

    def written(numbers: Any, size: float) -> str:
        if isinstance(numbers, list):
            return "(" + ", ".join(written(each, size) for each in numbers) + ")"
        return f"{numbers:.5g}" if abs(numbers) > 1e-6 * size else "0"

    lines = []
    for name, found in optima.items():
        if "at" not in found:
            lines.append(
                f"{name} may have several local optima; {found['reached']} of {found['starts']} "
                "starts reached the best that was found"
            )
            continue
        values = ", ".join(f"{key} = {written(x, largest(x))}" for key, x in found["at"].items())
        others = found.get("places", 1) - 1
        ties = f"; {others} other place(s) were found to be as good" if others else ""
        lines.append(f"{name} has {values}{ties}")
    return lines
