"""Where a search stands, and the checkpoint file that holds it."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor, nn

from convexnet.bodies.body import Body
from convexnet.bodies.storage import from_arrays
from convexnet.compat import as_stored, migrated, released_name
from convexnet.errors import InputError
from convexnet.io.shapes import FORMAT, OWN_NETWORK, format_of, read_archive, write_archive
from convexnet.search.stage import Course, Estimate, Level
from convexnet.settings import FilePath
from convexnet.status import Status

DOUBT = 3.0
"""The factor by which a remaining gain, or its uncertainty, may be too small."""


@dataclass(frozen=True)
class RemainingGain:
    """What is left to gain near a shape, in the objective's units, and the uncertainty of that. It
    is `tested` if general perturbations were tried, so that another test would show no more."""

    gain: float
    resolution: float
    tested: bool = False

    @property
    def assured(self) -> float:
        """The part of the gain that can be relied on."""
        return max(self.gain - self.resolution, 0.0)

    @property
    def significant(self) -> bool:
        """Whether the estimate rules out that nothing is left to gain."""
        return self.gain > DOUBT * self.resolution


@dataclass
class Record:
    """A finished shape with its check, and how the stage that made it ended."""

    body: Body
    estimate: Estimate
    training_value: float
    status: Status
    confirmed: bool
    starts: int = 1
    settled: bool = False
    """How many starts led to it, and whether it is known to be at a local optimum."""
    remaining: RemainingGain | None = None
    level: Level | None = None
    """The level at which it was checked, if the record belongs to no candidate."""

    outlook = released_name("remaining")

    @property
    def has_value(self) -> bool:
        return math.isfinite(self.estimate.value)


@dataclass
class Candidate:
    """One restart: the shape to go on from, its latest check, and its best confirmed one."""

    number: int
    body: Body
    level: Level = field(default_factory=Level)
    latest: Record | None = None
    best: Record | None = None
    finished: bool = False
    steps_in_stage: int = 0

    @property
    def offer(self) -> Record | None:
        """Its best confirmed shape, unless the latest shows that there is no optimum."""
        if self.latest and self.latest.estimate.finding:
            return self.latest
        return self.best or self.latest


@dataclass
class State:
    """All that a search needs in order to resume, as a checkpoint stores it."""

    candidates: list[Candidate] = field(default_factory=list)
    started: int = 0
    round: int = 0
    steps: int = 0
    evaluations: int = 0
    seconds: float = 0.0
    proposals: list[Record] = field(default_factory=list)
    explored: bool = False
    """The best exact forms, and whether their search has come to its end."""
    retired: list[Record] = field(default_factory=list)
    """What the starts had reached that did not go on."""
    trials: int = 0
    exact_starts: int = 0
    phases: list[list[Any]] = field(default_factory=list)
    """The name and the first step of each phase so far."""
    rounds: int = 0
    later_starts: int = 0
    """The further rounds so far; and their starts, with those among bodies of revolution."""
    allotment: list[float] | None = None
    """While a given time is being used: when it began to run, and how long it is."""
    memory: dict[str, Any] = field(default_factory=dict)
    """What a method has found before it has any shape, as JSON: the finished parts of a scan."""

    rivals = released_name("proposals")

    def offers(self) -> list[Record]:
        """Return the shapes that compete to be the answer."""
        return [*self.proposals, *(c.offer for c in self.candidates if c.offer)]

    def owner_of(self, record: Record) -> Candidate | None:
        return next((c for c in self.candidates if c.offer is record), None)

    def level_of(self, record: Record) -> Level | None:
        owner = self.owner_of(record)
        return owner.level if owner else record.level

    def recount(self) -> None:
        """Give the stages in progress their steps anew, as another optimizer counts otherwise."""
        for candidate in self.candidates:
            candidate.steps_in_stage = min(candidate.steps_in_stage, 1)

    def reopen(self) -> None:
        """Let what the last budget has cut short go on."""
        for candidate in self.candidates:
            if candidate.latest and candidate.latest.status is Status.BUDGET:
                candidate.finished = False


_FORMATS = {1: 3, 2: 4, 3: 5}
"""For each format of a shape, the oldest one of a checkpoint that can hold it."""
_TYPES: dict[str, type] = {
    kind.__name__: kind
    for kind in (State, Candidate, Record, RemainingGain, Level, Course, Estimate)
}


def save_state(state: State, path: FilePath) -> None:
    """Write the bodies as arrays and everything else as JSON."""
    arrays: dict[str, Any] = {}
    formats = [FORMAT]

    def encode(item: Any) -> Any:
        if isinstance(item, Body):
            prefix, own = f"body{len(arrays)}.", item.arrays()
            arrays.update({prefix + name: array for name, array in own.items()})
            formats.append(format_of(own))
            return {"__type__": "Body", "prefix": prefix}
        if isinstance(item, np.generic):
            return item.item()
        fields = {f.name: getattr(item, f.name) for f in dataclasses.fields(item)}
        return as_stored(type(item).__name__, fields)

    text = json.dumps(state, default=encode)
    write_archive(path, {"state": np.array(text), **arrays}, _FORMATS[max(formats)])


def load_state(
    path: FilePath, like: Tensor, exact: Tensor, module: Callable[[], nn.Module] | None = None
) -> State:
    """Read a checkpoint. Shapes in training take after `like`, checked ones after `exact`. Each
    network of the user's own goes into a new `module`."""
    arrays = read_archive(path, "checkpoint", max(_FORMATS.values()))

    def decode(item: dict[str, Any]) -> Any:
        kind = item.pop("__type__", None)
        if kind is None:
            return item
        if kind == "Body":
            prefix = item["prefix"]
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        if "body" in item:
            own = module() if module and OWN_NETWORK in item["body"] else None
            place = exact if kind == "Record" else like
            item["body"] = from_arrays(item["body"], place, own, str(path))
        if kind == "Record":
            item["status"] = Status(item["status"])
        return migrated(kind, item, _TYPES)

    try:
        state: State = json.loads(str(arrays["state"]), object_hook=decode)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is not a readable checkpoint; start the run again") from None
    return state
