"""The one interface through which the search gets its stages."""

from typing import ClassVar

from convexnet.bodies.body import Body
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level, Stage


class Method:
    """The `Engine` is one. Another writes `start`, `stage`, `check` and `tolerance`."""

    most_refinements: ClassVar[int] = 4
    trains_on_value: ClassVar[bool] = True
    """Whether a stage's value is the checked one but for its error, so that the two must agree."""

    def start(self, setup: Setup, seed: int) -> Body:
        raise NotImplementedError

    def adopt(self, body: Body, setup: Setup) -> Body:
        """Turn the user's shape into a starting shape."""
        return setup.adopt(body)

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        raise NotImplementedError

    def finish(self, body: Body, setup: Setup) -> Body:
        """Return the body as it is checked and saved."""
        return body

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

    def shortfall(self, estimate: Estimate) -> str | None:
        """Say so if the search ended short of an accuracy that it aimed for."""
        return None
