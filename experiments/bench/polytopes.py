"""The greatest volume in the ball with n vertices, against a user's own script."""

import math
import statistics
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import convexnet as cn
from convexnet.problems.solving import prepare
from convexnet.search.driver.trainer import Observer
from convexnet.search.polytopes.coordinates.units import Vertices
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.exact_forms import ExactForms
from convexnet.search.polytopes.families.limited import Hopping
from experiments.bench import script
from experiments.bench.meter import Row

RECORDS = {20: 3.118538793, 30: 3.455125752, 62: 3.825221379534}
"""The greatest volumes that are known to us."""
_REACHED = 1 - 1e-7


def _problem(count: int) -> cn.Custom:
    return cn.Custom(3, maximize="volume", subject_to="inside ball(1)", vertices=count)


@torch.no_grad()
def _descent_times(count: int, repeats: int = 20) -> tuple[float, float]:
    """Return the script's and ours, as means over the same random starts, taken in turn."""
    prepared = prepare(_problem(count))
    forms: ExactForms = prepared.problem.engine.exact_forms  # type: ignore[attr-defined]
    descents = Descents(forms.description, prepared.setup, *forms.sample(prepared.setup))
    times = []
    for seed in range(repeats + 1):
        points = script.on_sphere(np.random.default_rng(seed).standard_normal((count, 3)))
        start = time.perf_counter()
        script.descent(points)
        middle = time.perf_counter()
        form = Vertices.of(points, np.zeros(3), 1.0, np.eye(3)[None])
        descents.descended(form, Hopping.effort)
        times.append((middle - start, time.perf_counter() - middle))
    theirs, ours = np.mean(times[1:], 0)  # The first pair loads modules.
    return float(theirs), float(ours)


def descents() -> Iterator[Row]:
    for count in (20, 30, 62, 124, 200):
        theirs, ours = _descent_times(count)
        yield {"n": count, "script ms": 1e3 * theirs, "ours ms": 1e3 * ours, "ratio": ours / theirs}


class _Stopwatch(Observer):
    def __init__(self, record: float) -> None:
        self.record, self.seconds = record, math.inf

    def log(self, row: dict[str, Any]) -> None:
        if row.get("violation", 1) < 1e-8 and row["value"] > _REACHED * self.record:
            self.seconds = min(self.seconds, row["seconds"])


def _script_time(count: int, seed: int, limit: float) -> float:
    start = time.perf_counter()
    for volume in script.hops(count, seed):
        if (seconds := time.perf_counter() - start) > limit or volume > _REACHED * RECORDS[count]:
            break
    return seconds if seconds <= limit else math.inf


def hunts(limit: float) -> Iterator[Row]:
    """Medians over five seeds. A time is infinite if the record was not reached."""
    for count, record in RECORDS.items():
        watches, theirs, whole = [_Stopwatch(record) for _ in range(5)], [], []
        for seed, watch in enumerate(watches):
            theirs.append(_script_time(count, seed, limit))
            whole.append(cn.solve(_problem(count), seed=seed, observer=watch).seconds)
        ours = [watch.seconds for watch in watches]
        yield {
            "n": count,
            "script s": statistics.median(theirs),
            "ours s": statistics.median(ours),
            "reached, of five": f"{np.isfinite(theirs).sum()} and {np.isfinite(ours).sum()}",
            "our whole run s": statistics.median(whole),
            "in n of its descents": statistics.median(whole) / _descent_times(count)[0] / count,
        }
