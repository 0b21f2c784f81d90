"""The one pool of candidates. Every choice among starts goes through it.

A pool keeps the best distinct candidates, in order. It is given batches of tasks, each of which
returns a candidate: a start, or a move from a member. A generator of such batches that looks at the
pool is a strategy. Those below serve any kind of candidate.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from convexnet.search.driver.trainer import Trainer

C = TypeVar("C")
Task = Callable[[], C | None]
"""A start or a move. It returns None if it gave no body, or if its descent broke down."""


@dataclass
class Pool(Generic[C]):
    """Candidates by their `score`, the smallest first, and at most `capacity` of them.

    Of two candidates that are the `same`, only what `merged` makes of the member and the newcomer
    stays. A newcomer is a success if it `beats` the best member.
    """

    trainer: Trainer
    score: Callable[[C], Any]
    same: Callable[[C, C], bool] = lambda member, new: False
    merged: Callable[[C, C], C] = lambda member, new: member
    beats: Callable[[C, C], bool] = lambda new, best: False
    capacity: int | None = None
    members: list[C] = field(default_factory=list)

    tried: int = field(default=0, init=False)
    idle: int = field(default=0, init=False)
    broken: int = field(default=0, init=False)
    """The number of all tasks; and since the last success, of those that gave a candidate and of
    those that gave none."""

    @property
    def best(self) -> C:
        return self.members[0]

    @property
    def cutoff(self) -> float:
        """The score that a newcomer must beat."""
        return self.score(self.members[-1]) if len(self.members) == self.capacity else math.inf

    def add(self, new: C) -> None:
        """The list of members is changed in place, as a checkpoint may hold it."""
        for index, member in enumerate(self.members):
            if self.same(member, new):
                self.members[index] = self.merged(member, new)
                break
        else:
            self.members.append(new)
        self.members[:] = sorted(self.members, key=self.score)[: self.capacity]

    def take(self, wanted: Callable[[C], bool]) -> list[C]:
        """Remove the wanted members, and return them."""
        taken = [member for member in self.members if wanted(member)]
        self.members[:] = [m for m in self.members if all(m is not other for other in taken)]
        return taken

    def drawn(self, random: np.random.Generator, share: float) -> C:
        """Return a member at random: the best with this probability, and so on down."""
        return self.members[(random.geometric(share) - 1) % len(self.members)]

    def run(
        self,
        batches: Iterable[Sequence[Task[C]]],
        listener: Callable[[C], None] = lambda new: None,
        cut_short: Callable[[], bool] = lambda: False,
    ) -> Pool[C]:
        """Run each batch side by side, and add its candidates in order. The `listener` hears of
        each, and then the rest of a batch is dropped if it is to be `cut_short`."""
        for tasks in batches:
            for new in self.trainer.each(tasks):
                self.tried += 1
                if new is None:
                    self.broken += 1
                else:
                    success = not self.members or self.beats(new, self.best)
                    self.idle, self.broken = (0, 0) if success else (self.idle + 1, self.broken)
                    self.add(new)
                    listener(new)
                if cut_short():
                    break
        return self


def advancing(
    pool: Pool[C], advance: Callable[[C], C | None], choose: Callable[[Pool[C]], list[C]]
) -> Iterator[list[Task[C]]]:
    """Successive elimination: `choose` drops the members that have fallen behind and returns those
    that are to `advance`, until there are none."""
    while chosen := choose(pool):
        yield [functools.partial(advance, member) for member in chosen]


def climbing(
    pool: Pool[C],
    move: Callable[[C, np.random.Generator], C | None],
    random: np.random.Generator,
    patience: int,
    enough: Callable[[], bool],
) -> Iterator[list[Task[C]]]:
    """Random moves from the best member, until so many in a row have not gained. A move that broke
    down has shown nothing; after twice as many of those it gives up."""
    while pool.idle < patience and pool.broken < 2 * patience and not enough():
        yield [
            functools.partial(move, pool.best, own) for own in random.spawn(patience - pool.idle)
        ]
