"""The test of a network: train it on, and extrapolate how its loss falls."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from convexnet.bodies.coordinates import detached
from convexnet.optimizers.catalogue import quasi_newton
from convexnet.optimizers.driver import Iterate
from convexnet.search.driver.state import Outlook
from convexnet.search.method import Goal, Proposal
from convexnet.search.setup import Setup
from convexnet.search.stage import Level, Stage

_SLOWEST = 0.75
"""The largest ratio that is believed between the gains of successive doublings of the steps."""


def trained_further(stage: Stage, setup: Setup, level: Level, goal: Goal, steps: int) -> Proposal:
    """Run a stage for so many steps, or until a quarter of them gains next to nothing."""
    # The loss is asinh(value / size), so this turns a change of it into one of the value.
    unit = math.hypot(goal.value, level.course.size or 1.0)
    losses, describe = [stage.objective.value(stage.start)], stage.describe

    def recorded(best: Iterate) -> dict[str, float]:
        losses.append(best.loss)
        return describe(best)

    stage = dataclasses.replace(
        stage,
        describe=recorded,
        steps=steps,
        window=steps // 4,
        tolerance=goal.tolerance / unit / max(abs(losses[0]), 1e-3) / 100,
        method=stage.method or quasi_newton(setup.optimizer),
    )
    minimum = setup.trainer.trial(stage)
    stage.close(minimum.x)
    left = unit * _tail(np.array(losses))
    outlook = Outlook(left, left, tested=not setup.trainer.stopped and left < goal.tolerance)
    body = detached(stage.body(minimum.x))
    return Proposal(body, stage.value(minimum.x), outlook, status=minimum.status, level=level)


def _tail(losses: np.ndarray) -> float:
    """A loss that falls like a power of the steps gains a fixed share less with each doubling."""
    last = len(losses) - 1
    early, late = losses[last // 4] - losses[last // 2], losses[last // 2] - losses[last]
    ratio = min(late / early, _SLOWEST) if early > 0 else _SLOWEST
    return float(late * ratio / (1 - ratio))
