"""The search, from the top: start, explore, descend, test, report.

0. If the problem has an axis, its bodies of revolution are explored first (`revolution/`).
1. Where polytopes alone would not do, networks start at random and train for one short stage
   (`networks/`).
2. Small polytopes start. The best of them, and those around the best networks, are refined until
   the leader shows (`polytopes/`).
3. Unless that leader has corners or flat sides, networks descend through their later stages.
4. The best shape is tested by general perturbations. If they gain, it goes on (`checking/`).
5. If the user has given more time, further rounds of these steps use it (`rounds.py`).
6. The report gives the checked value, and what the test has left to gain (`report.py`).

Each step takes up where `State` says that it stands, so a checkpoint resumes anywhere.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from convexnet import threads
from convexnet.bodies.body import Body
from convexnet.functionals.registry import registrations
from convexnet.parallel.workers import Workers
from convexnet.search.checking.judge import Judge
from convexnet.search.checking.optimality import OptimalityTest
from convexnet.search.driver.report import Report
from convexnet.search.driver.rounds import Rounds, reseeded
from convexnet.search.driver.solution import Solution
from convexnet.search.driver.state import Record, State
from convexnet.search.driver.trainer import Observer
from convexnet.search.method import Method, Proposal
from convexnet.search.networks.candidates import Networks
from convexnet.search.setup import Setup
from convexnet.search.stage import Reference


@dataclass
class Search:
    """One whole search for the best body, by a given `method`.

    `sense` is +1 if smaller values are better, and −1 if larger ones are. Without `forks` it stays
    in one process. It goes on for at least `search_seconds`. `axial` is the method among bodies
    of revolution, if those are to be tried first.
    """

    method: Method
    setup: Setup
    sense: int
    restarts: int
    init: Body | None = None
    reference: Reference | None = None
    takes_init: bool = True
    forks: bool = True
    search_seconds: float | None = None
    axial: Method | None = None

    def __post_init__(self) -> None:
        self.trainer = self.setup.trainer
        self.judge = Judge(self.method, self.setup, self.sense, self.axial)
        self.networks, self.optimality = Networks(self.judge), OptimalityTest(self.judge)

    @property
    def observer(self) -> Observer:
        return self.trainer.observer

    @observer.setter
    def observer(self, observer: Observer) -> None:
        self.trainer.observer = observer

    @property
    def state(self) -> State:
        return self.trainer.state

    def run(self, state: State | None = None) -> Solution:
        """Search from the start, or from a checkpoint. Budgets count from this call."""
        self.trainer.begin(state or self.state)
        self.state.reopen()
        self.trainer.keep, allotment = self._keep, self.state.allotment
        if self.search_seconds and not (allotment and allotment[1] == self.search_seconds):
            self.state.allotment = [self.state.seconds, self.search_seconds]
        with self._workers(), torch.no_grad():
            self.revolve()
            self.start()
            self.explore()
            self.descend()
            self.test()
            self.search_longer()
            return Report(self.optimality, self.reference, self.takes_init).solution()

    @contextlib.contextmanager
    def _workers(self) -> Iterator[None]:
        with threads.single() as cores:
            possible = self.forks and self.setup.like.is_cpu and self.method.independent
            self.trainer.workers = Workers(cores if possible else 1, registrations)
            with contextlib.closing(self.trainer.workers):
                yield

    def revolve(self) -> None:
        """A run that is resumed before any general start explores the meridian again."""
        state, axial = self.state, self.axial
        if axial is None or state.started or state.explored:
            return
        init = None if self.init is None else axial.adopt(self.init, self.setup)
        restarts = self.restarts if init is None or self.restarts > 1 else 0
        first = len(state.phases)
        proposals = axial.proposals(self.setup, restarts, (), init)
        state.phases[first:] = [["meridian", step] for _, step in state.phases[first : first + 1]]
        earlier = [dataclasses.replace(r, starts=0, settled=False) for r in state.proposals]
        given = [] if init is None else [Proposal(init, None)]
        state.proposals = [*self._all_checked(proposals + given), *earlier]
        state.later_starts, state.exact_starts = state.exact_starts, 0
        self.trainer.save()

    def start(self) -> None:
        """Networks that are not needed still start, if the exact forms have found no answer."""
        method, state = self.method, self.state
        trains = method.needs_networks if self.init is None else method.trains_init
        if self.axial and state.proposals and self.trainer.stopped:
            return
        if not state.started and not trains(self.setup):
            self._explore()
            # Where polytopes degenerate, a network may yet find an optimum that is merely thin.
            leader = self._leader()
            answered = leader is not None and not leader.estimate.finding
            if state.proposals and (
                self.trainer.stopped or answered or not method.trains_init(self.setup)
            ):
                return
        self.trainer.phase("starts")
        # One network starts from the best body of revolution, which it is free to leave.
        leader = self._leader() if self.axial and self.init is None else None
        near = (
            leader.body if leader and leader.body.meridian and not leader.estimate.finding else None
        )
        self.networks.start(self.restarts, self.init if near is None else near)

    def explore(self) -> None:
        if not self.trainer.stopped and self.state.started:
            self._explore()
        elif not self.state.proposals and not self.observer.interrupted:
            self.state.proposals = [self._checked(proposal) for proposal in self._given()]

    def descend(self) -> None:
        """Train the networks on that no exact form supersedes, or one near a smooth leader."""
        self.trainer.phase("descent")
        judge, leader = self.judge, self._leader()
        for candidate in self.state.candidates:
            latest = candidate.latest
            if leader and latest and (0.0, judge.prospect(leader)) < judge.score(latest):
                candidate.finished |= self.method.supersedes(leader, latest, self.setup)
        if leader and not (self.state.candidates or self.trainer.stopped):
            body = self.method.finishing_start(leader.body, self.setup)
            if body is not None:
                self.networks.enter(body)
        self.networks.finish()

    def _leader(self) -> Record | None:
        """Return the most promising proposal that is confirmed and feasible."""
        sound = (r for r in self.state.proposals if r.confirmed and not r.estimate.violation)
        return min(sound, key=self.judge.prospect, default=None)

    def test(self) -> None:
        self.trainer.candidate = None
        if self.method.gain_tolerance(0.0, self.setup) is not None:
            self.trainer.phase("test")
            self.optimality.run()

    def search_longer(self) -> None:
        """A run that is resumed takes what was left of its time, or all of a new one."""
        state = self.state
        if self.search_seconds and state.allotment:
            rounds = Rounds(self.judge, self._round, sum(state.allotment))
            while not rounds.over and (best := self.best()) and not best.estimate.finding:
                self.trainer.phase("further rounds")
                rounds.run(best)
                self.optimality.run()
        if state.allotment and not self.observer.interrupted:
            state.allotment = None
            self.trainer.save()

    def best(self) -> Record | None:
        return self.judge.best()

    def _round(self, setup: Setup, near: Body | None) -> None:
        """Search anew. The test is left to the whole run, as only the best shape is worth it."""
        search = Search(self.method, setup, self.sense, max(self.restarts, 2), near)
        search.start()
        search.explore()
        search.descend()

    def _explore(self) -> None:
        state = self.state
        if state.explored:
            return
        records = [c.latest for c in state.candidates if c.latest and c.latest.has_value]
        networks = sorted(records, key=self.judge.score)
        # A shape that the user gives is the only start, unless more are asked for.
        restarts = self.restarts if self.init is None or self.restarts > 1 else 0
        self.trainer.candidate = None
        # What a run that was cut short had found still competes, but is no longer a start.
        earlier = [
            r if self.axial and r.body.meridian else dataclasses.replace(r, starts=0, settled=False)
            for r in state.proposals
        ]
        setup, near = self.setup, self.init
        if self.method.limited and (best := self.best()):
            # It goes on from there, and with other starts than it has had.
            setup, near = reseeded(setup, 0, state.steps), best.body
        proposals = self.method.proposals(setup, restarts, networks, near) + self._given()
        state.proposals = [*self._all_checked(proposals), *earlier]
        state.explored = not self.trainer.stopped
        self.trainer.save()

    def _all_checked(self, proposals: list[Proposal]) -> list[Record]:
        if self.trainer.stopped:
            # A descent that was cut short may violate constraints, which the check will repair.
            proposals = [dataclasses.replace(proposal, value=None) for proposal in proposals]
        return list(self.trainer.each([functools.partial(self._checked, p) for p in proposals]))

    def _keep(self, proposal: Proposal) -> None:
        """Put a shape into the checkpoint, if it is the best so far."""
        record, best = self.judge.checked_proposal(proposal), self.best()
        if record.has_value and (not best or self.judge.rank(record) < self.judge.rank(best)):
            record.starts, record.settled = 0, False
            self.state.proposals[:] = [
                record,
                *(r for r in self.state.proposals if r.starts or r.settled),
            ]
            self.trainer.save()

    def _given(self) -> list[Proposal]:
        """A polytope that the user gives competes as it is, since a network only imitates it."""
        if self.init is not None and self.method.admits(self.init, self.setup):
            return [Proposal(self.init, None)]
        return []

    def _checked(self, proposal: Proposal) -> Record:
        record = self.judge.checked_proposal(proposal)
        self.judge.log(record)
        return record
