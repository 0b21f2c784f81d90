"""The time to a useful accuracy on one core: ours, and that of the paper's method."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

import convexnet as cn
from convexnet.bodies.body import body_of
from convexnet.problems.declaration import Declaration
from convexnet.problems.solving import prepare
from convexnet.search.driver.trainer import Silent
from convexnet.search.stage import Level
from experiments.bench import baseline
from experiments.bench.meter import Row, alone


class Case(NamedTuple):
    """The accuracy is the relative gap from `best`; without one it is the value or a `metric`."""

    problem: Callable[[], Declaration]
    goal: float
    best: float | None = None
    metric: str | None = None
    kind: str = "gauge"

    def accuracy(self, value: float, metrics: dict[str, Any]) -> float:
        return abs(value / self.best - 1) if self.best else metrics.get(self.metric or "", value)


# The goals are the paper's own accuracy for `minkowski` and `saint_venant`, about the best that
# its code reaches for `fit`, the best published value for `eigenvalue`, and else three digits.
CASES = {
    "minkowski": Case(cn.Minkowski, 1e-2, kind="support"),
    "mahler": Case(lambda: cn.Mahler(folds=3), 1e-3, 6.75, kind="support"),
    "poisson": Case(lambda: cn.Poisson(source="pentagon"), 1e-3, -0.0276256),
    "torsion_gradient": Case(cn.TorsionGradient, 1e-3, 0.3581268),
    "saint_venant": Case(cn.SaintVenant, 1e-5, metric="deficit"),
    "fit": Case(cn.Fit, 2e-3),
    "eigenvalue": Case(cn.Eigenvalue, 37.987 / 37.9858 - 1, 37.9858),
}


def _baseline(name: str, seconds: float) -> tuple[list[Any], float]:
    snapshots, total, _ = baseline.descend(getattr(baseline, name)(), seconds)
    picks = np.unique(np.geomspace(1, len(snapshots), 24).round().astype(int)) - 1
    states = [(snapshots[i].seconds, snapshots[i].network) for i in picks]
    arrays = [(t, n.weight.numpy(), float(n.beta), n.group.numpy()) for t, n in states]
    return arrays, total


@torch.no_grad()
def _true_accuracy(case: Case, weight: np.ndarray, beta: float, group: np.ndarray) -> float:
    """Judge the baseline's shape by the check that ours must pass."""
    problem = case.problem()
    network = cn.SublinearNet.from_weights(torch.tensor(weight), beta, group)
    setup, body = prepare(problem).setup, body_of(case.kind, network)
    try:
        method = problem.method()
        estimate = method.check(method.finish(body, setup), setup, Level(1))
    except ArithmeticError:
        return math.inf
    return case.accuracy(estimate.value, estimate.metrics)


class _Clock(Silent):
    seconds = 0.0

    def log(self, row: dict[str, Any]) -> None:
        self.seconds = row["seconds"]


def _ours(name: str) -> tuple[float, float]:
    """Raise the budget of one start until the checked value is good enough. Return the accuracy,
    and the time until that check."""
    case, steps = CASES[name], 1
    method = type(prepare(case.problem()).setup.optimizer)
    while True:
        clock = _Clock()
        solution = cn.solve(case.problem(), optimizer=method(steps), restarts=1, observer=clock)
        accuracy = case.accuracy(solution.value, solution.metrics)
        # The first run loads what PyTorch and SciPy load lazily, and does not count.
        if (steps > 1 and accuracy <= case.goal) or steps > 3000:
            return accuracy, clock.seconds
        steps = math.ceil((1.5 if steps < 20 else 1.15) * steps)


def race(seconds: float, names: list[str]) -> Iterator[Row]:
    """The baseline's shapes are judged by our check, which does not count towards its time."""
    for name in names:
        case = CASES[name]
        (snapshots, total), their_memory = alone(_baseline, name, seconds)
        final = _true_accuracy(case, *snapshots[-1][1:])
        good = (t for t, *state in snapshots if _true_accuracy(case, *state) <= case.goal)
        theirs = next(good) if final <= case.goal else None
        (accuracy, ours), our_memory = alone(_ours, name)
        yield {
            "problem": name,
            "accuracy": case.goal,
            "ours s": ours if accuracy <= case.goal else f"{accuracy:.2g} at the end",
            "baseline s": theirs or f"{final:.2g} when it ended after {total:.0f} s",
            "ours MB": our_memory,
            "baseline MB": their_memory,
        }
