"""How a run, or one minimisation in it, ended."""

import enum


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
