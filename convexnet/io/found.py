"""What a file turns out to hold: points, directions with a number each, or several objects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError, nearest
from convexnet.settings import FilePath

ALL, EACH = "all", "each"
_LISTED = 8


class Pixels(NamedTuple):
    """An object of a mask: the `volume` of its pixels, a function that gives its `outline`, and one
    that tells whether it is `hollow`."""

    volume: float
    outline: Callable[[], Cloud]
    hollow: Callable[[], bool]


class Cloud(NamedTuple):
    """Points (n, d), the triangles (f, 3) between them if the file has any, remarks, and what they
    are in words."""

    points: np.ndarray
    faces: np.ndarray | None
    notes: list[str]
    what: str = ""
    deviations: np.ndarray | None = None
    """Each point's standard deviation (n,), if the file gives it."""
    along: np.ndarray | None = None
    """The unit vector (n, d) along which each point's error lies, where that is known."""
    steps: np.ndarray | None = None
    """For points that are rounded to a grid, the length (n,) of its step along those vectors."""
    pixels: Pixels | None = None
    gaps: int = 0
    """The number of an outline's holes and further parts, which its points need not show."""


class Directed(NamedTuple):
    """Unit vectors (n, d), a number (n,) for each, remarks for the user, and what they are
    in words. `planes` bound a polytope, and are no samples of a support function."""

    directions: np.ndarray
    values: np.ndarray
    notes: list[str]
    what: str = ""
    planes: bool = False
    deviations: np.ndarray | None = None
    copies: int = 1
    """How many rows each measurement gives; a width gives two."""


Reading = Callable[[], Cloud | Directed]


@dataclass
class Objects:
    """A file that can be read as a `whole`, or as its `members`. If it `declares` them, as "labels"
    or "features", the user must choose; mere parts are taken together, with a note."""

    whole: Reading
    members: Callable[[], dict[str, Reading]]
    declares: str | None = None
    alternatives: dict[str, Reading] = field(default_factory=dict)
    """Further readings that can be asked for by name, such as the other value of a mask."""
    joinable: bool = True
    """Whether the members can be taken together."""

    def __post_init__(self) -> None:
        members = self.members
        self.members = lambda: printable(members())

    def each(self, choice: str | None) -> dict[str, Reading] | None:
        """Return the members, if `choice` asks for them one by one."""
        if choice == EACH or (choice is None and self.declares):
            return self.members()
        return None

    def one(self, choice: str | None, path: FilePath) -> Cloud | Directed:
        named_all = choice == ALL and self.declares and ALL in self.members()
        if (choice == ALL and not named_all) or (choice is None and not self.declares):
            return self.whole()
        if choice in self.alternatives:
            return self.alternatives[choice]()
        members = self.members()
        if choice in members:
            return members[choice]()
        names = [*members, *self.alternatives]
        if choice not in (None, EACH):
            known = nearest(str(choice), names) if len(names) <= _LISTED else listed(names)
            raise InputError(f"problem.object: {path} has no object {choice!r}; {known}")
        together = f", or take them together with problem.object={ALL}" if self.joinable else ""
        raise InputError(
            f"{path} holds {len(members)} objects ({self.declares or 'parts'} {listed([*members])})"
            f"; choose one, as with problem.object={names[0]}{together}"
        )


def printable(members: dict[str, Reading]) -> dict[str, Reading]:
    """Escape the control characters in the labels, which would forge rows or drive a terminal."""
    if all(name.isprintable() for name in members):
        return members
    return {
        "".join(c if c.isprintable() and c != "\\" else ascii(c)[1:-1] for c in name): member
        for name, member in members.items()
    }


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def taken_together(path: FilePath, what: str) -> str:
    return f"{path}: took {what} together; `convexnet measure --object={EACH}` tells them apart"
