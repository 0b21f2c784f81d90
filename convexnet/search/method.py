"""The one interface through which the search gets its stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from convexnet.bodies.body import Body
from convexnet.search.checking.evidence import Evidence
from convexnet.search.driver.state import Record, RemainingGain
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level, Stage
from convexnet.status import Status


@dataclass(frozen=True)
class Proposal:
    """A finished body that the check has yet to see, with its training `value` if it has one."""

    body: Body
    value: float | None
    evidence: Evidence | None = None
    settled: bool = False
    """Whether it is known to be at a local optimum."""
    status: Status = Status.CONVERGED
    """How its last descent ended."""
    finding: str | None = None
    """How it has degenerated."""
    rough_value: float | None = None
    starts: int = 0
    """`rough_value` is the value at a start's accuracy, and `starts` counts those that ended
    there."""
    level: Level | None = None

    @property
    def remaining(self) -> RemainingGain | None:
        return self.evidence.remaining() if self.evidence else None


class Goal(NamedTuple):
    """A descent must tell whether more than `tolerance` can be gained on `value`. If what it finds
    `replaces` the shape, it should go on until less than that is left. A run has converged if less
    than `accepted` is, which may be more."""

    value: float
    tolerance: float
    accepted: float
    replaces: bool = False


class Probed(NamedTuple):
    """The best feasible `body` among finite changes of a shape, with about its `gain`, and how many
    changes were `tried` and were `feasible`."""

    body: Body
    gain: float
    tried: int
    feasible: int


class Method:
    """What a search needs of a problem: its starts, its stages and its checks.

    The `Engine` is the method for formulas. Any other writes `start`, `stage`, `check` and
    `tolerance`.
    """

    most_refinements: ClassVar[int] = 4
    trains_on_value: ClassVar[bool] = True
    """Whether a stage's value is the checked one but for its error, so that the two must agree."""
    surveys: ClassVar[bool] = False
    """Whether the result tells of the body's structure, and of the other local optima."""
    independent: ClassVar[bool] = False
    """Whether starts keep all that they learn in their `Level`, and so can run side by side."""
    builtin_only: str | None = None
    """Why a network of the user's own cannot take the place of the built-in one, if it cannot."""
    floor: float = 0.0
    """Differences are relative to the value, or to this if it is larger."""
    limited: bool = False
    """Whether only polytopes of so many vertices or facets count."""
    same_value: float = 1e-5
    """Starts that end closer, relative, have reached one value."""

    def start(self, setup: Setup, seed: int) -> Body:
        """Return a starting body for this seed."""
        raise NotImplementedError

    def own_network_start(self, setup: Setup, seed: int) -> Body:
        """Return a start of the user's architecture, where the usual one would be."""
        assert setup.architecture is not None
        return setup.architecture.start(self.start(setup, seed), seed)

    def adopt(self, body: Body, setup: Setup) -> Body:
        """Turn the user's shape into a starting shape."""
        return setup.adopt(body)

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        """Return the minimisation that takes the body on from this level."""
        raise NotImplementedError

    def finish(self, body: Body, setup: Setup) -> Body:
        """Return the body as it is checked and saved."""
        return body

    def placed(self, body: Body, setup: Setup) -> tuple[Body, str] | None:
        """Return the answer in a standard position, with its name, if the problem allows one."""
        return None

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        """Recompute the value on a finer discretisation that differs from the stage's."""
        raise NotImplementedError

    def tolerance(self, value: float, setup: Setup) -> float:
        """Return the largest error, or difference from training, that confirms a value."""
        raise NotImplementedError

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        """Tell whether the stage that gave this estimate is the last."""
        return True

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        """Add what is worth computing for the final shape only, such as a second method."""
        return estimate

    def proposals(
        self, setup: Setup, restarts: int, networks: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        """Return bodies from another kind of search. The `networks` come best first."""
        return []

    def needs_networks(self, setup: Setup) -> bool:
        """Tell whether networks start before the proposals are made."""
        return True

    def trains_init(self, setup: Setup) -> bool:
        """Tell whether a network is trained from the user's starting shape."""
        return self.needs_networks(setup)

    def supersedes(self, proposal: Record, network: Record, setup: Setup) -> bool:
        """Tell whether a proposal that is ahead of a network makes its later stages needless."""
        return False

    def finishing_start(self, body: Body, setup: Setup) -> Body | None:
        """Return a network near the leading proposal, if training would take that further."""
        return None

    def admits(self, body: Body, setup: Setup) -> bool:
        """Tell whether the user's starting shape may be the answer as it is."""
        return False

    def gain_tolerance(self, value: float, setup: Setup) -> float | None:
        """Return the remaining gain below which a run has converged; None if there is no test."""
        return None

    def goal_for(self, value: float, setup: Setup) -> Goal:
        """Return what the test asks of a descent from a shape of this value."""
        tolerance = self.gain_tolerance(value, setup) or 0.0
        return Goal(value, tolerance, tolerance)

    def probed(self, body: Body, setup: Setup, level: Level) -> Probed | None:
        """Try finite changes of a body. Return None if that cannot be done."""
        return None

    def gradient_fault(self, body: Body, setup: Setup, value: float) -> str | None:
        """Say so if a gradient disagrees with differences near a body of this value."""
        return None

    def tested(self, body: Body, setup: Setup, level: Level, goal: Goal) -> Proposal | None:
        """Descend from a body, and return the best that comes of it, with its evidence."""
        return None

    def around(self, body: Body, setup: Setup, goal: Goal) -> Proposal | None:
        """Refine general polytopes around a body of another method, until their limit shows.
        Return None if that cannot be afforded."""
        return None

    def may_replace(self, body: Body, setup: Setup) -> bool:
        """Tell whether what a test finds may be the answer in this body's place."""
        return True

    def shortfall(self, estimate: Estimate) -> str | None:
        """Say so if the search ended short of an accuracy that it aimed for."""
        return None

    def resolved(self, setup: Setup) -> dict[str, Any]:
        """Return what the method takes for settings that are left open, by their config keys."""
        return {}

    def remedy(self, setup: Setup) -> str | None:
        """Say which of the run's settings would make up for a `shortfall`."""
        return None
