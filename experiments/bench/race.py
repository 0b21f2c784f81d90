"""Time and peak memory to reach the true accuracy at which the baseline ends."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

import convexnet as cn
from convexnet.bodies.body import body_of
from convexnet.problems.declaration import Declaration
from convexnet.problems.solving import prepare
from convexnet.search.stage import Level
from convexnet.search.trainer import Silent
from experiments.bench import baseline
from experiments.bench.meter import Row, alone


class Case(NamedTuple):
    """The accuracy is the relative gap from `best`; without one it is the value or a `metric`."""

    problem: Callable[[], Declaration]
    best: float | None = None
    metric: str | None = None
    kind: str = "gauge"

    def accuracy(self, value: float, metrics: dict[str, Any]) -> float:
        return abs(value / self.best - 1) if self.best else metrics.get(self.metric or "", value)


CASES = {
    "minkowski": Case(cn.Minkowski, kind="support"),
    "mahler": Case(lambda: cn.Mahler(folds=3), 6.75, kind="support"),
    "poisson": Case(lambda: cn.Poisson(source="pentagon"), -0.027624),
    "torsion_gradient": Case(cn.TorsionGradient, 0.35813),
    "saint_venant": Case(cn.SaintVenant, metric="deficit"),
    "fit": Case(cn.Fit),
    "eigenvalue": Case(cn.Eigenvalue, 37.985),
}


def _baseline(name: str, seconds: float) -> tuple[list[Any], float, int]:
    snapshots, total, evaluations = baseline.descend(getattr(baseline, name)(), seconds)
    picks = np.unique(np.geomspace(1, len(snapshots), 24).round().astype(int)) - 1
    states = [(snapshots[i].seconds, snapshots[i].network) for i in picks]
    arrays = [(t, n.weight.numpy(), float(n.beta), n.group.numpy()) for t, n in states]
    return arrays, total, evaluations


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
        if "checked" not in row:
            self.seconds = row["seconds"]


def _ours(name: str, goal: float) -> tuple[float, float, float]:
    """Raise the budget until the checked value is good enough. Return the accuracy, the time of
    the last step, and that of the whole run with its check."""
    case, steps = CASES[name], 1
    method = type(prepare(case.problem()).setup.optimizer)
    while True:
        clock = _Clock()
        solution = cn.solve(case.problem(), optimizer=method(steps), restarts=1, observer=clock)
        accuracy = case.accuracy(solution.value, solution.metrics)
        # The first run loads what PyTorch and SciPy load lazily, and does not count.
        if (steps > 1 and accuracy <= goal) or steps > 3000:
            return accuracy, clock.seconds, solution.seconds
        steps = math.ceil(1.3 * steps)


def race(seconds: float, names: list[str]) -> Iterator[Row]:
    """The baseline's time is that at which it first came within 5 % of its final accuracy."""
    for name in names:
        (snapshots, total, evaluations), their_memory = alone(_baseline, name, seconds)
        goal = _true_accuracy(CASES[name], *snapshots[-1][1:])
        theirs = next(
            t for t, *state in snapshots if _true_accuracy(CASES[name], *state) <= 1.05 * goal
        )
        (accuracy, ours, whole), our_memory = alone(_ours, name, goal)
        yield {
            "problem": name,
            "accuracy": goal,
            "baseline s": theirs,
            "baseline ran s": total,
            "s an evaluation": total / evaluations,
            "ours s": ours,
            "with check s": whole,
            "ratio": theirs / ours if accuracy <= goal else "not reached",
            "baseline MB": their_memory,
            "ours MB": our_memory,
        }
