"""How a run, or one minimisation in it, ended, and how its value is written."""

import enum
import math


class Status(enum.StrEnum):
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


def with_error(value: float | None, error: float | None) -> str:
    """Write a value to the digits that its error leaves meaningful, and one more."""
    if value is None or not math.isfinite(value):
        return "no value"
    if error is None or not math.isfinite(error):
        return f"{value:.6g} ± unknown"
    digits = math.log10(abs(value) / error) + 2 if value and error else 12
    return f"{value:.{min(max(int(digits), 3), 12)}g} ± {error:.1e}"
