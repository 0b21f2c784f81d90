"""A stage whose residuals each depend on the network at one direction."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.errors import Inadmissible
from convexnet.networks.jet import Jet
from convexnet.optimizers.objective import LeastSquares
from convexnet.search.stage import Stage

Residual = Callable[[Jet, slice], Tensor]
"""Maps the jet at a slice of the nodes to their residuals."""


class Pointwise(LeastSquares):
    """Residuals of the jet of `order` at `nodes`, whose Jacobian takes one pass for all nodes.

    A network that is sharper than `sharpest`, and than the one at the start, is inadmissible.
    """

    def __init__(
        self, body: Body, nodes: Tensor, order: int, residual: Residual, sharpest: float = math.inf
    ) -> None:
        self.coordinates, self.sharpest = Coordinates(body), max(sharpest, 1.01 * body.sharpness)
        self.nodes, self.order, self.residual = nodes, order, residual
        super().__init__(self._residuals, self._rows)

    def _residuals(self, x: Tensor) -> Tensor:
        body = self.coordinates(x)
        if self.sharpest < math.inf and not body.sharpness <= self.sharpest:
            raise Inadmissible("the network is too sharp to be trained further")
        return self.residual(body.jet(self.nodes, self.order), slice(None))

    def _rows(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        network = self.coordinates(x).network
        work = len(x) * len(self.coordinates.origin.group)
        size = max((2**20 if x.is_cpu else 2**25) // work, 256)
        for start in range(0, len(self.nodes), size):
            part = slice(start, start + size)

            def residual(jet: Jet, part: slice = part) -> Tensor:
                return self.residual(jet, part)

            yield self.coordinates.jacobian(network, self.nodes[part], self.order, residual)

    def stage(self, steps: int, tolerance: float, goal: float = 0.0, unit: float = 1.0) -> Stage:
        """Return a stage whose value is `unit` times the root of the loss, and ends at `goal`."""
        return Stage(
            self,
            self.coordinates.start,
            self.coordinates,
            lambda x: unit * math.sqrt(self.value(x)),
            lambda iterate: {"value": unit * math.sqrt(iterate.loss)},
            steps,
            tolerance,
            (goal / unit) ** 2,
        )
