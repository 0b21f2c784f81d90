"""One stage on an exact form: the problem as maxima of smooth pieces, for the SQP."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.pieces import Pieces
from convexnet.functionals.functional import built_in_name
from convexnet.optimizers.active_set import ActiveSetSQP
from convexnet.optimizers.driver import Iterate, Minimum
from convexnet.optimizers.sqp import SQP, Model, Piecewise
from convexnet.search.description import Description
from convexnet.search.exact.form import Form
from convexnet.search.exact.linearisation import Linearisation, Motion, local_polytope
from convexnet.search.stage import Stage
from convexnet.status import Status

_MOST_ROWS = 1200
"""The most pieces in one maximum. Of more, the highest and lowest are kept, and the rest
thinned."""


class ExactTraining:
    """Builds the SQP stage that optimises one exact form.

    `size` is the objective's order of magnitude, and `level` that of the solver. `admit` refuses
    the vertices of a polytope that has degenerated.
    """

    def __init__(
        self,
        description: Description,
        form: Form,
        size: float,
        level: float,
        admit: Callable[[np.ndarray], None],
        like: Tensor,
    ) -> None:
        self.description, self.form, self.size = description, form, size
        self.level, self.admit, self.like = level, admit, like
        self.linearised = Linearisation(description, size)
        self._least_gain = 0.0
        self._outcomes: dict[bytes, tuple[float, float]] = {}

    def stage(self, penalty: float, steps: int, method: SQP | ActiveSetSQP) -> Stage:
        self._least_gain = method.least_gain
        self._objective = Piecewise(self.model, penalty, self.form.lower())
        return Stage(
            self._objective,
            torch.as_tensor(self.form.x, device="cpu"),
            lambda x: self.form.at(x.numpy()).body(self.like),
            lambda x: self.outcome(x.numpy())[0],
            self._describe,
            steps,
            tolerance=method.least_gain,
            method=method,
        )

    def _describe(self, best: Iterate) -> dict[str, float]:
        value, violation = self.outcome(best.x.numpy())
        if self.description.abilities:  # The solver is too coarse for a value to count as reached.
            return {"value": value}
        return {"value": value, "violation": violation}

    def stationary(self, minimum: Minimum) -> bool:
        """Tell whether the stage ended for want of gain, and not of steps or of a solved model."""
        levelled = minimum.status is Status.CONVERGED and minimum.steps >= SQP.window
        return self._objective.stationary or levelled

    def outcome(self, x: np.ndarray) -> tuple[float, float]:
        """Return the objective and the worst violation at a point that was visited."""
        return self._outcomes[x.tobytes()]

    def model(self, x: np.ndarray) -> Model:
        vertices, chain = self.form.motion(x)
        self.admit(vertices)
        polytope = local_polytope(
            self.description, self.like, vertices, self.level, self._least_gain
        )
        model, value = self.linearised(polytope, self._motion(x, chain))
        self._outcomes[x.tobytes()] = value, float(model.violation)
        return model

    def _motion(self, x: np.ndarray, chain: Callable[[Any], np.ndarray]) -> Motion:
        form = self.form

        def chained(pieces: Pieces) -> Pieces:
            if len(pieces.values) > _MOST_ROWS:
                pieces = _thinned(pieces, form.vertices(x)[1].any(2).ravel())
            return Pieces(pieces.values, chain(pieces.slopes), pieces.free)

        def differenced(values: np.ndarray) -> Pieces:
            return Pieces(values[0], form.slopes(values))

        if not form.implicit:
            return Motion(chained, np.concatenate, form.scale, meets=form.meets)
        batch = form.around(x)
        conditions = form.conditions(batch)
        known = {
            (built_in_name(name), None): differenced(form.scale * lengths[:, None])
            for name, lengths in form.known(batch).items()
        }
        fences = differenced(conditions) if conditions.size else None
        return Motion(chained, np.concatenate, form.scale, fences, known, form.meets)


def _thinned(pieces: Pieces, moves: np.ndarray) -> Pieces:
    """Of the pieces that cannot move, only the extreme ones matter."""
    moving = (abs(pieces.slopes) @ moves > 0) | (pieces.free is not None)
    moving[[pieces.values.argmin(), pieces.values.argmax()]] = True
    order = np.flatnonzero(moving)[np.argsort(pieces.values[moving])]
    if len(order) > _MOST_ROWS:
        ends = _MOST_ROWS // 4
        middle = np.random.default_rng(0).choice(order[ends:-ends], 2 * ends, replace=False)
        order = np.concatenate([order[:ends], middle, order[-ends:]])
    return pieces.only(order)
